"""The statements of a schedule on a calendar: those of a cycle, for each lot between its own times."""

from collections.abc import Iterator

from perishopt.instances.equations.names import QUANTITIES
from perishopt.instances.formulas.tree import ONE, SYMBOLIC, ZERO, Node, T, name
from perishopt.instances.laws import TableDemand
from perishopt.instances.limits import Limits
from perishopt.instances.stocks.description import replaced
from perishopt.reporting.mathematics.relations import Statement, equal, integral, ordered
from perishopt.reporting.mathematics.statements import Model
from perishopt.reporting.mathematics.supply import Times
from perishopt.reporting.mathematics.written import DELIVERY, DEMAND, EARLIER_STOCKOUT, STOCKOUT

_LENGTH = name("horizon.length")
_OF_A_LOT = ("model.cost", "model.revenue", "order_quantity", "decayed")


class CalendarModel(Model):
    """A lot covers the backlog since the stockout before it, and then demand until its own stockout."""

    def _times_of_a_cycle(self) -> Times:
        return Times(DELIVERY, STOCKOUT, EARLIER_STOCKOUT, DELIVERY, DELIVERY)

    def remarks(self) -> list[str]:
        horizon, demand = self.instance.horizon, self.instance.demand
        assert horizon is not None
        remarks = ["Time runs along the horizon. The number of lots is a decision, and each has these statements."]
        if isinstance(demand, TableDemand):
            remarks.append(f"Demand is even within each of {len(demand.values)} periods of length {demand.period:g}.")
        if horizon.opening_stock:
            remarks.append(f"Lot 0 is the opening stock of {horizon.opening_stock:g}, which is already paid for.")
        if horizon.opening_stock and horizon.step and not self.instance.shortage:
            remarks.append("What remains of it at the first delivery is written off at the decay cost.")
        return remarks + ["The schedule does not begin with a shortage."] * (horizon.start == "stock")

    def argument(self, word: str) -> str | None:
        return "model.lot" if word in _OF_A_LOT or word.startswith("cost.") else super().argument(word)

    def _over_the_lots(self, term: Node) -> Node:
        first = ZERO if self.instance.horizon and self.instance.horizon.opening_stock else ONE
        return Node("sum", (term, name("model.lot"), first, name("cycles")))

    def _objective(self) -> Node:
        return self._over_the_lots(SYMBOLIC.exp(-self._rate("discounting.rate") * DELIVERY) * self._money())

    def _quantities(self) -> dict[str, Node]:
        return super()._quantities() | {
            "age": Node("max", (T - DELIVERY, ZERO)),
            "stockout": STOCKOUT - DELIVERY,
            "cycle_length": STOCKOUT - EARLIER_STOCKOUT,
            "fill_rate": 1
            - integral(DEMAND, EARLIER_STOCKOUT, DELIVERY) / integral(DEMAND, EARLIER_STOCKOUT, STOCKOUT),
            "sales": Node("if", (Node("<", (T, DELIVERY)), ZERO, DEMAND)),
        }

    def _events(self) -> Iterator[Statement]:
        yield Statement("events", ordered(ZERO, EARLIER_STOCKOUT, DELIVERY, STOCKOUT, _LENGTH))
        yield Statement("all demand covered", equal(integral(DEMAND, name("model.last_stockout"), _LENGTH), ZERO))
        if not self.instance.shortage:
            yield Statement("no shortage", equal(integral(DEMAND, EARLIER_STOCKOUT, DELIVERY), ZERO))
        if self.instance.horizon and self.instance.horizon.step:
            yield Statement("whole steps", equal(DELIVERY, self.written.key("horizon.step") * name("model.steps")))

    def _limited_amount(self, word: str) -> Node:
        missed = self._over_the_lots(integral(DEMAND, EARLIER_STOCKOUT, DELIVERY))
        totals = {name(each): self._over_the_lots(name(each)) for each in QUANTITIES}
        totals[name("fill_rate")] = 1 - missed / integral(DEMAND, ZERO, _LENGTH)
        return replaced(super()._limited_amount(word), totals if Limits.declared(word).spans_horizon else {})
