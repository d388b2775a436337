"""The order sheet and the totals, against the textbook's formulas."""

import math
from dataclasses import replace

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perishopt import evaluate, plan
from perishopt.planning import summary
from perishopt.planning.orders import money, order_sheet, rounded

BASE = {"costs": {"order": 50, "holding": 0.1}}


def planned(columns, base=BASE, **limits):
    return plan(pd.DataFrame(columns), base=base, jobs=1, **limits)


@pytest.fixture(scope="module")
def shop():
    """Cycles are fixed, so an order is D·(exp(θT) − 1)/θ."""
    columns = {
        "name": ["salt", "milk", "figs", "brie"],
        " Supplier": [None, "valley", "Orchard", "valley"],
        "demand.rate": [3, 140, 0.9, 20],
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
    [(342.047, 342), (2.44351, 2.4), (9.96123, 10), (0.0384615, 0.038), (10.5, 10.5), (0, 0), (123456.7, 123457)],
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
    assert written.is_integer() or written == float(f"{written:.4g}")
    assert rounded(value, math.ceil) >= value * (1 - 2e-7)


def test_the_sheet_goes_by_supplier(shop):
    exact = [ordered(0.9, 0.1, 7), ordered(140, 0.02, 2.44351), ordered(20, 0.05, 3)]
    assert exact == pytest.approx([9.124, 350.59, 64.73], rel=1e-4)
    assert shop.orders.fillna("").to_dict("list") == {
        "Supplier": ["Orchard", "valley", "valley", ""],
        "Item": ["figs", "milk", "brie", "salt"],
        "Units": [9.1, 351, 65, 31.5],
        "Every": [7, 2.4, 3, 10.5],
        "Waste an order": [2.8, 8.5, 4.7, 0],
        "Waste (%)": [30.9, 2.4, 7.3, 0],
        "Order value": [364, 175.5, 130, 31.5],
    }


def test_waste_is_ranked_by_what_it_costs(shop):
    figs, milk, brie = ordered(0.9, 0.1, 7) / 7, ordered(140, 0.02, 2.44351) / 2.44351, ordered(20, 0.05, 3) / 3
    costs = {"figs": (figs - 0.9) * 40, "brie": (brie - 20) * (2 + 1), "milk": (milk - 140) * 0.5}
    worst = summary.most_wasteful(shop.rows)
    assert [row.item.name for row in worst] == list(costs)
    assert list(map(summary.waste_cost, worst)) == pytest.approx(list(costs.values()))
    share = 1 - (0.9 * 40 + 140 * 0.5 + 20 * 2 + 3) / (figs * 40 + milk * 0.5 + brie * 2 + 3)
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


def test_packs_steps_and_minimums_are_not_rounded_away(shop):
    def row(rules, policy, multiple=None, **amounts):
        milk = shop.rows[1]
        result = replace(milk.result, policy=policy, quantities={"decayed": 1.0} | amounts)
        item = replace(milk.item, instance=milk.item.instance.with_values(rules))
        return replace(milk, item=item, result=result, multiple=multiple)

    packed = {"order_quantity": 124.12500001, "written_off": 2.0, "reorder_point": 79.025, "safety_stock": 12.2123}
    rows = [
        row({"ordering.step": 0.125, "fix.cycle_length": None}, {"packs": 331.0, "cycle_length": 12.125}, **packed),
        row({"ordering.minimum": 12.4}, {"cycle_length": 3 * 2.44351}, 3, order_quantity=12.4321, reorder_point=1e-13),
    ]
    first, second = order_sheet(rows).to_dict("records")
    names = ("Packs", "Units a pack", "Units", "Every", "Reorder point", "Safety stock", "Waste an order")
    assert [first[name] for name in names] == [331, 0.375, 124.125, 12.125, 80, 13, 3]
    assert [second[name] for name in ("Units", "Supplier comes every", "Every", "Reorder point")] == [12.4, 2.4, 7.2, 0]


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
