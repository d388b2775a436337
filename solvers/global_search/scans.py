"""The loss along one decision through an optimum, and its other dips."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perishopt.solvers.global_search.box import Box, Range
from perishopt.solvers.global_search.values import HARD, SLIGHT, Values
from perishopt.solvers.types import Indices, Vector

_NOISE = 1e-6  # of a loss's size


@dataclass(frozen=True)
class Scan:
    """The `points` differ in one `decision` alone, and are in its order. At the optimum it has this `value`."""

    axis: int
    decision: Range
    value: float
    points: Vector
    values: Values

    @property
    def levels(self) -> Vector:
        return self.points[:, self.axis]

    @cached_property
    def dips(self) -> Indices:
        """The local minima that the optimum does not stand for, with the constraints and without, the best first.

        Each step of a whole number counts too, since the other decisions have yet to follow it.
        """
        line, own = self.values, int(np.searchsorted(self.levels, self.value))
        found = {place for place in (own - 1, own + 1) if self.decision.whole and 0 <= place < len(self.points)}
        beyond = [[-np.inf if is_open else np.inf] for is_open in self.decision.open_ends]
        for weight in (0.0, HARD) if line.violation.any() else (0.0,):
            merit = line.merit(weight)
            padded = np.concatenate([beyond[0], merit, beyond[1]])
            for place in np.flatnonzero((merit < padded[:-2]) & (merit <= padded[2:])).tolist():
                noise = (line.error[place] + _NOISE) * line.size[place]
                ridge = merit[min(own, place) : max(own, place) + 1].max()
                is_apart = ridge > max(merit[own], merit[place]) + noise or line.case[place] != line.case[own]
                is_better = merit[place] < merit[own] - noise and not line.violation[place]
                if (is_apart or is_better) and _depth(padded, place + 1) > noise:
                    found.add(place)
        places = np.array(sorted(found), dtype=np.intp)
        return places[np.argsort(line.merit(SLIGHT)[places], kind="stable")]

    @property
    def falls(self) -> Vector:
        """How much lower than at each point the loss could be, if it went on as steeply up to a change of case.

        Where a constraint or a jump ends a case, its best point is its last one, which no scan hits.
        """
        loss, case, falls = self.values.loss, self.values.case, np.zeros(len(self.points))
        shares = self.decision.share_of(self.levels)
        for way in (slice(None), slice(None, None, -1)):
            with np.errstate(all="ignore"):
                gaps = np.diff(shares[way])
                fall = -np.diff(loss[way])[:-1] * gaps[1:] / gaps[:-1]
            ends_its_case = (case[way][1:-1] != case[way][2:]) & np.isfinite(fall)
            falls[way][1:-1] = np.maximum(falls[way][1:-1], np.where(ends_its_case, fall, 0.0))
        return falls

    def around_dips(self, most: int, subdivisions: int) -> Vector:
        """New points between the best dips and their neighbours."""
        steps = np.linspace(-1, 1, 2 * subdivisions + 1)
        levels = np.interp(self.dips[:most, None] + steps, np.arange(len(self.points)), self.levels).ravel()
        levels = np.setdiff1d(np.round(levels) if self.decision.whole else levels, self.levels)
        points = self.points[:1].repeat(len(levels), 0)
        points[:, self.axis] = levels
        return points

    def with_more(self, points: Vector, values: Values) -> "Scan":
        points = np.concatenate([self.points, points])
        order = np.argsort(points[:, self.axis])
        return replace(self, points=points[order], values=self.values.joined(values).take(order))


def scans_of(box: Box, point: Vector, lines: list[Vector], values: Values) -> list[Scan]:
    """`values` are those of all the `lines` through a point, one line after another."""
    ends = np.cumsum([len(line) for line in lines]).tolist()
    return [
        Scan(axis, box.ranges[axis], point[axis], line, values.take(slice(end - len(line), end)))
        for axis, (line, end) in enumerate(zip(lines, ends, strict=True))
    ]


def _depth(merit: Vector, place: int) -> float:
    """How far one must climb from a local minimum to reach a lower point."""
    lower = np.flatnonzero(np.append(merit[:place] <= merit[place], merit[place:] < merit[place]))
    before, after = lower[lower < place][-1:], lower[lower > place][:1]
    ridges = [*(merit[first : place + 1].max() for first in before), *(merit[place:last].max() for last in after)]
    return float(min(ridges, default=np.inf) - merit[place])
