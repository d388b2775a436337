"""Solve variations of an instance, each from scratch and over all its cases, and tabulate them."""

import warnings
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from pydantic import ValidationError

from perishopt.instances.consistency import resolver_for
from perishopt.instances.errors import InstanceWarning
from perishopt.instances.schema import Instance, decay_laws, events, tables_with
from perishopt.instances.validation import InvalidKeys
from perishopt.parallel import Pool
from perishopt.results import Result
from perishopt.results.words import objective_name

if TYPE_CHECKING:
    import pandas as pd

# A table has these columns even where no point has an optimum.
_QUANTITIES = ("order_quantity", "peak_stock", "peak_backlog", "decayed", "lost", "fill_rate")
_MINOR_EVENTS = ("production_stop", "rented_empty", "production_restart")  # a short table leaves these out


@dataclass(frozen=True)
class Point:
    """The outcome of one solve in a study. Without an optimum it has only a status and a message."""

    status: str
    message: str = ""
    objective: float | None = None
    case: str | None = None
    storage: str | None = None
    decisions: dict[str, float] = field(default_factory=dict)
    quantities: dict[str, float] = field(default_factory=dict)
    definitions: dict[str, float | None] = field(default_factory=dict)
    creates_stock: bool = False


def vary(instance: Instance, values: Mapping[str, float | None]) -> Instance | str:
    """The instance with `values`, or the reason why they make it invalid. Unlike loading, it does not warn."""
    changed = tables_with(instance, values)
    with suppress(ValidationError):
        return Instance.model_validate(changed)
    try:
        return instance.with_values(values)
    except InvalidKeys as error:
        return " ".join(f"{key}: {advice}" for key, advice in error.problems)


def solve_points(
    pool: Pool,
    instance: Instance,
    changes: Sequence[Mapping[str, float | None]],
    options: Mapping[str, object],
    progress: bool = False,
) -> list[Point]:
    """Solve once for each of `changes`, which maps dotted keys to their values. `options` are those of `solve`."""
    points = pool.map_batches(partial(_solve_points, instance, options), changes, progress)
    growing = sum(point.creates_stock for point in points)
    if growing and not _creates_stock(instance):
        message = f"{instance.name or 'instance'}: at {growing} of the points the hazard is negative, so stock grows."
        warnings.warn(message, InstanceWarning, stacklevel=3)
    return points


def _creates_stock(instance: Instance) -> bool:
    return any(law.creates_stock for law in decay_laws(instance).values())


def _solve_points(
    instance: Instance, options: Mapping[str, object], changes: Sequence[Mapping[str, float | None]]
) -> list[Point]:
    from perishopt.solving import solve_each

    varied = [vary(instance, values) for values in changes]
    results = iter(solve_each([each for each in varied if not isinstance(each, str)], options))
    return [Point("invalid", each) if isinstance(each, str) else _point(next(results)) for each in varied]


def _point(result: Result) -> Point:
    growing = _creates_stock(result.instance)
    if result.status != "optimal":
        return Point(result.status, result.message, creates_stock=growing)
    decisions = {name: float(level) for name, level in result.policy.items() if not isinstance(level, str | list)}
    if result.instance.has_phases:  # a repeated phase gets the length of all its runs
        decisions = {name: float(np.sum(level)) for name, level in result.policy.items()}
    storage = str(result.policy.get("storage", "own"))
    amounts = (decisions, result.quantities, result.definitions)
    return Point("optimal", "", result.objective, result.case, storage, *amounts, growing)


def tabulate(
    instance: Instance, points: Sequence[Point], extras: Sequence[Mapping[str, object]], leading: Sequence[str]
) -> "pd.DataFrame":
    """A row for each point and its `extras`: the `leading` columns, policy, quantities, definitions and message.

    A decision named like another column, such as `step`, is headed `decision_step`, and a definition `definition_step`.
    """
    import pandas as pd

    quantities = list(
        dict.fromkeys(chain(() if instance.has_phases else _QUANTITIES, *(point.quantities for point in points)))
    )
    others = {*leading, *quantities, "message"}
    first, last = (("cycles",), ()) if instance.on_calendar else (events(instance), ("cycle_length",))
    first, storage = ((), []) if instance.has_phases else (first, ["storage"])
    decisions = _headings("decision", chain(first, *(point.decisions for point in points), last), others)
    resolver = resolver_for(instance)
    reported = chain(resolver.definitions_with_one_value(), *(point.definitions for point in points))
    definitions = _headings("definition", reported, {*others, *decisions.values()})
    rows = [
        vars(point)
        | {decisions[name]: level for name, level in point.decisions.items()}
        | point.quantities
        | {definitions[name]: value for name, value in point.definitions.items()}
        | dict(own)
        for point, own in zip(points, extras, strict=True)
    ]
    table = pd.DataFrame(
        [{name: cell for name, cell in row.items() if cell is not None} for row in rows],
        columns=[*leading, *decisions.values(), *storage, *quantities, *definitions.values(), "message"],
    )
    table = table.astype(dict.fromkeys(["objective", *decisions.values(), *quantities, *definitions.values()], float))
    main = [*(heading for name, heading in decisions.items() if name not in _MINOR_EVENTS), "order_quantity"]
    if instance.has_phases:
        chosen = [
            f"{word}.length" for word, each in instance.phases.named.items() if not each.until and each.length is None
        ]
        main = [heading for name, heading in decisions.items() if "." not in name or name in chosen]
    # A definition such as T = "cycle_length" takes the place of what it names.
    renamed = {
        str(resolver.tree(f"definitions.{name}").label).removeprefix("decisions."): heading
        for name, heading in definitions.items()
    }
    main = list(dict.fromkeys([*(renamed.get(name, name) for name in main), *definitions.values()]))
    table.attrs = {"name": instance.name, "objective": objective_name(instance), "main_columns": main}
    return table


def _headings(kind: str, names: Iterable[str], taken: Container[str]) -> dict[str, str]:
    return {name: f"{kind}_{name}" if name in taken else name for name in names}
