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
from typing import Any

from perishopt.benchmarking.problem_set.catalogue import problems
from perishopt.benchmarking.running import trials
from perishopt.instances.files.stdout import protect_stdout
from perishopt.solvers.child_process import CAN_FORK, Crashed, TimedOut, in_words, isolated, unwind

_REHEARSAL_PROBLEM, _REHEARSAL_SECONDS = "multimodal-001", 1.0


class Session:
    def __init__(self) -> None:
        self._trial_from: Any = None
        self._rehearsals: dict[tuple[str | None, str | None], Callable[[], object]] = {}

    def rehearse(self, strategy: str | None, solver: str | None) -> dict[str, Any]:
        """Solve a small problem, so that no run is charged for imports and for loading libraries."""
        trial = trials.build(problems(_REHEARSAL_PROBLEM)[0]._recipe, strategy, solver)(0, 0)

        def rehearsal() -> bool:
            trial(solver, _REHEARSAL_SECONDS)
            return _single_threaded()

        with contextlib.suppress(Crashed, TimedOut):
            if isolated(rehearsal, 5 * _REHEARSAL_SECONDS, own_group=True):
                rehearsal()
            elif CAN_FORK:  # threads do not survive a fork, so each child must start its own
                self._rehearsals[strategy, solver] = rehearsal
        gc.collect()
        gc.freeze()  # what is imported by now is never scanned again, here or in a child
        return {}

    def build(self, recipe: dict[str, Any], strategy: str | None, solver: str | None) -> dict[str, Any]:
        self._trial_from = None
        if "items" in recipe:
            import_module("perishopt.planning.synthetic")  # before the clock starts
        gc.collect()
        gc.disable()  # a large model is millions of objects, none of them garbage
        try:
            began = time.perf_counter()
            self._trial_from = trials.build(recipe, strategy, solver)
            return {"build_seconds": time.perf_counter() - began}
        finally:
            gc.enable()

    def run(self, strategy: str | None, solver: str | None, start: int, seed: int, seconds: float) -> dict[str, Any]:
        trial = self._trial_from(start, seed)

        def prepare() -> None:
            gc.freeze()
            if rehearsal := self._rehearsals.get((strategy, solver)):
                rehearsal()

        # Back ends round their own limit down by up to half. Ours is the one that counts, and is the same for all.
        return dict(isolated(lambda: trial(solver, 2 * seconds), 1.02 * seconds + 0.05, prepare, own_group=True))


def _single_threaded() -> bool:
    return os.path.isdir("/proc/self/task") and len(os.listdir("/proc/self/task")) == 1


def main() -> None:
    signal.signal(signal.SIGTERM, unwind)
    # The pipes to the supervisor are ours alone: no solver may read or print on them, from Python or from C.
    protect_stdout()
    requests, replies, sys.stdout = os.fdopen(os.dup(0)), sys.stdout, sys.stderr
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    session = Session()
    for line in requests:
        action, arguments = json.loads(line)
        try:
            reply = getattr(session, action)(**arguments)
        except TimedOut:
            reply = {"status": "timeout"}
        except Exception as error:
            reply = {"status": "crashed", "message": str(error) if isinstance(error, Crashed) else in_words(error)}
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main()
