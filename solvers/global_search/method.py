"""The global search: multi-level single linkage, with a search of the best optima's neighbours.

1. Sample the box.
2. Start a local solve from each good point that has no better point of its case near it (Rinnooy Kan and Timmer).
3. Double the sample until Boender and Rinnooy Kan's rule expects no further optimum.
4. From each of the best optima, and each basin that the caller knows of, move each decision along its whole range,
   and then several at once.

The search is a generator. It yields the points that it wants evaluated or solved from, and is sent the answers. So it
knows nothing of the model, and its caller can serve many searches with one batch.
"""

import math
from collections.abc import Generator
from dataclasses import astuple, dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from perishopt.solvers.global_search.box import Box, joint_moves
from perishopt.solvers.global_search.optima import Optima, Optimum
from perishopt.solvers.global_search.sampling import all_optima_found, critical_distance, isolation
from perishopt.solvers.global_search.scans import Scan, scans_of
from perishopt.solvers.global_search.values import HARD, SLIGHT, SOFT, Values
from perishopt.solvers.types import Indices, Vector

_LEADERS = 4  # the optima whose neighbours are tried
_NEARLY_FEASIBLE = 0.9  # the violation up to which a point may be a start
_MOST_STEPS = 64
_MOST_OF_ANYTHING = 16_384


class Evaluate(NamedTuple):
    """A request for the `Values` of some points."""

    points: Vector


class SolveFrom(NamedTuple):
    """A request for a local solve from each point, with its whole numbers held. The answer is a list of `Optimum`."""

    points: Vector


Steps = Generator[Evaluate | SolveFrom, Any, None]


@dataclass(frozen=True)
class Effort:
    """How much a search may spend. An evaluation costs far more in some models than in others."""

    sample: int  # points for each decision, at first
    largest_sample: int
    joint_moves: int  # evaluated around one optimum
    starts: int  # chosen at a time
    local_solves: int

    def times(self, factor: float) -> "Effort":
        """More or less of everything, as far as memory allows."""
        return Effort(*(min(math.ceil(factor * each), _MOST_OF_ANYTHING) for each in astuple(self)))


