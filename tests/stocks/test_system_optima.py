"""The optima of systems of stocks and phases, against references that do not use them."""

import json
import math

import pytest
from frozen import frozen
from scipy.optimize import minimize_scalar
from small_systems import DATA, OPTIMA, shelf
from written_systems import followed

import perishopt
from perishopt.engine.problem import Problem, make_settings
from perishopt.engine.stocks.outcome import solve_system
from perishopt.instances import library
from perishopt.instances.files.loading import read_tables
from perishopt.instances.sections import Production

BUILT_IN = json.loads((DATA / "reference_optima.json").read_text("utf-8"))
BUILT_IN |= json.loads((DATA / "formula_optima.json").read_text("utf-8"))
HEAVY = ("backlog-first", "depot-and-shop", "vendor-buyer")


def test_the_gallery_has_the_reference_systems():
    assert tuple(OPTIMA) == library.STOCK_INSTANCES


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in HEAVY)) for name in OPTIMA])
def test_a_system_has_its_reference_optimum(name):
    result, expected = perishopt.solve(name), OPTIMA[name]
    assert result.objective == pytest.approx(expected["objective"], rel=2e-6)
    assert {word: result.policy[word] for word in expected["policy"]} == pytest.approx(expected["policy"], rel=5e-3)
    objective, lowest, gap = followed(result.instance.to_dict(), result.policy)
    assert objective == pytest.approx(result.objective, rel=1e-7)
    assert lowest > -1e-7
    assert gap < 1e-7
    for policy in (result.policy, expected["policy"]):
        evaluation = perishopt.evaluate(name, **policy)
        assert evaluation.violations == {}
        assert evaluation.objective == pytest.approx(expected["objective"], rel=2e-6)


@pytest.mark.slow
def test_a_vendor_and_a_buyer_without_decay_have_the_textbook_cost():
    """Hill's equal shipments: the cost is 2·sqrt(D·(400 + 25n)/n · h(n)), with h(n) from the two mean stocks."""
    cost = min(
        2 * math.sqrt(1000 * (400 / n + 25) * (4 * (1000 / 3200 + (1 - 1000 / 3200) * n / 2) + 1 / 2))
        for n in range(1, 9)
    )
    result = perishopt.solve(perishopt.load("vendor-buyer").with_values({"parameters.theta": 0}))
    assert (result.objective, result.policy["n"]) == (pytest.approx(cost, rel=1e-7), 5)
    assert round(result.objective, 2) == 1903.29


