"""`sensitivity`: the optimum as each parameter in turn moves by a percentage."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from fractions import Fraction
from typing import TYPE_CHECKING

from perishopt.instances.equations import equations_of
from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.fields import Formula, varies
from perishopt.instances.files.loading import Source, load
from perishopt.instances.formulas.parser import parse
from perishopt.instances.keys import numbers
from perishopt.instances.laws import TableDemand
from perishopt.instances.schema import Instance, breakpoints, events
from perishopt.parallel import workers
from perishopt.studies.points import Point, solve_points, tabulate, vary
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
    **options: object,
) -> "pd.DataFrame":
    """Solve the instance as it is (the row `base`), then with one parameter changed at a time.

    `step` and `objective_change` are in per cent, and `elasticity` is the second over the first.
    `case_changed` marks the rows in which another case wins. The other columns are as in `sweep`.

    Args:
        instance: an `Instance`, or anything that `load` takes.
        parameters: dotted keys; by default every number that is not 0, not a count and not derived from others.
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
    moves = [(key, step, _stepped(level, step)) for key, level in levels.items() for step in percentages]
    changes = [{key: value} for key, _, value in moves]
    with workers(executor, jobs, scheduler) as pool:
        base, *others = points = solve_points(pool, loaded, [{}, *changes], options, progress)
    unchanged = 0.0 if base.status == "optimal" else math.nan
    extras = [{"parameter": BASE, "step": 0.0, "objective_change": unchanged, "case_changed": False}]
    for (key, step, value), point in zip(moves, others, strict=True):
        changed = _case_changed(loaded, base, {key: value}, point)
        responses = _responses(base, point, step)
        extras.append({"parameter": key, "step": step, "value": value, "case_changed": changed, **responses})
    return tabulate(loaded, points, extras, [*_COLUMNS, "case", "case_changed"])


def _stepped(level: float, percent: float) -> float:
    """In decimal arithmetic, so that 0.1 plus 10% is 0.11."""
    return float(Fraction(repr(level)) * (1 + Fraction(repr(percent)) / 100))


def _levels(instance: Instance, parameters: Iterable[str] | str | None) -> dict[str, float]:
    present = numbers(instance)
    if parameters is None:
        return {key: level for key, level in present.items() if level and _is_datum(instance, key, level)}
    keys = list(parameters) if isinstance(parameters, Iterable) and not isinstance(parameters, str) else [parameters]
    if not keys:
        raise InstanceError("parameters: is empty. Name at least one, or leave it out to vary them all.")
    source = instance.name or "instance"
    for key in keys:
        check_key(instance, key)
        if varies(dict(instance.leaves()).get(key)):
            raise InstanceError(f"{source}: {key}: is a formula with no single value. Vary a parameter in it.")
        if key not in present:
            raise InstanceError(f"{source}: {key}: has no value to change. {suggest(key, present)}")
        if present[key] == 0:
            raise InstanceError(f"{source}: {key}: is 0, which no percentage changes. Use a sweep.")
    return {key: present[key] for key in keys}


def _is_datum(instance: Instance, key: str, level: float) -> bool:
    """Whether a number is an input of its own that a percentage can move."""
    whole = [name for name, decision in instance.decisions.named.items() if decision.integer]
    # The times of a calendar must fit each other, and its forecast.
    grid = ["horizon.step.", *["horizon.length.", "demand.period."] * isinstance(instance.demand, TableDemand)]
    counts = (*grid, "fix.cycles.", *(f"{table}.{name}." for table in ("fix", "decisions") for name in whole))
    counts += tuple(f"phases.{word}.repeat." for word in instance.phases.named)
    derived = isinstance(level, Formula) and parse(level.text).names
    return not derived and not f"{key}.".startswith((*counts, "closed_forms."))


def _percentages(steps: Iterable[float] | str) -> list[float]:
    percentages = sorted(
        step for step in read_values("steps", steps.replace("%", "") if isinstance(steps, str) else steps) if step
    )
    if not percentages or max(map(abs, percentages)) > 1e6:
        raise InstanceError(f"steps: expected percentages such as -10 and 10, up to 1e6, not {brief(steps)}.")
    return percentages


def _responses(base: Point, point: Point, step: float) -> dict[str, float]:
    """Changes are relative to the size of the base, so that a rise is positive even from a loss."""
    before, after = ({**p.decisions, **p.quantities, "objective": p.objective} for p in (base, point))
    pairs = {name: (before.get(name), after.get(name)) for name in _ELASTICITIES}
    changes = {
        name: 100 * (new - old) / abs(old) if old and new is not None else math.nan
        for name, (old, new) in pairs.items()
    }
    elasticities = {column: changes[name] / step + 0.0 for name, column in _ELASTICITIES.items()}
    return {"objective_change": changes["objective"]} | elasticities


def _case_changed(instance: Instance, base: Point, change: dict[str, float], point: Point) -> bool:
    """The words of a case also change when two breakpoints part or swap, which alone does not count."""
    if base.case is None or point.case in (None, base.case):
        return False
    if instance.is_described:
        return True
    equations = equations_of(instance)
    if equations.moving or equations.conditions or instance.on_calendar:
        return True
    varied = vary(instance, change)
    assert isinstance(varied, Instance)
    before, after = _sides(instance, base), _sides(varied, point)
    return point.storage != base.storage or any(after.get(pair, late) != late for pair, late in before.items())


def _sides(instance: Instance, point: Point) -> dict[tuple[str, str], bool]:
    """For each event and breakpoint, whether the event comes later."""
    return {
        (event, name): point.decisions[event] > time * (1 + _ON_THE_BREAKPOINT)
        for time, names in breakpoints(instance).items()
        for name in names.split(" and ")
        for event in events(instance)
        if event in point.decisions
    }
