"""The pricing subproblem of an item with both packs and a step, whose policy follows from its cycle.

The relaxation of such an item is weak, so branch and bound visits one number of steps after another. It is quicker to
simulate those at which the item's `Profile` could still be below the best so far.
"""

from collections.abc import Sequence

import numpy as np

from perishopt.instances.tables import Item
from perishopt.planning.limits import ZERO
from perishopt.planning.subproblems.columns import Column
from perishopt.planning.subproblems.counts import follows_from_cycle
from perishopt.planning.subproblems.pricing import changed
from perishopt.planning.subproblems.profiles import INFEASIBLE, Profile, take_samples, without_packs
from perishopt.solvers.types import Vector

_FIRST = np.array(
    [0.15, 0.25, 0.35, 0.45, 0.55, 0.7, 0.85, 1.0, 1.1, 1.25, 1.5]
)  # relative to the cycle without the rules
_MOST_ROUNDS, _AT_A_TIME = 60, 12
_MOST_STEPS = 100_000  # to look at in a round
_PRECISION = 1e-8  # relative to the gross loss


def has_packs_and_steps(item: Item) -> bool:
    rules = item.instance.ordering
    return bool(rules and rules.pack and rules.step and follows_from_cycle(item))


def relaxed(item: Item) -> Item:
    return changed(without_packs(item), {"ordering.step": None})


def price_steps(tasks: Sequence[tuple[Profile, Vector]]) -> list[tuple[float, list[Column], Profile]]:
    """For each profile and λ: a bound on z(λ), estimates with the best first, and the profile with its new samples."""
    profiles = [profile.at(multipliers) for profile, multipliers in tasks]
    take_samples([(profile, _first_lengths(profile)) for profile in profiles], True)
    bounds, going = [-np.inf] * len(tasks), list(range(len(tasks)))
    for _ in range(_MOST_ROUNDS):
        wanted: dict[int, Vector] = {}
        for place in going:
            bounds[place], lengths = _promising(profiles[place])
            wanted |= {place: lengths} if len(lengths) else {}
        going = list(wanted)
        if not take_samples([(profiles[place], lengths) for place, lengths in wanted.items()], True):
            break
    return [(bound, _columns(profile), profile.at(ZERO)) for bound, profile in zip(bounds, profiles, strict=True)]


def _first_lengths(profile: Profile) -> Vector:
    assert profile.step
    return profile.step * np.append(1, np.round(profile.usual * _FIRST / profile.step))


def _promising(profile: Profile) -> tuple[float, Vector]:
    """The least of the estimate, and the cycles to sample next."""
    estimate, best, step = profile.estimate, profile.values.min(), profile.step
    column = profile.column_at(profile.lengths[profile.values.argmin()])
    level = best - _PRECISION * column.gross if column else INFEASIBLE / 2
    assert step
    if estimate.y.min() >= level:
        return float(min(estimate.y.min(), best)), np.zeros(0)
    first, last = np.minimum(np.exp(estimate.below(np.array(level))), 2 * profile.lengths[-1]) / step
    steps = np.unique(np.linspace(first, last, min(int(last - first) + 2, _MOST_STEPS)).round().clip(1))
    values = estimate.least(*[np.log(steps * step)] * 2)
    lengths, bound = step * steps[values < level], min(values.min(), best)
    if last - first + 2 > _MOST_STEPS or estimate.y[-2] < level:
        bound = estimate.y.min()
    # Spread over all that are left, so that the estimate sharpens everywhere.
    return float(bound), lengths[np.linspace(0, len(lengths) - 1, min(len(lengths), _AT_A_TIME)).astype(int)]


def _columns(profile: Profile) -> list[Column]:
    """Without those that a shorter cycle dominates."""
    kept: list[Column] = []
    for column in filter(None, map(profile.samples.get, profile.lengths.tolist())):
        kept += [column] if not kept or column.loss < kept[-1].loss else []
    return sorted(kept, key=lambda column: column.lagrangian(profile.multipliers))
