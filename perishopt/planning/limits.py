"""What the items of a plan share: the limits, with an item's use of each, and the unit of their objectives.

Limits, uses and Lagrange multipliers are vectors in the order of `LIMITS`. A limit that is not set is infinite.
"""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.fields import varies
from perishopt.instances.schema import Instance, sign
from perishopt.instances.tables import Item, ItemTable
from perishopt.solvers.types import Expression, Vector

LIMITS = ("capacity", "budget")
ZERO = np.zeros(len(LIMITS))
ROUNDING = 1e-9  # the relative excess over a limit that counts as rounding
_LARGEST = 1e100
_MOST_NAMED = 5


def use_of(item: Item, amounts: Mapping[str, Expression]) -> list[Expression]:
    """An item's use of each limit, from its quantities and costs by name: numbers, or a model's variables."""
    return [rate * amounts[name] for rate, name in zip(unit_use(item).tolist(), _amounts(item), strict=True)]


def typical_use(item: Item, amounts: Mapping[str, float]) -> Vector:
    """The size of an item's use, which is not 0 where it keeps no stock."""
    return np.abs(use_of(item, {**amounts, "peak_stock": amounts["order_quantity"]}))


def _amounts(item: Item) -> tuple[str, str]:
    return "peak_stock", "cost.purchase" if varies(item.instance.costs.purchase) else "order_quantity"


def charged(item: Item) -> list[str]:
    """The amount to which each use is proportional, by its name in `Charges`."""
    return [name.removeprefix("cost.") for name in _amounts(item)]


def unit_use(item: Item) -> Vector:
    """The slope of `use_of` in each amount that is `charged`."""
    purchase = item.instance.costs.purchase
    return np.array([item.volume, 1.0 if varies(purchase) else purchase])


def limits_value(multipliers: Vector, limits: Vector) -> float:
    """λ·b, in which a limit that is not set has the multiplier 0."""
    return float(multipliers @ np.where(multipliers > 0, limits, 0.0))


def by_limit(vector: Vector | None = None) -> dict[str, float | None]:
    return dict.fromkeys(LIMITS) if vector is None else dict(zip(LIMITS, vector.tolist(), strict=True))


def shared_limits(*levels: float | None) -> Vector:
    """The user's limits, checked."""
    for name, level in zip(LIMITS, levels, strict=True):
        number = isinstance(level, Real) and not isinstance(level, bool)
        if level is not None and not (number and (0 <= level <= _LARGEST or level == np.inf)):
            raise InstanceError(
                f"{name}: must be a number from 0 to {_LARGEST:g}, not {brief(level)}. Leave it out for no limit."
            )
    return np.array([np.inf if level is None else float(level) for level in levels])


def objective_unit(instance: Instance) -> str:
    if instance.objective == "cost_per_cycle":
        return "per cycle"
    return f"over a horizon of {instance.horizon.length:.12g}" if instance.horizon else "per unit time"


def total_sign(instances: Sequence[Instance]) -> float:
    """The factor with which a plan's objective is shown: -1 if it is all profit."""
    return max(map(sign, instances))


def total_name(instances: Sequence[Instance]) -> str:
    """What a plan's objective times `total_sign` is, with its unit."""
    signs = set(map(sign, instances))
    what = "cost less profit" if len(signs) > 1 else "cost" if 1 in signs else "profit"
    return f"total {what} {'over the horizon' if instances[0].on_calendar else objective_unit(instances[0])}"


def require_one_unit(table: ItemTable) -> None:
    by_unit: dict[str, list[Item]] = {}
    for item in table.items:
        by_unit.setdefault(objective_unit(item.instance), []).append(item)
    if len(by_unit) > 1:
        kinds = "; ".join(f"{unit} for {named(some)}" for unit, some in list(by_unit.items())[:_MOST_NAMED])
        raise InstanceError(
            f"{table.source}: objective: the items' objectives cannot be added. They are {kinds}. "
            "Give all items the same horizon.length or none, and use cost_per_cycle for all or none."
        )


def named(items: Iterable[Item]) -> str:
    names = [brief(item.name) for item in items]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
