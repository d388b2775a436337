"""What policies cost, and which rules they break."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TypedDict

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.equations.names import QUANTITIES
from perishopt.instances.formulas.tree import Node, merged
from perishopt.instances.schema import sign
from perishopt.simulation.completion import Partial, complete, followed_decisions
from perishopt.simulation.dynamics import Dynamics, known_of
from perishopt.simulation.expressions import ARRAYS
from perishopt.simulation.ledger import Totals, ledger
from perishopt.simulation.numerics import TINY, Amount, Array
from perishopt.simulation.policies import Policies, flattened, side
from perishopt.simulation.rules import Rules

KEPT = 1e-6  # the relative excess up to which a given policy counts as keeping a rule
_MOST_CELLS = 300_000
_CELLS_AT_A_TIME = 200_000
CELL_COUNTS = [(count, 2 * count, 4 * count, 8 * count) for count in (24, 72, 216, 648, 1944)]
_GIVEN_ORDERS = ("ordering.minimum", "fix.order_quantity")
_MOST_BORDERLINE = 8  # conditions whose two sides are both tried


class Accounts(TypedDict):
    """One policy's numbers, under the names that a result gives them."""

    policy: dict[str, float | str]
    quantities: dict[str, float]
    costs: dict[str, float]
    revenue: float | None


@dataclass(frozen=True)
class Priced:
    """A flat batch of policies with their accounts."""

    data: Data
    policies: Policies
    objective: Array
    gross: Array  # the objective with every term counted as positive
    revenue: Array
    error: Array  # the estimated relative error of the integration
    quantities: dict[str, Array]
    costs: dict[str, Array]
    excess: dict[str, Array]  # by how much each rule is broken, relatively; 0 or less if it is kept
    details: dict[str, Array]  # such as `consumed`, and those of `Rules`

    @cached_property
    def violation(self) -> Array:
        worst = reduce(np.maximum, self.excess.values(), np.zeros_like(self.objective))
        return np.where(np.isfinite(worst) & np.isfinite(self.objective), worst, np.inf)

    @cached_property
    def decisions(self) -> dict[str, Array]:
        """The numeric decisions, under their public names."""
        instance, numbers, policies = self.data.instance, self.data.numbers, self.policies
        named = {name: policies[name] for name in (*self.data.chain.times, *self.data.controls)}
        if named.pop("written_off", None) is not None:
            named["order_quantity"] = self.quantities["order_quantity"]
        if "ordering.pack" in numbers:
            with np.errstate(over="ignore"):  # in a grid's vast orders
                named["packs"] = self.quantities["order_quantity"] / numbers["ordering.pack"]
        if instance.horizon:
            named["cycles"] = numbers["horizon.length"] / policies.cycle_length
        return named

    def amounts(self) -> dict[str, Array]:
        """Everything that has a variable in the model, under that variable's name."""
        costs = {f"cost.{name}": amount for name, amount in self.costs.items()}
        return self.details | self.decisions | self.quantities | costs | {"revenue": self.revenue}

    def policy(self, index: int) -> dict[str, float | str]:
        """One policy, as users see it."""
        levels = {name: float(array[index]) for name, array in self.decisions.items()}
        for name in ("cycles", "packs", *(name for name, control in self.data.controls.items() if control.integer)):
            if name in levels and abs(levels[name] - np.round(levels[name])) <= 2e-7 * abs(levels[name]):
                levels[name] = round(levels[name])
        if "order_quantity" in levels:  # it is then known exactly
            numbers = self.data.numbers
            exact = (levels.get("packs", 0) * numbers.get("ordering.pack", 0), *map(numbers.get, _GIVEN_ORDERS))
            order = levels["order_quantity"]
            levels["order_quantity"] = next((e for e in exact if e and abs(order - e) <= 2e-7 * e), order)
        chain = self.data.chain
        storage = list(chain.options)[int(self.policies.storage[index])]
        if chain.options[storage].skips:  # the switch then falls on another event
            del levels[chain.switch]
        return {**levels, "storage": storage}

    def accounts(self, index: int) -> Accounts:
        policy = self.policy(index)
        return {
            "policy": policy,
            "quantities": {name: float(policy.get(name, amount[index])) for name, amount in self.quantities.items()},
            "costs": {name: float(amount[index]) for name, amount in self.costs.items()},
            "revenue": float(self.revenue[index]) if self.data.equations.has_revenue else None,
        }

    def take(self, index: Array | slice | list[int], data: Data | None = None) -> "Priced":
        """Some of the batch. `data` is their own, if the batch has several instances."""
        return _combined([self], lambda arrays: arrays[0][index], data or self.data)


