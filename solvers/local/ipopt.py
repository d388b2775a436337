"""Ipopt in this process, from CasADi's wheel."""

import copy
from collections.abc import Callable, Hashable, Mapping
from typing import TypedDict

import casadi as ca
import numpy as np

from perishopt.solvers.interrupts import keeping_interrupts
from perishopt.solvers.local.attempt import Attempt, Claim, Evaluations
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Symbolic, Vector

QUIET: dict[str, object] = {"print_level": 0, "sb": "yes", "option_file_name": ""}
# For scaled problems and multistart. Ipopt's default barrier and push would pull every start
# to the middle of the region, and so to the same local optimum.
IPOPT_OPTIONS: dict[str, object] = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_iter": 5,
    "mu_init": 1e-3,
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    "bound_relax_factor": 1e-11,
    "max_iter": 200,
}
# At the cusp of a root, the restoration phase comes to the least violation and then never converges.
_RESTORATION = {"max_resto_iter": 40}
# The problems are small and mostly benign, so the barrier can fall fast and steps need no refinement.
# Only the embedded Ipopt gets these shortcuts: POUNCE stalls under them.
SEARCH_OPTIONS = IPOPT_OPTIONS | {
    **_RESTORATION,
    "barrier_tol_factor": 1000.0,
    "mu_linear_decrease_factor": 0.01,
    "mu_superlinear_decrease_power": 1.9,
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
}
# For a start that is already near an optimum and should not be pushed away from it.
WARM_OPTIONS = IPOPT_OPTIONS | _RESTORATION | {"mu_init": 1e-7, "bound_push": 1e-7, "bound_frac": 1e-7}
# A different path, for problems on which the first has failed.
RESCUE_OPTIONS = IPOPT_OPTIONS | {"mu_strategy": "adaptive", "tol": 1e-8, "max_iter": 500, "max_resto_iter": 100}
CLAIMS: dict[str, Claim] = {
    "Solve_Succeeded": "converged",
    "Solved_To_Acceptable_Level": "converged",
    "Feasible_Point_Found": "converged",
    "Infeasible_Problem_Detected": "infeasible",
}
_MOST_SETUPS = 16
_FEW_SWITCHES = 4  # with no more, a program has few cases, and each is worth derivatives of its own
Nlp = Mapping[str, Symbolic]


class Statistics(TypedDict):
    """How a run of a CasADi solver ended, under CasADi's names. `lam_g` has the multipliers of the kept rows."""

    return_status: str
    iter_count: int
    lam_g: Vector
    evaluations: Evaluations


def evaluations_in(statistics: Mapping[str, int]) -> Evaluations:
    """The counts in a CasADi solver's statistics. Products of the Hessian with a vector are not counted."""

    def calls(*functions: str) -> int:
        return sum(statistics.get(f"n_call_nlp_{name}", 0) for name in functions)

    hessians = None if statistics.get("n_call_fwd1_nlp_grad_l") else calls("hess_l")
    return Evaluations(calls("f", "fg", "jac_fg"), calls("grad_f", "jac_fg"), hessians)


class Plugin:
    """One of CasADi's NLP solvers, set up for an NLP."""

    def __init__(self, plugin: str, nlp: Nlp, options: Mapping[str, object]) -> None:
        self._plugin = plugin
        self._set_up(dict(nlp), options)

    def with_options(self, options: Mapping[str, object]) -> "Plugin":
        """The same with other options. It takes over the derivatives, which are nearly all the cost of a set-up."""
        other = copy.copy(self)
        other._set_up(self._solver.oracle(), {**options, "cache": self._solver.cache()})
        return other

    def _set_up(self, nlp: Nlp | ca.Function, options: Mapping[str, object]) -> None:
        plain = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
        no_sensitivities = {"calc_lam_p": False, "no_nlp_grad": True, "inputs_check": False}
        self._solver = ca.nlpsol("nlp", self._plugin, nlp, plain | no_sensitivities | dict(options))
        # CasADi keeps a first copy of the solver for itself. Without this, the buffer would set up a second.
        self._solver.release(0)
        # A buffer spares the conversion of every argument, which costs a tenth of a small solve.
        self._buffer, self._run = self._solver.buffer()
        self._results = [ca.nlpsol_out().index(name) for name in ("x", "lam_g")]

    def __call__(self, *given: Vector) -> tuple[Vector, Statistics]:
        """The point and how the run ended. The arguments are in the order of CasADi's `nlpsol_in`."""
        arguments = [np.ascontiguousarray(array, dtype=float) for array in given]
        for index, array in enumerate(arguments):
            self._buffer.set_arg(index, array.data)
        point, multipliers = arguments[0].copy(), np.zeros(len(arguments[4]))
        for index, array in zip(self._results, (point, multipliers), strict=True):
            self._buffer.set_res(index, array.data)
        with keeping_interrupts():
            self._run()
        statistics = self._buffer.stats()
        ending, iterations = statistics["return_status"], statistics.get("iter_count", 0)
        counts = evaluations_in(statistics)
        return point, Statistics(return_status=ending, iter_count=iterations, lam_g=multipliers, evaluations=counts)


