"""Optimal schedules against references, the repeating model, and Wagner and Whitin's recursion."""

import functools
import itertools
import json
import math

import calendar_trust
import numpy as np
import pytest
from frozen import frozen
from reference import CALENDARS
from scipy.optimize import minimize

import perishopt
from perishopt import InstanceError, InstanceWarning
from perishopt.instances import library

solved = functools.cache(perishopt.solve)
slow = pytest.mark.slow


def changed(name, values):
    return perishopt.load(name).with_values(values)


def forecast(values, period=1, step=1, **tables):
    horizon = {"clock": "calendar"} | ({"step": step} if step else {}) | tables.pop("horizon", {})
    return {"demand": {"kind": "table", "values": list(values), "period": period}, "horizon": horizon, **tables}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[slow] * (n == "season")) for n in library.CALENDAR_INSTANCES])
def test_the_reference_optimum(name):
    result, expected = solved(name), CALENDARS[name]
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected["objective"], rel=2e-6)
    assert result.policy["cycles"] == expected["cycles"]
    for times in ("deliveries", "stockouts"):
        assert result.policy[times] == pytest.approx(expected[times], abs=1e-4)
    assert result.check["basis"] == ("proof" if result.instance.horizon.step else "grid")
    assert perishopt.evaluate(name, **result.policy).objective == pytest.approx(result.objective, rel=1e-9)
    assert result.schedule["order_quantity"].sum() == pytest.approx(result.quantities["order_quantity"])
    assert json.loads(json.dumps(result.to_dict()))["schedule"][0]["time"] == result.policy["deliveries"][0]


@pytest.mark.parametrize(
    "tables",
    [
        {"decay": {"rate": 0.3}},
        pytest.param({"decay": {"kind": "weibull", "scale": 0.4, "shape": 0.6, "location": 0.1}}, marks=slow),
        pytest.param({"decay": {"rate": 0.3}, "limits": {"capacity": 31}}, marks=slow),
        pytest.param(
            {"price": {"value": 5}, "credit": {"period": 0.2, "interest_charged": 0.4, "interest_earned": 0.1}},
            marks=slow,
        ),
    ],
    ids=["constant decay", "singular decay", "capacity", "credit"],
)
def test_constant_demand_gives_the_repeating_cycle(tables):
    base = {"demand": {"rate": 100}, "costs": {"order": 30, "purchase": 3, "holding": 1, "holding_slope": 1}} | tables
    repeating = perishopt.solve(base | {"horizon": {"length": 3}})
    result = perishopt.solve(base | {"horizon": {"length": 3, "clock": "calendar"}})
    assert result.objective == pytest.approx(repeating.objective, rel=1e-6)
    lengths = np.diff([*result.policy["deliveries"], 3])
    assert lengths == pytest.approx([repeating.policy["cycle_length"]] * repeating.policy["cycles"], rel=1e-4)


@slow
@pytest.mark.parametrize("name", ["advertising", "carbon-cap", "preservation", "stock-linear", "stock-power-empty"])
def test_a_formula_model_without_a_trend_gives_its_repeating_cycle(name):
    tables, length = perishopt.load(name).to_dict(), 4.4 * perishopt.solve(name).policy["cycle_length"]
    tables.pop("closed_forms", None)
    repeating = perishopt.solve(tables | {"horizon": {"length": length}})
    result = perishopt.solve(tables | {"horizon": {"length": length, "clock": "calendar"}})
    assert result.objective == pytest.approx(repeating.objective, rel=1e-6)


@slow
@pytest.mark.parametrize("name", [f"calendar-{number}" for number in (0, 2, 3, 4, 5, 7, 8)])
def test_a_separate_search_confirms_the_schedule(name):
    verdict, remark, _ = calendar_trust.judge(frozen(name).to_dict())
    assert verdict == "confirmed", remark


@slow
@pytest.mark.parametrize("screen", [True, False])
@pytest.mark.parametrize(
    ("name", "best"), [("calendar-158", 8615.10363), ("calendar-4205", 1169.582256), ("calendar-4292", 12.93562642)]
)
def test_optima_that_the_separate_search_found(name, best, screen):
    assert perishopt.solve(frozen(name), screen=screen).objective == pytest.approx(best, rel=calendar_trust.TOLERANCE)


