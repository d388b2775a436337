"""Seeded, space-filling starting points that already lie close to the constraints."""

from dataclasses import replace

import numpy as np

from perishopt.solvers.global_search.sampling import isolation, latin_hypercube
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Indices, Vector

_WIDEST = 50.0  # variables are scaled, so a start never needs to lie further out
_REPAIR_STEPS = 6
_MOST_ENTRIES = 4_000_000  # of the dense matrices that a repair forms for one point


def pool_size(starts: int) -> int:
    """How many points to sample, to choose that many starts from."""
    return max(starts, 2) + min(3 * max(starts, 2), 96)


def sample(problem: Subproblem, count: int, rng: np.random.Generator) -> Vector:
    """A Latin hypercube over the bounds, logarithmic where they are wide."""
    return placed(latin_hypercube(count, len(problem.lower), rng), problem.lower, problem.upper)


def placed(shares: Vector, lower: Vector, upper: Vector) -> Vector:
    """Points of the unit cube, moved between bounds."""
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 1.0) - 2.0)
    return lower + 0.25 * np.expm1(shares * np.log1p(np.minimum(upper - lower, _WIDEST) / 0.25))


def sample_far(problem: Subproblem, count: int, rng: np.random.Generator) -> Vector:
    """Points spread evenly over the bounds that `sample` does not reach; none if it reaches them all."""
    width = problem.upper - problem.lower
    wide = np.isfinite(width) & (width > _WIDEST)
    points = sample(problem, count, rng)
    points[:, wide] = problem.lower[wide] + width[wide] * latin_hypercube(count, int(wide.sum()), rng)
    return points if wide.any() else points[:0]


def repair(problem: Subproblem, points: Vector) -> Vector:
    """Move points toward the rows with damped Gauss-Newton steps that stay inside the bounds.

    Rows that cannot be met may lead a point far astray, so each keeps its least violation. The points of a
    problem that is too large for dense matrices stay as they are.
    """
    if max(len(problem.row_lower), len(problem.lower)) * len(problem.lower) > _MOST_ENTRIES:
        return points
    free = problem.lower < problem.upper
    lower, upper = problem.lower[free], problem.upper[free]
    points, best, least = points.copy(), points.copy(), np.full(len(points), np.inf)
    pending = np.arange(len(points))
    for steps_left in range(_REPAIR_STEPS, -1, -1):
        rows, jacobian = problem.program.linearise(points[pending], problem.inputs)
        excess = problem.excess(rows)
        violation = np.abs(excess).max(1, initial=0.0)
        better = (violation < least[pending]) | np.isinf(least[pending])
        best[pending[better]], least[pending[better]] = points[pending[better]], np.fmin(violation[better], np.inf)
        off = ~(violation <= 1e-3)
        if not (off.any() and steps_left):
            break
        pending, excess, jacobian = pending[off], excess[off], jacobian[off][:, :, free]
        here = points[pending][:, free]
        holding = (excess != 0) | (problem.row_lower == problem.row_upper)
        jacobian = np.where(holding[:, :, None], jacobian, 0.0)
        size = np.maximum(np.abs(jacobian).max(2, initial=0.0), 1.0)
        jacobian, excess = jacobian / size[:, :, None], excess / size
        broken = ~(np.isfinite(jacobian).all((1, 2)) & np.isfinite(excess).all(1))
        jacobian[broken], excess[broken] = 0.0, 0.0
        room = np.minimum(np.minimum(here - lower, upper - here), 1.0) + 1e-6
        transposed = jacobian.transpose(0, 2, 1)
        normal = transposed @ jacobian + np.eye(len(lower)) * (1e-6 / room[:, None, :])
        step = -np.linalg.solve(normal, transposed @ excess[:, :, None])[:, :, 0]
        # Where the rows overflow, retreat toward the lower bounds.
        step[broken] = -np.minimum(here - lower, _WIDEST)[broken]
        points[np.ix_(pending, free)] = here + np.clip(step, 0.9 * (lower - here), 0.9 * (upper - here))
    return best


def without_idle_rows(problem: Subproblem, rows: Vector) -> Subproblem:
    """Switch off rows that the case has made constant and true; they have no gradient to offer."""
    idle = (rows == rows[0]).all(0) & (np.abs(problem.excess(rows[0])) <= 1e-12) & (rows[0] == 0)
    lower, upper = np.where(idle, -np.inf, problem.row_lower), np.where(idle, np.inf, problem.row_upper)
    return replace(problem, row_lower=lower, row_upper=upper)


def spread(points: Vector, merit: Vector, taken: list[Vector]) -> Vector:
    """The points that can be evaluated, those first that lie furthest from any that is better or `taken`."""
    usable = np.isfinite(merit)
    ranked = points[usable][np.argsort(merit[usable])] if usable.any() else points
    return ranked[most_isolated(ranked, np.reshape(taken, (-1, points.shape[1])))]


def most_isolated(ranked: Vector, taken: Vector) -> Indices:
    """The order of the points by their `isolation`, on a scale that suits scaled variables."""
    return np.argsort(-isolation(np.arcsinh(4 * ranked), np.arcsinh(4 * taken)), axis=-1, kind="stable")
