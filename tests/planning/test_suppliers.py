"""Deliveries that a supplier's items share, against the textbook's formula and brute force."""

import itertools
import json
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from brute_force import best_with_supplier, cheapest, combined, options_of, rows_of, table_of, with_supplier

import perishopt
from perishopt.planning import build_joint_model, summary

DAIRY = {
    "name": ["first", "second", "third"],
    "supplier": "Dairy",
    "delivery_cost": 600,
    "demand.rate": 1,
    "costs.order": [120, 840, 300],
    "costs.holding": [160, 20, 50],
}


def plan(table, **options):
    return perishopt.plan(pd.DataFrame(table), jobs=1, **options)


def assert_best(found, best):
    """Also price each policy again, and add the deliveries."""
    assert found.status == "optimal"
    assert found.objective == pytest.approx(best, rel=3e-7)
    assert found.bound <= best + 1e-7 * abs(best)
    cycles = {supplier["name"]: supplier["cycle_length"] for supplier in found.suppliers}
    costs = {row.supplier: row.item.delivery_cost for row in found.rows}
    priced = [perishopt.evaluate(item.instance, **item.policy) for item in found.items]
    assert all(item.feasible for item in priced)
    total = sum(item.objective for item in priced) + sum(costs[name] / cycle for name, cycle in cycles.items())
    assert total == pytest.approx(found.objective, rel=1e-8)
    for row in (row for row in found.rows if row.multiple):
        assert row.result.policy["cycle_length"] == pytest.approx(row.multiple * cycles[row.supplier], rel=1e-7)


def without_decay(cost, orders, slopes):
    """√(2·(K + Σ aᵢ/mᵢ)·Σ hᵢ·mᵢ), at its best multiples."""
    multiples = np.array(list(itertools.product(range(1, 13), repeat=len(orders))))
    return np.sqrt(2 * (cost + (np.array(orders) / multiples).sum(1)) * (multiples @ slopes)).min()


def test_the_textbook_example():
    found = plan(DAIRY)
    assert_best(found, math.sqrt(2 * 1300 * 270))
    assert round(found.objective, 3) == 837.854
    saved, cycle = json.loads(json.dumps(found.to_dict(), allow_nan=False)), math.sqrt(2 * 1300 / 270)
    assert saved["suppliers"] == [{"name": "Dairy", "cycle_length": pytest.approx(cycle, rel=1e-7)}]
    assert [item["multiple"] for item in saved["items"]] == [1, 3, 1] == found.table["multiple"].tolist()
    assert found.orders["Every"].tolist() == [3.1, 9.3, 3.1]
    assert summary.cost_by_kind(found)["deliveries"] == pytest.approx(600 / cycle)