def _combined(parts: Sequence[Priced], combine: Callable[[list[Array]], Array], data: Data) -> Priced:
    def field(name: str) -> Array | Mapping[str, Array]:
        values = [getattr(part, name) for part in parts]
        if isinstance(values[0], dict):
            return type(values[0])({key: combine([value[key] for value in values]) for key in values[0]})
        return combine(values)

    return Priced(data, *map(field, list(Priced.__dataclass_fields__)[1:]))  # type: ignore[arg-type]


def joined(parts: Sequence[Priced]) -> Priced:
    return _combined(parts, np.concatenate, parts[0].data)


def price_accurately(data: Data, partial: Partial, tolerance: float = 1e-9, levels: bool = False) -> Priced:
    """Complete and price policies, with ever finer cells until the error is small."""
    return refined(price_on(data, partial, CELL_COUNTS[0], 1e-12, levels), partial, tolerance, levels)


def refined(priced: Priced, partial: Partial, tolerance: float, levels: bool) -> Priced:
    """Policies priced on the first of `CELL_COUNTS`, and again on finer cells where their error is too large."""
    data = priced.data
    for counts in CELL_COUNTS[1:]:
        rough = np.flatnonzero(priced.error > tolerance)
        if not 0 < len(rough) * counts[-1] <= _MOST_CELLS:
            break
        decisions = partial.decisions.flat().take(rough)
        finer = price_on(data.take(rough), replace(partial, decisions=decisions), counts, 1e-12, levels)
        order = np.arange(len(priced.error))
        order[rough] = len(order) + np.arange(len(rough))
        priced = joined([priced, finer]).take(order)
    return priced


def best_of(data: Data, partial: Partial) -> Priced:
    """The best of a few policies, feasible if any is. On the boundary of a condition, its better side applies."""
    priced = price_accurately(data, partial, levels=True)
    conditions = range(len(data.equations.conditions))
    borderline = [index for index in conditions if (np.abs(priced.details[f"margin.{index}"]) <= KEPT).any()]
    if borderline := borderline[:_MOST_BORDERLINE]:
        choices = np.array(list(itertools.product((1.0, 0.0), repeat=len(borderline))))
        sides = {side(index): choices[:, [column]] for column, index in enumerate(borderline)}
        priced = price_accurately(data, replace(partial, decisions=partial.decisions.changed(sides)), levels=True)
    wrong_side = sum((priced.excess[side(index)] > KEPT for index in conditions), np.zeros_like(priced.objective))
    return priced.take(np.lexsort((sign(data.instance) * priced.objective, priced.violation > KEPT, wrong_side))[:1])


def price_on(data: Data, partial: Partial, counts: Sequence[int], tolerance: float, levels: bool = False) -> Priced:
    """Price policies on cells of these `counts`, with their open decisions found to a `tolerance`.

    With `levels`, also find the stock at each breakpoint and the reorder point.
    """
    if halves := _halves(data, partial, counts[-1]):
        return joined([price_on(data, half, counts, tolerance, levels) for half in halves])
    with np.errstate(all="ignore"):
        policies = complete(data, partial, counts, tolerance)
        equations = data.equations
        found: dict[str | Node, Amount] = {}
        shape = np.broadcast_shapes(policies.shape, data.shape) if data.shape else policies.shape
        # A later pass integrates what depends on the quantities or integrals of an earlier one.
        for _ in range(equations.passes):
            marks = _marks(Dynamics(data, policies, found)) if levels else {}
            totals = ledger(data, policies, counts, found, marks)
            quantities = _quantities(data, policies, totals)
            estimates = merged(quantities, {integral: totals[integral] for integral in equations.integrals})
            found = {name: _best(amount, shape) for name, amount in estimates.items()}
        return _priced(data, policies, totals, quantities, found, shape)


def _quantities(data: Data, policies: Policies, totals: Totals) -> dict[str, Amount]:
    known = known_of(data, policies, totals)
    for name, tree in data.chain.quantities.items():
        known[name] = ARRAYS.evaluate(tree, known)
    quantities = {name: known[name] for name in QUANTITIES}
    if data.instance.ordering:
        quantities["written_off"] = known.get("written_off", 0.0)
        quantities["safety_stock"] = ARRAYS.evaluate(data.equations.safety_stock, known)
    return quantities


