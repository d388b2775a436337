"""Every stock of a system over one cycle, with its phases marked."""

from typing import TYPE_CHECKING

from perishopt.rendering.labels import Mark, finish, label_above, plain
from perishopt.rendering.palette import GREY, INK, case_colours

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from perishopt.results import PricedPolicy


def plot_phases(priced: "PricedPolicy", ax: "Axes", title: str) -> "Axes":
    path = priced.trajectory
    legend: list[tuple[Artist, str]] = []
    for stock, colour in case_colours(path.attrs["stocks"]).items():
        (line,) = ax.plot(path["time"], path[stock], color=colour, linewidth=1.8, label=stock)
        ax.fill_between(path["time"], path[stock], color=colour, alpha=0.12, linewidth=0)
        legend.append((line, stock))
    marks = []
    for phase, times in path.groupby("phase", sort=False)["time"]:
        runs = priced.policy.get(f"{phase}.length")
        count = f" ×{len(runs)}" if isinstance(runs, list) and len(runs) > 1 else ""
        if times.max() > times.min():
            marks.append(Mark((times.min() + times.max()) / 2, f"{phase}{count}", INK))
            ax.axvline(times.max(), color=GREY, linewidth=0.7)
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.set_xlim(-0.005 * path["time"].max(), 1.005 * path["time"].max())
    plain(ax, "time, at the mean of each random parameter" if priced.instance.random.named else "time", "stock")
    finish(ax, title, legend, label_above(ax, marks))
    return ax
