import json

import pyomo.environ as pyo
import pytest

import perishopt
from perishopt.comparison import compare_with


def test_a_published_policy_is_priced_in_the_exact_model():
    comparison = perishopt.compare("weibull3-a")
    (row,) = comparison.rows
    assert (row.kind, row.feasible) == ("published", True)
    assert row.policy == pytest.approx({"stockout": 0.83196, "cycle_length": 0.83196, "storage": "own"}, abs=5e-6)
    assert row.policy["stockout"] == row.policy["cycle_length"]
    assert (row.claimed, row.optimum) == pytest.approx((19314.39, 20910.65), abs=0.005)
    assert row.true_objective == perishopt.evaluate("weibull3-a", **row.policy).objective
    assert row.regret == pytest.approx(row.true_objective - row.optimum)
    assert "decay.onset = 0" in row.note
    assert comparison.table.to_dict("records") == comparison.to_dict()["rows"]


def test_the_regret_of_a_profit_is_what_is_forgone():
    (row,) = perishopt.compare(perishopt.load("trade-credit-a").with_values({"decay.scale": 2})).rows
    assert row.kind == "repaired"
    assert row.regret == row.optimum - row.true_objective
    assert row.true_objective < row.optimum


def test_a_policy_that_cannot_be_run_has_no_cost_and_no_regret():
    (row,) = perishopt.compare("epq-per-cycle").rows
    assert (row.feasible, row.true_objective, row.regret) == (False, None, None)
    assert row.claimed < row.optimum
    assert "jump by 2.483" in row.note
    assert "for a cost of 81.922" in row.note


def test_a_stockout_after_the_restart_cannot_be_run():
    (row,) = perishopt.compare(perishopt.load("epq-per-cycle").with_values({"production.multiple": 1.44})).rows
    assert row.policy["stockout"] == pytest.approx(3.73611, abs=5e-6)  # Khatri and Gothi's Table 1
    assert not row.feasible
    assert "after the restart" in row.note


def test_where_none_applies_the_message_says_so():
    comparison = perishopt.compare("capacity-binds")
    assert comparison.rows == ()
    assert comparison.table.empty
    assert "regret" in comparison.table
    assert comparison.message.startswith("No closed form applies")
    assert "limits.capacity" in comparison.message
    assert "does not model limits.capacity" in comparison.to_dict()["not_applicable"]["EOQ"]


def test_a_solve_with_more_constraints_is_not_passed_off_as_the_formulas_optimum():
    def shelf(model):
        model.shelf = pyo.Constraint(expr=model.peak_stock <= 100)

    (row,) = compare_with(perishopt.solve("eoq", extend=shelf)).rows
    assert row.regret < 0
    assert "`extend`" in row.note


def test_command_with_set_and_json(command):
    ran = command("compare", "eoq", "--set", "costs.order=32", "--json")
    (row,) = json.loads(ran.out)["rows"]
    assert ran.code == 0
    assert row["claimed"] == pytest.approx((2 * 32 * 1300 * 0.225) ** 0.5)
    assert row["regret"] == pytest.approx(0, abs=1e-8)


def test_command_exit_codes(command):
    none = command("compare", "capacity-binds")
    assert (none.code, "No closed form applies" in none.out) == (0, True)
    unbounded = command("compare", "eoq", "--set", "costs.holding=0")
    assert (unbounded.code, "unbounded" in unbounded.out) == (1, True)
    assert command("compare", "eqo").code == 2


def test_command_writes_a_plot_and_checks_its_path_first(command, tmp_path):
    refused = command("compare", "eoq", "--report", tmp_path / "missing" / "eoq.html")
    assert (refused.code, refused.out) == (2, "")
    assert command("compare", "eoq", "--plot", tmp_path / "eoq.svg").code == 0
    assert "<svg" in (tmp_path / "eoq.svg").read_text()
