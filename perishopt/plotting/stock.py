"""Stock and backlog over the cycle, or over a calendar's horizon."""

from itertools import cycle
from typing import TYPE_CHECKING

from perishopt.instances.data import data_of
from perishopt.plotting.phases import plot_phases
from perishopt.plotting.schedule import draw_demand, label_dates
from perishopt.rendering.canvas import axes
from perishopt.rendering.labels import Mark, finish, label_above, plain
from perishopt.rendering.palette import BLUE, GREY, INK, ORANGE, PINK
from perishopt.results.words import number
from perishopt.simulation.trajectory import breakpoints_under

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from perishopt.results import PricedPolicy


def plot_stock(priced: "PricedPolicy", ax: "Axes | None", title: str) -> "Axes":
    ax = axes(ax, (8.0, 3.4))
    if priced.instance.is_described:
        return plot_phases(priced, ax, title)
    legend = _areas(ax, priced)
    if priced.instance.on_calendar:
        return _over_the_horizon(ax, priced, title, legend)
    end = priced.policy["cycle_length"]
    marks = [Mark(time, f"{name} {number(time, 4)}", INK) for name, time in _events(priced).items()]
    beyond = []
    for time, names in breakpoints_under(priced.instance, priced.policy).items():
        if time <= end * (1 + 1e-7):
            marks += [Mark(time, _with_time(name, time), GREY, italic=True) for name in names.split(" and ")]
        else:
            beyond.append(names if names == f"time {time:g}" else f"{names} at {number(time, 4)}")
    for mark in marks:
        ax.axvline(mark.x, color=mark.colour, linewidth=0.7, linestyle=(0, (4, 3)) if mark.italic else "-")
    if beyond:
        from matplotlib.lines import Line2D

        legend.append((Line2D([], [], linestyle=""), f"after the cycle: {', '.join(beyond)}"))
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.set_xlim(0, end * 1.015)
    plain(ax, "time", "stock less backlog" if priced.quantities["peak_backlog"] > 0 else "stock")
    headroom = label_above(ax, marks)
    finish(ax, title, legend if len(legend) > 1 or len(_stocks_of(priced)) > 1 else [], headroom)
    return ax


def _over_the_horizon(ax: "Axes", priced: "PricedPolicy", title: str, legend: list[tuple["Artist", str]]) -> "Axes":
    for line in ax.lines:
        line.set_linewidth(min(1.8, 0.3 + 20 / (1 + priced.policy["cycles"])))
    legend.append(draw_demand(ax, priced))
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.set_xlim(0, priced.trajectory["time"].max())
    plain(ax, "time", "stock less backlog" if priced.quantities["peak_backlog"] > 0 else "stock")
    label_dates(ax, priced)
    finish(ax, title, legend)
    return ax


def _with_time(name: str, time: float) -> str:
    """A breakpoint without a name is called by its time already."""
    return name if name == f"time {time:g}" else f"{name} {number(time, 4)}"


def _events(priced: "PricedPolicy") -> dict[str, float]:
    """Without a shortage, the stockout and all that follows it are just the end of the cycle."""
    policy, events = priced.policy, data_of(priced.instance).chain.events
    names = events[: -1 if policy["stockout"] < policy["cycle_length"] else events.index("stockout")]
    # A policy leaves out the end of a phase that its way of storing skips.
    return {name.replace("_", " "): policy[name] for name in names if name in policy} | {
        "cycle end": policy["cycle_length"]
    }


def _stocks_of(priced: "PricedPolicy") -> list[str]:
    return data_of(priced.instance).chain.stocks


def _areas(ax: "Axes", priced: "PricedPolicy") -> list[tuple["Artist", str]]:
    """Each stock lies on top of the one before, so that the upper edge is the total."""
    path = priced.trajectory
    time, stock, backlog = (path[name].to_numpy() for name in ("time", "stock", "backlog"))
    stocks = _stocks_of(priced)
    labels = [f"{each} warehouse" for each in stocks] if len(stocks) > 1 else ["stock"]
    edges = [0 * stock, *path[stocks].to_numpy().cumsum(1).T]
    layers = [*zip(labels, edges, edges[1:], cycle([BLUE, ORANGE])), ("backlog", 0 * stock, -backlog, PINK)]
    legend: list[tuple[Artist, str]] = []
    for label, base, edge, colour in layers:
        filled = (edge != base).nonzero()[0]
        if len(filled):
            span = slice(max(filled[0] - 1, 0), filled[-1] + 2)
            ax.plot(time[span], edge[span], color=colour, linewidth=1.8, label=label)
            area = ax.fill_between(time[span], base[span], edge[span], color=colour, alpha=0.3, linewidth=0)
            legend.append((area, label))
    if not backlog.any():
        ax.set_ylim(bottom=min(0.0, stock.min()))
    return legend
