"""Run the global search on an instance, once the cases around its most promising policy have been solved."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from statistics import median
from typing import Any

import numpy as np

from perishopt.engine.check import Checked
from perishopt.engine.coarse.coarse_search import CoarseSearch, Sample
from perishopt.engine.coarse.confirmation import confirm
from perishopt.engine.compiled import compiled_for
from perishopt.engine.exploring.evidence import evidence_of
from perishopt.engine.exploring.local_solves import LocalSolves
from perishopt.engine.exploring.policy_box import Evaluation, PolicyBox, case_number, is_plain
from perishopt.engine.problem import DEFAULT_STARTS, Settings
from perishopt.engine.region_search import Finding, RegionSearch
from perishopt.engine.regions import inside, layout_around, on_edge, too_stiff
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.layout import Layout
from perishopt.instances.schema import sign
from perishopt.solvers.global_search.method import BoxSearch, Evaluate
from perishopt.solvers.global_search.optima import Optima, Optimum
from perishopt.solvers.global_search.values import Values

Steps = Generator[Evaluation | LocalSolves, Any, None]
_MOST_NEW_REGIONS = 2  # for one batch of starts
_NEARLY_RIGHT = 1e-2  # the discrepancy up to which a solution on a coarse mesh says something
_SAME_PLACE = 2e-3  # in the unit cube of the box
_FURTHER = 1.05  # a factor on the cycle
_WORTH_A_REGION = 0.05  # how far behind a start at another time scale may lie, or break a rule, relatively


class Exploration:
    """It only looks: a policy that may beat the incumbent becomes a `lead`, around which the cases are solved again."""

    def __init__(self, coarse: CoarseSearch, settings: Settings, regions: Sequence[RegionSearch]) -> None:
        self.coarse, self.settings, self._regions = coarse, settings, regions
        self.local_solves = 0
        self._has_run = False
        self._leads: list[tuple[float, CaseKey, Sample]] = []  # each with the least loss that it may lead to
        self._known: dict[int, Checked] = {}  # the solutions that have been taken in, by their id
        self._incumbent = np.inf

    @property
    def _findings(self) -> list[Finding]:
        """The best first."""
        findings = (finding for region in self._regions for finding in region.findings.values())
        return sorted(findings, key=lambda finding: (finding.status != "optimal", finding.loss))

    @cached_property
    def policy_box(self) -> PolicyBox:
        solutions = (finding.checked.sample for finding in self._findings if finding.loss < np.inf and finding.checked)
        return PolicyBox(self.coarse, next(solutions, self._regions[0].centre))

    @cached_property
    def search(self) -> BoxSearch:
        multistart = self.settings.multistart
        effort = self.policy_box.resolution.effort.times(multistart.starts / DEFAULT_STARTS)
        return BoxSearch(self.policy_box.box, effort, np.random.default_rng(multistart.seed))

    def steps(self, incumbent: float) -> Steps:
        """Take in the regions' findings, and search the box on from them."""
        is_first, self._incumbent = not self._has_run, incumbent
        if is_first and self._is_settled():
            return
        self._has_run = True
        for finding in self._findings:
            self._take_in(finding)
        if is_first:
            basins = [basin for basin in self.coarse.basins() if self._region_of(basin) is None]
            for optimum in (yield from self._solve_from(basins)):
                self.search.optima.add(optimum)
            self.search.basins += map(self.policy_box.point_of, self._passed_over())
        if not len(self.policy_box.box):
            return
        steps = self.search.steps()
        answer: Values | list[Optimum] | None = None
        with suppress(StopIteration):
            while True:
                self.settings.multistart.deadline.remaining()
                request = steps.send(answer)
                priced = yield Evaluation(self.policy_box, request.points)
                answer = values = self.policy_box.values(priced)
                if not isinstance(request, Evaluate):
                    starts = [Sample(priced, index, loss) for index, loss in enumerate(values.loss.tolist())]
                    self._note_better([s for s, broken in zip(starts, values.violation, strict=True) if not broken])
                    answer = yield from self._solve_from(starts)

    def leads(self, incumbent: float) -> Iterator[tuple[CaseKey, Sample]]:
        """The policies that may beat `incumbent`, the most promising first."""
        for least, key, sample in sorted(self._leads, key=lambda lead: lead[0]):
            if least < incumbent - 0.1 * self.settings.tolerance * max(abs(least), 1e-3 * sample.gross):
                yield key, sample

    def best_feasible(self) -> list[Sample]:
        """The best policy that was seen to keep every rule, if there is one."""
        kept = [sample for _, _, sample in self._leads if sample.priced.violation[sample.index] <= 1e-8]
        return sorted(kept, key=lambda sample: sample.loss)[:1]

    def evidence(self, winner: Finding) -> dict[str, Any]:
        assert winner.checked
        optima = self.search.optima if self._has_run else Optima()
        for finding in () if self._has_run else self._findings:
            if finding.checked and finding.status == "optimal":
                _add_unless_held(optima, _optimum(finding.key, finding.checked, finding.hits))
        return evidence_of(
            optima,
            _optimum(winner.key, winner.checked, winner.hits),
            local_solves=self.local_solves + sum(region.local_solves for region in self._regions),
            is_complete=not (self._has_run and self.search.cut_short),
            direction=sign(self.coarse.problem.instance),
            policy_of=lambda sample: sample.policy,
        )

    def _is_settled(self) -> bool:
        """Under the plainest laws the coarse grid is sample enough, while nothing hints at a second optimum."""
        if not (is_plain(self.coarse) and (findings := self._findings)):
            return False
        best = findings[0]
        if sum(basin.could_beat(best.loss) for basin in self.coarse.basins()) > 1:
            return False
        if best.checked is None:
            return all(finding.status == "infeasible" for finding in findings)
        solution = best.checked.sample
        return best.hits >= 2 and solution.start["sold"] > 0 and not _lies_on_a_breakpoint(solution)

    def _passed_over(self) -> list[Sample]:
        """The grid's basins that could win, but lie in the region of another. A region starts once in each case."""
        centres = [region.centre.policy for region in self._regions]
        others = (basin for basin in self.coarse.basins() if basin.policy not in centres)
        return [basin for basin in others if basin.could_beat(self._incumbent) and self._region_of(basin)]

    def _take_in(self, finding: Finding) -> None:
        if finding.checked and id(finding.checked) not in self._known:
            self._known[id(finding.checked)] = finding.checked
            optimum = self._placed(_optimum(finding.key, finding.checked, finding.hits))
            self.search.note_started(optimum.point[None], np.array([optimum.case]))
            if finding.status == "optimal":
                _add_unless_held(self.search.optima, optimum)

    def _placed(self, optimum: Optimum) -> Optimum:
        return replace(optimum, point=self.policy_box.point_of(optimum.source))

    def _note_better(self, starts: list[Sample]) -> None:
        """A start that beats the incumbent is a lead whatever becomes of its solve, which a coarse mesh can mislead."""
        best = min(starts, key=lambda start: start.loss, default=None)
        worth = best and self.coarse.complete and best.loss < self._incumbent - self.settings.tolerance * best.gross
        if best and worth and (confirmed := confirm(self.coarse, best, improve=False)):
            self._leads.append((confirmed.loss, confirmed.case, confirmed))

    def _solve_from(self, starts: list[Sample]) -> Generator[LocalSolves, Any, list[Optimum]]:
        optima = []
        for request in self._by_region(starts):
            self.local_solves += len(request.starts)
            for key, checked in (yield request):
                sample = checked.sample
                if checked.discrepancy > _NEARLY_RIGHT and not checked.violation <= self.settings.tolerance:
                    continue
                doubt = min(checked.discrepancy, _NEARLY_RIGHT) * max(abs(sample.loss), 1e-3 * sample.gross)
                optimum = self._placed(_optimum(key, checked))
                if checked.discrepancy <= self.settings.tolerance:
                    self._leads.append((sample.loss, key, sample))
                elif not self._is_known(optimum):
                    self._leads.append((sample.loss - doubt, key, sample))
                is_free = not on_edge(request.layout, sample.start)
                if is_free and checked.discrepancy <= _NEARLY_RIGHT and not _is_held(self.search.optima, optimum):
                    optima.append(optimum)
        return optima

    def _is_known(self, rough: Optimum) -> bool:
        """Whether an inaccurate solution is one that has passed the check already, and differs by its error alone."""
        checked = [o for o in self.search.optima if o.case == rough.case and o.error <= self.settings.tolerance]
        places = self.policy_box.box.coordinates(np.array([rough.point, *(optimum.point for optimum in checked)]))
        return bool((np.abs(places[1:] - places[0]).max(1, initial=0.0) < _SAME_PLACE).any())

    def _region_of(self, start: Sample) -> RegionSearch | None:
        policy = start.priced.policies.take([start.index])
        return next((region for region in reversed(self._regions) if inside(region.layout, policy, 1.5)[0]), None)

    def _worth_a_region(self, starts: list[Sample]) -> list[Sample]:
        """Those that come close to the incumbent, and are still dips on fine cells. Far regions are slow to solve.

        Where the loss falls on toward longer cycles, there is another dip, or else a limit at infinity.
        """

        def is_close(start: Sample) -> bool:
            return start.loss - _WORTH_A_REGION * start.gross < self._incumbent

        if not (close := list(filter(is_close, starts))):
            return []
        priced = self.policy_box.on_fine_cells(close, (1.0, _FURTHER))
        values = self.policy_box.values(priced)
        own, further = values.take(slice(len(close))), values.take(slice(len(close), None))
        is_long = priced.policies.cycle_length[: len(close)] > self._regions[0].region.time
        is_scanned = [start.priced is not self.coarse.priced for start in close]  # the grid is too wide to tell
        falls_on = is_long & is_scanned & (further.violation <= 1e-6) & (further.loss < own.loss)
        usable = np.flatnonzero((own.violation < _WORTH_A_REGION) & ~falls_on).tolist()
        return list(filter(is_close, (Sample(priced, index, float(values.loss[index])) for index in usable)))

    def _by_region(self, starts: list[Sample]) -> Iterator[LocalSolves]:
        """The starts in each region that has been searched, and then in new ones around the best of the others."""
        problem, groups = self.coarse.problem, dict[RegionSearch | None, list[Sample]]()
        for start in starts:
            groups.setdefault(self._region_of(start), []).append(start)
        others = self._worth_a_region(groups.pop(None, []))
        for region, own in groups.items():
            assert region
            yield LocalSolves(
                problem, self.settings, _sized_for(region.layout, own), region.compiled, region.centre, own
            )
        for _ in range(_MOST_NEW_REGIONS):
            if (centre := next((s for s in sorted(others, key=lambda s: s.loss) if not too_stiff(s)), None)) is None:
                return
            layout = layout_around(problem, centre)
            within = [s is centre or inside(layout, s.priced.policies.take([s.index]), 1.5)[0] for s in others]
            own = [start for start, is_within in zip(others, within, strict=True) if is_within]
            others = [start for start, is_within in zip(others, within, strict=True) if not is_within]
            yield LocalSolves(
                problem, self.settings, _sized_for(layout, own), compiled_for(layout, problem.extend), centre, own
            )


