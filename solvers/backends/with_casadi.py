"""Ipopt, Uno, SLEQP and CasADi's own SQP method, which all come in CasADi's wheel."""

import ctypes
import io
import math
import re
import time
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np

from perishopt.solvers.backends.compact import TIMED_OUT, Compact, OnCompact
from perishopt.solvers.backends.configured import Configured, Options, refused
from perishopt.solvers.errors import SolverUnavailable
from perishopt.solvers.local.attempt import Attempt, Claim
from perishopt.solvers.local.ipopt import SEARCH_OPTIONS, Ipopt, evaluations_in
from perishopt.solvers.local.ipopt_options import ipopt_options, refused_option
from perishopt.solvers.translation.program import Subproblem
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
_SLEQP = {"print_level": 0, "max_iter": 200, "feas_tol": 1e-9, "stat_tol": 1e-7, "slack_tol": 1e-9}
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
}
_QRQP = {"print_header": False, "print_iter": False, "print_info": False}
_DEFAULTS: dict[str, Options] = {"uno": _UNO, "sleqp": _SLEQP, "sqpmethod": _SQP}
_VERBOSE: dict[str, Options] = {
    "uno": {"logger": "INFO"},
    "sleqp": {"print_level": 3},
    "sqpmethod": {"print_header": True, "print_iteration": True, "print_status": True},
}
_OF_SLEQPS_INTERFACE = ("print_level", "max_iter", "max_wall_time")  # the rest are SLEQP's own
_UNO_TYPES = (int, float, bool, str)  # by their numbers in its C interface
_SMALL = 500  # variables and rows, with those substituted out
_MOST_FOR_EIGENVALUES = 16  # variables; on more, CasADi's eigenvalue iteration often gives up


def embedded_ipopt(given: Options, verbose: bool) -> Configured:
    ipopt = Ipopt(SEARCH_OPTIONS | for_ipopt(given, verbose))
    return Configured(ipopt, ipopt.options, (ipopt.set_up,))


def for_ipopt(given: Options, verbose: bool) -> dict[str, object]:
    """The user's options in the types that Ipopt's library takes."""
    try:
        options = ipopt_options({"print_level": 5} if verbose else {}, given)
        if error := refused_option(options):
            raise error
    except ValueError as error:
        raise SolverUnavailable(f"options: {error}") from None
    if given:  # some values, such as a linear solver that is not installed, are refused only by a solve
        _try_out("ipopt", {"ipopt": {"option_file_name": "", **options}})
    return options


def configure(name: str, given: Options, verbose: bool) -> Configured:
    """One of the plugins other than Ipopt."""
    own = _for_uno(given) if name == "uno" and given else given
    plugin = Plugin(name, {**_DEFAULTS[name], **(_VERBOSE[name] if verbose else {}), **own})
    if given:
        _try_out(name, plugin.casadi_options(1))
    return Configured(OnCompact(plugin), plugin.options, (plugin.set_up,))


def _try_out(plugin: str, options: Options) -> None:
    x = ca.SX.sym("x")
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            solver = ca.nlpsol("probe", plugin, {"x": x, "f": (x - 1) ** 2}, {**_PLAIN, **options})
            solver(x0=0)
    except RuntimeError as error:
        unknown = re.search("Unknown option.*", str(error))  # a list of other options follows it
        raise refused(plugin, unknown[0] if unknown else str(error).strip().splitlines()[-1]) from None
    if plugin == "ipopt" and solver.stats()["return_status"] == "Invalid_Option":
        raise refused("Ipopt", "this build lacks what one of them asks for, such as a linear solver")


def _for_uno(given: Options) -> dict[str, object]:
    """Uno ignores an option of an unknown name or of the wrong type, so ask its library for the types."""
    folder = Path(ca.__file__).parent
    uno = ctypes.CDLL(str(next(path for path in folder.glob("libuno.*") if path.suffix in (".so", ".dylib", ".dll"))))
    uno.uno_create_solver.restype = ctypes.c_void_p
    solver = ctypes.c_void_p(uno.uno_create_solver())
    numbers = {name: uno.uno_get_solver_option_type(solver, name.encode()) for name in given}
    uno.uno_destroy_solver(solver)
    options: dict[str, object] = {}
    for name, setting in given.items():
        if name != "preset" and numbers[name] < 0:
            raise refused("Uno", f"there is no option {name}")
        kind = str if name == "preset" else _UNO_TYPES[numbers[name]]
        if type(setting) is not kind and (type(setting), kind) != (int, float):
            raise refused("Uno", f"{name} takes a value of the type {kind.__name__}, not {setting!r}")
        options[name] = float(str(setting)) if kind is float else setting
    return options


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


@dataclass(frozen=True, eq=False)
class Plugin:
    """The back end for one of CasADi's `nlpsol` plugins."""

    name: str
    options: Options

    def set_up(self, problem: Subproblem, seconds: float) -> None:
        """Form the derivatives now, which the first solve would otherwise do."""
        if (compact := Compact(problem)).free.any():
            self._solver(compact, seconds)

    def __call__(self, compact: Compact, start: Vector, seconds: float) -> Attempt:
        end = time.monotonic() + seconds
        solver, clock = self._solver(compact, seconds)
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
        status, iterations, counts = report["return_status"], report["iter_count"], evaluations_in(report)
        if report["success"] and "limit" not in status.lower():  # SLEQP counts its iteration limit as success
            return Attempt("converged", point, status, iterations, evaluations=counts)
        claim: Claim = "infeasible" if "infeasible" in status.lower() else "failed"
        return Attempt(claim, point, TIMED_OUT if time.monotonic() >= end else status, iterations, evaluations=counts)

    def _fixed_limit(self, compact: Compact, seconds: float) -> float | None:
        """The time limit for Uno, which takes no callback. A new one needs a new set-up, so small problems get none."""
        small = len(compact.lower) + len(compact.rows) + len(compact.problem.program.defined) <= _SMALL
        if self.name != "uno" or small or math.isinf(seconds):
            return None
        return 2.0 ** math.floor(math.log2(max(seconds, 1e-6)))

    def _solver(self, compact: Compact, seconds: float) -> tuple[ca.Function, _Clock]:
        limit = self._fixed_limit(compact, seconds)

        def make() -> tuple[ca.Function, _Clock]:
            clock, options = _Clock(), self.casadi_options(len(compact.lower), limit)
            stopping = {} if self.name == "uno" else {"iteration_callback": clock}
            return ca.nlpsol("nlp", self.name, compact.symbols(), {**_PLAIN, **options, **stopping}), clock

        return compact.setup((self.name, repr(self.options), limit), make)

    def casadi_options(self, variables: int, limit: float | None = None) -> Mapping[str, object]:
        """The options as `nlpsol` takes them, with those that depend on the problem."""
        if self.name == "uno":
            return {"uno": {**({} if limit is None else {"time_limit": limit}), **self.options}}
        if self.name == "sleqp":
            own = dict(self.options)
            return {name: own.pop(name) for name in _OF_SLEQPS_INTERFACE if name in own} | {"sleqp": own}
        exact = variables <= _MOST_FOR_EIGENVALUES or self.options.get("hessian_approximation") == "exact"
        hessian = {"convexify_strategy": "eigen-reflect"} if exact else {"hessian_approximation": "limited-memory"}
        quiet = _QRQP if self.options["qpsol"] == "qrqp" else {}
        return {**hessian, "qpsol_options": quiet | {"error_on_fail": False}, **self.options}
