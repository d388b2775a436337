"""What candidate orders would cost, found by running today's shelf through the scenarios.

A cycle starts when today's order arrives, and ends when the next one does. Its overhead is what it costs beyond buying
just what is wanted: the order, the margin on the sales that are lost in it, and the holding and the waste that the
order adds, whenever they fall. The first week of a cycle is run day by day, and later days in ever longer steps.
"""

import numpy as np

from perishopt.ordering.demand import SCENARIOS, Outlook
from perishopt.ordering.goods import Array, Days, Goods
from perishopt.ordering.scenarios import Scenarios, mean, ran_out
from perishopt.ordering.shelf import Shelf

_PENALTY = 1e3  # for a sale that is lost past a service target, in multiples of all that a unit can cost
_TINY = 1e-100


class Lookahead:
    """Some items' shelf in each scenario, on the morning on which today's order would arrive.

    `cycles` has the lengths of cycle to try for each item, ascending, and `expected` the demand that each adds to the
    one before. `waiting` is the overhead without an order, by item and cycle.
    """

    def __init__(self, goods: Goods, shelf: Shelf, outlook: Outlook, cycles: Days, expected: Array) -> None:
        self._goods, self._today, self._cycles = goods, outlook.today, cycles
        self._waste = goods.purchase + goods.decay  # the cost of a unit that is wasted
        self._daily = expected.sum(1) / cycles[:, -1]
        unit_cost = self._waste + goods.holding + (goods.order + goods.delivery_cost) / self._daily
        self._penalty = _PENALTY * np.where(unit_cost > 0, unit_cost, 1.0)
        lengths, scenarios = np.diff(cycles, prepend=0), Scenarios(outlook)
        self._shelf = scenarios.run(goods, shelf, goods.lead_time).shelf
        self._demands = [scenarios.next_demand(*step) for step in zip(expected.T, lengths.T, strict=True)]
        # A step's demand comes on its middle day, and the nights until the next such day follow it.
        middles = np.where(lengths > 0, cycles - (lengths + 2) // 2, cycles)
        self._arrival = self._today + goods.lead_time
        self._days, self._nights = self._arrival[:, None] + middles, np.diff(middles, append=cycles[:, -1:])

        overhead, keeping, self._shortfalls = self._run(np.zeros((len(goods), 1)))
        self._sunk = keeping + self._passed_over(self._shelf, mean(self._shelf.units), self._arrival)
        self.waiting = (overhead + (keeping - self._sunk)[..., None])[:, 0]

    def overhead(self, orders: Array) -> Array:
        """The mean overhead of orders that are given by item and candidate, by item, candidate and cycle."""
        overhead, keeping, _ = self._run(orders)
        return overhead + (self._goods.order[:, None] + keeping - self._sunk)[..., None]

    def guesses(self) -> Array:
        """For each item and cycle: a newsvendor's order, the spread of what it must meet, and a rough overhead."""
        goods, ages = self._goods, self._days.T - self._arrival
        surviving = np.maximum(goods.surviving(np.zeros_like(ages), ages), 0.05)
        keeping = goods.holding * ages + self._waste * (1 - surviving)
        shortfalls, expired = np.array(self._shortfalls), ages >= goods.shelf_life
        wanted = shortfalls * (~expired / surviving)[..., None].astype(np.float32)
        need = np.sort(wanted.cumsum(0))
        # Roughly what a unit too many costs: it is kept for the cycle, and is the likelier to expire the older it is.
        excess = keeping + goods.holding + self._waste * np.minimum(self._cycles.T / goods.shelf_life, 1) ** 2
        fractile = np.where(np.isnan(goods.service), goods.margin / (goods.margin + excess + _TINY), goods.service)
        order = np.take_along_axis(need, np.minimum(fractile * SCENARIOS, SCENARIOS - 1).astype(int)[..., None], axis=2)
        unmet, usual = mean(np.maximum(need - order, 0)), mean(need)
        mismatch = goods.margin * unmet + excess * (order[..., 0] - usual + unmet)
        out_of_reach = expired * mean(shortfalls) * np.where(np.isnan(goods.service), goods.margin, self._penalty)
        overhead = goods.order + (keeping * mean(wanted) + out_of_reach).cumsum(0) + mismatch
        return np.transpose([order[..., 0], np.sqrt(mean((need - usual[..., None]) ** 2)), overhead], (2, 0, 1))

    def _run(self, orders: Array) -> tuple[Array, Array, list[Array]]:
        """The overhead that depends on the cycle, all holding and waste, and the first candidate's lost sales."""
        goods, has_target = self._goods, not np.isnan(self._goods.service).all()
        units = np.repeat(orders[..., None].astype(np.float32), SCENARIOS, axis=2)
        shelf = self._shelf.with_order(goods, self._today, units)
        lost, risk = np.zeros((2, len(self._demands), *orders.shape), np.float32)
        left, kept = np.zeros((2, len(self._demands), *shelf.units.shape[:3]), np.float32)
        short, shortfalls = np.zeros(units.shape, bool), []
        for step, (day, nights, demand) in enumerate(zip(self._days.T, self._nights.T, self._demands, strict=True)):
            unserved = shelf.sell(goods, day, demand)
            lost[step], left[step] = mean(unserved), mean(shelf.units)
            kept[step] = left[step] * shelf.age(goods, day, nights)[..., None]
            shortfalls.append(unserved[:, 0])
            if has_target:
                short |= ran_out(unserved, demand)
                risk[step] = short.mean(2)
        nights = self._nights.T[:, None] * (shelf.arrival <= self._days.T[:, None])
        held = (kept * nights[..., None].astype(np.float32)).sum(1)
        for_lost = np.where(risk > 1 - goods.service[:, None], self._penalty[:, None], goods.margin[:, None])
        overhead = for_lost * lost.cumsum(0)
        overhead += self._passed_over(shelf, kept, (self._arrival + self._cycles.T)[:, None])
        keeping = goods.holding[:, None] * held.sum(0) + self._waste[:, None] * (left - kept).sum(1).sum(0)
        return overhead.transpose(1, 2, 0), keeping, shortfalls

    def _passed_over(self, shelf: Shelf, units: Array, day: Days) -> Array | float:
        """How much less than fresh stock the leftovers are worth, where customers will reach past them for newer lots.

        Such a unit sells only once the newer lots run out. With k of its m days left it stays unsold with the chance
        ρ^(k/m), where ρ = margin / (margin + waste) is the chance at which a fresh unit is just worth buying.
        `units` has the mean of each lot on `day`, and both may have one more axis in front.
        """
        goods, waste = self._goods, self._waste
        if not goods.freshest_first.any():
            return 0.0
        left = np.clip(shelf.last_day - day + 1, 0, goods.shelf_life)
        margin = np.where(np.isnan(goods.service), goods.margin, waste * goods.service / (1 - goods.service))
        unsold = (margin / (margin + waste + _TINY)) ** (left / goods.shelf_life)
        each = goods.freshest_first * ((margin + waste) * unsold - margin) * (shelf.arrival < day)
        # Those who take the oldest reach so many units in time. The units up to a lot are taken to vary exponentially.
        reached = ((1 - goods.freshest_first) * self._daily * left)[..., None].astype(np.float32)
        unreached = units * np.exp(-reached / (units.cumsum(-3) + np.float32(1e-12)))
        return (each[..., None].astype(np.float32) * unreached).sum(-3)
