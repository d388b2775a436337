"""Solve variations of an instance, each from scratch and over all its cases, and tabulate them."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from perishopt.instances.errors import InstanceError, InstanceWarning
from perishopt.instances.schema import Instance, decay_laws, events
from perishopt.instances.validation import InvalidKeys
from perishopt.parallel import Pool
from perishopt.words import objective_name

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
DECISIONS = ("production_stop", "rented_empty", "stockout", "production_restart", "cycle_length", "price", "cycles")
_QUANTITIES = ("order_quantity", "peak_stock", "peak_backlog", "decayed", "lost", "fill_rate")


def vary(instance: Instance, values: Mapping[str, Any]) -> Instance | str:
    """The instance with `values`, or the reason why they make it invalid."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InstanceWarning)
            return instance.with_values(values)
    except InvalidKeys as error:
        return " ".join(f"{key}: {advice}" for key, advice in error.problems)
    except InstanceError as error:
        return str(error)


def solve_points(
    pool: Pool,
    instance: Instance,
    points: Sequence[Mapping[str, Any]],
    options: Mapping[str, Any],
    progress: bool = False,
) -> list[Row]:
    """One row for each point, which maps dotted keys to their values. `options` are those of `solve`."""
    variations = [vary(instance, point) for point in points]
    valid = [variation for variation in variations if isinstance(variation, Instance)]
    _warn_of_growth(instance, valid)
    solved = iter(pool.map(partial(_solve_point, options), valid, progress=progress))
    return [
        {"status": "invalid", "message": variation} if isinstance(variation, str) else next(solved)
        for variation in variations
    ]


def _warn_of_growth(instance: Instance, variations: list[Instance]) -> None:
    """Once for the study, where loading would warn at every point."""

    def grows(candidate: Instance) -> bool:
        return any(law.creates_stock for law in decay_laws(candidate).values())

    if not grows(instance) and (count := sum(map(grows, variations))):
        message = f"{instance.name or 'instance'}: at {count} of the points the hazard is negative, so stock grows."
        warnings.warn(message, InstanceWarning, stacklevel=4)


def _solve_point(options: Mapping[str, Any], instance: Instance) -> Row:
    from perishopt.solving import solve

    result = solve(instance, **options)
    if result.status != "optimal":
        return {"status": result.status, "message": result.message}
    outcome = {"status": result.status, "objective": result.objective, "case": result.case, "message": ""}
    return outcome | result.policy | result.quantities


def tabulate(instance: Instance, rows: Sequence[Row], leading: Sequence[str]) -> "pd.DataFrame":
    """The `leading` columns, then the policy, the quantities and the message."""
    import pandas as pd

    expected = {"stockout", "cycle_length", *events(instance)}.union(*rows)
    decisions = [name for name in DECISIONS if name in expected]
    table = pd.DataFrame(rows, columns=[*leading, *decisions, "storage", *_QUANTITIES, "message"])
    table = table.astype(dict.fromkeys(["objective", *decisions, *_QUANTITIES], float))
    table.attrs = {"name": instance.name, "objective": objective_name(instance)}
    return table
