"""Stock and backlog over the cycle, or over a calendar's horizon."""

from typing import TYPE_CHECKING

from perishopt.instances.schema import events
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
    finish(ax, title, legend if len(legend) > 1 or priced.instance.rented else [], headroom)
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
    """Without a shortage, the stockout and the restart are just the end of the cycle."""
    policy = priced.policy
    names = [name for name in events(priced.instance) if name in policy and name != "cycle_length"]
    if policy["stockout"] >= policy["cycle_length"]:
        names = [name for name in names if name not in ("stockout", "production_restart")]
    return {name.replace("_", " "): policy[name] for name in names} | {"cycle end": policy["cycle_length"]}


def _areas(ax: "Axes", priced: "PricedPolicy") -> list[tuple["Artist", str]]:
    """The rented stock lies on top of the own, so that the upper edge is the total."""
    path = priced.trajectory
    time, own, stock, backlog = (path[name].to_numpy() for name in ("time", "own", "stock", "backlog"))
    layers = [
        ("own warehouse" if priced.instance.rented else "stock", 0 * own, own, BLUE),
        ("rented warehouse", own, stock, ORANGE),
        ("backlog", 0 * own, -backlog, PINK),
    ]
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
