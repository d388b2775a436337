"""`evaluate` against a separate ODE integration, and what it says about a policy that breaks a rule."""

import itertools

import pytest
from matching import near
from ode_reference import simulate
from reference import BUILT_IN

import perishopt

DEMANDS = [
    {"rate": 100},
    {"kind": "linear", "rate": 100, "slope": -20, "ramp_end": 1.1},
    {"kind": "quadratic", "rate": 80, "slope": -10, "curvature": 25},
    {"kind": "exponential", "rate": 60, "growth": 0.8, "ramp_end": 0.35},
    {"kind": "price", "rate": 200, "price_slope": 9},
]
DECAYS = [
    {"rate": 0.4, "onset": 0.2},
    {"kind": "weibull", "scale": 0.5, "shape": 0.6, "location": 0.3},
    {"kind": "weibull", "scale": 0.3, "shape": 2.5, "location": -0.2},
    {"kind": "log_gamma", "scale": 0.1, "shape": 1.2},
    {"kind": "weibull_density", "scale": 0.7, "shape": 1.5},
]
SHORTAGES = [
    {"kind": "reciprocal", "impatience": 2},
    {"kind": "exponential", "impatience": 1.5},
    {"kind": "constant", "fraction": 0.7},
    {"kind": "full"},
]
COSTS = {"order": 90, "purchase": 4, "holding": 1.2, "holding_slope": 0.5, "decay": 2, "backorder": 6, "lost_sale": 7}
SYSTEMS = ["delivery", "own", "both", "rented", "multiple", "rate"]


def example(system, number):
    """Five numbers take a system through every law, and the credit period through every phase."""
    data = {
        "objective": ("profit", "cost", "profit", "cost_per_cycle", "profit")[number],
        "demand": DEMANDS[number],
        "decay": DECAYS[(number + SYSTEMS.index(system)) % 5],
        "shortage": SHORTAGES[number % 4],
        "costs": COSTS,
        "price": {"value": 11},
    }
    if system in ("multiple", "rate"):
        return data | {"production": {system: {"multiple": 1.7, "rate": 260}[system]}}, {"production_restart": 1.3}
    data["credit"] = {"period": (0.15, 0.8, 1.2, 2.0, 0.5)[number], "interest_charged": 0.3, "interest_earned": 0.2}
    data["horizon"] = {"length": 6, "inflation": (0.1, -0.08, 0.2, 0.1, 0.15)[number]}
    if system == "delivery":
        return data, {"cycles": 4}
    capacity = 500 if system == "own" else 40
    data["rented"] = {"own_capacity": capacity, "holding": 2.1, "decay_cost": 3, "decay": DECAYS[number - 1]}
    return data, {"cycles": 4, "storage": system}


@pytest.mark.parametrize(("system", "number"), list(itertools.product(SYSTEMS, range(5))))
@pytest.mark.slow
def test_every_system_and_law_against_an_ode_solver(system, number):
    data, decisions = example(system, number)
    priced = perishopt.evaluate(data, stockout=0.9, **decisions)
    expected = simulate(data, priced.policy)
    assert priced.feasible and priced.policy.items() >= decisions.items()
    assert expected["imbalance"] < 1e-8
    assert priced.objective == pytest.approx(expected["objective"], rel=1e-7)
    assert priced.revenue == pytest.approx(expected["revenue"], rel=1e-7)
    assert priced.costs == pytest.approx(expected["costs"], rel=1e-7, abs=1e-8)
    assert priced.quantities == pytest.approx(expected["quantities"], rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_reference_policy_costs_what_the_reference_says(name, reference):
    expected = reference[name]
    names = ("production_stop", "rented_empty", "stockout", "production_restart", "cycle_length", "price", "cycles")
    priced = perishopt.evaluate(name, storage=expected["storage"], **{k: expected[k] for k in names if k in expected})
    assert priced.violations == {}
    assert priced.objective == pytest.approx(expected["objective"], rel=1e-8)


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("epq-ramp", ["stockout"]),
        ("epq-ramp", ["production_stop", "cycle_length"]),
        ("epq", ["production_stop"]),
        ("log-gamma-ramp", ["stockout"]),
        ("service-binds", ["stockout", "cycle_length"]),
        ("service-binds", ["rented_empty", "cycle_length"]),
        ("two-warehouse-a", ["stockout", "cycle_length"]),
        ("trade-credit-a", ["price", "cycles"]),
    ],
)
def test_decisions_that_follow_from_others_may_be_left_out(name, given, reference):
    priced = perishopt.evaluate(name, **{key: reference[name][key] for key in given})
    assert priced.feasible
    assert priced.policy == near({key: reference[name][key] for key in priced.policy}, rel=1e-7)