@slow
def test_without_screening_the_nlp_finishes_the_neighbouring_counts():
    cases = perishopt.solve("linear-trend", screen=False).cases
    held = [perishopt.solve(changed("linear-trend", {"fix.cycles": count})).objective for count in (6, 7, 8)]
    assert (cases["status"].tolist(), cases["objective"].tolist()) == (["optimal"] * 3, pytest.approx(held, rel=1e-9))
    assert solved("linear-trend").cases["status"].tolist() == ["screened", "optimal", "screened"]


def wagner_whitin(amounts, order, holding):
    """With the holding within each period. A lot for periods without demand is not ordered."""
    best = [0.0]
    for end in range(1, len(amounts) + 1):
        best.append(
            min(
                best[first]
                + order * any(amounts[first:end])
                + holding * sum((k + 0.5) * amount for k, amount in enumerate(amounts[first:end]))
                for first in range(end)
            )
        )
    return best[-1]


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.slow
def test_without_decay_it_is_wagner_and_whitin(seed):
    random = np.random.default_rng(seed)
    count, period = random.integers(5, 70), random.choice([1, 7, 0.25])
    amounts = (random.integers(1, 200, count) * (random.random(count) > 0.25)).tolist()
    order, holding = 10 ** random.uniform(1, 4), random.uniform(0.1, 2)
    result = perishopt.solve(forecast(amounts, period, period, costs={"order": order, "holding": holding / period}))
    assert result.objective == pytest.approx(wagner_whitin(amounts, order, holding), rel=1e-9)


@pytest.mark.parametrize(
    "tables",
    [
        {"limits": {"waste": 0.085}},
        {"fix": {"cycles": 3}},
        {"horizon": {"opening_stock": 55}},
        {"limits": {"budget": 260}},
    ],
    ids=str,
)
@pytest.mark.slow
def test_steps_against_every_schedule(tables):
    costs = {"order": 90, "purchase": 2, "holding": 0.2, "decay": 1}
    data = forecast([30, 50, 0, 80, 20, 60, 45], decay={"rate": 0.1}, costs=costs, discounting={"rate": 0.02}, **tables)
    instance = perishopt.load(data)
    subsets = (times for count in range(1, 8) for times in itertools.combinations(range(7), count))
    priced = (perishopt.evaluate(instance, deliveries=list(times)) for times in subsets if times[0] <= 1)
    assert perishopt.solve(instance).objective == pytest.approx(min(p.objective for p in priced if p.feasible))


@pytest.mark.parametrize("step", [1, pytest.param(None, marks=slow)])
def test_a_formula_in_pieces_is_the_same_as_a_table(step):
    table = forecast([90, 90, 0, 70, 70], step=step, costs={"order": 60, "holding": 2}, decay={"rate": 0.1})
    formula = table | {"demand": {"rate": "if(t < 2, 90, if(t < 3, 0, 70))"}}
    formula["horizon"] = table["horizon"] | {"length": 5}
    assert perishopt.solve(formula).objective == pytest.approx(perishopt.solve(table).objective, rel=1e-8)


def test_opening_stock_waits_through_a_closed_day_until_it_is_written_off():
    data = forecast([100, 0, 80], costs={"order": 50, "holding": 1, "decay": 2}, horizon={"opening_stock": 130})
    result = perishopt.solve(data)
    assert (result.policy["deliveries"], result.objective) == ([2], pytest.approx(80 + 30 + 2 * 30 + 50 + 40))


@pytest.mark.parametrize(("width", "order"), [(0.02, 3000), pytest.param(0.002, 300, marks=slow)])
def test_narrow_peaks_of_demand(width, order):
    peaks = {3.3: 40, 8.71: 60}

    def held(start, end):
        """∫ (t − start)·demand, from the error function."""
        total = 20 * (end - start) ** 2 / 2
        for middle, size in peaks.items():
            low, high = (start - middle) / width, (end - middle) / width
            total += size * (middle - start) * math.sqrt(math.pi) / 2 * (math.erf(high) - math.erf(low))
            total += size * width / 2 * (math.exp(-(low**2)) - math.exp(-(high**2)))
        return total

    def cost(times):
        return sum(order + held(*lot) for lot in itertools.pairwise([0, *times, 12]))

    rate = " + ".join(["20", *(f"{size / width}*exp(-((t - {middle})/{width})^2)" for middle, size in peaks.items())])
    horizon = {"clock": "calendar", "length": 12}
    result = perishopt.solve({"demand": {"rate": rate}, "costs": {"order": order, "holding": 1}, "horizon": horizon})
    before_the_peaks = minimize(lambda x: cost([*peaks] - width * x), [2.0, 2.0], method="Nelder-Mead").fun
    assert result.objective == pytest.approx(cost(result.policy["deliveries"][1:]), rel=1e-8)
    assert result.objective == pytest.approx(min(cost([]), before_the_peaks), rel=1e-6)


