"""A changed copy reuses tables and checks of the original, and must still equal an instance read afresh."""

import pickle

import pytest

import perishopt
from perishopt.instances.data import data_of
from perishopt.instances.keys import assign

BASE = {
    "parameters": {"a": 2, "b": "3*a"},
    "demand": {"rate": "100*b"},
    "decay": {"kind": "weibull", "scale": 0.1, "shape": 2},
    "costs": {"order": "50/a", "holding": 1},
}


@pytest.mark.parametrize(
    "values",
    [
        {"parameters.a": 4},
        {"parameters.b": None, "definitions.b": "3*a + cycle_length"},
        {"demand.rate": "200*b"},
        {"decay.shape": 3},
        {"decay.shape": 2.5, "costs.holding": "a*t"},
        {"decay": None, "limits.capacity": 7},
        {"decay.kind": "constant", "decay.rate": "1/b"},
    ],
    ids=str,
)
def test_a_copy_equals_the_instance_read_afresh(values):
    original = perishopt.load(BASE)
    before = data_of(original)
    copy, fresh = original.with_values(values), perishopt.load(assign(BASE, values))
    assert copy == fresh == pickle.loads(pickle.dumps(copy))
    assert copy.to_dict() == fresh.to_dict()
    assert list(data_of(copy).numbers.items()) == list(data_of(fresh).numbers.items())
    assert data_of(copy).equations is data_of(fresh).equations
    assert data_of(original).numbers == before.numbers


def test_constant_formulas_follow_a_parameter_and_are_checked_again():
    original = perishopt.load(BASE)
    changed = original.with_values({"parameters.a": 5})
    assert (changed.demand.rate, changed.costs.order) == (1500, 10)
    assert original.with_values({"parameters.b": "4*a"}).demand.rate == 800
    with pytest.raises(perishopt.InstanceError, match=r'costs\.order: "50/a" is undefined'):
        original.with_values({"parameters.a": 0})
    with pytest.raises(perishopt.InstanceError, match=r"demand\.rate: must be above 0"):
        original.with_values({"parameters.a": -1})


def test_an_unchecked_copy_has_its_own_numbers():
    original = perishopt.load(BASE)
    assert data_of(original).numbers["costs.holding"] == 1
    copy = original.model_copy(update={"costs": original.costs.model_copy(update={"holding": 9.0})})
    assert data_of(copy).numbers["costs.holding"] == 9
