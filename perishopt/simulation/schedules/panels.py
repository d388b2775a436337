"""Running integrals by Fejér's rule, on panels that lead away from a delivery."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from perishopt.simulation.numerics import Array


@dataclass(frozen=True)
class Accuracy:
    points: int  # in each panel
    splits: int  # equal parts of a phase, before it is cut further
    depth: int  # panels that shrink geometrically toward a place where a law is not smooth

    @property
    def shrinking(self) -> Array:
        return 3.0 ** -np.arange(1, self.depth + 1)


ACCURACIES = (
    Accuracy(3, 1, 3),
    Accuracy(5, 1, 6),
    Accuracy(9, 2, 12),
    Accuracy(13, 4, 20),
    Accuracy(17, 16, 32),
    Accuracy(21, 64, 60),
)


@cache
def _fejer(count: int) -> tuple[Array, Array, Array]:
    """Chebyshev points in [0, 1], their weights as a column, and the matrix that integrates from 0 to each."""
    points = chebyshev.chebpts1(count)
    antiderivatives = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(points, count - 1)), lbnd=-1) / 2
    return (points + 1) / 2, antiderivatives.sum(0)[:, None], (chebyshev.chebvander(points, count) @ antiderivatives).T


class Panels:
    """For each delivery, the distances from 0 to the farthest of its `ends`, cut at every end and at `cuts`.

    `ends` and each of `cuts` have a row a delivery. Values on the panels have the shape (delivery, panel, point).
    """

    def __init__(self, ends: Array, cuts: list[Array], points: int) -> None:
        self._points, self._weights, self._matrix = _fejer(points)
        reach = ends.max(1, keepdims=True)
        inner = np.concatenate([ends[:, :0], *(np.broadcast_to(c, (len(ends), c.shape[1])) for c in cuts)], axis=1)
        inner = np.sort(np.where((inner > 0) & (inner < reach), inner, np.inf), axis=1)
        inner = np.minimum(inner[:, : np.isfinite(inner).sum(1).max(initial=0)], reach)
        edges = np.concatenate([ends, inner], axis=1)
        order = np.argsort(edges, axis=1, kind="stable")
        self._places = np.argsort(order, axis=1)[:, : ends.shape[1]]  # the panel that each end closes
        edges = np.take_along_axis(edges, order, 1)
        self.width = np.diff(edges, axis=1, prepend=0.0)[..., None]
        self.middle = edges[..., None] - self.width / 2
        self.distance = edges[..., None] - self.width * (1 - self._points)
        self._empty = self.width[..., 0] == 0

    def _in_panels(self, values: Array | float, weights: Array) -> Array:
        """Weighted sums over each panel's points, one for each column of `weights`."""
        sums = np.broadcast_to(values, self.distance.shape).reshape(-1, len(weights)) @ weights
        sums = sums.reshape(*self._empty.shape, weights.shape[1])
        sums *= self.width
        sums[self._empty] = 0.0  # a law may be infinite at the one point of a panel without width
        return sums

    def total(self, values: Array | float) -> Array:
        """The integral from 0 to each end."""
        return np.take_along_axis(self._in_panels(values, self._weights)[..., 0].cumsum(1), self._places, 1)

    def so_far(self, values: Array | float) -> Array:
        """The integral from 0 to each point."""
        running = self._in_panels(values, self._matrix)
        running[:, 1:] += self._in_panels(values, self._weights)[:, :-1].cumsum(1)
        return running

    def remaining(self, values: Array | float) -> Array:
        """The integral from each point to the farthest end. It is summed from there, so small values stay exact."""
        running = self._in_panels(values, self._matrix[::-1, ::-1].copy())
        running[:, :-1] += self._in_panels(values, self._weights)[:, :0:-1].cumsum(1)[:, ::-1]
        return running
