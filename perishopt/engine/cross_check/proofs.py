"""A global bound over all cases in one region, from SCIP's spatial branch and bound."""

import math
from dataclasses import replace

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.compiled import Compiled
from perishopt.engine.cross_check.candidates import Candidate, size_of, take_if_better
from perishopt.engine.region_search import Finding
from perishopt.engine.regions import stock_horizon
from perishopt.engine.search import Search, Verdict
from perishopt.formulations.layout import MOST_LEFT, Layout
from perishopt.solvers.gdp.cases import Disjunctions
from perishopt.solvers.global_bounds.bounds import Bounds
from perishopt.solvers.translation.program import Subproblem

_MOST_WIDENING = 1e3  # beyond this, one set of scales no longer suits the region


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
    if layout.chain.open_stock and layout.most_open_level < math.inf:
        model.parameter["open_level.most"] = layout.most_open_level
    whole = program.subproblem()
    if (column := program.column.get(id(model.component("stock_ceiling")))) is not None:
        whole = whole.narrowed(column, 0.0, math.inf)
    return compiled, Disjunctions(whole)


def unblended(compiled: Compiled, problem: Subproblem) -> Subproblem:
    """The problem with the exact hazard at its onset. SCIP needs no derivatives, and cannot bound the blend."""
    blend, inputs = compiled.model.parameter["mesh.blend"], problem.inputs.copy()
    inputs[[index for index, parameter in enumerate(compiled.program.parameters) if parameter is blend]] = 0.0
    return replace(problem, inputs=inputs)


class Proof(Bounds):
    """A branch and bound for each case of a layout, cut off at the winner's objective. `centre` scales the rows."""

    def __init__(self, search: Search, winner: Finding, layout: Layout, centre: Sample) -> None:
        super().__init__(winner.loss, size_of(winner), winner.checked is not None and centre is winner.checked.sample)
        self.search, self.layout = search, layout
        self.compiled, disjunctions = compile_for_bounding(layout, search, centre)
        start = self.compiled.program.point()
        for case in disjunctions.cases():
            self.add(case.problem, start, unblended(self.compiled, case.problem))

    def run(self, verdict: Verdict, end: float) -> Verdict:
        tolerance = self.search.settings.tolerance
        for case in self.better_points(end, tolerance):
            assert case.point is not None
            self.compiled.program.load(case.point, case.problem.inputs)
            candidate = Candidate.loaded_in(self.compiled, self.search.problem, self.objective_of(case), tolerance)
            if (revised := take_if_better(self.search, verdict, candidate, "SCIP")) is not verdict:
                return revised
        return verdict


def region_of(layout: Layout) -> dict[str, list[float]]:
    """The lowest and highest value of each decision. Other events may fall anywhere in their order."""
    region = layout.region
    ranges = {
        "cycle_length": [region.shortest, region.longest],
        "stockout": [0.0, min(region.longest_stock, region.longest)],
    }
    if layout.stiff:
        ranges[f"stockout - {layout.chain.switch}"] = [0.0, region.longest_draw]
    for name, control in layout.data.controls.items():
        ranges[name] = [
            control.lowest,
            control.highest if control.highest < math.inf else MOST_LEFT * region.sizes[name],
        ]
    return ranges
