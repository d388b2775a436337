"""Turn what a search has found into a `Plan`, with a message that says how far to trust it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from perishopt.engine.explain import case_in_words
from perishopt.instances.schema import given, sign
from perishopt.planning.items import LIMITS, Choice, Good, Option, named
from perishopt.planning.decomposition.column_generation import Clearing, Market
from perishopt.planning.result import Plan
from perishopt.results import Result
from perishopt.simulation.numerics import Array

OPTIMAL_GAP = 1e-4
_MOST_EXPLAINED = 3
_DROPPED = (
    "Under the shared limits the total keeps improving as this item's cycle grows: losing its sales beats stocking it. "
    "Remove it, raise the limits, or set its limits.fill_rate or limits.cycle_length."
)


@dataclass(frozen=True)
class Found:
    """A plan that passed the check, and a bound with what it rests on."""

    choice: Choice
    bound: float
    basis: str
    shadow_prices: dict[str, float | None]
    added: float = 0.0  # by a user's own terms in the objective
    note: str = ""
    doubt: str = ""  # why the bound may be weaker than it need be
    own_prices: Sequence[dict[str, float | None]] = field(default=())

    @property
    def objective(self) -> float:
        return self.choice.loss + self.added

    @property
    def gap(self) -> float:
        return max(self.objective - self.bound, 0.0) / max(abs(self.objective), self.choice.floor)


@dataclass(frozen=True)
class Missing:
    """Why there is no plan. `culprits` has the status and message of each item that is to blame."""

    status: str
    message: str
    culprits: dict[int, tuple[str, str]] = field(default_factory=dict)
    least: dict[str, float] = field(default_factory=dict)


def hopeless_items(market: Market, limits: Array) -> Missing | None:
    """The items that have no optimum at any price."""
    culprits = {
        index: (alone.status, alone.message)
        for index, alone in enumerate(market.alone)
        if not alone.options
        or alone.shrinks
        or (alone.status == "unbounded" and not alone.options[0].use[np.isfinite(limits)].any())
    }
    return _blame(market.goods, culprits) if culprits else None


def conclusion(clearing: Clearing) -> Found | Missing:
    market, best, choice = clearing.market, clearing.best, clearing.plan
    if clearing.shortfall:
        return Missing("infeasible", clearing.shortfall.message, least=clearing.shortfall.least)
    if best is None:
        return Missing("failed", "No plan within the limits was found, but none was ruled out either. Raise a limit.")
    endless = [index for index, option in enumerate(best.options) if not option.settled]
    if choice is None or any(market.alone[index].status != "optimal" for index in endless):
        alone = market.alone
        return _blame(
            market.goods,
            {i: ("unbounded", alone[i].message if alone[i].status == "unbounded" else _DROPPED) for i in endless},
        )
    bound, searched = market.bound(clearing.limits)
    note = ""
    if endless:
        note = (
            f" These limits make it cheaper still, by {choice.loss - best.loss:.6g}, to lose the sales of "
            f"{named(market.goods[index] for index in endless)} for good. The plan keeps every item in stock."
        )
    shadow = [None] * len(LIMITS) if choice.shadow is None else choice.shadow.tolist()
    at_the_margin = choice.shadow is not None and np.allclose(searched.prices, choice.shadow, rtol=1e-3, atol=0)
    basis = "each item searched over all its cases"
    if searched.prices.any():
        basis += " at a price of " + " and ".join(
            f"{price:.6g} for {name}" for name, price in zip(LIMITS, searched.prices, strict=True) if price
        )
    failed = np.flatnonzero(np.isinf(market.proven_values()).any(0)).tolist()
    doubt = f" The search failed at some prices for {named(market.goods[i] for i in failed)}." if failed else ""
    shadow_prices = dict(zip(LIMITS, shadow, strict=True))
    return Found(
        choice,
        bound,
        basis,
        shadow_prices,
        note=note,
        doubt=doubt,
        own_prices=searched.own_prices if at_the_margin else (),
    )


def _blame(goods: Sequence[Good], culprits: dict[int, tuple[str, str]]) -> Missing:
    status = min((status for status, _ in culprits.values()), key=["infeasible", "unbounded", "failed"].index)
    by_reason: dict[str, list[Good]] = {}
    for index, (_, message) in culprits.items():
        by_reason.setdefault(message, []).append(goods[index])
    lines = [f"No optimum for {named(some)}. {reason}" for reason, some in by_reason.items()]
    if len(lines) > _MOST_EXPLAINED:
        rest = [good for some in list(by_reason.values())[_MOST_EXPLAINED:] for good in some]
        lines[_MOST_EXPLAINED:] = [f"Nor for {named(rest)}; each item's message says why."]
    return Missing(status, " ".join(lines), culprits)


def plan_of(market: Market, limits: Array, outcome: Found | Missing, **private: Any) -> Plan:
    goods = market.goods
    common: dict[str, Any] = private | {
        "limits": {
            name: level if math.isfinite(level) else None for name, level in zip(LIMITS, limits.tolist(), strict=True)
        },
        "_goods": goods,
        "_alone": [
            sign(g.instance) * r.options[0].loss if r.status == "optimal" else None
            for g, r in zip(goods, market.alone, strict=True)
        ],
    }
    if isinstance(outcome, Missing):
        verdicts = (outcome.culprits.get(index, ("unplanned", "The table has no plan.")) for index in range(len(goods)))
        items = [
            Result(instance=good.instance, status=v[0], message=v[1]) for good, v in zip(goods, verdicts, strict=True)
        ]
        least = {name: outcome.least.get(name) for name in LIMITS}
        return Plan(status=outcome.status, message=outcome.message, items=items, least=least, **common)
    status, bounded = "optimal" if outcome.gap <= OPTIMAL_GAP else "feasible", math.isfinite(outcome.bound)
    message = "Every item passed the independent check"
    if not bounded:
        message += ", but there is no bound on how much better a plan could be."
    else:
        message += f". The gap is {outcome.gap:.2g}, to a bound that rests on {outcome.basis}."
    if status == "feasible" and not outcome.note:
        message += outcome.doubt or " Prices cannot always close the gap where items jump; the plan may be the best."
    own_prices = outcome.own_prices or [dict.fromkeys(given(good.instance.limits)) for good in goods]
    return Plan(
        status=status,
        message=message + outcome.note,
        objective=outcome.objective,
        bound=min(outcome.bound, outcome.objective) if bounded else None,
        gap=outcome.gap if bounded else None,
        used=dict(zip(LIMITS, outcome.choice.use.tolist(), strict=True)),
        shadow_prices=outcome.shadow_prices,
        items=[_item(*entry, status) for entry in zip(goods, outcome.choice.options, own_prices, strict=True)],
        **common,
    )


def _item(good: Good, option: Option, own_prices: dict[str, float | None], status: str) -> Result:
    objective, case = sign(good.instance) * option.loss, case_in_words(good.instance, option.key)
    return Result(
        instance=good.instance,
        status=status,
        message="Planned under the shared limits, and confirmed by the independent check.",
        objective=objective,
        case=case,
        check=option.check or {},
        shadow_prices=own_prices,
        _cases=[{"case": case, "storage": option.key[0], "status": status, "objective": objective, "best": True}],
        **option.accounts,
    )
