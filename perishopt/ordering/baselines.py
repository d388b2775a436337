"""The simple rules that a replay sets beside ours. Each is fitted to the days before the replay, and then stays."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from perishopt.instances.errors import InstanceError, InstanceWarning
from perishopt.instances.tables import ItemTable
from perishopt.instances.tables.problems import Problems, in_words
from perishopt.ordering.demand import History
from perishopt.ordering.goods import Array, Days, Flags, Goods, Index, When, along_items, weekday
from perishopt.ordering.rule import days_to_next_delivery
from perishopt.ordering.shelf import Day, Shelf, closing_credit, cost_of

Rule = Callable[[int, Shelf], Array]
"""The units to order, given the day and that morning's shelf."""

PERIODS = (1, 2, 3, 4, 5, 6, 7, 10, 14, 21, 28, 42, 56, 84)
_SIDES = np.arange(-6, 7)  # a grid of levels in steps from its middle; a second grid fills two steps of the first


def orders_due(goods: Goods, every: Array | Days | int, first_day: int, day: When) -> Array:
    """How many orders fall on `day`, of one on `first_day` and then one every so many days, whole or not.

    An order that would arrive on no delivery day waits for the next one.
    """

    def orders_by(days: Days) -> Array:
        return np.floor(np.maximum(days / every + 1e-9, -1))

    days = np.asarray(day)[..., None] - first_day
    return orders_by(days) - orders_by(days - goods.days_since_order_day[weekday(day)])


@dataclass(frozen=True)
class BaseStock:
    """Every so many days, bring what is on hand and on order up to a level, in the nearest whole packs."""

    goods: Goods
    every: Days | int
    level: Array  # by item, and perhaps by candidate
    first_day: int

    def __call__(self, day: int, shelf: Shelf) -> Array:
        return self.order(shelf, orders_due(self.goods, self.every, self.first_day, day) > 0)

    def order(self, shelf: Shelf, due: Flags) -> Array:
        """The orders of a day on which these items are due."""
        short = self.level - shelf.units.sum(0)
        least = np.where(due, self.goods.smallest_order / 2, np.inf)
        worth_it = short > along_items(least, short) + 1e-6 * self.level
        return (self.goods.orderable(short) * worth_it).astype(self.level.dtype)


@dataclass(frozen=True)
class Sheet:
    """Follow a plan's order sheet: at the reorder point, or where that is NaN, every so many days."""

    goods: Goods
    first_day: int
    units: Array  # NaN for an item that has no order
    every: Array
    reorder_point: Array
    safety_stock: Array  # comes with the first order of a timetable

    def __call__(self, day: int, shelf: Shelf) -> Array:
        goods, arrival = self.goods, day + self.goods.lead_time
        first = arrival == goods.next_delivery(self.first_day + goods.lead_time)
        timed = orders_due(goods, self.every, self.first_day, day) * self.units + first * self.safety_stock
        needed = np.floor((self.reorder_point - shelf.units.sum(0)) / self.units) + 1
        units = np.where(np.isnan(self.reorder_point), timed, goods.can_arrive(arrival) * needed * self.units)
        return (units > 0) * goods.orderable(units)


@dataclass(frozen=True)
class UsualSizes:
    """Order a fixed size, or several, whenever the mean demand would empty the shelf before a later order arrives."""

    goods: Goods
    units: Array  # NaN for an item that has no size
    mean: Array

    def __call__(self, day: int, shelf: Shelf) -> Array:
        goods, shelf, short = self.goods, shelf.tidied(), np.zeros(len(self.goods))
        days = days_to_next_delivery(goods, day)
        for ahead in range(days.max()):
            in_reach = (goods.lead_time <= ahead) & (ahead < np.minimum(days, goods.lead_time + goods.shelf_life))
            short += shelf.run_day(goods, day + ahead, self.mean).lost * in_reach
        sizes = np.maximum(np.round(short / self.units), short > 1e-9 * self.mean)
        return goods.can_arrive(day + goods.lead_time) * sizes * self.units


