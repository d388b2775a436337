"""The quantities, costs and limits of single lots."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import reduce
from itertools import product

import numpy as np

from perishopt.instances.formulas.tree import Node
from perishopt.simulation.numerics import Array
from perishopt.simulation.schedules.calendar import Calendar, Conditions
from perishopt.simulation.schedules.panels import Accuracy
from perishopt.simulation.schedules.phases import Shortage, Stock, annuity, can_evaluate

KEPT = 1e-6  # the relative excess up to which a rule counts as kept
LIMITED = {"capacity": "peak_stock", "budget": "outlay", "shelf_life": "stockout", "cycle_length": "cycle_length"}
_MOST_UNDECIDED = 6


@dataclass(frozen=True)
class Lots:
    """Arrays that broadcast to one shape, with an entry a lot. Money is discounted to time 0.

    `amounts` has the quantities, `stockout` and `cycle_length` as durations, `revenue`, the undiscounted purchase
    as `outlay`, and demand split into `served` and `short`. `excess` says how far each rule is broken, relatively.
    """

    amounts: dict[str | Node, Array]
    costs: dict[str, Array]
    excess: dict[str, Array]
    truths: dict[Node, Array]  # of the conditions on decisions and quantities

    def loss(self, calendar: Calendar) -> Array:
        """The lot's part of the objective, as something to minimise."""
        income = [-self.amounts["revenue"]] if calendar.instance.objective == "profit" else []
        return reduce(np.add, sorted([*self.costs.values(), *income], key=np.size))

    @property
    def violation(self) -> Array:
        return reduce(np.maximum, sorted(self.excess.values(), key=np.size), np.zeros(()))

    def mapped(self, function: Callable[..., Array], *others: "Lots") -> "Lots":
        """The function applied to each array, and to the same array of the others."""
        parts = ([getattr(lots, field.name) for lots in (self, *others)] for field in fields(self))
        return Lots(*({key: function(*(d.get(key, False) for d in part)) for key in part[0]} for part in parts))


def price_lots(
    calendar: Calendar, since: Array, deliveries: Array, stockouts: Array, accuracy: Accuracy, left: float | None = None
) -> Lots:
    """Price each delivery with each of its row's `since`, the stockouts before it, and each of its `stockouts`.

    The result has the shape (delivery, since, stockout). With `left`, the lot is the opening stock, and that much
    of it remains at its end. On the boundary of a condition, each lot takes the better side.
    """
    assert calendar.laws.cumulative or stockouts.shape[1] == 1
    assert calendar.laws.separable or since.shape[1] == 1

    def priced(sides: Mapping[Node, bool]) -> _Books:
        return _Books(calendar, Conditions(sides), since, deliveries, stockouts, accuracy, left)

    with np.errstate(all="ignore"):
        first = priced({})
        best, undecided = first.lots, list(first.conditions.undecided)[:_MOST_UNDECIDED]
        for sides in list(product((True, False), repeat=len(undecided)))[1:]:
            best = _better(calendar, best, priced(dict(zip(undecided, sides, strict=True))).lots)
    return best


def _better(calendar: Calendar, first: Lots, second: Lots) -> Lots:
    broken, also_broken = (~(lots.violation <= KEPT) for lots in (first, second))
    change = np.where(broken == also_broken, second.loss(calendar) < first.loss(calendar), broken)
    return first.mapped(lambda old, new: np.asarray(np.where(change, new, old)), second)


