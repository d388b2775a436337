"""A law that rises and falls with time gives the objective a ripple, with a local optimum in every period."""

import math

import numpy as np

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.simulation.dynamics import Dynamics

_NUDGE = 1e-4


def periods_in(sample: Sample) -> list[float]:
    """How many periods of each wave a policy's cycle spans, at the pace that the wave has at the cycle's end."""
    data = sample.priced.data
    if not data.equations.wave_angles:
        return []
    laws = Dynamics(data, sample.priced.policies.take([sample.index]), 1)
    ends = laws.policies.cycle_length[:, None] * np.array([1 - _NUDGE, 1])
    with np.errstate(all="ignore"):
        counts = [float(np.ptp(laws.at(angle, ends))) / _NUDGE / math.tau for angle in data.equations.wave_angles]
    return [round(count, 6) for count in counts if 1e-6 < count < math.inf]


def depth_of_ripple(sample: Sample) -> float:
    """A generous estimate of how far below a policy's loss the nearby optima lie, relative to its costs."""
    return 3 / min(periods_in(sample), default=1e-9) + 0.02
