"""An interval cut into cells, and a level followed through them with each cell's rates frozen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perishopt.simulation.expressions import per_cell
from perishopt.simulation.numerics import Amount, Array, carry, cell_edges, growth_factors, stacked, unit_cells

_MOST_NEWTON_STEPS, _STEPS_BELOW_ZERO = 30, 3
_ROUGH_STEPS, _GRID = 10, 200  # after these steps, the last few of a rough grid with more policies are given up
_ROUGH_COUNT = 24  # so few cells have a larger error than Newton's method leaves
_NUDGE = 1e-6


def corners_between(start: Amount, end: Amount, cuts: Sequence[Amount]) -> Array:
    """The ends of an interval's pieces. A cut that is NaN, or outside the interval, leaves an empty piece or none."""
    inside = [np.fmin(np.fmax(cut, start), end) for cut in cuts if (np.less(start, cut) & np.less(cut, end)).any()]
    corners = stacked([start, *inside, end], last=True)
    if len(inside) > 1:
        corners[..., 1:-1].sort(-1)
    return corners


@dataclass(frozen=True)
class Cells:
    """An interval of time for each policy, cut at the breakpoints and then into `count` cells a piece."""

    corners: Array  # the ends of the pieces
    middle: Array
    width: Array
    count: int
    narrow_ones_count: Array | None = None  # for each policy: whether cells below the rounding of their times matter

    @classmethod
    def of_pieces(cls, corners: Array, count: int) -> "Cells":
        middles, widths = unit_cells(count)
        left, shape = corners[..., :-1, None], (*corners.shape[:-1], -1)
        spans = corners[..., 1:, None] - left
        return cls(corners, (left + spans * middles).reshape(shape), (spans * widths).reshape(shape), count)

    @classmethod
    def on(cls, edges: Array) -> "Cells":
        width = np.diff(edges)
        return cls(edges, edges[..., :-1] + width / 2, width, width.shape[-1])

    @cached_property
    def edges(self) -> Array:
        if self.corners.shape[-1] > self.width.shape[-1]:
            return self.corners
        left = self.corners[..., :-1, None]
        left = left + (self.corners[..., 1:, None] - left) * cell_edges(self.count)[:-1]
        return np.concatenate([left.reshape(self.width.shape), self.corners[..., -1:]], -1)

    @cached_property
    def real(self) -> Array:
        """Which cells are wider than rounding. In the others a formula may be undefined."""
        return np.abs(self.width) > 1e-15 * self.middle

    def where_defined(self, rate: Amount) -> Array:
        """A formula's values, with 0 in the cells that are not real."""
        if self.narrow_ones_count is None:
            return np.where(self.real, rate, 0.0)
        return np.where(self.real | (self.narrow_ones_count & (self.width > 0) & np.isfinite(rate)), rate, 0.0)

    def total(self, rate: Amount) -> Array:
        if isinstance(rate, np.ndarray) and rate.shape[-1:] == self.width.shape[-1:]:
            return np.vecdot(rate, self.width)
        return np.add.reduce(rate * self.width, -1)

    def singular_factors(self, middle: Amount, rate: Callable[[Array], Amount]) -> Array:
        """A rate's mean over its value in the `middle`, if it falls like a power of time in each piece's first cell."""
        middle, first = np.broadcast_arrays(middle, self.width)[0], np.s_[..., :: self.count]
        ratio, factors = middle[first] / rate(self.middle[first] - self.width[first] / 4), np.ones(middle.shape)
        factor = ratio / (1 + np.log2(ratio))
        factors[first] = np.where((ratio > 0.5) & (ratio < 1), factor, np.where(ratio == 0.5, np.nan, 1.0))
        return factors


class Run:
    """A level that obeys I' = -θI ± (flow + feedback·I) over some cells, from a known value at one end.

    `hazard` is the integral of θ over each cell. The flow raises the level in the direction followed.
    """

    def __init__(
        self,
        cells: Cells,
        hazard: Array | None,
        flow: Amount,
        start: Amount = 0.0,
        backward: bool = False,
        feedback: Amount | None = None,
    ) -> None:
        self.cells = cells
        order = slice(None, None, -1 if backward else 1)
        self._hazard = hazard
        self._inflow = flow * cells.width
        self._first: Amount = 1.0
        self._second: Amount = 0.5
        exponent = None if hazard is None else hazard if backward else -hazard
        if feedback is not None:
            exponent = feedback * cells.width + (0.0 if exponent is None else exponent)
        if exponent is None:
            gained = np.cumsum(self._inflow[..., order], -1)
            levels = np.concatenate([np.zeros_like(gained[..., :1]), gained], -1) + per_cell(start)
        else:
            exponent = np.minimum(exponent, 690.0)
            self._first, self._second = growth_factors(exponent)
            levels = carry(start, np.exp(exponent)[..., order], (self._inflow * self._first)[..., order])
        self._entering = levels[..., :-1][..., order]
        self.levels = levels[..., order]
        self.reached = levels[..., -1]

    @cached_property
    def mean(self) -> Array:
        """The average level in each cell."""
        return self._entering * self._first + self._inflow * self._second

    @property
    def decay(self) -> Array | None:
        """What decays in each cell."""
        return None if self._hazard is None else self._hazard * self.mean


