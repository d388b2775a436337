"""A priced schedule as plain data: its accounts, a row a delivery, and the stock over the whole horizon."""

import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from perishopt.instances.calendars import dates_of
from perishopt.instances.formulas.tree import T
from perishopt.instances.schema import Instance
from perishopt.instances.stocks.chain import Link
from perishopt.instances.stocks.presets import WAREHOUSES
from perishopt.simulation.numerics import Array
from perishopt.simulation.schedules.accuracy import Accuracy
from perishopt.simulation.schedules.calendar import Calendar, Conditions
from perishopt.simulation.schedules.phases import LotPhase
from perishopt.simulation.schedules.pricing import PricedSchedule, price_schedule

if TYPE_CHECKING:
    import pandas as pd

_PIECES = 200  # along the horizon, at least
_CELLS, _KEPT = 256, 64  # in each piece; and one edge in this many becomes a row
COLUMNS = ("time", "order_quantity", "stockout", "decayed", "lost", "cost")


def accounts_of(priced: PricedSchedule) -> dict[str, Any]:
    """`policy`, `quantities`, `costs` and `revenue`, as a result has them."""
    own = priced.calendar.instance.decisions.named
    shared = {name: int(x) if name in own and own[name].integer else x for name, x in priced.calendar.decisions.items()}
    events = {"deliveries": priced.deliveries.tolist(), "stockouts": priced.stockouts.tolist()}
    policy = {"cycles": len(priced.deliveries), **events, **shared}
    return {"policy": policy, "quantities": priced.quantities, "costs": priced.costs, "revenue": priced.revenue}


def price_policy(instance: Instance, policy: Mapping[str, Any]) -> PricedSchedule:
    shared = {name: level for name, level in policy.items() if name not in ("cycles", "deliveries", "stockouts")}
    return price_schedule(Calendar(instance, shared), np.array(policy["deliveries"]), np.array(policy["stockouts"]))


def schedule_rows(priced: PricedSchedule) -> list[dict[str, float | str]]:
    """With a dated forecast, `date` is when a lot arrives, and `stockout_date` the day of its last sale."""
    amounts, cost = priced.lots.amounts, sum(priced.lots.costs.values())
    columns = (
        priced.deliveries,
        amounts["order_quantity"],
        priced.stockouts,
        amounts["decayed"],
        amounts["lost"],
        cost,
    )
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in np.array(columns).T.tolist()]
    arrivals, ends = (
        dates_of(priced.calendar.instance, times.tolist()) for times in (priced.deliveries, priced.stockouts)
    )
    if arrivals is None or ends is None:
        return rows
    whole_days = all(moment.time() == datetime.time() for moment in arrivals)
    return [
        {"date": str(arrival.date()) if whole_days else arrival.isoformat(" ", "minutes")}
        | row
        | {"stockout_date": str(max(arrival, end - datetime.timedelta(minutes=1)).date())}
        for row, arrival, end in zip(rows, arrivals, ends, strict=True)
    ]


def schedule_frame(rows: list[dict[str, float | str]]) -> "pd.DataFrame":
    import pandas as pd

    frame = pd.DataFrame(rows, columns=None if rows else COLUMNS)
    dated = (name for name in ("date", "stockout_date") if name in frame)
    return frame.assign(**{name: pd.to_datetime(frame[name], format="ISO8601") for name in dated})


def with_plain_dates(frame: "pd.DataFrame") -> "pd.DataFrame":
    """For a file: a column of dates that are all at midnight loses its times."""
    moments = frame.select_dtypes("datetime")
    return frame.assign(
        **{str(name): column.dt.date for name, column in moments.items() if column.equals(column.dt.normalize())}
    )


def trajectory(priced: PricedSchedule) -> "pd.DataFrame":
    import pandas as pd

    calendar, chain, rows = priced.calendar, priced.calendar.chain, []
    accuracy = Accuracy((_CELLS,), 1 + _PIECES // (1 + len(priced.deliveries)), 8)

    def add(link: Link, lot: int, delivery: float, end: float, left: float = 0.0) -> None:
        if end == delivery:
            return
        known = calendar.known | {name: priced.each(name)[lot] for name in ("stockout", "cycle_length")}
        times = np.array([delivery]), np.array([[abs(end - delivery)]])
        (run,) = LotPhase(calendar, link, Conditions(), known, *times, accuracy, left).runs
        (stock,), shown = link.anchors, np.s_[0, 0, 0, run.cells.pieces.spans.ravel() > 0, ::_KEPT]
        demand = run.at_edges(link.laws["demand"])[shown]
        time, level = run.at_edges(T)[shown].ravel(), run.levels_at_edges(stock)[shown].ravel()
        time[[0, -1]] = sorted((delivery, end))
        rows.append(_rows(time, level * link.has_stock, level * (not link.has_stock), demand.ravel(), link.has_stock))

    with np.errstate(all="ignore"):
        add(chain.main, 0, 0.0, priced.opening.end, priced.opening.left)
        for lot, (since, delivery) in enumerate(zip(priced.since, priced.deliveries, strict=True), 1):
            if chain.waiting:
                add(chain.waiting, lot, delivery, min(since, delivery))
            elif delivery > since:
                rows.append(_rows(np.array([since, delivery]), 0.0, 0.0, 0.0, False))
            add(chain.main, lot, delivery, priced.stockouts[lot - 1])
    if (last := np.append(priced.opening.end, priced.stockouts)[-1]) < calendar.length:
        rows.append(_rows(np.array([last, calendar.length]), 0.0, 0.0, 0.0, False))
    return pd.concat(map(pd.DataFrame, rows), ignore_index=True)


def _rows(
    time: Array, stock: Array | float, backlog: Array | float, demand: Array | float, in_stock: bool
) -> dict[str, object]:
    levels = {"stock": stock, **dict.fromkeys(WAREHOUSES, 0.0), WAREHOUSES[0]: stock, "backlog": backlog}
    return {"time": time, **levels, "demand": demand, "phase": "drawing" if in_stock else "short"}
