"""An item's model around a column as a block of a larger NLP: building it, changing its case, checking its solution."""

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
from pyomo.core import ConcreteModel

from perishopt.engine.check import Checked, check_each, reading_of
from perishopt.engine.compiled import Compiled, compiled_for, locked_for_a_batch
from perishopt.engine.kept_models import LOCK
from perishopt.engine.problem import Problem
from perishopt.engine.regions import MOST_ELEMENTS, layout_around, on_edge
from perishopt.formulations import model as formulation
from perishopt.formulations.layout import Layout, Mesh
from perishopt.instances.data import data_of
from perishopt.instances.tables import Item
from perishopt.planning.limits import charged
from perishopt.planning.subproblems.columns import TOLERANCE, CaseKey, Column, Policy
from perishopt.planning.subproblems.pricing import pricing_problem
from perishopt.solvers.global_search.sampling import latin_hypercube
from perishopt.solvers.local.ipopt import QUIET, WARM_OPTIONS
from perishopt.solvers.local.starts import placed
from perishopt.solvers.screening.batch import Batch
from perishopt.solvers.translation.functions import grouped
from perishopt.solvers.translation.program import Program, Subproblems
from perishopt.solvers.types import Indices, Mask, Vector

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
    linear_rows: Indices  # these are matrix @ point + offset
    matrix: Vector
    offset: Vector
    cycle: Vector  # the cycle's length is cycle @ point
    indicators: Mask  # the variables that only say what the case is, and any whole numbers that are fixed
    point: Vector  # of the column, which lies in `cases[case]`
    case: int
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector

    @property
    def bounded_rows(self) -> Mask:
        return np.asarray((np.isfinite(self.row_lower) | np.isfinite(self.row_upper)).any(0))

    def neighbours(self, case: int, point: Vector) -> list[int]:
        """The other cases that hold the point, on their border or inside, starting after `case`."""
        clipped = np.clip(point, self.lower, self.upper)
        rows = clipped @ self.matrix.T + self.offset
        moved = (np.abs(clipped - point) > _ON_BORDER) & ~self.indicators
        low, high = self.row_lower[:, self.linear_rows], self.row_upper[:, self.linear_rows]
        broken = (rows < low - _ON_BORDER) | (rows > high + _ON_BORDER)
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


def _by_model(centres: Sequence[tuple[Item, Column]]) -> Iterator[tuple[Compiled, list[int], list[Layout]]]:
    """Each compiled model, with the places and the layouts of the blocks that share it."""
    layouts = [_layout(item, column) for item, column in centres]
    for places in grouped(layout.structure for layout in layouts).values():
        yield compiled_for(layouts[places[0]], None), places, [layouts[place] for place in places]


def build_blocks(centres: Sequence[tuple[Item, Column]], fix_counts: bool) -> list[Block | None]:
    """The block around each column, with its whole numbers fixed or not. None where the column's case is missing."""
    blocks: dict[int, Block | None] = {}
    with locked_for_a_batch(), np.errstate(all="ignore"):
        for compiled, places, layouts in _by_model(centres):
            built = _blocks(compiled, layouts, [centres[place] for place in places], fix_counts)
            blocks |= zip(places, built, strict=True)
    return [blocks[place] for place in range(len(centres))]


def _blocks(
    compiled: Compiled, layouts: list[Layout], centres: list[tuple[Item, Column]], fix_counts: bool
) -> Iterator[Block | None]:
    program, model, cases, count = compiled.program, compiled.model, compiled.cases, len(centres)
    wholes = _activated(
        compiled, [(layout, column.start) for layout, (_, column) in zip(layouts, centres, strict=True)]
    )
    held = program.integer if fix_counts else np.isin(np.arange(len(program.integer)), program.indicators)
    counts = np.setdiff1d(np.flatnonzero(held), program.indicators)
    wholes.lower[:, counts] = wholes.upper[:, counts] = (np.round(wholes.points / wholes.factors) * wholes.factors)[
        :, counts
    ]
    choices = (np.tile([getattr(case, name) for case in cases], (count, 1)) for name in ("indicators", "rows"))
    batch, possible = _presolved(Batch.of(wholes, np.arange(count).repeat(len(cases)), *choices))
    rows, jacobian = program.general.linear_part
    offsets, matrices = jacobian.dense(np.zeros_like(wholes.points), wholes.inputs)
    parameters = list(map(id, program.parameters))
    lengths = np.isin(np.arange(len(held)), [program.column.get(id(length), -1) for length in model.length.values()])
    for place, (item, column) in enumerate(centres):
        kept = [index for index in range(len(cases)) if possible[place * len(cases) + index]]
        keys, own = [cases[index].key for index in kept], batch.take([place * len(cases) + index for index in kept])
        if column.case not in keys:
            yield None
            continue
        case = keys.index(column.case)
        yield Block(
            inputs=wholes.inputs[place],
            charges=[parameters.index(id(model.parameter[f"charges.{name}"])) for name in charged(item)],
            cases=keys,
            linear_rows=rows,
            matrix=matrices[place],
            offset=offsets[place],
            cycle=lengths * layouts[place].region.time / wholes.factors[place],
            indicators=held,
            point=np.clip(wholes.points[place], own.lower[case], own.upper[case]),
            case=case,
            lower=own.lower,
            upper=own.upper,
            row_lower=own.row_lower,
            row_upper=own.row_upper,
        )


