"""A user's own constraints, variables and objective terms, and the model that takes them."""

import math

import pyomo.environ as pyo
import pytest
from matching import near
from pyomo.gdp import Disjunction

import perishopt
from perishopt.solvers.errors import UnsupportedModel


def eoq_cost(quantity):
    return 8 * 1300 / quantity + 0.225 * quantity / 2


def requiring(relation):
    return lambda model: model.add_component("rule", pyo.Constraint(expr=relation(model)))


def either(low, high):
    def extend(model):
        model.lot = Disjunction(expr=[[model.order_quantity <= low], [model.order_quantity >= high]])

    return extend


def in_pallets(size):
    def extend(model):
        model.pallets = pyo.Var(domain=pyo.PositiveIntegers)
        model.whole_pallets = pyo.Constraint(expr=model.order_quantity == size * model.pallets)

    return extend


def above_own_variable(model):
    model.least = pyo.Var(bounds=(1e5, None))
    model.rule = pyo.Constraint(expr=model.order_quantity >= model.least)


def test_a_constraint_on_peak_stock_equals_the_capacity_limit(reference):
    limited = perishopt.solve("capacity-binds")
    extended = perishopt.solve("weibull3-a", extend=requiring(lambda model: model.peak_stock <= 800))
    assert extended.objective == pytest.approx(reference["capacity-binds"]["objective"], rel=1e-6)
    assert extended.policy == near(limited.policy, rel=1e-6)
    assert limited.shadow_prices == pytest.approx({"capacity": 0.558}, abs=5e-4)
    assert extended.shadow_prices == pytest.approx({"rule": 0.558}, abs=5e-4)


@pytest.mark.parametrize(
    ("extend", "quantity"),
    [
        pytest.param(requiring(lambda model: model.order_quantity >= 1e6), 1e6, id="far above"),
        pytest.param(requiring(lambda model: model.order_quantity <= 1e-3), 1e-3, id="far below"),
        pytest.param(requiring(lambda model: model.order_quantity == 1000), 1000, id="equality"),
        pytest.param(requiring(lambda model: model.cost["holding"] <= 2), math.sqrt(4 * 1300 / 0.225), id="cost"),
        pytest.param(lambda model: model.peak_stock.setub(200), 200, id="bound"),
        pytest.param(lambda model: model.cycle_length.fix(0.5), 650, id="fix"),
        pytest.param(in_pallets(125), 250, id="pallets"),
        pytest.param(in_pallets(1e5), 1e5, id="one huge pallet"),
        pytest.param(above_own_variable, 1e5, id="own variable far above"),
        pytest.param(either(100, 500), 500, id="disjunction"),
        pytest.param(either(1, 20_000), 20_000, id="disjunction with both sides far off"),
    ],
)
def test_eoq_with_a_rule_on_the_lot(extend, quantity):
    result = perishopt.solve("eoq", extend=extend)
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(eoq_cost(quantity), rel=1e-6)
    assert result.quantities["order_quantity"] == pytest.approx(quantity, rel=1e-5)


def test_a_far_branch_of_a_disjunction_can_win():
    def bulk_rebate(model):
        model.rebate = pyo.Var(bounds=(0, 1e4))
        model.deal = Disjunction(expr=[[model.rebate <= 0], [model.order_quantity >= 50_000]])
        model.objective.expr -= model.rebate

    assert perishopt.solve("eoq", extend=bulk_rebate).objective == pytest.approx(eoq_cost(50_000) - 1e4, rel=1e-6)


