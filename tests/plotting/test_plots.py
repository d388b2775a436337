"""What the plots show, and that their lettering neither overlaps nor leaves the figure."""

import itertools
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from perishopt import InstanceError, InstanceWarning, evaluate, load, sensitivity, solve, sweep
from perishopt.plotting import plot_case_map, plot_sweep, plot_tornado
from perishopt.rendering.canvas import blank, save
from perishopt.studies import profile

LONG_NAME = r"Berries at $5 and $6^ \frac{" + " from the northern cold store" * 12
CROWDED = {"name": LONG_NAME, "decay.onset": 0.4999, "rented.decay.onset": 0.5, "credit.period": 0.5001}


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def plain_axes(size):
    """As `pyplot.subplots` makes them: with no layout engine."""
    return FigureCanvasAgg(Figure(figsize=size)).figure.add_subplot()


def assert_legible(ax):
    figure = ax.figure
    figure.draw_without_rendering()
    texts = [
        *ax.texts,
        ax._left_title,
        ax.xaxis.label,
        ax.yaxis.label,
        *(ax.get_legend().texts if ax.get_legend() else []),
    ]
    for axis, place in ((ax.xaxis, 0), (ax.yaxis, 1)):
        low, high = sorted(axis.get_view_interval())
        texts += [label for label in axis.get_ticklabels() if low <= label.get_position()[place] <= high]
    boxes = [(text.get_text(), Text.get_window_extent(text)) for text in texts if text.get_text()]
    assert len(boxes) > 5
    for words, box in boxes:
        assert all(figure.bbox.padded(1).contains(*corner) for corner in box.corners()), f"{words!r} is cut off"
    for (first, one), (second, other) in itertools.combinations(boxes, 2):
        assert not one.padded(-0.5).overlaps(other), f"{first!r} overlaps {second!r}"


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def legend(ax):
    return [" ".join(text.get_text().split()) for text in ax.get_legend().texts]


@pytest.mark.parametrize("size", [None, (4.5, 5.0)])
@pytest.mark.parametrize(
    ("name", "changes", "decisions", "labels"),
    [
        ("weibull3-a", {}, {"stockout": 0.601, "cycle_length": 0.602}, ["decay onset", "stockout", "cycle end"]),
        (
            "epq-ramp",
            {},
            {"stockout": 3.49},
            ["ramp end", "decay onset", "production stop", "stockout", "production restart", "cycle end"],
        ),
        (
            "everything",
            CROWDED,
            {"stockout": 0.502, "cycle_length": 0.503, "storage": "both"},
            ["rented empty", "decay onset", "ramp end", "rented decay onset", "credit period", "stockout", "cycle end"],
        ),
    ],
)
def test_stock_labels_every_event_legibly(name, changes, decisions, labels, size):
    given = size and plain_axes(size)
    ax = evaluate(load(name).with_values(changes), **decisions).plot_stock(given)
    assert given in (None, ax)
    assert [" ".join(text.get_text().split()[:-1]) for text in ax.texts] == labels
    assert_legible(ax)


def test_stock_is_the_textbook_triangle():
    drawn = lines(evaluate("eoq-backorders", stockout=0.2, cycle_length=0.3).plot_stock())
    rate = load("eoq-backorders").demand.rate
    for time, level in (drawn["stock"].T, drawn["backlog"].T):
        assert level == pytest.approx(rate * (0.2 - time), abs=1e-6)
    assert (drawn["stock"][0, 0], drawn["backlog"][-1, 0]) == pytest.approx((0, 0.3))


def test_rented_stock_lies_on_the_own():
    priced = evaluate("two-warehouse-b", stockout=1, cycle_length=1)
    drawn = lines(priced.plot_stock())
    assert drawn["own warehouse"][0, 1] == pytest.approx(50)
    assert drawn["rented warehouse"][0, 1] == pytest.approx(priced.quantities["order_quantity"], rel=1e-5)


@pytest.fixture
def few_points(monkeypatch):
    monkeypatch.setattr(profile, "_POINTS", 5)


