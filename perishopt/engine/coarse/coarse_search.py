"""A coarse pricing of policies over every time scale.

It gives the model its scales and some of its starts, shows where else an optimum could lie, and
finds objectives that improve without end.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perishopt.engine.coarse.borders import on_borders
from perishopt.engine.coarse.controls import surplus_may_pay
from perishopt.engine.coarse.scales import scales_of, scales_of_each
from perishopt.engine.coarse.start_grid import FAR, StartGrid, given_in
from perishopt.engine.extension import Extension
from perishopt.engine.problem import Problem
from perishopt.formulations.cases import CaseKey, case_codes, key_of
from perishopt.formulations.decisions import LEFT_OVER
from perishopt.simulation.batches import price_each
from perishopt.simulation.completion import Partial
from perishopt.simulation.numerics import Amount, Array
from perishopt.simulation.pricing import Priced, joined, price_on

COARSE_CELLS, FINE_CELLS = (12, 24), (48, 96, 192)
_ROUGH_ERROR = 1e-3  # above this, a far policy that could win is evaluated on the fine cells
_MOST_REFINEMENTS, _REFINED_AT_A_TIME = 4, 96
TIE = 1e-9  # relative difference below which two objectives count as equal
_MOST_ON_FINE_CELLS = 2000
_ROUGHLY_KEPT = 1e-3  # allowed for the balances, which a coarse root leaves slightly off
ROUGHLY_EQUAL = 1e-2
_MOST_EXCESS = 1e8  # a policy that costs this many times the cheapest is not worth a search
_NEARLY_FEASIBLE = 0.6  # how far a grid point can lie from a feasible policy between two of them
_MOST_IN_A_BATCH, _MOST_POLICIES_IN_A_BATCH = 128, 250_000  # their accounts take about 100 MB


@dataclass(frozen=True)
class Sample:
    """One priced policy."""

    priced: Priced
    index: int
    loss: float

    @cached_property
    def policy(self) -> dict[str, float]:
        return self.priced.policy(self.index)  # type: ignore[return-value]

    @property
    def gross(self) -> float:
        """The size of the loss, with no term cancelling another. Only the loss includes any charges."""
        return max(float(self.priced.gross[self.index]), abs(self.loss) if np.isfinite(self.loss) else 0.0)

    @cached_property
    def start(self) -> dict[str, float]:
        """The policy with the other values that a starting point needs."""
        return {name: float(amount[self.index]) for name, amount in self.priced.amounts().items()} | self.policy

    @cached_property
    def case(self) -> CaseKey:
        data, start = self.priced.data, self.start
        return key_of(data, str(start["storage"]), case_codes(data, start).tolist())

    def could_beat(self, incumbent: float) -> bool:
        """Whether a policy near this one could, with a wide margin since the grid is coarse."""
        return self.loss - 0.5 * self.gross < incumbent


class CoarseSearch:
    """`complete` says whether it can judge every rule."""

    def __init__(
        self,
        problem: Problem,
        extension: Extension | None = None,
        grid: StartGrid | None = None,
        priced: Priced | None = None,
        cells: Sequence[int] = COARSE_CELLS,
    ) -> None:
        """`priced` is the grid, if that has been priced already."""
        self.problem, self.extension, self._cells = problem, extension, cells
        self.complete = extension is None or extension.complete
        self.grid = grid or StartGrid(problem.data, scales_of(problem.data), extension is not None)
        self.priced = priced or self.price_policies(self.grid.policies)
        borders = on_borders(self.grid, self.priced, self.price_policies, lambda priced: self.judge(priced, np.inf))
        if borders:
            self.priced = joined([self.priced, borders])
        self.loss, self.violation = self.judge(self.priced, ROUGHLY_EQUAL)
        self._refine_far_contenders()
        self.feasible = self.violation <= 1e-9
        self.height = self.priced.policies[self.grid.measures]
        self.place = np.searchsorted(self.grid.times, self.height * (1 - 1e-9)).clip(max=len(self.grid.times) - 1)
        self.at_end = (self.priced.policies.cycle_length <= 2 * self.grid.shortest) | (self.height >= self.grid.endless)
        # In a vast order, rounding alone writes a vast amount off.
        left = LEFT_OVER if surplus_may_pay(problem.data) else ("ending_stock",)
        self._piled_up = np.asarray(self.grid.piles_up_stock({n: self.priced.policies.get(n, 0.0) for n in left}))
        self.at_end |= self._piled_up | self.grid.holds_for_ever(self.priced.policies.stockout)

    def _refine_far_contenders(self) -> None:
        """Among very long cycles, coarse cells make dips of their own and hide others. Finer ones settle that."""
        is_rough = (self.priced.error > _ROUGH_ERROR) & (self.priced.policies.cycle_length > FAR * self.grid.centre)
        for _ in range(_MOST_REFINEMENTS):
            with np.errstate(invalid="ignore", over="ignore"):
                doubt = np.fmin(3 * self.priced.error, 0.5) * self.priced.gross
                feasible = self.violation <= 1e-9
                to_beat = (self.loss + np.where(is_rough, doubt, 0.0))[feasible].min(initial=np.inf)
                rows = np.flatnonzero(is_rough & feasible & (self.loss - doubt < to_beat))
            if not len(rows := rows[np.argsort(self.loss[rows], kind="stable")[:_REFINED_AT_A_TIME]]):
                return
            given = given_in(self.grid.policies, self.priced.policies.take(rows))
            policies = replace(self.grid.policies, decisions=given)
            finer = price_on(self.problem.data, policies, FINE_CELLS, 1e-5, self.needs_levels)
            order = np.arange(len(is_rough))
            order[rows], is_rough[rows] = len(order) + np.arange(len(rows)), False
            self.priced = joined([self.priced, finer]).take(order)
            self.loss[rows], self.violation[rows] = self.judge(finer, ROUGHLY_EQUAL)

    def on_finer_cells(self) -> "CoarseSearch":
        is_small = math.prod(self.grid.policies.decisions.shape) <= _MOST_ON_FINE_CELLS
        return CoarseSearch(self.problem, self.extension, self.grid, cells=FINE_CELLS if is_small else (24, 48))

    def price_policies(self, policies: Partial) -> Priced:
        return price_on(self.problem.data, policies, self._cells, 1e-5, self.needs_levels)

    @property
    def needs_levels(self) -> bool:
        return self.extension is not None and self.extension.uses_levels

    def judge(self, priced: Priced, equal: float | None = None) -> tuple[Array, Array]:
        """The loss and the worst violation of each policy, a user's extension included.

        With `equal` the judgement is rough: equalities may be off by that much, and packs need not be whole.
        """
        with np.errstate(all="ignore"):
            loss, violation = self.problem.loss(priced), priced.violation
            if equal is not None:
                allowance: dict[str, Amount] = dict.fromkeys(("backlog_balance", "ordering.minimum"), _ROUGHLY_KEPT)
                allowance["stock_balance"] = _ROUGHLY_KEPT * _share_that_must_balance(priced)
                allowance |= {name[4:]: equal for name in priced.details if name.startswith("gap.")}
                allowance["ordering.pack"] = np.inf
                kept = [excess - allowance.get(name, 0.0) for name, excess in priced.excess.items()]
                if self.problem.instance.limits.waste == 0:  # a very short cycle wastes too little to notice
                    kept.append(np.where(priced.quantities["decayed"] > 0, 1.0, 0.0))
                violation = np.where(np.isfinite(violation), np.max(kept, axis=0).clip(0), np.inf)
            if self.extension:
                loss, own_violation = self.extension.judge(priced, loss)
                violation = np.maximum(violation, own_violation)
            # Extrapolation from cells that are far too wide can turn a vast stock into a negative one.
            absurd = (priced.quantities["peak_stock"] < 0) | (priced.details["stock_integral"] < 0)
            broken = (absurd & (violation <= _ROUGHLY_KEPT)) | ~(np.isfinite(loss) & np.isfinite(violation))
            return np.where(broken, np.inf, loss), np.where(broken, np.inf, violation)

    def sample(self, index: int) -> Sample:
        return Sample(self.priced, index, float(self.loss[index]))

    @cached_property
    def by_loss(self) -> Array:
        return np.argsort(self.loss, kind="stable")

    def _best_of_each(self, groups: Array, among: Array) -> Array:
        """The index of the best policy in each group, in the order of the groups."""
        ordered = self.by_loss[among[self.by_loss]]
        return ordered[np.unique(groups[ordered], return_index=True)[1]]

    def _dips(self, groups: Array, among: Array) -> list[int]:
        """Local minima of the best loss along ordered groups. A flat stretch counts once."""
        best = self._best_of_each(groups, among)
        loss, noise = self.loss[best], 1e-9 * self.priced.gross[best]
        padded = np.concatenate([[np.inf], loss, [np.inf]])
        low = (loss <= padded[:-2] + noise) & (loss <= padded[2:] + noise)
        stretches = np.split(best[low], np.flatnonzero(np.diff(np.flatnonzero(low)) > 1) + 1)
        return [self._representative(stretch) for stretch in stretches if len(stretch)]

    def _representative(self, stretch: Array) -> int:
        """The most ordinary policy of a flat stretch, unless the stretch is the tail of a fall toward an end."""
        if len(stretch) == 1:
            return int(stretch[0])
        with np.errstate(all="ignore"):
            oddness = np.abs(np.log(self.priced.policies.cycle_length[stretch] / self.grid.centre))
        ordinary, oddest = stretch[np.argmin(oddness)], stretch[np.argmax(oddness)]
        falls = self.loss[oddest] < self.loss[ordinary] - 1e-13 * self.priced.gross[ordinary]
        return int(oddest if falls and self.at_end[oddest] else ordinary)

    @cached_property
    def _dips_over_times(self) -> list[int]:
        dips = self._dips(self.place, self.feasible)
        if self.extension or not dips:
            # An equality or a narrow band can pass between all the policies of the grid.
            near = np.isfinite(self.violation) & (self.violation <= self.violation.min() + _NEARLY_FEASIBLE)
            dips += self._dips(self.place, near)
        return sorted(dips, key=lambda index: (not self.feasible[index], self.loss[index]))

    def basins(self) -> list[Sample]:
        """Policies around which an optimum may lie, the most promising first."""
        return [self.sample(index) for index in self._dips_over_times if not self.at_end[index]]

    def prospects(self) -> list[Sample]:
        """The best policy at each time of the grid, the best first.

        Where the coarse search cannot judge a user's rules, each is a bound on what that time scale can offer.
        """
        best = self._best_of_each(self.place, self.feasible & ~self.at_end)
        gross = self.priced.gross[best]
        computable = best[gross <= _MOST_EXCESS * gross.min(initial=np.inf)]
        return [self.sample(int(index)) for index in computable[np.argsort(self.loss[computable])]]

    def ends(self) -> list[Sample]:
        """Feasible policies at an end of the grid toward which the loss falls."""
        return [self.sample(i) for i in self._dips_over_times if self.at_end[i] and self.feasible[i]]

    def ordinary(self) -> Sample | None:
        """A good policy near the natural cycle, for when there is no basin; None if all overflow."""
        usable = np.isfinite(self.violation) & (self.violation <= self.violation.min() + _NEARLY_FEASIBLE)
        best = self._best_of_each(self.place, (self.feasible if self.feasible.any() else usable) & ~self._piled_up)
        if not len(best):
            return None
        distance = np.abs(np.log(self.priced.policies.cycle_length[best] / self.grid.centre))
        return self.sample(int(best[np.argmin(distance)]))

    @cached_property
    def _cases(self) -> tuple[Array, Array]:
        """Each policy's case: as one number, and as the row that `key_of` reads."""
        codes = case_codes(self.problem.data, self.priced.amounts())
        numbers = self.priced.policies.storage.astype(np.uint64)
        for column in codes.T:
            numbers = numbers * np.uint64(column.max() + 1) + column.astype(np.uint64)
        return numbers, codes

    def case_of(self, index: int) -> CaseKey:
        storage = list(self.problem.data.chain.options)[int(self.priced.policies.storage[index])]
        return key_of(self.problem.data, storage, self._cases[1][index].tolist())

    def least_violation(self, key: CaseKey) -> float:
        """Over the policies of a case."""
        order = np.argsort(self.violation)
        firsts = order[np.unique(self._cases[0][order], return_index=True)[1]]
        return next((float(self.violation[i]) for i in firsts.tolist() if self.case_of(i) == key), math.inf)

    def best_by_case(self, among: Array | bool = True) -> dict[CaseKey, list[Sample]]:
        best = self._best_of_each(self._cases[0], self.feasible & among)
        return {self.case_of(index): [self.sample(index)] for index in best.tolist()}


