"""Price a whole schedule, with its opening stock and the rules that span the horizon."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from perishopt.instances.equations.names import QUANTITIES
from perishopt.instances.formulas.tree import constant_value
from perishopt.instances.laws import TableDemand
from perishopt.instances.limits import Limits
from perishopt.instances.schema import price_range
from perishopt.simulation.numerics import Array
from perishopt.simulation.schedules.accuracy import ACCURACIES, Accuracy
from perishopt.simulation.schedules.calendar import Calendar
from perishopt.simulation.schedules.lots import KEPT, Lots, Opening, over_limit, price_lots

_LEAST_PANELS = 512  # along the horizon, so that a narrow peak of demand is not stepped over
_ROOT_ACCURACY = replace(ACCURACIES[3], splits=128, depth=32)


def _opening_lot(calendar: Calendar, opening: Opening, accuracy: Accuracy) -> Lots:
    start = np.zeros((1, 1))
    return price_lots(calendar, start, start[0], start + opening.end, accuracy, opening)


def opening_stock(calendar: Calendar, first_delivery: float | None = None) -> Opening:
    """It is sold until it runs out, or until the first delivery, when the rest is written off."""
    stock, length = calendar.horizon.opening_stock, calendar.length
    if not stock:
        return Opening()
    from scipy.optimize import brentq  # slow to import

    def missing(end: float, left: float = 0.0) -> float:
        needed = _opening_lot(calendar, Opening(end, left), _ROOT_ACCURACY).amounts["order_quantity"].item()
        return needed / stock - 1 if 0 <= needed < 2 * stock else 1.0

    end = length if first_delivery is None else first_delivery
    if missing(end) >= -1e-12:
        root = np.array(end if missing(end) <= 0 else brentq(missing, 0, end, xtol=1e-14 * length, rtol=1e-14))
        if calendar.horizon.step:
            nearest = calendar.steps[np.abs(calendar.steps - root).argmin()]
            root = nearest if abs(nearest - root) <= 1e-10 * length else root
        return Opening(float(calendar.last_sale(calendar.snapped(root, 1e-10 * length))))
    most = stock
    while missing(end, most) < 0:  # a negative hazard makes stock grow
        most *= 2
    left = brentq(lambda left: missing(end, left), 0, most, xtol=1e-14 * stock, rtol=1e-14)
    return Opening(end, left, first_delivery is not None)


@dataclass(frozen=True)
class PricedSchedule:
    """`lots` has an entry for each delivery, and `first` one for the opening stock, if there is any."""

    calendar: Calendar
    deliveries: Array
    stockouts: Array
    opening: Opening
    lots: Lots = field(repr=False)
    first: Lots | None = field(repr=False)
    error: float = 0.0  # of the integration, relatively

    @property
    def since(self) -> Array:
        """The stockout before each delivery."""
        return np.append(self.opening.end, self.stockouts)[:-1]

    def each(self, name: str) -> Array:
        """An amount for the opening stock, and then for each delivery."""
        return np.append(self.first.amounts[name] if self.first else 0.0, self.lots.amounts[name])

    @property
    def written_off(self) -> float:
        return self.opening.left * self.opening.written_off

    @cached_property
    def opening_costs(self) -> dict[str, float]:
        return {name: cost.item() for name, cost in self.first.costs.items()} if self.first else {}

    @cached_property
    def costs(self) -> dict[str, float]:
        return {name: float(cost.sum()) + self.opening_costs.get(name, 0.0) for name, cost in self.lots.costs.items()}

    @cached_property
    def revenue(self) -> float | None:
        return float(self.each("revenue").sum()) if "revenue" in self.lots.amounts else None

    @cached_property
    def quantities(self) -> dict[str, float]:
        totals = {
            name: float(self.each(name).max() if "peak" in name else self.each(name).sum()) for name in QUANTITIES
        }
        short = self.each("peak_backlog").sum() + totals["lost"]
        return totals | {
            "order_quantity": float(self.lots.amounts["order_quantity"].sum()),
            "decayed": totals["decayed"] + self.written_off,
            "fill_rate": float(1 - short / (totals["sold"] + totals["lost"])) if short else 1.0,
        }

    @cached_property
    def limited(self) -> dict[str, float]:
        """The amount under each limit that spans the horizon. Without deliveries, the opening stock is the order."""
        calendar, totals = self.calendar, self.quantities
        supplied = totals["order_quantity"] or calendar.horizon.opening_stock or 1.0
        known = calendar.numbers | totals | {"order_quantity": supplied, "written_off": 0.0}  # `decayed` includes that
        limits = calendar.equations.limits.items()
        return {
            name: constant_value(limit.left, known) for name, limit in limits if Limits.declared(name).spans_horizon
        }

    @property
    def loss(self) -> float:
        """The objective as something to minimise."""
        return sum(self.costs.values()) - (self.revenue or 0.0) * (self.calendar.instance.objective == "profit")

    @property
    def size(self) -> float:
        """What errors in the objective are measured against. A profit near zero is a difference of large sums."""
        return max(abs(self.loss), 1e-3 * sum(map(abs, self.costs.values())), 1e-300)

    @cached_property
    def unserved(self) -> Array:
        """The time with demand before each delivery that no lot covers, and then that after the last stockout."""
        calendar = self.calendar
        starts, ends = np.append(self.opening.end, self.stockouts), np.append(self.deliveries, calendar.length)
        gaps = np.maximum(calendar.last_sale(ends) - calendar.next_demand(starts), 0.0)
        if calendar.instance.shortage:
            may_start_short = calendar.horizon.start == "best" or calendar.horizon.opening_stock
            gaps[int(not may_start_short) : -1] = 0.0
        return gaps

    @cached_property
    def excess(self) -> dict[str, float]:
        """How far each rule is broken at worst, relatively."""
        calendar, instance = self.calendar, self.calendar.instance
        excess = {name: float(over.max(initial=0.0)) for name, over in self.lots.excess.items()}
        for name, over in self.first.excess.items() if self.first else ():
            excess[name] = float(np.maximum(excess[name], over.item()))
        for name, amount in self.limited.items():
            excess[name] = float(over_limit(calendar, calendar.equations.limits[name], np.array(amount)))
        excess["unserved"] = float(self.unserved.max() / calendar.length)
        if step := calendar.horizon.step:
            excess["step"] = float(np.abs(self.deliveries / step - np.round(self.deliveries / step)).max(initial=0.0))
        if self.written_off:
            due = opening_stock(calendar).end - self.opening.end
            allowed = step and not instance.shortage and due < step
            excess["opening_stock"] = 0.0 if allowed else due / calendar.length
        if instance.fix.cycles is not None:
            excess["fix.cycles"] = float(len(self.deliveries) != instance.fix.cycles)
        ranges = {name: (own.min, own.max) for name, own in instance.decisions.named.items()}
        for name, level in calendar.decisions.items():
            fixed = instance.fix.entries().get(name)
            low, high = ranges.get(name) or price_range(instance) or (0.0, 0.0)
            off = abs(level - (fixed if isinstance(fixed, int | float) else min(max(level, low), high)))
            excess[f"decisions.{name}"] = float(off / (abs(level) or 1.0))
        return excess

    @property
    def violation(self) -> float:
        return float(np.nan_to_num(np.max([0.0, *self.excess.values()]), nan=np.inf, posinf=np.inf))

    @property
    def feasible(self) -> bool:
        return self.violation <= KEPT


def price_schedule(calendar: Calendar, deliveries: Array, stockouts: Array, tolerance: float = 1e-10) -> PricedSchedule:
    """With ever finer panels until the error is small. Each stockout is first moved back to its lot's last sale."""
    stockouts = np.maximum(calendar.last_sale(stockouts), deliveries)
    opening = opening_stock(calendar, float(deliveries[0]) if len(deliveries) else None)
    since = np.append(opening.end, stockouts)[:-1]
    even = isinstance(calendar.instance.demand, TableDemand) and "t" not in calendar.equations.names
    longest = max(np.diff(stockouts, prepend=opening.end).max(initial=0.0), opening.end) / calendar.length

    def priced(accuracy: Accuracy) -> PricedSchedule:
        accuracy = replace(accuracy, splits=accuracy.splits + (0 if even else int(_LEAST_PANELS * longest)))
        lots = price_lots(calendar, since[:, None], deliveries, stockouts[:, None], accuracy)
        lots = lots.mapped(lambda array: np.broadcast_to(array, (len(deliveries), 1, 1))[:, 0, 0])
        first = _opening_lot(calendar, opening, accuracy) if calendar.horizon.opening_stock else None
        return PricedSchedule(calendar, deliveries, stockouts, opening, lots, first)

    result = priced(ACCURACIES[2])
    for accuracy in ACCURACIES[3:]:
        rough, result = result, priced(accuracy)
        orders = result.each("order_quantity")
        with np.errstate(all="ignore"):
            in_orders = np.abs(orders - rough.each("order_quantity")).max() / (orders.max() or 1.0)
        result = replace(result, error=float(max(abs(result.loss - rough.loss) / result.size, in_orders)))
        if not result.error > tolerance:
            break
    return result
