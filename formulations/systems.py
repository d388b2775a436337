"""The supply systems: delivery, two warehouses and production, and the shortage that may follow."""

from dataclasses import dataclass, field
from functools import cache, cached_property, partial

import pyomo.core as pyo
from pyomo.gdp import Disjunct, Disjunction

from perishopt.formulations.builder import Builder, Point
from perishopt.formulations.collocation import Path, collocate
from perishopt.formulations.expressions import Expression, product
from perishopt.formulations.mesh import Element, Rate, elements_of, integral, is_graded, running_integrals
from perishopt.formulations.timeline import duration, epoch_number
from perishopt.instances.formulas.tree import Node
from perishopt.instances.schema import storage_options


@dataclass
class Warehouse:
    """The stock in one warehouse, with its scaled level at the cycle's start and at the stockout."""

    paths: list[Path]
    first: Expression
    last: Expression
    selling: list[Point]  # where it serves the demand


@dataclass
class Cycle:
    """The phases of a cycle. Levels are scaled, and rates are in the user's units."""

    builder: Builder
    warehouses: dict[str, Warehouse] = field(default_factory=dict)
    elements: dict[str, list[Element]] = field(default_factory=dict)  # by phase
    stock: dict[Point, Expression] = field(default_factory=dict)  # of all warehouses
    backlog: dict[Point, Expression] = field(default_factory=dict)
    peak: Expression = 0.0  # the stock at the event where it normally peaks
    peak_backlog: Expression = 0.0
    _rates: dict[tuple[Node, Point], Expression] = field(default_factory=dict)

    def points(self, *phases: str) -> list[Point]:
        return [point for phase in phases for element in self.elements.get(phase, ()) for point in element.points]

    def rate(self, tree: Node | None) -> Rate:
        """A tree as a function of the point."""
        assert tree is not None
        levels = [
            (name, table) for name, table in (("stock", self.stock), ("backlog", self.backlog)) if name in tree.names
        ]
        if not levels:
            return partial(self.builder.at, tree)

        def at(point: Point) -> Expression:
            if (tree, point) not in self._rates:
                running = {name: self.builder.quantity * table.get(point, 0) for name, table in levels}
                self._rates[tree, point] = self.builder.at(tree, point, **running)
            return self._rates[tree, point]

        return at

    def weighted(self, rate: Rate) -> Rate:
        return lambda point: self.builder.weighted(point, rate(point))

    @cached_property
    def demanded(self) -> Rate:
        """The demand, weighted."""
        return self.weighted(self.rate(self.builder.equations.demand))

    @cached_property
    def accepted(self) -> Rate:
        """The demand that is willing to wait, weighted."""
        share = self.rate(self.builder.equations.share)
        return cache(lambda point: product(self.demanded(point), share(point)))


STOCKED = ("producing", "rented", "drawing")


def define_storage(builder: Builder) -> None:
    """The disjunction `storage`, over `stored_in["own"]`, `["both"]` and `["rented"]`."""
    model, options = builder.model, storage_options(builder.instance)
    model.stored_in = Disjunct(options)
    model.storage = Disjunction(expr=[model.stored_in[option] for option in options])
    if builder.instance.rented:
        model.own_stock = pyo.Var(bounds=(0, builder.parameter["rented.most_own_stock"]), initialize=0)


def _define_storage_rules(builder: Builder) -> None:
    model, capacity = builder.model, builder.value(builder.equations.rates["rented.own_capacity"])
    rules = {
        "own": [duration(builder, "rented") <= 0],
        "both": [model.own_stock - capacity / builder.quantity == 0],
        "rented": [duration(builder, "drawing") <= 0, model.own_stock <= 0],
    }
    if "own" in model.stored_in and "rented.own_capacity" not in builder.parameter:  # else it bounds `own_stock`
        rules["own"].append(model.own_stock - capacity / builder.quantity <= 0)
    if len(builder.layout.epochs("drawing")) > 1:
        # Without this, the two events could stand on either side of a breakpoint: a duplicate case.
        rules["rented"].append(epoch_number(model, "stockout") <= epoch_number(model, "rented_empty"))
    for option, disjunct in model.stored_in.items():
        disjunct.rules = pyo.ConstraintList()
        for rule in rules[option]:
            disjunct.rules.add(rule)


