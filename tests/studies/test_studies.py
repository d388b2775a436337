"""Sweeps and sensitivity tables, against fresh solves and the square-root law of the EOQ."""

import csv
import io
import itertools
import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import perishopt
from perishopt import InstanceError, InstanceWarning, load, sensitivity, solve, sweep
from perishopt.engine.kept_models import forget_models
from perishopt.studies.ranges import MOST_POINTS, parse_ranges

ORDER, HOLDING, DEMAND = 8, 0.225, 1300  # of `eoq`


@pytest.mark.parametrize(
    ("name", "key", "values"),
    [
        ("weibull3-a", "decay.location", [0.5, 0.64, 0.66, 0.7]),
        ("epq-ramp", "demand.ramp_end", [0.9, 1.5]),
        ("two-warehouse-b", "rented.own_capacity", [200, 250]),
    ],
)
def test_points_equal_a_fresh_solve_on_both_sides_of_a_change_of_case(name, key, values):
    table = sweep(name, {key: values}, jobs=1)
    assert table["case"].iloc[0] != table["case"].iloc[-1]
    forget_models()
    for row in reversed(table.to_dict("records")):
        fresh = solve(load(name).with_values({key: row[key]}))
        expected = {"objective": fresh.objective} | fresh.policy | fresh.quantities
        assert (row["status"], row["case"], row["storage"]) == ("optimal", fresh.case, expected.pop("storage"))
        assert {column: row[column] for column in expected} == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_a_grid_follows_the_square_root_law_on_any_workers():
    ranges = {"costs.order": np.array([2, 8]), "costs.holding": "0.1:0.3:3"}
    table = sweep("eoq", ranges, jobs=1)
    grid = list(itertools.product([2, 8], [0.1, 0.2, 0.3]))
    assert list(zip(table["costs.order"], table["costs.holding"], strict=True)) == grid
    assert table["objective"].tolist() == pytest.approx([math.sqrt(2 * k * h * DEMAND) for k, h in grid], rel=1e-8)
    with ThreadPoolExecutor(3) as threads:
        pd.testing.assert_frame_equal(sweep("eoq", ranges, executor=threads), table, rtol=1e-12, atol=1e-14)
    pd.testing.assert_frame_equal(sweep("eoq", ranges, jobs=2), table, rtol=1e-12, atol=1e-14)


def test_points_with_no_optimum_become_rows():
    table = sweep("eoq", {"costs.holding": [-1, 0, 1]})
    assert table["status"].tolist() == ["invalid", "unbounded", "optimal"]
    assert table["objective"].isna().tolist() == [True, True, False]
    assert "costs.holding: must be 0 or more" in table["message"][0]
    fixed = load("eoq").with_values({"fix.cycle_length": 1})
    assert sweep(fixed, {"limits.capacity": [1200, 1400]})["status"].tolist() == ["infeasible", "optimal"]
    assert sweep("eoq", {"costs.order": [1]}, time_limit=0)["status"].tolist() == ["failed"]


def test_options_reach_every_point():
    def shelf(model):
        model.shelf = pyo.Constraint(expr=model.peak_stock <= 400)

    table = sweep("eoq", {"costs.order": [8, 32]}, extend=shelf, jobs=1)
    assert table["order_quantity"].tolist() == pytest.approx([math.sqrt(2 * ORDER * DEMAND / HOLDING), 400])


def test_a_negative_hazard_is_reported_once():
    with pytest.warns(InstanceWarning, match="at 2 of the points") as caught:
        sweep("weibull3-a", {"decay.onset": [0.58, 0.59, 0.6]}, time_limit=0)
    assert len(caught) == 1


def test_sensitivity_of_the_eoq():
    base, *rows = sensitivity("eoq", jobs=1).to_dict("records")
    assert base["parameter"] == "base"
    assert base["objective"] == pytest.approx(math.sqrt(2 * ORDER * HOLDING * DEMAND))
    levels = {"demand.rate": DEMAND, "costs.order": ORDER, "costs.holding": HOLDING}
    assert [(row["parameter"], row["step"]) for row in rows] == list(itertools.product(levels, [-20, -10, 10, 20]))
    for row in rows:
        share = row["step"] / 100
        power = -0.5 if row["parameter"] == "costs.holding" else 0.5
        assert row["value"] == pytest.approx(levels[row["parameter"]] * (1 + share))
        assert row["objective_change"] == pytest.approx(100 * (math.sqrt(1 + share) - 1))
        assert row["elasticity"] == pytest.approx((math.sqrt(1 + share) - 1) / share)
        assert row["order_quantity_elasticity"] == pytest.approx(((1 + share) ** power - 1) / share, rel=1e-4)
        assert not row["case_changed"]


