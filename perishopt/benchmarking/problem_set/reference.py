"""Make a problem of an instance: find its best known objective, and an NLP whose optimum matches it."""

import math
from dataclasses import asdict

import numpy as np
from pyomo.gdp import Disjunct

from perishopt.benchmarking.problem_set.case_model import CaseModel, with_whole_numbers_held
from perishopt.benchmarking.problem_set.features import features_of, parts_of
from perishopt.benchmarking.problem_set.many_items import items_of
from perishopt.benchmarking.problem_set.nlp import Nlp, build_nlp, nlp_of_case
from perishopt.benchmarking.problem_set.problem import Problem, relative_gap
from perishopt.benchmarking.problem_set.recipe import Recipe
from perishopt.engine import problem as engine
from perishopt.engine.check import check, read
from perishopt.engine.evaluation import evaluate
from perishopt.engine.kept_models import LOCK
from perishopt.engine.search import Search
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.layout import Mesh
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import Instance, sign
from perishopt.results.words import deliveries_in_words
from perishopt.scheduling.outcome import searched
from perishopt.solvers.local.attempt import Attempt
from perishopt.solvers.local.ipopt import Ipopt
from perishopt.solvers.local.multistart import FEASIBLE, Multistart
from perishopt.solvers.strategies import prepare
from perishopt.solvers.translation.program import Subproblem, Vector
from perishopt.solving import solve

_STARTS = 4
_MATCH = 5e-7  # how closely the NLP's optimum must agree with the independent check
_MESHES = (Mesh(8, 1), Mesh(12, 1), Mesh(12, 3), Mesh(12, 9))
# The joint model's mesh is not refined, so it is held to the check's usual tolerance.
_JOINT_MATCH = 1e-6
_SECONDS_FOR_CASES = 120.0


class NoOptimum(InstanceError):
    """The instance cannot be a benchmark problem."""


class _WorkLimitedIpopt(Ipopt):
    """Ipopt with a limit on its total work, counted as iterations times variables so that every machine agrees."""

    def __init__(self, work: float) -> None:
        super().__init__()
        self._left = work

    def __call__(self, problem: Subproblem, start: Vector, seconds: float) -> Attempt:
        if self._left < 0:
            raise NoOptimum("its case search needs more work than a candidate is given.")
        attempt = super().__call__(problem, start, seconds)
        self._left -= (attempt.iterations or 0) * len(problem.program.defined)
        return attempt


def problem_of(
    instance: Instance, family: str, unscaled: bool = False, mesh: Mesh | None = None, work: float = math.inf
) -> Problem:
    """The problem of an instance: the case of its optimum, on `mesh` or the coarsest mesh that passes the check."""
    if instance.on_calendar:
        return calendar_problem(instance, family)
    if instance.is_described:
        return system_problem(instance, family)
    with LOCK:
        search = Search(engine.Problem(instance), engine.Settings(Multistart(_WorkLimitedIpopt(work), starts=_STARTS)))
        verdict = search.run()
        winner = verdict.winner
        if winner is None or winner.checked is None:
            raise NoOptimum(
                f"{instance.name}: has no optimum to compare with ({verdict.status}). `perishopt solve` says why."
            )
        sample = winner.checked.sample
        best_known = sign(instance) * sample.loss
        recipe: Recipe = {
            "instance": instance.to_dict(),
            "region": {key: size for key, size in asdict(winner.layout.region).items() if size or key != "urgency"},
            "policy": sample.start,
            "case": [disjunct.name for disjunct in winner.disjuncts],
            "unscaled": unscaled,
            "gross": sample.gross,
        }
        for candidate in (mesh,) if mesh else _MESHES:
            recipe["mesh"] = {"degree": candidate.degree, "elements": candidate.elements}
            case = CaseModel(recipe)
            if _passes_the_check(case, winner.key, sample.loss):
                break
        else:
            raise NoOptimum(f"{instance.name}: no fixed mesh reproduces its optimum. Leave it out.")
        case.load(case.best)
        nlp = nlp_of_case(case, unscaled)
        if mesh:
            require_match(instance.name, _solved(nlp), best_known, _MATCH)
    sizes = nlp.sizes()
    recipe["freedom"] = sizes["freedom"]
    cases = len({finding.key for finding in search.findings})
    return Problem(
        name=instance.name,
        family=family,
        features=tuple(features_of(instance, sample.policy)),
        items=1,
        cases=cases,
        **sizes,
        sense="maximise" if sign(instance) < 0 else "minimise",
        best_known=best_known,
        found_by=f"Ipopt from {_STARTS} starts in every case; priced by the independent check",
        _recipe=recipe,
    )


def _passes_the_check(case: CaseModel, key: CaseKey, best_loss: float) -> bool:
    """Whether the best of several solves on this mesh is the known optimum, and not an artefact of the mesh."""
    outcome = Multistart(starts=_STARTS).solve(case.reduced, [case.best])
    if outcome.point is None:
        return False
    case.load(outcome.point)
    compiled = case.compiled
    loss = outcome.objective / abs(compiled.program.objective_factor)
    checked = check(engine.Problem(compiled.layout.instance), compiled, [read(compiled, key, loss)], _MATCH)[0]
    return checked.discrepancy <= _MATCH and abs(relative_gap(loss, best_loss, "minimise")) <= 2 * _MATCH


