"""SciPy's SLSQP and trust-constr, fed with our derivatives."""

import io
import time
import warnings
from contextlib import redirect_stdout
from functools import partial

import numpy as np
from scipy import optimize

from perishopt.solvers.backends.compact import TIMED_OUT, Compact, OnCompact
from perishopt.solvers.backends.configured import Configured, Options, refused
from perishopt.solvers.backends.derivatives import Derivatives, first_derivatives, second_derivatives
from perishopt.solvers.local.attempt import Attempt, Claim
from perishopt.solvers.types import Mask, Vector

MOST_DENSE = 5000  # SLSQP keeps dense matrices, and cannot be stopped within an iteration
_ABOVE_GTOL = 4  # trust-constr has converged, with a violation above `gtol`, which we set to zero
_SLSQP = {"ftol": 1e-13, "maxiter": 300}
# Its `gtol` test ignores the barrier, and would stop far from an active bound.
_TRUST_CONSTR = {"gtol": 0, "xtol": 1e-10, "barrier_tol": 1e-10, "initial_barrier_parameter": 1e-3, "maxiter": 500}


class _Stopped(Exception):
    """The time is up."""


def slsqp(given: Options, verbose: bool) -> Configured:
    options = {**_SLSQP, **({"disp": True, "iprint": 2} if verbose else {}), **_accepted("SLSQP", given)}
    return Configured(OnCompact(partial(_slsqp, options)), options, (first_derivatives,))


def trust_constr(given: Options, verbose: bool) -> Configured:
    options = {**_TRUST_CONSTR, **({"verbose": 2} if verbose else {}), **_accepted("trust-constr", given)}
    return Configured(OnCompact(partial(_trust_constr, options)), options, (first_derivatives, second_derivatives))


def _accepted(method: str, options: Options) -> Options:
    """SciPy only warns of an option that it does not know, and meets a wrong value in the middle of a solve."""
    if options:
        try:
            with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", optimize.OptimizeWarning)
                optimize.minimize(lambda x: x @ x, [1.0], jac=lambda x: 2 * x, method=method, options=dict(options))
        except (optimize.OptimizeWarning, TypeError, ValueError, ArithmeticError) as error:
            raise refused(method, error) from None
    return options


def _slsqp(options: Options, compact: Compact, start: Vector, seconds: float) -> Attempt:
    if max(len(start), len(compact.rows)) > MOST_DENSE:
        return Attempt("failed", start, f"SLSQP is dense, and takes at most {MOST_DENSE} variables or rows", 0)
    model = Derivatives(compact)

    def constraint(mask: Mask) -> optimize.NonlinearConstraint:
        return optimize.NonlinearConstraint(
            lambda x: model.constraints(x)[mask],
            compact.row_lower[mask],
            compact.row_upper[mask],
            jac=lambda x: _dense_jacobian(model, x, len(mask))[mask],
        )

    equal = compact.row_lower == compact.row_upper
    return _minimize(
        model,
        start,
        seconds,
        method="SLSQP",
        bounds=optimize.Bounds(compact.lower, compact.upper),
        constraints=[constraint(mask) for mask in (equal, ~equal) if mask.any()],
        options=dict(options),
    )


def _trust_constr(options: Options, compact: Compact, start: Vector, seconds: float) -> Attempt:
    model, count = Derivatives(compact), len(compact.rows)
    rows = optimize.NonlinearConstraint(
        model.constraints,
        compact.row_lower,
        compact.row_upper,
        jac=model.jacobian_matrix,
        hess=lambda x, multipliers: model.hessian_matrix(x, multipliers, 0.0),
    )
    return _minimize(
        model,
        start,
        seconds,
        method="trust-constr",
        hess=lambda x: model.hessian_matrix(x, np.zeros(count), 1.0),
        bounds=optimize.Bounds(compact.lower, compact.upper),
        constraints=[rows] if count else [],
        options=dict(options),
    )


def _dense_jacobian(model: Derivatives, point: Vector, count: int) -> Vector:
    matrix = np.zeros((count, len(point)))
    matrix[model.jacobianstructure()] = model.jacobian(point)
    return matrix


def _minimize(model: Derivatives, start: Vector, seconds: float, **arguments: object) -> Attempt:
    end, latest = time.monotonic() + seconds, start

    def objective(point: Vector) -> float:
        nonlocal latest
        latest = point.copy()
        if time.monotonic() >= end:
            raise _Stopped
        return model.objective(point)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = optimize.minimize(objective, start, jac=model.gradient, **arguments)
    except _Stopped:
        return Attempt("failed", latest, TIMED_OUT, evaluations=model.evaluations)
    except (ValueError, RuntimeError) as error:  # from its linear algebra, on a singular or overflowing step
        return Attempt("failed", latest, str(error), evaluations=model.evaluations)
    if result.get("constr_violation", np.inf) <= 1e-9 and result.status == _ABOVE_GTOL:
        result.success, result.message = True, "`xtol` termination condition is satisfied."
    claim: Claim = "converged" if result.success else "failed"
    return Attempt(claim, result.x, result.message, int(result.nit), evaluations=model.evaluations)
