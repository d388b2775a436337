"""A column of the master problem: one policy, with its loss and its use of the shared limits."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias, cast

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
_NO_CASE = CaseKey("own", ())


def amounts_of(accounts: Accounts) -> dict[str, float]:
    """The quantities, costs and revenue, under the names that the model gives them."""
    costs = {f"cost.{name}": amount for name, amount in accounts["costs"].items()}
    return accounts["quantities"] | costs | {"revenue": accounts["revenue"] or 0.0}


@dataclass(frozen=True, eq=False)
class Column:
    """A column of the master problem: one item's policy x, with its loss f(x) and use u(x) from the simulator.

    A column is `attained` if it solves a model and has passed the check. The others come from the coarse search,
    and in a plan they stand for an infimum: a cycle that grows or shrinks without end.
    """

    loss: float
    gross: float  # the size of the loss with no term cancelling another, to which tolerances are relative
    use: Vector
    accounts: Accounts
    start: Policy  # with the stock levels that a starting point needs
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
        return cls(loss, sample.gross, np.array(use_of(item, amounts_of(accounts))), accounts, sample.start)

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
    def cycles(self) -> int | None:
        """The number of cycles in the horizon, if there is one."""
        return cast(int | None, self.start.get("cycles"))

    def lagrangian(self, multipliers: Vector) -> float:
        """f(x) + λ·u(x)."""
        return self.loss + float(multipliers @ self.use)

    def duplicates(self, other: "Column") -> bool:
        return (
            (self.case, self.cycles, self.attained) == (other.case, other.cycles, other.attained)
            and abs(self.loss - other.loss) <= 1e-13 * self.gross
            and bool((np.abs(self.use - other.use) <= 1e-12 * self.use).all())
        )

    def result(self, item: Item, status: str, shadow_prices: dict[str, float | None]) -> Result:
        """The column as its item's entry in a plan."""
        objective, case = sign(item.instance) * self.loss, case_in_words(data_of(item.instance), self.case)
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
