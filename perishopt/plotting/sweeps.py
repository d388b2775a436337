"""The table of a sweep: the objective along one parameter, or the winning case over two."""

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import TYPE_CHECKING

from perishopt.instances.errors import InstanceError
from perishopt.rendering.canvas import axes
from perishopt.rendering.labels import SMALL, axes_size, finish, plain
from perishopt.rendering.palette import INK, NO_OPTIMUM, case_colours

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_NOISE = 1e-8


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
    if _is_geometric(xs):
        ax.set_xscale("log")
    edges = _edges(xs)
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
    if highest - lowest < _NOISE * abs(highest):  # rounding must not look like a trend
        ax.set_ylim(lowest - 0.01 * abs(highest), highest + 0.01 * abs(highest))
    return [(artist, outcome) for outcome, artist in shown.items()]


def plot_case_map(table: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """The winning case over a sweep of two parameters: the first across, the second up."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    across, up = _parameters(table, 2)
    table = table.sort_values([across, up])
    outcomes = _outcomes(table)
    colours = case_colours(outcome for outcome in outcomes if outcome not in NO_OPTIMUM)
    cases = list(colours)
    colours |= {status: colour for status, colour in NO_OPTIMUM.items() if status in outcomes}
    codes = {outcome: code for code, outcome in enumerate(colours)}
    grid = table.assign(code=[codes[outcome] for outcome in outcomes]).pivot(index=up, columns=across, values="code")
    xs, ys = grid.columns.tolist(), grid.index.tolist()
    ax = axes(ax, (8.0, 4.6))
    ax.set(xscale="log" if _is_geometric(xs) else "linear", yscale="log" if _is_geometric(ys) else "linear")
    shades = ListedColormap(list(colours.values()))
    cells = grid.to_numpy()
    ax.pcolormesh(_edges(xs), _edges(ys), cells, cmap=shades, vmin=-0.5, vmax=len(codes) - 0.5, rasterized=True)
    plain(ax, across, up)
    numbered = {case: f"{index}: {case}" for index, case in enumerate(cases, 1)}
    legend = [(Patch(color=colour), numbered.get(outcome, outcome)) for outcome, colour in colours.items()]
    finish(ax, table.attrs.get("name", ""), legend)
    _number_regions(ax, _edges(xs), _edges(ys), cells, len(cases))
    return ax


def _number_regions(ax: "Axes", x_edges: list[float], y_edges: list[float], cells: "np.ndarray", count: int) -> None:
    """Number each case at its innermost cell, so that the map does not rest on colour alone."""
    import numpy as np
    from scipy.ndimage import distance_transform_edt

    size = np.array(axes_size(ax))
    to_share = ax.transData + ax.transAxes.inverted()
    taken: list[np.ndarray] = []
    for code in range(count):
        depth = distance_transform_edt(np.pad(cells == code, 1), sampling=size[::-1] / cells.shape)[1:-1, 1:-1]
        deepest = np.argwhere(depth == depth.max())
        row, column = deepest[len(deepest) // 2]
        corners = to_share.transform([(x_edges[column + side], y_edges[row + side]) for side in (0, 1)])
        place = np.clip(corners.mean(axis=0) * size, SMALL, size - SMALL)
        if all(np.abs(place - other).max() > 2 * SMALL for other in taken):
            taken.append(place)
            disc = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0}
            label = ax.annotate(str(code + 1), tuple(place / size), xycoords="axes fraction", bbox=disc)
            label.set(ha="center", va="center", size=SMALL, color=INK)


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


def _is_geometric(values: Sequence[float]) -> bool:
    """Whether ascending values span decades, and are spaced more evenly on a log scale."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 20 * values[0]:
        return False
    middle = (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2
    return middle < ((values[0] * values[-1]) ** 0.5 + (values[0] + values[-1]) / 2) / 2


def _edges(values: Sequence[float]) -> list[float]:
    """The borders of a cell around each of ascending values, within their range."""
    if len(values) == 1:
        half = abs(values[0]) / 20 or 0.5
        return [values[0] - half, values[0] + half]
    geometric = _is_geometric(values)
    inner = [(low * high) ** 0.5 if geometric else (low + high) / 2 for low, high in pairwise(values)]
    return [values[0], *inner, values[-1]]
