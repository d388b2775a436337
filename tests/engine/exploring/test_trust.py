"""A slice of the trust campaign, and the instances on which the search is most easily misled."""

import math
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from frozen import frozen
from trust import difference, judge, trial

import perishopt
from perishopt.engine.kept_models import forget_models
from perishopt.engine.outcome import solve_problem
from perishopt.engine.problem import Problem, Settings
from perishopt.formulations.layout import Charges


@pytest.mark.parametrize("number", range(3, 15))
@pytest.mark.slow
def test_a_dense_search_finds_nothing_better(number):
    outcome = trial(number)
    assert (outcome.status, outcome.refutation) == ("optimal", "")


@pytest.mark.parametrize(
    ("name", "status"),
    [
        pytest.param("random-0-129", "unbounded", id="profit grows until it overflows"),
        pytest.param("random-0-158", "unbounded", id="demand dies before production clears the backlog"),
        pytest.param("random-0-221", "optimal", id="a case whose rows cannot be met leads starts astray"),
        pytest.param("random-0-502", "optimal", id="a singular hazard at the centre makes a row look steep"),
        pytest.param("random-0-799", "optimal", id="demand rounds to below zero at the highest price"),
        pytest.param("random-0-933", "optimal", id="a coarse integration turns stock negative"),
        pytest.param("random-0-281", "optimal", id="a sample gains by bending a constraint"),
    ],
)
@pytest.mark.slow
def test_misleading_instances(name, status):
    assert perishopt.solve(frozen(name)).status == status


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("random-0-647", id="the best run is stiff, and far longer than the natural cycle"),
        pytest.param("random-42-616", id="only a cycle without a shortage outlasts the surplus of production"),
        pytest.param("s-curves-2711-370", id="the range of a hazard is flat at the start, and steep elsewhere"),
        pytest.param("random-46-211", id="a limit's border and that of the backlog start from one policy"),
        pytest.param("random-46-26", id="fast decay hides that production falls short"),
        pytest.param("random-47-137", id="selling nothing for ever makes every border look hopeless"),
        pytest.param("random-47-997", id="growing sales make a second, shallow basin"),
        pytest.param("random-102-452", id="a case fails on a far plateau that cannot win"),
        pytest.param("random-102-812", id="rounding makes a dip on the plateau of endless shortages"),
        pytest.param("random-201-577", id="coarse cells miss the peak early in a very long run"),
        pytest.param("ordering-201-62", id="a node is slightly infeasible at the cusp of a root"),
        pytest.param("formulas-101-144", id="output starts level with demand, under a root of the stock"),
        pytest.param("formulas-1-23", id="demand reaches the output as the backlog is cleared"),
        pytest.param("formulas-1-111", id="coarse cells make dips out of a season"),
        pytest.param("formulas-1-172", id="a dip on the flat tail of endless shortages"),
        pytest.param("ordering-0-19", id="a production run that leaves something to write off"),
        pytest.param("ordering-0-27", id="whole packs take a start into another case"),
        pytest.param("ordering-60-45", id="a branch that can only sell nothing, in a case that cannot win"),
        pytest.param("formulas-3-8", id="too few trucks, and the least violation at the cusp of a root"),
        pytest.param("random-1231-179", id="where nothing sells, the row of the waste looks infinitely steep"),
        pytest.param("random-1231-1514", id="the first mesh misleads the solver out of the best basin"),
        "formulas-1-64",
        "formulas-1-65",
        "formulas-1-66",
        "formulas-1-67",
        "ordering-0-0",
        "ordering-0-1",
        "ordering-0-8",
        "ordering-0-13",
    ],
)
def test_nothing_refutes_these_optima_with_or_without_screening(name):
    instance = frozen(name)
    outcome = judge(instance, result := perishopt.solve(instance))
    assert (outcome.status, outcome.refutation) == ("optimal", "")
    assert not difference(result, perishopt.solve(instance, screen=False))


