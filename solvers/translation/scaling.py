"""The sizes by which a program's rows are scaled."""

import numpy as np

from perishopt.solvers.translation.functions import Functions
from perishopt.solvers.types import Mask, Vector

_BIG_M = 100.0  # a slope in an integer variable beyond this many times those in the others does not set a row's size
_FLAT = 1e-3  # the least size of a nonlinear row, relative to its value


def row_sizes(functions: Functions, integer: Mask, points: Vector, inputs: Vector, bounds: Vector) -> Vector:
    """For a batch of NLPs, each with two points: one to scale at, and one a little inside the variables' bounds.

    A slope can be all but infinite on a bound. `bounds` has the size of each row's larger finite bound.
    """
    jacobian, (count, rows) = functions.jacobian, bounds.shape
    found = jacobian.sparse(points.reshape(2 * count, -1), inputs.repeat(2, 0))
    values, entries = (np.where(np.isfinite(each), np.abs(each), 0.0).T for each in found)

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
    # A curve that happens to be flat here, such as 1 - x^8 near 0, is steep elsewhere. Its own value says how steep.
    least = _FLAT * np.minimum(values[:, ::2], values[:, 1::2]) * functions.nonlinear[:, None]
    return np.where(size > 0, np.maximum(size, least), 1.0).T
