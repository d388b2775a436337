"""Plans under shared limits, against formulas, brute force and SciPy."""

import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize

import perishopt
from perishopt.planning.subproblems import pricing
from perishopt.rendering.canvas import blank

TWO = {
    "name": ["milk", "cream"],
    "demand.rate": [100, 200],
    "costs.order": [50, 40],
    "costs.holding": [1, 2],
    "costs.purchase": [2, 2],
}
BACKORDERS = {"shortage.kind": "full", "costs.backorder": 3}
KINDS = [
    {"decay.kind": "weibull", "decay.scale": 0.3, "decay.shape": 2, "decay.location": 0.3}
    | {"shortage.kind": "reciprocal", "shortage.impatience": 0.5, "costs.backorder": 6, "costs.lost_sale": 25},
    {"decay.rate": 0.1, "production.multiple": 2.5},
    {"rented.own_capacity": 45, "rented.holding": 2.5},
    {"credit.period": 0.4, "credit.interest_charged": 0.2, "credit.interest_earned": 0.05, "price.value": 9},
    {"objective": "profit", "demand.kind": "price", "demand.price_slope": 4, "decay.rate": 0.2},
    BACKORDERS | {"limits.fill_rate": 0.7},
]


def plan(columns, **options):
    return perishopt.plan(pd.DataFrame(columns), jobs=1, **options)


def mixed_table(count, seed):
    rng = np.random.default_rng(seed)
    ranges = {"demand.rate": (80, 200), "costs.order": (20, 60), "costs.holding": (0.8, 2), "costs.purchase": (1, 4)}
    kinds = np.resize(rng.permutation(len(KINDS)), count)
    return [
        {key: rng.uniform(*ends) for key, ends in (ranges | {"volume": (0.3, 3)}).items()} | KINDS[k] for k in kinds
    ]


def limits_that_both_bind(table):
    """What the items would use at a price for each limit: the only limits for which these are the shadow prices."""
    free = plan(table)
    use = sum(own.columns[0].use for own in pricing.solve_pricing([(r.item, np.array([0.3, 0.25])) for r in free.rows]))
    return {"capacity": float(use[0]), "budget": float(use[1])}


def assert_feasible(found):
    """Price each policy again, and add up."""
    priced = [perishopt.evaluate(item.instance, **item.policy) for item in found.items]
    assert all(item.feasible for item in priced)
    total = sum(-item.objective if item.instance.objective == "profit" else item.objective for item in priced)
    assert total == pytest.approx(found.objective, rel=1e-8)
    used = {
        "capacity": sum(
            row.item.volume * item.quantities["peak_stock"] for row, item in zip(found.rows, priced, strict=True)
        ),
        "budget": sum(item.instance.costs.purchase * item.quantities["order_quantity"] for item in priced),
    }
    assert used == pytest.approx(found.used, rel=1e-7)
    assert all(used[name] <= limit * (1 + 1e-7) for name, limit in found.limits.items() if limit is not None)


@pytest.fixture(scope="module")
def three():
    return perishopt.plan("three-items", capacity=25, jobs=1)


def test_three_items_match_the_textbook_and_the_multiplier_formula(three):
    assert three.status == "optimal"
    assert three.table["order_quantity"].round(2).tolist() == [6.34, 7.09, 11.57]
    assert round(three.objective, 2) == 13.62
    assert round(three.shadow_prices["capacity"], 6) == 0.347958
    setup, holding = np.array([20, 20, 60]), np.array([0.3, 0.1, 0.2])
    price = brentq(lambda price: np.sqrt(2 * setup / (holding + 2 * price)).sum() - 25, 0, 1, xtol=1e-14)
    orders = np.sqrt(2 * setup / (holding + 2 * price))
    costs = setup / orders + holding * orders / 2
    assert three.bound <= costs.sum() * (1 + 1e-12) <= three.objective
    assert three.gap < 1e-8
    assert three.table["limit_cost"].tolist() == pytest.approx(costs - np.sqrt(2 * setup * holding), rel=1e-6)
    assert_feasible(three)


