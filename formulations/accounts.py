"""Quantities, costs and the objective, all in the user's units."""

from typing import Any

import pyomo.core as pyo

from perishopt.formulations.builder import Builder
from perishopt.formulations.collocation import area
from perishopt.formulations.mesh import gauss_legendre, integral
from perishopt.formulations.peak import define_peak
from perishopt.formulations.systems import Shortage, Stocking
from perishopt.instances.schema import rented_decay_cost, sign

# Keeps a share defined for a cycle with no demand or no order.
NEGLIGIBLE = 1e-14


def define_quantities(builder: Builder, stocking: Stocking, shortage: Shortage) -> None:
    size = builder.quantity
    supplied = sum(warehouse.supplied for warehouse in stocking.warehouses.values())
    served = sum(warehouse.served for warehouse in stocking.warehouses.values())
    builder.publish("order_quantity", supplied + shortage.backlog + shortage.recovery_demand, size)
    builder.publish("peak_stock", size * define_peak(builder, stocking), size)
    builder.publish("peak_backlog", shortage.backlog, size)
    builder.publish("decayed", sum(_decayed(builder, stocking).values()), size)
    builder.publish("lost", shortage.demand - shortage.backlog, size)
    demand = served + shortage.demand + shortage.recovery_demand + NEGLIGIBLE * size
    builder.publish("fill_rate", 1 - shortage.demand / demand)


def _decayed(builder: Builder, stocking: Stocking) -> dict[str, Any]:
    return {
        name: warehouse.supplied - warehouse.served
        for name, warehouse in stocking.warehouses.items()
        if name in builder.layout.decay_laws
    }


def define_costs(builder: Builder, stocking: Stocking, shortage: Shortage) -> None:
    """`cost[name]` is a component per cycle; interest earned is negative."""
    model, data, size = builder.model, builder.data, builder.quantity
    rates = data.costs
    holding = sum(
        area(path, lambda node: rates.holding + rates.holding_slope * node.time)
        for path in stocking.warehouses["own"].paths
    )
    decay_rates = {"own": rates.decay}
    if data.rented:
        holding += data.rented.holding * area(stocking.warehouses["rented"].paths[0])
        decay_rates["rented"] = rented_decay_cost(data)
    costs = {
        "order": rates.order,
        "purchase": rates.purchase * model.order_quantity,
        "holding": size * holding,
        "decay": sum(decay_rates[name] * amount for name, amount in _decayed(builder, stocking).items()),
        "backorder": rates.backorder * shortage.waiting,
        "lost_sale": rates.lost_sale * model.lost,
    }
    if data.credit:
        costs |= _interest(builder, stocking)
    money = builder.parameter["region.money"]
    model.cost = pyo.Var(list(costs))
    for name, amount in costs.items():
        builder.publish("cost", amount, money, index=name)
    if model.component("price") is not None:
        sales = integral(stocking.selling, lambda node: node.price * node.demand)
        builder.publish("revenue", sales + model.price * (shortage.backlog + shortage.recovery_demand), money)


def _interest(builder: Builder, stocking: Stocking) -> dict[str, Any]:
    model, credit = builder.model, builder.data.credit
    due = builder.layout.first_epoch_after_credit
    paths = [path for warehouse in stocking.warehouses.values() for path in warehouse.paths]
    unpaid = builder.quantity * sum(area(path, lambda node: int(node.epoch >= due)) for path in paths)
    # Each sale earns interest from when it is made until the period ends.
    early = [element for element in stocking.selling if element.epoch < due]
    deposits = integral(early, lambda node: node.price * node.demand * (credit.period - node.time))
    deposits += model.price * model.peak_backlog * credit.period
    return {
        "interest_charged": credit.interest_charged * builder.data.costs.purchase * unpaid,
        "interest_earned": -credit.interest_earned * deposits,
    }


def define_objective(builder: Builder) -> None:
    model, instance = builder.model, builder.instance
    total = sum(model.cost.values())
    if instance.objective == "profit":
        total = model.revenue - total
    if instance.objective != "cost_per_cycle":
        total = total * _cycles_with_inflation(builder) if instance.horizon else total / model.cycle_length
    if builder.layout.charges:
        names = vars(builder.layout.charges)
        total += sign(instance) * sum(builder.parameter[f"charges.{name}"] * model.component(name) for name in names)
    model.objective = pyo.Objective(expr=total, sense=pyo.maximize if sign(instance) < 0 else pyo.minimize)
    model.scaling_factor[model.objective] = 1 / builder.parameter["region.objective"]


def _cycles_with_inflation(builder: Builder) -> Any:
    """Σ exp(r·j·T) as ∫₀ᴴ exp(rt) dt / ∫₀ᵀ exp(rt) dt, which stays exact as r goes to 0."""
    length = builder.model.cycle_length
    points, weights, _ = gauss_legendre(2 * builder.layout.mesh.degree)
    growth = builder.data.horizon.inflation * length
    mean = sum(weight * pyo.exp(point * growth) for point, weight in zip(points, weights, strict=True))
    return builder.parameter["horizon.inflated_length"] / (length * mean)
