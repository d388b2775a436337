"""A run of a phase, cut at its breakpoints into pieces, and each piece into cells.

Times are kept as ages, counted from the run's start, so that a short run keeps its digits late in a long cycle.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from perishopt.instances.formulas.tree import AGE, WAIT, Node
from perishopt.simulation.expressions import ARRAYS, Known, per_cell
from perishopt.simulation.numerics import Amount, Array, stacked


class Shares(NamedTuple):
    """Places in a piece: the share of it that has passed, and the share that is left."""

    passed: Array
    left: Array


class Spacing(NamedTuple):
    """The cells of a piece of length 1. Crowded ones serve a piece of any scale, whatever is singular at its ends."""

    middles: Shares
    edges: Shares
    widths: Array
    is_crowded: bool = False


@cache
def crowded(count: int) -> Spacing:
    """Cells that shrink double-exponentially toward both ends, where laws kink or blow up."""
    edges = 1 / (1 + np.exp(-1.5 * np.sinh(np.linspace(-3.5, 3.5, count + 1))))
    edges[0], edges[-1] = 0.0, 1.0
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    widths = np.where(middles < 0.5, widths, widths[::-1])  # near 1, a difference has no digits left
    return Spacing(Shares(middles, middles[::-1].copy()), Shares(edges, edges[::-1].copy()), widths, count > 1)


@cache
def graded(count: int, singular: tuple[float | None, float | None] = (None, None)) -> Spacing:
    """Even cells, except toward an end with a known rough power p of time.

    There, time goes like s^q, with q·(p + 1) a whole number. That makes the integrand smooth in s.
    """
    first, last = (1.0 if p is None else max(2, math.ceil(4 * (p + 1))) / (p + 1) for p in singular)

    def shares(s: Array) -> Shares:
        early, late = s**first, (1 - s) ** last
        return Shares(early / (early + late), late / (early + late))

    s = (np.arange(count) + 0.5) / count
    middles = shares(s)
    widths = middles.passed * middles.left * (first / s + last / (1 - s)) / count
    return Spacing(middles, shares(np.arange(count + 1) / count), widths)


def in_a_row(by_piece: Array) -> Array:
    """With the last two axes, of the pieces and of the places in each, made one."""
    return by_piece.reshape(*by_piece.shape[:-2], by_piece.shape[-2] * by_piece.shape[-1])


class Pieces:
    """For each policy, the `bounds` of the stretches on which all laws are smooth. Some of those may be empty.

    `offsets` has the age at which each breakpoint comes, and `marks` are further ages to cut at. `tables` has the
    names that are looked up by the time, and that are steady in each piece. A breakpoint that falls inside no
    policy's run cuts none, unless it `keeps_empty` pieces.
    """

    def __init__(
        self,
        breakpoints: Sequence[Node],
        known: Known,
        start: Amount,
        length: Amount,
        marks: Sequence[Amount] | Array = (),
        tables: Mapping[str, Callable[[Array], Amount]] | None = None,
        keeps_empty: bool = False,
    ) -> None:
        self.known, self.start, self.length, self.tables = known, start, length, tables or {}
        self.offsets = {past: self._offset(*past.operands) for past in breakpoints}
        self._cutting = {past for past, offset in self.offsets.items() if keeps_empty or self._falls_inside(offset)}
        cuts = [offset for past, offset in self.offsets.items() if past in self._cutting]
        if not isinstance(marks, np.ndarray):
            cuts += filter(self._falls_inside, marks)
        self.bounds = stacked([0.0, *(np.fmin(np.fmax(cut, 0.0), length) for cut in cuts), length], last=True)
        if isinstance(marks, np.ndarray):  # a row of them for each policy, all within its run
            self.bounds = np.sort(np.concatenate([self.bounds, marks], -1), -1)
        elif len(cuts) > 1:
            self.bounds[..., 1:-1].sort(-1)
        self.spans = self.bounds[..., 1:] - self.bounds[..., :-1]

    def _offset(self, clock: Node, time: Node) -> Amount:
        value = ARRAYS.evaluate(time, self.known)
        return value if clock is AGE else self.length - value if clock is WAIT else value - self.start

    def _falls_inside(self, age: Amount) -> bool:
        return bool((np.less(0.0, age) & np.less(age, self.length)).any())

    def truths(self, count: int) -> dict[Node, Amount]:
        """Whether each breakpoint's condition holds, at `count` places in each piece."""
        found: dict[Node, Amount] = {}
        for past, offset in self.offsets.items():
            if past in self._cutting:
                is_behind = (per_cell(offset) <= self.bounds[..., :-1]).repeat(count, -1)
            else:
                is_behind = np.asarray(per_cell(np.less_equal(offset, 0.0)))
            found[past] = ~is_behind if past.operands[0] is WAIT else is_behind
        return found

    def along(self, starts: Array, shares: Array) -> Array:
        """A clock that shows `starts` at the start of each piece, after these shares of it."""
        times = starts[..., None] + self.spans[..., None] * shares
        return in_a_row(times)


