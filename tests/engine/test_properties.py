"""What must hold for any instance, on a seeded sample of every law, system and limit."""

from functools import cache

import numpy as np
import pytest
from ode_reference import simulate
from units import objective_factor, restated

import perishopt
from perishopt.instances.generator import generate

NUMBERS = range(16)


@cache
def solved(number):
    result = perishopt.solve(generate(number, seed=11))
    assert result.status != "failed", result.message
    return result


def loss(priced):
    return -priced.objective if priced.instance.objective == "profit" else priced.objective


def optima():
    return [result for result in map(solved, NUMBERS) if result.status == "optimal"]


@pytest.mark.slow
def test_the_sample_is_varied():
    for table in ("production", "rented", "credit", "horizon", "shortage", "price", "limits"):
        assert any(table in result.instance.to_dict() for result in optima()), table


@pytest.mark.slow
def test_stock_balances_and_the_accounts_are_true():
    for result in optima():
        expected = simulate(result.instance.to_dict(), result.policy)
        assert expected["imbalance"] < 1e-6, result.instance.name
        assert result.objective == pytest.approx(expected["objective"], rel=1e-6), result.instance.name
        slack = 1e-6 * result.quantities["order_quantity"]
        assert result.quantities == pytest.approx(expected["quantities"], rel=1e-6, abs=slack), result.instance.name


@pytest.mark.parametrize("number", NUMBERS[::2])
def test_units_do_not_matter(number):
    original = solved(number)
    units = dict(zip(("time", "quantity", "money"), 10 ** np.random.default_rng(number).uniform(-3, 3, 3), strict=True))
    data = original.instance.to_dict()
    result = perishopt.solve(restated(data, **units))
    assert result.status == original.status
    if result.status == "optimal":
        assert result.objective == pytest.approx(original.objective * objective_factor(data, **units), rel=1e-6)
        assert result.policy["cycle_length"] == pytest.approx(original.policy["cycle_length"] * units["time"], rel=1e-3)


def test_a_tighter_limit_never_improves_the_objective():
    compared = 0
    for number, result in enumerate(optima()[:8]):
        amounts = {
            "capacity": result.quantities["peak_stock"],
            "shelf_life": result.policy["stockout"],
            "cycle_length": result.policy["cycle_length"],
        }
        name = list(amounts)[number % 3]
        tighter = perishopt.solve(result.instance.with_values({f"limits.{name}": 0.8 * amounts[name]}))
        assert tighter.status in ("optimal", "infeasible"), result.instance.name
        if tighter.status == "optimal":
            assert loss(tighter) >= loss(result) - 1e-7 * abs(loss(result)), result.instance.name
            compared += 1
    assert compared >= 5


@pytest.mark.slow
def test_no_random_feasible_policy_beats_the_optimum():
    generator, feasible = np.random.default_rng(0), 0
    for result in optima():
        best = result.policy
        for spread in (0.01, 0.05, 0.2, 0.5, 1.0) * 2:
            longer, later, dearer = np.exp(generator.normal(0, spread, 3)).tolist()
            trial = {"cycle_length": best["cycle_length"] * longer}
            if horizon := result.instance.horizon:
                trial["cycle_length"] = horizon.length / max(1, round(best["cycles"] / longer))
            if result.instance.shortage:
                trial["stockout"] = min(best["stockout"] * later, trial["cycle_length"])
            if "price" in best and getattr(result.instance.price, "value", None) is None:
                trial["price"] = best["price"] * dearer**0.2
            try:
                rival = perishopt.evaluate(result.instance, **trial)
            except perishopt.InstanceError:  # its stock overflows
                continue
            if rival.feasible:
                feasible += 1
                assert loss(rival) >= loss(result) - 1e-6 * abs(loss(result)), (result.instance.name, trial)
    assert feasible >= 60


@pytest.mark.parametrize(
    ("name", "limit", "level"),
    [
        ("weibull3-a", "capacity", 800),
        ("weibull3-b", "budget", 4000),
        ("weibull3-b", "waste", 0.01),
        ("singular-hazard", "shelf_life", 0.25),
        ("epq-ramp", "fill_rate", 0.85),
        ("epq", "cycle_length", 0.3),
        ("trade-credit-b", "capacity", 126),
    ],
)
def test_a_shadow_price_equals_its_finite_difference(name, limit, level):
    step = level * (-1e-3 if limit == "fill_rate" else 1e-3)
    tighter, result, looser = (
        perishopt.solve(perishopt.load(name).with_values({f"limits.{limit}": level + k * step})) for k in (-1, 0, 1)
    )
    gain = (loss(tighter) - loss(looser)) / abs(2 * step)
    assert gain * abs(step) > 1e-9 * abs(result.objective)
    assert result.shadow_prices == pytest.approx({limit: gain}, rel=1e-3)


def test_a_slack_limit_changes_nothing_and_costs_nothing(reference):
    result = perishopt.solve(perishopt.load("weibull3-b").with_values({"limits.capacity": 500}))
    assert result.objective == pytest.approx(reference["weibull3-b"]["objective"], rel=1e-8)
    assert result.shadow_prices == {"capacity": 0}
