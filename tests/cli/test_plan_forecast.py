"""From a table of items and their forecasts to a dated calendar of deliveries."""

import json
from pathlib import Path

import pandas as pd
import pytest

import perishopt
from perishopt import InstanceError

pytestmark = pytest.mark.usefixtures("shop")
WIDE = pd.DataFrame(
    {"Date": ["30/03/2027", "31/03/2027", "01/04/2027", "02/04/2027"], "Milk": [90, 120, 80, 70], "bread": [0, 5, 0, 8]}
)
LONG = WIDE.melt("Date", var_name="Product", value_name="Units")
# Milk is Wagner and Whitin's 1380, plus 360 within the days. Bread has two orders of 10, and half a day's holding.
TOTAL = 1740 + 2 * 10 + 13 / 2
DELIVERIES = [
    ["Milk", "2027-03-30", 210],
    ["Milk", "2027-04-01", 150],
    ["Bread", "2027-03-31", 5],
    ["Bread", "2027-04-02", 8],
]


@pytest.fixture
def shop(empty_folder):
    Path("items.csv").write_text("name,costs.order,costs.holding,horizon.step\nMilk,500,2,1\nBread,10,1,1\n")
    WIDE.to_csv("wide.csv", index=False)
    LONG.sample(frac=1, random_state=0).to_csv("long.csv", index=False)
    WIDE.set_index("Date").T.rename_axis("SKU").to_csv("across.csv")


@pytest.mark.parametrize("layout", ["wide.csv", "long.csv", "across.csv"])
def test_every_layout_gives_the_same_calendar(command, layout):
    ran = command("plan", "items.csv", "--forecast", layout, "--out", "orders.csv", "--jobs", 1)
    assert (ran.code, ran.err, f"total cost over the horizon {TOTAL}" in ran.out) == (0, "", True)
    assert pd.read_csv("orders.csv")[["name", "date", "order_quantity"]].round(9).to_numpy().tolist() == DELIVERIES


@pytest.mark.slow
def test_workers_give_the_same_plan(command):
    plan = json.loads(command("plan", "items.csv", "--forecast", "long.csv", "--json", "--jobs", 2).out)
    assert plan["objective"] == pytest.approx(TOTAL)
    assert [row["date"] for item in plan["items"] for row in item["schedule"]] == [row[1] for row in DELIVERIES]


def test_one_workbook_holds_both_tables(command):
    with pd.ExcelWriter("shop.xlsx") as book:
        pd.read_csv("items.csv").assign(Aisle=["=1+1", "B"]).to_excel(book, sheet_name="Items", index=False)
        for name in ("Forecast", "Last year"):
            WIDE.to_excel(book, sheet_name=name, index=False)
    arguments = ("plan", "shop.xlsx", "--sheet", "Items", "--forecast", "shop.xlsx", "--jobs", 1)
    assert "--forecast-sheet" in command(*arguments).err
    assert command(*arguments, "--forecast-sheet", "Forecast", "--out", "orders.xlsx").code == 0
    deliveries, items = pd.read_excel("orders.xlsx", sheet_name=None).values()
    assert deliveries["date"].tolist() == [pd.Timestamp(row[1]) for row in DELIVERIES]
    assert items[["cycles", "Aisle"]].to_numpy().tolist() == [[2, "=1+1"], [2, "B"]]


def test_items_and_forecasts_that_do_not_meet_are_named():
    items = pd.DataFrame({"name": ["Salt", "Milk", "Figs"], "costs.order": 500, "costs.holding": 2, "demand.rate": 3})
    with pytest.warns(perishopt.InstanceWarning) as caught:
        plan = perishopt.plan_deliveries(items, WIDE.assign(Figs=0), base={"horizon": {"step": 1}}, jobs=1)
    doubts = " ".join(str(warning.message) for warning in caught)
    for words in ("lacks them: 'bread'", "for 'Salt'", "not ordered: 'Figs'", "replaces demand.rate"):
        assert words in doubts
    assert plan.table["status"].tolist() == ["not ordered", "optimal", "not ordered"]
    assert plan.objective == pytest.approx(1740)


def test_an_item_with_fewer_dates_is_named():
    with pytest.warns(perishopt.InstanceWarning, match="'bread' has 2027-03-31 to 2027-04-02"):
        plan = perishopt.plan_deliveries("items.csv", LONG.drop(4), jobs=1)
    assert plan.schedule["date"].tolist() == [pd.Timestamp(row[1]) for row in DELIVERIES]


def test_a_column_in_another_unit_of_time_than_the_forecast(command):
    Path("own.csv").write_text("Product,Order cost,Holding per year\nMilk,500,730\nBread,10,365\n")
    Path("base.toml").write_text('[costs]\norder = "[Order cost]"\nholding = "[Holding per year]"\n[horizon]\nstep = 1')
    arguments = ("plan", "own.csv", "--base", "base.toml", "--forecast", "wide.csv", "--jobs", 1)
    assert 'holding = "[Holding per year] / 365"' in command(*arguments).err
    assert str(TOTAL) in command(*arguments, "--set", "costs.holding=[Holding per year] / 365").out


def test_an_item_without_a_schedule_is_named(command):
    ran = command("plan", "items.csv", "--forecast", "wide.csv", "--set", "limits.capacity=100", "--out", "orders.csv")
    assert (ran.code, "Milk: infeasible" in ran.out, "Bread" in ran.out) == (1, True, False)
    assert not Path("orders.csv").exists()


def test_a_table_on_a_calendar_needs_no_forecast(command):
    base = {"demand": {"rate": "10*t"}, "horizon": {"clock": "calendar", "length": 2}, "fix": {"cycles": 1}}
    # One lot holds ∫ 10·t² dt = 80/3.
    assert perishopt.plan_deliveries("items.csv", base=base, jobs=1).objective == pytest.approx(510 + 80)
    with pytest.raises(InstanceError, match="plan_deliveries"):
        perishopt.plan("items.csv", base=base)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--forecast", "wide.csv", "--capacity", "100"], "limits.capacity"),
        (["--forecast", "wide.csv", "--report", "plan.html"], "--report: is not available"),
        (["--forecast", "wide.csv", "--out", "wide.csv"], "wide.csv"),
        (["--forecast", "gap.csv"], "2027-03-31 is missing for 'Milk'"),
        (["--forecast", "wide.csv", "--set", "supplier=Dairy", "--set", "delivery_cost=5"], "share no deliveries"),
        (["--daily"], "--forecast"),
    ],
)
def test_bad_input(command, arguments, words):
    LONG.drop(1).to_csv("gap.csv", index=False)
    ran = command("plan", "items.csv", *arguments)
    assert (ran.code, ran.out) == (2, "")
    assert words in ran.err
