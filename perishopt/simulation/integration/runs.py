"""The stocks through one run of a phase, and the integrals and extremes of any tree along it.

This is the one integrator. A cycle of events, a cycle that must close and a calendar's lots differ only in how they
chain its runs.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from perishopt.instances.equations.trees import Hazard
from perishopt.instances.formulas.algebra import affine_parts, is_rough_in, wave_angles
from perishopt.instances.formulas.tree import ONE, RUNNING, ZERO, Node, subtrees
from perishopt.instances.stocks.balances import Balance, is_constant_in_a_segment
from perishopt.instances.stocks.description import decaying, label, level, weighted_decay
from perishopt.simulation.expressions import ARRAYS, per_cell
from perishopt.simulation.integration.cells import Cells, Places, Shares, in_a_row
from perishopt.simulation.integration.newton import Guesses, settle
from perishopt.simulation.integration.paths import Path
from perishopt.simulation.numerics import Amount, Array

_MOST_WAVES = 3  # averaged over in one formula
_VAST = 1e150


class From(NamedTuple):
    """The known level of a stock, at the run's start or at its end."""

    level: Amount
    is_at_end: bool = False


class Run:
    """`paths` has each stock of the `groups`, which are in the order in which they can be solved.

    With `overshoots`, a level may be followed past 0, as in the search for a phase's end. A path that is not
    linear has settled once it moves by less than `tolerance`, which by default follows from the number of cells.
    """

    def __init__(
        self,
        groups: Iterable[Sequence[Balance]],
        cells: Cells,
        anchors: Mapping[str, From],
        guesses: Guesses | None = None,
        overshoots: bool = False,
        tolerance: float | None = None,
    ) -> None:
        self.cells, self.anchors = cells, anchors
        self.paths: dict[str, Path] = {}
        self.losses: dict[str, Array] = {}  # the integral of a hazard over each cell, where it is kept apart
        self._levels = _Levels(self.paths)
        self.middles = Places(cells.pieces, cells.spacing.middles, self._levels.__getitem__)
        self._totals: dict[Node, Array] = {}
        self._shifts: dict[Node, Array | None] = {}
        for group in groups:
            self.losses |= {each.stock: self.hazard(each.hazard) for each in group if each.hazard}
            if group[0].parts:
                self.paths[group[0].stock] = self._linear(group[0])
            else:
                self.paths |= settle(self, group, guesses, overshoots, tolerance)

    def _linear(self, balance: Balance) -> Path:
        assert balance.parts
        start, backward = self.anchors[balance.stock]
        gain, growth = _in_direction(balance.parts, backward)
        for difference in _outer_differences(gain):
            self._cancel(difference)
        power = None if balance.power is ONE else ARRAYS.evaluate(balance.power, self.cells.pieces.known)
        growths = self.with_losses(balance.stock, None if growth is ZERO else self.amounts(growth), power)
        return Path(start, self.amounts(gain), growths, backward, power)

    def with_losses(self, stock: str, growths: Array | None, power: Amount | None) -> Array | None:
        """The growths of J with the stock's decay, in the direction followed."""
        if (losses := self.losses.get(stock)) is None:
            return growths
        losses = losses if power is None else losses * per_cell(power)
        if self.anchors[stock].is_at_end:
            return losses if growths is None else growths + losses
        return -losses if growths is None else growths - losses

    def _cancel(self, difference: Node) -> None:
        """A price can stop all sales, or make output and demand equal. Decay would blow the rounding error up."""
        if difference not in self.middles.found:
            first, second = map(self.middles.value, difference.operands)
            left = np.subtract(first, second)
            self.middles.found[difference] = np.where(np.abs(left) < 1e-14 * np.abs(second), 0.0, left)

    def hazard(self, law: Hazard) -> Array:
        """Its integral over each cell, which is exact if it has an antiderivative."""
        if law.cumulative is None:
            amounts = np.minimum(self.amounts(law.rate or ZERO), _VAST)
        else:
            since = self.cells.since(self.cells.pieces.offsets[law.started])
            cumulative = self.middles.changed({"since_onset": since}).value(law.cumulative) + 0 * since
            amounts = np.fmin(cumulative[..., 1:] - cumulative[..., :-1], _VAST)  # fmin also replaces inf - inf
            amounts = np.where(self.cells.width > 0, amounts, 0.0)
        return amounts if law.used is ONE else np.where(self.middles.value(law.used), amounts, 0.0)

    def rate(self, tree: Node, places: Places | None = None, least: bool = False) -> Amount:
        """A tree's mean in each cell, or with `least` the lowest that it is seen to be there."""
        places = self.middles if places is None else places
        if not self.cells.spacing.is_crowded:
            return places.value(tree)
        if not (angles := wave_angles(tree)[:_MOST_WAVES]):
            return places.value(tree)

        def at(shift: Amount) -> Amount:
            return places.changed({"t": places["t"] + shift}).value(tree)

        rate: Callable[[Amount], Amount] = at
        for shift in (each for each in map(self._third_of_a_wave, angles) if each is not None):
            rate = partial(_of_three, rate, shift, least)
        return places.value(tree) if rate is at else rate(0.0)

    def _third_of_a_wave(self, angle: Node) -> Array | None:
        """In a cell too wide for a wave, a tree is averaged over three of its phases, which lie this far apart."""
        if angle not in self._shifts:
            width, times = self.cells.width, self.middles["t"]
            first, last = (self.middles.changed({"t": times + side * width}).value(angle) for side in (-0.5, 0.5))
            periods = np.abs(last - first) / (2 * np.pi)
            is_wide = periods > 1 / 4
            self._shifts[angle] = (
                np.where(is_wide, width / np.maximum(periods, 1.0) / 3, 0.0) if is_wide.any() else None
            )
        return self._shifts[angle]

    def _mean_rate(self, tree: Node) -> Amount:
        """The same, even if the tree falls like a power of time in the first cell of a piece."""
        rate = self.rate(tree)
        if not (self.cells.spacing.is_crowded and is_rough_in(tree, "t")):
            return rate
        first, rate = np.s_[..., :: self.cells.count], np.array(np.broadcast_arrays(rate, self.cells.width)[0])
        ratio = rate[first] / self._earlier.value(tree)
        factor = ratio / (1 + np.log2(ratio))
        rate[first] *= np.where((ratio > 0.5) & (ratio < 1), factor, np.where(ratio == 0.5, np.nan, 1.0))
        return rate

    @cached_property
    def _earlier(self) -> Places:
        """Halfway to the middle of each piece's first cell, with the levels as they are there."""
        (passed, left), levels, count = self.cells.spacing.middles, self._levels, self.cells.count
        return Places(self.cells.pieces, Shares(passed[:1] / 2, left[:1]), lambda word: levels[word][..., ::count])

    def amounts(self, tree: Node) -> Array:
        """A tree's integral over each cell."""
        return self.defined(self._mean_rate(tree) * self.cells.width, tree)

    def defined(self, amounts: Array, tree: Node) -> Array:
        """Those of a tree, with 0 where it is undefined in a cell that has no width to speak of."""
        if _may_be_undefined(tree) and not np.isfinite(amounts.sum()):
            return np.where(np.isfinite(amounts) | self.cells.real, amounts, 0.0)
        return amounts

    def total(self, tree: Node) -> Array:
        """A tree's integral over the run."""
        if tree not in self._totals:
            if lost := weighted_decay(tree):
                stock, weight = lost
                total = np.vecdot(self.losses[stock], self.paths[stock].mean * self.rate(weight))
            else:
                total = self.cells.total(self._mean_rate(tree))
                if _may_be_undefined(tree) and not np.isfinite(total.sum()):
                    total = self.amounts(tree).sum(-1)
            self._totals[tree] = total
        return self._totals[tree]

    def extremes(self, law: Node) -> tuple[Amount, Amount]:
        """The least and the greatest value of a law in the cells. Where the run takes no time, both are 0."""
        values = self.rate(law, least=True)
        if not law.names & RUNNING:
            steady = np.asarray(values)[..., 0] if np.ndim(values) else values
            values = np.where(np.greater(self.cells.pieces.length, 0), steady, 0.0)
            return values, values
        values = np.atleast_1d(values)
        lowest = values.min(-1)
        if not (lowest.min() >= 0 and lowest.max() < np.inf):  # a cell of no width may lie on a pole
            values = np.where(self.cells.real, values, 0.0)
            lowest = values.min(-1)
        return lowest, values.max(-1)

    def levels_at_edges(self, stock: str) -> Array:
        """With the pieces and their edges on the last two axes."""
        count = self.cells.count
        places = np.arange(self.cells.pieces.spans.shape[-1])[:, None] * count + np.arange(count + 1)
        return self.paths[stock].edges[..., places]

    def at_edges(self, tree: Node) -> Array:
        """A tree's values, on the same axes."""
        pieces, count = self.cells.pieces, self.cells.count
        places = Places(pieces, self.cells.spacing.edges, lambda word: in_a_row(self.levels_at_edges(_stock_of(word))))
        values = places.value(tree)
        values = np.broadcast_arrays(values, pieces.spans.repeat(count + 1, -1))[0]
        return values.reshape(*values.shape[:-1], -1, count + 1)