@pytest.mark.usefixtures("few_points")
class TestCostCurve:
    def test_it_is_the_textbook_curve(self):
        drawn = lines(solve("eoq").plot_cost())
        cycle, cost = drawn["stockout at the cycle end"].T
        assert cost == pytest.approx(8 / cycle + 0.225 * 1300 * cycle / 2)
        assert drawn["optimum"][0] == pytest.approx(
            [math.sqrt(2 * 8 / (0.225 * 1300)), math.sqrt(2 * 8 * 0.225 * 1300)]
        )
        assert drawn["EOQ"] == pytest.approx(drawn["optimum"], rel=1e-6)

    def test_cases_have_their_own_colours_and_a_closed_form_its_true_cost(self):
        result = solve("weibull3-a")
        ax = result.plot_cost()
        early, late = "stockout < cycle end < decay onset", "decay onset < stockout < cycle end"
        assert lines(ax)[early][:, 0].max() <= 0.6 < lines(ax)[late][:, 0].min()
        assert len({line.get_color() for line in ax.lines if line.get_label() in (early, late)}) == 2
        assert ax.lines[-1].get_ydata()[0] > result.objective
        assert "claims" in legend(ax)[-1]
        assert_legible(ax)

    def test_it_passes_over_a_fixed_decision(self):
        ax = solve(load("eoq-backorders").with_values({"fix.cycle_length": 0.5})).plot_cost()
        assert ax.get_xlabel() == "stockout"
        assert lines(ax)["stockout < cycle end"][:, 0].max() == pytest.approx(0.5)

    def test_a_forgotten_extension_is_noticed(self):
        result = solve(
            "eoq", extend=lambda model: model.add_component("shelf", pyo.Constraint(expr=model.peak_stock <= 200))
        )
        with pytest.warns(InstanceWarning, match="extend"):
            result.plot_cost()


def test_tornado_ranks_by_swing():
    instance = load("eoq").with_values({"costs.purchase": 1, "name": LONG_NAME})
    table = sensitivity(instance, ["costs.order", "costs.purchase"], [-150, 10, 21])
    for ax in (plot_tornado(table), plot_tornado(table, plain_axes((6.4, 4.8)))):
        assert [label.get_text() for label in ax.get_yticklabels()] == ["costs.purchase", "costs.order"]
        cost = math.sqrt(2 * 8 * 0.225 * 1300)
        widths = [bars[0].get_width() for bars in ax.containers]
        assert widths == pytest.approx([10 * cost / (cost + 1300), 21 * 1300 / (cost + 1300)])
        assert [text.get_text() for text in ax.texts].count("invalid") == 2
        assert_legible(ax)


def test_case_map_puts_each_case_in_its_cell():
    cases = [f"both warehouses: {'rented decay onset < ' * count}stockout" for count in (1, 4, 6)]
    rows = [
        {"costs.order": x, "decay.rate": y, "status": "optimal", "case": cases[int(y > 1) + int(x > 1 and y > 1)]}
        for x, y in itertools.product([100, 10, 1], [1, 2])
    ]
    rows[0] |= {"status": "infeasible", "case": None}
    ax = plot_case_map(pd.DataFrame(rows))
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    assert legend(ax) == [f"1: {cases[0]}", f"2: {cases[1]}", f"3: {cases[2]}", "infeasible"]
    assert np.array_equal(ax.collections[0].get_array(), [[0, 0, 3], [1, 2, 2]])
    assert_legible(ax)


def test_sweep_shades_points_with_no_optimum():
    ax = plot_sweep(sweep("eoq", {"costs.holding": [-1, 0, 1e-6, 2e-6]}), plain_axes((5, 4)))
    assert legend(ax) == ["invalid", "unbounded", "stockout at the cycle end"]
    assert_legible(ax)


def test_the_wrong_input_is_explained():
    table = sweep("eoq", {"costs.order": [1]})
    for draw in (plot_case_map, plot_tornado):
        with pytest.raises(InstanceError, match="expected the rows"):
            draw(table)
    with pytest.raises(InstanceError, match="cycle_length"):
        solve("eoq").plot_cost("cycle")
    with pytest.raises(InstanceError, match="no optimum"):
        solve("eoq", time_limit=0).plot_stock()


@pytest.mark.filterwarnings("error")
def test_a_name_is_drawn_as_written(tmp_path):
    name = "a $x^$ b \N{MATHEMATICAL SCRIPT CAPITAL A}"  # the default font lacks the last letter
    ax = evaluate(load("eoq").with_values({"name": f"{name}\0"}), cycle_length=1).plot_stock(blank())
    assert ax.get_title("left").replace("\\$", "$") == name
    for ending, start in {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}.items():
        save(ax.figure, tmp_path / f"plot.{ending}")
        assert (tmp_path / f"plot.{ending}").read_bytes().startswith(start)


def test_the_command_draws_only_an_optimum_and_checks_the_path_first(command, tmp_path):
    path = tmp_path / "plot.PNG"
    assert command("solve", "eoq", "--plot", path).code == 0
    drawn = path.read_bytes()
    assert drawn.startswith(b"\x89PNG")
    assert command("solve", "eoq", "--set", "costs.holding=0", "--plot", path).code == 1
    assert path.read_bytes() == drawn
    for arguments in (["eoq", "--plot", tmp_path / "missing" / "plot.png"], ["eoq", "epq", "--plot", path]):
        done = command("solve", *arguments)
        assert (done.code, done.out) == (2, "")
