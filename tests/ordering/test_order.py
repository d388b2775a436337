"""`order`: its amounts against what can be worked out by hand, and its messages."""

import json
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
from shops import day, items_of, sales_of

import perishopt
from perishopt import InstanceError, InstanceWarning

DAILY = {"limits.shelf_life": 1}
NO_STOCK = pd.DataFrame({"item": ["A"], "quantity": [0], "expiry": [day(0)]})


def ordered(items, sales, stock=NO_STOCK, **options):
    return perishopt.order(items, sales, stock, jobs=1, **options).items


def lots(*rows):
    dated = [(name, units, *(None if date is None else day(date) for date in dates)) for name, units, *dates in rows]
    return pd.DataFrame(dated, columns=["item", "quantity", "expiry", "delivery"])


@pytest.mark.parametrize(
    ("costs", "fractile"),
    [
        ({"costs.lost_sale": 1.5}, 1 / 3),
        ({"costs.lost_sale": 2, "price.value": 8}, 0.9),
        ({"costs.decay": 1}, 0.5),
        ({"costs.lost_sale": 0, "ordering.service": 0.95}, 0.95),
    ],
)
def test_an_item_that_lasts_a_day_gets_the_newsvendors_order(costs, fractile):
    demand = NormalDist(100, 20)
    sales = np.random.default_rng(0).permutation([demand.inv_cdf((rank + 0.5) / 100) for rank in range(100)] * 7)
    (item,) = ordered(items_of(A=DAILY | costs), sales_of(A=sales))
    assert demand.cdf(item.order) == pytest.approx(fractile, abs=0.08)
    assert item.stockout_chance == pytest.approx(1 - demand.cdf(item.order), abs=0.08)


def test_stock_counts_until_it_expires_and_open_orders_from_their_delivery():
    """Of the 25 that expire tomorrow 20 sell. The 4 on order come with today's order, which must add 6."""
    items = items_of(A={"limits.shelf_life": 3, "ordering.lead_time": 2, "ordering.pack": 2})
    (item,) = ordered(items, sales_of(A=[10] * 28), lots(("A", 20, 29, None), ("A", 5, None, 27), ("A", 4, None, 30)))
    assert (item.order, item.packs, item.arrival, item.next_delivery) == (6, 3, day(30), day(31))
    assert (item.on_hand, item.on_order, item.stockout_chance) == (25, 4, 0)
    assert (item.expected_demand, item.expected_waste) == pytest.approx((30, 5), rel=1e-5)


def test_an_order_makes_up_for_decay():
    items = items_of(A={"decay.rate": np.log(2), "costs.lost_sale": 50, "ordering.days": "Mon Thu"})
    assert ordered(items, sales_of(A=[10] * 28))[0].order == 10 + 20 + 40


def test_orders_arrive_on_delivery_days_and_last_until_the_next():
    items, sales = items_of(A={"ordering.days": "thursday, MON", "ordering.lead_time": 1}), sales_of(A=[10] * 35)
    assert [ordered(items, sales, today=day(28 + ahead))[0].order for ahead in range(7)] == [0, 0, 40, 0, 0, 0, 30]


def test_weekdays_and_closed_days_are_learnt_and_a_holiday_is_passed_over():
    week = [10, 10, 10, 10, 20, 40, 0]
    sales = np.array(week * 21)
    sales[[137, 138, 139]] = 0
    orders = [ordered(items_of(A=DAILY), sales_of(A=sales), today=day(140 + ahead))[0].order for ahead in range(7)]
    assert orders == pytest.approx(week, rel=0.05)


def test_the_level_follows_recent_sales():
    sales = np.random.default_rng(0).poisson([200] * 100 + [80] * 14)
    assert ordered(items_of(A=DAILY), sales_of(A=sales))[0].expected_demand == pytest.approx(80, rel=0.12)


def test_a_forecast_replaces_the_days_that_it_has_and_starts_a_new_item():
    forecast = pd.DataFrame({"date": [day(28), day(28), day(31)], "item": ["A", "New", "B"], "quantity": [70, 9, 0]})
    found = ordered(items_of(A=DAILY, B=DAILY, New=DAILY), sales_of(A=[10] * 28, B=[5] * 28), forecast=forecast)
    assert [(item.order, item.note) for item in found] == [(70, None), (5, None), (9, None)]


@pytest.mark.parametrize(
    ("dates", "amounts", "advice"),
    [
        ([28, 35, 42], [70, 70, 70], "has a date for each week"),
        ([28, 28], [1, 2], "is repeated for 'A'"),
        ([28, 29], [1, -2], "has a negative amount"),
    ],
)
def test_a_doubtful_forecast_is_refused(dates, amounts, advice):
    forecast = pd.DataFrame({"date": map(day, dates), "item": "A", "quantity": amounts})
    with pytest.raises(InstanceError, match=advice):
        ordered(items_of(A=DAILY), sales_of(A=[10] * 28), forecast=forecast)