def test_the_campaign_sees_what_screening_changes():
    best = perishopt.solve("eoq")
    assert not difference(best, best)
    assert difference(best, replace(best, objective=best.objective * (1 + 1e-5)))
    assert difference(best, replace(best, status="failed"))


def test_negative_stock_is_measured_against_the_stock_and_not_the_lot():
    priced = perishopt.evaluate(frozen("random-0-599"), stockout=1e10, cycle_length=1e10)
    assert "negative_stock" in priced.violations


def test_negative_stock_does_not_make_a_negative_demand_feasible():
    priced = perishopt.evaluate(frozen("formulas-45-108"), cycle_length=1e8)
    assert priced.quantities["order_quantity"] < 0 and not priced.feasible


def test_a_case_that_is_feasible_only_when_nothing_sells():
    limits = {"limits.shelf_life": 0.1, "limits.fill_rate": 0.9, "credit.period": 0.5}
    instance = perishopt.load("trade-credit-a").with_values(limits | {"horizon": None, "shortage.kind": "full"})
    assert perishopt.solve(instance).policy["cycle_length"] == pytest.approx(0.1 / 0.9, rel=1e-6)


def test_the_best_cycle_can_end_where_demand_reaches_the_production_rate():
    tables = {
        "demand": {"kind": "exponential", "rate": 262.7, "growth": 1.598},
        "decay": {"kind": "weibull", "scale": 0.4355, "shape": 0.65},
        "shortage": {"kind": "full"},
        "costs": {"order": 202.2, "holding": 2.037, "decay": 1.135, "backorder": 5.983},
        "production": {"rate": 1377.0},
    }
    result = solve_problem(Problem(perishopt.load(tables), charges=Charges(peak_stock=0.885)), Settings())
    assert result.policy["cycle_length"] == pytest.approx(math.log(1377 / 262.7) / 1.598, rel=1e-6)


def test_no_waste_at_all_cannot_be_met_by_a_very_short_cycle():
    instance = perishopt.load("eoq").with_values({"decay.rate": 1e-3, "limits.waste": 0})
    assert perishopt.solve(instance).status == "infeasible"


def test_losing_every_sale_can_beat_production():
    tables = {
        "demand": {"kind": "linear", "ramp_end": 0.3682, "rate": 8018, "slope": 3191},
        "decay": {"kind": "weibull", "scale": 0.03402, "shape": 0.52},
        "shortage": {"kind": "exponential", "impatience": 0.1483},
        "costs": {"order": 1574000, "holding": 0.6791, "backorder": 5.259, "lost_sale": 10.19},
        "production": {"multiple": 4.053},
    }
    result = perishopt.solve(tables)
    assert result.status == "unbounded" and "losing sales" in result.message


def test_a_price_that_matches_demand_to_production_saves_every_set_up():
    # At a price of 40, selling the whole output earns 2,400. At 50, it is 2,500 less some 300 for set-ups and stock.
    tables = {
        "objective": "profit",
        "demand": {"kind": "price", "rate": 100, "price_slope": 1},
        "production": {"rate": 60},
        "costs": {"order": 500, "holding": 10},
    }
    result = perishopt.solve(tables)
    assert result.status == "unbounded" and "without a stop" in result.message


@pytest.mark.slow
@pytest.mark.parametrize(("cost", "status"), [(48, "unbounded"), (49, "optimal")])
def test_exploding_demand_pays_only_if_the_last_sales_outweigh_the_waste(cost, status):
    """Demand grows as exp(8.3 t). The fill rate allows a last shortage of about 0.0508."""
    instance = frozen("random-42-105").with_values({"costs.decay": cost})
    far = perishopt.evaluate(instance, stockout=32 - 0.0508, cycle_length=32)
    assert far.feasible and (far.objective > 1e100) == (status == "unbounded")
    assert perishopt.solve(instance).status == status


