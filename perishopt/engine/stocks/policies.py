"""The box of a system's decisions, and what the simulator makes of its points."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from perishopt.engine.extension import Extension
from perishopt.engine.stocks.samples import Sample, best_by_decade, dips, promise, samples_of
from perishopt.instances.stocks.description import CYCLE_LENGTH, Key, decision, label
from perishopt.instances.stocks.draws import FEWEST_NODES, draws_for
from perishopt.instances.stocks.structure import Structure
from perishopt.simulation.numerics import Array
from perishopt.simulation.stocks.accounts import accounts_of, settled_accounts
from perishopt.simulation.stocks.completion import Freedom, openings_of
from perishopt.simulation.stocks.cycle import TIME_SCALE
from perishopt.solvers.global_search.box import Box, Range

_LEVELS = 24  # of a decision, on each of its two scales
_DECADES = np.sinh(np.linspace(-2.4, 2.0, 45)) * 0.8  # of an open decision's levels, around its usual size
# The last scan through the best policy looks for narrow basins, in steps of 3% to 6%.
_FINE_LEVELS = 240
_FINE_STEP, _FINE_REACH = 0.013, 3.0  # in decades
# A sample aims at this relative error on few cells. Some of the best get more cells if they miss it.
_ROUGHLY, _CELLS, _MORE_CELLS, _MOST_REFINED = 1e-3, (6, 12), (24, 96), 16
# The first sample spans so many decades either way, with so many points for each decision.
_WIDEST, _WIDE_SAMPLE = 8.0, 128
# Two more are taken around the best policy in each decade of the cycle's length.
_CLOSER, _CLOSE_SAMPLE = (1.0, 0.4), 12


class PolicyBox:
    """A point has each decision that is not fixed, and one length for all runs of each phase whose length is chosen.

    The `open_keys`, which have no upper bound, come last. Their levels lie around those of the `centre`.
    The simulator moves a point as little as it can to close the cycle, and `samples` keeps what came of each.
    """

    def __init__(self, structure: Structure, rng: np.random.Generator) -> None:
        self.structure, self.draws = structure, draws_for(structure.system.laws, FEWEST_NODES)
        self.extension: Extension | None = None
        controls = {label(decision(word)): control for word, control in structure.system.decisions.items()}
        free = {key: each for key, each in controls.items() if each.lowest < each.highest}
        self._fixed = {key: each.lowest for key, each in controls.items() if key not in free}
        self._ranges = {
            key: Range.between(each.lowest, each.highest, _LEVELS, each.integer)
            for key, each in free.items()
            if not each.is_open
        }
        self._lengths: list[Key] = [("length", p.name) for p in structure.phases if p.is_chosen and p.runs[-1]]
        self.open_keys: list[Key] = [*self._lengths, *(key for key, each in free.items() if each.is_open)]
        self.keys: list[Key] = [*self._ranges, *self.open_keys]
        bounds = openings_of(structure) | dict.fromkeys(self._lengths, (0.0, math.inf))
        bounds |= {key: (each.lowest, each.highest) for key, each in free.items() if not each.integer}
        self._freedom, self._time_scale = Freedom(bounds, equations=True), 1.0
        # A stock that floats is mostly best kept touching 0, unless decay holds it at a level of its own.
        self._least_stock = [False, True] if structure.floating else [False]
        self.samples: dict[bytes, Sample] = {}
        self.centre, *self.other_scales = self._find_scales(rng)
        self._time_scale = self.centre.amount("cycle_length") if math.isfinite(self.centre.loss) else 1.0
        self.box = self._box_around(self.centre, self._ranges, _DECADES)

    def _find_scales(self, rng: np.random.Generator) -> list[Sample]:
        """The best policy in each dip of the loss over the decades of the cycle's length, the best first."""
        bounded = Box(self._ranges)

        def drawn(count: int) -> Array:
            return bounded.sample(count, rng) if len(bounded) else np.zeros((count, 0))

        def factors(count: int, decades: float) -> Array:
            """Half of the points keep the open decisions in proportion, or nearly so."""
            together, apart = rng.uniform(-1, 1, (count, 1)), rng.uniform(-1, 1, (count, len(self.open_keys)))
            return 10 ** np.where(rng.random((count, 1)) < 0.5, decades * (together + apart / 4), decades * apart)

        count = max(_WIDE_SAMPLE * min(len(self.keys), 4), 1)
        samples = self.evaluate(np.hstack([drawn(count), factors(count, _WIDEST)]))
        if best := best_by_decade(samples):
            self._least_stock = sorted({each.has_least_stock for each in sorted(best, key=promise)[:2]})
        for decades in _CLOSER if self.open_keys and best else ():
            points = np.repeat([self.point_of(each) for each in best], _CLOSE_SAMPLE, 0)
            inner = np.where(rng.random((len(points), 1)) < 0.5, points[:, : len(bounded)], drawn(len(points)))
            samples = self.evaluate(np.hstack([inner, points[:, len(bounded) :] * factors(len(points), decades)]))
            best = best_by_decade([*best, *samples])
        return sorted(dips(best), key=promise) or [min([*best, *samples], key=promise)]

    def fine_box(self, best: Sample, optima: Sequence[Sample]) -> Box:
        """The same decisions with levels that lie close together. The open ones reach past the scales of all optima."""
        ratios = [each.amount("cycle_length") / best.amount("cycle_length") for each in (best, *optima)]
        low, high = np.log10([min(ratios), max(ratios)]).clip(-_FINE_REACH, _FINE_REACH)
        finer = {
            key: each if each.whole else Range.between(each.levels[0], each.levels[-1], _FINE_LEVELS)
            for key, each in self._ranges.items()
        }
        return self._box_around(best, finer, np.arange(low - _FINE_REACH, high + _FINE_REACH, _FINE_STEP))

    def _box_around(self, centre: Sample, bounded: Mapping[str, Range], decades: Array) -> Box:
        """An open decision is a length or a level of stock. Its own value at the centre may be next to nothing."""
        peak = max(centre.amount(f"{stock}.peak") for stock in self.structure.system.stocks)
        shares, ranges = np.linspace(0, 1, len(decades) + 1), dict(bounded)
        for key in self.open_keys:
            usual = centre.amount("cycle_length") / 2 if key in self._lengths else peak
            levels = np.append(0.0, (usual if 0 < usual < math.inf else 1.0) * 10**decades)
            ranges[str(key)] = Range(levels, shares, open_ends=(False, True))
        return Box(ranges)

    def add_extension(self, extension: Extension | None) -> None:
        """From now on, samples are judged by a user's additions too. The earlier ones are judged again."""
        self.extension, known = extension, [*self.samples.values(), self.centre, *self.other_scales]
        batches = {id(each.accounts): each.accounts for each in known}
        judged = {key: samples_of(accounts, extension) for key, accounts in batches.items()}
        samples = [judged[id(each.accounts)][each.index] for each in known]
        self.centre, *self.other_scales = samples[len(self.samples) :]
        self.samples = dict(zip(self.samples, samples, strict=False))

    def evaluate(self, points: Array) -> list[Sample]:
        samples = self._completed(points, self._freedom, _CELLS)
        best = sorted(range(len(points)), key=lambda place: samples[place].merit)[:_MOST_REFINED]
        if rough := [place for place in best if samples[place].error > _ROUGHLY and samples[place].merit < math.inf]:
            for place, sample in zip(rough, self._on_more_cells([samples[each] for each in rough]), strict=True):
                samples[place] = sample
        self.samples |= dict(zip(map(np.ndarray.tobytes, points), samples, strict=True))
        return samples

    def _on_more_cells(self, samples: Sequence[Sample]) -> list[Sample]:
        """Samples of one batch, each completed again from where it stands."""
        completion = samples[0].accounts.completion.of_some(np.array([each.index for each in samples]))
        return samples_of(settled_accounts(completion, _ROUGHLY, _MORE_CELLS), self.extension)

    def stretched(self, sample: Sample, length: float) -> Sample:
        """A policy near a sample whose cycle has another length, as far as the decisions' bounds allow."""
        freedom = replace(self._freedom, targets={CYCLE_LENGTH: np.array([length])}, steps=40)
        return self._completed(self.point_of(sample)[None], freedom, _MORE_CELLS)[0]

    def steps_from(self, sample: Sample) -> list[Sample]:
        """The best policy after each step in a whole decision, with one other held while the rest close the cycle.

        Closing it with all of them would carry each out of a narrow basin that it lies in.
        """
        point, bounds, box = self.point_of(sample), self._freedom.bounds, self.box
        movers = [key for key in self.keys if key in bounds] if self.centre.accounts.completion.can_move else []
        steps = (point + step * axis for axis in np.eye(len(point))[box.whole] for step in (-1, 1))
        points = np.array([each for each in steps if ((box.lower <= each) & (each <= box.upper))[box.whole].all()])
        if len(movers) < 2 or not len(points):
            return []
        freedoms = (
            replace(self._freedom, bounds={k: ends for k, ends in bounds.items() if k != held}) for held in movers
        )
        tries = [self._completed(points, freedom, _CELLS) for freedom in freedoms]
        return [min(each, key=promise) for each in zip(*tries, strict=True)]

    def _completed(self, points: Array, freedom: Freedom, cells: tuple[int, int]) -> list[Sample]:
        """Each point under the better of the ways to close its cycle."""
        copies = len(self._least_stock)
        policies: dict[Key, Array] = {key: np.full(copies * len(points), each) for key, each in self._fixed.items()}
        policies |= dict(zip(self.keys, np.tile(points.T, copies), strict=True))
        chosen = sum((policies[key] for key in self._lengths), np.zeros(copies * len(points)))
        policies[TIME_SCALE] = np.where(chosen > 0, chosen, self._time_scale)
        freedom = replace(freedom, least_stock=np.repeat(self._least_stock, len(points)))
        tried = samples_of(accounts_of(self.structure, policies, self.draws, freedom, _ROUGHLY, cells), self.extension)
        if copies == 1:
            return tried
        return [min(tried[place :: len(points)], key=promise) for place in range(len(points))]

    def point_of(self, sample: Sample) -> Array:
        runs = [run for run in sample.accounts.runs if ("runs", run) in sample.choices]

        def coordinate(key: Key) -> float:
            if key not in self._lengths:
                return float(sample.policy[key])
            return float(np.mean([sample.amount(("length", run)) for run in runs if ("length", run[0]) == key] or 0.0))

        return np.array([coordinate(key) for key in self.keys])
