"""What works on the built-in laws works on the gallery's formula models, judged by optima found by other code."""

import importlib.util
import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from reference import FORMULAS
from scipy.optimize import brentq, minimize_scalar

import perishopt
from perishopt.solvers.backends import describe
from perishopt.studies import profile

slow = pytest.mark.slow
# Between them: a whole number, a disjunction, a moving breakpoint, free stock levels and leftovers.
VARIED = ("cash-discount", "markdown", "stock-power")
every_model = pytest.mark.parametrize("name", FORMULAS)
a_few_unless_slow = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in VARIED else slow) for name in FORMULAS]
)


def optimum(name, rel=2e-6):
    return pytest.approx(FORMULAS[name]["objective"], rel=rel)


def changed(name, values):
    return perishopt.load(name).with_values(values)


def stock_cost(cycle, demand, hazard, order, holding, purchase=0, decay=0):
    """The cost per unit time under constant demand and decay."""
    held = demand * (math.expm1(hazard * cycle) - hazard * cycle) / hazard**2
    return (order + (holding + (purchase + decay) * hazard) * held) / cycle + purchase * demand


@every_model
def test_evaluate_prices_the_known_policy(name, command):
    known = FORMULAS[name]
    ran = command("evaluate", name, *(f"{key}={level}" for key, level in known["policy"].items()), "--json")
    priced = json.loads(ran.out)
    assert (priced["violations"], priced["objective"]) == ({}, optimum(name))
    assert priced["quantities"] == pytest.approx(priced["quantities"] | known["quantities"], rel=1e-6, abs=1e-6)


@a_few_unless_slow
@pytest.mark.slow
def test_fixing_any_decision_at_its_best_value_keeps_the_optimum(name):
    known = FORMULAS[name]
    levels = known["policy"] | {"order_quantity": known["quantities"]["order_quantity"]}
    for key in levels.keys() - ({"cycle_length"} if "cycles" in levels else set()):
        assert perishopt.solve(changed(name, {f"fix.{key}": levels[key]})).objective == optimum(name), key


def test_a_sweep_of_a_fixed_decision_chooses_the_others_afresh():
    table = perishopt.sweep("controlled-decay", {"fix.theta": [0.05, 0.4, 1]}, jobs=1)
    for theta, found in zip(table["theta"], table["objective"], strict=True):
        rates = (100 - 25 * theta, theta, 50, 8 + 13 * (1 - theta) ** 2, 0, 10)
        assert found == pytest.approx(minimize_scalar(stock_cost, bounds=(0.01, 5), args=rates).fun, rel=1e-7)
    assert table["theta"].tolist() == [0.05, 0.4, 1]


@a_few_unless_slow
@pytest.mark.slow
def test_extend_can_bound_the_stocks_integral(name):
    def area(result):
        return np.trapezoid(result.trajectory.stock, result.trajectory.time)

    least = 1.2 * area(perishopt.solve(name))

    def keep_more(model):
        model.display_rule = pyo.Constraint(expr=model.stock_integral >= least)

    extended = perishopt.solve(name, extend=keep_more)
    stated = perishopt.solve(changed(name, {"constraints.display": f"integral(stock) >= {least}"}))
    assert extended.status == stated.status == "optimal"
    assert extended.objective == pytest.approx(stated.objective, rel=2e-6)
    assert area(extended) >= 0.999 * least


def test_extend_can_bound_the_stock_at_a_named_breakpoint():
    def little_unpaid(model):
        model.unpaid = pyo.Constraint(expr=model.stock_at["M"] <= 10)

    result = perishopt.solve("two-level-credit", extend=little_unpaid)
    assert result.policy["cycle_length"] == pytest.approx(0.15 + math.log1p(0.2 * 10 / 1000) / 0.2, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "key", "time"),
    [
        ("markdown", "markdown_at", lambda policy: policy["markdown_at"]),
        ("two-rate-production", "0.6*production_stop", lambda policy: 0.6 * policy["production_stop"]),
        ("order-linked-credit", "credit_period", lambda policy: 0.1),
    ],
)
def test_extend_can_bound_the_stock_at_a_moving_breakpoint(name, key, time):
    def level(result):
        return np.interp(time(result.policy), result.trajectory.time, result.trajectory.stock)

    least = 1.1 * level(perishopt.solve(name))

    def keep_more(model):
        model.display_rule = pyo.Constraint(expr=model.stock_at[key] >= least)

    assert level(perishopt.solve(name, extend=keep_more)) == pytest.approx(least, rel=1e-4)


@a_few_unless_slow
@pytest.mark.slow
def test_sensitivity_to_every_number(name):
    table = perishopt.sensitivity(name, steps=[-20, 20], jobs=1).set_index(["parameter", "step"])
    assert table.objective["base", 0] == optimum(name)
    # More demand breaks the carbon cap, and in a longer cycle the trapezoid falls below zero.
    broken = {"carbon-cap": [("demand.rate", 20)], "trapezoid": [("fix.cycle_length", 20)]}.get(name, [])
    assert table.status[table.status != "optimal"].to_dict() == dict.fromkeys(broken, "infeasible")
    sense = -1 if perishopt.load(name).objective == "profit" else 1
    for key in {"costs.order", "costs.holding"} & set(table.index.levels[0]):
        assert sense * table.objective[key, -20] < sense * table.objective["base", 0] < sense * table.objective[key, 20]


