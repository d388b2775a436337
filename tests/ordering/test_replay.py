"""`replay`, against a separate simulator, `order`, and exact optima."""

import json
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from daily_costs import gaps
from shops import day, items_of, random_shop, sales_of, simulate
from value_iteration import CASES, solve

import perishopt
from perishopt import InstanceWarning
from perishopt.instances.tables import write_table

START = 30
COLUMNS = ["ordered", "sold", "lost", "wasted", "stock"]
pytestmark = pytest.mark.filterwarnings("ignore::perishopt.InstanceWarning")


def replayed(items, sales, start=START, plan=False, jobs=1, **options):
    """Unless it is asked for, the rule `plan` is left out, since its solves would take most of these tests' time."""
    with nullcontext() if plan else patch("perishopt.ordering.replaying.planned_sizes", return_value=None):
        return perishopt.replay(items, sales, start=day(start), jobs=jobs, **options)


def days_of(replay, name, rule="order"):
    return replay.days.query("name == @name and rule == @rule")[COLUMNS].to_numpy()


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_every_rule_keeps_the_suppliers_rules_and_costs_what_a_separate_simulator_says(seed):
    items, sales = random_shop(seed)
    replay = replayed(items.assign(Usual=24), sales, current="Usual", plan=seed == 1)
    assert list(replay.rules) == ["order", "base-stock", *["plan"] * (seed == 1), "current"]
    for rule, score in replay.rules.items():
        total, deliveries, sums = 0.0, set(), np.zeros(5)
        for item in items.to_dict("records"):
            found = days_of(replay, item["name"], rule)
            _, amounts, cost = simulate(item, found[:, 0], sales[item["name"]].to_numpy()[START:])
            assert found == pytest.approx(amounts, abs=1e-9)
            total, sums = total + cost, sums + amounts.sum(0)
            for placed in np.flatnonzero(found[:, 0]):
                arrival, units = placed + item["ordering.lead_time"], found[placed, 0]
                weekdays = {"Mon-Sun": range(7), "Mon Thu": (0, 3), "Tue-Sat": range(1, 6)}[item["ordering.days"]]
                assert day(START + arrival).weekday() in weekdays
                assert units >= item["ordering.minimum"]
                assert item["ordering.pack"] == "none" or units % item["ordering.pack"] == 0
                deliveries |= {arrival} if item["delivery_cost"] and arrival < len(found) else set()
        assert score.cost == pytest.approx((total + 5 * len(deliveries)) / 15)
        assert (score.waste, score.fill_rate) == pytest.approx((sums[3] / sums[0], sums[1] / (sums[1] + sums[2])))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_no_order_rests_on_that_days_sales_or_later_ones(seed):
    items, sales = random_shop(seed, days=40)
    changed = sales.copy()
    changed.iloc[35:] = 4 * sales.iloc[35:].to_numpy()[::-1, ::-1]
    before, after = (
        replayed(items.assign(Usual=24), own, current="Usual", plan=seed == 1).days for own in (sales, changed)
    )
    early = before["date"] <= day(35)
    assert before["ordered"][early].tolist() == after["ordered"][early].tolist()
    assert before["ordered"][~early].tolist() != after["ordered"][~early].tolist()


