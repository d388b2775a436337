"""The stocks along one segment of a run, tied by Gauss-Legendre collocation.

Where a stock's equation is linear, collocation is applied to J·exp(-∫b), and each constraint gives one level in terms
of earlier ones. The levels of the other stocks stay free.

No polynomial follows that factor where a stock drains many times over. Such a stiff equation keeps free levels too, and
takes the L-stable Galerkin method on the same points, which damps what the mesh cannot resolve.
"""

import math
import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import pyomo.core as pyo

from perishopt.formulations.discretisation.mesh import galerkin, gauss_legendre, running_integrals
from perishopt.formulations.expressions import PYOMO, Expression, is_zero, product, soft_power
from perishopt.formulations.stocks.builder import MOST_STOCK, Scope
from perishopt.instances.formulas.algebra import is_rough_in
from perishopt.instances.formulas.tree import ONE, RUNNING, ZERO, Node
from perishopt.instances.stocks.balances import Balance
from perishopt.instances.stocks.description import Run, label, level
from perishopt.instances.stocks.structure import PhaseEquations

_LAG = 1e-9  # of the cycle, by which a graded segment is read as longer, so that no point falls on a singularity
_FEW_ELEMENTS = 2
_FREE_LEVELS = (-0.01, MOST_STOCK)
_STIFF_LEVELS = (-MOST_STOCK, MOST_STOCK)  # they swing about the true ones just after a sudden change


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

    def __init__(
        self,
        scope: Scope,
        phase: PhaseEquations,
        timing: Timing,
        start: Mapping[str, Expression],
        before: "Segment | None",
    ) -> None:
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
        # The last value of J, where that is not the level. It goes on from the run's segment `before`, since J as a
        # power of the level has no slope at 0, and a solver could not end the run there.
        self.roots: dict[str, Expression] = dict(before.roots) if before else {}
        self.edges[0].known |= {label(level(stock)): amount for stock, amount in start.items()}
        for number in range(len(self.elements)):
            for group in phase.groups:
                if group[0].parts and not self.is_stiff(group[0]):
                    self._substitute(group[0], number)
                else:
                    self._collocate(group, number)

    def is_stiff(self, balance: Balance) -> bool:
        return (self.phase.name, balance.stock) in self.builder.layout.stiff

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

    def _start_of(self, balance: Balance) -> Expression:
        """J at the start of the next element."""
        start = self.levels[balance.stock]
        if balance.power is ONE or is_zero(start):
            return start
        return self.roots.get(balance.stock, soft_power(start, self.scope.value(balance.power)))

    def _size_of(self, balance: Balance) -> Expression:
        """The usual size of J."""
        size = self.builder.size("stock", balance.stock)
        return size if balance.power is ONE else size ** self.scope.value(balance.power)

    def _reach(self, balance: Balance, point: Point, amount: Expression) -> None:
        """Note that J is `amount` at a point, which is the latest so far."""
        stock = balance.stock
        if balance.power is not ONE:
            share = _from_root(amount / self._size_of(balance), self.scope.value(balance.power))
            self.roots[stock], amount = amount, self.builder.size("stock", stock) * share
        self.levels[stock] = point.known[label(level(stock))] = amount

    def _substitute(self, balance: Balance, number: int) -> None:
        """J = (start + ∫ a/growth)·growth, where growth = exp(∫b)."""
        assert balance.parts
        points, size, start = self.elements[number], self._size_of(balance), self._start_of(balance)
        gains, slopes = (self._weighted(part, points) for part in balance.parts)
        growths = [1 if is_zero(grown) else pyo.exp(grown) for grown in running_integrals(slopes)]
        sums = running_integrals(
            [0 if is_zero(gain) else gain / growth for gain, growth in zip(gains, growths, strict=False)]
        )
        for place, (point, gained, growth) in enumerate(
            zip([*points, self.edges[number + 1]], sums, growths, strict=True)
        ):
            index, scaled = self._index(balance.stock, number, place), product(start + gained, growth / size)
            self._reach(balance, point, product(size, self.scope.defined("scaled_level", index, scaled)))

    def _collocate(self, group: Sequence[Balance], number: int) -> None:
        scope, points = self.scope, self.elements[number]
        starts = [self._start_of(balance) for balance in group]
        paths = [self._free_path(balance, number) for balance in group]
        integrals = _damped_integrals if any(map(self.is_stiff, group)) else running_integrals
        for balance, start, path in zip(group, starts, paths, strict=True):
            size = self._size_of(balance)
            *changes, whole = integrals(self._weighted(balance.rate, points))
            for place, (amount, change) in enumerate(zip(path, changes, strict=True)):
                scope.require(
                    "dynamics", self._index(balance.stock, number, place), (amount - start - change) / size, "=="
                )
            self._end_element(balance, number, start + whole)

    def _end_element(self, balance: Balance, number: int, amount: Expression) -> None:
        """Substituted out, the last J would tie every later row to every earlier level. On many elements it is free."""
        size, edge = self._size_of(balance), self.edges[number + 1]
        index = self._index(balance.stock, number, len(self.elements[number]))
        if self.builder.layout.mesh.elements <= _FEW_ELEMENTS:
            last = product(size, self.scope.defined("scaled_level", index, amount / size))
        else:
            last = self._free_level(balance, index, edge)
            self.scope.require("dynamics", index, (last - amount) / size, "==")
        self._reach(balance, edge, last)

    def _free_path(self, balance: Balance, number: int) -> list[Expression]:
        """A variable for J at each point of an element."""
        path = []
        for place, point in enumerate(self.elements[number]):
            path.append(self._free_level(balance, self._index(balance.stock, number, place), point))
            self._reach(balance, point, self._off_the_cusp(balance, path[-1]))
        return path

    def _free_level(self, balance: Balance, index: tuple[Hashable, ...], point: Point) -> Expression:
        ends, power = _STIFF_LEVELS if self.is_stiff(balance) else _FREE_LEVELS, self.scope.value(balance.power)
        return self.scope.scaled(("free level", *index, point.share), self._size_of(balance), ends, power=power)

    def _off_the_cusp(self, balance: Balance, amount: Expression) -> Expression:
        """A level as the laws read it. Under a root, it is kept above the mesh's own error.

        Just before a stock runs out, its level is smaller than that error. It would cross 0 as the policy changes,
        where the root has no slope and a solver stalls. The floor falls as the mesh is refined.
        """
        runs_out = self.phase.target == (balance.stock, ZERO) and balance.power is ONE
        if not (runs_out and is_rough_in(balance.rate, label(level(balance.stock)))):
            return amount
        mesh, size = self.builder.layout.mesh, self._size_of(balance)
        floor = 4.0**-mesh.degree / mesh.elements**4
        return size * pyo.sqrt((amount / size) ** 2 + floor**2)


def _damped_integrals(weighted: Sequence[Expression]) -> list[Expression]:
    """What `running_integrals` is to Gauss collocation, for the Galerkin method."""
    return [sum(map(operator.mul, row, weighted)) for row in galerkin(len(weighted))[0]]


def _from_root(root: Expression, power: Expression) -> Expression:
    """The level whose power is `root`. It keeps the root's sign, and has derivatives at 0."""
    return root * (root * root + 1e-20) ** ((1 / power - 1) / 2)
