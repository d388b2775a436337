"""One cycle by SciPy's ODE solver, from the model's definition. It imports nothing from perishopt.

It takes an instance as plain dicts and a complete policy, and follows the stock forward in time
with the hazard itself, where perishopt works with the hazard's integral.
"""

from itertools import pairwise
from math import exp, inf

import numpy as np
from scipy.integrate import solve_ivp

LEVELS = ("own", "rented", "backlog")
TOTALS = ("made", "arrived", "missed", "lost", "own_decayed", "rented_decayed", "holding", "unpaid", "waiting")
STATE = (*LEVELS, *TOTALS, "takings", "deposits")


def onset(law):
    return law.get("onset", max(law.get("location", 0), 0)) if law else inf


def hazard(law, start, offset):
    """At `start + offset`, kept apart so that a tiny age is not rounded away."""
    if start < onset(law):
        return 0.0
    kind = law.get("kind", "constant")
    if kind == "constant":
        return law["rate"]
    scale, shape, age = law["scale"], law["shape"], start - law.get("location", 0) + offset
    if kind == "log_gamma":
        return scale * shape * exp(shape * age)
    weibull = scale * shape * age ** (shape - 1) if age else 0.0
    return weibull if kind == "weibull" else weibull * exp(-scale * age**shape)


def demand(law, t, price, inflation):
    t = min(t, law.get("ramp_end", inf))
    polynomial = law["rate"] + law.get("slope", 0) * t + law.get("curvature", 0) * t**2
    return polynomial * exp(law.get("growth", 0) * t) - law.get("price_slope", 0) * price * exp(inflation * t)


def accepting(law, wait):
    kind = law.get("kind", "full")
    if kind in ("full", "constant"):
        return law.get("fraction", 1.0)
    return 1 / (1 + law["impatience"] * wait) if kind == "reciprocal" else exp(-law["impatience"] * wait)


class Cycle:
    def __init__(self, data, policy):
        self.data, self.policy = data, policy
        self.costs = dict.fromkeys(("order", "purchase", "holding", "holding_slope", "decay", "backorder"), 0.0)
        self.costs |= {"lost_sale": 0.0} | data["costs"]
        self.rented = data.get("rented", {})
        self.price, self.inflation = policy.get("price", 0.0), data.get("horizon", {}).get("inflation", 0.0)
        self.period = data.get("credit", {}).get("period", inf)
        self.supply = policy.get("production_restart", policy["cycle_length"])
        onsets = (onset(data.get("decay")), onset(self.rented.get("decay")))
        self.kinks = {data["demand"].get("ramp_end", inf), self.period, *onsets}
        self.size = demand(data["demand"], policy["cycle_length"] / 2, self.price, self.inflation) * self.supply
        self.peak = 0.0

    def rates(self, phase, start, offset, now):
        data, t = self.data, start + offset
        wanted = demand(data["demand"], t, self.price, self.inflation)
        rate = dict.fromkeys(STATE, 0.0) | {"arrived": wanted, "waiting": now["backlog"]}
        for name, law in (("own", data.get("decay")), ("rented", self.rented.get("decay"))):
            rate[f"{name}_decayed"] = hazard(law, start, offset) * now[name]
            rate[name] = -rate[f"{name}_decayed"]
        if phase in ("producing", "recovering"):
            rate["made"] = data["production"].get("rate") or data["production"]["multiple"] * wanted
        if phase == "short":
            rate["backlog"] = accepting(data["shortage"], self.supply - t) * wanted
            rate["missed"], rate["lost"] = wanted, wanted - rate["backlog"]
        elif phase == "recovering":
            rate["backlog"] = wanted - rate["made"]
        else:
            rate["rented" if phase == "rented" else "own"] += rate["made"] - wanted
        rate["takings"] = 0.0 if phase == "short" else self.price * exp(self.inflation * t) * wanted
        rate["holding"] = (self.costs["holding"] + self.costs["holding_slope"] * t) * now["own"]
        rate["holding"] += self.rented.get("holding", 0.0) * now["rented"]
        rate["deposits" if start < self.period else "unpaid"] = (
            now["takings"] if start < self.period else now["own"] + now["rented"]
        )
        return list(rate.values())

    def advance(self, state, phase, first, last):
        """In either direction. Time runs as s**power between kinks, which tames an infinite hazard."""
        low, high = sorted((first, last))
        pieces = list(pairwise(sorted({low, high, *(kink for kink in self.kinks if low < kink < high)})))
        shapes = [law.get("shape", 1) for law in (self.data.get("decay"), self.rented.get("decay")) if law]
        power = 12 if any(shape % 1 for shape in shapes) else 2
        for start, end in pieces if first < last else pieces[::-1]:

            def slope(s, values, start=start, width=end - start):
                rates = self.rates(phase, start, width * abs(s) ** power, dict(zip(STATE, values, strict=True)))
                return np.array(rates) * width * power * abs(s) ** (power - 1)

            span = (0, 1) if first < last else (1, 0)
            accuracy = {"rtol": 1e-10, "atol": 1e-12 * self.size, "max_step": 0.25}
            path = solve_ivp(slope, span, list(state.values()), "DOP853", dense_output=phase == "producing", **accuracy)
            state = dict(zip(STATE, path.y[:, -1].tolist(), strict=True))
            if path.sol:
                self.peak = max(self.peak, path.sol(np.linspace(0, 1, 4000))[0].max())
        return state

    def run(self):
        """The state at the end, the stock delivered, the peak backlog, and what is left where nothing should be."""
        policy, empty = self.policy, dict.fromkeys(STATE, 0.0)
        stockout, storage = policy["stockout"], policy["storage"]
        switch = policy.get("production_stop", stockout if storage == "rented" else policy.get("rented_empty", 0.0))
        state, first = dict(empty), "producing" if "production" in self.data else "rented"
        if first == "rented":
            state["rented"] = self.advance(empty, "rented", switch, 0.0)["rented"]
            own = self.advance(empty, "own", stockout, switch)["own"]
            state["own"] = self.rented["own_capacity"] if storage == "both" else own
        delivered = state["own"] + state["rented"]
        self.peak = delivered
        state = self.advance(self.advance(state, first, 0.0, switch), "own", switch, stockout)
        left = abs(state["own"]) + abs(state["rented"])
        state = self.advance(state | {"own": 0.0, "rented": 0.0}, "short", stockout, self.supply)
        backlog = state["backlog"]
        if first == "producing":
            state = self.advance(state, "recovering", self.supply, policy["cycle_length"])
            left += abs(state["backlog"])
        return state, delivered, backlog, left


