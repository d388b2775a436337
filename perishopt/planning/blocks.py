"""A worker's tasks around the polish: put an item's cases into plain arrays, and check a solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perishopt.engine.check import check, read
from perishopt.engine.compiled import LOCK, compiled_for
from perishopt.engine.regions import MOST_ELEMENTS, layout_around, on_edge
from perishopt.formulations.layout import Layout, Mesh
from perishopt.formulations.model import case_key
from perishopt.planning.items import TOLERANCE, Good, Option
from perishopt.simulation.numerics import Array
from perishopt.solvers.gdp.cases import Disjunctions
from perishopt.solvers.local import starts
from perishopt.solvers.translation.program import Subproblem

_TOUCHING = 1e-5  # how near a scaled point must be to a case to count as on its border
_PROBES = 4


@dataclass(frozen=True)
class Frame:
    """An item's compiled program with numbers. Each bound has a row for each case."""

    inputs: Array
    keys: list[tuple[Any, ...]]
    matrix: Array  # the linear rows are matrix @ point + offset; the others are NaN
    offset: Array
    indicators: Array  # which variables only say what the case is
    point: Array
    case: int
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array

    def cases_at(self, point: Array) -> Array:
        """The cases that hold the point, on their border or inside."""
        clipped = np.clip(point, self.lower, self.upper)
        rows = clipped @ self.matrix.T + self.offset
        moved = (np.abs(clipped - point) > _TOUCHING) & ~self.indicators
        broken = (rows < self.row_lower - _TOUCHING) | (rows > self.row_upper + _TOUCHING)
        return np.flatnonzero(~moved.any(1) & ~broken.any(1))


def across_borders(
    frames: Sequence[Frame], cases: Sequence[int], points: Sequence[Array], turn: int
) -> list[int] | None:
    """The cases after each item on a border has crossed it, to its neighbour of this turn. None if all are tried."""
    around = [own.cases_at(point).tolist() for own, point in zip(frames, points, strict=True)]
    others = [
        [c for c in near if c > case] + [c for c in near if c < case] for near, case in zip(around, cases, strict=True)
    ]
    if turn >= max(map(len, others)):
        return None
    return [rest[turn % len(rest)] if rest else case for rest, case in zip(others, cases, strict=True)]


def layout_of(good: Good, option: Option) -> Layout:
    assert option.region and option.mesh
    return Layout(
        good.instance,
        option.region,
        option.mesh,
        good.problem().charges,
        open_ended=False,
        exact_peak=option.exact_peak,
    )


def frame(task: tuple[Good, Option, bool]) -> Frame | None:
    """The cases around an option, with its number of cycles held if `whole_cycles`. None if its own is missing."""
    good, option, whole_cycles = task
    layout = layout_of(good, option)
    with LOCK, np.errstate(all="ignore"):
        compiled = compiled_for(layout, None)
        whole, program = compiled.activate(layout, option.start), compiled.program
        point, indicators = program.point(), program.integer.copy()
        if good.instance.horizon:
            column = program.column[id(compiled.model.cycles)]
            indicators[column] = False
            whole = whole.narrowed(column, point[column], point[column]) if whole_cycles else whole
        cases = {case_key(compiled.model, case.disjuncts): _tidy(case.problem) for case in Disjunctions(whole).cases()}
        offset, matrix = (part[0] for part in program.linearise(np.zeros((1, len(point))), whole.inputs))
    problems = {key: problem for key, problem in cases.items() if problem}
    if option.key not in problems:
        return None
    sides = ("lower", "upper", "row_lower", "row_upper")
    bounds = {name: np.array([getattr(problem, name) for problem in problems.values()]) for name in sides}
    matrix, offset = np.where(program.nonlinear[:, None], 0.0, matrix), np.where(program.nonlinear, np.nan, offset)
    own, keys = problems[option.key], list(problems)
    point = np.clip(point, own.lower, own.upper)
    return Frame(whole.inputs, keys, matrix, offset, indicators, point, keys.index(option.key), **bounds)


def _tidy(problem: Subproblem) -> Subproblem | None:
    """Without the rows that the case has made constant, which have no gradient; None if one of them is broken."""
    rows = problem.evaluate(starts.sample(problem, _PROBES, np.random.default_rng(0)))[1]
    constant = (rows == rows[0]).all(0) & np.isfinite(rows[0])
    if (np.abs(problem.excess(rows[0]))[constant] > 1e-8).any():
        return None
    lower, upper = np.where(constant, -np.inf, problem.row_lower), np.where(constant, np.inf, problem.row_upper)
    return replace(problem, row_lower=lower, row_upper=upper)


@dataclass(frozen=True)
class Judged:
    option: Option  # with a region around it, and a finer mesh if it needs one
    accurate: bool
    cramped: bool  # held by a bound of the old region other than the longest cycle


def judge(task: tuple[Good, Option, tuple[Any, ...], Array]) -> Judged | None:
    """Have the simulator price the point that the polish made of an option. None if it overflows."""
    good, before, key, point = task
    layout, problem = layout_of(good, before), good.problem()
    with LOCK:
        compiled = compiled_for(layout, None)
        whole = compiled.activate(layout, before.start)
        compiled.program.load(point, whole.inputs)
        loss = float(whole.evaluate(point[None])[0][0]) / abs(compiled.program.objective_factor)
        (checked,) = check(problem, compiled, [read(compiled, key[0], loss)], TOLERANCE)
        model_peak = compiled.model.peak_stock.value
    if not np.isfinite(checked.discrepancy):
        return None
    policy, around = checked.sample.policy, layout_around(problem, checked.sample)
    option = Option.checked(good, checked, key, layout)
    held = "cycles" not in policy and on_edge(layout.region, policy)
    drifting = held and policy["cycle_length"] > 0.9 * layout.region.longest
    missed_peak = option.start["peak_stock"] - model_peak > TOLERANCE * layout.region.quantity
    accurate = checked.discrepancy <= TOLERANCE and not missed_peak
    following = layout if accurate else replace(layout, mesh=_finer(layout.mesh), exact_peak=True)
    option = replace(option.within(following), region=around.region, settled=not drifting)
    return Judged(option, accurate, held and not drifting)


def _finer(mesh: Mesh) -> Mesh:
    return Mesh(12, mesh.elements if mesh.degree < 12 else min(3 * mesh.elements, MOST_ELEMENTS))
