"""`Benchmark`, which `bench` returns, and its performance profile."""

import math
import os
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from perishopt.benchmarking.problem_set.problem import Problem
from perishopt.benchmarking.reporting.statistics import MEASURES, performance_ratios, summarise
from perishopt.benchmarking.reporting.trace import trace_text
from perishopt.benchmarking.running.runs import Run
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files.text import replacing
from perishopt.rendering.canvas import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SECONDS = ("build_seconds", "setup_seconds", "solve_seconds", "cpu_seconds")
_MAY_BE_MISSING = ("objective", "gap", "violation", "kkt_residual", *_SECONDS)
_COUNTS = ("iterations", "evaluations", "gradient_evaluations", "hessian_evaluations")
_AXIS_LABELS = {
    "seconds": "Solve time as a multiple of the fastest on that problem",
    "evaluations": "Evaluations of the objective as a multiple of the fewest on that problem",
}
_DASHES = ("-", "--", "-.", ":")  # so that the lines differ without colour too


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """Every run, with the `settings`, the `environment` and the version of each of the `solvers`.

    `options` has all that each solver got, and `reused` counts the runs that were read from the folder.
    """

    settings: dict[str, float]
    environment: dict[str, object] = field(repr=False)
    solvers: dict[str, str]
    options: dict[str, dict[str, object]] = field(default_factory=dict, repr=False)
    reused: int = 0
    _runs: list[Run] = field(repr=False)
    _problems: dict[str, Problem] = field(default_factory=dict, repr=False)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each problem, solver and start, as in `runs.csv`."""
        frame = pd.DataFrame(map(asdict, self._runs))
        return frame.astype(dict.fromkeys(_MAY_BE_MISSING, float) | dict.fromkeys(_COUNTS, "Int64"))

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each solver, the best first, as in `summary.csv`."""
        return summarise(self.runs, self.settings["time_limit"])

    def plot_profile(self, ax: "Axes | None" = None, by: str = "seconds") -> "Axes":
        """Draw the Dolan-Moré performance profile, by `seconds` or by `evaluations` of the objective."""
        if by not in MEASURES:
            raise InstanceError(f"by: must be {' or '.join(MEASURES)}, not {brief(by)}.")
        ratios = performance_ratios(self.runs, by)
        if ratios.columns.empty:
            raise InstanceError(f"by: none of these solvers reports its {by}. Draw the profile by seconds.")
        in_order = [solver for solver in self.summary["solver"] if solver in ratios]
        return _draw_profile(ratios[in_order], _AXIS_LABELS[by], axes(ax))

    def write_trace(self, path: str | os.PathLike[str]) -> None:
        """Write the runs as a GAMS trace file, for PAVER."""
        with replacing(path) as scratch:
            scratch.write_bytes(trace_text(self._runs, self._problems, self.settings["time_limit"]).encode())

    def to_dict(self) -> dict[str, object]:
        """Plain data, as `perishopt bench --json` prints it."""
        summary = self.summary.astype(object).where(self.summary.notna(), None).to_dict("records")
        about = {name: dict(getattr(self, name)) for name in ("settings", "environment", "solvers", "options")}
        runs = [asdict(run) | ({"best_known": None} if math.isinf(run.best_known) else {}) for run in self._runs]
        return about | {"summary": summary, "runs": runs}


def _draw_profile(ratios: pd.DataFrame, label: str, ax: "Axes") -> "Axes":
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
    ax.set(xlabel=label, ylabel="Runs solved")
    ax.grid(alpha=0.3)
    ax.legend(lines, [literal(name) for name in ratios], loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
