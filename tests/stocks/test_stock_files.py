"""Reading files with stocks and phases, and saying what is wrong with them."""

import random
import warnings

import pytest
from small_systems import shelf

import perishopt
from perishopt.instances import library
from perishopt.instances.files.loading import read_tables, to_toml

WHOLE = {"lot": {"min": 1, "max": 5000}, "n": {"min": 0, "max": 4, "integer": True}}


@pytest.mark.parametrize("name", [*library.STOCK_INSTANCES, *library.RANDOM_INSTANCES])
def test_a_written_file_reads_back(name, tmp_path):
    instance = perishopt.load(name)
    (tmp_path / "copy.toml").write_text(to_toml(instance), "utf-8")
    assert perishopt.load(tmp_path / "copy.toml") == instance


def test_the_order_of_the_phases_matters():
    tables = perishopt.load("rework").to_dict()
    assert perishopt.load(tables | {"phases": tables["phases"][::-1]}) != perishopt.load(tables)


def test_a_key_inside_a_phase_or_a_stock_can_be_changed():
    changes = {"phases.selling.rates.shelf": -600, "stocks.shelf.decay.rate": 0.1, "parameters.D": None}
    tables = perishopt.load(shelf()).with_values(changes).to_dict()
    assert tables["phases"][0]["rates"] == {"shelf": -600}
    assert tables["stocks"]["shelf"]["decay"]["rate"] == 0.1


@pytest.mark.parametrize("word", ["stock", "backlog", "demand", "age", "price", "remaining", "order_quantity", "θ"])
def test_the_users_names_win(word):
    as_stock = shelf(
        stocks={word: {"holding": 4}}, phase={"set": {word: "lot"}, "rates": {word: "-D"}, "until": f"{word} == 0"}
    )
    as_decision = shelf(decisions={word: {"min": 1, "max": 5000}}, phase={"set": {"shelf": word}}, fix={word: 300})
    as_parameter = shelf(
        parameters={word: 1200}, phase={"rates": {"shelf": f"-{word}"}}, extra_costs={"x": f"integral({word}) * 0"}
    )
    for tables, policy in ((as_stock, {"lot": 300}), (as_decision, {}), (as_parameter, {"lot": 300})):
        assert perishopt.evaluate(tables, **policy).objective == pytest.approx(1000)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (shelf(demand={"rate": 5}), "demand: belongs to the built-in systems.*rates = "),
        (shelf(costs={"holding": 5}), "costs.holding: belongs.*stocks.shelf.holding"),
        (shelf(limits={"capacity": 5}), r"limits.capacity: belongs.*\[constraints\]"),
        (shelf(phases=[]), "phases: is missing or empty"),
        (shelf(stocks={}), "stocks: is missing or empty"),
        (shelf(phases=[{"rates": {}}]), "phases: entry 1 has no name"),
        (shelf(phases=[{"name": "a"}, {"name": "a"}]), "two entries have the name 'a'"),
        (shelf(phases=[{"name": "a b"}]), "phases.a b: is not a name"),
        (shelf(phases=[{"name": f"p{n}"} for n in range(21)]), "phases: there are more than 20"),
        (shelf(stocks={f"s{n}": {} for n in range(13)}), "stocks: there are more than 12"),
        (shelf(stocks={"shelf": {"decay": -1}}), "stocks.shelf.decay: must be 0 or more"),
        (shelf(stocks={"shelf": {"decay": {"kind": "weibull"}}}), "stocks.shelf.decay.scale: is missing"),
        (shelf(stocks={"shelf": {"holdng": 1}}), "Did you mean 'holding'"),
        (shelf(stocks={"shelf": {}, "length": {}}), "stocks.length: 'length' has a meaning of its own"),
        (shelf(stocks={"shelf": {}, "lot": {}}), "stocks.lot: decisions.lot has the same name"),
        (
            shelf(phase={"rates": {"shelve": -1}}),
            "phases.selling.rates.shelve: is not in .stocks.. Did you mean 'shelf'",
        ),
        (shelf(phase={"rates": {"shelf": "-Demand"}}), "phases.selling.rates.shelf: 'Demand' .* is not a known name"),
        (shelf(phase={"rate": {"shelf": -1}}), "phases.selling.rate: .*rates"),
        (shelf(phase={"until": "shelf = 0"}), 'until: must be an equation in quotes, with ==, such as "shelf == 0"'),
        (shelf(phase={"until": "shelf <= 0"}), "until: must be an equation"),
        (shelf(phase={"until": "lot == 5"}), "until: nothing in it changes during the phase"),
        (shelf(phase={"length": 2}), "phases.selling: has both `until` and `length`"),
        (shelf(phase={"rates": {"shelf": "if(shelf > 10, -5, -1)"}}), "compares shelf against 10"),
        (shelf(phase={"rates": {"shelf": "if(shelf > 0, -5, 0)"}}), "End the phase there with `until`"),
        (shelf(phase={"repeat": "lot"}), "repeat: depends on lot.*integer = true"),
        (shelf(phase={"repeat": 1.5}), "repeat: is 1.5, but must be a whole number"),
        (shelf(decisions=WHOLE, phase={"repeat": "n - 1"}), "repeat: is -1 at n = 0"),
        (shelf(phase={"repeat": 500}), "500 runs, and the limit is 120"),
        (shelf(phases=[{"name": "a", "length": 0}]), "all have length 0"),
        (shelf(extra_costs={"rent": "2 * shelf"}), "extra_costs.rent: depends on shelf.*integral"),
        (shelf(extra_costs={"rent": "selling.shelve"}), "Did you mean 'selling.shelf'"),
        (shelf(constraints={"flat": "shelf == 5"}), "an equation cannot hold at all times"),
        (shelf(objective="profit"), r"a profit needs \[revenues\]"),
        (shelf(revenues={"sales": 5}), 'Set objective = "profit"'),
        (shelf(fix={"stockout": 1}), "fix.stockout: is not a decision of this system"),
        (shelf(fix={"lot": 0}), "fix.lot: must be a number from 1 to 5000"),
        (shelf(horizon={"length": 5, "clock": "calendar"}), "repeats one cycle"),
    ],
)
def test_a_fault_is_named_with_its_key_and_its_fix(tables, words):
    with pytest.raises(perishopt.InstanceError, match=words):
        perishopt.load(tables)


