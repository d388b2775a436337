"""Price the policies of many instances in shared array operations."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from perishopt.instances.data import Data, stacked
from perishopt.simulation.completion import Partial
from perishopt.simulation.policies import Policies
from perishopt.simulation.pricing import CELL_COUNTS, Priced, price_on, refined

_MOST_CELLS = 120_000  # at a time; larger arrays would not stay in the processor's cache


def price_each(
    requests: Sequence[tuple[Data, Partial]], counts: Sequence[int], tolerance: float, levels: bool = False
) -> list[Priced]:
    """What `price_on` gives for each request. Those with the same chain and shapes are priced together."""
    alike: dict[Hashable, list[int]] = {}
    for place, request in enumerate(requests):
        alike.setdefault(_form(*request) if len(requests) > 1 else None, []).append(place)
    found: dict[int, Priced] = {}
    for places in alike.values():
        size = math.prod(requests[places[0]][1].decisions.shape)
        at_a_time = max(_MOST_CELLS // (size * counts[-1]), 1)
        for first in range(0, len(places), at_a_time):
            part = places[first : first + at_a_time]
            priced = price_on(*_stacked([requests[place] for place in part]), counts, tolerance, levels)
            for index, place in enumerate(part):
                own = slice(index * size, (index + 1) * size)
                found[place] = priced.take(own, requests[place][0]) if len(part) > 1 else priced
    return [found[place] for place in range(len(requests))]


def price_each_accurately(requests: Sequence[tuple[Data, Partial]], tolerance: float, levels: bool) -> list[Priced]:
    """What `price_accurately` gives for each request."""
    first = price_each(requests, CELL_COUNTS[0], 1e-12, levels)
    return [refined(priced, partial, tolerance, levels) for priced, (_, partial) in zip(first, requests, strict=True)]


def _form(data: Data, partial: Partial) -> Hashable:
    shapes = tuple((name, np.shape(levels)) for name, levels in partial.decisions.items())
    flags = (partial.may_skip_lead, partial.stretch, partial.round_up)
    return data.chain, tuple(data.numbers), shapes, flags


def _stacked(requests: Sequence[tuple[Data, Partial]]) -> tuple[Data, Partial]:
    """The requests on a new first axis."""
    if len(requests) == 1:
        return requests[0]
    first = requests[0][1]
    axes, decisions = len(first.decisions.shape), Policies()
    for name, levels in first.decisions.items():
        table = np.stack([np.array(partial.decisions[name], ndmin=axes) for _, partial in requests])
        # What all share is worked out once. The storage keeps the axis, in case they share everything.
        decisions[name] = table[:1] if name != "storage" and (table == levels).all() else table
    return stacked([data for data, _ in requests], axes + 1), replace(first, decisions=decisions)
