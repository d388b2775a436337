"""The solver layer on GDPs that have nothing to do with inventory."""

import ast
import importlib.util
import math
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

from perishopt.solvers import strategies
from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.gdp.singular_terms import move_singular_terms
from perishopt.solvers.global_bounds.factored import Factored, value_of
from perishopt.solvers.global_bounds.intervals import Intervals
from perishopt.solvers.local.attempt import Attempt
from perishopt.solvers.strategies import prepare
from perishopt.solvers.translation.program import Program

ROUTES = [("enumerate", None), ("bigm", None), ("hull", None), ("gdpopt", None), ("bigm", "scip"), ("hull", "scip")]
CLASSES = [(2750, 3000, 0, 10), (1500, 15000, 10, 25), (600, 46500, 25, 50)]  # slope, fixed cost, range of area
ISLANDS = {"west": (-4, 1, 1), "north": (1, 5, 2), "east": (6, -2, 2.5)}  # centre and radius


@pytest.fixture
def scip(needs):
    needs(importlib.util.find_spec("pyscipopt"), "PySCIPOpt")


def nearest_island():
    model = pyo.ConcreteModel()
    model.x, model.y = (pyo.Var(bounds=(-10, 10), initialize=1) for _ in range(2))
    model.on = Disjunct(list(ISLANDS))
    for name, (x, y, radius) in ISLANDS.items():
        model.on[name].inside = pyo.Constraint(expr=(model.x - x) ** 2 + (model.y - y) ** 2 <= radius**2)
    model.landing = Disjunction(expr=list(model.on.values()))
    model.distance = pyo.Objective(expr=model.x**2 + model.y**2)
    return model


def two_speeds():
    model = pyo.ConcreteModel()
    model.limit = pyo.Param(initialize=2, mutable=True)
    model.speed = pyo.Var(bounds=(0, 10), initialize=1)
    model.gear = Disjunction(expr=[[model.speed == model.limit], [model.speed >= 7]])
    model.gain = pyo.Objective(expr=30 - (model.speed - 5) ** 2, sense=pyo.maximize)
    return model


def route(request, strategy, solver):
    if solver == "scip":
        request.getfixturevalue("scip")
    return lambda model: prepare(model, strategy, solver)(60)


@pytest.mark.parametrize(("strategy", "solver"), ROUTES[:-1])
def test_every_strategy_lands_on_the_nearest_island(request, strategy, solver):
    model = nearest_island()
    claimed = route(request, strategy, solver)(model)
    assert claimed.claim == "converged"
    assert claimed.objective == pytest.approx((math.hypot(1, 5) - 2) ** 2, rel=1e-5)
    assert pyo.value(model.distance) == pytest.approx(claimed.objective)
    assert model.on["north"].binary_indicator_var.value == pytest.approx(1)


@pytest.mark.parametrize(("strategy", "solver"), ROUTES)
@pytest.mark.slow
def test_every_strategy_maximises_and_sees_infeasibility(request, strategy, solver):
    solve = route(request, strategy, solver)
    assert solve(two_speeds()).objective == pytest.approx(26, rel=1e-6)
    model = two_speeds()
    model.between = pyo.Constraint(expr=(3, model.speed, 6))
    claimed = solve(model)
    assert (claimed.claim, claimed.objective) == ("infeasible", None)


def test_a_disjunct_on_an_unbounded_variable_is_refused():
    model = two_speeds()
    model.speed.setub(None)
    with pytest.raises(UnsupportedModel, match="'speed' is used in a disjunct"):
        prepare(model, "bigm")


def exchangers():
    """Grossmann and Trespalacios (2013): three heat exchangers, each in one of three classes of size."""
    model = pyo.ConcreteModel()
    hot, cold = model.hot, model.cold = pyo.Var(bounds=(350, 400)), pyo.Var(bounds=(450, 500))
    area = model.area = pyo.Var(range(3), bounds=(0, 50), initialize=1)
    model.price = pyo.Var(range(3), bounds=(0, 1e5))
    duties = [10 * (500 - hot), 10 * (hot - 340), 7.5 * (560 - cold)]
    rates = [0.75 * (150 + hot - cold), 0.25 * (hot - 280), 0.5 * (640 - cold)]
    model.transfer = pyo.Constraint(range(3), rule=lambda _, i: duties[i] == rates[i] * area[i])
    model.balance = pyo.Constraint(expr=duties[0] == 7.5 * (cold - 350))
    model.size = Disjunction(
        range(3),
        rule=lambda m, i: [
            [m.price[i] == slope * area[i] ** 0.6 + fixed, area[i] >= low, area[i] <= high]
            for slope, fixed, low, high in CLASSES
        ],
    )
    model.cost = pyo.Objective(expr=sum(model.price.values()) + 20 * duties[1] + 80 * duties[2])
    return model


