"""Models with several optima, and what the result says of them."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from trust import trial

import perishopt

FOLDER = Path(__file__).parents[2] / "data" / "several-optima"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
LENGTHS = np.geomspace(0.5, 30, 4001)[:, None]


def solved(name, **options):
    return perishopt.solve(FOLDER / f"{name}.toml", **options)


def cost_rate(hazard, spent):
    """The least cost per unit time of demand 100, order 100, holding 0.05 and purchase 3, at each hazard."""
    lot = 100 * np.expm1(hazard * LENGTHS) / hazard
    return (100 + 3 * lot + 0.05 * (lot - 100 * LENGTHS) / hazard + spent) / LENGTHS


@pytest.mark.parametrize("screen", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * ("calendar" in n)) for n in EXPECTED])
def test_the_best_of_several_optima_is_found(name, screen):
    result = solved(name, screen=screen)
    assert result.objective == pytest.approx(EXPECTED[name]["objective"], rel=1e-8)
    assert result.search["complete"] and result.search["optima"] > 1


def test_the_runners_up_are_worth_what_the_result_says():
    result = solved("two-s-curves")
    search = result.to_dict()["search"]
    objectives = [other["objective"] for other in search["runners_up"]]
    assert [result.objective, *objectives] == sorted([result.objective, *objectives], reverse=True)
    assert search["optima"] == 4  # each spend is on or off
    assert 1 <= search["reached_best"] <= search["local_solves"] - 3
    for other in search["runners_up"]:
        priced = perishopt.evaluate(result.instance, **other["policy"])
        assert priced.feasible and priced.objective == pytest.approx(other["objective"])


def test_the_text_mentions_the_search_only_where_there_are_several_optima(command):
    assert "found 2 distinct optima" in command("solve", str(FOLDER / "truckload.toml")).out
    assert "distinct optima" not in command("solve", "weibull3-a").out
    assert perishopt.solve("eoq").search["runners_up"] == []


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_what_to_raise(command, tmp_path):
    """Three decisions with eight dips each have hundreds of optima."""
    decisions = "".join(f"[decisions.{name}]\nmin = 1\nmax = 9\n" for name in "abc")
    ripples = " + ".join(f"{0.1 * (1 + i / 7)}*{name} + 9*sin(3.14159*{name})^2" for i, name in enumerate("abc"))
    model = f'[demand]\nrate = 100\n[costs]\norder = 50\nholding = 4\n[extra_costs]\nk = "{ripples}"\n{decisions}'
    (path := tmp_path / "ripples.toml").write_text(model)
    assert "Raise --starts" in command("solve", str(path), "--starts", "1").out


@pytest.mark.slow
def test_twenty_whole_numbers_match_a_recursion():
    """The hazard depends on one weighted sum, so the cheapest way to each sum is a knapsack problem."""
    cheapest = np.zeros(1)
    for weight in range(5, 25):
        longer = np.full((11, len(cheapest) + 10 * weight), np.inf)
        for count in range(11):
            longer[count, count * weight : count * weight + len(cheapest)] = cheapest + count**2
        cheapest = longer.min(0)[:600]
    least = (cost_rate(0.2 * np.exp(-np.arange(600) / 100), 0.0) + cheapest).min()
    assert solved("twenty-counts").objective == pytest.approx(least, rel=1e-7)


@pytest.mark.slow
def test_ten_conditions_match_their_enumeration():
    """At the optimum each decision is proportional to its weight, unless its threshold holds it back."""
    weights, thresholds, fees = 0.05 + 0.01 * np.arange(10), 0.3 + 0.05 * np.arange(10), 1 + 0.3 * np.arange(10)
    pays, least = np.array(list(itertools.product((False, True), repeat=10))), np.inf
    for slope in np.arange(5, 25, 0.25):
        levels = np.where(pays, slope * weights, np.minimum(slope * weights, thresholds))
        rates = cost_rate(0.2 * np.exp(-levels @ weights), pays @ fees)[::8] + np.square(levels).sum(1)
        least = min(least, rates.min())
    assert least * (1 - 1e-5) <= solved("ten-conditions").objective <= least


@pytest.mark.slow
def test_lots_of_nearly_one_size():
    result = solved("narrow-lots")
    assert result.status == "optimal"
    assert result.schedule.order_quantity.between(234 - 1e-3, 237 + 1e-3).all()


@pytest.mark.slow
@pytest.mark.parametrize("number", range(20))
def test_neither_a_planted_policy_nor_a_dense_search_does_better(number):
    outcome = trial(number, family="several")
    assert (outcome.status, outcome.refutation) == ("optimal", "")