def test_each_doubt_names_its_item_and_the_others_are_still_ordered():
    items = items_of(**dict.fromkeys(("A", "Young", "Gone", "Unsold", "Stale", "Undated"), DAILY))
    steady = dict.fromkeys(("A", "Stale", "Undated", "Other"), [10] * 70)
    sales = sales_of(**steady, Young=[0] * 67 + [8] * 3, Gone=[9] * 30 + [0] * 40)
    with pytest.warns(InstanceWarning) as caught:
        found = ordered(items, sales, lots(("Stale", 7, 69, None), ("Undated", 4, None, None), ("Ghost", 3, 71, None)))
    assert [item.order for item in found] == [10, 0, 0, 0, 10, 6]
    assert [item.note for item in found[1:4]] == ["too little history", "stopped selling", "no sales"]
    said = [str(warning.message) for warning in caught]
    expected = ["lacks them: 'Other'", "lacks them: 'Ghost'", "stock of 'Stale' has expired", "'Undated' has no date"]
    expected += ["no sales, so not ordered: 'Unsold'", "history, so not ordered: 'Young'", "so not ordered: 'Gone'"]
    assert [words in message for words, message in zip(expected, said, strict=True)] == [True] * 7


def test_the_only_item_of_a_file_can_stop_selling():
    with pytest.warns(InstanceWarning, match="stopped selling, so not ordered: 'A'"):
        assert ordered(items_of(A=DAILY), sales_of(A=[9] * 60 + [0] * 35))[0].order == 0


def test_sales_without_names_are_those_of_the_only_item():
    with pytest.warns(InstanceWarning, match="has no column of items, and is taken to be about 'A'"):
        assert ordered(items_of(A=DAILY), sales_of(quantity=[9] * 28))[0].order == 9


def test_days_after_the_last_sale_are_unknown_and_not_days_without_sales():
    with pytest.warns(InstanceWarning, match=f"ends on {day(27)}, 33 days before {day(60)}, so the orders of 'A'"):
        assert ordered(items_of(A=DAILY), sales_of(A=[10] * 28), today=day(60))[0].order == 10


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"demand.rate": 0, "limits.capacity": 5}, "are not used: demand.rate, limits.capacity"),
        ({"ordering.service": 0.9}, "ordering.service: is not used for 'A'"),
        ({"limits.shelf_life": 1.5}, "is rounded down to whole days for 'A'"),
        ({"Weight": 3}, "these columns are not used: 'Weight'"),
    ],
)
def test_what_is_not_used_is_named(row, words):
    with pytest.warns(InstanceWarning, match=words):
        assert ordered(items_of(A=DAILY | row), sales_of(A=[10] * 28))[0].order == 10


def test_an_item_that_loses_money_is_not_ordered_in_silence():
    with pytest.warns(InstanceWarning, match="for 'A', so it never pays to order"):
        assert ordered(items_of(A={"costs.lost_sale": 0.5}), sales_of(A=[10] * 28))[0].order == 0


@pytest.mark.parametrize(
    ("row", "options", "advice"),
    [
        ({"costs.lost_sale": 0}, {}, "nothing says what it costs to run out of 'A'"),
        ({"limits.shelf_life": 0.5}, {}, "is less than a day for 'A'"),
        ({"ordering.lead_time": 400}, {}, "more than 365 days"),
        ({"ordering.days": "Mon T"}, {}, "must be days of the week"),
        ({"demand.freshest_first": 40}, {}, "must be at most 1"),
        ({"limits.shelf_life (weeks)": 2}, {}, "counts time in weeks"),
        ({}, {"settings": ["costs.holding=0.1*age"]}, "costs.holding: is a formula that varies"),
        ({}, {"settings": ["ordering.minimum=2*demand.rate"]}, "ordering.minimum: names a key of"),
        ({}, {"today": day(0)}, "--today: .* must follow the first sale"),
        ({}, {"today": "soon"}, "--today: 'soon'"),
        ({}, {"forecast_sheet": "A"}, "a file that is not given: --forecast"),
        ({}, {"stock_expiri": "A"}, "Did you mean 'stock_expiry'"),
    ],
)
def test_bad_input_is_refused(row, options, advice):
    with pytest.raises(InstanceError, match=advice):
        ordered(items_of(A=row), sales_of(A=[10] * 28), **options)


def test_other_commands_say_that_they_leave_out_the_keys_of_a_day():
    tables = {"demand": {"rate": 5, "freshest_first": 0.5}, "costs": {"order": 1}, "ordering": {"days": "Sat - Mon"}}
    with pytest.warns(InstanceWarning, match="demand.freshest_first, ordering.days: used only by `order`"):
        assert perishopt.load(tables).ordering.days == "Mon Sat Sun"


def test_the_command_writes_a_sheet_by_supplier(command, empty_folder):
    rows = {"=A": {"supplier": "Mill", "SKU": "007"}, "B": {"supplier": "Farm", "SKU": "008"}}
    items_of(**rows).to_csv("items.csv", index=False)
    sales_of(**{"007": [10] * 28, "008": [5] * 28}).to_csv("sales.csv")
    arguments = (
        "order",
        "items.csv",
        "--sales",
        "sales.csv",
        "--set",
        "ordering.pack=5",
        "--set",
        "ordering.days=Mon,Wed",
    )
    run = command(*arguments, "--json", "--out", "orders.xlsx")
    found = json.loads(run.out)
    assert (run.code, "no stock is given" in run.err, found["today"]) == (0, True, str(day(28)))
    assert [(item["name"], item["order"]) for item in found["items"]] == [("=A", 20), ("B", 10)]
    sheet = pd.read_excel("orders.xlsx", "Orders")[["Supplier", "Item", "Packs", "Units", "Arrives"]]
    assert sheet.to_numpy().tolist() == [
        ["Farm", "B", 2, 10, pd.Timestamp(day(28))],
        ["Mill", "=A", 4, 20, pd.Timestamp(day(28))],
    ]
    assert command(*arguments).out.startswith(f"Order 2 of 2 items on Monday {day(28)}, for 30.00.")
    assert command(*arguments, "--out", "sales.csv").code == 2