DECAY = {"kind": "weibull", "scale": 0.3, "shape": 1.5, "onset": 0.05}
BY_HAND = {
    "delivery with a shortage": (
        {"demand": {"rate": 900}, "decay": DECAY, "shortage": {"kind": "reciprocal", "impatience": 2}}
        | {"costs": {"order": 120, "purchase": 3, "holding": 2, "backorder": 5, "lost_sale": 4, "decay": 1}},
        {
            "decisions": {"lot": {"min": 0, "max": 5000}},
            "stocks": {"own": {"decay": DECAY, "holding": 2}, "backlog": {"holding": 5}},
            "phases": [
                {"name": "selling", "set": {"own": "lot", "backlog": 0}, "rates": {"own": -900}, "until": "own == 0"},
                {"name": "short", "rates": {"backlog": "900 / (1 + 2*remaining)"}},
            ],
            "costs": {"order": 120},
            "extra_costs": {
                "buying": "3 * (lot + short.backlog)",
                "spoilage": "own.decayed",
                "lost": "4 * (900*short.length - short.backlog)",
            },
        },
    ),
    "production with a shortage": (
        {"demand": {"rate": 900}, "decay": {"rate": 0.4}, "shortage": {"kind": "full"}, "production": {"rate": 2000}}
        | {"costs": {"order": 120, "purchase": 3, "holding": 2, "backorder": 5}},
        {
            "stocks": {"stock": {"decay": 0.4, "holding": 2}, "backlog": {"holding": 5}},
            "phases": [
                {"name": "making", "rates": {"stock": 1100}},
                {"name": "selling", "rates": {"stock": -900}, "until": "stock == 0"},
                {"name": "short", "rates": {"backlog": 900}},
                {"name": "clearing", "rates": {"backlog": -1100}, "until": "backlog == 0"},
            ],
            "costs": {"order": 120},
            "extra_costs": {"making": "3 * 2000 * (making.length + clearing.length)"},
        },
    ),
    "two warehouses": (
        {"demand": {"kind": "linear", "rate": 900, "slope": 300}, "decay": {"rate": 0.2}}
        | {"rented": {"own_capacity": 100, "holding": 3, "decay": {"rate": 0.1}, "use": "both"}}
        | {"costs": {"order": 120, "purchase": 3, "holding": 2}},
        {
            "decisions": {"more": {"min": 0, "max": 5000}},
            "definitions": {"D": "900 + 300*t"},
            "stocks": {"own": {"decay": 0.2, "holding": 2}, "rented": {"decay": 0.1, "holding": 3}},
            "phases": [
                {
                    "name": "far",
                    "set": {"own": 100, "rented": "more"},
                    "rates": {"rented": "-D"},
                    "until": "rented == 0",
                },
                {"name": "near", "rates": {"own": "-D"}, "until": "own == 0"},
            ],
            "costs": {"order": 120},
            "extra_costs": {"buying": "3 * (100 + more)"},
        },
    ),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_a_built_in_system_written_by_hand_has_the_same_optimum(name):
    built_in, by_hand = map(perishopt.solve, BY_HAND[name])
    assert by_hand.objective == pytest.approx(built_in.objective, rel=1e-7)
    assert by_hand.policy["cycle_length"] == pytest.approx(built_in.policy["cycle_length"], rel=1e-4)


def has_a_preset(name):
    return not read_tables(name).keys() & {"horizon", "discounting"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::perishopt.InstanceWarning")
@pytest.mark.parametrize("name", [name for name in BUILT_IN if has_a_preset(name)])
def test_a_preset_has_the_reference_optimum(name):
    result, expected = solve_system(Problem(perishopt.load(name)), make_settings()), BUILT_IN[name]
    assert result.objective == pytest.approx(expected["objective"], rel=1e-6)
    found = result.policy | result.quantities
    given = expected | expected.get("policy", {}) | expected.get("quantities", {})
    reference = {word: level for word, level in given.items() if word in found and word != "storage"}
    assert "order_quantity" in reference
    assert {word: found[word] for word in reference} == pytest.approx(reference, rel=2e-3, abs=1e-4)


def test_a_built_in_system_that_is_no_chain_is_solved_by_its_phases(monkeypatch):
    """So is any new preset."""
    monkeypatch.setattr(Production, "is_chain", False)
    tables = {"demand": {"rate": 100}, "production": {"rate": 400}, "costs": {"order": 30, "holding": 2}}
    result = perishopt.solve(tables)
    assert result.instance.is_described and result.objective == pytest.approx(math.sqrt(2 * 30 * 100 * 2 * 0.75))
    with pytest.raises(perishopt.InstanceError, match=r"production: cannot be combined with \[discounting\]"):
        perishopt.load(tables | {"discounting": {"rate": 0.1}})
    with pytest.raises(perishopt.InstanceError, match=r"production: cannot be combined with \[leftover\]"):
        perishopt.load(tables | {"leftover": {"fate": "kept"}})


def test_a_lot_without_decay_is_the_economic_order_quantity():
    result = perishopt.solve(shelf())
    assert result.policy["lot"] == pytest.approx(math.sqrt(2 * 100 * 1200 / 4), rel=1e-6)
    assert result.costs == pytest.approx({"order": 100, "holding.shelf": 100}, rel=1e-6)


def test_a_narrow_discount_is_found():
    tables = shelf(extra_costs={"buying": "lot * if(lot >= 2000, if(lot <= 2001, 1, 10), 10)"})
    result = perishopt.solve(tables)
    assert result.objective == pytest.approx(100 * 1200 / 2000 + 4 * 2000 / 2 + 1200, rel=1e-7)
    assert perishopt.evaluate(tables, **result.policy).objective == pytest.approx(result.objective, rel=1e-7)


def test_a_condition_in_a_jump_tops_a_stock_up():
    """Each run sells 100, and tops the shelf up to `level` if it is below. So the least level is best."""
    phase = {"name": "day", "repeat": 2, "set": {"shelf": "max(shelf, level)"}, "rates": {"shelf": -100}, "length": 1}
    result = perishopt.solve(shelf(parameters={}, decisions={"level": {"min": 0, "max": 900}}, phases=[phase]))
    assert result.objective == pytest.approx(100 / 2 + 4 * 50, rel=1e-7)


@pytest.mark.parametrize(
    "changes",
    [
        {"horizon": {"length": 3}},
        {"horizon": {"length": 3, "inflation": 0.1}, "discounting": {"rate": 0.25}},
        {"discounting": {"rate": 0.25}},
        {"limits": {"cycle_length": 0.1}},
        {"fix": {"cycle_length": 0.5}},
    ],
)
def test_the_shared_tables_mean_what_they_do_for_a_built_in_system(changes):
    built_in = perishopt.solve({"demand": {"rate": 1200}, "costs": {"order": 100, "holding": 4}} | changes)
    result = perishopt.solve(shelf(**changes))
    assert result.objective == pytest.approx(built_in.objective, rel=1e-7)
    assert result.shadow_prices == pytest.approx(built_in.shadow_prices, rel=1e-3)
    assert perishopt.evaluate(result.instance, cycle_length=result.policy["cycle_length"]).violations == {}


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_the_optimum_does_not_depend_on_the_unit_of_time(unit):
    rates = {f"parameters.{word}": level * unit for word, level in {"D": 1000, "P": 6000, "R": 4000}.items()}
    for stock, (decay, holding) in {"good": (0.1, 5), "defective": (0.4, 4)}.items():
        rates |= {f"stocks.{stock}.decay": decay * unit, f"stocks.{stock}.holding": holding * unit}
    result = perishopt.solve(perishopt.load("rework").with_values(rates))
    assert result.objective == pytest.approx(OPTIMA["rework"]["objective"] * unit, rel=1e-7)


GROWING = {"shelf": {"holding": 4}, "bin": {"holding": 1}}
MAKING = [
    {"name": "making", "rates": {"shelf": "1300 - D"}},
    {"name": "selling", "rates": {"shelf": "-D"}, "until": "shelf == 0"},
]


@pytest.mark.parametrize(
    ("tables", "status", "words"),
    [
        (
            shelf(stocks=GROWING, phase={"rates": {"shelf": "-D", "bin": 5}}),
            "infeasible",
            "the stock bin only ever grows",
        ),
        (shelf(phase={"rates": {"shelf": "D"}}), "infeasible", 'selling never reaches until = "shelf == 0"'),
        (shelf(constraints={"room": "shelf <= 0.5"}), "infeasible", "No policy meets constraints.room"),
        (
            shelf(decisions={}, phases=MAKING, stocks={"shelf": {"holding": 4, "decay": 30}}),
            "unbounded",
            "making grows",
        ),
        (shelf(decisions={}, phases=MAKING, stocks={"shelf": {}}), "unbounded", "grows"),
        (shelf(decisions={}, phases=MAKING, costs={}), "unbounded", "shrinks to nothing"),
    ],
)
def test_a_system_without_an_optimum_is_explained_in_its_own_names(tables, status, words):
    result = perishopt.solve(tables)
    assert (result.status, result.objective) == (status, None)
    assert words in result.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"phases.selling.rates.good": "D"}, 'selling never reaches until = "good == 0"'),
        ({"parameters.p": 0.97}, "good always falls below 0"),
        ({"constraints.bin": "defective <= 1", "constraints.run": "making.length >= 1"}, "No policy meets"),
    ],
)
def test_cycles_in_which_the_model_overflows_do_not_hide_that_nothing_is_feasible(changes, words):
    result = perishopt.solve(perishopt.load("rework").with_values(changes))
    assert result.status == "infeasible" and words in result.message


