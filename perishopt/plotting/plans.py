"""A plan's total cost against one shared limit."""

from typing import TYPE_CHECKING

from perishopt.rendering.canvas import axes
from perishopt.results.words import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from perishopt.planning.curve import CostCurve


def plot_cost_curve(
    curve: "CostCurve", level: float | None, objective: float, shadow_price: float | None, ax: "Axes | None"
) -> "Axes":
    """Draw the curve and its bound, and mark the plan itself if it has a `level` for this limit."""
    ax = axes(ax)
    ax.plot(curve.levels, curve.costs, "o-", markersize=4, label="best plan found")
    ax.plot(curve.levels, curve.bounds, ":", color="0.35", label="lower bound")
    if level is not None:
        worth = "" if shadow_price is None else f": one more unit saves {number(shadow_price, 4)}"
        ax.plot([level], [objective], "D", color="C3", label=f"this plan{worth}")
    ax.set(xlabel=f"shared {curve.limit}", ylabel=f"total {curve.total}")
    ax.set_title(f"What more {curve.limit} would be worth")
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 9))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