@pytest.mark.parametrize(
    ("term", "order", "holding"),
    [(lambda model: 0.1 * model.peak_stock, 8, 0.425), (lambda model: 1e6 / model.cycle_length, 8 + 1e6, 0.225)],
)
def test_a_term_added_to_the_objective(term, order, holding):
    result = perishopt.solve("eoq", extend=lambda model: model.objective.set_value(model.objective.expr + term(model)))
    assert result.objective == pytest.approx(math.sqrt(2 * order * 1300 * holding), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "extend", "values"),
    [
        ("two-warehouse-b", lambda model: model.stored_in["rented"].indicator_var.fix(True), {"rented.use": "rented"}),
        ("trade-credit-a", lambda model: model.cycles.fix(3), {"fix.cycles": 3}),
        ("trade-credit-a", requiring(lambda model: model.price <= 45), {"price.max": 45}),
        ("epq-ramp", requiring(lambda model: model.peak_stock <= 1), {"limits.capacity": 1}),
        ("singular-hazard", requiring(lambda model: model.stockout <= 0.3), {"limits.shelf_life": 0.3}),
    ],
)
def test_extend_agrees_with_the_same_rule_in_the_instance(name, extend, values):
    expected = perishopt.solve(perishopt.load(name).with_values(values))
    result = perishopt.solve(name, extend=extend)
    assert expected.status == "optimal"
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    assert result.policy == near(expected.policy, rel=1e-4)


def test_a_least_peak_stock_under_production():
    result = perishopt.solve("epq-ramp", extend=requiring(lambda model: model.peak_stock >= 2))
    assert result.status == "optimal", result.message
    assert result.quantities["peak_stock"] == pytest.approx(2, rel=1e-6)


def test_a_constraint_can_bound_an_unbounded_problem_or_leave_no_policy():
    unbounded = perishopt.load("weibull3-b").with_values({"costs.lost_sale": 1, "costs.backorder": 0.5})
    served = perishopt.solve(unbounded, extend=requiring(lambda model: model.fill_rate >= 0.9))
    assert served.quantities["fill_rate"] == pytest.approx(0.9)
    impossible = perishopt.solve("eoq", extend=requiring(lambda model: model.peak_stock <= -1))
    assert impossible.status == "infeasible" and "extend" in impossible.message


def test_an_extension_does_not_outlive_its_solve():
    perishopt.solve("eoq", extend=lambda model: model.peak_stock.setub(200))
    assert perishopt.solve("eoq").quantities["peak_stock"] == pytest.approx(304.04678)


@pytest.mark.parametrize(
    "extend",
    [
        pytest.param(requiring(lambda model: pyo.floor(model.peak_stock) <= 800), id="floor"),
        pytest.param(lambda model: model.objective.deactivate(), id="no objective"),
        pytest.param(lambda model: model.parameter["costs.holding"].set_value(5), id="changed data"),
        pytest.param(lambda model: model.limit["capacity"].deactivate(), id="dropped limit"),
    ],
)
def test_what_the_check_cannot_follow_is_refused(extend):
    with pytest.raises(UnsupportedModel):
        perishopt.solve("capacity-binds", extend=extend)


@pytest.mark.parametrize("name", ["epq-ramp", "two-warehouse-b", "trade-credit-a"])
def test_the_model_has_a_component_for_each_decision_and_quantity(name, reference):
    model = perishopt.build_model(name)
    for key in reference[name].keys() - {"costs"}:
        assert model.component(key) is not None, key
    assert set(model.cost) == set(reference[name]["costs"])


def test_the_model_is_a_gdp_that_pyomo_tools_can_solve(reference):
    model = perishopt.build_model("weibull3-a", degree=6, elements=2).clone()
    for (_, epoch), disjunct in model.falls_in.items():
        disjunct.indicator_var.fix(epoch == 1)
    model.stored_in["own"].indicator_var.fix(True)
    pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(model)
    assert pyo.check_optimal_termination(pyo.SolverFactory("perishopt.ipopt").solve(model))
    assert pyo.value(model.objective) == pytest.approx(reference["weibull3-a"]["objective"], rel=1e-6)
    assert model.order_quantity.value == pytest.approx(reference["weibull3-a"]["order_quantity"], rel=1e-4)


@pytest.mark.parametrize("mesh", [{"degree": 0}, {"degree": 21}, {"elements": 5001}, {"elements": 1.5}])
def test_a_mesh_past_its_limits_is_refused(mesh):
    with pytest.raises(perishopt.InstanceError, match=f"^{next(iter(mesh))}: must be a whole number from 1 to"):
        perishopt.build_model("eoq", **mesh)


def test_a_mesh_too_large_to_build_is_refused():
    with pytest.raises(perishopt.InstanceError, match="at most 312, not 5000"):
        perishopt.build_model("weibull3-a", degree=20, elements=5000)
