"""Equally likely courses of demand, and what becomes of a shelf in them.

The scenarios are a Korobov lattice, not random draws. Every day gets each of an item's ratios once, paired evenly with
those of the days around it, and the same sales always give the same order.
"""

from typing import NamedTuple

import numpy as np

from perishopt.ordering.demand import SCENARIOS, Outlook
from perishopt.ordering.goods import Array, Days, Flags, Goods
from perishopt.ordering.shelf import Shelf

_GENERATOR, _SHIFT = 12, 20
_LATTICE = np.array(
    [(np.arange(SCENARIOS) * pow(_GENERATOR, step, SCENARIOS) + _SHIFT * step) % SCENARIOS for step in range(SCENARIOS)]
)
_ROUNDING = 1e-5  # of a day's demand: scenarios are run in single precision


class Prospects(NamedTuple):
    """What some days hold for each item."""

    shelf: Shelf  # on the morning after, by lot, item, one candidate and scenario
    risk: Array  # the chance of running out
    wasted: Array  # the mean


class Scenarios:
    """The demand of some items in each scenario, given out step by step from today on."""

    def __init__(self, outlook: Outlook) -> None:
        self._outlook = outlook
        self._surprises = (outlook.ratios - 1).astype(np.float32)
        self._level = np.ones_like(self._surprises)
        self._rows = SCENARIOS * np.arange(len(outlook.ratios))[:, None]
        self._step = np.zeros(len(outlook.ratios), np.int64)

    def next_demand(self, expected: Array, days: Days) -> Array:
        """The demand of each item's next so many days, which may be 0, by item, one candidate and scenario."""
        surprise = self._surprises.take(self._rows + _LATTICE[self._step % SCENARIOS])
        spread, lasting = expected / np.sqrt(np.maximum(days, 1)), self._outlook.smoothing * (days > 0)
        usual, spread, lasting = np.array([expected, spread, lasting], np.float32)[..., None]
        demand = self._level * (usual + spread * surprise)
        self._level *= 1 + lasting * surprise
        self._step += days > 0
        return demand[:, None]

    def run(self, goods: Goods, shelf: Shelf, days: Days) -> Prospects:
        """Run a copy of the shelf through each item's first so many days."""
        units = np.repeat(shelf.units[:, :, None, None].astype(np.float32), SCENARIOS, axis=3)
        shelf = Shelf(units, shelf.arrival, shelf.last_day)
        short, wasted = np.zeros(units.shape[1:], bool), np.zeros(units.shape[1:3])
        for ahead in range(days.max(initial=0)):
            length = (ahead < days).astype(np.int64)
            demand = self.next_demand(self._outlook.expected[:, ahead] * length, length)
            day = self._outlook.today + np.minimum(ahead, days)
            short |= ran_out(shelf.sell(goods, day, demand), demand)
            wasted += (mean(shelf.units) * (1 - shelf.age(goods, day, length))[..., None]).sum(0)
        return Prospects(shelf.tidied(), short.mean((1, 2)), wasted[:, 0])


def ran_out(lost: Array, demand: Array) -> Flags:
    """Whether more was lost than rounding explains."""
    return lost > _ROUNDING * demand


def mean(amounts: Array) -> Array:
    """The mean over the scenarios, which are the last axis."""
    return np.einsum("...s->...", amounts) / SCENARIOS  # several times as fast as `mean` on so short an axis
