"""Translate Pyomo expressions to CasADi, which supplies their exact derivatives."""

from collections.abc import Callable, Iterator

import casadi as ca
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import value
from pyomo.core.base.component import ComponentData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue

from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.types import Expression, Symbolic

# SX.binary is several times faster than CasADi's overloaded operators.
_binary, _unary = ca.SX.binary, ca.SX.unary
_FOLDED = (
    (nodes.SumExpression, ca.OP_ADD),
    (nodes.ProductExpression, ca.OP_MUL),
    (nodes.DivisionExpression, ca.OP_DIV),
    (nodes.PowExpression, ca.OP_POW),
)
_SMOOTH = ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_UNARY = {name: getattr(ca, f"OP_{name.upper()}") for name in _SMOOTH + _HYPERBOLIC} | {"abs": ca.OP_FABS}
_STEPS = {"floor": ca.OP_FLOOR, "ceil": ca.OP_CEIL}


class Translator:
    """Translates the expressions of one model, sharing common subexpressions.

    Each variable and mutable parameter becomes a symbol when first met, unless `define` has
    given it an expression. With `fold`, parameters and fixed variables become their present values.
    With `scale`, a variable's symbol stands for its value times the factor that this gives it.
    """

    def __init__(self, fold: bool = False, scale: Callable[[VarData], Expression] | None = None) -> None:
        self._fold, self._scale = fold, scale
        self.variables: list[tuple[VarData, Symbolic]] = []
        self.parameters: list[tuple[ParamData, Symbolic]] = []
        self.has_kinks = False  # whether `abs` is taken of anything that varies
        self._known: dict[int, Symbolic] = {}
        self._alive: list[NumericValue] = []  # keeps the ids in `_known` from being reused
        self._constants: dict[float, Symbolic] = {}
        self._operation: dict[type, int | None] = {}  # for each class of inner node, if it is one of `_FOLDED`

    def define(self, variable: VarData, expression: Symbolic) -> None:
        self._known[id(variable)] = expression
        self._alive.append(variable)

    def knows(self, variable: VarData) -> bool:
        return id(variable) in self._known

    def __call__(self, root: NumericValue, owner: ComponentData) -> Symbolic:
        """The translation of `root`; `owner` is the component to name in an error."""
        known, operations = self._known, self._operation
        self._alive.append(root)
        # Not recursive: a user's expression can be arbitrarily deep.
        node, children = root, iter((root,))
        operands: list[Symbolic] = []
        parents: list[tuple[NumericValue, Iterator[NumericValue], list[Symbolic]]] = []
        while True:
            for child in children:
                translated = known.get(id(child))
                if translated is None:
                    if child.__class__ in operations or self._is_inner(child, node, owner):
                        parents.append((node, children, operands))
                        node, children, operands = child, iter(child.args), []
                        break
                    translated = known[id(child)] = self._leaf(child, owner)
                operands.append(translated)
            else:
                if not parents:
                    return operands[0]
                operation = operations[node.__class__]
                if operation is not None and len(operands) == 2:
                    translated = _binary(operation, *operands)
                else:
                    translated = self._combine(node, operands, owner)
                known[id(node)] = translated
                node, children, operands = parents.pop()
                operands.append(translated)

    def _is_inner(self, node: NumericValue, parent: NumericValue, owner: ComponentData) -> bool:
        """Whether a node has operands. If so, its class is entered in `_operation`."""
        if node.__class__ in native_numeric_types:
            return False
        if not hasattr(node, "is_expression_type"):
            raise self._refuse(parent, owner)
        if node.is_expression_type():
            self._operation[node.__class__] = next((op for base, op in _FOLDED if isinstance(node, base)), None)
        return node.__class__ in self._operation

    def _constant(self, number: float) -> Symbolic:
        if number not in self._constants:
            self._constants[number] = ca.SX(float(number))
        return self._constants[number]

    def _leaf(self, node: NumericValue, owner: ComponentData) -> Symbolic:
        self._alive.append(node)
        if node.__class__ in native_numeric_types:
            return self._constant(node)
        if self._fold and node.is_fixed():
            number = value(node, exception=False)
            if number is None or number != number:
                raise UnsupportedModel(f"'{owner.name}' uses '{node}', which has no value. Give it one.")
            return self._constant(number)
        if node.is_variable_type():
            self.variables.append((node, symbol := ca.SX.sym("x")))
            return _binary(ca.OP_DIV, symbol, self(self._scale(node), node)) if self._scale else symbol
        if node.is_parameter_type():
            self.parameters.append((node, symbol := ca.SX.sym("p")))
            return symbol
        if node.is_potentially_variable():
            raise UnsupportedModel(f"'{owner.name}' uses '{node}', which is no numeric variable. Use a `Var`.")
        return self._constant(value(node))

    def _combine(self, node: NumericValue, operands: list[Symbolic], owner: ComponentData) -> Symbolic:
        operation = self._operation[node.__class__]
        if operation is not None:
            result = operands[0] if operands else self._constant(0)
            for operand in operands[1:]:
                result = _binary(operation, result, operand)
            return result
        if node.is_named_expression_type():
            return operands[0]
        if isinstance(node, nodes.NegationExpression):
            return _unary(ca.OP_NEG, operands[0])
        if isinstance(node, nodes.MaxExpression | nodes.MinExpression) and node.is_fixed():
            return (ca.mmax if isinstance(node, nodes.MaxExpression) else ca.mmin)(ca.vcat(operands))
        if isinstance(node, nodes.UnaryFunctionExpression):
            name = node.getname()
            if name == "log10":
                return ca.log10(operands[0])
            if name in _UNARY:
                self.has_kinks |= name == "abs" and node.is_potentially_variable()
                return _unary(_UNARY[name], operands[0])
            if name in _STEPS and node.is_fixed():
                return _unary(_STEPS[name], operands[0])
        if self._fold and isinstance(node, nodes.Expr_ifExpression) and operands[0].is_constant():
            return operands[1 if float(operands[0]) else 2]
        if self._fold and node.is_fixed():
            return self._constant(value(node))
        raise self._refuse(node, owner)

    @staticmethod
    def _refuse(node: NumericValue, owner: ComponentData) -> UnsupportedModel:
        return UnsupportedModel(
            f"'{owner.name}' contains `{str(node)[:80]}`, which has no derivatives that perishopt can take. "
            f"Rewrite it with + - * / ** and {', '.join(_UNARY)}, log10, or as a disjunction."
        )
