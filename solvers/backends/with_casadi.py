"""Uno, SLEQP and CasADi's own SQP method, which all come in CasADi's wheel."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from perishopt.solvers.backends.compact import TIMED_OUT, Compact
from perishopt.solvers.local.attempt import Attempt, Claim
from perishopt.solvers.types import Vector

# Not `no_nlp_grad`: with it, CasADi 3.8's interface to Uno writes past the end of its work arrays.
_PLAIN = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False, "calc_lam_p": False}
_UNO = {
    "preset": "filtersqp",
    "logger": "SILENT",
    "primal_tolerance": 1e-9,
    "dual_tolerance": 1e-8,
    "max_iterations": 200,
}
_SLEQP = {"print_level": 0, "max_iter": 200, "sleqp": {"feas_tol": 1e-9, "stat_tol": 1e-7, "slack_tol": 1e-9}}
_SQP = {
    "print_header": False,
    "print_iteration": False,
    "print_status": False,
    "max_iter": 200,
    "tol_pr": 1e-9,
    "tol_du": 1e-8,
    "max_iter_ls": 20,
    "beta": 0.5,
    "convexify_margin": 1e-4,
    "max_iter_eig": 500,
    "qpsol": "qrqp",
    "qpsol_options": {"print_header": False, "print_iter": False, "print_info": False, "error_on_fail": False},
}
_SMALL = 500  # variables and rows, with those substituted out
_MOST_FOR_EIGENVALUES = 16  # variables; on more, CasADi's eigenvalue iteration often gives up


class _Clock(ca.Callback):
    """Stops a solver after the iteration in which `end` passes."""

    def __init__(self) -> None:
        super().__init__()
        self.end = math.inf
        self.construct("clock", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: list[ca.DM]) -> list[int]:
        return [int(time.monotonic() >= self.end)]


@dataclass(frozen=True)
class Plugin:
    """The back end for one of CasADi's `nlpsol` plugins."""

    name: str

    def __call__(self, compact: Compact, start: Vector, seconds: float) -> Attempt:
        end, limit = time.monotonic() + seconds, self._fixed_limit(compact, seconds)
        solver, clock = compact.setup((self, limit), lambda: self._set_up(compact, limit))
        clock.end = end
        bounds = {"lbx": compact.lower, "ubx": compact.upper, "lbg": compact.row_lower, "ubg": compact.row_upper}
        try:
            output = solver(x0=start, p=compact.inputs, **bounds)
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            # SLEQP takes a request to stop as an error.
            return Attempt("failed", start, TIMED_OUT if time.monotonic() >= end else str(error).splitlines()[-1])
        point = np.array(output["x"].nonzeros())
        try:
            report = solver.stats()
        except RuntimeError:  # the SQP method can stop without setting a status
            return Attempt("failed", point, "stopped without a status")
        status, iterations = report["return_status"], report["iter_count"]
        if report["success"] and "limit" not in status.lower():  # SLEQP counts its iteration limit as success
            return Attempt("converged", point, status, iterations)
        claim: Claim = "infeasible" if "infeasible" in status.lower() else "failed"
        return Attempt(claim, point, TIMED_OUT if time.monotonic() >= end else status, iterations)

    def _fixed_limit(self, compact: Compact, seconds: float) -> float | None:
        """The time limit for Uno, which takes no callback. A new one needs a new set-up, so small problems get none."""
        small = len(compact.lower) + len(compact.rows) + len(compact.problem.program.defined) <= _SMALL
        if self.name != "uno" or small or math.isinf(seconds):
            return None
        return 2.0 ** math.floor(math.log2(max(seconds, 1e-6)))

    def _set_up(self, compact: Compact, limit: float | None) -> tuple[ca.Function, _Clock]:
        clock = _Clock()
        exact = len(compact.lower) <= _MOST_FOR_EIGENVALUES
        hessian = {"convexify_strategy": "eigen-reflect"} if exact else {"hessian_approximation": "limited-memory"}
        options: dict[str, Mapping[str, object]] = {
            "uno": {"uno": _UNO | ({} if limit is None else {"time_limit": limit})},
            "sleqp": _SLEQP | {"iteration_callback": clock},
            "sqpmethod": _SQP | hessian | {"iteration_callback": clock},
        }
        return ca.nlpsol("nlp", self.name, compact.symbols(), {**_PLAIN, **options[self.name]}), clock
