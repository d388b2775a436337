"""Objectives in `[closed_forms]` that `compare` optimises, against optima derived by hand."""

import math

import numpy as np
import pytest

from perishopt import InstanceError, compare, load

K, D, H = 8, 1300, 0.225  # of `eoq`
EOQ = "costs.order/T + costs.holding*demand.rate*T/2"
CYCLE = math.sqrt(2 * K / (H * D))
BACKORDERS = {"shortage.kind": "full", "costs.backorder": 0.5}
WITH_BACKORDERS = "(8 + 1300*(0.225*stockout^2 + 0.5*(T - stockout)^2)/2) / T"


def row_of(objective, changes=None):
    given = {"definitions.T": "cycle_length", "closed_forms.mine.objective": objective}
    return compare(load("eoq").with_values(given | (changes or {}))).rows[0]


def test_a_truncated_series_gets_its_claim_true_cost_and_regret():
    theta, weight = 3, D * (H + 3 * 2)
    row = row_of(f"8/T + 2600 + {weight}*(T/2 + 3*T^2/6)", {"decay.rate": theta, "costs.purchase": 2})
    cycle = max(np.roots([weight * theta / 3, weight / 2, 0, -K]).real)

    def true(t):
        return K / t + 2 * D + weight * (np.expm1(theta * t) - theta * t) / (theta**2 * t)

    assert row.policy["cycle_length"] == pytest.approx(cycle, rel=1e-6)
    assert row.claimed == pytest.approx(K / cycle + 2 * D + weight * (cycle / 2 + cycle**2 / 2), rel=1e-12)
    assert row.true_objective == pytest.approx(true(cycle), rel=1e-9)
    assert row.regret == pytest.approx(true(cycle) - true(np.linspace(0.03, 0.05, 10**5)).min(), rel=1e-2)
    assert "optimised over cycle_length." in row.note and "local" not in row.note


@pytest.mark.parametrize(
    ("objective", "changes", "policy"),
    [
        ("8/stockout + 146.25*T", {}, {"cycle_length": CYCLE}),
        ("8*1300/order_quantity + 0.225*order_quantity/2", {}, {"cycle_length": CYCLE}),
        (WITH_BACKORDERS, BACKORDERS, {"cycle_length": CYCLE * 1.45**0.5, "stockout": CYCLE / 1.45**0.5}),
        (WITH_BACKORDERS, BACKORDERS | {"fix.cycle_length": 2.9}, {"cycle_length": 2.9, "stockout": 2}),
        (WITH_BACKORDERS, BACKORDERS | {"closed_forms.mine.decisions.stockout": "T"}, {"stockout": CYCLE}),
        (f"{EOQ} - stockout/T", BACKORDERS, {"cycle_length": CYCLE, "stockout": CYCLE}),
        (f"{EOQ} + stockout", BACKORDERS, {"cycle_length": CYCLE, "stockout": 0}),
        (f"10*({EOQ})", {"horizon.length": 10}, {"cycles": 43}),
        (EOQ, {"limits.cycle_length": 0.1}, {"cycle_length": 0.1}),
        (EOQ, {"constraints.rare": "T >= 0.5"}, {"cycle_length": 0.5}),
        (f"{EOQ} - if(T >= 3, 400, 0)", {}, {"cycle_length": 3}),
    ],
)
def test_the_optimum_keeps_what_the_instance_says_of_the_decisions(objective, changes, policy):
    row = row_of(objective, changes)
    assert row.feasible, row.note
    assert {name: row.policy[name] for name in policy} == pytest.approx(policy, rel=1e-6)


def test_a_profit_is_maximised_over_a_price_and_a_whole_number():
    changes = {"objective": "profit", "price.min": 1, "price.max": 9, "demand.rate": "1000 - 100*price + n"}
    changes |= {"decisions.n.min": 0, "decisions.n.max": 50, "decisions.n.integer": True}
    row = row_of("price*(1000 - 100*price) - (n - 7.3)^2 - 8/T - 50*T", changes)
    assert [row.policy[name] for name in ("price", "n", "cycle_length")] == pytest.approx([5, 7, 0.4], rel=1e-6)
    assert row.claimed == pytest.approx(2500 - 0.09 - 40)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "slope"),
    [
        (f"{EOQ} - 20*T^3", lambda t: -K / t**2 + 146.25 - 60 * t**2),
        (f"{EOQ} + 100/(2 - T)", lambda t: -K / t**2 + 146.25 + 100 / (2 - t) ** 2),
    ],
)
def test_a_series_that_falls_without_end_has_its_minimum_nearby(objective, slope):
    row = row_of(objective)
    assert slope(row.policy["cycle_length"]) == pytest.approx(0, abs=1e-3)
    assert row.policy["cycle_length"] < 0.3 and "local" in row.note


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "changes", "fault"),
    [
        ("8/T", {}, "no optimum in cycle_length"),
        ("sqrt(-1 - T)", {}, "no optimum in cycle_length"),
        (EOQ, BACKORDERS, "give stockout="),
        (EOQ, {"limits.capacity": 20}, "limits.capacity is 20"),
        (EOQ, {"closed_forms.mine.decisions.cycle_length": "2*T"}, "depends on cycle_length itself"),
        (1, BACKORDERS | {"closed_forms.mine.decisions.stockout": "T/2"}, "needs cycle_length"),
    ],
)
def test_a_form_without_a_policy_says_why(objective, changes, fault):
    row = row_of(objective, changes)
    assert (row.feasible, row.regret) == (False, None)
    assert fault in row.note


def test_what_only_the_exact_model_knows_is_refused():
    for objective in ("integral(stock)/T", "decayed"):
        with pytest.raises(InstanceError, match=r"closed_forms\.mine\.objective.*cannot be used here"):
            row_of(objective)
    with pytest.raises(InstanceError, match=r"closed_forms\.mine: states nothing"):
        load("eoq").with_values({"closed_forms.mine.source": "a paper"})