@pytest.mark.filterwarnings("ignore::perishopt.InstanceWarning")
@pytest.mark.parametrize(
    ("instance", "far_better"),
    [
        pytest.param(
            frozen("random-42-305"),
            {"stockout": 2900, "cycle_length": 3000},
            id="a short shortage ends a very long cycle",
        ),
        pytest.param(
            frozen("formulas-42-436"), {"cycle_length": 0.1, "ending_stock": 1e18}, id="credit grows with the stock"
        ),
    ],
)
def test_a_local_optimum_does_not_hide_an_endless_gain(instance, far_better):
    known = perishopt.evaluate(instance, **far_better)
    assert known.feasible and known.objective > 1e5
    assert perishopt.solve(instance).status == "unbounded"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["random-42-591", "random-44-1052"], ids=["endless production", "endless shortage"])
def test_the_dense_search_sees_a_gain_that_shows_only_in_very_long_cycles(name):
    instance = frozen(name)
    outcome = judge(instance, perishopt.solve(instance))
    assert (outcome.status, outcome.refutation) == ("unbounded", "")


def test_an_endless_cycle_is_found_beside_the_border_of_a_fill_rate():
    instance = frozen("random-46-87")
    far = perishopt.evaluate(instance, stockout=1000, cycle_length=1e5)
    assert far.feasible and far.objective < 0.1 * perishopt.evaluate(instance, stockout=4.8, cycle_length=5.4).objective
    assert perishopt.solve(instance).status == "unbounded"


@pytest.mark.slow
def test_the_best_of_several_dips_along_a_decision():
    """A dense search found this profit."""
    assert perishopt.solve(frozen("formulas-47-189")).objective == pytest.approx(20964.765, rel=1e-7)


def test_free_rented_space_gives_an_endless_cycle_whatever_may_be_left_over():
    tables = {"demand": {"rate": 100}, "decay": {"rate": 0.1}, "costs": {"order": 100, "holding": 1, "purchase": 2}}
    result = perishopt.solve(tables | {"rented": {"own_capacity": 50}, "leftover": {"fate": "kept"}})
    assert result.status == "unbounded"


def test_a_case_that_overflows_throughout_cannot_win():
    near = perishopt.load("two-warehouse-b").with_values({"decay.scale": 2, "decay.shape": 4, "rented.decay": None})
    far = near.with_values({"rented.decay.rate": 0.1, "rented.decay.onset": 8})
    assert perishopt.solve(far).objective == pytest.approx(perishopt.solve(near).objective, rel=1e-7)


@pytest.mark.slow
def test_a_limit_that_binds_in_the_model_must_bind_in_fact():
    tables = {
        "objective": "profit",
        "demand": {"rate": 0.85973},
        "decay": {"kind": "weibull_density", "scale": 8.296e-05, "shape": 2.93},
        "shortage": {"kind": "exponential", "impatience": 0.02245},
        "costs": {"order": 361, "purchase": 1.59, "holding": 0.07148, "decay": 1.729, "backorder": 0.02289},
        "production": {"multiple": 1.863},
        "price": {"value": 27.77},
    }
    instance = perishopt.load(tables).with_values({"costs.lost_sale": 15.59})
    limited = perishopt.solve(instance.with_values({"limits.capacity": 33.17}))
    extended = perishopt.solve(instance, extend=lambda model: model.peak_stock.setub(33.17))
    for result in (limited, extended):
        assert result.quantities["peak_stock"] == pytest.approx(33.17, rel=1e-6)


def test_a_fixed_cycle_that_production_cannot_supply():
    values = {"demand.kind": "linear", "demand.slope": 1e5, "fix.cycle_length": 2}
    assert perishopt.solve(perishopt.load("epq").with_values(values)).status == "infeasible"


def test_selling_nothing_is_no_start_but_can_be_the_answer():
    assert perishopt.solve(frozen("random-1-809")).status == "optimal"
    values = {"horizon": None, "costs.purchase": 90, "limits.cycle_length": 2}
    assert perishopt.solve(perishopt.load("trade-credit-a").with_values(values)).objective == pytest.approx(-250 / 2)


