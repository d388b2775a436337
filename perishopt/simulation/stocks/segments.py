"""The stocks through one run of a phase, segment by segment.

Each segment is cut into cells. In a cell, each stock follows J' = a + b·J exactly, with a and b taken at the cell's
middle and at the mean levels of the stocks. The error then has an expansion in even powers of the cells' width.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from perishopt.instances.formulas.derivative import derivative
from perishopt.instances.formulas.tree import AGE, ONE, WAIT, ZERO, Node
from perishopt.instances.stocks.balances import Balance
from perishopt.instances.stocks.description import RUN_START, label, level
from perishopt.instances.stocks.structure import PhaseEquations
from perishopt.simulation.expressions import ARRAYS, AlongCells, Known
from perishopt.simulation.numerics import Amount, Array, carry, growth_factors

_UNSETTLED = 1e-5  # the most by which a path may still move, as it does at the cusp of a root
_OFF_THE_CUSP = 0.03  # of the highest level
_MOST_SWEEPS = 30  # over a group of stocks that are not linear
_MOST_GROWTH = 4.0  # of the highest level from one sweep to the next


class Grid(NamedTuple):
    """Places in a segment: the share of it that has passed, and the share that is left."""

    passed: Array
    left: Array


@cache
def cells_for(singular: tuple[float | None, float | None], count: int) -> tuple[Grid, Grid, Array]:
    """The middles, the edges and the weights of the cells, which crowd toward an end with a rough power p of time.

    There, time goes like s^q, with q·(p + 1) a whole number. That makes the integrand smooth in s.
    """
    first, last = (1.0 if p is None else max(2, math.ceil(4 * (p + 1))) / (p + 1) for p in singular)

    def grid(s: Array) -> Grid:
        early, late = s**first, (1 - s) ** last
        return Grid(early / (early + late), late / (early + late))

    s = (np.arange(count) + 0.5) / count
    middles = grid(s)
    weights = middles.passed * middles.left * (first / s + last / (1 - s)) / count
    return middles, grid(np.arange(count + 1) / count), weights


def offsets_of(phase: PhaseEquations, known: Known, length: Array) -> Array:
    """For each breakpoint, on the first axis, how long after the run's start it comes."""
    offsets = np.empty((len(phase.cuts.breakpoints), len(length)))
    for place, past in enumerate(phase.cuts.breakpoints):
        clock, time = past.operands[0], ARRAYS.evaluate(past.operands[1], known)
        offsets[place] = time if clock is AGE else length - time if clock is WAIT else time - known[label(RUN_START)]
    return offsets


