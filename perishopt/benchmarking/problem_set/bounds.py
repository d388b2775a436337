"""Bounds on the problems' objectives, proved by SCIP's spatial branch and bound. Needs the `scip` extra."""

import math
from dataclasses import replace

from perishopt.benchmarking.problem_set.case_model import CaseModel, SystemModel
from perishopt.benchmarking.problem_set.nlp import build_nlp
from perishopt.benchmarking.problem_set.problem import MOST_GAP, Problem, relative_gap
from perishopt.benchmarking.problem_set.reference import NoOptimum
from perishopt.engine.cross_check.proofs import unblended
from perishopt.solvers.translation.program import Subproblem, Vector

SECONDS = 1.0  # of processor time for one problem
_MOST_VARIABLES = 1000
_MOST_NONCONVEX_FREEDOM = 10
_WIDEST_GAP = 0.1  # a bound that is further from the best known value says too little to keep


def with_bound(problem: Problem, seconds: float = SECONDS) -> Problem:
    """The problem with a bound on its NLP, if one is within reach. A bound that a point refutes is an error."""
    recipe = problem._recipe
    convex = recipe.get("model") == "production" and "effort_cost" not in recipe["parameters"]
    within_reach = problem.variables <= _MOST_VARIABLES and (convex or problem.freedom <= _MOST_NONCONVEX_FREEDOM)
    if math.isinf(problem.best_known) or not within_reach:
        return problem
    if "case" in recipe:  # with the stock levels substituted out, SCIP has only the decisions to branch on
        case = CaseModel(recipe)
        if case.model is not case.compiled.model:  # its reduced problem is on another mesh
            return problem
        bound, found = search(case.reduced, case.best, seconds, exact=unblended(case.compiled, case.reduced))
    elif "disjuncts" in recipe:
        system = SystemModel(recipe)
        bound, found = search(system.reduced, system.best, seconds)
    else:
        nlp = build_nlp(recipe).scaled
        bound, found = search(nlp, nlp.program.point(), seconds)
    gap = -relative_gap(bound, problem.best_known, problem.sense)
    if gap < 0 or relative_gap(found, problem.best_known, problem.sense) < -MOST_GAP:
        raise NoOptimum(f"{problem.name}: SCIP's bound {bound} or its point {found} contradicts the best known value.")
    return replace(problem, bound=bound if gap <= _WIDEST_GAP else None)


def search(
    problem: Subproblem, start: Vector, seconds: float, nodes: int | None = None, exact: Subproblem | None = None
) -> tuple[float, float]:
    """SCIP's bound and the best objective that it has found, in the model's own sense and units."""
    from perishopt.solvers.global_bounds.branch_and_bound import Gap, GlobalSearch

    gap = Gap(MOST_GAP, floor=1e-3 * abs(problem.judge(start)[0]))
    scip = GlobalSearch(problem, start, gap, exact, parameters={"timing/clocktype": 1})
    scip.advance(seconds, nodes)
    return scip.bound / problem.program.objective_factor, scip.objective / problem.program.objective_factor
