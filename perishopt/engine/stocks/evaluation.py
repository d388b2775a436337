"""`evaluate` for a system of stocks and phases."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from perishopt.engine.stocks.explain import case_in_words, violation_in_words
from perishopt.engine.stocks.samples import Sample, samples_of
from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.fields import as_number
from perishopt.instances.schema import Instance, sign
from perishopt.instances.stocks import system_of
from perishopt.instances.stocks.description import BACKLOG, DELIVERED_LEVEL, Key, decision, label
from perishopt.instances.stocks.draws import FEWEST_NODES, draws_for
from perishopt.instances.stocks.structure import Structure
from perishopt.results import Evaluation
from perishopt.simulation.numerics import Array
from perishopt.simulation.stocks.accounts import KEPT
from perishopt.simulation.stocks.given import GivenPolicies, as_given, fine_draws, reported

Given = dict[str, float | str | list[float]]


def evaluate_system(instance: Instance, decisions: Mapping[str, object]) -> Evaluation:
    structure = Structure(system_of(instance))
    try:
        given = _checked(structure, {word: value for word, value in decisions.items() if value is not None})
        sample = _followed(instance, structure, given)
    except ValueError as error:
        raise InstanceError(f"{instance.name or 'instance'}: {error}") from None
    accounts, found = sample.accounts, reported(sample.accounts, 0)
    broken = (rule for rule, excess in accounts.excess.items() if not excess[0] <= KEPT)
    violations = {_short(rule): violation_in_words(instance, sample, rule) for rule in broken}
    violations |= dict(_contradictions(structure, given, found["policy"] | found["quantities"]))
    return Evaluation(instance=instance, objective=float(accounts.objective[0]), violations=violations, **found)


def evaluate_policies(
    instance: Instance, decisions: Mapping[str, Array], tolerance: float, useless: float
) -> tuple[Array, Array, list[str]]:
    """Each policy's objective, whether it is feasible, and its case. If it is no cycle to within `useless`, NaN."""
    structure, given = Structure(system_of(instance)), dict(decisions)
    if instance.horizon and "cycles" in given:
        given["cycle_length"] = instance.horizon.length / given["cycles"]
    draws, trials = draws_for(structure.system.laws, FEWEST_NODES + 2), []
    for storage in _storages(structure, given):
        policies = GivenPolicies(structure, as_given(structure, given | storage))
        accounts = policies.accounts(draws, tolerance, (8, 64))
        misses = [np.abs(accounts.expected(tree) - value) > useless * value for tree, value in policies.targets.items()]
        is_a_cycle = (accounts.fault <= useless) & (accounts.error <= useless) & ~np.any(misses, 0)
        is_allowed = [
            np.vectorize(each.allows)(accounts.amount_by_draw(label(decision(word)))[:, 0])
            for word, each in structure.system.decisions.items()
        ]
        is_feasible = is_a_cycle & (accounts.violation <= np.maximum(KEPT, 2 * accounts.error)) & np.all(is_allowed, 0)
        words = (case_in_words(structure, each.choices) for each in samples_of(accounts))
        trials.append(list(zip(~is_feasible, ~is_a_cycle, accounts.loss, words, strict=True)))
    broken, is_no_cycle, loss, cases = zip(*map(min, zip(*trials, strict=True)), strict=True)
    return np.where(is_no_cycle, np.nan, sign(instance) * np.array(loss)), ~np.array(broken), list(cases)


def _storages(structure: Structure, given: Mapping[str, object]) -> list[dict[str, str]]:
    """Without a storage, the options that settle different decisions are all tried. The best feasible one counts."""
    options = reversed(list(structure.system.options.items()))
    distinct = {tuple(option.decisions.values()): word for word, option in options if option.is_allowed}
    is_open = len(distinct) > 1 and "storage" not in given
    return [{"storage": word} for word in reversed(distinct.values())] if is_open else [{}]


def _short(rule: str) -> str:
    return rule.removeprefix("constraints.").removeprefix("limits.")


