"""Seeded random numbers, and the units of one instance."""

from collections.abc import Sequence
from random import Random
from typing import Any, TypeVar

from perishopt.instances.declarations import Unit

Option = TypeVar("Option")
Tables = dict[str, Any]


class Draws:
    """Built on `Random.random` alone, the one method that Python keeps the same in every version."""

    def __init__(self, number: int, seed: int) -> None:
        self._next = Random(f"{seed}/{number}").random
        self.time = self.spread(1e-2, 1e2)
        self.quantity = self.spread(1e-1, 1e7)
        self.unit_cost = self.spread(1e-2, 1e2)
        self.rate = self.quantity / self.time

    def even(self, low: float, high: float) -> float:
        return low + (high - low) * self._next()

    def spread(self, low: float, high: float) -> float:
        return low * (high / low) ** self._next()

    def size_of(self, unit: Unit) -> float:
        """The usual size of an amount with this unit."""
        return float(
            self.time**unit.time * self.quantity**unit.quantity * (self.unit_cost * self.quantity) ** unit.money
        )

    def chance(self, probability: float) -> bool:
        return self._next() < probability

    def one_of(self, options: Sequence[Option]) -> Option:
        return options[int(len(options) * self._next())]


def rounded(tables: Tables) -> Tables:
    """Four digits are easy to read, and hide the last-bit differences between maths libraries."""
    return {
        key: rounded(value) if isinstance(value, dict) else float(f"{value:.4g}") if isinstance(value, float) else value
        for key, value in tables.items()
    }
