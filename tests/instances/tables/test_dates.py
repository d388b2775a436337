"""Dates as people write them."""

from datetime import date, datetime

import pytest

from perishopt.instances.tables.dates import DateReader, Period, is_date, split_time


def read(*cells, **options):
    texts = [split_time(cell)[0] for cell in cells]
    reader = DateReader(texts, **options)
    return [reader.read(text) for text in texts]


@pytest.mark.parametrize(
    "cell",
    [
        *["2027-03-14", "2027/3/14", "2027.03.14", "14.03.2027", "14/3/27"],
        *["3/14/2027", "03-14-27", "20270314", "14032027", "14MAR2027"],
        *["14-Mar-27", "2027-Mar-14", "2027年3月14日", "2027-W10-7", "46460"],
        *["46460.75", "46460,75", "20270314T0930", "20270314093000"],
        *["14 March 2027", "March 14th, 2027", "Sun, 14 Mar 2027 09:30:00 GMT", "the 14th of March 2027"],
        *["14. März 2027", "dimanche 14 mars 2027", "14 de marzo de 2027", "14 марта 2027 г.", "14 mrt. 2027"],
        *["2027-03-14T23:59:59.999+09:00", "2027-03-14T00:00:00Z", "3/14/2027 9:30 PM", "14.03.2027, 09:30 Uhr"],
        *[
            "14/03/2027 9h30",
            "14.3.2027 9.30",
            "2027. 03. 14.",
            "２０２７/０３/１４",
            "'2027-03-14",
            "2027-03-14 (Sun)",
        ],
        *[date(2027, 3, 14), datetime(2027, 3, 14, 23, 59), 46460, 46460.99, 20270314, 20270314.0],
    ],
)
def test_spellings_of_one_day(cell):
    assert read(cell) == [Period(date(2027, 3, 14))]


@pytest.mark.parametrize("cell", ["2027-W09", "2027W09", "W09 2027", "KW 9/2027", "Week 9, 2027", "2027 wk 9"])
def test_weeks_start_on_monday(cell):
    assert read(cell) == [Period(date(2027, 3, 1), "week")]


@pytest.mark.parametrize(
    "cell", ["2027-03", "2027/3", "03/2027", "March 2027", "Mar-27", "2027 Mar", "2027年3月", 202703]
)
def test_months(cell):
    assert read(cell) == [Period(date(2027, 3, 1), "month")]


def test_a_header_can_make_weeks_of_months():
    assert read("2026-53", "2027-01", weeks=True) == [(date(2026, 12, 28), "week"), (date(2027, 1, 4), "week")]


@pytest.mark.parametrize(
    "cell",
    ["2027-02-29", "31/31/2027", "2027-W54", "3/4", "Total 2027-03-04", "12", 12.5, -46460, 1e300, True, "9:30", "²"],
)
def test_what_is_no_date(cell):
    assert not is_date(cell)


def test_times_of_day():
    assert [split_time(f"2027-03-14 {time}")[1] for time in ("06:00", "12:00 AM", "12:00 pm", "6:00 p.m.")] == [
        *(0.25, 0, 0.5, 0.75)
    ]


def test_other_rows_settle_the_order():
    assert read("03/04/2027", "13/04/2027")[0].start == date(2027, 4, 3)
    assert read("03/04/2027", "03/14/2027")[0].start == date(2027, 3, 4)
    assert read("03/04/27", "13/04/27")[0].start == date(2027, 4, 3)
    assert read("03/04/2027", given="month-first")[0].start == date(2027, 3, 4)
    assert read("27/03/04", given="year-first")[0].start == date(2027, 3, 4)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["03/04/2027", "04/04/2027"], r"3 April 2027 or 4 March 2027.*--dates day-first\|month-first\."),
        (["27/03/13", "27/03/14"], r"--dates day-first\|year-first"),
        (["13/04/2027", "04/14/2027"], "is not day-first, as in '13/04/2027'"),
        (["Mar 27", "Mar 28", "Mar 29"], "has no year"),
    ],
)
def test_open_and_contradictory_orders_are_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        read(*cells)
