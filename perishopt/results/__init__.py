"""What `solve` and `evaluate` return."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypedDict

from perishopt._version import VERSION
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import Instance

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

FORMAT_VERSION = 1


class CaseRow(TypedDict):
    case: str
    storage: str
    status: str
    objective: float | None
    best: bool


@dataclass(frozen=True, kw_only=True)
class PricedPolicy:
    """A policy with its accounts, all from the independent integration.

    Costs and quantities are per cycle. On a calendar they are totals, and the peaks are the largest.
    """

    instance: Instance = field(repr=False)
    objective: float | None = None
    policy: dict[str, Any] = field(default_factory=dict)
    quantities: dict[str, float] = field(default_factory=dict, repr=False)
    costs: dict[str, float] = field(default_factory=dict, repr=False)
    revenue: float | None = field(default=None, repr=False)

    @cached_property
    def definitions(self) -> dict[str, float | None]:
        """Each of the instance's `[definitions]` that has one value under the policy; None where it is undefined."""
        from perishopt.results.definitions import definition_values

        return definition_values(self.instance, self.policy, self.quantities)

    @cached_property
    def trajectory(self) -> "pd.DataFrame":
        """`time`, `stock` (`own` plus `rented`), `backlog`, `demand` and `phase` over one cycle, or a calendar.

        With `[stocks]` or `[random]` it has `time`, a column for each stock, and `phase`.
        """
        import pandas as pd

        from perishopt.simulation.schedules import tables
        from perishopt.simulation.trajectory import trajectory

        if self.instance.is_described:
            from perishopt.simulation.stocks import tables as stock_tables

            return stock_tables.trajectory(self.instance, self.policy)
        columns = ["time", "stock", "own", "rented", "backlog", "demand", "phase"]
        if self.policy and self.instance.on_calendar:
            return tables.trajectory(tables.price_policy(self.instance, self.policy))
        return trajectory(self.instance, self.policy) if self.policy else pd.DataFrame(columns=columns)

    @cached_property
    def schedule_rows(self) -> list[dict[str, float | str]]:
        """`schedule` as plain data, with its dates as text."""
        from perishopt.simulation.schedules import tables

        if not self.instance.on_calendar:
            name = self.instance.name or "instance"
            raise InstanceError(f'{name}: one cycle repeats, so there is no schedule. Set horizon.clock = "calendar".')
        return tables.schedule_rows(tables.price_policy(self.instance, self.policy)) if self.policy else []

    @cached_property
    def schedule(self) -> "pd.DataFrame":
        """On a calendar, a row a delivery: `time`, `order_quantity`, `stockout`, `decayed`, `lost` and `cost`.

        With a dated forecast, `date` is when it arrives, and `stockout_date` the day on which its last unit sells.
        """
        from perishopt.simulation.schedules.tables import schedule_frame

        return schedule_frame(self.schedule_rows)

    def plot_stock(self, ax: "Axes | None" = None) -> "Axes":
        """Draw stock, by warehouse, and backlog over the cycle; on a calendar, with demand, over the horizon."""
        from perishopt.plotting.stock import plot_stock

        self._require_policy()
        return plot_stock(self, ax, self.instance.name)

    def _require_policy(self) -> None:
        if not self.policy:
            raise InstanceError(f"{self.instance.name or 'instance'}: has no optimum, so there is no policy to draw.")

    def _repr_html_(self) -> str:
        from perishopt.reporting.report import notebook_view

        return notebook_view(self)

    def _saved(self, **own: Any) -> dict[str, Any]:
        names = ("objective", "policy", "quantities", "costs", "revenue", "definitions")
        accounts = {name: getattr(self, name) for name in names}
        accounts |= {"schedule": self.schedule_rows} if self.instance.on_calendar else {}
        origin = {"instance": self.instance.to_dict(), "version": VERSION, "format_version": FORMAT_VERSION}
        return copy.deepcopy({"name": self.instance.name} | own | accounts | origin)


