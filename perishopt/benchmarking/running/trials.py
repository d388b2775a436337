"""One timed solve by a solver or a strategy, with our own evaluation of what it returns."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from perishopt.benchmarking.problem_set.nlp import build_nlp
from perishopt.benchmarking.problem_set.problem import Problem, counts_as_solved
from perishopt.benchmarking.problem_set.recipe import instance_of
from perishopt.benchmarking.running.kkt import KKTResidual
from perishopt.benchmarking.running.runs import Measurement
from perishopt.solvers.backends import Configured, Solver
from perishopt.solvers.backends.configured import SetUp
from perishopt.solvers.local.attempt import Stopwatch
from perishopt.solvers.types import Vector

_MOST_KEPT = 20_000  # variables; beyond this, the set-up of many solvers would not fit into memory together


class Outcome(NamedTuple):
    """What a trial has measured, and the point that is still to be judged, if any."""

    measured: Measurement
    point: Vector | None = None


class SolverTrials:
    """The NLP of a problem. Its starts and each step of set-up are shared by all the solvers that need them."""

    def __init__(self, problem: Problem) -> None:
        self._nlp, self._solves = build_nlp(problem._recipe), partial(counts_as_solved, problem)
        self._starts: dict[tuple[int, int], Vector] = {}
        self._seconds_of: dict[SetUp, float] = {}

    def is_moved(self, start: int, seed: int) -> bool:
        """Whether the random start solves the problem, so that solvers get another."""
        return self._solves(*self._nlp.judge(self._nlp.start(start, seed)))

    def set_up(self, solver: Configured, start: int, seed: int, seconds: float) -> tuple[Callable[[], Outcome], float]:
        """Do our part of the work. Returns the trial, which is the solver's part, and the seconds that ours took."""
        posed = self._nlp.posed
        if (start, seed) not in self._starts:
            self._starts[start, seed] = self._nlp.unsolved_start(start, seed, self._solves)
        if len(posed.lower) > _MOST_KEPT and self._seconds_of.keys().isdisjoint(solver.set_up):
            self._seconds_of.clear()
            posed.program.solvers.clear()
        for step in solver.set_up:
            if step not in self._seconds_of:
                with Stopwatch() as stopwatch:
                    step(posed, seconds)
                self._seconds_of[step] = stopwatch.seconds
        trial = partial(self._trial, solver, self._starts[start, seed], seconds)
        return trial, sum(self._seconds_of[step] for step in solver.set_up)

    def _trial(self, solver: Configured, start: Vector, seconds: float) -> Outcome:
        with Stopwatch() as whole:
            attempt = solver.backend(self._nlp.posed, start.copy(), seconds)
        measured = _claimed(attempt.claim, attempt.message, attempt.iterations, attempt.time or whole)
        counts = attempt.evaluations
        measured |= {
            "evaluations": counts.objective,
            "gradient_evaluations": counts.gradient,
            "hessian_evaluations": counts.hessian,
        }
        gave_nothing = attempt.claim != "converged" and np.array_equal(attempt.point, start)
        return Outcome(measured, None if gave_nothing else attempt.point)

    def judge(self, point: Vector) -> Measurement:
        """The columns that follow from the point of an outcome."""
        with np.errstate(all="ignore"):
            judged = _judged(*self._nlp.judge(point))
            residual = self._kkt_residual(self._nlp.as_scaled(point)) if judged else math.nan
        return judged | {"kkt_residual": residual if math.isfinite(residual) else None}

    @cached_property
    def _kkt_residual(self) -> KKTResidual:
        return KKTResidual(self._nlp.scaled)


class StrategyTrials:
    """The GDP model of a problem, transformed for one strategy. The independent check judges it within the trial."""

    def __init__(self, problem: Problem, strategy: str, solver: Solver | None) -> None:
        from perishopt.engine.cross_check.strategies import prepare_strategy

        recipe = problem._recipe
        self._prepared = prepare_strategy(instance_of(recipe), strategy, solver, **recipe["mesh"])

    def trial(self, seconds: float) -> Outcome:
        with Stopwatch() as stopwatch:
            claimed = self._prepared.run(seconds)
        answer = self._prepared.judge(claimed)
        measured = _claimed(answer.claim, answer.message, answer.iterations, stopwatch)
        return Outcome(measured | _judged(answer.objective, answer.violation))


def _claimed(claim: str, message: str, iterations: int | None, time: Stopwatch) -> Measurement:
    return {
        "claim": claim,
        "message": str(message),
        "iterations": int(iterations) if iterations is not None and iterations >= 0 else None,
        "solve_seconds": time.seconds,
        "cpu_seconds": time.cpu_seconds,
    }


def _judged(objective: float | None, violation: float) -> Measurement:
    usable = objective is not None and math.isfinite(objective) and math.isfinite(violation)
    return {"objective": objective, "violation": violation} if usable else {}
