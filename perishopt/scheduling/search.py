"""The search for the best schedule, over the shared decisions, the number of deliveries and the cases."""

import logging
import math
from dataclasses import dataclass
from zlib import crc32

import numpy as np

from perishopt.engine.problem import Extend, Settings
from perishopt.instances.data import data_of
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import Instance
from perishopt.scheduling.cases import Finisher
from perishopt.scheduling.nlp import Solution
from perishopt.scheduling.paths.grids import Proposal, TooManyCycles, propose
from perishopt.scheduling.paths.network import Span
from perishopt.scheduling.paths.recursion import Path
from perishopt.scheduling.shared import Decisions, SharedDecisions, Worth
from perishopt.simulation.schedules.calendar import Calendar
from perishopt.simulation.schedules.lots import KEPT
from perishopt.simulation.schedules.pricing import PricedSchedule, price_schedule
from perishopt.solvers.global_search.optima import Optimum

_MOST_ROUNDS = 12
_MOST_COUNTED = 60  # deliveries, up to which each neighbouring number gets a path of its own
_BETTER = 2e-8  # relatively
_ROUGH_ERROR = 1.2e-2  # of the costs, by which a path on an unrefined grid may miss the optimum
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Candidate:
    """A feasible schedule. It has no `solution` if the path left nothing to vary; `path_loss` is then the path's."""

    priced: PricedSchedule
    solution: Solution | None = None
    neighbour: Solution | None = None
    path_loss: float = math.nan

    @property
    def loss(self) -> float:
        return self.solution.loss if self.solution else self.priced.loss

    @property
    def count(self) -> int:
        return len(self.priced.deliveries)

    def beats(self, other: "Candidate | None") -> bool:
        return other is None or self.loss < other.loss - _BETTER * other.priced.size


