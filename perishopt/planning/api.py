"""`plan`."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from perishopt.instances.files import Source
from perishopt.parallel import Pool, workers
from perishopt.planning.curve import Curve
from perishopt.planning.goods import Good, require_one_unit, shared_limits
from perishopt.planning.market import Clearing, Market
from perishopt.planning.outcome import Found, conclusion, hopeless_items, plan_of
from perishopt.planning.result import Plan
from perishopt.simulation.numerics import Array

_LARGE = 100  # items, above which another round of searches is not worth a digit of the gap


def plan(
    table: Any,
    *,
    base: Source | None = None,
    capacity: float | None = None,
    budget: float | None = None,
    executor: Executor | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: bool = False,
) -> Plan:
    """Find a policy for every item of a table, at the least total cost within the shared limits."""
    limits = shared_limits(capacity, budget)
    goods, extras = _read(table, base, decimal, encoding, sheet)
    with workers(executor, jobs, scheduler) as pool:
        return plan_goods(goods, limits, pool, progress, extras, jobs)


def plan_goods(
    goods: Sequence[Good],
    limits: Array,
    pool: Pool,
    progress: bool = False,
    extras: Sequence[Mapping[str, Any]] = (),
    jobs: int | None = None,
) -> Plan:
    market = Market(goods, pool, progress)
    aim = 1e-5 if len(goods) > _LARGE else 1e-7
    outcome = hopeless_items(market, limits) or conclusion(Clearing(market, limits, aim, pool, progress))
    curve = Curve(market, limits, jobs) if isinstance(outcome, Found) else None
    return plan_of(market, limits, outcome, _extras=extras, _curve=curve)


def _read(table: Any, base: Source | None, *reading: Any) -> tuple[list[Good], list[Mapping[str, Any]]]:
    from perishopt.instances.tables import ItemTable, read_items

    read = table if isinstance(table, ItemTable) else read_items(table, base, *reading)
    goods = [Good(item.name, item.instance.model_copy(update={"name": item.name}), item.volume) for item in read.items]
    require_one_unit(read.source, goods)
    return goods, [item.extra for item in read.items]
