"""The table of a sensitivity study, as a tornado chart."""

from typing import TYPE_CHECKING

from perishopt.instances.errors import InstanceError
from perishopt.rendering.canvas import axes
from perishopt.rendering.labels import SMALL, axes_size, finish, plain
from perishopt.rendering.palette import GREY, INK, ORANGE, SKY
from perishopt.results.words import number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_HATCH, _STRIPE = "////", "#f3f5f7"
_FIGURE_WIDTH = 42  # points


def plot_tornado(table: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """How far the lowest and highest step of each parameter move the objective, the widest swing on top."""
    from matplotlib.patches import Patch

    base, rows = _split(table)
    steps = sorted({rows["step"].min(), rows["step"].max()})
    rows = rows[rows["step"].isin(steps)]
    # From an objective of 0 there are no percentages.
    change, unit = (rows["objective_change"], " (%)") if base else (rows["objective"], "")
    rows = rows.assign(change=change)
    by_parameter = change.fillna(0.0).groupby(rows["parameter"], sort=False)
    swings = by_parameter.max().clip(lower=0) - by_parameter.min().clip(upper=0)
    order = swings.sort_values(ascending=False, kind="stable").index.tolist()

    ax = axes(ax, (8.0, 1.0 + 0.36 * len(order)))
    colours = dict(zip(steps, (SKY, ORANGE), strict=False))
    thickness = 0.8 / len(steps)
    for line in range(0, len(order), 2):
        ax.axhspan(line - 0.5, line + 0.5, color=_STRIPE, linewidth=0, zorder=0)
    figures = []
    for _, row in rows.iterrows():
        place = order.index(row.parameter) - 0.4 + thickness * (steps.index(row.step) + 0.5)
        figures.append(_bar(ax, row, place, thickness, colours[row.step]))
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.set(ylim=(len(order) - 0.5, -0.5))
    plain(ax, f"change{unit} in {table.attrs.get('objective', 'the objective')}, from {number(base)}", "", order)
    # The longest bar leaves room for its figure.
    reach = (change.abs().fillna(0.0).max() or 1.0) / max(0.3, 1 - 2 * _FIGURE_WIDTH / axes_size(ax)[0])
    ax.set_xlim(-reach, reach)
    legend: list[tuple[Artist, str]] = [(Patch(color=colours[step]), f"parameter {step:+g}%") for step in steps]
    if rows["case_changed"].any():
        legend.append((Patch(facecolor="white", edgecolor=INK, hatch=_HATCH, linewidth=0.6), "* another case wins"))
    finish(ax, table.attrs.get("name", ""), legend)
    # On a caller's low axes, the labels shrink to the height of their bars.
    pitch = axes_size(ax)[1] / len(order)
    ax.tick_params(axis="y", labelsize=min(SMALL, 0.85 * pitch))
    for figure in figures:
        figure.set(fontsize=min(SMALL - 1, 0.85 * pitch * thickness))
    return ax


def _split(table: "pd.DataFrame") -> tuple[float, "pd.DataFrame"]:
    """The objective of the unchanged instance, and the other rows."""
    if "objective_change" not in getattr(table, "columns", ()) or (table["step"] == 0).sum() != 1 or len(table) < 2:
        raise InstanceError("table: expected the rows of `sensitivity`, with the base row among them.")
    base = table[table["step"] == 0].iloc[0]
    if base["status"] != "optimal":
        raise InstanceError(f"table: the base is {base['status']}, so there is no objective to measure changes from.")
    return float(base["objective"]), table[table["step"] != 0]


def _bar(ax: "Axes", row: "pd.Series", place: float, thickness: float, colour: str) -> "Artist":
    """Draw one bar, and return its label."""
    if row.status == "optimal":
        outline = {"hatch": _HATCH, "edgecolor": INK, "linewidth": 0.6} if row.case_changed else {"linewidth": 0}
        ax.barh(place, row.change, thickness, color=colour, **outline)
        end = row.change if abs(row.change) >= 1e-4 else 0.0
        words = (f"{end:+.3g}" if end else "0") + "*" * row.case_changed
    else:
        end, words = 0.0, row.status
    offset, side = ((-3, 0), "right") if end < 0 else ((3, 0), "left")
    return ax.annotate(words, (end, place), offset, textcoords="offset points", ha=side, va="center", color=GREY)