class Search:
    """After `run`, `best` is the answer. `proposed` has every path as the simulator prices it."""

    def __init__(self, instance: Instance, settings: Settings, extend: Extend | None = None) -> None:
        assert instance.horizon is not None
        self.instance, self.settings, self.controls = instance, settings, data_of(instance).controls
        self.finisher = Finisher(settings, extend)
        self.free = [name for name, control in self.controls.items() if control.lowest < control.highest]
        if any(math.isinf(control.highest) for control in self.controls.values()):
            raise InstanceError(f"{instance.name or 'instance'}: price.max: is needed on a calendar. Add it.")
        self.on_steps = bool(instance.horizon.step)
        self._needs_nlp = not self.on_steps or bool(instance.shortage)
        self._needs_nlp |= any(not self.controls[name].integer for name in self.free)
        self.candidates: list[Candidate] = []
        self.proposed: list[PricedSchedule] = []
        self.proposal = Proposal()  # the first that was not rough
        self.too_many: tuple[Span, Path] | None = None
        self._finished: dict[tuple[object, ...], Candidate | None] = {}
        self.shared = SharedDecisions(self.controls, settings.multistart, self.on_steps, self._worth, self._solve_from)

    @property
    def best(self) -> Candidate | None:
        return min(self.candidates, key=lambda candidate: candidate.loss, default=None)

    def run(self) -> None:
        """The global search works on rough paths. Those of its optima that could win are then refined."""
        if not self.free:
            self._refine({name: control.lowest for name, control in self.controls.items()})
            return
        optima, refined = self.shared.search.optima, list[Optimum]()
        for _ in range(_MOST_ROUNDS):
            self.shared.run()
            if (best := optima.best) is None and self.proposed:
                self._refine(min(self.proposed, key=lambda priced: priced.violation).calendar.decisions)
            for leader in optima.leaders(self.settings.multistart.starts):
                if not (_is_far_behind(leader.source, self.best) or any(map(leader.matches, refined))):
                    refined.append(leader)
                    self._refine(leader.source.priced.calendar.decisions, leader.source)
            if self.best is None or (best and not self.best.beats(best.source)):
                return
            refined.append(self.optimum_of(self.best))
            optima.add(refined[-1])

    def optimum_of(self, candidate: Candidate) -> Optimum:
        priced, point = candidate.priced, self.shared.point_of(candidate.priced.calendar.decisions)
        return Optimum(point, candidate.loss, priced.size, self._case_of(priced), candidate)

    def _case_of(self, priced: PricedSchedule) -> float:
        """On steps each path is a smooth problem of its own. Otherwise the NLP moves the deliveries."""
        return float(crc32(priced.deliveries.tobytes()) if self.on_steps else len(priced.deliveries))

    def _span(self, decisions: Decisions) -> Span:
        return Span(Calendar(self.instance, decisions), self.settings.multistart.deadline)

    def _propose(
        self, span: Span, count: int | None, guide: Path | None = None, rough: bool = False, cutoff: float = math.inf
    ) -> Proposal:
        if span.start >= span.end:
            return Proposal([Path(np.zeros(0), np.zeros(0), 0.0, np.zeros(0))], 0.0, exact=True)
        try:
            return propose(span, count, guide, rough, cutoff)
        except TooManyCycles as error:
            self.too_many = span, error.path
            return Proposal()

    def _worth(self, decisions: Decisions) -> Worth:
        span = self._span(decisions)
        proposal = self._propose(span, self.instance.fix.cycles, rough=True)
        if not proposal.paths:
            return math.inf, 0.0, 0.0, math.inf, 0.0
        priced = self._priced(span, proposal.paths[0])
        loss, broken = priced.loss, priced.violation
        if math.isfinite(proposal.bound):  # it has charged for the side limits
            loss = span.without_lots.loss + proposal.bound
            broken = max((over for rule, over in priced.excess.items() if rule not in span.side_limits), default=0.0)
            broken *= broken > 1e-3
        return loss, priced.size, 0.0, broken, self._case_of(priced)

    def _priced(self, span: Span, path: Path) -> PricedSchedule:
        self.proposed.append(price_schedule(span.calendar, path.deliveries, path.stockouts))
        return self.proposed[-1]

    def _solve_from(self, decisions: Decisions) -> Optimum | None:
        """A rough path and the NLP take turns, until neither does better."""
        found = None
        for _ in range(_MOST_ROUNDS if self._needs_nlp else 1):
            better = self._round(decisions, found, rough=self._needs_nlp)
            if better is None or not better.beats(found):
                break
            found, decisions = better, better.priced.calendar.decisions
        return self.optimum_of(found) if found else None

    def _refine(self, decisions: Decisions, rough: Candidate | None = None) -> None:
        if found := self._round(decisions, None, neighbours=True) or rough:
            self._descend(found)

    def _descend(self, found: Candidate) -> None:
        """Where a limit binds or a shared decision has moved, a path through the solution's own times may beat it."""
        for _ in range(_MOST_ROUNDS if found.solution and (self.free or _is_held(found.priced)) else 0):
            better = self._round(found.priced.calendar.decisions, found, neighbours=bool(self.free))
            if better is None or not better.beats(found):
                return
            found = better

    def _round(
        self, decisions: Decisions, known: Candidate | None, neighbours: bool = False, rough: bool = False
    ) -> Candidate | None:
        """The best that comes of one shortest path, and of those with fewer and more deliveries."""
        span, count = self._span(decisions), self.instance.fix.cycles
        proposal = self._propose(span, count, _as_path(known.priced) if known and known.count else None, rough)
        if not rough and not self.proposal.paths:
            self.proposal = proposal
        found = self._best_of(span, proposal, known)
        if not neighbours or count is not None or proposal.exact or not proposal.paths:
            return found
        if self.on_steps and not self.free:
            return found
        centre = found.priced if found else self.proposed[-1]
        for direction in (
            (-1, 1) if found or math.isfinite(proposal.bound) or len(centre.deliveries) <= _MOST_COUNTED else ()
        ):
            latest, count = centre, len(centre.deliveries) + direction
            while count > 0 and (better := self._with_count(latest, count, found)) and better.beats(found):
                found, latest, count = better, better.priced, count + direction
        if (
            found
            and found.count == len(centre.deliveries) <= _MOST_COUNTED
            and span.side_limits
            and _is_held(found.priced)
        ):
            again = self._with_count(found.priced, found.count, found)
            found = again if again and again.beats(found) else found
        return found

    def _with_count(self, near: PricedSchedule, count: int, rival: Candidate | None) -> Candidate | None:
        span = Span(near.calendar, self.settings.multistart.deadline)
        if count > _MOST_COUNTED:
            # Between smooth laws only a limit or a shared decision can make the path's own count wrong.
            smooth = len(near.calendar.borders) < count / 4 and not self.on_steps
            return self._finish(_stretched(near, count)) if smooth and (self.free or _is_held(near)) else None
        guide = _as_path(near)
        known = min((each for each in self.candidates if each.count == count), key=lambda each: each.loss, default=None)
        if self.free and known and _is_far_behind(known, rival):
            return None
        if rival is None or self.free or not self.settings.screen:
            rough = bool(self.free) and len(near.calendar.borders) <= 2
            return self._best_of(span, self._propose(span, count, guide, rough), None)
        to_beat = rival.loss - span.without_lots.loss
        margin = _rough_error(near)
        if not _is_held(near) and (proposal := self._propose(span, count, guide, rough=True)).bound > to_beat + margin:
            return self._screened(span, proposal)
        cutoff = to_beat + KEPT * near.size
        proposal = self._propose(span, count, guide, cutoff=cutoff)
        # Under a binding limit the NLP may find a schedule where the grid has none.
        may_fit = math.isinf(proposal.bound) and _is_held(near)
        if proposal.exceeds(cutoff) and not may_fit:
            return self._screened(span, proposal)
        return self._best_of(span, proposal, None)

    def _screened(self, span: Span, proposal: Proposal) -> Candidate | None:
        for path in proposal.paths[:1]:
            self._priced(span, path)
        return None

    def _best_of(self, span: Span, proposal: Proposal, known: Candidate | None) -> Candidate | None:
        found = []
        for path in proposal.paths:
            priced = self._priced(span, path)
            if known and priced.feasible and not priced.loss < known.loss - _BETTER * priced.size:
                continue
            if not len(path.deliveries) or not self._needs_nlp:
                loss = span.without_lots.loss + path.loss
                found.append(Candidate(priced, path_loss=loss) if priced.feasible else None)
                self.candidates += filter(None, found[-1:])
            elif math.isfinite(priced.loss):
                found.append(self._finish(priced))
        return min(filter(None, found), key=lambda candidate: candidate.loss, default=None)

    def _finish(self, start: PricedSchedule) -> Candidate | None:
        integers = [level for name, level in start.calendar.decisions.items() if self.controls[name].integer]
        sides = [truth.tobytes() for truth in start.lots.truths.values()]
        key = (start.deliveries.tobytes(), *integers, *sides)
        if key not in self._finished or not self.on_steps or self._is_beaten(self._finished[key], start):
            solution = self.finisher.finish(start)
            self._finished[key] = Candidate(solution.priced, solution, self.finisher.neighbour) if solution else None
            self.candidates += filter(None, [self._finished[key]])
            outcome = f"{solution.loss:.10g}" if solution else self.finisher.message
            _log.debug("%d deliveries: from %.10g to %s", len(start.deliveries), start.loss, outcome)
        return self._finished[key]

    @staticmethod
    def _is_beaten(candidate: Candidate | None, start: PricedSchedule) -> bool:
        return start.feasible and Candidate(start).beats(candidate)

    def run_extended(self, plain: PricedSchedule) -> None:
        """From the best schedule without `extend`, try other numbers of deliveries while that pays."""
        found = self._finish(plain)
        for direction in (1, -1) if self.instance.fix.cycles is None and not self.on_steps else ():
            latest, count, misses = found.priced if found else plain, len(plain.deliveries), 0
            while (count := count + direction) > 0 and misses <= (1 if found else 2 * len(plain.deliveries) + 10):
                try:
                    other = self._finish(_stretched(latest, count))
                except LookupError:  # the extension names a lot that this schedule does not have
                    break
                if other and other.beats(found):
                    found, latest, misses = other, other.priced, 0
                else:
                    misses += 1


