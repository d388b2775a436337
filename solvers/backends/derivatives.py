"""Exact values and derivatives as NumPy arrays, for solvers that call back into Python."""

from functools import cached_property

import casadi as ca
import numpy as np

from perishopt.solvers.backends.compact import Compact
from perishopt.solvers.translation.program import BatchFunction
from perishopt.solvers.types import Indices, Vector

Positions = tuple[Indices, Indices]  # the row and column of each nonzero


class _Functions:
    """The compiled functions, which problems of one structure share."""

    def __init__(self, compact: Compact) -> None:
        self.x, self.p, self.f, self.g = (compact.symbols()[key] for key in "xpfg")
        jacobian = ca.jacobian(self.g, self.x)
        self.values = BatchFunction(self.x, self.p, [self.f, self.g])
        self.slopes = BatchFunction(self.x, self.p, [ca.gradient(self.f, self.x), _nonzeros(jacobian)])
        self.jacobian_positions = _positions(jacobian)

    @cached_property
    def hessian(self) -> tuple[BatchFunction, Positions]:
        weights = ca.SX.sym("weights", 1 + self.g.numel())
        triangle = ca.tril(ca.hessian(ca.dot(weights, ca.vertcat(self.f, self.g)), self.x)[0])
        return BatchFunction(ca.vertcat(self.x, weights), self.p, [_nonzeros(triangle)]), _positions(triangle)


def _nonzeros(matrix: ca.SX) -> ca.SX:
    return ca.vec(matrix.nz[:])


def _positions(matrix: ca.SX) -> Positions:
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


class Derivatives:
    """A compact problem's functions and their derivatives, under the names that cyipopt calls."""

    def __init__(self, compact: Compact) -> None:
        self._functions = compact.setup(_Functions, lambda: _Functions(compact))
        self._inputs = compact.inputs
        self._latest: dict[BatchFunction, tuple[bytes, list[Vector]]] = {}

    def _call(self, function: BatchFunction, point: Vector, output: int) -> Vector:
        # Solvers ask for the objective and the rows one after the other, at one point.
        key = point.tobytes()
        if function not in self._latest or self._latest[function][0] != key:
            self._latest[function] = key, function(point[None], self._inputs)
        return self._latest[function][1][output][0].copy()

    def objective(self, point: Vector) -> float:
        return float(self._call(self._functions.values, point, 0)[0])

    def constraints(self, point: Vector) -> Vector:
        return self._call(self._functions.values, point, 1)

    def gradient(self, point: Vector) -> Vector:
        return self._call(self._functions.slopes, point, 0)

    def jacobian(self, point: Vector) -> Vector:
        return self._call(self._functions.slopes, point, 1)

    def jacobianstructure(self) -> Positions:
        return self._functions.jacobian_positions

    def hessian(self, point: Vector, multipliers: Vector, objective_weight: float) -> Vector:
        """The lower triangle of the Lagrangian's Hessian."""
        return self._call(self._functions.hessian[0], np.concatenate([point, [objective_weight], multipliers]), 0)

    def hessianstructure(self) -> Positions:
        return self._functions.hessian[1]
