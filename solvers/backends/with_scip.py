"""SCIP on one case. It searches the whole case, but stops at a node limit, and so proves nothing."""

import copy
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pyscipopt

from perishopt.solvers.backends.configured import Configured, Options, refused
from perishopt.solvers.errors import SolverUnavailable
from perishopt.solvers.global_bounds.branch_and_bound import Gap, GlobalSearch
from perishopt.solvers.local.attempt import Attempt
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

_GAP = Gap(relative=1e-4, floor=1.0)
_NODES, _MORE_NODES = 20, 500  # the second, if the first has given neither a point nor a verdict


def configure(given: Options, verbose: bool) -> Configured:
    """The options are SCIP's parameters. The search sets the limits on time and nodes anew for each of its stages."""
    probe = pyscipopt.Model()
    for name, setting in given.items():
        if name in ("limits/time", "limits/totalnodes"):
            raise SolverUnavailable(f"options: {name} is set by the search itself. Give a time limit instead.")
        try:
            probe.setParam(name, setting)
        except (LookupError, ValueError, TypeError, OverflowError):
            raise refused("SCIP", f"it has no parameter {name} that takes {setting!r}") from None
    return Configured(partial(_solve, given, verbose), given)


def _solve(options: Options, verbose: bool, problem: Subproblem, start: Vector, seconds: float) -> Attempt:
    end = time.monotonic() + seconds
    search = GlobalSearch(_relaxed(problem), start, _GAP, parameters=options, verbose=verbose)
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
