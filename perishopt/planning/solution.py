"""What either method ends with: a column for each item and a lower bound, or the reason why there is no plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from perishopt.planning.limits import ROUNDING
from perishopt.planning.subproblems.columns import Column
from perishopt.solvers.types import Vector

OPTIMAL_GAP = 1e-4


@dataclass(frozen=True, eq=False)
class Selection:
    """A column for each item, with the shadow prices of the limits if they were measured."""

    columns: Sequence[Column]
    shadow_prices: Vector | None = None

    @property
    def loss(self) -> float:
        return sum(column.loss for column in self.columns)

    @property
    def use(self) -> Vector:
        return np.sum([column.use for column in self.columns], axis=0)

    @property
    def attained(self) -> bool:
        return all(column.attained for column in self.columns)

    def scale(self, added: float = 0.0) -> float:
        """What gaps are relative to: |loss + added|, or 0.1% of the gross sum where profits and costs cancel."""
        return max(abs(self.loss + added), 1e-3 * sum(column.gross for column in self.columns), 1e-300)

    def fits(self, limits: Vector) -> bool:
        return bool((self.use <= limits * (1 + ROUNDING)).all())


@dataclass(frozen=True)
class Solution:
    """A feasible selection that passed the check, and a lower bound. The texts go into the plan's message."""

    selection: Selection
    bound: float
    bound_rests_on: str
    shadow_prices: dict[str, float | None]
    added: float = 0.0  # the user's own terms in the objective
    note: str = ""
    why_weak: str = ""  # why the bound may be weaker than it need be
    item_shadow_prices: Sequence[dict[str, float | None]] = ()  # of each item's own limits

    @property
    def objective(self) -> float:
        return self.selection.loss + self.added

    @property
    def gap(self) -> float:
        return max(self.objective - self.bound, 0.0) / self.selection.scale(self.added)


@dataclass(frozen=True)
class NoSolution:
    """Why there is no plan. `causes` has the status and message of each item at fault, by its position."""

    status: str
    message: str
    causes: dict[int, tuple[str, str]] = field(default_factory=dict)
    least: dict[str, float] = field(default_factory=dict)  # what would do, for a limit that no plan meets
