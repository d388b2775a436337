"""The order sheet: a plan's policies by supplier, rounded as a person would write them."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from perishopt.planning.cautions import OUTLASTS
from perishopt.planning.rounding import NOISE, RoundedOrder, rounded, rounded_orders, tidy
from perishopt.planning.table import Row
from perishopt.solvers.types import Vector

if TYPE_CHECKING:
    import pandas as pd

_WHERE_NOT_ZERO = ("Safety stock", "Order value")
_ALWAYS = ("Waste an order", "Waste (%)")
TEXT_COLUMNS, MONEY_COLUMNS = ("Supplier", "Item", "Follow", "Caution"), ("Order value", "Sell at", "Saving")
TIME_COLUMNS = ("Every", "Supplier comes every")


def money(value: float) -> float:
    """To two decimals, or two significant digits where that is finer."""
    return round(value, 2) if abs(value) >= 0.1 else float(f"{value + 0.0:.2g}")


def order_sheet(rows: Sequence[Row], limits: Vector) -> "pd.DataFrame":
    """A supplier's items keep the table's order, and those without one come last. Empty columns are left out."""
    import pandas as pd

    rows = sorted(rows, key=lambda row: (not row.supplier, row.supplier.casefold()))
    deliveries = supplier_cycles(rows)
    lines = zip(rows, rounded_orders(rows, limits), strict=True)
    sheet = pd.DataFrame([_line(row, order, deliveries.get(row.supplier)) for row, order in lines])
    empty = [name for name in sheet if name not in _ALWAYS and sheet[name].isna().all()]
    empty += [name for name in _WHERE_NOT_ZERO if name in sheet and not sheet[name].any()]
    return sheet.drop(columns=empty + ["Follow"] * ("Reorder point" in empty))


def supplier_cycles(rows: Sequence[Row]) -> dict[str, float]:
    """The rounded cycle of each supplier whose items share deliveries."""
    members: dict[str, list[Row]] = {}
    for row in rows:
        if row.multiple:
            members.setdefault(row.supplier, []).append(row)
    return {name: _rounded_cycle(own) for name, own in members.items()}


def _rounded_cycle(rows: Sequence[Row]) -> float:
    """The time between the deliveries that these items come with. It is rounded down where a limit on time says so."""
    exact = rows[0].result.policy["cycle_length"] / (rows[0].multiple or 1)
    if any(row.has_set_times for row in rows):
        return tidy(exact)
    stretch = rounded(exact) / exact
    limited = (
        (row.result.policy[time] * stretch, limit)
        for row in rows
        for time, limit in (
            ("stockout", row.item.instance.limits.shelf_life),
            ("cycle_length", row.item.instance.limits.cycle_length),
        )
    )
    too_long = any(limit is not None and time > limit * (1 + NOISE) for time, limit in limited)
    return rounded(exact, math.floor if too_long else round)


def _line(row: Row, order: RoundedOrder, delivery: float | None) -> dict[str, str | float | None]:
    policy, amounts, packs = row.result.policy, row.result.quantities, row.result.policy.get("packs")

    def units(amount: float | None, way: Callable[[float], int] = round) -> float | None:
        """No finer than the order's fourth digit, so that a trace of waste is 0."""
        decimals = max(0, 3 - math.floor(math.log10(row.ordered or 1)))
        return None if amount is None else round(rounded(amount, way), decimals) + 0.0

    # A reorder point moves the order in time, which a timetable, a write-off or a production run does not allow.
    timed = row.has_set_times or row.multiple or row.item.instance.production or units(amounts.get("written_off"))
    uncounted = OUTLASTS in row.cautions and not units(row.waste)
    return {
        "Supplier": row.supplier or None,
        "Item": row.item.name,
        "Packs": packs and round(packs),
        "Units a pack": packs and tidy(row.ordered / round(packs)),
        "Units": order.units,
        "Every": tidy(delivery * row.multiple) if delivery and row.multiple else _rounded_cycle([row]),
        "Supplier comes every": row.multiple and delivery,
        "Reorder point": units(amounts.get("reorder_point"), math.ceil),
        "Safety stock": order.safety_stock if "safety_stock" in amounts else None,
        "Waste an order": math.nan if uncounted else units(row.waste),
        "Waste (%)": math.nan if uncounted else round(100 * row.waste_share, 1),
        "Order value": money(order.value),
        "Sell at": money(policy["price"]) if "price" in policy else None,
        "Units today": tidy(row.current.quantities["order_quantity"]) if row.current else None,
        "Saving": None if row.saving is None else money(row.saving),
        "Follow": "Reorder point" if "reorder_point" in amounts and not timed else "Every",
        "Caution": "; ".join(row.cautions) or None,
    }
