"""Order sizes as a person would write them, rounded so that every rule and limit still holds.

The simulator runs each item with the round order on either side of its exact one. Each item starts with the nearest
that keeps its own rules. While a shared limit is passed, those to which it matters least take their next choice.
The last choice is always the exact order, so this ends within the limits.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from perishopt.instances.data import Data, data_of
from perishopt.planning.limits import LIMITS, ZERO, use_of
from perishopt.planning.table import Row
from perishopt.simulation.batches import price_each_accurately
from perishopt.simulation.completion import Partial
from perishopt.simulation.policies import Policies, side
from perishopt.simulation.pricing import KEPT, Priced
from perishopt.solvers.types import Vector

NOISE = 1e-7  # the relative error of a solver's number
# A round order runs out a little before or after the exact one, which breaks none of these.
_RULES_OF_TIME = ("ordering.step", "cycles", "fix.")


class RoundedOrder(NamedTuple):
    """An item's order and safety stock on the sheet, with the order's value and their use of the shared limits."""

    units: float
    safety_stock: float
    value: float
    use: Vector


def rounded(value: float, way: Callable[[float], int] = round) -> float:
    """A whole number from 10 up, and two significant digits below.

    >>> rounded(342.047), rounded(2.44351), rounded(345.8), rounded(79.025, math.ceil)
    (342.0, 2.4, 346.0, 80.0)
    """
    decimals = max(0, 1 - math.floor(math.log10(abs(value) or 1)))
    scaled = value * 10**decimals
    return (round if math.isclose(scaled, round(scaled), rel_tol=NOISE) else way)(scaled) / 10**decimals


def tidy(value: float) -> float:
    """The number without a solver's last digits."""
    return float(round(value)) if math.isclose(value, round(value), rel_tol=NOISE) else float(f"{value:.7g}")


def rounded_orders(rows: Sequence[Row], limits: Vector) -> list[RoundedOrder]:
    """An order for each item of a plan that keeps these shared limits."""
    sizes = [_sizes(row) for row in rows]
    requests = [_request(row, own) for row, own in zip(rows, sizes, strict=True) if len(own)]
    simulated = iter(price_each_accurately(requests, NOISE, False))
    allowed = (_allowed(own, next(simulated)) if len(own) else [] for own in sizes)
    choices = list(map(_choices, rows, allowed))
    chosen = [own[0] for own in choices]
    excess = sum((order.use for order in chosen), ZERO) - limits * (1 + NOISE)
    moves = [(index, order) for index, own in enumerate(choices) for order in own[1:-1]]
    moves.sort(key=lambda move: _reluctance(rows[move[0]], move[1]))
    moves += [(index, own[-1]) for index, own in enumerate(choices)]
    for index, order in moves:
        change = order.use - chosen[index].use
        if ((change < 0) & (excess > 0)).any():
            chosen[index], excess = order, excess + change
    # The last moves may have eased one limit at the cost of another.
    return [own[-1] for own in choices] if (excess > 0).any() else chosen


def _sizes(row: Row) -> Vector:
    """The round orders below and above the exact one. There are none if it is round, or if a rule has settled it."""
    instance, exact = row.item.instance, row.ordered
    least = (instance.ordering and instance.ordering.minimum) or 0.0
    sizes = np.maximum([rounded(exact, math.floor), rounded(exact, math.ceil)], least)
    settled = "packs" in row.result.policy or instance.fix.order_quantity or np.isclose(sizes, exact, NOISE, 0).any()
    return sizes[:0] if settled else sizes


def _request(row: Row, sizes: Vector) -> tuple[Data, Partial]:
    """The item's policy with orders of these sizes, on the same side of each condition, such as a discount's."""
    data, policy = data_of(row.item.instance), row.result.policy
    held = {name: policy[name] for name in data.controls if name != "written_off"}
    held |= {side(index): float(holds) for index, holds in enumerate(row.sides)}
    decisions = Policies({name: np.full(len(sizes), level, dtype=float) for name, level in held.items()})
    decisions |= {"order_quantity": sizes, "storage": np.full(len(sizes), data.chain.code(policy["storage"]))}
    if row.item.instance.shortage:
        # The times grow with the order, and the longer of the two phases takes up what is left over.
        scaled = "cycle_length" if 2 * policy["stockout"] > policy["cycle_length"] else "stockout"
        decisions[scaled] = policy[scaled] * sizes / row.ordered
    return data, Partial(decisions, may_skip_lead=True)


def _allowed(sizes: Vector, priced: Priced) -> list[dict[str, float]]:
    """The amounts under each order size that keeps the item's own rules."""
    rules = [excess for name, excess in priced.excess.items() if not name.startswith(_RULES_OF_TIME)]
    kept = (np.max(rules, axis=0) <= KEPT) & np.isclose(priced.quantities["order_quantity"], sizes, KEPT, 0)
    amounts = priced.amounts() | {"order_quantity": sizes}
    return [{name: float(amount[index]) for name, amount in amounts.items()} for index in np.flatnonzero(kept)]


def _choices(row: Row, allowed: Sequence[dict[str, float]]) -> list[RoundedOrder]:
    """Each allowed size with the safety stock rounded either way, from the most welcome to the exact order."""
    exact = row.result.quantities | {"order_quantity": tidy(row.ordered), "cost.purchase": row.result.costs["purchase"]}
    safety, own_capacity, choices = exact.get("safety_stock", 0.0), row.item.instance.limits.capacity, []
    for amounts in allowed or [exact]:
        size, peak = amounts["order_quantity"], amounts["peak_stock"] - amounts.get("safety_stock", 0.0)
        if size > row.ordered:  # whatever is added to an order may have to be stored
            peak = max(peak, exact["peak_stock"] - safety + size - row.ordered)
        for reserve in {rounded(safety, math.ceil), rounded(safety, math.floor)}:
            if own_capacity is None or peak + reserve <= own_capacity * (1 + KEPT):
                use = np.array(use_of(row.item, amounts | {"peak_stock": peak + reserve}))
                choices.append(RoundedOrder(size, reserve, amounts["cost.purchase"], use))
    choices.sort(key=lambda order: _reluctance(row, order))
    use = np.array([row.use[name] for name in LIMITS])
    return [*choices, RoundedOrder(exact["order_quantity"], tidy(safety), exact["cost.purchase"], use)]


def _reluctance(row: Row, order: RoundedOrder) -> tuple[bool, float]:
    """A key that sorts orders by their distance from the exact one, but last those that cut into the safety stock."""
    safety = row.result.quantities.get("safety_stock", 0.0)
    return order.safety_stock < safety * (1 - NOISE), abs(order.units - row.ordered) / (row.ordered or 1)