@pytest.mark.parametrize("highest", [12.5, 100, 1e4])
def test_prices_at_which_demand_is_negative_change_nothing(highest):
    assert perishopt.solve(changed("price-and-age", {"price.max": highest})).objective == optimum("price-and-age")


@pytest.mark.parametrize(
    ("name", "values"),
    [("controlled-decay", {"parameters.beta": 250}), ("price-and-age", {"price.max": 14.4, "costs.order": 5000})],
)
def test_a_decision_that_can_stop_all_demand_leaves_only_the_order_cost(name, values):
    result = perishopt.solve(changed(name, values))
    assert result.status == "unbounded" and "as the cycle grows" in result.message


@slow
@every_model
@pytest.mark.parametrize("solver", ["cyipopt", "pounce", "uno", "sleqp", "sqp", "slsqp", "trust-constr"])
def test_every_local_solver(solver, name, needs):
    needs(describe(solver).available, solver)
    assert perishopt.solve(name, solver=solver).objective == optimum(name)


@a_few_unless_slow
@pytest.mark.parametrize("strategy", ["bigm", "hull", pytest.param("gdpopt", marks=slow)])
@pytest.mark.slow
def test_every_strategy(strategy, name):
    result = perishopt.solve(name, strategy=strategy)
    hit = result.strategy["objective"] == optimum(name)
    assert result.status == ("optimal" if hit else "failed")
    # A tangent to cycles·cycle_length = horizon can cut off the best number of cycles.
    assert hit or (strategy, name) == ("gdpopt", "discounted-horizon")


@slow
@every_model
def test_scip_proves_the_optimum(name, needs):
    needs(importlib.util.find_spec("pyscipopt"), "PySCIPOpt")
    result = perishopt.solve(name, certify=True)
    sense = -1 if result.instance.objective == "profit" else 1
    assert result.certificate["proved"] and result.certificate["bound"] == optimum(name, 1e-4)
    assert sense * result.certificate["bound"] <= sense * FORMULAS[name]["objective"]


def test_scip_takes_every_function_of_the_language(needs):
    needs(importlib.util.find_spec("pyscipopt"), "PySCIPOpt")

    def fee(cycle):
        return 9 * math.tanh(4 * cycle) + math.sin(cycle) * math.cos(cycle) + math.log(1 + math.sqrt(cycle))

    text = "9*tanh(4*T) + sin(T)*cos(T) + log(1 + sqrt(T)) + abs(T - 1) + exp(-T)"
    result = perishopt.solve(changed("eoq", {"definitions.T": "cycle_length", "extra_costs.fee": text}), certify=True)
    cycles = np.linspace(0.05, 2, 20_000)
    best = min((8 + fee(t) + abs(t - 1) + math.exp(-t)) / t + 0.225 * 1300 * t / 2 for t in cycles)
    assert result.certificate["proved"] and result.certificate["bound"] <= best
    assert result.objective == pytest.approx(best, rel=1e-6)


@a_few_unless_slow
@pytest.mark.slow
def test_the_plots_show_the_known_policy(name, monkeypatch):
    monkeypatch.setattr(profile, "_POINTS", 5)
    known, result = FORMULAS[name], perishopt.solve(name)
    (stock,) = (line for line in result.plot_stock(Figure().add_subplot()).lines if line.get_label() == "stock")
    assert max(stock.get_ydata()) == pytest.approx(known["quantities"]["peak_stock"], rel=1e-3)
    for decision in (*result.instance.decisions.named, "stockout" if result.instance.shortage else "cycle_length"):
        lines = result.plot_cost(decision, Figure().add_subplot()).lines
        curve = np.concatenate([line.get_xydata() for line in lines if line.get_marker() != "*"])
        best = curve[np.nanargmax(curve[:, 1] * (1 if result.instance.objective == "profit" else -1))]
        assert best.tolist() == [pytest.approx(known["policy"][decision], rel=1e-3), optimum(name)]


@slow
@every_model
def test_the_report_has_the_optimum_and_the_mathematics(name, command, tmp_path, monkeypatch):
    monkeypatch.setattr(profile, "_POINTS", 5)
    ran = command("solve", name, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (ran.code, "warning" in ran.err) == (0, False)
    assert f"{FORMULAS[name]['objective']:.10g}"[:7] in page and "<math" in page
    assert page.count("data:image/svg+xml") >= 3


@every_model
@pytest.mark.slow
def test_compare_prices_a_stated_policy(name):
    known, instance = FORMULAS[name], perishopt.load(name)
    stated = {f"closed_forms.mine.decisions.{key}": f"2 * {level / 2}" for key, level in known["policy"].items()}
    (row,) = perishopt.compare(instance.with_values(stated)).rows  # no built-in form models these
    assert (row.name, row.true_objective) == ("mine", optimum(name))
    assert row.regret == pytest.approx(0, abs=2e-6 * known["objective"])


def test_the_regret_of_ignoring_a_quantity_discount():
    stated = {"closed_forms.plain.decisions.cycle_length": "sqrt(2*costs.order / (1000 * (2 + 10*decay.rate)))"}
    row = perishopt.compare(changed("quantity-discount", stated)).rows[0]
    threshold = brentq(lambda cycle: 1000 * math.expm1(0.2 * cycle) / 0.2 - 300, 0.1, 1)
    true, best = stock_cost(0.05**0.5, 1000, 0.2, 100, 2, 10), stock_cost(threshold, 1000, 0.2, 100, 1.96, 9.8)
    assert (row.true_objective, row.regret) == pytest.approx((true, true - best), rel=1e-5)
