"""The objective against one decision, with the closed forms' policies beside the optimum."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

from perishopt.comparison import Comparison, Row, compare_with
from perishopt.plotting.sweeps import draw_by_case
from perishopt.rendering.canvas import axes
from perishopt.rendering.labels import finish, plain
from perishopt.rendering.palette import INK
from perishopt.results.words import number, objective_name
from perishopt.studies.profile import choose_decision, fixes_on, profile, spacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

    from perishopt.results import Result

# Hollow, and of different sizes, so that policies which coincide all stay visible.
_MARKERS = (("o", 13), ("s", 15), ("D", 15), ("^", 21), ("v", 21), ("h", 24))


def plot_cost(
    result: "Result",
    comparison: Comparison | None,
    decision: str | None,
    ax: "Axes | None",
    title: str,
    options: Mapping[str, object],
) -> "Axes":
    from matplotlib.ticker import MaxNLocator

    decision = choose_decision(result, decision)
    forms = [row for row in (comparison or compare_with(result)).rows if decision in row.policy]
    curve = profile(result, decision, [float(row.policy[decision]) for row in forms], options)
    ax, step = axes(ax, (8.0, 3.6)), spacing(result.instance, decision)
    legend = draw_by_case(ax, curve, f"fix.{decision}", marker="o" if step else "")
    best = result.policy[decision]
    word = "as fixed" if fixes_on(result.instance, decision) else "optimum"
    label = f"{word}: {number(result.objective, 7)} at {number(best, 4)}"
    (star,) = ax.plot(best, result.objective or 0.0, "*", color=INK, markersize=10, zorder=4, label=word)
    legend.append((star, label))
    for row, (marker, size) in zip(forms, cycle(_MARKERS)):
        if row.true_objective is None:
            line = ax.axvline(float(row.policy[decision]), color=INK, linewidth=0.9, linestyle="--", label=row.name)
            legend.append((line, _describe(row, decision)))
            continue
        (point,) = ax.plot(float(row.policy[decision]), row.true_objective, marker, ms=size, zorder=3, label=row.name)
        point.set(fillstyle="none", color=INK, markeredgewidth=0.9)
        legend.append((_legend_handle(point), _describe(row, decision)))
    ax.margins(y=0.09)
    if step == 1 and ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    plain(ax, decision.replace("_", " "), objective_name(result.instance))
    finish(ax, title, legend)
    return ax


def _legend_handle(point: "Line2D") -> "Line2D":
    from matplotlib.lines import Line2D

    handle = Line2D([], [])
    handle.update_from(point)
    handle.set_markersize(7)
    return handle


def _describe(row: Row, decision: str) -> str:
    name = f"{row.name} ({row.kind})"
    place, claimed = number(float(row.policy[decision]), 4), number(row.claimed, 7)
    if row.true_objective is None:
        return f"{name}: " + f"claims {claimed} " * (row.claimed is not None) + f"at {place}, but cannot be run"
    true = number(row.true_objective, 7)
    return f"{name}: {true} at {place}" + f"; claims {claimed}" * (row.claimed is not None and claimed != true)
