"""Decide where to search, and what the findings add up to."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

from perishopt.engine.coarse.coarse_search import TIE, CoarseSearch, Sample, coarse_searches
from perishopt.engine.coarse.confirmation import confirm
from perishopt.engine.coarse.infinity import best_limit, exploding_gain, falls_toward, is_extreme
from perishopt.engine.coarse.start_grid import StartGrid
from perishopt.engine.compiled import Compiled
from perishopt.engine.exploring.exploration import Exploration
from perishopt.engine.exploring.local_solves import LocalSolves, solve_locally
from perishopt.engine.exploring.policy_box import Evaluation, evaluate_each
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.region_search import Finding, RegionSearch, search_regions
from perishopt.engine.regions import inside, layout_around, too_stiff
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.decisions import LEFT_OVER
from perishopt.solvers.local.attempt import OutOfTime

_MOST_REGIONS = 24
_MOST_PROSPECTS = 3
_OPEN_EXCESS = 100.0
_NOTHING_COMPUTES = (
    "Every policy overflows: decay or demand grows too fast to compute with.",
    "Under every policy tried, a formula is undefined or overflows. Check the formulas and the decisions' ranges.",
)

Lead = tuple[CaseKey, Sample]  # a policy to search on from, with its case
Task = RegionSearch | Evaluation | LocalSolves
# What does each kind of task, for many searches at once.
_WORKERS: dict[type, Callable[[Any], Sequence[object]]] = {
    RegionSearch: search_regions,
    Evaluation: evaluate_each,
    LocalSolves: solve_locally,
}


@dataclass(frozen=True)
class Verdict:
    status: str
    message: str = ""
    winner: Finding | None = None
    escape: Sample | None = None  # for `unbounded`: a policy far along the way
    missed: Sample | None = None  # for `failed`: a policy that beats every solution


class Search:
    """Solves every case around the most promising policy, and again wherever the global search finds a better one."""

    def __init__(self, problem: Problem, settings: Settings, coarse: CoarseSearch | None = None) -> None:
        self.problem, self.settings = problem, settings
        self.region_searches: list[RegionSearch] = []
        self.escape: Sample | None = None
        self.coarse = coarse or CoarseSearch(problem)
        if problem.extend and (centre := self.first_centre()):
            extension = Compiled(layout_around(problem, centre), problem.extend).extension
            self.coarse = CoarseSearch(problem, extension, StartGrid(problem.data, self.coarse.grid.scales, True))
        self.exploration = Exploration(self.coarse, settings, self.region_searches)
        self._tried: set[tuple[float, ...]] = set()
        self._followed: set[tuple[float, ...]] = set()  # those of them that were leads

    @property
    def findings(self) -> list[Finding]:
        return [finding for search in self.region_searches for finding in search.findings.values()]

    def first_centre(self) -> Sample | None:
        return next((basin for basin in self.coarse.basins() if not too_stiff(basin)), None) or self.coarse.ordinary()

    def has_feasible_policy(self) -> bool:
        """Whether the coarse search alone shows one."""
        return self.coarse.complete and bool(self.coarse.feasible.any())

    def follow(self, key: CaseKey, sample: Sample) -> Verdict:
        """Search on from a feasible policy of the case `key` that was found by other means."""
        return self.run((key, sample))

    def run(self, lead: Lead | None = None) -> Verdict:
        return run_searches([self], lead)[0]

    def tasks(self, lead: Lead | None) -> Generator[Task, Any, Verdict]:
        """Each task, chosen once the caller has done the one before; and then the verdict."""
        if not self.region_searches:
            self._compare_the_grid_with_the_limits()
        centre = lead[1] if lead else self.first_centre()
        if centre is None:
            return Verdict("failed", _NOTHING_COMPUTES[not self.problem.data.equations.is_elementary])
        while centre is not None:
            if len(self.region_searches) >= _MOST_REGIONS:
                return Verdict("failed", "The search kept finding better policies at other time scales.")
            yield self._region_around(centre, lead)
            self._compare_with_the_limits(self._incumbent())
            lead = next(self._edges_to_follow(), None) or (yield from self._explore())
            centre = lead[1] if lead else next(self._unvisited_scales(), None)
        verdict = self._verdict()
        # As a lead it gets a finer mesh, if the first one misleads the solver.
        if (missed := verdict.missed) and _mark(missed) not in self._followed and not too_stiff(missed):
            return (yield from self.tasks((missed.case, missed)))
        return verdict

    def _region_around(self, centre: Sample, lead: Lead | None) -> RegionSearch:
        self.settings.multistart.deadline.remaining()
        region = RegionSearch(self.problem, self.settings, self.coarse, centre, self._incumbent())
        if lead:
            region.start_from(*lead, alone=self._is_in_a_region(centre))
            self._followed.add(_mark(centre))
        self._tried.add(_mark(centre))
        self.region_searches.append(region)
        return region

    def _explore(self) -> Generator[Task, Any, Lead | None]:
        """A policy that may beat all findings, if the global search has one."""
        self.exploration.settings = self.settings  # a cross-check lifts the time limit
        yield from self.exploration.steps(self._incumbent())
        return next((lead for lead in self.exploration.leads(self._incumbent()) if self._is_new(lead[1])), None)

    def _is_new(self, sample: Sample) -> bool:
        return _mark(sample) not in self._tried and not is_extreme(sample, self.coarse.grid)

    def _incumbent(self) -> float:
        losses = [finding.loss for finding in self.findings if finding.status in ("optimal", "edge")]
        return min([*losses, self.escape.loss if self.escape else math.inf])

    def _compare_the_grid_with_the_limits(self) -> None:
        """A limit that looked like a contender and fails its confirmation shows that the coarse cells mislead."""
        if self.coarse.complete:
            self.escape = exploding_gain(self.coarse)
            best = min((basin.loss for basin in self.coarse.basins()[:1]), default=math.inf)
            self._compare_with_the_limits(best)
            if not self.escape and any(end.could_beat(best) for end in self.coarse.ends()):
                self.coarse = self.exploration.coarse = self.coarse.on_finer_cells()

    def _compare_with_the_limits(self, incumbent: float) -> None:
        if self.coarse.complete and not self.escape:
            self.escape = best_limit(self.coarse, incumbent)

    def _is_in_a_region(self, sample: Sample) -> bool:
        policy = sample.priced.policies.take([sample.index])
        return any(inside(searched.layout, policy, 2.0)[0] for searched in self.region_searches)

    def _unvisited_scales(self) -> Iterator[Sample]:
        """A user's own variables or disjunctions can put the optimum where no sample shows a dip."""
        extension = self.coarse.extension
        if extension is None or extension.complete:
            return
        prospects = self.coarse.prospects()
        for sample in prospects:
            # Nothing bounds a term of the objective that the grid cannot price, so look wherever costs are sane.
            unbounded = extension.objective_is_open and sample.gross < _OPEN_EXCESS * prospects[0].gross
            is_visited = _mark(sample) in self._tried or self._is_in_a_region(sample)
            if not is_visited and (unbounded or sample.could_beat(self._incumbent())):
                yield sample

    def _edges_to_follow(self) -> Iterator[Lead]:
        """The best solution that a region's bounds hold, if nothing else matches it."""
        settled = min((f.loss for f in self.findings if f.status == "optimal"), default=math.inf)
        settled = min(settled, self.escape.loss if self.escape else math.inf)
        edges = [(f.key, f.checked.sample) for f in self.findings if f.status == "edge" and f.checked]
        for key, sample in sorted(edges, key=lambda edge: edge[1].loss)[:1]:
            if sample.loss >= settled - TIE * sample.gross or _mark(sample) in self._tried:
                return
            if is_extreme(sample, self.coarse.grid):
                self.escape = sample
            else:
                yield key, sample

    def _verdict(self) -> Verdict:
        findings = self.findings
        solved = [finding for finding in findings if finding.status == "optimal"]
        winner = _best(solved) if solved else None
        best = winner.loss if winner else math.inf
        slack = TIE * winner.checked.sample.gross if winner and winner.checked else 0.0
        failed = [finding for finding in findings if finding.status == "failed"]
        escape = self.escape
        if escape and escape.loss < best + slack and falls_toward(self.coarse, escape):
            unbeaten = self.coarse.complete and not any(basin.could_beat(escape.loss) for basin in self.coarse.basins())
            if not failed or (unbeaten and all(finding.loss >= escape.loss - slack for finding in failed)):
                return Verdict("unbounded", escape=escape)
        if failed:
            reason = failed[0].message or "no start converged"
            return Verdict("failed", f"A case that could have won was not solved ({reason}).")
        if any(f.status == "edge" and f.loss < best - 100 * slack for f in findings):
            return Verdict("failed", "The best policy found lies on a bound of the search, not of the problem.")
        if self.coarse.complete and (better := self._sample_that_beats(best)):
            if winner and is_extreme(better, self.coarse.grid):  # the end itself may be too far out to confirm
                self.escape = better
                return Verdict("unbounded", escape=better)
            return Verdict("failed", _why_missed(better), missed=better)
        return Verdict("optimal", winner=winner) if winner else Verdict("infeasible")

    def _sample_that_beats(self, best: float) -> Sample | None:
        """No answer is called optimal while a simulated policy is known to be better."""
        basins = (basin for basin in self.coarse.basins() if self.coarse.feasible[basin.index])
        starts = (search.starts() for search in self.region_searches)
        explored = self.exploration.best_feasible()
        prospects = self.coarse.prospects()[: _MOST_PROSPECTS if best < math.inf else None]
        # The way to an end that could not be confirmed may still beat the best.
        samples = {(id(each.priced), each.index): each for each in chain(basins, prospects, explored, *starts)}
        for sample in samples.values():
            allowance = self.settings.tolerance * sample.gross
            if sample.loss < best - allowance:
                confirmed = confirm(self.coarse, sample)
                if confirmed and confirmed.loss < best - allowance:
                    return confirmed
        return None


