"""Each limit in the manual admits its own number, and refuses the next."""

import math

import pytest

import perishopt
from perishopt.formulations.cases import case_keys
from perishopt.instances import consistency
from perishopt.instances.data import data_of

EOQ = {"demand": {"rate": 100}, "costs": {"order": 50, "holding": 1}}


def with_cost(formula, **tables):
    return EOQ | {"extra_costs": {"extra": formula}} | tables


def characters(count):
    return with_cost("2 *" + "cycle_length".rjust(count - 3))


def nested_functions(count):
    return with_cost("tanh(" * count + "stockout" + ")" * count)


def additions(count):
    return with_cost("stockout" + " + stockout" * count)


def terms(count):
    """`row` has 49 terms, and each use of it adds a sign."""
    wrappers = count - 4999
    definitions = {"row": "+".join(["stockout"] * 25), "half": "+".join(["row"] * 50)}
    return with_cost("abs(" * wrappers + "half + half" + ")" * wrappers, definitions=definitions)


def levels(count):
    definitions = {"inner": "stockout" + " + 1" * 50, "outer": "inner" + " + 1" * 50}
    return with_cost("outer" + " + 1" * (count - 101), definitions=definitions)


def chain(count):
    definitions = {f"d{index}": f"d{index + 1} + 1" for index in range(1, count)}
    return with_cost("d1", definitions=definitions | {f"d{count}": "stockout"})


def formulas(count):
    return EOQ | {"extra_costs": {f"c{index}": f"{index + 1} * stockout" for index in range(count)}}


def decisions(count):
    names = [f"x{index}" for index in range(count)]
    return with_cost(" + ".join(names), decisions={name: {"min": 0, "max": 1} for name in names})


LIMITS = {characters: 2000, nested_functions: 60, additions: 60, terms: 5000, levels: 150, chain: 50}
LIMITS |= {formulas: 500, decisions: 20}


@pytest.mark.parametrize(("tables", "limit"), LIMITS.items())
def test_a_limit_admits_its_own_number(tables, limit):
    perishopt.load(tables(limit))
    with pytest.raises(perishopt.InstanceError, match=f" {limit:,}"):
        perishopt.load(tables(limit + 1))


@pytest.mark.parametrize("tables", [additions, terms, levels, chain])
def test_a_formula_at_a_limit_is_solved(tables):
    """The extra cost is a fixed charge and a multiple of the cycle's length, so the EOQ formula holds."""
    charge = {levels: 149, chain: 49}.get(tables, 0)
    result = perishopt.solve(tables(LIMITS[tables]))
    assert result.quantities["order_quantity"] == pytest.approx(math.sqrt(2 * (50 + charge) * 100), rel=1e-4)


def conditions(count, **tables):
    """Each doubles the cases."""
    costs = {f"c{index}": f"if(x{index} > 0.5, 1, 0)" for index in range(count)}
    return decisions(count) | {"extra_costs": costs} | tables


def test_ten_conditions_make_1024_cases_under_a_decay_that_starts_at_once():
    assert len(list(case_keys(data_of(perishopt.load(conditions(10, decay={"rate": 0.1})))))) == 1024
    with pytest.raises(perishopt.InstanceError, match="make 2,048 cases"):
        perishopt.load(conditions(11, decay={"rate": 0.1}))


@pytest.mark.parametrize(
    "tables",
    [
        {"decay": {"rate": 0.1}},
        {"decay": {"rate": 0.1, "onset": 0.2}, "shortage": {}},
        {"decay": {"rate": 0.1, "onset": 0.2}, "demand": {"rate": 100, "slope": 5, "kind": "linear", "ramp_end": 0.2}},
        {"decay": {"rate": 0.1, "onset": "x0"}, "production": {"multiple": 2}, "shortage": {}},
        {"decay": {"rate": 0.1, "onset": 0.2}, "rented": {"own_capacity": 9, "holding": 2, "use": "both"}},
        {"decay": {"rate": 0.1, "onset": 0.2}, "rented": {"own_capacity": 9, "holding": 2, "use": "rented"}},
    ],
)
def test_the_cases_that_are_counted_are_those_that_are_listed(tables, monkeypatch):
    listed = len(list(case_keys(data_of(perishopt.load(conditions(2, **tables))))))
    monkeypatch.setattr(consistency, "MOST_CASES", listed)
    perishopt.load(conditions(2, **tables))
    monkeypatch.setattr(consistency, "MOST_CASES", listed - 1)
    with pytest.raises(perishopt.InstanceError, match=f"make {listed} cases"):
        perishopt.load(conditions(2, **tables))
