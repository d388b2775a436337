"""A map over two quantities: a colour for each case, the borders between them, and contour lines of the objective."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from perishopt.rendering.labels import SMALL, axes_size, finish, plain
from perishopt.rendering.palette import INK, NO_OPTIMUM, case_colours

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.contour import ContourSet

NOISE = 1e-8  # a relative difference that is only rounding
_TINT = 0.3  # of a case's colour in white, so that lines and numbers can be read on it
FINE = 40  # cells along an axis, from which they look like a continuum
# Each contour line has this share of the map below it. They lie closer near both ends, where an optimum may be.
_SHARES = (0.005, 0.03, 0.08, 0.16, 0.27, 0.4, 0.55, 0.7, 0.83, 0.92, 0.97, 0.995)
_LABEL_PLACES = (0.5, 0.35, 0.65, 0.2, 0.8, 0.1, 0.9)  # as shares of the length of a line


class Plane(NamedTuple):
    """Ascending `xs` and `ys`, and arrays with a row for each y. An outcome is a case or a status."""

    xs: list[float]
    ys: list[float]
    outcomes: "np.ndarray"
    objective: "np.ndarray"  # NaN where there is none


def draw_map(
    ax: "Axes",
    plane: Plane,
    labels: tuple[str, str],
    title: str,
    objective_name: str,
    marks: Sequence[tuple["Artist", str]] = (),
) -> None:
    """`marks` are further entries of the legend."""
    import numpy as np
    from matplotlib.colors import ListedColormap, to_rgb
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    found = list(dict.fromkeys(plane.outcomes.T.ravel()))
    strong = case_colours(outcome for outcome in found if outcome not in NO_OPTIMUM)
    colours = {case: tuple(1 - _TINT * (1 - np.array(to_rgb(colour)))) for case, colour in strong.items()}
    colours |= {status: to_rgb(colour) for status, colour in NO_OPTIMUM.items() if status in found}
    cells = np.vectorize({outcome: code for code, outcome in enumerate(colours)}.get)(plane.outcomes)
    x_edges, y_edges = cell_edges(plane.xs), cell_edges(plane.ys)
    ax.set(xscale="log" if is_geometric(plane.xs) else "linear", yscale="log" if is_geometric(plane.ys) else "linear")
    shades = ListedColormap(list(colours.values()))
    ax.pcolormesh(x_edges, y_edges, cells, cmap=shades, vmin=-0.5, vmax=len(colours) - 0.5, rasterized=True)
    _draw_borders(ax, plane, cells)
    lines = _draw_objective(ax, plane, np.isin(plane.outcomes, list(strong)))
    ax.set(xlim=(x_edges[0], x_edges[-1]), ylim=(y_edges[0], y_edges[-1]))
    for axis, levels in ((ax.xaxis, plane.xs), (ax.yaxis, plane.ys)):
        if axis.get_scale() == "linear" and len(levels) > 1 and all(float(level).is_integer() for level in levels):
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    plain(ax, *labels)
    numbered = {case: f"{index}: {case}" for index, case in enumerate(strong, 1) if len(strong) > 1}
    legend = [*marks, *[(Line2D([], [], color=INK, linewidth=0.7), objective_name)] * (lines is not None)]
    legend += [(Patch(color=colour), numbered.get(outcome, outcome)) for outcome, colour in colours.items()]
    finish(ax, title, legend)
    _number_regions(ax, x_edges, y_edges, cells, len(numbered))
    if lines is not None:
        _label_lines(ax, lines)


def _draw_borders(ax: "Axes", plane: Plane, cells: "np.ndarray") -> None:
    """A white line between every two outcomes."""
    import numpy as np
    from matplotlib.collections import LineCollection
    from scipy.ndimage import gaussian_filter

    if min(cells.shape) >= FINE:
        for code in np.unique(cells) if np.ptp(cells) else ():
            inside = gaussian_filter((cells == code) + 0.0, 0.8, mode="nearest")
            if inside.min() < 0.5 < inside.max():
                ax.contour(plane.xs, plane.ys, inside, [0.5], colors="white", linewidths=3, zorder=1.5)
        return
    xs, ys = cell_edges(plane.xs), cell_edges(plane.ys)
    upright = [[(xs[j + 1], ys[i]), (xs[j + 1], ys[i + 1])] for i, j in np.argwhere(np.diff(cells, axis=1))]
    level = [[(xs[j], ys[i + 1]), (xs[j + 1], ys[i + 1])] for i, j in np.argwhere(np.diff(cells, axis=0))]
    ax.add_collection(LineCollection(upright + level, colors="white", linewidths=2, capstyle="projecting", zorder=1.5))


def _draw_objective(ax: "Axes", plane: Plane, in_a_case: "np.ndarray") -> "ContourSet | None":
    """Lines at round values that are spread over the part of the map with a case, or over all if that is small."""
    import numpy as np

    known = np.isfinite(plane.objective)
    values = plane.objective[known & in_a_case if (known & in_a_case).sum() > 0.1 * known.sum() else known]
    if min(known.shape) < 2 or not len(values) or np.ptp(values) <= NOISE * np.abs(values).max():
        return None
    exact = np.unique(np.quantile(values, _SHARES))
    gaps = np.minimum(np.diff(exact, prepend=-np.inf), np.diff(exact, append=np.inf)).clip(max=np.ptp(values))
    units = 10 ** np.floor(np.log10(np.maximum(gaps, NOISE * np.abs(values).max())))
    levels = np.unique([float(f"{level:.12g}") for level in np.round(exact / units) * units])
    heights = np.ma.masked_invalid(plane.objective)
    return ax.contour(plane.xs, plane.ys, heights, levels, colors=INK, linewidths=0.7, linestyles="solid")


def _label_lines(ax: "Axes", lines: "ContourSet") -> None:
    """Put each line's value at the first free place along it. Matplotlib's own labels may overlap or leave the axes."""
    import numpy as np
    from matplotlib.patheffects import withStroke

    taken = [artist.get_window_extent() for artist in (*ax.texts, *ax.lines)]
    for level, pieces in zip(lines.levels, lines.allsegs, strict=True):
        for piece in (ax.transData.transform(piece) for piece in pieces if len(piece) > 1):
            along = np.append(0, np.hypot(*np.diff(piece, axis=0).T).cumsum())
            label = ax.text(0, 0, f"{level + 0.0:,.10g}", size=SMALL - 1, ha="center", va="center", color=INK)
            label.set(path_effects=[withStroke(linewidth=3.5, foreground="white")], in_layout=False)
            half = label.get_window_extent().width / 2
            for middle in along[-1] * np.array(_LABEL_PLACES if along[-1] > 5 * half else ()):
                x, y = (np.interp([middle - half, middle, middle + half], along, column) for column in piece.T)
                angle = np.degrees(np.arctan2(y[2] - y[0], x[2] - x[0]))
                label.set(position=ax.transData.inverted().transform((x[1], y[1])), rotation=(angle + 90) % 180 - 90)
                box = label.get_window_extent().padded(2)
                if not box.count_overlaps(taken) and all(ax.bbox.contains(*corner) for corner in box.corners()):
                    taken.append(box)
                    break
            else:
                label.remove()


def _number_regions(ax: "Axes", x_edges: list[float], y_edges: list[float], cells: "np.ndarray", count: int) -> None:
    """Number each case at its innermost cell, so that the map does not rest on colour alone."""
    import numpy as np
    from scipy.ndimage import distance_transform_edt

    size = np.array(axes_size(ax))
    to_share = ax.transData + ax.transAxes.inverted()
    taken: list[np.ndarray] = []
    unmarked = np.ones(cells.shape, dtype=bool)
    for x, y in (point for mark in ax.lines if mark.get_visible() for point in np.asarray(mark.get_xydata())):
        unmarked[np.searchsorted(y_edges[1:-1], y), np.searchsorted(x_edges[1:-1], x)] = False
    for code in range(count):
        inside = np.pad((cells == code) & unmarked, 1)
        if not inside.any():
            continue
        depth = distance_transform_edt(inside, sampling=size[::-1] / cells.shape)[1:-1, 1:-1]
        deepest = np.argwhere(depth == depth.max())
        row, column = deepest[len(deepest) // 2]
        corners = to_share.transform([(x_edges[column + side], y_edges[row + side]) for side in (0, 1)])
        place = np.clip(corners.mean(axis=0) * size, SMALL, size - SMALL)
        if all(np.abs(place - other).max() > 2 * SMALL for other in taken):
            taken.append(place)
            disc = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0}
            label = ax.annotate(str(code + 1), tuple(place / size), xycoords="axes fraction", bbox=disc)
            label.set(ha="center", va="center", size=SMALL, color=INK)


def is_geometric(values: Sequence[float]) -> bool:
    """Whether ascending values span decades, and are spaced more evenly on a log scale."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 20 * values[0]:
        return False
    middle = (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2
    return middle < ((values[0] * values[-1]) ** 0.5 + (values[0] + values[-1]) / 2) / 2


def cell_edges(values: Sequence[float]) -> list[float]:
    """The borders of a cell around each of ascending values, within their range."""
    if len(values) == 1:
        half = abs(values[0]) / 20 or 0.5
        return [values[0] - half, values[0] + half]
    geometric = is_geometric(values)
    inner = [(low * high) ** 0.5 if geometric else (low + high) / 2 for low, high in pairwise(values)]
    return [values[0], *inner, values[-1]]
