"""The quantities, costs and limits of single lots."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, fields
from functools import lru_cache, reduce
from itertools import product

import numpy as np

from perishopt.instances.calendars import OPENING_COSTS, bounds_the_opening_stock
from perishopt.instances.equations.names import QUANTITIES
from perishopt.instances.equations.trees import SHARE_AT_MOST_1, Relation
from perishopt.instances.formulas.tree import ZERO, Node, constant_value
from perishopt.instances.limits import Limits
from perishopt.instances.stocks.description import BACKLOG, DELIVERED_LEVEL, NEGLIGIBLE, PEAK, decision, dotted, label
from perishopt.instances.stocks.structure import integrals_in
from perishopt.simulation.numerics import TINY, Array
from perishopt.simulation.schedules.accuracy import Accuracy
from perishopt.simulation.schedules.calendar import Calendar, Conditions, Known
from perishopt.simulation.schedules.phases import LotPhase, can_evaluate

KEPT = 1e-6  # the relative excess up to which a rule counts as kept
_ROUNDING = 1e-9  # by which a law may fall below 0, relatively
_MOST_UNDECIDED = 6


@dataclass(frozen=True)
class Lots:
    """Arrays that broadcast to one shape, with an entry a lot. Money is discounted to time 0.

    `amounts` has the quantities, `stockout` and `cycle_length` as durations, `revenue`, and the
    amount that each limit bounds, such as `limited.budget`. `excess` says how far each rule is broken, relatively.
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


@dataclass(frozen=True)
class Opening:
    """What becomes of the opening stock: `left` remains of it at `end`."""

    end: float = 0.0
    left: float = 0.0
    written_off: bool = False


