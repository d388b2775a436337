"""Forecast files."""

from datetime import date, datetime

import pandas as pd
import pytest
from openpyxl import Workbook

from perishopt import InstanceError, InstanceWarning
from perishopt.instances.records import Forecast, read_forecast, read_forecasts

DAILY = Forecast((10.0, 0.0, 1200.5), date(2027, 3, 12), (1, 1, 1))


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "forecast.csv").write_text(text, encoding=encoding)
        return tmp_path / "forecast.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "date,forecast\n2027-03-12,10\n2027-03-13,0\n2027-03-14,1200.5\n",
        "Prognose, Frühjahr\n\nDatum;Menge\n12.03.2027;10\n13.03.2027;0\n14.03.2027;1.200,5\n;\n",
        "Exported,2027-01-01\npäivä,kpl\n3/14/27,1200.5\n3/12/27,10\n3/13/27,0\n",
        "2027-03-12,10\n2027-03-13,0\n2027-03-14,1200.5",
        "sep=|\nUnits|Day\n10|46458\n0|46459\n1200.5|46460\n",
        "Item\t12 Mar 2027\t13 Mar 2027\t14 Mar 2027\nMilk\t10\t0\t1200.5\n",
        'sku,ds,yhat\nA,20270312,10\nA,20270313,0\nA,20270314,"1,200.5"\n',
    ],
)
def test_one_forecast_in_many_spellings(file, text):
    assert read_forecast(file(text)) == DAILY
    assert read_forecast(file(text, "utf-16")) == DAILY


@pytest.mark.parametrize(
    ("header", "dates", "start", "days"),
    [
        ("week", "2026-W53 2027-W01 2027-W02", date(2026, 12, 28), (7, 7, 7)),
        ("week", "202653 202701 202702", date(2026, 12, 28), (7, 7, 7)),
        ("date", "03/04/2027 10/04/2027", date(2027, 4, 3), (7, 7)),
        ("Week ending", "2027-03-07 2027-03-14", date(2027, 3, 1), (7, 7)),
        ("date", "2027-03-01 2027-03-15 2027-03-29", date(2027, 3, 1), (14, 14, 14)),
        ("date", "2027-02-01 2027-02-08 2027-02-15 2027-02-22 2027-03-01", date(2027, 2, 1), (7,) * 5),
        ("month", "2028-01 2028-02 2028-03", date(2028, 1, 1), (31, 29, 31)),
        ("month", "Dec-26 Jan-27", date(2026, 12, 1), (31, 31)),
        ("date", "2027-01-31 2027-02-28 2027-03-31", date(2027, 1, 1), (31, 28, 31)),
        ("date", "01/11/2026 01/12/2026 01/01/2027", date(2026, 11, 1), (30, 31, 31)),
    ],
)
def test_weeks_and_months(file, header, dates, start, days):
    forecast = read_forecast(file(f"{header},amount\n" + "".join(f"{day},5\n" for day in dates.split())))
    assert (forecast.start, forecast.days, forecast.dates[0]) == (start, days, start)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2027-03-01,1 2027-03-02,1 2027-03-04,1", "row 4: 2027-03-03 is missing"),
        ("2027-03-01,1 2027-03-08,1 2027-03-22,1", "2027-03-15 is missing. Give every week"),
        ("2027-01,1 2027-05,1", "2027-02 to 2027-04 are missing"),
        ("2027-03-01,1 2027-03-02,1 2027-03-01,2", "2027-03-01 is repeated, in rows 2, 4"),
        ("2027-03-01,1 2027-03-08,1 2027-03-15,1 2027-03-23,1", "row 5: 2027-03-23 does not fit"),
        ("2027-03-01,1 2027-03-02, 2027-03-03,1", "row 3, column amount: is empty"),
        ("2027-03-01,1 2027-03-02,-1", "row 3, column amount: is negative"),
        ("2027-03-01,1 2027-03-02,lots", "'lots' is not a number"),
        ("2027-03-01,1 ,2 2027-03-03,1", "row 3, column date: is empty"),
        ("2027-02-28,1 2027-02-29,1", "row 3, column date: '2027-02-29' is not a date"),
        ("2027-03-01,1 2027-03-02,1,5", "row 3: has more cells"),
        ("03/04/2027,1 04/04/2027,1 05/04/2027,1", r"--dates day-first\|month-first"),
        ("2027-03-01,1", "has one date"),
        ("", "has no records"),
    ],
)
def test_faults_are_named(file, rows, message):
    with pytest.raises(InstanceError, match=message):
        read_forecast(file("date,amount\n" + rows.replace(" ", "\n")))


