"""What the options found so far say about the best prices, and about which options to combine."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from perishopt.planning.items import ROUNDING, Option, worth
from perishopt.simulation.numerics import Array

_MOST_CUTS = 60
_CORE = 60  # the items whose options the knapsack may change
_MOST_NODES = 2000


@dataclass(frozen=True)
class Mix:
    """Prices, the dual value there, and a weighted mix of picks (an option's index an item) that are best there."""

    prices: Array
    value: float
    use: Array
    picks: list[tuple[float, Array]]


class Menu:
    """The options of all items as arrays, on the axes (item, option)."""

    def __init__(self, options: Sequence[Sequence[Option]]) -> None:
        self.options = options
        shape = (len(options), max(map(len, options)))
        self.loss, self.use = np.full(shape, np.inf), np.zeros((*shape, 2))
        self._items = np.arange(len(options))
        for item, own in enumerate(options):
            self.loss[item, : len(own)] = [option.loss for option in own]
            self.use[item, : len(own)] = [option.use for option in own]

    def chosen(self, pick: Array) -> list[Option]:
        return [own[index] for own, index in zip(self.options, pick.tolist(), strict=True)]

    def charged(self, prices: Array) -> Array:
        return self.loss + self.use @ prices

    def at(self, prices: Array, limits: Array) -> Mix:
        charged = self.charged(prices)
        pick = charged.argmin(1)
        value = float(charged[self._items, pick].sum()) - worth(prices, limits)
        return Mix(prices, value, self.use[self._items, pick].sum(0), [(1.0, pick)])

    def best_prices(self, limits: Array, low: Array, high: Array, axis: int = 0) -> Mix:
        """Maximise the dual value between two corners, one price inside the other.

        It is concave and piecewise linear, so tangents find its top exactly. An LP solver would
        struggle with options whose sizes lie sixteen orders of magnitude apart.
        """
        if axis == len(limits):
            return self.at(low, limits)

        def best_at(price: float) -> Mix:
            pinned = np.arange(len(limits)) == axis
            return self.best_prices(limits, np.where(pinned, price, low), np.where(pinned, price, high), axis + 1)

        def slope(mix: Mix) -> float:
            return float(mix.use[axis] - limits[axis] * (1 + ROUNDING))

        left = best_at(low[axis])
        if slope(left) <= 0:
            return left
        top = right = best_at(high[axis])
        if slope(right) > 0:
            return right
        for _ in range(_MOST_CUTS):
            width = right.prices[axis] - left.prices[axis]
            step = np.clip((right.value - left.value - slope(right) * width) / (slope(left) - slope(right)), 0, width)
            top = best_at(left.prices[axis] + step)
            if top.value >= left.value + slope(left) * step - 1e-12 * abs(top.value):
                break
            left, right = (top, right) if slope(top) > 0 else (left, top)
        share = -slope(right) / (slope(left) - slope(right))
        picks = [
            (part * weight, pick) for part, mix in ((share, left), (1 - share, right)) for weight, pick in mix.picks
        ]
        return Mix(top.prices, top.value, share * left.use + (1 - share) * right.use, picks)

    def rounded(self, mix: Mix) -> Array:
        """One pick that follows the mix: the items that it splits are dealt out by its weights."""
        weights, picks = np.array([weight for weight, _ in mix.picks]), np.array([pick for _, pick in mix.picks])
        pick, owed = picks[0].copy(), np.zeros(len(weights))
        for item in np.flatnonzero(np.ptp(picks, axis=0)):
            owed += weights
            pick[item] = picks[owed.argmax(), item]
            owed[owed.argmax()] -= 1
        return pick

    def knapsack(self, mix: Mix, limits: Array, gap: float) -> Array | None:
        """The best pick that fits as it is, from the options that lose less than `gap` at the mix's prices."""
        pick, charged = self.rounded(mix), self.charged(mix.prices)
        regret = charged - charged.min(1, keepdims=True)
        usable = np.isfinite(regret) & (regret <= gap) & (self.use <= limits * (1 + ROUNDING)).all(2)
        rival = np.where(usable & (np.arange(regret.shape[1]) != pick[:, None]), regret, np.inf).min(1)
        core = np.sort(np.argsort(rival, kind="stable")[:_CORE])
        item, option = np.nonzero(usable[core])
        if len(set(item.tolist())) < len(core):
            return None
        change = self.loss[core[item], option] - self.loss[core[item], pick[core[item]]]
        extra = self.use[core[item], option] - self.use[core[item], pick[core[item]]]
        room = limits * (1 + ROUNDING / 2) - self.use[self._items, pick].sum(0)
        unit = 1e-3 * np.maximum(np.abs(extra).max(0), 1e-300)
        rows = [
            LinearConstraint(item == np.arange(len(core))[:, None], 1, 1),
            LinearConstraint((extra / unit).T, ub=room / unit),
        ]
        options = {"node_limit": _MOST_NODES, "mip_rel_gap": 1e-6}
        found = milp(
            1e3 * change / (np.abs(change).max() or 1.0),
            constraints=rows,
            integrality=1,
            bounds=Bounds(0, 1),
            options=options,
        )
        if found.x is None:
            return None
        pick[core[item[found.x > 0.5]]] = option[found.x > 0.5]
        return pick
