"""Parameters that are drawn afresh for each cycle."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from small_systems import DATA, shelf

import perishopt
from perishopt.instances import library
from perishopt.instances.stocks.draws import draws_for, sufficient_nodes

OPTIMA = json.loads((DATA / "random_optima.json").read_text("utf-8"))
LAWS = [
    ({"kind": "uniform", "min": 1, "max": 3}, stats.uniform(1, 2)),
    ({"kind": "beta", "a": 0.5, "b": 3}, stats.beta(0.5, 3)),
    ({"kind": "normal", "mean": 2, "deviation": 0.5, "min": 1.5, "max": 4}, stats.truncnorm(-1, 4, 2, 0.5)),
    ({"kind": "normal", "mean": 2, "deviation": 0.01, "min": 0, "max": 9}, stats.norm(2, 0.01)),
    ({"kind": "triangular", "min": 1, "mode": 1.5, "max": 3}, stats.triang(0.25, 1, 2)),
    ({"kind": "triangular", "min": 1, "mode": 1, "max": 3}, stats.triang(0, 1, 2)),
    ({"values": [1, 2, 4], "weights": [1, 2, 1]}, stats.rv_discrete(values=([1, 2, 4], [0.25, 0.5, 0.25]))),
]


def with_yield(law, **changes):
    """Only a share y of each lot is good, and that is what the shelf gets."""
    return shelf(random={"y": law}, phase={"set": {"shelf": "y * lot"}}, **changes)


@pytest.mark.parametrize("name", library.RANDOM_INSTANCES)
def test_an_instance_has_its_reference_optimum(name):
    result, expected = perishopt.solve(name), OPTIMA[name]
    assert result.objective == pytest.approx(expected["objective"], rel=2e-8)
    found = result.policy | result.quantities
    assert {word: found[word] for word in expected["policy"]} == pytest.approx(expected["policy"], rel=2e-4)
    evaluation = perishopt.evaluate(name, **result.policy)
    assert (evaluation.violations, evaluation.objective) == ({}, pytest.approx(result.objective, rel=1e-8))
    rows = result.scenarios
    assert rows["weight"] @ rows["cycle_length"] == pytest.approx(result.policy["cycle_length"], rel=1e-6)
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize(("law", "reference"), LAWS)
def test_a_rule_of_n_nodes_has_the_moments_up_to_2n_less_1(law, reference):
    draws = draws_for(perishopt.load(with_yield(law)).random.named, 3)
    moments = [draws.weights @ draws.values["y"] ** power for power in range(6)]
    assert moments == pytest.approx([reference.moment(power) for power in range(6)], rel=1e-7)


@pytest.mark.parametrize(("law", "reference"), LAWS[2:])
def test_a_random_yield_has_silvers_lot(law, reference):
    """E[cost]/E[length] = (K + h·Q²·E[y²]/2D)·D / (Q·E[y]), so Q = sqrt(2KD / (h·E[y²]))."""
    result = perishopt.solve(with_yield(law))
    lot = math.sqrt(2 * 100 * 1200 / (4 * reference.moment(2)))
    assert result.policy["lot"] == pytest.approx(lot, rel=1e-6)
    at_mean = math.sqrt(2 * 100 * 1200 / 4) / reference.mean()
    cost = (100 * 1200 + 2 * at_mean**2 * reference.moment(2)) / (at_mean * reference.mean())
    assert result.mean_value_policy["policy"]["lot"] == pytest.approx(at_mean, rel=1e-6)
    assert result.mean_value_policy["objective"] == pytest.approx(cost, rel=1e-7)


def test_defects_without_decay_have_maddah_and_jabers_lot():
    instance = perishopt.load("random-defects").with_values({"stocks.good.decay": 0, "stocks.bad.decay": 0})
    law = stats.uniform(0, 0.12)
    lot = math.sqrt(2 * 100 * 50000 / (5 * (law.expect(lambda p: (1 - p) ** 2) + 2 * law.mean() * 50000 / 175200)))
    assert round(lot, 3) == 1475.184
    assert perishopt.solve(instance).policy["lot"] == pytest.approx(lot, rel=3e-7)


@pytest.mark.parametrize("law", [{"values": [0.04]}, {"kind": "uniform", "min": 0.04, "max": 0.04}])
def test_a_single_value_gives_the_deterministic_optimum(law):
    result = perishopt.solve(perishopt.load("random-defects").to_dict() | {"random": {"p": law}})
    assert result.objective == pytest.approx(perishopt.solve("screening").objective, rel=1e-9)


def test_many_drawn_cycles_agree_with_the_expectation():
    """With decay θ, a level S lasts for log(1 + θS/D)/θ, and its area is what decays over θ."""
    result = perishopt.solve("random-decay")
    level = result.quantities["order_quantity"]
    theta = 0.01 + 0.19 * np.random.default_rng(0).beta(2, 3, 1_000_000)
    length = np.log1p(theta * level / 120) / theta
    cost = 150 + 2 * level + 0.03 * (level - 120 * length) / theta
    error = np.std(cost - result.objective * length) / length.mean() / math.sqrt(len(theta))
    assert abs(cost.sum() / length.sum() - result.objective) < 4 * error < 1e-3 * result.objective


def test_a_constraint_holds_at_the_end_of_a_range():
    result = perishopt.solve(with_yield({"kind": "beta", "a": 2, "b": 8}, constraints={"room": "shelf <= 200"}))
    assert result.policy["lot"] == pytest.approx(200)
    assert not result.mean_value_policy["feasible"]


@pytest.mark.parametrize(
    "tables",
    [
        {"shortage": {"kind": "exponential", "impatience": 1}},
        {"production": {"rate": 400}, "shortage": {"kind": "full"}},
        {"rented": {"own_capacity": 200, "holding": 0.05, "decay": {"rate": "theta / 2"}}},
        {"credit": {"period": 2, "interest_charged": 0.02, "interest_earned": 0.01}, "price": {"value": 4}},
    ],
)
def test_a_built_in_system_with_one_value_is_the_deterministic_one(tables):
    base = {"demand": {"rate": 120}, "decay": {"rate": "theta"}} | tables
    base["costs"] = {"order": 150, "purchase": 2, "holding": 0.03, "backorder": 0.2, "lost_sale": 3}
    fixed = perishopt.solve(base | {"parameters": {"theta": 0.08}})
    result = perishopt.solve(base | {"random": {"theta": {"values": [0.08]}}})
    assert result.objective == pytest.approx(fixed.objective, rel=1e-7)
    assert result.policy["storage"] == fixed.policy.pop("storage")
    assert {word: result.policy[word] for word in fixed.policy} == pytest.approx(fixed.policy, rel=1e-4)
    assert result.costs == pytest.approx(fixed.costs, rel=1e-3)
    assert perishopt.evaluate(result.instance, **result.policy).objective == pytest.approx(result.objective, rel=1e-7)


def test_a_production_run_and_a_shortage_are_chosen_before_the_draw():
    tables = {"demand": {"rate": "D"}, "production": {"rate": 400}, "shortage": {"kind": "full"}}
    tables |= {"random": {"D": {"values": [100, 300]}}, "costs": {"order": 150, "holding": 1, "backorder": 2}}
    result = perishopt.solve(tables)
    run, short = result.policy["production_stop"], result.policy["production_restart"] - result.policy["stockout"]
    lengths = [400 * run / demand + 400 * short / (400 - demand) for demand in (100, 300)]
    assert result.scenarios["cycle_length"].tolist() == pytest.approx(lengths)


def test_a_listed_law_may_split_a_condition():
    """The fee is due when more than 300 arrive, which the larger yield avoids with a lot of 250."""
    fee = {"fee": "if(y * lot > 300, 40, 0)"}
    result = perishopt.solve(with_yield({"values": [0.4, 1.2]}, extra_costs=fee))
    assert result.objective == pytest.approx((100 * 1200 + 2 * 250**2 * 0.8) / (250 * 0.8), rel=1e-7)


def test_a_condition_that_splits_a_continuous_range_is_not_called_optimal():
    fee = {"fee": "if(y * lot > 200, 1, 0)"}
    result = perishopt.solve(with_yield({"kind": "uniform", "min": 0.4, "max": 1.2}, extra_costs=fee))
    assert result.status == "failed"
    assert "only some of the draws" in result.message


@pytest.mark.slow
def test_a_random_onset_may_fall_before_or_after_the_end_of_the_cycle():
    def cycle(lot, onset):
        """Its length and the area under its stock."""
        fresh = min(onset, lot / 75)
        left = lot - 75 * fresh
        decaying = math.log1p(0.1 * left / 75) / 0.1
        return fresh + decaying, (lot + left) / 2 * fresh + (left - 75 * decaying) / 0.1

    def cost(lot):
        length, area = (quad(lambda g, i=i: cycle(lot, g)[i] / 5, 1, 6, points=[lot / 75])[0] for i in (0, 1))
        return (30 + 1.5 * lot + 0.04 * area) / length

    tables = shelf(
        random={"g": {"kind": "uniform", "min": 1, "max": 6}},
        parameters={"D": 75},
        stocks={"shelf": {"decay": "if(t < g, 0, 0.1)", "holding": 0.04}},
        costs={"order": 30},
        extra_costs={"buying": "1.5 * lot"},
    )
    best = minimize_scalar(cost, bounds=(100, 400))
    assert perishopt.solve(tables).objective == pytest.approx(best.fun, rel=2e-7)


def test_only_the_law_with_a_kink_gets_more_nodes():
    uniform = {"kind": "uniform", "min": 0, "max": 1}
    laws = perishopt.load(shelf(random={"a": uniform, "b": uniform}, costs={"order": "a + b"})).random.named

    def expectation(nodes, power=2):
        draws = draws_for(laws, nodes)
        return draws.weights @ (draws.values["a"] * np.maximum(draws.values["b"] - 0.3, 0) ** power)

    nodes = sufficient_nodes(laws, 3, expectation, 1e-6)
    assert nodes[0] == 3 and expectation(nodes) == pytest.approx(0.7**3 / 6, abs=2e-6)
    assert sufficient_nodes(laws, 3, lambda nodes: expectation(nodes, 0.1), 1e-6) is None


def test_the_draw_under_which_a_stock_runs_short_is_named():
    making = {"name": "making", "rates": {"shelf": "y * 2*D - D"}}
    phases = [making, {"name": "selling", "rates": {"shelf": "-D"}, "until": "shelf == 0"}]
    result = perishopt.solve(shelf(random={"y": {"values": [0.4, 0.9]}}, decisions={}, phases=phases))
    assert result.status == "infeasible" and "under the draw y = 0.4" in result.message


def test_a_stock_that_ends_where_the_draw_leaves_it_is_explained():
    phase = {"name": "week", "set": {"shelf": "shelf + lot"}, "rates": {"shelf": "-D"}, "length": 1}
    result = perishopt.solve(shelf(parameters={}, random={"D": {"values": [900, 1500]}}, phases=[phase]))
    assert result.status != "optimal"
    assert "the stock shelf ends at a level that depends on the draw" in result.message


UNIFORM = {"kind": "uniform", "min": 0.5, "max": 1}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (with_yield({"min": 0, "max": 1}), "random.y.kind: is missing"),
        (with_yield({"kind": "gamma"}), "random.y.kind: 'gamma' is not known"),
        (with_yield({"kind": "uniform", "min": 2, "max": 1}), "random.y: min .2. is above max"),
        (with_yield({"kind": "normal", "mean": 1, "deviation": 1}), "random.y.min: is missing"),
        (with_yield({"kind": "triangular", "min": 0, "mode": 2, "max": 1}), "must lie between"),
        (with_yield({"values": [1, 2], "weights": [1]}), "2 values and 1 weights"),
        (with_yield({"values": []}), "must be a list of numbers"),
        (with_yield(0.5), "random.y: must be a table"),
        (with_yield({"values": list(range(1, 500))}), "the limit is 400"),
        (with_yield(UNIFORM, horizon={"length": 3}), r"cannot be combined with \[horizon\]"),
        (with_yield(UNIFORM, discounting={"rate": 0.1}), r"cannot be combined with \[discounting\]"),
        (with_yield(UNIFORM, extra_costs={"fee": "if(y > 0.7, 1, 0)"}), "holds for only a part of its range"),
        (with_yield(UNIFORM, parameters={"D": 1200, "y": 1}), "has the same name"),
    ],
)
def test_a_bad_law_is_refused(tables, words):
    with pytest.raises(perishopt.InstanceError, match=words):
        perishopt.load(tables)
