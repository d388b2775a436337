"""The expression tree of a formula, and its value in any arithmetic.

Equal trees are the same object, so they compare by identity and share their subtrees.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from types import SimpleNamespace
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

Value = TypeVar("Value")

SMOOTH_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tanh")
# What an integral runs over. Outside it, the integral depends on the name "integral" instead.
# A name such as "stock:good" is one of several of its kind, and depends on the name before its colon too.
RUNNING = frozenset({"t", "age", "wait", "stock", "backlog", "demand", "sales"})


class Node:
    """An `operation` on `operands`. A "number" or a "name" has a `label` instead."""

    __slots__ = ("__weakref__", "depth", "label", "names", "operands", "operation", "size")
    operation: str
    operands: tuple["Node", ...]
    label: str | float
    names: frozenset[str]  # those that its value depends on
    size: int  # nodes, with every repeat counted
    depth: int
    __array_ufunc__ = None  # so that NumPy's numbers leave arithmetic with a tree to the tree

    def __new__(cls, operation: str, operands: tuple["Node", ...] = (), label: str | float = "") -> "Node":
        key = (operation, operands, label)
        node = _NODES.get(key)
        if node is None:
            node = super().__new__(cls)
            node.operation, node.operands, node.label = key
            names = frozenset(_own_names(str(label)) if operation == "name" else ()).union(*(o.names for o in operands))
            if operation == "integral":
                names = frozenset(word for word in names if word.partition(":")[0] not in RUNNING) | {"integral"}
            node.names = names
            node.size = 1 + sum(operand.size for operand in operands)
            node.depth = 1 + max((operand.depth for operand in operands), default=0)
            node = _NODES.setdefault(key, node)
        return node

    def __reduce__(self) -> tuple[type["Node"], tuple[object, ...]]:
        return Node, (self.operation, self.operands, self.label)

    def __repr__(self) -> str:
        return f"{self.operation}{self.operands}" if self.operands else str(self.label)

    def __add__(self, other: "Operand") -> "Node":
        return apply("+", self, other)

    def __radd__(self, other: float) -> "Node":
        return apply("+", other, self)

    def __sub__(self, other: "Operand") -> "Node":
        return apply("-", self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply("-", other, self)

    def __mul__(self, other: "Operand") -> "Node":
        return apply("*", self, other)

    def __rmul__(self, other: float) -> "Node":
        return apply("*", other, self)

    def __truediv__(self, other: "Operand") -> "Node":
        return apply("/", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("/", other, self)

    def __pow__(self, other: "Operand") -> "Node":
        return apply("^", self, other)

    def __rpow__(self, other: float) -> "Node":
        return apply("^", other, self)

    def __neg__(self) -> "Node":
        return apply("negative", self)

    def __pos__(self) -> "Node":
        return self

    def __abs__(self) -> "Node":
        return apply("smooth_abs", self)  # only a law written in Python gets here, and its kink is its own affair


def _own_names(label: str) -> tuple[str, ...]:
    kind = label.partition(":")[0]
    return (label, kind) if kind in RUNNING else (label,)


Operand = Node | float
Named = Mapping[str, Value] | Mapping[str | Node, Value]  # the values of names, and perhaps of whole subtrees
_NODES: WeakValueDictionary[tuple[object, ...], Node] = WeakValueDictionary()


def merged(*parts: Named[Value] | Mapping[Node, Value]) -> dict[str | Node, Value]:
    """The values of names and of subtrees in one mapping. Later ones overrule earlier ones."""
    return {key: value for part in parts for key, value in part.items()}


def number(value: float) -> Node:
    return Node("number", label=float(value) + 0.0)


def name(text: str) -> Node:
    return Node("name", label=text)


def as_node(operand: Operand) -> Node:
    return operand if isinstance(operand, Node) else number(operand)


ZERO, ONE, MINUS_ONE = number(0), number(1), number(-1)
T, AGE, WAIT, STOCK = name("t"), name("age"), name("wait"), name("stock")


class Arithmetic(Generic[Value]):
    """The meaning of each operation for one kind of value. `library` has `exp`, `log` and the like."""

    def __init__(self, library: object, **operations: Callable[..., Value]) -> None:
        self._library = library
        self._operations: dict[str, Callable[..., Value]] = {**_OPERATORS, **operations}

    def constant(self, value: float) -> Value:
        return self._operations["number"](value)

    def apply(self, operation: str, operands: list[Value]) -> Value:
        function = self._operations.get(operation) or getattr(self._library, operation)
        return reduce(function, operands) if operation in ("min", "max") else function(*operands)

    def choose(self, condition: Value, then: Callable[[], Value], otherwise: Callable[[], Value]) -> Value:
        """The value of `if`. A branch is worked out only if it is called."""
        return then() if condition else otherwise()

    def evaluate(self, root: Node, known: Named[Value], found: dict[Node, Value] | None = None) -> Value:
        """The tree's value. `known` has the names, and may have whole subtrees. `found` keeps results for reuse."""
        if root.operation == "name":
            return known[str(root.label)]
        found = {} if found is None else found
        if root not in found:
            if root in known:
                return known[root]  # type: ignore[index]
            if root.operation == "number":
                return self.constant(float(root.label))
            if root.operation == "if":
                condition, then, otherwise = root.operands
                found[root] = self.choose(
                    self.evaluate(condition, known, found),
                    lambda: self.evaluate(then, known, found),
                    lambda: self.evaluate(otherwise, known, found),
                )
            else:
                found[root] = self.apply(root.operation, [self.evaluate(o, known, found) for o in root.operands])
        return found[root]