def least_cost_of_exchangers():
    """One temperature settles everything, so scan it."""
    hot = np.linspace(387.5, 400, 1_000_001)
    cold = 350 + (500 - hot) / 0.75
    duties = np.array([10 * (500 - hot), 10 * (hot - 340), 7.5 * (560 - cold)])
    area = duties / [0.75 * (150 + hot - cold), 0.25 * (hot - 280), 0.5 * (640 - cold)]
    prices = [np.where((low <= area) & (area <= high), a * area**0.6 + b, np.inf) for a, b, low, high in CLASSES]
    return (np.min(prices, axis=0).sum(0) + 20 * duties[1] + 80 * duties[2]).min()


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["enumerate", "bigm", "hull", "gdpopt"])
def test_every_strategy_sizes_the_exchangers(strategy):
    claimed = prepare(exchangers(), strategy)(60)
    assert (claimed.claim, claimed.objective) == ("converged", pytest.approx(least_cost_of_exchangers(), rel=1e-6))


@pytest.mark.parametrize(
    ("term", "lowest", "least"),
    [
        (pyo.sqrt, 0, 4),
        (pyo.log, 1, math.exp(2)),
        (lambda x: 4 - 6 * x**-1, 1, 3),
        (lambda x: 4 - 6 / x, 1, 3),
        (lambda x: (x - 1) ** 0.5, 1, 5),
    ],
)
def test_the_hull_takes_a_term_that_is_singular_at_zero(term, lowest, least):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(lowest, 10), initialize=2)
    model.choice = Disjunction(expr=[[term(model.x) >= 2], [model.x >= 9]])
    model.size = pyo.Objective(expr=model.x)
    claimed = prepare(model, "hull")(60)
    assert (claimed.claim, claimed.objective) == ("converged", pytest.approx(least, rel=1e-6))


def test_a_root_that_only_its_disjunct_defines_does_not_bind_the_others():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-5, 10), initialize=2)
    model.choice = Disjunction(expr=[[model.x >= 0, pyo.sqrt(model.x) >= 2], [model.x <= -1]])
    model.size = pyo.Objective(expr=model.x)
    move_singular_terms(model)
    assert list(model.component_data_objects(pyo.Constraint)) == []


@pytest.mark.parametrize("strategy", ["bigm", "hull"])
def test_bonmins_word_for_infeasibility_is_not_taken(strategy, monkeypatch):
    monkeypatch.setattr(strategies, "bonmin", lambda problem, start, seconds: Attempt("infeasible", start - 99))
    assert prepare(two_speeds(), strategy)(60).claim == "failed"


@pytest.mark.parametrize(("strategy", "solver"), ROUTES)
def test_every_strategy_follows_logic(request, strategy, solver):
    model = two_speeds()
    model.wet, model.slow = pyo.BooleanVar(), pyo.BooleanVar()
    model.rules = pyo.LogicalConstraintList()
    model.rules.add(pyo.exactly(2, model.wet, model.slow))
    model.rules.add(model.wet.implies(model.gear.disjuncts[0].indicator_var))
    model.rules.add(~model.slow).deactivate()
    assert route(request, strategy, solver)(model).objective == pytest.approx(21, rel=1e-6)
    assert model.wet.value is True


@pytest.mark.parametrize("strategy", ["enumerate", "bigm"])
def test_a_big_m_does_not_let_a_constraint_slip(strategy):
    model = pyo.ConcreteModel()
    x, y = model.x, model.y = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(domain=pyo.Binary)
    model.rules = pyo.ConstraintList(rule=iter([x <= 4 + 1e9 * y, x >= 8 - 1e9 * (1 - y)]))
    model.miss = pyo.Objective(expr=(x - 5) ** 2)
    claimed = prepare(model, strategy)(60)
    assert claimed.objective == pytest.approx(1) or (strategy, claimed.claim) == ("bigm", "failed")


