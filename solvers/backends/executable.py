"""Any program that follows AMPL's protocol: `solver problem.nl -AMPL` writes `problem.sol`."""

import contextlib
import os
import re
import signal
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.core import ConcreteModel
from pyomo.core.base.var import VarData

from perishopt.solvers.backends.compact import TIMED_OUT, Compact
from perishopt.solvers.backends.locate import environment_for
from perishopt.solvers.backends.pyomo_copy import Undefined, point_of, pyomo_copy, write_nl
from perishopt.solvers.errors import SolverUnavailable
from perishopt.solvers.local.attempt import Attempt, Claim
from perishopt.solvers.local.ipopt import IPOPT_OPTIONS
from perishopt.solvers.types import Vector

# By the hundreds of AMPL's solve code: solved, solved with a doubt, infeasible. The rest are limits and failures.
_CLAIMS: dict[int, Claim] = {0: "converged", 1: "converged", 2: "infeasible"}
_ITERATIONS = re.compile(r"Number of Iterations\.*: *(\d+)|(\d+) iterations")
_LOG_TAIL = 20_000


@dataclass(frozen=True)
class Executable:
    """The back end that runs the program at `path` once for each start, in a temporary folder."""

    path: Path

    def __call__(self, compact: Compact, start: Vector, seconds: float) -> Attempt:
        end = time.monotonic() + seconds
        with tempfile.TemporaryDirectory(prefix="perishopt-") as name:
            folder = Path(name)
            try:
                model = pyomo_copy(compact, start)
                columns = write_nl(model, folder / "problem.nl")
            except (Undefined, PyomoException) as error:
                return Attempt("failed", start, str(error))
            if not columns:
                return Attempt("converged", start, "nothing depends on a variable", 0)
            # Ipopt and its relatives read this file. Other solvers would refuse its options on the command line.
            (folder / "ipopt.opt").write_text("".join(f"{key} {value}\n" for key, value in IPOPT_OPTIONS.items()))
            code = self._run(folder, end - time.monotonic())
            if code is None:
                return Attempt("failed", start, TIMED_OUT)
            return self._read(folder, code, model, columns)

    def _run(self, folder: Path, seconds: float) -> int | None:
        """The exit code, or None if the time ran out."""
        with (folder / "log").open("wb") as log:
            try:
                process = subprocess.Popen(
                    [self.path, "problem.nl", "-AMPL"],
                    cwd=folder,
                    env=environment_for(self.path),
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                )
            except OSError as error:
                raise SolverUnavailable(
                    f"solver: {self.path} cannot be run ({error.strerror}). Is it a program for this system?"
                ) from None
        # `process.wait(seconds)` polls, which would add up to 50 ms to each solve.
        waiter = threading.Thread(target=process.wait, daemon=True)
        try:
            waiter.start()
            waiter.join(min(max(seconds, 0.0), threading.TIMEOUT_MAX))
            return process.returncode
        finally:
            if process.returncode is None:
                _kill(process)

    def _read(self, folder: Path, code: int, model: ConcreteModel, columns: list[VarData]) -> Attempt:
        """The attempt in the .sol file, whose values are those of `columns`."""
        log, start = _tail(folder / "log"), np.array(point_of(model))
        try:
            with (folder / "problem.sol").open(errors="replace") as file:
                solution = parse_asl_sol_file(file)
        except FileNotFoundError:
            last_words = "".join(f": {line.strip()[:200]}" for line in log.strip().splitlines()[-1:])
            return Attempt("failed", start, f"{self.path.name} ended with code {code} and no .sol file{last_words}")
        except (PyomoException, ValueError, AssertionError, LookupError):
            return Attempt("failed", start, f"{self.path.name} wrote a .sol file that cannot be read")
        message = " ".join((solution.message or self.path.name).split())[:200]
        counted = _ITERATIONS.findall(f"{message}\n{log}")
        iterations = int("".join(counted[-1])) if counted else None
        claim = "failed" if solution.solve_code is None else _CLAIMS.get(solution.solve_code // 100, "failed")
        if len(solution.primals) == len(columns):
            for variable, level in zip(columns, solution.primals, strict=True):
                variable.set_value(level, skip_validation=True)
        elif claim == "converged":
            claim, message = "failed", f"{message}, but the .sol file does not hold a value for each variable"
        return Attempt(claim, np.array(point_of(model)), message, iterations)


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """End the solver and, where /proc lists them, its children: it may be a script that starts the real one.

    It has no process group of its own, so that a signal to ours reaches it too.
    """
    descendants = _descendants(process.pid)
    process.kill()
    process.wait()
    for pid in descendants:
        with contextlib.suppress(OSError):
            os.kill(pid, signal.SIGKILL)


def _descendants(pid: int) -> list[int]:
    try:
        children = [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
    except OSError:
        return []
    return [*children, *(descendant for child in children for descendant in _descendants(child))]


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _LOG_TAIL, 0))
        return file.read().decode(errors="replace")
