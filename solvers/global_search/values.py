"""What some points are worth, and the merit by which they are ranked."""

from typing import NamedTuple

import numpy as np

from perishopt.solvers.types import Indices, Vector

# The weights of a violation in a merit. A local solve may mend it at next to no cost, at some, or not at all.
SLIGHT, SOFT, HARD = 0.01, 0.3, 100.0


class Values(NamedTuple):
    """Each field has an entry for each point. The `loss` of a point that cannot be evaluated is infinite."""

    loss: Vector
    size: Vector  # of the loss, with no term cancelling another
    error: Vector  # of the loss, relative to its size
    violation: Vector  # relative; 0 if the point is feasible
    case: Vector  # a code for the smooth piece of the problem that the point lies in

    def merit(self, weight: float) -> Vector:
        """The loss at its worst, with a penalty on the violation."""
        with np.errstate(invalid="ignore", over="ignore"):
            merit = self.loss + (self.error + weight * self.violation) * self.size
        return np.where(np.isfinite(merit), merit, np.inf)

    def take(self, index: Indices | slice) -> "Values":
        return Values(*(each[index] for each in self))

    def joined(self, other: "Values") -> "Values":
        return Values(*map(np.concatenate, zip(self, other, strict=True)))
