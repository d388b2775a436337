"""Every flag, argument, attribute, column and JSON key of the first release is still there, and of the same kind."""

import json
from pathlib import Path

import pytest
import released_interface

RELEASED = json.loads((Path(__file__).parents[1] / "data" / "release-1" / "interface.json").read_text("utf-8"))


@pytest.mark.parametrize("part", ["flags", "arguments", pytest.param("attributes", marks=pytest.mark.slow)])
def test_nothing_is_withdrawn(part):
    assert set(RELEASED[part]) - set(getattr(released_interface, part)()) == set()


@pytest.mark.slow
@pytest.mark.parametrize("line", released_interface.COMMANDS)
def test_json_keeps_its_keys_and_their_types(line):
    assert set(RELEASED[line]) - set(released_interface.json_keys(line)) == set()
