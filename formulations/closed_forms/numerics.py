"""Integrals and grid searches for the closed forms. They share no code with the model or the simulator."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import hyp1f1

from perishopt.formulations.closed_forms.form import NoOptimum

Array = NDArray[np.float64]
Floats = float | Array  # the formulas work on a number or on a whole grid

# Wide enough for any unit of time.
TIMES = np.concatenate([[0.0], np.logspace(-15, 15, 181)])
_ZOOM = np.linspace(0, 1, 17)


def moment(power: float, growth: float, start: Floats, end: Floats) -> Floats:
    """The integral of t^power·exp(growth·t) from `start` to `end`."""

    def from_zero(t: Floats) -> Floats:
        t = np.asarray(t, dtype=float)
        if not t.any():
            return t
        factor = hyp1f1(power + 1, power + 2, np.minimum(growth * t, 720)) if growth else 1.0
        return t ** (power + 1) / (power + 1) * factor

    return from_zero(end) - from_zero(start)


def grid_minimum(function: Callable[[Array], Floats], grid: Array, rounds: int = 9) -> tuple[Array, Array]:
    """The minimiser and the minimum along the last axis: the best grid point, then ever finer grids around it.

    The scan finds the right basin of a formula that has several, and a minimum on a bound exactly.
    """
    bound = grid[0]
    for _ in range(rounds + 1):
        values = np.nan_to_num(np.atleast_1d(function(grid)), nan=np.inf, posinf=np.inf, neginf=np.inf)
        grid = np.broadcast_to(grid, values.shape)
        least = values.min(-1)
        # Rounding must not lift a minimum off its lower bound, as in a shortage of 1e-16.
        on_bound = (grid[..., 0] == bound) & (values[..., 0] <= least + 4e-15 * np.abs(least))
        best = np.where(on_bound, 0, values.argmin(-1))[..., None]
        left, point, right = (
            np.take_along_axis(grid, np.clip(best + step, 0, grid.shape[-1] - 1), -1) for step in (-1, 0, 1)
        )
        grid = left * (1 - _ZOOM) + right * _ZOOM
    return point[..., 0], least


def grid_minimum_2d(
    function: Callable[[Array, Array], Floats], first: Array, second: Array, rounds: int = 9
) -> tuple[float, ...]:
    """The two arguments that minimise `function`, and the minimum."""

    def inner(x: Array) -> tuple[Array, Array]:
        return grid_minimum(lambda y: function(x[..., None], y), second, rounds)

    x, _ = grid_minimum(lambda x: inner(x)[1], first, rounds)
    y, value = inner(x)
    return float(x), float(y), float(value)


def require_finite_cycle(cost: Callable[[Floats, Floats], Floats], stocked: float, short: float) -> None:
    """Refuse a minimum that is only the end of the scan, or rounding noise on an asymptote."""
    best = float(cost(np.float64(stocked), np.float64(short)))
    longer = float(cost(np.float64(2 * stocked), np.float64(2 * short)))
    if stocked + short >= TIMES[-1] or longer <= best + 1e-13 * abs(best):
        raise NoOptimum("has no minimum here, since its cost keeps falling as the cycle grows")
    if stocked + short <= TIMES[1]:
        raise NoOptimum("has no minimum here, since its cost keeps falling as the cycle shrinks")