@dataclass(frozen=True, kw_only=True)
class Evaluation(PricedPolicy):
    """A given policy, priced. `violations` has a sentence for each rule or limit that it breaks."""

    violations: dict[str, str] = field(default_factory=dict)

    @property
    def feasible(self) -> bool:
        return not self.violations

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `perishopt evaluate --json` prints it."""
        return self._saved(feasible=self.feasible, violations=self.violations)


@dataclass(frozen=True, kw_only=True)
class Result(PricedPolicy):
    """The outcome of a solve. There is a policy and an objective only if `status` is `optimal`."""

    status: str
    message: str = field(default="", repr=False)
    case: str | None = None
    check: dict[str, Any] = field(default_factory=dict, repr=False)
    shadow_prices: dict[str, float | None] = field(default_factory=dict, repr=False)
    variables: dict[str, float | bool | None] = field(default_factory=dict, repr=False)  # those that `extend` added
    search: dict[str, Any] | None = field(default=None, repr=False)  # the local solves, and the optima that they found
    certificate: dict[str, Any] | None = field(default=None, repr=False)
    strategy: dict[str, Any] | None = field(default=None, repr=False)
    # With `[random]`: the policy that is best for the mean values, and its expected objective under the true laws.
    mean_value_policy: dict[str, Any] | None = field(default=None, repr=False)
    _cases: list[CaseRow] = field(default_factory=list, repr=False)
    _scenarios: list[dict[str, float]] = field(default_factory=list, repr=False)

    @cached_property
    def scenarios(self) -> "pd.DataFrame":
        """With `[random]`, a row for each draw: its parameters and `weight`, and its cycle's length and sums.

        The ends of a continuous law's range are rows of weight 0. Constraints hold there too.
        """
        import pandas as pd

        return pd.DataFrame(self._scenarios)

    @cached_property
    def cases(self) -> "pd.DataFrame":
        """Every case with its `storage`, `status` and `objective`; `best` marks the winner."""
        import pandas as pd

        return pd.DataFrame(self._cases, columns=["case", "storage", "status", "objective", "best"])

    def plot_cost(self, decision: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the best objective at each value of a decision, coloured by case, with the closed forms' policies.

        `decision` is a name in `policy`; by default the first that is free, starting from the cycle's length.
        Each point is a solve, so give the same `options`, such as `extend`, as you gave `solve`.
        """
        from perishopt.plotting.cost import plot_cost

        self._require_policy()
        return plot_cost(self, None, decision, ax, self.instance.name, options)

    def plot_contour(
        self, across: str, up: str, ax: "Axes | None" = None, *, ranges: Mapping[str, Sequence[float]] | None = None
    ) -> "Axes":
        """Draw contour lines of the objective over two decisions, with the cases, what is infeasible, and the optimum.

        The other free decisions keep their optimal values. `ranges` may give the two ends of either axis, as in
        `{"cycle_length": (0.5, 2)}`. What an `extend` added to the model is not shown.
        """
        from perishopt.plotting.contour import plot_contour

        self._require_policy()
        return plot_contour(self, (across, up), {} if ranges is None else ranges, ax)

    def write_report(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write one self-contained HTML page. `options` are as for `plot_cost`."""
        from perishopt.reporting.report import write_report

        write_report(self, path, None, options)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `perishopt solve --json` prints it."""
        outcome = {"status": self.status, "message": self.message, "case": self.case}
        evidence: dict[str, object] = {
            "cases": self._cases,
            "check": self.check,
            "search": self.search,
            "certificate": self.certificate,
            "strategy": self.strategy,
        }
        if self.instance.random.named:
            evidence |= {"scenarios": self._scenarios, "mean_value_policy": self.mean_value_policy}
        return self._saved(**outcome, **evidence, shadow_prices=self.shadow_prices, variables=self.variables)
