"""The joint Pyomo model: each item's own model as a block, coupled by the shared limits and the user's constraints."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_fixed

from perishopt.instances.schema import sign
from perishopt.instances.tables import Item
from perishopt.planning.limits import LIMITS, use_of
from perishopt.planning.subproblems.blocks import pyomo_block
from perishopt.planning.subproblems.columns import Column
from perishopt.planning.suppliers import suppliers_of
from perishopt.solvers.translation.additions import apply_extension
from perishopt.solvers.types import Expression, Vector

Extend: TypeAlias = Callable[[pyo.ConcreteModel], object]
Term: TypeAlias = tuple[float, nodes.NumericValue]  # a coefficient and what it multiplies
_RANGE = 100  # of a supplier's cycle and the multiples, relative to their starting values
_INSTEAD = (
    "Change the table. For a limit of another shape, leave out `capacity` or `budget` and constrain `model.used`."
)


def joint_model(
    items: Sequence[Item], centres: Sequence[Column], limits: Vector, extend: Extend | None = None, charged: bool = True
) -> pyo.ConcreteModel:
    """The model that `build_joint_model` describes, with each item's block built around its column in `centres`."""
    model = pyo.ConcreteModel(name="plan")
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    model.defined_by = pyo.Suffix(direction=pyo.Suffix.LOCAL, datatype=None)
    model.item = pyo.Block([item.name for item in items])
    uses = []
    for item, centre in zip(items, centres, strict=True):
        own = pyomo_block(item, centre, charged)
        uses.append(use_of(item, own.named_variables))
        own.objective.deactivate()
        del own.scaling_factor[own.objective]
        for name in ("scaling_factor", "defined_by"):
            model.component(name).update(own.component(name))
            own.del_component(name)
        model.item[item.name].transfer_attributes_from(own)
    model.used = pyo.Expression(LIMITS, initialize={name: sum(u[k] for u in uses) for k, name in enumerate(LIMITS)})
    model.limit = pyo.Constraint(pyo.Any)
    for name, level in zip(LIMITS, limits.tolist(), strict=True):
        if np.isfinite(level):
            model.limit[name] = model.used[name] <= level
    losses = sum(sign(item.instance) * model.item[item.name].objective.expr for item in items)
    model.net_cost = pyo.Expression(expr=losses + _define_deliveries(model, items, centres))
    model.objective = pyo.Objective(expr=model.net_cost)
    model.scaling_factor[model.objective] = len(items) / sum(centre.scales[0] for centre in centres)
    if extend is not None:
        apply_extension(model, extend, _INSTEAD, disjunctions=False)
    return model


def _define_deliveries(model: pyo.ConcreteModel, items: Sequence[Item], centres: Sequence[Column]) -> Expression:
    """`deliveries[supplier]`, with its `cycle_length` and each item's `multiple`. Returns their cost per unit time."""
    suppliers, cost = suppliers_of(items), 0
    if suppliers:
        model.deliveries = pyo.Block([supplier.name for supplier in suppliers])
    for supplier in suppliers:
        block, own = model.deliveries[supplier.name], {items[i].name: centres[i] for i in supplier.members}
        cycle = min(c.delivery.cycle if c.delivery else c.start["cycle_length"] for c in own.values())
        block.cycle_length = pyo.Var(bounds=(cycle / _RANGE, cycle * _RANGE), initialize=cycle)
        model.scaling_factor[block.cycle_length] = 1 / cycle
        if supplier.step:
            steps = max(round(cycle / supplier.step), 1)
            block.steps = pyo.Var(domain=pyo.PositiveIntegers, bounds=(1, steps * _RANGE), initialize=steps)
            block.whole_steps = pyo.Constraint(expr=block.cycle_length - supplier.step * block.steps == 0)
        block.multiple, block.comes_with = pyo.Var(list(own), domain=pyo.PositiveIntegers), pyo.Constraint(list(own))
        for name, centre in own.items():
            multiple = block.multiple[name]
            multiple.set_value(max(round(centre.start["cycle_length"] / cycle), 1))
            multiple.setub(multiple.value * _RANGE)
            block.comes_with[name] = model.item[name].cycle_length - multiple * block.cycle_length == 0
        cost += supplier.cost / block.cycle_length
    return cost


def terms_of(expression: Expression, keep: Expression | None = None) -> Iterator[Term]:
    """The additive terms of an expression. The named expression `keep` counts as one term."""
    stack: list[Term] = [(1.0, expression)]
    while stack:
        factor, node = stack.pop()
        if isinstance(node, nodes.SumExpression):
            stack += [(factor, term) for term in node.args]
        elif isinstance(node, nodes.NegationExpression):
            stack.append((-factor, node.args[0]))
        elif isinstance(node, nodes.ProductExpression) and any(map(is_fixed, node.args)):
            number, rest = node.args if is_fixed(node.args[0]) else node.args[::-1]
            stack.append((factor * pyo.value(number), rest))
        elif isinstance(node, nodes.DivisionExpression) and is_fixed(node.args[1]):
            stack.append((factor / pyo.value(node.args[1]), node.args[0]))
        elif node is not keep and hasattr(node, "is_named_expression_type") and node.is_named_expression_type():
            stack.append((factor, node.expr))
        else:
            yield factor, node
