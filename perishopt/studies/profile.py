"""The best objective at each value of one decision, with the others chosen afresh."""

import warnings
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from perishopt.instances.errors import InstanceError, InstanceWarning, brief, suggest
from perishopt.instances.schema import Instance, breakpoints, given, price_range, sign
from perishopt.parallel import workers
from perishopt.results import Result
from perishopt.studies.points import DECISIONS, Row, solve_points, tabulate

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
    names = [name for name in DECISIONS if name in result.policy and name not in tied]
    if decision is None:
        preferred = [name for name in ("cycles", "cycle_length", "stockout", "price") if name in names]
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


def profile(result: Result, decision: str, include: Iterable[float], options: Mapping[str, Any]) -> "pd.DataFrame":
    """Rows as in a sweep of `fix.<decision>`, around the optimum and the values in `include`."""
    instance, key = result.instance, f"fix.{decision}"
    freed = {f"fix.{name}": None for name in fixes_on(instance, decision)}
    include = list(include)
    with workers(jobs=1) as pool:

        def solved(values: list[float]) -> dict[float, Row]:
            points = [freed | {key: value} for value in values]
            return dict(zip(values, solve_points(pool, instance, points, options, progress=True), strict=True))

        rows = solved(_values(result, decision, include))
        rows = _without_steep_ends(result, rows, [result.policy[decision], *include])
        for _ in range(_HALVINGS):
            changes = [pair for pair in pairwise(sorted(rows)) if len({_outcome(rows[end]) for end in pair}) == 2]
            middles = {(low + high) // 2 if decision == "cycles" else (low + high) / 2 for low, high in changes}
            rows |= solved(sorted(middles - rows.keys()))
    if not freed:
        _check_agreement(result, rows.values())
    return tabulate(
        instance, [{key: value} | rows[value] for value in sorted(rows)], [key, "status", "objective", "case"]
    )


def _outcome(row: Row) -> str:
    return str(row.get("case", row["status"]))


def _without_steep_ends(result: Result, rows: dict[float, Row], needed: list[float]) -> dict[float, Row]:
    """They would flatten the part around the optimum. The curve still reaches past the `needed` values."""
    gaps = {value: abs(row["objective"] - result.objective) for value, row in rows.items() if "objective" in row}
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
    if decision not in ("price", "cycles"):
        seen += [time for time in breakpoints(instance) if best / _REACH < time < best * _REACH]
    low, high = min([low, *(0.85 * value for value in seen)]), max([high, *(1.15 * value for value in seen)])
    if decision == "cycles":
        return sorted({best, *np.linspace(max(1, int(low)), max(high, best + 3), _POINTS).round().tolist()})
    if decision == "price":
        lowest, highest = price_range(instance.with_values({"fix.price": None})) or (best, best)
        reach = 0.6 * min(best, highest - best) or 0.3 * best or 0.5 * highest
        low, high = max(lowest, min([best - reach, *seen])), min(highest, max([best + reach, *seen]))
    elif decision == "stockout" and instance.shortage and fixes_on(instance, "cycle_length"):
        high = min(high, result.policy.get("production_restart", result.policy["cycle_length"]))
    grid = np.geomspace(low, high, _POINTS) if 0 < 20 * low < high else np.linspace(low, high, _POINTS)
    return sorted({best, *grid.tolist()})


def _check_agreement(result: Result, rows: Iterable[Row]) -> None:
    """The lowest point of the curve must be the optimum."""
    assert result.objective is not None
    direction = sign(result.instance)
    lowest = min((direction * row["objective"] for row in rows if "objective" in row), default=np.inf)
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
