"""The script that a researcher would write for each paper: `quad` for the costs, SLSQP from eight starts.

Each model is written out for its own laws, and uses perishopt only to read the numbers. Stock comes
from the integrating factor, `quad` is told where the kinks are, and the eight starts are in total,
not for each case. SciPy's default tolerances are enough for 1e-6. Each function returns the optimal
objective.
"""

from collections.abc import Callable, Sequence
from math import ceil, exp, floor
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.optimize import minimize

from perishopt import Instance

STARTS = 8

Curve = Callable[[float], float]
Bounds = Sequence[tuple[float, float]]


def integral(curve: Curve, start: float, end: float, *kinks: float) -> float:
    return quad(curve, start, end, points=[kink for kink in kinks if start < kink < end] or None)[0]


def stock_curve(demand: Curve, hazard: Curve, empty: float, *kinks: float) -> Curve:
    """The stock that meets `demand` until `empty`. `hazard` is the cumulative one."""
    return lambda t: exp(-hazard(t)) * integral(lambda u: demand(u) * exp(hazard(u)), t, empty, *kinks)


def multistart(loss: Callable[..., float], bounds: Bounds, starts: int = STARTS, **options: Any) -> Any:
    """The best SLSQP run from random starts in the box, with the loss scaled to about 1."""
    points = np.random.default_rng(0).uniform(*np.transpose(bounds), size=(starts, len(bounds)))
    runs = []
    for point in points:
        size = abs(loss(*point.tolist()))
        run = minimize(lambda x, size=size: loss(*x.tolist()) / size, point, method="SLSQP", bounds=bounds, **options)
        if run.success:
            runs.append((run.fun * size, run.x.tolist()))
    return min(runs, default=(np.inf, None))


def weibull3(instance: Any) -> float:
    costs, rate, impatience = instance.costs, instance.demand.rate, instance.shortage.impatience
    scale, shape, location = instance.decay.scale, instance.decay.shape, instance.decay.location
    onset = instance.decay.starts_at

    def hazard(t: float) -> float:
        return scale * (max(t, onset) - location) ** shape

    def cost(stockout: float, short: float) -> float:
        stock = stock_curve(lambda t: rate, hazard, stockout, onset)
        backlog = integral(lambda wait: rate / (1 + impatience * wait), 0, short)
        waiting = integral(lambda wait: wait * rate / (1 + impatience * wait), 0, short)
        total = costs.order + costs.purchase * (stock(0) + backlog)
        total += costs.holding * integral(stock, 0, stockout, onset)
        total += costs.backorder * waiting + costs.lost_sale * (rate * short - backlog)
        return total / (stockout + short)

    return multistart(cost, [(0.01, 2), (0, 1)])[0]


def log_gamma_ramp(instance: Any) -> float:
    costs, cycle = instance.costs, instance.fix.cycle_length
    slope, ramp = instance.demand.slope, instance.demand.ramp_end
    scale, shape = instance.decay.scale, instance.decay.shape

    def demand(t: float) -> float:
        return slope * min(t, ramp)

    def cost(stockout: float) -> float:
        stock = stock_curve(demand, lambda t: scale * exp(shape * t), stockout, ramp)
        decayed = stock(0) - integral(demand, 0, stockout, ramp)
        waiting = integral(lambda t: (cycle - t) * demand(t), stockout, cycle, ramp)
        holding = integral(stock, 0, stockout, ramp)
        return (costs.holding * holding + costs.decay * decayed + costs.backorder * waiting) / cycle

    return multistart(cost, [(0, cycle)])[0]


def exponential_ramp(instance: Any) -> tuple[Curve, float]:
    rate, growth, ramp = instance.demand.rate, instance.demand.growth, instance.demand.ramp_end
    return (lambda t: rate * exp(growth * min(t, ramp))), ramp


def epq_ramp(instance: Any) -> float:
    costs, multiple, restart = instance.costs, instance.production.multiple, instance.fix.production_restart
    scale, shape, onset = instance.decay.scale, instance.decay.shape, instance.decay.onset
    impatience = instance.shortage.impatience
    demand, ramp = exponential_ramp(instance)
    kinks = {ramp, onset}

    def hazard(t: float) -> float:
        return scale * max(t, onset) ** shape

    def built_up(t: float) -> float:
        return (multiple - 1) * exp(-hazard(t)) * integral(lambda u: demand(u) * exp(hazard(u)), 0, t, *kinks)

    def accepted(t: float) -> float:
        return demand(t) * exp(-impatience * (restart - t))

    def cost(stop: float, stockout: float) -> float:
        drawn_down = stock_curve(demand, hazard, stockout, *kinks)
        holding = integral(lambda t: (costs.holding + costs.holding_slope * t) * built_up(t), 0, stop, *kinks)
        holding += integral(lambda t: (costs.holding + costs.holding_slope * t) * drawn_down(t), stop, stockout, *kinks)
        made = multiple * integral(demand, 0, stop, ramp)
        decayed = made - integral(demand, 0, stockout, ramp)
        backlog = integral(accepted, stockout, restart, ramp)
        lost = integral(demand, stockout, restart, ramp) - backlog
        recovery = backlog / ((multiple - 1) * demand(restart))  # the ramp has ended by the restart
        waiting = integral(lambda t: (restart - t) * accepted(t), stockout, restart, ramp) + backlog * recovery / 2
        total = costs.order + costs.purchase * (made + multiple * demand(restart) * recovery) + holding
        total += costs.decay * decayed + costs.backorder * waiting + costs.lost_sale * lost
        return total / (restart + recovery)

    def jump(x: Any) -> float:
        stop, stockout = x.tolist()
        return built_up(stop) - stock_curve(demand, hazard, stockout, *kinks)(stop)

    return multistart(cost, [(0, restart), (0, restart)], constraints={"type": "eq", "fun": jump})[0]


