"""The restricted master problem of Dantzig-Wolfe decomposition, over the columns k found so far:

    minimise Σᵢₖ wᵢₖ·fᵢₖ  subject to  Σᵢₖ wᵢₖ·uᵢₖ ≤ b,  Σₖ wᵢₖ = 1,  w ≥ 0.

It is solved through its dual, max over λ ≥ 0 of Σᵢ minₖ (fᵢₖ + λ·uᵢₖ) − λ·b. The items of a supplier take that
minimum together, over columns that agree on the supplier's cycle.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from perishopt.planning.limits import LIMITS, ROUNDING, limits_value
from perishopt.planning.subproblems.columns import Column
from perishopt.solvers.types import Indices, Vector

Pick: TypeAlias = NDArray[np.intp]  # for each item, the index of one of its columns
_MOST_CUTS = 60


@dataclass(frozen=True)
class MasterSolution:
    """λ, the master's dual value there, and w as a convex combination of picks that are each best at λ."""

    master: "RestrictedMaster"
    multipliers: Vector
    value: float
    use: Vector
    picks: list[tuple[float, Pick]]

    def rounded(self) -> Pick:
        """Sum-up rounding of w: the items that it splits are dealt out to its picks by their weights.

        The items of a supplier go together, unless all picks agree on its cycle.
        """
        weights, picks = np.array([weight for weight, _ in self.picks]), np.array([pick for _, pick in self.picks])
        pick, owed, each = picks[0].copy(), np.zeros(len(weights)), np.arange(picks.shape[1])
        tied = np.ptp(self.master.cycle[each, picks], axis=0) > 0
        groups = np.where(tied, len(each) + self.master.supplier, each)
        for group in np.unique(groups[np.ptp(picks, axis=0) > 0]):
            owed += weights
            pick[groups == group] = picks[owed.argmax(), groups == group]
            owed[owed.argmax()] -= 1
        return pick


class RestrictedMaster:
    """fᵢₖ and uᵢₖ as arrays, on the axes (item, column).

    `supplier` numbers each item's supplier, and `cycle` the supplier's cycle in each column; both are -1 for none.
    """

    def __init__(self, columns: Sequence[Sequence[Column]], members: Sequence[Sequence[int]]) -> None:
        shape = (len(columns), max(map(len, columns)))
        self.loss, self.use = np.full(shape, np.inf), np.zeros((*shape, len(LIMITS)))
        self.supplier, self.cycle = np.full(len(columns), -1), np.full(shape, -1)
        self._items = np.arange(len(columns))
        for item, own in enumerate(columns):
            self.loss[item, : len(own)] = [column.loss for column in own]
            self.use[item, : len(own)] = [column.use for column in own]
        cycles: dict[tuple[int, float], int] = {}
        for number, item in ((number, item) for number, own in enumerate(members) for item in own):
            keys = [(number, column.delivery.cycle) for column in columns[item] if column.delivery]
            self.supplier[item], self.cycle[item, : len(keys)] = (
                number,
                [cycles.setdefault(k, len(cycles)) for k in keys],
            )
        self.supplier_of_cycle = np.array([number for number, _ in cycles], dtype=np.intp)
        self._sizes = np.array([len(own) for own in members], dtype=np.intp)
        # The members' columns, sorted into pairs of a cycle and an item.
        item_of, column_of = np.nonzero(self.cycle >= 0)
        pairs = self.cycle[item_of, column_of] * len(columns) + item_of
        order = np.argsort(pairs, kind="stable")
        self._shared = (item_of[order], column_of[order])
        pairs, self._firsts, self._pair_of = np.unique(pairs[order], return_index=True, return_inverse=True)
        self._cycle_of_pair = pairs // len(columns)

    def _by_cycle(self, lagrangians: Vector) -> tuple[Vector, Vector]:
        """The least for each pair, and the sum of these at each cycle, which is infinite if an item has no column."""
        least, count = np.minimum.reduceat(lagrangians[self._shared], self._firsts), len(self.supplier_of_cycle)
        whole = np.bincount(self._cycle_of_pair, minlength=count) == self._sizes[self.supplier_of_cycle]
        return least, np.where(whole, np.bincount(self._cycle_of_pair, least, count), np.inf)

    def _best_cycles(self, totals: Vector) -> Indices:
        order = np.lexsort((totals, self.supplier_of_cycle))
        return order[np.searchsorted(self.supplier_of_cycle[order], np.arange(len(self._sizes)))]

    def best(self, multipliers: Vector) -> tuple[Pick, Vector]:
        """The pick with the least f + λ·u, and that of each of its columns."""
        lagrangians = self.loss + self.use @ multipliers
        if len(self._sizes):
            cycles = np.append(self._best_cycles(self._by_cycle(lagrangians)[1]), -1)
            lagrangians[self.cycle != cycles[self.supplier][:, None]] = np.inf
        pick = lagrangians.argmin(1)
        return pick, lagrangians[self._items, pick]

    def reduced_costs(self, multipliers: Vector) -> Vector:
        """By how much each column raises the least sum of f + λ·u."""
        lagrangians = self.loss + self.use @ multipliers
        with np.errstate(invalid="ignore"):
            reduced = lagrangians - lagrangians.min(1, keepdims=True)
            if len(self._sizes):
                least, totals = self._by_cycle(lagrangians)
                excess = totals - totals[self._best_cycles(totals)][self.supplier_of_cycle]
                reduced[self._shared] = lagrangians[self._shared] + (excess[self._cycle_of_pair] - least)[self._pair_of]
        return np.where(np.isnan(reduced), np.inf, reduced)

    def shared_equally(self, amounts: Vector) -> Vector:
        """An amount for each item, with those of a supplier replaced by their mean."""
        shares = self.supplier >= 0
        means = np.bincount(self.supplier[shares], amounts[shares], len(self._sizes)) / self._sizes
        return np.where(shares, np.append(means, 0.0)[self.supplier], amounts)

    def at(self, multipliers: Vector, limits: Vector) -> MasterSolution:
        pick, lagrangians = self.best(multipliers)
        value = float(lagrangians.sum()) - limits_value(multipliers, limits)
        return MasterSolution(self, multipliers, value, self.use[self._items, pick].sum(0), [(1.0, pick)])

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
        return MasterSolution(self, top.multipliers, top.value, share * left.use + (1 - share) * right.use, picks)
