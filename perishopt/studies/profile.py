"""The best objective at each value of one decision, with the others chosen afresh."""

import warnings
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from perishopt.instances.errors import InstanceError, InstanceWarning, brief, suggest
from perishopt.instances.schema import Instance, breakpoints, given, price_range, sign
from perishopt.parallel import workers
from perishopt.results import Result
from perishopt.solving.decisions import event_groups, linked_decisions, next_supply
from perishopt.studies.points import Point, solve_points, tabulate, vary

if TYPE_CHECKING:
    import pandas as pd

_POINTS = 25
_HALVINGS = 2  # of each stretch on which the case changes
_SPAN = (0.45, 1.8)  # relative to the optimum
_STEEP = 8.0  # an end is left off that is this many times further from the optimum than the median
_REACH = 2.5  # a breakpoint within this factor of the optimum is brought into view
_MOST_DELIVERIES = 60  # of a calendar, up to which other numbers of them are solved for a curve


def _times(instance: Instance) -> set[str]:
    """The names of the cycle's events, and the number of cycles."""
    return {word for group in event_groups(instance) for word in group}


def choose_decision(result: Result, decision: str | None) -> str:
    instance = result.instance
    fixed = given(instance.fix)
    tied = {name for name in result.policy if name not in fixed and len(set(_range(instance, name))) == 1}
    tied |= {name for name, level in result.policy.items() if isinstance(level, list)}
    if instance.shortage is None:
        tied |= set(event_groups(instance)[0]) if instance.horizon else {next_supply(instance)} - {"cycle_length"}
    if instance.horizon:
        tied.add("cycle_length")
    names = [name for name in result.policy if name != "storage" and name not in tied]
    if decision is None:
        preferred: list[str] = [name for name in ("cycles", "cycle_length", "stockout") if name in names]
        preferred += [name for name in names if name not in _times(instance)]
        return next((name for name in preferred if not fixes_on(instance, name)), preferred[0])
    if decision not in names:
        raise InstanceError(
            f"decision: {brief(decision)} is not a free decision of this policy. {suggest(str(decision), names)}"
        )
    return decision


def fixes_on(instance: Instance, decision: str) -> set[str]:
    """The keys of `[fix]` that leave the decision no freedom."""
    groups = [*map(set, event_groups(instance))] if instance.shortage else [_times(instance) | {"order_quantity"}]
    if instance.has_phases:
        groups = [set(group) for group in linked_decisions(instance)]
    return next((group for group in groups if decision in group), {decision}) & given(instance.fix).keys()


def profile(result: Result, decision: str, include: Iterable[float], options: Mapping[str, object]) -> "pd.DataFrame":
    """Rows as in a sweep of `fix.<decision>`, around the optimum and the values in `include`."""
    instance, key = result.instance, f"fix.{decision}"
    leading = [key, "status", "objective", "case"]
    freed = {f"fix.{name}": None for name in fixes_on(instance, decision)}
    include = list(include)
    if instance.on_calendar and decision == "cycles" and not 0 < result.policy[decision] <= _MOST_DELIVERIES:
        own = Point(result.status, objective=result.objective, case=result.case)
        return tabulate(instance, [own], [{key: result.policy[decision]}], leading)
    with workers(jobs=1) as pool:

        def solved(values: list[float]) -> dict[float, Point]:
            points = [freed | {key: value} for value in values]
            return dict(zip(values, solve_points(pool, instance, points, options, progress=True), strict=True))

        rows = solved(_allowed(result, decision, _values(result, decision, include)))
        rows = _without_steep_ends(result, rows, [result.policy[decision], *include])
        for _ in range(_HALVINGS):
            changes = [
                pair
                for pair in pairwise(sorted(rows))
                if len({rows[end].case or rows[end].status for end in pair}) == 2
            ]
            middles = _allowed(result, decision, [(low + high) / 2 for low, high in changes])
            rows |= solved([value for value in middles if value not in rows])
    if not freed:
        _check_agreement(result, rows.values())
    values = sorted(rows)
    return tabulate(instance, [rows[value] for value in values], [{key: value} for value in values], leading)


def spacing(instance: Instance, decision: str) -> float:
    """The distance between the values that a decision can take; 0 if it is continuous."""
    declared = instance.decisions.named.get(decision)
    if decision == "cycles" or (declared and declared.integer):
        return 1.0
    ends_the_cycle = decision == "cycle_length" or (decision == "stockout" and instance.shortage is None)
    return (instance.ordering.step or 0.0) if instance.ordering and ends_the_cycle else 0.0


