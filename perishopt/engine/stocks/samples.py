"""Single policies as the simulator has found them, and how they rank."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perishopt.engine.extension import Extension
from perishopt.instances.formulas.tree import ZERO, Node
from perishopt.instances.stocks.description import ChoiceKey, Key, decision, label
from perishopt.instances.stocks.draws import any_continuous
from perishopt.simulation.numerics import Array
from perishopt.simulation.stocks.accounts import KEPT, Accounts
from perishopt.simulation.stocks.completion import openings_of
from perishopt.simulation.stocks.cycle import TIME_SCALE
from perishopt.solvers.global_search.values import HARD, Values

Policy = dict[Key, float | Array]  # as the simulator takes it; an array has an entry for each draw
_FAULT = 10.0  # the weight of a cycle that cannot be run, against a broken constraint
_STIFF = 24.0  # a turnover beyond which the integrating factor needs more than four elements
_LEAST_DIP = 1e-4  # of the costs


@dataclass(frozen=True)
class Sample:
    """One policy of some accounts, with its loss and its violation under the user's `extend` too."""

    accounts: Accounts
    index: int
    loss: float
    violation: float

    @property
    def size(self) -> float:
        """What the loss would be if no term cancelled another."""
        return float(self.accounts.size[self.index])

    @property
    def scale(self) -> float:
        """The denominator of relative errors. A profit near zero is a difference of large sums, which then set it."""
        return max(abs(self.loss), 1e-3 * self.size, 1e-300)

    @property
    def error(self) -> float:
        return float(self.accounts.error[self.index])

    @property
    def is_feasible(self) -> bool:
        return self.violation <= KEPT and math.isfinite(self.loss)

    @property
    def fault(self) -> float:
        """How far it is from a cycle that closes with no stock below 0, whatever constraints it breaks."""
        return float(self.accounts.fault[self.index])

    @property
    def has_least_stock(self) -> bool:
        """Whether it was completed so that each floating stock touches 0."""
        return bool(np.broadcast_to(self.accounts.completion.freedom.least_stock, len(self.accounts.loss))[self.index])

    @cached_property
    def merit(self) -> float:
        """The loss at its worst."""
        merit = self.loss + self.error * self.scale + HARD * self.violation * self.size
        return merit if math.isfinite(merit) else math.inf

    def amount(self, key: Key) -> float:
        return float(self.accounts.amount(key)[self.index])

    @cached_property
    def choices(self) -> dict[ChoiceKey, tuple[int, ...]]:
        """For each choice that applies to it, the code under each draw. Only the runs that take place are listed."""
        codes = {key: tuple(map(int, each[self.index])) for key, each in self.accounts.choices.items()}
        return {key: each for key, each in codes.items() if max(each) >= (key[0] == "runs")}

    @property
    def case(self) -> frozenset[tuple[ChoiceKey, frozenset[int]]]:
        """Its choices, whatever the number of draws."""
        return frozenset((key, frozenset(codes)) for key, codes in self.choices.items())

    @property
    def case_code(self) -> float:
        return float(self.accounts.case_codes[self.index])

    @cached_property
    def split_condition(self) -> Node | None:
        """A condition that holds for only a part of a continuous law's range. No Gauss rule can follow that."""
        if not any_continuous(self.accounts.system.laws):
            return None
        return next((key[1] for key, codes in self.choices.items() if key[0] == "holds" and len(set(codes)) > 1), None)

    @cached_property
    def stiff(self) -> frozenset[tuple[str, str]]:
        """Each phase with a stock that drains many times over in one of its runs.

        One that must run out there is left out, since its end depends on digits that only the integrating factor keeps.
        """
        accounts = self.accounts
        targets = {phase.name: phase.target for phase in accounts.structure.phases}
        return frozenset(
            (run[0], stock)
            for run in accounts.runs
            for stock in accounts.system.stocks
            if targets[run[0]] != (stock, ZERO) and self.amount(("turnover", stock, run)) > _STIFF
        )

    @cached_property
    def policy(self) -> Policy:
        """What is chosen before the draw."""
        structure = self.accounts.structure
        chosen = {phase.name for phase in structure.phases if phase.is_chosen}
        runs = (run for run in self.accounts.runs if run[0] in chosen and ("runs", run) in self.choices)
        policy: Policy = {key: self.amount(key) for key in [*openings_of(structure), *(("length", r) for r in runs)]}
        for word, control in structure.system.decisions.items():
            value = min(max(self.amount(key := label(decision(word))), control.lowest), control.highest)
            policy[key] = float(round(value)) if control.integer else value
        return policy | {TIME_SCALE: self.amount("cycle_length") or 1.0}


def samples_of(
    accounts: Accounts, extension: Extension | None = None, others: list[dict[int, float]] | None = None
) -> list[Sample]:
    loss, violation = accounts.loss, accounts.violation
    if extension:
        with np.errstate(all="ignore"):
            loss, own = extension.judge(accounts, loss, others)
            loss, violation = np.where(np.isfinite(accounts.loss + loss), loss, np.inf), np.fmax(violation, own)
    pairs = zip(loss.tolist(), np.nan_to_num(violation, nan=np.inf, posinf=np.inf).tolist(), strict=True)
    return [Sample(accounts, index, *pair) for index, pair in enumerate(pairs)]


def promise(sample: Sample) -> tuple[float, float]:
    """A key to sort by. Those that are nearly feasible and accurate come first, and the others by how far off."""
    off = max(sample.violation, min(sample.error, 1.0)) if math.isfinite(sample.loss) else 1e300 + sample.violation
    return max(round(off, 3), 0.01), sample.merit


def best_by_decade(samples: Sequence[Sample]) -> list[Sample]:
    """The most promising sample in each decade of the cycle's length, from the shortest cycle to the longest."""
    best: dict[int, Sample] = {}
    for sample in sorted((each for each in samples if each.merit < math.inf), key=promise):
        best.setdefault(round(math.log10(sample.amount("cycle_length"))), sample)
    return [best[decade] for decade in sorted(best)]


def dips(samples: Sequence[Sample]) -> Iterator[Sample]:
    """Those that beat both their neighbours. A loss that falls or levels off toward an end has no dip there."""
    for before, sample, after in zip(samples, samples[1:], samples[2:], strict=False):
        off, merit = promise(sample)
        if all((off, merit + _LEAST_DIP * sample.size) < promise(other) for other in (before, after)):
            yield sample


def values_of(samples: Sequence[Sample], usual_size: float) -> Values:
    """What the box search is told of some samples.

    A cycle that does not close, or that runs out of stock, may cost next to nothing. So such a fault weighs more
    than a broken constraint does, and against the `usual_size` of the costs.
    """
    rows = [(s.loss, s.violation, s.fault, s.error, s.size, s.scale, s.case_code) for s in samples]
    loss, violation, fault, error, size, scale, case = np.array(rows).T
    is_usable, weighted = np.isfinite(loss) & (error < 0.5), np.minimum(np.maximum(violation, _FAULT * fault), 1e6)
    violation = np.where(violation > np.maximum(KEPT, error), weighted, 0.0)
    size = np.where(is_usable, np.maximum(size, usual_size * (violation > 0)), 1.0)
    error = np.where(is_usable, error, 1.0) * np.where(is_usable, scale, 1.0) / (size + 1e-300)
    return Values(np.where(is_usable, loss, np.inf), size, error, violation, case)
