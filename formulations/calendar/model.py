"""Assemble the NLP of one case of a schedule: the events, the lots, their totals and the limits."""

from bisect import bisect_left

import pyomo.core as pyo
from pyomo.core.expr.numvalue import is_potentially_variable

from perishopt.formulations import decisions
from perishopt.formulations.accounts import NEGLIGIBLE_SHARE
from perishopt.formulations.builder import Builder
from perishopt.formulations.calendar.case import Ordering, Start, Time, merged
from perishopt.formulations.calendar.lot import Lot
from perishopt.formulations.expressions import Expression
from perishopt.formulations.layout import Layout
from perishopt.formulations.limits import SENSES, keep_in_range, limit_row
from perishopt.instances.calendars import OPENING_COSTS, bounds_the_opening_stock
from perishopt.instances.formulas.tree import T, constant_value
from perishopt.instances.limits import Limits
from perishopt.instances.schema import sign
from perishopt.instances.stocks.description import NEGLIGIBLE, label

_TIE = 1e-9  # of the time scale: an event on a breakpoint counts as this much after it
_HIGHEST_PEAK = 1e3  # relative to its size; a ceiling needs a bound


def build(layout: Layout, start: Start, open_ended: bool) -> pyo.ConcreteModel:
    """With `open_ended`, something besides the instance may constrain the named variables."""
    whole = Builder(layout)
    model = whole.model
    controls = decisions.define_controls(whole)
    for name, variable in controls.items():
        variable.set_value(start.decisions[name], skip_validation=True)
    count = len(start.deliveries) - 1
    model.lots = pyo.RangeSet(count)
    model.cycles = pyo.Param(initialize=count)
    whole.known["cycles"] = count
    lots = _define_lots(whole, start)
    _define_totals(whole, lots, start, open_ended)
    total = sum(model.cost.values())
    if whole.instance.objective == "profit":
        total = model.revenue - total
    model.objective = pyo.Objective(expr=total, sense=pyo.maximize if sign(whole.instance) < 0 else pyo.minimize)
    model.scaling_factor[model.objective] = 1 / whole.parameter["region.objective"]
    _define_sides(whole, lots, start)
    _define_limits(whole, lots)
    decisions.attach(whole, controls)
    return model


class _Events:
    """`delivery[i]` and `stockout[i]`, on the calendar. `stockout[0]` is when the opening stock runs out."""

    def __init__(self, whole: Builder, start: Start) -> None:
        self.whole, self.start, self.model = whole, start, whole.model
        self.horizon, self.shortage = whole.instance.horizon, whole.instance.shortage is not None
        self.tie = _TIE * whole.layout.region.time
        self.model.delivery = pyo.Var(self.model.lots, initialize={n: start.deliveries[n] for n in self.model.lots})
        self.model.stockout = pyo.Var(range(len(start.stockouts)), initialize=dict(enumerate(start.stockouts)))
        for variable in (*self.model.delivery.values(), *self.model.stockout.values()):
            self.model.scaling_factor[variable] = 1 / whole.time
        self._ends = [end for _, end in start.closed]

    def border(self, value: float) -> Time:
        """The breakpoint of the calendar at a time, as it may move with the shared decisions; or else that time."""
        whole, known = self.whole, merged(self.whole.layout.data.numbers, self.start.decisions, self.start.truths[-1])
        for clock, tree in whole.equations.clocked:
            shared = clock is T and tree in whole.equations.moving and tree.names <= whole.known.keys()
            if shared and abs(constant_value(tree, known) - value) <= self.tie:
                return Time(tree, None, whole.value(tree), value)
        return Time(value, None, value, value)

    def closed_at(self, value: float) -> tuple[float, float] | None:
        place = bisect_left(self._ends, value - self.tie)
        inside = place < len(self._ends) and self.start.closed[place][0] <= value + self.tie
        return self.start.closed[place] if inside else None

    def tied(self, name: str, lot: int, time: Time) -> Time:
        variable = self.model.component(name)[lot]
        self.whole.define(variable, time.expression, self.model.definition, f"{name}.{lot}")
        return time

    def free(self, name: str, lot: int, value: float) -> Time:
        return Time((name, lot), self.model.component(name)[lot], 0, value)

    def delivery(self, lot: int, since: Time, ordering: Ordering) -> Time:
        assert self.horizon is not None
        value, closed = self.start.deliveries[lot], self.closed_at(self.start.stockouts[lot - 1])
        if self.horizon.step:
            return self.tied("delivery", lot, Time(("delivery", lot), None, value, max(value, since.value)))
        if self.shortage and (lot > 1 or self.horizon.start == "best" or self.horizon.opening_stock):
            return self.free("delivery", lot, max(min(value + self.tie, self.horizon.length - self.tie), since.value))
        if closed is None or closed[0] < self.start.stockouts[lot - 1] - self.tie:
            return self.tied("delivery", lot, since)
        # No demand comes until the stretch ends, so the lot may arrive at any time in it.
        delivery = self.free("delivery", lot, min(value + self.tie, closed[1] - self.tie))
        ordering.hold(since, delivery, always=True)
        ordering.hold(delivery, self.border(closed[1]), always=True)
        return delivery

    def stockout(self, lot: int, delivery: Time, ordering: Ordering) -> Time:
        assert self.horizon is not None
        start, length = self.start, self.horizon.length
        value, is_last = start.stockouts[lot], lot == len(start.stockouts) - 1
        closed = self.closed_at(value)
        at_last_sale = closed is not None and value <= closed[0] + self.tie
        if lot == 0 and (not self.horizon.opening_stock or start.left or is_last):
            return self.tied("stockout", lot, Time(("stockout", lot), None, value, value))
        if is_last and closed is not None and not at_last_sale:  # the last lot only fills backorders
            ordering.hold(self.border(closed[0]), delivery, always=True)
            ordering.hold(delivery, self.border(length), always=True)
            return self.tied("stockout", lot, delivery)
        if is_last or (not self.shortage and (at_last_sale or self.horizon.step)):
            time = self.border(value) if at_last_sale else Time(("stockout", lot), None, value, value)
            return self.tied("stockout", lot, time)
        value += -self.tie if at_last_sale or value >= length - self.tie else self.tie
        return self.free("stockout", lot, max(value, delivery.value))


