"""Stock and backlog through the phases of a cycle, on a given number of cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from perishopt.instances.laws import DecayLaw, PriceDemand
from perishopt.instances.schema import Instance, breakpoints, inflation
from perishopt.simulation.numerics import Array, carry, cell_edges, growth_factors
from perishopt.simulation.policies import BOTH, Policies


@dataclass(frozen=True)
class Cells:
    """An interval of time for each policy, cut at the breakpoints and then into cells."""

    edges: Array
    middle: Array
    width: Array
    demand: Array  # at the middle

    def total(self, rate: Array | float) -> Array:
        return (rate * self.width).sum(-1)


class Run:
    """A level that obeys I' = -θI ± flow over some cells, starting from a known value at one end."""

    def __init__(
        self,
        cells: Cells,
        hazard: Array | None,
        flow: Array | float,
        start: Array | float = 0.0,
        backward: bool = False,
    ) -> None:
        self.cells = cells
        self._order = slice(None, None, -1 if backward else 1)
        self._hazard = hazard
        self._inflow = flow * cells.width
        if hazard is None:
            self._first: Any = 1.0
            self._second: Any = 0.5
            gained = np.cumsum(self._inflow[..., self._order], -1)
            levels = np.concatenate([np.zeros_like(gained[..., :1]), gained], -1) + np.asarray(start)[..., None]
        else:
            exponent = np.minimum(hazard if backward else -hazard, 690.0)
            self._first, self._second = growth_factors(exponent)
            factor, gain = np.broadcast_arrays(np.exp(exponent), self._inflow * self._first)
            levels = carry(start, factor[..., self._order], gain[..., self._order])
        self._entering = levels[..., :-1][..., self._order]
        self.levels = levels[..., self._order]
        self.reached = levels[..., -1]

    @cached_property
    def mean(self) -> Array:
        """The average level in each cell."""
        return self._entering * self._first + self._inflow * self._second

    @property
    def decayed(self) -> Array | float:
        return 0.0 if self._hazard is None else (self._hazard * self.mean).sum(-1)


class Dynamics:
    """The laws of one instance, evaluated on `count` cells between each pair of breakpoints."""

    def __init__(self, instance: Instance, count: int) -> None:
        self.instance, self.count = instance, count
        self.own_law = instance.decay
        self.rented_law = instance.rented.decay if instance.rented else None
        self._breakpoints = list(breakpoints(instance))
        self._edges = cell_edges(count)

    def price(self, price: Array, time: Array) -> Array:
        rate = inflation(self.instance)
        return price * np.exp(rate * time) if rate else price

    def demand(self, price: Array, time: Array) -> Array:
        law = self.instance.demand
        if law.ramp_end is not None:
            time = np.minimum(time, law.ramp_end)
        demand = np.asarray(law.at(time, self.price(price, time), np))
        if isinstance(law, PriceDemand):  # where nothing sells, decay would blow the rounding error up
            return np.where(np.abs(demand) < 1e-14 * law.rate, 0.0, demand)
        return demand

    def surplus(self, demand: Array) -> Array:
        assert self.instance.production
        surplus = self.instance.production.output(demand) - demand
        return np.where(np.abs(surplus) < 1e-14 * demand, 0.0, surplus)  # a price can make the two equal

    @staticmethod
    def cumulative(law: DecayLaw | None, time: Array) -> Array:
        if law is None or not law.active:
            return np.zeros_like(time)
        return law.cumulative(np.maximum(time, law.starts_at), np)

    def cells(self, start: Array | float, end: Array, price: Array) -> Cells:
        start, end = np.broadcast_arrays(start, end)
        earliest, latest = np.fmin.reduce(start, None), np.fmax.reduce(end, None)
        inside = (np.clip(time, start, end) for time in self._breakpoints if earliest < time < latest)
        cuts = np.stack([start, *inside, end], -1)
        spans = (cuts[..., 1:] - cuts[..., :-1])[..., None]
        left = (cuts[..., :-1, None] + spans * self._edges[:-1]).reshape(*start.shape, -1)
        width = (spans * (self._edges[1:] - self._edges[:-1])).reshape(left.shape)
        middle = left + width / 2
        edges = np.concatenate([left, end[..., None]], -1)
        return Cells(edges, middle, width, self.demand(price[..., None], middle))

    def _hazard(self, law: DecayLaw | None, cells: Cells) -> Array | None:
        if law is None or not law.active:
            return None
        cumulative = self.cumulative(law, cells.edges)
        steps = cumulative[..., 1:] - cumulative[..., :-1]
        return np.where(cells.width > 0, np.fmin(steps, 1e150), 0.0)  # fmin also replaces inf - inf

    def drawing(self, policies: Policies) -> Run:
        """The own warehouse from the switch to the stockout."""
        cells = self.cells(policies.switch, policies.stockout, policies.price)
        return Run(cells, self._hazard(self.own_law, cells), cells.demand, backward=True)

    def producing(self, policies: Policies) -> Run:
        cells = self.cells(0.0, policies.switch, policies.price)
        return Run(cells, self._hazard(self.own_law, cells), self.surplus(cells.demand))

    def renting(self, policies: Policies) -> tuple[Run, Array]:
        """The rented warehouse until it is empty, and the idle stock in the own one meanwhile."""
        cells = self.cells(0.0, policies.switch, policies.price)
        rented = Run(cells, self._hazard(self.rented_law, cells), cells.demand, backward=True)
        return rented, self.idle_stock(policies.storage[..., None], cells.edges)

    def idle_stock(self, storage: Array, time: Array) -> Array:
        assert self.instance.rented
        lost = self.cumulative(self.own_law, time) - self.cumulative(self.own_law, np.zeros(1))
        return np.where(storage == BOTH, self.instance.rented.own_capacity * np.exp(-lost), 0.0)

    def short(self, policies: Policies) -> tuple[Cells, Array, Array]:
        """The shortage, with each cell's wait and the demand that accepts it."""
        assert self.instance.shortage
        cells = self.cells(policies.stockout, policies.supply, policies.price)
        wait = np.maximum(policies.supply[..., None] - cells.middle, 0.0)
        return cells, wait, cells.demand * self.instance.shortage.share(wait, np)

    def recovering(self, policies: Policies) -> Run:
        cells = self.cells(policies.supply, policies.cycle_length, policies.price)
        return Run(cells, None, self.surplus(cells.demand), backward=True)
