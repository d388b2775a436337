"""The families with many degrees of freedom, against a separate integrator; the bounds; and the KKT residual."""

import math
import tomllib
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import linprog, lsq_linear

import perishopt
from perishopt.benchmarking import problems
from perishopt.benchmarking.problem_set.bounds import with_bound
from perishopt.benchmarking.problem_set.models.plans import instance_of_row, rows_of
from perishopt.benchmarking.problem_set.nlp import build_nlp
from perishopt.benchmarking.regenerate import draw
from perishopt.benchmarking.running.kkt import KKTResidual, least_residual
from perishopt.solvers.local.ipopt import Ipopt
from perishopt.solvers.translation.program import Program


def solved(name):
    (problem,) = problems(name)
    model = problem.model()
    pyo.SolverFactory("perishopt.ipopt").solve(model, options={"tol": 1e-10, "bound_relax_factor": 0})
    return problem, tomllib.loads(problem.text()), model


def demand_in(data, k):
    weekly, slow = math.sin(2 * math.pi * k / 7), math.sin(2 * math.pi * k / data["season"])
    return data["demand"] * (1 + data["weekly_swing"] * weekly) * (1 + data["swing"] * slow)


def integrated(stock, inflow, outflow_rate):
    """The stock after one period, and its integral."""
    path = solve_ivp(lambda _, y: [inflow - outflow_rate * y[0], y[0]], (0, 1), [stock, 0], rtol=1e-11, atol=1e-11)
    return path.y[:, -1]


def test_enough_problems_have_many_degrees_of_freedom():
    large = [problem for problem in problems() if problem.freedom >= 20 and math.isfinite(problem.best_known)]
    assert sum(problem.variables <= 1000 for problem in large) >= 60
    assert all(problems(family)[-1].freedom >= 2000 for family in ("pricing", "production", "limits"))


@pytest.mark.parametrize("name", ["production-001", "production-002", "production-003"])
def test_a_production_plan_costs_its_best_known_value_by_a_separate_integrator(name):
    problem, shown, model = solved(name)
    data, rates = shown["parameters"], [rate.value for rate in model.rate.values()]
    stock = opening = model.stock[len(rates) - 1].value
    cost, usual = 0.0, data["demand"]
    for k, rate in enumerate(rates):
        effort = model.effort[k].value if "effort_cost" in data else 0.0
        hazard = data["hazard"] * math.exp(-effort)
        stock, held = integrated(stock, rate - demand_in(data, k), hazard)
        assert -1e-6 * usual <= stock <= data["most_stock"] * (1 + 1e-6)
        cost += data["unit_cost"] * rate + data["wear_cost"] * usual * (rate / usual) ** data["wear_power"]
        cost += data["change_cost"] * (rate - rates[k - 1]) ** 2 / usual + data.get("effort_cost", 0) * effort
        cost += (data["holding"] + data["disposal"] * hazard) * held
    assert stock == pytest.approx(opening, abs=1e-6 * usual)
    assert cost == pytest.approx(problem.best_known, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "response"),
    [
        ("pricing-001", lambda ratio, elasticity: math.exp(-elasticity * (ratio - 1))),
        ("pricing-002", lambda ratio, elasticity: 1 / ratio**elasticity),
        ("pricing-003", lambda ratio, elasticity: 1 - math.tanh(elasticity * (ratio - 1))),
    ],
)
def test_prices_earn_their_best_known_value_by_a_separate_integrator(name, response):
    problem, shown, model = solved(name)
    data, prices = shown["parameters"], np.array([price.value for price in model.price.values()])
    weights = data["memory"] ** np.arange(len(prices))  # of the prices 1, 2, ... periods ago, round the horizon
    profit = 0.0
    for first, order in model.order.items():
        stock, sold = order.value, 0.0
        for age, k in enumerate(range(first, first + data["interval"])):
            reference = np.average(prices[k - 1 - np.arange(len(prices))], weights=weights)
            appeal = data["reference_effect"] * (reference - prices[k]) / data["price"] - data["staleness"] * age
            demand = demand_in(data, k) * response(prices[k] / data["price"], data["elasticity"]) * math.exp(appeal)
            hazard = data["hazard"] * np.diff(np.array([age, age + 1]) ** data["hazard_shape"])[0]
            stock, held = integrated(stock, -demand, hazard + data["display_effect"])
            sales = demand + data["display_effect"] * held
            profit, sold = profit + prices[k] * sales - data["holding"] * held, sold + sales
        assert stock >= -1e-6 * data["demand"]
        profit -= data["purchase"] * order.value + data["disposal"] * (order.value - sold)
    assert profit == pytest.approx(problem.best_known, rel=1e-7)


