"""Run a user's `extend` function on a model, and make sure that it only adds, and that nothing it adds is lost."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import CoroutineType, GeneratorType

from pyomo.core import Block, BooleanVar, Constraint, Expression, LogicalConstraint, Objective, Param, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.component import Component, ComponentBase, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import ExpressionBase
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import AutoLinkedBinaryVar

from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.translation.components import active_data, enclosing_disjuncts
from perishopt.solvers.translation.reformulation import reformulate

_EVERYWHERE = (Block, Disjunct)
_ATTACH = "Assign a component to the model, as in `model.rule = pyo.Constraint(expr=...)`."


@dataclass(frozen=True)
class Additions:
    """The user's own constraints and variables. `reformulated` also has the constraints that were made for them."""

    constraints: list[ConstraintData]
    reformulated: list[ConstraintData]
    variables: list[VarData | BooleanVarData]

    def values(self) -> dict[str, float | bool | None]:
        """The present value of each variable, by name."""
        return {variable.name: _value(variable) for variable in self.variables}


def apply_extension(
    model: BlockData, extend: Callable[[BlockData], object], instead: str, disjunctions: bool = True
) -> Additions:
    """Run `extend`, then check and reformulate the model, whose objective is `model.objective`.

    `instead` tells the user how to change what the model already has. Without `disjunctions`, new ones are refused.
    """
    objective, sense = model.objective, model.objective.sense
    components = [(c, c.name) for c in model.component_objects(descend_into=_EVERYWHERE) if c is not objective]
    rules = [
        (rule, _statement(rule)) for kind in (Constraint, Disjunction, Expression) for rule in active_data(model, kind)
    ]
    data = [(parameter, parameter.extract_values()) for parameter, _ in components if parameter.ctype is Param]
    known = {id(entry): entry for entry in (*(rule for rule, _ in rules), *_variables(model))}

    returned = extend(model)

    for component, name in components:
        if component.model() is not model:
            raise UnsupportedModel(
                f"`extend` replaced or removed '{name}', which the model needs. Give your component another name."
            )
    for parameter, before in data:
        for key in (key for key, level in parameter.extract_values().items() if level != before.get(key, level)):
            raise UnsupportedModel(
                f"`extend` changed {key or parameter.name}, which the check would not see. {instead}"
            )
    in_force = {id(rule) for kind in (Constraint, Disjunction, Expression) for rule in active_data(model, kind)}
    for rule, before in rules:
        if all(disjunct.active for disjunct in enclosing_disjuncts(rule)) and (
            id(rule) not in in_force or list(map(id, _statement(rule))) != list(map(id, before))
        ):
            raise UnsupportedModel(f"`extend` may only add to the model, but changed '{rule.name}'. {instead}")
    now = model.component("objective")
    if now is None or now.ctype is not Objective or now.is_indexed() or not now.active or now.sense != sense:
        raise UnsupportedModel("`extend` must keep `model.objective` and its sense. Add terms to its `expr`.")
    if now is not objective and objective in (factors := model.component("scaling_factor") or {}):
        factors[now] = factors.pop(objective)
    _refuse_unattached(model, returned)

    constraints = [row for row in active_data(model, Constraint) if id(row) not in known]
    variables = [variable for variable in _variables(model) if id(variable) not in known]
    reformulate(model, with_binaries=not disjunctions)
    for added in () if disjunctions else (d for d in active_data(model, Disjunction) if id(d) not in known):
        raise UnsupportedModel(
            f"This model takes no disjunctions of your own. Write '{added.name}' with binary variables."
        )
    return Additions(constraints, [row for row in active_data(model, Constraint) if id(row) not in known], variables)


def _statement(rule: ComponentData) -> list[object]:
    return list(rule.disjuncts) if rule.ctype is Disjunction else [rule.expr]


def _variables(model: BlockData) -> Iterator[VarData | BooleanVarData]:
    every = model.component_data_objects((Var, BooleanVar), descend_into=_EVERYWHERE)
    return (variable for variable in every if not isinstance(variable, AutoLinkedBinaryVar))


def _value(variable: VarData | BooleanVarData) -> float | bool | None:
    if variable.ctype is not BooleanVar:
        number = variable.value
        return None if number is None else round(number) if variable.is_integer() else float(number)
    binary = variable.get_associated_binary()
    return variable.value if binary is None or binary.value is None else bool(binary.value > 0.5)


def _refuse_unattached(model: BlockData, returned: object) -> None:
    """Pyomo keeps a bare inequality or a list of constraints as a plain attribute, which no solver reads."""
    kinds = (Constraint, LogicalConstraint, Objective, Expression)
    stack = [entry.expr for entry in model.component_data_objects(kinds, descend_into=_EVERYWHERE)]

    def is_used(expression: ExpressionBase) -> bool:
        nodes, seen = list(stack), set()
        while nodes:
            node = nodes.pop()
            if node is expression:
                return True
            if isinstance(node, ExpressionBase) and id(node) not in seen:
                seen.add(id(node))
                nodes += node.args
        return False

    def is_lost(item: object, terms_too: bool) -> bool:
        if isinstance(item, list | tuple | dict):
            return any(is_lost(part, terms_too) for part in (item.values() if isinstance(item, dict) else item))
        if isinstance(item, ComponentBase):
            return item.model() is not model and (terms_too or item.model() is None) and _states_a_rule(item)
        return isinstance(item, ExpressionBase) and (terms_too or item.is_logical_type()) and not is_used(item)

    if isinstance(returned, GeneratorType | CoroutineType) or is_lost(returned, terms_too=True):
        raise UnsupportedModel(
            f"`extend` returned a {_kind(returned)} that is not part of the model it was given. {_ATTACH}"
        )
    for block in model.block_data_objects(descend_into=_EVERYWHERE):
        for name, item in vars(block).items():
            if not name.startswith("_") and not isinstance(item, Component) and is_lost(item, terms_too=False):
                raise UnsupportedModel(f"'{name}' is a {_kind(item)}, not a component of the model. {_ATTACH}")


def _states_a_rule(component: ComponentBase) -> bool:
    return component.ctype.__name__ not in ("Set", "RangeSet", "Param")


def _kind(item: object) -> str:
    return item.ctype.__name__ if isinstance(item, ComponentBase) else type(item).__name__
