"""What a model needs to know of one simulated policy, to start from it and to place its mesh."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from perishopt.instances.stocks.description import ChoiceKey, Key, Run
from perishopt.simulation.numerics import Array
from perishopt.simulation.stocks.cycle import Cycle

_NEAR = 1e-2  # how close to its bound a level or a rule must come for its turning point to matter, relatively


@dataclass(frozen=True)
class Details:
    """One member of a cycle's batch. `values` and `choices` have the keys of the model's variables and disjunctions."""

    cycle: Cycle
    member: int

    def values(self) -> dict[Key, float]:
        cycle, member = self.cycle, self.member
        found = {key: float(each[member]) if np.ndim(each) else float(each) for key, each in cycle.known.items()}
        found |= {key: float(each[member]) for key, each in cycle.amounts.items()}
        for run, followed in cycle.runs.items():
            length = followed.length[member]
            found |= {("span", run, number): span for number, span in enumerate(followed.pieces.spans[member])}
            for place, offset in enumerate(followed.offsets[:, member].tolist()):
                found["cut", run, place] = min(max(offset, 0.0), length)
                found["overdue", run, place], found["early", run, place] = max(-offset, 0.0), max(offset - length, 0.0)
        return found

    def choices(self) -> dict[ChoiceKey, int]:
        return {key: int(codes[self.member]) for key, codes in self.cycle.choices.items() if codes[self.member] >= 0}

    def level(self, run: Run, segment: int, stock: str, share: float) -> float:
        """The level after a share of a segment."""
        followed = self.cycle.runs.get(run)
        if followed is None:
            return 0.0
        levels = followed.levels_at_edges(stock)[self.member, segment]
        return float(np.interp(share, followed.cells.spacing.edges.passed, levels))

    def turning_points(self) -> Iterator[tuple[Run, int, float]]:
        """Where, inside a segment, a stock is at its peak or turns near 0, or a rule comes near its bound."""
        amounts, member = self.cycle.amounts, self.member
        for run, followed in self.cycle.runs.items():
            paths = [followed.at_edges(tree)[member] for _, tree in followed.phase.rules]
            for stock in followed.paths:
                levels = followed.levels_at_edges(stock)[member]
                paths += [-levels, levels - amounts[f"{stock}.peak"][member]]
            shares = followed.cells.spacing.edges.passed
            for segment in np.flatnonzero(followed.pieces.spans[member] > 0).tolist():
                yield from ((run, segment, share) for path in paths for share in _tops(path[segment], shares))


def _tops(path: Array, shares: Array) -> Iterator[float]:
    """The inner maxima that come near 0 or pass it, each from a parabola."""
    rises, falls = path[1:-1] - path[:-2], path[1:-1] - path[2:]
    width = np.ptp(path[np.isfinite(path)]) if np.isfinite(path).any() else 0.0
    is_top = (rises >= 0) & (falls >= 0) & (rises + falls > 1e-12 * width) & (path[1:-1] > -_NEAR * width)
    for place in np.flatnonzero(is_top & np.isfinite(rises + falls)).tolist():
        shift = (rises[place] - falls[place]) / (rises[place] + falls[place]) / 2
        yield float(np.interp(place + 1 + shift, np.arange(len(shares)), shares))