def test_a_price_holds_for_the_whole_horizon():
    data = {
        "objective": "profit",
        "demand": {"kind": "price", "rate": 100, "price_slope": 5},
        "price": {"max": 20},
        "costs": {"order": 100, "purchase": 4, "holding": 2},
        "horizon": {"clock": "calendar", "length": 6, "step": 1},
    }
    # With n equal cycles a unit costs 4 + 6/n, and the best price is halfway from there to 20.
    best = max(6 * 5 * ((20 - 4 - 6 / n) / 2) ** 2 - 100 * n for n in (1, 2, 3, 6))
    result = perishopt.solve(data)
    assert (result.objective, result.check["basis"]) == (pytest.approx(best), "multistart")


def test_backorders_and_discounting_are_priced_as_specified():
    costs = {"order": 10, "purchase": 2, "holding": 1, "backorder": 3}
    data = forecast([40], 2, None, costs=costs, shortage={"kind": "full"}, discounting={"rate": 0.1})
    t = np.linspace(0, 2, 400_001)
    accruing = np.where(t < 0.5, 3 * 20 * t, 20 * (2 - t)) * np.exp(-0.1 * t)
    expected = (10 + 2 * 40) * math.exp(-0.05) + 2 * accruing.mean()
    assert perishopt.evaluate(data, deliveries=[0.5], stockouts=[2]).objective == pytest.approx(expected, rel=1e-5)


def test_evaluate_names_what_a_schedule_breaks():
    priced = perishopt.evaluate("daily-forecast", deliveries=[1, 3.5, 14, 21, 25])
    assert set(priced.violations) == {"shelf_life", "step", "unserved"}
    with pytest.raises(InstanceError, match="Put them in order"):
        perishopt.evaluate("four-periods", deliveries=[2, 0])


def test_the_trajectory_holds_the_stock_that_is_paid_for():
    path = solved("linear-trend").trajectory
    held = (np.diff(path["time"]) * path["stock"].rolling(2).mean()[1:]).sum()
    assert 2 * held == pytest.approx(solved("linear-trend").costs["holding"], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "values", "status", "words"),
    [
        ("four-periods", {"limits.capacity": 100}, "infeasible", "limits.capacity is 100"),
        ("four-periods", {"fix.cycles": 5}, "infeasible", "not that many steps"),
        ("four-periods", {"fix.cycles": 1, "limits.shelf_life": 2}, "infeasible", "limits.shelf_life"),
        ("daily-forecast", {"horizon.opening_stock": 300}, "infeasible", "but the opening stock has"),
        ("four-periods", {"horizon.opening_stock": 500}, "optimal", "No delivery is needed"),
        pytest.param("linear-trend", {"costs.order": 0}, "unbounded", "costs.order", marks=slow),
    ],
)
def test_other_outcomes(name, values, status, words):
    result = perishopt.solve(changed(name, values))
    assert result.status == status
    assert words in result.message


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"horizon.step": 1e-5}, "the limit is 20,000"),
        ({"fix.cycles": 501}, "the limit is 500"),
        ({"production.multiple": 2}, "not available on a calendar"),
        ({"costs.order": 1e-9}, "more than 5,000 deliveries"),
    ],
)
def test_what_is_refused(values, words):
    with pytest.raises(InstanceError, match=words):
        perishopt.solve(changed("linear-trend", values))


@pytest.mark.parametrize("options", [{"certify": True}, {"strategy": "bigm"}])
def test_options_that_do_not_apply_say_so(options):
    with pytest.raises(InstanceError, match="does not apply to a calendar"):
        perishopt.solve("four-periods", **options)


def test_a_trend_under_the_repeating_clock_gets_a_warning():
    with pytest.warns(InstanceWarning, match='clock = "calendar"'):
        changed("linear-trend", {"horizon.clock": None})
