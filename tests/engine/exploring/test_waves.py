"""Seasonal laws, whose objective has a local optimum in every period."""

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson

import perishopt

DECAY, ORDER, PURCHASE, HOLDING, BACKORDER, LOST_SALE, IMPATIENCE = 0.2, 90, 3, 1, 3, 6, 0.7


def seasonal(frequency, phase, shortages):
    costs = {"order": ORDER, "purchase": PURCHASE, "holding": HOLDING}
    tables = {"demand": {"rate": f"200*(1 + 0.8*sin({frequency}*t + {phase}))"}, "decay": {"rate": DECAY}}
    if shortages:
        tables["shortage"] = {"fraction": f"exp(-{IMPATIENCE}*wait)"}
        costs |= {"backorder": BACKORDER, "lost_sale": LOST_SALE}
    return tables | {"costs": costs}


def best_on_a_grid(frequency, phase, shortages):
    """Each unit of demand has a cost of its own, by when it arises, so a policy's cost is two plain integrals."""
    times, step = np.linspace(0, 2.5, 5001, retstep=True)
    demand = 200 * (1 + 0.8 * np.sin(frequency * times + phase))
    stocked = demand * (PURCHASE * np.exp(DECAY * times) + HOLDING * np.expm1(DECAY * times) / DECAY)
    stocked = ORDER + cumulative_simpson(stocked, dx=step, initial=0)
    waits = np.exp(-IMPATIENCE * times)
    waited = waits * (PURCHASE + BACKORDER * times) + (1 - waits) * LOST_SALE

    def least(end):
        if not shortages:
            return stocked[end]
        return min(stocked[end::-1] + cumulative_simpson(demand[end::-1] * waited[: end + 1], dx=step, initial=0))

    return min(least(end) / times[end] for end in range(200, len(times), 3 if shortages else 1))


@pytest.mark.parametrize(
    ("frequency", "phase", "shortages"),
    [(3, 1, False), (200, 2, False), *(pytest.param(each, 0, True, marks=pytest.mark.slow) for each in (12, 200))],
)
def test_the_best_period_is_found(frequency, phase, shortages):
    result, least = perishopt.solve(seasonal(frequency, phase, shortages)), best_on_a_grid(frequency, phase, shortages)
    assert result.status == "optimal"
    assert least * (1 - 2e-5) <= result.objective <= least * (1 + 1e-7)


@pytest.mark.parametrize(
    ("demand", "law"),
    [
        ("200*(1 + 0.5*sin(25*t))", lambda t: 200 * (1 + 0.5 * np.sin(25 * t))),
        pytest.param(
            "200*(1 + 0.5*sin(10*t^2))", lambda t: 200 * (1 + 0.5 * np.sin(10 * t**2)), marks=pytest.mark.slow
        ),
    ],
)
def test_a_ripple_in_dear_purchases_outweighs_the_other_costs(demand, law):
    times, step = np.linspace(1e-12, 8, 800_001, retstep=True)
    least = min((90 + cumulative_simpson(law(times) * (100 + times), dx=step, initial=0)) / times)
    result = perishopt.solve({"demand": {"rate": demand}, "costs": {"order": 90, "purchase": 100, "holding": 1}})
    assert result.objective == pytest.approx(least, rel=2e-7)


def test_a_cycle_of_many_periods_is_priced_exactly():
    instance = {"demand": {"rate": "100*sin(40*t)^2"}, "costs": {"order": 1, "purchase": 1, "holding": 1}}
    sold = perishopt.evaluate(instance, cycle_length=10).quantities["sold"]
    assert sold == pytest.approx(100 * (5 - np.sin(800) / 160), rel=1e-8)


def test_demand_that_turns_negative_in_each_period_rules_long_cycles_out():
    instance = {"demand": {"rate": "100*(1 + 2*sin(50*t))"}, "costs": {"order": 500, "holding": 1}}
    assert perishopt.solve(instance).policy["cycle_length"] == pytest.approx(7 * np.pi / 6 / 50)
