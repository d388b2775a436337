"""`replay`: run rules through a history of sales, and count what each would have cost."""

import datetime
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from perishopt.instances.errors import InstanceError
from perishopt.instances.files.loading import Source
from perishopt.instances.tables import TableSource
from perishopt.instances.tables.items.sources import Joined
from perishopt.instances.tables.problems import Problems, in_words
from perishopt.instances.tables.writing import Dialect
from perishopt.ordering.baselines import (
    BaseStock,
    Completed,
    Rule,
    Sheet,
    UsualSizes,
    current_sizes,
    planned_sizes,
    tuned_base_stock,
)
from perishopt.ordering.demand import LEAST_HISTORY, Forecaster, History
from perishopt.ordering.goods import Array, Goods, date_of
from perishopt.ordering.inputs.items import read_goods
from perishopt.ordering.inputs.records import Reading, read_history
from perishopt.ordering.rule import choose_orders, days_to_foresee
from perishopt.ordering.shelf import Day, Shelf, closing_credit, cost_of
from perishopt.parallel import Pool, progress_bar, workers

if TYPE_CHECKING:
    import pandas as pd

AMOUNTS = ("ordered", *Day._fields)
_DAYS_AT_ONCE = 7  # between two steps of the progress bar


@dataclass(frozen=True)
class Score:
    """A rule's cost a day, its waste as a share of the value ordered, and the share of the demand that it met."""

    cost: float
    waste: float
    fill_rate: float


@dataclass(frozen=True, eq=False)
class Replay:
    """What each rule did on the `dates`, to the items of `names`.

    `rules` has each rule's score for all items together, and `items` has the same by an item's name. `amounts` has, for
    each rule, the units of each of `AMOUNTS` by day and item.
    """

    source: str
    dates: list[datetime.date] = field(repr=False)
    names: list[str] = field(repr=False)
    rules: dict[str, Score]
    items: dict[str, dict[str, Score]] = field(repr=False)
    amounts: dict[str, Array] = field(repr=False)
    least_cost: float  # a day, of buying just what sold
    dialect: Dialect = field(default_factory=Dialect, repr=False)

    @property
    def days(self) -> "pd.DataFrame":
        """A row for each date, item and rule, with the units ordered, sold, lost, wasted and kept overnight."""
        import pandas as pd

        index = pd.MultiIndex.from_product([self.dates, self.names, list(self.rules)], names=["date", "name", "rule"])
        amounts = np.stack(list(self.amounts.values()), axis=-1).reshape(len(AMOUNTS), -1)
        return pd.DataFrame(amounts.T, index, AMOUNTS).reset_index()

    def to_dict(self) -> dict[str, object]:
        """The scores as plain data."""

        def plain(scores: dict[str, Score]) -> dict[str, dict[str, float]]:
            return {rule: asdict(score) for rule, score in scores.items()}

        return {
            "from": str(self.dates[0]),
            "to": str(self.dates[-1]),
            "rules": plain(self.rules),
            "least_cost": self.least_cost,
            "items": [{"name": name, "rules": plain(scores)} for name, scores in self.items.items()],
        }


def replay(
    items: TableSource,
    sales: TableSource,
    *,
    start: datetime.date | str | None = None,
    current: str | None = None,
    base: Source | None = None,
    settings: Sequence[str] = (),
    join: Joined = None,
    executor: Executor | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **reading: str | int | None,
) -> Replay:
    """Run the rule of `order`, a tuned base stock and the order sheet of `plan` through the sales, from an empty shelf.

    An order on a day rests only on the sales before that day. The other arguments are those of `order`.

    Args:
        start: the first day, which the command calls `--from`. By default, the start of the history's last third.
        current: the header of a column with today's order sizes, which are replayed too.
    """
    how = Reading.of(reading, stock=None, forecast=None)
    given_day = how.day(start, "--from")
    with workers(executor, jobs, scheduler) as pool:
        table, goods = read_goods(items, base, settings, join, current, how.spelling(how.sheet))
        history, problems = read_history(sales, table, how)
        first, names = _first_day(history, given_day, problems.source), [item.name for item in table.items]
        past = history.before(first)
        _warn_of_new_items(past, names, problems)

        planned = planned_sizes(table, past, executor, jobs, scheduler, progress)
        usual = None if current is None else current_sizes(table, goods, past)
        batches = goods.batches(pool.size)
        tuned = pool.map(_tune, [(own, past.take(batch)) for batch, own in batches], progress and "Tuning base stock")
        runs: dict[str, list[_Run]] = defaultdict(list)
        for (batch, own), base_stock in zip(batches, tuned, strict=True):
            sold = history.take(batch)
            rules: dict[str, Rule] = {"order": _Ours(own, Forecaster(sold)), "base-stock": base_stock}
            if planned is not None:
                rules["plan"] = Completed(Sheet(own, first, *planned[:, batch]), base_stock)
            if usual is not None:
                rules["current"] = Completed(UsualSizes(own, *usual[:, batch]), base_stock)
            for name, rule in rules.items():
                runs[name].append(_Run(own, rule, sold, Shelf.empty(len(own)), np.zeros(len(own))))
        in_order = np.argsort(np.concatenate([batch for batch, _ in batches]))
        amounts, costs = {}, {}
        for name, own_runs in runs.items():
            units, cost = _finish(own_runs, range(first, history.end), pool, progress and f"Replaying {name}")
            amounts[name] = units[..., in_order]
            costs[name] = cost[in_order] + _delivery_costs(goods, amounts[name][0])
    scores = {name: _scores(goods, amounts[name], costs[name]) for name in runs}
    return Replay(
        source=table.source,
        dates=[date_of(day) for day in range(first, history.end)],
        names=names,
        rules={rule: own[-1] for rule, own in scores.items()},
        items={name: {rule: own[place] for rule, own in scores.items()} for place, name in enumerate(names)},
        amounts=amounts,
        least_cost=float(history.sold[len(past.sold) :].mean(0) @ goods.purchase),
        dialect=table.dialect,
    )


