"""Turn the options of a benchmark into its problems and its configurations."""

import os
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from typing import TypeVar, cast

from perishopt.benchmarking.problem_set.catalogue import one_line, problems
from perishopt.benchmarking.problem_set.problem import Problem
from perishopt.benchmarking.running.supervisor import Configuration
from perishopt.instances.errors import InstanceError
from perishopt.instances.files.loading import Source
from perishopt.solvers.backends import backend_named, describe

BUILT_IN = ("ipopt", "uno", "sleqp", "sqp", "slsqp", "trust-constr")
OPTIONAL = ("cyipopt", "idaes", "pounce")
USUAL_VARIABLES = 1000
_SCALING_FAMILIES = ("mesh", "items", "calendar")
Solver = str | os.PathLike[str]  # a name, or the path of an executable
One = TypeVar("One")


def several(given: One | Iterable[One] | None) -> list[One]:
    """One name or instance where a list is expected stands for a list of one."""
    many = isinstance(given, Iterable) and not isinstance(given, str | Mapping) and not hasattr(given, "to_dict")
    return list(cast(Iterable[One], given)) if many else [] if given is None else [cast(One, given)]


def choose_problems(
    names: Sequence[Problem | Source], quick: bool, max_variables: int | None, gdp: bool
) -> list[Problem]:
    chosen = problems(*names)
    if not names:
        max_variables = max_variables or USUAL_VARIABLES
        chosen = [problem for problem in chosen if not (gdp and problem.family in _SCALING_FAMILIES)]
    if gdp and (joint := [problem.name for problem in chosen if "case" not in problem._recipe]):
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


def choose_configurations(
    solvers: Sequence[Solver], strategies: Sequence[str], quick: bool
) -> dict[Configuration, str]:
    """Each configuration with its version. Raises `SolverUnavailable` for one that cannot run."""
    if strategies:
        each: Sequence[Solver | None] = solvers or [None]
        return dict(_strategy(strategy, solver) for strategy in strategies for solver in each)
    if not solvers:
        solvers = [name for name in (*BUILT_IN, *(() if quick else OPTIONAL)) if describe(name).available]
    return {Configuration(_label(solver), _as_text(solver)): _version(solver) for solver in _checked(solvers)}


def _checked(solvers: Sequence[Solver]) -> Sequence[Solver]:
    for solver in solvers:
        backend_named(solver, kkt_check=False)
    return solvers


def _strategy(strategy: str, solver: Solver | None) -> tuple[Configuration, str]:
    from perishopt.solvers.strategies import solver_for

    used = solver_for(strategy, solver)
    version = f"Bonmin (CasADi {metadata.version('casadi')})" if used == "bonmin" else _version(*_checked([used]))
    return Configuration(f"{strategy}/{_label(used)}", _as_text(used), strategy), version


def _as_text(solver: Solver) -> str:
    return solver if isinstance(solver, str) else os.path.abspath(solver)


def _label(solver: Solver) -> str:
    return one_line(_as_text(solver))


def _version(solver: Solver) -> str:
    return str(describe(solver).version)
