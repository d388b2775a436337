"""A level followed through cells, in each of which it obeys J' = a + b·J exactly.

With a and b taken at each cell's middle, the error has an expansion in even powers of the cells' width.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from perishopt.simulation.expressions import per_cell
from perishopt.simulation.numerics import Amount, Array, carry, mean_gain, mean_growth

_MOST_GROWTH, _OVERFLOWED = 690.0, 1e250  # in one cell, as an exponent; a level that may owe its size to that cap
LEAST_LEVEL = 1e-290


class Path:
    """A cell's gain is a·h and its growth b·h, both in the direction followed. J is the level to a `power`, if any.

    `edges` and `mean` are levels in the order of time, and `reached` is that at the far end.
    """

    def __init__(
        self, start: Amount, gains: Array, growths: Array | None, backward: bool = False, power: Amount | None = None
    ) -> None:
        self._gains, self._power = gains, power
        self._growths = None if growths is None else np.minimum(growths, _MOST_GROWTH)
        self._order = slice(None, None, -1 if backward else 1)
        self._start = start if power is None else signed_power(start, power)
        self._mean_growth = 1.0 if self._growths is None else mean_growth(self._growths)

    @cached_property
    def _roots(self) -> Array:
        """J at the edges, in the direction followed."""
        gains, order = self._gains, self._order
        if self._growths is None:
            gained = np.cumsum(gains[..., order], -1)
            return np.concatenate([np.zeros_like(gained[..., :1]), gained], -1) + per_cell(self._start)
        roots = carry(self._start, self._growths[..., order], (gains * self._mean_growth)[..., order])
        if not np.abs(roots[..., -1]).max(initial=0.0) <= _OVERFLOWED:
            roots = np.where(np.abs(roots) > _OVERFLOWED, roots * np.inf, roots)
        return roots

    @cached_property
    def last_root(self) -> Array:
        return self._start + self._gains.sum(-1) if self._growths is None else self._roots[..., -1]

    @cached_property
    def mean_root(self) -> Array:
        gained = 0.5 if self._growths is None else mean_gain(self._growths, np.asarray(self._mean_growth))
        return self._roots[..., :-1][..., self._order] * self._mean_growth + self._gains * gained

    @cached_property
    def survival(self) -> tuple[Array, Array]:
        """Of a path followed forward, the share of its first level that is left: at the edges, and in each cell."""
        edges = np.ones((*self._gains.shape[:-1], self._gains.shape[-1] + 1))
        if self._growths is not None:
            edges[..., 1:] = np.exp(self._growths.cumsum(-1))
        return edges, edges[..., :-1] * self._mean_growth

    @cached_property
    def reached(self) -> Array:
        return self.last_root if self._power is None else signed_power(self.last_root, 1 / self._power)

    @cached_property
    def edges(self) -> Array:
        return self._as_levels(self._roots[..., self._order])

    @cached_property
    def mean(self) -> Array:
        return self._as_levels(self.mean_root)

    def _as_levels(self, roots: Array) -> Array:
        return roots if self._power is None else signed_power(roots, 1 / per_cell(self._power))

    @property
    def overdrawn(self) -> Amount:
        """The units that the decay of a level below 0 has made up. Fast decay keeps such a level near 0 for ever."""
        if self._growths is None or self._power is not None or self._order.step < 0 or not (self._roots < 0).any():
            return 0.0
        return np.vecdot(np.minimum(self.mean, 0.0), np.minimum(self._growths, 0.0))

    @property
    def turnover(self) -> Amount:
        """How many times over it drains: the integral of -b."""
        return 0.0 if self._growths is None else -self._growths.sum(-1)

    def lost(self, where: Array) -> "Path":
        """The same, but undefined for some policies."""
        lost = Path.__new__(Path)
        vars(lost).update({key: value for key, value in vars(self).items() if key in _GIVEN})
        lost._gains = np.where(where[..., None], np.nan, self._gains)
        return lost


_GIVEN = ("_growths", "_power", "_order", "_start", "_mean_growth")


def signed_power(base: Amount, exponent: Amount) -> Array:
    return np.sign(base) * np.abs(base) ** exponent


def vanishing_power(flow: Callable[[Array], Amount], shape: tuple[int, ...]) -> Array | None:
    """1 - β where a flow vanishes like level^β, and else 1; None if that is so for every policy.

    That power of the level runs out at a slope other than 0, as in Bernoulli's equation.
    """
    tiny = np.full(shape, 1e-100)
    exponent = np.fmin.reduce(np.log2(flow(2 * tiny) / flow(tiny)) + 0 * tiny, -1)
    exponent = np.where((exponent > 1e-3) & (exponent < 0.99), exponent, 0.0)
    return 1 - exponent if exponent.any() else None


def power_law_guess(flow: Callable[[Array], Amount], start: Amount, elapsed: Array) -> Array:
    """In each cell, the level L = start + (1 - β)·elapsed·flow(L), where β is the flow's local exponent.

    Under flow = a·L^β this is exact, and it keeps Newton's method away from the solution zero.
    """
    level = start + elapsed * np.abs(flow(np.ones_like(elapsed))) + LEAST_LEVEL
    for _ in range(4):
        rate = flow(level)
        exponent = np.log2(flow(2 * level) / rate)
        exponent = np.where(exponent > -10, np.minimum(exponent, 0.98), 0.0)
        gained = (1 - np.maximum(exponent, 0)) * elapsed * rate
        better = level * ((start + gained) / level) ** (1 / (1 - exponent * gained / (start + gained)))
        better = np.maximum(np.where((rate > 0) & np.isfinite(better), better, (level + 3 * start) / 4), LEAST_LEVEL)
        level, is_near = better, not (np.abs(better - level) > 0.05 * better).any()
        if is_near:
            break
    return level
