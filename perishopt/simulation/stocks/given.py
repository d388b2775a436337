"""Policies as users give them and as results report them, by the names of `System.policy`."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from perishopt.instances.formulas.tree import Node
from perishopt.instances.stocks.description import CYCLE_LENGTH, Key, decision, dotted, label
from perishopt.instances.stocks.draws import Draws, draws_for
from perishopt.instances.stocks.structure import Structure
from perishopt.simulation.numerics import Array
from perishopt.simulation.stocks.accounts import KEPT, Accounts, accounts_of
from perishopt.simulation.stocks.completion import Completion, Freedom, Policies, openings_of
from perishopt.simulation.stocks.cycle import TIME_SCALE

_MOST_DRAWS = 4000
_SCALES = 10.0 ** np.array([0, -2, 2, -4, 4, 6])  # of the starts from which a missing part is sought
_MOST_BORDERLINE = 6  # conditions whose two sides are both tried
_STEPS = 60


def fine_draws(structure: Structure) -> Draws:
    """A rule that is accurate far beyond the tolerance for smooth outcomes, as far as memory allows."""
    rules = (draws_for(structure.system.laws, nodes) for nodes in (7, 11, 16, 32))
    return [next(rules), *itertools.takewhile(lambda draws: len(draws) <= _MOST_DRAWS, rules)][-1]


class GivenPolicies:
    """A row of policies, of which some parts may be `missing`. Those must follow from the `targets`.

    `values` has a flat array for each name, or a list of them for the runs of a repeated phase.
    """

    def __init__(self, structure: Structure, values: Mapping[str, Array | list[Array]]) -> None:
        self.structure, system = structure, structure.system
        self.count = max((np.size(each) for each in values.values() if not isinstance(each, list)), default=1)
        self.parts: dict[Key, Array] = {}
        self.targets: dict[Node, Array] = {}
        self.missing: dict[Key, tuple[float, float]] = {}
        left = dict(values)
        for word, control in system.decisions.items():
            if word in left or control.lowest == control.highest:
                self.parts[label(decision(word))] = np.asarray(left.pop(word, control.lowest))
            else:
                self.missing[label(decision(word))] = (control.lowest, control.highest)
        self.parts |= {key: np.asarray(left.pop(str(key))) for key in openings_of(structure) if key in left}
        for phase in sorted(structure.phases, key=lambda phase: not phase.is_chosen):
            key = label(dotted(phase.name, "length"))
            lengths = [left[key]] if key in left and phase.runs == range(1, 2) else left.get(key)
            # A length that follows from the others says something about them, as long as some are missing.
            if isinstance(lengths, list) and (phase.is_chosen or not (self.missing or system.laws)):
                self.parts |= {("length", (phase.name, run)): np.asarray(each) for run, each in enumerate(lengths)}
                del left[key]
            elif phase.is_chosen and phase.runs[-1]:
                self.missing["length", phase.name] = (0.0, math.inf)
        trees = {**system.quantities, **system.policy}
        self.targets = {trees[word]: sum(each) if isinstance(each, list) else each for word, each in left.items()}  # type: ignore[misc]
        times = [each for key, each in self.parts.items() if isinstance(key, tuple)]
        scale = self.targets.get(CYCLE_LENGTH, sum(times, np.zeros(1)))
        self.parts[TIME_SCALE] = np.where(scale > 0, scale, 1.0)
        self.parts = {key: np.broadcast_to(each, self.count) for key, each in self.parts.items()}
        self.unsettled: list[Key] = []  # the missing parts that what is given does not settle

    def accounts(self, draws: Draws, tolerance: float, cells: tuple[int, int] = (16, 4096)) -> Accounts:
        """On the boundary of a condition, the better side applies."""
        with np.errstate(all="ignore"):
            policies, freedom = self._first_guess(draws)
        accounts = accounts_of(self.structure, policies, draws, freedom, tolerance, cells)
        close: dict[Key, Array] = {}
        for key in (key for key in accounts.choices if isinstance(key, tuple) and key[0] == "holds"):
            margin, size = (accounts.amount_by_draw((part, *key[1:])) for part in ("margin", "margin size"))
            if (is_close := (np.abs(margin) <= KEPT * size) & (accounts.choices[key] >= 0)).any():
                close[key] = is_close
        found: dict[Key, Array] = {key: codes > 0 for key, codes in accounts.choices.items()}
        borderline = list(close)[:_MOST_BORDERLINE]
        trials = [({key: found[key] for key in borderline}, accounts)]
        for flips in list(itertools.product((False, True), repeat=len(borderline)))[1:]:
            sides = {key: trials[0][0][key] ^ (close[key] & flip) for key, flip in zip(borderline, flips, strict=True)}
            trials.append((sides, accounts_of(self.structure, {**policies, **sides}, draws, freedom, tolerance, cells)))
        ranks = [[each.loss, each.violation > KEPT] for _, each in trials]
        if not (winners := np.lexsort(np.transpose(ranks, (1, 2, 0)))[:, 0]).any():
            return accounts
        sides = {key: np.array([trials[w][0][key][place] for place, w in enumerate(winners)]) for key in borderline}
        return accounts_of(self.structure, {**policies, **sides}, draws, freedom, tolerance, cells)

    def _first_guess(self, draws: Draws) -> tuple[Policies, Freedom]:
        """All parts of the policies, and what may still move. A stock whose level nothing settles is kept least."""
        openings = {key: ends for key, ends in openings_of(self.structure).items() if key not in self.parts}
        freedom = Freedom(
            self.missing | openings, self.targets if self.missing else {}, bool(self.missing), steps=_STEPS
        )
        scales = _SCALES if self.missing else _SCALES[:1]
        policies = {key: np.tile(each, len(scales)) for key, each in self.parts.items()}
        factors = np.repeat(scales, self.count)
        for key, (low, high) in self.missing.items():
            usual = (
                policies[TIME_SCALE] / 2
                if high == math.inf
                else np.sqrt(max(low, 1e-3 * high) * high)
                if low >= 0
                else (low + high) / 2
            )
            policies[key] = np.clip(usual * factors, low, high)
        repeated = replace(
            freedom,
            targets={
                tree: np.tile(np.broadcast_to(each, self.count), len(scales)) for tree, each in freedom.targets.items()
            },
        )
        for each in [Freedom(openings, least_stock=True)] * bool(self.structure.floating) + [repeated] * bool(
            self.missing
        ):
            completion = Completion(self.structure, policies, draws.mean(), each)
            completion.settle(16, 1e-9)
            policies |= {key: completion.policies[key] for key in each.bounds}
        if not self.missing:
            return policies, freedom
        best = np.maximum(completion.misses, 1e-4).reshape(-1, self.count).argmin(0) * self.count + np.arange(
            self.count
        )
        slopes = completion.slopes[best[self.count // 2]]
        free = np.diag(np.eye(slopes.shape[1]) - np.linalg.pinv(slopes, rcond=1e-7) @ slopes)
        self.unsettled = [key for key, share in zip(self.missing, free, strict=False) if share > 1e-9]
        return {key: each[best] for key, each in policies.items()}, freedom


def as_given(structure: Structure, policy: Mapping[str, object]) -> dict[str, Array | list[Array]]:
    """A result's policy as `GivenPolicies` takes it."""
    values = {
        word: list(map(np.atleast_1d, each)) if isinstance(each, list) else np.atleast_1d(np.asarray(each, dtype=float))
        for word, each in policy.items()
        if not isinstance(each, str)
    }
    if option := structure.system.options.get(str(policy.get("storage"))):
        values |= {word: np.array([value]) for word, value in option.decisions.items()}
    return values


