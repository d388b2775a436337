"""The Pyomo components, domains and nestings that the solvers take. One walk refuses all others by name."""

from collections.abc import Iterator

from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData

from perishopt.solvers.errors import UnsupportedModel

# Types go by name, so that packages such as pyomo.dae need not be imported to refuse them.
ALGEBRAIC = frozenset(
    {"Block", "Constraint", "Objective", "Var", "Param", "Expression", "Set", "RangeSet", "SetOf", "Suffix"}
    | {"BuildAction", "BuildCheck", "ContinuousSet"}
    # These only declare something. What uses them is judged where it stands.
    | {"BooleanVar", "Port", "Connector", "ExternalFunction"}
)
DISJUNCTIVE = ALGEBRAIC | {"Disjunct", "Disjunction"}
REFORMULATED = frozenset({"LogicalConstraint", "Complementarity", "Arc"})

_DISCRETISE = "Discretise the model first, with `dae.collocation` or `dae.finite_difference`."
_FIX_CASES = "Fix the indicators and apply `gdp.fix_disjuncts` first."
_SCHEDULING = "Write it with variables and disjunctions."
_FIXES = {
    "Disjunct": _FIX_CASES,
    "Disjunction": _FIX_CASES,
    "LogicalConstraint": "Apply `contrib.logical_to_disjunctive` and fix the binary variables first.",
    "Complementarity": "Apply `mpec.simple_nonlinear` first.",
    "Arc": "Apply `network.expand_arcs` first.",
    "DerivativeVar": _DISCRETISE,
    "Integral": _DISCRETISE,
    "SOSConstraint": 'Write it with binary variables. For a `Piecewise`, pass `pw_repn="INC"`.',
    "PiecewiseLinearFunction": "Apply `contrib.piecewise.inner_repn_gdp` first.",
    "IntervalVar": _SCHEDULING,
    "SequenceVar": _SCHEDULING,
}


def active_data(model: BlockData, kind: type[Component]) -> Iterator[ComponentData]:
    """The active entries of one type, in blocks and disjuncts at any depth."""
    return model.component_data_objects(kind, active=True, descend_into=(Block, Disjunct))


def enclosing_disjuncts(component: ComponentData) -> tuple[DisjunctData, ...]:
    """The disjuncts around a component, the nearest first."""
    found = []
    block = component.parent_block()
    while block is not None:
        if block.ctype is Disjunct:
            found.append(block)
        block = block.parent_block()
    return tuple(found)


def check_components(model: BlockData, accepted: frozenset[str]) -> None:
    """Raise `UnsupportedModel` for the first active component that a solver of the `accepted` types would pass over."""
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise UnsupportedModel("Expected a ConcreteModel or a Block. Call `create_instance` on an abstract model.")
    continuous_sets = []
    for component in model.component_objects(active=True, descend_into=(Block, Disjunct)):
        kind = component.ctype.__name__
        if kind not in accepted and not component.is_reference() and _has_active_entries(component):
            fix = _FIXES.get(kind, "Write it with variables and algebraic constraints.")
            raise UnsupportedModel(f"The solver cannot take the {kind} '{component.name}'. {fix}")
        if component.ctype is Suffix and component.local_name == "sosno" and len(component):
            raise UnsupportedModel(f"The suffix '{component.name}' states an SOS constraint. {_FIXES['SOSConstraint']}")
        if kind == "ContinuousSet" and len(component) <= 2 and "scheme" not in component.get_discretization_info():
            continuous_sets.append(component)
    for points in continuous_sets:
        for rows in model.component_objects(Constraint, active=True, descend_into=(Block, Disjunct)):
            if len(rows) and rows.is_indexed() and any(index is points for index in rows.index_set().subsets()):
                raise UnsupportedModel(
                    f"'{rows.name}' would hold only at the two ends of the ContinuousSet '{points.name}'. {_DISCRETISE}"
                )
    if "Disjunct" in accepted:
        _check_nesting(model)


def check_domain(variable: VarData) -> None:
    """Refuse a free variable that is neither continuous nor takes every whole number between its bounds."""
    if not (variable.fixed or has_plain_domain(variable)):
        raise UnsupportedModel(
            f"'{variable.name}' has the domain {variable.domain}, which the solver cannot take. "
            "Declare it on the model, with an interval or a set of numbers as its domain."
        )


def has_plain_domain(variable: VarData) -> bool:
    return bool(variable.is_continuous() or variable.is_integer())


def _has_active_entries(component: Component) -> bool:
    return not component.is_indexed() or any(getattr(entry, "active", True) for entry in component.values())


def _check_nesting(model: BlockData) -> None:
    for objective in active_data(model, Objective):
        if enclosing_disjuncts(objective):
            raise UnsupportedModel(
                f"The objective '{objective.name}' is inside a disjunct. "
                "Set a variable in each disjunct, and use that in one objective outside them."
            )
    in_use = {id(disjunct) for disjunct in active_data(model, Disjunct)}
    owners = ComponentMap()
    for disjunction in active_data(model, Disjunction):
        outer = enclosing_disjuncts(disjunction)
        for disjunct in disjunction.disjuncts:
            where = f"The disjunct '{disjunct.name}' of '{disjunction.name}'"
            if disjunct.active and id(disjunct) not in in_use:
                raise UnsupportedModel(f"{where} is on no active block of the model. Move it, or deactivate it.")
            if not disjunct.active and disjunct.indicator_var.fixed and disjunct.indicator_var.value:
                raise UnsupportedModel(f"{where} is deactivated, yet fixed to be true. Activate it, or fix it false.")
            if any(block not in outer for block in enclosing_disjuncts(disjunct)) or disjunct in outer:
                raise UnsupportedModel(f"{where} is nested otherwise than its disjunction. Declare both on one block.")
            first = owners.setdefault(disjunct, disjunction)
            if first is not disjunction and (outer or enclosing_disjuncts(first)):
                raise UnsupportedModel(f"{where} is also in '{first.name}'. Give each disjunction its own disjuncts.")
