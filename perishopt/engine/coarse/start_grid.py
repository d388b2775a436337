"""The grid of policies that the survey prices: every time scale that the data could call for."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from perishopt.instances.laws import PriceDemand
from perishopt.instances.schema import Instance, breakpoints, decay_laws, given, price_range, storage_options
from perishopt.simulation.dynamics import Dynamics
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import BOTH, STORAGES, Policies

_ALL_TIMES = np.exp2(np.arange(-100, 100, 0.5))
_RATIOS = np.array([2, 4, 8, 16, 64, 256, 4096, 65536], dtype=float)
_DENSE_RATIOS = np.union1d(_RATIOS, 4.0 ** np.arange(1, 13))
_CLOSE_RATIOS = 2.0 ** (np.arange(37) / 12)
_CROWD = 10
_REACH = 1e8  # the first and last rung, relative to the natural cycle
_PRICE_SHARES = np.array([0.0, 0.3, 0.5, 0.62, 0.75, 0.88, 1.0])
_STOCK_SHARES = np.array([0.15, 0.3, 0.45, 0.6, 0.75, 0.9])


def natural_cycle(instance: Instance) -> float | None:
    """Roughly the cycle at which carrying costs as much as ordering; None if there is none."""
    costs, laws = instance.costs, Dynamics(instance, 2)
    times = _ALL_TIMES[instance.demand.lasts_until >= _ALL_TIMES]
    holding = costs.holding or (instance.rented.holding if instance.rented else 0.0)
    if instance.credit:
        holding += instance.credit.interest_charged * costs.purchase
    decay = np.abs(laws.cumulative(instance.decay, times) - laws.cumulative(instance.decay, np.zeros(1)))
    per_unit = (holding / 2 + costs.holding_slope * times / 6) * times + (costs.purchase + costs.decay) * decay / 2
    demand = laws.demand(np.array(np.mean(price_range(instance) or 0.0)), times / 2)
    enough = (per_unit * demand * times >= costs.order) & (costs.order > 0)
    return float(times[np.argmax(enough)]) if enough.any() else None


def marks(instance: Instance) -> list[float]:
    """The times that the data name or imply."""
    limits, demand = instance.limits, instance.demand
    times = [*breakpoints(instance), limits.shelf_life, limits.cycle_length, demand.lasts_until]
    times += [time for name, time in given(instance.fix).items() if name not in ("price", "cycles", "storage")]
    times.append(instance.horizon.length if instance.horizon else None)
    rate = getattr(demand, "rate", 0.0)
    if rate and limits.capacity:
        times.append(limits.capacity / rate)
    if rate and limits.budget and instance.costs.purchase:
        times.append(limits.budget / (rate * instance.costs.purchase))
    return [time for time in times if time and math.isfinite(time)]


def _when_demand_outruns_production(instance: Instance) -> list[float]:
    """When demand reaches a fixed production rate, and when the stock made until then is gone."""
    if not (instance.production and instance.production.rate):
        return []
    laws, price = Dynamics(instance, 24), np.array(np.mean(price_range(instance) or 0.0))

    def stock_is_gone(times: Array) -> Array:
        return laws.producing(Policies(price, price, times, times, times, times)).reached < 0

    reached = _last_before(lambda times: laws.surplus(laws.demand(price, times)) < 0, _ALL_TIMES, 5)
    return reached and reached + _last_before(stock_is_gone, reached[0] * np.geomspace(1, 64, 33), 1)


def _last_before(happened: Callable[[Array], Array], times: Array, zooms: int) -> list[float]:
    first = int(np.argmax(happened(times)))
    if first and zooms:
        return _last_before(happened, np.linspace(times[first - 1], times[first], 33), zooms - 1)
    return [float(times[first - 1])] if first else []


def _demand_growth(instance: Instance) -> Array:
    """Demand at `_ALL_TIMES`, relative to that at the start; 1 if it starts from nothing."""
    demand = Dynamics(instance, 2).demand(np.array(np.mean(price_range(instance) or 0.0)), _ALL_TIMES)
    return np.broadcast_to(demand / (getattr(instance.demand, "rate", 0.0) or demand), _ALL_TIMES.shape)


class StartGrid:
    """`rungs` are times to the event that `measures` names. The first and last stand for zero and infinity."""

    def __init__(self, instance: Instance, extended: bool = False) -> None:
        self.instance = instance
        self.prices = price_range(instance) or (0.0, 0.0)
        with np.errstate(all="ignore"):
            outrun = _when_demand_outruns_production(instance)
            named = marks(instance) + outrun
            self.centre = natural_cycle(instance) or (float(np.exp(np.mean(np.log(named)))) if named else 1.0)
            growth = _demand_growth(instance)
        times = np.array([self.centre, *named])
        # These rules can force a cycle of any length, and leave no mark to say which.
        ratios = _DENSE_RATIOS if extended or instance.limits.waste is not None else _RATIOS
        laws = (instance.demand, instance.shortage, *decay_laws(instance).values())
        if not all(law.built_in() for law in laws if law):  # a user's law may ripple, as seasons do
            ratios = np.union1d(ratios, _CLOSE_RATIOS)
        inner = np.concatenate([self.centre * ratios, self.centre / ratios, times])
        self.shortest = min(self.centre / _REACH, times.min() / 1e4)
        self.longest = max(self.centre * _REACH, times.max() * 1e4)
        explodes = _ALL_TIMES[growth > 1e60]
        if len(explodes) and not (instance.horizon or instance.limits.cycle_length or instance.fix.cycle_length):
            # Such a cycle is as good as endless, and a longer one would overflow.
            self.longest = min(self.longest, max(float(explodes[0]), 2 * times.max()))
        # If the surplus dies away, most restarts of production come too late to clear the backlog.
        fades = outrun or (instance.production and growth[-1] < 1e-12)
        self.measures = "cycle_length" if fades and instance.fix.production_restart is None else "supply"
        self.rungs = np.unique([self.shortest, *inner[inner < self.longest], self.longest])
        if len(outrun) == 2 and not growth[-1] <= growth[np.searchsorted(_ALL_TIMES, outrun[0])]:
            self.rungs = self.rungs[self.rungs <= 2 * outrun[1]]  # production never catches up again

    def crowd_around(self, rungs: list[int]) -> None:
        """Add rungs between the neighbours of each of these."""
        ends = [(self.rungs[max(rung - 1, 0)], self.rungs[min(rung + 1, len(self.rungs) - 1)]) for rung in rungs]
        added = [np.geomspace(low, high, _CROWD + 2)[1:-1] for low, high in ends]
        self.rungs = np.unique(np.concatenate([self.rungs, *added]))

    def decisions(self, price_count: int | None = None) -> dict[str, Any]:
        """The grid, as `complete` takes it, on the axes (price, storage, stockout, supply)."""
        instance, fix = self.instance, self.instance.fix
        options = storage_options(instance)
        flexible = "own" in options and "both" in options
        storages = [STORAGES.index(option) for option in options if not (flexible and option == "own")]
        low, high = self.prices
        shares = _PRICE_SHARES if price_count is None else np.linspace(0, 1, price_count)
        prices = low + (high - low) * shares
        demand, production = instance.demand, instance.production
        if production and production.rate and isinstance(demand, PriceDemand) and demand.price_slope:
            # At this price, production that never stops needs no stock and no set-ups.
            prices = np.append(prices, np.clip((demand.rate - production.rate) / demand.price_slope, low, high))
        grid: dict[str, Any] = {
            "price": np.unique(prices).reshape(-1, 1, 1, 1),
            "storage": np.array(storages).reshape(1, -1, 1, 1),
            "may_use_own_alone": flexible and BOTH in storages,
        }
        name, ends, free = self._ends()
        if instance.shortage:
            grid |= {name: ends.reshape(1, 1, 1, -1), "stretch": free}
            stockouts = np.concatenate([[0.0], self.rungs[self.rungs < ends.max()], ends])
            if len(ends) == 1:
                stockouts = np.append(stockouts, ends * _STOCK_SHARES)
        else:
            stockouts = ends
        switch = fix.production_stop if instance.production else fix.rented_empty
        if fix.stockout is not None or switch is None:
            chosen = np.unique(stockouts if fix.stockout is None else fix.stockout)
            return grid | {"stockout": chosen.reshape(1, 1, -1, 1)}
        if switch == 0 and "own" in options and instance.rented:
            return grid | {
                "storage": np.zeros((1, 1, 1, 1)),
                "stockout": np.unique(stockouts).reshape(1, 1, -1, 1),
            }
        return grid | {"switch": np.full((1, 1, 1, 1), switch)}

    def _ends(self) -> tuple[str, Array, bool]:
        """Which event ends the shortage, its values, and whether it may take any other."""
        fix, horizon = self.instance.fix, self.instance.horizon
        if fix.cycle_length is not None:
            return "cycle_length", np.array([fix.cycle_length]), False
        if fix.production_restart is not None:
            return "supply", np.array([fix.production_restart]), False
        if horizon is None:
            return self.measures, self.rungs, True
        counts = (
            np.array([fix.cycles]) if fix.cycles else np.unique(np.ceil(horizon.length / self.rungs - 1e-9).clip(1))
        )
        return "supply", horizon.length / counts, False
