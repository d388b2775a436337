"""The pricing subproblem of a supplier, z(λ) = min over T of K/T + Σᵢ min over mᵢ of gᵢ(mᵢ·T).

gᵢ is item i's `Profile`. Interval branch and bound on T finds where the profiles' lower estimates are least, which is a
bound on z. The profiles are then sampled there, which gives columns and sharpens the estimates, until the two meet.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from perishopt.instances.tables import Item
from perishopt.planning.subproblems.columns import PACKS, Column
from perishopt.planning.subproblems.counts import cycles_by_packs, is_discrete, longest_cycle
from perishopt.planning.subproblems.profiles import (
    EDGE,
    INFEASIBLE,
    REACH,
    Polyline,
    Profile,
    sample_teeth,
    take_samples,
)
from perishopt.planning.suppliers import Supplier
from perishopt.solvers.types import Vector

_PRECISION = 3e-7  # relative to the gross loss
_MOST_ROUNDS, _CANDIDATES = 40, 3
_FIRST_INTERVALS, _PARTS, _MOST_INTERVALS = 256, 6, 1500
_MOST_MULTIPLES, _MOST_PACKS = 64, 400
_FIRST_TEETH = 16  # the samples below the usual cycle whose teeth are sampled from the start
_ENDLESS = REACH / 10  # usual cycles
_NEARBY_STEPS = 8


@dataclass(frozen=True)
class SupplierTask:
    supplier: Supplier
    items: Sequence[Item]  # its members
    usual_cycles: Sequence[float]
    multipliers: Vector
    screen: bool


class SupplierPricing(NamedTuple):
    """A bound on z(λ), which is infinite if no cycle suits all items, and each item's columns with the best first."""

    value: float
    columns: list[list[Column]]


class _Intervals(NamedTuple):
    shortest: Vector
    longest: Vector
    bound: Vector


def price_supplier(task: SupplierTask) -> SupplierPricing:
    search = _CycleSearch(task)
    if not search.found:
        return SupplierPricing(math.inf if search.bound >= INFEASIBLE / 2 else -math.inf, [[] for _ in task.items])
    return SupplierPricing(search.bound, search.best_columns())


def list_supplier(task: SupplierTask, gap: float, most: int) -> tuple[list[list[Column]], bool]:
    """Each item's columns at up to `most` cycles, for plans within `gap` of the bound; and whether these are all."""
    return _CycleSearch(task).listed(gap, most)


