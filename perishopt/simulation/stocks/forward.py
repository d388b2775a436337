"""A run of a phase, followed forward from the levels at its start."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from perishopt.instances.stocks.balances import Balance
from perishopt.instances.stocks.description import RUN_START, label
from perishopt.instances.stocks.structure import PhaseEquations
from perishopt.simulation.expressions import ARRAYS, Known
from perishopt.simulation.integration.cells import Cells, Pieces, graded
from perishopt.simulation.integration.newton import Guesses
from perishopt.simulation.integration.runs import From, Run
from perishopt.simulation.numerics import Array


class ForwardRun(Run):
    """Every breakpoint cuts it, if only into an empty piece, so that its pieces are the model's segments.

    With `only`, it follows no more than those stocks and the ones on which they depend.
    """

    def __init__(
        self,
        phase: PhaseEquations,
        known: Known,
        start: Mapping[str, Array],
        length: Array,
        cells: int,
        only: set[str] | None = None,
        guesses: Guesses | None = None,
    ) -> None:
        self.phase, self.length = phase, length
        self.pieces = Pieces(phase.cuts.breakpoints, known, known[label(RUN_START)], length, keeps_empty=True)
        groups = phase.groups if only is None else tuple(groups_behind(phase, only))[::-1]
        anchors = {stock: From(amount) for stock, amount in start.items()}
        super().__init__(groups, Cells(self.pieces, graded(cells, phase.singular)), anchors, guesses, overshoots=True)

    @cached_property
    def offsets(self) -> Array:
        """For each breakpoint, on the first axis, how long after the run's start it comes."""
        return np.reshape([each + 0 * self.length for each in self.pieces.offsets.values()], (-1, len(self.length)))

    @property
    def is_reached(self) -> Array:
        """Whether the conditions of each piece hold at some moment of the run."""
        return np.asarray((self.pieces.spans > 0) | (self.length[:, None] == 0))

    def final_level(self, stock: str) -> Array:
        return self.paths[stock].reached if stock in self.paths else np.asarray(self.anchors[stock].level)

    def gap(self) -> Array:
        """What is left of `until` at the run's end. For a stock that is solved for a power of its level, in that."""
        phase = self.phase
        assert phase.gap
        if phase.target is None:
            return self.at_edges(phase.gap)[:, -1, -1].copy()
        return self.paths[phase.target[0]].last_root - ARRAYS.evaluate(phase.target_root, self.pieces.known)

    def guesses(self) -> dict[str, Array]:
        """The paths of the stocks that are not linear, from which a run of nearly the same length can start."""
        stocks = (stock for stock in self.paths if not self.phase.balances[stock].parts)
        return {stock: np.nan_to_num(self.paths[stock].mean, posinf=0.0).clip(0) for stock in stocks}


def groups_behind(phase: PhaseEquations, stocks: set[str]) -> Iterator[tuple[Balance, ...]]:
    """The groups on which some stocks depend, the last first."""
    needed = set(stocks)
    for group in reversed(phase.groups):
        if any(balance.stock in needed for balance in group):
            needed.update(*(balance.reads for balance in group))
            yield group
