"""The days of a replay."""

from typing import TYPE_CHECKING

import numpy as np

from perishopt.ordering import Replay
from perishopt.rendering.canvas import blank, figure_of, literal
from perishopt.rendering.palette import BLUE, GREY, INK, ORANGE, RED, SKY, case_colours

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def scores_figure(replay: Replay) -> "Figure":
    """Bars of each rule's cost, waste and fill rate."""
    figure = figure_of(blank((8.0, 0.8 + 0.4 * len(replay.rules))))
    figure.clear()
    panels = {"Cost a day": ("cost", 1), "Waste (%)": ("waste", 100), "Fill rate (%)": ("fill_rate", 100)}
    for ax, (title, (key, scale)) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        values = [scale * getattr(score, key) for score in replay.rules.values()]
        ax.barh(list(replay.rules), values, color=list(case_colours(replay.rules).values()))
        ax.set_title(title, fontsize="medium")
        ax.set_xlim(0, None if any(values) else 1)
    figure.axes[0].axvline(replay.least_cost, color=INK, linestyle="--", linewidth=1)
    figure.axes[0].invert_yaxis()
    return figure


def days_figure(replay: Replay, item: int) -> "Figure":
    """One item's days, with a panel for each rule. What was lost or wasted hangs below the axis."""
    figure = figure_of(blank((8.0, 0.8 + 1.1 * len(replay.rules))))
    figure.clear()
    panels = figure.subplots(len(replay.rules), sharex=True, sharey=True, squeeze=False)[:, 0]
    edges = np.datetime64(replay.dates[0]) + np.arange(len(replay.dates) + 1)
    for ax, (rule, amounts) in zip(panels, replay.amounts.items(), strict=True):
        ordered, sold, lost, wasted, stock = amounts[:, :, item]
        ax.stairs(stock, edges, fill=True, color=SKY, alpha=0.5, label="kept overnight")
        ax.stairs(-wasted, edges, fill=True, color=ORANGE, label="wasted")
        ax.stairs(-wasted - lost, edges, baseline=-wasted, fill=True, color=RED, label="lost")
        ax.stairs(sold + lost, edges, baseline=None, color=INK, linewidth=0.8, label="demand")
        noon = edges[:-1] + np.timedelta64(12, "h")
        ax.plot(noon[ordered > 0], ordered[ordered > 0], ".", color=BLUE, markersize=4, label="ordered")
        ax.axhline(0, color=GREY, linewidth=0.5)
        ax.set_ylabel(literal(rule))
    _label(panels[-1])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def _label(ax: "Axes") -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.yaxis.set_major_formatter(lambda units, _: f"{abs(units):g}")
    ax.margins(x=0)
