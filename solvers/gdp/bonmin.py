"""Bonmin's branch and bound, from CasADi's wheel. It can crash when a node fails, so it runs in a child process."""

import contextlib
import faulthandler
import math
import multiprocessing
import os
import signal
import time
import warnings
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection

import numpy as np

from perishopt.solvers.local.attempt import Attempt, Claim
from perishopt.solvers.local.ipopt import QUIET, run_plugin
from perishopt.solvers.translation.program import Subproblem, Vector

_OPTIONS = QUIET | {
    "algorithm": "B-BB",
    "bb_log_level": 0,
    "nlp_log_level": 0,
    "nlp_failure_behavior": "fathom",
    "tol": 1e-9,
    "bound_relax_factor": 1e-10,
    "max_iter": 500,
    "cutoff_decr": 1e-8,
}
# Tried in turn while Bonmin crashes: each leads it through other nodes.
_VARIANTS: tuple[dict[str, str], ...] = (
    {"warm_start": "optimum"},
    {},
    {"warm_start": "optimum", "variable_selection": "most-fractional"},
)
_CLAIMS: dict[str, Claim] = {"SUCCESS": "converged", "INFEASIBLE": "infeasible"}
_GRACE = 2.0  # seconds past the limit in which Bonmin may still hand over its best point


def bonmin(problem: Subproblem, start: Vector, seconds: float) -> Attempt:
    """A back end that keeps whole numbers whole. They must not be scaled."""
    if not hasattr(os, "fork"):
        return _solve(problem, start, _VARIANTS[0], seconds)
    end = time.monotonic() + seconds
    for variant in _VARIANTS:
        left = max(end - time.monotonic(), 0.0)
        try:
            return _in_child(partial(_solve, problem, start, variant, left), left + _GRACE)
        except TimeoutError:
            return Attempt("failed", start, "out of time")
        except EOFError:
            continue
    return Attempt("failed", start, "Bonmin crashed")


def _in_child(work: Callable[[], Attempt], seconds: float) -> Attempt:
    """Raises `EOFError` if the child dies, and `TimeoutError`."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about other threads, whose locks the child never takes
        child = os.fork()  # not a `Process`, which a pool's worker may not start
    if child == 0:
        _serve(sender, work)
    sender.close()
    try:
        if not receiver.poll(seconds if seconds < 1e6 else None):
            raise TimeoutError
        return receiver.recv()
    finally:
        receiver.close()
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def _serve(sender: Connection, work: Callable[[], Attempt]) -> None:
    try:
        faulthandler.disable()
        with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere), contextlib.redirect_stderr(nowhere):
            for stream in (1, 2):  # Bonmin logs its nodes at any log level
                os.dup2(nowhere.fileno(), stream)
            sender.send(work())
    finally:
        os._exit(0)


def _solve(problem: Subproblem, start: Vector, variant: dict[str, str], seconds: float) -> Attempt:
    options = _OPTIONS | variant | ({"time_limit": max(seconds, 1e-3)} if math.isfinite(seconds) else {})
    settings = {"bonmin": options, "discrete": problem.program.integer.tolist(), "calc_multipliers": False}
    try:
        point, statistics = run_plugin("bonmin", settings, problem, np.clip(start, problem.lower, problem.upper))
    except RuntimeError as error:
        return Attempt("failed", start, str(error).splitlines()[-1].split(": ", 1)[-1])
    status = statistics["return_status"]
    return Attempt(_CLAIMS.get(status, "failed"), point, status.lower().replace("_", " "))