def price_lots(
    calendar: Calendar,
    since: Array,
    deliveries: Array,
    stockouts: Array,
    accuracy: Accuracy,
    opening: Opening | None = None,
) -> Lots:
    """Price each delivery with each of its row's `since`, the stockouts before it, and each of its `stockouts`.

    The result has the shape (delivery, since, stockout). With `opening`, the lot is the opening stock.
    On the boundary of a condition, each lot takes the better side.
    """
    assert calendar.laws.cumulative or stockouts.shape[1] == 1
    assert calendar.laws.separable or since.shape[1] == 1

    def priced(sides: Mapping[Node, bool]) -> _Books:
        return _Books(calendar, Conditions(sides), since, deliveries, stockouts, accuracy, opening)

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
    """The chain's sums for some lots. An integral is worked out when the first sum needs it."""

    def __init__(
        self,
        calendar: Calendar,
        conditions: Conditions,
        since: Array,
        deliveries: Array,
        stockouts: Array,
        accuracy: Accuracy,
        opening: Opening | None,
    ) -> None:
        self.calendar, self.conditions, self.chain = calendar, conditions, calendar.chain
        self._deliveries, self._accuracy, self._opening = deliveries, accuracy, opening
        self._durations = {self.chain.main: np.maximum(stockouts - deliveries[:, None], 0.0)}
        self.known: Known = calendar.known | {label(NEGLIGIBLE): TINY}
        self.known["written_off"] = opening.left * opening.written_off if opening else 0.0
        self.known["stockout"] = self.known["cycle_length"] = self._durations[self.chain.main][:, None, :]
        if self.chain.waiting:
            waits = self._durations[self.chain.waiting] = np.maximum(deliveries[:, None] - since, 0.0)
            self.known["cycle_length"] = waits[:, :, None] + self.known["stockout"]
        times = deliveries[:, None, None]
        self._at_delivery = {"t": times, "age": 0.0, "wait": 0.0, "demand": calendar.table_rate(times)}
        self._cut_at: list[Node] | None = None
        self._cut()
        amounts = self._quantities()
        for integral in calendar.equations.integrals:
            self._cut()
            amounts[integral] = self._value(integral)
        self._cut()
        discount = np.exp(-calendar.discount * times) if calendar.discount else None
        costs = self._money(self.chain.costs, OPENING_COSTS, discount)
        if self.chain.revenues:
            amounts["revenue"] = reduce(np.add, self._money(self.chain.revenues, ("price",), discount).values())
        excess = self._out_of_range() | self._over_limits(amounts) | self._against_constraints()
        self.lots = Lots(amounts, costs, excess, conditions.truths)
        excess["undefined"] = np.where(np.isfinite(self.lots.loss(calendar)), 0.0, np.inf)

    def _cut(self) -> None:
        """Make the phases anew if more breakpoints have become known, such as a credit period set by the order."""
        times = [time for clock in self.calendar.laws.breakpoints.values() for time in clock]
        if (settled := [time for time in times if can_evaluate(time, self.known)]) == self._cut_at:
            return
        self._cut_at, shared = settled, (self.conditions, self.known, self._deliveries)
        left = self._opening.left if self._opening else 0.0
        self._phases = {
            link: LotPhase(self.calendar, link, *shared, durations, self._accuracy, left)
            for link, durations in self._durations.items()
        }

    def _value(self, tree: Node) -> Array:
        """A law in the tree, such as the price that backorders pay, is taken at the delivery."""
        for integral in (each for each in _integrals_in(tree) if each not in self.known):
            parts = [phase.integral(integral) for phase in self._phases.values() if integral in phase.link.integrands]
            self.known[integral] = reduce(np.add, parts) if parts else 0.0
        return np.array(self.conditions.evaluate(tree, self.known | self._at_delivery), ndmin=3, copy=None)

    def _quantities(self) -> dict[str | Node, Array]:
        known, stock, waiting = self.known, self._phases[self.chain.main], self.chain.waiting
        decay, is_one_lot = self.calendar.instance.decay, self._durations[self.chain.main].shape[1] == 1
        known[label(decision(DELIVERED_LEVEL))] = stock.level_at_delivery
        known[label(PEAK)] = stock.highest_level if decay and decay.creates_stock else stock.level_at_delivery
        if waiting:
            known[label(dotted(waiting.name, BACKLOG))] = self._phases[waiting].level_at_delivery
        # On a grid these two are vast arrays, which the shortest path has no use for.
        skipped = () if is_one_lot or self.calendar.equations.names & {"sold", "fill_rate"} else ("sold", "fill_rate")
        for name, tree in self.chain.quantities.items():
            if name not in skipped:
                known[name] = self._value(tree)
        return {name: np.asarray(known[name]) for name in (*QUANTITIES, "stockout", "cycle_length") if name in known}

    def _money(self, trees: Mapping[str, Node], of_opening: Container[str], discount: Array | None) -> dict[str, Array]:
        """Discounted to time 0. The opening stock has only some of the sums, since it has been paid for."""
        sums = {
            name: self._value(ZERO if self._opening and name not in of_opening else tree)
            for name, tree in trees.items()
        }
        return sums if discount is None else {name: discount * amount for name, amount in sums.items()}

    def _out_of_range(self) -> dict[str, Array]:
        calendar, faults = self.calendar, dict[str, Array | bool]()
        sizes = {"demand": calendar.demand_scale, "share": 1.0, "hazard": 1 / calendar.length}
        for link, phase in self._phases.items():
            for key, law in link.laws.items():
                rule = "share" if key == SHARE_AT_MOST_1 else key if key in sizes else "hazard"
                faults[rule] = faults.get(rule, False) | phase.falls_below(law, -_ROUNDING * sizes[rule])
        return {rule: np.asarray(fault, dtype=float) for rule, fault in faults.items()}

    def _over_limits(self, amounts: dict[str | Node, Array]) -> dict[str, Array]:
        """The amounts that the limits bound are added to `amounts`."""
        excess = {}
        for name, limit in self.calendar.equations.limits.items():
            if not Limits.declared(name).spans_horizon and (not self._opening or bounds_the_opening_stock(limit.left)):
                amount = amounts[f"limited.{name}"] = self._value(limit.left)
                excess[name] = over_limit(self.calendar, limit, amount)
        return excess

    def _against_constraints(self) -> dict[str, Array]:
        excess = {}
        for name, relation in () if self._opening else self.calendar.equations.constraints.items():
            left, right = self._value(relation.left), self._value(relation.right)
            over = {"<=": left - right, ">=": right - left, "==": np.abs(left - right)}[relation.sense]
            # Against a bound of zero only the absolute excess can count.
            scale = np.where(left * right == 0, 1.0, np.maximum(np.abs(left), np.abs(right)))
            excess[f"constraints.{name}"] = np.nan_to_num(over / scale, nan=np.inf, posinf=np.inf)
        return excess


_integrals_in = lru_cache(maxsize=1024)(integrals_in)


def over_limit(calendar: Calendar, limit: Relation, amount: Array) -> Array:
    """The relative excess. A limit of 0 is measured against a thousandth of what the whole horizon would have."""
    level = size = constant_value(limit.right, calendar.numbers)
    if not level:
        whole = dict.fromkeys((*QUANTITIES, "written_off"), calendar.length * calendar.demand_scale)
        whole |= {"fill_rate": 1.0, "stockout": calendar.length, "cycle_length": calendar.length}
        size = 1e-3 * abs(constant_value(limit.left, calendar.numbers | whole))
    return (amount - level) / (size if size > 0 else 1.0) * (1 if limit.sense == "<=" else -1)