class _Levels(dict[str, Array]):
    """The mean level of each stock in each cell, by its name in a tree. Rounding must not take a root below 0."""

    def __init__(self, paths: Mapping[str, Path]) -> None:
        self._paths = paths

    def __missing__(self, word: str) -> Array:
        self[word] = np.maximum(self._paths[_stock_of(word)].mean, 0.0)
        return self[word]


def _stock_of(word: str) -> str:
    return word.removeprefix("stock:")


def _of_three(rate: Callable[[Amount], Amount], apart: Array, least: bool, shift: Amount) -> Array:
    values = np.array(np.broadcast_arrays(rate(shift - apart), rate(shift), rate(shift + apart)))
    return np.asarray(values.min(0) if least else values.mean(0))


@lru_cache(maxsize=4096)
def _in_direction(parts: tuple[Node, Node], backward: bool) -> tuple[Node, Node]:
    return (-parts[0], -parts[1]) if backward else parts


@lru_cache(maxsize=4096)
def _outer_differences(tree: Node) -> tuple[Node, ...]:
    """The subtractions that are terms or factors of a tree, each after those inside it."""
    if tree.operation not in ("+", "-", "*", "negative", "if") or any(n.startswith("stock:") for n in tree.names):
        return ()
    inner = (each for operand in tree.operands for each in _outer_differences(operand))
    return (*inner, *[tree] * (tree.operation == "-"))


@lru_cache(maxsize=4096)
def _may_be_undefined(tree: Node) -> bool:
    return any(node.operation in ("log", "sqrt", "^", "/") and node.names & RUNNING for node in subtrees(tree))


@lru_cache(maxsize=1024)
def one_cell_is_exact(balances: tuple[Balance, ...], trees: tuple[Node, ...]) -> bool:
    """With constant coefficients each stock moves one way, and a linear function of the stocks integrates exactly."""
    levels = [label(moment(each.stock)) for each in balances for moment in (level, decaying)]

    def is_linear(tree: Node) -> bool:
        for word in levels:
            parts = affine_parts(tree, word)
            if parts is None or not is_constant_in_a_segment(parts[1]):
                return False
            tree = parts[0]
        return is_constant_in_a_segment(tree)

    return all(each.is_steady and each.power is ONE for each in balances) and all(map(is_linear, trees))
