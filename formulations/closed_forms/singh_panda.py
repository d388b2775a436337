"""Singh and Panda's price, credit and inflation, repaired: the first-order profit of both credit cases.

The printed formulas cannot be evaluated, so this one is derived from the paper's assumptions.
For a given cycle the profit is quadratic in the price, which leaves only the number of cycles to search.
"""

from dataclasses import dataclass

import numpy as np

from perishopt.formulations.closed_forms.form import ClosedForm, NoOptimum, Optimum
from perishopt.formulations.closed_forms.numerics import Array, Floats, grid_minimum, moment
from perishopt.formulations.closed_forms.parameters import Parameters, PowerLaw
from perishopt.instances.schema import Costs

_CYCLES = np.logspace(0, 12, 400)


@dataclass(frozen=True)
class SinghPanda:
    rate: float
    price_slope: float
    prices: tuple[float, float]
    decay: PowerLaw
    period: float
    charged: float
    earned: float
    horizon: float
    inflation: float
    costs: Costs

    @classmethod
    def read(cls, parameters: Parameters) -> "SinghPanda":
        parameters.objective("profit")
        parameters.law("demand", "price")
        demand = parameters.number("demand.rate"), parameters.number("demand.price_slope"), parameters.price_range()
        decay = parameters.power_law("decay", "weibull_density", None)
        credit = [parameters.number(f"credit.{key}") for key in ("period", "interest_charged", "interest_earned")]
        horizon = parameters.positive("horizon.length"), parameters.number("horizon.inflation")
        parameters.positive("costs.order")
        costs = parameters.costs("order", "purchase", "holding", "decay")
        return cls(*demand, decay, credit[0], credit[1], credit[2], *horizon, costs)

    def _revenue(self, cycle: Floats, growth: float) -> Floats:
        """Sales at the rate exp(growth·t), with the interest that they earn until the credit period ends."""
        paid = np.minimum(cycle, self.period)
        deposits = self.period * moment(0, growth, 0.0, paid) - moment(1, growth, 0.0, paid)
        return moment(0, growth, 0.0, cycle) + self.earned * deposits

    def _cost_to_serve(self, cycle: Floats, growth: float) -> Floats:
        """What it costs to serve a demand of exp(growth·t) for one cycle."""
        alpha, beta, costs = self.decay.scale, self.decay.shape, self.costs

        def held_after(start: Floats) -> Floats:
            sold, aged, weighted, both = (moment(power, growth, start, cycle) for power in (0, 1, beta, beta + 1))
            extra = (beta * both + start ** (beta + 1) * sold) / (beta + 1) - start * weighted
            return aged - start * sold + alpha * extra

        decayed = alpha * moment(beta, growth, 0.0, cycle)
        bought = moment(0, growth, 0.0, cycle) + decayed
        financed = self.charged * held_after(np.minimum(cycle, self.period))
        return costs.purchase * (bought + financed) + costs.decay * decayed + costs.holding * held_after(0.0)

    def best_price(self, cycles: Array) -> tuple[Array, Array]:
        """The best price for a number of cycles, and the profit over the horizon."""
        cycle, r, slope = self.horizon / cycles, self.inflation, self.price_slope
        linear = self.rate * self._revenue(cycle, r) + slope * self._cost_to_serve(cycle, r)
        quadratic = slope * self._revenue(cycle, 2 * r)
        # Demand must not go negative as the price inflates.
        low, high = self.prices[0], np.minimum(self.prices[1], self.rate / (slope * np.exp(max(r, 0) * cycle)))
        price = np.clip(linear / (2 * quadratic), low, high)
        profit = (linear - quadratic * price) * price - self.rate * self._cost_to_serve(cycle, 0.0) - self.costs.order
        weight = np.expm1(r * self.horizon) / np.expm1(r * cycle) if r else cycles
        return price, np.where(low <= high, weight * profit, -np.inf)

    def optimum(self) -> Optimum:
        near, _ = grid_minimum(lambda cycles: -self.best_price(cycles)[1], _CYCLES)
        # A slight second peak can win among whole numbers, so the small ones are all tried.
        counts = np.append(np.arange(1.0, 200.0), [np.floor(near), np.ceil(near)])
        prices, profits = self.best_price(counts)
        best = np.nan_to_num(profits, nan=-np.inf).argmax()
        if counts[best] >= _CYCLES[-1]:
            raise NoOptimum("has no maximum here, since its profit keeps rising as the cycle shrinks")
        cycle = self.horizon / counts[best]
        policy = {"stockout": cycle, "cycle_length": cycle, "price": prices[best], "cycles": int(counts[best])}
        case = "ends within" if cycle < self.period else "outlasts"
        note = f"Repaired by this project: first order in the decay scale. The cycle {case} the credit period."
        return Optimum(policy, profits[best], note)


FORM = ClosedForm("Price, credit and inflation", "after Singh and Panda", "repaired", SinghPanda.read)
