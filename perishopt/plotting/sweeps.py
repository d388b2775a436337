"""The table of a sweep: the objective along one parameter, or with the winning case over two."""

from itertools import groupby
from typing import TYPE_CHECKING

from perishopt.instances.errors import InstanceError
from perishopt.plotting.maps import NOISE, Plane, cell_edges, draw_map, is_geometric
from perishopt.rendering.canvas import axes
from perishopt.rendering.labels import finish, plain
from perishopt.rendering.palette import INK, NO_OPTIMUM, case_colours

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def plot_sweep(table: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """The objective along a sweep of one parameter, coloured by the winning case."""
    (key,) = _parameters(table, 1)
    ax = axes(ax)
    legend = draw_by_case(ax, table, key, marker="o" if len(table) <= 60 else "")
    plain(ax, key, table.attrs.get("objective", "objective"))
    finish(ax, table.attrs.get("name", ""), legend)
    return ax


def draw_by_case(ax: "Axes", table: "pd.DataFrame", key: str, marker: str = "") -> list[tuple["Artist", str]]:
    """A line for each run of one case, and a band for each run with no optimum. Returns the legend."""
    table = table.sort_values(key)
    xs, ys, outcomes = table[key].tolist(), table["objective"].tolist(), _outcomes(table)
    if is_geometric(xs):
        ax.set_xscale("log")
    edges = cell_edges(xs)
    colours = case_colours(outcome for outcome in outcomes if outcome not in NO_OPTIMUM)
    shown: dict[str, Artist] = {}
    for outcome, run in groupby(range(len(xs)), key=outcomes.__getitem__):
        first, *_, last = [*run] * 2
        if outcome in NO_OPTIMUM:
            shown[outcome] = ax.axvspan(edges[first], edges[last + 1], color=NO_OPTIMUM[outcome], lw=0)
            continue
        span = slice(first, last + 1)
        dots = marker or ("o" if first == last else "")
        (shown[outcome],) = ax.plot(
            xs[span], ys[span], color=colours[outcome], lw=2, marker=dots, ms=3.5, label=outcome
        )
        if first and outcomes[first - 1] in colours:  # the case changes somewhere on this stretch
            ax.plot(xs[first - 1 : first + 1], ys[first - 1 : first + 1], color=INK, lw=0.8, linestyle=":")
    lowest, highest = table["objective"].min(), table["objective"].max()
    if highest - lowest < NOISE * abs(highest):  # rounding must not look like a trend
        ax.set_ylim(lowest - 0.01 * abs(highest), highest + 0.01 * abs(highest))
    return [(artist, outcome) for outcome, artist in shown.items()]


def plot_case_map(table: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """The winning case and contour lines of the objective, over a sweep of two parameters: the first across."""
    across, up = _parameters(table, 2)
    table = table.assign(outcome=_outcomes(table), objective=table.get("objective", float("nan")))
    outcomes, objective = (table.pivot(index=up, columns=across, values=name) for name in ("outcome", "objective"))
    plane = Plane(outcomes.columns.tolist(), outcomes.index.tolist(), outcomes.to_numpy(), objective.to_numpy(float))
    ax = axes(ax, (8.0, 4.6))
    draw_map(ax, plane, (across, up), table.attrs.get("name", ""), table.attrs.get("objective", "objective"))
    return ax


def _parameters(table: "pd.DataFrame", count: int) -> list[str]:
    keys = [column for column in getattr(table, "columns", ()) if "." in str(column)]
    if len(keys) != count or table.empty:
        wanted = "one parameter; `plot_case_map` draws two" if count == 1 else "two parameters; `plot_sweep` draws one"
        raise InstanceError(f"table: expected the rows of a sweep over {wanted}.")
    return keys


def _outcomes(table: "pd.DataFrame") -> list[str]:
    return [
        case if status == "optimal" else status for status, case in zip(table["status"], table["case"], strict=True)
    ]