class Segment:
    """A stretch of a run between two cuts. `edges` has the level of each stock at the edges of its cells."""

    def __init__(self, run: "FollowedRun", number: int, start: Mapping[str, Array]) -> None:
        self.run, self.number = run, number
        self.begin = run.bounds[number]
        self.span = run.bounds[number + 1] - self.begin
        self._middles, self.grid, shares = cells_for(run.phase.singular, run.cells)
        self.weights = self.span[:, None] * shares
        self._is_empty = ~(self.span > 0)
        self._truths = {
            past: ((rank < number) != (past.operands[0] is WAIT))[:, None]
            for past, rank in zip(run.phase.cuts.breakpoints, run.ranks, strict=True)
        }
        self._along = self._names_at(self._middles)
        self.edges: dict[str, Array] = {}
        self.overdrawn: dict[str, Array] = {}  # the units that the decay of a level below 0 has made up
        self.roots: dict[str, Array] = {}  # the last value of J
        for group in run.groups:
            if group[0].parts:
                self._follow_linear(group[0], start[group[0].stock])
            else:
                self._follow_together(group, start)

    def _names_at(self, grid: Grid) -> AlongCells:
        run, span = self.run, self.span[:, None]
        if not run.phase.reads_a_clock:
            return AlongCells(run.known)
        inside = span * grid.passed
        age = self.begin[:, None] + inside
        wait = (run.length - run.bounds[self.number + 1])[:, None] + span * grid.left
        names = AlongCells(run.known, t=np.reshape(run.known[label(RUN_START)], (-1, 1)) + age, age=age, wait=wait)
        for place, offset in enumerate(run.offsets):
            names[label(run.phase.cuts.since(place))] = np.maximum(self.begin - offset, 0.0)[:, None] + inside
        return names

    def over_cells(self, rate: Node) -> Array:
        """A rate times each cell's width. In an empty segment it is 0, even where the rate is undefined."""
        amounts = self.weights * ARRAYS.evaluate(rate, self._along, dict(self._truths))
        amounts[self._is_empty] = 0.0
        return np.asarray(amounts)

    def at_edges(self, tree: Node) -> Array:
        names = self._names_at(self.grid)
        names.update({label(level(stock)): edges for stock, edges in self.edges.items()})
        return np.broadcast_to(ARRAYS.evaluate(tree, names, dict(self._truths)), (len(self.span), self.run.cells + 1))

    def _set_levels(self, stock: str, edges: Array, means: Array) -> None:
        self.edges[stock] = edges
        self._along[label(level(stock))] = np.maximum(means, 0.0)

    def _follow_linear(self, balance: Balance, start: Array) -> None:
        assert balance.parts
        stock, (gain, growth) = balance.stock, balance.parts
        gains, growths = self.over_cells(gain), None if growth is ZERO else self.over_cells(growth)
        if balance.power is ONE:
            edges, means = stepped(start, gains, growths)
            if growths is not None:
                self.overdrawn[stock] = np.vecdot(np.minimum(means, 0.0), np.minimum(growths, 0.0))
        else:
            power = np.reshape(ARRAYS.evaluate(balance.power, self.run.known), (-1, 1))
            roots, mean_roots = stepped(signed_power(start, power[:, 0]), gains, growths)
            edges, means = signed_power(roots, 1 / power), signed_power(mean_roots, 1 / power)
            self.roots[stock] = roots[:, -1]
        self._set_levels(stock, edges, means)

    def _follow_together(self, group: Sequence[Balance], start: Mapping[str, Array]) -> None:
        """Newton's method on whole paths: each stock in turn is made linear around its last path, and followed."""
        for stock in (balance.stock for balance in group):
            first = self.run.guesses.get((self.number, stock), start[stock][:, None])
            self._set_levels(stock, start[stock][:, None], np.broadcast_to(first, self.weights.shape))
        tolerance, last_move = max(1e-2 / self.run.cells**3, 1e-11), np.full(len(self.span), np.inf)
        for sweep in range(_MOST_SWEEPS):
            move = np.max([self._sweep(balance, start[balance.stock]) for balance in group], 0)
            # A path that has stopped coming closer will not settle, and must not hold up the others.
            has_hope = (sweep < 2 * self.run.cells.bit_length()) | (move < 0.9 * last_move) | (move > 0.5)
            if not ((move > tolerance) & has_hope).any():
                break
            last_move = move
        is_lost = ~(move <= max(tolerance, _UNSETTLED))
        for stock in (balance.stock for balance in group):
            self.edges[stock][is_lost] = np.nan
            if stock in self.roots:
                self.roots[stock][is_lost] = np.nan

    def _sweep(self, balance: Balance, start: Array) -> Array:
        """One step of Newton's method for one stock. Gives how far its path has moved, relatively."""
        own = label(level(balance.stock))
        last = self._along[own]
        top = np.max(last, -1, keepdims=True)
        edges, means = self._newton_step(balance, start) if balance.power is ONE else self._root_step(balance, start)
        self._set_levels(balance.stock, edges, np.where(top > 0, np.fmin(means, _MOST_GROWTH * top), means))
        earlier = (segment.edges[balance.stock].max(-1) for segment in self.run.segments)
        return np.asarray(np.abs(self._along[own] - last).max(-1) / (np.max([top[:, 0], *earlier], 0) + 1e-300))

    def _newton_step(self, balance: Balance, start: Array) -> tuple[Array, Array]:
        own = label(level(balance.stock))
        last = self._along[own]
        if self.run.phase.singular[1] is not None:  # a tangent at the cusp of a root would throw the path far off
            self._along[own] = last + _OFF_THE_CUSP * np.max(last, -1, keepdims=True)
        growths, self._along[own] = self.over_cells(derivative(balance.change, own)), last
        growths[~np.isfinite(growths)] = 0.0
        edges, means = stepped(start, self.over_cells(balance.change) - growths * last, growths)
        self.overdrawn[balance.stock] = np.vecdot(np.minimum(means, 0.0), np.minimum(growths, 0.0))
        return edges, means

    def _root_step(self, balance: Balance, start: Array) -> tuple[Array, Array]:
        """The same in J, which has no cusp. The levels are given back."""
        own = label(level(balance.stock))
        last, power = self._along[own], np.reshape(ARRAYS.evaluate(balance.power, self.run.known), (-1, 1))
        growths = self.over_cells(derivative(balance.rate, own)) * last ** (1 - power) / power
        growths[~np.isfinite(growths)] = 0.0
        gains = self.over_cells(balance.rate) - growths * last**power
        roots, mean_roots = stepped(signed_power(start, power[:, 0]), gains, growths)
        self.roots[balance.stock] = roots[:, -1]
        return signed_power(roots, 1 / power), signed_power(mean_roots, 1 / power)

    def means(self) -> dict[tuple[int, str], Array]:
        """The paths of the stocks that are not linear, from which a run of nearly the same length can start."""
        stocks = (balance.stock for group in self.run.groups for balance in group if not balance.parts)
        return {(self.number, stock): np.nan_to_num(self._along[label(level(stock))], posinf=0.0) for stock in stocks}


