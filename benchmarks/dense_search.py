"""The best policy by brute force on the independent evaluator: a wide grid, a dense one, then zooms.

It shares no grid, start or scale with the solver. Of `[fix]` it knows only `cycle_length`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from perishopt.instances.data import Data, data_of
from perishopt.instances.schema import Instance, breakpoints, price_range, sign, storage_options
from perishopt.simulation.completion import Partial
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import STORAGES, Policies
from perishopt.simulation.pricing import Priced, price_accurately, price_on

WIDE = np.concatenate([np.geomspace(1e-4, 1e4, 33), [1e5, 1e6, 1e8, 1e10]])
FAR = 1e5  # a cycle this long stands for an endless one
DENSE = np.geomspace(1 / 12, 12, 56)
ZOOMS, ZOOM_POINTS, BASINS = 11, 7, 3
FEASIBLE = 1e-9


@dataclass(frozen=True)
class Found:
    loss: float = np.inf  # the objective, as something to minimise
    gross: float = 0.0
    storage: int = 0
    price: float = 0.0
    stockout: float = 0.0
    supply: float = 0.0
    cycle_length: float = 0.0


def dense_search(instance: Instance) -> list[Found]:
    """Local optima, the best first, each priced accurately and feasible."""
    low, high = price_range(instance) or (0.0, 0.0)
    prices = np.unique(np.linspace(low, high, 9))
    kinks = [*breakpoints(instance), *filter(None, [instance.limits.shelf_life, instance.limits.cycle_length])]
    fading = getattr(instance.demand, "growth", 0.0) < 0  # then no restart of production gives a far cycle
    found = []
    for storage in map(STORAGES.index, storage_options(instance)):
        times = np.append(WIDE, kinks)
        profile = _profile(instance, _price(instance, storage, prices, np.append(times, 0.0), times, (12, 24)))
        wide = _dips(profile)
        if any(dip.cycle_length >= FAR for dip in wide) or (instance.production and fading):
            found += _endless(instance, storage, prices)
        for rough in [near for near in wide if near.supply < FAR][:2]:
            stockouts = np.concatenate([[0.0], (rough.stockout or rough.supply) * DENSE, kinks])
            supplies = np.append(rough.supply * DENSE, kinks)
            nearby = np.unique(np.clip(rough.price + (high - low) * np.linspace(-0.15, 0.15, 5), low, high))
            dense = _dips(_profile(instance, _price(instance, storage, nearby, stockouts, supplies, (12, 24))))
            found += [zoom(instance, start, 0.2) for start in dense[:BASINS]]
    return sorted((one for one in found if np.isfinite(one.loss)), key=lambda one: one.loss)


def _endless(instance: Instance, storage: int, prices: Array) -> list[Found]:
    far = _price(instance, storage, prices, np.append(WIDE, 0.0), WIDE[WIDE >= FAR], (48, 96, 192), "cycle_length")
    profile = _profile(instance, far, "cycle_length")
    return [_confirmed(instance, one, "cycle_length") for one in profile if one.cycle_length >= FAR]


def zoom(instance: Instance, start: Found, radius: float) -> Found:
    """Search ever smaller grids around the best policy so far."""
    low, high = price_range(instance) or (0.0, 0.0)
    steps, best = np.linspace(-1, 1, ZOOM_POINTS), start
    for _ in range(ZOOMS):
        stockouts = best.stockout * (1 + radius * steps) if best.stockout else best.supply * radius * steps.clip(0)
        supplies = best.supply * (1 + radius * steps)
        if instance.horizon:
            counts = round(instance.horizon.length / best.supply) + np.array([-1, 1])
            supplies = np.append(supplies, instance.horizon.length / counts.clip(1))
        prices = np.unique(np.clip(best.price + (high - low) * radius / 2 * steps, low, high))
        dips = _dips(_profile(instance, _price(instance, best.storage, prices, stockouts, supplies, (24, 48, 96))))
        best, radius = dips[0] if dips else best, radius / 2.2
    return _confirmed(instance, best)


def _price(
    instance: Instance, storage: int, prices: Array, stockouts: Array, supplies: Array, cells: Any, end: str = "supply"
) -> Priced:
    if instance.fix.cycle_length:
        end, supplies = "cycle_length", np.array([instance.fix.cycle_length])
    elif instance.horizon:
        supplies = instance.horizon.length / np.round(instance.horizon.length / supplies).clip(1)
    grid = {"storage": np.full((1, 1, 1), storage), "price": prices.reshape(-1, 1, 1)}
    if instance.shortage is None:
        return price_on(*_request(instance, grid | {"stockout": np.unique(supplies).reshape(1, -1, 1)}), cells, 1e-10)
    stretch = not (instance.fix.cycle_length or instance.horizon)
    stockouts = np.unique(stockouts if stretch else np.append(stockouts, supplies))
    grid |= {"stockout": stockouts.reshape(1, -1, 1), end: np.unique(supplies).reshape(1, 1, -1)}
    return price_on(*_request(instance, grid, stretch), cells, 1e-10)


def _request(instance: Instance, grid: dict[str, Array], stretch: bool = False) -> tuple[Data, Partial]:
    names = {"supply": "production_restart" if instance.production else "cycle_length"}
    unused = set() if instance.shortage else {"supply", "cycle_length"}
    decisions = Policies({names.get(name, name): levels for name, levels in grid.items() if name not in unused})
    return data_of(instance), Partial(decisions, stretch=stretch)


def _losses(instance: Instance, priced: Priced) -> Array:
    return np.where(priced.violation <= FEASIBLE, sign(instance) * priced.objective, np.inf)


def _found(priced: Priced, loss: Array, index: int) -> Found:
    policy = priced.policies.take(index)
    times = map(float, (policy["price"], policy.stockout, policy.supply, policy.cycle_length))
    return Found(float(loss[index]), float(priced.gross[index]), int(policy.storage), *times)


def _profile(instance: Instance, priced: Priced, end: str = "supply") -> list[Found]:
    """The best feasible policy for each time of the event `end`."""
    loss = np.where(priced.error < 0.3, _losses(instance, priced), np.inf)
    times = getattr(priced.policies, end)
    order = np.lexsort((loss, times))
    best = order[np.unique(times[order], return_index=True)[1]]
    return [_found(priced, loss, index) for index in best[np.isfinite(loss[best])]]


def _dips(profile: list[Found]) -> list[Found]:
    """The local minima, the best first."""
    padded = [Found(), *profile, Found()]
    neighbours = zip(padded, profile, padded[2:], strict=False)
    return sorted((one for left, one, right in neighbours if left.loss > one.loss <= right.loss), key=lambda f: f.loss)


def _confirmed(instance: Instance, found: Found, end: str = "supply") -> Found:
    end = "cycle_length" if instance.fix.cycle_length else end
    decisions = {name: np.array([getattr(found, name)]) for name in ("storage", "price", "stockout", end)}
    priced = price_accurately(*_request(instance, decisions))
    return _found(
        priced,
        np.where(priced.error <= (1e-7 if found.cycle_length < FAR else 1e-3), _losses(instance, priced), np.inf),
        0,
    )
