"""The objective over two decisions, with the cases, what is infeasible, and the optimum."""

from typing import TYPE_CHECKING

import numpy as np

from perishopt.plotting.maps import FINE, Plane, draw_map
from perishopt.rendering.canvas import axes
from perishopt.rendering.palette import INK
from perishopt.results.words import number, objective_name
from perishopt.studies.surface import Ranges, surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from perishopt.results import Result


def plot_contour(result: "Result", labels: tuple[str, str], ranges: Ranges, ax: "Axes | None") -> "Axes":
    across, up, held, fixed, outcomes = surface(result, labels, ranges)
    shape = (len(up.levels), len(across.levels))
    cases = np.where(outcomes.feasible, np.array(outcomes.case, dtype=object), "infeasible")
    objective = _cut_at_borders(outcomes.objective.reshape(shape), np.reshape(outcomes.case, shape))
    plane = Plane(across.levels, up.levels, cases.reshape(shape), objective)
    ax = axes(ax, (7.0, 5.0))
    (star,) = ax.plot(across.best, up.best, "*", color=INK, markersize=14, markeredgecolor="white", zorder=5)
    star.set(label="optimum", clip_on=False)
    star.set_visible(all(axis.levels[0] <= axis.best <= axis.levels[-1] for axis in (across, up)))
    place = f"({number(across.best, 4)}, {number(up.best, 4)})"
    words = f"{'as fixed' if fixed else 'optimum'}: {number(result.objective, 7)} at {place}"
    if held:
        words += ", with " + ", ".join(f"{name} held at {number(level, 4)}" for name, level in held.items())
    names = (across.label.replace("_", " "), up.label.replace("_", " "))
    draw_map(ax, plane, names, result.instance.name, objective_name(result.instance), [(star, words)])
    return ax


def _cut_at_borders(objective: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The objective may jump between two cases, where lines drawn across the border would bunch up along it."""
    cut = objective.copy()
    if cases.shape[0] >= FINE:
        cut[1:][cases[1:] != cases[:-1]] = np.nan
    if cases.shape[1] >= FINE:
        cut[:, 1:][cases[:, 1:] != cases[:, :-1]] = np.nan
    return cut
