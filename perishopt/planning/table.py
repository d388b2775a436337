"""The columns of `Plan.table`. To add one, add an entry to `COMPUTED`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from perishopt.instances.schema import sign
from perishopt.instances.tables import Item
from perishopt.results import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Row:
    """One item of a plan. Without a plan, its result has no policy and its `use` is empty."""

    item: Item
    result: Result
    loss_alone: float | None  # its least loss without the shared limits
    use: dict[str, float | None] = field(default_factory=dict)

    def computed(self) -> dict[str, float | None]:
        return {name: compute(self) for name, compute in COMPUTED.items()}


def _limit_cost(row: Row) -> float | None:
    if row.result.objective is None or row.loss_alone is None:
        return None
    cost = sign(row.item.instance) * row.result.objective - row.loss_alone
    return cost if abs(cost) > 1e-9 * abs(row.loss_alone) else 0.0


# What a plan adds to an item's result. These are keys of the items in `Plan.to_dict()` too.
COMPUTED: dict[str, Callable[[Row], float | None]] = {
    "objective_alone": lambda row: None if row.loss_alone is None else sign(row.item.instance) * row.loss_alone,
    "limit_cost": _limit_cost,
    "space": lambda row: row.use.get("capacity"),
    "spend": lambda row: row.use.get("budget"),
}
# The table has, in order: these, any further decisions, `_TRAILING`, and the input's other columns.
_LEADING = ("name", "status", "objective", *COMPUTED, "order_quantity", "cycle_length", "stockout")
_TRAILING = ("peak_stock", "peak_backlog", "decayed", "lost", "fill_rate", "case", "message")
_DECISION_ORDER = {"production_stop": -4, "production_restart": -3, "rented_empty": -2, "storage": -1, "cycles": 1}
_TEXTS = ("name", "status", "storage", "case", "message")


def build_table(rows: Sequence[Row]) -> "pd.DataFrame":
    import pandas as pd

    records, decisions = [], dict[str, None]()
    for row in rows:
        result = row.result
        outcome = {"name": result.instance.name, "status": result.status, "objective": result.objective}
        words = {"case": result.case, "message": "" if result.policy else result.message}
        records.append(outcome | row.computed() | result.policy | result.quantities | words)
        decisions |= {name: None for name in result.policy if name != "storage" or result.instance.rented}
    further = sorted((name for name in decisions if name not in _LEADING), key=lambda n: _DECISION_ORDER.get(n, 0))
    columns = [*_LEADING, *further, *_TRAILING]
    table = pd.DataFrame(records, columns=columns).astype({name: float for name in columns if name not in _TEXTS})
    headers = dict.fromkeys(header for row in rows for header in row.item.extra)
    for header in headers:
        label = header
        while label in table or (label != header and label in headers):
            label = f"{label} (input)"
        table[label] = [row.item.extra.get(header) for row in rows]
    return table