def define_stock(cycle: Cycle, final: Expression, kept: Expression) -> None:
    """Stock is followed back from its `final` level. An earlier phase is followed forward to meet it."""
    builder = cycle.builder
    model, equations, layout = builder.model, builder.equations, builder.layout
    cycle.elements |= {phase: elements_of(builder, phase) for phase in layout.phases.values()}
    exponent = builder.parameter["region.stock_exponent"] if layout.region.stock_exponent > 0 else 0
    only_rented = builder.stored_in("rented")
    own_final, rented_final = product(final, 1 - only_rented), product(final, only_rented)
    draw_down = partial(collocate, builder, flow=equations.demand, backward=True)
    own = draw_down("own", cycle.elements["drawing"], level=own_final, warehouse="own", exponent=exponent)
    cycle.stock |= own.levels
    cycle.peak = own.reached
    if builder.instance.production:
        rising = collocate(
            builder, "producing", cycle.elements["producing"], level=kept, flow=equations.surplus, warehouse="own"
        )
        model.stock_is_continuous = pyo.Constraint(expr=rising.reached - own.reached == 0)
        _keep_nonnegative(builder, "stock_stays", rising)
        cycle.stock |= rising.levels
        cycle.warehouses["own"] = Warehouse([rising, own], kept, final, cycle.points(*STOCKED))
    elif builder.instance.rented:
        _define_storage_rules(builder)
        renting = cycle.elements["rented"]
        idle = collocate(builder, "idle", renting, level=model.own_stock, warehouse="own")
        rented = draw_down(
            "rented",
            renting,
            level=rented_final,
            warehouse="rented",
            beside=idle.levels,
            exponent=product(exponent, only_rented),  # beside other stock, demand does not die away
        )
        model.stock_is_continuous = pyo.Constraint(expr=idle.reached - own.reached == 0)
        cycle.stock |= {point: level + rented.levels[point] for point, level in idle.levels.items()}
        cycle.peak = model.own_stock + rented.reached
        cycle.warehouses["own"] = Warehouse([idle, own], model.own_stock, own_final, own.points)
        cycle.warehouses["rented"] = Warehouse([rented], rented.reached, rented_final, rented.points)
    else:
        cycle.warehouses["own"] = Warehouse([own], own.reached, final, own.points)


def define_shortage(cycle: Cycle) -> None:
    builder = cycle.builder
    model, size, equations = builder.model, builder.quantity, builder.equations
    # The backlog's equation has no state on its right-hand side, so only each element's end is a variable.
    for number, element in enumerate(cycle.elements.get("short", ())):
        if "backlog" in equations.names:
            grown = running_integrals([cycle.accepted(point) / size for point in element.points])
            cycle.backlog |= {
                point: cycle.peak_backlog + more for point, more in zip(element.points, grown, strict=False)
            }
        index = ("backlog", number, builder.layout.mesh.degree)
        level = cycle.peak_backlog + integral(element.points, weighted=cycle.accepted) / size
        cycle.peak_backlog = builder.define(model.level[index], level, model.dynamics, index)
    if "recovering" in cycle.elements:
        cleared = collocate(builder, "recovering", cycle.elements["recovering"], flow=equations.surplus, backward=True)
        cycle.backlog |= cleared.levels
        model.backlog_is_cleared = pyo.Constraint(expr=cleared.reached - cycle.peak_backlog == 0)
        _keep_nonnegative(builder, "backlog_stays", cleared)
        if builder.layout.demand_can_outrun_production:
            # Otherwise the backlog would have reached zero earlier, after the last collocation point.
            recovery = model.cycle_length - model.production_restart
            model.backlog_ends_falling = pyo.Constraint(expr=recovery * at_end(builder, equations.surplus) / size >= 0)


def at_end(builder: Builder, tree: Node) -> Expression:
    """A law at the end of the cycle, without stock."""
    model, layout, equations = builder.model, builder.layout, builder.equations
    event, phase = list(layout.phases.items())[-1]
    if equations.varying:
        ends = {epoch: Point(phase, epoch, 0.0, model.cycle_length) for epoch in layout.epochs(phase)}
        return sum(model.falls_in[event, e].binary_indicator_var * builder.at(tree, end) for e, end in ends.items())
    # A built-in law stands still after the ramp's end, so it needs no binaries.
    ramp = equations.breakpoint_names.get("ramp_end")
    frozen = layout.epoch_from(ramp) if ramp else len(layout.edges)
    time = builder.time * sum(length for (_, epoch), length in model.length.items() if epoch < frozen)
    return builder.at(tree, Point(phase, 0, time, time))


def _keep_nonnegative(builder: Builder, name: str, path: Path) -> None:
    """Where a graded segment starts, a level is below its own interpolation error, so a plain step stands in."""
    if builder.layout.demand_can_outrun_production:
        rows = pyo.ConstraintList()
        builder.model.add_component(f"{name}_nonnegative", rows)
        for number, element in enumerate(path.elements):
            first, start = number % builder.layout.mesh.elements == 0, path.levels[element.start]
            early = 2 if first and element.start.phase == "producing" and is_graded(builder, element.start) else 0
            for point in element.points[:early]:
                surplus = builder.at(builder.equations.surplus, point, builder.quantity * path.levels[point])
                rows.add(start + (point.offset - element.start.offset) * surplus / builder.quantity >= 0)
            joint = [element.start] if number and builder.equations.varying else []  # a law may jump there
            for point in joint + element.points[early:]:
                rows.add(path.levels[point] >= 0)
