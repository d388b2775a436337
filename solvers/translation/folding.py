"""Constant folding: put numbers in the place of mutable parameters, and work out what then is constant.

Pyomo's own tools trip over mutable parameters. GDPopt calls a row linear if a parameter of zero multiplies its
nonlinear part, which the MIP solver's interface then refuses, and it differentiates by a parameter in an exponent.
The hull transformation cannot take one as the right-hand side of a disjunct's row.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence

import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.expr import StreamBasedExpressionVisitor
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable
from pyomo.gdp import Disjunct

from perishopt.solvers.translation.components import active_data, enclosing_disjuncts
from perishopt.solvers.types import Expression

_OPERATORS: dict[type, Callable[..., Expression]] = {
    nodes.SumExpression: lambda *terms: sum(terms),
    nodes.ProductExpression: operator.mul,
    nodes.DivisionExpression: operator.truediv,
    nodes.PowExpression: operator.pow,
    nodes.NegationExpression: operator.neg,
}


def rebuilt(node: NumericValue, operands: Sequence[Expression]) -> Expression:
    """The operation of `node` on other operands. It is a float if they are all numbers, or if a factor is 0."""
    zeros = [isinstance(operand, int | float) and operand == 0 for operand in operands]
    if isinstance(node, nodes.ProductExpression) and any(zeros):
        return 0.0
    if isinstance(node, nodes.DivisionExpression) and zeros[0]:
        return 0.0
    if node.is_named_expression_type():
        return operands[0]
    operation = next((function for kind, function in _OPERATORS.items() if isinstance(node, kind)), None)
    try:
        result = operation(*operands) if operation else node.create_node_with_local_data(tuple(operands))
        if node.is_numeric_type() and all(isinstance(operand, int | float) for operand in operands):
            return float(pyo.value(result, exception=False))
    except (ArithmeticError, ValueError, TypeError):  # undefined, as the branch of an `if` that is not taken may be
        return math.nan
    return result


class Folder(StreamBasedExpressionVisitor):
    """Folds some parameters into expressions. Parts without them stay as they are, and shared parts stay shared."""

    def __init__(self, parameters: Iterable[ParamData]) -> None:
        super().__init__()
        # Each original is kept too, so that its id stays its own.
        self._folded: dict[int, tuple[Expression, Expression]] = {id(each): (each, each.value) for each in parameters}

    def __call__(self, expression: Expression) -> Expression:
        descend, folded = self.beforeChild(None, expression, 0)
        return self.walk_expression(expression) if descend else folded

    def beforeChild(self, parent: NumericValue | None, child: Expression, index: int) -> tuple[bool, Expression]:
        if known := self._folded.get(id(child)):
            return False, known[1]
        return bool(getattr(child, "args", ())), child

    def exitNode(self, node: NumericValue, operands: list[Expression]) -> Expression:
        changed = any(new is not old for new, old in zip(operands, node.args, strict=True))
        self._folded[id(node)] = node, rebuilt(node, operands) if changed else node
        return self._folded[id(node)][1]

    def fold_rows(self, rows: Iterable[ConstraintData]) -> None:
        """A row with no variable left is deactivated if it holds, and else stays as it was."""
        for row in rows:
            folded = self(row.expr)
            if any(map(is_potentially_variable, folded.args)):  # type: ignore[union-attr]
                row.set_value(folded)
            elif pyo.value(folded):
                row.deactivate()


def shift_equalities(model: BlockData) -> None:
    """Write a disjunct's f(x) = 0 as f(x) + 1 = 1. Before Pyomo 6.11, the hull takes x - c = 0 to mean x = 0."""
    for row in active_data(model, pyo.Constraint):
        if row.equality and row.ub == 0 and enclosing_disjuncts(row) and row.body.polynomial_degree() in (0, 1):
            row.set_value(row.body + 1 == 1)


def make_immutable(model: BlockData, parameter: pyo.Param) -> None:
    """Fold an indexed parameter into all of `model`. An immutable one takes its place, so that a change is refused."""
    fold = Folder(parameter.values())

    def each(*kinds: type) -> list:
        return list(model.component_data_objects(kinds, descend_into=(pyo.Block, Disjunct)))

    for named in each(pyo.Expression, pyo.Objective):
        named.set_value(fold(named.expr))
    fold.fold_rows(each(pyo.Constraint))
    shift_equalities(model)
    for variable in each(pyo.Var):
        variable.bounds = fold(variable.lower), fold(variable.upper)
    for suffix in model.component_objects(pyo.Suffix):
        suffix.update_values([(key, fold(entry)) for key, entry in suffix.items()], expand=False)
    block, name, numbers = parameter.parent_block(), parameter.local_name, parameter.extract_values()
    block.del_component(parameter)
    # The components' rules still name it, and Pyomo cannot clone a model that has lost such a part.
    block.add_component(unique_component_name(block, f"_folded_{name}"), parameter)
    block.add_component(name, pyo.Param(list(numbers), initialize=numbers, within=pyo.Any))
