"""The values of `[definitions]` in results and studies, against the formulas of constant decay."""

import json
import math
import warnings

import pytest

from perishopt import InstanceWarning, evaluate, load, sensitivity, solve, sweep
from perishopt.instances import library

DEMAND, THETA = 400, 0.8
MILK = {
    "parameters": {"theta": THETA},
    "definitions": {
        "T": "cycle_length",
        "half_life": "log(2) / theta",
        "emissions": "20 + 0.1*order_quantity + 0.5*integral(stock)",
        "early": "integral(stock, 0, min(0.1, T))",
        "rate_now": "1 + age",
    },
    "demand": {"rate": DEMAND},
    "decay": {"rate": "theta"},
    "costs": {"order": 120, "purchase": 3, "holding": "rate_now"},
}


def expected(cycle, theta=THETA):
    def held_until(time):
        return DEMAND / theta * ((math.exp(theta * cycle) - math.exp(theta * (cycle - time))) / theta - time)

    emissions = 20 + 0.1 * DEMAND * math.expm1(theta * cycle) / theta + 0.5 * held_until(cycle)
    return {"T": cycle, "half_life": math.log(2) / theta, "emissions": emissions, "early": held_until(0.1)}


def test_a_result_reports_what_has_one_value_and_no_warning_calls_it_unused():
    with warnings.catch_warnings(action="error"):
        result = solve(MILK)
        assert result.definitions == pytest.approx(expected(result.policy["cycle_length"]), rel=1e-9)
    assert result.to_dict()["definitions"] == result.definitions
    assert evaluate(MILK, cycle_length=2).definitions == pytest.approx(expected(2), rel=1e-9)
    assert solve(load(MILK).with_values({"limits.capacity": 0})).definitions == {}
    with pytest.warns(InstanceWarning, match=r"definitions\.rate_now: used in no formula"):
        load(MILK).with_values({"costs.holding": 1})


def test_an_integral_that_the_objective_ignores_is_still_accurate():
    instance = load("eoq").with_values({"definitions.wave": "integral(sin(300*t)^2)"})
    assert evaluate(instance, cycle_length=2).definitions["wave"] == pytest.approx(1 - math.sin(1200) / 1200, rel=1e-7)


@pytest.mark.parametrize("formula", ["if(order_quantity > 400, 2, 3)", "if(order_quantity <= 400, 3, 2)"])
def test_on_a_boundary_a_definition_takes_the_side_that_the_costs_take(formula):
    result = solve(load("eoq").with_values({"definitions.unit": formula, "costs.purchase": "unit"}))
    assert result.quantities["order_quantity"] == pytest.approx(400)
    assert result.definitions == {"unit": 2}


def test_a_reported_integral_that_the_cycle_cuts_short_gets_a_warning():
    with pytest.warns(InstanceWarning, match=r"definitions\.long: .* reaches beyond the cycle"):
        priced = evaluate(load("eoq").with_values({"definitions.long": "integral(t, 1, 5)"}), cycle_length=3)
    assert priced.definitions == pytest.approx({"long": 4})


def test_one_without_a_value_spoils_no_other():
    formulas = {"a": "1/lost", "b": "1/integral(backlog)", "c": "integral(if(stock > 5, 1, 0))", "d": "integral(2)"}
    instance = load("eoq").with_values({f"definitions.{word}": text for word, text in formulas.items()})
    with pytest.warns(InstanceWarning, match=r"definitions\.c: has no value in the result: compares stock"):
        assert evaluate(instance, cycle_length=3).definitions == {
            "a": None,
            "b": None,
            "c": None,
            "d": pytest.approx(6),
        }


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in library.names() if name not in library.CALENDAR_INSTANCES])
def test_integrals_agree_with_the_quantities_in_every_system(name):
    result = solve(name)
    word, amount = next(iter(result.quantities.items()))
    changes = {"definitions.span": "integral(1)", "definitions.same": f"{word} + integral(1) - cycle_length"}
    values = evaluate(load(name).with_values(changes), **result.policy).definitions
    assert values["span"] == pytest.approx(result.policy["cycle_length"])
    assert values["same"] == pytest.approx(amount)


def test_a_calendar_reports_what_all_lots_share():
    changes = {"decisions.care.min": 0, "decisions.care.max": 5, "discounting.rate": 0.1}
    changes |= {"definitions.fee": "if(care > 1, 7*care, 0)", "definitions.twice": "2*care", "extra_costs.fee": "fee"}
    changes |= {"definitions.rent": "cycle_length", "extra_costs.rent": "rent"}
    priced = evaluate(load("linear-trend").with_values(changes), deliveries=[0, 0.3, 0.6], care=2)
    assert priced.definitions == pytest.approx({"fee": 14, "twice": 4})


def test_studies_have_a_column_for_each():
    instance = load(MILK).with_values({"definitions.step": "2*T"})
    for row in sweep(instance, {"parameters.theta": [0.5, 2]}).to_dict("records"):
        wanted = expected(row["cycle_length"], row["parameters.theta"])
        assert {word: row[word] for word in wanted} == pytest.approx(wanted, rel=1e-9)
    table = sensitivity(instance, ["costs.order"], [10])
    assert table["step"].tolist() == [0, 10]
    assert table["definition_step"].tolist() == (2 * table["cycle_length"]).tolist()


def test_the_commands_print_them(command, tmp_path):
    (path := tmp_path / "milk.json").write_text(json.dumps(MILK))
    printed = command("evaluate", path, "cycle_length=2").out
    assert f"emissions {expected(2)['emissions']:.6g}" in " ".join(printed.partition("Definitions")[2].split())
    header = command("sweep", path, "costs.order=100,120").out.splitlines()[2].split()
    assert header == [
        "costs.order",
        "objective",
        "stockout",
        "T",
        "quantity",
        "half_life",
        "emissions",
        "early",
        "case",
    ]
