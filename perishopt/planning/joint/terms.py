"""Take a user's expressions apart into terms, and find the item that each term belongs to."""

from collections.abc import Iterator
from typing import Any

from pyomo.core import value
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_fixed


def published(block: Any) -> dict[str, Any]:
    """An item's variables that the independent check knows too, by their names in its accounts."""
    variables = {name: row.expr.args[0] for name, row in block.definition.items()}
    return variables | {
        name: block.component(name) for name in ("price", "cycles") if block.component(name) is not None
    }


def terms_of(expression: Any, whole: Any = None) -> Iterator[tuple[float, Any]]:
    """(factor, term) pairs that add up to the expression. The named expression `whole` is not opened."""
    stack = [(1.0, expression)]
    while stack:
        factor, node = stack.pop()
        if isinstance(node, nodes.SumExpression):
            stack += [(factor, term) for term in node.args]
        elif isinstance(node, nodes.NegationExpression):
            stack.append((-factor, node.args[0]))
        elif isinstance(node, nodes.ProductExpression) and any(map(is_fixed, node.args)):
            number, rest = node.args if is_fixed(node.args[0]) else node.args[::-1]
            stack.append((factor * value(number), rest))
        elif isinstance(node, nodes.DivisionExpression) and is_fixed(node.args[1]):
            stack.append((factor / value(node.args[1]), node.args[0]))
        elif node is not whole and hasattr(node, "is_named_expression_type") and node.is_named_expression_type():
            stack.append((factor, node.expr))
        else:
            yield factor, node
