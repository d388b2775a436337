"""A formula's tree as a Pyomo expression, and the conditions under which it is defined."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeAlias

import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import ProductExpression
from pyomo.core.expr.numvalue import NumericValue

from perishopt.instances.formulas.algebra import Interval, bounds
from perishopt.instances.formulas.tree import ONE, RUNNING, Arithmetic, Node, apply, number, subtrees

Expression: TypeAlias = NumericValue | float
_FLOOR = 1e-140  # second derivatives divide by its square


def soft_power(base: Expression, exponent: Expression) -> Expression:
    """|base|^exponent, with finite derivatives at 0. A solver may step a little past a base's bound of 0."""
    return (base * base + _FLOOR) ** (exponent / 2)


def _power(base: Expression, exponent: Expression) -> Expression:
    return math.pow(base, exponent) if is_number(base) and is_number(exponent) else operator.pow(base, exponent)


def _root(base: Expression, exponent: Expression) -> Expression:
    if is_number(base):
        return 0.0 if base == 0 and not is_number(exponent) else _power(base, exponent)
    return soft_power(base, exponent) if base.is_potentially_variable() else base**exponent  # type: ignore[union-attr]


def is_number(expression: Expression) -> bool:
    return isinstance(expression, (int, float))


def is_zero(expression: Expression) -> bool:
    return is_number(expression) and expression == 0


def product(first: Expression, second: Expression) -> Expression:
    """Pyomo keeps a product with 0, and multiplies a linear one out again wherever it is used. This does neither."""
    if is_zero(first) or is_zero(second):
        return 0
    return first * second if is_number(first) or is_number(second) else ProductExpression((first, second))


class _Pyomo(Arithmetic[Expression]):
    def apply(self, operation: str, operands: list[Expression]) -> Expression:
        try:
            return super().apply(operation, operands)
        except (ArithmeticError, ValueError):  # of plain numbers, such as log(stock) in a shortage
            return math.nan

    def choose(
        self, condition: Expression, then: Callable[[], Expression], otherwise: Callable[[], Expression]
    ) -> Expression:
        """A condition is 0, 1 or a sum of disjuncts' binaries."""
        if is_number(condition):
            return then() if condition else otherwise()
        return condition * then() + (1 - condition) * otherwise()


PYOMO = _Pyomo(pyo, root=_root, **{"^": _power})


def powers_in(trees: Iterable[Node], ranges: Mapping[str, Interval]) -> dict[Node, float | None]:
    """How to write each power of something that varies: with its whole exponent, or as a root (None).

    A base that cannot be negative always takes a root, so that its exponent can change without a new model.
    """
    powers: dict[Node, float | None] = {}
    for node in subtrees(*trees):
        if node.operation in ("^", "sqrt") and "since_onset" not in node.operands[0].names:
            low, high = (0.5, 0.5) if node.operation == "sqrt" else bounds(node.operands[1], ranges)
            literal = not node.operands[-1].names
            whole = low == high and float(low).is_integer() and (literal or bounds(node.operands[0], ranges)[0] < 0)
            powers[node] = low if whole else None
    return powers


def with_powers(root: Node, powers: Mapping[Node, float | None], found: dict[Node, Node]) -> Node:
    """The tree with its powers written as `powers_in` says. Conditions and integrals stay as they are."""
    if not root.operands or root.operation in ("past", "holds", "integral"):
        return root
    if root not in found:
        operands = tuple(with_powers(operand, powers, found) for operand in root.operands)
        if root not in powers:
            found[root] = Node(root.operation, operands)
        elif (whole := powers[root]) is not None:
            found[root] = Node("^", (operands[0], number(whole)))
        else:
            found[root] = Node("root", (*operands, number(0.5))[:2])
    return found[root]


def domain_of(root: Node, powers: Mapping[Node, float | None], ranges: Mapping[str, Interval]) -> Iterator[Node]:
    """Trees that must not be negative if this one is to be defined, and that are not known to be so."""
    if root.operation == "if":
        condition, then, otherwise = root.operands
        yield from (apply("if", condition, guard, ONE) for guard in domain_of(then, powers, ranges))
        yield from (apply("if", condition, ONE, guard) for guard in domain_of(otherwise, powers, ranges))
    elif root.operation != "integral":
        if (root.operation == "log" or powers.get(root, 1) is None) and not bounds(root.operands[0], ranges)[0] >= 0:
            yield root.operands[0]
        for operand in root.operands:
            yield from domain_of(operand, powers, ranges)


def deciding_sign(root: Node, ranges: Mapping[str, Interval]) -> Node:
    """The part of a tree that has its sign. To keep a divisor positive is far easier than to stay before its pole."""
    if root.operation == "if":
        return apply("if", root.operands[0], *(deciding_sign(side, ranges) for side in root.operands[1:]))
    if root.operation in ("*", "/"):
        for factor, other in (root.operands, root.operands[::-1]):
            if bounds(factor, ranges)[0] > 0:
                return deciding_sign(other, ranges)
    return root


def can_be_infinite(trees: Iterable[Node]) -> bool:
    """Whether a logarithm or a divisor changes over the cycle."""
    return any(node.operation in ("log", "/") and node.operands[-1].names & RUNNING for node in subtrees(*trees))
