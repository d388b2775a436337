"""Families of test problems, and benchmarks of solvers and strategies on them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from perishopt.benchmarking.catalogue import problems
    from perishopt.benchmarking.outcome import Benchmark
    from perishopt.benchmarking.problem import Problem
    from perishopt.benchmarking.runner import bench

__all__ = ["Benchmark", "Problem", "bench", "problems"]

# Imported on first use, so that listing the problems needs neither Pyomo nor pandas.
_HOMES = {"Benchmark": "outcome", "Problem": "problem", "bench": "runner", "problems": "catalogue"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
