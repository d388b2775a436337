"""The entry points for one instance: `solve`, `evaluate` and `build_model`."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

from perishopt.engine.evaluation import evaluate as evaluate_cycle
from perishopt.engine.outcome import solve_problem, solve_problems
from perishopt.engine.problem import DEFAULT_STARTS, Extend, Problem, make_settings
from perishopt.engine.standalone.building import bound_objective, compile_model
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files.loading import Source, load
from perishopt.instances.schema import Instance
from perishopt.results import Evaluation, Result
from perishopt.solvers.backends import Options, Solver
from perishopt.solvers.translation.folding import make_immutable
from perishopt.solving.remarks import explained, warn_of_cut_integrals

# Calendars, export and cross-checks are imported where they are used, which keeps a plain solve quick to start.
if TYPE_CHECKING:
    from perishopt.engine.standalone.exporting import Export

__all__ = ["build_model", "evaluate", "export", "solve"]
_BATCHED_OPTIONS = {"solver", "options", "starts", "seed", "tolerance", "screen"}  # a time limit is for one instance


def solve(
    instance: Source,
    *,
    extend: Extend | None = None,
    solver: Solver | None = None,
    options: Options | None = None,
    strategy: str = "enumerate",
    certify: bool = False,
    starts: int = DEFAULT_STARTS,
    seed: int = 0,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    screen: bool = True,
    certify_range: Sequence[float] | None = None,
) -> Result:
    """Find the best policy over all cases, and check it independently.

    Args:
        instance: an `Instance`, or anything that `load` takes.
        extend: called with the Pyomo model on every build, to add constraints or objective terms.
        solver: a name from `perishopt solvers`, a Pyomo solver's name, an NL executable or a function; by default
            `ipopt`. The strategies `bigm` and `hull` take `bonmin`, their default, or `scip`.
        options: the solver's own options, such as `{"max_iter": 50}`. They override our defaults.
        strategy: `enumerate` searches every case. `bigm`, `hull` and `gdpopt` are heuristics here:
            `result.strategy` has what they found, and the status is `failed` if the case search beats it.
        certify: have SCIP bound the objective over all cases, in `result.certificate`.
        starts: the least number of local solves in each case. The global search's sample and budget grow with it.
        seed: for the starting points.
        tolerance: how closely the model and the check must agree, relatively.
        time_limit: seconds for the whole solve, after which the status is `failed`. A certificate
            gets what is left and then reports the gap reached. Without a limit, it and a strategy get 120 each.
        screen: run the starts with a cheap method, and have Ipopt finish the winner, every case close to it and
            every case that the method did not settle. With `False`, or with `solver`, `options`, `strategy`,
            `certify` or `extend`, the solver runs every start.
        certify_range: the shortest and the longest cycle that the certificate must cover. It implies `certify`.

    >>> round(solve("eoq").quantities["order_quantity"], 3)
    304.047
    """
    problem = Problem(load(instance), extend)
    if not isinstance(certify, bool):
        raise InstanceError(f"certify: must be True or False, not {brief(certify)}.")
    lengths = None if certify_range is None else _range_of_cycles(certify_range)
    certify = certify or lengths is not None
    by_cases = isinstance(strategy, str) and strategy == "enumerate"
    if options and not by_cases:
        raise InstanceError("options: reach only the solver of the strategy `enumerate`. Leave out one of the two.")
    settings = make_settings(
        solver=solver if by_cases else None,
        options=options,
        starts=starts,
        seed=seed,
        tolerance=tolerance,
        time_limit=time_limit,
        screen=screen,
    )
    if problem.instance.on_calendar:
        if certify or not by_cases:
            raise InstanceError(
                f"{'certify' if certify else 'strategy'}: does not apply to a calendar, whose cases are too many to "
                "list. Leave it out. With horizon.step, the shortest path proves the optimum."
            )
        from perishopt.scheduling.outcome import solve_calendar

        return explained(solve_calendar(problem.instance, settings, extend))
    if by_cases and not certify and problem.instance.is_described:
        from perishopt.engine.stocks.outcome import solve_system

        return explained(solve_system(problem, settings))
    if by_cases and not certify:
        return explained(solve_problem(problem, settings))
    from perishopt.engine.cross_check.run import solve_and_cross_check

    unscreened = replace(settings, screen=False)
    return explained(solve_and_cross_check(problem, unscreened, strategy, solver, certify, lengths))


def _range_of_cycles(given: object) -> tuple[float, float]:
    ends = list(given) if isinstance(given, list | tuple) else []
    are_numbers = len(ends) == 2 and all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
    if not (are_numbers and 0 < ends[0] < ends[1] < math.inf):
        advice = "two cycle lengths above 0, the shorter first, such as 0.1 and 50"
        raise InstanceError(f"certify_range: must be {advice}, not {brief(given)}.")
    return float(ends[0]), float(ends[1])


def solve_each(instances: Sequence[Instance], options: Mapping[str, Any]) -> list[Result]:
    """What `solve` gives for each instance with these options, found in batches where the options allow it."""
    given = {
        name: option for name, option in options.items() if option is not None or name not in ("time_limit", "extend")
    }
    if given.keys() - _BATCHED_OPTIONS or any(instance.on_calendar or instance.is_described for instance in instances):
        return [solve(instance, **options) for instance in instances]
    return list(map(explained, solve_problems([Problem(instance) for instance in instances], make_settings(**given))))


def evaluate(instance: Source, /, **decisions: Any) -> Evaluation:
    """Price a policy, and say which limits it breaks.

    Give decisions by the names in `Result.policy`. Those in `[fix]` may be left out, and so may those that follow
    from the others because stock is continuous. If you give these too and they disagree, the jump in stock is
    reported as a violation. If `storage` is left out, the best feasible one is used.

    On a calendar, give the lists `deliveries` and `stockouts`. Without shortages the deliveries are enough.
    A name with a dot goes in a dict, as in `evaluate("rework", **{"making.length": 0.05})`.

    >>> round(evaluate("eoq", cycle_length=0.25).objective, 4)
    68.5625
    """
    loaded = load(instance)
    if loaded.on_calendar:
        from perishopt.scheduling.evaluation import evaluate_schedule

        evaluation = evaluate_schedule(loaded, decisions)
    elif loaded.is_described:
        from perishopt.engine.stocks.evaluation import evaluate_system

        evaluation = evaluate_system(loaded, decisions)
    else:
        evaluation = evaluate_cycle(loaded, **decisions)
    warn_of_cut_integrals(evaluation)
    return evaluation


def build_model(instance: Source, *, extend: Extend | None = None, degree: int = 8, elements: int = 1) -> Any:
    """The Pyomo GDP model that `solve` starts from, initialised at a consistent policy.

    Each segment has `elements` elements of `degree` collocation points. The constraint
    `search_region` bounds the cycle around the most promising policy of a coarse search.

    After `gdp.bigm` or `gdp.hull`, use a MINLP solver. A bare NLP solver relaxes the binaries, and calls a mixture
    of cases optimal that no policy can reach.

    On a calendar it is the NLP of the best schedule's case, with that number of deliveries or `fix.cycles`.
    """
    loaded = load(instance)
    if loaded.on_calendar:
        from perishopt.scheduling.models import best_model

        model = best_model(loaded, extend, degree, elements)
    elif loaded.is_described:
        from perishopt.engine.stocks import standalone

        model = standalone.compile_model(Problem(loaded, extend), degree, elements).model
        bound_objective(model)
    else:
        model = compile_model(loaded, extend, degree, elements).model
        bound_objective(model)
    make_immutable(model, model.parameter)
    return model


def export(
    instance: Source, paths: Sequence[str | os.PathLike[str]], *, case: int | str | None = None, bigm: bool = False
) -> "Export":
    """Solve an instance, and write its model as AMPL or GAMS files. See `perishopt export`."""
    from perishopt.engine.standalone import exporting
    from perishopt.scheduling.models import export_calendar

    exporting.check_paths(paths, [instance])
    loaded = load(instance)
    if bigm and case is not None and not loaded.on_calendar:
        raise InstanceError("case: the big-M model holds every case. Choose one case or big-M, not both.")
    if loaded.is_described:
        from perishopt.engine.stocks.standalone import export_system

        return export_system(loaded, paths, case, bigm)
    if not loaded.on_calendar:
        return exporting.export(loaded, paths, case=case, bigm=bigm)
    if bigm or case is not None:
        raise InstanceError(
            f"{'bigm' if bigm else 'case'}: does not apply to a calendar, whose cases are too many to list. "
            "Leave it out. fix.cycles chooses the number of deliveries."
        )
    return export_calendar(loaded, paths)
