"""Read solutions out of the model, and have the simulator check them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import value

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.compiled import Compiled
from perishopt.engine.problem import Problem
from perishopt.instances.schema import Instance, events, given
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies
from perishopt.simulation.pricing import Priced, limited_amounts, price_accurately

_BINDS = 1e-5


@dataclass(frozen=True)
class Reading:
    """What the model says at one solution."""

    policy: dict[str, Any]
    loss: float
    order_quantity: float
    others: dict[int, float]
    binding: dict[str, float]  # the amount under each limit that binds
    rules: Array | None  # the same for a user's rules; NaN where one does not bind


@dataclass(frozen=True)
class Checked:
    """A solution as the simulator prices it, and how far the model was from that."""

    sample: Sample
    model_loss: float
    relative_error: float
    stock_balance: float
    violation: float
    drift: float = 0.0  # in what binds: if the model overstates it, a better policy is wrongly cut off

    @property
    def discrepancy(self) -> float:
        worst = np.max([self.relative_error, self.stock_balance, self.violation, self.drift])
        return float(worst) if np.isfinite(worst) else np.inf


def read(compiled: Compiled, storage: str, loss: float) -> Reading:
    """The solution that is loaded into the model."""
    model, instance = compiled.model, compiled.layout.instance
    names = ("price", "production_restart", "cycle_length", *events(instance))
    policy = {name: model.component(name).value for name in names if model.component(name) is not None}
    others = compiled.extension.others() if compiled.extension else {}
    policy = _tidied(instance, policy, model.cycles.value if instance.horizon else None)
    limits = {name: level for name, level in given(instance.limits).items() if level}
    amounts = {name: value(model.limit[name].body) for name in limits}
    binding = {name: amount for name, amount in amounts.items() if abs(amount / limits[name] - 1) < _BINDS}
    rules = compiled.extension.binding(_BINDS) if compiled.extension else None
    return Reading(policy | {"storage": storage}, loss, model.order_quantity.value, others, binding, rules)


def _tidied(instance: Instance, policy: dict[str, Any], cycles: int | None) -> dict[str, Any]:
    """Give events that a solver has put within rounding of an exact value that value."""
    exact = [time for name in (*events(instance), "cycle_length", "price") if (time := getattr(instance.fix, name))]
    exact += filter(
        None,
        [instance.limits.shelf_life, instance.limits.cycle_length, instance.price and instance.price.value],
    )
    if instance.horizon and cycles:
        exact.append(instance.horizon.length / cycles)
    return {name: next((e for e in exact if abs(level - e) <= 2e-8 * e), level) for name, level in policy.items()}


def check(problem: Problem, compiled: Compiled, readings: list[Reading], tolerance: float) -> list[Checked]:
    instance = problem.instance
    policies = Policies.of([reading.policy for reading in readings])
    priced = price_accurately(instance, vars(policies), tolerance / 100)
    with np.errstate(all="ignore"):
        loss, violation = problem.loss(priced), priced.violation
        if compiled.extension:
            loss, own_violation = compiled.extension.judge(priced, loss, [reading.others for reading in readings])
            violation = np.maximum(violation, own_violation)
        model_loss = np.array([reading.loss for reading in readings])
        # A profit near zero is a difference of large sums, which limit its accuracy.
        size = np.maximum(np.abs(loss), np.maximum(1e-3 * priced.gross, 1e-3 * compiled.layout.region.objective))
        error = np.maximum(np.abs(model_loss - loss) / size, np.where(priced.error > tolerance, priced.error, 0.0))
        orders = np.array([reading.order_quantity for reading in readings])
        balance = np.abs(orders - priced.consumed) / np.maximum(priced.consumed, 1e-3 * compiled.layout.region.quantity)
        balance = np.max([balance, priced.excess["stock_balance"], priced.excess["backlog_balance"]], axis=0)
        drift = _drift(compiled, priced, readings)
    return [
        Checked(
            Sample(priced, index, float(loss[index]), priced.policies.decisions(instance, index)),
            reading.loss,
            float(error[index]),
            float(balance[index]),
            float(violation[index]) + 0.0,  # never -0.0
            float(drift[index]),
        )
        for index, reading in enumerate(readings)
    ]


def _drift(compiled: Compiled, priced: Priced, readings: list[Reading]) -> Array:
    amounts = limited_amounts(priced.policies, priced.quantities, priced.costs)
    drift = [
        max((abs(amounts[name][index] / amount - 1) for name, amount in reading.binding.items()), default=0.0)
        for index, reading in enumerate(readings)
    ]
    if compiled.extension is None:
        return np.array(drift)
    _, bodies, sizes = compiled.extension.evaluate(priced, [reading.others for reading in readings])
    apart = np.abs(bodies - np.array([reading.rules for reading in readings])) / np.fmax(sizes, 1e-300)
    return np.fmax(drift, np.fmax.reduce(apart, axis=1, initial=0.0))
