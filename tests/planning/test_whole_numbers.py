"""Packs, minimums, steps and decisions of the user's own under shared limits, against brute force."""

import math

import numpy as np
import pandas as pd
import pytest
from brute_force import (
    best_of_whole_numbers,
    best_with_backorders,
    cheapest,
    combined,
    options_of,
    priced,
    rows_of,
    table_of,
)
from scipy.optimize import minimize_scalar

import perishopt
from perishopt.planning.subproblems import pricing


def plan(table, **options):
    return perishopt.plan(pd.DataFrame(table), jobs=1, **options)


def tight(table, seed, *names):
    """Limits at a share of what the items take alone."""
    used = plan(table).used
    return {name: round(used[name] * (0.55, 0.7, 0.85, 0.93)[seed % 4]) for name in names}


def assert_best(found, best):
    assert found.status == "optimal"
    assert found.objective == pytest.approx(best, rel=2e-7)
    assert found.bound <= best * (1 + 1e-7)
    assert all(perishopt.evaluate(item.instance, **item.policy).feasible for item in found.items)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("packs", "step"), [(True, None), (False, 1), (True, 1)])
@pytest.mark.slow
def test_packs_and_steps_under_a_capacity(seed, packs, step):
    table = table_of(seed, packs, step)
    limits = tight(table, seed, "capacity")
    found = plan(table, **limits)
    assert_best(found, best_of_whole_numbers(table, **limits))
    assert found.shadow_prices == {"capacity": 0, "budget": 0}


def test_packs_that_outlast_a_shelf_life_under_both_limits():
    table = table_of(5, packs=True).assign(**{"limits.shelf_life": [3.5, 0.2, 6, 20, 4], "ordering.minimum": 15})
    limits = tight(table, 1, "capacity", "budget")
    found = plan(table, **limits)
    assert_best(found, best_of_whole_numbers(table, **limits))
    assert found.table["written_off"][1] > 0


def test_rounding_the_plan_without_packs_is_not_enough():
    table = table_of(1, packs=True)
    limits = tight(table, 1, "capacity")
    rounded = plan(table.drop(columns="ordering.pack"), **limits).table["order_quantity"] // table["ordering.pack"]
    cost = sum(options_of(row)[0, int(packs) - 1] for row, packs in zip(rows_of(table), rounded, strict=True))
    assert plan(table, **limits).objective < cost * (1 - 1e-3)


def test_packs_may_fill_the_capacity_exactly():
    table = table_of(2, packs=True).assign(volume=1, **{"ordering.pack": 12})
    found = plan(table, capacity=240)
    assert_best(found, best_of_whole_numbers(table, capacity=240))
    assert found.used["capacity"] == 240


def test_thousands_of_packs():
    table = {"demand.rate": [9e4, 4e4], "costs.order": 500, "costs.holding": [1, 2], "ordering.pack": [1, 3]}
    second = 3 * np.arange(1, 3000)
    costs = 500 * 9e4 / (9000 - second) + (9000 - second) / 2 + 500 * 4e4 / second + second
    assert_best(plan(table, capacity=9000), costs.min())


@pytest.mark.parametrize("seed", range(2))
def test_packs_with_backorders(seed):
    table = table_of(seed, packs=True)[:3].drop(columns="decay.rate")
    table = table.assign(**{"shortage.kind": "full", "costs.backorder": 0.3})
    limits = tight(table, seed, "capacity")
    assert_best(plan(table, **limits), best_with_backorders(table, **limits))


def test_packs_and_steps_with_backorders():
    """An order that its cycle uses exactly may be partly backordered. A larger one leaves no shortage."""
    rates, packs, steps = (10, 7), *np.mgrid[1:40, 1:20].reshape(2, -1)
    options = []
    for rate in rates:
        order, used = 6.0 * packs, rate * steps
        peak = np.where(order == used, 0.75 * order, order)
        costs = (90 + 2 * order) / steps + 0.5 * np.where(order == used, 0.375 * order, order - used / 2)
        options.append(np.array([costs, peak, order])[:, order >= used])
    table = {"demand.rate": rates, "costs.order": 90, "costs.purchase": 2, "costs.holding": 0.5, "costs.backorder": 1.5}
    found = plan(table | {"shortage.kind": "full", "ordering.pack": 6, "ordering.step": 1}, capacity=77)
    assert_best(found, cheapest(combined(options), 77))