def test_every_limit_of_a_plan_binds_by_the_independent_check():
    problem, shown, model = solved("limits-003")
    used, cost = dict.fromkeys(shown["limits"], 0.0), 0.0
    for index, item in enumerate(rows_of(shown)):
        stockout, cycle = model.stocked[index].value, (model.stocked[index] + model.short[index])()
        priced = perishopt.evaluate(instance_of_row(item), stockout=stockout, cycle_length=cycle)
        cost, amounts = cost + priced.objective, priced.quantities
        used[f"room {index // 5 + 1}"] += item["volume"] * amounts["peak_stock"]
        used["budget"] += item["purchase"] * amounts["order_quantity"]
        for name, amount in {"deliveries": 1, "waste": amounts["decayed"], "lost sales": amounts["lost"]}.items():
            used[name] += amount / cycle
    assert len(used) == 6 and used == pytest.approx(shown["limits"], rel=1e-6)
    assert cost == pytest.approx(problem.best_known, rel=1e-7)


@pytest.mark.parametrize("name", ["infeasible-001", "infeasible-002", "infeasible-003", "infeasible-004"])
def test_a_linear_program_confirms_that_no_production_plan_wastes_so_little(name):
    shown = tomllib.loads(problems(name)[0].text())
    data, count = shown["parameters"], shown["size"]
    demand, kept = np.array([demand_in(data, k) for k in range(count)]), math.exp(-data["hazard"])
    share, same = (1 - kept) / data["hazard"], np.eye(count)
    balance = np.hstack([-share * same, same - kept * np.roll(same, 1, axis=0)])
    bounds = [(0, data["most_rate"])] * count + [(0, data["most_stock"])] * count
    least_made = linprog([1] * count + [0] * count, A_eq=balance, b_eq=-share * demand, bounds=bounds).fun
    assert least_made - demand.sum() > 1.01 * shown["limits"]["waste"]  # what is made and not sold has decayed


@pytest.mark.slow
def test_ipopt_comes_nowhere_near_a_feasible_point_of_an_infeasible_problem():
    for problem in problems("infeasible"):
        nlp = build_nlp(problem._recipe)
        assert nlp.judge(Ipopt()(nlp.posed, nlp.start(0, 0), math.inf).point)[1] > 1e-3, problem.name


@pytest.mark.parametrize("family", ["pricing", "production", "limits"])
def test_drawing_a_model_again_gives_the_table(family):
    fresh, stored = next(draw(family)), problems(family)[0]
    assert (fresh.features, fresh._recipe.get("parameters")) == (stored.features, stored._recipe.get("parameters"))
    assert fresh.best_known == pytest.approx(stored.best_known, rel=1e-6)


def test_no_bound_passes_its_best_known_value():
    bounded = [problem for problem in problems() if problem.bound is not None]
    assert len(bounded) >= 100
    for problem in bounded:
        assert (problem.best_known >= problem.bound) == (problem.sense == "minimise") or math.isinf(problem.bound)


def test_scip_proves_the_eoq_and_refutes_a_wrong_best_known_value(needs):
    needs(perishopt.solvers.backends.describe("scip").available, "PySCIPOpt")
    (problem,), least = problems("eoq"), math.sqrt(2 * 8 * 1300 * 0.225)
    assert (1 - 1e-4) * least < with_bound(problem, 60).bound <= least
    for factor in (0.99, 1.01):
        with pytest.raises(perishopt.InstanceError, match="contradicts"):
            with_bound(replace(problem, best_known=factor * least), 60)


def test_the_kkt_residual_by_hand():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, None)), pyo.Var()
    model.objective = pyo.Objective(expr=(model.x + 1) ** 2 + model.y**2)
    model.floor = pyo.Constraint(expr=model.y >= 1)
    residual = KKTResidual(Program(model).subproblem(scale_rows=False))
    assert residual(np.array([0.0, 1.0])) == pytest.approx(0, abs=1e-12)
    assert residual(np.array([0.0, 0.75])) == pytest.approx(0.25)  # the violation
    assert residual(np.array([0.0, 2.0])) == pytest.approx(2)  # (4 − λ)² + (1·λ)² is least at λ = 2
    model.objective.set_value((model.x - 1) ** 2 + model.y**2)  # the bound's multiplier would be negative
    assert KKTResidual(Program(model).subproblem(scale_rows=False))(np.array([0.0, 1.0])) == pytest.approx(2)


@pytest.mark.parametrize("seed", range(20))
def test_the_multipliers_are_those_of_a_dense_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    gradient, normals = rng.normal(size=8), rng.normal(size=(14, 8))
    normals[3] = normals[2]  # two active rows that say the same
    signed, slacks = np.arange(14) >= 2, np.where(np.arange(14) >= 6, rng.uniform(size=14), 0.0)
    matrix, target = np.vstack([normals.T, np.diag(slacks)]), np.append(-gradient, np.zeros(14))
    dense = lsq_linear(matrix, target, (np.where(signed, 0, -np.inf), np.inf), method="bvls", tol=1e-14)
    found = least_residual(gradient, sparse.csr_array(normals), slacks, signed)
    assert found == pytest.approx(np.abs(dense.fun).max(), rel=1e-6)
