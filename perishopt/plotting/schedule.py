"""What the stock plot of a calendar adds: the demand, and dates along the horizon."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from perishopt.instances.calendars import dates_of
from perishopt.rendering.palette import GREY

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from perishopt.results import PricedPolicy


def draw_demand(ax: "Axes", priced: "PricedPolicy") -> tuple["Artist", str]:
    """On a scale of its own at the right, whose zero is that of the stock."""
    time, demand = (priced.trajectory[name].to_numpy() for name in ("time", "demand"))
    factor = float(priced.trajectory[["stock", "backlog"]].to_numpy().max() / demand.max()) if demand.any() else 1.0
    factor = factor or 1.0
    (line,) = ax.plot(time, factor * demand, color=GREY, linewidth=1.1, label="demand")
    right = ax.secondary_yaxis("right", functions=(partial(np.multiply, 1 / factor), partial(np.multiply, factor)))
    right.set_ylabel("demand rate")
    right.set_ticks([tick for tick in right.yaxis.get_major_locator().tick_values(0, demand.max()) if tick >= 0])
    return line, "demand (right scale)"


def label_dates(ax: "Axes", priced: "PricedPolicy") -> None:
    from matplotlib.ticker import MaxNLocator

    length = priced.trajectory["time"].max()
    times = [time for time in MaxNLocator(6, integer=True).tick_values(0, length) if 0 <= time <= length]
    if moments := dates_of(priced.instance, times):
        ax.set_xticks(times, [str(moment.date()) for moment in moments])
        ax.set_xlabel("date")