def reported(accounts: Accounts, index: int) -> dict[str, Any]:
    """The `policy`, `quantities`, `costs` and `revenue` of one policy, as a result has them."""
    system = accounts.system

    def values(trees: Mapping[str, Node]) -> dict[str, float]:
        return {word: float(accounts.expected(tree)[index]) + 0.0 for word, tree in trees.items()}

    policy: dict[str, object] = {**values(system.policy)}
    for word, control in system.decisions.items():
        if word in policy:
            value = float(accounts.amount_by_draw(label(decision(word)))[index, 0])
            policy[word] = (
                round(value) if control.integer and math.isclose(value, round(value), abs_tol=1e-9) else value
            )
    for phase in (each for each in system.phases if each.repeat):
        runs = (run for run in accounts.runs if run[0] == phase.name and accounts.choices["runs", run][index, 0])
        policy[f"{phase.name}.length"] = [float(accounts.amount(("length", run))[index]) for run in runs]
    for word, option in system.options.items():
        if option.is_allowed and accounts.expected(option.applies)[index] > 0:
            policy["storage"] = word
    revenue = sum(values(system.revenues).values()) if system.revenues else None
    return {
        "policy": policy,
        "quantities": values(system.quantities),
        "costs": values(system.costs),
        "revenue": revenue,
    }
