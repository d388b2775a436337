"""The derivative of a tree with respect to a name, as another tree."""

import math
from collections.abc import Callable
from functools import lru_cache

from perishopt.instances.formulas.tree import ONE, ZERO, Node, apply

# The derivative of each function of one argument, given the argument and the function's value.
_OUTER: dict[str, Callable[[Node, Node], Node]] = {
    "negative": lambda x, value: -ONE,
    "exp": lambda x, value: value,
    "log": lambda x, value: 1 / x,
    "log10": lambda x, value: 1 / (math.log(10) * x),
    "sqrt": lambda x, value: 0.5 / value,
    "sin": lambda x, value: apply("cos", x),
    "cos": lambda x, value: -apply("sin", x),
    "tan": lambda x, value: 1 + value * value,
    "sinh": lambda x, value: apply("cosh", x),
    "cosh": lambda x, value: apply("sinh", x),
    "tanh": lambda x, value: 1 - value * value,
    "smooth_abs": lambda x, value: x / value,
}


@lru_cache(maxsize=4096)
def derivative(root: Node, variable: str) -> Node:
    """The derivative within each branch of the tree's conditions, which must have been lowered.

    >>> from perishopt.instances.formulas.parser import parse
    >>> from perishopt.instances.formulas.text import text_of
    >>> text_of(derivative(parse("a * t^3 + exp(b*t)"), "t"))
    'a*(3*t^2) + exp(b*t)*b'
    """
    if variable not in root.names:
        return ZERO
    operation, operands = root.operation, root.operands
    if operation == "name":
        return ONE
    if operation == "if":
        return apply("if", operands[0], *(derivative(branch, variable) for branch in operands[1:]))
    slopes = [derivative(operand, variable) for operand in operands]
    if operation in ("+", "-"):
        return apply(operation, *slopes)
    if operation == "*":
        return slopes[0] * operands[1] + operands[0] * slopes[1]
    if operation == "/":
        return (slopes[0] - root * slopes[1]) / operands[1]
    if operation == "^":
        base, exponent = operands
        lower_power = ONE if exponent is ONE else base ** (exponent - 1)
        return exponent * lower_power * slopes[0] + root * apply("log", base) * slopes[1]
    return _OUTER[operation](operands[0], root) * slopes[0]