def simulate(data, policy):
    """`objective`, `quantities`, `costs` and `revenue`, and `imbalance`: stock or backlog left over, relatively."""
    cycle = Cycle(data, policy)
    end, delivered, backlog, left = cycle.run()
    rates, length = cycle.costs, policy["cycle_length"]
    order = end["made"] if "production" in data else delivered + backlog
    costs = {
        "order": rates["order"],
        "purchase": rates["purchase"] * order,
        "holding": end["holding"],
        "decay": rates["decay"] * end["own_decayed"]
        + cycle.rented.get("decay_cost", rates["decay"]) * end["rented_decayed"],
        "backorder": rates["backorder"] * end["waiting"],
        "lost_sale": rates["lost_sale"] * end["lost"],
    }
    if credit := data.get("credit"):
        deposits = (
            end["deposits"] + end["takings"] * max(cycle.period - length, 0) + cycle.price * backlog * cycle.period
        )
        costs["interest_charged"] = credit.get("interest_charged", 0) * rates["purchase"] * end["unpaid"]
        costs["interest_earned"] = -credit.get("interest_earned", 0) * deposits
    revenue = end["takings"] + cycle.price * backlog
    goal = data.get("objective", "cost")
    objective = revenue - sum(costs.values()) if goal == "profit" else sum(costs.values())
    if goal != "cost_per_cycle" and "horizon" in data:
        objective *= sum(exp(cycle.inflation * j * length) for j in range(policy["cycles"]))
    elif goal != "cost_per_cycle":
        objective /= length
    quantities = {
        "order_quantity": order,
        "peak_stock": cycle.peak,
        "peak_backlog": backlog,
        "decayed": end["own_decayed"] + end["rented_decayed"],
        "lost": end["lost"],
        "fill_rate": 1 - end["missed"] / end["arrived"],
        "sold": end["arrived"] - end["lost"],
    }
    imbalance = left / max(order, cycle.size * 1e-6)
    return {
        "objective": objective,
        "quantities": quantities,
        "costs": costs,
        "revenue": revenue,
        "imbalance": imbalance,
    }
