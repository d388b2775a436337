"""One lot as a block: a cycle whose time runs from its delivery, with the shortage before it."""

from bisect import bisect_right
from collections.abc import Hashable
from dataclasses import replace

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import is_potentially_variable

from perishopt.formulations.accounts import Accounts
from perishopt.formulations.builder import Builder, Point
from perishopt.formulations.calendar.case import Ordering, Start, Time, merged
from perishopt.formulations.discretisation.mesh import Segment, elements_along
from perishopt.formulations.dynamics import Cycle, follow
from perishopt.formulations.expressions import Expression
from perishopt.instances.equations.conditions import ON_THE_SHELF
from perishopt.instances.equations.names import QUANTITIES
from perishopt.instances.formulas.tree import AGE, RUNNING, WAIT, Node, T, constant_value, name

_OWN_ENDS = (name("stockout"), name("cycle_length"))


class Lot(Builder):
    """Its `model` is its block, and an epoch is one segment. Its costs are discounted to its delivery."""

    def __init__(self, whole: Builder, block: BlockData, start: Start, number: int, delivery: Time) -> None:
        self.layout, self.instance, self.equations = whole.layout, whole.instance, whole.equations
        self.chain = whole.chain
        self.model, self.parameter, self.time, self.quantity = block, whole.parameter, whole.time, whole.quantity
        self.known = whole.known | {condition: int(truth) for condition, truth in start.truths[number].items()}
        self.known |= {condition: 0 for condition in self.equations.conditions if condition not in self.known}
        self._steady, self._written, self._prepared = {}, whole._written, {}
        self._along, self._weighted = {}, {}
        self._whole, self._start, self.delivery = whole, start, delivery
        self.values = merged(self.layout.data.numbers, start.decisions, start.amounts[number], start.truths[number])
        self.known["written_off"] = 0
        self.values |= {"cycles": len(start.deliveries) - 1}
        self._middles: dict[tuple[str, int], float] = {}  # of each segment at the start, from the delivery
        self._on_the_calendar: dict[Point, Point] = {}
        block.level, block.dynamics = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
        block.definition, block.free_levels = pyo.Constraint(pyo.Any), {}
        self.cycle = Cycle(self)

    def define(
        self, variable: VarData, expression: Expression, constraints: pyo.Constraint, index: Hashable
    ) -> VarData:
        return self._whole.define(variable, expression, constraints, index)

    def name(self, key: str, variable: VarData, size: Expression) -> VarData:
        self._whole.model.scaling_factor[variable] = 1 / size
        self.known[key] = variable
        return variable

    def publish(self, name: str, expression: Expression, size: Expression = 1.0, index: str | None = None) -> VarData:
        if index is None and (variable := self.model.component(name)) is not None:
            return self.define(variable, expression, self.model.definition, name)
        return super().publish(name, expression, size, index)

    def value(self, tree: Node) -> Expression:
        """A law, such as the price that backorders pay, is taken at the delivery."""
        if tree.names & RUNNING:
            return self.at(tree, self.cycle.elements[self.chain.main.name][0].start)
        return super().value(tree)

    def at(self, tree: Node, point: Point, **running: Expression) -> Expression:
        if point not in self._on_the_calendar:
            self._on_the_calendar[point] = replace(point, time=self.delivery.expression + point.time)
        in_stock, start = self.chain[point.phase].has_stock, self._start
        rate = start.rates[bisect_right(start.borders, self.delivery.value + self._middles[point.phase, point.epoch])]
        running |= {"age": point.time if in_stock else 0, "sales": int(in_stock), "demand": rate}
        return super().at(tree, self._on_the_calendar[point], **running)

    def _prepare(self, node: Node, point: Point, found: dict[Node, Expression]) -> None:
        if node.operation == "past":
            found[node] = self.passed(node.operands[1], point.phase, point.epoch, node.operands[0])
        elif node is ON_THE_SHELF:
            found[node] = int(self.chain[point.phase].has_stock)
        else:
            super()._prepare(node, point, found)

    def passed(self, time: Node, phase: str, epoch: int, clock: Node = AGE) -> Expression:
        middle, in_stock = self._middles[phase, epoch], self.chain[phase].has_stock
        if clock is AGE and time in _OWN_ENDS:
            return 0
        shown = {T: self.delivery.value + middle, AGE: middle * in_stock, WAIT: -middle * (not in_stock)}[clock]
        return int(shown >= constant_value(time, self.values))

    def define_phases(self, ordering: Ordering, since: Time | None, stockout: Time, left: Expression) -> None:
        """`since` is the stockout before, where a shortage may follow it."""
        block = self.model
        age = stockout - self.delivery
        self.publish("stockout", age, self.time)
        self.publish("cycle_length", age if since is None else stockout - since, self.time)
        self._declare_totals()
        main, waiting = self.chain.main, self.chain.waiting
        spans = self._cut(main.name, ordering, self.delivery, stockout)
        follow(self.cycle, main, dict.fromkeys(main.anchors, left))
        if waiting and since is not None:
            self._cut(waiting.name, ordering, since, self.delivery)
            follow(self.cycle, waiting, {})
        region = self.layout.region
        top = (max(self.values["peak_stock"], 0.0) / region.quantity) ** (1 - region.stock_exponent)
        for index, (_, epoch, share) in block.free_levels.items():
            along = (sum(spans[:epoch]) + share * spans[epoch]) / (sum(spans) or 1.0)
            block.level[index].set_value(top * (1 - along), skip_validation=True)

    def _declare_totals(self) -> None:
        """A breakpoint may depend on them, so they have variables before the phases are cut."""
        for key in QUANTITIES:
            if key != "sold" or key in self.equations.names:
                self.model.add_component(key, pyo.Var(initialize=self.values[key]))
                self.name(key, self.model.component(key), 1.0 if key == "fill_rate" else self.quantity)
        integrals = self.equations.integrals
        starts = {place: self.values[tree] for place, tree in enumerate(integrals)}
        self.model.integral = pyo.Var(list(starts), initialize=starts)
        for tree, variable in zip(integrals, self.model.integral.values(), strict=True):
            self.known[tree] = self.name("integral", variable, abs(self.values[tree]) or 1.0)

    def _breakpoints(self, phase: str, first: Time, last: Time) -> list[Time]:
        delivery, borders = self.delivery, self._start.borders
        near = range(
            max(bisect_right(borders, first.value) - 1, 0), min(bisect_right(borders, last.value) + 1, len(borders))
        )
        times = [Time(borders[place], None, borders[place], borders[place]) for place in near]
        for clock, tree in self.equations.clocked:
            offset, value = self.value(tree), constant_value(tree, self.values)
            if not is_potentially_variable(offset) and value <= 0:
                continue
            if clock is T:
                shared = tree.names <= self._whole.known.keys()
                times.append(Time(tree if shared else (tree, delivery.key), None, offset, value))
            elif (clock is AGE) == self.chain[phase].has_stock and not (clock is AGE and tree in _OWN_ENDS):
                side = 1 if clock is AGE else -1
                key, value = (clock, tree, delivery.key), delivery.value + side * value
                times.append(Time(key, delivery.event, delivery.offset + side * offset, value))
        return times

    def _cut(self, phase: str, ordering: Ordering, first: Time, last: Time) -> list[float]:
        """Make the elements of a phase. Returns the length of each segment at the start."""
        segments = ordering.cut(first, last, self._breakpoints(phase, first, last))
        hazard = self.equations.hazards.get("own")
        self.cycle.elements[phase] = []
        for epoch, (start, end) in enumerate(segments):
            self._middles[phase, epoch] = (start.value + end.value) / 2 - self.delivery.value
            origin = start - self.delivery
            since_onset = origin - self.value(hazard.onset) if hazard else None
            if hazard and start.key == (AGE, hazard.onset, self.delivery.key):
                since_onset = 0  # exactly: a root of a rounding error below it is undefined
            segment = Segment(phase, epoch, origin, 0, end - start, self.delivery - end, since_onset=since_onset)
            self.cycle.elements[phase] += elements_along(self, segment)
        return [end.value - start.value for start, end in segments]

    def define_accounts(self, is_ordered: bool = True) -> None:
        accounts = Accounts(self.cycle)
        accounts.define_quantities()
        for tree, variable in zip(self.equations.integrals, self.model.integral.values(), strict=True):
            self.define(variable, accounts.integral(tree), self.model.definition, f"integral.{variable.index()}")
        accounts.define_costs(with_fixed_revenues=is_ordered)