def stepped(start: Array, gains: Array, growths: Array | None) -> tuple[Array, Array]:
    """The level at each cell's edges, and its mean in each cell. A cell's gain is a·h, and its growth b·h."""
    if growths is None:
        edges = np.concatenate([start[:, None], gains], 1).cumsum(1)
        return edges, edges[:, :-1] + gains / 2
    first, second = growth_factors(growths)
    if gains.shape[1] == 1:
        edges = np.concatenate([start[:, None], start[:, None] * np.exp(growths) + gains * first], 1)
    else:
        edges = carry(start, np.exp(growths), gains * first)
    return edges, edges[:, :-1] * first + gains * second


def signed_power(base: Amount, exponent: Amount) -> Array:
    return np.sign(base) * np.abs(base) ** exponent


class FollowedRun:
    """One run from the `start` levels. `ranks` has the place of each breakpoint in the order in which they come.

    With `only`, it follows no more than those stocks and the ones before them in the solving order. `guesses` are
    the `means` of its segments from an earlier try.
    """

    def __init__(
        self,
        phase: PhaseEquations,
        known: Known,
        start: Mapping[str, Array],
        length: Array,
        cells: int,
        only: set[str] | None = None,
        guesses: Mapping[tuple[int, str], Array] | None = None,
    ) -> None:
        self.phase, self.known, self.length, self.cells = phase, known, length, cells
        self.guesses = guesses or {}
        self.groups = phase.groups if only is None else tuple(groups_behind(phase, only))[::-1]
        self.offsets = offsets_of(phase, known, length)
        self.ranks = self.offsets.argsort(0, kind="stable").argsort(0) if len(self.offsets) else self.offsets
        cuts = np.minimum(np.maximum(np.sort(self.offsets, 0), 0.0), length) if len(self.offsets) else ()
        self.bounds = [0 * length, *cuts, length]
        self.segments: list[Segment] = []
        self.levels = dict(start)
        for number in range(len(self.offsets) + 1):
            self.segments.append(Segment(self, number, self.levels))
            self.levels = self.levels | {stock: edges[:, -1] for stock, edges in self.segments[-1].edges.items()}

    def is_reached(self, segment: Segment) -> Array:
        """Whether a segment's conditions hold at some moment of the run."""
        return np.asarray((segment.span > 0) | ((self.offsets <= 0).sum(0) == segment.number))

    def gap(self) -> Array:
        """What is left of `until` at the run's end. For a stock that is solved for J, it is in J."""
        phase, last = self.phase, self.segments[-1]
        assert phase.gap
        if phase.target is None:
            return last.at_edges(phase.gap)[:, -1].copy()
        stock, target = phase.target
        reached = last.roots.get(stock, self.levels[stock])
        return np.asarray(reached - ARRAYS.evaluate(target ** phase.balances[stock].power, self.known))


def groups_behind(phase: PhaseEquations, stocks: set[str]) -> Iterator[tuple[Balance, ...]]:
    """The groups on which some stocks depend, the last first."""
    needed = set(stocks)
    for group in reversed(phase.groups):
        if any(balance.stock in needed for balance in group):
            needed.update(*(balance.reads for balance in group))
            yield group
