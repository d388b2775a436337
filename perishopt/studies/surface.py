"""The objective on a grid of two decisions, with the others held at their optimal values."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from perishopt.instances.consistency import resolver_for
from perishopt.instances.equations.trees import Control
from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.schema import Instance
from perishopt.results import Result
from perishopt.simulation.numerics import Array
from perishopt.solving.batches import Outcomes, evaluate_many
from perishopt.solving.decisions import decision_ranges, linked_decisions
from perishopt.studies.points import vary
from perishopt.studies.profile import spacing

Ranges = Mapping[str, Sequence[float]]

_POINTS, _FEWER_POINTS = 121, 51  # along each axis; the second where each point needs a search for its times
_SPAN = 0.6  # on each side of the optimum, relative to it
_LEAST_STEPS = 3  # on each side, for a decision in whole steps


class Axis(NamedTuple):
    label: str  # as the user named it
    decision: str
    levels: list[float]
    best: float


class Surface(NamedTuple):
    """`outcomes` runs through the grid row by row, from the lowest level of `up`."""

    across: Axis
    up: Axis
    held: dict[str, float]
    fixed: bool  # whether `[fix]` kept the result from moving along an axis
    outcomes: Outcomes


def choose_axes(instance: Instance, labels: Sequence[str], ranges: Ranges) -> tuple[list[str], list[str]]:
    """The two decisions that `labels` name, and those that must be held beside them. Bad input is refused here."""
    if instance.on_calendar:
        advice = "Draw a sweep of two keys, such as fix.cycles and fix.price."
        raise InstanceError(f"contour: a calendar has decisions for every delivery. {advice}")
    resolver, bounds = resolver_for(instance), decision_ranges(instance)
    meanings = {
        word: str(resolver.tree(f"definitions.{word}").label).removeprefix("decisions.")
        for word in instance.definitions.named
    }
    meanings = {word: word for word in bounds} | {word: meant for word, meant in meanings.items() if meant in bounds}
    if instance.price and instance.price.value is not None:
        meanings = {word: meant for word, meant in meanings.items() if meant != "price"}
    for label in labels:
        if not isinstance(label, str) or label not in meanings:
            raise InstanceError(f"contour: {brief(label)} is not a decision. {suggest(str(label), meanings)}")
    _check_ranges(ranges, labels)
    axes, groups = [meanings[label] for label in labels], linked_decisions(instance)
    for counted, *others in (group for group in groups if bounds[group[0]].integer):
        for name in set(others) & set(axes):
            raise InstanceError(f"contour: {name} follows from the whole number {counted}. Put {counted} on the axis.")
    open_groups = [group for group in groups if not set(group) & set(axes)]
    if "order_quantity" in axes and (timed := [group for group in open_groups if group[0] in _times(groups)]):
        open_groups.remove(timed[0])  # the order stands in for one of the times
    if len(groups) - len(open_groups) < 2:
        others = [group[0] for group in open_groups if group[0] in meanings]
        advice = f"Put {' or '.join(others)} on one axis." if others else "There is no other: use `compare --plot`."
        raise InstanceError(f"contour: {labels[0]} settles {labels[1]}, so they span no plane. {advice}")
    return axes, [group[0] for group in open_groups]


def _times(groups: Sequence[Sequence[str]]) -> list[str]:
    return [group[0] for group in groups if {"stockout", "cycle_length"} & set(group)]


def _check_ranges(ranges: Ranges, labels: Sequence[str]) -> None:
    if not isinstance(ranges, Mapping):
        raise InstanceError(f'ranges: expected a dict such as {{"{labels[0]}": (0.5, 2)}}, not {brief(ranges)}.')
    for label, ends in ranges.items():
        if label not in labels:
            raise InstanceError(f"ranges: {brief(label)} is on neither axis. {suggest(str(label), labels)}")
        is_pair = isinstance(ends, list | tuple) and len(ends) == 2 and all(isinstance(end, Real) for end in ends)
        if not (is_pair and -math.inf < ends[0] < ends[1] < math.inf):
            raise InstanceError(f"{label}: a range is two numbers, the lower first, not {brief(ends)}.")


def surface(result: Result, labels: Sequence[str], ranges: Ranges) -> Surface:
    """A decision on an axis is freed from `[fix]`, with those that it settles."""
    names, others = choose_axes(result.instance, labels, ranges)
    moved = {word for group in linked_decisions(result.instance) if group[0] not in others for word in group}
    freed = vary(result.instance, {f"fix.{word}": None for word in (*moved, *names)})
    instance = result.instance if isinstance(freed, str) else freed
    totals = {name: sum(level) for name, level in result.policy.items() if isinstance(level, list)}
    optimum, bounds = {**result.quantities, **result.policy, **totals}, decision_ranges(instance)
    count = _FEWER_POINTS if "order_quantity" in names or instance.is_described else _POINTS
    axes = []
    for label, name in zip(labels, names, strict=True):
        best = optimum.get(name, 0.0)
        size = optimum["order_quantity" if name == "ending_stock" else "cycle_length"]
        step = 1.0 if bounds[name].integer else spacing(instance, name)
        step = (instance.ordering.pack or 0.0) if instance.ordering and name == "order_quantity" else step
        ends = ranges.get(label) or _around(best, bounds[name], size, step)
        axes.append(Axis(label, name, _levels(label, ends, step, count), best))
    across, up = axes
    grid: list[Array] = [*np.meshgrid(across.levels, up.levels)]
    held = {name: optimum[name] for name in others}
    outcomes = evaluate_many(instance, held | {name: levels.ravel() for name, levels in zip(names, grid, strict=True)})
    if np.isnan(outcomes.objective).all():
        raise InstanceError(f"contour: no policy in these ranges of {' and '.join(labels)} can be run. Change them.")
    free = {name: level for name, level in held.items() if bounds[name].lowest < bounds[name].highest}
    return Surface(across, up, free, instance.fix != result.instance.fix, outcomes)


def _around(best: float, bounds: Control, size: float, step: float) -> tuple[float, float]:
    """`size` gives the scale of a decision that is 0 and has no upper bound."""
    width = bounds.highest - bounds.lowest
    reach = _SPAN * (abs(best) if abs(best) > 1e-6 * min(width, size) else width if 0 < width < math.inf else size)
    reach = max(reach, _LEAST_STEPS * step)
    if not width:  # all other values will show as infeasible
        return best - reach, best + reach
    return max(best - reach, bounds.lowest), min(best + reach, bounds.highest)


def _levels(label: str, ends: Sequence[float], step: float, count: int) -> list[float]:
    levels = np.linspace(ends[0], ends[1], count)
    if step:
        first, last = math.ceil(ends[0] / step - 1e-9), math.floor(ends[1] / step + 1e-9)
        if last <= first:
            raise InstanceError(
                f"{label}: takes fewer than two values from {ends[0]:g} to {ends[1]:g}. Widen the range."
            )
        levels = step * np.unique(np.linspace(first, last, count).round())
    return levels.tolist()