def search_each(problems: Sequence[Problem], settings: Settings) -> Iterator[tuple[Search, Verdict]]:
    """Search many problems in step, so that they share their array operations. None learns from another."""
    for batch in coarse_searches(problems):
        searches = [Search(coarse.problem, settings, coarse) for coarse in batch]
        yield from zip(searches, run_searches(searches), strict=True)


def run_searches(searches: Sequence[Search], lead: Lead | None = None) -> list[Verdict]:
    out_of_time = Verdict("failed", "The time limit ran out before every case was solved. Allow more time.")
    verdicts, going = [out_of_time] * len(searches), [search.tasks(lead) for search in searches]
    answers: dict[int, object] = dict.fromkeys(range(len(searches)))
    with suppress(OutOfTime):
        while answers:
            tasks = {}
            for place, answer in answers.items():
                try:
                    tasks[place] = going[place].send(answer)
                except StopIteration as ended:
                    verdicts[place] = ended.value
            answers = {}
            for kind, worker in _WORKERS.items():
                if own := {place: task for place, task in tasks.items() if isinstance(task, kind)}:
                    answers |= zip(own, worker(list(own.values())), strict=True)
    return verdicts


def _why_missed(better: Sample) -> str:
    message = "The coarse search found a better policy than the solver did"
    message += f", with a cycle of {better.policy['cycle_length']:.3g}."
    if too_stiff(better):
        message += " Too much decays in its run of supply for the model to follow. Set limits.cycle_length."
    return message


def _mark(sample: Sample) -> tuple[float, ...]:
    """What tells the centres of two regions apart."""
    names = ("cycle_length", "stockout", *LEFT_OVER, *sample.priced.data.controls)
    return tuple(float(f"{sample.start.get(name, 0.0):.3g}") for name in names)


def _best(solved: list[Finding]) -> Finding:
    """The best finding; of several that tie, the one with the simplest storage and earliest events."""
    lowest = min(solved, key=lambda finding: finding.loss)
    assert lowest.checked
    ties = [f for f in solved if f.loss <= lowest.loss + TIE * lowest.checked.sample.gross]
    chain = lowest.layout.chain
    return min(ties, key=lambda f: (not chain.options[f.key.storage].skips, chain.code(f.key.storage), f.key[1:]))
