"""Solve variations of an instance, each from scratch and over all its cases, and tabulate them."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from perishopt.instances.errors import InstanceWarning
from perishopt.instances.keys import assign
from perishopt.instances.schema import Instance, decay_laws, events
from perishopt.instances.validation import InvalidKeys
from perishopt.parallel import Pool
from perishopt.results.words import objective_name

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
DECISIONS = ("production_stop", "rented_empty", "stockout", "production_restart", "cycle_length", "price", "cycles")
_QUANTITIES = ("order_quantity", "peak_stock", "peak_backlog", "decayed", "lost", "fill_rate")


def vary(instance: Instance, values: Mapping[str, Any]) -> Instance | str:
    """The instance with `values`, or the reason why they make it invalid. Unlike loading, it does not warn."""
    with suppress(ValidationError):
        return Instance.model_validate(assign(instance.to_dict(), values))
    try:
        return instance.with_values(values)
    except InvalidKeys as error:
        return " ".join(f"{key}: {advice}" for key, advice in error.problems)


def solve_points(
    pool: Pool,
    instance: Instance,
    points: Sequence[Mapping[str, Any]],
    options: Mapping[str, Any],
    progress: bool = False,
) -> list[Row]:
    """One row for each point, which maps dotted keys to their values. `options` are those of `solve`."""
    rows = pool.map(partial(_solve_point, instance, options), points, progress=progress)
    growing = sum(row.pop("creates_stock", False) for row in rows)
    if growing and not _creates_stock(instance):
        message = f"{instance.name or 'instance'}: at {growing} of the points the hazard is negative, so stock grows."
        warnings.warn(message, InstanceWarning, stacklevel=3)
    return rows


def _creates_stock(instance: Instance) -> bool:
    return any(law.creates_stock for law in decay_laws(instance).values())


def _solve_point(instance: Instance, options: Mapping[str, Any], values: Mapping[str, Any]) -> Row:
    from perishopt.solving import solve

    varied = vary(instance, values)
    if isinstance(varied, str):
        return {"status": "invalid", "message": varied}
    result = solve(varied, **options)
    row: Row = {"status": result.status, "message": result.message, "creates_stock": _creates_stock(varied)}
    if result.status != "optimal":
        return row
    return row | {"objective": result.objective, "case": result.case, "message": ""} | result.policy | result.quantities


def tabulate(instance: Instance, rows: Sequence[Row], leading: Sequence[str]) -> "pd.DataFrame":
    """The `leading` columns, then the policy, the quantities and the message."""
    import pandas as pd

    expected = {"stockout", "cycle_length", *events(instance)}.union(*rows)
    decisions = [name for name in DECISIONS if name in expected]
    table = pd.DataFrame(rows, columns=[*leading, *decisions, "storage", *_QUANTITIES, "message"])
    table = table.astype(dict.fromkeys(["objective", *decisions, *_QUANTITIES], float))
    table.attrs = {"name": instance.name, "objective": objective_name(instance)}
    return table
