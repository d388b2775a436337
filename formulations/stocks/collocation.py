"""The stocks along one segment of a run, tied by Gauss-Legendre collocation.

Where a stock's equation is linear, collocation is applied to J·exp(-∫b), and each constraint gives one level in terms
of earlier ones. The levels of the other stocks stay free.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import pyomo.core as pyo

from perishopt.formulations.expressions import PYOMO, Expression, is_zero, product, soft_power
from perishopt.formulations.mesh import gauss_legendre, running_integrals
from perishopt.formulations.stocks.builder import MOST_STOCK, Scope
from perishopt.instances.formulas.tree import ONE, RUNNING, Node
from perishopt.instances.stocks.balances import Balance
from perishopt.instances.stocks.description import Run, label, level
from perishopt.instances.stocks.structure import PhaseEquations

_LAG = 1e-9  # of the cycle, by which a graded segment is read as longer, so that no point falls on a singularity
_FREE_LEVELS = (-0.01, MOST_STOCK)


@dataclass(frozen=True)
class Timing:
    """Where a segment lies in its run."""

    run: Run
    number: int
    span: Expression
    clocks: Mapping[str, Expression]  # `t`, `age` and the time since each breakpoint, at its start
    later: Expression  # from its end to the run's end
    truths: Mapping[Node, Expression]  # of the breakpoints: 0, 1 or a sum of disjuncts' binaries
    reached: Expression  # likewise, whether its conditions hold at some moment of the run
    is_guarded: bool  # whether a formula may be infinite where it is not reached


@dataclass
class Point:
    """A moment in a segment. `known` has every name there, and `found` the trees that have been worked out."""

    share: float
    weight: Expression
    known: dict[str | Node, Expression]
    found: dict[Node, Expression]


class Segment:
    """`elements` has the collocation points of each element, `edges` the points between them, and `levels` the last."""

    def __init__(self, scope: Scope, phase: PhaseEquations, timing: Timing, start: Mapping[str, Expression]) -> None:
        self.scope, self.builder, self.phase, self.timing = scope, scope.builder, phase, timing
        # Where a law has a rough power p, time goes like s^q, with q·(p + 1) a whole number. That smooths it.
        self._grading = [1.0 if p is None else math.ceil(3 * (p + 1) - 1e-9) / (p + 1) for p in phase.singular]
        self._steady: dict[Node, Expression] = dict(timing.truths)
        self._prepared: set[Node] = set()
        places, weights, _ = gauss_legendre(self.builder.layout.mesh.degree)
        edges = self._edges()
        self.edges = [self._point(s, 0.0) for s in edges]
        self.elements = [
            [self._point(a + (b - a) * place, (b - a) * weight) for place, weight in zip(places, weights, strict=True)]
            for a, b in pairwise(edges)
        ]
        self.levels = dict(start)
        self.roots: dict[str, Expression] = {}  # the last value of J, where that is not the level
        self.edges[0].known |= {label(level(stock)): amount for stock, amount in start.items()}
        for number in range(len(self.elements)):
            for group in phase.groups:
                if group[0].parts:
                    self._substitute(group[0], number)
                else:
                    self._collocate(group, number)

    def _edges(self) -> list[float]:
        layout, (first, last) = self.builder.layout, self._grading
        own = (share for run, number, share in layout.splits if (run, number) == (self.timing.run, self.timing.number))
        splits = ((1 - (1 - share) ** (1 / last)) ** (1 / first) for share in own)
        return sorted({*(index / layout.mesh.elements for index in range(layout.mesh.elements + 1)), *splits})

    def _point(self, s: float, weight: float) -> Point:
        timing, (first, last) = self.timing, self._grading
        early = s**first
        left = (1 - early) ** last
        share = early if last == 1 else -math.expm1(last * math.log1p(-early)) if early < 1 else 1.0
        slope = weight and weight * first * early / s * last * left / (1 - early)
        span = timing.span if self._grading == [1, 1] else timing.span + _LAG * self.builder.size("time")
        inside = product(share, span)
        clocks = {word: start + inside for word, start in timing.clocks.items()}
        clocks["wait"] = timing.later + product(left, span)
        width = product(slope, timing.span)
        return Point(
            share, product(width, timing.reached) if timing.is_guarded else width, self.scope.known | clocks, {}
        )

    def at(self, tree: Node, point: Point) -> Expression:
        written = self.builder.written(tree)
        point.found |= self._steady_parts(written)
        return PYOMO.evaluate(written, point.known, point.found)

    def _steady_parts(self, tree: Node) -> dict[Node, Expression]:
        """Work out once the parts of a tree that are the same all along the segment."""
        if tree in self.timing.truths or not tree.names & RUNNING:
            PYOMO.evaluate(tree, self.scope.known, self._steady)
        elif tree not in self._prepared:
            self._prepared.add(tree)
            for operand in tree.operands:
                self._steady_parts(operand)
        return self._steady

    def integral(self, rate: Node) -> Expression:
        return sum(product(point.weight, self.at(rate, point)) for points in self.elements for point in points)

    def points(self, inner: bool) -> Iterator[Point]:
        """The segment's ends, and with `inner` all the points between them."""
        yield from self.edges if inner else (self.edges[0], self.edges[-1])
        yield from (point for points in self.elements for point in points) if inner else ()

    def _weighted(self, rate: Node, points: Sequence[Point]) -> list[Expression]:
        return [product(point.weight, self.at(rate, point)) for point in points]

    def _index(self, stock: str, number: int, place: int) -> tuple[str, Run, int, int, int]:
        return stock, self.timing.run, self.timing.number, number, place

    def _substitute(self, balance: Balance, number: int) -> None:
        """J = (start + ∫ a/growth)·growth, where growth = exp(∫b)."""
        assert balance.parts
        stock, points = balance.stock, self.elements[number]
        size, start = self.builder.size("stock", stock), self.levels[stock]
        if balance.power is not ONE:
            power = self.scope.value(balance.power)
            size, start = size**power, self.roots.get(stock, 0 if is_zero(start) else soft_power(start, power))
        gains, slopes = (self._weighted(part, points) for part in balance.parts)
        growths = [1 if is_zero(grown) else pyo.exp(grown) for grown in running_integrals(slopes)]
        sums = running_integrals(
            [0 if is_zero(gain) else gain / growth for gain, growth in zip(gains, growths, strict=False)]
        )
        for place, (point, gained, growth) in enumerate(
            zip([*points, self.edges[number + 1]], sums, growths, strict=True)
        ):
            scaled = product(start + gained, growth / size)
            amount = product(size, self.scope.defined("scaled_level", self._index(stock, number, place), scaled))
            if balance.power is not ONE:
                self.roots[stock], amount = amount, size ** (1 / power) * _from_root(amount / size, power)
            self.levels[stock] = point.known[label(level(stock))] = amount

    def _collocate(self, group: Sequence[Balance], number: int) -> None:
        scope, points, end = self.scope, self.elements[number], self.edges[number + 1]
        for stock in (balance.stock for balance in group):
            for place, point in enumerate(points):
                key = ("free level", *self._index(stock, number, place), point.share)
                point.known[label(level(stock))] = scope.scaled(key, self.builder.size("stock", stock), _FREE_LEVELS)
        for balance in group:
            stock, own = balance.stock, label(level(balance.stock))
            size, start = self.builder.size("stock", stock), self.levels[stock]
            *changes, whole = running_integrals(self._weighted(balance.change, points))
            for place, (point, change) in enumerate(zip(points, changes, strict=True)):
                scope.require(
                    "dynamics", self._index(stock, number, place), (point.known[own] - start - change) / size, "=="
                )
            scaled = scope.defined("scaled_level", self._index(stock, number, len(points)), (start + whole) / size)
            self.levels[stock] = end.known[own] = product(size, scaled)


def _from_root(root: Expression, power: Expression) -> Expression:
    """The level whose power is `root`. It keeps the root's sign, and has derivatives at 0."""
    return root * (root * root + 1e-20) ** ((1 / power - 1) / 2)
