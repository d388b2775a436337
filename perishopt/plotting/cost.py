"""The objective against one decision, with the closed forms' policies beside the optimum."""

import math
from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

from perishopt.instances.schema import sign
from perishopt.plotting.canvas import axes
from perishopt.plotting.lettering import finish, plain
from perishopt.plotting.palette import INK
from perishopt.plotting.sweeps import draw_by_case
from perishopt.studies.profile import choose_decision, profile
from perishopt.words import number, objective_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from perishopt.comparison import Comparison
    from perishopt.results import Result

# Hollow, and of different sizes, so that policies which coincide all stay visible.
_MARKERS = (("o", 13), ("s", 15), ("D", 15), ("^", 21), ("v", 21), ("h", 24))


def plot_cost(
    result: "Result",
    comparison: "Comparison",
    decision: str | None,
    ax: "Axes | None",
    title: str,
    options: Mapping[str, Any],
) -> "Axes":
    from matplotlib.ticker import MaxNLocator

    assert result.objective is not None
    decision = choose_decision(result, decision)
    rivals = [row for row in comparison.rows if _can_be_drawn(row, decision)]
    curve = profile(result, decision, [row.policy[decision] for row in rivals], options)
    ax = axes(ax, (8.0, 3.6))
    whole = result.instance.horizon and decision in ("cycles", "cycle_length")
    legend = draw_by_case(ax, curve, f"fix.{decision}", marker="o" if whole else "")
    best = result.policy[decision]
    label = f"optimum: {number(result.objective, 7)} at {number(best, 4)}"
    (star,) = ax.plot(best, result.objective, "*", color=INK, markersize=10, zorder=4, label="optimum")
    legend.append((star, label))
    for row, (marker, size) in zip(rivals, cycle(_MARKERS)):
        look = {"markersize": size, "fillstyle": "none", "color": INK, "markeredgewidth": 0.9, "label": row.name}
        (point,) = ax.plot(row.policy[decision], row.true_objective, marker, zorder=3, **look)
        legend.append((_small(point), _describe(row, decision)))
    _frame(ax, result, curve["objective"].dropna().tolist(), [row.true_objective for row in rivals])
    if decision == "cycles" and ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    plain(ax, decision.replace("_", " "), objective_name(result.instance))
    finish(ax, title, legend)
    return ax


def _can_be_drawn(row: Any, decision: str) -> bool:
    place = (row.policy or {}).get(decision), row.true_objective
    return all(value is not None and math.isfinite(value) for value in place)


def _small(point: Any) -> Any:
    from matplotlib.lines import Line2D

    handle = Line2D([], [])
    handle.update_from(point)
    handle.set_markersize(7)
    return handle


def _describe(row: Any, decision: str) -> str:
    words = f"{row.name}: {number(row.true_objective, 7)} at {number(row.policy[decision], 4)}"
    if row.claimed is not None and number(row.claimed, 7) != number(row.true_objective, 7):
        words += f" (claims {number(row.claimed, 7)})"
    return words if row.feasible else f"{words}, not feasible"


def _frame(ax: "Axes", result: "Result", curve: list[float], marked: list[float]) -> None:
    """Cut off a steep end of the curve, which would flatten the part around the optimum."""
    assert result.objective is not None
    direction = sign(result.instance)
    losses = sorted(direction * value for value in [result.objective, *curve])
    marks = [direction * value for value in [result.objective, *marked]]
    low = min(losses[0], *marks)
    high = max(min(losses[-1], low + 6 * (losses[len(losses) // 2] - low)), *marks)
    margin = 0.09 * (high - low)
    if margin > 1e-9 * abs(low):
        ax.set_ylim(sorted([direction * (low - margin), direction * (high + margin)]))