def _allowed(result: Result, decision: str, values: Iterable[float]) -> list[float]:
    """The nearest values that the decision can take, in order."""
    step = spacing(result.instance, decision)
    if not step:
        return sorted(set(values))
    lowest, highest = _range(result.instance, decision)
    nearest = {round(value / step) * step for value in values}
    is_a_time = decision in _times(result.instance)
    return sorted(value for value in nearest if lowest <= value <= highest and (value or not is_a_time))


def _range(instance: Instance, decision: str) -> tuple[float, float]:
    """The bounds of a decision, whatever `[fix]` says of it."""
    if declared := instance.decisions.named.get(decision):
        return declared.min, declared.max
    free = vary(instance, {"fix.price": None}) if decision == "price" else None
    return (price_range(free) if isinstance(free, Instance) else None) or (0.0, np.inf)


def _without_steep_ends(result: Result, rows: dict[float, Point], needed: list[float]) -> dict[float, Point]:
    """Steep ends would flatten the part around the optimum. The curve still reaches past the `needed` values."""
    best = result.objective or 0.0
    gaps = {value: abs(row.objective - best) for value, row in rows.items() if row.objective is not None}
    most = _STEEP * np.median(list(gaps.values()) or 0.0)
    values = sorted(rows)
    while most and gaps.get(values[0], 0.0) > most and values[1] < min(needed):
        values.pop(0)
    while most and gaps.get(values[-1], 0.0) > most and values[-2] > max(needed):
        values.pop()
    return {value: rows[value] for value in values}


def _values(result: Result, decision: str, include: list[float]) -> list[float]:
    instance, best = result.instance, result.policy[decision]
    if instance.on_calendar and decision != "cycles":
        return _within_bounds(result, decision, include)[::3]
    if instance.on_calendar:
        return list(range(max(best - 2, 1), best + 3))
    low, high = best * _SPAN[0], best * _SPAN[1] or result.policy["cycle_length"]
    seen = [value for value in include if best / 100 <= value <= best * 100]
    if decision not in _times(instance):
        return _within_bounds(result, decision, seen)
    if decision != "cycles" and not instance.is_described:
        seen += [time for time in breakpoints(instance) if best / _REACH < time < best * _REACH]
    low, high = min([low, *(0.85 * value for value in seen)]), max([high, *(1.15 * value for value in seen)])
    if step := spacing(instance, decision):
        low, high = min(low, best - step), max(high, best + 3 * step)
    if decision == "stockout" and instance.shortage and fixes_on(instance, "cycle_length"):
        high = min(high, result.policy[next_supply(instance)])
    grid = np.geomspace(low, high, _POINTS) if 0 < 20 * low < high else np.linspace(low, high, _POINTS)
    return [best, *grid.tolist()]


def _within_bounds(result: Result, decision: str, include: list[float]) -> list[float]:
    """Values around the optimum of a decision that is not a time."""
    best, (lowest, highest) = result.policy[decision], _range(result.instance, decision)
    # Near an upper bound, such as the price at which nothing sells, the objective is often steep.
    reach = 0.6 * min(abs(best), max(highest - best, 0.25 * abs(best)))
    reach = reach or 0.5 * (highest - lowest if highest < np.inf else _usual_size(result, decision))
    reach = max(reach, 3 * spacing(result.instance, decision))
    low, high = max(lowest, min([best - reach, *include])), min(highest, max([best + reach, *include]))
    return [best, *np.linspace(low, high, _POINTS).tolist()]


def _usual_size(result: Result, decision: str) -> float:
    """The size of a decision that is 0 and has no upper bound."""
    peak = decision.replace(".opening", ".peak") if result.instance.has_phases else "peak_stock"
    return float(result.quantities.get(peak) or result.policy["cycle_length"])


def _check_agreement(result: Result, rows: Iterable[Point]) -> None:
    """The lowest point of the curve must be the optimum."""
    assert result.objective is not None
    direction = sign(result.instance)
    lowest = min((direction * row.objective for row in rows if row.objective is not None), default=np.inf)
    gross = sum(map(abs, result.costs.values())) + (result.revenue or 0.0)
    allowed = (
        10
        * result.check.get("tolerance", 1e-6)
        * max(abs(result.objective), gross / result.policy.get("cycle_length", 1.0))
    )
    if abs(lowest - direction * result.objective) > allowed:
        warnings.warn(
            f"{result.instance.name or 'instance'}: the best point of the curve is {direction * lowest:.8g}, but the "
            f"result's objective is {result.objective:.8g}. If it was solved with `extend`, pass that here too.",
            InstanceWarning,
            stacklevel=5,
        )