def _define_lots(whole: Builder, start: Start) -> dict[int, Lot]:
    model, horizon = whole.model, whole.instance.horizon
    assert horizon is not None
    whole.known |= {tree: int(truth) for tree, truth in start.truths[-1].items() if tree.names <= whole.known.keys()}
    ordering, events = Ordering(model, 3 * _TIE * whole.layout.region.time), _Events(whole, start)
    model.lot = pyo.Block(range(0 if horizon.opening_stock else 1, len(start.deliveries)))
    model.in_range = pyo.ConstraintList()
    origin = Time(0.0, None, 0, 0.0)
    lots, since = {}, events.stockout(0, origin, ordering)
    if horizon.opening_stock:
        lots[0] = opening = Lot(whole, model.lot[0], start, 0, origin)
        left: Expression = 0
        if since.event is None:  # its end is given, so what remains then is what varies
            left = model.opening_left = pyo.Var(
                bounds=(-_TIE, None), initialize=start.left / whole.layout.region.quantity
            )
        opening.known["written_off"] = whole.quantity * left if start.written_off else 0
        opening.define_phases(ordering, None, since, left)
        opening.define_accounts(is_ordered=False)
        model.opening_stock = pyo.Constraint(expr=model.lot[0].peak_stock == whole.parameter["horizon.opening_stock"])
    for number in model.lots:
        delivery = events.delivery(number, since, ordering)
        stockout = events.stockout(number, delivery, ordering)
        lots[number] = lot = Lot(whole, model.lot[number], start, number, delivery)
        lot.define_phases(ordering, since if events.shortage else None, stockout, 0)
        lot.define_accounts()
        since = stockout
    # A law of the calendar time alone is in its range or not, whatever is decided.
    settled = {"t", *whole.layout.data.numbers}
    guards = [each._replace(trees=tuple(t for t in each.trees if t.names - settled)) for each in whole.layout.guards]
    for number, lot in lots.items():
        keep_in_range(lot.cycle, (each for each in guards if number or each.phases), model.in_range)
    return lots


