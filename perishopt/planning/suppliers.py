"""Shared deliveries, the joint replenishment problem.

A supplier comes every T and is paid K each time. Its item i comes with every mᵢ-th delivery, so the supplier adds K/T
to the loss, and ties the cycles: cycle_lengthᵢ = mᵢ·T.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.tables import Item, ItemTable
from perishopt.planning.limits import named, objective_unit
from perishopt.planning.subproblems.columns import Column, Delivery
from perishopt.planning.subproblems.pricing import changed

_MOST_STEPS = 1000  # of the longest, in a supplier's own step


@dataclass(frozen=True)
class Supplier:
    """`members` are the positions of its items, and its cycle is a whole multiple of any `step`."""

    name: str
    cost: float
    step: float | None
    members: list[int]

    def deliver(self, column: Column, cycle: float, multiple: int) -> Column:
        """A member's column as one of these deliveries. The members bear equal shares of their cost."""
        share = self.cost / cycle / len(self.members)
        return replace(column, loss=column.own_loss + share, delivery=Delivery(cycle, multiple, share))


def suppliers_of(items: Sequence[Item]) -> list[Supplier]:
    """Those whose items share deliveries. Free deliveries that may come at any time tie nothing."""
    members: dict[str, list[int]] = {}
    for index, item in enumerate(items):
        if item.supplier and item.delivery_cost is not None:
            members.setdefault(item.supplier, []).append(index)
    suppliers = [
        Supplier(name, items[own[0]].delivery_cost or 0.0, _common_step([items[i] for i in own]), own)
        for name, own in members.items()
    ]
    return [supplier for supplier in suppliers if supplier.cost or supplier.step]


def _step(item: Item) -> float | None:
    return item.instance.ordering.step if item.instance.ordering else None


def _common_step(items: Sequence[Item]) -> float | None:
    """The least common multiple of the steps that the items give."""
    steps = sorted(set(filter(None, map(_step, items))))
    if not steps:
        return None
    ratios = [Fraction(steps[-1] / step).limit_denominator(_MOST_STEPS) for step in steps]
    if not all(math.isclose(ratio * step, steps[-1], rel_tol=1e-9) for ratio, step in zip(ratios, steps, strict=True)):
        raise InstanceError(
            f"ordering.step: the items of {brief(items[0].supplier)} come on one vehicle, and no cycle fits their "
            f"steps of {', '.join(f'{step:g}' for step in steps[:5])}. Give them the same step."
        )
    return steps[-1] * math.lcm(*(ratio.denominator for ratio in ratios))


def with_shared_deliveries(table: ItemTable) -> ItemTable:
    """The table, in which each item has the step of its supplier's cycle."""
    items = list(table.items)
    for supplier in suppliers_of(items):
        instances = {index: items[index].instance for index in supplier.members}
        if unfit := [i for i, own in instances.items() if own.discounting or objective_unit(own) != "per unit time"]:
            raise InstanceError(
                f"{table.source}: delivery_cost: deliveries are shared only in an endless cycle with an objective per "
                f"unit time. Remove the horizon, discounting or cost_per_cycle of {named(items[i] for i in unfit)}, "
                "or add the delivery to costs.order."
            )
        for index in supplier.members:
            if _step(items[index]) != supplier.step:
                items[index] = changed(items[index], {"ordering.step": supplier.step})
    return replace(table, items=tuple(items))
