"""A tree as the text of a formula, for the names of cases and for messages."""

from perishopt.instances.formulas.tree import Node

_STRENGTH = {"+": 1, "-": 1, "*": 2, "/": 2, "negative": 3, "^": 4}
_TIGHTEST = 5


def strength(node: Node) -> int:
    """How tightly a node's operation binds its operands."""
    if node.operation == "number" and float(node.label) < 0:
        return _STRENGTH["negative"]
    return _STRENGTH.get(node.operation, _TIGHTEST)


def text_of(node: Node) -> str:
    """Text that parses to a tree of the same value. A parameter goes by its own name."""
    operation, operands = node.operation, node.operands
    if operation == "number":
        return f"{node.label:.12g}"
    if operation == "name":
        return str(node.label).removeprefix("parameters.")
    if operation in ("<", "<=", ">", ">=", "=="):
        return f" {operation} ".join(map(text_of, operands))
    if operation in ("past", "holds"):
        return " >= ".join(map(text_of, operands))
    if operation not in _STRENGTH:
        return f"{operation}({', '.join(map(text_of, operands))})"

    def inner(operand: Node, least: int) -> str:
        return text_of(operand) if strength(operand) >= least else f"({text_of(operand)})"

    own = _STRENGTH[operation]
    if operation == "negative":
        return f"-{inner(operands[0], own)}"
    left, right = inner(operands[0], own + (operation == "^")), inner(operands[1], own + (operation != "^"))
    return f"{left} {operation} {right}" if own == 1 else f"{left}{operation}{right}"
