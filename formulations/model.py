"""Assemble the GDP model, and move policies into it and cases out of it."""

from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo

from perishopt.formulations import accounts, limits, systems, timeline
from perishopt.formulations.builder import Builder
from perishopt.formulations.layout import Layout


def build(layout: Layout) -> Any:
    builder = Builder(layout)
    model = builder.model
    model.level = pyo.Var(pyo.Any, dense=False)
    model.dynamics = pyo.Constraint(pyo.Any)
    timeline.define_timeline(builder)
    systems.define_storage(builder)
    timeline.define_event_disjunctions(builder)
    limits.define_price(builder)
    limits.define_cycles(builder)
    stocking = systems.define_stocking(builder)
    shortage = systems.define_shortage(builder)
    accounts.define_quantities(builder, stocking, shortage)
    accounts.define_costs(builder, stocking, shortage)
    accounts.define_objective(builder)
    limits.define_demand_range(builder)
    limits.define_fixes(builder)
    limits.define_limits(builder)
    return model


def set_parameters(model: Any, layout: Layout) -> None:
    """Turn a model into that of another layout with the same structure."""
    model.parameter.store_values(layout.parameters, check=False)


def set_policy(model: Any, layout: Layout, policy: Mapping[str, Any]) -> None:
    """Give the independent variables the values of a policy, which also has `own_stock` and `peak_stock`."""
    region, edges = layout.region, [*layout.edges, layout.region.longest]
    start = 0.0
    for event, phase in layout.phases.items():
        end = policy[event]
        for epoch in layout.epochs(phase):
            overlap = min(end, edges[epoch + 1]) - max(start, edges[epoch])
            model.length[phase, epoch].set_value(max(overlap, 0.0) / region.time, skip_validation=True)
        start = end
    values = {
        "price": policy.get("price"),
        "cycles": policy.get("cycles"),
        "own_stock": policy["own_stock"] / region.quantity,
        "stock_ceiling": policy["peak_stock"] / region.quantity,
    }
    for name, level in values.items():
        if (variable := model.component(name)) is not None and not variable.fixed:
            variable.set_value(level, skip_validation=True)


def case_key(model: Any, disjuncts: tuple[Any, ...]) -> tuple[Any, ...]:
    """(storage, the epoch of each event) for a choice of disjuncts; a user's own are left out."""
    storage = next(d.index() for d in disjuncts if d.parent_component() is model.stored_in)
    return (storage, *(d.index()[1] for d in disjuncts if d.parent_component() is model.falls_in))
