"""One timed solve by a solver or a strategy, with our own evaluation of what it returns."""

import math
import os
import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from perishopt.benchmarking.problem_set.nlp import build_nlp
from perishopt.instances.files.loading import load
from perishopt.solvers.backends import backend_named
from perishopt.solvers.local.attempt import Backend

# (solver, seconds allowed) -> the columns of a run that are measured
Trial = Callable[[str | None, float], dict[str, Any]]
Outcome = TypeVar("Outcome")


@cache
def _backend(solver: str) -> Backend:
    return backend_named(solver, refereed=False)


def build(recipe: dict[str, Any], strategy: str | None, solver: str | None) -> Callable[[int, int], Trial]:
    """Build the model. The result takes a start's number and seed, and gives the trial from there."""
    return _for_strategy(recipe, strategy, solver) if strategy else _for_solvers(recipe)


def _for_solvers(recipe: dict[str, Any]) -> Callable[[int, int], Trial]:
    nlp = build_nlp(recipe)

    @cache
    def trial_from(number: int, seed: int) -> Trial:
        start = nlp.start(number, seed)

        def trial(solver: str | None, seconds: float) -> dict[str, Any]:
            backend = _backend(str(solver))
            attempt, times = _timed(lambda: backend(nlp.posed, start.copy(), seconds))
            gave_nothing = attempt.claim != "converged" and np.array_equal(attempt.point, start)
            with np.errstate(all="ignore"):
                return _measured(attempt, *((None, math.inf) if gave_nothing else nlp.judge(attempt.point))) | times

        return trial

    return trial_from


def _for_strategy(recipe: dict[str, Any], strategy: str, solver: str | None) -> Callable[[int, int], Trial]:
    from perishopt.engine.cross_check.strategies import prepare_strategy

    prepared = prepare_strategy(load(recipe["instance"]), strategy, solver, **recipe["mesh"])

    def trial(_: str | None, seconds: float) -> dict[str, Any]:
        claimed, times = _timed(lambda: prepared.run(seconds))
        answer = prepared.judge(claimed)
        return _measured(answer, answer.objective, answer.violation) | times

    return lambda *_: trial


def _measured(word: Any, objective: float | None, violation: float) -> dict[str, Any]:
    usable = objective is not None and math.isfinite(objective) and math.isfinite(violation)
    return {
        "claim": word.claim,
        "message": str(word.message),
        "iterations": int(word.iterations) if word.iterations is not None and word.iterations >= 0 else None,
        "objective": objective if usable else None,
        "violation": violation if usable else None,
    }


def _timed(call: Callable[[], Outcome]) -> tuple[Outcome, dict[str, float]]:
    cpu, wall = _cpu_time(), time.perf_counter()
    outcome = call()
    return outcome, {"solve_seconds": time.perf_counter() - wall, "cpu_seconds": _cpu_time() - cpu}


def _cpu_time() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
