"""Any solver that is registered with Pyomo's `SolverFactory`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from io import StringIO
from itertools import product

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.common.tempfiles import TempfileManager
from pyomo.opt import SolverResults

from perishopt.solvers.backends.compact import TIMED_OUT, Compact
from perishopt.solvers.backends.pyomo_copy import point_of, pyomo_copy
from perishopt.solvers.child_process import Crashed, TimedOut, isolated
from perishopt.solvers.errors import SolverUnavailable
from perishopt.solvers.local.attempt import Attempt, Claim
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
        try:
            model = pyomo_copy(compact, start)
            report = self.solve(model, seconds).solver
        except Exception as error:  # each of Pyomo's interfaces has errors of its own
            return Attempt("failed", start, _first_line(error))
        ending, count = str(report.termination_condition), getattr(report, "iterations", None)
        iterations = count if type(count) is int else None
        return Attempt(_CLAIMS.get(ending, "failed"), np.array(point_of(model)), ending, iterations)

    def solve(self, model: pyo.ConcreteModel, seconds: float) -> SolverResults:
        """Solve `model`, and load the solver's point if it gives one."""
        arguments = {"timelimit": math.ceil(seconds)} if self.takes_timelimit and math.isfinite(seconds) else {}
        if self.takes_load_solutions:  # left to load it themselves, some raise an error where there is no solution
            arguments["load_solutions"] = False
        with _quietly():
            results = pyo.SolverFactory(self.name).solve(model, **arguments)
            if self.takes_load_solutions and len(results.solution):
                model.solutions.load_from(results)
        return results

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
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 2), initialize=1)
    model.objective = pyo.Objective(expr=pyo.exp(model.x) - 2 * model.x)
    limits = (False,) if name == "gams" else (True, False)  # a trial that GAMS refuses would leave a folder behind
    for loads, limit in product((True, False), limits):
        solver = PyomoSolver(name, takes_timelimit=limit, takes_load_solutions=loads)
        try:
            solver.solve(model, 60)
        except Exception as error:
            cause = _first_line(error)
        else:
            return solver
    raise SolverUnavailable(
        f"solver: '{name}' failed on a small nonlinear problem ({cause}). `perishopt solvers` lists NLP solvers."
    )


@contextmanager
def _quietly() -> Iterator[None]:
    """Pyomo logs to standard output, and an interface that fails may leave its files behind."""
    with capture_output(), LoggingIntercept(StringIO(), "pyomo"), TempfileManager.push():
        yield


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]
