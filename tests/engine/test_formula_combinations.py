"""Formula models that combine the literature's parts in new ways, against a dense search and SciPy's ODE solver."""

import tomllib
from pathlib import Path

import pytest
from formula_reference import assert_agrees_with_ode
from trust import difference, judge

import perishopt

MODELS = tomllib.loads((Path(__file__).parents[1] / "data" / "formula_combinations.toml").read_text())
BASE = MODELS.pop("base")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_nothing_refutes_the_optimum(name):
    instance = perishopt.load(BASE | MODELS[name])
    result = perishopt.solve(instance)
    assert result.status == "optimal", result.message
    assert judge(instance, result).refutation == ""
    assert difference(result, perishopt.solve(instance, screen=False)) == ""
    assert_agrees_with_ode(BASE | MODELS[name], result)


def test_a_decision_named_like_a_limit_keeps_its_own_range():
    tables = BASE | {"decisions": {"capacity": {"min": 0, "max": 1}}, "extra_costs": {"rent": "capacity"}}
    assert (
        "capacity" in perishopt.evaluate(tables | {"limits": {"capacity": 1e4}}, cycle_length=1, capacity=2).violations
    )
