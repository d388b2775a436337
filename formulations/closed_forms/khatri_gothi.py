"""Khatri and Gothi's production model: a first-order cost per cycle, minimised over t1 and t2 independently.

Eqs. 1 to 13 are missing from our copy, so the formula is reconstructed from eqs. 14 to 21.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import root

from perishopt.formulations.closed_forms.form import ClosedForm, NoOptimum, Optimum
from perishopt.formulations.closed_forms.numerics import Array, Floats, grid_minimum_2d, moment
from perishopt.formulations.closed_forms.parameters import Parameters, PowerLaw
from perishopt.instances.schema import Costs

_STEP = 1e-30  # of the complex-step derivative, which has no rounding error


@dataclass(frozen=True)
class KhatriGothi:
    """In the paper's symbols: production stops at t1, stock ends at t2, and production restarts at t3."""

    a: float
    b: float
    mu: float
    multiple: float
    decay: PowerLaw
    delta: float
    t3: float
    costs: Costs

    @classmethod
    def read(cls, parameters: Parameters) -> "KhatriGothi":
        parameters.objective("cost_per_cycle")
        parameters.law("demand", "exponential")
        a, b, mu = (
            parameters.number("demand.rate"),
            parameters.number("demand.growth"),
            parameters.positive("demand.ramp_end"),
        )
        decay = parameters.power_law("decay", "weibull", "constant", None)
        parameters.require(
            parameters.number("decay.onset") == mu or not decay.scale, "decay.onset equal to demand.ramp_end"
        )
        parameters.law("shortage", "exponential")
        multiple, delta = parameters.positive("production.multiple"), parameters.number("shortage.impatience")
        costs = parameters.costs("order", "purchase", "holding", "holding_slope", "decay", "backorder", "lost_sale")
        return cls(a, b, mu, multiple, decay, delta, parameters.positive("fix.production_restart"), costs)

    @property
    def demand(self) -> float:
        return self.a * np.exp(self.b * self.mu)

    def recovery(self, t2: Floats) -> Floats:
        """t4 − t3, the time that production takes to clear the backlog."""
        return -np.expm1(-self.delta * (self.t3 - t2)) / self.delta / (self.multiple - 1)

    def cost(self, t1: Floats, t2: Floats, slips: bool = True) -> Floats:
        """TC of eq. 21. Without its two `slips` it is the correct first-order expansion."""
        costs, demand, mu = self.costs, self.demand, self.mu
        sold, aged, aged_twice = (self.a * moment(power, self.b, 0.0, mu) for power in range(3))
        s1 = (self.multiple - 1) * sold
        first, second, decayed = self._after_ramp(t1, t2, s1, slips)
        held = (self.multiple - 1) * (mu * sold - aged) + first
        held_by_age = (self.multiple - 1) * (mu**2 * sold - aged_twice) / 2 + second
        x, y = self.t3 - t2, self.recovery(t2)
        backlog = demand * (self.multiple - 1) * y
        waiting = (backlog - demand * x * np.exp(-self.delta * x)) / self.delta + backlog * y / 2
        made = self.multiple * (sold + demand * (t1 - mu + y))
        stock_costs = costs.holding * held + costs.holding_slope * held_by_age + costs.decay * decayed
        shortage_costs = costs.backorder * waiting + costs.lost_sale * (demand * x - backlog)
        return costs.order + costs.purchase * made + stock_costs + shortage_costs

    def _after_ramp(self, t1: Floats, t2: Floats, s1: Floats, slips: bool) -> tuple[Floats, Floats, Floats]:
        """The integrals of I, t·I and θ·I from the ramp's end to t2."""
        alpha, beta, mu, demand = self.decay.scale, self.decay.shape, self.mu, self.demand
        gain, c = (self.multiple - 1) * demand, alpha * beta / (beta + 1)
        k = demand * (t2 + alpha * t2 ** (beta + 1) / (beta + 1))

        def u(n: float) -> Floats:
            return (t1**n - mu**n) / n

        def v(n: float) -> Floats:
            return (t2**n - t1**n) / n

        def weighted(n: int) -> Floats:
            made = u(n + 1) - c * u(beta + n + 1) - mu * (1 + alpha * mu**beta / (beta + 1)) * u(n)
            omitted = 0.0 if slips else alpha * mu * u(beta + n)
            rising = gain * (made + omitted) + s1 * ((1 + alpha * mu**beta) * u(n) - alpha * u(beta + n))
            return rising + k * (v(n) - alpha * v(beta + n)) - demand * (v(n + 1) - c * v(beta + n + 1))

        intercept = gain * (s1 - mu) if slips else s1 - gain * mu
        decayed = alpha * beta * (intercept * u(beta) + gain * u(beta + 1) + k * v(beta) - demand * v(beta + 1))
        return weighted(1), weighted(2), decayed

    def optimum(self) -> Optimum:
        """The paper's rule: the minimum where both derivatives vanish. As in its Table 1, t2 may fall after t3."""
        span = self.t3 - self.mu

        def cost(stop: Floats, stockout: Floats) -> Floats:
            return self.cost(self.mu + span * stop, self.mu + span * stockout)

        def gradient(point: Array) -> Array:
            return np.asarray(cost(*(point[:, None] + _STEP * 1j * np.eye(2)))).imag / _STEP

        shares = np.linspace(0, 1, 65)
        *start, best = grid_minimum_2d(lambda x, y: np.where(x <= y, cost(x, y), np.inf), shares, shares, rounds=2)
        stop, stockout = point = root(gradient, start, tol=1e-14).x
        stationary = np.abs(gradient(point)).max() <= 1e-8 * abs(best)
        if not (span > 0 and 0 < stop < stockout and stationary and cost(stop, stockout) <= best + 1e-12 * abs(best)):
            raise NoOptimum(
                "has no minimum inside its case, where production stops after the ramp ends and before the stockout"
            )
        t1, t2 = self.mu + span * stop, self.mu + span * stockout
        policy = {"production_stop": t1, "stockout": t2, "production_restart": self.t3}
        note = (
            "Reconstructed, and first order in the decay scale. It picks the production stop and stockout separately."
        )
        return Optimum(policy | {"cycle_length": self.t3 + float(self.recovery(t2))}, float(self.cost(t1, t2)), note)


FORM = ClosedForm("Production with ramp demand", "Khatri and Gothi", "published", KhatriGothi.read)