def test_none_stands_for_a_decision_left_out():
    priced = perishopt.evaluate("eoq", cycle_length=0.25, stockout=None, price=None, storage=None)
    assert priced.objective == pytest.approx(8 / 0.25 + 0.225 * 1300 * 0.25 / 2)


@pytest.mark.parametrize(
    ("limit", "kept", "broken"),
    [
        ("capacity", 2100, 2000),
        ("budget", 25_000, 20_000),
        ("shelf_life", 1, 0.99),
        ("waste", 0.02, 0.001),
        ("cycle_length", 1.2, 1.19),
        ("fill_rate", 0.83, 0.84),
    ],
)
def test_each_limit_is_reported_only_when_broken(limit, kept, broken):
    def violations(level):
        instance = perishopt.load("weibull3-a").with_values({f"limits.{limit}": level})
        return perishopt.evaluate(instance, stockout=1, cycle_length=1.2).violations

    assert violations(kept) == {}
    assert list(violations(broken)) == [limit]
    assert f"limits.{limit} is {broken:g}" in violations(broken)[limit]


@pytest.mark.parametrize(
    ("name", "decisions", "rules"),
    [
        ("epq", {"production_stop": 0.3, "cycle_length": 0.5}, ["stock_balance"]),
        ("epq-ramp", {"stockout": 2, "production_restart": 3.5, "cycle_length": 5}, ["backlog_balance"]),
        ("log-gamma-ramp", {"stockout": 0.8, "cycle_length": 2}, ["fix.cycle_length"]),
        ("two-warehouse-b", {"stockout": 1, "cycle_length": 1, "storage": "own"}, ["own_capacity"]),
        ("two-warehouse-b", {"rented_empty": 0.95, "cycle_length": 1}, ["event_order"]),
        ("trade-credit-a", {"price": 50, "cycle_length": 0.3}, ["cycles"]),
        ("trade-credit-a", {"price": 83, "cycles": 1}, ["demand"]),
        ("credit-eoq", {"cycle_length": 0.2, "price": 25}, ["price"]),
    ],
)
def test_a_policy_that_cannot_be_run_says_why(name, decisions, rules):
    priced = perishopt.evaluate(name, **decisions)
    assert not priced.feasible and list(priced.violations) == rules


def test_a_policy_with_a_fraction_of_a_cycle_can_be_given_back():
    priced = perishopt.evaluate("trade-credit-a", price=50, cycle_length=0.3)
    assert perishopt.evaluate("trade-credit-a", **priced.policy) == priced


@pytest.mark.parametrize(
    ("name", "decisions", "message"),
    [
        ("weibull3-a", {"stockout": 1.5}, "give cycle_length"),
        ("weibull3-a", {"cycle_length": 1.5}, "give stockout"),
        ("weibull3-a", {"stockout": 2, "cycle_length": 1}, "stockout: 2 is after cycle_length"),
        ("weibull3-a", {"stokout": 1, "cycle_length": 2}, "Did you mean 'stockout'"),
        ("weibull3-a", {"stockout": -1, "cycle_length": 2}, "stockout: must be 0 or more"),
        ("weibull3-a", {"stockout": float("nan"), "cycle_length": 2}, "stockout: must be a finite number"),
        ("weibull3-a", {"stockout": 100, "cycle_length": 100}, "too large"),
        ("eoq", {"stockout": 0}, "longer than 0"),
        ("eoq", {"stockout": 0.2, "cycle_length": 0.3}, "Give only one"),
        ("eoq", {"cycle_length": 0.3, "storage": "both"}, r"without a second warehouse"),
        ("trade-credit-a", {"cycles": 5}, "give price"),
        ("trade-credit-a", {"price": 50, "cycles": 2.5}, "cycles: must be a whole number"),
        ("trade-credit-a", {"price": 50, "cycles": 2.5, "cycle_length": 0.4}, "cycles: must be a whole number"),
        ("trade-credit-a", {"price": 50, "cycles": 4, "cycle_length": 0.4}, "4 cycles make it 0.5"),
    ],
)
def test_a_request_that_defines_no_policy_is_refused(name, decisions, message):
    with pytest.raises(perishopt.InstanceError, match=message):
        perishopt.evaluate(name, **decisions)


@pytest.mark.parametrize("length", [1e6, 1e17])
def test_an_endless_shortage_under_discounting_costs_its_lost_sales(length):
    instance = {
        "demand": {"rate": 100},
        "shortage": {"fraction": 0},
        "costs": {"order": 50, "holding": 1, "lost_sale": 2},
        "discounting": {"rate": 0.1},
    }
    assert perishopt.evaluate(instance, stockout=0, cycle_length=length).objective == pytest.approx(0.1 * 50 + 100 * 2)
