"""An item's model around a column as a block of a larger NLP: building it, changing its case, checking its solution."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from pyomo.core import ConcreteModel

from perishopt.engine.check import check, read
from perishopt.engine.compiled import LOCK, compiled_for
from perishopt.engine.regions import MOST_ELEMENTS, layout_around, on_edge
from perishopt.formulations import model as formulation
from perishopt.formulations.layout import Layout, Mesh
from perishopt.instances.data import data_of
from perishopt.instances.tables import Item
from perishopt.planning.limits import charged
from perishopt.planning.subproblems.columns import TOLERANCE, CaseKey, Column, Policy
from perishopt.planning.subproblems.pricing import pricing_problem
from perishopt.solvers.gdp.cases import Disjunctions
from perishopt.solvers.local import starts
from perishopt.solvers.local.ipopt import QUIET, WARM_OPTIONS
from perishopt.solvers.translation.program import Program, Subproblem
from perishopt.solvers.types import Vector

_ON_BORDER = 1e-5  # how near a scaled point must be to a case to count as on its border
_PROBES = 4
Cases: TypeAlias = tuple[int, ...]  # for each item, an index into its block's cases
# For an NLP of many blocks, without the shortcuts that suit a single item's small problem.
IPOPT_OPTIONS = (
    QUIET | WARM_OPTIONS | {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3, "tol": 1e-10, "max_iter": 300}
)
_MOST_MOVES = 12


@dataclass(frozen=True)
class Block:
    """The numbers of an item's compiled program, as plain arrays. Each bound has a row for each of `cases`."""

    inputs: Vector
    charges: list[int]  # where `inputs` has the charge on each amount that is `charged`
    cases: list[CaseKey]
    matrix: Vector  # the linear rows are matrix @ point + offset; the others are NaN
    offset: Vector
    indicators: NDArray[np.bool_]  # the variables that only say what the case is
    point: Vector  # of the column, which lies in `cases[case]`
    case: int
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector

    @property
    def bounded_rows(self) -> NDArray[np.bool_]:
        return np.asarray((np.isfinite(self.row_lower) | np.isfinite(self.row_upper)).any(0))

    def neighbours(self, case: int, point: Vector) -> list[int]:
        """The other cases that hold the point, on their border or inside, starting after `case`."""
        clipped = np.clip(point, self.lower, self.upper)
        rows = clipped @ self.matrix.T + self.offset
        moved = (np.abs(clipped - point) > _ON_BORDER) & ~self.indicators
        broken = (rows < self.row_lower - _ON_BORDER) | (rows > self.row_upper + _ON_BORDER)
        near = np.flatnonzero(~moved.any(1) & ~broken.any(1)).tolist()
        return [other for other in near if other > case] + [other for other in near if other < case]


def _layout(item: Item, column: Column) -> Layout:
    assert column.region and column.mesh
    charges = pricing_problem(item).charges
    return Layout(
        data_of(item.instance), column.region, column.mesh, charges, open_ended=False, exact_peak=column.exact_peak
    )


def structure_of(item: Item, column: Column) -> Hashable:
    """A key that is equal for blocks that share a compiled program."""
    return _layout(item, column).structure


def program_of(item: Item, column: Column) -> Program:
    """The compiled program of a block. It is shared, so hold `LOCK` while using it."""
    return compiled_for(_layout(item, column), None).program


def point_of(item: Item, column: Column, start: Policy) -> Vector:
    """Another policy, as a point of the column's block."""
    layout = _layout(item, column)
    compiled = compiled_for(layout, None)
    compiled.activate(layout, start)
    return compiled.program.point()


def build_block(task: tuple[Item, Column, bool]) -> Block | None:
    """The block around a column, with its number of cycles fixed or not. None if the column's own case is missing."""
    item, column, fix_cycles = task
    layout = _layout(item, column)
    with LOCK, np.errstate(all="ignore"):
        compiled = compiled_for(layout, None)
        whole, program, model = compiled.activate(layout, column.start), compiled.program, compiled.model
        point, indicators = program.point(), program.integer.copy()
        if item.instance.horizon:
            cycles = program.column[id(model.cycles)]
            indicators[cycles] = False
            whole = whole.narrowed(cycles, point[cycles], point[cycles]) if fix_cycles else whole
        listed = {
            formulation.case_key(model, layout, c.disjuncts): _presolved(c.problem) for c in Disjunctions(whole).cases()
        }
        offset, matrix = (part[0] for part in program.linearise(np.zeros((1, len(point))), whole.inputs))
    problems = {case: problem for case, problem in listed.items() if problem}
    if column.case not in problems:
        return None
    sides = ("lower", "upper", "row_lower", "row_upper")
    bounds = {name: np.array([getattr(problem, name) for problem in problems.values()]) for name in sides}
    matrix, offset = np.where(program.nonlinear[:, None], 0.0, matrix), np.where(program.nonlinear, np.nan, offset)
    own, cases, parameters = problems[column.case], list(problems), list(map(id, program.parameters))
    charges = [parameters.index(id(model.parameter[f"charges.{name}"])) for name in charged(item)]
    point = np.clip(point, own.lower, own.upper)
    return Block(whole.inputs, charges, cases, matrix, offset, indicators, point, cases.index(column.case), **bounds)