def test_a_smaller_loss_is_a_rise():
    losing = load("eoq").with_values({"objective": "profit", "price.value": 0.01})
    base, dearer = sensitivity(losing, "price.value", [10]).to_dict("records")
    assert base["objective"] < 0
    assert dearer["objective_change"] == pytest.approx(100 * 0.001 * DEMAND / -base["objective"])


def test_a_change_of_case_is_an_event_passing_a_breakpoint():
    table = sensitivity("weibull3-a", ["decay.location"], [-10, 20], jobs=1)
    assert table["case_changed"].tolist() == [False, False, True]
    assert table["stockout"][2] < table["value"][2]
    parted = sensitivity("epq-ramp", ["demand.ramp_end"], [10], jobs=1)  # from the decay onset
    assert parted["case"].nunique() == 2
    assert not parted["case_changed"].any()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1:2:5", [1, 1.25, 1.5, 1.75, 2]),
        (" 3 : 1 : 3 ", [3, 2, 1]),
        ("-0.1:0.2:4", [-0.1, 0, 0.1, 0.2]),
        ("0:10", list(range(11))),
        ("1e-2:10:4:log", [0.01, 0.1, 1, 10]),
        ("5, .5,5,−1", [5, 0.5, -1]),
    ],
)
def test_ranges(text, values):
    assert parse_ranges([f"demand.slope={text}"]) == {"demand.slope": values}


_PIECES = st.sampled_from([*"0123456789.,:-+eE_ =%", "log", "nan", "inf", "1e308", "1e-320", "9" * 400, "٣"])


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["costs.order="] * 5 + ["", "costs.", "name="]),
    st.lists(st.lists(_PIECES, max_size=3).map("".join), max_size=5).map(":".join) | st.text(max_size=20),
)
def test_any_text_gives_finite_values_or_our_error(key, text):
    try:
        (values,) = parse_ranges([key + text]).values()
    except InstanceError as error:
        assert len(str(error)) < 2000
    else:
        assert 0 < len(values) <= MOST_POINTS
        assert all(map(math.isfinite, values))


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({}, "one or two"),
        (["costs.order"], "expected a dict"),
        ({"order": [1]}, "Did you mean costs.order"),
        ({"costs.order": 5}, "list of numbers"),
        ({"costs.order": []}, "no values"),
        ({"costs.order": [1, math.nan]}, "not a finite number"),
        ({"costs.order": "1,000,2,000"}, "commas separate values"),
        ({"costs.order": "0:1:0.1"}, "counts the points"),
        ({"costs.order": "0:1:5:log"}, "above 0"),
        ({"demand.growth": [1, 2]}, 'not a key of kind "constant"'),
        ({"costs.order": "0:1:1e15"}, "100,000"),
        ({"costs.order": itertools.count()}, "100,000"),
        ({"costs.order": range(400), "costs.holding": range(400)}, "100,000"),
    ],
)
def test_bad_sweeps_are_refused_before_any_solve(ranges, message, monkeypatch):
    monkeypatch.setattr(perishopt.solving, "solve", None)
    with pytest.raises(InstanceError, match=message):
        sweep("eoq", ranges)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sensitivity", "eoq", "costs.decay"], "Use a sweep"),
        (["sensitivity", "eoq", "decay.rate"], "has no value"),
        (["sensitivity", "eoq", "--steps", "0"], "expected percentages"),
        (["sensitivity", "eoq", "--csv", "--json"], "Give one"),
        (["sweep", "eoq", "costs.order=1", "costs.order=2"], "given twice"),
        (["sweep", "eoq", "costs.order=1", "--plot", "plot.bmp"], ".png"),
    ],
)
def test_bad_commands(command, arguments, message):
    done = command(*arguments)
    assert (done.code, done.out) == (2, "")
    assert message in done.err


