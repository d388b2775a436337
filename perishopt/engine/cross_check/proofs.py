"""A global bound over all cases in one region, from SCIP's spatial branch and bound."""

import logging
import math
import time
from dataclasses import replace

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.compiled import Compiled
from perishopt.engine.cross_check.candidates import Candidate, size_of, take_if_better
from perishopt.engine.region_search import Finding
from perishopt.engine.regions import stock_horizon
from perishopt.engine.search import Search, Verdict
from perishopt.formulations.layout import MOST_LEFT, Layout
from perishopt.solvers.gdp.cases import Disjunctions
from perishopt.solvers.global_bounds.branch_and_bound import Gap, GlobalSearch
from perishopt.solvers.translation.program import Subproblem

GAP = 1e-4
_AIM = 0.95 * GAP  # leaves room for the difference between the model and the check
_NODES_AT_A_TIME = 40
_MOST_WIDENING = 1e3  # beyond this, one set of scales no longer suits the region
_log = logging.getLogger(__name__)


def covering_layout(search: Search, winner: Finding) -> Layout:
    """The winner's layout, widened to the search's other regions and past every breakpoint."""
    assert winner.checked
    own = winner.layout.region
    regions, times = [searched.region for searched in search.region_searches], list(search.problem.data.breakpoints)
    shortest = min([*(region.shortest for region in regions), *(time / 2 for time in times)])
    longest = max([*(region.longest for region in regions), *(2 * time for time in times)])
    shortest, longest = max(shortest, own.shortest / _MOST_WIDENING), min(longest, own.longest * _MOST_WIDENING)
    stock = stock_horizon(winner.checked.sample, longest)[0]
    region = replace(own, shortest=shortest, longest=longest, longest_stock=max(stock, own.longest_stock))
    return replace(winner.layout, region=region, exact_peak=False)  # the ceiling relaxes the exact peak


def compile_for_bounding(layout: Layout, search: Search, centre: Sample) -> tuple[Compiled, Disjunctions]:
    """The model without the caps on stock that help a local solver, but that the data do not imply."""
    compiled = Compiled(layout, search.problem.extend)
    compiled.activate(layout, centre.start)
    model, program = compiled.model, compiled.program
    if "rented.own_capacity" in layout.data.numbers:
        model.parameter["rented.most_own_stock"] = layout.data.numbers["rented.own_capacity"] / layout.region.quantity
    whole = program.subproblem()
    if (column := program.column.get(id(model.component("stock_ceiling")))) is not None:
        whole = whole.narrowed(column, 0.0, math.inf)
    return compiled, Disjunctions(whole)


def unblended(compiled: Compiled, problem: Subproblem) -> Subproblem:
    """The problem with the exact hazard at its onset. SCIP needs no derivatives, and cannot bound the blend."""
    blend, inputs = compiled.model.parameter["mesh.blend"], problem.inputs.copy()
    inputs[[index for index, parameter in enumerate(compiled.program.parameters) if parameter is blend]] = 0.0
    return replace(problem, inputs=inputs)


class Proof:
    """A branch and bound for each case of a layout, cut off at the winner's objective. `centre` scales the rows."""

    def __init__(self, search: Search, winner: Finding, layout: Layout, centre: Sample) -> None:
        self.search, self.winner, self.layout = search, winner, layout
        self._holds_the_winner = winner.checked is not None and centre is winner.checked.sample
        self.compiled, disjunctions = compile_for_bounding(layout, search, centre)
        program = self.compiled.program
        self.scale = abs(program.objective_factor)
        gap, start = Gap(_AIM, size_of(winner) * self.scale), program.point()
        self.cases = [
            GlobalSearch(case.problem, start, gap, unblended(self.compiled, case.problem))
            for case in disjunctions.cases()
        ]

    def run(self, verdict: Verdict, end: float) -> Verdict:
        """Always work on the weakest bound, so that it is as good as it can be whenever time runs out."""
        target = self.winner.loss * self.scale
        while (unfinished := [case for case in self.cases if case.open]) and (left := end - time.monotonic()) > 0:
            case = min(unfinished, key=lambda case: (case.bound, case.nodes))
            known = case.objective
            case.advance(left, _NODES_AT_A_TIME, target)
            _log.debug(
                "case %d: %s after %d nodes, bound %.8g",
                self.cases.index(case),
                case.status,
                case.nodes,
                case.bound / self.scale,
            )
            tolerance = self.search.settings.tolerance
            if case.point is not None and case.objective < min(known, target) - tolerance * case.gap.floor:
                self.compiled.program.load(case.point, case.problem.inputs)
                candidate = Candidate.loaded_in(
                    self.compiled, self.search.problem, case.objective / self.scale, tolerance
                )
                revised = take_if_better(self.search, verdict, candidate, "SCIP")
                if revised is not verdict:
                    return revised
        return verdict

    @property
    def bound(self) -> float:
        """On the loss. The presolve may rule out every case, but not of a region that holds the winner."""
        without_cases = -math.inf if self._holds_the_winner else math.inf
        return min(min((case.bound for case in self.cases), default=without_cases) / self.scale, self.winner.loss)

    @property
    def gap(self) -> float:
        return (self.winner.loss - self.bound) / size_of(self.winner)

    def obstacle(self) -> str:
        """Why the gap is not closed."""
        weakest = min(self.cases, key=lambda case: case.bound, default=None)
        if weakest and weakest.gap.below(self.winner.loss * self.scale) > weakest.objective:
            return "the model has a better point that fails the independent check: the mesh is too coarse there"
        if weakest is None or weakest.finished:
            return "SCIP's tolerances allow no tighter bound"
        return "the time ran out. Allow more" if weakest.open else f"SCIP stopped: {weakest.status}"


def region_of(layout: Layout) -> dict[str, list[float]]:
    """The lowest and highest value of each decision. Other events may fall anywhere in their order."""
    region = layout.region
    ranges = {
        "cycle_length": [region.shortest, region.longest],
        "stockout": [0.0, min(region.longest_stock, region.longest)],
    }
    if layout.stiff:
        ranges["stockout - production_stop"] = [0.0, region.longest_draw]
    for name, control in layout.data.controls.items():
        ranges[name] = [
            control.lowest,
            control.highest if control.highest < math.inf else MOST_LEFT * region.sizes[name],
        ]
    return ranges
