"""Imports run one way, and the quick commands load nothing heavy."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import perishopt

ROOT = Path(__file__).parents[1]
HEAVY = {"pyomo", "casadi", "pandas", "matplotlib"}


def imported_by(folder):
    """(file, dotted name) for every import, also those inside functions."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [("instances", {"instances"}), ("formulations", {"formulations", "instances"}), ("solvers", {"solvers"})],
)
def test_a_layer_imports_only_those_below_it(folder, allowed):
    own = [(file, name) for file, name in imported_by(folder) if name.split(".")[0] == "perishopt"]
    assert own
    assert [(file, name) for file, name in own if name.partition(".")[2].split(".")[0] not in allowed] == []


def test_the_check_shares_nothing_with_the_model():
    foreign = ("perishopt.formulations", "perishopt.solvers", "perishopt.engine", "pyomo", "casadi")
    imports = list(imported_by("perishopt/simulation"))
    assert imports
    assert [(file, name) for file, name in imports if name.startswith(foreign)] == []


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], HEAVY), (["list"], HEAVY), (["solve", "eoq"], {"pandas", "matplotlib"})],
    ids=["help", "list", "solve"],
)
def test_a_command_imports_only_what_it_needs(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "perishopt", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    packages = {line.rpartition("|")[2].strip().split(".")[0] for line in log.splitlines()}
    assert "typer" in packages
    assert packages & unwanted == set()


@pytest.mark.parametrize("name", perishopt.__all__)
def test_every_public_name_exists_and_is_documented(name):
    assert getattr(perishopt, name).__doc__
