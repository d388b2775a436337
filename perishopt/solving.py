"""`solve` and `build_model`."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from perishopt.engine.compiled import LOCK, Compiled
from perishopt.engine.outcome import solve_problem
from perishopt.engine.problem import Extend, Problem, Settings
from perishopt.engine.regions import layout_around
from perishopt.engine.search import Search
from perishopt.engine.survey import Sample
from perishopt.formulations.layout import Layout, Mesh
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files import Source, load
from perishopt.instances.schema import Instance
from perishopt.results import Result
from perishopt.solvers.attempt import Deadline
from perishopt.solvers.backends import DEFAULT, SolverName, backend_named
from perishopt.solvers.multistart import Multistart

DEFAULT_STARTS = 2
MOST_STARTS = 1000
MOST_DEGREE, MOST_ELEMENTS = 20, 5000
MOST_TERMS = 500_000  # in the collocation constraints; about a gigabyte


def solve(
    instance: Source,
    *,
    extend: Extend | None = None,
    solver: SolverName | None = None,
    strategy: str = "enumerate",
    certify: bool = False,
    starts: int = DEFAULT_STARTS,
    seed: int = 0,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
) -> Result:
    """Find the best policy over all cases, and check it independently.

    Args:
        instance: an `Instance`, or anything that `load` takes.
        extend: called with the Pyomo model on every build, to add constraints or objective terms.
        solver: a name from `perishopt solvers`, a Pyomo solver's name or an NL executable; by default
            `ipopt`. The strategies `bigm` and `hull` take `bonmin`, their default, or `scip`.
        strategy: `enumerate` searches every case. `bigm`, `hull` and `gdpopt` are heuristics here:
            `result.strategy` has what they found, and the status is `failed` if the case search beats it.
        certify: have SCIP bound the objective over all cases, in `result.certificate`.
        starts: the least number of local solves in each case.
        seed: for the starting points.
        tolerance: how closely the model and the check must agree, relatively.
        time_limit: seconds for the whole solve, after which the status is `failed`. A certificate
            gets what is left and then reports the gap reached. Without a limit, it and a strategy get 120 each.

    >>> round(solve("eoq").quantities["order_quantity"], 3)
    304.047
    """
    problem = Problem(load(instance), extend)
    if not isinstance(certify, bool):
        raise InstanceError(f"certify: must be True or False, not {brief(certify)}.")
    by_cases = isinstance(strategy, str) and strategy == "enumerate"
    settings = make_settings(
        solver=solver if by_cases else None, starts=starts, seed=seed, tolerance=tolerance, time_limit=time_limit
    )
    if by_cases and not certify:
        return solve_problem(problem, settings)
    from perishopt.contests import solve_and_contest

    return solve_and_contest(problem, settings, strategy, solver, certify)


def make_settings(
    *,
    solver: SolverName | None = None,
    starts: int = DEFAULT_STARTS,
    seed: int = 0,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
) -> Settings:
    """Check the options of `solve`, and start its clock."""
    require_number("starts", starts, Integral, 1, MOST_STARTS)
    require_number("seed", seed, Integral, 0, 2**63)
    require_number("tolerance", tolerance, Real, 1e-9, 1e-2)
    if time_limit is not None:
        require_number("time_limit", time_limit, Real, 0, float("inf"))
    backend = backend_named(DEFAULT if solver is None else solver)
    return Settings(Multistart(backend, starts=starts, seed=seed, deadline=Deadline(time_limit)), tolerance)


def require_number(name: str, number: Any, kind: type, lowest: float, highest: float) -> None:
    if isinstance(number, bool) or not (isinstance(number, kind) and lowest <= number <= highest):  # type: ignore[operator]
        what = "a whole number" if kind is Integral else "a number"
        raise InstanceError(f"{name}: must be {what} from {lowest:g} to {highest:g}, not {brief(number)}.")


def build_model(instance: Source, *, extend: Extend | None = None, degree: int = 8, elements: int = 1) -> Any:
    """The Pyomo GDP model that `solve` starts from, initialised at a consistent policy.

    Each segment has `elements` elements of `degree` collocation points. The constraint
    `search_region` bounds the cycle around the most promising policy of a coarse survey.
    """
    return compile_model(load(instance), extend, degree, elements).model


def compile_model(instance: Instance, extend: Extend | None, degree: int, elements: int) -> Compiled:
    require_number("degree", degree, Integral, 1, MOST_DEGREE)
    require_number("elements", elements, Integral, 1, MOST_ELEMENTS)
    problem = Problem(instance, extend)
    with LOCK:
        centre = Search(problem, Settings()).first_centre()
        if centre is None:
            raise InstanceError(f"{instance.name}: every policy overflows. Check the decay and demand rates.")
        layout = replace(layout_around(problem, centre), mesh=Mesh(degree, elements), open_ended=True)
        segments = sum(len(layout.epochs(phase)) for phase in layout.phases.values())
        if segments * elements * degree**2 > MOST_TERMS:
            most = MOST_TERMS // (segments * degree**2)
            raise InstanceError(f"elements: at degree {degree}, this model can have at most {most}, not {elements}.")
        return initialised(problem, layout, centre)


def initialised(problem: Problem, layout: Layout, centre: Sample) -> Compiled:
    """A model of its own, with every variable at the policy `centre` and no disjunct chosen."""
    compiled = Compiled(layout, problem.extend)
    whole = compiled.activate(layout, centre.start)
    compiled.program.load(compiled.program.point(), whole.inputs)
    for disjunction in compiled.program.disjunctions:
        for disjunct in disjunction.disjuncts:
            if not disjunct.indicator_var.fixed:
                disjunct.indicator_var.set_value(None)
    return compiled
