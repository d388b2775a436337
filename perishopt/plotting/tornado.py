"""The table of a sensitivity study, as a tornado chart."""

from typing import TYPE_CHECKING, Any

from perishopt.instances.errors import InstanceError
from perishopt.plotting.canvas import axes, literal
from perishopt.plotting.lettering import SMALL, finish, plain
from perishopt.plotting.palette import GREY, INK, ORANGE, SKY
from perishopt.words import number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_HATCH = "////"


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

    ax = axes(ax, (8.0, 1.0 + 0.32 * len(order)))
    colours = dict(zip(steps, (SKY, ORANGE), strict=False))
    thickness = 0.8 / len(steps)
    for row in rows.itertuples():
        place = order.index(row.parameter) - 0.4 + thickness * (steps.index(row.step) + 0.5)
        _bar(ax, row, place, thickness, colours[row.step])
    reach = 1.08 * (change.abs().fillna(0.0).max() or 1.0)
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.set(xlim=(-reach, reach), ylim=(len(order) - 0.4, -0.6), axisbelow=True)
    ax.grid(axis="x", linewidth=0.4)
    plain(ax, f"change{unit} in {table.attrs.get('objective', 'the objective')}, from {number(base)}", "")
    ax.set_yticks(range(len(order)), [literal(key) for key in order], fontsize=SMALL + 0.5)
    legend: list[tuple[Artist, str]] = [(Patch(color=colours[step]), f"parameter {step:+g}%") for step in steps]
    if rows["case_changed"].any():
        legend.append((Patch(facecolor="white", edgecolor=INK, hatch=_HATCH, linewidth=0.6), "another case wins"))
    finish(ax, table.attrs.get("name", ""), legend)
    return ax


def _split(table: "pd.DataFrame") -> tuple[float, "pd.DataFrame"]:
    """The objective of the unchanged instance, and the other rows."""
    if "objective_change" not in getattr(table, "columns", ()) or (table["step"] == 0).sum() != 1 or len(table) < 2:
        raise InstanceError("table: expected the rows of `sensitivity`, with the base row among them.")
    base = table[table["step"] == 0].iloc[0]
    if base["status"] != "optimal":
        raise InstanceError(f"table: the base is {base['status']}, so there is no objective to measure changes from.")
    return float(base["objective"]), table[table["step"] != 0]


def _bar(ax: "Axes", row: Any, place: float, thickness: float, colour: str) -> None:
    if row.status == "optimal":
        outline = {"hatch": _HATCH, "edgecolor": INK, "linewidth": 0.6} if row.case_changed else {"linewidth": 0}
        ax.barh(place, row.change, thickness, color=colour, **outline)
    else:
        words = f"{row.status} at {row.step:+g}%"
        ax.annotate(words, (0, place), (4, 0), textcoords="offset points", va="center", size=SMALL - 1.5, color=GREY)
