"""The minimum of an explicit formula of a few decisions, by SciPy's differential evolution.

A truncated series often falls without end far from where it holds, and its author means the minimum nearby. So the
search starts with a wide box around the usual values, and narrows it for as long as the best point lies on an edge
that is no real bound, or at a pole.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from perishopt.instances.equations.trees import Control
from perishopt.simulation.numerics import Array
from perishopt.solvers.global_search.box import Range

Loss = Callable[[Mapping[str, Array]], Array]

_REACHES = (1e4, 100.0, 20.0, 8.0, 4.0, 2.5, 1.6, 1.25)  # how far a box extends, as a factor on the usual values
_LEVELS = 48
# The first stage finds the best basin, and the second converges in it.
_STAGES = (
    {"strategy": "rand1bin", "maxiter": 150, "tol": 1e-7},
    {"strategy": "best1bin", "maxiter": 600, "tol": 1e-15},
)
_NUDGE, _MOST_CHANGE = 1e-7, 1e-2  # relative: near a pole, so small a step changes the value by more than this


class Minimum(NamedTuple):
    point: dict[str, float]
    is_global: bool  # whether it is the best of the widest box


def interior_minimum(loss: Loss, bounds: Mapping[str, Control], usual: Mapping[str, float]) -> Minimum | None:
    """`loss` takes an array for each decision, and is not finite where they are not allowed."""

    def finite_loss(points: Array) -> Array:
        values = loss(dict(zip(bounds, points, strict=True))) + np.zeros(points.shape[1:])
        return np.where(np.isfinite(values), values, np.inf)

    with np.errstate(all="ignore"):
        for reach in _REACHES:
            ranges = [_range(control, usual[word], reach) for word, control in bounds.items()]
            point = _evolved(finite_loss, ranges, [usual[word] for word in bounds])
            point = _onto_bounds(finite_loss, point, list(bounds.values()))
            if _is_interior(point, ranges, list(bounds.values())) and _is_continuous(finite_loss, point):
                return Minimum(dict(zip(bounds, point.tolist(), strict=True)), reach == _REACHES[0])
            if not any(each.open_ends[1] for each in ranges):
                break
    return None


def _range(control: Control, usual: float, reach: float) -> Range:
    if math.isfinite(control.highest):
        return Range.between(control.lowest, control.highest, _LEVELS, control.integer)
    lowest = max(usual / reach, control.lowest)
    levels = np.geomspace(lowest, usual * reach + control.integer, _LEVELS)
    return Range(levels, np.linspace(0, 1, _LEVELS), control.integer, (lowest > control.lowest, True))


def _evolved(loss: Callable[[Array], Array], ranges: list[Range], start: list[float]) -> Array:
    """The search runs over the unit cube, on which each range is spread evenly."""
    from scipy.optimize import differential_evolution
    from scipy.stats.qmc import LatinHypercube

    def points(shares: Array) -> Array:
        return np.array([each.at(share) for each, share in zip(ranges, shares, strict=True)])

    rng = np.random.default_rng(0)
    population = LatinHypercube(len(ranges), rng=rng).random(40 + 20 * len(ranges))
    population[0] = [each.share_of(np.array(level)) for each, level in zip(ranges, start, strict=True)]
    options = {"rng": rng, "recombination": 0.9, "polish": False, "vectorized": True, "updating": "deferred"}
    for stage in _STAGES:
        cube = [(0, 1)] * len(ranges)
        found = differential_evolution(lambda shares: loss(points(shares)), cube, init=population, **stage, **options)
        if not math.isfinite(found.fun):
            break
        population = found.population
    return points(found.x)


def _onto_bounds(loss: Callable[[Array], Array], point: Array, bounds: list[Control]) -> Array:
    """The point with each decision moved to a bound of its own, where that is no worse."""
    for axis, control in enumerate(bounds):
        for end in filter(math.isfinite, (control.lowest, control.highest)):
            moved = np.where(np.arange(len(point)) == axis, end, point)
            point = moved if loss(moved) <= loss(point) else point
    return point


def _is_interior(point: Array, ranges: list[Range], bounds: list[Control]) -> bool:
    for level, each, control in zip(point, ranges, bounds, strict=True):
        edges = each.at(np.array([1e-3, 1 - 1e-3]))
        if (each.open_ends[0] and control.lowest < level <= edges[0]) or (each.open_ends[1] and level >= edges[1]):
            return False
    return True


def _is_continuous(loss: Callable[[Array], Array], point: Array) -> bool:
    """Whether the value is finite, and no pole: along each decision it hardly changes on at least one side.

    At a corner of the allowed region, a decision may be unable to move either way.
    """
    value, steps = loss(point), np.diag(_NUDGE * point)
    changes = np.abs([loss(point[:, None] + side * steps) - value for side in (-1, 1)]).min(0)
    return bool(np.isfinite(value) and np.all(np.isinf(changes) | (changes <= _MOST_CHANGE * abs(value) + 1e-6)))