def _first_day(history: History, given: int | None, source: str) -> int:
    earliest, last = history.first_day + LEAST_HISTORY, history.end - 1
    if earliest > last:
        raise InstanceError(
            f"{source}: has too little history to replay, from {date_of(history.first_day)} to {date_of(last)}. "
            f"Give more than {LEAST_HISTORY} days of sales."
        )
    if given is not None and not earliest <= given <= last:
        raise InstanceError(
            f"--from: must be from {date_of(earliest)} to {date_of(last)}, not {date_of(given)}. "
            f"The rules need the first {LEAST_HISTORY} days of {source} to learn from."
        )
    return given or max(history.first_day + 2 * len(history.sold) // 3, earliest)


def _warn_of_new_items(past: History, names: Sequence[str], problems: Problems) -> None:
    if new := [name for name, age in zip(names, past.ages, strict=True) if age < LEAST_HISTORY]:
        problems.warn(
            f"too little history before {date_of(past.end)} for {in_words(new)}. The rule `order` starts "
            f"{LEAST_HISTORY} days after an item's first sale, and the other rules have little or nothing to go by."
        )


def _tune(task: tuple[Goods, History]) -> BaseStock:
    return tuned_base_stock(*task)


@dataclass(frozen=True)
class _Ours:
    """The rule of the `order` command."""

    goods: Goods
    forecaster: Forecaster

    def __call__(self, day: int, shelf: Shelf) -> Array:
        return choose_orders(self.goods, shelf, self.forecaster.outlook(day, days_to_foresee(self.goods)))


@dataclass
class _Run:
    """One rule on its way through the sales of some items."""

    goods: Goods
    rule: Rule
    history: History
    shelf: Shelf
    cost: Array  # so far

    def through(self, days: range) -> tuple[Self, Array]:
        """The run after some more days, and their `AMOUNTS` by day and item."""
        amounts = []
        for day in days:
            ordered = self.rule(day, self.shelf)
            self.shelf = self.shelf.with_order(self.goods, day, ordered)
            outcome = self.shelf.run_day(self.goods, day, self.history.sold[day - self.history.first_day])
            self.cost += cost_of(self.goods, ordered > 0, ordered, outcome)
            amounts.append((ordered, *outcome))
        return self, np.stack(amounts, axis=1)


def _finish(runs: Sequence[_Run], days: range, pool: Pool, progress: bool | str) -> tuple[Array, Array]:
    """The `AMOUNTS` by day and item, and each item's total cost, with the items of one run after another."""
    spans, amounts = [days[start : start + _DAYS_AT_ONCE] for start in range(0, len(days), _DAYS_AT_ONCE)], []
    with progress_bar(progress, len(days)) as advance:
        for span in spans:
            runs, units = zip(*pool.map(partial(_Run.through, days=span), runs), strict=True)
            amounts.append(np.concatenate(units, axis=2))
            advance(len(span))
    costs = [run.cost - closing_credit(run.goods, run.shelf) for run in runs]
    return np.concatenate(amounts, axis=1), np.concatenate(costs)


def _delivery_costs(goods: Goods, ordered: Array) -> Array:
    """Each item's total of the deliveries within the replay. The items that come with one bear equal shares."""
    days, items = np.nonzero(ordered)
    arrivals = days + goods.lead_time[items]
    items, arrivals = items[arrivals < len(ordered)], arrivals[arrivals < len(ordered)]
    deliveries = goods.supplier[items] * len(ordered) + arrivals
    _, delivery, sharing = np.unique(deliveries, return_inverse=True, return_counts=True)
    return np.bincount(items, goods.delivery_cost[items] / sharing[delivery], len(goods)).astype(float)


def _scores(goods: Goods, amounts: Array, costs: Array) -> list[Score]:
    """The score of each item, and last that of all together."""
    ordered, sold, lost, wasted, _ = amounts.sum(1)
    value = goods.purchase if goods.purchase.any() else np.ones(len(goods))
    ordered, wasted = np.append(ordered, ordered @ value), np.append(wasted, wasted @ value)
    costs, sold, lost = (np.append(each, each.sum()) for each in (costs, sold, lost))
    waste = np.divide(wasted, ordered, out=np.zeros(len(ordered)), where=ordered > 0)
    fill_rate = np.divide(sold, sold + lost, out=np.ones(len(sold)), where=sold + lost > 0)
    return list(map(Score, (costs / amounts.shape[1]).tolist(), waste.tolist(), fill_rate.tolist()))
