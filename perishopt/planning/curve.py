"""The total cost against one shared limit: what would more space, or more money, be worth?"""

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from perishopt.parallel import workers
from perishopt.planning.items import LIMITS, objective_unit
from perishopt.planning.decomposition.column_generation import Clearing, Market
from perishopt.planning.result import Plan
from perishopt.plotting.canvas import axes
from perishopt.results import words
from perishopt.simulation.numerics import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = 9
_PRECISION = 5e-3  # of the curve's height: how close each level's plan and bound must come


@dataclass(frozen=True)
class Curve:
    market: Market
    limits: Array
    jobs: int | None

    def draw(self, plan: Plan, limit: str | None, ax: "Axes | None") -> "Axes":
        assert plan.objective is not None
        name = limit or max(
            LIMITS, key=lambda n: ((plan.shadow_prices[n] or 0) * (plan.used[n] or 0), plan.limits[n] is not None)
        )
        level, price = plan.limits[name], plan.shadow_prices[name]
        levels, costs, bounds = self._trace(plan.objective, plan.used[name] or 0.0, LIMITS.index(name))
        ax = axes(ax)
        ax.plot(levels, costs, "o-", markersize=4, label="best plan found")
        ax.plot(levels, bounds, ":", color="0.35", label="lower bound")
        if level is not None:
            worth = "" if price is None else f": one more unit saves {words.number(price, 4)}"
            ax.plot([level], [plan.objective], "D", color="C3", label=f"this plan{worth}")
        goods = self.market.goods
        what = "cost less profit" if any(good.instance.objective == "profit" for good in goods) else "cost"
        ax.set(xlabel=f"shared {name}", ylabel=f"total {what} {objective_unit(goods[0].instance)}")
        ax.set_title(f"What more {name} would be worth")
        ax.ticklabel_format(useOffset=False, scilimits=(-4, 9))
        ax.grid(alpha=0.3)
        ax.legend()
        return ax

    def _trace(self, objective: float, used: float, axis: int) -> tuple[Array, Array, Array]:
        """Levels, from well below the plan's to where the limit stops binding, each with a cost and a bound."""
        market = copy.copy(self.market)  # what is learnt here must not change a later plot
        market.options, market.rounds = [list(own) for own in market.options], list(market.rounds)
        given = self.limits[axis]
        wanted = sum(answer.options[0].use[axis] for answer in market.alone)
        if any(answer.status != "optimal" for answer in market.alone):
            wanted = 2 * used
        top = 1.05 * max(wanted, used, given if np.isfinite(given) else 0.0) or 1.0
        levels = np.geomspace(0.6 * used, top, _LEVELS) if used else np.linspace(0, top, _LEVELS)
        if np.isfinite(given):
            levels[1 + np.abs(levels[1:-1] - given).argmin()] = given
        levels = np.unique(levels)
        cases = [np.where(np.arange(len(LIMITS)) == axis, level, self.limits) for level in levels]
        costs, cost, aim = [], np.nan, 1e-4
        with workers(jobs=self.jobs) as pool:
            for limits in cases:  # a plan also fits every larger limit, so the cost never rises
                if limits[axis] == given:
                    cost = np.fmin(cost, objective)
                elif not cost - market.bound(limits)[0] <= aim * abs(cost):
                    choice = Clearing(market, limits, aim, pool).plan
                    if choice and np.isnan(cost):
                        aim = max(_PRECISION * (choice.loss - market.bound(cases[-1])[0]) / choice.size, 1e-7)
                    cost = np.fmin(cost, choice.loss if choice else np.nan)
                costs.append(cost)
        bounds = np.array([market.bound(limits)[0] for limits in cases])
        return levels, np.array(costs), np.minimum(bounds, costs)
