"""Every way to a plan ends in `failed` if the model and the independent check disagree."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from planted import plant_in_the_check, plant_in_the_model

import perishopt
from perishopt.engine.kept_models import forget_models
from perishopt.instances.tables import read_items
from perishopt.parallel import workers
from perishopt.planning import api, plan_deliveries
from perishopt.planning.decomposition.recovery import PrimalRecovery
from perishopt.planning.limits import ZERO, shared_limits
from perishopt.planning.subproblems import blocks
from perishopt.planning.subproblems.pricing import solve_pricing

ITEM = {"demand.rate": [10], "costs.order": 50, "costs.holding": 0.1}


def dock(model):
    model.dock = pyo.Constraint(expr=sum(1 / item.cycle_length for item in model.item.values()) <= 0.05)


ROUTES = {
    "each alone": ({}, {}),
    "a limit that binds": ({}, {"capacity": 60}),
    "steps": ({"ordering.step": 1}, {"capacity": 60}),
    "packs and steps": ({"ordering.step": 1, "ordering.pack": 12}, {"capacity": 60}),
    "a supplier": ({"supplier": "dairy", "delivery_cost": 20}, {}),
    "a supplier with steps": ({"supplier": "dairy", "delivery_cost": 20, "ordering.step": 1}, {"capacity": 60}),
    "the joint model": ({}, {"capacity": 60, "method": "joint"}),
    "constraints of one's own": ({}, {"extend": dock}),
}


def planned(route):
    columns, options = ROUTES[route]
    return perishopt.plan(pd.DataFrame(ITEM | columns), jobs=1, **options)


@pytest.fixture(autouse=True)
def fresh_models():
    forget_models()
    yield
    forget_models()


@pytest.mark.slow
@pytest.mark.parametrize("plant", [plant_in_the_model, plant_in_the_check])
@pytest.mark.parametrize("route", ROUTES)
def test_a_holding_cost_that_is_off_by_a_hundredth_fails(monkeypatch, route, plant):
    assert "passed the independent check" in planned(route).message
    plant(monkeypatch)
    found = planned(route)
    assert (found.status, found.objective) == ("failed", None) and found.orders.empty


def plant_in_the_blocks(monkeypatch):
    """Only the models of all items together are at fault. Each item's own search still passes."""
    read = blocks._read

    def dearer(*arguments):
        levels, losses, peaks = read(*arguments)
        return levels, [1.01 * loss for loss in losses], peaks

    monkeypatch.setattr(blocks, "_read", dearer)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["the joint model", "constraints of one's own"])
def test_the_joint_model_has_a_check_of_its_own(monkeypatch, route):
    solve = api.solve_jointly
    monkeypatch.setattr(api, "solve_jointly", lambda *given: plant_in_the_blocks(monkeypatch) or solve(*given))
    assert planned(route).status == "failed"


@pytest.mark.slow
def test_a_recovered_plan_that_fails_its_check_is_not_used(monkeypatch):
    items = read_items(pd.DataFrame(ITEM)).items
    columns = [own.columns[0] for own in solve_pricing([(item, ZERO) for item in items])]
    with workers(jobs=1) as pool:
        recovery = PrimalRecovery(items, [], shared_limits(capacity=60), pool, False)
        assert recovery.recover(columns, ()).selection.use[0] == pytest.approx(60)
        plant_in_the_blocks(monkeypatch)
        assert recovery.recover(columns, ()).selection.columns == columns


@pytest.mark.parametrize("step", [None, 1])
def test_a_plan_on_a_calendar_fails_too(monkeypatch, step):
    table = pd.DataFrame(ITEM | {"horizon.clock": "calendar", "horizon.length": 20, "horizon.step": step})
    assert "passed the independent check" in plan_deliveries(table, jobs=1).message
    plant_in_the_model(monkeypatch)
    assert plan_deliveries(table, jobs=1).status == "failed"
