"""The order sheet: a plan's policies by supplier, rounded as a person would write them."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from perishopt.planning.table import Row

if TYPE_CHECKING:
    import pandas as pd

_NOISE = 1e-7  # the relative error of a solver's number
_WHERE_NOT_ZERO = ("Safety stock", "Order value")
TEXT_COLUMNS, MONEY_COLUMNS = ("Supplier", "Item"), ("Order value", "Sell at", "Saving")


def rounded(value: float, way: Callable[[float], int] = round) -> float:
    """A whole number from 10 up, and two significant digits below. A number that is short already stays.

    >>> rounded(342.047), rounded(2.44351), rounded(10.5), rounded(79.025, math.ceil)
    (342.0, 2.4, 10.5, 80.0)
    """
    for short in (float(round(value)), float(f"{value:.4g}")):
        if math.isclose(value, short, rel_tol=_NOISE):
            return short
    decimals = max(0, 1 - math.floor(math.log10(abs(value))))
    return way(value * 10**decimals) / 10**decimals


def money(value: float) -> float:
    """To two decimals, or two significant digits where that is finer."""
    return round(value, 2) if abs(value) >= 0.1 else float(f"{value + 0.0:.2g}")


def order_sheet(rows: Sequence[Row]) -> "pd.DataFrame":
    """A supplier's items keep the table's order, and those without one come last. Empty columns are left out."""
    import pandas as pd

    by_supplier = sorted(rows, key=lambda row: (not row.supplier, row.supplier.casefold()))
    sheet = pd.DataFrame([_order(row) for row in by_supplier]).dropna(axis="columns", how="all")
    return sheet.drop(columns=[name for name in _WHERE_NOT_ZERO if name in sheet and not sheet[name].any()])


def _order(row: Row) -> dict[str, str | float | None]:
    policy, amounts, rules = row.result.policy, row.result.quantities, row.item.instance.ordering
    exact, packs, multiple = row.ordered, policy.get("packs"), row.multiple or 1
    # What an ordering rule has settled is not rounded away.
    quantity = _tidy(exact) if packs else max(rounded(exact), (rules and rules.minimum) or 0.0)
    delivery = (_tidy if rules and rules.step else rounded)(policy["cycle_length"] / multiple)

    def units(amount: float | None, way: Callable[[float], int] = round) -> float | None:
        """No finer than the order's fourth digit, so that a trace of waste is 0."""
        decimals = max(0, 3 - math.floor(math.log10(exact or 1)))
        return None if amount is None else round(rounded(amount, way), decimals) + 0.0

    return {
        "Supplier": row.supplier or None,
        "Item": row.item.name,
        "Packs": packs and round(packs),
        "Units a pack": packs and _tidy(exact / round(packs)),
        "Units": quantity,
        "Every": _tidy(delivery * multiple),
        "Supplier comes every": row.multiple and delivery,
        "Reorder point": units(amounts.get("reorder_point"), math.ceil),
        "Safety stock": units(amounts.get("safety_stock"), math.ceil),
        "Waste an order": units(row.waste),
        "Waste (%)": round(100 * row.waste_share, 1),
        "Order value": money(row.result.costs["purchase"] * quantity / (exact or 1)),
        "Sell at": money(policy["price"]) if "price" in policy else None,
        "Units today": _tidy(row.current.quantities["order_quantity"]) if row.current else None,
        "Saving": None if row.saving is None else money(row.saving),
    }


def _tidy(value: float) -> float:
    """Without the solver's last digits."""
    return float(round(value)) if math.isclose(value, round(value), rel_tol=_NOISE) else float(f"{value:.6g}")
