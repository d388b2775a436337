"""Instances with several local optima, or with a gain that shows only far from the natural cycle."""

import math

import numpy as np
import pytest
from frozen import frozen
from scipy.optimize import brentq
from trust import judge

import perishopt
from perishopt.engine.coarse import scales
from perishopt.engine.problem import Problem
from perishopt.instances.generator import generate


@pytest.mark.parametrize("screen", [True, False])
@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("random-50-3262", 574652.96),
        pytest.param("random-101-898", 29167.6124, id="a node that Ipopt takes over has a second basin"),
        pytest.param("ordering-205-89", 1.5765893, id="whole packs and steps cut a basin in two"),
        ("formulas-52-399", 6160.19914),
        pytest.param("random-1231-76", 501154.6115, id="the grid meets the best basin in another case"),
        pytest.param("narrow-bells-1231-114", 274.560213, id="the best discount is 1,250 times as far as the first"),
        pytest.param("narrow-bells-1231-624", 440.904826, id="the best discount is 2,900 times as far as the first"),
        pytest.param("calendars-2711-2259", 4751.5892, id="the best price lies between two scanned, at a least lot"),
    ],
)
@pytest.mark.slow
def test_the_best_of_the_local_optima_of_a_case(name, best, screen):
    """A dense search found these objectives, or Ipopt from every start."""
    assert perishopt.solve(frozen(name), screen=screen).objective == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("screen", [True, False])
@pytest.mark.slow
def test_a_second_basin_ends_where_demand_reaches_the_output(screen):
    instance = frozen("random-50-956")
    result, demand = perishopt.solve(instance, screen=screen), instance.demand
    reached = math.log(instance.production.rate / demand.rate) / demand.growth
    assert result.policy["cycle_length"] == pytest.approx(reached, rel=1e-6)
    assert result.objective < 2633306  # the best of a dense search; the first basin costs 2,665,038


def test_a_run_that_wastes_all_its_surplus_for_ever_can_beat_every_cycle():
    instance = frozen("random-101-844")
    demand, costs, multiple = instance.demand, instance.costs, instance.production.multiple
    unit_cost = costs.purchase * multiple + costs.decay * (multiple - 1)
    endless = (demand.rate - demand.price_slope * unit_cost) ** 2 / (4 * demand.price_slope)
    assert perishopt.solve(instance.with_values({"limits.cycle_length": 10})).objective < endless
    result = perishopt.solve(instance)
    assert result.status == "unbounded" and "producing without a stop" in result.message


@pytest.mark.slow
def test_the_campaign_prices_the_solvers_endless_policy():
    instance = frozen("random-50-1977")
    outcome = judge(instance, perishopt.solve(instance))
    assert (outcome.status, outcome.refutation) == ("unbounded", "")


@pytest.mark.filterwarnings("ignore::perishopt.InstanceWarning")
@pytest.mark.parametrize("number", range(30))
def test_a_sparse_scan_of_time_scales_finds_what_a_full_one_does(number, monkeypatch):
    data = Problem(generate(number, 11)).data
    sparse = scales.scales_of(data)
    monkeypatch.setattr(scales, "_FEW_TIMES", scales._ALL_TIMES)
    full = scales.scales_of(data)
    assert (sparse.centre, sparse.fades) == (full.centre, full.fades)
    assert [sparse.order, *sparse.marks] == pytest.approx([full.order, *full.marks], rel=1e-4)
    assert np.minimum(sparse.explodes_at, 2.0**64) == np.minimum(full.explodes_at, 2.0**64)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_cycle_far_outside_the_usual_times_matches_the_textbook(unit):
    tables = {"demand": {"rate": 100 / unit}, "costs": {"order": 50, "holding": 4 / unit}}
    assert perishopt.solve(tables).policy["cycle_length"] == pytest.approx(0.5 * unit, rel=1e-6)


DISPLAYED = {
    "demand": {"rate": "100 + 0.5*stock"},
    "decay": {"kind": "weibull", "scale": 0.3, "shape": 3},
    "shortage": {"kind": "full"},
    "costs": {"order": 100, "holding": 1, "purchase": 1, "backorder": 1e-5},
}


@pytest.mark.parametrize(
    ("changes", "share"),
    [
        ({}, 1),
        ({"demand.rate": "100 + 4*stock^0.5"}, 1),
        ({"production.rate": 400}, 0.75),
        ({"rented.own_capacity": 20, "rented.holding": 2}, 1),
        ({"objective": "profit", "price.value": 1.5}, 1),
    ],
)
@pytest.mark.slow
def test_a_shortage_can_outlast_the_time_in_which_stock_makes_demand_explode(changes, share):
    """Nearly all of the cycle is shortage, so its length is the textbook's, with backorders in place of holding."""
    result = perishopt.solve(perishopt.load(DISPLAYED).with_values(changes))
    assert result.policy["cycle_length"] == pytest.approx(math.sqrt(2 * 100 / (1e-5 * 100 * share)), rel=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"costs.backorder": 0}, id="waiting is free"),
        pytest.param({"objective": "profit", "price.value": 20, "decay": None}, id="stock pays for itself"),
        pytest.param({"objective": "profit", "price.value": 3, "demand.rate": "100*exp(t) + 0.5*stock"}, id="growth"),
    ],
)
@pytest.mark.slow
def test_demand_that_stock_drives_can_still_have_no_best_cycle(changes):
    assert perishopt.solve(perishopt.load(DISPLAYED).with_values(changes)).status == "unbounded"


