"""The objective of some policies, and how far each breaks each rule, extrapolated to cells of no width."""

import zlib
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from perishopt.instances.formulas.tree import RUNNING, Node
from perishopt.instances.stocks.description import Key, drawn, key_of, label, level
from perishopt.instances.stocks.draws import Draws
from perishopt.instances.stocks.structure import Structure
from perishopt.simulation.expressions import ARRAYS, size_of
from perishopt.simulation.numerics import Array, extrapolate
from perishopt.simulation.stocks.completion import Completion, Freedom, Policies, stock_sizes
from perishopt.simulation.stocks.cycle import NOWHERE, TIME_SCALE, Cycle, floors_for

KEPT = 1e-6  # the relative violation up to which a rule counts as kept
FEWEST_CELLS, MOST_CELLS = 16, 4096
_ROMBERG_ORDER = 4
_TINY = 1e-300


class Accounts:
    """Every array has an entry for each policy, and is an expectation over the draws.

    Inside, arrays have the axes (estimate, policy, draw). The second estimate is of a lower order, and gives `error`.
    """

    def __init__(self, completion: Completion, cycle: Cycle, amounts: Mapping[Key, Array]) -> None:
        self.structure, self.system, self.draws = completion.structure, completion.structure.system, completion.draws
        self.completion, self.runs, self._amounts = completion, list(cycle.runs), amounts
        self._shape = (2, completion.count, len(self.draws))
        self.choices = {key: codes.reshape(self._shape[1:]) for key, codes in cycle.choices.items()}
        self._known: dict = {**self.system.numbers, **amounts}
        self._known |= {label(drawn(word)): values for word, values in self.draws.values.items()}
        self._known |= {key[1]: codes > 0 for key, codes in self.choices.items() if key[0] == "holds" and not key[2]}
        system, duration = self.system, self._expected(self.system.duration)
        terms = [self._expected(tree) for tree in system.costs.values()]
        terms += [-self._expected(tree) for tree in system.revenues.values() if system.maximise]
        losses, self.size = sum(terms) / duration, (sum(map(np.abs, terms)) / duration)[0]
        self.loss = np.where(np.isfinite(losses[0]) & (amounts["cycle_length"][0] > 0).any(-1), losses[0], np.inf)
        self.objective = -self.loss if system.maximise else self.loss
        excesses = {key: each.max(-1) for key, each in self._excesses()}
        self.excess = {key: np.where(np.isnan(each[0]), np.inf, each[0]) for key, each in excesses.items()}
        self.violation = np.max(list(self.excess.values()), 0)
        self.fault = np.max([each for key, each in self.excess.items() if key not in system.constraints], 0)
        # A profit near zero is a difference of large sums, which limit its accuracy.
        self.scale = np.maximum(np.abs(self.loss), 1e-3 * self.size) + _TINY
        doubts = [np.abs(each[0] - each[1]) for each in (losses / self.scale, *excesses.values())]
        doubts += [np.abs(self._expected(tree / exact)[0] - 1) for tree, exact in system.known_integrals.items()]
        self.error = np.nan_to_num(np.max(doubts, 0), nan=np.inf, posinf=np.inf)

    def _expected(self, tree: Node) -> Array:
        return np.asarray(np.broadcast_to(ARRAYS.evaluate(tree, self._known), self._shape) @ self.draws.weights)

    def expected(self, tree: Node) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._expected(tree)[0])

    def by_draw(self, tree: Node) -> Array:
        """A tree's value for each policy and each draw."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(ARRAYS.evaluate(tree, self._known), self._shape)[0]

    def amount(self, key: Key) -> Array:
        """One of a cycle's `amounts`, or a part of the policy."""
        return np.asarray(self._amounts[key][0] @ self.draws.weights)

    def amount_by_draw(self, key: Key) -> Array:
        return np.asarray(self._amounts[key][0])

    @cached_property
    def _sizes(self) -> dict[str, Array]:
        return {s: size.max(-1, keepdims=True) for s, size in stock_sizes(self.structure, self._amounts).items()}

    def _size_of(self, tree: Node) -> Array:
        """With each clock at the cycle's length, and each level at its stock's size."""
        known = self._known | {
            word: self._amounts["cycle_length"] for word in tree.names if word.split(":")[0] in RUNNING
        }
        floors = floors_for(self.structure, self._amounts["cycle_length"], self._sizes)
        known |= {label(level(s)): np.maximum(self._amounts[f"{s}.peak"], size) for s, size in self._sizes.items()}
        return np.nan_to_num(size_of(tree, known, floors), nan=1.0)

    def worst_draw(self, rule: str, index: int) -> int:
        """The place among the draws of that under which a policy breaks a rule the most."""
        return int(np.argmax(dict(self._excesses())[rule][0, index]))

    def _excesses(self) -> Iterator[tuple[str, Array]]:
        """The relative violation of each rule under each draw, at its worst over the runs."""
        amounts, structure = self._amounts, self.structure

        def worst(*each: Array) -> Array:
            return np.max([np.broadcast_to(one, self._shape) for one in (np.zeros(1), *each)], 0)

        for stock, size in self._sizes.items():
            yield f"negative.{stock}", worst(*(-amounts["low", stock, run] / size for run in self.runs))
            if stock in structure.carried:
                yield f"closes.{stock}", worst(np.abs(amounts["closing gap", stock]) / size)
        for phase in structure.phases:
            if not phase.is_chosen:
                size = self._size_of(phase.gap) if phase.gap else amounts["cycle_length"]
                gaps = (amounts["gap", run] for run in self.runs if run[0] == phase.name)
                yield f"ends.{phase.name}", worst(*(np.abs(gap) / size for gap in gaps))
        for key, gap in self.gaps.items():
            yield key, worst(np.abs(gap) if self._is_equation(key) else gap)
        sides = (
            np.where(codes > 0, -1, 1) * amounts["margin", *key[1:]] / (amounts["margin size", *key[1:]] + _TINY)
            for key, codes in self.choices.items()
            if key[0] == "holds"
        )
        yield "side", worst(*sides)
        guesses = ((amounts["guess", key], amounts[key]) for key in map(key_of, structure.anticipated))
        yield "anticipated", worst(*(np.abs(a - b) / (np.abs(a) + np.abs(b) + _TINY) for a, b in guesses))

    def _is_equation(self, key: str) -> bool:
        return key in self.system.constraints and self.system.constraints[key].sense == "=="

    @cached_property
    def gaps(self) -> dict[str, Array]:
        """For each constraint and each law's range, how far beyond it a draw goes, relative to its size."""
        trees = {key: tree for phase in self.structure.phases for key, tree in phase.rules} | self.structure.rules
        self.rule_sizes = {key: self._size_of(tree) for key, tree in trees.items()}
        gaps = {}
        for key, tree in trees.items():
            if tree.names & RUNNING or key not in self.structure.rules:
                tops = (self._amounts.get(("top", key, run), NOWHERE) for run in self.runs)
                gap = np.max([np.broadcast_to(top, self._shape) for top in (NOWHERE, *tops)], 0)
            else:
                gap = self._expected(tree)[..., None] if key.startswith("fix.") else ARRAYS.evaluate(tree, self._known)
            gaps[key] = np.clip(np.broadcast_to(gap / self.rule_sizes[key], self._shape), -1e6, 1e6)
        return gaps

    @cached_property
    def case_codes(self) -> Array:
        """A number for the case of each policy. It is the same in every batch and every process."""
        codes = np.zeros(len(self.loss))
        for key, each in self.choices.items():
            weights = [zlib.crc32(f"{key} {draw}".encode()) for draw in range(each.shape[1])]
            codes += (each + (key[0] != "runs")) @ np.array(weights, dtype=float)  # what does not apply adds 0
        return codes

    def amounts(self) -> dict[str, Array]:
        """What a result reports, under the names of the model's variables."""
        system = self.system
        trees = {**system.policy, **system.quantities, **{f"cost.{word}": tree for word, tree in system.costs.items()}}
        revenue = sum((self.expected(tree) for tree in system.revenues.values()), np.zeros(len(self.loss)))
        return {word: self.expected(tree) for word, tree in trees.items()} | {"revenue": revenue}


