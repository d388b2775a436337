"""What the first release's manual showed still works. Its examples are in data/release-1, and must never be edited."""

import pkgutil
import runpy
from pathlib import Path

import pytest
from manual_examples import run_page

import perishopt

FROZEN = Path(__file__).parents[1] / "data" / "release-1"
NAMES = (
    *("DecayLaw", "DemandLaw", "Evaluation", "Instance", "InstanceError", "InstanceWarning", "Result", "ShortageLaw"),
    *("audit", "build_model", "compare", "evaluate", "load", "plan", "sensitivity", "solve", "sweep"),
)
PATHS = (
    *(f"perishopt:{name}" for name in NAMES),
    "perishopt.benchmarking:bench",
    "perishopt.benchmarking:problems",
    "perishopt.benchmarking.regenerate:main",
    "perishopt.comparison:compare_with",
    "perishopt.planning:build_joint_model",
    "perishopt.plotting:plot_case_map",
    "perishopt.plotting:plot_sweep",
    "perishopt.plotting:plot_tornado",
    "perishopt.solvers.strategies:prepare",
)


@pytest.mark.parametrize("path", PATHS)
def test_a_documented_import_path_works(path):
    assert callable(pkgutil.resolve_name(path))


def test_no_public_name_is_withdrawn():
    assert set(NAMES) <= set(perishopt.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(FROZEN.glob("*.md")), ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(page, empty_folder, command):
    run_page(page, command, released=True)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(FROZEN.glob("*.py")), ids=lambda script: script.stem)
def test_an_example_script_runs(script, empty_folder, capfd):
    runpy.run_path(str(script), run_name="__main__")
    assert capfd.readouterr().out.strip()