def _define_totals(whole: Builder, lots: dict[int, Lot], start: Start, open_ended: bool) -> None:
    """Costs and revenue are discounted to time 0 here."""
    model, rate = whole.model, whole.known.get("discounting.rate")
    blocks, count = [lot.model for lot in lots.values()], len(lots)
    size, money = count * whole.quantity, count * whole.parameter["region.money"]
    served = sum(block.peak_stock - block.decayed for block in blocks)
    written_off = lots[0].known["written_off"] if 0 in lots else 0
    if (left := model.component("opening_left")) is not None:
        served -= whole.quantity * left
    backlog = sum(block.peak_backlog for block in blocks)
    whole.publish("order_quantity", sum(model.lot[number].order_quantity for number in model.lots), size)
    whole.publish("decayed", sum(block.decayed for block in blocks) + written_off, size)
    short = backlog + whole.publish("lost", sum(block.lost for block in blocks), size)
    whole.publish("sold", served + backlog, size)
    whole.publish("fill_rate", 1 - short / (served + short + NEGLIGIBLE_SHARE * size))
    for name in ("peak_stock", "peak_backlog") if open_ended else ():
        highest = max(amounts.get(name, 0.0) for amounts in start.amounts)
        model.add_component(name, ceiling := pyo.Var(bounds=(0, _HIGHEST_PEAK * size), initialize=highest))
        model.scaling_factor[ceiling] = 1 / whole.quantity
        model.add_component(f"under_{name}", rows := pyo.ConstraintList())
        for block in blocks:
            rows.add(block.component(name) - ceiling <= 0)
    factors = {number: 1 if rate is None else pyo.exp(-rate * lot.delivery.expression) for number, lot in lots.items()}
    model.cost = pyo.Var(list(blocks[0].cost))
    for name in model.cost:
        paying = (number for number in lots if number or name in OPENING_COSTS)
        whole.publish(
            "cost", sum(factors[number] * model.lot[number].cost[name] for number in paying), money, index=name
        )
    if whole.equations.has_revenue:
        whole.publish("revenue", sum(factors[number] * model.lot[number].revenue for number in lots), money)


def _define_sides(whole: Builder, lots: dict[int, Lot], start: Start) -> None:
    """`side`: each lot stays on its side of each condition that it meets."""
    rows = whole.model.side = pyo.ConstraintList()
    for condition in whole.equations.conditions:
        meeting = [number for number in lots if condition in start.truths[number]]
        for number in meeting[-1:] if condition in whole.known else meeting:
            amount, threshold = map(lots[number].value, condition.operands)
            if is_potentially_variable(margin := amount - threshold):
                rows.add((margin if start.truths[number][condition] else -margin) >= 0)


def _define_limits(whole: Builder, lots: dict[int, Lot]) -> None:
    """`limit[name]` for the horizon, and `lot_limit[name, i]` for each lot."""
    model, equations = whole.model, whole.equations
    model.limit, model.lot_limit = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
    hazard, whole.known[label(NEGLIGIBLE)] = equations.hazards.get("own"), NEGLIGIBLE_SHARE * whole.quantity
    # Decay starts too gently for a tolerance on it to hold the stockouts at the onset.
    until_onset = whole.instance.limits.waste == 0 and hazard is not None and hazard.cumulative is not None
    is_idle = {"waste": hazard is None or until_onset, "fill_rate": whole.instance.shortage is None}
    for name in equations.limits:
        if Limits.declared(name).spans_horizon and not is_idle.get(name):
            model.limit[name] = limit_row(whole, name)
    for number, lot in lots.items():
        block = lot.model
        for name, limit in equations.limits.items():
            # The opening stock's own size is given, so no row can change it.
            applies = number or (bounds_the_opening_stock(limit.left) and limit.left.label != "peak_stock")
            if applies and not Limits.declared(name).spans_horizon:
                model.lot_limit[name, number] = limit_row(lot, name)
        if until_onset and hazard:
            model.lot_limit["waste", number] = block.stockout - lot.value(hazard.onset) <= 0
        for name, relation in equations.constraints.items() if number else ():
            shared = (
                relation.left.names | relation.right.names
                <= whole.layout.data.numbers.keys() | whole.layout.data.controls.keys()
            )
            difference = lot.value(relation.left) - lot.value(relation.right)
            if is_potentially_variable(difference) and (number == 1 or not shared):
                rows, index = (model.limit, name) if shared else (model.lot_limit, (name, number))
                rows[index] = SENSES[relation.sense](difference, 0)
