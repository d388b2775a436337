"""What is said about formulas: the names of cases, laws out of their ranges, and integrals that are cut."""

import warnings

import pytest

import perishopt
from perishopt.instances.data import data_of
from perishopt.instances.errors import InstanceWarning

EOQ = {"demand": {"rate": 1000}, "costs": {"order": 100, "holding": 2}}
CALENDAR = {"horizon": {"length": 1, "clock": "calendar"}}


def with_cost(formula, **tables):
    return perishopt.load(EOQ | {"extra_costs": {"feed": formula}} | tables)


def test_one_time_written_in_two_ways_is_one_breakpoint():
    formula = "integral(sales*max(t + N - M, 0)) - integral(sales*max(M - N - t, 0))"
    assert perishopt.solve(with_cost(formula, parameters={"M": 0.1, "N": 0.05})).case == "M - N < stockout"


@pytest.mark.parametrize(
    ("first", "second", "name"),
    [
        ("t < x - 2*N", "t + N < x - N", "x - 2*N"),
        ("t < x + N", "t < N + x", "x + N"),
        ("t < x*N", "N*x > t", "x*N"),
        ("t + x < 1 + N", "2*t < 2*(N - x + 1)", "1 + N - x"),
    ],
)
def test_a_moving_breakpoint_too(first, second, name):
    formula = f"integral(if({first}, stock, 0)) + integral(if({second}, 0, sales))"
    instance = with_cost(formula, parameters={"N": 0.05}, decisions={"x": {"min": 0.2, "max": 0.4}})
    equations = data_of(instance).equations
    assert [equations.breakpoints[time] for time in equations.moving] == [name]


@pytest.mark.parametrize(
    ("key", "typed"),
    [("objective", "price*sold/(100 + 10*Q)"), ("decay.kind", "Two-Part Law"), ("horizon.clock", "Wall Clock")],
)
def test_an_unknown_word_is_quoted_as_typed(key, typed, tmp_path):
    path = tmp_path / "typed.toml"
    path.write_text(f'{key} = "{typed}"\ndemand.rate = 1\ncosts.order = 1\nhorizon.length = 1\n')
    with pytest.raises(perishopt.InstanceError) as error:
        perishopt.load(path)
    assert f"{key}: '{typed}' is not known" in str(error.value)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"decay": {"rate": "0.05 - 0.2*t^-0.5"}}, "decay.rate is negative from t = 0 to 16."),
        ({"decay": {"rate": "-0.1 - t"}}, "decay.rate is negative at all times."),
        ({"decay": {"rate": "age - 0.5"}} | CALENDAR, "decay.rate is negative from age = 0 to 0.5."),
        ({"demand": {"rate": "100*t - 30"}}, "demand is negative from t = 0 to 0.3."),
        ({"decay": {"rate": "1 - 4*t"}, "fix": {"cycle_length": 1}}, "decay.rate is negative from t = 0.25 on."),
        (
            {"decay": {"rate": "if(t < 0.2, 0.1, t - 0.7)"}, "fix": {"cycle_length": 1}},
            "decay.rate is negative from t = 0.2 to 0.7.",
        ),
    ],
)
def test_a_law_that_is_negative_is_named_with_its_times(tables, words):
    result = perishopt.solve(EOQ | tables)
    assert result.status == "infeasible" and words in result.message
    assert "failed" not in result.cases.status.tolist()


def test_a_law_that_a_decision_can_keep_in_range_is_not_blamed():
    tables = {"decay": {"rate": "x - tanh(t)"}, "decisions": {"x": {"min": 0, "max": 2}}}
    result = perishopt.solve(EOQ | tables | {"fix": {"cycle_length": 1}, "limits": {"capacity": 1}})
    assert result.status == "infeasible" and "negative" not in result.message


@pytest.mark.parametrize(
    ("formula", "tables"),
    [
        ("integral(100, 0, 2)", {}),
        ("integral(exp(t), -1, 0.1)", {}),
        ("integral(100, 1, 2)", {}),
        ("2*growth", {"definitions": {"growth": "integral(t, 0, cycle_length + 1)"}}),
        ("if(order_quantity > 10, integral(1, 0, 2), 500)", {}),
        ("integral(100, 0, 2)", CALENDAR),
    ],
)
def test_an_integral_that_the_optimum_cuts_is_named(formula, tables):
    with pytest.warns(InstanceWarning, match=r"extra_costs\.feed: integral\(.*reaches beyond") as caught:
        perishopt.solve(with_cost(formula, **tables))
    assert len(caught) == 1


@pytest.mark.parametrize(
    "formula",
    [
        "integral(100, 0, 0.1)",
        "integral(100, 0, min(2, cycle_length))",
        "integral(100, 2, cycle_length)",
        "integral(sales, 0, 2)",
        "if(cycle_length > 2, integral(100, 0, 2), 0)",
    ],
)
def test_one_that_loses_nothing_is_not(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("error", InstanceWarning)
        assert perishopt.solve(with_cost(formula)).status == "optimal"


def test_evaluate_warns_too():
    with pytest.warns(InstanceWarning, match=r"extra_costs\.feed"):
        assert perishopt.evaluate(with_cost("integral(100, 0, 2)"), cycle_length=1).costs["feed"] == pytest.approx(100)
