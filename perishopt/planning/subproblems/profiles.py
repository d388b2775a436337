"""An item's least f + λ·u as a function g of its cycle, sampled, with a lower estimate between the samples.

The estimate is that of the sandwich method, on a logarithmic scale of time: a convex function lies above the
extensions of the secants on either side, and a concave one above its chord. Where g may jump, it is the least of these.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from perishopt.instances.schema import given
from perishopt.instances.tables import Item
from perishopt.planning.subproblems.columns import PACKS, Column
from perishopt.planning.subproblems.counts import (
    columns_by_cycle,
    cycles_by_packs,
    follows_from_cycle,
    longest_cycle,
    with_cycle,
)
from perishopt.planning.subproblems.pricing import changed, solve_pricing
from perishopt.solvers.types import Mask, Vector

INFEASIBLE = 1e200  # stands for an infinite loss, so that it can be interpolated and summed
REACH = 1e5  # the longest and shortest cycle, relative to the item's usual one
EDGE = 3e-8  # how far inside a jump of g a sample is taken, so that the model agrees on its side
_SAME = 1e-9  # logarithms this close are of one cycle
_NOISE = 1e-10  # of a sample, relative to its gross loss
_MOST_TEETH = 40  # to sample at a time
_FINE = 0.04  # between the samples within a tooth, on the logarithmic scale
_OUTWARD = math.log(4.0)


class Profile:
    """`samples` has the best column at each cycle tried, or None where there is no feasible policy.

    With packs, g has a tooth for each number of them. Across teeth, the item without packs gives the estimate.
    """

    def __init__(self, item: Item, usual: float, multipliers: Vector) -> None:
        self.item, self.usual, self.multipliers, self.simulated = item, usual, multipliers, follows_from_cycle(item)
        self.samples: dict[float, Column | None] = {}
        self.failed: set[float] = set()
        self.without_packs: Profile | None = None
        rules = item.instance.ordering
        self.step = rules.step if rules else None
        if rules and rules.pack:
            self.without_packs = Profile(without_packs(item), usual, multipliers)

    def at(self, multipliers: Vector) -> "Profile":
        """A copy for another λ. Simulated samples don't depend on it, and are kept."""
        other = copy.copy(self)
        other.multipliers, other.samples = multipliers, {}
        other.without_packs = self.without_packs and self.without_packs.at(multipliers)
        other.add(self.samples.items() if self.simulated else ())
        return other

    def first_lengths(self) -> Vector:
        """A grid around the usual cycle, and both sides of the jumps that the instance shows."""
        grid = self.usual * 2.0 ** (np.arange(-20, 11) / 5 if self.simulated else np.arange(-7, 4) / 2)
        fixed = self.usual if given(self.item.instance.fix) else math.inf
        edges = [edge for edge in (longest_cycle(self.item), fixed) if edge < REACH * self.usual]
        return np.append(grid, np.outer(edges, [1 - EDGE, 1, 1 + EDGE]))

    def around(self, length: float) -> Vector:
        """The cycles that would sharpen the estimate at this one."""
        places = np.log(self.lengths)
        after = int(np.searchsorted(places, np.log(length)))
        if after in (0, len(places)):
            return np.exp(places[[0]] - _OUTWARD if after == 0 else places[[-1]] + _OUTWARD)
        return np.exp(np.linspace(places[after - 1], places[after], 9 if self.simulated else 4)[1:-1])

    def new(self, lengths: Iterable[float]) -> list[float]:
        """Those of some cycles that have not been tried, in whole steps if the item has a step."""
        wanted = np.array(list(lengths))
        if self.step:
            steps = wanted / self.step
            wanted = self.step * np.append(np.floor(steps + _SAME), np.ceil(steps - _SAME)).clip(1)
        known, found = np.log([*self.samples, *self.failed]), [0.0]
        for length in np.sort(wanted[np.abs(np.log(wanted)[:, None] - known).min(1, initial=1.0) > _SAME]).tolist():
            found += [length] * (length > found[-1] * (1 + 2 * _SAME))
        return found[1:]

    def add(self, samples: Iterable[tuple[float, Column | None]]) -> None:
        self.samples.update(samples)
        for name in ("lengths", "values", "estimate"):
            self.__dict__.pop(name, None)

    def column_at(self, length: float) -> Column | None:
        nearest = float(self.lengths[np.abs(self.lengths - length).argmin()])
        return self.samples[nearest] if abs(nearest / length - 1) <= 2 * _SAME else None

    @cached_property
    def lengths(self) -> Vector:
        return np.array(sorted(self.samples))

    @cached_property
    def values(self) -> Vector:
        columns = (self.samples[length] for length in self.lengths.tolist())
        return np.array([column.lagrangian(self.multipliers) if column else INFEASIBLE for column in columns])

    @cached_property
    def estimate(self) -> "Polyline":
        """On the logarithm of the cycle. Just around a sample it is that sample's value."""
        places, values = np.log(self.lengths), self.values
        (inner, skips), outer = self._sandwich(), values
        if (relaxed := self.without_packs) and np.array_equal(relaxed.lengths, self.lengths):
            below, outer = relaxed._sandwich()[0], relaxed.values
            inner = np.where((skips | (below[:, :3].min(1) > inner[:, :3].min(1)))[:, None], below, inner)
        if self.step:
            inner[np.diff(self.lengths) < 1.5 * self.step, :3] = INFEASIBLE
        ends = [min(np.log(self.usual / REACH), places[0] - 1), max(np.log(self.usual * REACH), places[-1] + 1)]
        first, last = (_tail(places[::way], outer[::way], end) for way, end in zip((1, -1), ends, strict=True))
        if self.step and self.lengths[0] < 1.5 * self.step:
            first = (INFEASIBLE, INFEASIBLE)
        kinks = np.append(places[:-1] + inner[:, 3] * np.diff(places), ends[1])
        x = np.column_stack([places[:, None] + _SAME * np.array([-0.2, -0.1, 0.1, 0.2]), kinks])
        y = np.column_stack(
            [[first[0], *inner[:, 2]], values, values, [*inner[:, 0], last[0]], [*inner[:, 1], last[1]]]
        )
        return Polyline(
            np.concatenate([[ends[0] - _SAME, ends[0]], x.ravel(), [ends[1] + _SAME]]),
            np.concatenate([[INFEASIBLE, first[1]], y.ravel(), [INFEASIBLE]]),
        )

    def _sandwich(self) -> tuple[Vector, Mask]:
        """The estimate in each interval between samples, and whether a whole tooth may lie inside that interval.

        An estimate has its values at the start, at a kink and at the end, and then the kink's share of the way.
        """
        columns, values = [self.samples[length] for length in self.lengths.tolist()], self.values
        gross = np.array([own.gross + own.use @ self.multipliers if own else 0.0 for own in columns])
        packs = np.array([own.counts.get(PACKS, 0) if own else np.nan for own in columns], dtype=float)
        pieces = [own and (own.case.storage, own.case.sides, own.counts.get(PACKS)) for own in columns]
        start, end, width = values[:-1], values[1:], np.diff(np.log(self.lengths))
        smooth = np.array([a is not None and a == b for a, b in pairwise(pieces)], dtype=bool)
        slope, noise = np.where(smooth, (end - start) / width, np.nan), _NOISE * (gross[:-1] + gross[1:]) / width
        # Where each neighbour's secant gets to, at the far end of the interval.
        from_left = start + np.append(np.nan, slope - noise)[:-1] * width
        from_right = end - np.append(slope + noise, np.nan)[1:] * width
        left, right = np.isfinite(from_left), np.isfinite(from_right)
        first, last = np.fmin(start, from_right), np.fmin(end, from_left)
        convex = smooth & (from_left < end) & (from_right < start)
        with np.errstate(all="ignore"):
            share = np.where(convex, (start - first) / (start - first + end - last), 0.5)
            kink = np.where(share < 0.5, start + share * (last - start), end + (1 - share) * (first - end))
        share = share.clip(0.3 * _SAME / width, 1 - 0.3 * _SAME / width)
        first, last = np.where(convex, start, first), np.where(convex, end, last)
        # Without a secant to go by, g is taken to change no faster than the cycle's square or its inverse.
        known = np.where(smooth, left | right, (left | (start >= INFEASIBLE)) & (right | (end >= INFEASIBLE)))
        rough = np.minimum(start, end) + np.where(start < end, gross[:-1], gross[1:]) * np.expm1(-2 * width)
        level = np.where(known, np.minimum(first, last), rough)
        first, last = np.where(known & smooth, first, level), np.where(known & smooth, last, level)
        inner = np.column_stack([first, np.where(convex, kink, (first + last) / 2), last, share])
        return inner, (np.nan_to_num(np.abs(np.diff(packs)), nan=2) > 1) & (width > 10 * EDGE)