@dataclass
class BoxSearch:
    """After its `steps`, `optima` has all that was found. It may hold some from the start."""

    box: Box
    effort: Effort
    rng: np.random.Generator
    reduced: float = 0.25  # the best share of the sample, from which starts are chosen
    could_win: float = 0.5  # how far behind the best a start may lie, as a share of its own size
    subdivisions: int = 8  # of the step on each side of a dip
    optima: Optima = field(default_factory=Optima)
    basins: list[Vector] = field(default_factory=list)  # points that may lie near other optima, the best first
    local_solves: int = 0
    cut_short: bool = False  # whether the effort ran out before the stopping rule held

    def __post_init__(self) -> None:
        self._points, self._values = np.zeros((0, len(self.box))), Values(*[np.zeros(0)] * len(Values._fields))
        self._started, self._cases = self._points, np.zeros(0)
        self._explored: list[Optimum] = []
        self._scanned: list[Optimum] = []

    def steps(self) -> Steps:
        """Search until the stopping rule holds. After a better optimum has been added, it can go on from there."""
        count = 0 if len(self._points) else min(self.effort.sample * len(self.box), self.effort.largest_sample)
        while not self.cut_short:
            yield from self._enlarge_the_sample(count)
            while (yield from self._start_from_the_sample()):
                pass
            while not self.cut_short and (leader := self._next_leader()) is not None:
                lines = self.box.lines(leader)
                yield from self._try_neighbours(leader, lines, (yield Evaluate(np.concatenate(lines))))
            count = len(self._points)
            if all_optima_found(self.optima.most_in_a_case(), int(self.reduced * count)):
                return
            self.cut_short |= count >= self.effort.largest_sample

    def finer_steps(self, finer: Box) -> Steps:
        """Try the best optimum's neighbours once more, along the lines of a box whose levels lie closer together."""
        if (best := self.optima.best) is not None and best not in self._scanned:
            self._scanned.append(best)
            lines, values = finer.lines(best.point), []
            for line in lines:  # one at a time, to bound the memory
                values.append((yield Evaluate(line)))
            yield from self._try_neighbours(best.point, lines, reduce(Values.joined, values))

    def _enlarge_the_sample(self, count: int) -> Steps:
        """The lines through a known optimum are evaluated in the same batch."""
        if count:
            points, leader = self.box.sample(count, self.rng), self._next_leader()
            lines = [] if leader is None else self.box.lines(leader)
            values = yield Evaluate(np.concatenate([points, *lines]))
            self._points = np.concatenate([self._points, points])
            self._values = self._values.joined(values.take(slice(count)))
            if leader is not None:
                yield from self._try_neighbours(leader, lines, values.take(slice(count, None)))

    def _start_from_the_sample(self) -> Generator[Evaluate | SolveFrom, Any, bool]:
        """Solve from the best points that are linked to no better one. Says whether others are left."""
        ranked = self._promising(self._values, SOFT)[: int(self.reduced * len(self._points))]
        chosen = self._unlinked(self._points, self._values, ranked, critical_distance(len(self._points), len(self.box)))
        if self.cut_short or not len(chosen):
            return False
        starts, known = chosen[: self.effort.starts], len(self.optima)
        points, values = self._points[starts], self._values.take(starts)
        self.note_started(points, values.case)
        if self.box.whole.any():
            points, values = yield from self._stepped_down(points, values)
        yield from self._solve_from(points, sampled=True)
        return len(chosen) > len(starts) and len(self.optima) > known and not self.box.whole.any()

    def _promising(self, values: Values, weight: float, falls: Vector | float = 0.0) -> Indices:
        """The points from which a local solve could win, the best first. Near each, the loss may be less by `falls`."""
        merit, best = values.merit(weight), self.optima.best
        to_beat = min(values.merit(HARD).min(), best.loss if best else math.inf)
        with np.errstate(invalid="ignore"):
            could_win = merit - falls - self.could_win * values.size < to_beat
        places = np.flatnonzero(could_win & (values.violation < _NEARLY_FEASIBLE))
        return places[np.argsort(merit[places], kind="stable")]

    def _unlinked(self, points: Vector, values: Values, ranked: Indices, distance: float) -> Indices:
        """Those of the `ranked` points with no better one, earlier start or optimum of their case within `distance`."""
        taken = np.vstack([self._started, *(optimum.point for optimum in self.optima)])
        cases = np.concatenate([self._cases, [optimum.case for optimum in self.optima], values.case[ranked]])
        coordinates = self.box.coordinates(np.concatenate([taken, points[ranked]]))
        return ranked[isolation(coordinates[len(taken) :], coordinates[: len(taken)], cases) > distance]

    def _stepped_down(self, points: Vector, values: Values) -> Generator[Evaluate, Any, tuple[Vector, Values]]:
        """Steepest descent in the whole numbers, which a local solve holds. Points that meet are given once."""
        going = np.arange(len(points))
        for _ in range(_MOST_STEPS):
            steps = self.box.steps(points[going])
            trials = steps.reshape(-1, len(self.box))
            found = yield Evaluate(trials)
            merit = found.merit(HARD)
            best = merit.reshape(len(going), -1).argmin(1) + steps.shape[1] * np.arange(len(going))
            better = merit[best] < values.merit(HARD)[going]
            going, best = going[better], best[better]
            if not len(going):
                break
            points[going] = trials[best]
            for known, new in zip(values, found, strict=True):
                known[going] = new[best]
        distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
        return points[distinct], values.take(distinct)

    def _next_leader(self) -> Vector | None:
        """The next point whose neighbours are to be tried."""
        for optimum in self.optima.leaders(_LEADERS):
            if optimum not in self._explored:
                self._explored.append(optimum)
                return optimum.point
        return self.basins.pop(0) if self.basins else None

    def _try_neighbours(self, leader: Vector, lines: list[Vector], values: Values) -> Steps:
        """Solve from the other dips along each decision, the untried cases on the way, and the best joint moves."""
        scans = yield from self._zoomed(scans_of(self.box, leader, lines, values))
        points, values = (
            np.concatenate([scan.points for scan in scans]),
            reduce(Values.joined, (s.values for s in scans)),
        )
        firsts = np.cumsum([0, *(len(scan.points) for scan in scans)])
        dips = [first + place for first, scan in zip(firsts, scans, strict=False) for place in scan.dips.tolist()]
        options = [self._options(scan.axis, scan.value, scan.levels[scan.dips]) for scan in scans]
        falls = np.concatenate([scan.falls for scan in scans])
        ranked = self._promising(values, HARD, falls)
        ranked = ranked[~np.isin(values.case[ranked], [*self._cases, *(optimum.case for optimum in self.optima)])]
        places = np.union1d(np.array(dips, dtype=np.intp), ranked[np.unique(values.case[ranked], return_index=True)[1]])
        points, values, falls = points[places], values.take(places), falls[places]
        # Without a second dip or optimum, nothing suggests that moves pay together which do not pay alone.
        if dips or len(self.optima) > 1:
            moves = joint_moves(leader, options, self.effort.joint_moves, self.rng)
            if len(moves):
                points, values = np.concatenate([points, moves]), values.joined((yield Evaluate(moves)))
                falls = np.concatenate([falls, np.zeros(len(moves))])
        if not len(points):
            return
        chosen: dict[int, None] = {}
        for weight in (HARD, SOFT, SLIGHT):
            ranked = self._promising(values, weight, falls)
            ranked = ranked[~np.isin(ranked, list(chosen))][: 8 * self.effort.starts]
            # The dips of a ripple lie close together, so only a start that has all but been tried is left out.
            chosen |= dict.fromkeys(
                self._unlinked(points, values, ranked, 1e-4)[: -(-self.effort.starts // 2)].tolist()
            )
        starts = np.array(list(chosen), dtype=np.intp)
        self.note_started(points[starts], values.case[starts])
        yield from self._solve_from(points[starts], sampled=False)

    def _zoomed(self, scans: list[Scan]) -> Generator[Evaluate, Any, list[Scan]]:
        """The scans with more points around their best dips. From near its bottom, a local solve stays in a basin."""
        closer = [scan.around_dips(self.effort.starts, self.subdivisions) for scan in scans]
        if not any(map(len, closer)):
            return scans
        values, ends = (yield Evaluate(np.concatenate(closer))), np.cumsum([len(points) for points in closer]).tolist()
        return [
            scan.with_more(points, values.take(slice(end - len(points), end))) if len(points) else scan
            for scan, points, end in zip(scans, closer, ends, strict=True)
        ]

    def _options(self, axis: int, value: float, dips: Vector) -> list[float]:
        """The values that a decision may take in a joint move."""
        if self.box.whole[axis]:
            others = [value - 1, value + 1]
        else:
            others = [
                self.box.lower[axis],
                self.box.upper[axis],
                *(o.point[axis] for o in self.optima.leaders(_LEADERS)),
            ]
        values = np.clip([value, *dips[:2], *others], self.box.lower[axis], self.box.upper[axis])
        shares = self.box.ranges[axis].share_of(values)
        apart = isolation(shares[1:, None], shares[:1, None]) > (1e-6 if self.box.whole[axis] else 0.02)
        return values[1:][apart].tolist()

    def note_started(self, points: Vector, cases: Vector) -> None:
        """No other start will be chosen near these points."""
        self._started, self._cases = np.concatenate([self._started, points]), np.append(self._cases, cases)

    def _solve_from(self, points: Vector, sampled: bool) -> Steps:
        if len(points) and not self.cut_short:
            for optimum in (yield SolveFrom(points)):
                self.optima.add(optimum, sampled)
            self.local_solves += len(points)
            self.cut_short = self.local_solves >= self.effort.local_solves
