"""Models, sweeps, comparisons and plots of a calendar."""

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import CALENDARS

import perishopt
from perishopt import InstanceError
from perishopt.rendering.canvas import blank

TREND = CALENDARS["linear-trend"]["objective"]


def trend_cost(times):
    """Of deliveries at these times: 9 each, and 2·∫ (t − delivery)·900·t dt."""
    starts, ends = np.array(times), np.append(times[1:], 1)
    return float((9 + 1800 * ((ends**3 - starts**3) / 3 - starts * (ends**2 - starts**2) / 2)).sum())


def test_the_model_is_an_nlp_that_starts_at_the_optimum():
    model = perishopt.build_model("linear-trend")
    assert len(model.delivery) == 7
    assert pyo.value(model.objective) == pytest.approx(TREND, rel=1e-6)
    model.stockout[1].fix(0.3)
    pyo.SolverFactory("perishopt.ipopt").solve(model)
    assert pyo.value(model.objective) == pytest.approx(trend_cost([d.value for d in model.delivery.values()]))
    assert pyo.value(model.objective) > TREND + 0.1


@pytest.mark.slow
def test_extend_acts_as_the_same_limit_does():
    def small_store(model):
        model.store = pyo.Constraint(expr=model.peak_stock <= 55)

    extended = perishopt.solve("linear-trend", extend=small_store)
    limited = perishopt.solve(perishopt.load("linear-trend").with_values({"limits.capacity": 55}))
    assert extended.objective == pytest.approx(limited.objective, rel=1e-6)
    assert extended.shadow_prices["store"] == pytest.approx(limited.shadow_prices["capacity"], rel=1e-2)
    assert extended.check["basis"] == "local"


@pytest.mark.slow
def test_a_shadow_price_is_the_slope_of_the_optimum():
    low, middle, high = (
        perishopt.solve(perishopt.load("linear-trend").with_values({"limits.capacity": capacity}))
        for capacity in (69.99, 70, 70.01)
    )
    assert middle.shadow_prices["capacity"] == pytest.approx((low.objective - high.objective) / 0.02, rel=1e-3)


def test_a_sweep_has_the_number_of_deliveries(command):
    table = perishopt.sweep("four-periods", {"costs.order": [1, 500, 1e5]}, jobs=1)
    assert table["cycles"].tolist() == [4, 2, 1]
    assert table["objective"].tolist() == pytest.approx([364, 1740, 1e5 + 1340])
    assert "2 deliveries" in command("sensitivity", "four-periods", "--jobs", 1).out


def test_compare_with_the_textbook_rule():
    equal, silver_meal = perishopt.compare("four-periods").rows
    # Per period the first lot costs 500, 370, 353.3 and then 370.
    assert (silver_meal.policy["deliveries"], silver_meal.true_objective) == ([0, 3], pytest.approx(1560 + 360))
    assert (equal.policy["deliveries"], equal.regret) == ([0, 2], 0)


def test_compare_in_continuous_time():
    equal, silver_meal = perishopt.compare("linear-trend").rows
    assert equal.true_objective == pytest.approx(min(trend_cost(np.arange(n) / n) for n in range(1, 30)))
    assert silver_meal.true_objective == pytest.approx(trend_cost(silver_meal.policy["deliveries"]))
    # (9 + 600·T³)/T is least at T³ = 9/1200.
    assert silver_meal.policy["deliveries"][1] == pytest.approx((9 / 1200) ** (1 / 3), rel=5e-3)


def test_the_plot_covers_the_horizon():
    ax = perishopt.solve("four-periods").plot_stock(blank())
    stock, demand = (next(line for line in ax.lines if line.get_label() == name) for name in ("stock", "demand"))
    assert (ax.get_xlim(), max(stock.get_ydata())) == ((0, 4), pytest.approx(210))
    assert min(demand.get_ydata()) / max(demand.get_ydata()) == pytest.approx(70 / 120)


@pytest.mark.slow
def test_the_report_has_the_schedule_and_the_rules(tmp_path):
    perishopt.solve("four-periods").write_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Order quantity", "Silver-Meal", "Proven by the shortest path"))


def test_export(command, empty_folder):
    assert "with cost over the horizon 1740" in command("export", "four-periods", "model.gms").out
    refused = command("export", "four-periods", "model.nl", "--bigm")
    assert (refused.code, "does not apply to a calendar" in refused.err) == (2, True)


def test_a_repeating_cycle_has_no_schedule():
    with pytest.raises(InstanceError, match="no schedule"):
        perishopt.evaluate("eoq", cycle_length=0.25).schedule  # noqa: B018
