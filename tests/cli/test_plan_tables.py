"""`perishopt plan` on tables as planners keep them: each is read as it was meant, or the planner is told."""

import json
import math
import shutil
from pathlib import Path

import pandas as pd
import pytest
from rich.cells import cell_len

TABLES = Path(__file__).parents[1] / "data" / "faulty-tables"


def eoq_cost(demand, order, holding):
    return math.sqrt(2 * demand * order * holding)


@pytest.fixture
def plan(command, empty_folder):
    shutil.copytree(TABLES, ".", dirs_exist_ok=True)
    return lambda *arguments: command("plan", *arguments, "--jobs", 1)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("never-calculated.xlsx", ["row 2, column decay.rate", "Open the workbook", "save"]),
        ("two-currencies.xlsx", ["mixes currencies", "$", "€"]),
        ("mixed-time-units.csv", ["'limits.shelf_life (days)'", "in days", "'demand.rate (per year)' in years"]),
        ("own-headers.csv", ["no column for 'demand.rate', 'costs.order' and 'costs.holding'", "--starter"]),
    ],
)
def test_a_table_that_would_give_a_wrong_plan_is_refused(plan, table, words):
    run = plan(table)
    assert (run.code, run.out) == (2, "")
    assert [word for word in words if word not in run.err] == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["blank-volume.csv", "--capacity", 2], ["'volume' means 1 in row 3"]),
        (["unused-planning-columns.csv"], ["'Best before (days)', 'MOQ', 'Case size' and 'Lead time'", '"[MOQ]"']),
        (["decay-without-a-price.csv", "--budget", 10], ["decay costs nothing", "budget limits nothing"]),
    ],
)
def test_what_changes_nothing_or_is_filled_in_gets_a_warning(plan, arguments, words):
    run = plan(*arguments)
    assert run.code == 0
    assert [word for word in words if word not in run.err] == []


@pytest.mark.parametrize(
    ("table", "costs"),
    [
        ("two-row-header.xlsx", {"Cream": eoq_cost(100, 50, 0.25)}),
        ("one-dead-item.csv", {"Cream": eoq_cost(100, 50, 0.01)}),
        ("same-name-twice.csv", {"Cream (1017)": eoq_cost(100, 50, 0.01), "Cream (1018)": eoq_cost(40, 50, 0.02)}),
    ],
)
def test_a_table_is_planned_as_it_was_meant(plan, table, costs):
    items = json.loads(plan(table, "--json").out)["items"]
    assert {item["name"]: item["objective"] for item in items} == pytest.approx(costs)


def test_an_item_without_demand_is_listed_in_its_place(plan):
    Path("t.csv").write_text("name,demand.rate,costs.order,costs.holding,Aisle\nA,1,2,1,x\nPies,0,,,y\nB,4,2,1,z\n")
    assert "Not ordered (no demand): 'Pies'" in plan("t.csv", "--out", "plan.csv").out
    written = pd.read_csv("plan.csv")
    assert list(written["status"] + written["Aisle"]) == ["optimalx", "not orderedy", "optimalz"]
    assert list(written["order_quantity"]) == pytest.approx([2, 0, 4])
    assert json.loads(plan("t.csv", "--json").out)["not_ordered"] == [{"name": "Pies", "reason": "no demand"}]


def test_a_profit_is_printed_with_one_sign(plan):
    printed = plan("profit.csv").out
    assert "total profit per unit time 190" in printed and " 190 " in printed and "-190" not in printed
    assert json.loads(plan("profit.csv", "--json").out)["objective"] == pytest.approx(-190)
    Path("t.csv").write_text(Path("profit.csv").read_text().rstrip() + "\nSalt,cost,100,,50,0,0.01\n")
    printed = plan("t.csv").out
    assert "cost less profit per unit time -180" in printed and " -190 " in printed and " 10 " in printed


