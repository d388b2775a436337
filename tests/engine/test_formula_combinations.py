"""Formula models that combine the literature's parts in new ways, against a dense search and SciPy's ODE solver."""

import math
import tomllib
from pathlib import Path

import numpy as np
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


@pytest.mark.parametrize("screen", [True, False])
@pytest.mark.parametrize("shape", [0.2, 0.5])
def test_a_markdown_at_once_under_a_singular_hazard_is_a_plain_sale_at_the_lower_price(shape, screen):
    common = {
        "objective": "profit",
        "decay": {"kind": "weibull", "scale": 0.3, "shape": shape},
        "costs": {"order": 1.8, "purchase": 0.14, "holding": 0.1},
    }
    markdown = {
        "demand": {"rate": "100*(price/0.9)^-2.5"},
        "price": {"value": "if(age < markdown_at, 0.9, 0.9*(1 - cut))"},
        "decisions": {"markdown_at": {"min": 0, "max": 5}, "cut": {"min": 0, "max": 0.5}},
    }
    plain = perishopt.solve(common | {"demand": {"rate": 100 * 0.5**-2.5}, "price": {"value": 0.45}})
    assert perishopt.solve(common | markdown, screen=screen).objective == pytest.approx(plain.objective, rel=1e-7)


@pytest.mark.parametrize("screen", [True, False])
def test_a_case_in_which_no_whole_steps_take_whole_packs_does_not_hold_up_the_search(screen):
    """While everybody waits, a cycle of n steps takes 20n units, which is never a multiple of this pack."""
    pack, patience = math.pi / 3, 0.25
    instance = {
        "demand": {"rate": 100},
        "shortage": {"kind": "constant", "fraction": f"if(wait < {patience}, 1, 0.4)"},
        "costs": {"order": 60, "holding": 2, "backorder": 5, "lost_sale": 4, "purchase": 1},
        "ordering": {"pack": pack, "step": 0.2},
    }
    cycle, order = 0.2 * np.arange(1, 20)[:, None], pack * np.arange(1, 400)
    lost = 100 * cycle - order
    short = patience + lost / 60
    waiting = 100 * (patience**2 + 0.4 * (short**2 - patience**2)) / 2
    cost = (60 + order + 100 * (cycle - short) ** 2 + 5 * waiting + 4 * lost) / cycle
    best = cost[(lost >= 0) & (short <= cycle)].min()
    assert perishopt.solve(instance, screen=screen, time_limit=120).objective == pytest.approx(best, rel=1e-7)
