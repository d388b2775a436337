"""The items whose optimal policy misleads, because the model leaves out something that matters for them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from perishopt.instances.fields import Formula, varies
from perishopt.instances.laws import FullBacklog
from perishopt.instances.schema import sign
from perishopt.instances.tables import Item
from perishopt.parallel import Pool
from perishopt.planning.limits import LIMITS, ZERO, named
from perishopt.planning.subproblems.pricing import changed, solve_pricing
from perishopt.planning.table import Row
from perishopt.results.words import number

OUTLASTS, WRITES_OFF = "Outlasts its shelf life", "Writes off what would keep"
WARNINGS = {
    OUTLASTS: "the stock outlasts its shelf life for {items}. The model takes what is carried into the next cycle, "
    "such as a safety stock, to be fresh again, so it does not count that waste. Carry less: lower ordering.service, "
    "or shorten the lead time or the cycle.",
    WRITES_OFF: "the order is driven by writing off what would keep for {items}. The model throws away what is left "
    "at the next delivery, and may order far too much to avoid that. Plan these without ordering.pack and "
    "ordering.minimum, and round each order up.",
}
_LARGER = 1.5  # an order this many times that without write-offs is driven by them
_KEEPS = 0.1  # the share of an order that may decay, in an item whose rest is worth carrying over
_FEW_CYCLES = 4  # in a shelf life, below which the swings of demand cause waste
_NOISE = 1e-6


def with_cautions(
    rows: Sequence[Row], shadow_prices: Mapping[str, float | None], pool: Pool, screen: bool
) -> list[Row]:
    """The rows of a plan, with their `cautions` and `saving_if_dropped`."""
    driven = _driven_by_write_offs(rows, pool, screen)
    return [
        replace(
            row,
            cautions=[OUTLASTS] * _outlasts_shelf_life(row) + [WRITES_OFF] * (index in driven),
            saving_if_dropped=_saving_if_dropped(row, shadow_prices),
        )
        for index, row in enumerate(rows)
    ]


def warnings_of(rows: Sequence[Row]) -> list[str]:
    concerned = {caution: [row.item for row in rows if caution in row.cautions] for caution in WARNINGS}
    return [WARNINGS[caution].format(items=named(items)) for caution, items in concerned.items() if items]


def dropping_advice(rows: Sequence[Row]) -> str:
    """Sentences for the plan's message, or nothing if every item is worth stocking."""
    losing = sorted((row for row in rows if row.saving_if_dropped), key=lambda row: -(row.saving_if_dropped or 0.0))
    if not losing:
        return ""
    return (
        f" At the shadow prices, it costs more to stock {named(row.item for row in losing)} than to lose the sales, "
        f"by up to {number(losing[0].saving_if_dropped, 4)}. Remove one at a time and plan again, as the prices change."
    )


def replay_advice(rows: Sequence[Row]) -> str:
    """Sentences for the plan's message, or nothing if no item has both a random demand and a short shelf life."""
    doubtful = [
        row.item
        for row in rows
        if row.item.instance.demand.deviation
        and (row.item.instance.limits.shelf_life or math.inf) < _FEW_CYCLES * row.result.policy["cycle_length"]
    ]
    if not doubtful:
        return ""
    return (
        f" Expect more waste and lost sales than this for {named(doubtful)}: demand swings, and the shelf life is only "
        "a few cycles. `perishopt replay` shows the cost on your own sales."
    )


def _outlasts_shelf_life(row: Row) -> bool:
    """Whether the last unit of an order is too old when it leaves. It waits behind the stock that was carried over."""
    instance, policy = row.item.instance, row.result.policy
    carried = row.result.quantities.get("safety_stock", 0.0)
    carried += policy.get("ending_stock", 0.0) if instance.leftover and instance.leftover.fate == "kept" else 0.0
    if instance.limits.shelf_life is None or not row.ordered:
        return False
    age = policy["stockout"] + policy["cycle_length"] * carried / row.ordered
    return bool(age > instance.limits.shelf_life * (1 + 10 * _NOISE))


