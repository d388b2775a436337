"""Formula models that combine the literature's parts in new ways, against a dense search and SciPy's ODE solver."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from formula_reference import assert_agrees_with_ode
from scipy.optimize import minimize
from trust import difference, judge

import perishopt

MODELS = tomllib.loads((Path(__file__).parents[1] / "data" / "formula_combinations.toml").read_text())
BASE = MODELS.pop("base")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_nothing_refutes_the_optimum(name):
    instance = perishopt.load(BASE | MODELS[name])
    result = perishopt.solve(instance)
    assert result.status == "optimal", result.message
    assert judge(instance, result).refutation == ""
    assert difference(result, perishopt.solve(instance, screen=False)) == ""
    assert_agrees_with_ode(BASE | MODELS[name], result)


def test_a_decision_named_like_a_limit_keeps_its_own_range():
    tables = BASE | {"decisions": {"capacity": {"min": 0, "max": 1}}, "extra_costs": {"rent": "capacity"}}
    assert (
        "capacity" in perishopt.evaluate(tables | {"limits": {"capacity": 1e4}}, cycle_length=1, capacity=2).violations
    )


@pytest.mark.parametrize("screen", [True, False])
@pytest.mark.parametrize("shape", [0.2, 0.5])
def test_a_markdown_at_once_under_a_singular_hazard_is_a_plain_sale_at_the_lower_price(shape, screen):
    common = {
        "objective": "profit",
        "decay": {"kind": "weibull", "scale": 0.3, "shape": shape},
        "costs": {"order": 1.8, "purchase": 0.14, "holding": 0.1},
    }
    markdown = {
        "demand": {"rate": "100*(price/0.9)^-2.5"},
        "price": {"value": "if(age < markdown_at, 0.9, 0.9*(1 - cut))"},
        "decisions": {"markdown_at": {"min": 0, "max": 5}, "cut": {"min": 0, "max": 0.5}},
    }
    plain = perishopt.solve(common | {"demand": {"rate": 100 * 0.5**-2.5}, "price": {"value": 0.45}})
    assert perishopt.solve(common | markdown, screen=screen).objective == pytest.approx(plain.objective, rel=1e-7)


@pytest.mark.parametrize("screen", [True, False])
@pytest.mark.slow
def test_a_case_in_which_no_whole_steps_take_whole_packs_does_not_hold_up_the_search(screen):
    """While everybody waits, a cycle of n steps takes 20n units, which is never a multiple of this pack."""
    pack, patience = math.pi / 3, 0.25
    instance = {
        "demand": {"rate": 100},
        "shortage": {"kind": "constant", "fraction": f"if(wait < {patience}, 1, 0.4)"},
        "costs": {"order": 60, "holding": 2, "backorder": 5, "lost_sale": 4, "purchase": 1},
        "ordering": {"pack": pack, "step": 0.2},
    }
    cycle, order = 0.2 * np.arange(1, 20)[:, None], pack * np.arange(1, 400)
    lost = 100 * cycle - order
    short = patience + lost / 60
    waiting = 100 * (patience**2 + 0.4 * (short**2 - patience**2)) / 2
    cost = (60 + order + 100 * (cycle - short) ** 2 + 5 * waiting + 4 * lost) / cycle
    best = cost[(lost >= 0) & (short <= cycle)].min()
    assert perishopt.solve(instance, screen=screen, time_limit=120).objective == pytest.approx(best, rel=1e-7)


DISPLAYED = {
    "objective": "profit",
    "shortage": {"kind": "full"},
    "price": {"value": 6},
    "costs": {"order": 40, "purchase": 4, "holding": 2, "backorder": 3},
}


@pytest.mark.parametrize(
    "rate",
    [
        "if(stock > 0, 30*stock^0.3, 60)",
        "if(stock <= 0, 60, 30*stock^0.3)",
        "if(0 < 2*stock^0.3, 30*stock^0.3, 60)",
        "if(t < stockout, 30*stock^0.3, 60)",
    ],
)
def test_a_shortage_has_the_demand_that_a_condition_on_the_stock_gives_it(rate):
    def loss(times):
        stocked, short = times
        peak = (0.7 * 30 * stocked) ** (1 / 0.7)
        held = peak**1.7 / (30 * 1.7)
        return (40 + 2 * held + 3 * 60 * short**2 / 2 - 2 * (peak + 60 * short)) / (stocked + short)

    best = minimize(loss, [1, 0.3], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})
    assert best.x.min() > 0.1
    assert perishopt.solve(DISPLAYED | {"demand": {"rate": rate}}).objective == pytest.approx(-best.fun, rel=1e-6)


CALENDAR = {"horizon": {"length": 4, "clock": "calendar"}}


@pytest.mark.parametrize("condition", ["stock > 0", "age > 0"])
def test_a_calendars_shortage_has_a_demand_of_its_own_too(condition):
    instance = DISPLAYED | CALENDAR | {"demand": {"rate": f"if({condition}, 80, 60)"}, "fix": {"cycles": 1}}
    stocked = np.linspace(0, 4, 400_001)
    profit = 2 * (80 * stocked + 60 * (4 - stocked)) - 40 - 80 * stocked**2 - 90 * (4 - stocked) ** 2
    assert perishopt.solve(instance).objective == pytest.approx(profit.max(), rel=1e-8)


def test_a_cost_while_there_is_a_backlog_runs_through_the_shortage_alone():
    instance = DISPLAYED | {"demand": {"rate": 60}, "extra_costs": {"apology": "integral(if(backlog > 0, 5, 0))"}}
    assert perishopt.evaluate(instance, stockout=1, cycle_length=1.4).costs["apology"] == pytest.approx(2)
    on_calendar = perishopt.evaluate(instance | CALENDAR, deliveries=[1.5], stockouts=[4])
    assert on_calendar.costs["apology"] == pytest.approx(7.5)
    with pytest.raises(perishopt.InstanceError, match="the backlog may stay at 0"):
        perishopt.load(instance | {"shortage": {"kind": "constant", "fraction": "if(wait < 0.1, 1, 0)"}})


def test_a_condition_on_a_product_is_false_where_its_decision_is_zero():
    instance = DISPLAYED | {"demand": {"rate": 60}, "decay": {"rate": 0.1}}
    cooled = {
        "decay": {"rate": "0.1*(1 - cooling)"},
        "decisions": {"cooling": {"min": 0, "max": 1}},
        "extra_costs": {"power": "integral(if(cooling*stock > 0, 500, 0))"},
    }
    assert perishopt.solve(instance | cooled).objective == pytest.approx(perishopt.solve(instance).objective)


@pytest.mark.parametrize("index", [1.5, 2, 4])
def test_production_may_follow_a_demand_that_starts_at_infinity(index):
    demand = f"1200/{index} * (t/cycle_length)^(1/{index} - 1)"
    tables = {"demand": {"rate": demand}, "production": {"multiple": 1.2}, "costs": {"order": 100, "holding": 4}}
    # The sales until t are 1200 T (t/T)^(1/index), and production stops when it has made 1200 T.
    stop, power = 1.2**-index, 1 + 1 / index
    mean_stock = 1200 * (0.2 * stop**power / power + 1 - stop - (1 - stop**power) / power)
    assert perishopt.solve(tables).objective == pytest.approx(2 * math.sqrt(100 * 4 * mean_stock), rel=1e-6)
