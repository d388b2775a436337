"""Newton's method on the optimality conditions, which spares Ipopt the last digits of a screened optimum."""

import numpy as np

from perishopt.solvers.screening.sqp import FLOOR, Bounds, Linearise, lagrangian_slopes
from perishopt.solvers.types import Vector

_STEPS, _LONGEST_STEP, _DIFFERENCE = 2, 1e-2, 1e-7


def refined(
    linearise: Linearise, x: Vector, of_bounds: Vector, of_rows: Vector, bounds: Bounds
) -> tuple[Vector, Vector, Vector]:
    """Points near optima, and their multipliers, made more exact. What is active stays active."""
    (count, n), (lower, upper, row_lower, row_upper) = x.shape, bounds
    nearer = np.where(x - lower <= upper - x, lower, upper)
    free = np.abs(x - nearer) > np.where(of_bounds == 0, 0.0, 1e-7)
    targets = np.where(of_rows < 0, row_lower, row_upper)
    active = ((of_rows != 0) | (row_lower == row_upper)) & np.isfinite(targets)
    x, of_rows = np.where(free, x, nearer), np.where(active, of_rows, 0.0)

    places, size = np.arange(count), np.abs(x) + FLOOR
    shifts = np.where(nearer == lower, _DIFFERENCE, -_DIFFERENCE) * size
    around = x[:, None] + shifts[:, None] * np.eye(n + 1, n, -1)
    tables = linearise(places.repeat(n + 1), around.reshape(-1, n))
    slopes = lagrangian_slopes(tables, of_rows.repeat(n + 1, 0)).reshape(count, n + 1, n)
    hessian, table = (slopes[:, 1:] - slopes[:, :1]) / shifts[:, :, None], tables[:: n + 1]

    unknown = np.hstack([free, active])
    system = np.zeros((*unknown.shape, unknown.shape[1]))
    system[:, :n, :n], system[:, n:, :n], system[:, :n, n:] = hessian.mT, table[:, 1:, 1:], table[:, 1:, 1:].mT
    inverse = np.linalg.pinv(np.where(unknown[:, None] & unknown[:, :, None] & np.isfinite(system), system, 0.0), 1e-12)
    for _ in range(_STEPS):
        residual = np.hstack([lagrangian_slopes(table, of_rows), table[:, 1:, 0] - targets])
        step = np.where(unknown, -np.vecdot(inverse, np.where(unknown, residual, 0.0)[:, None]), 0.0)
        step[~(np.abs(step[:, :n]) <= _LONGEST_STEP * size).all(1)] = 0.0
        x, of_rows = np.clip(x + step[:, :n], lower, upper), of_rows + step[:, n:]
        table = linearise(places, x)
    return x, np.where(free, 0.0, -lagrangian_slopes(table, of_rows)), of_rows
