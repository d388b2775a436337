"""SciPy's SLSQP and trust-constr, fed with our derivatives."""

import time
import warnings

import numpy as np
from scipy import optimize, sparse

from perishopt.solvers.backends.compact import TIMED_OUT, Compact
from perishopt.solvers.backends.derivatives import Derivatives
from perishopt.solvers.local.attempt import Attempt
from perishopt.solvers.types import Mask, Vector

MOST_DENSE = 5000  # SLSQP keeps dense matrices, and cannot be stopped within an iteration
_ABOVE_GTOL = 4  # trust-constr has converged, with a violation above `gtol`, which we set to zero


class _Stopped(Exception):
    """The time is up."""


def slsqp(compact: Compact, start: Vector, seconds: float) -> Attempt:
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
        options={"ftol": 1e-13, "maxiter": 300},
    )


def trust_constr(compact: Compact, start: Vector, seconds: float) -> Attempt:
    model, count, size = Derivatives(compact), len(compact.rows), len(start)

    def hessian(x: Vector, multipliers: Vector, objective_weight: float) -> sparse.csr_array:
        entries, (rows, columns) = model.hessian(x, multipliers, objective_weight), model.hessianstructure()
        off = rows != columns
        positions = (np.append(rows, columns[off]), np.append(columns, rows[off]))
        return sparse.csr_array((np.append(entries, entries[off]), positions), shape=(size, size))

    rows = optimize.NonlinearConstraint(
        model.constraints,
        compact.row_lower,
        compact.row_upper,
        jac=lambda x: sparse.csr_array((model.jacobian(x), model.jacobianstructure()), shape=(count, size)),
        hess=lambda x, multipliers: hessian(x, multipliers, 0.0),
    )
    return _minimize(
        model,
        start,
        seconds,
        method="trust-constr",
        hess=lambda x: hessian(x, np.zeros(count), 1.0),
        bounds=optimize.Bounds(compact.lower, compact.upper),
        constraints=[rows] if count else [],
        # Its `gtol` test ignores the barrier, and would stop far from an active bound.
        options={"gtol": 0, "xtol": 1e-10, "barrier_tol": 1e-10, "initial_barrier_parameter": 1e-3, "maxiter": 500},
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
        return Attempt("failed", latest, TIMED_OUT)
    except (ValueError, RuntimeError) as error:  # from its linear algebra, on a singular or overflowing step
        return Attempt("failed", latest, str(error))
    if result.get("constr_violation", np.inf) <= 1e-9 and result.status == _ABOVE_GTOL:
        return Attempt("converged", result.x, "`xtol` termination condition is satisfied.", int(result.nit))
    return Attempt("converged" if result.success else "failed", result.x, result.message, int(result.nit))
