"""What `bench` returns."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from perishopt.benchmarking.reporting.profile import draw_profile
from perishopt.benchmarking.reporting.statistics import performance_ratios, summarise
from perishopt.benchmarking.running.runs import Run
from perishopt.rendering.canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAY_BE_MISSING = ("objective", "gap", "violation", "build_seconds", "solve_seconds", "cpu_seconds")


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """Every run, with the `settings`, the `environment` and the version of each of the `solvers`."""

    settings: dict[str, Any]
    environment: dict[str, Any] = field(repr=False)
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
        return draw_profile(performance_ratios(self.runs)[self.summary["solver"]], axes(ax))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `perishopt bench --json` prints it."""
        summary = self.summary.astype(object).where(self.summary.notna(), None).to_dict("records")
        about = {name: dict(getattr(self, name)) for name in ("settings", "environment", "solvers")}
        return about | {"summary": summary, "runs": [asdict(run) for run in self._runs]}
