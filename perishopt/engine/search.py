"""Decide where to search, and what the findings add up to."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

from perishopt.engine.coarse.coarse_search import CoarseSearch, Sample, coarse_searches
from perishopt.engine.coarse.confirmation import beyond, confirm, confirm_end, least_loss
from perishopt.engine.coarse.explosion import endless_gain
from perishopt.engine.coarse.restarts import restarts_around
from perishopt.engine.coarse.start_grid import FAR, StartGrid
from perishopt.engine.coarse.waves import depth_of_ripple
from perishopt.engine.compiled import Compiled
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.region_search import Finding, RegionSearch, search_regions
from perishopt.engine.regions import inside, layout_around, too_stiff
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.decisions import LEFT_OVER
from perishopt.solvers.local.attempt import OutOfTime

_MOST_REGIONS = 24
_MOST_SHARPENED = _MOST_PROSPECTS = 3
_FAR_MARGIN, _PLATEAU_MARGIN = 0.15, 0.01  # the shares of its costs by which a very long cycle may improve
_OPEN_EXCESS = 100.0
_TIE = 1e-9  # relative difference below which two objectives count as equal
_NOTHING_COMPUTES = (
    "Every policy overflows: decay or demand grows too fast to compute with.",
    "Under every policy tried, a formula is undefined or overflows. Check the formulas and the decisions' ranges.",
)
_STORAGE_PREFERENCE = ("own", "rented", "both")


@dataclass(frozen=True)
class Verdict:
    status: str
    message: str = ""
    winner: Finding | None = None
    escape: Sample | None = None  # for `unbounded`: a policy far along the way


@dataclass(frozen=True)
class _Restart:
    """A solution to search from once more, with new starts around it."""

    solution: Sample
    starts: list[Sample]


class Search:
    def __init__(self, problem: Problem, settings: Settings, coarse: CoarseSearch | None = None) -> None:
        self.problem, self.settings = problem, settings
        self.region_searches: list[RegionSearch] = []
        self.escape: Sample | None = None
        self.coarse = coarse or CoarseSearch(problem)
        if problem.extend and (centre := self.first_centre()):
            extension = Compiled(layout_around(problem, centre), problem.extend).extension
            self.coarse = CoarseSearch(problem, extension, StartGrid(problem.data, self.coarse.grid.scales, True))
        self._restart: _Restart | None = None
        self._least_losses: dict[tuple[float, ...], float] = {}  # of far basins
        self._tried: set[tuple[float, ...]] = set()

    @property
    def findings(self) -> list[Finding]:
        return [finding for search in self.region_searches for finding in search.findings.values()]

    def first_centre(self) -> Sample | None:
        return next(self._solvable(self.coarse.basins()), None) or self.coarse.ordinary()

    def _solvable(self, basins: list[Sample]) -> Iterator[Sample]:
        return (basin for basin in basins if not (too_stiff(basin) or self._is_spurious(basin)))

    def _is_spurious(self, basin: Sample) -> bool:
        """Whether a dip among very long cycles loses clearly once it is priced accurately.

        Out there, coarse cells make dips of their own, and a region is slow and hard to solve.
        """
        coarse, far = self.coarse, FAR * self.coarse.grid.centre
        if not (coarse.complete and basin.policy["cycle_length"] > far):
            return False
        near = (b.loss for b in coarse.basins() if coarse.feasible[b.index] and b.policy["cycle_length"] <= far)
        if (rival := min([self._incumbent(), *near])) == math.inf:
            return False
        if (policy := tuple(basin.start.values())) not in self._least_losses:
            self._least_losses[policy] = self._least_loss(basin)
        return not self._least_losses[policy] < rival

    def _least_loss(self, basin: Sample) -> float:
        """What a far basin may hold at best. On a plateau, only the price can do much better than the grid shows."""
        coarse, varying = self.coarse, self.problem.data.equations.varying
        if not varying and coarse.is_on_plateau(basin) and (confirmed := confirm(coarse, basin)):
            return confirmed.loss - _PLATEAU_MARGIN * confirmed.gross
        if varying or "production_stop" in basin.policy:
            return least_loss(coarse, basin) - _FAR_MARGIN * basin.gross
        return -math.inf

    def follow(self, key: CaseKey, sample: Sample) -> Verdict:
        """Search on from a feasible policy of the case `key` that was found by other means."""
        return self.run((key, sample))

    def run(self, lead: tuple[CaseKey, Sample] | None = None) -> Verdict:
        return run_searches([self], lead)[0]

    def regions(self, lead: tuple[CaseKey, Sample] | None) -> Generator[RegionSearch, None, Verdict]:
        """Each region to search, chosen once the caller has searched the one before; and then the verdict."""
        if self.coarse.complete and not self.escape:
            self.escape = endless_gain(self.coarse)
        self._look_at_the_ends(min((basin.loss for basin in self.coarse.basins()[:1]), default=math.inf))
        centre = lead[1] if lead else self.first_centre()
        if centre is None:
            return Verdict("failed", _NOTHING_COMPUTES[bool(self.problem.data.equations.varying)])
        while centre is not None:
            if len(self.region_searches) >= _MOST_REGIONS:
                return Verdict("failed", "The search kept finding better policies at other time scales.")
            self.settings.multistart.deadline.remaining()
            self._tried.add(_mark(centre))
            self.region_searches.append(
                RegionSearch(self.problem, self.settings, self.coarse, centre, self._incumbent())
            )
            if lead and centre is lead[1]:
                self.region_searches[-1].start_from(*lead)
            for earlier in self.findings:  # the new region may hold no policy of the coarse search that is as good
                if earlier.checked and earlier.checked.sample is centre:
                    self.region_searches[-1].start_from(earlier.key, centre)
            if self._restart and centre is self._restart.solution:
                self.region_searches[-1].start_everywhere_from(self._restart.starts)
            yield self.region_searches[-1]
            centre = self._next_centre()
        return self._verdict()

    def _incumbent(self) -> float:
        losses = [finding.loss for finding in self.findings if finding.status in ("optimal", "edge")]
        return min([*losses, self.escape.loss if self.escape else math.inf])

    def has_feasible_policy(self) -> bool:
        """Whether the coarse search alone shows one."""
        return self.coarse.complete and bool(self.coarse.feasible.any())

    def _sharpen(self) -> None:
        if not self.coarse.fine:
            self.settings.multistart.deadline.remaining()
            self.coarse = self.coarse.sharpened(self._contenders()[:_MOST_SHARPENED])

    def _contenders(self) -> list[Sample]:
        return [basin for basin in self.coarse.basins() if _basin_could_beat(basin, self._incumbent())]

    def _look_at_the_ends(self, incumbent: float) -> None:
        """Price the limits of an endless or vanishing cycle, if they could beat `incumbent`."""
        if (
            self.escape
            or not self.coarse.complete
            or not any(_could_beat(end, incumbent) for end in self.coarse.ends())
        ):
            return
        self._sharpen()
        ends = [confirm_end(self.coarse, end) for end in self.coarse.ends() if _could_beat(end, incumbent)]
        self.escape = min(filter(None, ends), key=lambda sample: sample.loss, default=None)
        if self.escape and abs(self.escape.loss - incumbent) < _FAR_MARGIN * self.escape.gross:
            self.escape = beyond(self.coarse, self.escape) or self.escape

    def _next_centre(self) -> Sample | None:
        self._look_at_the_ends(self._incumbent())
        # Between two grid points, a second basin can be far deeper than the coarse search shows.
        if len(self._contenders()) > 1 or any(self._unvisited_basins()):
            self._sharpen()
        sources = (self._unvisited_basins, self._edges_to_follow, self._unvisited_scales, self._restarts)
        return next(chain.from_iterable(source() for source in sources), None)

    def _restarts(self) -> Iterator[Sample]:
        """The best solution once more, for as long as the starts around it lead to a better one."""
        solved = [finding for finding in self.findings if finding.status == "optimal"]
        if solved and (checked := (best := _best(solved)).checked):
            to_beat = self._restart.solution.loss - 100 * _TIE * checked.sample.gross if self._restart else math.inf
            if best.loss < to_beat and (starts := restarts_around(checked.sample, self.coarse)):
                self._restart = _Restart(checked.sample, starts)
                yield checked.sample

    def _visited(self, sample: Sample) -> bool:
        policies = sample.priced.policies.take([sample.index])
        return _mark(sample) in self._tried or any(inside(w.region, policies, 2.0)[0] for w in self.region_searches)

    def _unvisited_basins(self) -> Iterator[Sample]:
        return (basin for basin in self._solvable(self._contenders()) if not self._visited(basin))

    def _unvisited_scales(self) -> Iterator[Sample]:
        """A user's own variables or disjunctions can put the optimum where the grid shows no dip."""
        extension = self.coarse.extension
        if extension is None or extension.complete:
            return
        prospects = self.coarse.prospects()
        for sample in prospects:
            # Nothing bounds a term of the objective that the grid cannot price, so look wherever costs are sane.
            unbounded = extension.objective_is_open and sample.gross < _OPEN_EXCESS * prospects[0].gross
            if not self._visited(sample) and (unbounded or _could_beat(sample, self._incumbent())):
                yield sample

    def _edges_to_follow(self) -> Iterator[Sample]:
        """Solutions held by a region's bounds that nothing else matches."""
        settled = min((f.loss for f in self.findings if f.status == "optimal"), default=math.inf)
        settled = min(settled, self.escape.loss if self.escape else math.inf)
        edges = [f.checked.sample for f in self.findings if f.status == "edge" and f.checked]
        for sample in sorted(edges, key=lambda sample: sample.loss)[:1]:
            if sample.loss >= settled - _TIE * sample.gross or _mark(sample) in self._tried:
                return
            if _is_extreme(sample, self.coarse.grid):
                self.escape = sample
            else:
                yield sample

    def _verdict(self) -> Verdict:
        findings = self.findings
        solved = [finding for finding in findings if finding.status == "optimal"]
        winner = _best(solved) if solved else None
        best = winner.loss if winner else math.inf
        slack = _TIE * winner.checked.sample.gross if winner and winner.checked else 0.0
        failed = [finding for finding in findings if finding.status == "failed"]
        escape = self.escape
        if escape and escape.loss < best + slack and self._falls_toward(escape):
            unbeaten = self.coarse.complete and not any(_could_beat(b, escape.loss) for b in self.coarse.basins())
            if not failed or (unbeaten and all(finding.loss >= escape.loss - slack for finding in failed)):
                return Verdict("unbounded", escape=escape)
        if failed:
            reason = failed[0].message or "no start converged"
            return Verdict("failed", f"A case that could have won was not solved ({reason}).")
        if any(f.status == "edge" and f.loss < best - 100 * slack for f in findings):
            return Verdict("failed", "The best policy found lies on a bound of the search, not of the problem.")
        if self.coarse.complete and (better := self._coarse_search_beats(best)):
            if winner and _is_extreme(better, self.coarse.grid):  # the end itself may be too far out to confirm
                self.escape = better
                return Verdict("unbounded", escape=better)
            return Verdict("failed", _why_missed(better))
        return Verdict("optimal", winner=winner) if winner else Verdict("infeasible")

    def _falls_toward(self, escape: Sample) -> bool:
        """False if the objective is flat there, so that an ordinary policy is just as good."""
        ordinary = self.coarse.ordinary()
        if ordinary and ordinary.loss < escape.loss - _TIE * ordinary.gross:  # perhaps only with a part of a pack
            ordinary = confirm(self.coarse, ordinary, improve=False)
        return ordinary is None or not self.coarse.feasible.any() or escape.loss < ordinary.loss - _TIE * ordinary.gross

    def _coarse_search_beats(self, best: float) -> Sample | None:
        basins = (basin for basin in self.coarse.basins() if self.coarse.feasible[basin.index])
        # The way to an end that could not be confirmed may still beat the best.
        for sample in chain(
            basins, self.coarse.prospects()[:_MOST_PROSPECTS], *(search.starts() for search in self.region_searches)
        ):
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


