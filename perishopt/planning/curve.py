"""Parametric analysis: the least total cost as a function of one shared limit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from perishopt.parallel import workers
from perishopt.planning.decomposition.column_generation import ColumnGeneration
from perishopt.planning.decomposition.dual import LagrangianDual
from perishopt.planning.limits import LIMITS, total_name, total_sign
from perishopt.rendering.canvas import axes
from perishopt.results.words import number
from perishopt.solvers.types import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = 9
_PRECISION = 5e-3  # of the curve's height: how close each level's plan and bound must come


@dataclass(frozen=True)
class ParametricPlan:
    """What a plan keeps in order to be solved again under other limits."""

    dual: LagrangianDual
    limits: Vector
    jobs: int | None

    def plot(
        self,
        limit: str,
        objective: float,
        used: float,
        shadow_price: float | None,
        time_unit: str | None,
        ax: "Axes | None",
    ) -> "Axes":
        """Draw the curve and its bound, and mark the plan that has this `objective` and has `used` this much."""
        axis, instances = LIMITS.index(limit), [item.instance for item in self.dual.items]
        levels, costs, bounds = self._trace(axis, objective, used)
        shown, ax = total_sign(instances), axes(ax)
        ax.plot(levels, shown * costs, "o-", markersize=4, label="best plan found")
        ax.plot(levels, shown * bounds, ":", color="0.35", label="lower bound" if shown > 0 else "upper bound")
        if np.isfinite(self.limits[axis]):
            worth = "" if shadow_price is None else f": one more unit saves {number(shadow_price, 4)}"
            ax.plot([self.limits[axis]], [shown * objective], "D", color="C3", label=f"this plan{worth}")
        ax.set(xlabel=f"shared {limit}", ylabel=total_name(instances, time_unit))
        ax.set_title(f"What more {limit} would be worth")
        ax.ticklabel_format(useOffset=False, scilimits=(-4, 9))
        ax.grid(alpha=0.3)
        ax.legend()
        return ax

    def _trace(self, axis: int, objective: float, used: float) -> tuple[Vector, Vector, Vector]:
        """Levels, from well below the plan's to where the limit stops binding, each with a cost and a bound."""
        dual = self.dual.copy()  # new columns must not change a later curve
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
        return levels, np.array(costs), np.minimum([dual.bound(limits)[0] for limits in varied], costs)
