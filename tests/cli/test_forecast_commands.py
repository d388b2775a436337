"""From a forecast file to a dated schedule."""

import datetime
import json
from pathlib import Path

import pandas as pd
import pytest

import perishopt

pytestmark = pytest.mark.usefixtures("shop")
DAYS = "Date,Units\n30/03/2027,90\n31/03/2027,120\n01/04/2027,80\n02/04/2027,70\n"


@pytest.fixture
def shop(empty_folder):
    Path("shop.toml").write_text("[costs]\norder = 500\nholding = 2\n[horizon]\nstep = 1\n")
    Path("days.csv").write_text(DAYS)
    Path("weeks.csv").write_text("Week,Units\n2027-03-01,90\n2027-03-08,120\n2027-03-15,80\n2027-03-22,70\n")


def test_the_schedule_is_written_with_dates(command):
    ran = command("solve", "shop.toml", "--forecast", "days.csv", "--out", "orders.csv")
    assert (ran.code, ran.err, "1740" in ran.out) == (0, "", True)
    orders = pd.read_csv("orders.csv")
    assert orders["date"].tolist() == ["2027-03-30", "2027-04-01"]
    assert orders["stockout_date"].tolist() == ["2027-03-31", "2027-04-02"]
    assert orders["order_quantity"].tolist() == pytest.approx([210, 150])


def test_a_workbook_in_and_out(command):
    pd.DataFrame({"Day": pd.date_range("2027-03-30", periods=4), "Sales": [90, 120, 80, 70]}).to_excel(
        "days.xlsx", index=False
    )
    assert command("solve", "shop.toml", "--forecast", "days.xlsx", "--out", "orders.xlsx").code == 0
    assert pd.read_excel("orders.xlsx")["date"].tolist()[1] == datetime.datetime(2027, 4, 1)


def test_weeks_are_the_unit_of_time_unless_days_are_asked_for(command):
    def schedule(*options):
        ran = command("solve", "shop.toml", "--forecast", "weeks.csv", "--json", *options)
        return [(row["date"], row["time"], round(row["cost"], 6)) for row in json.loads(ran.out)["schedule"]], ran.err

    rows, warning = schedule()
    assert rows == [("2027-03-01", 0, 950), ("2027-03-15", 2, 790)]
    assert "--daily" in warning
    by_the_day = ("--set", "costs.holding=2/7", "--set", "horizon.step=7")
    for option in (["--daily"], ["--set", "demand.period=7"]):
        assert schedule(*option, *by_the_day) == ([("2027-03-01", 0, 950), ("2027-03-15", 14, 790)], "")


def test_months_keep_their_own_lengths():
    months = pd.DataFrame({"month": ["2027-01", "2027-02", "2027-03"], "units": [310, 560, 930]})
    demand = perishopt.with_forecast("shop.toml", months, daily=True).demand
    assert demand.values == (10,) * 31 + (20,) * 28 + (30,) * 31


def test_other_commands_take_the_forecast(command):
    assert "1920" in command("evaluate", "shop.toml", "deliveries=0,3", "--forecast", "days.csv").out
    assert "Silver-Meal" in command("compare", "shop.toml", "--forecast", "days.csv").out
    assert "1740" in command("sweep", "shop.toml", "costs.order=1,500", "--forecast", "days.csv", "--jobs", 1).out
    assert "1740" in command("sensitivity", "shop.toml", "costs.order", "--forecast", "days.csv", "--jobs", 1).out
    assert "1740" in command("export", "shop.toml", "model.gms", "--forecast", "days.csv").out
    Path("whole.toml").write_text(command("show", "shop.toml", "--forecast", "days.csv").out)
    assert "2027-04-01" in command("solve", "whole.toml").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["shop.toml", "--forecast", "gap.csv"], "2027-04-01 is missing"),
        (["shop.toml", "--forecast", "days.csv", "--out", "days.csv"], "days.csv"),
        (["shop.toml", "--forecast", "days.csv", "--set", "horizon.clock=cycle"], 'needs "calendar"'),
        (["four-periods", "--dates", "day-first"], "--forecast"),
        (["eoq", "--out", "orders.csv"], "one cycle repeats"),
    ],
)
def test_bad_input(command, arguments, words):
    Path("gap.csv").write_text(DAYS.replace("01/04", "03/04"))
    ran = command("solve", *arguments)
    assert (ran.code, ran.out, words in ran.err) == (2, "", True)
    assert Path("days.csv").read_text() == DAYS
