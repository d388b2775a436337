"""Zeros, extremes and optima on a boundary, each against a formula or a simpler instance."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import perishopt

ORDER, RATE, HOLDING = 8, 1300, 0.225  # of `eoq` and `epq`


def optimum(name, values):
    result = perishopt.solve(perishopt.load(name).with_values(values))
    assert result.status == "optimal", result.message
    return result


def least(cost, low, high):
    """The minimum of a function with one dip, searched on a log scale."""
    bounds = (math.log(low), math.log(high))
    return minimize_scalar(lambda x: cost(math.exp(x)), bounds=bounds, options={"xatol": 1e-10}).fun


@pytest.mark.parametrize(
    ("name", "zero", "without"),
    [
        ("weibull3-a", {"decay.scale": 0}, {"decay": None}),
        ("eoq", {"decay.rate": 0}, {}),
        ("weibull3-a", {"shortage.impatience": 0}, {"shortage.kind": "full"}),
        ("epq-ramp", {"shortage.impatience": 0}, {"shortage.kind": "constant", "shortage.fraction": 1}),
        (
            "eoq-backorders",
            {"shortage.kind": "constant", "shortage.fraction": 0, "costs.lost_sale": 1},
            {"shortage": None},
        ),
        ("weibull3-a", {"limits.fill_rate": 1}, {"shortage": None}),
        ("weibull3-a", {"limits.waste": 0}, {"limits.shelf_life": 0.6}),
        ("weibull3-a", {"limits.capacity": 0}, {"fix.stockout": 0}),
        ("trade-credit-a", {"horizon.inflation": 0}, {"horizon.inflation": 1e-12}),
        ("two-warehouse-b", {"demand.ramp_end": 0}, {"demand.growth": 0}),
        ("two-warehouse-b", {"rented.own_capacity": 0}, {"rented.use": "rented"}),
        ("two-warehouse-b", {"rented.own_capacity": 1e12}, {"rented": None}),
        ("weibull3-a", {"demand.ramp_end": 0.6}, {}),
    ],
    ids=str,
)
def test_a_degenerate_value_equals_the_simpler_instance(name, zero, without):
    assert optimum(name, zero).objective == pytest.approx(optimum(name, without).objective, rel=1e-7)


@pytest.mark.parametrize(
    ("demand", "order", "held"),
    [
        ({"demand.kind": "linear", "demand.slope": -RATE}, 20, 1 / 6),
        ({"demand.kind": "quadratic", "demand.curvature": -RATE}, 800, 1 / 4),
    ],
)
def test_the_cycle_ends_where_declining_demand_reaches_zero(demand, order, held):
    result = optimum("eoq", demand | {"costs.order": order})
    assert result.policy["cycle_length"] == pytest.approx(1, rel=1e-7)
    assert result.objective == pytest.approx(order + HOLDING * RATE * held, rel=1e-7)


@pytest.mark.parametrize("theta", [1e-6, 3, 1e4, 1e9])
def test_constant_decay_at_any_speed(theta):
    def cost(cycle):
        x = theta * cycle
        excess = math.expm1(x) - x if x > 1e-4 else x**2 / 2 + x**3 / 6
        return RATE + (ORDER + (1 + HOLDING / theta) * RATE * excess / theta) / cycle

    result = optimum("eoq", {"decay.rate": theta, "costs.purchase": 1})
    assert result.objective == pytest.approx(least(cost, 1e-12, min(10, 100 / theta)), rel=1e-7)


@pytest.mark.parametrize(
    "decay",
    [
        {"decay.rate": 1e9, "decay.onset": 0.1},
        {"decay.kind": "weibull", "decay.scale": 1e5, "decay.shape": 0.5, "decay.location": 0.1},
        {"decay.kind": "weibull", "decay.scale": 1e20, "decay.shape": 2, "decay.location": 0.1},
    ],
    ids=["constant", "singular", "quadratic"],
)
def test_decay_that_would_overflow_acts_as_a_shelf_life(decay):
    result = optimum("eoq", decay | {"costs.purchase": 1})
    assert result.objective == pytest.approx(RATE + ORDER / 0.1 + HOLDING * RATE * 0.1 / 2, rel=1e-6)


def test_a_policy_that_must_overflow_is_not_priced():
    instance = perishopt.load("eoq").with_values({"decay.rate": 1e4, "fix.cycle_length": 1})
    result = perishopt.solve(instance)
    assert result.status == "failed" and "overflow" in result.message
    with pytest.raises(perishopt.InstanceError, match="too large"):
        perishopt.evaluate(instance)


@pytest.mark.parametrize("period", [0, 0.1, math.sqrt(0.05), 1, 1000])
def test_goyal_for_any_credit_period(period):
    def cost(cycle):
        charged = 0.15 * 20 * 1000 * max(cycle - period, 0) ** 2 / 2
        earned = 0.1 * 20 * 1000 * (period**2 - max(period - cycle, 0) ** 2) / 2
        return 20 * 1000 + (100 + 2 * 1000 * cycle**2 / 2 + charged - earned) / cycle

    result = optimum("credit-eoq", {"credit.period": period})
    assert result.objective == pytest.approx(least(cost, 0.01, 2), rel=1e-7)
    cycle = min(math.sqrt((200 + 1000 * period**2) / 5000), math.sqrt(0.05))
    assert result.policy["cycle_length"] == pytest.approx(cycle, rel=1e-3)


@pytest.mark.parametrize(("length", "inflation"), [(1e-3, 0), (100, 0), (100, -0.5), (300, 0.02), (1e4, 0)])
def test_any_number_of_cycles(length, inflation):
    counts = np.arange(1, 100_000)
    cycles = length / counts
    weights = np.expm1(inflation * length) / np.expm1(inflation * cycles) if inflation else counts
    totals = weights * (ORDER + HOLDING * RATE * cycles**2 / 2)
    result = optimum("eoq", {"horizon.length": length, "horizon.inflation": inflation})
    assert result.objective == pytest.approx(totals.min(), rel=1e-8)
    assert result.policy["cycles"] == pytest.approx(counts[totals.argmin()], rel=1e-4)


def test_an_optimum_exactly_on_a_breakpoint():
    cycle = math.sqrt(2 * ORDER / (HOLDING * RATE))
    result = optimum("eoq", {"decay.rate": 0.5, "decay.onset": cycle, "demand.ramp_end": cycle})
    assert result.objective == pytest.approx(2 * ORDER / cycle, rel=1e-8)
    assert result.policy["cycle_length"] == pytest.approx(cycle, rel=1e-4)


@pytest.mark.parametrize("rate", [1300.001, 1700, 1e7, 1e12])
def test_production_at_any_speed(rate):
    expected = math.sqrt(2 * ORDER * RATE * HOLDING * (1 - RATE / rate))
    assert optimum("epq", {"production.rate": rate}).objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("rate", [1e-30, 1e30])
def test_demand_at_the_ends_of_its_range(rate):
    assert optimum("eoq", {"demand.rate": rate}).objective == pytest.approx(
        math.sqrt(2 * ORDER * rate * HOLDING), rel=1e-7, abs=0
    )


@pytest.mark.parametrize("purchase", [1e3, 1e6])
def test_a_large_cost_that_no_decision_changes_does_not_blur_the_policy(purchase):
    result = optimum("eoq", {"costs.purchase": purchase})
    assert result.quantities["order_quantity"] == pytest.approx(math.sqrt(2 * ORDER * RATE / HOLDING), rel=1e-4)


def test_the_peak_of_a_delivery_is_the_delivery():
    values = {"demand.kind": "quadratic", "demand.curvature": 40_000, "limits.capacity": 200}
    quantities = optimum("eoq", values).quantities
    assert quantities["peak_stock"] == pytest.approx(quantities["order_quantity"], rel=1e-9)


@pytest.mark.filterwarnings("ignore::perishopt.InstanceWarning")
@pytest.mark.parametrize(
    ("name", "values", "most"),
    [
        ("weibull3-a", {"decay.scale": 5, "limits.capacity": 900}, 900),
        ("two-warehouse-b", {"decay.scale": 2, "decay.location": 0.8, "rented.use": "own"}, 50),
    ],
)
def test_stock_that_grows_under_a_negative_hazard_must_still_fit(name, values, most):
    assert optimum(name, values | {"decay.onset": 0}).trajectory.own.max() == pytest.approx(most, rel=1e-3)


@pytest.mark.filterwarnings("ignore::perishopt.InstanceWarning")
def test_growing_stock_meets_a_waste_limit_of_zero():
    free, limited = (optimum("weibull3-a", {"decay.onset": 0} | limit) for limit in ({}, {"limits.waste": 0}))
    assert free.quantities["decayed"] < 0
    assert limited.objective == pytest.approx(free.objective, rel=1e-7)
