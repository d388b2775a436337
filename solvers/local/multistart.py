"""Multistart: the best of several local solves of one case, with NLP-based branch and bound on its integers."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from perishopt.solvers.local import starts
from perishopt.solvers.local.attempt import CLEARLY_INFEASIBLE, FEASIBLE, Attempt, Backend, Deadline
from perishopt.solvers.local.branching import NO_COLUMNS, Node, Tree, counts_of, held
from perishopt.solvers.local.cusps import AroundCusps, cusps_near
from perishopt.solvers.local.ipopt import RESCUE_OPTIONS, WARM_OPTIONS, Ipopt
from perishopt.solvers.local.kinks import AcrossKinks
from perishopt.solvers.local.phase_one import phase_one
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Indices, Mask, Vector

OVERFLOW = "overflow"  # the message if every point tried is too large to compute with
CUT_OFF = "branch and bound found no whole numbers"
_REJECTED = {  # why a converged run does not settle a problem, by whether its point is feasible
    False: "the solver converged at a point that breaks a constraint",
    True: "the solver converged, but a better point is known",
}
_ASTRONOMICAL = 1e40
_RESCUE_STARTS = 4
_FAR_SAMPLES = 16
_NODES_BEFORE_CUTOFF = 30
_AGREEING_STALLS = 4
_STEEPEST = 1e4  # a generous bound on the multipliers of a scaled problem
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """The result for one case. `infeasible` means that the solver repeatedly ended at a least violation above 0."""

    status: Literal["optimal", "infeasible", "failed"]
    objective: float = math.inf  # scaled, to be minimised
    point: Vector | None = None
    message: str = ""
    least_violation: float = 0.0  # at the end of any attempt, if all failed
    bound: float = -math.inf  # if the search failed or was cut off, the least objective of the nodes left open
    runs: int = 0  # the local solves that were made
    hits: int = 0  # those of them that ended at `objective`


@dataclass(frozen=True)
class Multistart:
    """Local solves by `backend` from `starts` seeded points, and from more where those disagree or fail."""

    backend: Backend = field(default_factory=Ipopt)
    starts: int = 2
    seed: int = 0
    deadline: Deadline = field(default_factory=Deadline)
    stays_local: bool = False  # whether a solve keeps to the basin of its hint, and tries no other start if it fails

    def local(self) -> "Multistart":
        """The same for single local solves."""
        return replace(self, starts=1, stays_local=True)

    @property
    def least_hints(self) -> int:
        """Whole numbers can cut a basin in two, so a node needs a second start: a hint, if none is seeded."""
        return 2 if self.starts == 1 else 1

    def solve(
        self,
        problem: Subproblem,
        hints: Sequence[Vector] = (),
        cutoff: float = math.inf,
        searched: Indices = NO_COLUMNS,
    ) -> Outcome:
        """Solve one case. Each hint is tried; together they count as one of the starts. `Tree` explains `searched`.

        A long search that has found no whole numbers ends as `CUT_OFF` once its bound is above `cutoff`.
        """
        best, runs, steps = Outcome("infeasible"), 0, steps_of(problem)
        if _pinned_to_a_fraction(problem):
            return best
        hints = [np.clip(hint, problem.lower, problem.upper) for hint in hints]  # this also sets the case's binaries
        tree = Tree(Node(problem.lower, problem.upper), steps, searched, hints)
        while nodes := tree.take():
            node = nodes[0]
            if tree.nodes > _NODES_BEFORE_CUTOFF and best.point is None and node.bound > cutoff:
                return Outcome("failed", message=CUT_OFF, bound=node.bound, runs=runs)
            relaxed = self.solve_relaxed(
                replace(problem, lower=node.lower, upper=node.upper), node.starts(hints, steps > 0, self.least_hints)
            )
            runs += relaxed.runs
            if relaxed.status == "failed":
                tree.failed(node)
                if tree.lost is not None:
                    return replace(relaxed, bound=node.bound, runs=runs)
            elif relaxed.point is not None and tree.solved(node, relaxed.objective, relaxed.point):
                best = relaxed
        return replace(best, runs=runs)

    def polish(self, problem: Subproblem, start: Vector) -> Outcome:
        """One local solve from a point that is known to be near the optimum, integers held."""
        return self.solve_relaxed(with_integers_held(problem, start, _open_integers(problem)), [start], count=1)

    def solve_relaxed(self, problem: Subproblem, hints: Sequence[Vector], count: int | None = None) -> Outcome:
        """The continuous relaxation, from the hints and from the best spread of a repaired sample."""
        count = count or self.starts
        if (problem.lower == problem.upper).all():
            return _only_point(problem)
        with np.errstate(all="ignore"):
            pool = starts.sample(problem, starts.pool_size(count), np.random.default_rng(self.seed))
            reduced = starts.without_idle_rows(problem, problem.evaluate(pool)[1])
            first = [np.clip(hint, problem.lower, problem.upper) for hint in hints]
            count += max(len(first) - 1, 0)
            if len(first) == count:
                evidence = self._try(_Evidence(problem), reduced, first, self.backend)
                if evidence.settled:
                    return evidence.counted(evidence.best)
                if self.stays_local:
                    return evidence.counted(Outcome("infeasible" if evidence.infeasible_claims else "failed"))
            pool = np.concatenate([self._repaired(reduced, pool[at : at + 64]) for at in range(0, len(pool), 64)])
            objective, rows = problem.evaluate(pool)
            violation = np.abs(problem.excess(rows)).max(1, initial=0.0)
            merit = objective + 100 * violation * (1 + np.abs(objective))
            if not first and not (merit < _ASTRONOMICAL).any():
                return Outcome("failed", message=OVERFLOW)
            queue = first + list(starts.spread(pool, merit, first)[: count + _RESCUE_STARTS])
        evidence = self._try(_Evidence(problem), reduced, queue[:count], self.backend)
        # A feasible sample or a hint that beats every converged point shows a basin that was missed.
        for index in np.flatnonzero(violation <= FEASIBLE):
            evidence.note_feasible(float(objective[index]), float(violation[index]), pool[index])
        for hint in first if evidence.incumbent is not None else ():
            evidence.note_feasible(*problem.judge(hint), hint)
        if evidence.infeasible:
            self._try(evidence, reduced, self._far_and_feasible(reduced), self.backend)
        if problem.program.has_kinks and not evidence.settled:
            incumbents = [] if evidence.incumbent is None else [evidence.incumbent]
            self._try(evidence, reduced, [*incumbents, *queue[:count]], AcrossKinks(self.backend))
        if not evidence.settled and not evidence.infeasible:
            embedded = isinstance(self.backend, Ipopt)
            fallbacks: list[Backend] = (
                [self.backend, Ipopt(WARM_OPTIONS), Ipopt(RESCUE_OPTIONS)] if embedded else [self.backend]
            )
            incumbents = [] if evidence.incumbent is None else [evidence.incumbent]
            for start in [*incumbents, *queue[count : count + _RESCUE_STARTS], *queue[:1]]:
                for backend in fallbacks:
                    if not evidence.settled and not evidence.infeasible:
                        self._try(evidence, reduced, [start], backend)
        if evidence.incumbent is not None and not evidence.settled:
            # The best point may be feasible only on its bounds, as where a price stops all sales. No path leads there.
            if face := _held_on_bounds(reduced, evidence.incumbent):
                self._try(evidence, face, [evidence.incumbent], self.backend)
            elif ((evidence.incumbent <= problem.lower) | (evidence.incumbent >= problem.upper)).all():
                evidence.best = _only_point(replace(problem, lower=evidence.incumbent, upper=evidence.incumbent))
        if evidence.incumbent is None and not evidence.infeasible:
            # No solver can be relied on to tell an infeasible problem from its own failure.
            nearest = self._try(_Evidence(problem), reduced, queue, phase_one)
            if nearest.incumbent is not None:
                evidence.note_feasible(*problem.judge(nearest.incumbent), nearest.incumbent)
                self._try(evidence, reduced, [nearest.incumbent], self.backend)
            elif min(nearest.least_violation, evidence.least_violation) > CLEARLY_INFEASIBLE:
                evidence.infeasible_claims = max(evidence.infeasible_claims, nearest.infeasible_claims)
                if evidence.infeasible:
                    self._try(evidence, reduced, self._far_and_feasible(reduced), self.backend)
        if evidence.settled:
            return evidence.counted(evidence.best)
        status: Literal["infeasible", "failed"] = "infeasible" if evidence.infeasible else "failed"
        least = evidence.least_violation if evidence.incumbent is None else 0.0
        return evidence.counted(Outcome(status, message=evidence.message, least_violation=least))

    def _far_and_feasible(self, problem: Subproblem) -> list[Vector]:
        """A start that all but meets the rows, from beyond the usual sample. A user's variables are not scaled."""
        with np.errstate(all="ignore"):
            points = starts.sample_far(problem, _FAR_SAMPLES, np.random.default_rng(self.seed))
            repaired = self._repaired(problem, points) if len(points) else points
            return [point for point in repaired if problem.judge(point)[1] <= 1e-3][:1]

    def _repaired(self, problem: Subproblem, points: Vector) -> Vector:
        self.deadline.remaining()
        return starts.repair(problem, points)

    def _attempt(self, evidence: "_Evidence", problem: Subproblem, start: Vector, backend: Backend) -> Attempt:
        """Once the embedded Ipopt has stalled at the cusp of a root, the problem is solved in other variables."""
        if backend is not self.backend or not isinstance(backend, Ipopt):
            return backend(problem, start, self.deadline.remaining())
        if not evidence.cusps:
            attempt = backend(problem, start, self.deadline.remaining())
            evidence.cusps = cusps_near(problem, attempt.point) if attempt.claim == "failed" else ()
            if not evidence.cusps:
                return attempt
        return AroundCusps(evidence.cusps)(problem, start, self.deadline.remaining())

    def _try(
        self, evidence: "_Evidence", problem: Subproblem, points: Sequence[Vector], backend: Backend
    ) -> "_Evidence":
        for start in points:
            attempt = self._attempt(evidence, problem, start, backend)
            point, objective, violation = _within_bounds(evidence.problem, attempt.point)
            if attempt.claim == "converged" and violation > FEASIBLE and (held := _held_on_bounds(problem, point)):
                # At the cusp of a root, a step past a bound that is far below the tolerance can meet a row.
                attempt = backend(held, np.clip(point, held.lower, held.upper), self.deadline.remaining())
                point, objective, violation = _within_bounds(evidence.problem, attempt.point)
            evidence.ends.append(objective if attempt.claim == "converged" and violation <= FEASIBLE else math.inf)
            if violation <= FEASIBLE:
                evidence.note_feasible(objective, violation, point)
                if attempt.claim == "converged" and objective < evidence.best.objective:
                    evidence.best = Outcome("optimal", objective, point)
            _log.debug(
                "  %s after %s iterations: scaled objective %.10g, violation %.1e",
                attempt.message,
                attempt.iterations,
                objective,
                violation,
            )
            evidence.infeasible_claims += attempt.claim == "infeasible"
            if isinstance(backend, Ipopt) and attempt.message == "Maximum_Iterations_Exceeded":
                evidence.stalls[start.tobytes()] = violation
            evidence.least_violation = min(evidence.least_violation, violation)
            evidence.message = attempt.message if attempt.claim != "converged" else _REJECTED[violation <= FEASIBLE]
        return evidence