def _best_multiples(estimate: Polyline, low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """For each range of log T, the least of the estimate over all multiples, and the multiple that gives it."""
    near = np.floor(np.exp(estimate.x[estimate.lowest] - low) + 1e-9).clip(1)
    beside = [estimate.least(low + np.log(multiple), high + np.log(multiple)) for multiple in (near, near + 1)]
    least, best = np.minimum(*beside), near + (beside[1] < beside[0])
    start, end = estimate.below(least)
    first, last = np.ceil(np.exp(start - high)).clip(1), np.floor(np.exp(end - low))
    many = last - first >= _MOST_MULTIPLES
    counts = np.where(many | ((first >= near) & (last <= near + 1)), 0, last - first + 1).clip(0).astype(int)
    owners = np.repeat(np.arange(len(low)), counts)
    multiples = first[owners] + np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
    values = estimate.least(low[owners] + np.log(multiples), high[owners] + np.log(multiples))
    better = values < least[owners]
    np.minimum.at(least, owners, values)
    better &= values == least[owners]
    best[owners[better]] = multiples[better]
    least[many] = np.minimum(least[many], estimate.least((low + np.log(first))[many], end[many]))
    return least, best


class _CycleSearch:
    """A finished search. `found` has the value and the columns at each cycle that all items can keep."""

    def __init__(self, task: SupplierTask) -> None:
        self.task, self.supplier, self.step = task, task.supplier, task.supplier.step
        pairs = zip(task.items, task.usual_cycles, strict=True)
        self.profiles = [Profile(item, usual, task.multipliers) for item, usual in pairs]
        self.found: dict[float, tuple[float, list[Column]]] = {}
        self.bound, self.best = -math.inf, INFEASIBLE / 2
        take_samples([(profile, profile.first_lengths()) for profile in self.profiles], task.screen)
        if all(profile.samples for profile in self.profiles):
            cheapest = (profile.column_at(profile.lengths[profile.values.argmin()]) for profile in self.profiles)
            self.gross = sum(column.gross + column.use @ task.multipliers for column in cheapest if column)
            usual = [own.lengths[(own.lengths <= own.usual * 1.01)] for own in self.profiles]
            sample_teeth(
                [(own, lengths[-_FIRST_TEETH:]) for own, lengths in zip(self.profiles, usual, strict=True)], task.screen
            )
            self._run()

    def _run(self) -> None:
        for _ in range(_MOST_ROUNDS):
            intervals = self._intervals(0.0)
            self.bound = float(intervals.bound.min(initial=self.best))
            promising = np.flatnonzero(intervals.bound < self.best - _PRECISION * self.gross)
            chosen: list[int] = []
            middles = self._middles(intervals.shortest, intervals.longest)
            while len(promising) and len(chosen) < _CANDIDATES:
                chosen.append(promising[intervals.bound[promising].argmin()])
                promising = promising[np.abs(np.log(middles[promising] / middles[chosen[-1]])) > 0.02]
            before = self.best
            if not chosen or not (self._try(_Intervals(*(part[chosen] for part in intervals))) or self.best < before):
                return

    def _estimates(self, shortest: Vector, longest: Vector) -> tuple[Vector, Vector]:
        """Each item's least estimate and its multiple, on the axes (item, range of T)."""
        low, high = np.log(shortest), np.log(longest)
        found = np.array([_best_multiples(profile.estimate, low, high) for profile in self.profiles])
        return found[:, 0], found[:, 1]

    def _bounds(self, shortest: Vector, longest: Vector) -> Vector:
        return self.supplier.cost / longest + self._estimates(shortest, longest)[0].sum(0)

    def _middles(self, shortest: Vector, longest: Vector) -> Vector:
        middles = np.sqrt(shortest * longest)
        return np.round(middles / self.step) * self.step if self.step else middles

    def _split(self, shortest: Vector, longest: Vector, parts: int) -> tuple[Vector, Vector]:
        edges = np.geomspace(shortest, longest + (self.step or 0.0), parts + 1, axis=1)
        if not self.step:
            return edges[:, :-1].ravel(), edges[:, 1:].ravel()
        first, after = (np.round(side / self.step).ravel() for side in (edges[:, :-1], edges[:, 1:]))
        return first[first < after] * self.step, (after[first < after] - 1) * self.step

    def _intervals(self, gap: float) -> _Intervals:
        """The ranges of T in which the estimate comes within `gap` of its least, or with a gap of the best value."""
        usual, done, least = np.array(self.task.usual_cycles), [], self.best
        ends = (self.step or usual.min() / REACH, max(usual.max(), self.step or 0.0) * REACH)
        shortest, longest = self._split(np.array(ends[:1]), np.array(ends[1:]), _FIRST_INTERVALS)
        while len(shortest):
            bounds = self._bounds(shortest, longest)
            alive = bounds < least + gap
            shortest, longest, bounds = shortest[alive], longest[alive], bounds[alive]
            at_middle = self._bounds(*[self._middles(shortest, longest)] * 2)
            least = least if gap else at_middle.min(initial=least)
            # While the estimate is far below the best value, it need not be minimised closely.
            doubt = min(self.best - least, 1e-2 * self.gross) + gap
            final = (at_middle - bounds <= max(_PRECISION / 3 * self.gross, doubt / 20)) | (
                longest < shortest * (1 + 1e-9)
            )
            final |= bounds >= least + gap
            final[np.argsort(np.where(final, np.inf, bounds))[_MOST_INTERVALS:]] = True
            done.append(np.array([shortest, longest, bounds])[:, final])
            shortest, longest = self._split(shortest[~final], longest[~final], _PARTS)
        found = np.hstack(done)
        return _Intervals(*found[:, found[2] <= least + gap])

    def _try(self, intervals: _Intervals) -> int:
        """Sample each item at and around its multiple of each interval's middle. Returns how many samples are new."""
        cycles, profiles = self._middles(intervals.shortest, intervals.longest), self.profiles
        estimates, multiples = self._estimates(intervals.shortest, intervals.longest)
        wanted = []
        for profile, lengths in zip(profiles, multiples * cycles, strict=True):
            # A tail is followed a step at a time, until the cycle is as good as endless.
            within = (profile.lengths[0] <= lengths) & (lengths <= profile.lengths[-1] * (1 + 1e-9))
            far = np.abs(np.log(profile.lengths[[0, -1]] / profile.usual)) > math.log(_ENDLESS)
            exact = within | far[(lengths > profile.usual).astype(int)]
            wanted.append((profile, np.concatenate([lengths[exact], *map(profile.around, lengths[within | ~exact])])))
        count = take_samples(wanted, self.task.screen)
        count += sample_teeth(list(zip(profiles, multiples * cycles, strict=True)), self.task.screen)
        for cycle, own_estimates, own_multiples in zip(cycles.tolist(), estimates.T, multiples.T, strict=True):
            values = self._record(cycle, own_multiples)
            if not self.step and (moved := self._before_jump(cycle, own_multiples, values - own_estimates)):
                count += take_samples(
                    [(p, [m * moved]) for p, m in zip(profiles, own_multiples, strict=True)], self.task.screen
                )
                self._record(moved, own_multiples)
        return count

    def _before_jump(self, cycle: float, multiples: Vector, excess: Vector) -> float | None:
        """If one item is far above its estimate, it has passed a jump. This is the cycle of its best sample nearby."""
        worst = int(excess.argmax())
        profile, place = (
            self.profiles[worst],
            int(np.searchsorted(self.profiles[worst].lengths, multiples[worst] * cycle)),
        )
        near = slice(max(place - 2, 0), place + 3)
        if excess[worst] < 0.9 * excess[excess < INFEASIBLE / 2].sum() or profile.values[near].min() >= INFEASIBLE:
            return None
        return float(profile.lengths[near][profile.values[near].argmin()] / multiples[worst])

    def _record(self, cycle: float, multiples: Vector) -> Vector:
        """Keep the sampled columns at these multiples of a cycle, if each item has one. Returns their values."""
        columns = [self._column(p, cycle, int(m)) for p, m in zip(self.profiles, multiples, strict=True)]
        values = np.array([own.lagrangian(self.task.multipliers) if own else INFEASIBLE for own in columns])
        if values.sum() < self.found.get(cycle, (INFEASIBLE / 2,))[0]:
            self.found[cycle] = (float(values.sum()), list(filter(None, columns)))
            self.best = min(self.best, float(values.sum()))
        return values - self.supplier.cost / cycle / len(columns)

    def _column(self, profile: Profile, cycle: float, multiple: int) -> Column | None:
        column = profile.column_at(multiple * cycle)
        if column and multiple * cycle > _ENDLESS * profile.usual:
            column = replace(column, attained=False)
        return column and self.supplier.deliver(column, cycle, multiple)

    def best_columns(self) -> list[list[Column]]:
        """Those of the best few sets of multiples; and with a step, whatever was sampled for the cycles nearby."""
        by_multiples: dict[tuple[int, ...], list[Column]] = {}
        for _, columns in sorted(self.found.values(), key=lambda found: found[0]):
            by_multiples.setdefault(tuple(own.delivery.multiple for own in columns if own.delivery), columns)
        each = [list(own) for own in zip(*list(by_multiples.values())[:_CANDIDATES], strict=True)]
        if self.step:
            steps = round(min(self.found, key=lambda cycle: self.found[cycle][0]) / self.step)
            for cycle in (self.step * count for count in range(max(steps - _NEARBY_STEPS, 1), steps + 2)):
                counts = [np.unique(np.round(profile.lengths / cycle).clip(1)) for profile in self.profiles]
                self._extend(each, cycle, counts)
        return each

    def _extend(self, each: list[list[Column]], cycle: float, multiples: Sequence[Vector]) -> None:
        """Add the sampled columns at these multiples of a cycle, but for those that a smaller multiple dominates."""
        new: list[list[Column]] = [[] for _ in each]
        for kept, profile, counts in zip(new, self.profiles, multiples, strict=True):
            for column in filter(None, (self._column(profile, cycle, int(count)) for count in counts)):
                if not any(old.loss <= column.loss and (old.use <= column.use).all() for old in kept[-2:]):
                    kept.append(column)
        for own, kept in zip(each, new, strict=True) if all(new) else ():
            own += kept

    def listed(self, gap: float, most: int) -> tuple[list[list[Column]], bool]:
        each: list[list[Column]] = [[] for _ in self.profiles]
        if not self.found or not len((intervals := self._intervals(gap)).bound):
            return each, False
        cycles, complete = self._cycles_in(intervals, gap)
        least = self._estimates(cycles, cycles)[0]
        room = self.best + gap - self.supplier.cost / cycles - least.sum(0)
        simulated = all(profile.simulated for profile in self.profiles)
        kept = np.argsort(-room, kind="stable")[: min((room >= 0).sum(), most if simulated else _CANDIDATES)]
        complete &= len(kept) == (room >= 0).sum()
        multiples = []
        for profile, own in zip(self.profiles, least, strict=True):
            found = [_multiples_below(profile, cycles[place], own[place] + room[place]) for place in kept]
            limit = _MOST_MULTIPLES if profile.simulated else _CANDIDATES
            complete &= all(len(counts) <= limit for counts in found)
            multiples.append([np.sort(counts[:limit]) for counts in found])
        lengths = [np.concatenate([[], *map(np.multiply, own, cycles[kept])]) for own in multiples]
        take_samples(list(zip(self.profiles, lengths, strict=True)), self.task.screen)
        for place, cycle in enumerate(cycles[kept].tolist()):
            self._extend(each, cycle, [own[place] for own in multiples])
        return each, complete

    def _cycles_in(self, intervals: _Intervals, gap: float) -> tuple[Vector, bool]:
        """Cycles to list, and whether the best plan is sure to have one of them."""
        shortest, longest = intervals.shortest.min(), intervals.longest.max()
        discrete, grid = all(map(is_discrete, self.task.items)), np.geomspace(shortest, longest, 200)
        if self.step:
            few = longest - shortest < _MOST_INTERVALS * self.step
            steps = np.arange(round(shortest / self.step), round(longest / self.step) + 1) if few else grid / self.step
            return self.step * np.unique(np.round(steps)), discrete and few
        if not discrete:
            return grid, False
        # With the packs and the multiples fixed, the best cycle is the longest: some item then runs out or expires.
        cycles, floor = [], sum(profile.estimate.y.min() for profile in self.profiles) + self.supplier.cost / longest
        for profile in self.profiles:
            reach = np.exp(profile.estimate.below(np.array(profile.estimate.y.min() + self.best + gap - floor))[1])
            enough = [own.counts[PACKS] for length, own in profile.samples.items() if own and length >= reach]
            counted = [own.counts[PACKS] for own in profile.samples.values() if own]
            packs = min(enough, default=max(counted))
            if (
                packs > _MOST_PACKS
                or reach > _MOST_MULTIPLES * shortest
                or not (enough or profile.values[-1] >= INFEASIBLE)
            ):
                return grid, False
            (ends,) = cycles_by_packs([(profile.item, np.arange(1.0, packs + 1))])
            ends = np.fmin(ends * (1 - EDGE), longest_cycle(profile.item))
            cycles.append(np.outer(ends, 1 / np.arange(1, reach / shortest + 1)).ravel())
        found = np.unique(np.concatenate(cycles))
        return found[(shortest <= found) & (found <= longest)], True


def _multiples_below(profile: Profile, cycle: float, level: float) -> Vector:
    """The multiples of a cycle at which the estimate is at most `level`, the best first."""
    start, end = np.exp(profile.estimate.below(np.array(level))) / cycle
    first, last = max(math.ceil(start), 1), math.floor(end)
    multiples = np.unique(np.linspace(first, last, max(min(last - first + 1, _MOST_INTERVALS), 0)).round())
    values = profile.estimate.least(*[np.log(multiples * cycle)] * 2)
    return multiples[np.argsort(values, kind="stable")[: (values <= level).sum()]]
