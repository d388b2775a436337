"""Price and cycle count as decisions, the fixed decisions, and the limits."""

from typing import Any

import pyomo.core as pyo

from perishopt.formulations.accounts import NEGLIGIBLE
from perishopt.formulations.builder import Builder
from perishopt.formulations.systems import final_demand
from perishopt.instances.laws import PriceDemand
from perishopt.instances.schema import given


def define_price(builder: Builder) -> None:
    model, parameter = builder.model, builder.parameter
    if "price.lowest" in parameter:
        model.price = pyo.Var(bounds=(parameter["price.lowest"], parameter["price.highest"]))
        model.scaling_factor[model.price] = 1 / parameter["region.price"]


def define_cycles(builder: Builder) -> None:
    model, horizon = builder.model, builder.data.horizon
    if horizon:
        most = horizon.length / builder.parameter["region.shortest"]
        model.cycles = pyo.Var(domain=pyo.PositiveIntegers, bounds=(1, most))
        model.scaling_factor[model.cycles] = builder.time / horizon.length
        model.cycles_fill_horizon = pyo.Constraint(expr=model.cycles * model.cycle_length == horizon.length)


def define_demand_range(builder: Builder) -> None:
    """Demand must not go negative within the cycle."""
    model = builder.model
    if "demand.lasts_until" in builder.parameter:
        model.demand_lasts = pyo.Constraint(expr=model.cycle_length <= builder.parameter["demand.lasts_until"])
    elif isinstance(builder.instance.demand, PriceDemand) and builder.instance.horizon:
        model.demand_lasts = pyo.Constraint(expr=final_demand(builder) / builder.data.demand.rate >= 0)


def define_fixes(builder: Builder) -> None:
    """`fixed[name]`. A fixed price or storage has already narrowed its own choice."""
    model = builder.model
    model.fixed = pyo.Constraint(pyo.Any)
    for name, level in given(builder.data.fix).items():
        if name not in ("price", "storage"):
            model.fixed[name] = model.component(name) == level


def define_limits(builder: Builder) -> None:
    """`limit[name]`, each with the limit as its bound, so that its dual is per unit of the limit."""
    model = builder.model
    bodies = {
        "capacity": model.peak_stock,
        "budget": model.cost["purchase"],
        "shelf_life": model.stockout,
        "waste": model.decayed / (model.order_quantity + NEGLIGIBLE * builder.quantity),
        "cycle_length": model.cycle_length,
    }
    if builder.instance.rented and builder.layout.stock_can_grow and "own" in model.stored_in:
        model.stored_in["own"].rules.add(model.peak_stock <= builder.data.rented.own_capacity)
    no_decay_allowed = builder.instance.limits.waste == 0 and not builder.layout.stock_can_grow
    model.limit = pyo.Constraint(pyo.Any)
    for name, level in given(builder.data.limits).items():
        if name == "fill_rate":
            model.limit[name] = model.fill_rate >= level
        elif name == "waste" and no_decay_allowed and (lengths := _decaying_lengths(builder)):
            # Decay starts too gently for a tolerance on it to hold the stockout at the onset.
            model.limit[name] = sum(lengths) <= 0
        else:
            model.limit[name] = bodies[name] <= level


def _decaying_lengths(builder: Builder) -> list[Any]:
    layout, length = builder.layout, builder.model.length
    drawn_from = {"producing": "own", "drawing": "own", "rented": "rented"}
    laws = {phase: layout.decay_laws.get(warehouse) for phase, warehouse in drawn_from.items()}
    return [
        length[phase, epoch]
        for phase, epoch in length
        if (law := laws.get(phase)) and epoch >= layout.epoch_from(law.starts_at)
    ]