def test_an_item_without_packs_takes_the_room_that_packs_leave():
    table = table_of(3, packs=True).astype({"ordering.pack": float})
    table.loc[0, ["ordering.pack", "ordering.minimum"]] = None, 10
    capacity, (loose, *packed) = tight(table, 0, "capacity")["capacity"], rows_of(table)
    cost, space, _ = combined(map(options_of, packed))
    alone = minimize_scalar(lambda cycle: priced(loose, cycle)[0], bounds=(0.5, 30), options={"xatol": 1e-9}).x
    room = (capacity - space) / loose["volume"]
    longest = np.log1p(loose["decay.rate"] * room[room >= 10] / loose["demand.rate"]) / loose["decay.rate"]
    found = plan(table, capacity=capacity, method="decomposition")
    assert_best(found, (cost[room >= 10] + priced(loose, longest.clip(max=alone))[0]).min())
    assert found.shadow_prices["capacity"] > 0


@pytest.mark.parametrize(("rule", "least"), [("ordering.pack", 50), ("ordering.minimum", 50), ("ordering.step", 600)])
def test_a_rule_sets_a_floor_under_the_capacity(rule, least):
    table = {"demand.rate": [10, 15], "costs.order": 500, "costs.holding": 0.05, rule: [30, 20]}
    found = plan(table, capacity=least - 1)
    assert (found.status, found.least["capacity"]) == ("infeasible", pytest.approx(least))
    assert plan(table, capacity=least).status == "optimal"


def test_a_whole_decision_of_the_users_own():
    """More shifts make an order cheaper."""
    base = {
        "decisions": {"shifts": {"min": 1, "max": 6, "integer": True}},
        "extra_costs": {"staff": "9 * shifts * cycle_length"},
    }
    base["costs"] = {"order": "[Set-up] / shifts", "holding": 1}
    found = plan({"demand.rate": [100, 60], "Set-up": [50, 90]}, base=base, capacity=70)
    first, shifts = np.linspace(1, 69, 68001), np.arange(1, 7)[:, None]
    costs = [(work / shifts / q + q / 2 + 9 * shifts).min(0) for work, q in ((5000, first), (5400, 70 - first))]
    assert_best(found, sum(costs).min())


def test_a_price_break_under_a_capacity():
    base = {"costs": {"order": 50, "holding": 1, "purchase": "if(order_quantity >= 120, 4.6, 5)"}}
    found = plan({"demand.rate": [100, 90]}, base=base, capacity=180)
    first = np.arange(1, 180_000) / 1000
    costs = [rate * (50 / q + np.where(q >= 120, 4.6, 5)) + q / 2 for rate, q in ((100, first), (90, 180 - first))]
    assert_best(found, sum(costs).min())


def test_demand_that_follows_the_stock_under_a_capacity():
    """With demand a·√stock, an order Q lasts 2√Q/a, and the mean stock is Q/3."""
    base = {"demand": {"rate": "[Pull] * stock^0.5"}, "costs": {"order": 50, "holding": 1}}
    found = plan({"Pull": [10, 20]}, base=base, capacity=100)
    best = minimize_scalar(lambda q: 250 / math.sqrt(q) + 500 / math.sqrt(100 - q) + 100 / 3, bounds=(1, 99))
    assert_best(found, best.fun)


def test_a_policy_whose_search_fails_still_counts_for_the_bound(monkeypatch):
    table, search_each = table_of(3, step=1), pricing.search_each
    limits = tight(table, 0, "capacity")

    def failing(problems, settings):
        for search, verdict in search_each(problems, settings):
            yield search, type(verdict)("failed") if search.problem.instance.fix.cycle_length else verdict

    monkeypatch.setattr(pricing, "search_each", failing)
    found = plan(table, method="decomposition", **limits)
    assert found.status == "feasible"
    assert found.bound <= best_of_whole_numbers(table, **limits) < found.objective * (1 - 1e-6)


@pytest.mark.slow
def test_screening_does_not_change_the_plan():
    table = table_of(4, packs=True)
    limits = tight(table, 1, "capacity")
    screened, every_start = (plan(table, screen=screen, **limits) for screen in (True, False))
    assert screened.table["packs"].tolist() == every_start.table["packs"].tolist()
    assert screened.objective == pytest.approx(every_start.objective, rel=1e-8)


@pytest.mark.slow
def test_a_long_table_comes_close_to_the_bound_from_its_formulas():
    table = pd.concat([table_of(seed, packs=True, step=1) for seed in range(40)], ignore_index=True)
    options = list(map(options_of, rows_of(table)))
    capacity = 0.6 * sum(own[1, -1] for own in options)
    dual = minimize_scalar(lambda p: p * capacity - sum((o[0] + p * o[1]).min() for o in options), bounds=(0, 5))
    found = plan(table, capacity=capacity)
    assert found.status == "optimal" and found.used["capacity"] <= capacity
    assert found.bound == pytest.approx(-dual.fun, rel=1e-5)
    assert -dual.fun <= found.objective <= -dual.fun * (1 + 1e-4)
