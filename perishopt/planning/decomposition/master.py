"""The restricted master problem of Dantzig-Wolfe decomposition, over the columns k found so far:

    minimise Σᵢₖ wᵢₖ·fᵢₖ  subject to  Σᵢₖ wᵢₖ·uᵢₖ ≤ b,  Σₖ wᵢₖ = 1,  w ≥ 0.

It is solved through its dual, max over λ ≥ 0 of Σᵢ minₖ (fᵢₖ + λ·uᵢₖ) − λ·b.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint, milp

from perishopt.planning.limits import LIMITS, ROUNDING, limits_value
from perishopt.planning.subproblems.columns import Column
from perishopt.solvers.types import Vector

Pick: TypeAlias = NDArray[np.intp]  # for each item, the index of one of its columns
_MOST_CUTS = 60
_CORE = 60  # the items whose columns the integer master may change
_MOST_NODES = 2000


@dataclass(frozen=True)
class MasterSolution:
    """λ, the master's dual value there, and w as a convex combination of picks that are each best at λ."""

    multipliers: Vector
    value: float
    use: Vector
    picks: list[tuple[float, Pick]]

    def rounded(self) -> Pick:
        """Sum-up rounding of w: the items that it splits are dealt out to its picks by their weights."""
        weights, picks = np.array([weight for weight, _ in self.picks]), np.array([pick for _, pick in self.picks])
        pick, owed = picks[0].copy(), np.zeros(len(weights))
        for item in np.flatnonzero(np.ptp(picks, axis=0)):
            owed += weights
            pick[item] = picks[owed.argmax(), item]
            owed[owed.argmax()] -= 1
        return pick


class RestrictedMaster:
    """fᵢₖ and uᵢₖ as arrays, on the axes (item, column)."""

    def __init__(self, columns: Sequence[Sequence[Column]]) -> None:
        shape = (len(columns), max(map(len, columns)))
        self.loss, self.use = np.full(shape, np.inf), np.zeros((*shape, len(LIMITS)))
        self._items = np.arange(len(columns))
        for item, own in enumerate(columns):
            self.loss[item, : len(own)] = [column.loss for column in own]
            self.use[item, : len(own)] = [column.use for column in own]

    def lagrangians(self, multipliers: Vector) -> Vector:
        return self.loss + self.use @ multipliers

    def at(self, multipliers: Vector, limits: Vector) -> MasterSolution:
        lagrangians = self.lagrangians(multipliers)
        pick = lagrangians.argmin(1)
        value = float(lagrangians[self._items, pick].sum()) - limits_value(multipliers, limits)
        return MasterSolution(multipliers, value, self.use[self._items, pick].sum(0), [(1.0, pick)])

    def solve(self, limits: Vector, low: Vector, high: Vector, axis: int = 0) -> MasterSolution:
        """Maximise the dual over low ≤ λ ≤ high by Kelley's cutting planes, nested one multiplier inside the other.

        The dual is concave and piecewise linear, so this is exact. An LP solver would struggle with
        columns whose sizes lie sixteen orders of magnitude apart.
        """
        if axis == len(limits):
            return self.at(low, limits)

        def best_at(level: float) -> MasterSolution:
            fixed = np.arange(len(limits)) == axis
            return self.solve(limits, np.where(fixed, level, low), np.where(fixed, level, high), axis + 1)

        def slope(solution: MasterSolution) -> float:
            return float(solution.use[axis] - limits[axis] * (1 + ROUNDING))

        left = best_at(low[axis])
        if slope(left) <= 0:
            return left
        top = right = best_at(high[axis])
        if slope(right) > 0:
            return right
        for _ in range(_MOST_CUTS):
            width = right.multipliers[axis] - left.multipliers[axis]
            step = np.clip((right.value - left.value - slope(right) * width) / (slope(left) - slope(right)), 0, width)
            top = best_at(left.multipliers[axis] + step)
            if top.value >= left.value + slope(left) * step - 1e-12 * abs(top.value):
                break
            left, right = (top, right) if slope(top) > 0 else (left, top)
        share = -slope(right) / (slope(left) - slope(right))
        picks = [(part * w, pick) for part, side in ((share, left), (1 - share, right)) for w, pick in side.picks]
        return MasterSolution(top.multipliers, top.value, share * left.use + (1 - share) * right.use, picks)

    def solve_integer(self, relaxed: MasterSolution, limits: Vector, gap: float) -> Pick | None:
        """The master with binary w, a multiple-choice knapsack problem, on a core of the items.

        Columns whose reduced cost exceeds `gap` are fixed at 0. The core has the items with the cheapest alternatives.
        """
        pick, lagrangians = relaxed.rounded(), self.lagrangians(relaxed.multipliers)
        reduced = lagrangians - lagrangians.min(1, keepdims=True)
        usable = np.isfinite(reduced) & (reduced <= gap) & (self.use <= limits * (1 + ROUNDING)).all(2)
        alternative = np.where(usable & (np.arange(reduced.shape[1]) != pick[:, None]), reduced, np.inf).min(1)
        core = np.sort(np.argsort(alternative, kind="stable")[:_CORE])
        item, column = np.nonzero(usable[core])
        if len(set(item.tolist())) < len(core):
            return None
        change = self.loss[core[item], column] - self.loss[core[item], pick[core[item]]]
        extra = self.use[core[item], column] - self.use[core[item], pick[core[item]]]
        room = limits * (1 + ROUNDING / 2) - self.use[self._items, pick].sum(0)
        unit = 1e-3 * np.maximum(np.abs(extra).max(0), 1e-300)
        rows = [
            LinearConstraint(item == np.arange(len(core))[:, None], 1, 1),
            LinearConstraint((extra / unit).T, ub=room / unit),
        ]
        costs, options = 1e3 * change / (np.abs(change).max() or 1.0), {"node_limit": _MOST_NODES, "mip_rel_gap": 1e-6}
        found = milp(costs, constraints=rows, integrality=1, bounds=Bounds(0, 1), options=options)
        if found.x is None:
            return None
        pick[core[item[found.x > 0.5]]] = column[found.x > 0.5]
        return pick