class Places(dict[str | Node, Amount]):
    """What each name stands for at the same places in every piece, on the last axis.

    A name that is neither a clock nor steady is asked of `others`. `found` keeps the trees that have been worked out.
    """

    def __init__(self, pieces: Pieces, shares: Shares, others: Callable[[str], Amount] | None = None) -> None:
        self.pieces, self.shares, self.others, self._steady = pieces, shares, others, pieces.known
        self.truths = pieces.truths(len(shares.passed))
        self.found = dict(self.truths)

    def __contains__(self, key: object) -> bool:
        return key in self._steady

    def __missing__(self, key: str | Node) -> Amount:
        pieces, (passed, left) = self.pieces, self.shares
        if key == "t":
            value: Amount = pieces.along(per_cell(pieces.start) + pieces.bounds[..., :-1], passed)
        elif key == "age":
            value = pieces.along(pieces.bounds[..., :-1], passed)
        elif key == "wait":
            value = pieces.along(pieces.bounds[..., -1:] - pieces.bounds[..., 1:], left)
        elif key in self._steady:
            value = per_cell(self._steady[key])
        elif str(key).startswith("t:"):  # the time since a breakpoint
            offset = list(pieces.offsets.values())[int(str(key)[2:])]
            value = pieces.along(np.maximum(pieces.bounds[..., :-1] - per_cell(offset), 0.0), passed)
        elif key in pieces.tables:
            value = pieces.tables[str(key)](per_cell(pieces.start) + pieces.bounds[..., :-1] + pieces.spans / 2)
            value = np.repeat(value, len(passed), -1) if np.ndim(value) else value
        else:
            assert self.others, key
            return self.others(str(key))
        self[key] = value
        return value

    def value(self, tree: Node) -> Amount:
        return ARRAYS.evaluate(tree, self, self.found)

    def changed(self, values: Mapping[str, Amount]) -> "Places":
        """The same with other values for some names. What does not depend on them is kept."""
        other = Places.__new__(Places)
        vars(other).update(vars(self))
        other.update(self)
        other.update(values.items())
        other.found = self.truths | {n: each for n, each in self.found.items() if n.names.isdisjoint(values)}
        return other


class Cells:
    """The cells of all pieces in a row, on the last axis."""

    def __init__(self, pieces: Pieces, spacing: Spacing) -> None:
        self.pieces, self.spacing, self.count = pieces, spacing, len(spacing.widths)
        self.width = in_a_row(pieces.spans[..., None] * spacing.widths)

    @cached_property
    def ages(self) -> Array:
        """At the edges."""
        return self.since(0.0)

    def since(self, offset: Amount) -> Array:
        """At the edges, the time since an age at which the pieces are cut; 0 before it."""
        bounds = self.pieces.bounds - per_cell(offset)
        inner = self.pieces.along(bounds[..., :-1], self.spacing.edges.passed[:-1])
        return np.maximum(np.concatenate([inner, bounds[..., -1:]], -1), 0.0)

    @cached_property
    def real(self) -> Array:
        """Which cells are wider than the rounding of their times. In the others a formula may be undefined."""
        return self.width > 1e-15 * np.abs(per_cell(self.pieces.start) + self.ages[..., 1:])

    def total(self, rate: Amount) -> Array:
        if isinstance(rate, np.ndarray) and rate.shape[-1:] == self.width.shape[-1:]:
            return np.vecdot(rate, self.width)
        return np.asarray((rate[..., 0] if np.ndim(rate) else rate) * self.pieces.length)  # type: ignore[index]
