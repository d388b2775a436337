"""Ipopt on a problem with a root of a variable, such as sqrt(x), whose slope is infinite at the variable's bound.

No multiplier exists at such a bound, so Ipopt stalls near it. With x = lower + u⁴, the problem is smooth in u.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from perishopt.solvers.local.attempt import Attempt
from perishopt.solvers.local.ipopt import CLAIMS, QUIET, SEARCH_OPTIONS, Nlp, kept_plugin, time_limit
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

_POWER = 4
_NEAR, _STEPS = 1e-4, (1e-13, 1e-9)  # to a bound; and those away from it, whose slopes are compared
_STEEPER, _ROUNDING = 5.0, 1e-12


def cusps_near(problem: Subproblem, point: Vector) -> tuple[int, ...]:
    """The free variables that lie near a lower bound at which the objective or a row has an infinite slope."""
    point, found = np.clip(point, problem.lower, problem.upper), []
    for column in np.flatnonzero((problem.lower < problem.upper) & (point - problem.lower < _NEAR)).tolist():
        points = np.tile(point, (1 + len(_STEPS), 1))
        points[:, column] = problem.lower[column] + np.array([0.0, *_STEPS])
        with np.errstate(all="ignore"):
            objective, rows = problem.evaluate(points)
            values = np.column_stack([objective, rows[:, list(problem.kept)]])
            first, second = np.abs(values[1:] - values[0])
        if ((first / _STEPS[0] > _STEEPER * second / _STEPS[1]) & (first > _ROUNDING)).any():
            found.append(column)
    return tuple(found)


@dataclass(frozen=True)
class AroundCusps:
    """A back end that solves for the fourth root of each of these variables' distance from its lower bound."""

    columns: tuple[int, ...]

    def __call__(self, problem: Subproblem, start: Vector, seconds: float) -> Attempt:
        program, kept, columns = problem.program, list(problem.kept), list(self.columns)

        def nlp() -> Nlp:
            bounds = ca.SX.sym("lower", len(columns))
            functions = [ca.densify(program.f), ca.densify(program.g[kept, 0])]
            f, g = ca.substitute(functions, [program.x[columns]], [bounds + program.x[columns] ** _POWER])
            return {"x": program.x, "p": ca.vertcat(program.p, bounds), "f": f, "g": g}

        options = QUIET | SEARCH_OPTIONS | time_limit(problem, seconds)
        solver = kept_plugin("ipopt", {"ipopt": options}, problem, self, nlp)
        first, lower, upper = points = np.array([start, problem.lower, problem.upper])
        points[:, columns] = np.maximum(points[:, columns] - problem.lower[columns], 0.0) ** (1 / _POWER)
        inputs = np.append(problem.inputs, problem.lower[columns])
        point, ending = solver(first, inputs, lower, upper, problem.row_lower[kept], problem.row_upper[kept])
        point[columns] = problem.lower[columns] + point[columns] ** _POWER
        status = ending["return_status"]
        return Attempt(CLAIMS.get(status, "failed"), point, status, ending["iter_count"])