def test_a_vast_backlog_does_not_hide_a_jump_in_stock():
    priced = perishopt.evaluate("two-warehouse-b", storage="both", stockout=0.01, cycle_length=1e8)
    assert "stock_balance" in priced.violations


def test_the_campaign_refutes_wrong_outcomes():
    instance = perishopt.load("eoq-backorders")
    best = perishopt.solve(instance)
    poor = perishopt.evaluate(
        instance, stockout=best.policy["stockout"], cycle_length=1.01 * best.policy["cycle_length"]
    )
    for wrong in (
        replace(best, policy=poor.policy, objective=poor.objective),
        replace(best, objective=0.999 * best.objective),
        replace(best, status="infeasible"),
        replace(best, status="unbounded"),
    ):
        assert judge(instance, wrong).refutation


def test_a_loss_making_price_stops_where_demand_does():
    values = {
        "decay": None,
        "demand.rate": 683.1545,
        "demand.price_slope": 9.0331,
        "costs.order": 159.2016,
        "costs.purchase": 91.7949,
        "costs.holding": 1.2354,
        "credit.period": 0.0482,
        "credit.interest_charged": 0.1471,
        "credit.interest_earned": 0.0755,
        "horizon.length": 2.6635,
        "horizon.inflation": 0.032,
    }
    result = perishopt.solve(perishopt.load("trade-credit-a").with_values(values))
    assert result.policy["cycles"] == 4
    assert result.policy["price"] == pytest.approx(683.1545 / 9.0331 / math.exp(0.032 * 2.6635 / 4), rel=1e-6)


def test_a_capacity_holds_where_stock_peaks_inside_a_production_run():
    # Stock is (P - a)t - bt²/2 while producing against demand a + bt, so it tops at (P - a)²/2b = 50.
    instance = {
        "objective": "profit",
        "demand": {"kind": "linear", "rate": 100, "slope": 100},
        "production": {"rate": 200},
        "costs": {"order": 10, "holding": 1},
        "price": {"value": 5},
        "fix": {"production_stop": 1.4},
    }
    assert perishopt.solve(instance | {"limits": {"capacity": 50.0001}}).quantities["peak_stock"] == pytest.approx(
        50, 1e-8
    )
    assert perishopt.solve(instance | {"limits": {"capacity": 49.999}}).status == "infeasible"


def test_the_peak_inside_a_production_run_with_decay():
    # I' = 70 - 90t - 0.3·I has the solution k(1 - exp(-0.3t)) - 300t.
    k = (70 + 300) / 0.3
    top = math.log(0.3 * k / 300) / 0.3
    tables = {
        "demand": {"kind": "linear", "rate": 60, "slope": 90},
        "production": {"rate": 130},
        "decay": {"rate": 0.3},
    }
    priced = perishopt.evaluate(tables | {"costs": {}}, stockout=1.45)
    assert priced.quantities["peak_stock"] == pytest.approx(k * -math.expm1(-0.3 * top) - 300 * top, rel=1e-8)


def test_shadow_prices_of_a_bound_and_of_a_count():
    def solved(highest):
        return perishopt.solve("trade-credit-a", extend=lambda model: model.price.setub(highest))

    gain = (solved(45.01).objective - solved(44.99).objective) / 0.02
    assert solved(45).shadow_prices == pytest.approx({"price": gain}, rel=1e-4)
    assert perishopt.solve("trade-credit-a", extend=lambda model: model.cycles.setlb(40)).shadow_prices == {
        "cycles": None
    }


def test_an_answer_does_not_depend_on_earlier_solves():
    instance = perishopt.load("weibull3-a")
    forget_models()
    first = perishopt.solve(instance).to_dict()
    perishopt.solve(instance.with_values({"costs.order": 3000}))
    assert perishopt.solve(instance).to_dict() == first


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_pyomo_transforms_the_model_as_it_is_built(transformation):
    model = perishopt.build_model("two-warehouse-b")
    pyo.TransformationFactory(transformation).apply_to(model)
    assert not any(disjunction.active for disjunction in model.epoch_of.values())
