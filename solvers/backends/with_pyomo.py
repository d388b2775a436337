"""Any solver that is registered with Pyomo's `SolverFactory`."""

import copy
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from io import StringIO
from itertools import product
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.common.tempfiles import TempfileManager
from pyomo.opt import SolverResults

from perishopt.solvers.backends.compact import TIMED_OUT, Compact, OnCompact
from perishopt.solvers.backends.configured import Configured, Options, refused
from perishopt.solvers.backends.pyomo_copy import copy_to_pyomo, point_of, pyomo_copy, small_model
from perishopt.solvers.child_process import Crashed, TimedOut, isolated
from perishopt.solvers.errors import SolverUnavailable
from perishopt.solvers.local.attempt import Attempt, Claim, Stopwatch
from perishopt.solvers.types import Vector

_CLAIMS: dict[str, Claim] = {
    "optimal": "converged",
    "locallyOptimal": "converged",
    "globallyOptimal": "converged",
    "infeasible": "infeasible",
}


def registered_names() -> list[str]:
    return [name for name in pyo.SolverFactory if not name.startswith("_")]


@dataclass(frozen=True)
class PyomoSolver:
    """A Pyomo solver, and which arguments its `solve` takes. One without `timelimit` is stopped from outside."""

    name: str
    takes_timelimit: bool
    takes_load_solutions: bool
    arguments: Options = field(default_factory=dict)  # any others
    verbose: bool = False

    def configure(self, given: Options, verbose: bool) -> Configured:
        solver = replace(self, arguments={"options": dict(given)} if given else {})
        if given and (cause := solver.fault()):
            raise refused(self.name, cause)
        with_log = replace(solver, arguments={**solver.arguments, "tee": True})
        if verbose:
            solver = replace(solver if with_log.fault() else with_log, verbose=True)
        return Configured(OnCompact(solver), given, (copy_to_pyomo,), self._program())

    def __call__(self, compact: Compact, start: Vector, seconds: float) -> Attempt:
        attempt = partial(self._attempt, compact, start, seconds)
        if self.takes_timelimit or math.isinf(seconds):
            return attempt()
        try:
            return isolated(attempt, seconds, own_group=True)
        except TimedOut:
            return Attempt("failed", start, TIMED_OUT)
        except Crashed as error:
            return Attempt("failed", start, str(error))

    def _attempt(self, compact: Compact, start: Vector, seconds: float) -> Attempt:
        stopwatch = Stopwatch()
        try:
            model = pyomo_copy(compact, start)
            report = self.solve(model, seconds, stopwatch).solver
        except Exception as error:  # each of Pyomo's interfaces has errors of its own
            return Attempt("failed", start, _first_line(error), time=stopwatch)
        ending, count = str(report.termination_condition), getattr(report, "iterations", None)
        iterations = count if type(count) is int else None
        return Attempt(_CLAIMS.get(ending, "failed"), np.array(point_of(model)), ending, iterations, time=stopwatch)

    def solve(self, model: pyo.ConcreteModel, seconds: float, stopwatch: Stopwatch) -> SolverResults:
        """Solve `model`, and load the solver's point if it gives one."""
        arguments = copy.deepcopy(dict(self.arguments))
        if self.takes_timelimit and math.isfinite(seconds):
            arguments["timelimit"] = math.ceil(seconds)
        if self.takes_load_solutions:  # left to load it themselves, some raise an error where there is no solution
            arguments["load_solutions"] = False
        with _quietly(self.verbose):
            solver = pyo.SolverFactory(self.name)
            with stopwatch:
                results = solver.solve(model, **arguments)
            if self.takes_load_solutions and len(results.solution):
                model.solutions.load_from(results)
        return results

    def fault(self) -> str | None:
        """The error that a small NLP gives, if any."""
        try:
            self.solve(small_model(), 60, Stopwatch())
        except Exception as error:
            return _first_line(error)
        return None

    def _program(self) -> Path | None:
        with _quietly():
            solver = pyo.SolverFactory(self.name)
            found = solver.executable() if callable(getattr(solver, "executable", None)) else None
        return Path(found) if found and os.path.isfile(found) else None

    def version(self) -> str:
        with _quietly():
            version = getattr(pyo.SolverFactory(self.name), "version", lambda: None)()
        return ".".join(map(str, version)) if isinstance(version, tuple) else "unknown"


def pyomo_solver(name: str) -> PyomoSolver:
    """The solver of that name. Raises `SolverUnavailable` unless it is installed and takes a small NLP.

    Most interfaces declare `**kwargs`, so only a trial shows which arguments they take.
    """
    try:
        with _quietly():
            installed = bool(pyo.SolverFactory(name).available(exception_flag=False))
    except Exception:
        installed = False
    if not installed:
        raise SolverUnavailable(
            f"solver: Pyomo knows '{name}', but it is not installed. `perishopt solvers` lists those that are."
        )
    limits = (False,) if name == "gams" else (True, False)  # a trial that GAMS refuses would leave a folder behind
    for loads, limit in product((True, False), limits):
        solver = PyomoSolver(name, takes_timelimit=limit, takes_load_solutions=loads)
        if (cause := solver.fault()) is None:
            return solver
    raise SolverUnavailable(
        f"solver: '{name}' failed on a small nonlinear problem ({cause}). `perishopt solvers` lists NLP solvers."
    )


@contextmanager
def _quietly(verbose: bool = False) -> Iterator[None]:
    """Pyomo logs to standard output, and an interface that fails may leave its files behind."""
    with nullcontext() if verbose else capture_output(), LoggingIntercept(StringIO(), "pyomo"), TempfileManager.push():
        yield


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]