@pytest.mark.parametrize("seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 10))])
def test_order_with_a_days_shelf_gives_the_replays_order(seed):
    items, sales = random_shop(seed, days=38)
    sales.iloc[32] = 0
    replay, rows = replayed(items, sales), items.to_dict("records")
    orders = {item["name"]: days_of(replay, item["name"])[:, 0] for item in rows}
    shelves = [simulate(item, orders[item["name"]], sales[item["name"]].to_numpy()[START:])[0] for item in rows]
    for today in range(8):
        lots = [
            (item["name"], units, None, day(START + arrival))
            if arrival > today or today % 2
            else (item["name"], units, day(START + arrival + item["limits.shelf_life"] - 1), None)
            for item, mornings in zip(rows, shelves, strict=True)
            for arrival, units in mornings[today]
        ]
        stock = pd.DataFrame(lots, columns=["item", "quantity", "expiry", "delivery"]) if lots else None
        found = perishopt.order(items, sales.iloc[: START + today], stock, jobs=1)
        assert {item.name: item.order for item in found.items} == {name: own[today] for name, own in orders.items()}


def test_on_steady_sales_the_rules_find_the_economic_order():
    """With 10 a day, an order cost of 8 and holding of 0.1, that is 40 every 4 days, at 10 + 2 + 1.5 a day."""
    items = items_of(A={"costs.order": 8, "costs.holding": 0.1, "ordering.pack": 10, "Usual": 20})
    replay = replayed(items, sales_of(A=[10] * 56), 40, plan=True, current="Usual")
    for rule in ("order", "base-stock", "plan"):
        assert days_of(replay, "A", rule)[:, 0].tolist() == [40, 0, 0, 0] * 4
        assert replay.rules[rule].cost == pytest.approx(13.5)
    assert (replay.rules["current"].cost, replay.least_cost) == pytest.approx((10 + 4 + 0.5, 10))


def test_a_suppliers_items_come_together_at_their_joint_economic_cycle():
    """A delivery costs 16, and a day's sales of both cost 2 to keep for a night: √(2·16/2) = 4 days."""
    shared = {"supplier": "Farm", "delivery_cost": 16, "costs.holding": 0.1, "ordering.pack": 1}
    replay = replayed(items_of(A=shared, B=shared), sales_of(A=[15] * 56, B=[5] * 56), 40)
    for rule in ("order", "base-stock"):
        assert [days_of(replay, name, rule)[:, 0].tolist() for name in "AB"] == [[60, 0, 0, 0] * 4, [20, 0, 0, 0] * 4]
        assert replay.rules[rule].cost == pytest.approx(20 + 4 + 3)


@pytest.mark.slow
@pytest.mark.parametrize("service", [0.8, 0.95])
def test_a_service_target_is_met_and_not_overdone(service):
    row = {"costs.lost_sale": 0, "ordering.service": service, "limits.shelf_life": 2, "ordering.lead_time": 1}
    random = np.random.default_rng(0)
    sales = sales_of(**{name: random.gamma(8, 3, 500) for name in "ABCD"})
    replay = replayed(items_of(**dict.fromkeys("ABCD", row)), sales, 250)
    for rule in ("order", "base-stock"):
        met = np.mean([days_of(replay, name, rule)[1:, 2] == 0 for name in "ABCD"])
        assert service - 0.04 <= met <= service + 0.6 * (1 - service)


def test_value_iteration_gives_the_known_least_costs():
    """The figures are from two separate value iterations."""
    assert [solve(case).cost for case in CASES[:4]] == pytest.approx([15.920610, 16.103469, 14.954418, 15.017942])


@pytest.mark.slow
def test_the_rule_is_near_the_optimal_policy_on_de_moors_cases():
    found = gaps(CASES, days=1500, seed=1)
    assert found["optimum"][8:].tolist() == pytest.approx(
        [15.289873, 15.379759, 14.616921, 14.624150, 15.519571, 15.652170, 14.732683, 14.744318]
    )
    assert found["order"].mean() <= 0.5
    assert found["order"].max() <= 2


def test_what_cannot_be_replayed_in_full_is_named():
    items = items_of(A={"Usual": 12}, B={"Usual": None, "ordering.minimum": 5, "limits.capacity": 1})
    with pytest.warns(InstanceWarning) as caught:
        replay = replayed(items, sales_of(A=[10] * 36, B=[0] * 27 + [5] * 9), plan=True, current="Usual")
    said = "\n".join(str(warning.message) for warning in caught)
    for words in (f"too little history before {day(START)} for 'B'", "no size for 'B'", "the rule `plan` is left out"):
        assert words in said
    assert (days_of(replay, "B")[:, 0] > 0).tolist()[:5] == [False] * 4 + [True]
    assert replay.items["B"]["current"] == replay.items["B"]["base-stock"]


def test_the_command_replays_the_last_third(command, empty_folder):
    items_of(A={"limits.shelf_life": 1, "costs.order": 2}).to_csv("items.csv", index=False)
    sales_of(A=[10] * 30).to_csv("sales.csv")
    run = command("replay", "items.csv", "--sales", "sales.csv", "--json", "--out", "days.csv", "-j", 1)
    found, days = json.loads(run.out), pd.read_csv("days.csv")
    assert (run.code, run.err, found["from"], list(found["rules"])) == (
        0,
        "",
        str(day(20)),
        ["order", "base-stock", "plan"],
    )
    assert found["rules"]["order"] == {"cost": 12, "waste": 0, "fill_rate": 1}
    assert (list(days), len(days)) == (["date", "name", "rule", *COLUMNS], 30)
    assert days.iloc[0].tolist() == [str(day(20)), "A", "order", 10, 10, 0, 0, 0]
    run = command("replay", "items.csv", "--sales", "sales.csv", "--from", day(3))
    assert (run.code, f"--from: must be from {day(7)} to {day(29)}" in run.err) == (2, True)


def test_more_days_than_a_sheet_holds_are_refused(tmp_path):
    with pytest.raises(perishopt.InstanceError, match="more than a sheet holds"):
        write_table(pd.DataFrame({"sold": np.zeros(2**20)}), tmp_path / "days.xlsx")


@pytest.mark.slow
def test_workers_and_batches_change_nothing(monkeypatch):
    items, sales = random_shop(5, count=12, days=40)
    alone = replayed(items, sales)
    monkeypatch.setattr("perishopt.ordering.goods._BATCH", 3)
    shared = replayed(items, sales, jobs=2)
    pd.testing.assert_frame_equal(alone.days, shared.days)
