"""Starting values for the decisions that all cycles share: a sample of their ranges, ranked by rough paths."""

from collections.abc import Callable, Mapping

import numpy as np

from perishopt.instances.data import Control

Decisions = dict[str, float]
_SAMPLES_A_DECISION, _MOST_SAMPLES = 8, 64  # for each start that is asked for
_APART = 0.2  # of a range, between two starts


def best_starts(
    controls: Mapping[str, Control], rank: Callable[[Decisions], tuple[float, float]], count: int, seed: int
) -> list[Decisions]:
    """Up to `count` points of a Latin hypercube, each with a lower `rank` than the others near it."""
    free = sum(control.lowest < control.highest for control in controls.values())
    size = count * min(_SAMPLES_A_DECISION * free, _MOST_SAMPLES)
    if not free:
        return [{name: control.lowest for name, control in controls.items()}]
    random = np.random.default_rng(seed)
    even = np.column_stack([(random.permutation(size) + random.random(size)) / size for _ in controls])
    # A wide range often has its optimum near the lower end.
    shares = np.vstack([even, 1e-3 ** even[: size // 3], np.full(len(controls), 0.5)])
    samples = {}
    for row in shares:
        decisions = {name: _at(control, share) for (name, control), share in zip(controls.items(), row, strict=True)}
        samples[tuple(decisions.values())] = decisions
    ranks = {key: rank(decisions) for key, decisions in samples.items()}
    order = sorted(samples, key=ranks.__getitem__)
    places = np.array(order) / [(control.highest - control.lowest) or 1.0 for control in controls.values()]
    leading = [
        key
        for place, key in enumerate(order)
        if not place or (np.isfinite(ranks[key][1]) and np.abs(places[:place] - places[place]).max(1).min() > _APART)
    ]
    return [samples[key] for key in leading[:count]]


def _at(control: Control, share: float) -> float:
    if control.integer:
        return float(np.floor(control.lowest + share * (control.highest - control.lowest + 1)))
    return float(control.lowest + share * (control.highest - control.lowest))


def nearby(controls: Mapping[str, Control], decisions: Decisions, shares: tuple[float, ...]) -> list[Decisions]:
    """Each whole number moved by one, and each other decision by these shares of its size."""
    moved = []
    for name, control in controls.items():
        size = max(abs(decisions[name]), 0.1 * (control.highest - control.lowest))
        for step in [1.0] if control.integer else [share * size for share in shares]:
            levels = {min(max(decisions[name] + side * step, control.lowest), control.highest) for side in (-1, 1)}
            moved += [decisions | {name: level} for level in sorted(levels - {decisions[name]})]
    return moved
