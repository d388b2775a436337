"""`sensitivity`: the optimum as each parameter in turn moves by a percentage."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.files.loading import Source, load
from perishopt.instances.keys import numbers
from perishopt.instances.schema import Instance, breakpoints, events
from perishopt.parallel import workers
from perishopt.studies.points import Row, solve_points, tabulate, vary
from perishopt.studies.ranges import check_key, check_size, read_values

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_STEPS = (-20, -10, 10, 20)
BASE = "base"
_ON_THE_BREAKPOINT = 1e-7  # relative distance
_ELASTICITIES = {
    "objective": "elasticity",
    "cycle_length": "cycle_length_elasticity",
    "order_quantity": "order_quantity_elasticity",
}
_COLUMNS = ("parameter", "step", "value", "status", "objective", "objective_change", *_ELASTICITIES.values())


def sensitivity(
    instance: Source,
    parameters: Iterable[str] | str | None = None,
    steps: Iterable[float] | str = DEFAULT_STEPS,
    *,
    executor: Executor | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **options: Any,
) -> "pd.DataFrame":
    """Solve the instance as it is (the row `base`), then with one parameter changed at a time.

    `step` and `objective_change` are in per cent, and `elasticity` is the second over the first.
    `case_changed` marks the rows in which another case wins. The other columns are as in `sweep`.

    Args:
        instance: an `Instance`, or anything that `load` takes.
        parameters: dotted keys; by default every number that is not 0, except `fix.cycles`.
        steps: signed changes in per cent.
        executor, jobs, scheduler: where to run, as in `plan`.
        progress: show a bar, if standard error is a terminal.
        options: those of `solve`, applied to each point.

    >>> table = sensitivity("eoq", ["costs.order"], steps=[21])
    >>> table["objective_change"].round(3).tolist()
    [0.0, 10.0]
    """
    loaded = load(instance)
    levels, percentages = _levels(loaded, parameters), _percentages(steps)
    check_size(len(levels) * len(percentages), "steps")
    changes: list[Row] = [
        {"parameter": key, "step": step, "value": float(Fraction(repr(level)) * (1 + Fraction(repr(step)) / 100))}
        for key, level in levels.items()
        for step in percentages
    ]
    points = [{change["parameter"]: change["value"]} for change in changes]
    with workers(executor, jobs, scheduler) as pool:
        base, *others = solve_points(pool, loaded, [{}, *points], options, progress)
    unchanged = 0.0 if base["status"] == "optimal" else math.nan
    rows = [base | {"parameter": BASE, "step": 0.0, "objective_change": unchanged, "case_changed": False}]
    for change, point, row in zip(changes, points, others, strict=True):
        moved = {"case_changed": _case_changed(loaded, base, point, row)}
        rows.append(row | change | moved | _responses(base, row, change["step"]))
    return tabulate(loaded, rows, [*_COLUMNS, "case", "case_changed"])


def _levels(instance: Instance, parameters: Iterable[str] | str | None) -> dict[str, float]:
    present = numbers(instance)
    if parameters is None:
        return {key: level for key, level in present.items() if level and key != "fix.cycles"}
    keys = list(parameters) if isinstance(parameters, Iterable) and not isinstance(parameters, str) else [parameters]
    if not keys:
        raise InstanceError("parameters: is empty. Name at least one, or leave it out to vary them all.")
    source = instance.name or "instance"
    for key in keys:
        check_key(key)
        if key not in present:
            raise InstanceError(f"{source}: {key}: has no value to change. {suggest(key, present)}")
        if present[key] == 0:
            raise InstanceError(f"{source}: {key}: is 0, which no percentage changes. Use a sweep.")
    return {key: present[key] for key in keys}


def _percentages(steps: Iterable[float] | str) -> list[float]:
    percentages = sorted(
        step for step in read_values("steps", steps.replace("%", "") if isinstance(steps, str) else steps) if step
    )
    if not percentages or max(map(abs, percentages)) > 1e6:
        raise InstanceError(f"steps: expected percentages such as -10 and 10, up to 1e6, not {brief(steps)}.")
    return percentages


def _responses(base: Row, row: Row, step: float) -> Row:
    """Changes are relative to the size of the base, so that a rise is positive even from a loss."""
    changes = {
        name: 100 * (row[name] - base[name]) / abs(base[name]) if name in row and base.get(name) else math.nan
        for name in _ELASTICITIES
    }
    elasticities = {column: changes[name] / step + 0.0 for name, column in _ELASTICITIES.items()}
    return {"objective_change": changes["objective"]} | elasticities


def _case_changed(instance: Instance, base: Row, point: dict[str, float], row: Row) -> bool:
    """The words of a case also change when two breakpoints part or swap, which alone does not count."""
    if "case" not in base or "case" not in row or row["case"] == base["case"]:
        return False
    varied = vary(instance, point)
    assert isinstance(varied, Instance)
    before, after = _sides(instance, base), _sides(varied, row)
    return row["storage"] != base["storage"] or any(after.get(pair, late) != late for pair, late in before.items())


def _sides(instance: Instance, row: Row) -> dict[tuple[str, str], bool]:
    """For each event and breakpoint, whether the event comes later."""
    return {
        (event, name): row[event] > time * (1 + _ON_THE_BREAKPOINT)
        for time, names in breakpoints(instance).items()
        for name in names.split(" and ")
        for event in events(instance)
        if event in row
    }