@dataclass
class _Evidence:
    """What the attempts on one problem have shown so far."""

    problem: Subproblem
    best: Outcome = Outcome("failed")
    incumbent: Vector | None = None  # the best feasible point seen, converged or not
    incumbent_objective: float = math.inf
    infeasible_claims: int = 0
    least_violation: float = math.inf
    stalls: dict[bytes, float] = field(default_factory=dict)  # the violation at which Ipopt stalled, by start
    cusps: tuple[int, ...] = ()  # the variables at whose bound it has stalled
    message: str = ""
    ends: list[float] = field(default_factory=list)  # the objective of each attempt; infinite unless it converged

    def counted(self, outcome: Outcome) -> Outcome:
        hits = sum(reaches(end, outcome.objective) for end in self.ends) if outcome.point is not None else 0
        return replace(outcome, runs=len(self.ends), hits=int(hits))

    def note_feasible(self, objective: float, violation: float, point: Vector) -> None:
        objective += _STEEPEST * violation  # what it gains by bending a constraint proves nothing
        if objective < self.incumbent_objective:
            self.incumbent, self.incumbent_objective = point, objective

    @property
    def settled(self) -> bool:
        """Whether a solve has converged, and no feasible point is known that is better."""
        return self.best.point is not None and bool(reaches(self.best.objective, self.incumbent_objective))

    @property
    def infeasible(self) -> bool:
        """Ipopt cannot converge to a least violation at the cusp of a root, but then all starts stall on it."""
        least = self.least_violation
        agreeing = sum(
            CLEARLY_INFEASIBLE < least <= violation <= 1.01 * least < math.inf for violation in self.stalls.values()
        )
        return self.incumbent is None and (self.infeasible_claims >= 2 or agreeing >= _AGREEING_STALLS)