def _checked(structure: Structure, decisions: Mapping[str, object]) -> Given:
    system, given = structure.system, Given()
    labels = {"storage": list(system.options)} if system.options else {}
    by_options = {word for option in system.options.values() for word in option.decisions}
    names = [*system.policy, *labels, *["order_quantity"] * ("order_quantity" in system.quantities)]
    repeated = {f"{phase.name}.length" for phase in system.phases if phase.repeat}
    for word, value in decisions.items():
        if word not in names:
            raise ValueError(f"{word[:60]}: is not a decision of this instance. {suggest(word, names)}")
        if word in labels and value not in labels[word]:
            raise ValueError(f"{word}: {brief(value)} is not known. {suggest(str(value), labels[word])}")
        try:
            if word in repeated and isinstance(value, list | tuple | np.ndarray):
                given[word] = list(map(as_number, value))
            else:
                given[word] = str(value) if word in labels else as_number(value)
        except ValueError as error:
            raise ValueError(f"{word}: {error}") from None
        if word not in (*system.decisions, *labels) and np.min(given[word], initial=0.0) < 0:
            raise ValueError(f"{word}: must be 0 or more, not {brief(value)}.")
    if "horizon.length" in system.constraints and "cycles" not in given:
        with suppress(KeyError, ZeroDivisionError):
            given["cycles"] = float(max(round(system.numbers["horizon.length"] / given["cycle_length"]), 1))  # type: ignore[operator]
    for word, control in system.decisions.items():
        if control.integer and word not in (*given, *by_options) and control.lowest < control.highest:
            raise ValueError(f"give {word}=..., since it is a decision here.")
        if word in system.counting and not control.allows(float(given.get(word, control.lowest))):  # type: ignore[arg-type]
            raise ValueError(f"{word}: must be a whole number from {control.lowest:g} to {control.highest:g}.")
    counts = system.counts({word: float(given.get(word, system.decisions[word].lowest)) for word in system.counting})  # type: ignore[arg-type]
    for phase, count in zip(system.phases, counts, strict=True):
        if isinstance(lengths := given.get(f"{phase.name}.length"), list) and len(lengths) != count:
            raise ValueError(f"{phase.name}.length: has {len(lengths)} lengths, but the phase runs {count:g} times.")
    return given


def _followed(instance: Instance, structure: Structure, given: Given) -> Sample:
    samples = []
    for storage in _storages(structure, given):
        policies = GivenPolicies(structure, as_given(structure, given | storage))
        samples += samples_of(policies.accounts(fine_draws(structure), 1e-9))
        if policies.unsettled:
            raise ValueError(f"give {_name_of(structure, policies.unsettled[0])}=... to define the policy.")
    sample = min(samples, key=lambda each: (not each.is_feasible, each.loss))
    if not sample.amount("cycle_length") > 0:
        ended = (
            rule for rule, excess in sample.accounts.excess.items() if rule.startswith("ends.") and excess[0] > KEPT
        )
        reasons = [violation_in_words(instance, sample, rule) for rule in ended]
        raise ValueError(" ".join(["the cycle must last longer than 0.", *reasons[:1]]))
    if not math.isfinite(sample.loss) or sample.error > 1e-3:
        raise ValueError("a stock of this policy is too large to compute, or a formula is undefined there.")
    return sample


def _name_of(structure: Structure, key: Key) -> str:
    """What a user gives for a part of the policy. A preset has events in place of lengths."""
    if not isinstance(key, tuple):
        word = str(key).removeprefix("decisions.")
        return "order_quantity" if word == DELIVERED_LEVEL else word
    phase = next(phase for phase in structure.system.phases if phase.name == key[1])
    return "cycle_length" if phase.event and BACKLOG in phase.rates else phase.event or f"{phase.name}.length"


def _contradictions(structure: Structure, given: Given, found: Given) -> Iterator[tuple[str, str]]:
    """What was given, but is out of its range or does not follow from the rest."""
    for word, value in given.items():
        if (control := structure.system.decisions.get(word)) and not control.allows(float(value)):  # type: ignore[arg-type]
            yield word, f"{word} is outside the range that the instance allows."
        elif not isinstance(value, str):
            asked, reached = (float(np.sum(each)) for each in (value, found[word]))
            usual = found.get(word.replace(".opening", ".peak") if word.endswith(".opening") else "cycle_length")
            if abs(asked - reached) > KEPT * max(abs(asked), usual if isinstance(usual, float) else 0.0):
                yield word, f"The rest of the policy makes {word} {reached:.6g}, not {asked:.6g}."