def _halves(data: Data, partial: Partial, count: int) -> list[Partial]:
    """A large grid of one instance's policies, cut across its first axis. Small arrays stay in the cache."""
    decisions, shape = partial.decisions, partial.decisions.shape
    followed = math.prod(followed_decisions(data, decisions).shape)
    cells = followed * count * (1 + len(data.equations.breakpoints))
    if cells <= _CELLS_AT_A_TIME or followed < max(math.prod(shape), 2) or data.shape:
        return []
    axis = next(axis for axis, size in enumerate(shape) if size > 1) - len(shape)

    def half(levels: Array, which: int) -> Array:
        return np.array_split(levels, 2, axis)[which] if levels.ndim >= -axis and levels.shape[axis] > 1 else levels

    return [replace(partial, decisions=Policies({n: half(decisions[n], i) for n in decisions})) for i in (0, 1)]


def _best(amount: Amount, shape: tuple[int, ...]) -> Amount:
    """The better of a total's two estimates."""
    return amount[0] if isinstance(amount, np.ndarray) and amount.ndim > len(shape) else amount


def _marks(dynamics: Dynamics) -> dict[str, Amount]:
    marks = {name: dynamics.value(time) for name, time in dynamics.equations.breakpoint_names.items()}
    if dynamics.data.instance.ordering:
        length = dynamics.policies.cycle_length
        marks["reorder"] = np.minimum(
            (_orders_open(dynamics.known) + 1) * length - dynamics.known["ordering.lead_time"], length
        )
    return marks


def _orders_open(known: Mapping[str | Node, Amount]) -> Amount:
    """How many earlier orders are still on their way when one is placed."""
    return np.floor(known["ordering.lead_time"] / known["cycle_length"] + 1e-9)


def _priced(
    data: Data,
    policies: Policies,
    totals: Totals,
    quantities: dict[str, Amount],
    found: dict[str | Node, Amount],
    shape: tuple[int, ...],
) -> Priced:
    instance, equations, known = data.instance, data.equations, known_of(data, policies, found)
    for condition in equations.conditions:
        known[condition] = ARRAYS.evaluate(condition, known)
    chain, both, shared = data.chain, merged(known, totals, quantities), dict[Node, Amount]()
    costs = {name: ARRAYS.evaluate(tree, both, shared) + 0.0 for name, tree in chain.costs.items()}  # never -0.0
    revenue = sum((ARRAYS.evaluate(tree, both, shared) for tree in chain.revenues.values()), 0.0)
    income = revenue if instance.objective == "profit" else 0.0
    weight = 1 / ARRAYS.evaluate(chain.duration, known)
    objective = np.asarray(sign(instance) * weight * (sum(costs.values()) - income))
    gross = _best(weight * (sum(np.abs(cost) for cost in costs.values()) + np.abs(income)), shape)

    order = found["order_quantity"]
    # What an endless shortage loses would hide any error in its order.
    demanded = found["sold"] + (0.0 if data.restricts_the_order else 1e-4 * found["lost"])
    size = np.maximum(np.maximum(np.abs(order), np.abs(demanded)), TINY)
    error = np.abs(objective[0] - objective[1]) / np.maximum(gross, TINY)
    # A peak inside a run of supply is interpolated, and the two estimates share much of that error.
    peak = quantities["peak_stock"] * (100 if chain.has_run else 1)
    for amount in (quantities["order_quantity"], *(totals[meeting.rule] for meeting in chain.meetings), peak):
        if isinstance(amount, np.ndarray):
            error = np.maximum(error, np.abs(amount[0] - amount[1]) / size)
    for integral in equations.integrals if equations.relations else ():
        error = np.maximum(error, np.ptp(totals[integral], axis=0) / np.maximum(np.abs(found[integral]), TINY))

    best: Totals = defaultdict(float, {name: _best(amount, shape) for name, amount in totals.items()})
    rules = Rules(data, known, best)
    reported = {name: found[name] for name in quantities}
    if "stock_at.reorder" in best:
        position = best.pop("stock_at.reorder") - best["backlog_at.reorder"]
        reported["reorder_point"] = position + _orders_open(known) * order
    kept = instance.leftover and instance.leftover.fate == "kept"
    unsold = known.get("written_off", 0.0) + (0.0 if kept else known.get("ending_stock", 0.0))
    details = rules.details | {
        name: best[name] for name in map(str, totals) if name.startswith("stock_at.") and name in best
    }
    details |= {chain.open_level: best[chain.open_level]} if chain.open_stock else {}
    details |= {
        "consumed": found["sold"] + found["decayed"] + unsold,
        "stock_integral": ARRAYS.evaluate(chain.stock_integral, best),
    }
    tables = (
        {name: flattened(_best(amount, shape), shape) for name, amount in table.items()}
        for table in (reported, costs, rules.excess, details)
    )
    totals_in_a_row = (flattened(_best(amount, shape), shape) for amount in (objective, gross, revenue, error))
    return Priced(data, policies.flat(shape), *totals_in_a_row, *tables)  # type: ignore[arg-type]