def _activated(compiled: Compiled, centred: list[tuple[Layout, Policy]]) -> Subproblems:
    """The programs at these policies. Free levels get their starting values only through the model itself."""
    wholes = compiled.activate_each(centred)
    for place, centre in enumerate(centred if compiled.model.free_levels else ()):
        whole = compiled.activate(*centre)
        wholes.points[place], wholes.inputs[place] = compiled.program.point(), whole.inputs
        wholes.row_lower[place], wholes.row_upper[place] = whole.row_lower, whole.row_upper
    return wholes


def _presolved(cases: Batch) -> tuple[Batch, Mask]:
    """Also drop the rows that a case has made constant, which have no gradient. It is impossible if one is broken."""
    batch, possible = cases.presolved
    shares = latin_hypercube(_PROBES, batch.lower.shape[1], np.random.default_rng(0))
    for functions, members in batch.program.by_functions(batch.lower).items():
        places = np.array(members)[possible[members]]
        probes = placed(shares, batch.lower[places, None], batch.upper[places, None])
        rows = np.array([functions.values(probes[:, probe], batch.inputs[places])[1] for probe in range(_PROBES)])
        constant, low, high = (rows == rows[0]).all(0), batch.row_lower[places], batch.row_upper[places]
        constant &= np.isfinite(rows[0])
        possible[places] = ~(constant & (np.maximum(low - rows[0], rows[0] - high) > 1e-8)).any(1)
        batch.row_lower[places] = np.where(constant, -np.inf, low)
        batch.row_upper[places] = np.where(constant, np.inf, high)
    return batch, possible


@dataclass(frozen=True)
class CheckedBlock:
    """A block's solution as a new column, with a search region around it and a finer mesh if it needs one."""

    column: Column
    accurate: bool  # whether the model and the simulator agree
    on_edge: bool  # whether a bound of the old region, other than the longest cycle, is active


def check_blocks(tasks: Sequence[tuple[Item, Column, CaseKey, Vector]]) -> list[CheckedBlock | None]:
    """Simulate the policy at a point of the block around each column. None where it overflows."""
    found: dict[int, CheckedBlock | None] = {}
    with locked_for_a_batch(), np.errstate(all="ignore"):
        for compiled, places, layouts in _by_model([task[:2] for task in tasks]):
            items, centres, cases, points = zip(*(tasks[place] for place in places), strict=True)
            levels, losses, peaks = _read(compiled, layouts, centres, np.array(points))
            # A decision that nothing uses is not in the program, and keeps its value.
            known = [{n: centre.start[n] for n in layouts[0].data.controls} for centre in centres]
            readings = map(reading_of, layouts, cases, losses, map(operator.or_, known, levels))
            problems = [pricing_problem(item) for item in items]
            checks = check_each(
                [(p, compiled, own, [r]) for p, own, r in zip(problems, layouts, readings, strict=True)], TOLERANCE
            )
            judged = map(_judged, items, problems, layouts, cases, (own[0] for own in checks), peaks)
            found |= zip(places, judged, strict=True)
    return [found[place] for place in range(len(tasks))]


def _read(
    compiled: Compiled, layouts: list[Layout], centres: Sequence[Column], points: Vector
) -> tuple[list[dict[str, float]], list[float], list[float]]:
    """What the model says at each point: the levels that the check compares, the loss, and the peak of the stock."""
    program = compiled.program
    wholes = compiled.activate_each([(layout, own.start) for layout, own in zip(layouts, centres, strict=True)])
    every_row = np.ones(wholes.row_lower.shape, dtype=bool)
    batch = Batch.of(wholes, np.arange(len(points)), points[:, program.indicators], every_row)
    losses, peaks = np.zeros((2, len(points)))
    peak = [variable is compiled.model.peak_stock for variable in program.defined].index(True)
    for functions, members in program.by_functions(points).items():
        objective, _, defined = functions.outputs(points[members], batch.inputs[members])
        losses[members], peaks[members] = objective[:, 0], defined[:, peak]
    losses /= np.abs(wholes.objective_factor)
    return compiled.levels_at(batch, points, wholes.factors), losses.tolist(), peaks.tolist()


def _judged(
    item: Item, problem: Problem, layout: Layout, case: CaseKey, checked: Checked, model_peak: float
) -> CheckedBlock | None:
    if not np.isfinite(checked.discrepancy):
        return None
    policy, column = checked.sample.policy, Column.from_solution(item, checked, case, layout)
    held = "cycles" not in policy and on_edge(layout, checked.sample.start)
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
