"""Draw the families `pricing`, `production`, `limits` and `infeasible`, and find their best known values."""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from random import Random

import numpy as np
import pyomo.core as pyo

from perishopt.benchmarking.problem_set.bounds import search
from perishopt.benchmarking.problem_set.models.building import MODELS, limited_model
from perishopt.benchmarking.problem_set.models.parts import between
from perishopt.benchmarking.problem_set.models.plans import instance_of_row, rows_of
from perishopt.benchmarking.problem_set.nlp import Nlp, build_nlp, nlp_of_model
from perishopt.benchmarking.problem_set.problem import Problem
from perishopt.benchmarking.problem_set.recipe import Recipe
from perishopt.benchmarking.problem_set.reference import NoOptimum, require_match
from perishopt.engine.evaluation import evaluate
from perishopt.solvers.local.ipopt import RESCUE_OPTIONS, Ipopt
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Expression

_PERIODS = (
    24,
    24,
    24,
    36,
    36,
    36,
    48,
    48,
    48,
    72,
    72,
    72,
    120,
    120,
    120,
    180,
    180,
    180,
    288,
    288,
    288,
    720,
    1440,
    2880,
)
_ITEMS = (10, 10, 10, 15, 15, 15, 25, 25, 25, 50, 50, 50, 100, 100, 100, 200, 200, 200, 400, 400, 400, 1000)
# The model, its size and its variant. With preservation, SCIP finds no useful bound on the waste.
_INFEASIBLE = (
    *(("production", periods, number % 2) for number, periods in enumerate((24, 48, 120, 288))),
    *(("pricing", periods, number % 3) for number, periods in enumerate((24, 24, 24, 48, 48, 72))),
    *(("plans", items, 2) for items in (2, 3, 5, 10, 10, 15)),
)
_CAPPED = {"production": "waste", "pricing": "waste", "plans": "deliveries"}
_STARTS = 8
_SEED_OF_STARTS = 2**63 + 1  # beyond those of `bench`
_ACCURATE = 1e-9  # the largest violation of a point that gives a best known value
_MATCH = 1e-7
_MOST_CANDIDATES = 12
_NODES, _LONGEST_PROOF = 50, 60.0  # the nodes end a proof, so that every machine gets the same
_LEAST_SHARE = 0.3


def draw_family(family: str, seed: int) -> Iterator[Problem]:
    """Each problem is the first of its own series of candidates that has what the family promises."""
    make = {"limits": _with_binding_limits, "infeasible": _infeasible}.get(family, _solved)
    name, sizes = ("plans", _ITEMS) if family == "limits" else (family, _PERIODS)
    wanted = _INFEASIBLE if family == "infeasible" else [(name, size, place % 3) for place, size in enumerate(sizes)]
    for number, (name, size, variant) in enumerate(wanted, start=1):
        model, label = MODELS[name], f"{family}-{number:03}"
        for attempt in range(_MOST_CANDIDATES):
            draws = Random(f"{seed}/{label}/{attempt}")
            try:
                problem = make(model.draw(draws, size, model.VARIANTS[variant]), draws)
            except NoOptimum as reason:
                print(f"left out a candidate for {label}, as {reason}", file=sys.stderr)
            else:
                yield replace(problem, name=label, family=family)
                break
        else:
            raise NoOptimum(f"{label}: none of {_MOST_CANDIDATES} candidates is fit. Draw with another seed.")


def _solved(recipe: Recipe, _: Random) -> Problem:
    nlp = build_nlp(recipe)
    return _problem(recipe, nlp, _best(nlp), f"Ipopt from {_STARTS} starts")


def _limits_that_bind(recipe: Recipe, draws: Random) -> dict[str, float]:
    """Charge for the use of each limit of a plan, and set the limit to what the best plan then uses.

    By Everett's theorem that plan is also the best within the limits, and the charges are its multipliers.
    """

    def charged(model: pyo.ConcreteModel) -> Expression:
        ordering = sum(recipe["table"]["order"]) / pyo.value(model.stocked[0])
        rooms = sum(name.startswith("room") for name in model.used)
        shares = {name: between(draws, 0.1, 0.5) / (rooms if name.startswith("room") else 1) for name in model.used}
        return model.objective.expr + sum(shares[name] * ordering * use / use() for name, use in model.used.items())

    used = _minimised(recipe, charged).program.model.used
    return {name: float(f"{use():.6g}") for name, use in used.items()}


