"""The sizes by which a program's rows are scaled."""

import numpy as np

from perishopt.solvers.translation.functions import Functions
from perishopt.solvers.types import Mask, Vector

_BIG_M = 100.0  # a slope in an integer variable beyond this many times those in the others does not set a row's size


def row_sizes(functions: Functions, integer: Mask, points: Vector, inputs: Vector, bounds: Vector) -> Vector:
    """For a batch of NLPs, each with two points: one to scale at, and one a little inside the variables' bounds.

    A slope can be all but infinite on a bound. `bounds` has the size of each row's larger finite bound.
    """
    jacobian, (count, rows) = functions.jacobian, bounds.shape
    entries = np.abs(jacobian.sparse(points.reshape(2 * count, -1), inputs.repeat(2, 0))[1].T)
    entries = np.where(entries < np.inf, entries, 0.0)

    def steepest(among: Mask) -> Vector:
        slopes = np.zeros((rows, 2 * count))
        np.maximum.at(slopes, jacobian.rows[among], entries[among])
        at, inside = slopes[:, ::2], slopes[:, 1::2]
        return np.where(inside > 0, np.minimum(at, inside), at)

    in_integers = integer[jacobian.columns]
    slope, continuous = steepest(np.ones_like(in_integers)), steepest(~in_integers)
    gentlest = np.full((rows, count), np.inf)
    np.minimum.at(gentlest, jacobian.rows, np.where(entries[:, ::2] > 0, entries[:, ::2], np.inf))
    without_m = np.where(continuous > 0, continuous, gentlest)
    size = np.where(functions.nonlinear[:, None] & (bounds.T > 0), np.maximum(bounds.T, 1e-3 * slope), slope)
    size = np.where(slope > _BIG_M * without_m, without_m, size)
    return np.where(size > 0, size, 1.0).T