def test_a_table_of_items_refuses_a_system():
    with pytest.raises(perishopt.InstanceError, match="stocks: is not available for a table of items"):
        perishopt.plan("three-items", base=shelf())


def test_a_built_in_system_may_have_revenues():
    """The revenue of 0.5 for each unit on the shelf offsets part of the holding cost."""
    tables = {"objective": "profit", "demand": {"rate": 1200}, "costs": {"order": 100, "holding": 4.5}}
    tables["revenues"] = {"sales": "3 * sold", "display": "0.5 * integral(stock)"}
    assert perishopt.solve(tables).objective == pytest.approx(3600 - (2 * 100 * 1200 * 4) ** 0.5)
    on_calendar = perishopt.solve(tables | {"horizon": {"length": 1, "clock": "calendar"}})
    assert on_calendar.objective == pytest.approx(3600 - (100 * 5 + 4 * 1200 / 5 / 2))


ODD = [
    0,
    -1,
    1e30,
    0.5,
    "",
    "t",
    "x",
    "1/0",
    "good",
    "remaining",
    "making.length",
    "integral(t)",
    "good.peak",
    "log(t)",
]
ODD += ["if(t < 1, 1, 2)", "max(good, 1)", "t == 1", "cycle_length", "good.decayed", [], [1], {}, {"a": 1}, True, None]


def places(tables):
    for key, value in tables.items() if isinstance(tables, dict) else enumerate(tables):
        yield tables, key
        if isinstance(value, dict | list):
            yield from places(value)


def mutated(seed):
    draws = random.Random(seed)
    tables = read_tables(draws.choice(["rework", "three-scenarios", "screening", "random-defects"]))
    table, key = draws.choice(list(places(tables)))
    if isinstance(table, dict) and draws.random() < 0.3:
        key = draws.choice(["until", "length", "repeat", "set", "decay", "holding", "good", "kind", "weights"])
    table[key] = draws.choice(ODD)
    return tables


def test_a_changed_file_loads_or_gets_a_message():
    refused = 0
    with warnings.catch_warnings(action="ignore", category=perishopt.InstanceWarning):
        for seed in range(400):
            try:
                perishopt.load(mutated(seed))
            except perishopt.InstanceError:
                refused += 1
    assert 100 < refused < 380


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::perishopt.InstanceWarning")
@pytest.mark.parametrize("first", range(0, 400, 100))
def test_a_changed_file_that_loads_gets_a_verdict_that_evaluate_confirms(first):
    for seed in range(first, first + 100):
        try:
            instance = perishopt.load(mutated(seed))
        except perishopt.InstanceError:
            continue
        result = perishopt.solve(instance, time_limit=20)
        assert result.message, seed
        if result.status == "optimal":
            evaluation = perishopt.evaluate(instance, **result.policy)
            assert (evaluation.violations, evaluation.objective) == ({}, pytest.approx(result.objective)), seed
