"""A column of the master problem: one policy, with its loss and its use of the shared limits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from perishopt.engine.check import Checked
from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.explain import case_in_words
from perishopt.engine.outcome import check_summary
from perishopt.engine.problem import Settings
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.layout import Layout, Mesh, Region
from perishopt.instances.data import data_of
from perishopt.instances.schema import sign
from perishopt.instances.tables import Item
from perishopt.planning.limits import use_of
from perishopt.results import Result
from perishopt.simulation.pricing import Accounts
from perishopt.solvers.types import Vector

Policy: TypeAlias = Mapping[str, float]  # decisions and amounts by name
TOLERANCE = Settings().tolerance
CYCLES, PACKS, STEPS = "cycles", "packs", "ordering.step"  # in `Column.counts`; no decision can have these names
_NO_CASE = CaseKey("own", ())


class Delivery(NamedTuple):
    """An item comes with every `multiple`-th delivery of a supplier that has this `cycle`."""

    cycle: float
    multiple: int
    share: float  # of the deliveries' cost per unit time


def amounts_of(accounts: Accounts) -> dict[str, float]:
    """The quantities, costs and revenue, under the names that the model gives them."""
    costs = {f"cost.{name}": amount for name, amount in accounts["costs"].items()}
    return accounts["quantities"] | costs | {"revenue": accounts["revenue"] or 0.0}


def _counts(sample: Sample) -> dict[str, int]:
    data, start = sample.priced.data, sample.start
    names = [CYCLES, PACKS, *(name for name, control in data.controls.items() if control.integer)]
    levels = {name: start[name] for name in names if name in start}
    levels |= {STEPS: start["cycle_length"] / data.numbers[STEPS]} if STEPS in data.numbers else {}
    return {name: round(min(level, 1e18)) for name, level in levels.items()}


@dataclass(frozen=True, eq=False)
class Column:
    """A column of the master problem: one item's policy x, with its loss f(x) and use u(x) from the simulator.

    A column is `attained` if it solves a model and has passed the check. The others come from the coarse search,
    and in a plan they stand for an infimum: a cycle that grows or shrinks without end. An estimate is a feasible policy
    that the simulator has priced, and that is yet to be solved. The loss includes the item's share of any `delivery`.
    """

    loss: float
    gross: float  # the size of the loss with no term cancelling another, to which tolerances are relative
    use: Vector
    start: Policy  # with the stock levels that a starting point needs
    counts: Mapping[str, int]  # its whole numbers
    accounts: Accounts = field(default_factory=lambda: Accounts(policy={}, quantities={}, costs={}, revenue=None))
    delivery: Delivery | None = None
    attained: bool = False
    case: CaseKey = _NO_CASE
    check: dict[str, object] = field(default_factory=dict)
    region: Region | None = None  # these three say how to build a model around the policy
    mesh: Mesh | None = None
    exact_peak: bool = False

    @classmethod
    def from_sample(cls, item: Item, sample: Sample) -> "Column":
        loss = sign(item.instance) * float(sample.priced.objective[sample.index])
        accounts = sample.priced.accounts(sample.index)
        quantities, order = accounts["quantities"], float(sample.priced.quantities["order_quantity"][sample.index])
        if math.isclose(quantities["peak_stock"], order, rel_tol=1e-12):
            quantities["peak_stock"] = quantities["order_quantity"]  # exactly, so that whole packs can fill a limit
        use = np.array(use_of(item, amounts_of(accounts)))
        return cls(loss, sample.gross, use, sample.start, _counts(sample), accounts)

    @classmethod
    def from_solution(cls, item: Item, checked: Checked, case: CaseKey, layout: Layout) -> "Column":
        column, direction = cls.from_sample(item, checked.sample), sign(item.instance)
        check = check_summary(checked, direction, layout.mesh, TOLERANCE)
        # The engine's objectives include λ·u(x), and a column's do not.
        check["model_objective"] = direction * (checked.model_loss + column.loss - checked.sample.loss)
        check["objective"] = direction * column.loss
        return replace(column.within(layout), attained=True, case=case, check=check)

    def within(self, layout: Layout) -> "Column":
        return replace(self, region=layout.region, mesh=layout.mesh, exact_peak=layout.exact_peak)

    def widened(self, shorter: float, longer: float) -> "Column":
        """The column with a search region that reaches further by these factors."""
        old = self.region
        assert old
        stock = old.longest_stock * (longer if old.longest_stock >= 0.99 * old.longest else 1.0)
        region = replace(old, shortest=old.shortest / shorter, longest=old.longest * longer, longest_stock=stock)
        return replace(self, region=region)

    @property
    def scales(self) -> tuple[float, float]:
        """The units in which the model around this column measures its loss and its quantities."""
        assert self.region
        return self.region.objective, self.region.quantity

    @property
    def is_estimate(self) -> bool:
        return self.attained and self.region is None

    @property
    def own_loss(self) -> float:
        return self.loss - self.delivery.share if self.delivery else self.loss

    def lagrangian(self, multipliers: Vector) -> float:
        """f(x) + λ·u(x)."""
        return self.loss + float(multipliers @ self.use)

    def duplicates(self, other: "Column") -> bool:
        if (self.delivery, self.counts, self.attained) != (other.delivery, other.counts, other.attained):
            return False
        estimated = self.is_estimate or other.is_estimate
        precision = TOLERANCE if estimated else 1e-13
        return (
            (estimated or self.case == other.case)
            and abs(self.loss - other.loss) <= precision * self.gross
            and bool((np.abs(self.use - other.use) <= 10 * precision * self.use).all())
        )

    def result(self, item: Item, status: str, shadow_prices: dict[str, float | None]) -> Result:
        """The column as its item's entry in a plan."""
        objective, case = sign(item.instance) * self.own_loss, case_in_words(data_of(item.instance), self.case)
        storage = self.case.storage
        return Result(
            instance=item.instance,
            status=status,
            message="Planned under the shared limits, and confirmed by the independent check.",
            objective=objective,
            case=case,
            check=self.check,
            shadow_prices=shadow_prices,
            _cases=[{"case": case, "storage": storage, "status": status, "objective": objective, "best": True}],
            **self.accounts,
        )