def kept_plugin(
    plugin: str, options: Mapping[str, object], problem: Subproblem, form: Hashable, nlp: Callable[[], Nlp]
) -> Plugin:
    """One of CasADi's NLP solvers, set up on first use. `form` names the way in which `nlp` states a problem."""
    solvers, key = problem.program.solvers, (plugin, form, problem.kept)
    if key not in solvers:
        if len(solvers) >= _MOST_SETUPS:
            solvers.clear()
        solvers[key] = {repr(options): Plugin(plugin, nlp(), options)}
    by_options: dict[str, Plugin] = solvers[key]
    if repr(options) not in by_options:
        first, *_ = by_options.values()
        if len(by_options) >= _MOST_SETUPS:
            by_options.clear()
        by_options[repr(options)] = first.with_options(options)
    return by_options[repr(options)]


def plugin_for(plugin: str, options: Mapping[str, object], problem: Subproblem) -> Plugin:
    """One of CasADi's NLP solvers for a problem as it stands."""

    def nlp() -> Nlp:
        program = problem.program
        rows = ca.densify(program.g[list(problem.kept), 0])
        return {"x": program.x, "p": program.p, "f": ca.densify(program.f), "g": rows}

    return kept_plugin(plugin, options, problem, "plain", nlp)


def run_plugin(
    plugin: str, options: Mapping[str, object], problem: Subproblem, start: Vector
) -> tuple[Vector, Statistics]:
    """Call one of CasADi's NLP solvers. Returns its point and how it ended."""
    solver, kept = plugin_for(plugin, options, problem), list(problem.kept)
    return solver(start, problem.inputs, problem.lower, problem.upper, problem.row_lower[kept], problem.row_upper[kept])


def time_limit(problem: Subproblem, seconds: float) -> dict[str, object]:
    """Ipopt's option for the time left. Each limit needs a solver of its own, so small problems rely on `max_iter`."""
    if np.isfinite(seconds) and problem.program.g.numel() + len(problem.program.defined) > 500:
        return {"max_wall_time": float(2 ** np.floor(np.log2(seconds)))}
    return {}


def _with_a_shared_set_up(problem: Subproblem) -> Subproblem:
    """Forming the derivatives costs as much as many solves, so the cases of a program that has many share them."""
    has_few_cases = len(problem.program.general.switches) <= _FEW_SWITCHES
    return problem if has_few_cases else problem.with_switches_as_inputs()


class Ipopt:
    """The embedded Ipopt as a back end."""

    def __init__(self, options: Mapping[str, object] = SEARCH_OPTIONS) -> None:
        self.options = QUIET | dict(options)

    def set_up(self, problem: Subproblem, seconds: float) -> None:
        """Form the derivatives now, which the first solve would otherwise do."""
        plugin_for("ipopt", self._plugin_options(problem, seconds), _with_a_shared_set_up(problem))

    def __call__(self, problem: Subproblem, start: Vector, seconds: float) -> Attempt:
        shared = _with_a_shared_set_up(problem)
        attempt = self._run(shared, start, seconds)
        # The shared functions also work out the side of a condition that is not taken, which may be undefined.
        return self._run(problem, start, seconds) if attempt.claim == "failed" and shared is not problem else attempt

    def _run(self, problem: Subproblem, start: Vector, seconds: float) -> Attempt:
        point, ending = run_plugin("ipopt", self._plugin_options(problem, seconds), problem, start)
        status, counts = ending["return_status"], ending["evaluations"]
        return Attempt(CLAIMS.get(status, "failed"), point, status, ending["iter_count"], ending["lam_g"], counts)

    def _plugin_options(self, problem: Subproblem, seconds: float) -> dict[str, object]:
        return {"ipopt": time_limit(problem, seconds) | self.options}
