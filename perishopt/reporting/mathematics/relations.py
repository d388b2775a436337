"""The relations that a printed model is made of."""

from typing import NamedTuple

from perishopt.instances.formulas.tree import ZERO, Node, T


class Statement(NamedTuple):
    """A relation, what it is about, and the times `during` which it holds."""

    label: str
    relation: Node
    during: Node | None = None


def equal(left: Node, right: Node) -> Node:
    return Node("==", (left, right))


def ordered(*values: Node) -> Node:
    return Node("<=", values)


def integral(integrand: Node, start: Node, end: Node) -> Node:
    return ZERO if integrand is ZERO or start is end else Node("integral", (integrand, start, end))


def change(label: str, level: Node, rate: Node, start: Node, end: Node) -> Statement:
    return Statement(label, equal(Node("derivative", (level,)), rate), ordered(start, T, end))
