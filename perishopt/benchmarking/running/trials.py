"""One timed solve by a solver or a strategy, with our own evaluation of what it returns."""

import math
import os
import time
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import numpy as np

from perishopt.benchmarking.problem_set.nlp import build_nlp
from perishopt.benchmarking.problem_set.recipe import Recipe, instance_of
from perishopt.benchmarking.running.runs import Measurement
from perishopt.solvers.backends import backend_named
from perishopt.solvers.local.attempt import Backend

# (solver, seconds allowed) -> the columns of a run that are measured
Trial = Callable[[str | None, float], Measurement]
Outcome = TypeVar("Outcome")


@cache
def _backend(solver: str) -> Backend:
    return backend_named(solver, kkt_check=False)


def build(recipe: Recipe, strategy: str | None, solver: str | None) -> Callable[[int, int], Trial]:
    """Build the model. The result takes a start's number and seed, and gives the trial from there."""
    return _for_strategy(recipe, strategy, solver) if strategy else _for_solvers(recipe)


def _for_solvers(recipe: Recipe) -> Callable[[int, int], Trial]:
    nlp = build_nlp(recipe)

    @cache
    def trial_from(number: int, seed: int) -> Trial:
        start = nlp.start(number, seed)

        def trial(solver: str | None, seconds: float) -> Measurement:
            backend = _backend(str(solver))
            attempt, times = _timed(lambda: backend(nlp.posed, start.copy(), seconds))
            gave_nothing = attempt.claim != "converged" and np.array_equal(attempt.point, start)
            with np.errstate(all="ignore"):
                objective, violation = (None, math.inf) if gave_nothing else nlp.judge(attempt.point)
            return _measured(attempt.claim, attempt.message, attempt.iterations, objective, violation) | times

        return trial

    return trial_from


def _for_strategy(recipe: Recipe, strategy: str, solver: str | None) -> Callable[[int, int], Trial]:
    from perishopt.engine.cross_check.strategies import prepare_strategy

    prepared = prepare_strategy(instance_of(recipe), strategy, solver, **recipe["mesh"])

    def trial(_: str | None, seconds: float) -> Measurement:
        claimed, times = _timed(lambda: prepared.run(seconds))
        answer = prepared.judge(claimed)
        return _measured(answer.claim, answer.message, answer.iterations, answer.objective, answer.violation) | times

    return lambda *_: trial


def _measured(
    claim: str, message: str, iterations: int | None, objective: float | None, violation: float
) -> Measurement:
    usable = objective is not None and math.isfinite(objective) and math.isfinite(violation)
    return {
        "claim": claim,
        "message": str(message),
        "iterations": int(iterations) if iterations is not None and iterations >= 0 else None,
        "objective": objective if usable else None,
        "violation": violation if usable else None,
    }


def _timed(call: Callable[[], Outcome]) -> tuple[Outcome, Measurement]:
    cpu, wall = _cpu_time(), time.perf_counter()
    outcome = call()
    return outcome, {"solve_seconds": time.perf_counter() - wall, "cpu_seconds": _cpu_time() - cpu}


def _cpu_time() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