def test_the_option_settles_the_order(file):
    path = file("date,amount\n03/04/2027,1\n04/04/2027,2\n")
    assert read_forecast(path, dates="day-first").days == (1, 1)
    assert read_forecast(path, dates="month-first").days == (31, 30)


@pytest.mark.parametrize(
    "text",
    [
        "date,item,qty\n2027-03-01,Milk,1\n2027-03-01,007,3\n2027-03-02,Milk,2\n2027-03-02,007,4\n",
        "tuote;päivä;kpl\nMilk;2027-03-02;2\nMilk;2027-03-01;1\n007;2027-03-01;3\n007;2027-03-02;4\n",
        "date,Milk,007\n2027-03-01,1,3\n2027-03-02,2,4\n",
        ",Milk,007\n2027-03-01,1,3\n2027-03-02,2,4\n",
        "Product,2027-03-01,2027-03-02\nMilk,1,2\n007,3,4\n",
    ],
)
def test_many_items_long_or_wide(file, text):
    start = date(2027, 3, 1)
    assert read_forecasts(file(text)) == {
        "Milk": Forecast((1, 2), start, (1, 1)),
        "007": Forecast((3, 4), start, (1, 1)),
    }
    with pytest.raises(InstanceError, match="has forecasts for 'Milk' and '007'"):
        read_forecast(file(text))


def test_a_gap_names_its_item(file):
    with pytest.raises(InstanceError, match="2027-03-02 is missing for 'B'"):
        read_forecasts(file("date,item,qty\n2027-03-01,B,1\n2027-03-02,A,1\n2027-03-03,A,1\n2027-03-03,B,1\n"))


def test_totals_and_notes_are_left_out_with_a_warning(file):
    with pytest.warns(InstanceWarning) as caught:
        found = read_forecasts(file("date,A,B,Total\n2027-03-01,1,3,4\n2027-03-02,2,4,6\nTotal,3,7,10\nSource: ERP\n"))
    assert {name: forecast.amounts for name, forecast in found.items()} == {"A": (1, 2), "B": (3, 4)}
    said = " ".join(str(warning.message) for warning in caught)
    assert "not used: 'Total'" in said and "row 4: left out: totals" in said and "row 5: left out: a note" in said


def test_workbooks_and_frames(tmp_path):
    book = Workbook()
    book.active.append(["Read me"])
    page = book.create_sheet("Plan")
    for row in [["Spring"], ["Day", "Cases"], *([datetime(2027, 3, 12 + i), a] for i, a in enumerate(DAILY.amounts))]:
        page.append(row)
    book.save(tmp_path / "forecast.xlsx")
    assert read_forecast(tmp_path / "forecast.xlsx") == DAILY
    assert read_forecast(pd.Series(DAILY.amounts, pd.date_range("2027-03-12", periods=3))) == DAILY
    book.copy_worksheet(page)
    book.save(tmp_path / "forecast.xlsx")
    with pytest.raises(InstanceError, match="--sheet"):
        read_forecast(tmp_path / "forecast.xlsx")
    assert read_forecast(tmp_path / "forecast.xlsx", sheet="plan") == DAILY
