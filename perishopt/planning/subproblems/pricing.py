"""The pricing subproblem of one item, zᵢ(λ) = min fᵢ(x) + λ·uᵢ(x) over all its cases, and the columns that it finds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias, cast

import numpy as np
from pyomo.core import ConcreteModel

from perishopt.engine import explain
from perishopt.engine.check import Checked
from perishopt.engine.coarse.coarse_search import CoarseSearch, Sample
from perishopt.engine.compiled import LOCK
from perishopt.engine.explain import case_in_words
from perishopt.engine.outcome import check_summary, result_of
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.regions import inside, layout_around
from perishopt.engine.search import Search, Verdict
from perishopt.formulations.cases import CaseKey, case_keys
from perishopt.formulations.layout import Charges, Layout, Mesh, Region
from perishopt.instances.data import data_of
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import given, sign
from perishopt.instances.tables import Item
from perishopt.planning.limits import CHARGED, ZERO, unit_use, use_of
from perishopt.results import Result
from perishopt.simulation.pricing import Accounts
from perishopt.solvers.local.multistart import Multistart
from perishopt.solvers.types import Expression, Vector

Policy: TypeAlias = Mapping[str, float]  # decisions and amounts by name
TOLERANCE = Settings().tolerance
_MOST_COLUMNS = 4
_NO_CASE = CaseKey("own", ())
_SECOND_TRY = Settings(Multistart(starts=6, seed=1))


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


def pricing_problem(item: Item, multipliers: Vector = ZERO) -> Problem:
    charges = dict(zip(CHARGED, (multipliers * unit_use(item)).tolist(), strict=True))
    return Problem(item.instance, charges=Charges(**charges))


@dataclass(frozen=True)
class Pricing:
    """A solved pricing subproblem. `value` is zᵢ(λ): an infimum if `unbounded`, and -inf if the search failed."""

    status: str
    message: str
    value: float
    columns: list[Column]  # the best first
    shadow_prices: dict[str, float | None]  # of the item's own limits
    typical_gross: float  # with `typical_use`, of an ordinary policy: their ratio is the scale of λ
    typical_use: Vector
    can_vanish: bool  # whether the cycle may shrink to nothing, and with it all use
    gains_by_vanishing: bool  # no λ can then give the item an optimum
    can_avoid: list[bool]  # for each limit, whether some policy uses none of it


def solve_pricing(task: tuple[Item, Vector]) -> Pricing:
    item, multipliers = task
    with LOCK:
        search, verdict = _search(pricing_problem(item, multipliers))
        winner, coarse = verdict.winner, search.coarse
        solved = sorted((f for f in search.findings if f.status == "optimal"), key=lambda f: (f is not winner, f.loss))
        columns = [Column.from_solution(item, f.checked, f.key, f.layout) for f in solved[:_MOST_COLUMNS] if f.checked]
        if search.escape:
            columns.insert(0 if verdict.escape else len(columns), Column.from_sample(item, search.escape))
        explained = result_of(search, verdict) if winner is None or given(item.instance.limits) else None
    typical = coarse.ordinary() if winner is None or winner.checked is None else winner.checked.sample
    found, rates = verdict.status in ("optimal", "unbounded"), unit_use(item)
    amounts = (coarse.priced.quantities[name][coarse.feasible] for name in CHARGED)
    return Pricing(
        status=verdict.status,
        message=explained.message if explained and winner is None else "",
        value=min(column.lagrangian(multipliers) for column in columns) if found else -math.inf,
        columns=columns,
        shadow_prices=explained.shadow_prices if explained else {},
        typical_gross=typical.gross if typical else 0.0,
        typical_use=rates * (typical.priced.quantities["order_quantity"][typical.index] if typical else 0.0),
        can_vanish=bool((coarse.feasible & (coarse.priced.policies.cycle_length <= 2 * coarse.grid.shortest)).any()),
        gains_by_vanishing=bool(verdict.escape and verdict.escape.policy["cycle_length"] < coarse.grid.centre),
        can_avoid=[bool(rate == 0 or (amount <= 0).any()) for rate, amount in zip(rates, amounts, strict=True)],
    )


def _search(problem: Problem) -> tuple[Search, Verdict]:
    for settings in (Settings(), _SECOND_TRY):
        search = Search(problem, settings)
        verdict = search.run()
        if verdict.status != "failed":
            break
    return search, verdict


def columns_with_cycles(task: tuple[Item, Vector, int]) -> list[Column]:
    """The columns of the pricing subproblem with the number of cycles fixed."""
    item, multipliers, cycles = task
    instance = item.instance.model_copy(update={"fix": item.instance.fix.model_copy(update={"cycles": cycles})})
    return [c for c in solve_pricing((replace(item, instance=instance), multipliers)).columns if c.attained]


def coarse_column(item: Item) -> Column:
    """A column to build an item's model around, from the coarse search alone."""
    problem = pricing_problem(item)
    coarse = CoarseSearch(problem)
    sample = next(iter(coarse.basins()), None) or coarse.ordinary()
    if sample is None:
        raise InstanceError(f"{item.name}: every policy overflows. Check the decay and demand rates.")
    column = Column.from_sample(item, sample).within(layout_around(problem, sample))
    return replace(column, case=coarse.case_of(sample.index))


@dataclass(frozen=True)
class CasePricing:
    """zᵢ(λ), and the reduced cost of each case: by how much its own optimum is higher."""

    value: float
    reduced_costs: Vector
    outside: float = 0.0  # the least reduced cost outside those cases, or outside the search region
    best: tuple[CaseKey, Policy] | None = None


def solve_pricing_by_case(
    item: Item,
    multipliers: Vector,
    added_loss: Callable[[ConcreteModel], Expression] | None,
    centre: Column,
    cases: Sequence[CaseKey],
) -> CasePricing:
    """The pricing subproblem with terms added to its loss, for the `cases` of the model around `centre`."""
    direction, problem = sign(item.instance), pricing_problem(item, multipliers)
    if added_loss:
        problem = replace(problem, extend=lambda m: m.objective.set_value(m.objective.expr + direction * added_loss(m)))
    search = Search(problem, Settings())
    verdict = search.run()
    winner = verdict.winner
    best = verdict.escape or (winner.checked.sample if winner and winner.checked else None)
    if best is None or centre.region is None:
        return CasePricing(-math.inf, np.zeros(len(cases)))
    reduced = {}
    for case, row in zip(case_keys(problem.data), explain.case_table(search, None), strict=True):
        excess = 0.0 if row["objective"] is None else direction * row["objective"] - best.loss
        margin = 0.0 if row["status"] == "optimal" else 0.5 * best.gross  # a screened case is known only roughly
        unreached = row["objective"] is None and case not in cases
        reduced[case] = math.inf if row["status"] == "infeasible" or unreached else max(excess - margin, 0.0)
    samples = [f.checked.sample for f in search.findings if f.status == "optimal" and f.checked]
    outside = [s.loss - best.loss for s in samples if not inside(centre.region, s.priced.policies)[s.index]]
    outside += [search.escape.loss - best.loss] if search.escape else []
    outside += [cost for case, cost in reduced.items() if case not in cases]
    costs, least_outside = np.array([reduced[case] for case in cases]), max(min([math.inf, *outside]), 0.0)
    return CasePricing(best.loss, costs, least_outside, (winner.key, best.start) if winner else None)