@pytest.mark.parametrize("seed", [1, pytest.param(5, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("packs", "step"), [(False, None), (False, 1), (True, 1), (True, None)])
@pytest.mark.slow
def test_decaying_items_match_brute_force(seed, packs, step):
    table = table_of(seed, packs, step, delivery=15 if seed == 1 else 40)
    assert_best(plan(table), best_with_supplier(table))


@pytest.mark.parametrize(
    ("seed", "packs", "step", "limit"),
    [
        (1, False, None, "capacity"),
        (10, False, None, "capacity"),
        (2, False, None, "budget"),
        (1, False, 1, "capacity"),
        (1, True, 1, "capacity"),
        pytest.param(3, True, None, "capacity", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_shared_limits_apply(seed, packs, step, limit):
    table = table_of(seed, packs, step, delivery=15)
    limits = {limit: round(0.8 * plan(table).used[limit])}
    assert_best(plan(table, **limits), best_with_supplier(table, **limits))


def test_the_shadow_price_equals_its_finite_difference():
    table = table_of(1, delivery=15)
    near, far = (best_with_supplier(table, capacity=capacity) for capacity in (399.9, 400.1))
    assert plan(table, capacity=400).shadow_prices["capacity"] == pytest.approx((near - far) / 0.2, rel=1e-4)


def test_two_suppliers_and_a_single_item_share_a_capacity():
    first, second = (table_of(seed, step=1, delivery=20)[:2].assign(supplier=f"farm {seed}") for seed in (0, 1))
    single = table_of(2, packs=True)[:1]
    table = pd.concat([first, single, second], ignore_index=True)
    capacity = round(0.7 * plan(table).used["capacity"])
    options = [np.hstack(list(with_supplier(own))) for own in (first, second)] + [options_of(*rows_of(single))]
    found = plan(table, capacity=capacity)
    assert_best(found, cheapest(combined(own[:, own[1] <= capacity] for own in options), capacity))
    assert [supplier["name"] for supplier in found.suppliers] == ["farm 0", "farm 1"]
    assert found.rows[2].multiple is None


def test_a_shelf_life_holds_the_suppliers_cycle():
    table = table_of(2, delivery=40).assign(**{"limits.shelf_life": [3.5, 9, 6, 20, 4]})
    assert_best(plan(table), best_with_supplier(table))


def test_items_may_cost_nothing_to_order():
    assert_best(plan(DAIRY | {"costs.order": [0, 840, 0]}), without_decay(600, [0, 840, 0], [160, 20, 50]))


def test_items_with_backorders():
    found = plan(DAIRY | {"shortage.kind": "full", "costs.backorder": 100})
    assert_best(found, without_decay(600, DAIRY["costs.order"], [100 * h / (100 + h) for h in DAIRY["costs.holding"]]))


def test_fixed_cycles_settle_the_suppliers():
    found = plan(DAIRY | {"fix.cycle_length": [4, 6, None]})
    assert_best(found, 600 / 2 + (30 + 320) + (140 + 60) + (75 + 100))
    assert found.table["multiple"].tolist() == [2, 3, 2]


def test_one_rows_step_applies_to_the_supplier():
    assert plan(DAIRY | {"ordering.step": [None, 2, None]}).suppliers[0]["cycle_length"] in (2, 4)
    assert plan(DAIRY | {"ordering.step": [3, 2, None]}).suppliers[0]["cycle_length"] == 6
    with pytest.raises(perishopt.InstanceError, match=r"'Dairy'.*Give them the same step"):
        plan(DAIRY | {"ordering.step": [math.pi, math.e, None]})


@pytest.mark.parametrize("cost", [None, 0])
def test_without_a_delivery_cost_items_are_planned_alone(cost):
    found = plan(DAIRY | {"delivery_cost": cost})
    assert found.objective == pytest.approx(math.sqrt(38400) + math.sqrt(33600) + math.sqrt(30000))
    assert found.suppliers == [] and "multiple" not in found.table


@pytest.mark.parametrize(
    ("changes", "status", "blamed"),
    [
        ({"costs.holding": [160, 0, 50]}, "unbounded", "'second'"),
        ({"fix.cycle_length": [None, 5, None], "limits.capacity": [None, 1, None]}, "infeasible", "'second'"),
        ({"ordering.step": [None, 2, None], "limits.shelf_life": [1, None, None]}, "infeasible", "'first'"),
    ],
)
def test_an_item_without_an_optimum_is_named(changes, status, blamed):
    found = plan(DAIRY | changes)
    assert found.status == status
    assert found.message.startswith(f"No optimum for {blamed}.") and "third" not in found.message


def test_a_horizon_is_refused():
    with pytest.raises(perishopt.InstanceError, match=r"delivery_cost: .*horizon"):
        plan(DAIRY | {"horizon.length": 30})


def test_the_joint_model_has_the_deliveries():
    def every_time(model):
        model.fresh = pyo.Constraint(expr=model.deliveries["Dairy"].multiple["second"] <= 1)

    assert_best(plan(DAIRY, method="joint"), math.sqrt(2 * 1300 * 270))
    assert_best(plan(DAIRY, extend=every_time), math.sqrt(2 * 1860 * 230))
    assert len(build_joint_model(pd.DataFrame(DAIRY)).deliveries["Dairy"].comes_with) == 3