def _rough_error(priced: PricedSchedule) -> float:
    """A purchase costs much the same under any schedule, so a grid's error does not grow with it."""
    return _ROUGH_ERROR * abs(sum(priced.costs.values()) - priced.costs["purchase"])


def _is_far_behind(candidate: Candidate, rival: Candidate | None) -> bool:
    """Whether it loses by more than a finer grid could make up."""
    return rival is not None and candidate.loss > rival.loss + _rough_error(candidate.priced)


def _is_held(priced: PricedSchedule) -> bool:
    """Whether a limit or a condition may bind. A grid then misses the optimum by its spacing, not by its square."""
    limits = priced.calendar.instance.limits
    if priced.calendar.equations.conditions or any(priced.excess[name] > -1e-3 for name in priced.limited):
        return True
    named = (
        over for rule, over in priced.lots.excess.items() if "." in rule or getattr(limits, rule, None) is not None
    )
    return any(over.max(initial=-1.0) > -1e-3 for over in named)


def _as_path(priced: PricedSchedule) -> Path:
    return Path(priced.deliveries, priced.stockouts, priced.loss, np.zeros(0))


def _stretched(priced: PricedSchedule, count: int) -> PricedSchedule:
    """A schedule of the same shape with another number of deliveries."""
    calendar, ends = priced.calendar, np.append(priced.opening.end, priced.stockouts)
    cycles = np.diff(ends)
    waiting = (priced.deliveries - ends[:-1]) / np.where(cycles > 0, cycles, 1.0) * bool(calendar.instance.shortage)
    places = np.linspace(0, len(cycles), count + 1)
    ends = np.interp(places, np.arange(len(ends)), ends)
    deliveries = ends[:-1] + np.diff(ends) * np.interp(places[:-1], np.arange(len(cycles)), waiting)
    return price_schedule(calendar, deliveries, ends[1:])
