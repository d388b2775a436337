"""Read solutions out of the model, and have the simulator check them."""

from dataclasses import dataclass

import numpy as np
from pyomo.core import value

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.compiled import Compiled
from perishopt.engine.problem import Problem
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.layout import Layout
from perishopt.instances.equations.names import event_names
from perishopt.instances.schema import given
from perishopt.simulation.completion import Partial
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies, Policy, side
from perishopt.simulation.pricing import Priced, price_accurately

_BINDS = 1e-5


@dataclass(frozen=True)
class Reading:
    """What the model says at one solution."""

    policy: Policy
    loss: float
    order_quantity: float
    others: dict[int, float]
    limited: dict[str, float]  # the amount under each limit that binds, and under each constraint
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
        errors = (self.relative_error, self.stock_balance, self.violation, self.drift)
        return max(errors) if sum(errors) < np.inf else np.inf


def read(compiled: Compiled, key: CaseKey, loss: float) -> Reading:
    """The solution that is loaded into the model."""
    model, data = compiled.model, compiled.layout.data
    # A decision that nothing uses is not in the program, and keeps its starting value.
    policy = {name: model.named_variables[name].value for name in (*event_names(data.instance), *data.controls)}
    policy = _tidied(compiled.layout, policy, model.cycles.value if data.instance.horizon else None)
    policy |= {side(index): float(holds) for index, holds in enumerate(key.sides)}
    limits = {name: level for name, level in given(data.instance.limits).items() if level}
    amounts = {name: value(model.limit[name].body) for name in limits}
    limited = {name: amount for name, amount in amounts.items() if abs(amount / limits[name] - 1) < _BINDS}
    limited |= {f"constraints.{name}": model.constrained[name].value for name in data.equations.constraints}
    extension = compiled.extension
    others, rules = (extension.others(), extension.binding(_BINDS)) if extension else ({}, None)
    return Reading({**policy, "storage": key.storage}, loss, model.order_quantity.value, others, limited, rules)


def _tidied(layout: Layout, policy: dict[str, float], cycles: int | None) -> dict[str, float]:
    """Give decisions that a solver has put within rounding of an exact value that value."""
    data, numbers = layout.data, layout.data.numbers
    events = event_names(data.instance)
    keys = (*(f"fix.{event}" for event in events), "limits.shelf_life", "limits.cycle_length")
    times = [numbers[key] for key in keys if key in numbers]
    if cycles:
        times.append(numbers["horizon.length"] / cycles)
    if step := numbers.get("ordering.step"):
        times.append(step * round(policy["cycle_length"] / step))
    tidied = {name: next((t for t in times if abs(policy[name] - t) <= 2e-8 * t), policy[name]) for name in events}
    for name, control in data.controls.items():
        near = 1e-9 * layout.region.sizes[name]
        ends = (end for end in (control.lowest, control.highest) if abs(policy[name] - end) <= near)
        tidied[name] = next(ends, policy[name])
    return tidied


def check(problem: Problem, compiled: Compiled, readings: list[Reading], tolerance: float) -> list[Checked]:
    policies = Partial(Policies.of([reading.policy for reading in readings]))
    priced = price_accurately(problem.data, policies, tolerance / 100, needs_levels(problem))
    return compared(problem, compiled, compiled.layout, readings, priced, tolerance)


def needs_levels(problem: Problem) -> bool:
    return problem.extend is not None or problem.instance.ordering is not None


def compared(
    problem: Problem, compiled: Compiled, layout: Layout, readings: list[Reading], priced: Priced, tolerance: float
) -> list[Checked]:
    """The model's readings beside the simulator's prices of the same policies."""
    with np.errstate(all="ignore"):
        loss, violation = problem.loss(priced), priced.violation
        if compiled.extension:
            loss, own_violation = compiled.extension.judge(priced, loss, [reading.others for reading in readings])
            violation = np.maximum(violation, own_violation)
        model_loss = np.array([reading.loss for reading in readings])
        # A profit near zero is a difference of large sums, which limit its accuracy.
        size = np.maximum(np.abs(loss), np.maximum(1e-3 * priced.gross, 1e-3 * layout.region.objective))
        error = np.maximum(np.abs(model_loss - loss) / size, np.where(priced.error > tolerance, priced.error, 0.0))
        orders, consumed = np.array([reading.order_quantity for reading in readings]), priced.details["consumed"]
        balance = np.abs(orders - consumed) / np.maximum(consumed, 1e-3 * layout.region.quantity)
        balance = np.max([balance, priced.excess["stock_balance"], priced.excess["backlog_balance"]], axis=0)
        drift = _drift(compiled, priced, readings)
    measures = np.array([error, balance, violation + 0.0, drift]).T.tolist()  # never -0.0
    return [
        Checked(Sample(priced, index, float(loss[index])), reading.loss, *measures[index])
        for index, reading in enumerate(readings)
    ]


def _drift(compiled: Compiled, priced: Priced, readings: list[Reading]) -> Array:
    def apart(index: int, name: str, amount: float) -> float:
        size = priced.details[f"size.{name}"][index] if name.startswith("constraints.") else amount
        binds = size is amount or abs(amount) < _BINDS * size
        return abs((priced.details[f"limited.{name}"][index] - amount) / size) if binds else 0.0

    drift = [max((apart(i, *limited) for limited in r.limited.items()), default=0.0) for i, r in enumerate(readings)]
    if compiled.extension is None:
        return np.array(drift)
    _, bodies, sizes = compiled.extension.evaluate(priced, [reading.others for reading in readings])
    distance = np.abs(bodies - np.array([reading.rules for reading in readings])) / np.fmax(sizes, 1e-300)
    return np.fmax(drift, np.fmax.reduce(distance, axis=1, initial=0.0))