def test_a_plan_is_written_as_its_table_was_read(plan):
    rows = plan("semicolons.csv", "--out", "plan.csv").out.splitlines()[-3:]
    assert len(set(map(cell_len, rows))) == 1
    written = pd.read_csv("plan.csv", sep=";", decimal=",", index_col="name")["objective"]
    assert dict(written) == pytest.approx({"牛奶": eoq_cost(100, 50, 0.015), "Crème": eoq_cost(40, 50, 0.02)})


@pytest.mark.parametrize(
    ("table", "typed", "limit"),
    [
        ("profit.csv", "60,000", 60000),
        ("profit.csv", "$60 000", 60000),
        ("profit.csv", "1.250", 1.25),
        ("profit.csv", "6e4", 60000),
        ("profit.csv", "inf", None),
        ("semicolons.csv", "60.000", 60000),
        ("semicolons.csv", "1,250", 1.25),
        ("semicolons.csv", "2.5", 2.5),
    ],
)
def test_a_limit_follows_the_rules_for_cells(plan, table, typed, limit):
    run = plan(table, "--budget", typed, "--json")
    assert json.loads(run.out)["limits"]["budget"] == limit
    assert ("is read as 60000" in run.err) == (typed == "60.000")


@pytest.mark.parametrize(("typed", "message"), [("60,000", "ambiguous"), ("a lot", "not a number"), ("50%", "share")])
def test_a_limit_that_is_not_clear_is_refused(plan, typed, message):
    Path("t.csv").write_text("name;demand.rate;costs.order;costs.holding\nA;1;2;1\n")
    run = plan("t.csv", "--capacity", typed)
    assert run.code == 2 and "--capacity" in run.err and message in run.err


def test_the_line_that_a_message_shows_mends_the_units(plan):
    line, table = plan("mixed-time-units.csv").err.split("write ")[1].rstrip(".\n").split(" under ")
    Path("base.toml").write_text(f"{table}\n{line}\n")
    (item,) = json.loads(plan("mixed-time-units.csv", "--base", "base.toml", "--json").out)["items"]
    assert item["policy"]["cycle_length"] == pytest.approx(5 / 365)


def test_a_starter_file_uses_no_guess_until_it_is_confirmed(plan):
    starter = plan("own-headers.csv", "--starter").out
    assert "[Carrying %]" in starter and "A-17" in starter
    Path("base.toml").write_text(starter)
    assert plan("own-headers.csv", "--base", "base.toml").code == 2
    confirmed = [line[2:] if ' = "' in line and "or:" not in line else line for line in starter.splitlines()]
    Path("base.toml").write_text("\n".join(confirmed))
    run = plan("own-headers.csv", "--base", "base.toml", "--json")
    (item,) = json.loads(run.out)["items"]
    assert (item["name"], run.err) == ("A-17", "")
    assert item["objective"] == pytest.approx(eoq_cost(10, 50, 2.4 * 0.25 / 365) + 24)


def test_set_and_a_second_table_complete_a_product_list(plan):
    Path("products.csv").write_text("SKU;Name;Preis;Kisten\n7;Milk;0,5;3\n8;Salt;2;4\n")
    Path("demand.csv").write_text("name,demand.rate,error\n7,1.250,0.25\n9,3,1\n")
    settings = ["--set", "costs.order=1.000,5", "--set", "costs.holding=[Preis] / 10"]
    run = plan("products.csv", "--with", "demand.csv", *settings, "--json", "--out", "plan.csv")
    result = json.loads(run.out)
    assert result["objective"] == pytest.approx(eoq_cost(1.25, 1000.5, 0.05))
    assert result["not_ordered"] == [{"name": "Salt", "reason": "not in demand.csv"}]
    assert "lacks them: '9'" in run.err and "no row for 'Salt'" in run.err and "through: 'Kisten'" in run.err
    assert Path("plan.csv").read_text().splitlines()[1].endswith(";7;0,5;3;0,25")
    assert "is an input" in plan("products.csv", "--with", "demand.csv", "--out", "demand.csv").err
