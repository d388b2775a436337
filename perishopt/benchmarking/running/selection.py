"""Turn the options of a benchmark into its problems and its configurations."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from numbers import Integral
from typing import TypeVar, cast

from perishopt.benchmarking.problem_set.catalogue import one_line, problems
from perishopt.benchmarking.problem_set.problem import Problem
from perishopt.benchmarking.running.configuration import Configuration, Identity, digest, own_code, packed
from perishopt.benchmarking.running.variants import Config, Variant, read_variants
from perishopt.engine.problem import MOST_STARTS, require_number
from perishopt.instances.errors import InstanceError
from perishopt.instances.files.loading import Source
from perishopt.solvers.backends import Options, Solver, configure, describe, name_of
from perishopt.solvers.backends.configured import checked_options
from perishopt.solvers.errors import SolverUnavailable

BUILT_IN = ("ipopt", "uno", "sleqp", "sqp", "slsqp", "trust-constr")
OPTIONAL = ("cyipopt", "idaes", "pounce")
USUAL_VARIABLES = 1000
One = TypeVar("One")


def several(given: One | Iterable[One] | None) -> list[One]:
    """One name or instance where a list is expected stands for a list of one."""
    many = isinstance(given, Iterable) and not isinstance(given, str | Mapping) and not hasattr(given, "to_dict")
    return list(cast(Iterable[One], given)) if many else [] if given is None else [cast(One, given)]


def named_problems(given: Problem | Source | Iterable[Problem | Source] | None) -> list[Problem | Source]:
    names: list[Problem | Source] = several(given)
    if given is not None and not names:
        raise InstanceError("problems: the list is empty. Name some, or pass None for the usual set.")
    return names


def check_starts(starts: int, seed: int) -> None:
    require_number("starts", starts, Integral, 1, MOST_STARTS)
    require_number("seed", seed, Integral, 0, 2**63)


def choose_problems(
    names: Sequence[Problem | Source], quick: bool, max_variables: int | None, gdp: bool
) -> list[Problem]:
    if max_variables is not None:
        require_number("max_variables", max_variables, Integral, 1, 1e12)
    chosen = problems(*names)
    if not names:
        max_variables = max_variables or USUAL_VARIABLES
        chosen = [problem for problem in chosen if not gdp or ("case" in problem._recipe and problem.family != "mesh")]
    if gdp and (joint := [problem.name for problem in chosen if "case" not in problem._recipe]):
        raise InstanceError(
            f"{joint[0]}: has no cases that a strategy can be timed on. Benchmark solvers on it, not strategies."
        )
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
    solvers: Sequence[Solver],
    strategies: Sequence[str],
    quick: bool,
    options: Options | None = None,
    config: Config | None = None,
    verbose: bool = False,
) -> dict[Configuration, Identity]:
    """Each configuration with what identifies it. Raises `SolverUnavailable` for one that cannot run."""
    shared = checked_options(options)
    if strategies:
        if shared or config is not None or verbose:
            given = "options" if shared else "logs" if verbose else "config"
            raise InstanceError(f"{given}: cannot go with strategies, only with solvers. Leave out one of the two.")
        each: Sequence[Solver | None] = solvers or [None]
        return _distinct(_strategy(strategy, solver) for strategy in strategies for solver in each)
    if not solvers and config is None:
        if shared:
            raise InstanceError("options: each solver has its own. Name the solver that these are for, with --solver.")
        solvers = [name for name in (*BUILT_IN, *(() if quick else OPTIONAL)) if describe(name).available]
    variants = [Variant(one_line(name_of(solver)), solver, {}) for solver in solvers]
    variants += [] if config is None else read_variants(config)
    return _distinct(_configuration(variant, shared, verbose) for variant in variants)


def _configuration(
    variant: Variant, shared: Options, verbose: bool, strategy: str | None = None
) -> tuple[Configuration, Identity]:
    name, solver = variant.name, variant.solver
    try:
        options = {**shared, **checked_options(variant.options)}
        configured, version = configure(solver, options, verbose), str(describe(solver).version)
    except SolverUnavailable as error:
        raise SolverUnavailable(f"{variant.source}: {error}" if variant.source else str(error)) from None
    own = own_code(solver)
    code = None if own is None else packed(name, solver, own)
    identity = Identity(version, configured.options, digest(configured.program, own, code), bool(options))
    return Configuration(name, name_of(solver), strategy, options, verbose, code), identity


def _strategy(strategy: str, solver: Solver | None) -> tuple[Configuration, Identity]:
    from perishopt.solvers.strategies import solver_for

    used = solver_for(strategy, solver)
    name = f"{strategy}/{one_line(name_of(used))}"
    if used == "bonmin":
        return Configuration(name, "bonmin", strategy), Identity(f"Bonmin (CasADi {metadata.version('casadi')})")
    configuration, identity = _configuration(Variant(name, used, {}), {}, False, strategy)
    return configuration, replace(identity, options={})  # a strategy sets its own


def _distinct(chosen: Iterable[tuple[Configuration, Identity]]) -> dict[Configuration, Identity]:
    by_name: dict[str, tuple[Configuration, Identity]] = {}
    for configuration, identity in chosen:
        if by_name.setdefault(configuration.name, (configuration, identity))[0] != configuration:
            raise InstanceError(
                f"solver: {configuration.name[:60]} names two different solvers. Give each its own name in `config`."
            )
    return dict(by_name.values())