def test_to_dict_is_json_and_holds_a_result_for_each_item(three):
    saved = json.loads(json.dumps(three.to_dict(), allow_nan=False))
    assert {"status", "objective", "bound", "gap", "shadow_prices", "items"} <= set(saved)
    assert set(saved["shadow_prices"]) == {"capacity", "budget"}
    assert [item["name"] for item in saved["items"]] == ["A", "B", "C"]
    assert set(saved["items"][0]) >= set(perishopt.solve("eoq").to_dict())


def test_limits_that_do_not_bind_cost_nothing():
    found = plan(TWO, capacity=1000, budget=1000)
    assert found.objective == pytest.approx(600 + 100 + math.sqrt(32000))
    assert found.shadow_prices == {"capacity": 0, "budget": 0}
    assert found.table["limit_cost"].tolist() == [0, 0]


@pytest.mark.parametrize(("count", "seed"), [(3, 0), (10, 2)])
@pytest.mark.slow
def test_decomposition_and_the_joint_model_agree_on_mixed_items(count, seed):
    table = mixed_table(count, seed)
    limits = limits_that_both_bind(table)
    apart, joint = (plan(table, method=method, **limits) for method in ("decomposition", "joint"))
    for found in (apart, joint):
        assert found.status == "optimal"
        assert found.shadow_prices == pytest.approx({"capacity": 0.3, "budget": 0.25}, rel=1e-4)
        assert_feasible(found)
    assert abs(apart.objective - joint.objective) <= (max(apart.gap, joint.gap) + 1e-9) * abs(apart.objective)


def test_a_plan_matches_scipy_on_the_formulas_for_constant_decay():
    rate, order, holding, purchase, decay = np.array(
        [[100, 200, 80], [50, 40, 30], [1, 2, 1], [1, 5, 2], [0.3, 0.1, 0.6]]
    )
    volume = np.array([3, 1, 0.5])

    def orders(cycles):
        return rate * np.expm1(decay * cycles) / decay

    def cost(cycles):
        return ((order + purchase * orders(cycles) + holding * (orders(cycles) - rate * cycles) / decay) / cycles).sum()

    room = {"type": "ineq", "fun": lambda t: [1 - volume @ orders(t) / 160, 1 - purchase @ orders(t) / 290]}
    options = {"bounds": [(0.01, 2)] * 3, "constraints": room, "method": "SLSQP", "tol": 1e-12}
    best = minimize(lambda cycles: cost(cycles) / 1000, np.full(3, 0.2), **options)
    assert best.success
    table = {"demand.rate": rate, "costs.order": order, "costs.holding": holding, "costs.purchase": purchase}
    found = plan(table | {"decay.rate": decay, "volume": volume}, capacity=160, budget=290)
    assert min(found.shadow_prices.values()) > 0
    assert found.objective == pytest.approx(cost(best.x), rel=1e-8)
    assert found.table["cycle_length"].tolist() == pytest.approx(best.x, rel=1e-4)


@pytest.mark.parametrize(
    ("table", "limits"),
    [
        (TWO | BACKORDERS | {"volume": [3, 1]}, {"capacity": 90, "budget": 260}),
        (TWO, {"capacity": 100, "budget": 200}),  # both bind in step, so more of one alone is worth nothing
        (TWO | BACKORDERS, {"capacity": 0}),
        (TWO | BACKORDERS | {"fix.cycle_length": 1, "limits.fill_rate": 0.5}, {"capacity": 150}),  # the least
        (TWO | {"costs.holding": [0, 2]}, {"capacity": 5000}),
    ],
)
@pytest.mark.slow
def test_shadow_prices_equal_their_finite_difference(table, limits):
    found = plan(table, **limits)
    assert_feasible(found)
    for name, level in limits.items():
        step = 1e-3 * (level or 50)
        near, far = (found.objective - plan(table, **limits | {name: level + k * step}).objective for k in (1, 2))
        assert found.shadow_prices[name] == pytest.approx((4 * near - far) / (2 * step), rel=5e-4, abs=1e-6)


