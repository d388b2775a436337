"""Each key is declared once, and whatever reads the declarations can use them."""

import pytest

import perishopt
from perishopt.instances.declarations import declaration_of
from perishopt.instances.equations.names import ORDERING_QUANTITIES, QUANTITIES
from perishopt.instances.formulas.parser import parse
from perishopt.instances.keys import all_keys, tables_with
from perishopt.instances.limits import Limits


def test_every_key_has_a_meaning():
    undeclared = [
        key
        for key in all_keys()
        for table in tables_with(key)
        if table.__module__.startswith("perishopt.") and not declaration_of(table, key.rpartition(".")[2])
    ]
    assert [key for key in undeclared if not key.endswith(".kind")] == []


@pytest.mark.parametrize("word", [word for word in Limits.model_fields if Limits.declared(word).spans_horizon])
def test_a_limit_on_a_whole_calendar_names_only_what_adds_up(word):
    names = {name for name in parse(Limits.declared(word).amount).names if "." not in name}
    assert names <= {*QUANTITIES, *ORDERING_QUANTITIES} - {"peak_stock", "peak_backlog", "safety_stock"}


@pytest.mark.parametrize("word", [word for word in Limits.model_fields if word != "cycle_length"])
def test_a_system_of_stocks_refuses_a_limit_that_it_would_not_use(word):
    with pytest.raises(perishopt.InstanceError, match=rf"limits.{word}: .*\[constraints\]"):
        perishopt.load("rework").with_values({f"limits.{word}": 0.5})
