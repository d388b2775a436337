"""The speed benchmark is fair only if its baseline finds the same optima."""

import runpy
from pathlib import Path

import pytest

import perishopt
from perishopt.instances.library import PAPER_INSTANCES

BASELINES = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "baseline.py"))["BASELINES"]


@pytest.mark.parametrize("name", PAPER_INSTANCES)
def test_the_baseline_reaches_the_reference_optimum(name, reference):
    assert BASELINES[name](perishopt.load(name)) == pytest.approx(reference[name]["objective"], rel=1e-6)
