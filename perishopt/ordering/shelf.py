"""The simulator of one day, for many items at once, and for many candidate rules or demands of each."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from perishopt.ordering.goods import Array, Days, Goods, Index, along_items


class Day(NamedTuple):
    """What became of the demand and the stock, in units."""

    sold: Array
    lost: Array
    wasted: Array  # decayed or thrown away
    stock: Array  # kept overnight


@dataclass
class Shelf:
    """The lots on hand and on order. Each item's lots stand in the order of their last day of sale.

    `units` has the axes lot and item, and any more for the cases that are run side by side. `arrival` and `last_day`
    have only the first two. An item with fewer lots than another has empty ones.
    """

    units: Array
    arrival: Days
    last_day: Days

    @classmethod
    def empty(cls, *shape: int) -> Self:
        """A shelf without lots, for a number of items and the lengths of any more axes."""
        return cls(np.zeros((0, *shape)), np.zeros((0, shape[0]), np.int64), np.zeros((0, shape[0]), np.int64))

    def take(self, items: Index) -> "Shelf":
        """A copy for some of the items."""
        return Shelf(self.units[:, items], self.arrival[:, items], self.last_day[:, items]).tidied()

    def tidied(self) -> "Shelf":
        """A copy with the lots in order, and as few empty ones as can be."""
        cases = self.units.reshape(*self.arrival.shape, math.prod(self.units.shape[2:]))
        empty = np.einsum("lic->li", cases) == 0  # several times as fast as `any` on a short axis
        lots = np.lexsort((self.arrival, self.last_day, empty), axis=0)[: (~empty).sum(0).max(initial=0)]
        places = lots * empty.shape[1] + np.arange(empty.shape[1])
        return Shelf(*(each.reshape(-1, *each.shape[2:]).take(places, axis=0) for each in vars(self).values()))

    def with_order(self, goods: Goods, day: int, units: Array) -> "Shelf":
        """A copy with an order that is placed on `day`."""
        arrival = day + goods.lead_time
        earlier = np.broadcast_to(self.units, (len(self.units), *units.shape))
        return Shelf(
            np.concatenate([earlier, units[None]], dtype=units.dtype),
            np.vstack([self.arrival, arrival]),
            np.vstack([self.last_day, arrival + goods.shelf_life - 1]),
        ).tidied()

    def run_day(self, goods: Goods, day: int, demand: Array) -> Day:
        """Sell, and then age what is left by a night."""
        lost = self.sell(goods, day, demand)
        left = self.units.copy()
        self.age(goods, day)
        on_hand = along_items(self.arrival <= day, left)
        return Day(demand - lost, lost, (left - self.units).sum(0), (self.units * on_hand).sum(0))

    def sell(self, goods: Goods, day: Days | int, demand: Array) -> Array:
        """Take a day's demand from the lots that have arrived, and give what is lost."""
        units, on_order = self.units, np.nonzero(self.arrival > day)
        lots = np.flatnonzero(((self.arrival <= day) & (self.last_day >= day)).any(1))
        set_aside = units[on_order]
        units[on_order] = 0
        wanted, taken = np.empty((2, *units.shape[1:]), units.dtype)

        def serve(lots: Index) -> None:
            for lot in lots:
                np.minimum(units[lot], wanted, out=taken)
                np.subtract(wanted, taken, out=wanted)
                units[lot] -= taken

        if goods.freshest_first.any():
            wanted[:] = choosy = demand * along_items(goods.freshest_first.astype(units.dtype), demand)
            serve(lots[::-1])
            wanted += demand - choosy
        else:
            wanted[:] = demand
        serve(lots)
        units[on_order] = set_aside
        return wanted

    def age(self, goods: Goods, day: Days | int, nights: Days | int = 1) -> Array:
        """Let the lots on hand decay and expire in the nights after `day`, and give the share of each that is kept."""
        kept = goods.surviving(day - self.arrival, nights) * (self.last_day >= day + nights)
        kept = np.where(self.arrival <= day, kept, 1.0).astype(self.units.dtype)
        for lot in np.flatnonzero((kept != 1).any(1)):
            self.units[lot] *= along_items(kept[lot], self.units[lot])
        return kept


def cost_of(goods: Goods, orders: NDArray, ordered: Array, days: Day) -> Array:
    """The cost of so many orders of so many units in all, and of one or more days, without shared deliveries."""
    charges = [
        (goods.order, orders),
        (goods.purchase, ordered),
        (goods.lost_sale, days.lost),
        (goods.decay, days.wasted),
        (goods.holding, days.stock),
    ]
    return np.sum([along_items(rate, amount) * amount for rate, amount in charges], axis=0)


def closing_credit(goods: Goods, shelf: Shelf) -> Array:
    """The purchase cost of what is on the shelf or on order."""
    units = shelf.units.sum(0)
    return along_items(goods.purchase, units) * units
