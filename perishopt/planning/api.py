"""`plan` and `build_joint_model`."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

from perishopt.engine.compiled import LOCK
from perishopt.engine.problem import Extend
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files.loading import Source
from perishopt.instances.tables import ItemTable, read_items
from perishopt.parallel import Pool, workers
from perishopt.planning.curve import Curve
from perishopt.planning.items import TOLERANCE, Good, Option, require_one_unit, shared_limits
from perishopt.planning.joint.solve import solve_jointly, surveyed_centre
from perishopt.planning.joint.program import extended_model
from perishopt.planning.decomposition.column_generation import Clearing, Market
from perishopt.planning.outcome import OPTIMAL_GAP, Found, Missing, conclusion, hopeless_items, plan_of
from perishopt.planning.result import Plan
from perishopt.simulation.numerics import Array

MOST_JOINT_ITEMS = 50
_SMALL = 12  # items, up to which the joint model is asked to close a gap that prices leave
_LARGE = 100  # items, above which two more digits of the gap are not worth another round of searches


def plan(
    table: Any,
    *,
    base: Source | None = None,
    capacity: float | None = None,
    budget: float | None = None,
    extend: Extend | None = None,
    method: Literal["decomposition", "joint"] | None = None,
    executor: Executor | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    progress: bool = False,
) -> Plan:
    """Find a policy for every item of a table, at the least total cost within the shared limits.

    Args:
        table: a path, a bundled name or a DataFrame, with a row an item.
        base: an instance, whole or in part, that gives the values of empty cells.
        capacity: the limit on the sum of volume·peak_stock.
        budget: the limit on the sum of purchase·order_quantity.
        extend: called with the joint model (see `build_joint_model`) on every build, to add constraints or terms.
        method: "decomposition" or "joint" alone. By default the first, and the second for `extend`
            or to close the gap of a small table.
        executor, jobs, scheduler: where the items are solved; on all cores by default.
        decimal, encoding, sheet: how to read a file that leaves them open.
        progress: show a bar on a terminal.

    >>> round(plan("three-items", capacity=25).shadow_prices["capacity"], 6)
    0.347958
    """
    limits = shared_limits(capacity, budget)
    if method not in (None, "decomposition", "joint"):
        raise InstanceError(f'method: must be "decomposition" or "joint", not {brief(method)}.')
    if extend is not None and (method == "decomposition" or not callable(extend)):
        raise InstanceError('extend: must be a function of the joint model, and cannot go with method="decomposition".')
    with workers(executor, jobs, scheduler) as pool:
        goods, extras = _read(table, base, decimal, encoding, sheet, joint=extend is not None or method == "joint")
        market = Market(goods, pool, progress)
        outcome = settle(market, limits, pool, progress, method, extend)
    curve = Curve(market, limits, jobs) if isinstance(outcome, Found) and extend is None else None
    return plan_of(market, limits, outcome, _extras=extras, _curve=curve)


def build_joint_model(
    table: Any,
    *,
    base: Source | None = None,
    capacity: float | None = None,
    budget: float | None = None,
    extend: Extend | None = None,
) -> Any:
    """One Pyomo GDP model of all items, initialised at a rough policy for each, for any Pyomo tool.

    `item[name]` is a block with the components of `perishopt.build_model`. `used["capacity"]` and
    `used["budget"]` are the sums that `limit[...]` bounds, and `objective` minimises `net_cost`.
    """
    limits = shared_limits(capacity, budget)
    goods, _ = _read(table, base)
    with LOCK:
        return extended_model(goods, [surveyed_centre(good) for good in goods], limits, extend)


def settle(
    market: Market,
    limits: Array,
    pool: Pool,
    progress: bool = False,
    method: str | None = None,
    extend: Extend | None = None,
) -> Found | Missing:
    goods = market.goods
    aim = 1e-5 if len(goods) > _LARGE else 1e-7
    apart = hopeless_items(market, limits) or conclusion(Clearing(market, limits, aim, pool, progress))
    if extend is not None and isinstance(apart, Missing) and apart.status != "infeasible" and all(market.options):
        # The user's constraints may be just what holds an item that has no optimum without them.
        centres = [_centre(good, options) for good, options in zip(goods, market.options, strict=True)]
        held = solve_jointly(goods, centres, limits, extend)
        return apart if isinstance(held, Missing) and held.status == "failed" else held
    if isinstance(apart, Missing) or method == "decomposition":
        return apart
    if extend is not None or method == "joint":
        return solve_jointly(goods, apart.choice.options, limits, extend)
    if len(goods) > _SMALL or apart.gap <= OPTIMAL_GAP / 10 or apart.note:
        return apart
    joint = solve_jointly(goods, apart.choice.options, limits, None)
    return apart if isinstance(joint, Missing) else _best_of(apart, joint)


def _best_of(apart: Found, joint: Found) -> Found:
    """The better plan, with the stronger bound unless that plan refutes it."""
    size = apart.choice.size
    better = joint if joint.objective < apart.objective - 1e-7 * size else apart
    stronger = joint if apart.bound < joint.bound <= better.objective + TOLERANCE * size else apart
    return replace(better, bound=stronger.bound, basis=stronger.basis, doubt=stronger.doubt)


def _centre(good: Good, options: Sequence[Option]) -> Option:
    return next((option for option in options if option.settled), None) or surveyed_centre(good)


def _read(
    table: Any, base: Source | None, *reading: Any, joint: bool = False
) -> tuple[list[Good], list[Mapping[str, Any]]]:
    read = table if isinstance(table, ItemTable) else read_items(table, base, *reading)
    if joint and len(read.items) > MOST_JOINT_ITEMS:
        raise InstanceError(
            f"{read.source}: has {len(read.items)} items; the joint model is solved for at most {MOST_JOINT_ITEMS}. "
            "Leave out `extend` and `method`, or plan the items that your constraints tie as a table of their own."
        )
    goods = [Good(item.name, item.instance, item.volume) for item in read.items]
    require_one_unit(read.source, goods)
    return goods, [item.extra for item in read.items]
