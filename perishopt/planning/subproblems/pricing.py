"""The pricing subproblem of one item, zᵢ(λ) = min fᵢ(x) + λ·uᵢ(x) over all its cases, and the columns that it finds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from pyomo.core import ConcreteModel

from perishopt.engine import explain
from perishopt.engine.coarse.coarse_search import CoarseSearch
from perishopt.engine.coarse.scales import Scales
from perishopt.engine.compiled import locked_for_a_batch
from perishopt.engine.outcome import result_of
from perishopt.engine.problem import Problem, Settings, amount_charged
from perishopt.engine.regions import inside, layout_around
from perishopt.engine.search import Search, Verdict, search_each
from perishopt.formulations.cases import CaseKey, case_keys
from perishopt.formulations.layout import Charges, Layout
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import Instance, given, sign, tables_with
from perishopt.instances.tables import Item
from perishopt.planning.limits import ZERO, charged, charges_at, typical_use, unit_use
from perishopt.planning.subproblems.columns import Column, Policy
from perishopt.solvers.local.multistart import Multistart
from perishopt.solvers.types import Expression, Vector

Task: TypeAlias = tuple[Item, Vector] | tuple[Item, Vector, Scales]  # with the multipliers λ, and scales if known
_MOST_COLUMNS = 4
_SECOND_TRY = Settings(Multistart(starts=6, seed=1))


def changed(item: Item, values: Mapping[str, object]) -> Item:
    """The item with some keys changed. Its warnings have been given already."""
    return replace(item, instance=Instance.model_validate(tables_with(item.instance, values))) if values else item


def pricing_problem(item: Item, multipliers: Vector = ZERO, scales: Scales | None = None) -> Problem:
    return Problem(item.instance, charges=Charges(**charges_at(item, multipliers)), scales=scales)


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
    typical_cycle: float
    scales: Scales
    can_vanish: bool  # whether the cycle may shrink to nothing, and with it all use
    gains_by_vanishing: bool  # no λ can then give the item an optimum
    can_avoid: list[bool]  # for each limit, whether some policy uses none of it


def solve_pricing(tasks: Sequence[Task], screen: bool = True, explains: bool = True) -> list[Pricing]:
    """Every pricing subproblem of a plan is solved here, a batch at a time.

    Unless it `explains`, it leaves out the messages and the shadow prices, which take further solves.
    """
    problems = [pricing_problem(*task) for task in tasks]
    with locked_for_a_batch():
        solved = [
            _pricing(*task[:2], *found, explains)
            for task, found in zip(tasks, search_each(problems, Settings(screen=screen)), strict=True)
        ]
        failed = [place for place, pricing in enumerate(solved) if pricing.status == "failed"]
        for place, found in zip(failed, search_each([problems[place] for place in failed], _SECOND_TRY), strict=True):
            solved[place] = _pricing(*tasks[place][:2], *found, explains)
    return solved


def _pricing(item: Item, multipliers: Vector, search: Search, verdict: Verdict, explains: bool) -> Pricing:
    winner, coarse = verdict.winner, search.coarse
    solved = [finding for finding in search.findings if finding.status == "optimal"]
    solved.sort(key=lambda finding: (finding is not winner, finding.loss))
    columns = [Column.from_solution(item, f.checked, f.key, f.layout) for f in solved[:_MOST_COLUMNS] if f.checked]
    if search.escape:
        columns.insert(0 if verdict.escape else len(columns), Column.from_sample(item, search.escape))
    explained = result_of(search, verdict) if explains and (winner is None or given(item.instance.limits)) else None
    typical = coarse.ordinary() if winner is None or winner.checked is None else winner.checked.sample
    found, rates = verdict.status in ("optimal", "unbounded"), unit_use(item)
    amounts = (amount_charged(coarse.priced, name)[coarse.feasible] for name in charged(item))
    # A pack, a minimum or a safety stock remains, however short the cycle.
    size = np.maximum(coarse.priced.quantities["order_quantity"], coarse.priced.quantities["peak_stock"])
    vanishing = coarse.feasible & (coarse.priced.policies.cycle_length <= 2 * coarse.grid.shortest)
    vanishing &= size <= 1e-3 * coarse.grid.scales.order if item.instance.ordering or item.instance.leftover else True
    return Pricing(
        status=verdict.status,
        message=explained.message if explained and winner is None else "",
        value=min(column.lagrangian(multipliers) for column in columns) if found else -math.inf,
        columns=columns,
        shadow_prices=explained.shadow_prices if explained else {},
        typical_gross=typical.gross if typical else 0.0,
        typical_use=typical_use(item, typical.start) if typical else ZERO,
        typical_cycle=typical.start["cycle_length"] if typical else coarse.grid.centre,
        scales=coarse.grid.scales,
        can_vanish=bool(vanishing.any()),
        gains_by_vanishing=bool(verdict.escape and verdict.escape.policy["cycle_length"] < coarse.grid.centre),
        can_avoid=[bool(rate == 0 or (amount <= 0).any()) for rate, amount in zip(rates, amounts, strict=True)],
    )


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
    layout = Layout(problem.data, centre.region)
    outside = [s.loss - best.loss for s in samples if not inside(layout, s.priced.policies)[s.index]]
    outside += [search.escape.loss - best.loss] if search.escape else []
    outside += [cost for case, cost in reduced.items() if case not in cases]
    costs, least_outside = np.array([reduced[case] for case in cases]), max(min([math.inf, *outside]), 0.0)
    return CasePricing(best.loss, costs, least_outside, (winner.key, best.start) if winner else None)