def two_warehouse(instance: Any) -> float:
    costs, rented, fraction = instance.costs, instance.rented, instance.shortage.fraction
    capacity = rented.own_capacity
    demand, ramp = exponential_ramp(instance)

    def weibull(law: Any) -> Curve:
        scale, shape = law.scale, law.shape
        return lambda t: scale * t**shape

    own_hazard, rented_hazard = weibull(instance.decay), weibull(rented.decay)

    def own_stock(t: float, stockout: float) -> float:
        return stock_curve(demand, own_hazard, stockout, ramp)(t)

    def drawing(hazard: Curve, start: float, end: float, holding: float, decay: float) -> float:
        stock = stock_curve(demand, hazard, end, ramp)
        return holding * integral(stock, start, end, ramp) + decay * (stock(start) - integral(demand, start, end, ramp))

    def per_time(stocking: float, stockout: float, short: float) -> float:
        end = stockout + short
        waiting = fraction * integral(lambda t: (end - t) * demand(t), stockout, end, ramp)
        lost = (1 - fraction) * integral(demand, stockout, end, ramp)
        return (costs.order + stocking + costs.backorder * waiting + costs.lost_sale * lost) / end

    def own_only(stockout: float, short: float) -> float:
        return per_time(drawing(own_hazard, 0, stockout, costs.holding, costs.decay), stockout, short)

    def rented_only(stockout: float, short: float) -> float:
        return per_time(drawing(rented_hazard, 0, stockout, rented.holding, rented.decay_cost), stockout, short)

    def both(switch: float, rest: float, short: float) -> float:
        stocking = drawing(rented_hazard, 0, switch, rented.holding, rented.decay_cost)
        stocking += costs.holding * capacity * integral(lambda t: exp(-own_hazard(t)), 0, switch)
        stocking += costs.decay * capacity * (1 - exp(-own_hazard(switch)))
        stocking += drawing(own_hazard, switch, switch + rest, costs.holding, costs.decay)
        return per_time(stocking, switch + rest, short)

    def jump(x: Any) -> float:
        switch, rest, _ = x.tolist()
        return own_stock(switch, switch + rest) / capacity - exp(-own_hazard(switch))

    fits = {"type": "ineq", "fun": lambda x: 1 - own_stock(0, float(x[0])) / capacity}
    return min(
        multistart(own_only, [(0.01, 2), (0, 10)], 3, constraints=fits)[0],
        multistart(both, [(0, 2), (0.01, 1), (0, 10)], 3, constraints={"type": "eq", "fun": jump})[0],
        multistart(rented_only, [(0.01, 2), (0, 10)], 2)[0],
    )


def trade_credit(instance: Any) -> float:
    costs, credit, period = instance.costs, instance.credit, instance.credit.period
    rate, price_slope = instance.demand.rate, instance.demand.price_slope
    scale, shape = instance.decay.scale, instance.decay.shape
    horizon, inflation = instance.horizon.length, instance.horizon.inflation

    def loss(price: float, cycle: float) -> float:
        def demand(t: float) -> float:
            return rate - price_slope * price * exp(inflation * t)

        def takings(t: float) -> float:
            return price * exp(inflation * t) * demand(t)

        stock = stock_curve(demand, lambda t: -exp(-scale * t**shape), cycle)
        total = costs.order + costs.purchase * stock(0) + costs.holding * integral(stock, 0, cycle)
        if period < cycle:
            total += credit.interest_charged * costs.purchase * integral(stock, period, cycle)
        total -= credit.interest_earned * integral(lambda t: (period - t) * takings(t), 0, min(period, cycle))
        repeats = (exp(inflation * horizon) - 1) / (exp(inflation * cycle) - 1)
        return (total - integral(takings, 0, cycle)) * repeats

    # Relax the number of cycles, then try the whole numbers on each side. The price is a share of its ceiling.
    ceiling = rate / price_slope
    _, (_, cycle) = multistart(lambda share, cycle: loss(share * ceiling, cycle), [(0.3, 0.9), (0.02, horizon)])
    lengths = {horizon / rounded(horizon / cycle) for rounded in (floor, ceil)}
    return -min(multistart(lambda share, t=t: loss(share * ceiling, t), [(0.3, 0.9)], 1)[0] for t in lengths)


BASELINES: dict[str, Callable[[Instance], float]] = {
    "weibull3-a": weibull3,
    "weibull3-b": weibull3,
    "epq-ramp": epq_ramp,
    "log-gamma-ramp": log_gamma_ramp,
    "two-warehouse-a": two_warehouse,
    "two-warehouse-b": two_warehouse,
    "trade-credit-a": trade_credit,
    "trade-credit-b": trade_credit,
}
