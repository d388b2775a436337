"""A compact problem as a plain Pyomo NLP, for solvers that read a file or a Pyomo model.

The copy has no named expressions. They become defined variables in an NL file, and AMPL's solver library gets wrong
derivatives from several kinds of those: an alias of another, a linear one, the square of a sum.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pyomo.core as pyo

from perishopt.solvers.backends.compact import Compact
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Expression, Vector

# A subexpression is written out at each use. If that would repeat more operations than this, it becomes a variable.
MOST_REPEATED = 20_000
_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_OPERATIONS: dict[int, Callable[..., Expression]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_FABS: abs,
    ca.OP_SQ: lambda x: x**2,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_INV: lambda x: 1 / x,
}
_OPERATIONS |= {getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name) for name in _FUNCTIONS + _HYPERBOLIC}


class Undefined(ArithmeticError):
    """The problem holds a constant that is not a finite number, so no file can state it."""


def pyomo_copy(compact: Compact, start: Vector) -> pyo.ConcreteModel:
    """A model with the variables `x`, set to `start`, the constraints `row` and an `objective`.

    Each `auxiliary` variable stands for a large subexpression, and has its equation in `definition`.
    """
    model = compact.for_all_starts(pyomo_copy, lambda: _build(compact))
    for variable, level in zip(model.x.values(), start.tolist(), strict=True):
        variable.set_value(level, skip_validation=True)
    for variable, definition in zip(model.auxiliary.values(), model.definition.values(), strict=True):
        level = pyo.value(definition.expr.args[1], exception=False)
        variable.set_value(level if isinstance(level, float) and math.isfinite(level) else 0.0)
    return model


def point_of(model: pyo.ConcreteModel) -> list[float]:
    """The present values of a copy's `x`."""
    return [math.nan if variable.value is None else float(variable.value) for variable in model.x.values()]


def copy_to_pyomo(problem: Subproblem, _seconds: float) -> None:
    """The step of set-up that builds the copy."""
    compact = Compact(problem)
    with suppress(Undefined):  # the solve will report it
        pyomo_copy(compact, np.clip(0.0, compact.lower, compact.upper))


def small_model() -> pyo.ConcreteModel:
    """An NLP of one variable, on which to try out a solver."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 2), initialize=1)
    model.objective = pyo.Objective(expr=pyo.exp(model.x) - 2 * model.x)
    return model


def _build(compact: Compact) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    bounds = [_sides(*pair) for pair in zip(compact.lower, compact.upper, strict=True)]
    model.x = pyo.Var(range(len(bounds)), bounds=lambda _, column: bounds[column])
    model.auxiliary, model.definition, model.row = pyo.VarList(), pyo.ConstraintList(), pyo.ConstraintList()
    symbols = compact.symbols()
    # With numbers for the parameters, CasADi drops every term that the case makes zero.
    outputs = ca.substitute(ca.vertcat(symbols["f"], symbols["g"]), symbols["p"], ca.SX(ca.DM(compact.inputs)))
    objective, *bodies = _expressions(ca.Function("copy", [symbols["x"]], [ca.cse(ca.densify(outputs))]), model)
    model.objective = pyo.Objective(expr=objective)
    for body, lower, upper in zip(bodies, compact.row_lower.tolist(), compact.row_upper.tolist(), strict=True):
        if not isinstance(body, float):  # a constant row is left to `Subproblem.judge`
            low, high = _sides(lower, upper)
            model.row.add(body == low if low == high else (low, body, high))
    return model


def _sides(lower: float, upper: float) -> tuple[float | None, float | None]:
    return float(lower) if math.isfinite(lower) else None, float(upper) if math.isfinite(upper) else None


@dataclass(frozen=True)
class _Node:
    """An operation on earlier nodes of an expression graph, or a `leaf`."""

    operation: int
    operands: tuple[int, ...] = ()
    leaf: Expression = 0.0


def _graph(function: ca.Function, model: pyo.ConcreteModel) -> tuple[list[_Node], list[int]]:
    """A function's instructions as nodes over `model.x`, and the node of each output."""
    nodes: list[_Node] = []
    node_in_register: dict[int, int] = {}
    outputs: dict[int, int] = {}
    for index in range(function.n_instructions()):
        operation, sources = function.instruction_id(index), function.instruction_input(index)
        target = function.instruction_output(index)[-1]
        if operation == ca.OP_OUTPUT:
            outputs[target] = node_in_register[sources[0]]
            continue
        if operation == ca.OP_INPUT:
            nodes.append(_Node(operation, leaf=model.x[sources[1]]))
        elif operation == ca.OP_CONST:
            if not math.isfinite(constant := function.instruction_constant(index)):
                raise Undefined("the problem overflows")
            nodes.append(_Node(operation, leaf=constant))
        else:
            nodes.append(_Node(operation, tuple(node_in_register[source] for source in sources)))
        node_in_register[target] = len(nodes) - 1
    return nodes, [outputs[position] for position in range(len(outputs))]


def _expressions(function: ca.Function, model: pyo.ConcreteModel) -> list[Expression]:
    """A function's outputs as Pyomo expressions."""
    nodes, outputs = _graph(function, model)
    uses = Counter([*outputs, *(operand for node in nodes for operand in node.operands)])
    results: list[Expression] = []
    sizes: list[int] = []  # operations in each result, once it is written out
    for index, node in enumerate(nodes):
        result, size = node.leaf, 0
        if node.operands:
            result = _OPERATIONS[node.operation](*(results[operand] for operand in node.operands))
            size = 1 + sum(sizes[operand] for operand in node.operands)
        if size * (uses[index] - 1) > MOST_REPEATED:
            variable = model.auxiliary.add()
            model.definition.add(variable == result)
            result, size = variable, 0
        results.append(result)
        sizes.append(size)
    return [results[output] for output in outputs]
