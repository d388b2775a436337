"""The rules of a horizon on a calendar, and the dates of its times."""

import datetime
import math
from collections.abc import Iterator
from itertools import accumulate
from typing import TypeVar

from perishopt.instances.equations.names import Resolver
from perishopt.instances.fields import Formula, varies
from perishopt.instances.formulas.tree import SYMBOLIC, Node, T, as_node, subtrees
from perishopt.instances.laws import ConstantDemand, PriceDemand, TableDemand
from perishopt.instances.sections import SUPPLY_TABLES, Fix, Sections

MOST_PERIODS = 20_000  # of a demand table, and steps of a horizon
MOST_CYCLES, MOST_FIXED_CYCLES = 5000, 500
OPENING_COSTS = ("holding", "decay")  # all that the opening stock still costs, since it has been paid for
_NEEDS_CALENDAR = 'needs clock = "calendar" in [horizon]'
AnySections = TypeVar("AnySections", bound=Sections)


def with_length(instance: AnySections) -> AnySections:
    """The instance with a horizon that has no length given that of the demand table."""
    horizon, demand = instance.horizon, instance.demand
    if isinstance(demand, TableDemand) and not instance.on_calendar:
        raise ValueError(f"demand.kind: a table {_NEEDS_CALENDAR}. Add it.")
    if horizon is None or "length" in horizon.model_fields_set:
        return instance
    if not isinstance(demand, TableDemand):
        raise ValueError("horizon.length: is missing. Add `length = ...`.")
    length = len(demand.values) * demand.period
    # Not as a key that was given, so that it follows a later change of the table.
    instance.__dict__["horizon"] = horizon = horizon.model_copy()
    horizon.__dict__["length"] = 1.0 if math.isnan(length) else length
    return instance


def check_clock(instance: Sections) -> None:
    """The keys of a calendar need its clock."""
    for key in ("step", "opening_stock", "start") if instance.horizon and not instance.on_calendar else ():
        if getattr(instance.horizon, key) not in (None, "best"):
            raise ValueError(f"horizon.{key}: {_NEEDS_CALENDAR}. Add it, or remove the key.")


def check_calendar(instance: Sections) -> None:
    horizon = instance.horizon
    if horizon is None or not instance.on_calendar:
        return
    _check_supported(instance)
    _check_formulas(instance)
    if horizon.step and horizon.length / horizon.step > MOST_PERIODS * (1 + 1e-9):
        raise ValueError(
            f"horizon.step: makes {horizon.length / horizon.step:,.0f} steps, and the limit is {MOST_PERIODS:,}. "
            "Use a longer step, or a shorter horizon."
        )
    if (instance.fix.cycles or 0) > MOST_FIXED_CYCLES:
        raise ValueError(f"fix.cycles: on a calendar the limit is {MOST_FIXED_CYCLES}. Use fewer, or leave it free.")
    if isinstance(instance.demand, TableDemand):
        _check_table(instance.demand, horizon.length)
    elif (end := instance.demand.lasts_until) < horizon.length * (1 - 1e-12):
        raise ValueError(f"horizon.length: demand turns negative after {end:.12g}. End the horizon by then.")


def _check_supported(instance: Sections) -> None:
    assert instance.horizon is not None
    for table in (*SUPPLY_TABLES, "leftover", "ordering"):
        if getattr(instance, table) is not None:
            advice = "horizon.step gives whole days" if table == "ordering" else 'or set horizon.clock = "cycle"'
            raise ValueError(f"{table}: is not available on a calendar. Remove the table; {advice}.")
    if instance.closed_forms.named:
        raise ValueError("closed_forms: state one repeating cycle, which a calendar does not have. Remove the table.")
    if instance.horizon.inflation:
        raise ValueError("horizon.inflation: is not available on a calendar. Use [discounting] with the real rate.")
    if instance.objective == "cost_per_cycle":
        raise ValueError('objective: on a calendar it is the total over the horizon. Use "cost" or "profit".')
    for key in Fix.model_fields.keys() - {"price", "cycles"}:
        if getattr(instance.fix, key) is not None:
            raise ValueError(
                f"fix.{key}: on a calendar each delivery has its own. Remove it; `evaluate` prices a given schedule."
            )


