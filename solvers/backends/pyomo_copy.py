"""A compact problem as a plain Pyomo NLP, for solvers that read a file or a Pyomo model."""

import math
import operator
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi as ca
import pyomo.core as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from perishopt.solvers.backends.compact import Compact
from perishopt.solvers.translation.program import Vector

_NAMED = ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
_NAMED_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_OPERATIONS: dict[int, Callable[..., Any]] = {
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
_OPERATIONS |= {getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name) for name in _NAMED + _NAMED_HYPERBOLIC}


class Undefined(ArithmeticError):
    """The problem holds a constant that is not a finite number, so no file can state it."""


def mirror(compact: Compact, start: Vector) -> Any:
    """A model with the variables `x`, set to `start`, the constraints `row` and an `objective`."""
    latest: dict[str, Any] = compact.setup(mirror, dict)  # the starts of one problem share its model
    if latest.get("problem") is not compact.problem:
        latest.update(model=_build(compact), problem=compact.problem)
    for variable, level in zip(latest["model"].x.values(), start.tolist(), strict=True):
        variable.set_value(level, skip_validation=True)
    return latest["model"]


def write_nl(model: Any, path: Path) -> list[int]:
    """Write a mirror. Returns the index in `x` of each of the file's columns; unused variables have none."""
    with path.open("w", newline="") as file:
        written = NLWriter().write(model, file, linear_presolve=False, scale_model=False)
    return [variable.index() for variable in written.variables]


def _build(compact: Compact) -> Any:
    model = pyo.ConcreteModel()
    bounds = [_sides(*pair) for pair in zip(compact.lower, compact.upper, strict=True)]
    model.x = pyo.Var(range(len(bounds)), bounds=lambda _, column: bounds[column])
    symbols = compact.symbols()
    # With numbers for the parameters, CasADi drops every term that the case makes zero.
    outputs = ca.substitute(ca.vertcat(symbols["f"], symbols["g"]), symbols["p"], ca.SX(ca.DM(compact.inputs)))
    objective, *bodies = _replay(ca.Function("mirror", [symbols["x"]], [ca.cse(ca.densify(outputs))]), model)
    model.objective = pyo.Objective(expr=objective)
    model.row = pyo.ConstraintList()
    for body, lower, upper in zip(bodies, compact.row_lower.tolist(), compact.row_upper.tolist(), strict=True):
        if not isinstance(body, float):  # a constant row is left to `Subproblem.judge`
            low, high = _sides(lower, upper)
            model.row.add(body == low if low == high else (low, body, high))
    return model


def _sides(lower: float, upper: float) -> tuple[float | None, float | None]:
    return float(lower) if math.isfinite(lower) else None, float(upper) if math.isfinite(upper) else None


def _replay(function: ca.Function, model: Any) -> list[Any]:
    """Run a function's instructions on Pyomo variables. What is used twice is named, and so written once."""
    steps: list[tuple[int, list[int], Any]] = []  # (operation, the steps that give its operands, a leaf's value)
    step_in_register: dict[int, int] = {}
    outputs: dict[int, int] = {}
    for index in range(function.n_instructions()):
        operation, sources = function.instruction_id(index), function.instruction_input(index)
        target = function.instruction_output(index)[-1]
        if operation == ca.OP_OUTPUT:
            outputs[target] = step_in_register[sources[0]]
            continue
        if operation == ca.OP_INPUT:
            steps.append((operation, [], model.x[sources[1]]))
        elif operation == ca.OP_CONST:
            steps.append((operation, [], function.instruction_constant(index)))
            if not math.isfinite(steps[-1][2]):
                raise Undefined("the problem overflows")
        else:
            steps.append((operation, [step_in_register[source] for source in sources], None))
        step_in_register[target] = len(steps) - 1

    uses = Counter([*outputs.values(), *(operand for _, operands, _ in steps for operand in operands)])
    model.shared = pyo.Expression(pyo.Any)
    results: list[Any] = []
    for index, (operation, operands, leaf) in enumerate(steps):
        result = _OPERATIONS[operation](*(results[operand] for operand in operands)) if operands else leaf
        if operands and uses[index] > 1:
            model.shared[index] = result
            result = model.shared[index]
        results.append(result)
    return [results[outputs[position]] for position in range(len(outputs))]
