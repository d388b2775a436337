"""The best objective at each value of one decision, with the others chosen afresh."""

import warnings
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from perishopt.instances.errors import InstanceError, InstanceWarning, brief, suggest
from perishopt.instances.keys import numbers
from perishopt.instances.schema import Instance, breakpoints, given, price_range, sign
from perishopt.parallel import workers
from perishopt.results import Result
from perishopt.studies.points import Point, solve_points, tabulate

if TYPE_CHECKING:
    import pandas as pd

_POINTS = 25
_HALVINGS = 2  # of each stretch on which the case changes
_SPAN = (0.45, 1.8)  # relative to the optimum
_STEEP = 8.0  # an end is left off that is this many times further from the optimum than the median
_REACH = 2.5  # a breakpoint within this factor of the optimum is brought into view
_STOCK = {"production_stop", "rented_empty", "stockout"}
_END = {"production_restart", "cycle_length", "cycles"}


def choose_decision(result: Result, decision: str | None) -> str:
    instance = result.instance
    low, high = price_range(instance) or (0.0, 0.0)
    tied = {"price"} if low == high and instance.fix.price is None else set()
    if instance.shortage is None:
        tied |= _STOCK if instance.horizon else {"production_restart"}
    if instance.horizon:
        tied.add("cycle_length")
    names = [name for name in result.policy if name != "storage" and name not in tied]
    if decision is None:
        preferred: list[str] = [name for name in ("cycles", "cycle_length", "stockout") if name in names]
        preferred += [name for name in names if name not in _STOCK | _END]
        return next((name for name in preferred if not fixes_on(instance, name)), preferred[0])
    if decision not in names:
        raise InstanceError(
            f"decision: {brief(decision)} is not a free decision of this policy. {suggest(str(decision), names)}"
        )
    return decision


def fixes_on(instance: Instance, decision: str) -> set[str]:
    """The keys of `[fix]` that leave the decision no freedom."""
    groups = [_STOCK, _END] if instance.shortage else [_STOCK | _END]
    return next((group for group in groups if decision in group), {decision}) & given(instance.fix).keys()


def profile(result: Result, decision: str, include: Iterable[float], options: Mapping[str, object]) -> "pd.DataFrame":
    """Rows as in a sweep of `fix.<decision>`, around the optimum and the values in `include`."""
    instance, key = result.instance, f"fix.{decision}"
    freed = {f"fix.{name}": None for name in fixes_on(instance, decision)}
    include = list(include)
    with workers(jobs=1) as pool:

        def solved(values: list[float]) -> dict[float, Point]:
            points = [freed | {key: value} for value in values]
            return dict(zip(values, solve_points(pool, instance, points, options, progress=True), strict=True))

        rows = solved(_values(result, decision, include))
        rows = _without_steep_ends(result, rows, [result.policy[decision], *include])
        for _ in range(_HALVINGS):
            changes = [
                pair
                for pair in pairwise(sorted(rows))
                if len({rows[end].case or rows[end].status for end in pair}) == 2
            ]
            middles = {(low + high) // 2 if is_integer(result, decision) else (low + high) / 2 for low, high in changes}
            rows |= solved(sorted(middles - rows.keys()))
    if not freed:
        _check_agreement(result, rows.values())
    values = sorted(rows)
    leading = [key, "status", "objective", "case"]
    return tabulate(instance, [rows[value] for value in values], [{key: value} for value in values], leading)


def is_integer(result: Result, decision: str) -> bool:
    declared = result.instance.to_dict().get("decisions", {}).get(decision, {})
    return decision == "cycles" or declared.get("integer", False)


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
    low, high = best * _SPAN[0], best * _SPAN[1] or result.policy["cycle_length"]
    seen = [value for value in include if best / 100 <= value <= best * 100]
    if decision not in _STOCK | _END:
        return _within_bounds(result, decision, seen)
    if decision != "cycles":
        seen += [time for time in breakpoints(instance) if best / _REACH < time < best * _REACH]
    low, high = min([low, *(0.85 * value for value in seen)]), max([high, *(1.15 * value for value in seen)])
    if decision == "cycles":
        return sorted({best, *np.linspace(max(1, int(low)), max(high, best + 3), _POINTS).round().tolist()})
    if decision == "stockout" and instance.shortage and fixes_on(instance, "cycle_length"):
        high = min(high, result.policy.get("production_restart", result.policy["cycle_length"]))
    grid = np.geomspace(low, high, _POINTS) if 0 < 20 * low < high else np.linspace(low, high, _POINTS)
    return sorted({best, *grid.tolist()})


def _within_bounds(result: Result, decision: str, include: list[float]) -> list[float]:
    """Values around the optimum of a decision that is not a time: the price, or one that the instance declares."""
    instance, best = result.instance.with_values({f"fix.{decision}": None}), result.policy[decision]
    lowest, highest = (numbers(instance).get(f"decisions.{decision}.{end}", best) for end in ("min", "max"))
    reach = max(0.6 * abs(best) or 0.5 * (highest - lowest), 3 * is_integer(result, decision))
    if decision == "price":  # profit falls steeply toward the price at which nothing sells
        lowest, highest = price_range(instance) or (best, best)
        reach = 0.6 * min(best, highest - best) or 0.3 * best or 0.5 * highest
    low, high = max(lowest, min([best - reach, *include])), min(highest, max([best + reach, *include]))
    grid = np.linspace(low, high, _POINTS)
    return sorted({best, *(grid.round() if is_integer(result, decision) else grid).tolist()})


def _check_agreement(result: Result, rows: Iterable[Point]) -> None:
    """The lowest point of the curve must be the optimum."""
    assert result.objective is not None
    direction = sign(result.instance)
    lowest = min((direction * row.objective for row in rows if row.objective is not None), default=np.inf)
    gross = sum(map(abs, result.costs.values())) + (result.revenue or 0.0)
    allowed = (
        10 * result.check.get("tolerance", 1e-6) * max(abs(result.objective), gross / result.policy["cycle_length"])
    )
    if abs(lowest - direction * result.objective) > allowed:
        warnings.warn(
            f"{result.instance.name or 'instance'}: the best point of the curve is {direction * lowest:.8g}, but the "
            f"result's objective is {result.objective:.8g}. If it was solved with `extend`, pass that here too.",
            InstanceWarning,
            stacklevel=5,
        )
