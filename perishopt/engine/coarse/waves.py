"""A law that rises and falls with time gives the objective a ripple, with a local optimum in every period."""

import math

import numpy as np

from perishopt.engine.coarse.coarse_search import COARSE_CELLS, Sample
from perishopt.instances.equations.names import event_names
from perishopt.simulation.completion import Partial
from perishopt.simulation.dynamics import Dynamics
from perishopt.simulation.pricing import price_on

_NUDGE = 1e-4
_SHIFTS = np.delete(np.arange(-6, 7), 6) / 2  # in periods; the square of a wave has half its period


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


def in_other_periods(sample: Sample) -> list[Sample]:
    """Starts: the policy, stretched so that its cycle ends at the same point of each nearby period."""
    factors = np.array([1 + shift / count for count in periods_in(sample) if count > 0.5 for shift in _SHIFTS])
    if not len(factors := factors[(factors > 0.3) & (factors < 2.2)]):
        return []
    data, policies = sample.priced.data, sample.priced.policies.take([sample.index] * len(factors))
    stretched = policies.changed({name: policies[name] * factors for name in event_names(data.instance)})
    priced = price_on(data, Partial(stretched), COARSE_CELLS, 1e-5)
    return [Sample(priced, index, math.inf) for index in np.flatnonzero(np.isfinite(priced.objective)).tolist()]
