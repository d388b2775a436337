"""The order sheet and the totals, against the textbook's formulas."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perishopt import evaluate, plan
from perishopt.planning import summary
from perishopt.planning.orders import money
from perishopt.planning.rounding import rounded

TABLES = Path(__file__).parents[1] / "data" / "faulty-tables"
BASE = {"costs": {"order": 50, "holding": 0.1}}


def planned(columns, base=BASE, **limits):
    return plan(pd.DataFrame(columns), base=base, jobs=1, **limits)


@pytest.fixture(scope="module")
def shop():
    """Cycles are fixed, so an order is D·(exp(θT) − 1)/θ."""
    columns = {
        "name": ["salt", "milk", "figs", "brie"],
        " Supplier": [None, "valley", "Orchard", "valley"],
        "demand.rate": [3.02, 140, 0.9, 20],
        "decay.rate": [None, 0.02, 0.1, 0.05],
        "costs.purchase": [1, 0.5, 40, 2],
        "costs.decay": [0, 0, 0, 1],
        "fix.cycle_length": [10.5, 2.44351, 7, 3],
    }
    return planned(columns)


def ordered(demand, rate, cycle):
    return demand * math.expm1(rate * cycle) / rate


@pytest.mark.parametrize(
    ("value", "written"),
    [
        (342.047, 342),
        (2.44351, 2.4),
        (9.96123, 10),
        (0.0384615, 0.038),
        (345.8, 346),
        (2.125, 2.1),
        (0, 0),
        (123456.7, 123457),
    ],
)
def test_rounding(value, written):
    assert rounded(value) == written


def test_rounding_up_passes_over_a_solvers_noise():
    assert [rounded(value, math.ceil) for value in (79.02496, 40.000000001, -3.27123)] == [80, 40, -3.2]
    assert [money(value) for value in (1234.5678, 0.00123, -0.456)] == [1234.57, 0.0012, -0.46]


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(1e-12, 1e12))
def test_a_rounded_number_is_short_and_near(value):
    written = rounded(value)
    assert written == pytest.approx(value, rel=0.05, abs=0) and rounded(written) == written
    assert written.is_integer() or written == float(f"{written:.2g}")
    assert rounded(value, math.ceil) >= value * (1 - 2e-7)


def test_the_sheet_goes_by_supplier(shop):
    exact = [ordered(0.9, 0.1, 7), ordered(140, 0.02, 2.44351), ordered(20, 0.05, 3)]
    assert exact == pytest.approx([9.124, 350.59, 64.73], rel=1e-4)
    assert shop.orders.fillna("").to_dict("list") == {
        "Supplier": ["Orchard", "valley", "valley", ""],
        "Item": ["figs", "milk", "brie", "salt"],
        "Units": [9.1, 351, 65, 32],
        "Every": [7, 2.44351, 3, 10.5],
        "Waste an order": [2.8, 8.5, 4.7, 0],
        "Waste (%)": [30.9, 2.4, 7.3, 0],
        "Order value": [364, 175.5, 130, 32],
    }


def test_waste_is_ranked_by_what_it_costs(shop):
    figs, milk, brie = ordered(0.9, 0.1, 7) / 7, ordered(140, 0.02, 2.44351) / 2.44351, ordered(20, 0.05, 3) / 3
    costs = {"figs": (figs - 0.9) * 40, "brie": (brie - 20) * (2 + 1), "milk": (milk - 140) * 0.5}
    worst = summary.most_wasteful(shop.rows)
    assert [row.item.name for row in worst] == list(costs)
    assert list(map(summary.waste_cost, worst)) == pytest.approx(list(costs.values()))
    share = 1 - (0.9 * 40 + 140 * 0.5 + 20 * 2 + 3.02) / (figs * 40 + milk * 0.5 + brie * 2 + 3.02)
    expected = f"Waste is {100 * share:.0f}% of the value ordered, and costs {sum(costs.values()):.2f} per unit time."
    assert summary.waste_sentence(shop.rows) == expected


def test_without_prices_waste_is_counted_in_units():
    found = planned({"demand.rate": [20], "decay.rate": [0.05], "fix.cycle_length": [3]})
    assert summary.waste_sentence(found.rows) == "Waste is 7.3% of the units ordered."
    assert list(found.orders) == ["Item", "Units", "Every", "Waste an order", "Waste (%)"]


@pytest.mark.parametrize(("more", "weight"), [({}, 1), ({"horizon": {"length": 20}}, 20)])
def test_the_objective_is_split_by_kind(more, weight):
    columns = {"demand.rate": [10, 4], "costs.purchase": 2, "fix.cycle_length": 5, "objective": ["cost", "profit"]}
    found = planned(columns | {"price.value": [None, 9]}, BASE | more)
    rates = {"order": 2 * 50 / 5, "purchase": 14 * 2, "holding": 0.1 * 14 * 5 / 2, "revenue": -4 * 9}
    assert summary.cost_by_kind(found) == pytest.approx({name: weight * rate for name, rate in rates.items()})


def test_packs_steps_and_minimums_are_not_rounded_away():
    columns = {"demand.rate": [3, 1], "fix.cycle_length": [12.125, None], "ordering.step": [0.125, None]}
    columns |= {"ordering.pack": [0.375, None], "ordering.minimum": [None, 112.4], "ordering.lead_time": 4.1}
    sheet = planned(columns).orders.fillna(0)
    assert sheet[["Packs", "Units a pack", "Units", "Every", "Reorder point"]].to_numpy().tolist() == [
        [97, 0.375, 36.375, 12.125, 13],
        [0, 0, 112.4, 112, 4.1],
    ]


def test_an_order_that_a_step_makes_short_is_still_whole():
    found = plan(TABLES / "fractions.csv", jobs=1)
    assert found.table["order_quantity"].tolist() == pytest.approx([12.35 * 28, 3.83 * 49])
    assert found.orders["Units"].tolist() == [346, 188]


@pytest.mark.parametrize("limits", [{"capacity": 237}, {"budget": 500}, {"capacity": 237, "budget": 455}])
def test_the_rounded_orders_keep_the_shared_limits(limits):
    table = pd.read_csv(TABLES / "rounded-sheet.csv")
    found = plan(table, jobs=1, **limits)
    units, exact = found.orders["Units"], found.table["order_quantity"]
    for name, level in limits.items():
        assert units @ table["volume" if name == "capacity" else "costs.purchase"] <= level
    assert all(rounded(size) == size for size in units) and (abs(units - exact) < np.where(exact < 10, 0.1, 1)).all()


def test_a_rounded_safety_stock_counts_against_the_capacity():
    columns = {"demand.rate": [11, 7, 23], "demand.deviation": [9, 5, 8], "ordering.service": 0.95}
    for capacity in (200, 201, 202):
        sheet = planned(columns, capacity=capacity).orders
        assert capacity - 3 < sheet["Units"].sum() + sheet["Safety stock"].sum() <= capacity


@pytest.mark.parametrize(
    ("column", "cell", "units", "every"),
    [
        ("limits.capacity", 45.8, 45, 4.6),
        ("limits.budget", 2 * 45.8, 45, 4.6),
        ("limits.shelf_life", 4.58, 45, 4.5),
        ("limits.cycle_length", 4.58, 45, 4.5),
        ("constraints.crate", "order_quantity <= 45.8", 45, 4.6),
        ("constraints.lorry", "order_quantity >= 145.2", 146, 15),
        ("constraints.tank", "order_quantity == 45.8", 45.8, 4.6),
        ("costs.purchase", "if(order_quantity >= 145.2, 1, 2)", 146, 15),
        ("costs.order", "if(order_quantity > 95.8, 90, 50)", 95, 9.6),
    ],
)
def test_rounding_keeps_an_items_own_limits_and_its_discount(column, cell, units, every):
    """Left alone, the item would order 100 every 10."""
    table, key = column.split(".")
    base = {"costs": BASE["costs"] | {"purchase": 2}}
    sheet = planned({"demand.rate": [10]}, base | {table: base.get(table, {}) | {key: cell}}).orders
    assert sheet[["Units", "Every"]].to_numpy().tolist() == [[units, every]]


def test_an_order_stays_exact_where_rounding_down_loses_a_discount_and_up_lacks_room():
    base = {"costs": BASE["costs"] | {"purchase": "if(order_quantity >= 145.2, 1, 2)"}}
    assert planned({"demand.rate": [10]}, base, capacity=145.5).orders["Units"].tolist() == [145.2]


@pytest.mark.parametrize(
    "system",
    [
        {"shortage.kind": "full", "costs.backorder": 0.3},
        {"shortage.kind": "exponential", "shortage.impatience": 0.02, "costs.backorder": 0.01, "costs.lost_sale": 3},
        {"production.multiple": 2.5},
        {"rented.own_capacity": 20, "rented.holding": 0.2},
    ],
)
def test_orders_are_rounded_within_the_budget_in_every_system(system):
    columns = {"demand.rate": [10, 13, 7], "costs.purchase": [1, 2, 1.5], "decay.rate": 0.01} | system
    sheet = planned(columns, budget=250.3).orders
    assert all(units.is_integer() for units in sheet["Units"])
    assert 246 < sheet["Units"] @ np.array([1, 2, 1.5]) == pytest.approx(sheet["Order value"].sum())
    assert sheet["Order value"].sum() <= 250.3


def test_the_sheet_says_what_to_follow():
    columns = {"demand.rate": [10] * 4, "ordering.lead_time": [2, 2, 2, None], "ordering.step": [None, 1, None, None]}
    sheet = planned(columns | {"fix.cycle_length": [None, None, 7, None]}).orders
    assert sheet["Follow"].tolist() == ["Reorder point", "Every", "Every", "Every"]
    assert sheet["Reorder point"].tolist()[:3] == [20, 20, 20]


def test_todays_sizes_are_set_beside_the_plan():
    def compared(found, cycles):
        priced = [
            cycle and evaluate(r.instance, cycle_length=cycle) for r, cycle in zip(found.items, cycles, strict=True)
        ]
        return replace(found, rows=[replace(row, current=now) for row, now in zip(found.rows, priced, strict=True)])

    # The best order of 100 costs 10, one of 200 costs 2.5 + 10, and one of 50 costs 10 + 2.5.
    free = compared(planned({"demand.rate": [10, 10]}), [20, None])
    assert summary.saving_sentences(free) == [
        "Today's order sizes come to 12.5 per unit time, for the 1 of 2 items that have one. The plan saves 2.5."
    ]
    assert free.orders[["Units today", "Saving"]].iloc[0].tolist() == [200, 2.5]
    assert free.table["saving"][0] == pytest.approx(2.5) and math.isnan(free.table["saving"][1])
    assert ["saving" in item for item in free.to_dict()["items"]] == [True, False]
    assert summary.saving_sentences(compared(planned({"demand.rate": [10]}, capacity=50), [10])) == [
        "Today's order sizes come to 10 per unit time. The plan costs 2.5 more.",
        "Today's sizes need a capacity of 100, and there is 50.",
    ]


def test_a_limit_may_cost_something_and_have_no_shadow_price():
    """Two cycles cost 100 + 100 and hold 100; the limit forces three, at 150 + 66.67."""
    found = planned({"demand.rate": [10]}, BASE | {"horizon": {"length": 20}}, capacity=80)
    cost, advice = summary.limit_cost_sentences(found)
    assert cost == "The limits cost 16.67 over a horizon of 20." and "Plan again" in advice


def test_no_plan_has_no_orders():
    assert planned({"demand.rate": [10], "fix.cycle_length": [7]}, capacity=1).orders.empty
