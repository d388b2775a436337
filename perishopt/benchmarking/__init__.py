"""Families of test problems, and benchmarks of solvers and strategies on them."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from perishopt.benchmarking.exporting import export
    from perishopt.benchmarking.problem_set.catalogue import problems
    from perishopt.benchmarking.problem_set.problem import Problem
    from perishopt.benchmarking.reporting.benchmark import Benchmark
    from perishopt.benchmarking.runner import bench
    from perishopt.solvers.backends.with_function import NLP, Answer

__all__ = ["NLP", "Answer", "Benchmark", "Problem", "bench", "export", "problems"]

# Imported on first use, so that listing the problems needs neither Pyomo nor pandas.
_HOMES = {
    "NLP": "..solvers.backends.with_function",
    "Answer": "..solvers.backends.with_function",
    "Benchmark": ".reporting.benchmark",
    "Problem": ".problem_set.problem",
    "bench": ".runner",
    "export": ".exporting",
    "problems": ".problem_set.catalogue",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name], __name__), name)
