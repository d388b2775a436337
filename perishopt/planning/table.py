"""The columns of `Plan.table`. To add one, add an entry to `COMPUTED`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from perishopt.instances.data import data_of
from perishopt.instances.schema import sign
from perishopt.instances.tables import Item, NotOrdered
from perishopt.planning.limits import SHARED
from perishopt.results import Evaluation, Result
from perishopt.simulation.expressions import ARRAYS

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Row:
    """One item of a plan. Without a plan, its result has no policy and its `use` is empty."""

    item: Item
    result: Result
    loss_alone: float | None  # its least loss without the shared limits
    use: dict[str, float | None] = field(default_factory=dict)
    multiple: int | None = None  # it comes with every so many of its supplier's deliveries
    current: Evaluation | None = None  # today's order size, priced
    sides: Sequence[bool] = ()  # whether each condition of its formulas holds
    cautions: Sequence[str] = ()  # where the model does not fit the item, by the keys of `cautions.WARNINGS`
    saving_if_dropped: float | None = None  # where stocking it costs more than losing its sales

    def computed(self) -> dict[str, float | None]:
        optional = {name: value for name, compute in _OPTIONAL.items() if (value := compute(self)) is not None}
        return {name: compute(self) for name, compute in COMPUTED.items()} | optional

    @property
    def supplier(self) -> str:
        return self.item.supplier or ""

    @property
    def saving(self) -> float | None:
        """How much better the plan is than today's order size."""
        if self.current is None or self.current.objective is None or self.result.objective is None:
            return None
        return sign(self.item.instance) * (self.current.objective - self.result.objective)

    @property
    def ordered(self) -> float:
        return self.result.quantities["order_quantity"]

    @property
    def waste(self) -> float:
        """The units of an order that decay or are written off."""
        return self.result.quantities["decayed"] + self.result.quantities.get("written_off", 0.0)

    @property
    def waste_share(self) -> float:
        return self.waste / self.ordered if self.waste else 0.0

    @property
    def has_set_times(self) -> bool:
        """Whether a step, a fixed cycle or a horizon says when its orders may come."""
        instance = self.item.instance
        return bool((instance.ordering and instance.ordering.step) or instance.fix.cycle_length or instance.horizon)

    @property
    def weight(self) -> float:
        """The factor that turns an amount in each cycle into a part of the objective."""
        data = data_of(self.item.instance)
        known = {**data.numbers, "cycle_length": self.result.policy["cycle_length"]}
        return float(1 / ARRAYS.evaluate(data.chain.duration, known))

    def per_time(self, amount: float) -> float:
        """An amount in each cycle, as a rate."""
        return amount / self.result.policy["cycle_length"]


def _limit_cost(row: Row) -> float | None:
    if row.result.objective is None or row.loss_alone is None:
        return None
    cost = sign(row.item.instance) * row.result.objective - row.loss_alone
    return cost if abs(cost) > 1e-9 * abs(row.loss_alone) else 0.0


def _use(limit: str, row: Row) -> float | None:
    return row.use.get(limit)


# What a plan adds to an item's result. These are keys of the items in `Plan.to_dict()` too.
COMPUTED: dict[str, Callable[[Row], float | None]] = {
    "objective_alone": lambda row: None if row.loss_alone is None else sign(row.item.instance) * row.loss_alone,
    "limit_cost": _limit_cost,
    **{limit.column: partial(_use, name) for name, limit in SHARED.items()},
}
# The same, for the items that have them.
_OPTIONAL: dict[str, Callable[[Row], float | None]] = {
    "multiple": lambda row: row.multiple,
    "current_quantity": lambda row: row.current.quantities.get("order_quantity") if row.current else None,
    "current_objective": lambda row: row.current.objective if row.current else None,
    "saving": lambda row: row.saving,
    "saving_if_dropped": lambda row: row.saving_if_dropped,
}
_OF_ORDERING = ("reorder_point", "safety_stock", "written_off")
# The table has, in order: these, any further decisions, `_OF_ORDERING` and `_OPTIONAL` where an item has them,
# `_TRAILING`, and the input's other columns.
_LEADING = ("name", "status", "objective", *COMPUTED, "order_quantity", "cycle_length", "stockout")
_TRAILING = ("peak_stock", "peak_backlog", "decayed", "lost", "fill_rate", "case", "message")
_DECISION_ORDER = {"production_stop": -4, "production_restart": -3, "rented_empty": -2, "storage": -1, "cycles": 1}
_TEXTS = ("name", "status", "storage", "case", "message")


def build_table(rows: Sequence[Row], not_ordered: Sequence[NotOrdered] = ()) -> "pd.DataFrame":
    import pandas as pd

    records, decisions = [], dict[str, None]()
    for row in rows:
        result = row.result
        outcome = {"name": result.instance.name, "status": result.status, "objective": result.objective}
        words = {"case": result.case, "message": "" if result.policy else result.message}
        records.append(outcome | row.computed() | result.policy | result.quantities | words)
        decisions |= {name: None for name in result.policy if name != "storage" or result.instance.rented}
    records += [
        {"name": n.name, "status": "not ordered", "order_quantity": 0.0, "message": n.reason} for n in not_ordered
    ]
    inputs: list[Item | NotOrdered] = [*(row.item for row in rows), *not_ordered]
    further = sorted((name for name in decisions if name not in _LEADING), key=lambda n: _DECISION_ORDER.get(n, 0))
    optional = [name for name in (*_OF_ORDERING, *_OPTIONAL) if any(name in record for record in records)]
    columns = [*_LEADING, *further, *optional, *_TRAILING]
    table = pd.DataFrame(records, columns=columns).astype({name: float for name in columns if name not in _TEXTS})
    return with_inputs(table, inputs)


def with_inputs(table: "pd.DataFrame", inputs: Sequence[Item | NotOrdered]) -> "pd.DataFrame":
    """A table with a row for each of `inputs`, with their other columns added and in the order of their file."""
    headers = dict.fromkeys(header for each in inputs for header in each.extra)
    for header in headers:
        label = header
        while label in table or (label != header and label in headers):
            label = f"{label} (input)"
        table[label] = [each.extra.get(header) for each in inputs]
    return (
        table.iloc[sorted(range(len(inputs)), key=lambda n: inputs[n].row)].reset_index(drop=True)
        if any(isinstance(each, NotOrdered) for each in inputs)
        else table
    )
