"""The process that builds models and forks once for each run. It answers one JSON line with another."""

import contextlib
import gc
import json
import os
import signal
import sys
import time
from collections.abc import Callable
from importlib import import_module

from perishopt.benchmarking.problem_set.catalogue import problems
from perishopt.benchmarking.problem_set.recipe import Recipe
from perishopt.benchmarking.running import trials
from perishopt.benchmarking.running.runs import Measurement
from perishopt.instances.files.stdout import protect_stdout
from perishopt.solvers.child_process import CAN_FORK, Crashed, TimedOut, in_words, isolated, unwind

_WARM_UP_PROBLEM, _WARM_UP_SECONDS = "multimodal-001", 1.0


class Worker:
    """The requests that the supervisor can make, and the model that was built last."""

    def __init__(self) -> None:
        self._trial_from: Callable[[int, int], trials.Trial] | None = None
        self._warm_ups: dict[tuple[str | None, str | None], Callable[[], object]] = {}

    def warm_up(self, strategy: str | None, solver: str | None) -> Measurement:
        """Solve a small problem, so that no run is charged for imports and for loading libraries."""
        trial = trials.build(problems(_WARM_UP_PROBLEM)[0]._recipe, strategy, solver)(0, 0)

        def small_solve() -> bool:
            trial(solver, _WARM_UP_SECONDS)
            return _single_threaded()

        with contextlib.suppress(Crashed, TimedOut):
            if isolated(small_solve, 5 * _WARM_UP_SECONDS, own_group=True):
                small_solve()
            elif CAN_FORK:  # threads do not survive a fork, so each child must start its own
                self._warm_ups[strategy, solver] = small_solve
        gc.collect()
        gc.freeze()  # what is imported by now is never scanned again, here or in a child
        return {}

    def build(self, recipe: Recipe, strategy: str | None, solver: str | None) -> Measurement:
        self._trial_from = None
        if "items" in recipe:
            import_module("perishopt.planning.synthetic")  # before the clock starts
        if "schedule" in recipe:
            import_module("perishopt.benchmarking.problem_set.calendars")
        gc.collect()
        gc.disable()  # a large model is millions of objects, none of them garbage
        try:
            began = time.perf_counter()
            self._trial_from = trials.build(recipe, strategy, solver)
            return {"build_seconds": time.perf_counter() - began}
        finally:
            gc.enable()

    def run(self, strategy: str | None, solver: str | None, start: int, seed: int, seconds: float) -> Measurement:
        assert self._trial_from is not None
        trial = self._trial_from(start, seed)

        def prepare() -> None:
            gc.freeze()
            if small_solve := self._warm_ups.get((strategy, solver)):
                small_solve()

        # Back ends round their own limit down by up to half. Ours is the one that counts, and is the same for all.
        return isolated(lambda: trial(solver, 2 * seconds), 1.02 * seconds + 0.05, prepare, own_group=True)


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
        action, arguments = json.loads(line)
        try:
            answer = getattr(worker, action)(**arguments)
        except TimedOut:
            answer = {"status": "timeout"}
        except Exception as error:
            answer = {"status": "crashed", "message": str(error) if isinstance(error, Crashed) else in_words(error)}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
