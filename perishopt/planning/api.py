"""`plan` and `build_joint_model`, and the choice between the two methods."""

import os
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias

from pyomo.core import ConcreteModel

from perishopt.instances.errors import InstanceError, InstanceWarning, brief
from perishopt.instances.files.loading import Source
from perishopt.instances.tables import Item, ItemTable, read_items
from perishopt.instances.tables.items.sources import Joined
from perishopt.parallel import Pool, workers
from perishopt.planning.cautions import dropping_advice, replay_advice, with_cautions
from perishopt.planning.curve import ParametricPlan
from perishopt.planning.decomposition.column_generation import solve_by_decomposition
from perishopt.planning.decomposition.dual import LagrangianDual
from perishopt.planning.joint.model import Extend, joint_model
from perishopt.planning.joint.solve import solve_jointly
from perishopt.planning.limits import named, require_one_unit, shared_limits
from perishopt.planning.result import Plan, plan_of
from perishopt.planning.solution import OPTIMAL_GAP, NoSolution, Solution
from perishopt.planning.subproblems.blocks import LOCK
from perishopt.planning.subproblems.columns import TOLERANCE
from perishopt.planning.subproblems.current import price_current
from perishopt.planning.subproblems.pricing import coarse_column
from perishopt.planning.suppliers import with_shared_deliveries
from perishopt.results import Evaluation
from perishopt.solvers.types import Vector

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | ItemTable"
MOST_JOINT_ITEMS = 50
_SMALL = 12  # items, up to which the joint model is asked to close a duality gap


def plan(
    table: TableSource,
    *,
    base: Source | None = None,
    current: str | None = None,
    join: Joined = None,
    capacity: float | None = None,
    budget: float | None = None,
    extend: Extend | None = None,
    method: Literal["decomposition", "joint"] | None = None,
    executor: Executor | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    progress: bool = False,
    screen: bool = True,
) -> Plan:
    """Find a policy for every item of a table, at the least total cost within the shared limits.

    Args:
        table: a path, a bundled name or a DataFrame, with a row an item.
        base: an instance, whole or in part, that gives the values of empty cells. Its formulas may name columns.
        join: a second table, such as `fit_demand` gives, or a list of them. Their columns are added by name.
        current: the header of a column with today's order sizes, which are priced beside the plan.
        capacity: the limit on the sum of volume·peak_stock.
        budget: the limit on the sum of purchase·order_quantity.
        extend: called with the joint model (see `build_joint_model`) on every build, to add constraints or terms.
        method: "decomposition" or "joint" alone. By default the first, and the second for `extend`
            or to close the gap of a small table.
        executor, jobs, scheduler: where the items are solved; on all cores by default.
        dates: "day-first", "month-first" or "year-first", for a joined list whose dates leave it open.
        decimal, encoding, sheet: how to read a file that leaves them open.
        progress: show a bar on a terminal.
        screen: run each search's starts with a cheap method first, as `solve` does. If False, Ipopt runs them all.

    >>> round(plan("three-items", capacity=25).shadow_prices["capacity"], 6)
    0.347958
    """
    limits = shared_limits(capacity=capacity, budget=budget)
    if method not in (None, "decomposition", "joint"):
        raise InstanceError(f'method: must be "decomposition" or "joint", not {brief(method)}.')
    if not isinstance(screen, bool):
        raise InstanceError(f"screen: must be True or False, not {brief(screen)}.")
    if extend is not None and (method == "decomposition" or not callable(extend)):
        raise InstanceError('extend: must be a function of the joint model, and cannot go with method="decomposition".')
    with workers(executor, jobs, scheduler) as pool:
        if isinstance(table, ItemTable):
            read = table
        else:
            read = read_items(table, base, decimal, encoding, sheet, join=join, dates=dates, current=current)
        read.warn_of_idle_inputs(capacity, budget)
        read = with_shared_deliveries(read)
        items = _checked_items(read, joint=extend is not None or method == "joint")
        dual = LagrangianDual(items, pool, progress, screen)
        outcome = solve_by_decomposition(dual, limits, pool, progress)
        if method != "decomposition":
            outcome = _continue_jointly(dual, limits, outcome, extend, required=method == "joint")
        today = _priced_today(read, pool, screen) if isinstance(outcome, Solution) else [None] * len(items)
        result = plan_of(read.items, outcome, today, ParametricPlan(dual, limits, jobs), extended=extend is not None)
        if isinstance(outcome, Solution):
            rows = with_cautions(result.rows, result.shadow_prices, pool, screen)
            result = replace(result, rows=rows, message=result.message + dropping_advice(rows) + replay_advice(rows))
    for doubt in result.warnings:
        warnings.warn(f"{read.source}: {doubt}", InstanceWarning, stacklevel=2)
    return replace(result, not_ordered=read.not_ordered, time_unit=read.time_unit)