def _with_binding_limits(recipe: Recipe, draws: Random) -> Problem:
    limits = _limits_that_bind(recipe, draws)
    recipe = recipe | {"limits": limits}
    nlp = build_nlp(recipe)
    objective, model = _best(nlp), nlp.posed.program.model
    if any(model.used[name]() < (1 - _MATCH) * level for name, level in limits.items()):
        raise NoOptimum("one of its limits does not bind.")
    cost = 0.0
    for item, stocked, short in zip(rows_of(recipe), model.stocked.values(), model.short.values(), strict=True):
        priced = evaluate(instance_of_row(item), stockout=stocked(), cycle_length=stocked() + max(short(), 0.0))
        cost += math.nan if priced.objective is None else priced.objective
    require_match("the plan", objective, cost, _MATCH)
    problem = _problem(recipe, nlp, cost, f"Ipopt from {_STARTS} starts; each item priced by the independent check")
    return replace(problem, features=(*problem.features, f"{len(limits)} limits bind"))


def _infeasible(recipe: Recipe, draws: Random) -> Problem:
    """Set one limit below a bound that SCIP proves on its least use within the other limits."""
    capped = _CAPPED[recipe["model"]]
    others = _limits_that_bind(recipe, draws) if recipe["model"] == "plans" else {}
    others.pop(capped, None)
    if recipe["model"] == "pricing":
        others["mean price"] = recipe["parameters"]["price"]
    least = _minimised(recipe | {"limits": others}, lambda model: model.used[capped].expr)
    bound, found = search(least, least.program.point(), _LONGEST_PROOF, _NODES)
    if not _LEAST_SHARE * found <= bound <= found:
        raise NoOptimum(f"SCIP bounds its {capped} only by {bound:.4g}, where the least found is {found:.4g}.")
    cap = float(f"{(1 - between(draws, 0.02, 0.2)) * bound:.4g}")
    recipe = recipe | {"limits": others | {capped: cap}}
    nlp = build_nlp(recipe)
    problem = _problem(recipe, nlp, math.inf * nlp.posed.program.sense, f"SCIP proves {capped} of {bound:.6g} or more")
    features = (recipe["model"], *problem.features, f"{capped} capped at {cap / found:.0%} of the least found")
    return replace(problem, features=features, bound=problem.best_known)


def _minimised(recipe: Recipe, expression: Callable[[pyo.ConcreteModel], Expression]) -> Subproblem:
    """The NLP that minimises an expression in place of the objective, with its optimum left in the model."""
    model, randomise = limited_model(recipe)
    model.objective.set_value(expression(model))
    model.objective.sense = pyo.minimize
    model.scaling_factor[model.objective] = recipe["size"] / abs(model.objective())
    nlp = nlp_of_model(model, randomise)
    _best(nlp)
    return nlp.posed


def _best(nlp: Nlp) -> float:
    """The objective that Ipopt reaches from several starts. Its point is left in the model.

    With many local optima the best known value would be a poor one, and to reach it a matter of luck.
    """
    problem, ipopt = nlp.posed, Ipopt(RESCUE_OPTIONS | {"tol": 1e-10, "bound_relax_factor": 0.0})
    attempts = [ipopt(problem, nlp.start(number, _SEED_OF_STARTS), math.inf) for number in range(_STARTS)]
    points = [each.point for each in attempts if each.claim == "converged" and nlp.judge(each.point)[1] <= _ACCURATE]
    objectives = np.array([problem.judge(point)[0] for point in points])
    if len(points) < _STARTS / 2 or np.ptp(objectives) > _MATCH * abs(objectives.min()):
        raise NoOptimum("Ipopt's starts do not agree on a feasible optimum.")
    best = points[objectives.argmin()]
    problem.program.load(best, problem.inputs)
    return nlp.judge(best)[0]


def _problem(recipe: Recipe, nlp: Nlp, best_known: float, found_by: str) -> Problem:
    is_plan = recipe["model"] == "plans"
    return Problem(
        name="",
        family="",
        features=(f"{recipe['size']} {'items' if is_plan else 'periods'}", recipe["variant"]),
        items=recipe["size"] if is_plan else 1,
        cases=1,
        **nlp.sizes(),
        sense="minimise" if nlp.posed.program.sense > 0 else "maximise",
        best_known=best_known,
        found_by=found_by,
        _recipe=recipe,
    )
