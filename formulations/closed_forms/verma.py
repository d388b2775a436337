"""Verma, Kumar and Khan: log-gamma decay, ramp demand and a fixed cycle. First order in α, and exact at α = 0."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from perishopt.formulations.closed_forms.form import ClosedForm, NoOptimum, Optimum
from perishopt.formulations.closed_forms.numerics import moment
from perishopt.formulations.closed_forms.parameters import Parameters
from perishopt.instances.schema import Costs


@dataclass(frozen=True)
class Verma:
    """In the paper's symbols: demand rises as slope·t until μ, and stock ends at t1."""

    slope: float
    mu: float
    alpha: float
    beta: float
    cycle: float
    costs: Costs

    @classmethod
    def read(cls, parameters: Parameters, decays: bool) -> "Verma":
        parameters.objective("cost")
        parameters.law("demand", "linear")
        slope, mu = parameters.positive("demand.slope"), parameters.positive("demand.ramp_end")
        alpha, beta = 0.0, 0.0
        if decays and parameters.law("decay", "log_gamma"):
            alpha, beta = parameters.number("decay.scale"), parameters.number("decay.shape")
        parameters.law("shortage", "full")
        parameters.positive("costs.backorder")
        costs = parameters.costs("holding", "backorder", "decay")
        return cls(slope, mu, alpha, beta, parameters.positive("fix.cycle_length"), costs)

    def _sold(self, t1: float, power: int = 0, growth: float = 0.0) -> float:
        """The integral of demand times t^power·exp(growth·t) up to t1. The paper's brackets are sums of these."""
        ramp, level = moment(power + 1, growth, 0.0, self.mu), self.mu * moment(power, growth, self.mu, t1)
        return self.slope * np.float64(ramp + level)

    def decayed(self, t1: float) -> float:
        """Eq. 13."""
        return self.alpha * (self._sold(t1, growth=self.beta) - self._sold(t1))

    def initial_stock(self, t1: float) -> float:
        """Eq. 20."""
        return self._sold(t1) + self.decayed(t1)

    def order_size(self, t1: float) -> float:
        """Eq. 21."""
        return self.initial_stock(t1) + self.slope * self.mu * (self.cycle - t1)

    def cost(self, t1: float) -> float:
        """Eq. 22, with the holding term derived again from eqs. 8 and 9; at α = 0, eq. 27."""
        held = self._sold(t1, 1)
        if self.alpha:
            held += self.alpha * self._sold(t1, 1, self.beta) - self.decayed(t1) / self.beta
        waiting = self.slope * self.mu * (self.cycle - t1) ** 2 / 2
        costs = self.costs
        return (costs.holding * held + costs.backorder * waiting + costs.decay * self.decayed(t1)) / self.cycle

    def condition(self, t1: float) -> float:
        """The left side of eq. 16; at α = 0, eq. 23."""
        exponent = min(self.beta * t1, 300.0)  # far past the root, where only the sign matters
        held = t1 + self.alpha * self.beta * moment(1, self.beta, 0.0, exponent / self.beta) if self.alpha else t1
        costs = self.costs
        return (
            costs.holding * held + costs.backorder * (t1 - self.cycle) + costs.decay * self.alpha * np.expm1(exponent)
        )

    def optimum(self) -> Optimum:
        if self.mu > self.cycle or self.condition(self.mu) > 0:
            raise NoOptimum("assumes that the ramp ends before the stockout, and here its stockout comes first")
        t1 = brentq(self.condition, self.mu, self.cycle, xtol=1e-15 * self.mu, maxiter=2000)
        note = "First order in the decay scale." if self.alpha else ""
        return Optimum({"stockout": t1, "cycle_length": self.cycle}, self.cost(t1), note)


_SOURCE = "Verma, Kumar and Khan (2016)"
FORM = ClosedForm("Log-gamma decay, ramp demand", _SOURCE, "published", partial(Verma.read, decays=True))
WITHOUT_DECAY = ClosedForm("Ramp demand without decay", _SOURCE, "exact", partial(Verma.read, decays=False))
