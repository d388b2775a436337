"""The limits at infinity: whether the objective keeps improving as a phase, or the whole cycle, grows or shrinks."""

import numpy as np

from perishopt.engine.stocks.policies import PolicyBox
from perishopt.engine.stocks.samples import Sample
from perishopt.simulation.numerics import Array

_FACTORS = 10.0 ** np.arange(2, 9, 2)  # by which the open decisions are moved
_FAR = 1e3  # a cycle that is longer or shorter by this factor is on its way to a limit


def far_ends(policies: PolicyBox, best: Sample) -> list[Sample]:
    """The last policy on each way from `best` along which the loss never rises again."""
    if not policies.open_keys:
        return []
    ways = _ways_from(policies.point_of(best), len(policies.open_keys), best.amount("cycle_length"))
    samples, ends = policies.evaluate(np.concatenate(ways)), []
    for first in range(0, len(samples), len(_FACTORS)):
        way = [each for each in samples[first : first + len(_FACTORS)] if each.is_feasible and each.error < 1e-2]
        ratio = way[-1].amount("cycle_length") / best.amount("cycle_length") if way else 1.0
        if max(ratio, 1 / ratio) > _FAR and all(_is_no_worse(way[-1], each) for each in (best, *way)):
            ends.append(way[-1])
    return ends


def _ways_from(point: Array, count: int, cycle_length: float) -> list[Array]:
    """The last `count` coordinates are open. They grow together, shrink together, and grow one by one."""
    is_open = np.arange(len(point)) >= len(point) - count
    ways = [point * _FACTORS[:, None] ** (direction * is_open) for direction in (1, -1)]
    for place in np.flatnonzero(is_open) if count > 1 else ():
        ways.append(point[None].repeat(len(_FACTORS), 0))
        ways[-1][:, place] = (point[place] or cycle_length) * _FACTORS
    return ways


def _is_no_worse(far: Sample, near: Sample) -> bool:
    return far.loss <= near.loss + (far.error + near.error + 1e-12) * near.size
