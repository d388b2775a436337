"""The value of a formula's tree for arrays of policies and times."""

from collections.abc import Callable, Mapping

import numpy as np

from perishopt.instances.formulas.tree import Arithmetic, Node
from perishopt.simulation.numerics import Amount, Array, annuity

Known = Mapping[str | Node, Amount]


class ArrayArithmetic(Arithmetic[Amount]):
    def __init__(self) -> None:
        # NumPy's own division and power give NaN or infinity where Python's would raise or turn complex.
        super().__init__(np, min=np.minimum, max=np.maximum, annuity=annuity, **{"/": np.divide, "^": np.power})

    def choose(self, condition: Amount, then: Callable[[], Amount], otherwise: Callable[[], Amount]) -> Amount:
        if (holding := np.count_nonzero(condition)) == np.size(condition):
            return then()
        return np.where(condition, then(), otherwise()) if holding else otherwise()


ARRAYS = ArrayArithmetic()


def per_cell(amount: Amount) -> Amount:
    return amount[..., None] if isinstance(amount, np.ndarray) and amount.ndim else amount


def size_of(tree: Node, known: Known, floors: Mapping[str, Amount]) -> Array:
    """What the value would be if no term cancelled another, with some names taken as at least their `floors`."""
    values: dict[Node, Amount] = {}
    sizes: dict[Node, Amount] = {}

    def value(node: Node) -> Amount:
        return ARRAYS.evaluate(node, known, values)

    def size(node: Node) -> Amount:
        if node not in sizes:
            operation, operands = node.operation, node.operands
            if operation in ("+", "-", "negative"):
                sizes[node] = sum(map(size, operands))
            elif operation == "*":
                sizes[node] = size(operands[0]) * size(operands[1])
            elif operation == "/":
                sizes[node] = np.divide(size(operands[0]), np.abs(value(operands[1])))
            elif operation == "if":
                sizes[node] = np.where(value(operands[0]), size(operands[1]), size(operands[2]))
            else:
                sizes[node] = np.maximum(np.abs(value(node)), floors.get(str(node.label), 0.0))
        return sizes[node]

    return np.fmax(size(tree), 1e-300)
