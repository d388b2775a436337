"""The process that builds models and forks once for each run. It answers each request with a line of JSON.

A request is a line with a pickle, which only the supervisor that started this process can write.
"""

import base64
import contextlib
import gc
import json
import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import import_module

from perishopt.benchmarking.problem_set.catalogue import problems
from perishopt.benchmarking.problem_set.problem import Problem
from perishopt.benchmarking.running.configuration import Configuration
from perishopt.benchmarking.running.runs import Measurement
from perishopt.benchmarking.running.trials import Outcome, SolverTrials, StrategyTrials
from perishopt.instances.files.stdout import protect_stdout
from perishopt.solvers.backends import Configured, configure
from perishopt.solvers.child_process import CAN_FORK, Crashed, TimedOut, in_words, isolated, unwind
from perishopt.solvers.local.attempt import Stopwatch
from perishopt.solvers.types import Vector

_WARM_UP_PROBLEM, _WARM_UP_SECONDS = "multimodal-001", 1.0
_BUILDERS = {  # by a key of the recipes that need them
    "items": "perishopt.planning.synthetic",
    "schedule": "perishopt.benchmarking.problem_set.calendars",
    "model": "perishopt.benchmarking.problem_set.models.building",
}
_HANDOVER_SECONDS = 5e-5  # for each variable: to copy a file for an executable, and to read its answer
Trials = SolverTrials | StrategyTrials


class Worker:
    """The requests that the supervisor can make. A run is `set_up`, `run` and `judge`, on the model built last."""

    def __init__(self) -> None:
        self._trials: Trials | None = None
        self._variables = 0
        self._trial: Callable[[], Outcome] | None = None
        self._point: Vector | None = None
        self._warm_ups: dict[Configuration, Callable[[], object]] = {}

    def warm_up(self, configuration: Configuration) -> Measurement:
        """Solve a small problem, so that no run is charged for imports and for loading libraries."""
        trials = _trials_of(problems(_WARM_UP_PROBLEM)[0], configuration)
        trial, _ = _set_up(trials, configuration, 0, 0, _WARM_UP_SECONDS)

        def small_solve() -> bool:
            trial()
            return _single_threaded()

        with contextlib.suppress(Crashed, TimedOut):
            if isolated(small_solve, 5 * _WARM_UP_SECONDS, own_group=True):
                small_solve()
            elif CAN_FORK:  # threads do not survive a fork, so each child must start its own
                self._warm_ups[configuration] = small_solve
        gc.collect()
        gc.freeze()  # what is imported by now is never scanned again, here or in a child
        return {}

    def build(self, problem: Problem, configuration: Configuration) -> Measurement:
        self._trials = self._trial = None
        for key in _BUILDERS.keys() & problem._recipe.keys():
            import_module(_BUILDERS[key])  # before the clock starts
        gc.collect()
        with _without_collection(), Stopwatch() as stopwatch:
            self._trials, self._variables = _trials_of(problem, configuration), problem.variables
        return {"build_seconds": stopwatch.seconds}

    def moved_starts(self, starts: list[int], seed: int) -> dict[str, list[int]]:
        assert isinstance(self._trials, SolverTrials)
        return {"moved": [start for start in starts if self._trials.is_moved(start, seed)]}

    def set_up(self, configuration: Configuration, start: int, seed: int, seconds: float) -> Measurement:
        assert self._trials is not None
        # Back ends round their own limit down by up to half. Ours is the one that counts, and is the same for all.
        with _without_collection():
            self._trial, spent = _set_up(self._trials, configuration, start, seed, 2 * seconds)
        return {"setup_seconds": spent}

    def run(self, configuration: Configuration, seconds: float, log: str) -> Measurement:
        assert self._trial is not None

        def prepare() -> None:
            gc.freeze()
            if small_solve := self._warm_ups.get(configuration):
                small_solve()

        longest = 1.02 * seconds + 0.05 + _HANDOVER_SECONDS * self._variables
        measured, self._point = isolated(self._trial, longest, prepare, own_group=True, log=log)
        return measured

    def judge(self) -> Measurement:
        if isinstance(self._trials, SolverTrials) and self._point is not None:
            return self._trials.judge(self._point)
        return {}


def _trials_of(problem: Problem, configuration: Configuration) -> Trials:
    if configuration.strategy:
        return StrategyTrials(problem, configuration.strategy, configuration.resolved())
    return SolverTrials(problem)


def _set_up(
    trials: Trials, configuration: Configuration, start: int, seed: int, seconds: float
) -> tuple[Callable[[], Outcome], float]:
    if isinstance(trials, StrategyTrials):
        return partial(trials.trial, seconds), 0.0
    return trials.set_up(_configured(configuration), start, seed, seconds)


@cache
def _configured(configuration: Configuration) -> Configured:
    solver = configuration.resolved()
    assert solver is not None
    return configure(solver, configuration.options, configuration.verbose)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """A large model is millions of objects, none of them garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _single_threaded() -> bool:
    return os.path.isdir("/proc/self/task") and len(os.listdir("/proc/self/task")) == 1


def main() -> None:
    signal.signal(signal.SIGTERM, unwind)
    # The pipes to the supervisor are ours alone: no solver may read or print on them, from Python or from C.
    protect_stdout()
    requests, answers, sys.stdout = os.fdopen(os.dup(0)), sys.stdout, sys.stderr
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    worker = Worker()
    for line in requests:
        action, arguments = pickle.loads(base64.b64decode(line))
        try:
            answer = getattr(worker, action)(*arguments)
        except TimedOut:
            answer = {"status": "timeout"}
        except Exception as error:
            answer = {"status": "crashed", "message": str(error) if isinstance(error, Crashed) else in_words(error)}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
