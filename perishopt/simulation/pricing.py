"""What policies cost, and which rules they break."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from perishopt.instances.schema import (
    Instance,
    given,
    inflation,
    price_range,
    rented_decay_cost,
    storage_options,
)
from perishopt.simulation.completion import complete
from perishopt.simulation.ledger import ledger
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import OWN, STORAGES, Policies

_TINY = 1e-300
_MOST_CELLS = 300_000
_CELL_COUNTS = [(count, 2 * count, 4 * count, 8 * count) for count in (24, 72, 216, 648, 1944)]


@dataclass(frozen=True)
class Priced:
    """A flat batch of policies with their accounts."""

    policies: Policies
    objective: Array
    gross: Array  # the objective with every term counted as positive
    quantities: dict[str, Array]
    costs: dict[str, Array]
    revenue: Array
    own_stock: Array
    consumed: Array  # demand served plus stock decayed
    excess: dict[str, Array]  # by how much each rule is broken, relatively; 0 or less if it is kept
    error: Array  # the estimated relative error of the integration

    @property
    def violation(self) -> Array:
        worst = reduce(np.maximum, self.excess.values(), np.zeros_like(self.objective))
        return np.where(np.isfinite(worst) & np.isfinite(self.objective), worst, np.inf)


def price_accurately(instance: Instance, decisions: Mapping[str, Any], tolerance: float = 1e-9) -> Priced:
    """Complete and price policies (see `complete`), with ever finer cells until the error is small."""
    priced = price_on(instance, decisions, _CELL_COUNTS[0], root_tolerance=1e-12)
    arrays = {name: array for name, array in decisions.items() if name in vars(priced.policies)}
    flat = dict(zip(arrays, (array.ravel() for array in np.broadcast_arrays(*arrays.values())), strict=True))
    for counts in _CELL_COUNTS[1:]:
        rough = np.flatnonzero(priced.error > tolerance)
        if not 0 < len(rough) * counts[-1] <= _MOST_CELLS:
            break
        again = {**decisions, **{name: array[rough] for name, array in flat.items()}}
        priced = _patched(priced, rough, price_on(instance, again, counts, root_tolerance=1e-12))
    return priced


def _patched(batch: Any, indices: Array, part: Any) -> Any:
    """A copy of a batch with some of its policies replaced."""
    if isinstance(batch, Priced | Policies):
        return type(batch)(**_patched(vars(batch), indices, vars(part)))
    if isinstance(batch, dict):
        return {name: _patched(batch[name], indices, part[name]) for name in batch}
    merged = np.array(batch, dtype=np.result_type(batch, part))
    merged[indices] = part
    return merged


def price_on(instance: Instance, decisions: Mapping[str, Any], counts: Sequence[int], root_tolerance: float) -> Priced:
    with np.errstate(all="ignore"):
        policies = complete(instance, decisions, counts, root_tolerance)
        return _accounts(instance, policies, ledger(instance, policies, counts))


def _accounts(instance: Instance, policies: Policies, totals: dict[str, Any]) -> Priced:
    order = totals["supplied"] + totals["backlog"] + totals["recovery_demand"] + totals["backlog_gap"]
    demand = totals["served"] + totals["short_demand"] + totals["recovery_demand"]
    decayed = totals["decayed_own"] + totals["decayed_rented"]
    quantities = {
        "order_quantity": order,
        "peak_stock": totals["peak_stock"],
        "peak_backlog": totals["backlog"],
        "decayed": decayed,
        "lost": totals["short_demand"] - totals["backlog"],
        "fill_rate": 1 - totals["short_demand"] / np.maximum(demand, _TINY),
    }
    costs = _costs(instance, policies, totals, quantities)
    revenue = totals["sales"] + policies.price * (totals["backlog"] + totals["recovery_demand"])
    factor = _cycle_weight(instance, policies.cycle_length)
    income = revenue if instance.objective == "profit" else 0.0
    net = sum(costs.values()) - income
    objective: Any = factor * (-net if instance.objective == "profit" else net)
    gross: Any = factor * (sum(np.abs(cost) for cost in costs.values()) + np.abs(income))

    size = np.maximum(np.maximum(np.abs(order[0]), np.abs(demand[0])), _TINY)
    error = np.abs(objective[0] - objective[1]) / np.maximum(gross[0], _TINY)
    # A peak inside a production run is interpolated, and the two estimates share much of that error.
    peak = totals["peak_stock"] * (100 if instance.production else 1)
    for amount in (order, totals["stock_gap"], totals["backlog_gap"], peak):
        error = np.maximum(error, np.ptp(amount, axis=0) / size if np.ndim(amount) else 0.0)

    shape = policies.shape

    def best(amount: Any) -> Array:
        array = np.asarray(amount, dtype=float)
        return np.broadcast_to(array[0] if array.ndim > len(shape) else array, shape).ravel()

    flat = policies.flat()
    quantities, costs = ({name: best(amount) for name, amount in table.items()} for table in (quantities, costs))
    rules = _physical_rules(instance, flat, {name: best(totals[name]) for name in _PHYSICAL}, quantities)
    rules |= _fixes(instance, flat) | _limits(instance, flat, quantities, costs)
    consumed = best(totals["served"] + totals["backlog"] + totals["recovery_demand"] + decayed)
    own_stock = best(totals["own_stock"])
    return Priced(
        flat,
        best(objective),
        best(gross),
        quantities,
        costs,
        best(revenue),
        own_stock,
        consumed,
        rules,
        best(error),
    )


def _costs(
    instance: Instance, policies: Policies, totals: dict[str, Any], quantities: dict[str, Any]
) -> dict[str, Any]:
    rates = instance.costs
    costs = {
        "order": rates.order,
        "purchase": rates.purchase * quantities["order_quantity"],
        "holding": rates.holding * totals["held_own"] + rates.holding_slope * totals["aged"],
        "decay": rates.decay * totals["decayed_own"],
        "backorder": rates.backorder * totals["waiting"],
        "lost_sale": rates.lost_sale * quantities["lost"],
    }
    if instance.rented:
        costs["holding"] = costs["holding"] + instance.rented.holding * totals["held_rented"]
        costs["decay"] = costs["decay"] + rented_decay_cost(instance) * totals["decayed_rented"]
    if credit := instance.credit:
        costs["interest_charged"] = credit.interest_charged * rates.purchase * totals["unpaid"]
        deposits = totals["deposits"] + policies.price * totals["backlog"] * credit.period
        costs["interest_earned"] = 0.0 - credit.interest_earned * deposits
    return costs


def _cycle_weight(instance: Instance, cycle_length: Array) -> Array | float:
    """What turns one cycle's sum into the objective."""
    if instance.objective == "cost_per_cycle":
        return 1.0
    if instance.horizon is None:
        return 1 / cycle_length
    rate, length = inflation(instance), instance.horizon.length
    return np.expm1(rate * length) / np.expm1(rate * cycle_length) if rate else length / cycle_length


