"""The quantities, the costs and the objective that a chain describes, as variables in the user's units."""

import pyomo.core as pyo

from perishopt.formulations.builder import Builder, Point
from perishopt.formulations.discretisation.peak import define_peak
from perishopt.formulations.dynamics import Cycle
from perishopt.formulations.expressions import Expression, product
from perishopt.instances.formulas.derivative import derivative
from perishopt.instances.formulas.tree import ZERO, Node
from perishopt.instances.schema import sign
from perishopt.instances.stocks.chain import Link
from perishopt.instances.stocks.description import (
    BACKLOG,
    DELIVERED_LEVEL,
    NEGLIGIBLE,
    PEAK,
    decision,
    dotted,
    label,
    level,
    weighted_decay,
)
from perishopt.instances.stocks.structure import integrals_in

NEGLIGIBLE_SHARE = 1e-14  # of the usual quantity


class Accounts:
    """The sums over one cycle. An integral is made when the first sum needs it."""

    def __init__(self, cycle: Cycle) -> None:
        self.cycle, self.builder, self.chain = cycle, cycle.builder, cycle.builder.chain
        known, size, waiting = self.builder.known, self.builder.quantity, self.chain.waiting
        known[label(NEGLIGIBLE)] = NEGLIGIBLE_SHARE * size
        known[label(decision(DELIVERED_LEVEL))] = product(size, cycle.stock_at_start(self.chain.stocked[0]))
        known[label(PEAK)] = size * define_peak(cycle)
        if waiting:
            paths = cycle.paths.get(waiting.name)  # an opening stock follows no shortage
            known[label(dotted(waiting.name, BACKLOG))] = size * paths[BACKLOG].last if paths else 0

    def value(self, tree: Node) -> Expression:
        for each in (each for each in integrals_in(tree) if each not in self.builder.known):
            self.builder.known[each] = self.integral(each)
        return self.builder.value(tree)

    def integral(self, tree: Node) -> Expression:
        links = (link for link in self.chain.links if tree in link.integrands)
        return sum(self._over(link, link.integrands[tree]) for link in links)

    def _over(self, link: Link, integrand: Node) -> Expression:
        lost = weighted_decay(integrand)
        return self.cycle.integral(link, integrand) if lost is None else self._decayed(link, *lost)

    def _decayed(self, link: Link, stock: str, weight: Node) -> Expression:
        """∫wθI dt, integrated by parts so that the hazard, which may be infinite, does not appear."""
        builder, cycle, path = self.builder, self.cycle, self.cycle.paths[link.name][stock]
        times = (builder.known[link.begins] if link.begins else 0, builder.known[link.ends])
        first, last = (builder.at(weight, Point(link.name, 0, 0.0, time)) for time in times)
        slope, change = derivative(weight, "t") + derivative(weight, "age"), link.balance(stock).change
        flow = (
            -cycle.integral(link, weight * -change)
            if change.operation == "negative"
            else cycle.integral(link, weight * change)
        )
        held = product(first, path.first) - product(last, path.last)
        return builder.quantity * held + flow + cycle.integral(link, slope * level(stock))

    def define_quantities(self) -> None:
        builder, equations = self.builder, self.builder.equations
        for name, tree in self.chain.quantities.items():
            if name != "sold" or builder.layout.open_ended or name in equations.names:
                builder.publish(name, self.value(tree), 1.0 if name == "fill_rate" else builder.quantity)
        if builder.layout.open_ended:
            builder.publish("stock_integral", self.value(self.chain.stock_integral), builder.quantity * builder.time)
            self._define_stock_at_breakpoints()
        for tree in equations.integrals:
            self.value(tree)

    def _define_stock_at_breakpoints(self) -> None:
        builder, cycle, stock = self.builder, self.cycle, self.cycle.stock
        elements = [element for link in self.chain.stocked for element in cycle.elements[link.name]]
        ending = (
            cycle.paths[link.name][s].last
            for link in self.chain.stocked
            for s, a in link.anchors.items()
            if a.is_at_end
        )
        final = sum(ending)
        builder.model.stock_at = pyo.Var(list(builder.equations.breakpoint_names))
        for key, time in builder.equations.breakpoint_names.items():
            later = (
                builder.passed(time, e.start.phase, e.start.epoch) * (stock(e.start) - stock(e.end)) for e in elements
            )
            builder.publish("stock_at", builder.quantity * (final + sum(later)), builder.quantity, index=key)

    def define_costs(self, with_fixed_revenues: bool = True) -> None:
        """`cost[name]` is a component per cycle; what is earned is negative."""
        builder, chain, money = self.builder, self.chain, self.builder.parameter["region.money"]
        builder.model.cost = pyo.Var(list(chain.costs))
        for key, tree in chain.costs.items():
            builder.publish("cost", self.value(tree), money, index=key)
        if chain.revenues:
            earned = (tree for key, tree in chain.revenues.items() if with_fixed_revenues or key == "price")
            builder.publish("revenue", self.value(sum(earned, ZERO)), money)


def define_objective(builder: Builder) -> None:
    model, instance = builder.model, builder.instance
    total = sum(model.cost.values())
    if instance.objective == "profit":
        total = model.revenue - total
    total = total / builder.value(builder.chain.duration)
    if builder.layout.charges:
        amounts = {"peak_stock": model.peak_stock, "order_quantity": model.order_quantity}
        amounts["purchase"] = model.cost["purchase"]
        total += sign(instance) * sum(builder.parameter[f"charges.{key}"] * amounts[key] for key in amounts)
    model.objective = pyo.Objective(expr=total, sense=pyo.maximize if sign(instance) < 0 else pyo.minimize)
    model.scaling_factor[model.objective] = 1 / builder.parameter["region.objective"]
