"""A coarse pricing of policies over every time scale.

It gives the model its scales and some of its starts, shows where else an optimum could lie, and
finds objectives that improve without end.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from perishopt.engine.coarse.start_grid import StartGrid
from perishopt.engine.extension import Extension
from perishopt.engine.problem import Problem
from perishopt.instances.schema import breakpoints, events
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import STORAGES
from perishopt.simulation.pricing import Priced, price_accurately, price_on

_COARSE, _FINE = (12, 24), (48, 96, 192)
_ROUGHLY_KEPT = 1e-3  # allowed for the balances, which a coarse root leaves slightly off
_MOST_EXCESS = 1e8  # a policy that costs this many times the cheapest is not worth a search
_NEARLY_FEASIBLE = 0.6  # how far a rung can lie from a feasible policy between two rungs


@dataclass(frozen=True)
class Sample:
    """One priced policy."""

    priced: Priced
    index: int
    loss: float
    policy: dict[str, Any]

    @property
    def gross(self) -> float:
        """The size of the loss, with no term cancelling another. Only the loss includes any charges."""
        return max(float(self.priced.gross[self.index]), abs(self.loss) if np.isfinite(self.loss) else 0.0)

    @property
    def start(self) -> dict[str, Any]:
        """The policy with the other values that a starting point needs."""
        priced, index = self.priced, self.index
        levels = {"own_stock": priced.own_stock[index], "peak_stock": priced.quantities["peak_stock"][index]}
        return self.policy | {"rented_empty": priced.policies.switch[index]} | levels


class CoarseSearch:
    def __init__(self, problem: Problem, extension: Extension | None = None, around: list[int] | None = None) -> None:
        """`around` makes the survey a fine one, with more rungs near those rungs of the coarse one."""
        self.problem, self.extension, self.fine = problem, extension, around is not None
        self.complete = extension is None or extension.complete  # whether it can judge every rule
        self.grid = StartGrid(problem.instance, extension is not None)
        self.grid.crowd_around(around or [])
        self.priced = price_on(problem.instance, self.grid.decisions(), _FINE if self.fine else _COARSE, 1e-5)
        self.loss, self.violation = self.judge(self.priced, rough=True)
        self.feasible = self.violation <= 1e-9
        height = getattr(self.priced.policies, self.grid.measures)
        self.rung = np.searchsorted(self.grid.rungs, height * (1 - 1e-9)).clip(max=len(self.grid.rungs) - 1)
        self.at_end = (self.priced.policies.cycle_length <= 2 * self.grid.shortest) | (height >= self.grid.longest)

    def judge(self, priced: Priced, rough: bool = False) -> tuple[Array, Array]:
        """The loss and the worst violation of each policy, a user's extension included."""
        with np.errstate(all="ignore"):
            loss, violation = self.problem.loss(priced), priced.violation
            if rough:
                allowance = {name: _ROUGHLY_KEPT for name in priced.excess if "balance" in name}
                kept = [excess - allowance.get(name, 0.0) for name, excess in priced.excess.items()]
                if self.problem.instance.limits.waste == 0:  # a very short cycle wastes too little to notice
                    kept.append(np.where(priced.quantities["decayed"] > 0, 1.0, 0.0))
                violation = np.where(np.isfinite(violation), np.max(kept, axis=0).clip(0), np.inf)
            if self.extension:
                loss, own_violation = self.extension.judge(priced, loss)
                violation = np.maximum(violation, own_violation)
            # Extrapolation from cells that are far too wide can turn a vast stock into a negative one.
            absurd = (priced.quantities["peak_stock"] < 0) | (priced.costs["holding"] < -1e-6 * priced.gross)
            broken = (absurd & (violation <= _ROUGHLY_KEPT)) | ~(np.isfinite(loss) & np.isfinite(violation))
            return np.where(broken, np.inf, loss), np.where(broken, np.inf, violation)

    def sample(self, index: int) -> Sample:
        policy = self.priced.policies.decisions(self.problem.instance, index)
        return Sample(self.priced, index, float(self.loss[index]), policy)

    def _best_of_each(self, groups: Array, among: Array) -> Array:
        """The index of the best policy in each group, in the order of the groups."""
        indices = np.flatnonzero(among)
        ordered = indices[np.lexsort((self.loss[indices], groups[indices]))]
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
        with np.errstate(all="ignore"):
            oddness = np.abs(np.log(self.priced.policies.cycle_length[stretch] / self.grid.centre))
        ordinary, oddest = stretch[np.argmin(oddness)], stretch[np.argmax(oddness)]
        falls = self.loss[oddest] < self.loss[ordinary] - 1e-13 * self.priced.gross[ordinary]
        return int(oddest if falls and self.at_end[oddest] else ordinary)

    @cached_property
    def _dips_over_rungs(self) -> list[int]:
        dips = self._dips(self.rung, self.feasible)
        if self.extension or not dips:
            # An equality or a narrow band can pass between all the policies of the grid.
            near = np.isfinite(self.violation) & (self.violation <= self.violation.min() + _NEARLY_FEASIBLE)
            dips += self._dips(self.rung, near)
        return sorted(dips, key=lambda index: (not self.feasible[index], self.loss[index]))

    def basins(self) -> list[Sample]:
        """Policies around which an optimum may lie, the most promising first."""
        return [self.sample(index) for index in self._dips_over_rungs if not self.at_end[index]]

    def prospects(self) -> list[Sample]:
        """The best policy on each rung, the best first. Where the survey cannot judge a user's rules,
        each is a bound on what that time scale can offer."""
        best = self._best_of_each(self.rung, self.feasible & ~self.at_end)
        gross = self.priced.gross[best]
        computable = best[gross <= _MOST_EXCESS * gross.min(initial=np.inf)]
        return [self.sample(int(index)) for index in computable[np.argsort(self.loss[computable])]]

    def ends(self) -> list[Sample]:
        """Feasible policies at an end of the ladder toward which the loss falls."""
        return [self.sample(i) for i in self._dips_over_rungs if self.at_end[i] and self.feasible[i]]

    def ordinary(self) -> Sample | None:
        """A good policy near the natural cycle, for when there is no basin; None if all overflow."""
        usable = np.isfinite(self.violation) & (self.violation <= self.violation.min() + _NEARLY_FEASIBLE)
        best = self._best_of_each(self.rung, self.feasible if self.feasible.any() else usable)
        if not len(best):
            return None
        distance = np.abs(np.log(self.priced.policies.cycle_length[best] / self.grid.centre))
        return self.sample(int(best[np.argmin(distance)]))

    @cached_property
    def _case_codes(self) -> tuple[Array, list[Array]]:
        instance, policies = self.problem.instance, self.priced.policies
        times, named = list(breakpoints(instance)), policies.named(instance)
        epochs = [np.searchsorted(times, named[event]) for event in events(instance)]
        code = policies.storage.astype(int)
        for epoch in epochs:
            code = code * (len(times) + 1) + epoch
        return code, epochs

    def case_of(self, index: int) -> tuple[Any, ...]:
        storage = STORAGES[int(self.priced.policies.storage[index])]
        return (storage, *(int(epoch[index]) for epoch in self._case_codes[1]))

    def best_by_case(self, among: Array | bool = True) -> dict[tuple[Any, ...], list[Sample]]:
        best = self._best_of_each(self._case_codes[0], self.feasible & among)
        return {self.case_of(index): [self.sample(index)] for index in best.tolist()}

    def hints(self, among: Array) -> dict[tuple[Any, ...], list[Sample]]:
        """For each case, its best policy and any other dip along the cycle length or the stockout.

        The longest feasible cycle counts too, since a basin can end there and be too narrow for the grid.
        """
        hints = self.best_by_case(among)
        usable = self.feasible & among
        dips = self._dips(self.rung, usable) + self._dips(self.priced.policies.stockout, usable)
        longest = self._best_of_each(self.rung, self.feasible)[-1:]
        dips += longest[usable[longest]].tolist()
        for index in sorted(dips, key=self.loss.__getitem__):
            known = hints[self.case_of(index)]
            if len(known) < 4 and all(sample.index != index for sample in known):
                known.append(self.sample(index))
        return hints

    def confirm(self, sample: Sample) -> Sample | None:
        """The sample priced accurately, at its best price; None if it proves infeasible."""
        instance = self.problem.instance
        decisions = self.grid.decisions()
        chosen = vars(sample.priced.policies.take([sample.index]))
        decisions |= {name: chosen[name] for name in decisions if name in chosen}
        low, high = self.grid.prices
        price, step, best = float(decisions["price"][0]), (high - low) / 16, None
        for _ in range(6 if high > low else 1):
            decisions["price"] = np.unique(np.clip(price + step * np.arange(-4, 5), low, high))
            priced = price_accurately(instance, decisions, 1e-8)
            # At the end of the ladder, times are so large that their rounding upsets the balances.
            loss, violation = self.judge(priced, rough=sample.policy["cycle_length"] >= self.grid.longest)
            loss = np.where((violation <= 1e-8) & (priced.error <= 1e-3), loss, np.inf)
            index = int(np.argmin(loss))
            if not np.isfinite(loss[index]):
                break
            best = Sample(priced, index, float(loss[index]), priced.policies.decisions(instance, index))
            price, step = float(priced.policies.price[index]), step / 4
        return best
