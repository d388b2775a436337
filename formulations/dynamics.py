"""The stocks of a chain along its phases, each from the end where its level is known, and the options' disjunction."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import pyomo.core as pyo
from pyomo.gdp import Disjunct, Disjunction

from perishopt.formulations.builder import Builder, Point
from perishopt.formulations.discretisation.collocation import Path, collocate
from perishopt.formulations.discretisation.mesh import (
    Element,
    Rate,
    elements_of,
    integral,
    is_graded,
    running_integrals,
)
from perishopt.formulations.expressions import Expression, product
from perishopt.formulations.timeline import duration, epoch_number
from perishopt.instances.formulas.tree import ONE, ZERO, Node
from perishopt.instances.stocks.balances import Balance
from perishopt.instances.stocks.chain import Link, Meeting
from perishopt.instances.stocks.description import BACKLOG, label, level


@dataclass
class Cycle:
    """The phases of a cycle. Levels are scaled, and rates are in the user's units."""

    builder: Builder
    elements: dict[str, list[Element]] = field(default_factory=dict)  # by phase
    paths: dict[str, dict[str, Path]] = field(default_factory=dict)  # by phase and stock
    _levels: dict[Point, dict[str, Expression]] = field(default_factory=dict)
    _rates: dict[tuple[Node, Point], Expression] = field(default_factory=dict)
    _weighted: dict[tuple[Node, Point], Expression] = field(default_factory=dict)
    _integrals: dict[tuple[Node, Link], Expression] = field(default_factory=dict)

    def points(self, phase: str) -> list[Point]:
        return [point for element in self.elements.get(phase, ()) for point in element.points]

    def stock(self, point: Point) -> Expression:
        """Of all stocks."""
        return sum(path.levels[point] for stock, path in self.paths[point.phase].items() if stock != BACKLOG)

    def stock_at_start(self, link: Link) -> Expression:
        return sum(path.first for path in self.paths[link.name].values())

    def levels(self, point: Point) -> Mapping[str, Expression]:
        """In the user's units, under the names of a chain and under those of a formula."""
        if point not in self._levels:
            size, paths = self.builder.quantity, self.paths[point.phase]
            own = {stock: size * path.levels[point] for stock, path in paths.items() if point in path.levels}
            totals = {"backlog": own.get(BACKLOG, 0), "stock": sum(own[stock] for stock in own if stock != BACKLOG)}
            self._levels[point] = totals | {label(level(stock)): amount for stock, amount in own.items()}
        return self._levels[point]

    def rate(self, tree: Node) -> Rate:
        """A tree as a function of the point."""
        if tree.names.isdisjoint(("stock", "backlog")):
            return partial(self.builder.at, tree)

        def at(point: Point) -> Expression:
            if (tree, point) not in self._rates:
                self._rates[tree, point] = self.builder.at(tree, point, **self.levels(point))
            return self._rates[tree, point]

        return at

    def weighted(self, link: Link, tree: Node, point: Point) -> Expression:
        """A tree times a point's weight. The weight goes to a product's last factor, which other products share."""
        if tree.operation != "*" or tree in link.laws.values():
            return self.builder.weighted(point, self.rate(tree)(point))
        if (tree, point) not in self._weighted:
            factor, rest = tree.operands
            self._weighted[tree, point] = product(self.rate(factor)(point), self.weighted(link, rest, point))
        return self._weighted[tree, point]

    def integral(self, link: Link, tree: Node) -> Expression:
        """A tree's integral over a phase. That of each term is made once, for all the sums that have it."""
        if (tree, link) not in self._integrals:
            operation, points = "" if tree in link.laws.values() else tree.operation, self.points(link.name)
            if tree is ZERO or not points:
                total: Expression = 0
            elif operation in ("+", "-", "negative"):
                *first, last = (self.integral(link, term) for term in tree.operands)
                total = sum(first) + last if operation == "+" else sum(first) - last
            elif operation == "*":
                total = integral(points, self.rate(tree.operands[0]), partial(self.weighted, link, tree.operands[1]))
            else:
                total = integral(points, weighted=partial(self.weighted, link, tree))
            self._integrals[tree, link] = total
        return self._integrals[tree, link]


def define_options(builder: Builder) -> None:
    """The disjunction `storage`, with `stored_in[name]` for each option that is allowed."""
    model, chain = builder.model, builder.chain
    model.stored_in = Disjunct(chain.allowed)
    model.storage = Disjunction(expr=[model.stored_in[option] for option in chain.allowed])
    if chain.open_stock:
        variable = pyo.Var(bounds=(0, builder.parameter["open_level.most"]), initialize=0)
        model.add_component(chain.open_level, variable)


def _define_rules_of_options(builder: Builder) -> None:
    model, chain = builder.model, builder.chain
    for word, disjunct in model.stored_in.items() if len(chain.options) > 1 else ():
        option, rules, open_level = chain.options[word], pyo.ConstraintList(), model.component(chain.open_level)
        disjunct.rules = rules
        if option.skips:
            rules.add(duration(builder, option.skips) <= 0)
        for stated in option.levels.values():
            rules.add(open_level <= 0 if stated is ZERO else open_level - builder.value(stated) / builder.quantity == 0)
        for ceiling in option.ceilings.values():
            if ceiling.operation != "name" or label(ceiling) not in builder.parameter:  # else it bounds the variable
                rules.add(open_level - builder.value(ceiling) / builder.quantity <= 0)
        if option.skips == chain.main.name and len(builder.layout.epochs(option.skips)) > 1:
            # Without this, the two events could stand on either side of a breakpoint: a duplicate case.
            rules.add(epoch_number(model, chain.main.ends) <= epoch_number(model, chain.switch))


