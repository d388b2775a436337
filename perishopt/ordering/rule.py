"""The rule: order the amount, or nothing, that gives the coming cycle the least overhead a day.

This is Silver and Meal's criterion, with the overhead of `lookahead.py`, so it needs no tuning. A day counts by the
square root of its expected demand, as the overhead of an economic order does. Items that share deliveries take the
cycle that is best for them together.
"""

from collections.abc import Iterator

import numpy as np

from perishopt.ordering.demand import Outlook
from perishopt.ordering.goods import Array, Days, Flags, Goods, Index
from perishopt.ordering.lookahead import Lookahead
from perishopt.ordering.scenarios import Prospects, Scenarios
from perishopt.ordering.shelf import Shelf

# The lengths of cycle that are tried. From 14 on they are whole weeks, so that they end on a delivery day.
CYCLES = np.array([1, 2, 3, 4, 5, 6, 7, 10, 14, 21, 28, 42, 56, 84, 119, 182, 266, 364])
_CYCLES_TRIED = 3
# Where the search looks around the best guess: in standard deviations of the need, and at least in packs.
_DEVIATIONS, _PACKS = np.array([-0.8, -0.3, 0.3, 0.8]), np.array([2, 1, 1, 2])
_ITEMS_AT_ONCE = 100  # so that the arrays stay in the processor's cache


def days_to_foresee(goods: Goods) -> int:
    """How many days of expected demand `choose_orders` may need."""
    return int(goods.lead_time.max() + CYCLES[-1] + 7)


def days_to_next_delivery(goods: Goods, today: int) -> Days:
    """The days until an order that is placed after today can arrive."""
    return goods.next_delivery(today + goods.lead_time + 1) - today


def prospects(goods: Goods, shelf: Shelf, outlook: Outlook) -> Prospects:
    """What the shelf holds in store until an order that is placed after today can arrive."""
    return Scenarios(outlook).run(goods, shelf, days_to_next_delivery(goods, outlook.today))


def choose_orders(goods: Goods, shelf: Shelf, outlook: Outlook) -> Array:
    """The units of each item to order today."""
    orders = np.zeros(len(goods))
    possible = goods.can_arrive(outlook.today + goods.lead_time) & outlook.expected.any(1)
    # Where no scenario runs out before a later order can arrive, waiting costs nothing.
    urgent = possible & (prospects(goods, shelf, outlook).risk > 0)
    items = np.flatnonzero(possible & np.isin(goods.vehicle, goods.vehicle[urgent]))
    if len(items):
        paid = _delivery_is_paid(goods, shelf, outlook.today)[items]
        orders[items] = _Search(goods.take(items), shelf.take(items), outlook.take(items), paid).best_orders()
    return orders


def _delivery_is_paid(goods: Goods, shelf: Shelf, today: int) -> Flags:
    """Whether an open order already brings the item's supplier on the day on which today's order would arrive."""
    lots, items = np.nonzero((shelf.units > 0) & (shelf.arrival > today))
    coming = set(zip(goods.supplier[items].tolist(), shelf.arrival[lots, items].tolist(), strict=True))
    wanted = zip(goods.supplier.tolist(), (today + goods.lead_time).tolist(), strict=True)
    return np.array([delivery in coming for delivery in wanted])


