"""Stock and backlog over the whole horizon, as a table."""

from typing import TYPE_CHECKING

import numpy as np

from perishopt.simulation.numerics import Array
from perishopt.simulation.schedules.calendar import Conditions
from perishopt.simulation.schedules.panels import Accuracy
from perishopt.simulation.schedules.phases import Shortage, Stock
from perishopt.simulation.schedules.pricing import PricedSchedule

if TYPE_CHECKING:
    import pandas as pd

_PANELS = 200  # along the horizon, at least


def trajectory(priced: PricedSchedule) -> "pd.DataFrame":
    import pandas as pd

    calendar, rows = priced.calendar, []
    accuracy = Accuracy(5, 1 + _PANELS // (1 + len(priced.deliveries)), 8)
    stocks, backlogs = priced.each("order_quantity") - priced.each("peak_backlog"), priced.each("peak_backlog")

    def add(kind: type[Stock] | type[Shortage], delivery: float, end: float, first: float, left: float = 0.0) -> None:
        duration = abs(end - delivery)
        known = calendar.known | {"stockout": ages[lot], "cycle_length": lengths[lot]}
        phase = kind(calendar, Conditions(), known, np.array([delivery]), np.array([[duration]]), accuracy)
        if isinstance(phase, Stock):
            phase.left = left
        if duration > 0:
            inside = np.broadcast_to(phase.panels.width > 0, phase.time.shape)
            demand = np.broadcast_to(phase.demand, inside.shape)[inside]
            columns = (
                np.r_[delivery, phase.time[inside], end],
                np.r_[first, phase.level[inside], left],
                np.r_[demand[0], demand, demand[-1]],
            )
            time, level, demand = (column[:: kind.direction] for column in columns)
            rows.append(_rows(time, level * (kind is Stock), level * (kind is Shortage), demand, kind is Stock))

    ages, lengths = priced.each("stockout"), priced.each("cycle_length")
    with np.errstate(all="ignore"):
        lot = 0
        add(Stock, 0.0, priced.opening.end, stocks[0], priced.opening.left)
        for lot, (since, delivery) in enumerate(zip(priced.since, priced.deliveries, strict=True), 1):
            if calendar.instance.shortage:
                add(Shortage, delivery, since, backlogs[lot])
            elif delivery > since:
                rows.append(_rows(np.array([since, delivery]), 0.0, 0.0, 0.0, False))
            add(Stock, delivery, priced.stockouts[lot - 1], stocks[lot])
    if (last := np.append(priced.opening.end, priced.stockouts)[-1]) < calendar.length:
        rows.append(_rows(np.array([last, calendar.length]), 0.0, 0.0, 0.0, False))
    return pd.concat(map(pd.DataFrame, rows), ignore_index=True)


def _rows(
    time: Array, stock: Array | float, backlog: Array | float, demand: Array | float, in_stock: bool
) -> dict[str, object]:
    levels = {"stock": stock, "own": stock, "rented": 0.0, "backlog": backlog}
    return {"time": time, **levels, "demand": demand, "phase": "drawing" if in_stock else "short"}
