"""Exact values and derivatives as NumPy arrays, for solvers that call back into Python."""

from collections import Counter
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from perishopt.solvers.backends.compact import Compact
from perishopt.solvers.local.attempt import Evaluations
from perishopt.solvers.translation.program import BatchFunction, Subproblem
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
        self._inputs, self._shape = compact.inputs, (len(compact.rows), len(compact.lower))
        self._calls: Counter[str] = Counter()
        self._latest: dict[BatchFunction, tuple[bytes, list[Vector]]] = {}

    @property
    def evaluations(self) -> Evaluations:
        return Evaluations(*(self._calls[name] for name in Evaluations._fields))

    def _call(self, function: BatchFunction, point: Vector, output: int) -> Vector:
        # Solvers ask for the objective and the rows one after the other, at one point.
        key = point.tobytes()
        if function not in self._latest or self._latest[function][0] != key:
            self._latest[function] = key, function(point[None], self._inputs)
        return self._latest[function][1][output][0].copy()

    def objective(self, point: Vector) -> float:
        self._calls["objective"] += 1
        return float(self._call(self._functions.values, point, 0)[0])

    def constraints(self, point: Vector) -> Vector:
        return self._call(self._functions.values, point, 1)

    def gradient(self, point: Vector) -> Vector:
        self._calls["gradient"] += 1
        return self._call(self._functions.slopes, point, 0)

    def jacobian(self, point: Vector) -> Vector:
        return self._call(self._functions.slopes, point, 1)

    def jacobianstructure(self) -> Positions:
        return self._functions.jacobian_positions

    def hessian(self, point: Vector, multipliers: Vector, objective_weight: float) -> Vector:
        """The lower triangle of the Lagrangian's Hessian."""
        self._calls["hessian"] += 1
        return self._call(self._functions.hessian[0], np.concatenate([point, [objective_weight], multipliers]), 0)

    def hessianstructure(self) -> Positions:
        return self._functions.hessian[1]

    def jacobian_matrix(self, point: Vector) -> sparse.csr_array:
        return sparse.csr_array((self.jacobian(point), self.jacobianstructure()), shape=self._shape)

    def hessian_matrix(self, point: Vector, multipliers: Vector, objective_weight: float) -> sparse.csr_array:
        """Both triangles of the Lagrangian's Hessian."""
        entries, (rows, columns) = self.hessian(point, multipliers, objective_weight), self.hessianstructure()
        off = rows != columns
        positions = (np.append(rows, columns[off]), np.append(columns, rows[off]))
        return sparse.csr_array((np.append(entries, entries[off]), positions), shape=(len(point), len(point)))


def first_derivatives(problem: Subproblem, _seconds: float) -> None:
    """The step of set-up that forms the gradient and the Jacobian."""
    Derivatives(Compact(problem))


def second_derivatives(problem: Subproblem, _seconds: float) -> None:
    """The step of set-up that forms the Hessian."""
    Derivatives(Compact(problem)).hessianstructure()
