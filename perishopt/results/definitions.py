"""The values that an instance's `[definitions]` take under a policy."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import ValidationError

from perishopt.instances.data import data_of
from perishopt.instances.equations.names import Resolver
from perishopt.instances.errors import InstanceWarning
from perishopt.instances.fields import contents_of
from perishopt.instances.formulas.tree import constant_value, subtrees
from perishopt.instances.schema import Instance, tables_with
from perishopt.instances.validation import explained
from perishopt.simulation.completion import partial_of
from perishopt.simulation.pricing import best_of

_WEIGHT = "2^-90"  # of a cost that must not change the objective
_UNIT = "weight of a definition"  # no definition can have this name


def definition_values(
    instance: Instance, policy: Mapping[str, object], quantities: Mapping[str, float]
) -> dict[str, float | None]:
    """Each definition that has one value under a policy. The value is None where its formula is undefined."""
    if not policy or not instance.definitions.named:
        return {}
    if instance.is_described:
        from perishopt.simulation.stocks import tables

        return tables.definition_values(instance, policy)
    resolver = Resolver(instance)
    decisions = {name: level for name, level in policy.items() if isinstance(level, int | float)}
    known = {**contents_of(instance).numbers, **quantities, **decisions}
    trees = {word: resolver.tree(f"definitions.{word}") for word in resolver.definitions_with_one_value()}
    # An integral needs the whole cycle. So does an `if`, since on its boundary the better side applies.
    direct = {
        word: constant_value(tree, known)
        for word, tree in trees.items()
        if tree.names <= known.keys() and not any(node.operation == "if" for node in subtrees(tree))
    }
    values = direct | _simulated(instance, policy, [word for word in trees if word not in direct])
    return {word: values[word] if math.isfinite(values[word]) else None for word in trees}


def _simulated(instance: Instance, policy: Mapping[str, object], words: Sequence[str]) -> dict[str, float]:
    """The simulator books each definition as an extra cost, so it means exactly what it would mean in the model.

    Dividing by the cost of the bare weight also undoes a calendar's sum over its lots.
    """
    if not words:
        return {}
    changes = {f"extra_costs.value of {word}": f"{_WEIGHT} * {word}" for word in words}
    # With a constraint, the simulator refines its cells until every integral is accurate, not just the objective.
    changes |= {f"extra_costs.{_UNIT}": _WEIGHT, f"constraints.{_UNIT}": "cycle_length >= 0"}
    tables = tables_with(instance, changes)
    try:
        costs = _costs_of(Instance.model_validate(tables), policy)
    except ValidationError as error:  # no other formula uses it, so loading has not read its conditions
        if len(words) == 1:
            reason = explained(error, tables, "").problems[0][1]
            message = f"{instance.name or 'instance'}: definitions.{words[0]}: has no value in the result: {reason}"
            warnings.warn(message, InstanceWarning, stacklevel=2)
        costs = {}
    with np.errstate(all="ignore"):
        values = {word: float(np.divide(costs.get(f"value of {word}", np.nan), costs.get(_UNIT, 1))) for word in words}
    if len(words) > 1 and not all(map(math.isfinite, values.values())):  # one must not spoil the others
        return {word: _simulated(instance, policy, [word])[word] for word in words}
    return values


def _costs_of(instance: Instance, policy: Mapping[str, object]) -> Mapping[str, float]:
    if instance.on_calendar:
        from perishopt.simulation.schedules.tables import price_policy

        return price_policy(instance, policy).costs
    data = data_of(instance)
    return best_of(data, partial_of(data, policy)).accounts(0)["costs"]  # type: ignore[arg-type]