def reaches(objective: Vector | float, best: Vector | float) -> Mask:
    """Whether a scaled objective is as good as the best, to a local solver's accuracy."""
    return np.asarray(objective <= best + 1e-6 + 1e-7 * np.abs(best))


def _within_bounds(problem: Subproblem, point: Vector) -> tuple[Vector, float, float]:
    """A solver's point, on the bounds near it unless that breaks a row; with its objective and violation."""
    on_bounds = snapped(point, problem.lower, problem.upper)
    objective, violation = problem.judge(on_bounds)
    if violation <= FEASIBLE:
        return on_bounds, objective, violation
    clipped = np.clip(point, problem.lower, problem.upper)
    return clipped, *problem.judge(clipped)


def _held_on_bounds(problem: Subproblem, point: Vector) -> Subproblem | None:
    """The problem with the free variables pinned that lie on a bound. None if that is all of them, or none."""
    free, inside = problem.lower < problem.upper, (problem.lower < point) & (point < problem.upper)
    if not (inside.any() and (free & ~inside).any()):
        return None
    return replace(problem, lower=np.where(inside, problem.lower, point), upper=np.where(inside, problem.upper, point))


def _only_point(problem: Subproblem) -> Outcome:
    objective, violation = problem.judge(problem.lower)
    if violation <= FEASIBLE:
        return Outcome("optimal", objective, problem.lower)
    return Outcome("infeasible") if math.isfinite(violation) else Outcome("failed", message=OVERFLOW)


def snapped(point: Vector, lower: Vector, upper: Vector, within: float = 1e-7) -> Vector:
    """Put what an interior method left just inside a bound onto it."""
    near = np.minimum(within, 1e-3 * (upper - lower))
    point = np.where(point - lower <= near, lower, point)
    return np.where(upper - point <= near, upper, point)


def steps_of(problem: Subproblem) -> Vector:
    """The step of each integer variable, and 0 for the others."""
    return np.where(problem.program.integer, problem.program.factors, 0.0)


def with_integers_held(problem: Subproblem, point: Vector, columns: Indices) -> Subproblem:
    lower, upper = held(problem.lower, problem.upper, steps_of(problem), point, columns)
    return replace(problem, lower=lower, upper=upper)


def _open_integers(problem: Subproblem) -> Indices:
    return np.flatnonzero(problem.program.integer & (problem.lower < problem.upper))


def _pinned_to_a_fraction(problem: Subproblem) -> bool:
    counts = counts_of(problem.lower, steps_of(problem))[problem.lower == problem.upper]
    return bool((np.abs(counts - np.round(counts)) > 1e-7 + 1e-12 * np.abs(counts)).any())
