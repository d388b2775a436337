"""Any solver that is registered with Pyomo's `SolverFactory`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import StringIO
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.common.tempfiles import TempfileManager

from perishopt.solvers.backends.compact import Compact
from perishopt.solvers.backends.pyomo_copy import mirror
from perishopt.solvers.errors import SolverUnavailable
from perishopt.solvers.local.attempt import Attempt, Claim
from perishopt.solvers.translation.program import Vector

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
    name: str

    def __call__(self, compact: Compact, start: Vector, seconds: float) -> Attempt:
        try:
            model = mirror(compact, start)
            results = self._solve(model, seconds)
        except Exception as error:  # each of Pyomo's interfaces has errors of its own
            return Attempt("failed", start, _first_line(error))
        ending = str(results.solver.termination_condition)
        point = np.array([variable.value for variable in model.x.values()], dtype=float)
        iterations = getattr(results.solver, "iterations", None)
        return Attempt(_CLAIMS.get(ending, "failed"), point, ending, iterations if type(iterations) is int else None)

    def _solve(self, model: Any, seconds: float) -> Any:
        limit = {"timelimit": math.ceil(seconds)} if math.isfinite(seconds) else {}
        with _quietly():
            results = pyo.SolverFactory(self.name).solve(model, load_solutions=False, **limit)
            if len(results.solution):
                model.solutions.load_from(results)
        return results

    def require(self) -> None:
        """Raise `SolverUnavailable` unless it is installed and takes a small NLP."""
        try:
            with _quietly():
                installed = bool(pyo.SolverFactory(self.name).available(exception_flag=False))
        except Exception:
            installed = False
        if not installed:
            raise SolverUnavailable(
                f"solver: Pyomo knows '{self.name}', but it is not installed. `perishopt solvers` lists those that are."
            )
        model = pyo.ConcreteModel()
        model.x = pyo.Var(bounds=(0, 2), initialize=1)
        model.objective = pyo.Objective(expr=pyo.exp(model.x) - 2 * model.x)
        try:
            self._solve(model, 60)
        except Exception as error:
            raise SolverUnavailable(
                f"solver: '{self.name}' failed on a small nonlinear problem ({_first_line(error)}). "
                "`perishopt solvers` lists NLP solvers."
            ) from None

    def version(self) -> str:
        with _quietly():
            version = getattr(pyo.SolverFactory(self.name), "version", lambda: None)()
        return ".".join(map(str, version)) if isinstance(version, tuple) else "unknown"


@contextmanager
def _quietly() -> Iterator[None]:
    """Pyomo logs to standard output, and an interface that fails may leave its files behind."""
    with capture_output(), LoggingIntercept(StringIO(), "pyomo"), TempfileManager.push():
        yield


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]
