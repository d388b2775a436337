"""The breakpoints that cut a run into segments, and the rough powers of time at a segment's ends."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from perishopt.instances.formulas.algebra import affine_parts, bounds
from perishopt.instances.formulas.tree import AGE, RUNNING, WAIT, ZERO, Node, T, name, subtrees
from perishopt.instances.stocks.description import Ranges, label, replaced

Signs = Callable[[Node], tuple[int, int]]  # of a tree's least and greatest value
_STRONGEST = -0.95  # a power of -1 has no integral


@dataclass(frozen=True)
class CutPhase:
    """The `past` conditions of a phase, and the `orders` of their places in which they can come in a run.

    They are listed in the first of those orders. One on the clock `wait` holds before its cut, and the others after.
    """

    breakpoints: tuple[Node, ...]
    orders: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, orders: Sequence[tuple[Node, ...]]) -> "CutPhase":
        return cls(orders[0], tuple(tuple(map(orders[0].index, order)) for order in orders))

    def since(self, place: int) -> Node:
        """The time since a breakpoint. Unlike `t` less its time, this keeps its digits just after it."""
        return name(f"t:{place}")


def orders_of(breakpoints: Sequence[Node], signs: Signs) -> Iterator[tuple[Node, ...]]:
    """Every order that the ranges of the breakpoints' times allow."""

    def never_later(first: Node, second: Node) -> bool:
        (clock, time), (other_clock, other_time) = first.operands, second.operands
        return clock is other_clock and signs(other_time - time if clock is WAIT else time - other_time)[1] <= 0

    def precedes(first: Node, second: Node) -> bool:
        is_tie = never_later(second, first)
        return never_later(first, second) and (not is_tie or breakpoints.index(first) < breakpoints.index(second))

    def extended(order: tuple[Node, ...], left: list[Node]) -> Iterator[tuple[Node, ...]]:
        if not left:
            yield order
        for each in left:
            if not any(precedes(other, each) for other in left if other is not each):
                yield from extended((*order, each), [other for other in left if other is not each])

    return extended((), list(breakpoints))


def _is_rough(node: Node, ranges: Ranges) -> bool:
    """Whether it is a logarithm, or a power whose exponent may not be a whole number."""
    if node.operation != "^":
        return node.operation in ("sqrt", "log")
    low, high = bounds(node.operands[1], ranges)
    return not (low == high >= 0 and float(low).is_integer())


def with_exact_clocks(tree: Node, cuts: CutPhase, signs: Signs) -> Node:
    """The tree with `since` in the base of each power that starts from 0 at a breakpoint."""
    exact = {}
    for node in subtrees(tree):
        for place, past in enumerate(cuts.breakpoints) if node.operation in ("^", "sqrt", "log") else ():
            (clock, time), base = past.operands, node.operands[0]
            parts = affine_parts(base, label(clock)) if base.names & RUNNING == {label(clock)} else None
            if parts and clock is not WAIT and signs(parts[1])[0] > 0 and signs(parts[0] + parts[1] * time) == (0, 0):
                exact[node] = Node(node.operation, (parts[1] * cuts.since(place), *node.operands[1:]))
    return replaced(tree, exact, inside_integrals=False) if exact else tree


def singular_powers(trees: Sequence[Node], ranges: Ranges) -> tuple[float | None, float | None]:
    """The least power of time in trees that are rough at a segment's start, and at its end; None where all are smooth.

    A rough power of a level counts at both ends, since the stock may be 0 at either.
    """
    rough = [node.operands[0] for node in subtrees(*trees) if _is_rough(node, ranges)]
    found: list[float | None] = []
    for starts in (True, False):
        clocks = {label(T), label(AGE)} if starts else {label(WAIT)}
        if any(base.names & {*clocks, "stock"} and _may_vanish(base, ranges) for base in rough):
            found.append(max(min(0.0, *(_order(tree, clocks, ranges) for tree in trees)), _STRONGEST))
        elif not starts and any(_may_vanish(base, ranges) and _may_fall(base) for base in rough):
            found.append(0.0)  # such as sqrt(cycle_length - t)
        else:
            found.append(None)
    return found[0], found[1]


def _may_vanish(base: Node, ranges: Ranges) -> bool:
    return not bounds(base, ranges)[0] > 0


def _may_fall(base: Node) -> bool:
    return any(node.operation in ("-", "negative") and node.names & RUNNING for node in subtrees(base))


def _order(tree: Node, clocks: set[str], ranges: Ranges) -> float:
    """The power p such that the tree goes like clock^p, at worst, as the clock goes to 0."""
    if not tree.names & clocks:
        return 0.0
    operation = tree.operation
    orders = [_order(each, clocks, ranges) for each in tree.operands[operation == "if" :] if each is not ZERO]
    if operation == "name":
        return 1.0
    if operation in ("*", "/"):
        return orders[0] + (orders[1] if operation == "*" else -orders[1])
    if operation in ("^", "sqrt"):
        exponents = (0.5,) if operation == "sqrt" else bounds(tree.operands[1], ranges)
        return min(orders[0] * exponent for exponent in exponents) if orders[0] else 0.0
    return min(orders) if operation in ("+", "-", "negative", "if") else 0.0
