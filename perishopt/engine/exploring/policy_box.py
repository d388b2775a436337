"""An instance's policies as points of a box, which is all that the global search sees of them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from perishopt.engine.coarse.coarse_search import COARSE_CELLS, FINE_CELLS, ROUGHLY_EQUAL, CoarseSearch, Sample
from perishopt.engine.coarse.controls import free_controls
from perishopt.formulations.cases import CaseKey, case_codes
from perishopt.instances.fields import varies
from perishopt.instances.stocks.chain import Chain
from perishopt.simulation.batches import price_each
from perishopt.simulation.completion import Partial
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies
from perishopt.simulation.pricing import Priced, price_on
from perishopt.solvers.global_search.box import Box, Range
from perishopt.solvers.global_search.method import Effort
from perishopt.solvers.global_search.values import Values
from perishopt.solvers.translation.functions import grouped

_LENGTH, _SHARE, _STORAGE = "box.length", "box.share", "box.storage"  # no decision can have these names
_SAMPLED, _SCANNED = math.log(6), math.log(1000)  # how far a sample and the scan reach from the centre's cycle
_EVER_FINER, _FOLLOWED = (COARSE_CELLS, (32, 64), (96, 192), (256, 512)), 1e-3
_FEW = 16
_MOST_LEFT = 64.0  # usual orders


class Resolution(NamedTuple):
    """How closely the box is searched."""

    levels: int  # along a decision, on each of its two scales
    first_step: float  # of the scan of the cycle, relatively
    widest_step: float
    effort: Effort


# Elementary laws are smooth on a logarithmic scale of time, whereas a formula can have a feature of any width.
_ELEMENTARY = Resolution(8, 0.1, 0.35, Effort(32, 1024, 64, 8, 100))
_FORMULAS = Resolution(48, 0.005, 0.03, Effort(96, 4096, 2048, 16, 300))


class PolicyBox:
    """The decisions that the coarse grid varies. The stockout is a share of the cycle, to keep the two in order."""

    def __init__(self, coarse: CoarseSearch, centre: Sample) -> None:
        data, grid = coarse.problem.data, coarse.grid
        self.coarse, self.template = coarse, grid.policies
        self.resolution = _resolution(coarse)
        varied, count = {n for n, levels in self.template.decisions.items() if levels.size > 1}, self.resolution.levels
        self._end = grid.measures if data.instance.shortage else "stockout"
        self._storages = self.template.decisions.storage.ravel()
        ranges = {}
        if self._end in varied:
            ranges[_LENGTH] = _cycle_range(self._end, centre, coarse, self.resolution)
        if data.instance.shortage and "stockout" in varied:
            ranges[_SHARE] = Range.between(0.0, 1.0, count)
        if "storage" in varied:
            ranges[_STORAGE] = Range.between(0, len(self._storages) - 1, count, whole=True)
        for name, control in free_controls(data).items():
            most = control.highest if control.highest < math.inf else _MOST_LEFT * grid.scales.order
            ranges[name] = Range.between(control.lowest, most, count, control.integer)
            ranges[name] = replace(ranges[name], open_ends=(False, control.highest == math.inf))
        self.box = Box(ranges)
        self.cells = self._cells_that_follow(centre) if grid.may_ripple else COARSE_CELLS

    def _cells_that_follow(self, centre: Sample) -> tuple[int, int]:
        """Cells that are wider than the waves of a law would hide the dips of its ripple, and make up others."""
        policy = self.policies(self.point_of(centre)[None])
        for cells in _EVER_FINER:
            if price_on(self.coarse.problem.data, policy, cells, 1e-5).error[0] <= _FOLLOWED:
                break
        return cells

    def policies(self, points: Array) -> Partial:
        given = dict(zip(self.box.names, points.T, strict=True))
        decisions = {name: given.get(name, levels.ravel()[:1]) for name, levels in self.template.decisions.items()}
        if _LENGTH in given:
            decisions[self._end] = self.coarse.grid.whole(given[_LENGTH])
        if _SHARE in given:
            # A cycle that leaves stock over has no shortage.
            decisions["stockout"] = decisions[self._end] * np.where(given.get("ending_stock", 0) > 0, 1, given[_SHARE])
        if _STORAGE in given:
            decisions["storage"] = self._storages[given[_STORAGE].astype(int)]
        return replace(self.template, decisions=Policies(decisions))

    def point_of(self, sample: Sample) -> Array:
        start = sample.start
        stored = sample.priced.policies.storage[sample.index]
        end = start.get(self._end, 0.0)
        special = {
            _LENGTH: end,
            _SHARE: min(start["stockout"] / end, 1.0) if end else 1.0,
            _STORAGE: max([0, *np.flatnonzero(self._storages == stored)]),
        }
        return np.array([special[name] if name in special else start[name] for name in self.box.names], dtype=float)

    def best_between(self, like: Sample, shortest: float, longest: float) -> Sample | None:
        """A good policy among those with a cycle in this range; None if none can be simulated."""
        points = np.vstack([[self.point_of(like)] * _FEW, self.box.sample(8 * _FEW, np.random.default_rng(0))])
        if _LENGTH in self.box.names:
            points[:, self.box.names.index(_LENGTH)] = np.resize(np.geomspace(shortest, longest, _FEW), len(points))
        (priced,) = evaluate_each([Evaluation(self, points)])
        values = self.values(priced)
        best = int(np.lexsort((values.merit(0.0), values.violation.round(3), np.isinf(values.merit(0.0))))[0])
        return Sample(priced, best, float(values.loss[best])) if np.isfinite(values.merit(0.0)[best]) else None

    def on_fine_cells(self, samples: list[Sample], factors: Sequence[float]) -> Priced:
        """All the policies with their cycles stretched by the first factor, then by the second, and so on."""
        points, is_length = (
            np.array([self.point_of(sample) for sample in samples]),
            [name == _LENGTH for name in self.box.names],
        )
        policies = self.policies(np.vstack([points * np.where(is_length, factor, 1.0) for factor in factors]))
        return price_on(self.coarse.problem.data, policies, FINE_CELLS, 1e-5, self.coarse.needs_levels)

    def values(self, priced: Priced) -> Values:
        loss, violation = self.coarse.judge(priced, ROUGHLY_EQUAL)
        violation = np.where(violation <= 1e-9, 0.0, violation)
        if "ordering.pack" in priced.excess:  # a local solve makes the packs whole, at little cost
            violation = violation + 1e-9 * (priced.excess["ordering.pack"] > 1e-9)
        size = np.fmax(priced.gross, np.where(np.isfinite(loss), np.abs(loss), 0.0))
        return Values(loss, size, priced.error, violation, _case_numbers(priced))


def _resolution(coarse: CoarseSearch) -> Resolution:
    return _ELEMENTARY if coarse.problem.data.equations.is_elementary else _FORMULAS


def is_plain(coarse: CoarseSearch) -> bool:
    """Whether all laws are elementary, and demand is steady or rises to a level.

    A rising demand is not plain if it earns a profit, or can outrun a fixed output.
    """
    instance = coarse.problem.instance
    if _resolution(coarse) is not _ELEMENTARY or coarse.extension:
        return False
    demand, may_run_dry = instance.demand, any(link.phase.may_run_dry for link in coarse.problem.data.chain.links)
    if not demand.built_in() or any(map(varies, demand.entries().values())):  # its keys must tell its trend
        return False
    trends = [getattr(demand, key, 0.0) for key in ("slope", "curvature", "growth")]
    levels_off = min(trends) >= 0 and demand.ramp_end is not None
    return not any(trends) or (levels_off and instance.objective != "profit" and not may_run_dry)


def case_number(chain: Chain, key: CaseKey) -> float:
    code = np.array([*key.epochs, *key.order, *key.sides, key.leftover])
    return float(chain.code(key.storage) + code @ _case_weights(len(code)))


def _case_numbers(priced: Priced) -> Array:
    """A number for each policy that only those of its case share."""
    codes = case_codes(priced.data, priced.amounts())
    return np.asarray(priced.policies.storage + codes @ _case_weights(codes.shape[1]))


@cache
def _case_weights(count: int) -> Array:
    return np.random.default_rng(0).integers(2**40, size=count).astype(float)


def _cycle_range(end: str, best: Sample, coarse: CoarseSearch, resolution: Resolution) -> Range:
    """The times of the event `end` around the `best` policy's, up to the user's limit or the end of the coarse grid.

    The best cycle so far may be a freak, such as one in which nothing sells or one with a discount of its own. So the
    sample has the natural cycle too, and the scan reaches as far past each basin of the grid that it meets.
    """
    grid, limit = coarse.grid, coarse.problem.data.numbers.get("limits.cycle_length", math.inf)
    centre = min(best.start[end], limit)
    basins = [math.log(basin.policy[end] / centre) for basin in coarse.basins()]
    met = [0.0, *(offset for offset in basins if abs(offset) < _SCANNED)]
    offsets = np.union1d(-_scan(_SCANNED - min(met), resolution), _scan(_SCANNED + max(met), resolution))
    lengths = np.unique(np.minimum(centre * np.exp(offsets), min(limit, max(grid.times[-1], centre))))
    offsets, natural = np.log(lengths / centre), math.log(grid.centre / centre)
    first, last = np.clip([min(natural, 0) - _SAMPLED, max(natural, 0) + _SAMPLED], offsets[0], offsets[-1])
    shares = (offsets - first) / (last - first)
    return Range(lengths, shares, open_ends=(True, lengths[-1] < limit))


def _scan(reach: float, resolution: Resolution) -> Array:
    """The logarithms of the factors on a cycle, from 0 to beyond `reach`. The steps widen away from 0."""
    offsets, first, widest = [0.0], resolution.first_step, resolution.widest_step
    while offsets[-1] < reach:
        offsets.append(offsets[-1] + min(first + offsets[-1] * widest, widest))
    return np.array(offsets)


class Evaluation(NamedTuple):
    """A request to simulate some points roughly."""

    box: PolicyBox
    points: Array


def evaluate_each(requests: Sequence[Evaluation]) -> list[Priced]:
    """Requests of one size share their array operations, so each is padded to a round size."""
    found: dict[int, Priced] = {}
    for (cells, levels), places in grouped((box.cells, box.coarse.needs_levels) for box, _ in requests).items():
        tasks = []
        for box, points in (requests[place] for place in places):
            padded = np.resize(points, (-(-len(points) // 16) * 16, points.shape[1]))
            tasks.append((box.coarse.problem.data, box.policies(padded)))
        found |= zip(places, price_each(tasks, cells, 1e-5, levels), strict=True)
    return [found[place].take(slice(len(request.points))) for place, request in enumerate(requests)]
