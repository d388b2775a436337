"""What ordering by the day needs to know of some items, as arrays with an entry an item."""

import datetime
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]
Days = NDArray[np.int64]  # a date is its `toordinal()`
Index = NDArray[np.intp]
Flags = NDArray[np.bool_]
When = TypeVar("When", int, Days)

FOREVER = 10**7  # days: the shelf life of an item that has none
_BATCH = 1000  # items that are worked on together, unless that leaves workers idle


def date_of(day: int | np.integer) -> datetime.date:
    """The date that a day's number stands for."""
    return datetime.date.fromordinal(int(day))


def weekday(day: When) -> When:
    """The day of the week, from 0 for Monday."""
    return (day - 1) % 7


@dataclass(frozen=True)
class Goods:
    """The costs and rules of some items. Times are whole days."""

    order: Array
    purchase: Array
    holding: Array
    decay: Array
    lost_sale: Array  # with the selling price
    service: Array  # NaN where a lost sale has a cost
    freshest_first: Array
    shelf_life: Days
    lead_time: Days
    pack: Array  # 0 where any amount can be ordered
    minimum: Array
    delivers: Flags  # by item and weekday
    supplier: Index  # items with one number share deliveries; an item that shares none has a number of its own
    vehicle: Index  # the same, but only for items with the same lead time and delivery days
    delivery_cost: Array
    law: Index  # the item's row of `hazards`
    hazards: Array  # each decay law's cumulative hazard at the ages 0, 1, 2, ...

    def __len__(self) -> int:
        return len(self.order)

    def take(self, items: Index) -> Self:
        """Some of the items."""
        names = (field.name for field in fields(self) if field.name != "hazards")
        return replace(self, **{name: getattr(self, name)[items] for name in names})

    def batches(self, workers: int) -> list[tuple[Index, Self]]:
        """The places and the goods of batches that a worker can take alone: a supplier's items stay together."""
        longest_life = np.zeros(self.supplier.max() + 1, np.int64)
        np.maximum.at(longest_life, self.supplier, self.shelf_life)
        alike = np.lexsort((self.supplier, longest_life[self.supplier]))
        starts = np.append(0, np.flatnonzero(np.diff(self.supplier[alike])) + 1)
        size, batches = min(max(-(-len(self) // workers), _BATCH // 4), _BATCH), []
        for items in np.split(alike, starts[np.flatnonzero(np.diff(starts // size)) + 1]):
            laws, law = np.unique(self.law[items], return_inverse=True)
            batches.append((items, replace(self.take(items), law=law, hazards=self.hazards[laws])))
        return batches

    def surviving(self, age: Days, nights: Days | int) -> Array:
        """The share of a lot of this age that does not decay in so many nights. Items are on the last axis.

        Past the end of `hazards`, a lot decays as it did there.
        """
        oldest = self.hazards.shape[1] - 1
        start = np.maximum(np.minimum(age, oldest - nights), 0)
        start += self.law * (oldest + 1)
        return np.exp(self.hazards.take(start) - self.hazards.take(start + nights))

    def can_arrive(self, day: Days) -> Flags:
        """Whether each item's supplier delivers on that day. Items are on the last axis."""
        return self.delivers[np.arange(len(self)), weekday(day)]

    @cached_property
    def margin(self) -> Array:
        """What a lost sale costs beyond the purchase that it saves."""
        return np.maximum(self.lost_sale - self.purchase, 0)

    @cached_property
    def days_since_order_day(self) -> Days:
        """By weekday and item: the days since an order could last be placed before, or 0 if none can be on that day."""
        possible = self.can_arrive(np.arange(1, 8)[:, None] + self.lead_time)
        return possible * (1 + np.argmax([np.roll(possible, days, axis=0) for days in range(1, 8)], axis=0))

    @cached_property
    def smallest_order(self) -> Array:
        """The least amount above 0 that can be ordered; 0 where there is no least."""
        pack = np.where(self.pack > 0, self.pack, 1.0)
        packs = np.maximum(np.ceil(self.minimum / pack - 1e-9), 1)
        return np.where(self.pack > 0, packs * pack, self.minimum)

    def orderable(self, amounts: Array) -> Array:
        """The nearest amounts in whole packs, and at least the minimum. Items are on the first axis."""
        pack, least = along_items(self.pack, amounts), along_items(self.smallest_order, amounts)
        packs = np.round(amounts / np.where(pack > 0, pack, 1.0))
        return np.maximum(np.where(pack > 0, packs * pack, amounts), least)

    def next_delivery(self, day: Days) -> Days:
        """Each item's first delivery day from `day` on."""
        return day + self.can_arrive(day + np.arange(7)[:, None]).argmax(0)


def along_items(values: NDArray, like: NDArray) -> NDArray:
    """`values` with axes of length 1 added at the end, until it has as many as `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
