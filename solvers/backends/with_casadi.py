"""Uno, SLEQP and CasADi's own SQP method, which all come in CasADi's wheel."""

import time
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from perishopt.solvers.attempt import Attempt
from perishopt.solvers.backends.compact import Compact
from perishopt.solvers.program import Vector

_PLAIN = {
    "print_time": False,
    "show_eval_warnings": False,
    "error_on_fail": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}
OPTIONS: dict[str, dict[str, Any]] = {
    "uno": {
        "uno": {
            "preset": "filtersqp",
            "logger": "SILENT",
            "primal_tolerance": 1e-9,
            "dual_tolerance": 1e-8,
            "max_iterations": 200,
        }
    },
    "sleqp": {"print_level": 0, "max_iter": 200, "sleqp": {"feas_tol": 1e-9, "stat_tol": 1e-7, "slack_tol": 1e-9}},
    "sqpmethod": {
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
        "max_iter": 200,
        "tol_pr": 1e-9,
        "tol_du": 1e-8,
        "convexify_strategy": "regularize",
        "qpsol": "qrqp",
        "qpsol_options": {"print_header": False, "print_iter": False, "print_info": False, "error_on_fail": False},
    },
}


@dataclass(frozen=True)
class Plugin:
    name: str

    def __call__(self, compact: Compact, start: Vector, seconds: float) -> Attempt:
        solver = compact.setup(
            self, lambda: ca.nlpsol("nlp", self.name, compact.symbols(), _PLAIN | OPTIONS[self.name])
        )
        bounds = {"lbx": compact.lower, "ubx": compact.upper, "lbg": compact.row_lower, "ubg": compact.row_upper}
        try:
            output = solver(x0=start, p=compact.inputs, **bounds)
        except RuntimeError as error:
            return Attempt("failed", start, str(error).splitlines()[-1])
        statistics = solver.stats()
        claim = "converged" if statistics["success"] else "failed"
        return Attempt(
            claim, np.array(output["x"].nonzeros()), str(statistics.get("return_status")), statistics.get("iter_count")
        )
