"""Contour plots, against the cost formula of the EOQ with backorders and against `evaluate`."""

import math

import numpy as np
import pytest
from matplotlib.contour import ContourSet
from test_plots import assert_legible, legend

from perishopt import InstanceError, evaluate, load, solve, sweep
from perishopt.plotting import plot_case_map
from perishopt.rendering.canvas import blank
from perishopt.solving.batches import evaluate_many
from perishopt.studies.surface import surface

SHOP = {
    "definitions": {"T": "cycle_length"},
    "demand": {"rate": 100},
    "shortage": {"kind": "full"},
    "costs": {"order": 50, "holding": 1, "backorder": 3, "purchase": "if(order_quantity >= 150, 0.99, 1)"},
    "limits": {"capacity": 120},
}


def cost(stockout, cycle):
    return (50 + 50 * stockout**2 + 150 * (cycle - stockout) ** 2) / cycle + np.where(cycle >= 1.5, 99, 100)


def objective_lines(ax):
    """Each level with the points of its line."""
    (lines,) = (each for each in ax.collections if isinstance(each, ContourSet) and len(each.levels) > 1)
    return [
        (level, np.vstack(parts)) for level, parts in zip(lines.levels, lines.allsegs, strict=True) if len(parts[0])
    ]


def test_the_grid_has_the_textbook_cost_its_cases_and_what_is_infeasible():
    found = surface(solve(SHOP), ("stockout", "T"), {"stockout": (0.401, 1.601), "T": (0.705, 1.905)})
    stockout, cycle = (grid.ravel() for grid in np.meshgrid(found.across.levels, found.up.levels))
    in_order = stockout < cycle
    assert np.array_equal(np.isfinite(found.outcomes.objective), in_order)
    assert found.outcomes.objective[in_order] == pytest.approx(cost(stockout, cycle)[in_order], rel=1e-9)
    assert np.array_equal(found.outcomes.feasible, in_order & (stockout < 1.2))
    assert np.array_equal(["≥ 150" in case for case in found.outcomes.case], in_order & (cycle > 1.5))


def test_each_line_lies_at_its_level_and_the_star_at_the_optimum():
    ax = solve(SHOP).plot_contour("stockout", "T", blank())
    assert len(objective_lines(ax)) >= 8
    for level, points in objective_lines(ax):
        assert cost(*points.T) == pytest.approx(level, rel=2e-4)
    assert ax.lines[0].get_xydata()[0] == pytest.approx([math.sqrt(3 / 4), math.sqrt(4 / 3)], rel=1e-5)
    assert legend(ax)[0].startswith("optimum: 186.6025 at (0.866, 1.155)")
    assert (len(legend(ax)), legend(ax)[-1], ax.get_ylabel()) == (5, "infeasible", "T")
    assert_legible(ax)


def test_a_decision_held_on_a_boundary_keeps_its_better_side():
    outcomes = evaluate_many(load(SHOP), {"stockout": [0.5, 1.0], "cycle_length": 1.5 - 1e-9})
    assert outcomes.objective == pytest.approx(cost(np.array([0.5, 1.0]), 1.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "across", "up"),
    [
        ("two-warehouse-b", "stockout", "cycle_length"),
        ("epq-late-ramp", "production_stop", "production_restart"),
        ("trade-credit-a", "price", "cycles"),
        ("advertising", "cycle_length", "ads"),
        ("weibull3-b", "order_quantity", "cycle_length"),
        ("fresh-display", "ending_stock", "cycle_length"),
    ],
)
def test_the_grid_agrees_with_evaluate(name, across, up):
    result = solve(name)
    found = surface(result, (across, up), {})
    grid = [levels.ravel() for levels in np.meshgrid(found.across.levels, found.up.levels)]
    places = np.flatnonzero(np.isfinite(found.outcomes.objective))
    instance = result.instance.with_values({f"fix.{word}": None for word in ("production_restart", "cycle_length")})
    for place in np.random.default_rng(0).choice(places, 12):
        single = evaluate(instance, **found.held, **{across: grid[0][place], up: grid[1][place]})
        assert single.objective == pytest.approx(found.outcomes.objective[place], rel=1e-5)
        assert single.feasible == found.outcomes.feasible[place]


def test_an_order_that_no_cycle_takes_is_infeasible():
    outcomes = evaluate_many(
        load(SHOP).with_values({"decay.rate": 1}), {"order_quantity": [50, 110, 900], "cycle_length": 1}
    )
    assert outcomes.feasible.tolist() == np.isfinite(outcomes.objective).tolist() == [False, True, False]


def test_a_fixed_decision_is_freed_and_the_star_says_so():
    ax = solve(load(SHOP).with_values({"fix.cycle_length": 1})).plot_contour("stockout", "cycle_length", blank())
    assert legend(ax)[0].startswith("as fixed") and len(objective_lines(ax)) >= 8


def test_a_sweep_of_two_keys_has_lines_of_the_square_root_law():
    ax = plot_case_map(sweep("eoq", {"costs.order": "8:16:7", "costs.holding": "1:2:7"}), blank())
    assert len(objective_lines(ax)) >= 8 and len(ax.texts) >= 6
    for level, points in objective_lines(ax):
        assert np.sqrt(2 * 1300 * points.prod(1)) == pytest.approx(level, rel=2e-3)
    assert_legible(ax)


@pytest.mark.parametrize(
    ("name", "words", "advice"),
    [
        ("eoq-backorders", ["stockout", "cycle_len"], "Did you mean 'cycle_length'?"),
        ("eoq", ["stockout", "cycle_length"], "There is no other"),
        ("eoq", ["order_quantity", "cycle_length"], "There is no other"),
        ("advertising", ["ads", "ads"], "Put cycle_length or price on one axis"),
        ("eoq-backorders", ["stockout=2:1", "cycle_length"], "the lower first"),
        ("eoq-backorders", ["stockout=1:2:9", "cycle_length"], "Write LOW:HIGH"),
        ("trade-credit-a", ["price", "cycle_length"], "Put cycles on the axis"),
        ("four-periods", ["cycles", "price"], "Draw a sweep"),
    ],
)
def test_bad_axes_are_refused_before_the_solve(name, words, advice, command, tmp_path):
    ran = command("solve", name, "--plot", tmp_path / "plot.png", "--contour", *words)
    assert (ran.code, ran.out, advice in ran.err) == (2, "", True), ran.err


def test_the_command_draws_the_ranges_given(command, tmp_path):
    words = ["solve", "eoq-backorders", "--contour", "stockout=7:9", "cycle_length=100/2:60"]
    assert "Add --plot" in command(*words).err
    assert command(*words, "--plot", tmp_path / "plot.svg").code == 0
    assert "<!-- 58 -->" in (tmp_path / "plot.svg").read_text()
    with pytest.raises(InstanceError, match="no policy in these ranges"):
        solve(SHOP).plot_contour("stockout", "T", ranges={"stockout": (5, 6)})
