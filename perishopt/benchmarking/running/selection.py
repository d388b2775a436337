"""Turn the options of a benchmark into its problems and its contenders."""

import os
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from typing import Any

from perishopt.benchmarking.problem_set.catalogue import one_line, problems
from perishopt.benchmarking.problem_set.problem import Problem
from perishopt.benchmarking.running.supervisor import Contender
from perishopt.instances.errors import InstanceError
from perishopt.solvers.backends import backend_named, describe

BUILT_IN = ("ipopt", "uno", "sleqp", "sqp", "slsqp", "trust-constr")
OPTIONAL = ("cyipopt", "idaes", "pounce")
USUAL_VARIABLES = 1000
_SCALING_FAMILIES = ("mesh", "items")


def several(given: Any) -> list[Any]:
    """One name or instance where a list is expected stands for a list of one."""
    many = isinstance(given, Iterable) and not isinstance(given, str | Mapping) and not hasattr(given, "to_dict")
    return list(given) if many else [] if given is None else [given]


def choose_problems(names: Sequence[Any], quick: bool, max_variables: int | None, gdp: bool) -> list[Problem]:
    chosen = problems(*names)
    if not names:
        max_variables = max_variables or USUAL_VARIABLES
        chosen = [problem for problem in chosen if not (gdp and problem.family in _SCALING_FAMILIES)]
    if gdp and (joint := [problem.name for problem in chosen if problem.items > 1]):
        raise InstanceError(f"{joint[0]}: has no cases to choose between. Benchmark solvers on it, not strategies.")
    if max_variables is not None:
        smallest = min(problem.variables for problem in chosen)
        chosen = [problem for problem in chosen if problem.variables <= max_variables]
        if not chosen:
            raise InstanceError(f"max_variables: the smallest of these problems has {smallest}. Allow more.")
    if quick:  # the first of each family, and whatever was asked for by its own name
        first = {problem.family: problem for problem in reversed(chosen)}
        chosen = [p for p in chosen if p is first[p.family] or (names and p.family not in names)]
    return chosen


def choose_contenders(solvers: Sequence[Any], strategies: Sequence[str], quick: bool) -> dict[Contender, str]:
    """Each contender with its version. Raises `SolverUnavailable` for one that cannot run."""
    if strategies:
        return dict(_strategy(strategy, solver) for strategy in strategies for solver in solvers or [None])
    if not solvers:
        solvers = [name for name in (*BUILT_IN, *(() if quick else OPTIONAL)) if describe(name).available]
    return {Contender(_label(solver), _as_text(solver)): _version(solver) for solver in _checked(solvers)}


def _checked(solvers: Sequence[Any]) -> Sequence[Any]:
    for solver in solvers:
        backend_named(solver, refereed=False)
    return solvers


def _strategy(strategy: str, solver: Any) -> tuple[Contender, str]:
    from perishopt.solvers.strategies import solver_for

    used = solver_for(strategy, solver)
    version = f"Bonmin (CasADi {metadata.version('casadi')})" if used == "bonmin" else _version(*_checked([used]))
    return Contender(f"{strategy}/{_label(used)}", _as_text(used), strategy), version


def _as_text(solver: Any) -> str:
    return solver if isinstance(solver, str) else os.path.abspath(solver)


def _label(solver: Any) -> str:
    return one_line(_as_text(solver))


def _version(solver: Any) -> str:
    return str(describe(solver).version)