class _Books:
    def __init__(
        self,
        calendar: Calendar,
        conditions: Conditions,
        since: Array,
        deliveries: Array,
        stockouts: Array,
        accuracy: Accuracy,
        left: float | None,
    ) -> None:
        self.calendar, self.conditions, self.equations = calendar, conditions, calendar.equations
        self._deliveries, self._accuracy, self._left = deliveries, accuracy, left
        self._ages = np.maximum(stockouts - deliveries[:, None], 0.0)
        self._waits = np.maximum(deliveries[:, None] - since, 0.0) if calendar.instance.shortage else None
        self._at_delivery = np.exp(-calendar.discount * deliveries)[:, None, None]
        self.known = dict(calendar.known)
        self.known["stockout"] = self.known["cycle_length"] = self._ages[:, None, :]
        if self._waits is not None:
            self.known["cycle_length"] = self._waits[:, :, None] + self._ages[:, None, :]
        self._cut_at: list[Node] | None = None
        self._cut()
        self._book_quantities()
        for integral in self.equations.integrals:
            self._cut()
            self.known[integral] = sum(phase.integral(integral.operands[0]) for phase in self._phases)
        self._cut()
        costs = self._costs()
        excess = self._excess()
        amounts = {key: np.asarray(amount) for key, amount in self.known.items() if key not in calendar.known}
        self.lots = Lots(amounts, costs, excess, conditions.truths)
        excess["undefined"] = np.where(np.isfinite(self.lots.loss(calendar)), 0.0, np.inf)

    def _cut(self) -> None:
        """Make the phases anew if more breakpoints have become known, such as a credit period set by the order."""
        times = [time for clock in self.calendar.laws.breakpoints.values() for time in clock]
        if (settled := [time for time in times if can_evaluate(time, self.known)]) == self._cut_at:
            return
        self._cut_at, shared = settled, (self.calendar, self.conditions, self.known, self._deliveries)
        self.stock = Stock(*shared, self._ages, self._accuracy)
        self.stock.left = self._left or 0.0
        self.shortage = None if self._waits is None else Shortage(*shared, self._waits, self._accuracy)
        self._phases: list[Stock | Shortage] = [self.stock, self.shortage] if self.shortage else [self.stock]

    def _value(self, tree: Node) -> Array:
        return self.conditions.evaluate(tree, self.known)

    def _rate(self, key: str) -> Array:
        return self._value(self.equations.rates[key])

    def _book_quantities(self) -> None:
        stock, shortage, none = self.stock, self.shortage, np.zeros((1, 1, 1))
        served = stock.total(stock.demand)
        short, backlog = (
            (shortage.total(shortage.demand), shortage.total(shortage.accepted)) if shortage else (none,) * 2
        )
        peak = stock.supplied
        decay = self.calendar.instance.decay
        if decay and decay.creates_stock and self._ages.shape[1] == 1:
            peak = np.maximum(peak, stock.level.max((1, 2), keepdims=True))
        self.known |= {
            "order_quantity": stock.supplied + backlog,
            "peak_stock": peak,
            "peak_backlog": backlog,
            "decayed": stock.supplied - served - stock.left if self.equations.hazards else none,
            "lost": short - backlog,
            "served": served,
            "short": short,
        }
        if self._ages.shape[1] == 1 or self.equations.names & {"sold", "fill_rate"}:
            self.known["sold"] = served + backlog
            self.known["fill_rate"] = np.where(short > 0, served / (served + short), 1.0)

    def _costs(self) -> dict[str, Array]:
        known, stock, shortage, rate = self.known, self.stock, self.shortage, self.calendar.discount
        paid = self._at_delivery * (self._left is None)
        known["outlay"] = self._rate("costs.purchase") * known["order_quantity"]
        holding, none = stock.with_stock(self.equations.rates["costs.holding"]), np.zeros((1, 1, 1))
        if np.any(slope := self._rate("costs.holding_slope")):
            holding = holding + slope * stock.panels.distance
        costs = {
            "order": paid * self._rate("costs.order"),
            "purchase": paid * known["outlay"],
            "holding": stock.held(holding * stock.discount),
            "decay": none,
            "backorder": none,
            "lost_sale": none,
        }
        if self.equations.hazards and np.any(price := self._rate("costs.decay")):
            decayed = known["decayed"]
            if rate:  # the stock balance, integrated by parts with the discount factor
                remains = stock.left * np.exp(-rate * known["stockout"])
                outflow = stock.total(stock.demand * stock.discount) + rate * stock.held(stock.discount)
                decayed = self._at_delivery * (stock.supplied - remains) - outflow
            costs["decay"] = price * decayed
        if stock.left:
            known["write_off_price"] = self._rate("costs.decay") * np.exp(-rate * known["stockout"])
        if shortage:
            waiting = shortage.accepted * shortage.discount * annuity(rate, shortage.panels.distance)
            costs["backorder"] = self._rate("costs.backorder") * shortage.total(waiting)
            lost = shortage.total((shortage.demand - shortage.accepted) * shortage.discount)
            costs["lost_sale"] = self._rate("costs.lost_sale") * lost
        if self.equations.price is not None:
            costs |= self._book_revenue(paid)
        for tree in self.equations.revenues.values():
            known["revenue"] = known.get("revenue", 0.0) + paid * self._value(tree)
        return costs | {name: paid * self._value(tree) for name, tree in self.equations.extra_costs.items()}

    def _book_revenue(self, paid: Array) -> dict[str, Array]:
        """Returns the interest under credit. Each sale earns it from when it is made until the period ends."""
        equations, stock, rate = self.equations, self.stock, self.calendar.discount
        assert equations.price is not None
        takings = stock.at_points(equations.price) * stock.demand * stock.discount
        backorders = np.zeros((1, 1, 1))
        if equations.first_price is not None:
            price = self.conditions.evaluate(equations.first_price, self.known | {"t": self._deliveries[:, None, None]})
            backorders = self._at_delivery * price * self.known["peak_backlog"]
        self.known["revenue"] = stock.total(takings) + backorders
        if equations.credit_over is None:
            return {}
        period, on_credit = self._rate("credit.period"), self._left is None
        unpaid = stock.held(stock.at_points(equations.credit_over) * stock.discount)
        deposits = stock.total(takings * annuity(rate, np.maximum(period - stock.panels.distance, 0.0)))
        deposits = deposits + backorders * annuity(rate, period)
        return {
            "interest_charged": on_credit
            * self._rate("credit.interest_charged")
            * self._rate("costs.purchase")
            * unpaid,
            "interest_earned": on_credit * -self._rate("credit.interest_earned") * deposits,
        }

    def _excess(self) -> dict[str, Array]:
        calendar, ordered = self.calendar, self._left is None
        faults = {"demand": self.stock.negative_demand(), "hazard": self.stock.negative_hazard()}
        if self.shortage:
            faults["demand"] = faults["demand"] | self.shortage.negative_demand()
            faults["share"] = self.shortage.share_out_of_range()
        excess = {name: np.asarray(fault, dtype=float) for name, fault in faults.items()}
        for name, amount in LIMITED.items():
            limit = getattr(calendar.instance.limits, name)
            if limit is not None and (ordered or name in ("capacity", "shelf_life")):
                size = calendar.length * (1.0 if name == "shelf_life" else calendar.demand_scale)
                excess[name] = (self.known[amount] - limit) / (limit or 1e-3 * size)
        for name, relation in self.equations.constraints.items() if ordered else ():
            left, right = self._value(relation.left), self._value(relation.right)
            over = {"<=": left - right, ">=": right - left, "==": np.abs(left - right)}[relation.sense]
            # Against a bound of zero only the absolute excess can count.
            scale = np.where(left * right == 0, 1.0, np.maximum(np.abs(left), np.abs(right)))
            excess[f"constraints.{name}"] = np.nan_to_num(over / scale, nan=np.inf, posinf=np.inf)
        return excess
