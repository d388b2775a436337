"""The Lagrangian dual of the shared limits.

For multipliers λ ≥ 0, L(λ) = Σᵢ zᵢ(λ) − λ·b is a lower bound on the loss of every plan within the limits b.
Here zᵢ(λ) = min fᵢ(x) + λ·uᵢ(x) is item i's pricing subproblem.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from perishopt.instances.tables import Item
from perishopt.parallel import Pool
from perishopt.planning.decomposition.master import MasterSolution, RestrictedMaster
from perishopt.planning.limits import ZERO, limits_value
from perishopt.planning.subproblems.columns import TOLERANCE, Column
from perishopt.planning.subproblems.pricing import Pricing, solve_in_batches
from perishopt.solvers.types import Vector


@dataclass(frozen=True)
class DualIteration:
    """zᵢ(λ) for every item at one λ, with the shadow prices of the items' own limits there."""

    multipliers: Vector
    values: Vector
    item_shadow_prices: list[dict[str, float | None]]


class LagrangianDual:
    """Columns and dual bounds found so far. They don't depend on the limits, so plans for several limits share them."""

    def __init__(self, items: Sequence[Item], pool: Pool, progress: bool) -> None:
        self.items = items
        self.iterations: list[DualIteration] = []
        self.alone = self._solve(ZERO, pool, progress and "Each item alone")
        self.columns = [list(own.columns) for own in self.alone]
        use, gross = np.sum([own.typical_use for own in self.alone], axis=0), sum(a.typical_gross for a in self.alone)
        self.typical_multipliers = (gross or 1.0) / np.where(use > 0, use, 1.0)

    def iterate(self, multipliers: Vector, pool: Pool, progress: bool) -> None:
        """Solve every pricing subproblem at λ, and keep its columns."""
        solved = self._solve(multipliers, pool, progress and f"Prices, round {len(self.iterations)}")
        self.add_columns((index, column) for index, own in enumerate(solved) for column in own.columns)

    def _solve(self, multipliers: Vector, pool: Pool, label: str | bool) -> list[Pricing]:
        solved = solve_in_batches([(item, multipliers) for item in self.items], pool, label)
        values = np.array([own.value for own in solved])
        self.iterations.append(DualIteration(multipliers, values, [own.shadow_prices for own in solved]))
        return solved

    def add_columns(self, columns: Iterable[tuple[int, Column]]) -> None:
        for index, column in columns:
            if not any(map(column.duplicates, self.columns[index])):
                self.columns[index].append(column)

    def master(self) -> RestrictedMaster:
        return RestrictedMaster(self.columns)

    def stability_centre(self, limits: Vector) -> MasterSolution:
        """The master at the best λ tried so far. Its value takes failed searches on trust, so it is no bound."""
        master = self.master()
        return max((master.at(past.multipliers, limits) for past in self.iterations), key=lambda found: found.value)

    def valid_values(self) -> list[Vector]:
        """zᵢ(λ) in each iteration; -inf where the search failed, or a known column shows that it missed the optimum."""
        master, gross = self.master(), np.array([own.typical_gross for own in self.alone])
        values = []
        for past in self.iterations:
            known = master.lagrangians(past.multipliers).min(1)
            missed = known < past.values - 10 * TOLERANCE * np.maximum(gross, np.abs(known))
            values.append(np.where(missed, -np.inf, np.minimum(past.values, known)))
        return values

    def bound(self, limits: Vector) -> tuple[float, DualIteration]:
        """The largest L(λ), and the iteration that gives it."""
        values, bounds = list(zip(self.valid_values(), self.iterations, strict=True)), []
        for past in self.iterations:
            # zᵢ never falls as λ grows, so its value at a lower λ can stand in for a failed search.
            below = [value for value, other in values if (other.multipliers <= past.multipliers).all()]
            bounds.append(float(np.max(below, axis=0).sum()) - limits_value(past.multipliers, limits))
        return max(bounds), self.iterations[int(np.argmax(bounds))]