def test_stock_that_peaks_within_a_production_run_is_counted_in_full():
    made = {"demand.kind": "linear", "demand.rate": 60, "demand.slope": 90, "production.rate": 130, "decay.rate": 0.3}
    made |= {"costs.order": 400, "costs.holding": 0.5}
    found = plan([made, {"demand.rate": 100, "costs.order": 50, "costs.holding": 1}], capacity=100)
    time = np.linspace(0, 1, 100_001)  # I' = 70 - 90t - 0.3I
    peak = ((70 / 0.3 + 1000) * -np.expm1(-0.3 * time) - 300 * time).max()
    assert found.status == "optimal"
    assert found.table["space"][1] == pytest.approx(100 - peak, rel=1e-7)


def test_whole_numbers_of_cycles_match_brute_force():
    rate, order, holding = np.random.default_rng(1).uniform([50, 20, 0.5], [200, 60, 2], (3, 3)).T
    counts = np.array(list(itertools.product(range(1, 25), repeat=3)))
    orders = 3 * rate / counts
    best = (counts * order + 1.5 * holding * orders).sum(1)[orders.sum(1) <= 170].min()
    table = {"demand.rate": rate, "costs.order": order, "costs.holding": holding, "horizon.length": 3}
    apart, closed = plan(table, capacity=170, method="decomposition"), plan(table, capacity=170)
    assert (apart.status, closed.status) == ("feasible", "optimal")
    assert apart.bound < best * (1 - 1e-4)
    assert [apart.objective, closed.objective] == pytest.approx([best, best], rel=1e-9)
    assert_feasible(apart)


def test_identical_items_that_jump_together_are_split():
    table = {"demand.rate": [100] * 5, "costs.order": 50, "costs.holding": 1, "horizon.length": 3}
    found = plan(table, capacity=2 * 75 + 3 * 60, method="decomposition")
    assert sorted(found.table["cycles"]) == [4, 4, 5, 5, 5]
    assert found.status == "optimal"


@pytest.mark.slow
def test_the_answer_does_not_depend_on_the_workers():
    table = pd.DataFrame(mixed_table(3, 0))
    alone, shared = (perishopt.plan(table, capacity=200, jobs=jobs).to_dict() for jobs in (1, 2))
    assert alone["shadow_prices"]["capacity"] > 0
    assert alone == shared


@pytest.mark.parametrize(
    ("changes", "limits", "least", "words"),
    [
        ({}, {"capacity": 0}, {"capacity": 0}, "any capacity above 0 would do"),
        ({"fix.cycle_length": [1, None]}, {"capacity": 100}, {"capacity": 100}, "any capacity above 100 would do"),
        ({"fix.cycle_length": [1, 0.5]}, {"budget": 399}, {"budget": 400}, "the least budget that would do is 400."),
        ({"fix.cycle_length": 1}, {"capacity": 1, "budget": 1}, {"capacity": 300, "budget": 600}, "300; the least"),
        (
            BACKORDERS | {"fix.cycle_length": 1, "limits.fill_rate": 0.5},
            {"capacity": 100, "budget": 900},
            {"capacity": 150},
            "the least capacity that would do is 150.",
        ),
    ],
)
def test_limits_that_no_plan_meets_give_the_least_that_would_do(changes, limits, least, words):
    found = plan(TWO | changes, **limits)
    assert (found.status, found.objective) == ("infeasible", None)
    assert found.least == pytest.approx({"capacity": None, "budget": None} | least)
    assert words in found.message
    enough = {name: amount + ("above" in words) for name, amount in least.items()}
    assert plan(TWO | changes, **limits | enough).status == "optimal"


