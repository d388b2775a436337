"""The supply systems: delivery, two warehouses and production, and the shortage that may follow."""

from dataclasses import dataclass, field
from typing import Any

import pyomo.core as pyo
from pyomo.gdp import Disjunct, Disjunction

from perishopt.formulations.builder import Builder
from perishopt.formulations.collocation import Path, area, collocate
from perishopt.formulations.mesh import Element, Node, demand_at, elements_of, integral
from perishopt.formulations.timeline import epoch_number
from perishopt.instances.schema import storage_options


@dataclass
class Warehouse:
    """The stock in one warehouse. Totals are in the user's units."""

    paths: list[Path]
    supplied: Any
    served: Any


@dataclass
class Stocking:
    """The cycle up to the stockout."""

    warehouses: dict[str, Warehouse]
    selling: list[Element]
    peak: Any  # scaled stock at the event where it normally peaks
    levels: list[Any] = field(default_factory=list)  # scaled stock of all warehouses at each point


@dataclass
class Shortage:
    """The cycle after the stockout, in the user's units."""

    demand: Any = 0  # arriving before the next supply
    backlog: Any = 0
    waiting: Any = 0  # the integral of the backlog
    recovery_demand: Any = 0


def _demand(node: Node) -> Any:
    return node.demand


def define_storage(builder: Builder) -> None:
    """The disjunction `storage`, over `stored_in["own"]`, `["both"]` and `["rented"]`."""
    model, options = builder.model, storage_options(builder.instance)
    model.stored_in = Disjunct(options)
    model.storage = Disjunction(expr=[model.stored_in[option] for option in options])
    if builder.instance.rented:
        model.own_stock = pyo.Var(bounds=(0, builder.parameter["rented.most_own_stock"]), initialize=0)


def define_storage_rules(builder: Builder) -> None:
    model, layout = builder.model, builder.layout

    def unused(phase: str) -> Any:
        return sum(model.length[phase, epoch] for epoch in layout.epochs(phase)) <= 0

    rules = {
        "own": [unused("rented")],
        "both": [model.own_stock - builder.data.rented.own_capacity / builder.quantity == 0],
        "rented": [unused("drawing"), model.own_stock <= 0],
    }
    if len(layout.epochs("drawing")) > 1:
        # Without this, the two events could stand on either side of a breakpoint: a duplicate case.
        rules["rented"].append(epoch_number(model, "stockout") <= epoch_number(model, "rented_empty"))
    for option, disjunct in model.stored_in.items():
        disjunct.rules = pyo.ConstraintList(rule=iter(rules[option]))


def define_stocking(builder: Builder) -> Stocking:
    """Stock is followed back from the stockout. An earlier phase is followed forward to meet it."""
    model, size = builder.model, builder.quantity
    drawing = elements_of(builder, "drawing")
    own = collocate(builder, "own", drawing, flow=_demand, warehouse="own", backward=True)
    served = integral(drawing, _demand)
    levels = [level for _, level in own.levels]

    if builder.instance.production:
        producing = elements_of(builder, "producing")
        output = builder.data.production.output
        rising = collocate(builder, "producing", producing, flow=lambda n: output(n.demand) - n.demand, warehouse="own")
        model.stock_is_continuous = pyo.Constraint(expr=rising.reached - own.reached == 0)
        _keep_nonnegative(builder, "stock_stays", rising)
        made = integral(producing, lambda node: output(node.demand))
        warehouse = Warehouse([rising, own], made, served + integral(producing, _demand))
        levels = [level for _, level in rising.levels] + (levels if builder.layout.stock_can_grow else [])
        return Stocking({"own": warehouse}, producing + drawing, own.reached, levels)

    if builder.instance.rented:
        define_storage_rules(builder)
        renting = elements_of(builder, "rented")
        rented = collocate(builder, "rented", renting, flow=_demand, warehouse="rented", backward=True)
        idle = collocate(builder, "idle", renting, level=model.own_stock, warehouse="own")
        model.stock_is_continuous = pyo.Constraint(expr=idle.reached - own.reached == 0)
        warehouses = {
            "own": Warehouse([idle, own], size * model.own_stock, served),
            "rented": Warehouse([rented], size * rented.reached, integral(renting, _demand)),
        }
        levels += [first + second for (_, first), (_, second) in zip(idle.levels, rented.levels, strict=True)]
        return Stocking(warehouses, renting + drawing, model.own_stock + rented.reached, levels)

    return Stocking({"own": Warehouse([own], size * own.reached, served)}, drawing, own.reached, levels)


def define_shortage(builder: Builder) -> Shortage:
    if builder.instance.shortage is None:
        return Shortage()
    model, size = builder.model, builder.quantity
    short = elements_of(builder, "short")
    accepted = {id(n): n.demand * builder.data.shortage.share(n.wait, pyo) for e in short for n in e.nodes}
    # The backlog's equation has no state on its right-hand side, so only each element's end is a variable.
    backlog: Any = 0
    for number, element in enumerate(short):
        index = ("backlog", number, builder.layout.mesh.degree)
        grown = backlog + integral([element], lambda node: accepted[id(node)]) / size
        backlog = builder.define(model.level[index], grown, model.dynamics, index)
    waiting = integral(short, lambda node: node.wait * accepted[id(node)])
    shortage = Shortage(integral(short, _demand), size * backlog, waiting)

    if builder.instance.production:
        recovering = elements_of(builder, "recovering")
        output = builder.data.production.output
        cleared = collocate(
            builder, "recovering", recovering, flow=lambda n: output(n.demand) - n.demand, backward=True
        )
        model.backlog_is_cleared = pyo.Constraint(expr=cleared.reached - backlog == 0)
        _keep_nonnegative(builder, "backlog_stays", cleared)
        if builder.layout.demand_can_outrun_production:
            # Otherwise the backlog would have reached zero earlier, after the last collocation point.
            surplus = output(final_demand(builder)) - final_demand(builder)
            recovery = model.cycle_length - model.production_restart
            model.backlog_ends_falling = pyo.Constraint(expr=recovery * surplus / size >= 0)
        shortage.waiting += size * area(cleared)
        shortage.recovery_demand = integral(recovering, _demand)
    return shortage


def final_demand(builder: Builder) -> Any:
    """Demand at the end of the cycle."""
    length = builder.model.length
    ramp = builder.layout.epoch_from(builder.instance.demand.ramp_end)
    time = builder.time * sum(length[phase, epoch] for phase, epoch in length if epoch < ramp)
    return demand_at(builder, time, 0)


def _keep_nonnegative(builder: Builder, name: str, path: Path) -> None:
    if builder.layout.demand_can_outrun_production:
        rows = pyo.ConstraintList(rule=(level >= 0 for _, level in path.levels))
        builder.model.add_component(f"{name}_nonnegative", rows)
