"""The KKT residual of a point, with multipliers of our own, so that it means the same for every solver.

Write each equation, each finite side of a row and each finite bound as c(x) = 0 or c(x) ≤ 0. An inequality has the
slack s = max(−c, 0). The multipliers λ minimise ‖∇f + ∇cᵀλ‖² + ‖s∘λ‖², with λ ≥ 0 on the inequalities. The residual is
the largest entry of ∇f + ∇cᵀλ, of s∘λ and of the violations. No threshold decides which constraints are active.
"""

import math

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from perishopt.solvers.translation.program import BatchFunction, Subproblem
from perishopt.solvers.types import Mask, Vector

_MOST_EXCHANGES = 50
_RIDGE = 1e-14  # keeps the multipliers finite where the gradients of active constraints are dependent
_ROUNDING = 1e-12
_PATIENCE = 3


class KKTResidual:
    """The residual as a function of a subproblem's points. It is NaN where a derivative is not finite."""

    def __init__(self, problem: Subproblem) -> None:
        program = problem.program
        self._problem, self._free = problem, np.flatnonzero(problem.lower < problem.upper)
        self._gradient = BatchFunction(program.x, program.p, [ca.gradient(program.f, program.x)])
        self._jacobian = program.functions.jacobian

    def __call__(self, point: Vector) -> float:
        problem, free, jacobian = self._problem, self._free, self._jacobian
        gradient = self._gradient(point[None], problem.inputs)[0][0][free]
        rows, entries = (part[0] for part in jacobian.sparse(point[None], problem.inputs))
        slopes = sparse.csr_array((entries, (jacobian.rows, jacobian.columns)), shape=(len(rows), len(point)))
        slopes = sparse.vstack([slopes[:, free], sparse.eye_array(len(free))], format="csr")
        levels = np.append(rows, point[free])
        lower, upper = (
            np.append(problem.row_lower, problem.lower[free]),
            np.append(problem.row_upper, problem.upper[free]),
        )
        equal = lower == upper
        above, below = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower) & ~equal)
        normals = sparse.vstack([slopes[above], -slopes[below]], format="csr")
        signed = np.append(~equal[above], np.ones(len(below), dtype=bool))
        slacks = signed * np.maximum(np.append((upper - levels)[above], (levels - lower)[below]), 0.0)
        if not all(np.isfinite(part).all() for part in (gradient, normals.data, slacks)):
            return math.nan
        try:
            return max(least_residual(gradient, normals, slacks, signed), problem.judge(point)[1])
        except RuntimeError:  # a singular matrix, from numbers that overflow
            return math.nan


def least_residual(gradient: Vector, normals: sparse.csr_array, slacks: Vector, signed: Mask) -> float:
    """The residual at the least-squares multipliers, of which the `signed` ones may not be negative.

    They are found by block principal pivoting (Júdice and Pires). They keep their sign even if the exchanges are cut
    short, so a small residual always means a KKT point.
    """
    # Rows of one size keep the linear systems well conditioned, and change neither term.
    sizes = np.hypot(np.sqrt(normals.power(2).sum(axis=1)), slacks)
    sizes[sizes == 0] = 1.0
    normals, slacks = sparse.diags_array(1 / sizes) @ normals, slacks / sizes
    in_use = np.ones(len(slacks), dtype=bool)
    fewest, patience = math.inf, _PATIENCE
    for _ in range(_MOST_EXCHANGES):
        multipliers = np.zeros(len(slacks))
        multipliers[in_use] = _least_squares(gradient, normals[np.flatnonzero(in_use)], slacks[in_use])
        slopes = normals @ (gradient + normals.T @ multipliers)
        wrong = np.flatnonzero(signed & (np.where(in_use, multipliers, slopes) < -_ROUNDING))
        if not len(wrong):
            break
        fewest, patience = (len(wrong), _PATIENCE) if len(wrong) < fewest else (fewest, patience - 1)
        in_use[wrong if patience >= 0 else wrong[-1:]] ^= True  # one at a time cannot cycle
    multipliers[signed] = np.maximum(multipliers[signed], 0.0)
    return float(np.abs(np.append(gradient + normals.T @ multipliers, slacks * multipliers)).max(initial=0.0))


def _least_squares(gradient: Vector, normals: sparse.csr_array, slacks: Vector) -> Vector:
    """By the augmented system, which stays sparse where a variable enters many rows."""
    if not len(slacks):
        return slacks
    weights = sparse.diags_array(slacks**2 + _RIDGE)
    system = sparse.block_array([[-sparse.eye_array(len(gradient)), normals.T], [normals, weights]], format="csc")
    return splu(system).solve(np.append(-gradient, np.zeros(len(slacks))))[len(gradient) :]
