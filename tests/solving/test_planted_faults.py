"""Each route that claims an independent check ends `failed` when one of its two sides has the holding cost wrong."""

import pyomo.environ as pyo
import pytest
from planted import plant_in_the_check, plant_in_the_model

import perishopt
from perishopt.benchmarking.problem_set.reference import NoOptimum, problem_of
from perishopt.engine.kept_models import forget_models

CYCLE = {"demand": {"rate": 100}, "decay": {"rate": 0.2}, "costs": {"order": 40, "holding": 1, "backorder": 9}}
FREE_TIMES = CYCLE | {"horizon": {"length": 2, "clock": "calendar"}}
STEPS = CYCLE | {"horizon": {"length": 2, "clock": "calendar", "step": 0.25}}
WHOLE_DECISION = {"decisions": {"vans": {"min": 1, "max": 2, "integer": True}}, "extra_costs": {"hire": "3/vans"}}


def roomy(model):
    model.room = pyo.Constraint(expr=model.order_quantity <= 1e4)


def solving(tables, **options):
    return lambda: perishopt.solve(tables, **options).status


ROUTES = {
    "cycle": solving(CYCLE),
    "cycle, unscreened": solving(CYCLE, screen=False),
    "cycle, another solver": solving(CYCLE, solver="slsqp"),
    "cycle, extended": solving(CYCLE, extend=roomy),
    "cycle, by a strategy": solving(CYCLE, strategy="gdpopt"),
    "cycle, all fixed": solving(CYCLE | {"fix": {"cycle_length": 1}}),
    "sweep": lambda: perishopt.sweep(CYCLE, {"costs.order": [30, 50]}).status.unique().item(),
    "calendar": solving(FREE_TIMES),
    "calendar, extended": solving(FREE_TIMES, extend=roomy),
    "steps": solving(STEPS),
    "steps, extended": solving(STEPS, extend=roomy),
    "steps with shortages": solving(STEPS | {"shortage": {}}),
    "steps with a whole decision": solving(STEPS | WHOLE_DECISION),
    "opening stock alone": solving(STEPS | {"horizon": STEPS["horizon"] | {"opening_stock": 1000}}),
}
QUICK = ("cycle", "steps")
EACH_ROUTE = pytest.mark.parametrize(
    "route", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in ROUTES]
)


@pytest.fixture(params=[plant_in_the_model, plant_in_the_check])
def doubled_holding_cost(request, monkeypatch):
    request.param(monkeypatch, 2)
    yield
    forget_models()


@EACH_ROUTE
def test_without_a_fault(route):
    assert ROUTES[route]() == "optimal"


@EACH_ROUTE
def test_with_a_fault(route, doubled_holding_cost):
    assert ROUTES[route]() == "failed"


@pytest.mark.slow
@pytest.mark.parametrize("tables", [CYCLE, FREE_TIMES], ids=["cycle", "calendar"])
def test_a_benchmark_gets_no_reference_value(tables, doubled_holding_cost):
    with pytest.raises(NoOptimum):
        problem_of(perishopt.load(tables), "own")
