"""Draw the performance profile of Dolan and Moré."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from perishopt.rendering.canvas import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", "-.", ":")  # so that the lines differ without colour too


def draw_profile(ratios: pd.DataFrame, ax: "Axes") -> "Axes":
    """A line for each column of `ratios`: the share of runs whose ratio is at most x."""
    values = ratios.to_numpy()
    widest = max(1.5 * values[np.isfinite(values)].max(initial=1.0), 4.0)
    lines = []
    for number, solver in enumerate(ratios):
        steps = np.unique([1.0, *ratios[solver][np.isfinite(ratios[solver])], widest])
        shares = np.searchsorted(np.sort(ratios[solver]), steps, side="right") / len(ratios)
        lines += ax.step(steps, shares, where="post", linestyle=_DASHES[number % len(_DASHES)])
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.set(xlim=(1, widest), ylim=(-0.02, 1.02))
    ax.set(xlabel="Solve time as a multiple of the fastest on that problem", ylabel="Runs solved")
    ax.grid(alpha=0.3)
    ax.legend(lines, [literal(name) for name in ratios], loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