_OPERATORS: dict[str, Callable] = {
    "number": float,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    ">=": operator.ge,
    "past": operator.ge,
    "holds": operator.ge,
    ">": operator.gt,
    "<=": operator.le,
    "<": operator.lt,
    "abs": abs,
    "smooth_abs": abs,
}
_FLOATS: Arithmetic[float] = Arithmetic(math, min=min, max=max, **{"^": math.pow})


def constant_value(root: Node, numbers: Named[float]) -> float:
    """The value of a tree of plain numbers; NaN if it is undefined or overflows."""
    try:
        return float(_FLOATS.evaluate(root, numbers))
    except (ArithmeticError, ValueError):
        return math.nan


def apply(operation: str, *arguments: Operand) -> Node:
    """A node with its numbers folded, and without terms of zero or factors of one."""
    operands = tuple(map(as_node, arguments))
    node, first, last = Node(operation, operands), operands[0], operands[-1]
    if not node.names and math.isfinite(folded := constant_value(node, {})):
        return number(folded)
    if operation == "if" and first.operation == "number":
        return operands[1 if first.label else 2]
    if operation == "if" and operands[1] is last:
        return last
    if operation in ("+", "-") and last is ZERO:
        return first
    if operation in ("+", "-") and first is ZERO:
        return last if operation == "+" else -last
    if (operation == "*" and ZERO in operands) or (operation == "/" and first is ZERO):
        return ZERO
    if operation in ("*", "/", "^") and last is ONE:
        return first
    if operation in ("*", "/") and last is MINUS_ONE:
        return -first
    if operation == "*" and first in (ONE, MINUS_ONE):
        return last if first is ONE else -last
    if operation == "negative" and first.operation == "negative":
        return first.operands[0]
    if operation == "negative" and first.operation == "-":
        return first.operands[1] - first.operands[0]
    return node


def substitute(root: Node, replacements: Mapping[Node, Node], found: dict[Node, Node] | None = None) -> Node:
    """The tree with some subtrees replaced. An integral keeps its own running names."""
    found = dict(replacements) if found is None else found
    if root not in found:
        if root.operation == "integral":
            outer = {old: new for old, new in replacements.items() if not old.names & RUNNING}
            found[root] = Node("integral", tuple(substitute(operand, outer) for operand in root.operands))
        elif root.operands:
            found[root] = apply(root.operation, *(substitute(o, replacements, found) for o in root.operands))
        else:
            return root
    return found[root]


def subtrees(*roots: Node, seen: set[Node] | None = None) -> Iterator[Node]:
    """Each subtree once, operands before what is made of them."""
    seen = set() if seen is None else seen
    for root in roots:
        if root not in seen:
            seen.add(root)
            yield from subtrees(*root.operands, seen=seen)
            yield root


def _function(operation: str) -> Callable[[Operand], Node]:
    return lambda operand: apply(operation, operand)


# The `math` argument with which a law written in Python gives its tree: what both NumPy and Pyomo have.
SYMBOLIC = SimpleNamespace(**{f: _function(f) for f in (*SMOOTH_FUNCTIONS, "tan", "sinh", "cosh", "log10")})
