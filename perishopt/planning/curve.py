"""Parametric analysis: the least total cost as a function of one shared limit."""

import copy
from dataclasses import dataclass

import numpy as np

from perishopt.parallel import workers
from perishopt.planning.decomposition.column_generation import ColumnGeneration
from perishopt.planning.decomposition.dual import LagrangianDual
from perishopt.planning.items import objective_unit
from perishopt.planning.limits import LIMITS
from perishopt.solvers.types import Vector

_LEVELS = 9
_PRECISION = 5e-3  # of the curve's height: how close each level's plan and bound must come


@dataclass(frozen=True)
class CostCurve:
    """The best total found, and a lower bound, at several levels of a limit."""

    limit: str
    total: str  # what the costs are, with their unit
    levels: Vector
    costs: Vector
    bounds: Vector


@dataclass(frozen=True)
class ParametricPlan:
    """What a plan keeps in order to be solved again under other limits."""

    dual: LagrangianDual
    limits: Vector
    jobs: int | None

    def cost_curve(self, limit: str, objective: float, used: float) -> CostCurve:
        """From well below what the plan, whose total is `objective`, has `used`, to where the limit stops binding."""
        dual, axis = copy.copy(self.dual), LIMITS.index(limit)  # new columns must not change a later curve
        dual.columns, dual.iterations = [list(own) for own in dual.columns], list(dual.iterations)
        given = self.limits[axis]
        wanted = sum(alone.columns[0].use[axis] for alone in dual.alone)
        if any(alone.status != "optimal" for alone in dual.alone):
            wanted = 2 * used
        top = 1.05 * max(wanted, used, given if np.isfinite(given) else 0.0) or 1.0
        levels = np.geomspace(0.6 * used, top, _LEVELS) if used else np.linspace(0, top, _LEVELS)
        if np.isfinite(given):
            levels[1 + np.abs(levels[1:-1] - given).argmin()] = given
        levels = np.unique(levels)
        varied = [np.where(np.arange(len(LIMITS)) == axis, level, self.limits) for level in levels]
        costs, cost, gap = [], np.nan, 1e-4
        with workers(jobs=self.jobs) as pool:
            for limits in varied:  # a plan also fits every larger limit, so the cost never rises
                if limits[axis] == given:
                    cost = np.fmin(cost, objective)
                elif not cost - dual.bound(limits)[0] <= gap * abs(cost):
                    found = ColumnGeneration(dual, limits, gap, pool).best_attained
                    if found and np.isnan(cost):
                        gap = max(_PRECISION * (found.loss - dual.bound(varied[-1])[0]) / found.scale(), 1e-7)
                    cost = np.fmin(cost, found.loss if found else np.nan)
                costs.append(cost)
        bounds = np.minimum([dual.bound(limits)[0] for limits in varied], costs)
        what = "cost less profit" if any(item.instance.objective == "profit" for item in dual.items) else "cost"
        return CostCurve(limit, f"{what} {objective_unit(dual.items[0].instance)}", levels, np.array(costs), bounds)