class _PowerRun(Run):
    """The level whose power `power` is another run."""

    def __init__(self, root: Run, power: Array, hazard: Array | None) -> None:
        self.cells, self._hazard = root.cells, hazard
        self.levels, self.mean = (np.sign(y) * np.abs(y) ** (1 / power) for y in (root.levels, root.mean))
        self.reached = np.sign(root.reached) * np.abs(root.reached) ** (1 / power[..., 0])


def nonlinear_run(
    cells: Cells, hazard: Array | None, flow: Callable[[Array], Array], start: Amount, backward: bool
) -> Run:
    """A run whose flow is any function of the level. NaN where that fails.

    If the flow vanishes like level^b, it follows level^(1 - b), whose equation is linear there (Bernoulli).
    """
    tiny = np.full(cells.width.shape, 1e-100)
    exponent = np.fmin.reduce(np.log2(flow(2 * tiny) / flow(tiny)), -1, keepdims=True)
    exponent = np.where((exponent > 1e-3) & (exponent < 0.99), exponent, 0.0)
    if not exponent.any():
        return _by_newton(cells, hazard, flow, start, backward)
    power = 1 - exponent

    def flow_of_root(root: Array) -> Array:
        level = np.maximum(root ** (1 / power), 1e-280)
        return power * flow(level) / level**exponent

    slower = None if hazard is None else power * hazard
    return _PowerRun(_by_newton(cells, slower, flow_of_root, start ** power[..., 0], backward), power, hazard)


def _by_newton(
    cells: Cells, hazard: Array | None, flow: Callable[[Array], Array], start: Amount, backward: bool
) -> Run:
    """Newton's method on all cells at once."""
    level = _power_law_guess(cells, flow, per_cell(start), backward)
    tolerance = 1e-5 if cells.count <= _ROUGH_COUNT else 1e-7
    for step in range(_MOST_NEWTON_STEPS):
        rate = flow(level)
        slope = (flow(level * (1 + _NUDGE)) - rate) / (_NUDGE * level)
        run = Run(cells, hazard, rate - slope * level, start, backward, slope)
        change = np.where(cells.real, np.abs(run.mean - level), 0.0).max(-1)
        unsettled = change > tolerance * np.abs(run.mean).max(-1)
        # A level that stays below zero has no solution to settle on.
        going = unsettled if step < _STEPS_BELOW_ZERO else unsettled & (run.mean.min(-1) > -change / 2)
        stragglers = step >= _ROUGH_STEPS and cells.count <= _ROUGH_COUNT and going.size > _GRID and going.mean() < 0.1
        if stragglers or not going.any():
            break
        level = np.maximum(run.mean, np.maximum(level / 100, 1e-290))
    if unsettled.any():
        run = Run(cells, hazard, np.where(unsettled[..., None], np.nan, rate - slope * level), start, backward, slope)
    return run


def _power_law_guess(cells: Cells, flow: Callable[[Array], Array], start: Amount, backward: bool) -> Array:
    """In each cell, the level L = start + (1 - b)·elapsed·flow(L), where b is the flow's local exponent.

    Under flow = a·L^b this is exact, and it keeps Newton's method away from the solution zero.
    """
    elapsed = np.abs(cells.middle - (cells.edges[..., -1:] if backward else cells.edges[..., :1]))
    level = start + elapsed * np.abs(flow(np.ones_like(elapsed))) + 1e-290
    for _ in range(4):
        rate = flow(level)
        exponent = np.clip(np.nan_to_num(np.log2(flow(2 * level) / rate)), -10, 0.98)
        gained = (1 - np.maximum(exponent, 0)) * elapsed * rate
        better = level * ((start + gained) / level) ** (1 / (1 - exponent * gained / (start + gained)))
        level = np.maximum(np.where((rate > 0) & np.isfinite(better), better, (level + 3 * start) / 4), 1e-290)
    return level
