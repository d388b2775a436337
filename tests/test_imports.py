"""The quick commands load nothing heavy, and the public names resolve."""

import subprocess
import sys

import pytest

import perishopt

HEAVY = {"pyomo", "casadi", "pandas", "matplotlib"}


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], HEAVY), (["list"], HEAVY), (["solve", "eoq"], {"pandas", "matplotlib", "scipy"})],
    ids=["help", "list", "solve"],
)
@pytest.mark.slow
def test_a_command_imports_only_what_it_needs(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "perishopt", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    packages = {line.rpartition("|")[2].strip().split(".")[0] for line in log.splitlines()}
    assert "typer" in packages
    assert packages & unwanted == set()


@pytest.mark.parametrize("name", perishopt.__all__)
def test_every_public_name_exists_and_is_documented(name):
    assert getattr(perishopt, name).__doc__
