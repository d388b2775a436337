"""Write a Pyomo model as an AMPL or a GAMS file, with names that a person can read."""

import io
import re
from collections.abc import Iterable
from typing import IO

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn.plugins.gams_writer import ProblemWriter_gams
from pyomo.repn.plugins.nl_writer import NLWriter
from pyomo.util.vars_from_expressions import get_vars_from_components

from perishopt.solvers.translation.folding import rebuilt
from perishopt.solvers.types import Expression

_VARIABLE_NODE = re.compile(r"^v\d.*", re.MULTILINE)
_LONGEST_NAME = 56  # GAMS allows 63 characters, and a suffix may follow
# GAMS's keywords, and the functions and symbols that Pyomo's writer uses.
_RESERVED = """
    abort acronym acronyms alias all and binary break card continue diag display do else elseif endfor endif endloop
    endwhile eps eq eqv equation equations execute file files for free function functions ge gt if imp inf integer le
    logic loop lt maximizing minimizing model models na ne negative no nonnegative not option options or ord parameter
    parameters positive procedure prod put putclose puthd putpage puttl repeat sameas sand scalar scalars semicont
    semiint set sets singleton smax smin solve sor sos1 sos2 sum system table tables then undf until using variable
    variables while xor yes
    abs arccos arcsin arctan ceil cos cosh exp floor log log10 power sin sinh sqrt tan tanh
    etsolve gams_model gams_objective modelstat numdvar numequ numnz numvar objest objval solvestat
"""


def relax_with_big_m(model: BlockData) -> ComponentMap:
    """Apply Pyomo's big-M in place. Returns, for each constraint that it makes, a name after its source."""
    disjunctions = list(model.component_data_objects(Disjunction, active=True))
    sources = [
        constraint
        for disjunct in model.component_data_objects(Disjunct, active=True)
        for constraint in disjunct.component_data_objects(pyo.Constraint, active=True)
    ]
    big_m = pyo.TransformationFactory("gdp.bigm")
    big_m.apply_to(model)
    names = ComponentMap((choice.algebraic_constraint, f"choose {choice.name}") for choice in disjunctions)
    for source in sources:
        made = big_m.get_transformed_constraints(source)
        for constraint in made:
            side = "" if len(made) == 1 else "lower" if constraint.has_lb() else "upper"
            names[constraint] = f"{source.name} {side}"
    return names


def flattened(model: BlockData, names: ComponentMap) -> pyo.ConcreteModel:
    """A copy with scalar components whose names suit both formats, and numbers for all that is fixed.

    `names` overrides the components' own. Constraints left with no variable are dropped.
    """
    copy = _Copy()
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    copy.add(objective.name, pyo.Objective(expr=copy.of(objective.expr), sense=objective.sense))
    for constraint in constraints:
        body = copy.of(constraint.body)
        if not isinstance(body, float):
            row = body == constraint.lb if constraint.lb == constraint.ub else (constraint.lb, body, constraint.ub)
            copy.add(names.get(constraint, constraint.name), pyo.Constraint(expr=row))
    return copy.model


class _Copy:
    """A model that is filled with copies of another's expressions. It has no named expressions: see `pyomo_copy`."""

    def __init__(self) -> None:
        self.model = pyo.ConcreteModel(name="perishopt")
        self._taken = set(_RESERVED.split())
        self._copies: dict[int, tuple[Expression, Expression]] = {}  # each original too, so that its id stays its own

    def add(self, name: str, component: Component) -> Component:
        """Add a component under the nearest name that is allowed and free."""
        words = re.findall(r"[A-Za-z0-9]+", name.replace(".binary_indicator_var", ""))
        if not words or words[0][0].isdigit():
            words.insert(0, "x")
        unique = stem = "_".join(words)[:_LONGEST_NAME]
        count = 1
        while unique.lower() in self._taken or hasattr(self.model, unique):  # GAMS ignores case
            count += 1
            unique = f"{stem}_{count}"
        self._taken.add(unique.lower())
        self.model.add_component(unique, component)
        return component

    def of(self, node: Expression) -> Expression:
        if isinstance(node, int | float):
            return float(node)
        if id(node) not in self._copies:
            self._copies[id(node)] = node, self._convert(node)
        return self._copies[id(node)][1]

    def _convert(self, node: NumericValue) -> Expression:
        if not node.is_expression_type():
            if node.is_fixed():
                return float(pyo.value(node))
            domain = pyo.Binary if node.is_binary() else pyo.Integers if node.is_integer() else pyo.Reals
            variable = self.add(node.name, pyo.Var(domain=domain, bounds=node.bounds))
            variable.set_value(node.value, skip_validation=True)
            return variable
        return rebuilt(node, [self.of(child) for child in node.args])


def variables_in_use(model: BlockData) -> list[VarData]:
    """The variables in the objective and the active constraints."""
    return list(get_vars_from_components(model, (pyo.Objective, pyo.Constraint), active=True))


def write_nl(
    model: BlockData, file: IO[str], rows: IO[str] | None = None, columns: IO[str] | None = None
) -> list[VarData]:
    """Write an NL file, and return the variable in each column. `rows` and `columns` take the .row and .col files.

    In a nonlinear expression, a variable x is written as x * exp(0). AMPL's solver library would otherwise gather the
    linear parts, such as 2x + 3y, in a hash table that loses entries as it grows, and then get derivatives wrong.
    """
    text, options = io.StringIO(), {"linear_presolve": False, "scale_model": False}
    written = NLWriter().write(model, text, rows, columns, symbolic_solver_labels=rows is not None, **options)
    file.write(_VARIABLE_NODE.sub(r"o2\n\g<0>\no44\nn0", text.getvalue()))
    return written.variables


def write_gams(model: BlockData, file: IO[str], comments: Iterable[str]) -> None:
    """Write a GAMS file that solves the model, and shows the solution in its listing."""
    for comment in comments:
        # On one line and in ASCII, or a user's text could start a statement.
        file.write(f"* {re.sub(r'[^ -~]|%', '?', comment)[:250]}\n")
    options = {"symbolic_solver_labels": True, "solprint": "on", "add_options": ["option optcr = 1e-6;"]}
    ProblemWriter_gams()(model, file, lambda _: True, options)
    levels = "".join(f",\n    {variable.name}.l" for variable in variables_in_use(model))
    file.write(f"option decimals = 8;\ndisplay GAMS_OBJECTIVE.l{levels};\n")
