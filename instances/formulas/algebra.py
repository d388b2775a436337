"""What can be told from a tree without solving anything: linearity, smoothness and bounds."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Set
from functools import lru_cache

from perishopt.instances.formulas.tree import ONE, RUNNING, ZERO, Arithmetic, Node, apply, number, subtrees

Interval = tuple[float, float]
_ANYTHING: Interval = (-math.inf, math.inf)


@lru_cache(maxsize=4096)
def affine_parts(root: Node, variable: str) -> tuple[Node, Node] | None:
    """(a, b) such that the tree is a + b·variable; None if it has no such form."""
    if variable not in root.names:
        return root, ZERO
    if root.operation == "name":
        return ZERO, ONE
    operation, operands = root.operation, root.operands
    steady = [variable not in operand.names for operand in operands]
    # The operands in which the operation is linear. It must not depend on the variable through the others.
    linear = {"+": (0, 1), "-": (0, 1), "negative": (0,), "if": (1, 2), "/": (0,), "*": (int(steady[0]),)}
    places = linear.get(operation, ())
    if not all(steady[place] or place in places for place in range(len(operands))):
        return None
    parts = {place: found for place in places if (found := affine_parts(operands[place], variable))}
    if len(parts) < len(places):
        return None
    offset, slope = (
        apply(operation, *(parts[place][side] if place in parts else o for place, o in enumerate(operands)))
        for side in (0, 1)
    )
    return offset, slope


@lru_cache(maxsize=4096)
def wave_angles(root: Node) -> tuple[Node, ...]:
    """The arguments of the sines and cosines that change over the cycle with `t` alone."""
    angles = (node.operands[0] for node in subtrees(root) if node.operation in ("sin", "cos"))
    return tuple(dict.fromkeys(angle for angle in angles if angle.names & RUNNING == {"t"}))


def linear_terms(root: Node, factor: float = 1.0, terms: dict[Node, float] | None = None) -> dict[Node, float]:
    """The tree as a sum of numbers times other trees. The plain number is the coefficient of ONE."""
    terms = {} if terms is None else terms
    operation, operands = root.operation, root.operands
    literal = [float(operand.label) if operand.operation == "number" else None for operand in operands]
    if operation in ("+", "-", "negative"):
        for operand in operands[:-1]:
            linear_terms(operand, factor, terms)
        linear_terms(operands[-1], factor if operation == "+" else -factor, terms)
    elif operation == "*" and literal[0]:
        linear_terms(operands[1], factor * literal[0], terms)
    elif operation in ("*", "/") and literal[1]:
        linear_terms(operands[0], factor * literal[1] if operation == "*" else factor / literal[1], terms)
    elif operation == "number":
        terms[ONE] = terms.get(ONE, 0.0) + factor * float(root.label)
    else:
        terms[root] = terms.get(root, 0.0) + factor
    return terms


def summed(terms: Mapping[Node, float]) -> Node:
    """The sum as one would write it: what is added comes first, and then what is taken away."""
    total = ZERO
    for term, factor in sorted(terms.items(), key=lambda entry: entry[1] < 0):
        total = total - number(-factor) * term if factor < 0 and total is not ZERO else total + number(factor) * term
    return total


def normal_form(root: Node) -> Hashable:
    """A key that trees share if they differ only in the order or grouping of sums, or in the order of two factors."""
    terms: dict[Hashable, float] = defaultdict(float)
    for term, factor in linear_terms(root).items():
        operands = (frozenset if term.operation == "*" else tuple)(map(normal_form, term.operands))
        terms[term.operation, term.label, operands] += factor
    return frozenset(entry for entry in terms.items() if entry[1])


def is_elementary(root: Node, clocks: Set[str]) -> bool:
    """Whether it is a sum of a quadratic in the clocks, and of exponentials and reciprocals of straight lines."""

    def degree(node: Node) -> float:
        """That of a polynomial. An exponential or a reciprocal counts as a square."""
        if not node.names & clocks or node.operation == "name":
            return bool(node.names & clocks)
        degrees = [degree(operand) for operand in node.operands]
        if node.operation in ("+", "-", "negative"):
            return max(degrees)
        if node.operation == "*" or (node.operation == "/" and not degrees[1]):
            return sum(degrees)
        is_square = node.operation == "^" and node.operands[1].label == 2
        return 2 * sum(degrees) if is_square or (node.operation, degrees[0]) in (("exp", 1), ("/", 0)) else math.inf

    return degree(root) <= 2


@lru_cache(maxsize=4096)
def is_rough_in(root: Node, variable: str) -> bool:
    return is_rough(root, {variable})


def is_rough(root: Node, variables: Set[str]) -> bool:
    """Whether it takes a root, a logarithm or a fractional power of these, whose derivatives can be infinite."""

    def rough(node: Node) -> bool:
        if node.operation not in ("^", "sqrt", "log") or not node.operands[0].names & variables:
            return False
        exponent = node.operands[-1]
        return not (node.operation == "^" and exponent.operation == "number" and float(exponent.label).is_integer())

    return any(map(rough, subtrees(root)))


def bounds(root: Node, ranges: Mapping[str, Interval]) -> Interval:
    """Bounds on the tree's value by interval arithmetic. They are infinite wherever it may be undefined."""
    return _INTERVALS.evaluate(root, ranges)


