"""Move roots, logarithms and quotients out of the disjuncts, so that a hull can be differentiated.

The hull evaluates a disjunct that is not chosen at 0, where x**0.6 has no slope and log(x) no value. A term f(x) that
is defined on all of x's bounds can stand outside, as w = f(x), with w in its place. The model stays the same.
"""

from collections.abc import Iterator

from pyomo.common.modeling import unique_component_name
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import Block, Constraint, ConstraintList, VarList, value
from pyomo.core.base.block import BlockData
from pyomo.core.expr import DivisionExpression, PowExpression, UnaryFunctionExpression, is_fixed, replace_expressions
from pyomo.core.expr.numvalue import NumericValue

from perishopt.solvers.translation.components import active_data, enclosing_disjuncts

_EXPONENTS = {"sqrt": 0.5, "log": 0.0, "log10": 0.0}  # near 0, a logarithm is a root whose exponent tends to 0


def move_singular_terms(model: BlockData) -> None:
    """Give each such term in a disjunct a variable of its own, in place."""
    outside = Block(concrete=True)
    outside.term, outside.rows = VarList(), ConstraintList()
    variables: dict[str, NumericValue] = {}
    for row in [row for row in active_data(model, Constraint) if enclosing_disjuncts(row)]:
        terms = list(_singular_terms(row.expr))
        for term in terms:
            if str(term) not in variables:
                variable = variables[str(term)] = outside.term.add()
                variable.bounds = compute_bounds_on_expr(term)
                outside.rows.add(variable == term)
        if terms:
            row.set_value(replace_expressions(row.expr, {id(term): variables[str(term)] for term in terms}))
    if variables:
        model.add_component(unique_component_name(model, "_singular_terms"), outside)


def _singular_terms(expression: NumericValue) -> Iterator[NumericValue]:
    stack = [expression]
    while stack:
        node = stack.pop()
        if _can_move(node):
            yield node
        else:
            stack += getattr(node, "args", ())


def _can_move(node: NumericValue) -> bool:
    """Whether `node` is singular where its argument is 0, and yet defined and bounded within the variables' bounds."""
    if isinstance(node, DivisionExpression) and None not in compute_bounds_on_expr(node.args[0]):
        argument, exponent = node.args[1], -1.0
    elif isinstance(node, PowExpression) and is_fixed(node.args[1]):
        argument, exponent = node.args[0], value(node.args[1])
        if exponent >= 2 or exponent in (0, 1):
            return False
    elif isinstance(node, UnaryFunctionExpression) and node.getname() in _EXPONENTS:
        argument, exponent = node.args[0], _EXPONENTS[node.getname()]
    else:
        return False
    if is_fixed(argument):
        return False
    lowest, highest = compute_bounds_on_expr(argument)
    return lowest is not None and highest is not None and (lowest > 0 or lowest == 0 < exponent)