def _driven_by_write_offs(rows: Sequence[Row], pool: Pool, screen: bool) -> set[int]:
    """The items that pay more for write-offs than for orders and holding, or that order far more to avoid them."""
    keeping = [index for index, row in enumerate(rows) if _rest_would_keep(row)]
    paying = {index for index in keeping if _write_off_is_the_main_cost(rows[index])}
    # Where the cycle is free, an order lasts until it is used up, and no size avoids more than another.
    timed = (index for index in keeping if rows[index].multiple or rows[index].has_set_times)
    large = [index for index in timed if rows[index].ordered > _LARGER * _raised(rows[index].item, 0.0)]
    tasks = [(_without_write_offs(rows[index].item), ZERO) for index in large]
    for index, free in zip(large, pool.map_batches(partial(solve_pricing, screen=screen), tasks), strict=True):
        if free.status == "optimal":
            row, best = rows[index], free.columns[0].start
            step = row.item.instance.ordering and row.item.instance.ordering.step
            steps = math.ceil(best["cycle_length"] / step - _NOISE) * step / best["cycle_length"] if step else 1.0
            if row.ordered > _LARGER * _raised(row.item, best["order_quantity"] * steps):
                paying.add(index)
    return paying


def _rest_would_keep(row: Row) -> bool:
    """Whether an order can have a rest, and that would be sold in the next cycle before it decays or expires."""
    rules, amounts, life = row.item.instance.ordering, row.result.quantities, row.item.instance.limits.shelf_life
    if not (rules and (rules.pack or rules.minimum) and amounts["sold"] > 0):
        return False
    rest = max(amounts["written_off"], (rules.pack or 0.0) / 2)
    sold_out = row.result.policy["stockout"] + rest / row.per_time(amounts["sold"])
    return amounts["decayed"] <= _KEEPS * row.ordered and (life is None or sold_out <= life)


def _write_off_is_the_main_cost(row: Row) -> bool:
    costs, amounts = row.result.costs, row.result.quantities
    if amounts["written_off"] <= _NOISE * row.ordered:
        return False
    value = amounts["written_off"] * (costs["purchase"] / row.ordered + costs["decay"] / row.waste)
    return value > costs["order"] + costs["holding"] + (row.item.delivery_cost or 0.0)


def _raised(item: Item, order: float) -> float:
    """The least order of at least this size that the item's pack and minimum allow."""
    rules = item.instance.ordering
    assert rules
    order = max(order, rules.minimum or 0.0)
    return rules.pack * max(math.ceil(order / rules.pack - _NOISE), 1) if rules.pack else order


def _without_write_offs(item: Item) -> Item:
    """The item with any order size and cycle. It pays for whole deliveries, which can only make its order larger."""
    rules: dict[str, object] = dict.fromkeys(("ordering.pack", "ordering.minimum", "ordering.step"))
    if delivery := item.delivery_cost:
        order = item.instance.costs.order
        rules["costs.order"] = f"({order.text}) + {delivery}" if isinstance(order, Formula) else order + delivery
    return changed(item, rules)


def _saving_if_dropped(row: Row, shadow_prices: Mapping[str, float | None]) -> float | None:
    """By how much f + λ·u exceeds the cost of losing all the item's demand. None if not, or if it must be served."""
    instance, amounts, costs = row.item.instance, row.result.quantities, row.result.costs
    may_lose = instance.shortage is not None and not isinstance(instance.shortage, FullBacklog)
    if instance.limits.fill_rate or not (may_lose or instance.objective == "profit"):
        return None
    penalty = instance.costs.lost_sale
    if varies(penalty):
        if not amounts["lost"] > 0:
            return None
        penalty = costs["lost_sale"] / amounts["lost"]
    losing = row.weight * penalty * (amounts["sold"] + amounts["lost"])
    charge = sum((shadow_prices[name] or 0.0) * (row.use[name] or 0.0) for name in LIMITS)
    stocking = sign(instance) * (row.result.objective or 0.0) + charge
    return stocking - losing if stocking - losing > _NOISE * max(abs(stocking), losing, charge) else None
