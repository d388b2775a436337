"""A phase of a lot: the shortage that leads up to its delivery, or the stock that follows it.

One run serves several ends at once. Its totals are summed away from the delivery, and read off at each end.
"""

from functools import cached_property, lru_cache

import numpy as np

from perishopt.instances.formulas.algebra import affine_parts
from perishopt.instances.formulas.tree import AGE, WAIT, ZERO, Node, subtrees
from perishopt.instances.stocks.chain import Link
from perishopt.instances.stocks.description import label, level, weighted_decay
from perishopt.instances.stocks.structure import conditions_in
from perishopt.simulation.integration.cells import Cells, Pieces, graded
from perishopt.simulation.integration.runs import From, Run, one_cell_is_exact
from perishopt.simulation.numerics import Amount, Array, extrapolate, highest
from perishopt.simulation.schedules.accuracy import Accuracy
from perishopt.simulation.schedules.calendar import Calendar, Conditions, Known

_SETTLED = 1e-7  # the move of a path that is not linear, after which Newton's method is within rounding


def can_evaluate(tree: Node, known: Known) -> bool:
    integrals = (node for node in subtrees(tree) if node.operation == "integral")
    return tree.names - {"integral"} <= known.keys() and all(node in known for node in integrals)


class LotPhase:
    """`durations` has a row for each delivery. Totals have the shape (delivery, start of the shortage, stockout).

    `known` is shared with the caller, who adds to it. The phase is cut at the breakpoints that are settled by now.
    `left` remains of the stock at the end.
    """

    def __init__(
        self,
        calendar: Calendar,
        link: Link,
        conditions: Conditions,
        known: Known,
        deliveries: Array,
        durations: Array,
        accuracy: Accuracy,
        left: float = 0.0,
    ) -> None:
        self.calendar, self.link, (self.balance,) = calendar, link, link.balances
        self._conditions, self._known, self._durations = conditions, known, durations
        self._deliveries, self._reach = deliveries[:, None], durations.max(1, keepdims=True)
        self._clock, self._direction = (AGE, 1) if link.has_stock else (WAIT, -1)
        self._has_one_end, self._left = durations.shape[1] == 1, left
        self._decide(*link.trees(), *link.laws.values(), *link.breakpoints)
        breakpoints = [past for past in link.breakpoints if can_evaluate(past.operands[1], known)]
        start, length = self._deliveries if link.has_stock else self._deliveries - self._reach, self._reach
        marks = self._ages(self._within_reach(self._cuts(accuracy)))[:, None, None]
        self.pieces = Pieces(breakpoints, known, start[..., None], length[..., None], marks, calendar.tables)
        # With several ends, the run starts from no stock, and each end adds what must be delivered for it.
        self._anchors = {self.balance.stock: From(left, True) if link.has_stock and self._has_one_end else From(0.0)}
        counts = accuracy.counts[:1] if _needs_one_cell(link) else accuracy.counts
        self.runs = [
            Run([[self.balance]], Cells(self.pieces, graded(count)), self._anchors, tolerance=_SETTLED)
            for count in counts
        ]

    def _decide(self, *trees: Node) -> None:
        """Settle the conditions on decisions and quantities that the trees have, as far as those are known."""
        for condition in _conditions_in(trees):
            if condition not in self._known and can_evaluate(condition, self._known):
                self._known[condition] = self._conditions.evaluate(condition, self._known)

    def _ages(self, distances: Array) -> Array:
        """The time since the phase began, at some distances from the delivery."""
        return distances if self.link.has_stock else self._reach - distances

    def _cuts(self, accuracy: Accuracy) -> list[Array]:
        """The distances from the delivery at which to cut, besides those of the breakpoints."""
        laws, reach, share = self.calendar.laws, self._reach, self.calendar.equations.share
        cuts = [self._durations, self._borders(accuracy), reach * np.arange(1, accuracy.splits) / accuracy.splits]
        if laws.rough_in_age if self.link.has_stock else share and "wait" in share.names:
            times = (time for time in laws.breakpoints[self._clock] if can_evaluate(time, self._known))
            starts = [np.reshape(self._conditions.evaluate(time, self._known), (-1, 1)) for time in times]
            cuts += [start + (reach - start) * accuracy.shrinking for start in (0.0, *filter(np.any, starts))]
        if laws.rough_in_stock:
            cuts.append(reach * (1 - accuracy.shrinking))
        return cuts

    def _borders(self, accuracy: Accuracy) -> Array:
        borders, deliveries = self.calendar.cuts, self._deliveries
        if self.calendar.laws.rough_in_time:
            offsets = self.calendar.length * np.concatenate([accuracy.shrinking, [0.0], -accuracy.shrinking])
            borders = np.union1d(self.calendar.borders[:, None] + offsets, borders)
        ends = np.sort(np.concatenate([deliveries, deliveries + self._direction * self._reach], axis=1))
        first, last = np.searchsorted(borders, ends[:, 0], "right"), np.searchsorted(borders, ends[:, 1])
        places = np.minimum(first[:, None] + np.arange((last - first).max(initial=0)), len(borders) - 1)
        return self._direction * (borders[places] - deliveries)

    def _within_reach(self, cuts: list[Array]) -> Array:
        """Each distinct cut that falls inside the phase. A row that has fewer than another repeats its end."""
        reach = self._reach
        every = np.concatenate([np.broadcast_to(each, (len(reach), each.shape[1])) for each in cuts], axis=1)
        inner = np.sort(np.where((every > 0) & (every < reach), every, np.inf), axis=1)
        inner[:, 1:][inner[:, 1:] == inner[:, :-1]] = np.inf
        inner.sort(axis=1)
        return np.minimum(inner[:, : np.isfinite(inner).sum(1).max(initial=0)], reach)

    @cached_property
    def _places_of_the_ends(self) -> Array:
        """Among the bounds of all pieces, row after row, with those of each row counted from its delivery."""
        bounds, ends = self.pieces.bounds[:, 0, 0, 1:], self._ages(self._durations)
        order = np.argsort(np.concatenate([bounds, ends], axis=1), axis=1, kind="stable")
        before = np.empty_like(order)
        np.put_along_axis(before, order, (order < bounds.shape[1]).cumsum(1), axis=1)
        count = bounds.shape[1]
        between = before[:, count:] if self.link.has_stock else count - before[:, count:]
        return between + (count + 1) * np.arange(len(ends))[:, None]

    def _at_each_end(self, values: Array) -> Array:
        """Of values at the bounds of the pieces, which are counted from the delivery."""
        return np.expand_dims(values.take(self._places_of_the_ends), 1 if self.link.has_stock else 2)

    def _summed(self, amounts: Array, count: int) -> Array:
        """The sum of each cell's amount, from the delivery to each end."""
        if self._has_one_end:
            return np.asarray(amounts.sum(-1))
        by_piece = (amounts.reshape(-1, count) @ np.ones(count)).reshape(*amounts.shape[:-1], -1)
        sums = np.zeros((*by_piece.shape[:-1], by_piece.shape[-1] + 1))
        np.cumsum(by_piece[..., :: self._direction], axis=-1, out=sums[..., 1:])
        return self._at_each_end(sums)

    @cached_property
    def _first_levels(self) -> list[Array]:
        """On each mesh, the stock that must be delivered to last until each end."""
        if self._has_one_end:
            return [run.paths[self.balance.stock].reached for run in self.runs]
        paths = [(run.paths[self.balance.stock], np.s_[..., :: run.cells.count]) for run in self.runs]
        return [self._at_each_end(-path.edges[bounds] / path.survival[0][bounds]) for path, bounds in paths]

    @cached_property
    def level_at_delivery(self) -> Array:
        return _best(self._first_levels) if self.link.has_stock else self._total(self.balance.change)

    @property
    def highest_level(self) -> Array:
        if not self._has_one_end:
            return self.level_at_delivery
        run = self.runs[-1]
        top = highest(run.paths[self.balance.stock].edges, run.cells.count)
        return np.asarray(self.level_at_delivery + top - self._first_levels[-1])

    def integral(self, integral: Node) -> Amount:
        """This phase's part of one of the chain's integrals."""
        if (integrand := self.link.integrands.get(integral)) is None:
            return 0.0
        self._decide(integrand)
        return self._total(integrand)

    def _total(self, tree: Node) -> Array:
        if self._has_one_end:
            return _best([run.total(tree) for run in self.runs])
        return _best([self._total_by_superposition(tree, mesh) for mesh in range(len(self.runs))])

    def _total_by_superposition(self, tree: Node, mesh: int) -> Array:
        """The tree is linear in the stock. For each end, that is the run's, plus a first level times the survival."""
        run, stock = self.runs[mesh], self.balance.stock
        count, (steady, slope) = run.cells.count, _linear_parts(tree, stock)
        total = self._summed(run.amounts(steady), count) if steady is not ZERO else np.zeros((1, 1, 1))
        if slope is ZERO:
            return total
        weights = run.losses[stock] * run.rate(slope) if weighted_decay(tree) else run.amounts(slope)
        path = run.paths[stock]
        of_the_run, of_a_unit = (self._summed(weights * levels, count) for levels in (path.mean, path.survival[1]))
        return np.asarray(total + of_the_run + self._first_levels[mesh] * of_a_unit)

    def falls_below(self, law: Node, least: float) -> Array | bool:
        """Whether a law does so between the delivery and each end."""
        run = self.runs[-1]
        if not np.any(is_below := np.less(run.rate(law), least)):
            return False
        return self._summed(is_below & run.cells.real, run.cells.count) > 0


def _best(estimates: list[Array]) -> Array:
    return estimates[0] if len(estimates) == 1 else extrapolate(estimates)[0]


@lru_cache(maxsize=1024)
def _conditions_in(trees: tuple[Node, ...]) -> list[Node]:
    return conditions_in(*trees)


@lru_cache(maxsize=1024)
def _linear_parts(tree: Node, stock: str) -> tuple[Node, Node]:
    """a and b, where the tree is a + b·x, and x is the stock's level or its rate of decay."""
    if lost := weighted_decay(tree):
        return ZERO, lost[1]
    parts = affine_parts(tree, label(level(stock)))
    assert parts
    return parts


@lru_cache(maxsize=256)
def _needs_one_cell(link: Link) -> bool:
    return one_cell_is_exact(link.balances, (*link.integrands.values(), *link.laws.values()))
