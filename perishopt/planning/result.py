"""What `plan` returns."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from perishopt._version import VERSION
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import given
from perishopt.instances.tables import Item, NotOrdered
from perishopt.planning.cautions import warnings_of
from perishopt.planning.curve import ParametricPlan
from perishopt.planning.limits import LIMITS, by_limit, shared_limits
from perishopt.planning.orders import order_sheet
from perishopt.planning.solution import OPTIMAL_GAP, NoSolution, Solution
from perishopt.planning.table import Row, build_table
from perishopt.results import FORMAT_VERSION, Evaluation, Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A policy for every item of a table. There is one only if `status` is `optimal` or `feasible`.

    `objective` is the summed cost less the summed profit, and no plan can have less than `bound`.
    `least` is what would do for a limit that no plan can meet. `not_ordered` has the rows without demand.
    `suppliers` has the `name` and `cycle_length` of each whose items share deliveries.
    `time_unit` is a word such as "day", if the table shows its unit of time.
    """

    status: str
    message: str = field(repr=False)
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    limits: dict[str, float | None] = field(repr=False)
    used: dict[str, float | None] = field(default_factory=by_limit, repr=False)
    shadow_prices: dict[str, float | None] = field(default_factory=by_limit)
    least: dict[str, float | None] = field(default_factory=by_limit, repr=False)
    items: list[Result] = field(repr=False)
    rows: Sequence[Row] = field(repr=False)
    suppliers: list[dict[str, str | float]] = field(default_factory=list, repr=False)
    not_ordered: Sequence[NotOrdered] = field(default=(), repr=False)
    time_unit: str | None = field(default=None, repr=False)
    _parametric: ParametricPlan | None = field(default=None, repr=False, compare=False)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row an item. `limit_cost` is what the shared limits cost it; the input's other columns come last."""
        return build_table(self.rows, self.not_ordered)

    @cached_property
    def orders(self) -> "pd.DataFrame":
        """The order sheet: a row an item, by supplier, rounded as a person would write it. Empty without a plan."""
        return order_sheet([row for row in self.rows if row.result.policy], shared_limits(**self.limits))

    @property
    def warnings(self) -> list[str]:
        """What the model leaves out that matters for some of the items. `plan` has warned of each."""
        return warnings_of(self.rows)

    def plot(self, ax: "Axes | None" = None, limit: str | None = None) -> "Axes":
        """Draw the total cost against `limit`, "capacity" or "budget"; by default the one that costs more.

        The table is planned again at each of about ten levels, with the other limit as it is.
        """
        if limit is not None and limit not in LIMITS:
            raise InstanceError(f"limit: must be {' or '.join(map(json.dumps, LIMITS))}.")
        if self.objective is None:
            raise InstanceError(f"There is no curve to draw: the plan is {self.status}.")
        if self._parametric is None:
            advice = "plan it again at each level"
            raise InstanceError(f"There is no curve to draw: the plan has constraints of your own; {advice}.")
        name = limit or max(
            LIMITS, key=lambda n: ((self.shadow_prices[n] or 0) * (self.used[n] or 0), self.limits[n] is not None)
        )
        used, shadow_price = self.used[name] or 0.0, self.shadow_prices[name]
        return self._parametric.plot(name, self.objective, used, shadow_price, self.time_unit, ax)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `perishopt plan --json` prints it."""
        outcome = {name: getattr(self, name) for name in ("status", "message", "objective", "bound", "gap")}
        levels = {name: dict(getattr(self, name)) for name in ("limits", "used", "shadow_prices", "least")}
        items = [row.result.to_dict() | row.computed() for row in self.rows]
        idle = [{"name": row.name, "reason": row.reason} for row in self.not_ordered]
        return (
            outcome
            | levels
            | {"items": items, "suppliers": [dict(own) for own in self.suppliers], "not_ordered": idle}
            | {"warnings": self.warnings, "time_unit": self.time_unit}
            | {"version": VERSION, "format_version": FORMAT_VERSION}
        )


def plan_of(
    items: Sequence[Item],
    outcome: Solution | NoSolution,
    today: Sequence[Evaluation | None],
    parametric: ParametricPlan,
    extended: bool,
) -> Plan:
    """A method's outcome as a `Plan`. One that the user has `extended` cannot be solved again for its curve."""
    limits = {name: None if level == math.inf else level for name, level in by_limit(parametric.limits).items()}
    alone = [own.columns[0].own_loss if own.status == "optimal" else None for own in parametric.dual.alone]
    if isinstance(outcome, NoSolution):
        causes = (outcome.causes.get(index, ("unplanned", "The table has no plan.")) for index in range(len(items)))
        results = [Result(instance=i.instance, status=c[0], message=c[1]) for i, c in zip(items, causes, strict=True)]
        rows, least = list(map(Row, items, results, alone)), {name: outcome.least.get(name) for name in LIMITS}
        status, message = outcome.status, outcome.message
        return Plan(status=status, message=message, limits=limits, least=least, items=results, rows=rows)
    status, bounded = "optimal" if outcome.gap <= OPTIMAL_GAP else "feasible", math.isfinite(outcome.bound)
    message = "Every item passed the independent check"
    if not bounded:
        message += ", but there is no bound on how much better a plan could be."
    else:
        message += f". The gap is {outcome.gap:.2g}, to a bound that rests on {outcome.bound_rests_on}."
    if status == "feasible" and not outcome.note:
        message += outcome.why_weak or " Prices cannot always close the gap where items jump; the plan may be the best."
    columns = outcome.selection.columns
    own = outcome.item_shadow_prices or [dict.fromkeys(given(item.instance.limits)) for item in items]
    results = [column.result(item, status, shadow) for column, item, shadow in zip(columns, items, own, strict=True)]
    multiples = [column.delivery and column.delivery.multiple for column in columns]
    cycles = {item.supplier or "": c.delivery.cycle for item, c in zip(items, columns, strict=True) if c.delivery}
    uses, sides = [by_limit(column.use) for column in columns], [column.case.sides for column in columns]
    return Plan(
        status=status,
        message=message + outcome.note,
        objective=outcome.objective,
        bound=min(outcome.bound, outcome.objective) if bounded else None,
        gap=outcome.gap if bounded else None,
        limits=limits,
        used=by_limit(outcome.selection.use),
        shadow_prices=outcome.shadow_prices,
        items=results,
        rows=list(map(Row, items, results, alone, uses, multiples, today, sides)),
        suppliers=[{"name": name, "cycle_length": cycle} for name, cycle in cycles.items()],
        _parametric=None if extended else parametric,
    )