def without_packs(item: Item) -> Item:
    """A relaxation: any order from one pack up."""
    rules = item.instance.ordering
    assert rules and rules.pack
    return changed(item, {"ordering.pack": None, "ordering.minimum": max(rules.pack, rules.minimum or 0.0)})


def _tail(places: Vector, values: Vector, end: float) -> tuple[float, float]:
    """The estimate just outside the first sample, and at the `end` beyond it. If g falls that way, it may go on."""
    if len(places) < 2 or not values[0] < values[1] < INFEASIBLE:
        return values[0], values[0]
    return values[0], values[0] + (values[1] - values[0]) * (end - places[0]) / (places[1] - places[0])


class Polyline:
    """A piecewise linear function, with a sparse table for its least value over a range."""

    def __init__(self, x: Vector, y: Vector) -> None:
        self.x, self.y, self.lowest = x, y, int(y.argmin())
        rows = [y]
        while (shift := 2 ** (len(rows) - 1)) < len(y):
            rows.append(np.minimum(rows[-1], np.append(rows[-1][shift:], np.full(shift, np.inf))))
        self._table = np.array(rows)
        self._from_left, self._from_right = -np.minimum.accumulate(y), np.minimum.accumulate(y[::-1])[::-1]

    def least(self, low: Vector, high: Vector) -> Vector:
        first, last = np.searchsorted(self.x, low), np.searchsorted(self.x, high)
        row = np.log2(np.maximum(last - first, 1)).astype(int)
        starts = (first.clip(max=len(self.x) - 1), (last - 2**row).clip(0))
        inside = np.where(last > first, np.minimum(*(self._table[row, start] for start in starts)), np.inf)
        return np.minimum(inside, np.minimum(np.interp(low, self.x, self.y), np.interp(high, self.x, self.y)))

    def below(self, levels: Vector) -> tuple[Vector, Vector]:
        """For each level, a range that holds all points at or below it."""
        levels = np.minimum(levels, INFEASIBLE / 2)
        first, last = np.searchsorted(self._from_left, -levels), np.searchsorted(self._from_right, levels, "right")
        return self.x[(first - 1).clip(0)], self.x[last.clip(max=len(self.x) - 1)]


