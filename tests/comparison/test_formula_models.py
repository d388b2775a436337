"""Closed forms beside formulas: those that a formula rules out, and those that a file states."""

import json
import math

import pytest

import perishopt
from perishopt.comparison import compare_with
from perishopt.formulations.closed_forms import FORMS
from perishopt.formulations.closed_forms.form import NotApplicable
from perishopt.instances.files.loading import to_toml
from perishopt.instances.keys import numbers
from perishopt.results import Result

BEYOND = [
    ({"demand.rate": "600 + 0.1*stock"}, "demand.rate as a formula of stock"),
    ({"costs.holding": "2 + age"}, "costs.holding as a formula of age"),
    ({"costs.order": "if(order_quantity > 9, 5, 8)"}, "costs.order as a formula of order_quantity"),
    ({"definitions.rent": "cycle_length", "extra_costs.x": "rent"}, "extra_costs.x as a formula of cycle_length"),
    ({"constraints.small": "order_quantity <= 50"}, "[constraints]"),
    ({"decisions.x.min": 0, "decisions.x.max": 1, "costs.order": "9 + x"}, "[decisions]"),
    ({"leftover.fate": "kept"}, "[leftover]"),
    ({"discounting.rate": 0.1}, "[discounting]"),
    ({"ordering.pack": 12}, "[ordering]"),
    ({"fix.order_quantity": 50}, "fix.order_quantity"),
]
BERRIES = {
    "parameters": {"theta": 3},
    "demand": {"rate": 100},
    "decay": {"rate": "theta"},
    "costs": {"order": 50, "purchase": 2, "holding": 1},
    "closed_forms": {"mine": {"decisions": {"cycle_length": "sqrt(2*costs.order / (100*(1 + 2*theta)))"}}},
}


def optima(instance):
    found = {}
    for form in FORMS:
        try:
            found[form.name] = form.optimum(instance)
        except NotApplicable:
            continue
    return found


@pytest.mark.parametrize(("changes", "reason"), BEYOND)
def test_no_form_is_offered_beyond_its_assumptions(changes, reason):
    for name in ("eoq", "credit-eoq", "weibull3-b"):
        instance = perishopt.load(name).with_values(changes)
        assert optima(perishopt.load(name))
        comparison = compare_with(Result(instance=instance, status="failed", message=""))
        assert comparison.rows == ()
        assert reason in comparison.message
        assert all(f"does not model {reason}" in reasons for reasons in comparison.not_applicable.values())


@pytest.mark.parametrize("name", ["eoq", "epq", "credit-eoq", "weibull3-b", "log-gamma-ramp", "epq-per-cycle"])
def test_formulas_of_parameters_break_no_assumption(name):
    instance, changes = perishopt.load(name), {"discounting.rate": 0, "ordering.lead_time": 2, "demand.deviation": 3}
    for index, (key, level) in enumerate(numbers(instance).items()):
        changes |= {f"parameters.p{index}": level / 2, key: f"2*p{index}"}
    assert optima(instance.with_values(changes)) == optima(instance) != {}


def test_a_constant_extra_cost_adds_to_the_order_cost():
    (optimum,) = optima(perishopt.load("eoq").with_values({"extra_costs.freight": "3*costs.order"})).values()
    assert optimum.objective == pytest.approx(math.sqrt(2 * 32 * 1300 * 0.225))


def test_a_stated_form_gets_its_true_cost_and_regret():
    mine, exact = perishopt.compare(BERRIES).rows
    cycle = math.sqrt(1 / 7)
    true = 50 / cycle + 200 + 700 * (math.expm1(3 * cycle) - 3 * cycle) / (9 * cycle)
    assert (mine.name, mine.kind, mine.claimed) == ("mine", "stated", None)
    assert mine.policy == pytest.approx({"stockout": cycle, "cycle_length": cycle, "storage": "own"})
    assert (mine.true_objective, mine.regret) == pytest.approx((true, true - exact.claimed))


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"limits.capacity": 20}, "limits.capacity is 20"),
        ({"closed_forms.mine.decisions.cycle_length": "1 - theta"}, "cycle_length"),
        ({"shortage.kind": "full", "costs.backorder": 5}, "stockout"),
    ],
)
def test_a_stated_policy_that_cannot_be_run_says_why(changes, fault):
    row = perishopt.compare(perishopt.load(BERRIES).with_values(changes)).rows[0]
    assert (row.feasible, row.true_objective, row.regret) == (False, None, None)
    assert fault in row.note


def test_the_command_prints_and_draws_a_stated_form(command, tmp_path):
    path = tmp_path / "berries.toml"
    path.write_text(to_toml(perishopt.load(BERRIES)))
    claiming = tmp_path / "claiming.toml"
    claiming.write_text(to_toml(perishopt.load(BERRIES).with_values({"closed_forms.mine.objective": "103 - theta"})))
    assert perishopt.compare(claiming).rows[0].claimed == 100
    ran = command("compare", path, "--plot", tmp_path / "curve.svg")
    assert (ran.code, "mine (stated)" in ran.out) == (0, True)
    assert "mine (stated)" in (tmp_path / "curve.svg").read_text()
    claimed = command("compare", path, "--json", "--set", "closed_forms.mine.objective=100*theta")
    assert json.loads(claimed.out)["rows"][0]["claimed"] == 300


@pytest.mark.parametrize("text", ["sqrt(1 - theta)", "root", "exp(100*theta)"])
def test_an_undefined_stated_form_stops_nothing(text, command, tmp_path):
    changes = {"closed_forms.mine.decisions.cycle_length": text, "closed_forms.mine.objective": "root"}
    instance = perishopt.load(BERRIES).with_values(changes | {"definitions.root": "sqrt(1 - theta)"})
    mine, exact = perishopt.compare(instance).rows
    assert mine.optimum == pytest.approx(exact.claimed)
    assert (mine.feasible, mine.claimed, mine.policy) == (False, None, {})
    assert "cycle_length is undefined" in mine.note and "objective is undefined" in mine.note
    (tmp_path / "berries.toml").write_text(to_toml(instance))
    assert "is undefined" in command("compare", tmp_path / "berries.toml").out
    with pytest.raises(perishopt.InstanceError, match=r"definitions\.root.*undefined"):
        instance.with_values({"costs.holding": "root * age"})
