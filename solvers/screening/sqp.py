"""A trust-region SQP method with BFGS updates, run on many small NLPs at once.

It needs first derivatives only, and its QPs go to DAQP. Where the linearised rows cannot be met, they are relaxed as
Powell proposed: every violation shrinks by one factor. It gives up early, since Ipopt takes what it leaves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from perishopt.solvers.local.attempt import CLEARLY_INFEASIBLE
from perishopt.solvers.translation.mapped import Mapped
from perishopt.solvers.types import Indices, Mask, Vector

UNSETTLED, CONVERGED, STUCK = range(3)  # STUCK: no step reduces the violation
_MOST_ITERATIONS = 60
FLOOR = 0.1  # a variable's steps are measured relative to its size plus this
WIDE_RADIUS, NARROW_RADIUS = 0.7, 0.05
_FEASIBLE, _STATIONARY, _LEAST_GAIN = 1e-9, 1e-4, 1e-9
_NEARLY_FEASIBLE = 1e-2
_LEAST_CURVATURE, _RESTORING_CURVATURE = 1e-6, 1e-4

# For the NLPs at some sorted places, and a point of each: the objective and the rows, each with its slopes behind it.
Linearise = Callable[[Indices, Vector], Vector]


class Bounds(NamedTuple):
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector


@dataclass
class Runs:
    """Where each run ended, and the least objective of any feasible point on its way."""

    status: Indices
    point: Vector
    objective: Vector
    of_bounds: Vector  # multipliers, with CasADi's signs
    of_rows: Vector
    least: Vector


@cache
def available() -> bool:
    return bool(ca.has_conic("daqp"))


@lru_cache(maxsize=64)
def _qp_solver(columns: int, rows: int) -> Mapped:
    shapes = {"h": ca.Sparsity.dense(columns, columns), "a": ca.Sparsity.dense(rows, columns)}
    options = {"error_on_fail": False, "inputs_check": False, "daqp": {"primal_tol": 1e-11, "iter_limit": 100}}
    return Mapped(ca.conic("qp", "daqp", shapes, options))


def forget_qp_solvers() -> None:
    _qp_solver.cache_clear()


def _qp(
    hessian: Vector,
    gradient: Vector,
    matrix: Vector,
    row_lower: Vector,
    row_upper: Vector,
    lower: Vector,
    upper: Vector,
) -> tuple[Vector, Vector, Vector, Mask]:
    """The solutions, the multipliers of rows and bounds, and which solutions are feasible. `matrix` is transposed."""
    step, _, of_rows, of_bounds = _qp_solver(*matrix.shape[1:])(
        hessian, gradient, matrix, row_lower, row_upper, lower, upper
    )
    rows = (step[:, None] @ matrix)[:, 0]
    outside = np.concatenate([row_lower - rows, rows - row_upper, lower - step, step - upper], 1).max(1)
    return step, of_rows, of_bounds, outside <= _FEASIBLE + 1e-7 * _largest(rows)


def _restoring_step(
    matrix: Vector, excess: Vector, row_lower: Vector, row_upper: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Vector]:
    """The short step that shrinks every violation by one factor, as far as it can; and that factor, or NaN."""
    count, n = lower.shape
    zeros, hessian = np.zeros((count, 1)), np.diag([*[_RESTORING_CURVATURE] * n, 1.0])[None].repeat(count, 0)
    matrix = np.concatenate([matrix, -excess[:, None]], 1)
    bounds = (row_lower, row_upper, np.hstack([lower, zeros]), np.hstack([upper, zeros + 2]))
    step, _, _, solved = _qp(hessian, np.zeros((count, n + 1)), matrix, *bounds)
    return np.where(solved[:, None], step[:, :n], np.nan), np.where(solved, np.maximum(step[:, n], 1e-300), np.nan)


def minimise(linearise: Linearise, start: Vector, bounds: Bounds, radius: float = WIDE_RADIUS) -> Runs:
    """One run for each row of the arguments. `radius` bounds the first step."""
    count = len(start)
    runs = Runs(
        np.full(count, UNSETTLED),
        start.copy(),
        np.full(count, np.inf),
        np.zeros_like(start),
        np.zeros_like(bounds.row_lower),
        np.full(count, np.inf),
    )
    with np.errstate(all="ignore"):
        state = _State(linearise, start, bounds, radius)
        for _ in range(_MOST_ITERATIONS):
            if not len(state.places):
                break
            state.iterate(linearise, runs)
    return runs


def _largest(rows: Vector, least: float = 0.0) -> Vector:
    return np.maximum.reduce(np.abs(rows), 1, initial=least)


def lagrangian_slopes(table: Vector, of_rows: Vector) -> Vector:
    return table[:, 0, 1:] + (of_rows[:, None] @ table[:, 1:, 1:])[:, 0]


class _State:
    """The runs that are still going. Every attribute has a row for each."""

    def __init__(self, linearise: Linearise, start: Vector, bounds: Bounds, radius: float) -> None:
        self.places, self.x = np.arange(len(start)), start.copy()
        self.lower, self.upper, self.row_lower, self.row_upper = bounds
        self.table = linearise(self.places, start)
        self.excess, size = self._excess(self.table), np.abs(start) + FLOOR
        steepness = np.abs(self.table[:, 0, 1:] * size).max(1, initial=1.0, keepdims=True)
        self.hessian = np.eye(start.shape[1]) * (steepness / size**2)[:, None]
        self.radius, self.penalty = np.full(len(start), radius), np.zeros_like(self.row_lower)
        self._keep(np.asarray(np.isfinite(self.table).all((1, 2))))

    def _keep(self, going: Mask) -> None:
        if not going.all():
            index = np.flatnonzero(going)
            vars(self).update({name: array[index] for name, array in vars(self).items()})

    def _excess(self, table: Vector) -> Vector:
        rows = table[:, 1:, 0]
        return rows - np.minimum(np.maximum(rows, self.row_lower), self.row_upper)

    def iterate(self, linearise: Linearise, runs: Runs) -> None:
        self.size = np.abs(self.x) + FLOOR
        steepness = _largest(self.table[:, 0, 1:] * self.size, 1.0)
        self.step, self.left, of_bounds, self.of_rows = self._solve_qp(steepness)
        self.slope = np.vecdot(self.table[:, 0, 1:], self.step)
        self._keep(~self._ended(runs, steepness, of_bounds))
        if len(self.places):
            self._try_step(linearise)

    def _solve_qp(self, steepness: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        """The step, the share of the violation that it leaves, and the multipliers. Steps are in units of `size`."""
        size = self.size
        scaled, radius, rows = size / steepness[:, None], self.radius[:, None], self.table[:, 1:, 0]
        hessian = self.hessian * size[:, None] * scaled[:, :, None]
        hessian += _LEAST_CURVATURE * np.eye(size.shape[1])
        matrix = self.table[:, 1:, 1:].transpose(0, 2, 1) * size[:, :, None]
        low = np.maximum((self.lower - self.x) / size, -np.minimum(radius, 0.8))
        bounds = (self.row_lower - rows, self.row_upper - rows, low, np.minimum((self.upper - self.x) / size, radius))
        step, of_rows, of_bounds, solved = _qp(hessian, self.table[:, 0, 1:] * scaled, matrix, *bounds)
        left = np.zeros(len(step))
        if not solved.all():
            relaxed = np.flatnonzero(~solved)
            step[relaxed], left[relaxed] = _restoring_step(*(each[relaxed] for each in (matrix, self.excess, *bounds)))
            of_rows[relaxed], of_bounds[relaxed] = 0.0, 0.0
        return step * size, left, of_bounds / scaled, of_rows * steepness[:, None]

    def _ended(self, runs: Runs, steepness: Vector, of_bounds: Vector) -> Mask:
        """Record the runs that end here. Convergence is judged by the NLP's own conditions, whatever DAQP did."""
        objective, violation = self.table[:, 0, 0], _largest(self.excess)
        feasible = violation <= _FEASIBLE
        runs.least[self.places] = np.minimum(runs.least[self.places], np.where(feasible, objective, np.inf))
        converged = feasible & (np.abs(self.slope) <= _LEAST_GAIN * steepness)
        stuck = (violation > CLEARLY_INFEASIBLE) & (1 - self.left <= 1e-5 * np.minimum(self.radius, 1.0))
        lost = ~((self.radius > 1e-7) & np.isfinite(self.slope))
        if not (converged | stuck | lost).any():
            return lost
        on_bound = np.where(of_bounds < 0, self.x - self.lower, self.upper - self.x) <= 1e-7
        of_bounds = np.where(on_bound, of_bounds, 0.0)
        rows = self.table[:, 1:, 0]
        slack = np.where(self.of_rows < 0, rows - self.row_lower, self.row_upper - rows)
        converged &= ((self.of_rows == 0) | (slack <= 1e-6)).all(1)
        residual = _largest((lagrangian_slopes(self.table, self.of_rows) + of_bounds) * self.size)
        converged &= residual <= _STATIONARY * steepness
        ended = converged | stuck | lost
        places = self.places[ended]
        runs.status[places] = np.where(converged, CONVERGED, np.where(stuck, STUCK, UNSETTLED))[ended]
        runs.point[places], runs.objective[places] = self.x[ended], objective[ended]
        runs.of_bounds[places], runs.of_rows[places] = of_bounds[ended], self.of_rows[ended]
        return ended

    def _try_step(self, linearise: Linearise) -> None:
        old, restoring = self.table, self.left > 0
        trial = np.minimum(np.maximum(self.x + self.step, self.lower), self.upper)
        new, step = linearise(self.places, trial), trial - self.x
        curved = (self.hessian @ step[:, :, None])[:, :, 0]
        bend = np.vecdot(step, curved)

        # The merit is the objective plus a penalty on the violation; while the rows are relaxed, the violation alone.
        needed = 1.5 * np.abs(self.of_rows)
        self.penalty = np.maximum(needed, (needed + self.penalty) / 2)
        weight, penalty = ~restoring, np.where(restoring[:, None], 1.0, self.penalty + 1e-3)
        excess = self._excess(new)
        before, after = np.vecdot(penalty, np.abs(self.excess)), np.vecdot(penalty, np.abs(excess))
        foreseen, fallen = -np.vecdot(old[:, 0, 1:], step) - bend / 2, old[:, 0, 0] - new[:, 0, 0]
        expected, gained = before * (1 - self.left) + weight * foreseen, before - after + weight * fallen
        defined, noise = np.isfinite(new).all((1, 2)), 1e-14 * np.abs(old[:, 0, 0])
        ratio = np.where(defined, (gained + noise) / (np.abs(expected) + noise), -np.inf)
        # Along curved rows the merit refuses good steps (the Maratos effect), so near them the Lagrangian may judge.
        owed = np.vecdot(self.of_rows, self.excess)
        near = weight & defined & (_largest(excess) < _NEARLY_FEASIBLE) & (foreseen + owed > 0)
        by_lagrangian = (fallen + owed - np.vecdot(self.of_rows, excess)) / (foreseen + owed)
        ratio = np.where(near, np.maximum(ratio, by_lagrangian), ratio)
        accepted = ratio > 1e-3
        length = _largest(step / self.size)
        wider = np.minimum(np.maximum(self.radius, 3 * length), 20.0)
        self.radius = np.where(accepted, np.where(ratio > 0.5, wider, self.radius), length / 3)

        change = lagrangian_slopes(new - old, self.of_rows)
        self._update_hessian(step, change, curved, bend, defined & weight & (bend > 0) & (ratio > -20))
        if not accepted.all():
            rejected = np.flatnonzero(~accepted)
            trial[rejected], new[rejected], excess[rejected] = self.x[rejected], old[rejected], self.excess[rejected]
        self.x, self.table, self.excess = trial, new, excess

    def _update_hessian(self, step: Vector, change: Vector, curved: Vector, bend: Vector, usable: Mask) -> None:
        """Powell's damped BFGS. The matrix first shrinks, since BFGS is slow to forget the curvature of a far start."""
        found = np.vecdot(step, change)
        shrink = np.minimum(np.maximum(found / bend, 0.1), 1.0)
        curved, bend = curved * shrink[:, None], bend * shrink
        damping = np.where(found < 0.2 * bend, 0.8 * bend / (bend - found), 1.0)[:, None]
        change = damping * change + (1 - damping) * curved
        change, curved = change / np.sqrt(np.vecdot(step, change))[:, None], curved / np.sqrt(bend)[:, None]
        updated = self.hessian * shrink[:, None, None]
        updated += change[:, :, None] * change[:, None] - curved[:, :, None] * curved[:, None]
        self.hessian = np.where(usable[:, None, None], updated, self.hessian)
