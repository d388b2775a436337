"""A plan names the items that its model does not fit, and no others."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import perishopt

TABLES = Path(__file__).parents[1] / "data" / "faulty-tables"


def planned(table, **options):
    """The plan and the warnings that came with it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = perishopt.plan(pd.DataFrame(table), jobs=1, **options)
    assert [str(own.message).partition(": ")[2] for own in caught] == found.warnings == found.to_dict()["warnings"]
    return found


def test_stock_that_outlasts_its_shelf_life_is_named():
    """With the cycle at 2, the safety stock of 1.645·√3·deviation lasts 1.28 days of buns, and 8.5 of the slow item."""
    table = pd.read_csv(TABLES / "safety-outlasts-shelf-life.csv").assign(**{"fix.cycle_length": 2})
    short = planned(table.assign(**{"limits.shelf_life": [3.2, 10.5]}))
    assert "outlasts its shelf life for 'Bun' and 'Slow'." in short.warnings[0]
    assert short.orders["Waste (%)"].isna().all() and set(short.orders["Caution"]) == {"Outlasts its shelf life"}
    assert "for 'Slow'." in planned(table.assign(**{"limits.shelf_life": [3.3, 10.5]})).warnings[0]
    long = planned(table.assign(**{"limits.shelf_life": [3.3, 10.6]}))
    assert not long.warnings and "Caution" not in long.orders


def test_a_leftover_that_is_kept_can_outlast_it_too():
    table = {"demand.rate": [10], "costs.order": 50, "costs.holding": 0.1, "limits.shelf_life": 4}
    base = {"leftover": {"fate": "kept"}, "fix": {"ending_stock": 5}}
    assert "outlasts" in planned(table, base=base).warnings[0]
    assert not planned(table, base=base | {"leftover": {"fate": "salvaged", "salvage": 0}}).warnings


@pytest.mark.parametrize("unused", [["Usual"], ["Usual", "supplier", "delivery_cost"]])
def test_orders_that_grow_to_avoid_a_write_off_are_named(unused):
    """The economic order quantity of either is under a week's demand, which fits into one or two packs."""
    found = planned(pd.read_csv(TABLES / "keeps-for-years.csv").drop(columns=unused))
    assert found.orders["Units"].tolist() == [330, 456]
    assert "writing off what would keep for 'Tablets' and 'Syrup'." in found.warnings[0]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"fix.cycle_length": 7}, True),  # 2.7 tablets at 40 are thrown away each week
        ({"fix.cycle_length": 7, "limits.shelf_life": 7}, False),
        ({"fix.cycle_length": 7, "ordering.pack": 35, "decay.rate": 0.05}, False),
        ({"ordering.step": None}, False),
        ({"ordering.pack": 27.3}, False),
        ({"costs.order": 400}, False),
    ],
)
def test_a_write_off_is_named_only_if_it_matters_and_would_keep(changes, named):
    table = {"demand.rate": [3.9], "costs.order": 1, "costs.purchase": 40, "costs.holding": 0.027}
    assert bool(planned(table | {"ordering.pack": 30, "ordering.step": 7} | changes).warnings) == named


@pytest.mark.slow
def test_items_that_cost_more_to_stock_than_to_lose_are_named():
    table = pd.read_csv(TABLES / "better-dropped.csv")
    found = planned(table, budget=204)
    losing = (table["demand.rate"] * table["costs.lost_sale"]).to_numpy()
    excess = found.table["objective"] + found.shadow_prices["budget"] * found.table["spend"] - losing
    assert found.table["saving_if_dropped"].fillna(0).tolist() == pytest.approx(np.maximum(excess, 0))
    assert "costs more to stock 'i2', 'i0', 'i1', 'i5', 'i4' and 1 more than to lose" in found.message
    assert planned(table.drop(index=2), budget=204).objective + losing[2] < found.objective
    assert "to lose" not in planned(table).message


def test_so_is_an_item_whose_profit_does_not_pay_for_its_space():
    """Each orders 50 at a cost of 12.5, and its space is worth 50 · 0.15. The margins are 19 and 21."""
    table = {"name": ["thin", "fat"], "objective": "profit", "price.value": [1.9, 2.1], "demand.rate": 10}
    found = planned(table | {"costs.order": 50, "costs.holding": 0.1}, capacity=100)
    assert "to stock 'thin' than" in found.message and found.rows[0].saving_if_dropped == pytest.approx(1, rel=1e-4)


def test_a_short_shelf_life_with_a_random_demand_points_to_replay():
    """Every item has a cycle of 2 days."""
    items = {"name": ["Bun", "Tin", "Contract"], "demand.deviation": [3, 3, 0], "limits.shelf_life": [3, 90, 3]}
    table = pd.DataFrame(items | {"demand.rate": 10, "costs.order": 2, "costs.holding": 0.1})
    assert "than this for 'Bun': demand swings" in planned(table).message
    assert "replay" not in planned(table[1:]).message