def _sized_for(layout: Layout, starts: list[Sample]) -> Layout:
    """With each of the user's decisions scaled by its usual level among the starts, and not by a careless bound."""
    sizes = dict(layout.region.sizes)
    for name in layout.instance.decisions.named:
        if levels := [abs(start.policy[name]) for start in starts if start.policy[name]]:
            sizes[name] = median(levels)
    return replace(layout, region=replace(layout.region, sizes=sizes)) if sizes != layout.region.sizes else layout


def _optimum(key: CaseKey, checked: Checked, reached: int = 1) -> Optimum:
    """A solution as an optimum, as yet without its point in the box."""
    sample = checked.sample
    return Optimum(
        np.zeros(0),
        sample.loss,
        sample.gross,
        case_number(sample.priced.data.chain, key),
        sample,
        checked.discrepancy,
        reached,
    )


def _is_held(optima: Optima, solution: Optimum) -> bool:
    """A solution that a breakpoint holds in its case is seldom a local optimum, unless it is the best of all."""
    best = optima.best
    is_behind = best is not None and solution.loss > best.loss and not solution.matches(best)
    return is_behind and _lies_on_a_breakpoint(solution.source)


def _add_unless_held(optima: Optima, solution: Optimum) -> None:
    if not _is_held(optima, solution):
        optima.add(solution)


def _lies_on_a_breakpoint(solution: Sample) -> bool:
    data, start = solution.priced.data, solution.start
    borders = [*data.breakpoints, *(start[f"moving.{index}"] for index in range(len(data.equations.moving)))]
    return any(abs(start.get(name, 0.0) - time) <= 1e-6 * time for name in data.chain.events for time in borders)