@dataclass(frozen=True)
class Completed:
    """A rule, and another for the items for which it gives NaN, so that every rule is scored on all items."""

    rule: Rule
    otherwise: Rule

    def __call__(self, day: int, shelf: Shelf) -> Array:
        units = self.rule(day, shelf)
        return np.where(np.isnan(units), self.otherwise(day, shelf), units)


def _daily_demand(past: History) -> tuple[Array, Array]:
    """The mean and the standard deviation of each item's sales since its first."""
    days = np.maximum(past.ages, 1)
    mean = past.sold.sum(0) / days
    return mean, np.sqrt(np.maximum((past.sold**2).sum(0) - days * mean**2, 0) / np.maximum(days - 1, 1))


def current_sizes(table: ItemTable, goods: Goods, past: History) -> Array:
    """The last two fields of `UsualSizes`, as rows."""
    units = np.array([item.current or np.nan for item in table.items])
    problems = Problems(table.source)
    if lacking := [item.name for item in table.items if not item.current]:
        problems.warn(f"--current: has no size for {in_words(lacking)}, so `current` follows the base stock there.")
    allowed = goods.orderable(units)
    if changed := [table.items[place].name for place in np.flatnonzero(np.abs(allowed - units) > 1e-9 * units)]:
        problems.warn(f"--current: the size is moved to whole packs or up to the minimum for {in_words(changed)}.")
    return np.array([allowed, _daily_demand(past)[0]])


def planned_sizes(
    table: ItemTable, past: History, executor: Executor | None, jobs: int | None, scheduler: str | None, progress: bool
) -> Array | None:
    """The last four fields of `Sheet`, as rows, from a plan for the mean of these sales.

    None, with a warning, if the table allows no plan.
    """
    from perishopt.planning import plan

    means, deviations = _daily_demand(past)
    try:
        with warnings.catch_warnings(action="ignore", category=InstanceWarning):  # they are about a plan's promise
            items = [
                replace(item, current=None, instance=item.instance.with_values(demand))
                for item, rate, deviation in zip(table.items, means.tolist(), deviations.tolist(), strict=True)
                if rate and (demand := {"demand.rate": rate, "demand.deviation": deviation})
            ]
            if not items:
                raise InstanceError("No item has sold before the replay starts.")
            selling = replace(table, items=tuple(items))
            found = plan(selling, executor=executor, jobs=jobs, scheduler=scheduler, progress=progress)
        if found.objective is None:
            raise InstanceError(found.message)
    except InstanceError as error:
        reason = str(error).splitlines()[0].removeprefix(f"{table.source}: ")
        Problems(table.source).warn(f"the rule `plan` is left out, since the table allows no plan: {reason}")
        return None
    columns = ["Units", "Every", "Reorder point", "Safety stock", "Follow"]
    sheet = found.orders.set_index("Item").reindex(index=[item.name for item in table.items], columns=columns)
    units, every, point, safety_stock = sheet[columns[:-1]].to_numpy(float).T
    point = np.where(sheet["Follow"] == "Reorder point", point, np.nan)
    return np.array([np.where(units > 0, units, np.nan), every, point, np.nan_to_num(safety_stock)])


