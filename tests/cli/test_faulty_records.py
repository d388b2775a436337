"""Records that were once misread in silence."""

import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "data" / "faulty-records"


@pytest.mark.parametrize(
    ("arguments", "rates"),
    [
        (["category.csv"], {"9001": 176 / 28, "9002": 173 / 28, "9003": 191 / 28}),
        (["baskets.csv"], {"bun": 114 / 28, "tart": 134 / 28, "loaf": 148 / 28}),
        (["webshop.csv"], {"Bun": 2, "Tart": 2}),
        (["no-header.csv", "--item", "D", "--quantity", "none"], {"Bun": 2, "Tart": 1}),
    ],
)
def test_the_right_columns_are_read_without_a_warning(command, arguments, rates):
    ran = command("fit", "demand", FOLDER / arguments[0], *arguments[1:], "--json")
    assert {row["name"]: row["demand.rate"] for row in json.loads(ran.out)["demand"]} == pytest.approx(rates)
    assert ran.err == ""


@pytest.mark.parametrize(
    ("arguments", "parts"),
    [
        (["demand", "no-quantity.csv"], ["'Warengruppe' (1, 2, 3)", "--quantity"]),
        (["demand", "no-header.csv", "--item", "D"], ["counts up", "--quantity none"]),
        (["decay", "placeholder.csv"], ["777 is repeated in 12 readings", "--missing 777"]),
    ],
)
def test_a_doubt_gets_a_question(command, arguments, parts):
    ran = command("fit", arguments[0], FOLDER / arguments[1], *arguments[2:])
    assert ran.code == 2 and all(part in ran.err for part in parts)


def test_a_placeholder_can_be_left_out(command):
    ran = command("fit", "decay", FOLDER / "placeholder.csv", "--missing", "777", "--json")
    assert json.loads(ran.out)["decay"]["rate"] == pytest.approx(0.02, rel=0.01)


def test_plan_does_not_order_what_has_stopped_selling(command, empty_folder):
    assert (
        "'Asparagus' (last sold 2026-05-30)" in command("fit", "demand", FOLDER / "delisted.csv", "--out", "d.csv").err
    )
    Path("items.csv").write_text("name,demand.rate,costs.order,costs.holding\nCarrot,1,5,1\nAsparagus,30,5,1\n")
    planned = json.loads(command("plan", "items.csv", "--with", "d.csv", "--json", "--jobs", 1).out)
    assert planned["not_ordered"] == [{"name": "Asparagus", "reason": "stopped selling"}]


def test_dates_settles_a_joined_list(command, empty_folder):
    Path("items.csv").write_text("name,demand.rate,costs.holding\nA,1,2\n")
    Path("fees.csv").write_text("name,date,costs.order\nA,01/02/2027,4\nA,02/01/2027,9\n")
    ran = command("plan", "items.csv", "--with", "fees.csv", "--dates", "month-first", "--json", "--jobs", 1)
    assert json.loads(ran.out)["objective"] == pytest.approx(6)


def test_an_erps_standard_price_is_its_cost(command):
    text = command("plan", FOLDER / "erp.csv", "--starter").out
    assert 'purchase = "[standard_price]"' in text and 'value = "[list_price]"' in text and "supplier =" not in text