def run_searches(searches: Sequence[Search], lead: tuple[CaseKey, Sample] | None = None) -> list[Verdict]:
    out_of_time = Verdict("failed", "The time limit ran out before every case was solved. Allow more time.")
    verdicts, going = [out_of_time] * len(searches), dict(enumerate(search.regions(lead) for search in searches))
    with suppress(OutOfTime):
        while going:
            regions = []
            for place, steps in list(going.items()):
                try:
                    regions.append(next(steps))
                except StopIteration as ended:
                    verdicts[place] = ended.value
                    del going[place]
            search_regions(regions)
    return verdicts


def _why_missed(better: Sample) -> str:
    message = "The coarse search found a better policy than the solver did"
    message += f", with a cycle of {better.policy['cycle_length']:.3g}."
    if too_stiff(better):
        message += " Too much decays in its production run for the model to follow. Set limits.cycle_length."
    return message


def _is_extreme(sample: Sample, grid: StartGrid) -> bool:
    """Whether a policy stands for a vanishing or an endless cycle. Where demand explodes, only its order tells."""
    ordinary = grid.shortest * 100 < sample.policy["cycle_length"] < min(grid.reach / 100, grid.longest)
    exploded = grid.explodes and sample.start["order_quantity"] > grid.endless_stock
    exploded = exploded or bool(grid.holds_for_ever(sample.start["stockout"]))
    return not ordinary or exploded or bool(grid.piles_up_stock(sample.start))


def _mark(sample: Sample) -> tuple[float, ...]:
    return tuple(float(f"{sample.start.get(name, 0.0):.3g}") for name in ("cycle_length", "stockout", *LEFT_OVER))


def _could_beat(sample: Sample, incumbent: float) -> bool:
    """With a wide margin, since the grid is coarse."""
    return sample.loss - 0.5 * sample.gross < incumbent


def _basin_could_beat(sample: Sample, incumbent: float) -> bool:
    """The ripple of a wave has a dip at every time, but a shallow one where a cycle spans many periods."""
    return _could_beat(sample, incumbent) and sample.loss - depth_of_ripple(sample) * sample.gross < incumbent


def _best(solved: list[Finding]) -> Finding:
    """The best finding; of several that tie, the one with the simplest storage and earliest events."""
    lowest = min(solved, key=lambda finding: finding.loss)
    assert lowest.checked
    ties = [f for f in solved if f.loss <= lowest.loss + _TIE * lowest.checked.sample.gross]
    return min(ties, key=lambda finding: (_STORAGE_PREFERENCE.index(finding.key[0]), finding.key[1:]))
