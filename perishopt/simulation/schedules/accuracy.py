"""How finely the phases of a lot are cut, from a first look at a grid of lots to the check of a schedule."""

from dataclasses import dataclass

import numpy as np

from perishopt.simulation.numerics import Array


@dataclass(frozen=True)
class Accuracy:
    counts: tuple[int, ...]  # the numbers of cells in each piece, from which its totals are extrapolated
    splits: int  # equal pieces of a phase, before it is cut further
    depth: int  # pieces that shrink geometrically toward a place where a law is not smooth

    @property
    def cells(self) -> int:
        """In each piece, on all its meshes together."""
        return sum(self.counts)

    @property
    def shrinking(self) -> Array:
        return 3.0 ** -np.arange(1, self.depth + 1)


# Each has finer cells than the one before, so that their difference shows the error of a piece that neither splits.
ACCURACIES = (
    Accuracy((1, 2), 1, 3),
    Accuracy((1, 2, 4), 1, 6),
    Accuracy((1, 2, 4, 8), 2, 12),
    Accuracy((2, 4, 8, 16, 32), 4, 20),
    Accuracy((4, 8, 16, 32, 64), 16, 32),
    Accuracy((8, 16, 32, 64, 128), 64, 60),
)