def take_samples(wanted: Sequence[tuple[Profile, Iterable[float]]], screen: bool) -> int:
    """Sample each profile at some cycles, all in one batch. Returns how many samples are new."""
    new = [(own, own.new(lengths)) for own, lengths in wanted]
    new += [(own.without_packs, lengths) for own, lengths in new if own.without_packs]
    simulated = [(own, lengths) for own, lengths in new if own.simulated and lengths]
    found = columns_by_cycle([(own.item, np.array(lengths)) for own, lengths in simulated])
    for (own, lengths), columns in zip(simulated, found, strict=True):
        own.add(zip(lengths, columns, strict=True))
    searched = []
    for own, length in ((own, length) for own, lengths in new if not own.simulated for length in lengths):
        fixed = own.item.instance.fix.cycle_length
        if fixed is None or abs(length / fixed - 1) <= _SAME:
            searched.append((own, length))
        else:
            own.add([(length, None)])
    tasks = [(with_cycle(own.item, length), own.multipliers) for own, length in searched]
    for (own, length), pricing in zip(searched, solve_pricing(tasks, screen, explains=False), strict=True):
        if pricing.status in ("optimal", "infeasible"):
            own.add([(length, pricing.columns[0] if pricing.status == "optimal" else None)])
        else:
            own.failed.add(length)
    return sum(len(lengths) for _, lengths in new)


def sample_teeth(wanted: Sequence[tuple[Profile, Vector]], screen: bool) -> int:
    """Sample the teeth that hold some sampled cycles or lie between them: inside, and on both sides of each end."""
    requests = []
    for own, lengths in wanted:
        toothed = own.simulated and own.without_packs and not own.step
        packs = [column.counts[PACKS] for column in map(own.column_at, lengths.tolist() if toothed else ()) if column]
        if packs:
            few = max(packs) - min(packs) <= _MOST_TEETH
            counts = np.array(range(min(packs), max(packs) + 1) if few else packs, dtype=float)
            requests.append((own, np.setdiff1d(np.add.outer(counts, [-1, 0]), [0])))
    samples = []
    for (own, _), lasting in zip(requests, cycles_by_packs([(p.item, packs) for p, packs in requests]), strict=True):
        ends = lasting[np.isfinite(lasting) & (lasting > 0)]
        # The first teeth are the widest and the most curved.
        inside = [np.geomspace(a, b, min(2 + math.ceil(math.log(b / a) / _FINE), 20))[1:-1] for a, b in pairwise(ends)]
        samples.append((own, np.concatenate([ends * (1 - EDGE), ends * (1 + EDGE), *inside])))
    return take_samples(samples, screen)
