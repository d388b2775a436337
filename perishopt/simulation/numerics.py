"""Exact steps through cells with frozen rates, extrapolation to zero cell width, and roots.

Every function works on whole arrays of policies; the last axis runs over cells.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Amount = Array | float
MOST_STEPS, _STEPS_TO_BRACKET = 100, 3
TINY, _HUGE = 1e-300, 1e300
_MOST_EXPONENT = 100.0
_FEW = 6  # cells, up to which a loop over them is quicker than an operation along their axis
_STENCIL = np.arange(-2, 3)
_TO_POWERS = np.linalg.inv(np.vander(_STENCIL, increasing=True)).T


def stacked(amounts: Sequence[Amount], axes: int = 0, last: bool = False) -> Array:
    """Amounts broadcast to at least so many `axes`, and then stacked on a new first or last one."""
    shape = np.broadcast(*amounts).shape
    shape = (1,) * (axes - len(shape)) + shape
    stack = np.empty((*shape, len(amounts)) if last else (len(amounts), *shape))
    for place, amount in enumerate(amounts):
        stack[(..., place) if last else place] = amount
    return stack


def mean_growth(z: Array) -> Array:
    """(e^z - 1)/z, which is the mean of e^x from 0 to z."""
    return np.divide(np.expm1(z), z, out=np.ones(np.shape(z)), where=z != 0)


def mean_gain(z: Array, growth: Array) -> Array:
    """(e^z - 1 - z)/z² from the `mean_growth`, without cancellation near 0."""
    series = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120))
    return np.divide(growth - 1, z, out=series, where=np.abs(z) >= 1e-3)


def carry(start: Amount, growths: Array, gains: Array) -> Array:
    """Solve y[k+1] = exp(growths[k])·y[k] + gains[k], by the integrating factor unless that overflows."""
    if growths.shape[-1] <= _FEW:
        found, factors = [start], np.exp(growths)
        for cell in range(growths.shape[-1]):
            found.append(factors[..., cell] * found[-1] + gains[..., cell])
        return stacked(found, last=True)
    exponents = growths.cumsum(-1)
    factors = np.exp(exponents)
    gained = (gains / factors).cumsum(-1) + np.asarray(start)[..., None]
    levels = np.empty((*gained.shape[:-1], gained.shape[-1] + 1))
    levels[..., 0] = start
    np.multiply(factors, gained, out=levels[..., 1:])
    if (is_steep := np.abs(exponents) > _MOST_EXPONENT).any():
        rows = np.broadcast_to(is_steep.any(-1), gained.shape[:-1])
        growths, gains = (np.broadcast_to(each, gained.shape)[rows] for each in (growths, gains))
        levels[rows] = _by_doubling(levels[..., 0][rows], np.exp(growths), gains)
    return levels


def _by_doubling(start: Array, factor: Array, gain: Array) -> Array:
    """The same from the factors. It takes longer, but never divides by a vanishing product."""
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


def annuity(rate: Amount, span: Amount) -> Amount:
    """The present value of a flow of 1 that lasts for a span, at a continuous rate."""
    if not np.any(rate):
        return span + 0 * rate
    return span * mean_growth(np.asarray(-rate * span))


def extrapolate(estimates: Sequence[Amount], axes: int = 0) -> Array:
    """Romberg's table over halved cells: the best value, stacked on one of an order less."""
    if all(each is estimates[0] for each in estimates):  # it is exact
        return stacked([estimates[0]] * 2, axes)
    column = stacked(estimates, axes)
    previous = column[0]
    for order in range(1, len(estimates)):
        previous, fine = column[-1], column[1:]
        column = fine + (fine - column[:-1]) / (4**order - 1)
    return np.array([column[0], previous])


def highest(levels: Array, count: int) -> Array:
    """The top of levels at cell edges; from a quartic if it lies inside a smooth piece of `count` cells."""
    if count < len(_STENCIL) - 1:
        return reduce(np.maximum, levels.T).T if levels.shape[-1] <= _FEW else levels.max(-1)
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
    steps: int = MOST_STEPS,
) -> Array:
    """Newton's method with bisection, for increasing functions that return (value, slope).

    With `secant` the slope is only a first guess. `high` may be infinite. Where there is no root,
    the point at which the search gave up is returned.
    """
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
    return x
