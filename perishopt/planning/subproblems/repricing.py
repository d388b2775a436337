"""Move many blocks to their best case under given charges, by the screening method alone."""

from collections.abc import Sequence

import numpy as np

from perishopt.planning.subproblems.blocks import Block
from perishopt.solvers.local.multistart import Multistart
from perishopt.solvers.screening.batch import Batch
from perishopt.solvers.screening.screen import screen
from perishopt.solvers.translation.program import Program
from perishopt.solvers.types import Vector

_MOST_BLOCKS = 500  # in a batch


def best_under(program: Program, blocks: Sequence[Block], charges: Vector) -> list[tuple[int, Vector]]:
    """A case and a point for each block, which has a row of `charges`. It stays put if its own case is not solved."""
    found = []
    for first in range(0, len(blocks), _MOST_BLOCKS):
        part = slice(first, first + _MOST_BLOCKS)
        found += _best_under(program, blocks[part], charges[part])
    return found


def _best_under(program: Program, blocks: Sequence[Block], charges: Vector) -> list[tuple[int, Vector]]:
    counts = [len(block.cases) for block in blocks]
    inputs = np.array([block.inputs for block in blocks])
    np.add.at(inputs.T, blocks[0].charges, charges.T)  # a block has none yet, and two limits may charge one amount
    bounds = [np.vstack([getattr(b, side) for b in blocks]) for side in ("lower", "upper", "row_lower", "row_upper")]
    starts = np.repeat([block.point for block in blocks], counts, axis=0)
    lower, upper, row_lower, row_upper = bounds
    batch = Batch(program, inputs.repeat(counts, 0), lower, upper, row_lower, row_upper, np.zeros_like(lower))
    solved = screen(batch, [[]] * len(batch), starts, Multistart(starts=1))
    ends = np.cumsum(counts)[:-1]
    return [
        (int(losses.argmin()), points[losses.argmin()]) if losses[block.case] < np.inf else (block.case, block.point)
        for block, losses, points in zip(
            blocks, np.split(solved.objective, ends), np.split(solved.point, ends), strict=True
        )
    ]
