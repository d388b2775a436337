"""SCIP on one case. It searches the whole case, but stops at a node limit, and so proves nothing."""

import copy
import time
from dataclasses import replace

import numpy as np

from perishopt.solvers.global_bounds.branch_and_bound import Gap, GlobalSearch
from perishopt.solvers.local.attempt import Attempt
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

_GAP = Gap(relative=1e-4, floor=1.0)
_NODES, _MORE_NODES = 20, 500  # the second, if the first has given neither a point nor a verdict


def solve(problem: Subproblem, start: Vector, seconds: float) -> Attempt:
    end = time.monotonic() + seconds
    search = GlobalSearch(_relaxed(problem), start, _GAP)
    for nodes in (_NODES, _MORE_NODES):
        if search.open and search.point is None:
            search.advance(max(end - time.monotonic(), 0.0), nodes)
    if search.point is None or not (search.open or search.finished):
        return Attempt("infeasible" if search.status == "infeasible" else "failed", start, search.status, search.nodes)
    if search.finished:  # once it has a point, SCIP is told to beat it, and calls the rest of the case infeasible
        return Attempt("converged", search.point, "gap closed", search.nodes)
    return Attempt("failed", search.point, search.status, search.nodes)


def _relaxed(problem: Subproblem) -> Subproblem:
    """The continuous relaxation. A back end's caller branches on the integers."""
    program = copy.copy(problem.program)
    program.integer = np.zeros_like(program.integer)
    return replace(problem, program=program)
