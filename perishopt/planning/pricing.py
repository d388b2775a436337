"""A worker's task: search every case of one item at given prices."""

import math
from dataclasses import dataclass, replace

import numpy as np

from perishopt.engine.coarse.coarse_search import CoarseSearch
from perishopt.engine.compiled import LOCK
from perishopt.engine.outcome import result_of
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.search import Search, Verdict
from perishopt.instances.schema import given
from perishopt.planning.items import Good, Option
from perishopt.simulation.numerics import Array
from perishopt.solvers.local.multistart import Multistart

_MOST_OPTIONS = 4
_SECOND_TRY = Settings(Multistart(starts=6, seed=1))


@dataclass(frozen=True)
class Reply:
    """`value` is the least loss with the charges, or its limit if `unbounded`; -inf if the search failed."""

    status: str
    message: str
    value: float
    options: list[Option]  # the best first
    own_prices: dict[str, float | None]  # the shadow prices of the item's own limits
    usual_gross: float  # of an ordinary policy, which gives prices their scale
    usual_use: Array
    vanishes: bool  # whether the cycle may shrink to nothing, and with it all use
    shrinks: bool  # whether it gains by that, which no price can change
    goes_without: Array  # for each limit, whether some policy uses none of it


def reply(task: tuple[Good, Array]) -> Reply:
    good, prices = task
    with LOCK:
        search, verdict = _search(good.problem(prices))
        winner, survey = verdict.winner, search.coarse
        solved = sorted((f for f in search.findings if f.status == "optimal"), key=lambda f: (f is not winner, f.loss))
        options = [Option.checked(good, f.checked, f.key, f.layout) for f in solved[:_MOST_OPTIONS] if f.checked]
        if search.escape:
            options.insert(0 if verdict.escape else len(options), Option.unsettled(good, search.escape))
        explained = result_of(search, verdict) if winner is None or given(good.instance.limits) else None
    usual = survey.ordinary() if winner is None or winner.checked is None else winner.checked.sample
    found = verdict.status in ("optimal", "unbounded")
    return Reply(
        status=verdict.status,
        message=explained.message if explained and winner is None else "",
        value=min(option.charged(prices) for option in options) if found else -math.inf,
        options=options,
        own_prices=explained.shadow_prices if explained else {},
        usual_gross=usual.gross if usual else 0.0,
        usual_use=good.rates * (usual.priced.quantities["order_quantity"][usual.index] if usual else 0.0),
        vanishes=bool((survey.feasible & (survey.priced.policies.cycle_length <= 2 * survey.grid.shortest)).any()),
        shrinks=bool(verdict.escape and verdict.escape.policy["cycle_length"] < survey.grid.centre),
        goes_without=_goes_without(good, survey),
    )


def _search(problem: Problem) -> tuple[Search, Verdict]:
    for settings in (Settings(), _SECOND_TRY):
        search = Search(problem, settings)
        verdict = search.run()
        if verdict.status != "failed":
            break
    return search, verdict


def _goes_without(good: Good, survey: CoarseSearch) -> Array:
    amounts = (survey.priced.quantities[name][survey.feasible] for name in ("peak_stock", "order_quantity"))
    return np.array([rate == 0 or (amount <= 0).any() for rate, amount in zip(good.rates, amounts, strict=True)])


def with_cycles(task: tuple[Good, Array, int]) -> list[Option]:
    """The item's best options at the prices, with a given number of cycles in its horizon."""
    good, prices, cycles = task
    pinned = replace(
        good, instance=good.instance.model_copy(update={"fix": good.instance.fix.model_copy(update={"cycles": cycles})})
    )
    return [option for option in reply((pinned, prices)).options if option.settled]
