"""The limits that the items share, and what an item uses of each.

Limits, uses and Lagrange multipliers are vectors in the order of `LIMITS`. A limit that is not set is infinite.
"""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.tables import Item
from perishopt.solvers.types import Expression, Vector

LIMITS = ("capacity", "budget")
CHARGED = ("peak_stock", "order_quantity")  # the quantity to which each use is proportional
ZERO = np.zeros(len(LIMITS))
ROUNDING = 1e-9  # the relative excess over a limit that counts as rounding
_LARGEST = 1e100


def use_of(item: Item, amounts: Mapping[str, Expression]) -> list[Expression]:
    """An item's use of each limit, from its quantities and costs by name: numbers, or a model's variables."""
    return [item.volume * amounts["peak_stock"], amounts["cost.purchase"]]


def unit_use(item: Item) -> Vector:
    """The slope of `use_of` in each quantity of `CHARGED`."""
    return np.array([item.volume, item.instance.costs.purchase])


def limits_value(multipliers: Vector, limits: Vector) -> float:
    """λ·b, in which a limit that is not set has the multiplier 0."""
    return float(multipliers @ np.where(multipliers > 0, limits, 0.0))


def shared_limits(*levels: float | None) -> Vector:
    """The user's limits, checked."""
    for name, level in zip(LIMITS, levels, strict=True):
        number = isinstance(level, Real) and not isinstance(level, bool)
        if level is not None and not (number and (0 <= level <= _LARGEST or level == np.inf)):
            raise InstanceError(
                f"{name}: must be a number from 0 to {_LARGEST:g}, not {brief(level)}. Leave it out for no limit."
            )
    return np.array([np.inf if level is None else float(level) for level in levels])
