"""Any program that follows AMPL's protocol: `solver problem.nl -AMPL` writes `problem.sol`."""

import contextlib
import os
import re
import signal
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.core import ConcreteModel
from pyomo.core.base.var import VarData

from perishopt.solvers.backends.ampl.nl_file import NlFile
from perishopt.solvers.backends.ampl.options import FILE_NAME, ProgramOptions, file_text, program_options
from perishopt.solvers.backends.compact import TIMED_OUT, Compact, OnCompact
from perishopt.solvers.backends.configured import Configured, Options, refused
from perishopt.solvers.backends.locate import environment_for
from perishopt.solvers.backends.pyomo_copy import Undefined, copy_to_pyomo, point_of, pyomo_copy, small_model
from perishopt.solvers.errors import SolverUnavailable
from perishopt.solvers.local.attempt import Attempt, Claim, Evaluations, Stopwatch
from perishopt.solvers.translation.program import Program, Subproblem
from perishopt.solvers.types import Vector

# By the hundreds of AMPL's solve code: solved, solved with a doubt, infeasible. The rest are limits and failures.
_CLAIMS: dict[int, Claim] = {0: "converged", 1: "converged", 2: "infeasible"}
_ITERATIONS = re.compile(r"Number of Iterations\.*: *(\d+)|(\d+) iterations")
_COUNTED = ("objective function", "objective gradient", "Lagrangian Hessian")  # in the log of Ipopt and its relatives
_LOG_TAIL = 20_000
_NO_SOLUTION = "and no .sol file"
_SECONDS_FOR_TRIAL = 20.0


def configure(path: Path, given: Options, verbose: bool) -> Configured:
    """A program that answers a small problem without the user's options, but not with them, has refused them."""
    executable = Executable(path, program_options(path, given), verbose)
    complaint = _unanswered(replace(executable, verbose=False)) if given else None
    if complaint and not _unanswered(Executable(path, program_options(path, {}))):
        raise refused(path.name, complaint)
    return Configured(OnCompact(executable), executable.options.merged, (copy_to_pyomo, _write_once), path)


def _unanswered(executable: "Executable") -> str | None:
    program = Program(small_model())
    message = OnCompact(executable)(program.subproblem(), program.point(), _SECONDS_FOR_TRIAL).message
    return message if _NO_SOLUTION in message else None


def _write_once(problem: Subproblem, _seconds: float) -> None:
    """The step of set-up that forms the text of the NL file."""
    compact = Compact(problem)
    with contextlib.suppress(Undefined, PyomoException):  # the solve will report it
        _nl_file(compact, pyomo_copy(compact, np.clip(0.0, compact.lower, compact.upper)))


def _nl_file(compact: Compact, model: ConcreteModel) -> NlFile:
    return compact.for_all_starts(NlFile, lambda: NlFile(model))


@dataclass(frozen=True)
class Executable:
    """The back end that runs the program at `path` once for each start, in a temporary folder.

    With `verbose`, what the program has printed is copied to standard output.
    """

    path: Path
    options: ProgramOptions
    verbose: bool = False

    def __call__(self, compact: Compact, start: Vector, seconds: float) -> Attempt:
        end = time.monotonic() + seconds
        try:
            model = pyomo_copy(compact, start)
            nl_file = _nl_file(compact, model)
        except (Undefined, PyomoException) as error:
            return Attempt("failed", start, str(error))
        if not nl_file.columns:
            return Attempt("converged", start, "nothing depends on a variable", 0)
        with tempfile.TemporaryDirectory(prefix="perishopt-") as name:
            folder, stopwatch = Path(name), Stopwatch()
            with (folder / "problem.nl").open("wb") as file:
                file.writelines(nl_file.parts())
            # Ipopt and its relatives read this file. Other solvers would refuse its options on the command line.
            (folder / FILE_NAME).write_text(file_text(self.options.file), "utf-8")
            environment = environment_for(self.path)
            with (folder / "log").open("wb") as log:
                try:
                    with stopwatch:
                        code = self._run(folder, environment, log, end - time.monotonic())
                finally:
                    if self.verbose:
                        print((folder / "log").read_text("utf-8", "replace"), end="", flush=True)
            if code is None:
                return Attempt("failed", start, TIMED_OUT, time=stopwatch)
            return replace(self._read(folder, code, model, nl_file.columns), time=stopwatch)

    def _run(self, folder: Path, environment: dict[str, str], log: IO[bytes], seconds: float) -> int | None:
        """The exit code, or None if the time ran out."""
        command = [str(self.path), "problem.nl", "-AMPL", *self.options.arguments]
        try:
            process = subprocess.Popen(
                command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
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
            return Attempt("failed", start, f"{self.path.name} ended with code {code} {_NO_SOLUTION}{last_words}")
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
        return Attempt(claim, np.array(point_of(model)), message, iterations, evaluations=_evaluations(log))


def _evaluations(log: str) -> Evaluations:
    found = (re.findall(rf"Number of {name} evaluations *= *(\d{{1,18}})", log) for name in _COUNTED)
    return Evaluations(*(int(counts[-1]) if counts else None for counts in found))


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