def build_joint_model(
    table: TableSource,
    *,
    base: Source | None = None,
    capacity: float | None = None,
    budget: float | None = None,
    extend: Extend | None = None,
) -> ConcreteModel:
    """One Pyomo GDP model of all items, initialised at a rough policy for each, for any Pyomo tool.

    `item[name]` is a block with the components of `perishopt.build_model`. `used["capacity"]` and
    `used["budget"]` are the sums that `limit[...]` bounds, and `objective` minimises `net_cost`.
    `deliveries[supplier]` has the `cycle_length` of a supplier whose items share deliveries, and their `multiple`.
    """
    limits = shared_limits(capacity=capacity, budget=budget)
    read = table if isinstance(table, ItemTable) else read_items(table, base)
    items = _checked_items(with_shared_deliveries(read), joint=False)
    with LOCK:
        return joint_model(items, [coarse_column(item) for item in items], limits, extend)


def _priced_today(table: ItemTable, pool: Pool, screen: bool) -> list[Evaluation | None]:
    sized = [item for item in table.items if item.current]
    priced = pool.map_batches(partial(price_current, screen=screen), sized)
    if unpriced := [item for item, own in zip(sized, priced, strict=True) if own is None]:
        doubt = f"today's size could not be priced for {named(unpriced)}: no cycle uses such an order."
        warnings.warn(f"{table.source}: {doubt}", InstanceWarning, stacklevel=3)
    remaining = iter(priced)
    return [next(remaining) if item.current else None for item in table.items]


def _checked_items(table: ItemTable, joint: bool) -> list[Item]:
    """The items without the cells that only pass through, which need not travel to the workers."""
    if joint and len(table.items) > MOST_JOINT_ITEMS:
        raise InstanceError(
            f"{table.source}: has {len(table.items)} items; the joint model is solved for at most {MOST_JOINT_ITEMS}. "
            "Leave out `extend` and `method`, or plan the items that your constraints tie as a table of their own."
        )
    if scheduled := [item.name for item in table.items if item.instance.on_calendar]:
        raise InstanceError(
            f"{table.source}: {brief(scheduled[0])} is on a calendar, where items share no limits. "
            "Use `plan_deliveries`."
        )
    require_one_unit(table)
    return [replace(item, extra={}) for item in table.items]


def _continue_jointly(
    dual: LagrangianDual, limits: Vector, decomposed: Solution | NoSolution, extend: Extend | None, required: bool
) -> Solution | NoSolution:
    """Solve the joint model from the decomposition's columns, if it is asked for or may close a small table's gap."""
    items = dual.items
    if isinstance(decomposed, NoSolution):
        if extend is None or decomposed.status == "infeasible" or not all(dual.columns):
            return decomposed
        # The user's constraints may give an optimum to an item that has none without them.
        attained = [next((column for column in own if column.attained and column.region), None) for own in dual.columns]
        centres = [column or coarse_column(item) for item, column in zip(items, attained, strict=True)]
        joint = solve_jointly(items, centres, limits, extend)
        return decomposed if isinstance(joint, NoSolution) and joint.status == "failed" else joint
    if required or extend is not None:
        return solve_jointly(items, decomposed.selection.columns, limits, extend)
    if len(items) > _SMALL or decomposed.gap <= OPTIMAL_GAP / 10 or decomposed.note:
        return decomposed
    joint = solve_jointly(items, decomposed.selection.columns, limits, None)
    if isinstance(joint, NoSolution):
        return decomposed
    # The better plan, with the stronger bound unless that plan refutes it.
    scale = decomposed.selection.scale()
    better = joint if joint.objective < decomposed.objective - 1e-7 * scale else decomposed
    stronger = joint if decomposed.bound < joint.bound <= better.objective + TOLERANCE * scale else decomposed
    return replace(better, bound=stronger.bound, bound_rests_on=stronger.bound_rests_on, why_weak=stronger.why_weak)
