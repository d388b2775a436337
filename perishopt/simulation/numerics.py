"""Exact steps through cells with frozen rates, extrapolation to zero cell width, and roots.

Every function works on whole arrays of policies; the last axis runs over cells.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Amount = Array | float
MOST_STEPS, _STEPS_TO_BRACKET = 100, 3
_HUGE = 1e300
_STENCIL = np.arange(-2, 3)
_TO_POWERS = np.linalg.inv(np.vander(_STENCIL, increasing=True)).T


@cache
def cell_edges(count: int) -> Array:
    """Edges on [0, 1], crowded double-exponentially at both ends, where laws kink or blow up."""
    edges = 1 / (1 + np.exp(-1.5 * np.sinh(np.linspace(-3.5, 3.5, count + 1))))
    edges[0], edges[-1] = 0.0, 1.0
    return edges


@cache
def unit_cells(count: int) -> tuple[Array, Array]:
    """The middles and widths of those cells."""
    edges = cell_edges(count)
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def stacked(amounts: Sequence[Amount], axes: int = 0, last: bool = False) -> Array:
    """Amounts broadcast to at least so many `axes`, and then stacked on a new first or last one."""
    shape = np.broadcast(*amounts).shape
    shape = (1,) * (axes - len(shape)) + shape
    stack = np.empty((*shape, len(amounts)) if last else (len(amounts), *shape))
    for place, amount in enumerate(amounts):
        stack[(..., place) if last else place] = amount
    return stack


def growth_factors(z: Array) -> tuple[Array, Array]:
    """(e^z - 1)/z and (e^z - 1 - z)/z², without cancellation near 0."""
    small = np.abs(z) < 1e-3
    safe = np.where(small, 1.0, z)
    first = np.expm1(safe) / safe
    series = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120))
    return np.where(small, 1 + z * series, first), np.where(small, series, (first - 1) / safe)


def carry(start: Array | float, factor: Array, gain: Array) -> Array:
    """Solve y[k+1] = factor[k]·y[k] + gain[k] by doubling, which never divides by a vanishing product."""
    shape = np.broadcast(factor, gain, np.asarray(start)[..., None]).shape
    both, step = np.empty((2, *shape[::-1])), 1  # with the cells first, each slice is one block of memory
    both[0].T[...], both[1].T[...] = factor, gain
    factor, gain = both
    while step < len(gain):
        gain[step:] += factor[step:] * gain[:-step]
        np.minimum(factor[step:] * factor[:-step], _HUGE, out=factor[step:])
        step *= 2
    levels = np.empty((*shape[:-1], len(gain) + 1))
    levels[..., 0] = start
    levels[..., 1:] = (gain + factor * levels.T[0]).T
    return levels


def annuity(rate: Amount, start: Amount, end: Amount) -> Amount:
    """The present value of a flow of 1 between two times, at a continuous rate."""
    if not np.any(rate):
        return end - start
    return np.exp(-rate * start) * (end - start) * growth_factors(np.asarray(-rate * (end - start)))[0]


def extrapolate(estimates: Sequence[Amount], axes: int = 0) -> Array:
    """Romberg's table over halved cells: the best value, stacked on one of an order less."""
    column = stacked(estimates, axes)
    previous = column[0]
    for order in range(1, len(estimates)):
        previous, fine = column[-1], column[1:]
        column = fine + (fine - column[:-1]) / (4**order - 1)
    return np.array([column[0], previous])


def highest(levels: Array, count: int) -> Array:
    """The top of levels at cell edges; from a quartic if it lies inside a smooth piece of `count` cells."""
    place = levels.argmax(-1, keepdims=True)
    inside = np.abs(place[..., 0] % count - count / 2) <= count / 2 - 2
    if not inside.any():
        return levels.max(-1)
    around = np.take_along_axis(levels, (place + _STENCIL).clip(0, levels.shape[-1] - 1), -1)
    _, slope, bend, third, fourth = np.moveaxis(around @ _TO_POWERS, -1, 0)
    x = np.clip(-slope / (2 * bend), -1, 1)
    x = np.clip(-(slope + x * x * (3 * third + 4 * fourth * x)) / (2 * bend), -1, 1)
    rise = x * (slope + x * (bend + x * (third + x * fourth)))
    return around[..., 2] + np.where(inside & (bend < 0), rise, 0.0)


def find_root(
    function: Callable[[Array], tuple[Array, Amount]],
    start: Amount,
    low: Amount,
    high: Amount,
    tolerance: float,
    secant: bool = False,
) -> Array:
    """Newton's method with bisection, for increasing functions that return (value, slope).

    With `secant` the slope is only a first guess. `high` may be infinite. Where there is no root,
    the point at which the search gave up is returned.
    """
    return root_steps(function, start, low, high, tolerance, secant, MOST_STEPS)[0]


def root_steps(
    function: Callable[[Array], tuple[Array, Amount]],
    start: Amount,
    low: Amount,
    high: Amount,
    tolerance: float,
    secant: bool,
    steps: int,
) -> tuple[Array, Array]:
    """Some steps of `find_root`: the points reached, and which of them have settled."""
    value, slope = function(np.asarray(start))
    x, low, high = np.broadcast_arrays(start, low, high, value)[:3]
    done = np.zeros(x.shape, dtype=bool)
    older = last = np.full(x.shape, np.inf)
    untried = np.full(x.shape, secant)  # whether the end of the bracket toward which it moves may still be tried
    first_sign = np.sign(value)
    for step in range(steps):
        low, high = np.where(value < 0, x, low), np.where(value > 0, x, high)
        newton = x - value / slope
        trusted = (low <= newton) & (newton <= high) & np.isfinite(newton) & np.isfinite(slope)
        trusted &= np.isinf(high) | (np.abs(newton - x) <= older / 2)
        fallback = np.where(np.isinf(high), np.where(x > 0, x, 1.0), (low + high) / 2)
        if secant:  # without a root, bisection would creep toward an end for ever
            untried, end = untried & (np.sign(value) == first_sign), np.where(value > 0, low, high)
            leap = untried & ~trusted & np.isfinite(end) & (step >= _STEPS_TO_BRACKET)
            fallback, untried = np.where(leap, end, fallback), untried & ~leap
        new = np.where(done | (value == 0) | np.isnan(value), x, np.where(trusted, newton, fallback))
        older, last = last, np.abs(new - x)
        previous, x, done = x, new, done | (last <= tolerance * np.abs(x))
        if done.all():
            break
        before, (value, slope) = value, function(x)
        if secant:
            slope = np.where(last > 0, (value - before) / (x - previous), slope)
    return x, done