_PHYSICAL = ("stock_gap", "backlog_gap", "lowest_level", "lowest_demand", "highest_demand")


def _above(amount: Array, limit: float, otherwise: Array | float) -> Array:
    return (amount - limit) / (limit or np.maximum(otherwise, _TINY))


def stock_size(instance: Instance, quantities: dict[str, Array]) -> Array:
    """What a jump in stock is relative to. A vast backlog in the order must not hide a full warehouse."""
    name = "peak_stock" if instance.rented and instance.rented.own_capacity else "order_quantity"
    return np.maximum(np.abs(quantities[name]), _TINY)


def _physical_rules(
    instance: Instance, policies: Policies, totals: dict[str, Array], quantities: dict[str, Array]
) -> dict[str, Array]:
    size = np.maximum(np.abs(quantities["order_quantity"]), _TINY)
    swing = quantities["peak_stock"] + quantities["peak_backlog"]
    end = policies.cycle_length
    usual_demand = np.maximum(totals["highest_demand"], getattr(instance.demand, "rate", 0.0))
    rules = {
        "event_order": np.maximum(policies.stockout - policies.supply, policies.supply - end) / end,
        "demand": -totals["lowest_demand"] / np.maximum(usual_demand, _TINY),
        "stock_balance": np.abs(totals["stock_gap"]) / stock_size(instance, quantities),
        "backlog_balance": np.abs(totals["backlog_gap"]) / size,
        "negative_stock": -totals["lowest_level"] / np.maximum(swing, 1e-15 * size),
    }
    if instance.rented:
        too_much = _above(quantities["peak_stock"], instance.rented.own_capacity, size)
        rules["own_capacity"] = np.where(policies.storage == OWN, too_much, 0.0)
        allowed = [STORAGES.index(option) for option in storage_options(instance)]
        rules["storage"] = 1.0 - np.isin(policies.storage, allowed)
    if instance.horizon:
        cycles = instance.horizon.length / end
        rules["cycles"] = np.abs(cycles - np.maximum(np.round(cycles), 1)) / cycles
    if prices := price_range(instance):
        rules["price"] = np.maximum(prices[0] - policies.price, policies.price - prices[1]) / (prices[1] or 1.0)
    return rules


def _fixes(instance: Instance, policies: Policies) -> dict[str, Array]:
    named = policies.named(instance)
    return {
        f"fix.{name}": np.abs(_above(named[name], level, policies.cycle_length))
        for name, level in given(instance.fix).items()
        if name not in ("price", "storage")
    }


def limited_amounts(policies: Policies, quantities: dict[str, Array], costs: dict[str, Array]) -> dict[str, Array]:
    """What each key of `[limits]` is a limit on."""
    return {
        "capacity": quantities["peak_stock"],
        "budget": costs["purchase"],
        "shelf_life": policies.stockout,
        "waste": quantities["decayed"] / np.maximum(quantities["order_quantity"], _TINY),
        "cycle_length": policies.cycle_length,
        "fill_rate": quantities["fill_rate"],
    }


def _limits(
    instance: Instance, policies: Policies, quantities: dict[str, Array], costs: dict[str, Array]
) -> dict[str, Array]:
    amounts = limited_amounts(policies, quantities, costs)
    if_zero = {
        "capacity": quantities["order_quantity"],
        "budget": costs["purchase"],
        "shelf_life": policies.cycle_length,
    }
    return {
        name: level - amounts[name] if name == "fill_rate" else _above(amounts[name], level, if_zero.get(name, 1.0))
        for name, level in given(instance.limits).items()
    }


def accounts_of(instance: Instance, priced: Priced, index: int) -> dict[str, Any]:
    """One policy's `policy`, `quantities`, `costs` and `revenue` as plain numbers."""
    return {
        "policy": priced.policies.decisions(instance, index),
        "quantities": {name: float(amount[index]) for name, amount in priced.quantities.items()},
        "costs": {name: float(amount[index]) for name, amount in priced.costs.items()},
        "revenue": float(priced.revenue[index]) if price_range(instance) else None,
    }
