"""From a cycle's totals to its quantities, its costs and the objective."""

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.formulas.tree import RUNNING
from perishopt.simulation.dynamics import Dynamics
from perishopt.simulation.expressions import ARRAYS, Known
from perishopt.simulation.ledger import HOLDING, Totals
from perishopt.simulation.numerics import Amount, Array, annuity

TINY = 1e-300
_DECAY_COST = {"own": "costs.decay", "rented": "rented.decay_cost"}


def quantities_of(dynamics: Dynamics, totals: Totals) -> dict[str, Amount]:
    filled = totals["backlog"] + totals["recovery_demand"]
    demand = totals["served"] + totals["short_demand"] + totals["recovery_demand"]
    quantities = {
        "order_quantity": totals["made"] if dynamics.instance.production else totals["delivered"] + filled,
        "peak_stock": totals["peak_stock"],
        "peak_backlog": totals["backlog"],
        "decayed": totals["decayed_own"] + totals["decayed_rented"],
        "lost": totals["short_demand"] - totals["backlog"],
        "fill_rate": 1 - totals["short_demand"] / np.maximum(demand, TINY),
        "sold": totals["served"] + filled,
    }
    if dynamics.instance.ordering:
        quantities |= {"written_off": dynamics.known.get("written_off", 0.0), "safety_stock": dynamics.safety_stock}
    return quantities


def money_of(data: Data, known: Known, totals: Totals) -> tuple[dict[str, Amount], Amount]:
    """The costs and the revenue of a cycle, discounted to its start."""
    instance, equations = data.instance, data.equations
    rates = {key: ARRAYS.evaluate(tree, known) for key, tree in equations.rates.items() if not tree.names & RUNNING}
    discount = known.get("discounting.rate", 0.0)
    at_end = np.exp(-discount * known["cycle_length"]) if instance.discounting else 1.0

    def present(name: str) -> Amount:
        return totals[f"present_{name}" if instance.discounting else name]

    def holding(warehouse: str) -> Amount:
        rate = rates.get(HOLDING[warehouse])
        return totals[f"present_holding_{warehouse}"] if rate is None else rate * present(f"held_{warehouse}")

    warehouses = ("own", "rented") if instance.rented else ("own",)
    bought = present("made") if instance.production else totals["delivered"] + at_end * totals["backlog"]
    decay = sum(rates[_DECAY_COST[warehouse]] * present(f"decayed_{warehouse}") for warehouse in warehouses)
    costs = {
        "order": rates["costs.order"],
        "purchase": rates["costs.purchase"] * bought,
        "holding": sum(map(holding, warehouses)) + rates["costs.holding_slope"] * totals["present_aged"],
        "decay": decay + rates["costs.decay"] * at_end * known.get("written_off", 0.0),
        "backorder": rates["costs.backorder"] * totals["present_waiting"],
        "lost_sale": rates["costs.lost_sale"] * (present("short_demand") - present("backlog")),
    }
    first_price = 0.0 if equations.first_price is None else ARRAYS.evaluate(equations.first_price, known)
    if instance.credit:
        costs["interest_charged"] = (
            rates["credit.interest_charged"] * rates["costs.purchase"] * totals["present_unpaid"]
        )
        backorders = first_price * totals["backlog"] * annuity(discount, 0.0, rates["credit.period"])
        costs["interest_earned"] = 0.0 - rates["credit.interest_earned"] * (totals["present_deposits"] + backorders)
    if "leftover.salvage" in rates:
        costs["salvage"] = 0.0 - rates["leftover.salvage"] * at_end * known["ending_stock"]
    costs |= {name: ARRAYS.evaluate(tree, known) for name, tree in equations.extra_costs.items()}
    sales = totals["present_sales"] + first_price * at_end * (totals["backlog"] + totals["recovery_demand"])
    return costs, sum((ARRAYS.evaluate(tree, known) for tree in equations.revenues.values()), sales)


def cycle_weight(data: Data, cycle_length: Array) -> Amount:
    """What turns one cycle's sum into the objective."""
    if data.instance.objective == "cost_per_cycle":
        return 1.0
    rate = data.numbers.get("discounting.rate", 0.0) - data.numbers.get("horizon.inflation", 0.0)
    whole = annuity(rate, 0.0, data.numbers["horizon.length"]) if data.instance.horizon else 1.0
    return whole / annuity(rate, 0.0, cycle_length)
