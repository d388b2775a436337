"""The joint model with a user's own coupling constraints, against formulas and brute force."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy.optimize import minimize

import perishopt
from perishopt.planning import build_joint_model
from perishopt.planning.synthetic import many_item_nlp
from perishopt.solvers.errors import UnsupportedModel

RATE, ORDER, HOLDING = np.array([[2, 4, 4], [10, 5, 15], [0.3, 0.1, 0.2]])  # of three-items


def plan(extend, table="three-items", **limits):
    return perishopt.plan(table, extend=extend, jobs=1, **limits)


def cost(cycles):
    return (ORDER / cycles + HOLDING * RATE * cycles / 2).sum()


def test_a_limit_on_deliveries_is_priced():
    def dock(model):
        model.dock = pyo.Constraint(expr=sum(1 / item.cycle_length for item in model.item.values()) <= 0.5)

    found = plan(dock)
    cycles = np.sqrt(2 * (ORDER + found.shadow_prices["dock"]) / (HOLDING * RATE))
    assert (1 / cycles).sum() == pytest.approx(0.5, rel=1e-6)
    assert (found.status, found.objective) == ("optimal", pytest.approx(cost(cycles), rel=1e-6))
    assert "combination" not in found.message


def test_a_common_cycle():
    def together(model):
        model.cycle = pyo.Var()
        model.together = pyo.Constraint(list(model.item), rule=lambda m, name: m.item[name].cycle_length == m.cycle)

    found = plan(together, capacity=25)
    assert found.table["cycle_length"].tolist() == pytest.approx([2.5] * 3)
    assert (found.status, found.objective) == ("optimal", pytest.approx(cost(2.5)))
    assert found.shadow_prices["capacity"] == pytest.approx((30 / 2.5**2 - 0.9) / 10, rel=1e-6)


def test_a_constraint_that_cannot_be_priced_apart():
    def product(model):
        model.product = pyo.Constraint(expr=model.item["A"].order_quantity * model.item["B"].order_quantity <= 30)

    room = {"type": "ineq", "fun": lambda t: [25 - RATE @ t, 30 - 8 * t[0] * t[1]]}
    best = minimize(cost, np.ones(3), bounds=[(0.1, 9)] * 3, constraints=room, method="SLSQP", tol=1e-12)
    found = plan(product, capacity=25)
    assert (found.status, found.objective) == ("optimal", pytest.approx(best.fun, rel=1e-7))


def test_whole_rooms_to_rent():
    def rooms(model):
        model.rooms = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 9), initialize=1)
        model.in_rooms = pyo.Constraint(expr=model.used["capacity"] <= 10 * model.rooms)
        model.objective.expr += 2 * model.rooms

    totals = [perishopt.plan("three-items", capacity=10 * n, jobs=1).objective + 2 * n for n in range(1, 6)]
    found = plan(rooms)
    assert (found.status, found.objective) == ("optimal", pytest.approx(min(totals), rel=1e-7))


def test_a_constraint_can_move_items_to_other_cases_and_time_scales():
    decay = {"decay.kind": "weibull", "decay.scale": 0.3, "decay.shape": 2, "decay.location": [0.3, 0.4]}
    table = pd.DataFrame({"name": ["a", "b"], "demand.rate": [100, 200], "costs.order": 50, "costs.holding": 1} | decay)
    for level in (40, 0.2):

        def shelf(model, level=level):
            model.shelf = pyo.Constraint(expr=sum(item.peak_stock for item in model.item.values()) <= level)

        found, expected = plan(shelf, table), perishopt.plan(table, capacity=level, jobs=1)
        assert (found.status, found.objective) == ("optimal", pytest.approx(expected.objective, rel=1e-7))
        assert found.shadow_prices["shelf"] == pytest.approx(expected.shadow_prices["capacity"], rel=1e-5)


def test_a_constraint_can_give_an_item_its_optimum():
    table = pd.DataFrame({"name": ["salt"], "demand.rate": 100, "costs.order": 50})
    found = plan(lambda model: model.item["salt"].order_quantity.setub(4000), table)
    assert (found.status, found.objective) == ("optimal", pytest.approx(50 * 100 / 4000))
    assert plan(lambda model: model.item["salt"].order_quantity.setlb(1), table).status == "unbounded"


def test_a_cycle_that_shrinks_to_nothing_is_no_optimum():
    table = pd.DataFrame({"name": ["free", "dear"], "demand.rate": [1, 2], "costs.order": [0, 1], "costs.holding": 1})
    found = plan(lambda model: model.item["dear"].order_quantity.setub(1), table)
    assert found.table["status"].tolist() == ["unbounded", "unplanned"]


def test_constraints_that_cannot_be_met():
    found = plan(lambda model: model.item["A"].order_quantity.setlb(30), capacity=25)
    assert (found.status, found.objective) == ("infeasible", None)


@pytest.mark.parametrize(
    "extend",
    [
        lambda model: model.limit["capacity"].deactivate(),
        lambda model: model.objective.deactivate(),
        lambda model: model.item["A"].parameter["costs.order"].set_value(1),
        lambda m: m.add_component("either", Disjunction(expr=[[m.item[n].stockout <= 1] for n in "AB"])),
    ],
)
def test_changes_that_the_search_cannot_honour_are_refused(extend):
    with pytest.raises(UnsupportedModel):
        plan(extend, capacity=25)


def test_a_long_table_is_refused_at_once():
    with pytest.raises(perishopt.InstanceError, match="at most 50"):
        plan(lambda model: None, pd.DataFrame({"demand.rate": [1] * 51, "costs.order": 1, "costs.holding": 1}))


def test_the_model_can_be_solved_with_plain_pyomo():
    model = build_joint_model("three-items", capacity=25)
    for item in model.item.values():
        for disjunct in (*item.stored_in.values(), *item.falls_in.values()):
            disjunct.indicator_var.fix(True)
    pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("perishopt.ipopt").solve(model))
    assert [round(item.order_quantity.value, 2) for item in model.item.values()] == [6.34, 7.09, 11.57]


def test_the_benchmark_nlp_starts_consistent_and_ends_at_its_capacity():
    model = many_item_nlp(3)
    for item in model.item.values():
        for row in (*item.dynamics.values(), *item.definition.values()):
            assert math.isclose(*map(pyo.value, row.expr.args), rel_tol=1e-9, abs_tol=1e-9)
    pyo.assert_optimal_termination(pyo.SolverFactory("perishopt.ipopt").solve(model))
    assert pyo.value(model.used["capacity"]) == pytest.approx(model.limit["capacity"].ub)
