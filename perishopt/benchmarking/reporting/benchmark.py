"""`Benchmark`, which `bench` returns, and its performance profile."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from perishopt.benchmarking.reporting.statistics import performance_ratios, summarise
from perishopt.benchmarking.running.runs import Run
from perishopt.rendering.canvas import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAY_BE_MISSING = ("objective", "gap", "violation", "build_seconds", "solve_seconds", "cpu_seconds")
_DASHES = ("-", "--", "-.", ":")  # so that the lines differ without colour too


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """Every run, with the `settings`, the `environment` and the version of each of the `solvers`."""

    settings: dict[str, float]
    environment: dict[str, object] = field(repr=False)
    solvers: dict[str, str]
    _runs: list[Run] = field(repr=False)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each problem, solver and start, as in `runs.csv`."""
        frame = pd.DataFrame(map(asdict, self._runs))
        return frame.astype(dict.fromkeys(_MAY_BE_MISSING, float) | {"iterations": "Int64"})

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each solver, the best first, as in `summary.csv`."""
        return summarise(self.runs, self.settings["time_limit"])

    def plot_profile(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the Dolan-Moré performance profile of the solve times."""
        return _draw_profile(performance_ratios(self.runs)[self.summary["solver"]], axes(ax))

    def to_dict(self) -> dict[str, object]:
        """Plain data, as `perishopt bench --json` prints it."""
        summary = self.summary.astype(object).where(self.summary.notna(), None).to_dict("records")
        about = {name: dict(getattr(self, name)) for name in ("settings", "environment", "solvers")}
        return about | {"summary": summary, "runs": [asdict(run) for run in self._runs]}


def _draw_profile(ratios: pd.DataFrame, ax: "Axes") -> "Axes":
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