def bounds_by_branch(root: Node, ranges: Mapping[str, Interval]) -> Interval:
    """The same for a tree with its conditions lowered, leaving out each branch that the ranges rule out."""
    return _BY_BRANCH.evaluate(root, ranges)


def _hull(*ends: float) -> Interval:
    return _ANYTHING if any(map(math.isnan, ends)) else (min(ends), max(ends))


def _product(first: Interval, second: Interval) -> Interval:
    return _hull(*(a * b if a and b else 0.0 for a in first for b in second))


def _quotient(first: Interval, second: Interval) -> Interval:
    return _ANYTHING if second[0] <= 0 <= second[1] else _hull(*(a / b if a else 0.0 for a in first for b in second))


def _magnitude(interval: Interval) -> Interval:
    low, high = interval
    return max(low, -high, 0.0), max(-low, high)


def _or_infinite(function: Callable[..., float], *arguments: float) -> float:
    try:
        return function(*arguments)
    except (OverflowError, ValueError):  # the second is a negative power of zero
        return math.inf


def _power(base: Interval, exponent: Interval) -> Interval:
    whole = exponent[0] == exponent[1] and float(exponent[0]).is_integer()
    if whole and exponent[0] % 2 == 0:
        base = _magnitude(base)
    if base[0] < 0:
        return _ANYTHING
    return _hull(*(_or_infinite(math.pow, end, power) for end in base for power in exponent))


def _logarithm(interval: Interval) -> Interval:
    return _hull(*map(math.log, interval)) if interval[0] > 0 else _ANYTHING


class _Intervals(Arithmetic[Interval]):
    def apply(self, operation: str, operands: list[Interval]) -> Interval:
        return super().apply(operation, operands) if operation in _RULES else _ANYTHING

    def choose(self, condition: Interval, then: Callable[[], Interval], otherwise: Callable[[], Interval]) -> Interval:
        return _hull(*then(), *otherwise())


class _ByBranch(_Intervals):
    def apply(self, operation: str, operands: list[Interval]) -> Interval:
        if operation in ("past", "holds", ">"):
            greater, lesser = operands
            return float(greater[0] > lesser[1]), float(greater[1] >= lesser[0])
        return super().apply(operation, operands)

    def choose(self, condition: Interval, then: Callable[[], Interval], otherwise: Callable[[], Interval]) -> Interval:
        if condition[0] == condition[1]:
            return then() if condition[0] else otherwise()
        return super().choose(condition, then, otherwise)


_RULES: dict[str, Callable[..., Interval]] = {
    "number": lambda x: (x, x),
    "+": lambda a, b: _hull(a[0] + b[0], a[1] + b[1]),
    "-": lambda a, b: _hull(a[0] - b[1], a[1] - b[0]),
    "negative": lambda a: (-a[1], -a[0]),
    "*": _product,
    "/": _quotient,
    "^": _power,
    "sqrt": lambda a: _power(a, (0.5, 0.5)),
    "exp": lambda a: _hull(*(_or_infinite(math.exp, end) for end in a)),
    "log": _logarithm,
    "tanh": lambda a: _hull(*map(math.tanh, a)),
    "sin": lambda a: _hull(*map(math.sin, a)) if a[0] == a[1] and math.isfinite(a[0]) else (-1.0, 1.0),
    "cos": lambda a: _hull(*map(math.cos, a)) if a[0] == a[1] and math.isfinite(a[0]) else (-1.0, 1.0),
    "abs": _magnitude,
    "min": lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
    "max": lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
    "integral": lambda a: _product(a, (0.0, math.inf)),
}
_INTERVALS, _BY_BRANCH = _Intervals(None, **_RULES), _ByBranch(None, **_RULES)