def _presolved(problem: Subproblem) -> Subproblem | None:
    """Drop the rows that the case has made constant, which have no gradient. None if one of them is broken."""
    rows = problem.evaluate(starts.sample(problem, _PROBES, np.random.default_rng(0)))[1]
    constant = (rows == rows[0]).all(0) & np.isfinite(rows[0])
    if (np.abs(problem.excess(rows[0]))[constant] > 1e-8).any():
        return None
    lower, upper = np.where(constant, -np.inf, problem.row_lower), np.where(constant, np.inf, problem.row_upper)
    return replace(problem, row_lower=lower, row_upper=upper)


@dataclass(frozen=True)
class CheckedBlock:
    """A block's solution as a new column, with a search region around it and a finer mesh if it needs one."""

    column: Column
    accurate: bool  # whether the model and the simulator agree
    on_edge: bool  # whether a bound of the old region, other than the longest cycle, is active


def check_block(task: tuple[Item, Column, CaseKey, Vector]) -> CheckedBlock | None:
    """Simulate the policy at a point of the block around a column. None if it overflows."""
    item, centre, case, point = task
    layout, problem = _layout(item, centre), pricing_problem(item)
    with LOCK:
        compiled = compiled_for(layout, None)
        whole = compiled.activate(layout, centre.start)
        compiled.program.load(point, whole.inputs)
        loss = float(whole.evaluate(point[None])[0][0]) / abs(compiled.program.objective_factor)
        (checked,) = check(problem, compiled, [read(compiled, case, loss)], TOLERANCE)
        model_peak = compiled.model.peak_stock.value
    if not np.isfinite(checked.discrepancy):
        return None
    policy, column = checked.sample.policy, Column.from_solution(item, checked, case, layout)
    held = "cycles" not in policy and on_edge(layout.region, checked.sample.start)
    endless = held and policy["cycle_length"] > 0.9 * layout.region.longest
    missed_peak = column.accounts["quantities"]["peak_stock"] - model_peak > TOLERANCE * layout.region.quantity
    accurate = checked.discrepancy <= TOLERANCE and not missed_peak
    if not accurate:
        elements = layout.mesh.elements if layout.mesh.degree < 12 else min(3 * layout.mesh.elements, MOST_ELEMENTS)
        column = replace(column, mesh=Mesh(12, elements), exact_peak=True)
    column = replace(column, region=layout_around(problem, checked.sample).region, attained=not endless)
    return CheckedBlock(column, accurate, held and not endless)


def pyomo_block(item: Item, column: Column, with_charges: bool) -> ConcreteModel:
    """A new Pyomo model of the block, initialised at the column. Any charges are zero."""
    layout = _layout(item, column) if with_charges else replace(_layout(item, column), charges=None)
    model = formulation.build(layout)
    formulation.set_policy(model, layout, column.start)
    with LOCK:  # the compiled model of this structure works out the dependent variables far faster than Pyomo
        kept = compiled_for(layout, None)
        inputs = kept.activate(layout, column.start).inputs
        kept.program.load(kept.program.point(), inputs)
        for variable, twin in zip(model.defined_by, kept.model.defined_by, strict=True):
            variable.set_value(twin.value, skip_validation=True)
    return model


class _Solved(Protocol):
    @property
    def cases(self) -> Cases: ...
    @property
    def points(self) -> list[Vector]: ...


Solved = TypeVar("Solved", bound=_Solved)


def cross_borders(blocks: Sequence[Block], best: Solved, improve: Callable[[Cases, Solved], Solved | None]) -> Solved:
    """Local search: move the items that lie on a border of their case across it, until no neighbour is better.

    `improve` solves in the new cases, from a solution. It returns None unless that gives a better one.
    """
    turn = 0
    for _ in range(_MOST_MOVES):
        near = [block.neighbours(case, x) for block, case, x in zip(blocks, best.cases, best.points, strict=True)]
        if turn >= max(map(len, near)):
            break
        moved = tuple(own[turn % len(own)] if own else case for own, case in zip(near, best.cases, strict=True))
        better = improve(moved, best)
        best, turn = (better, 0) if better else (best, turn + 1)
    return best