def tuned_base_stock(goods: Goods, past: History) -> BaseStock:
    """The base stock whose periods and levels would have cost least on the past days, starting on the day after them.

    With a service target, a level must meet it. Items that come on one vehicle take one period.
    """
    costs, floors = np.full((2, len(PERIODS), len(goods)), np.inf)
    levels, spacings = np.zeros((2, *costs.shape))
    vehicle = np.unique(goods.vehicle, return_inverse=True)[1]
    longest, sharing = np.ones(len(goods), np.int64), np.bincount(vehicle)[vehicle]
    np.maximum.at(longest, vehicle, np.minimum(goods.shelf_life, len(past.sold) // 2))
    longest = np.maximum(longest[vehicle], np.where(goods.delivers.all(1), 1, 7))
    open_pairs = np.array(PERIODS)[:, None] <= longest
    for first_round in (True, False):
        for place in np.flatnonzero(open_pairs.any(1)):
            items = np.flatnonzero(open_pairs[place])
            own, sold, pairs = goods.take(items), past.take(items), (place, items)
            if first_round:
                levels[pairs] = spacings[pairs] = _highest_level(own, sold, PERIODS[place]) / 2
            spacings[pairs] /= _SIDES[-1] + (not first_round)
            grid = np.maximum(levels[pairs][:, None] + spacings[pairs][:, None] * _SIDES, 0)
            rule = BaseStock(own, PERIODS[place], grid.astype(np.float32), past.first_day)
            tried = _costs_of_levels(rule, sold, sharing[items])
            best, each = tried.argmin(1), np.arange(len(items))
            levels[pairs], costs[pairs] = grid[each, best], tried[each, best]
            # Between its neighbours, a convex cost falls no further than it rises towards either.
            near = tried[each[:, None], np.clip(best[:, None] + [-1, 1], 0, len(_SIDES) - 1)]
            floors[pairs] = 2 * costs[pairs] - near.max(1)
        totals, least = (np.array([np.bincount(vehicle, row)[vehicle] for row in table]) for table in (costs, floors))
        open_pairs = least <= totals.min(0)
    best = totals.argmin(0)
    return BaseStock(goods, np.array(PERIODS)[best], levels[best, np.arange(len(goods))], past.end)


def _highest_level(goods: Goods, past: History, every: int) -> Array:
    """For each item, a level at which it would not have run out."""
    so_far = np.cumsum(np.pad(past.sold, ((1, 0), (0, 0))), axis=0)
    covered = goods.lead_time + every + 7 - goods.delivers.sum(1)
    later = np.minimum(np.arange(len(so_far))[:, None] + covered, len(past.sold))
    most_wanted = (np.take_along_axis(so_far, later, axis=0) - so_far).max(0)
    return most_wanted / np.maximum(goods.surviving(np.zeros_like(covered), covered), 0.25) + goods.smallest_order


def _costs_of_levels(rule: BaseStock, past: History, sharing: Index) -> Array:
    """The total cost by item and level, with a share of the deliveries, and a penalty for missing a service target."""
    goods, shelf = rule.goods, Shelf.empty(*rule.level.shape)
    has_target = not np.isnan(goods.service).all()
    orders, ordered, lost, stock, short_cycles, last_short = np.zeros((6, *rule.level.shape), np.float32)
    due = orders_due(goods, rule.every, past.first_day, np.arange(past.first_day, past.end)) > 0
    orders_before = np.pad(due.cumsum(0), ((1, 0), (0, 0)))
    for days, (day, demand) in enumerate(enumerate(past.sold.astype(np.float32), past.first_day)):
        if due[days].any():
            units = rule.order(shelf, due[days])
            shelf = shelf.with_order(goods, day, units)
            orders += units > 0
            ordered += units
        unserved = shelf.sell(goods, day, demand[:, None])
        shelf.age(goods, day)
        lost += unserved
        stock += np.einsum("lic,li->ic", shelf.units, (shelf.arrival <= day).astype(np.float32))
        if has_target:
            cycle = orders_before[np.maximum(days + 1 - goods.lead_time, 0), np.arange(len(goods)), None]
            newly_short = (unserved > 0) & (cycle > last_short)
            short_cycles += newly_short
            last_short = np.where(newly_short, cycle, last_short)
    sold = past.sold.sum(0)[:, None] - lost
    all_days = Day(sold, lost, ordered - sold - shelf.units.sum(0), stock)
    total = cost_of(goods, orders, ordered, all_days) - closing_credit(goods, shelf)
    total += (due.sum(0) * goods.delivery_cost / sharing)[:, None]
    misses = short_cycles / np.maximum(due.sum(0), 1)[:, None] - (1 - goods.service[:, None])
    return total + np.where(
        misses > 0, 1e3 * (1 + misses + lost / (sold + lost + 1e-30)) * (1 + total.max(1, keepdims=True)), 0
    )
