"""`evaluate` on a calendar: price a given schedule, and say which rules it breaks."""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np

from perishopt.instances.calendars import MOST_PERIODS
from perishopt.instances.data import data_of
from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.fields import amounts_in
from perishopt.instances.schema import Instance, sign
from perishopt.results import Evaluation
from perishopt.simulation.numerics import Array
from perishopt.simulation.schedules.calendar import Calendar
from perishopt.simulation.schedules.lots import KEPT
from perishopt.simulation.schedules.pricing import PricedSchedule, opening_stock, price_schedule
from perishopt.simulation.schedules.tables import accounts_of

_ROUNDING = 1e-9  # of the horizon, by which given times may be out of order


def evaluate_schedule(instance: Instance, decisions: Mapping[str, object]) -> Evaluation:
    try:
        priced = _priced(instance, {name: level for name, level in decisions.items() if level is not None})
    except ValueError as error:
        raise InstanceError(f"{instance.name or 'instance'}: {error}") from None
    return evaluation_of(priced)


def evaluation_of(priced: PricedSchedule) -> Evaluation:
    instance = priced.calendar.instance
    return Evaluation(
        instance=instance,
        objective=sign(instance) * priced.loss,
        violations=violations_of(priced),
        **accounts_of(priced),
    )


def _priced(instance: Instance, decisions: dict[str, object]) -> PricedSchedule:
    controls = data_of(instance).controls
    names = ["deliveries", "stockouts", "cycles", *controls]
    for name in decisions.keys() - set(names):
        raise ValueError(f"{name[:60]}: is not a decision of this calendar. {suggest(name, names)}")
    shared = {}
    for name, control in controls.items():
        if name not in decisions and control.lowest < control.highest:
            raise ValueError(f"give {name}=..., since it is a decision here.")
        level = decisions.get(name, control.lowest)
        if isinstance(level, bool) or not isinstance(level, Real) or not math.isfinite(level):
            raise ValueError(f"{name}: must be a number, not {brief(level)}.")
        if control.integer and not float(level).is_integer():
            raise ValueError(f"{name}: must be a whole number, not {brief(level)}.")
        shared[name] = float(level)
    calendar = Calendar(instance, shared)
    deliveries = _times(calendar, "deliveries", decisions)
    if "stockouts" in decisions or instance.shortage:
        stockouts = _times(calendar, "stockouts", decisions)
    else:
        stockouts = np.append(deliveries, calendar.length)[1:]
    if len(stockouts) != len(deliveries):
        raise ValueError(f"stockouts: there are {len(stockouts)} for {len(deliveries)} deliveries. Give one for each.")
    if decisions.get("cycles", len(deliveries)) != len(deliveries):
        raise ValueError(f"cycles: there are {len(deliveries)} deliveries. Leave it out.")
    events = np.column_stack([deliveries, stockouts]).ravel()
    for place in np.flatnonzero(np.diff(events) < -_ROUNDING * calendar.length)[:1]:
        first, second = ("delivery", "stockout")[:: 1 if place % 2 == 0 else -1]
        raise ValueError(
            f"the {first} at {events[place]:g} is after the {second} at {events[place + 1]:g}. Put them in order."
        )
    priced = price_schedule(calendar, *np.maximum.accumulate(events).reshape(-1, 2).T)
    if not math.isfinite(priced.loss) or priced.error > 1e-3:
        raise ValueError("the stock or a formula is too large or undefined under this schedule. Use shorter cycles.")
    return priced


def _times(calendar: Calendar, name: str, decisions: Mapping[str, object]) -> Array:
    if name not in decisions:
        raise ValueError(f"give {name}=..., a list of times, to define the schedule.")
    given = decisions[name]
    try:
        times = np.array(() if isinstance(given, list | tuple) and not given else amounts_in(given))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if len(times) > MOST_PERIODS:
        raise ValueError(f"{name}: there are {len(times):,}, and the limit is {MOST_PERIODS:,}.")
    if (last := times.max(initial=0.0)) > calendar.length * (1 + _ROUNDING):
        raise ValueError(f"{name}: {last:g} is after the horizon's end at {calendar.length:g}. Use an earlier time.")
    return calendar.snapped(times, _ROUNDING * calendar.length)


def violations_of(priced: PricedSchedule) -> dict[str, str]:
    """A sentence for each rule that is broken, by its name."""
    broken = (rule for rule, excess in priced.excess.items() if not excess <= KEPT)
    return {rule.removeprefix("constraints.").removeprefix("decisions."): _describe(priced, rule) for rule in broken}


def _describe(priced: PricedSchedule, rule: str) -> str:
    calendar, instance = priced.calendar, priced.calendar.instance
    if (amount := priced.limited.get(rule)) is not None:
        return f"limits.{rule} is {getattr(instance.limits, rule):g}, but the schedule has {amount:.6g}."
    if rule in priced.lots.excess:
        opening = priced.first.excess.get(rule, np.array(-np.inf)).item() if priced.first else -np.inf
        worst = int(np.argmax(np.append(opening, priced.lots.excess[rule])))
        lot = f"the lot delivered at {priced.deliveries[worst - 1]:.6g}" if worst else "the opening stock"
        if (key := f"limited.{rule}") in priced.lots.amounts:
            amount = (
                priced.first.amounts[key].item() if priced.first and not worst else priced.lots.amounts[key][worst - 1]
            )
            return f"limits.{rule} is {getattr(instance.limits, rule):g}, but {lot} has {amount:.6g}."
        return {
            "demand": f"Demand turns negative in the cycle of {lot}.",
            "hazard": f"The decay law leaves its range for {lot}.",
            "share": f"The share of customers who wait for {lot} is not between 0 and 1.",
            "undefined": f"A formula is undefined for {lot}.",
        }.get(rule, f"{rule} does not hold for {lot}.")
    if rule == "unserved":
        gap = int(priced.unserved.argmax())
        start, end = (
            np.append(priced.opening.end, priced.stockouts)[gap],
            np.append(priced.deliveries, calendar.length)[gap],
        )
        return f"No lot covers the demand from {start:.6g} to {end:.6g}."
    if rule == "opening_stock":
        runs_out = opening_stock(calendar).end
        return f"The first delivery comes at {priced.opening.end:.6g}, but opening stock lasts until {runs_out:.6g}."
    if rule == "step":
        return f"horizon.step is {calendar.horizon.step:g}, but some delivery does not fall on a multiple of it."
    if rule == "fix.cycles":
        return f"fix.cycles is {instance.fix.cycles}, but the schedule has {len(priced.deliveries)}."
    return f"{rule.removeprefix('decisions.')} is outside the range that the instance allows."