@pytest.mark.parametrize(("opens", "share"), [(0.15, 5e-4), (0.19, 2e-5), (0.3, 2e-4)])
def test_a_cycle_that_ends_between_two_close_breakpoints_is_found(opens, share):
    width = opens * share
    middle, slope = opens + width / 2, 8 * 45 / width**2  # a rebate of 45 in the middle, and none at either end
    rebate = f"-integral(if(t < {opens}, 0, if(t < {opens + width}, {slope} * ({middle} - t), 0)))"
    result = perishopt.solve(shelf(extra_costs={"rebate": rebate}))
    assert result.objective == pytest.approx(55 / middle + 2400 * middle, rel=1e-6)


def test_a_narrow_discount_beyond_another_threshold_is_found():
    price = "if(lot < 1000, 10, if(lot < 3000, 10.5, if(lot <= 3000.1, 1, 11)))"
    result = perishopt.solve(shelf(extra_costs={"buying": f"lot * {price}"}))
    assert result.objective == pytest.approx(100 * 1200 / 3000 + 4 * 3000 / 2 + 1200, rel=1e-7)


def test_a_narrow_smooth_discount_is_found():
    def cost(lot):
        return 1200 * (100 / lot + 100 - 10 * math.exp(-(((lot - 3100) / 40) ** 2))) + 2 * lot

    tables = shelf(extra_costs={"buying": "lot * (100 - 10*exp(-((lot - 3100)/40)^2))"})
    assert perishopt.solve(tables).objective == pytest.approx(minimize_scalar(cost, (3080, 3100, 3120)).fun, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["narrow-bells-78-1", "narrow-bells-78-91"])
def test_narrow_basins_of_a_built_in_system_are_found_under_a_random_parameter_too(name):
    instance = frozen(name)
    drawn = instance.with_values({"random.K.values": [instance.costs.order], "costs.order": "K"})
    assert perishopt.solve(drawn).objective == pytest.approx(perishopt.solve(instance).objective, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "evolved"),
    [
        pytest.param("shared_room-2711-70", 307.05715, id="a stock under a root runs out just after an onset"),
        pytest.param("depot-2711-164", 10.520405, id="the model overflows in a neighbouring case that has no policy"),
    ],
)
def test_a_system_with_many_cases_is_solved_as_well_as_by_differential_evolution(name, evolved):
    result = perishopt.solve(frozen(name))
    assert result.status == "optimal"
    assert evolved * (1 - 1e-4) < result.objective <= evolved * (1 + 1e-7)


@pytest.mark.slow
def test_a_narrow_offer_is_kept_while_the_number_of_shipments_changes():
    """Differential evolution finds four shipments. Three, under the same offer, cost 0.02% more."""
    result = perishopt.solve(frozen("depot-3101-36"))
    assert (result.policy["n"], result.objective) == (4, pytest.approx(2.8678856, rel=1e-6))


def test_a_cycle_so_long_that_no_cell_sees_the_discount_factor_is_not_taken_for_a_better_one():
    """Differential evolution finds this optimum. An endless first phase would cost more than it brings."""
    result = perishopt.solve(frozen("growth-3102-403"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(24189.852, rel=1e-6))