class _Search:
    """The overhead of the orders tried so far, by item, candidate and cycle. The first candidate is to wait."""

    def __init__(self, goods: Goods, shelf: Shelf, outlook: Outlook, paid: Flags) -> None:
        self.goods, self.items = goods, np.arange(len(goods))
        self.vehicle = np.unique(goods.vehicle, return_inverse=True)[1]
        self.delivery_cost = goods.delivery_cost * ~paid
        arrival = outlook.today + goods.lead_time
        self.longest_shared, self.cycles = self._cycles(outlook)
        self.allowed = goods.can_arrive(arrival + self.cycles.T).T
        self.shared_allowed = goods.can_arrive(arrival + CYCLES[:, None]).T & (self.longest_shared[:, None] >= CYCLES)

        so_far = np.cumsum(np.pad(outlook.expected, ((0, 0), (1, 0))), axis=1)
        edges = np.pad(self.cycles, ((0, 0), (1, 0)))
        expected = np.diff(so_far[self.items[:, None], goods.lead_time[:, None] + edges])
        daily = outlook.expected.mean(1, keepdims=True)
        expected += 1e-9 * daily * np.diff(edges)  # so that no cycle is without weight
        self.weights = np.cumsum(np.sqrt(np.diff(edges) * expected / daily), axis=1)
        self.parts = []
        for part, steps in self._alike():
            own = goods.take(part), shelf.take(part), outlook.take(part)
            self.parts.append((part, Lookahead(*own, self.cycles[part, :steps], expected[part, :steps])))
        self.orders = np.zeros((len(goods), 1))
        self.overhead = self._joined([ahead.waiting[:, None] for _, ahead in self.parts])

    def _cycles(self, outlook: Outlook) -> tuple[Days, Days]:
        """The longest cycle of each item's vehicle, and the item's own cycles. Some repeat their last one.

        They reach to well past the economic cycle, or to the first delivery day after a new lot has expired.
        """
        goods, daily = self.goods, outlook.expected.mean(1)
        decaying = (1 - goods.surviving(np.zeros_like(goods.shelf_life), 7)) / 7
        keeping = daily * (goods.holding + (goods.purchase + goods.decay) * decaying) + 1e-100
        own = np.maximum(np.sqrt(2 * goods.order / keeping), goods.smallest_order / daily)
        shared = np.sqrt(2 * goods.delivery_cost / self._summed(keeping)[self.vehicle])
        longest_life = np.zeros(len(goods), np.int64)
        np.maximum.at(longest_life, self.vehicle, goods.shelf_life)
        arrival = outlook.today + goods.lead_time

        def reach(cycle: Array, life: Days) -> Days:
            days = np.minimum(np.minimum(2 * cycle + 7, life), CYCLES[-1]).astype(np.int64)
            return goods.next_delivery(arrival + days) - arrival

        longest_shared = reach(shared, np.where(goods.delivery_cost > 0, longest_life[self.vehicle], 1))
        last = np.maximum(reach(own, goods.shelf_life), longest_shared)
        expiry = np.where(np.isin(goods.shelf_life, CYCLES), last, goods.shelf_life)
        cycles = np.column_stack([np.tile(CYCLES, (len(goods), 1)), expiry, last])
        cycles = np.sort(np.minimum(cycles, last[:, None]), axis=1)
        return longest_shared, cycles[:, : _steps(cycles).max()]

    def _alike(self) -> Iterator[tuple[Index, int]]:
        """The items in parts with about as many cycles each, and the most that a part has."""
        steps = _steps(self.cycles)
        alike = np.lexsort((self.goods.lead_time, steps, self.goods.freshest_first > 0))
        for part in np.array_split(alike, -(-len(alike) // _ITEMS_AT_ONCE)):
            yield part, int(steps[part].max())

    def _joined(self, tables: list[Array]) -> Array:
        """The parts' tables as one, in which those with fewer cycles repeat their last."""
        whole = np.empty((len(self.goods), tables[0].shape[1], self.cycles.shape[1]))
        for (part, _), table in zip(self.parts, tables, strict=True):
            whole[part] = table[..., np.minimum(np.arange(whole.shape[2]), table.shape[2] - 1)]
        return whole

    def _summed(self, amounts: Array) -> Array:
        """The sums over each vehicle's items."""
        sums = np.zeros((self.vehicle.max() + 1, *amounts.shape[1:]))
        np.add.at(sums, self.vehicle, amounts)
        return sums

    def best_orders(self) -> Array:
        """Try the guesses for the cycle that looks best and for its neighbours, and then amounts around the best."""
        guess, deviation, rough = self._joined([ahead.guesses() for _, ahead in self.parts]).transpose(1, 0, 2)
        cycle = self._best_order(np.hstack([self.overhead, rough[:, None]]))[1][:, None]
        distinct = self.allowed & (np.diff(self.cycles, prepend=0) > 0)
        rank = distinct.cumsum(1)
        distance = np.where(distinct, np.abs(rank - np.take_along_axis(rank, cycle, axis=1)), np.inf)
        near = np.argsort(distance, kind="stable")[:, :_CYCLES_TRIED]
        self._try(guess[self.items[:, None], np.where(distinct[self.items[:, None], near], near, cycle)])

        candidate, cycle = self._best_order(self.overhead)
        best = self.orders[self.items, candidate, None]
        spread = np.maximum(deviation[self.items, cycle, None], best / 10)
        moves = np.maximum(np.abs(_DEVIATIONS) * spread, _PACKS * self.goods.pack[:, None])
        self._try(best + np.sign(_DEVIATIONS) * moves)

        excess = self._excess(self.overhead)
        shortest, comes = self._shared_cycle(excess)
        return self.orders[self.items, self._least(excess, shortest)[0]] * comes

    def _try(self, amounts: Array) -> None:
        """Add candidates."""
        orders = self.goods.orderable(_to_three_digits(amounts))
        tables = [ahead.overhead(orders[part]) for part, ahead in self.parts]
        self.orders = np.hstack([self.orders, orders])
        self.overhead = np.hstack([self.overhead, self._joined(tables)])

    def _best_order(self, overhead: Array) -> tuple[Index, Index]:
        """Each item's best candidate other than to wait, and its cycle."""
        excess = self._excess(overhead)
        candidate, cycle = self._least(excess[:, 1:], self._shared_cycle(excess)[0])
        return candidate + 1, cycle

    def _excess(self, overhead: Array) -> Array:
        """The overhead beyond that of as many days at the item's best rate with an order."""
        overhead, weights = np.where(self.allowed[:, None], overhead, np.inf), self.weights[:, None]
        best_rate = (overhead[:, 1:] / weights).min((1, 2), keepdims=True)
        return overhead - best_rate * weights

    def _least(self, excess: Array, shortest: Days) -> tuple[Index, Index]:
        """Each item's candidate and cycle with the least excess, among the cycles of at least `shortest` days."""
        excess = np.where((self.cycles >= shortest[:, None])[:, None], excess, np.inf)
        return np.divmod(excess.reshape(len(excess), -1).argmin(1), excess.shape[2])

    def _shared_cycle(self, excess: Array) -> tuple[Days, Flags]:
        """The best cycle for each item's vehicle if it comes, and whether that is better than to wait."""
        least, cycles = excess.min((1, 2))[:, None], CYCLES[self.longest_shared.max() >= CYCLES]
        lasts = (self.cycles[:, None, :] >= cycles[:, None]) & self.shared_allowed[:, : len(cycles), None]

        def added(options: Array) -> Array:
            """What it adds to a vehicle's items that they must last for each of the cycles."""
            each = np.where(lasts, options[:, None], np.inf).min(2) - least
            return self._summed(each)[self.vehicle]

        coming = (self.delivery_cost[:, None] + added(excess.min(1))) / cycles
        waiting = added(excess[:, 0]) / cycles
        return CYCLES[coming.argmin(1)], coming.min(1) < waiting.min(1)


def _steps(cycles: Days) -> Index:
    """How many different cycles each item has."""
    return (cycles < cycles[:, -1:]).sum(1) + 1


def _to_three_digits(amounts: Array) -> Array:
    """Amounts as a person would write them: whole from 100 up, and with three significant digits below."""
    scale = 10.0 ** np.maximum(2 - np.floor(np.log10(np.maximum(amounts, 1e-30))), 0)
    return np.round(amounts * scale) / scale
