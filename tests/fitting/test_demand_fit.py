"""Demand from sales lines: against sums made here, and against the laws that the lines were drawn from."""

import statistics
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from perishopt import InstanceError, InstanceWarning, fit_demand

pytestmark = pytest.mark.filterwarnings("error")
DAYS = pd.date_range("2027-03-01", periods=364)


def daily(sold, prices=None):
    """A row of `sold` for each item, and a column a day."""
    sold = np.atleast_2d(sold)
    index = pd.MultiIndex.from_product([range(len(sold)), DAYS[: sold.shape[1]]], names=["item", "date"])
    price = {} if prices is None else {"price": np.broadcast_to(prices, sold.shape).ravel()}
    return pd.DataFrame({"quantity": sold.ravel()} | price, index)


def many_items(sold, prices=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*clear trend")
        return fit_demand(daily(sold, prices)).table


def covered(table, key, truth):
    return ((table[f"{key}_low"] <= truth) & (truth <= table[f"{key}_high"])).mean()


def test_days_without_a_line_count_between_an_items_own_first_and_last_sale_and_returns_net_off():
    lines = [("Milk", day, 6) for day in (0, 0, 3, 9, 19)] + [("Milk", 3, -2), ("Milk", 25, -1)]
    lines += [("Bread", day, 2) for day in range(10, 30)]
    frame = pd.DataFrame([(DAYS[day], item, sold) for item, day, sold in lines], columns=["date", "item", "quantity"])
    milk, bread = fit_demand(frame.sample(frac=1, random_state=0)).table.set_index("name").loc[["Milk", "Bread"]].iloc
    by_day = [12, 0, 0, 4, 0, 0, 0, 0, 0, 6, *[0] * 9, 5]
    assert milk["demand.rate"] == pytest.approx(27 / 20)
    assert milk["demand.deviation"] == pytest.approx(statistics.stdev(by_day))
    assert milk["rate_high"] == pytest.approx(stats.ttest_1samp(by_day, 0).confidence_interval().high)
    assert (milk["first_day"], milk["last_day"], milk["sold"]) == ("2027-03-01", "2027-03-20", 27)
    assert (bread["demand.rate"], bread["demand.deviation"], bread["days_covered"]) == (2, 0, 20)


@pytest.mark.parametrize("law", ["poisson", "lumpy"])
def test_rates_are_recovered_and_their_intervals_cover_the_truth(law):
    rng, shape = np.random.default_rng(1), (500, 90)
    sold, variance = (rng.poisson(8, shape), 8) if law == "poisson" else (rng.negative_binomial(2, 0.2, shape), 40)
    table = many_items(sold)
    assert table["demand.rate"].mean() == pytest.approx(8, rel=0.01)
    assert (table["demand.deviation"] ** 2).mean() == pytest.approx(variance, rel=0.03)
    assert 0.92 < covered(table, "rate", 8) < 0.98


def test_weekly_lines_give_the_rate_and_deviation_of_a_day():
    sold = np.random.default_rng(2).poisson(7 * 9, (200, 52))
    with pytest.warns(InstanceWarning, match="whole weeks apart"):
        table = fit_demand(pd.DataFrame(sold.T, DAYS[::7]).add_prefix("item ")).table
    assert table["demand.rate"].tolist() == pytest.approx(sold.sum(axis=1) / 364)
    assert table["demand.deviation"].mean() == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize("pricing", ["daily", "one short offer", "offers at weekends", "with a trend"])
@pytest.mark.slow
def test_price_slopes_are_recovered_and_their_intervals_cover_the_truth(pricing):
    rng, day = np.random.default_rng(3), np.arange(84)
    prices, level = rng.choice([2.0, 2.5, 3.0], (500, 84)), 100
    if pricing == "one short offer":
        prices = np.where((day >= 40) & (day < 45), 2.0, 3.0)
    elif pricing == "offers at weekends":
        prices, level = 3.0 - (rng.random((500, 84)) < np.where(day % 7 > 4, 0.6, 0.1)), 100 + 40 * (day % 7 > 4)
    elif pricing == "with a trend":
        prices, level = prices + day / 100, 100 + day / 2
    table = many_items(rng.poisson(level - 20 * prices, (500, 84)), prices)
    assert table["price_slope_estimate"].mean() == pytest.approx(20, rel=0.02)
    assert 0.92 < covered(table, "price_slope", 20) < 0.98


@pytest.mark.parametrize(
    "prices",
    [np.full(56, 2.0), 2 + np.arange(56) % 2 / 100, 2 + np.arange(56) / 56, 2.0 + (np.arange(56) % 7 > 4)],
    ids=["one price", "a cent", "only a drift", "only the weekday"],
)
def test_a_price_that_varies_too_little_by_itself_gives_no_slope(prices):
    table = fit_demand(daily(np.random.default_rng(4).poisson(50, 56), prices)).table
    assert "price_slope_estimate" not in table
    assert table["mean_price"][0] == pytest.approx(prices.mean())


def test_only_a_clear_trend_gets_a_warning_that_names_calendars():
    rng, day = np.random.default_rng(5), np.arange(120)
    rates = [20 + day / 4, 50 - day / 4, *[30 + 20 * (day % 7 > 4)] * 50]
    with pytest.warns(InstanceWarning, match="calendar|recent") as caught:
        fit_demand(daily(rng.poisson(rates)))
    said = [str(warning.message).partition(" with")[0] for warning in caught]
    assert said[:2] == ["table: '0': demand rises", "table: '1': demand falls"]
    assert ["recent sales" in each for each in said[2:]] == [True]


@pytest.mark.parametrize(
    ("sold", "prices", "doubt"),
    [
        ([5] * 20 + [0] * 60 + [5] * 20, None, "long pause"),
        ([5] * 20 + [900, -900] + [5] * 20, None, "mistyped quantity"),
        ([5] * 7, None, "rough"),
        ([2, 4, 6] * 9, [4.0, 8.0, 12.0] * 9, "whole line"),
    ],
)
def test_doubtful_records_get_a_warning(sold, prices, doubt):
    with pytest.warns(InstanceWarning, match=doubt):
        fit_demand(daily(sold, prices))


def test_since_fits_the_days_from_then_on_and_a_warning_points_to_it():
    sold = np.random.default_rng(6).poisson([[40] * 150 + [18] * 28, [9] * 178])
    sold[1, 150:153] = 0
    with pytest.warns(InstanceWarning, match="trend|recent") as caught:
        fit_demand(lines := daily(sold).query("quantity > 0"))
    assert f"'0' {sold[0, 150:].mean():.3g} against {sold[0].mean():.3g}. " in str(caught[-1].message)
    assert str(caught[-1].message).endswith(f"--since {DAYS[150]:%Y-%m-%d}.")
    for since in (DAYS[150], "29 July 2027"):
        assert fit_demand(lines, since=since).table["demand.rate"].tolist() == pytest.approx(sold[:, 150:].mean(axis=1))
    for since, message in (
        ("2030-01-01", "the sales end on 2027-08-25"),
        ("03/04/2027", "ambiguous"),
        ("May", "not a date"),
    ):
        with pytest.raises(InstanceError, match=f"--since: .*{message}"):
            fit_demand(lines, since=since)


def test_a_fall_that_only_the_sum_of_all_items_shows_gets_a_warning():
    with pytest.warns(InstanceWarning, match="days: all together"):
        many_items(np.random.default_rng(7).poisson([0.5] * 300 + [0.3] * 28, (100, 328)))


@pytest.mark.parametrize("zeros", ["written", "left out"])
def test_an_item_that_stopped_selling_is_named_and_has_no_rate(zeros):
    lines = daily([[5] * 100, [8] * 40 + [0] * 60]).query("quantity >= 0" if zeros == "written" else "quantity > 0")
    for since in (None, DAYS[10], DAYS[50]):
        with pytest.warns(InstanceWarning, match=r"stopped selling.*'1' \(last sold 2027-04-09\)"):
            fit = fit_demand(lines, since=since)
        assert (fit.table["demand.rate"].tolist(), fit.stopped) == ([5, 0], {"1": "2027-04-09"})
        assert fit.table["rate_before_stop"][1] == 8


def test_too_little_data_gets_a_message_and_no_law():
    with pytest.raises(InstanceError, match="too little data: '0' has sales in 3 of 3 days"):
        fit_demand(daily([4, 5, 6]))
    with pytest.warns(InstanceWarning, match="too little data for 3 of 4 items"):
        fit = fit_demand(daily([[3] * 20, [3] + [0] * 19, [3, -3] * 10, [0] * 20]))
    assert fit.table["name"].tolist() == ["0"]
    assert fit.skipped == {"1": "sales in 1 of 20 days", "2": "as many returns as sales, or more", "3": "no sales"}