def define_dynamics(cycle: Cycle) -> None:
    builder = cycle.builder
    cycle.elements |= {link.name: elements_of(builder, link.name) for link in builder.chain.links}
    _define_rules_of_options(builder)
    for link in builder.chain.links:
        follow(cycle, link, {stock: _anchor(builder, tree) for stock, (tree, _) in link.anchors.items()})
    for meeting in builder.chain.meetings:
        _define_meeting(cycle, meeting)
    for link in (link for link in builder.chain.links if link.phase.may_run_dry):
        for balance in link.balances:
            _keep_nonnegative(builder, link, balance, cycle.paths[link.name][balance.stock])


def _anchor(builder: Builder, tree: Node | None) -> Expression:
    if tree is None:
        return builder.model.component(builder.chain.open_level)
    return product(builder.under_options(tree), 1 / builder.quantity)


def follow(cycle: Cycle, link: Link, anchors: Mapping[str, Expression]) -> None:
    """Tie the stocks of a phase, each from the scaled level in `anchors`."""
    builder, elements = cycle.builder, cycle.elements[link.name]
    paths = cycle.paths[link.name] = {}
    for balance in link.balances:
        if link.is_waiting:
            paths[balance.stock] = _accumulated(cycle, link, balance)
            continue
        exponent: Expression = 0
        if link.has_stock and link.anchors[balance.stock].is_at_end and builder.layout.region.stock_exponent > 0:
            # Beside other stock, demand does not die away.
            others = (ONE - builder.chain.where_used(stock) for stock in link.anchors if stock != balance.stock)
            exponent = product(builder.parameter["region.stock_exponent"], builder.under_options(next(others, ONE)))
        paths[balance.stock] = collocate(
            builder, link, balance, elements, anchors[balance.stock], dict(paths), exponent
        )


def _accumulated(cycle: Cycle, link: Link, balance: Balance) -> Path:
    """A backlog's equation has no state on its right-hand side, so only each element's end is a variable."""
    builder, path = cycle.builder, Path(cycle.elements[link.name])
    model, size, weighted = builder.model, builder.quantity, partial(cycle.weighted, link, balance.change)
    is_read = any("stock" in tree.names for tree in link.integrands.values())
    for number, element in enumerate(path.elements):
        if is_read:
            grown = running_integrals([weighted(point) / size for point in element.points])
            path.levels |= {point: path.last + more for point, more in zip(element.points, grown, strict=False)}
        index = (f"{link.name}.{balance.stock}", number, builder.layout.mesh.degree)
        reached = path.last + integral(element.points, weighted=weighted) / size
        path.last = builder.define(model.level[index], reached, model.dynamics, index)
    return path


def _define_meeting(cycle: Cycle, meeting: Meeting) -> None:
    stock, before, after = meeting
    gap = cycle.paths[before.name][stock].last - cycle.paths[after.name][stock].first
    name = "stock_is_continuous" if before.has_stock else "backlog_is_cleared"
    cycle.builder.model.add_component(name, pyo.Constraint(expr=gap == 0))


def at_end(builder: Builder, tree: Node) -> Expression:
    """A law at the end of the cycle, without stock."""
    model, link = builder.model, builder.chain.links[-1]
    ends = {epoch: Point(link.name, epoch, 0.0, model.cycle_length) for epoch in builder.layout.epochs(link.name)}
    values = {epoch: builder.at(tree, end, stock=0.0) for epoch, end in ends.items()}
    if not any(each.operands[1] in builder.equations.breakpoints for each in link.breakpoints) or len(values) == 1:
        return values[0]
    return sum(model.falls_in[link.ends, epoch].binary_indicator_var * value for epoch, value in values.items())


def _keep_nonnegative(builder: Builder, link: Link, balance: Balance, path: Path) -> None:
    """Where a graded segment starts, a level is below its own interpolation error, so a plain step stands in."""
    model, size, rows = builder.model, builder.quantity, pyo.ConstraintList()
    model.add_component(f"{link.name}_nonnegative", rows)
    for number, element in enumerate(path.elements):
        first, start = number % builder.layout.mesh.elements == 0, path.levels[element.start]
        early = 2 if first and link.has_stock and is_graded(builder, element.start) else 0
        for point in element.points[:early]:
            change = builder.at(balance.change, point, **{label(level(balance.stock)): size * path.levels[point]})
            rows.add(start + (point.offset - element.start.offset) * change / size >= 0)
        joint = [element.start] if number and not builder.equations.is_elementary else []  # a law may jump there
        for point in joint + element.points[early:]:
            rows.add(path.levels[point] >= 0)
    if link.anchors[balance.stock].is_at_end:
        # Otherwise the level would have reached zero earlier, after the last collocation point.
        length = builder.known[link.ends] - builder.known[link.begins]
        falls = length * at_end(builder, -balance.change) / size >= 0
        model.add_component(f"{balance.stock}_ends_falling", pyo.Constraint(expr=falls))