def test_limits_that_can_be_met_only_one_at_a_time():
    """With the stockout at s, stock peaks at 50s and 100(2 - s) units are made."""
    item = {"demand.rate": [100], "production.rate": 200, "fix.production_restart": 1, "costs.purchase": 1}
    found = plan(item | BACKORDERS | {"costs.order": 50, "costs.holding": 1}, capacity=20, budget=130)
    assert found.status == "infeasible"
    assert found.least == pytest.approx({"capacity": 35, "budget": 160}, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"fix.cycle_length": [1, None], "limits.capacity": [5, None]}, "infeasible"),
        ({"costs.order": [0, 40]}, "unbounded"),
        ({"costs.holding": [0, 2], "volume": [0, 1]}, "unbounded"),
        ({"shortage.kind": ["constant", None], "shortage.fraction": [0, None], "costs.lost_sale": 1}, "unbounded"),
    ],
)
def test_an_item_without_an_optimum_is_named(changes, status):
    found = plan(TWO | changes, capacity=100)
    assert found.status == status
    assert "'milk'" in found.message
    assert "cream" not in found.message
    assert found.table["status"].tolist() == [status, "unplanned"]


def test_a_shared_limit_can_give_an_item_its_optimum():
    found = plan({"demand.rate": [100], "costs.order": 50}, capacity=40)
    assert (found.status, found.objective) == ("optimal", pytest.approx(50 * 100 / 40))
    assert math.isnan(found.table["limit_cost"][0])


def test_an_item_that_is_better_dropped_is_kept_and_named():
    losing = {"shortage.kind": ["constant", None], "shortage.fraction": [0, None], "costs.lost_sale": [3.05, 0]}
    found = plan(TWO | losing, capacity=130)
    without_milk = 305 + 400 + math.sqrt(32000)
    assert found.status == "feasible"
    assert "lose the sales of 'milk'" in found.message
    assert found.bound <= without_milk * (1 + 1e-7) < found.objective
    assert_feasible(found)


def test_a_failed_search_weakens_the_bound_and_is_not_called_optimal(monkeypatch):
    search_each = pricing.search_each

    def failing(problems, settings):
        for search, verdict in search_each(problems, settings):
            spoilt = search.problem.instance.name == "milk" and search.problem.charges.peak_stock
            yield search, type(verdict)("failed", "no start converged") if spoilt else verdict

    honest = plan(TWO, capacity=100)
    monkeypatch.setattr(pricing, "search_each", failing)
    found = plan(TWO, capacity=100, method="decomposition")
    assert (found.status, found.objective) == ("feasible", pytest.approx(honest.objective))
    assert found.bound < 0.99 * honest.objective
    assert "failed at some prices for 'milk'" in found.message


@pytest.mark.parametrize(
    "changes", [{"horizon.length": [3, None]}, {"horizon.length": [3, 4]}, {"objective": ["cost", "cost_per_cycle"]}]
)
def test_objectives_in_different_units_are_refused(changes):
    with pytest.raises(perishopt.InstanceError, match=r"cannot be added.*'milk'.*'cream'"):
        plan(TWO | changes)


@pytest.mark.parametrize(
    "options",
    [
        {"capacity": -1},
        {"capacity": math.nan},
        {"budget": "9"},
        {"budget": True},
        {"method": "x"},
        {"screen": 0},
        {"extend": 3},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(perishopt.InstanceError, match=f"^{next(iter(options))}: must be"):
        plan(TWO, **options)


def test_other_columns_pass_through_without_replacing_results():
    table = plan(TWO | {"supplier": ["x", "y"], "status": ["new", "old"]}, capacity=100).table
    assert table["supplier"].tolist() == ["x", "y"]
    assert table["status"].tolist() == ["optimal"] * 2
    assert table["status (input)"].tolist() == ["new", "old"]


def test_the_plot_follows_the_cost_of_each_capacity():
    ax = plan({"demand.rate": [100], "costs.order": 50, "costs.holding": 1}, capacity=40).plot(blank())
    (levels, costs), (_, bounds) = (line.get_data() for line in ax.lines[:2])
    orders = np.minimum(levels, 100)
    assert levels[0] < 40 < 100 < levels[-1]
    assert costs == pytest.approx(5000 / orders + orders / 2, rel=1e-7)
    assert (bounds <= costs).all()
    assert bounds == pytest.approx(costs, rel=1e-2)
    with pytest.raises(perishopt.InstanceError, match="infeasible"):
        plan(TWO, capacity=0).plot()
