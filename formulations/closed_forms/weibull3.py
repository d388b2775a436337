"""The paper on three-parameter Weibull deterioration and partial backlogging: first order in the decay scale."""

from dataclasses import dataclass

import numpy as np

from perishopt.formulations.closed_forms.form import ClosedForm, Optimum
from perishopt.formulations.closed_forms.numerics import TIMES, Floats, grid_minimum_2d, require_finite_cycle
from perishopt.formulations.closed_forms.parameters import Parameters
from perishopt.instances.schema import Costs


@dataclass(frozen=True)
class Weibull3:
    """In the paper's symbols: stock lasts for t1, and the shortage for a further t2."""

    demand: float
    alpha: float
    beta: float
    gamma: float
    impatience: float
    costs: Costs
    delayed: bool

    @classmethod
    def read(cls, parameters: Parameters) -> "Weibull3":
        parameters.objective("cost")
        demand = parameters.constant_demand()
        law = parameters.power_law("decay", "weibull", "constant")
        onset = parameters.number("decay.onset")
        # At shape 1 the location shows only in the onset.
        gamma = parameters.number("decay.location", getattr(parameters.instance.decay, "location", 0.0))
        parameters.require(onset in (0, gamma), "decay.onset at 0 or at decay.location")
        parameters.require(
            gamma <= 0 or law.shape.is_integer(), "a whole decay.shape, since it takes (−location)^shape"
        )
        parameters.law("shortage", "reciprocal")
        parameters.positive("costs.order")
        costs = parameters.costs("order", "purchase", "holding", "backorder", "lost_sale")
        return cls(demand, law.scale, law.shape, gamma, parameters.number("shortage.impatience"), costs, onset > 0)

    def backlog(self, t2: Floats) -> Floats:
        """Eq. 3.6."""
        return self.demand * np.log1p(self.impatience * t2) / self.impatience

    def order_size(self, t1: Floats, t2: Floats) -> Floats:
        """Eq. 3.7."""
        beta, start, end = self.beta, -self.gamma, t1 - self.gamma
        decayed = self.alpha * ((end ** (beta + 1) - start ** (beta + 1)) / (beta + 1) - t1 * start**beta)
        return self.demand * (t1 + decayed) + self.backlog(t2)

    def cost(self, t1: Floats, t2: Floats) -> Floats:
        """The five components over the cycle length. Eq. 3.8 is this, but for a misplaced bracket."""
        costs, beta, start, end = self.costs, self.beta, -self.gamma, t1 - self.gamma
        bracket = 2 * (start ** (beta + 2) - end ** (beta + 2)) / (beta + 2)
        bracket = bracket + t1 * (start ** (beta + 1) + end ** (beta + 1))
        held = self.demand * (t1**2 / 2 + self.alpha / (beta + 1) * bracket)
        x = self.impatience * t2
        # x − ln(1 + x) cancels where nearly everyone waits.
        lost = self.demand / self.impatience * np.where(x < 1e-4, x**2 * (1 / 2 - x / 3 + x**2 / 4), x - np.log1p(x))
        shortage = (costs.backorder / self.impatience + costs.lost_sale) * lost
        return (costs.order + costs.holding * held + shortage + costs.purchase * self.order_size(t1, t2)) / (t1 + t2)

    def optimum(self) -> Optimum:
        t1, t2, cost = grid_minimum_2d(self.cost, TIMES, TIMES)
        require_finite_cycle(self.cost, t1, t2)
        note = "First order in the decay scale."
        if self.delayed:
            note += (
                " The formula applies the hazard from time 0, while this instance starts it at the location;"
                " decay.onset = 0 compares like with like."
            )
        if self.gamma > 0 and self.beta % 2 == 0:
            note += " Its hazard is negative before the location, so it creates stock."
        return Optimum({"stockout": t1, "cycle_length": t1 + t2}, cost, note)


FORM = ClosedForm(
    "Weibull decay, partial backlogging",
    "Inventory Model for Three-Parameter Weibull Deterioration and Partial Backlogging",
    "published",
    Weibull3.read,
)