def _share_that_must_balance(priced: Priced) -> Amount:
    """Of the peak stock. A vast stock beside it would hide a leftover that a full one cannot hold."""
    chain = priced.data.chain
    if not (chain.open_stock and priced.data.instance.leftover):
        return 1.0
    return np.fmax(priced.details[chain.open_level] / priced.quantities["peak_stock"], 1e-4)


def coarse_searches(problems: Sequence[Problem]) -> Iterator[list[CoarseSearch]]:
    """What `CoarseSearch(problem)` gives for each, in order, in batches of bounded size that are priced together."""
    for first in range(0, len(problems), _MOST_IN_A_BATCH):
        some = problems[first : first + _MOST_IN_A_BATCH]
        scanned = iter(scales_of_each([problem.data for problem in some if problem.scales is None]))
        grids = [StartGrid(problem.data, problem.scales or next(scanned)) for problem in some]
        at_a_time = max(_MOST_POLICIES_IN_A_BATCH // max(math.prod(grid.policies.decisions.shape) for grid in grids), 1)
        for start in range(0, len(some), at_a_time):
            part = slice(start, start + at_a_time)
            priced = price_each([(grid.data, grid.policies) for grid in grids[part]], COARSE_CELLS, 1e-5)
            yield [
                CoarseSearch(p, None, grid, own) for p, grid, own in zip(some[part], grids[part], priced, strict=True)
            ]
