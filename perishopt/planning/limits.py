"""What the items of a plan share: the limits, with an item's use of each, and the unit of their objectives.

Limits, uses and Lagrange multipliers are vectors in the order of `LIMITS`. A limit that is not set is infinite.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.fields import varies
from perishopt.instances.schema import Instance, sign
from perishopt.instances.tables import Item, ItemTable
from perishopt.solvers.types import Expression, Vector


class SharedLimit(NamedTuple):
    """A limit on the sum over the items of a rate times an amount."""

    column: str  # of the plan's table, for each item's use
    term: Callable[[Item], tuple[float, str]]  # the rate, and "peak_stock", "order_quantity" or "cost.purchase"


def _spend(item: Item) -> tuple[float, str]:
    purchase = item.instance.costs.purchase
    return (1.0, "cost.purchase") if varies(purchase) else (purchase, "order_quantity")


SHARED = {
    "capacity": SharedLimit("space", lambda item: (item.volume, "peak_stock")),
    "budget": SharedLimit("spend", _spend),
}
LIMITS = tuple(SHARED)
ZERO = np.zeros(len(LIMITS))
ROUNDING = 1e-9  # the relative excess over a limit that counts as rounding
_LARGEST = 1e100
_MOST_NAMED = 5


def use_of(item: Item, amounts: Mapping[str, Expression]) -> list[Expression]:
    """An item's use of each limit, from its quantities and costs by name: numbers, or a model's variables."""
    return [rate * amounts[name] for rate, name in _terms(item)]


def typical_use(item: Item, amounts: Mapping[str, float]) -> Vector:
    """The size of an item's use, which is not 0 where it keeps no stock."""
    return np.abs(use_of(item, {**amounts, "peak_stock": amounts["order_quantity"]}))


def _terms(item: Item) -> list[tuple[float, str]]:
    return [limit.term(item) for limit in SHARED.values()]


def charged(item: Item) -> list[str]:
    """The amount to which each use is proportional, by its name in `Charges`."""
    return [name.removeprefix("cost.") for _, name in _terms(item)]


def unit_use(item: Item) -> Vector:
    """The slope of `use_of` in each amount that is `charged`."""
    return np.array([rate for rate, _ in _terms(item)])


def charges_at(item: Item, multipliers: Vector) -> dict[str, float]:
    """λ·u as a charge on each amount. Several limits may count the same one."""
    charges = dict.fromkeys(charged(item), 0.0)
    for name, charge in zip(charged(item), (multipliers * unit_use(item)).tolist(), strict=True):
        charges[name] += charge
    return charges


def limits_value(multipliers: Vector, limits: Vector) -> float:
    """λ·b, in which a limit that is not set has the multiplier 0."""
    return float(multipliers @ np.where(multipliers > 0, limits, 0.0))


def by_limit(vector: Vector | None = None) -> dict[str, float | None]:
    return dict.fromkeys(LIMITS) if vector is None else dict(zip(LIMITS, vector.tolist(), strict=True))


def shared_limits(**levels: float | None) -> Vector:
    """The user's limits, checked."""
    for name, level in levels.items():
        number = isinstance(level, Real) and not isinstance(level, bool)
        if level is not None and not (number and (0 <= level <= _LARGEST or level == np.inf)):
            raise InstanceError(
                f"{name}: must be a number from 0 to {_LARGEST:g}, not {brief(level)}. Leave it out for no limit."
            )
    return np.array([np.inf if level is None else float(level) for level in map(levels.get, LIMITS)])


def per_time(time_unit: str | None) -> str:
    return f"per {time_unit or 'unit time'}"


def objective_unit(instance: Instance, time_unit: str | None = None) -> str:
    if instance.objective == "cost_per_cycle":
        return "per cycle"
    if instance.horizon is None:
        return per_time(time_unit)
    length = instance.horizon.length
    return f"over a horizon of {length:.12g}" + (f" {time_unit}{'s' * (length != 1)}" if time_unit else "")


def total_sign(instances: Sequence[Instance]) -> float:
    """The factor with which a plan's objective is shown: -1 if it is all profit."""
    return max(map(sign, instances))


def total_name(instances: Sequence[Instance], time_unit: str | None = None) -> str:
    """What a plan's objective times `total_sign` is, with its unit."""
    signs = set(map(sign, instances))
    what = "cost less profit" if len(signs) > 1 else "cost" if 1 in signs else "profit"
    return f"total {what} {'over the horizon' if instances[0].on_calendar else objective_unit(instances[0], time_unit)}"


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
