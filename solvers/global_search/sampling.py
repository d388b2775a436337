"""Points that fill the unit cube, and the choice of starts among them."""

import math

import numpy as np

from perishopt.solvers.types import Vector

_SIGMA = 2.0  # Rinnooy Kan and Timmer's σ


def latin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Vector:
    strata = rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return (strata + rng.random(strata.shape)) / count


def isolation(ranked: Vector, taken: Vector, cases: Vector | None = None) -> Vector:
    """How far each point lies from the nearest that is better or already `taken`. The points come best first.

    The last two axes are the points and their coordinates. With `cases`, which has an entry for each taken point and
    then each ranked one, only points of the same case count.
    """
    others, count = np.concatenate([taken, ranked], -2), ranked.shape[-2]
    squares = np.vecdot(ranked, ranked)[..., None] + np.vecdot(others, others)[..., None, :] - 2 * ranked @ others.mT
    counted = np.tri(count, others.shape[-2], taken.shape[-2] - 1, dtype=bool)
    if cases is not None:
        counted &= cases[len(cases) - count :, None] == cases
    return np.sqrt(np.where(counted, squares, np.inf).min(-1, initial=np.inf).clip(0))


def critical_distance(count: int, dimension: int) -> float:
    """The radius of a ball that holds σ·ln(count) of `count` uniform points, as in multi-level single linkage."""
    volume = _SIGMA * math.log(count + 1) / count
    return float((math.gamma(1 + dimension / 2) * volume) ** (1 / dimension) / math.sqrt(math.pi))


def all_optima_found(optima: int, trials: int) -> bool:
    """Boender and Rinnooy Kan's stopping rule: w·(N − 1)/(N − w − 2) optima are expected, and that rounds to w."""
    return trials > optima + 2 and optima * (trials - 1) / (trials - optima - 2) < optima + 0.5
