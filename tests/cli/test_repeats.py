"""No value of a repeated option is dropped in silence."""

import json
import math
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
import typer
from typer.core import TyperOption

from perishopt.cli import make_app
from perishopt.instances.tables import read_items

TABLES = Path(__file__).parents[1] / "data" / "faulty-tables"


def single_options(group):
    for command in group.commands.values():
        if hasattr(command, "commands"):
            yield from single_options(command)
        for option in command.params:
            if isinstance(option, TyperOption) and not option.multiple and not option.is_flag:
                yield command, option


def test_every_option_of_every_command_warns_of_a_second_value(capsys):
    options = list(single_options(typer.main.get_command(make_app())))
    assert {("plan", "--capacity"), ("demand", "--item")} <= {(each.name, option.opts[0]) for each, option in options}
    for each, option in options:
        flag = option.opts[0]
        with suppress(Exception):  # the arguments are missing, and the values may be of the wrong type
            each.make_context(each.name, [flag, *["1"] * option.nargs, flag, *["2"] * option.nargs])
        assert f"warning: {flag} takes one value, and " in capsys.readouterr().err


def test_the_last_value_applies(command):
    run = command("solve", "eoq", "--json", "--tolerance", "1e-3", "--tolerance", "1e-5", "--screen", "--no-screen")
    assert json.loads(run.out)["check"]["tolerance"] == 1e-5
    assert "'1e-5' replaces '1e-3'" in run.err and "--screen is given with --no-screen" in run.err


def test_the_same_value_twice_is_no_conflict(command):
    assert command("solve", "eoq", "--json", "--json", "--solver", "ipopt", "--solver", "ipopt").code == 0


def test_a_key_that_is_set_twice_gets_a_warning(command):
    run = command("show", "eoq", "--set", "costs.order=3", "--set", "costs.order=4")
    assert "order = 4" in run.out and "'costs.order' is given twice, and '4' replaces '3'" in run.err


@pytest.mark.parametrize("joined", [("join-loss.csv", "join-demand.csv"), ("join-demand.csv", "join-loss.csv")])
def test_every_joined_table_counts(command, empty_folder, joined):
    shutil.copytree(TABLES, ".", dirs_exist_ok=True)
    run = command("plan", "join-items.csv", "--with", joined[0], "--with", joined[1], "--json", "--jobs", 1)
    (bun,) = json.loads(run.out)["items"]
    order = 20 * math.expm1(0.3 * bun["policy"]["cycle_length"]) / 0.3
    assert bun["quantities"]["order_quantity"] == pytest.approx(order) and bun["costs"]["purchase"] == pytest.approx(
        order
    )


def test_a_later_table_outranks_an_earlier_one_where_it_has_a_value(empty_folder):
    Path("items.csv").write_text("name,demand.rate,costs.order,costs.holding\na,1,2,3\nb,1,2,3\nc,1,2,3\n")
    Path("second.csv").write_text("name,demand.rate,note\na,5,x\nb,6,x\n")
    Path("third.csv").write_text("name,demand.rate,note\na,7,y\n")
    with pytest.warns(UserWarning) as caught:
        items = read_items("items.csv", join=["second.csv", "third.csv"]).items
    assert [item.instance.demand.rate for item in items] == [7, 6, 1]
    assert items[0].extra == {"note": "x", "note (joined)": "y"}
    assert "third.csv: its values of 'demand.rate' replace those of second.csv." in [str(w.message) for w in caught]