def test_csv_and_json_hold_the_same_rows(command):
    arguments = ["sensitivity", "eoq", "costs.holding", "--steps", "-200%,21%"]
    as_csv, as_json = command(*arguments, "--csv"), command(*arguments, "--json")
    assert as_csv.code == as_json.code == 0
    assert "invalid at 1 of 3 points" in as_csv.err
    rows = json.loads(as_json.out)
    assert [row["objective_change"] for row in rows] == [0, None, pytest.approx(10)]
    written = [{key: "" if cell is None else str(cell) for key, cell in row.items()} for row in rows]
    assert list(csv.DictReader(io.StringIO(as_csv.out))) == written


def test_no_optimum_exits_with_1(command, tmp_path):
    done = command("sweep", "eoq", "costs.order=1,2", "--set", "costs.holding=0", "--plot", tmp_path / "sweep.png")
    assert (done.code, done.out.count("unbounded")) == (1, 2)
    done = command("sensitivity", "eoq", "--set", "costs.holding=0", "--steps", "5", "--plot", tmp_path / "steps.png")
    assert done.code == 1
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.png"]


NAMED = {
    "parameters": {"rent": 0.5, "α": 2},
    "demand": {"rate": 100},
    "costs": {"order": "4*α", "holding": "rent*α", "purchase": "1/2"},
    "closed_forms": {"mine": {"decisions": {"cycle_length": "sqrt(1.5 - rent)"}}},
}


def test_a_sweep_reaches_parameters_also_where_a_closed_form_is_undefined():
    table = sweep(NAMED, {"parameters.rent": [0.5, 2], "parameters.α": [1, 3]}, jobs=1)
    expected = [50 + (800 * rent) ** 0.5 * alpha for rent in (0.5, 2) for alpha in (1, 3)]
    assert table["objective"].tolist() == pytest.approx(expected)


def test_sensitivity_varies_parameters_and_not_what_follows_from_them():
    table = sensitivity(NAMED, steps=[21], jobs=1).set_index("parameter")
    assert set(table.index) == {"base", "demand.rate", "costs.purchase", "parameters.rent", "parameters.α"}
    assert table.loc["parameters.rent", "objective"] == pytest.approx(50 + 40 * 1.1)


@pytest.mark.parametrize(
    ("key", "advice"),
    [
        ("parameters.rnet", "parameters.rent"),
        ("rent", "parameters.rent"),
        ("extra_costs.new", "is not the key of a number"),
        ("closed_forms.mine.decisions.cycle_length", "has no effect"),
    ],
)
def test_a_key_that_would_vary_nothing_is_refused(key, advice):
    with pytest.raises(InstanceError, match=advice):
        sweep(NAMED, {key: [1, 2]})


def test_a_swept_number_may_be_a_formula_of_plain_numbers():
    ranges = parse_ranges(["a=10/365,2^-1,sqrt(9)", "b=10/365:30/365:3"])
    assert ranges == {"a": [10 / 365, 0.5, 3], "b": pytest.approx([10 / 365, 20 / 365, 30 / 365], rel=1e-15)}
    for text in ("1/0", "1-5", "1/365-5/365", "theta/2", "2*", "10^400", "sqrt(-1)"):
        with pytest.raises(InstanceError, match="is not a number like"):
            parse_ranges([f"a={text}"])


@pytest.mark.parametrize(
    ("setting", "key"),
    [
        ("theta=0.1", "parameters.theta"),
        ("theta=none", "parameters.theta"),
        ("K=none", "parameters.K"),
        ("parameter.theta=0.1", "parameters.theta"),
        ("cooling=3", "fix.cooling"),
    ],
)
def test_a_bare_name_of_the_users_gets_its_key_suggested(setting, key, command, tmp_path):
    tables = load("eoq").to_dict() | {
        "parameters": {"theta": 1, "k": 1, "K": 2},
        "decay": {"rate": "k*K*theta/cooling"},
    }
    (tmp_path / "own.json").write_text(json.dumps(tables | {"decisions": {"cooling": {"min": 1, "max": 5}}}))
    ran = command("solve", tmp_path / "own.json", "--set", setting)
    assert ran.code == 2
    assert f"Did you mean {key}?" in ran.err.replace("'", "")
