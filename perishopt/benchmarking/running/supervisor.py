"""Keep a worker process going, and replace it if it dies or stops answering."""

import base64
import contextlib
import json
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import IO, cast

from perishopt.benchmarking.problem_set.problem import Problem
from perishopt.benchmarking.running.configuration import Configuration
from perishopt.benchmarking.running.runs import Measurement
from perishopt.solvers.child_process import CAN_FORK, cause_of_exit

LONGEST_BUILD = 1800.0
# Beyond a run's limit. Where it can fork, the worker stops a run itself, and this only guards the worker.
_GRACE_SECONDS = 120.0 if CAN_FORK else 1.0
_LONGEST_WARM_UP = 120.0
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "RAYON")}


class Supervisor:
    """The parent of the worker process. It sends each run there, and waits for the answer or the time limit."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._answers: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._warmed_up: dict[Configuration, bool] = {}
        self._built: tuple[object, Measurement] = (None, {})
        self._scratch = tempfile.TemporaryDirectory(prefix="perishopt-bench-", ignore_cleanup_errors=True)

    def measure(
        self,
        problem: Problem,
        configuration: Configuration,
        start: int,
        seed: int,
        seconds: float,
        log: Path | None = None,
    ) -> Measurement:
        """One run, in which what the solver prints goes to the file `log`."""
        if configuration not in self._warmed_up:
            self._warmed_up[configuration] = "status" not in self._ask("warm_up", _LONGEST_WARM_UP, configuration)
        built = self._build(problem, configuration)
        if "status" in built:
            return _crashed("the model was not built", built)
        ready = self._ask("set_up", LONGEST_BUILD, configuration, start, seed, seconds)
        if "status" in ready:
            return built | _crashed("the solver was not set up", ready)
        output = os.devnull if log is None else os.path.abspath(log)
        measured = built | ready | self._ask("run", seconds + _GRACE_SECONDS, configuration, seconds, output)
        if "status" in measured:
            return measured
        judged = self._ask("judge", LONGEST_BUILD)
        return measured | (_crashed("the point was not judged", judged) if "status" in judged else judged)

    def moved_starts(self, problem: Problem, configuration: Configuration, starts: list[int], seed: int) -> list[int]:
        """The random starts that solve the problem, and are therefore moved. All, if the worker cannot tell."""
        if "status" in self._build(problem, configuration):
            return starts
        return cast(dict[str, list[int]], self._ask("moved_starts", LONGEST_BUILD, starts, seed)).get("moved", starts)

    def _build(self, problem: Problem, configuration: Configuration) -> Measurement:
        model = (problem.name, configuration.strategy and configuration)  # solvers share one
        if self._built[0] != model:
            self._built = (model, self._ask("build", LONGEST_BUILD, problem, configuration))
        return self._built[1]

    def _ask(self, action: str, longest_wait: float, *arguments: object) -> Measurement:
        process = self._process = self._process or self._start()
        assert process.stdin is not None
        with contextlib.suppress(OSError):  # a dead worker shows as the end of its answers
            print(base64.b64encode(pickle.dumps((action, arguments))).decode(), file=process.stdin, flush=True)
        try:
            answer = self._answers.get(timeout=longest_wait)
        except queue.Empty:
            self._stop()
            return {"status": "timeout"}
        if answer.endswith("\n"):
            return json.loads(answer)
        self._stop()
        return {"status": "crashed", "message": cause_of_exit(process.returncode)}

    def _start(self) -> "subprocess.Popen[str]":
        # Whatever a killed solver leaves behind is in the scratch folder, and goes with it.
        paths = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "TMPDIR": self._scratch.name}
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "perishopt.benchmarking.running.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD | paths,
            text=True,
            start_new_session=True,  # Ctrl-C must not look like a solver's crash
        )
        answers = self._answers = queue.SimpleQueue()

        def listen(stream: IO[str]) -> None:
            with stream:
                for line in stream:
                    answers.put(line)
            answers.put("")

        threading.Thread(target=listen, args=(process.stdout,), daemon=True).start()
        return process

    def _stop(self) -> None:
        process, self._process = self._process, None
        # A warm-up that failed is not repeated.
        self._warmed_up = {configuration: False for configuration, passed in self._warmed_up.items() if not passed}
        self._built = (None, {})
        if process is not None:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(2.0)
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin.close()  # type: ignore[union-attr]

    def close(self) -> None:
        self._stop()
        self._scratch.cleanup()


def _crashed(what: str, answer: Measurement) -> Measurement:
    return {"status": "crashed", "message": f"{what}: {answer.get('message', 'out of time')}"}