@pytest.mark.slow
def test_stock_that_is_written_off_can_pay_for_itself_far_from_the_usual_order():
    instance = frozen("ordering-202-83")
    policy = {"cycle_length": 0.0284, "ads": 53, "storage": "rented"}
    large, larger = (perishopt.evaluate(instance, order_quantity=order, **policy) for order in (1e11, 1e12))
    assert large.feasible and larger.feasible and larger.objective > 9 * large.objective > 0
    assert perishopt.solve(instance).status == "unbounded"
    capped = instance.with_values({"limits.capacity": 2e11})
    assert perishopt.solve(capped).objective > large.objective


@pytest.mark.slow
def test_the_longest_cycle_in_whole_steps_stands_for_an_endless_one():
    instance = frozen("ordering-201-99")
    outcome = judge(instance, perishopt.solve(instance))
    assert (outcome.status, outcome.refutation) == ("unbounded", "")


@pytest.mark.slow
def test_an_endless_shortage_in_which_nothing_is_demanded():
    instance = frozen("ordering-60-97")
    outcome = judge(instance, perishopt.solve(instance))
    assert (outcome.status, outcome.refutation) == ("unbounded", "")


IMPATIENT = {
    "demand": {"rate": 600},
    "decay": {"rate": 0.5},
    "costs": {"order": 1.3, "purchase": 0.2, "holding": 14, "backorder": 116, "lost_sale": 0.6},
}


def impatient_laws(impatience):
    return [
        {"kind": "exponential", "impatience": impatience},
        {"kind": "constant", "fraction": f"exp(-{impatience}*wait)"},
    ]


@pytest.mark.parametrize("shortage", impatient_laws(80))
@pytest.mark.parametrize("length", [1e2, 1e4, 1e6, 1e10, 1e13])
def test_the_backlog_of_a_very_long_shortage_is_that_of_its_last_moments(shortage, length):
    instance = IMPATIENT | {"shortage": shortage, "limits": {"budget": 1.4}}
    priced = perishopt.evaluate(instance, stockout=0, cycle_length=length)
    assert priced.quantities["order_quantity"] == pytest.approx(600 / 80, rel=1e-6) and not priced.feasible


@pytest.mark.parametrize("shortage", impatient_laws(8e5))
@pytest.mark.parametrize(
    ("share", "status"), [(0.5, "optimal"), (0.99, "optimal"), (1.01, "unbounded"), (2, "unbounded")]
)
@pytest.mark.slow
def test_an_endless_shortage_wins_only_if_the_budget_pays_for_its_backlog(shortage, share, status):
    budget = share * 0.2 * 600 / 8e5
    assert perishopt.solve(IMPATIENT | {"shortage": shortage, "limits": {"budget": budget}}).status == status


@pytest.mark.slow
def test_whole_steps_in_a_far_plateau_do_not_fail_the_solve():
    instance = frozen("ordering-301-124")
    outcome = judge(instance, perishopt.solve(instance))
    assert (outcome.status, outcome.refutation) == ("optimal", "")


@pytest.mark.parametrize("screen", [True, False])
def test_a_few_sales_just_below_the_price_at_which_nobody_buys(screen):
    """Lost sales are so dear that stock must last the cycle, and the small warehouse then settles the price."""
    instance = frozen("random-401-1065").with_values({"rented.own_capacity": 0.0006871, "costs.lost_sale": 23600})
    length = instance.fix.cycle_length

    def priced(price):
        return perishopt.evaluate(instance, stockout=length, cycle_length=length, price=price, storage="own")

    price = brentq(lambda price: priced(price).quantities["peak_stock"] - 0.0006871, 2000, 2130)
    assert perishopt.solve(instance, screen=screen).objective == pytest.approx(priced(price).objective, rel=1e-6)


@pytest.mark.parametrize("rules", [{"step": 0.01}, {"pack": 3.0}, {"pack": 3.0, "step": 0.01}, {"pack": 900.0}])
@pytest.mark.parametrize("shortage", impatient_laws(80))
@pytest.mark.slow
def test_ordering_rules_do_not_hide_an_endless_shortage(shortage, rules):
    """To lose every sale costs 60 per unit of time, and to buy for them 120."""
    instance = perishopt.load(IMPATIENT | {"shortage": shortage, "ordering": rules})
    assert perishopt.solve(instance.with_values({"costs.lost_sale": 0.1})).status == "unbounded"


def test_whole_steps_do_not_hide_an_endless_shortage_behind_a_local_optimum():
    instance = frozen("random-401-48")
    step = perishopt.solve(instance).policy["cycle_length"] / 3.1
    instance = instance.with_values({"costs.lost_sale": instance.costs.lost_sale / 4, "ordering.step": step})
    short = perishopt.solve(instance.with_values({"limits.cycle_length": 30 * step}))
    assert perishopt.evaluate(instance, stockout=0, cycle_length=1e6 * step).objective < short.objective
    assert perishopt.solve(instance).status == "unbounded"


def test_a_formula_for_the_share_that_waits_is_as_accurate_in_a_very_long_shortage_as_the_built_in_law():
    instance = {
        "demand": {"rate": 0.016},
        "costs": {"order": 13, "purchase": 6, "holding": 28, "backorder": 0.9, "lost_sale": 45},
        "fix": {"cycle_length": 6e4},
    }
    built_in = perishopt.solve(instance | {"shortage": {"kind": "reciprocal", "impatience": 0.5}})
    formula = perishopt.solve(instance | {"shortage": {"kind": "constant", "fraction": "1/(1 + wait/2)"}})
    assert formula.objective == pytest.approx(built_in.objective, rel=1e-8)