def _check_formulas(instance: Sections) -> None:
    resolver = Resolver(instance)
    for key in resolver.texts:
        tree = resolver.tree(key)
        parts = list(subtrees(tree))
        names = {node.label for node in parts if node.operation == "name"}
        if "cycles" in names and instance.fix.cycles is None:
            raise ValueError(f"{key}: on a calendar a formula can use `cycles` only if fix.cycles holds it. Set that.")
        for node in parts if instance.shortage else ():
            if node.operation == "integral" and node.operands[1:]:
                integrand, *ends = node.operands
                if "backlog" in integrand.names or any("cycle_length" in end.names for end in ends):
                    raise ValueError(
                        f"{key}: on a calendar the ends of an integral are ages of a lot in stock, so it cannot reach "
                        "into the shortage. Leave the ends out."
                    )
    if instance.decay and instance.decay.creates_stock:
        uses_peak = any("peak_stock" in resolver.tree(key).names for key in resolver.texts)
        if uses_peak or instance.limits.capacity is not None:
            raise ValueError(
                "decay.onset: on a calendar, stock that grows cannot be held to a peak. Move the onset to the location."
            )


def _check_table(demand: TableDemand, length: float) -> None:
    count = len(demand.values)
    if count > MOST_PERIODS:
        raise ValueError(
            f"demand.values: has {count:,} periods, and the limit is {MOST_PERIODS:,}. Use longer periods, or fewer."
        )
    if not any(demand.values):
        raise ValueError("demand.values: are all 0, so there is nothing to deliver. Give some period an amount.")
    if varies(demand.period):
        raise ValueError("demand.period: cannot depend on time or on a decision. Use a number.")
    if demand.ramp_end is not None:
        raise ValueError("demand.ramp_end: does not apply to a table. Remove it, and repeat the last value instead.")
    if length > count * demand.period * (1 + 1e-9):
        raise ValueError(
            f"horizon.length: the demand table ends at {count * demand.period:.12g}, before {length:.12g}. "
            "Remove the length, or add values."
        )
    if demand.days is not None:
        if demand.first_date is None:
            raise ValueError("demand.days: needs demand.first_date, the date of the first period. Add it.")
        if len(demand.days) not in (1, count) or not all(days >= 1 and days.is_integer() for days in demand.days):
            raise ValueError(f"demand.days: must be one whole number of days, or one for each of the {count} periods.")
    if (
        demand.first_date
        and _day_bounds(demand)[-1] > (datetime.date.max - datetime.date.fromisoformat(demand.first_date)).days
    ):
        raise ValueError(
            "demand.first_date: the table would end after the year 9999. Use an earlier date, or fewer days."
        )


def horizon_warnings(instance: Sections) -> Iterator[str]:
    horizon, demand = instance.horizon, instance.demand
    if horizon is None or instance.has_phases:
        return
    if isinstance(demand, TableDemand):
        used = math.ceil(horizon.length / demand.period * (1 - 1e-9))
        if used < len(demand.values):
            yield f"horizon.length: covers {used} of the {len(demand.values)} periods of demand. The rest are left out."
    elif "clock" not in horizon.model_fields_set and _has_trend(instance):
        yield (
            "horizon: demand changes with time, and starts afresh at every delivery. If it runs once along the "
            'horizon, set clock = "calendar". If it does restart, clock = "cycle" says so.'
        )


def _has_trend(instance: Sections) -> bool:
    demand, resolver = instance.demand, Resolver(instance)
    if any(isinstance(value, Formula) and "t" in resolver.tree(f"demand.{key}").names for key, value in demand):
        return True
    if isinstance(demand, ConstantDemand | PriceDemand) or demand.ramp_end == 0:
        return False
    if demand.built_in():
        return any(getattr(demand, key, 0) != 0 for key in ("slope", "curvature", "growth"))
    return "t" in as_node(demand.at(T, 1.0, SYMBOLIC)).names


def _day_bounds(demand: TableDemand) -> list[float]:
    days = demand.days or (1.0,)
    return list(accumulate(days * (len(demand.values) // len(days)), initial=0.0))


def dates_of(instance: Sections, times: list[float]) -> list[datetime.datetime] | None:
    """The moment of each time, to the minute. None unless the demand table has dates."""
    demand = instance.demand
    if not isinstance(demand, TableDemand) or demand.first_date is None:
        return None
    bounds, start = _day_bounds(demand), datetime.datetime.fromisoformat(demand.first_date)
    moments = []
    for time in times:
        place = min(int(time / demand.period), len(demand.values) - 1)
        days = bounds[place] + (time / demand.period - place) * (bounds[place + 1] - bounds[place])
        moments.append(start + datetime.timedelta(minutes=round(days * 24 * 60)))
    return moments


def bounds_the_opening_stock(amount: Node) -> bool:
    """Whether a limit on this amount of each lot applies to the opening stock too, which is not ordered."""
    return amount.names.isdisjoint({"order_quantity", "cycle_length"})
