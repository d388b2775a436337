"""Read solutions out of the model, and have the simulator check them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.compiled import Compiled
from perishopt.engine.problem import Problem
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.layout import Layout
from perishopt.simulation.batches import price_each_accurately
from perishopt.simulation.completion import Partial
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies, Policy, side
from perishopt.simulation.pricing import Priced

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
    reading = reading_of(compiled.layout, key, loss, compiled.loaded_levels())
    if extension := compiled.extension:
        return replace(reading, others=extension.others(), rules=extension.binding(_BINDS))
    return reading


def reading_of(layout: Layout, key: CaseKey, loss: float, levels: dict[str, float]) -> Reading:
    data = layout.data
    policy = {name: levels[name] for name in (*data.chain.times, *data.controls)}
    policy = _tidied(layout, policy, levels["cycles"] if data.instance.horizon else None)
    policy |= {side(index): float(holds) for index, holds in enumerate(key.sides)}
    limited = {}
    for name, amount in levels.items():
        if name.startswith("constraints."):
            limited[name] = amount
        elif name.startswith("limits.") and data.numbers[name] and abs(amount / data.numbers[name] - 1) < _BINDS:
            limited[name.removeprefix("limits.")] = amount
    return Reading({**policy, "storage": key.storage}, loss, levels["order_quantity"], {}, limited, None)


def _tidied(layout: Layout, policy: dict[str, float], cycles: float | None) -> dict[str, float]:
    """Give decisions that a solver has put within rounding of an exact value that value."""
    data, numbers = layout.data, layout.data.numbers
    events = data.chain.times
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
    return check_each([(problem, compiled, compiled.layout, readings)], tolerance)[0]


def check_each(
    tasks: Sequence[tuple[Problem, Compiled, Layout, list[Reading]]], tolerance: float
) -> list[list[Checked]]:
    """The readings of many problems, simulated together."""
    found: list[list[Checked]] = [[] for _ in tasks]
    for levels in (False, True):
        places = [place for place, task in enumerate(tasks) if task[3] and needs_levels(task[0]) == levels]
        own = [(tasks[place][0].data, [reading.policy for reading in tasks[place][3]]) for place in places]
        requests = [(data, Partial(Policies.of(data.chain, policies))) for data, policies in own]
        for place, priced in zip(places, price_each_accurately(requests, tolerance / 100, levels), strict=True):
            found[place] = compared(*tasks[place], priced, tolerance)
    return found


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