def camel():
    """The six-hump camel function, whose least value is -1.0316284535, from the basin of a poor minimum."""
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(bounds=(-3, 3), initialize=1.6)
    y = model.y = pyo.Var(bounds=(-2, 2), initialize=0.57)
    model.height = pyo.Objective(expr=(4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2)
    return Program(model)


def test_the_global_search_leaves_a_poor_basin(scip):
    from perishopt.solvers.global_bounds.branch_and_bound import Gap, GlobalSearch

    program = camel()
    search = GlobalSearch(program.subproblem(), program.point(), Gap(1e-4, 1.0))
    bounds = []
    while search.open:
        search.advance(math.inf, nodes=25)
        bounds.append(search.bound)
    assert search.finished
    assert len(bounds) > 1
    assert bounds == sorted(bounds)
    assert search.objective == pytest.approx(-1.0316284535, abs=1e-8)
    assert -1.0316284535 * (1 + 1.01e-4) <= search.bound <= -1.0316284535


def test_a_model_that_has_lost_feasible_points_proves_nothing(scip, monkeypatch):
    from perishopt.solvers.global_bounds.branch_and_bound import Gap, GlobalSearch

    monkeypatch.setattr(Intervals, "_of_term", lambda self, term: (-0.5, 0.5))
    program = camel()
    search = GlobalSearch(program.subproblem(), program.point(), Gap(1e-4, 1.0))
    search.advance(math.inf)
    assert (search.bound, search.finished, search.open) == (-math.inf, False, False)


def test_factoring_keeps_values_and_intervals_hold_them():
    model = pyo.ConcreteModel()
    x, y, z = model.x, model.y, model.z = [pyo.Var(bounds=bounds) for bounds in ((0.1, 3), (-2, 2), (-9, 9))]
    model.tie = pyo.Constraint(expr=2 * z - x + y == 1)
    parts = [
        x**y + (4 - x) ** 1.5 * (4 - x) ** -2 + pyo.sqrt(3 - y) - (-x) ** 3,
        pyo.exp(0.3 * pyo.log(2 + x) + 1) * (y - z) / (x + y + 3) + abs(y) * pyo.sin(x * z) - pyo.cos(y) ** 2,
        (x * y + 2) / (3 * x + 1) - 5 / (6 * x + 2) + 7,
        pyo.tanh(y - 1) + (y * y + 1e-20) ** 0.75 + (y**2) ** 1.5 + (y**3) ** 2 + (pyo.exp(y) ** 3) ** 0.5,
        y * (4 * (y * y) ** 0.7) ** 0.3 * (1 - x) / ((y * y) ** 0.7) ** 0.3 + x * y**3 / y,
    ]
    model.rows = pyo.ConstraintList(rule=(part <= 1e3 for part in parts))
    model.objective = pyo.Objective(expr=x)
    problem = Program(model).subproblem(scale_rows=False)
    factored = Factored(problem)
    intervals = Intervals(factored)
    forms = [form for _, form, _ in factored.rows[1:6]]
    numerator, denominator = factored.as_ratio(forms[2])
    assert factored.as_ratio(forms[1]) is None
    for x.value, y.value in np.random.default_rng(0).uniform((0.1, -2), (3, 2), (100, 2)).tolist():
        z.value = (1 + x.value - y.value) / 2
        values = factored.values_at(problem.program.point())
        assert [value_of(form, values) for form in forms] == pytest.approx([pyo.value(part) for part in parts])
        assert value_of(numerator, values) / value_of(denominator, values) == pytest.approx(pyo.value(parts[2]))
        assert all(low <= values[key] <= high for key, (low, high) in enumerate(intervals.terms))


def test_a_linear_row_is_no_ratio():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(1, 2))
    model.objective = pyo.Objective(expr=1 / model.x)
    factored = Factored(Program(model).subproblem())
    assert factored.as_ratio(factored.objective) is not None
    assert factored.as_ratio(factored.columns[0]) is None


def test_solvers_import_nothing_of_inventory():
    for path in (Path(__file__).parents[2] / "solvers").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                ours = [name for name in names if name.startswith("perishopt")]
                assert all(name.startswith("perishopt.solvers") for name in ours), path