def accounts_of(
    structure: Structure,
    policies: Policies,
    draws: Draws,
    freedom: Freedom,
    tolerance: float,
    cells: tuple[int, int] = (FEWEST_CELLS, MOST_CELLS),
) -> Accounts:
    """Complete the policies, and follow them on ever more cells until their `error` is within the tolerance.

    `cells` has the fewest and the most.
    """
    return settled_accounts(Completion(structure, policies, draws, freedom), tolerance, cells)


def settled_accounts(completion: Completion, tolerance: float, cells: tuple[int, int]) -> Accounts:
    """The accounts of a completion's policies, on the fewest `cells` that give the tolerance."""
    (count, most), estimates = cells, []
    with np.errstate(all="ignore"):
        while True:
            completion.settle(count, tolerance**1.5)
            cycle = completion.cycle(count)
            found = _amounts_of(completion, cycle)
            estimates.append(np.array(list(found.values())))
            if cycle.is_exact or len(estimates) > 1:
                table = np.array(estimates[-1:] * 2) if cycle.is_exact else extrapolate(estimates[-_ROMBERG_ORDER:])
                accounts = Accounts(completion, cycle, dict(zip(found, table.swapaxes(0, 1), strict=True)))
                is_pending = (accounts.error > tolerance) & np.isfinite(accounts.loss)
                if cycle.is_exact or count >= most or not is_pending.any():
                    return accounts
            count *= 2


def _amounts_of(completion: Completion, cycle: Cycle) -> dict[Key, Array]:
    """The policies' parts, the guesses at what is anticipated, and the cycle's amounts, by policy and draw."""
    shape = (completion.count, len(completion.draws))
    found = {key: np.broadcast_to(each.reshape(shape[0], -1), shape) for key, each in completion.policies.items()}
    found |= {("guess", key): found[key] for key in map(key_of, completion.structure.anticipated)}
    return found | {key: each.reshape(shape) for key, each in cycle.amounts.items()}


def as_batch(policies: list[Mapping[Key, float | Array]]) -> Policies:
    """Policies with the same keys, one of which is `TIME_SCALE`."""
    assert TIME_SCALE in policies[0]
    return {key: np.array([policy[key] for policy in policies], dtype=float) for key in policies[0]}
