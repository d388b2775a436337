"""The distinct optima that local solves have found, and how often each was reached."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from perishopt.solvers.types import Vector

SAME = 1e-7  # two optima are one if their losses differ by less than this share of their size


@dataclass(eq=False)
class Optimum:
    """Where a local solve ended. `source` is whatever its caller wants to keep of it."""

    point: Vector
    loss: float
    size: float  # of the loss, with no term cancelling another
    case: float = 0.0
    source: Any = None
    error: float = 0.0  # of the loss, relative to its size
    reached: int = 1  # by how many local solves
    sampled: bool = False  # whether one of those started from the sample

    def matches(self, other: "Optimum") -> bool:
        return abs(self.loss - other.loss) <= (SAME + self.error + other.error) * min(self.size, other.size)


class Optima:
    """They are told apart by their loss, since a decision may have no effect. Iteration gives the best first."""

    def __init__(self) -> None:
        self._ranked: list[Optimum] = []

    def __iter__(self) -> Iterator[Optimum]:
        return iter(self._ranked)

    def __len__(self) -> int:
        return len(self._ranked)

    @property
    def best(self) -> Optimum | None:
        return self._ranked[0] if self._ranked else None

    def leaders(self, count: int) -> list[Optimum]:
        return self._ranked[:count]

    def add(self, optimum: Optimum, sampled: bool = False) -> None:
        place = bisect_left(self._ranked, optimum.loss, key=lambda each: each.loss)
        known = next((each for each in self._ranked[max(place - 1, 0) : place + 1] if each.matches(optimum)), None)
        if known is None:
            self._ranked.insert(place, known := optimum)
        else:
            known.reached += optimum.reached
            if optimum.error < known.error:
                vars(known).update(vars(optimum), reached=known.reached, sampled=known.sampled)
        known.sampled |= sampled

    def most_in_a_case(self) -> int:
        """The number of optima for a stopping rule: those that a sample has led to, in the case that has most."""
        return max(Counter(each.case for each in self._ranked if each.sampled).values(), default=1)
