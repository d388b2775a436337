"""Evaluate many policies of one instance at once."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from perishopt.engine.explain import case_in_words
from perishopt.formulations.cases import case_codes, key_of
from perishopt.instances.data import data_of
from perishopt.instances.schema import Instance, sign
from perishopt.simulation.completion import Partial
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies, side
from perishopt.simulation.pricing import KEPT, Priced, joined, price_on

_CELLS = ((12, 24, 48), (96, 192, 384))  # the second only where the first is not accurate enough
_ACCURATE, _USELESS = 1e-6, 1e-3  # relative errors
_MOST_BORDERLINE = 3  # conditions whose two sides are both tried
_ORDER = "order_quantity"
# A policy that breaks one of these is no cycle at all, so its objective means nothing.
_PHYSICAL = ("event_order", "demand", "stock_balance", "backlog_balance", "negative_stock", _ORDER)


class Outcomes(NamedTuple):
    """An entry for each policy. Where one is no cycle or cannot be worked out, its objective is NaN."""

    objective: Array
    feasible: NDArray[np.bool_]
    case: list[str]


def evaluate_many(instance: Instance, decisions: Mapping[str, ArrayLike]) -> Outcomes:
    """What `evaluate` gives for each of a row of policies, to about six digits.

    `decisions` has a number or a flat array for just enough names of a policy to settle it.
    """
    given = {name: np.asarray(levels, dtype=float) for name, levels in decisions.items()}
    if instance.is_described:
        from perishopt.engine.stocks.evaluation import evaluate_policies

        return Outcomes(*evaluate_policies(instance, given, _ACCURATE, _USELESS))
    chain = (data := data_of(instance)).chain
    if "cycles" in given:
        given["cycle_length"] = data.numbers["horizon.length"] / given.pop("cycles")
    for name in () if instance.shortage else given.keys() & set(chain.times) - set(chain.events):
        given["stockout"] = given.pop(name)
    in_full = [chain.code(chain.option_that_skips(None))], False
    storages, flexible = in_full if chain.switch in given else chain.options_to_try()

    def priced_on(cells: Sequence[int], policies: Policies) -> Priced:
        priced = price_on(data, Partial(policies, flexible, round_up="whole"), cells, _ACCURATE / 10)
        with np.errstate(all="ignore"):  # perhaps no cycle takes the order that is asked for
            missed = np.abs(priced.quantities[_ORDER] / policies[_ORDER] - 1) if _ORDER in given else 0 * priced.error
        return replace(priced, excess=priced.excess | {_ORDER: missed})

    def priced_at(policies: Policies) -> Priced:
        rough = priced_on(_CELLS[0], policies)
        if not len(again := np.flatnonzero((rough.error > _ACCURATE) & _is_a_cycle(rough))):
            return rough
        order = np.arange(len(rough.error))
        order[again] = len(order) + np.arange(len(again))
        return joined([rough, priced_on(_CELLS[1], policies.take(again))]).take(order)

    trials = []
    for storage in storages:
        policies = Policies(given, storage=np.array(storage)).flat()
        trials.append(first := priced_at(policies))
        trials += [priced_at(policies.changed(sides)) for sides in _other_sides(first)]
    best = _best_of(trials, sign(instance))
    usable = _is_a_cycle(best) & (best.error <= _USELESS)
    return Outcomes(np.where(usable, best.objective, np.nan), usable & (best.violation <= KEPT), _cases(best))


def _is_a_cycle(priced: Priced) -> NDArray[np.bool_]:
    return np.all([np.isfinite(priced.objective), *(priced.excess[rule] <= _USELESS for rule in _PHYSICAL)], axis=0)


def _other_sides(priced: Priced) -> Iterator[dict[str, Array]]:
    """On the boundary of a condition the better side applies, so policies that lie on one are tried on both."""
    conditions = range(len(priced.data.equations.conditions))
    close = {side(index): np.abs(priced.details[f"margin.{index}"]) <= KEPT for index in conditions}
    borderline = [name for name, places in close.items() if places.any()][:_MOST_BORDERLINE]
    for flips in list(itertools.product((False, True), repeat=len(borderline)))[1:]:
        flipped = zip(borderline, flips, strict=True)
        yield {name: np.logical_xor(priced.details[name], close[name] & flip) + 0.0 for name, flip in flipped}


def _best_of(trials: list[Priced], direction: float) -> Priced:
    """For each policy the best of its trials, feasible if any is."""
    keys = [[direction * trial.objective, trial.violation > KEPT, ~_is_a_cycle(trial)] for trial in trials]
    winners = np.lexsort(np.transpose(keys, (1, 2, 0)))[:, 0]
    return joined(trials).take(winners * len(winners) + np.arange(len(winners)))


def _cases(priced: Priced) -> list[str]:
    data = priced.data
    codes = np.column_stack([priced.policies.storage, case_codes(data, priced.amounts())]).astype(int)
    usable = _is_a_cycle(priced)
    distinct, places = np.unique(codes[usable], axis=0, return_inverse=True)
    words = [
        case_in_words(data, key_of(data, list(data.chain.options)[storage], code))
        for storage, *code in distinct.tolist()
    ]
    cases = np.full(len(codes), "", dtype=object)
    cases[usable] = np.array(words, dtype=object)[places.ravel()]
    return cases.tolist()