def calendar_problem(instance: Instance, family: str) -> Problem:
    """The case of the best schedule, on the mesh that the check accepted."""
    result, best = searched(instance, engine.Settings(screen=True))
    if best is None or result.objective is None:
        raise NoOptimum(
            f"{instance.name}: has no optimum to compare with ({result.status}). `perishopt solve` says why."
        )
    if best.solution is None:
        raise NoOptimum(f"{instance.name}: the shortest path leaves nothing for a solver to decide. Leave it out.")
    recipe: Recipe = {"instance": instance.to_dict(), "mesh": result.check["mesh"], "schedule": result.policy}
    nlp = build_nlp(recipe)
    require_match(instance.name, _solved(nlp), result.objective, _MATCH)
    return Problem(
        name=instance.name,
        family=family,
        features=(*parts_of(instance), "calendar", deliveries_in_words(best.count)),
        items=1,
        cases=1,
        **nlp.sizes(),
        sense="maximise" if sign(instance) < 0 else "minimise",
        best_known=result.objective,
        found_by="Ipopt from the shortest path on a grid; priced by the independent check",
        _recipe=recipe,
    )


def system_problem(instance: Instance, family: str) -> Problem:
    """The case of the optimum of a system of stocks and phases, on the coarsest mesh that reproduces it."""
    result = solve(instance, starts=_STARTS)
    if result.objective is None:
        raise NoOptimum(
            f"{instance.name}: has no optimum to compare with ({result.status}). `perishopt solve` says why."
        )
    sense = "maximise" if sign(instance) < 0 else "minimise"
    recipe: Recipe = {"instance": instance.to_dict(), "policy": result.policy}
    for mesh in _MESHES:
        recipe["mesh"] = {"degree": mesh.degree, "elements": mesh.elements}
        model = with_whole_numbers_held(recipe)
        disjuncts = list(model.component_data_objects(Disjunct))
        modelled = prepare(model, "enumerate")(_SECONDS_FOR_CASES).objective
        if modelled is not None and abs(relative_gap(modelled, result.objective, sense)) <= _MATCH:
            break
    else:
        raise NoOptimum(f"{instance.name}: no fixed mesh reproduces its optimum. Leave it out.")
    recipe["disjuncts"] = [disjunct.name for disjunct in disjuncts if disjunct.indicator_var.value]
    nlp = build_nlp(recipe)
    reached = [_solved(nlp, nlp.start(number, 0)) for number in range(2 * _STARTS)]
    best = sign(instance) * min((sign(instance) * each for each in reached if math.isfinite(each)), default=math.nan)
    require_match(instance.name, best, result.objective, 2 * _MATCH)
    tables = instance.to_dict()
    counts = [f"{len(tables[name])} {name}" for name in ("stocks", "phases") if name in tables]
    return Problem(
        name=instance.name,
        family=family,
        features=(*counts, *(["random parameters"] if "random" in tables else []), instance.objective),
        items=1,
        cases=len(result.cases),
        **nlp.sizes(),
        sense=sense,
        best_known=result.objective,
        found_by=f"the global search with {_STARTS} starts; priced by the independent check",
        _recipe=recipe,
    )


def many_item_problem(count: int, seed: int) -> Problem:
    recipe: Recipe = {"items": count, "seed": seed}
    name, nlp = f"items-{count}", build_nlp(recipe)
    model = nlp.scaled.program.model
    recipe["capacity"] = capacity = float(model.limit["capacity"].ub)
    objective, cost, space = _solved(nlp), 0.0, 0.0
    for item in items_of(recipe):
        block = model.item[item.name]
        priced = evaluate(item.instance, stockout=block.stockout.value, cycle_length=block.cycle_length.value)
        assert priced.objective is not None
        cost, space = cost + priced.objective, space + item.volume * priced.quantities["peak_stock"]
    require_match(name, objective, cost, _JOINT_MATCH)
    require_match(name, space, capacity, _JOINT_MATCH)
    return Problem(
        name=name,
        family="items",
        features=("constant demand", "weibull decay", "reciprocal shortage", "shared capacity"),
        items=count,
        cases=1,
        **nlp.sizes(),
        sense="minimise",
        best_known=cost,
        found_by="Ipopt from 1 start on the joint model; each item priced by the independent check",
        _recipe=recipe,
    )


def _solved(nlp: Nlp, start: Vector | None = None) -> float:
    """The objective that Ipopt reaches, by default from the model's point. The solution is left in the model."""
    problem = nlp.posed
    start = problem.program.point() if start is None else start
    point = Ipopt()(problem, np.clip(start, problem.lower, problem.upper), math.inf).point
    problem.program.load(point, problem.inputs)
    objective, violation = nlp.judge(point)
    return objective if violation <= FEASIBLE else math.nan


def require_match(name: str, modelled: float, checked: float, tolerance: float) -> None:
    if not abs(modelled - checked) <= tolerance * abs(checked):
        raise NoOptimum(f"{name}: the NLP gives {modelled:.10g} where the independent check gives {checked:.10g}.")
