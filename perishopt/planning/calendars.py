"""Plan a table of items on a calendar. They share no limits, so each gets the schedule that `solve` gives it."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

from perishopt._version import VERSION
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files.loading import Source
from perishopt.instances.records.forecasts import item_forecasts
from perishopt.instances.schema import Instance, sign
from perishopt.instances.tables import ItemTable, TableSource, read_items
from perishopt.instances.tables.problems import MOST_LISTED
from perishopt.parallel import workers
from perishopt.planning.table import with_inputs
from perishopt.results import FORMAT_VERSION, Result
from perishopt.simulation.schedules.tables import schedule_frame
from perishopt.solving import solve

if TYPE_CHECKING:
    import pandas as pd

_TOTALS = ("order_quantity", "peak_stock", "decayed", "lost", "fill_rate")


@dataclass(frozen=True)
class DeliveryPlan:
    """A schedule for every item of a table. `items` has the result of each that has demand, in the table's order."""

    items: list[Result] = field(repr=False)
    _read: ItemTable = field(repr=False)

    @property
    def status(self) -> str:
        """`optimal` if every item's is, and otherwise that of the first item without a schedule."""
        return next((result.status for result in self.items if result.status != "optimal"), "optimal")

    @property
    def objective(self) -> float | None:
        """The summed cost less the summed profit, over each item's horizon. None unless every item has a schedule."""
        if self.status != "optimal":
            return None
        return sum(sign(result.instance) * (result.objective or 0.0) for result in self.items)

    @property
    def message(self) -> str:
        """What the optimality rests on, or a line for each item without a schedule."""
        if faults := [f"{r.instance.name}: {r.status}. {r.message}" for r in self.items if r.status != "optimal"]:
            more = [f"{len(faults) - MOST_LISTED} more items have no schedule."] * (len(faults) > MOST_LISTED)
            return "\n".join(faults[:MOST_LISTED] + more)
        proven = sum(result.check["basis"] == "proof" for result in self.items)
        which = "all" if proven == len(self.items) else proven or "none"
        return f"Every schedule passed the independent check, and the shortest path proves {which} of them optimal."

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row an item: its totals over the horizon and its shared decisions, then the input's other columns."""
        import pandas as pd

        records = [
            {"name": result.instance.name, "status": result.status, "objective": result.objective}
            | {name: level for name, level in result.policy.items() if not isinstance(level, list)}
            | {name: result.quantities.get(name) for name in _TOTALS}
            | {"basis": result.check.get("basis"), "message": "" if result.policy else result.message}
            for result in self.items
        ]
        idle = self._read.not_ordered
        records += [{"name": n.name, "status": "not ordered", "order_quantity": 0.0, "message": n.reason} for n in idle]
        return with_inputs(pd.DataFrame(records), [*self._read.items, *idle])

    @cached_property
    def schedule(self) -> "pd.DataFrame":
        """A row a delivery, item after item: `name`, any `supplier`, and the columns of `Result.schedule`."""
        supplied = any(item.supplier for item in self._read.items)
        return schedule_frame(
            [
                {"name": item.name} | ({"supplier": item.supplier or ""} if supplied else {}) | row
                for item, result in zip(self._read.items, self.items, strict=True)
                for row in result.schedule_rows
            ]
        )

    def to_dict(self) -> dict[str, object]:
        """Plain data, as `perishopt plan --forecast --json` prints it."""
        return {name: getattr(self, name) for name in ("status", "message", "objective")} | {
            "items": [result.to_dict() for result in self.items],
            "not_ordered": [{"name": row.name, "reason": row.reason} for row in self._read.not_ordered],
            "version": VERSION,
            "format_version": FORMAT_VERSION,
        }


def plan_deliveries(
    table: "TableSource | ItemTable",
    forecast: "TableSource | None" = None,
    *,
    base: Source | None = None,
    daily: bool = False,
    screen: bool = True,
    executor: Executor | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **spelling: str | None,
) -> DeliveryPlan:
    """Find the best schedule of deliveries for every item of a table.

    Args:
        table, base, screen, executor, jobs, scheduler, progress: as for `plan`.
        forecast: a file or a DataFrame with a row for each date and item, a column an item, or a column a date.
            Without it, the table or the base must give each item a demand and `horizon.clock = "calendar"`.
        daily, spelling: how to read the forecast, as for `with_forecast`; `item` names the column of items.
    """
    if isinstance(table, ItemTable) and (forecast is not None or base is not None):
        raise InstanceError("table: has been read already, so it takes no forecast or base. Give its file instead.")
    if forecast is None and (daily or spelling):
        raise InstanceError(f"{next(iter(spelling), 'daily')}: says how to read a forecast. Give one.")
    with workers(executor, jobs, scheduler) as pool:
        if not isinstance(table, ItemTable):
            forecasts = None if forecast is None else item_forecasts(forecast, daily, **spelling)
            table = read_items(table, base, forecasts=forecasts)
        return DeliveryPlan(pool.map(partial(_scheduled, screen=screen), _instances(table), progress), table)


def _instances(table: ItemTable) -> Sequence[Instance]:
    for item in table.items:
        if not item.instance.on_calendar:
            raise InstanceError(
                f"{table.source}: {brief(item.name)} repeats one cycle, and so has no schedule. "
                'Give a forecast, or horizon.clock = "calendar" for every item.'
            )
        if item.delivery_cost:
            raise InstanceError(
                f"{table.source}: delivery_cost: items share no deliveries on a calendar. "
                "Remove it, and put each item's part in costs.order."
            )
    table.warn_of_idle_inputs(None, None)
    return [item.instance for item in table.items]


def _scheduled(instance: Instance, screen: bool) -> Result:
    result = solve(instance, screen=screen)
    result.schedule_rows  # noqa: B018  (cached, so that the workers price the rows)
    return result
