"""Exact optima under constant demand: EOQ and EPQ, constant decay, and supplier credit."""

from dataclasses import dataclass
from functools import partial
from math import exp, log, log1p, sqrt

from scipy.optimize import brentq
from scipy.special import hyp1f1

from perishopt.formulations.closed_forms.form import ClosedForm, NoOptimum, Optimum
from perishopt.formulations.closed_forms.parameters import Parameters


@dataclass(frozen=True)
class _ConstantDemand:
    demand: float
    order: float
    purchase: float
    holding: float


def _constant_demand(parameters: Parameters) -> tuple[float, float, float, float]:
    parameters.objective("cost")
    demand, order = parameters.constant_demand(), parameters.positive("costs.order")
    return demand, order, parameters.number("costs.purchase"), parameters.number("costs.holding")


@dataclass(frozen=True)
class LotSize(_ConstantDemand):
    """T = sqrt(2K / (D·h·u·s)), where u = 1 − D/P is the idle share and s = b/(h + b) the share in stock."""

    production: float | None
    backorder: float | None

    @classmethod
    def read(cls, parameters: Parameters, produced: bool, backorders: bool) -> "LotSize":
        common = _constant_demand(parameters)
        parameters.positive("costs.holding")
        production = backorder = None
        if produced:
            production = parameters.number("production.rate") or parameters.number("production.multiple") * common[0]
            parameters.require(parameters.instance.production is not None, "[production]")
        if backorders:
            parameters.law("shortage", "full")
            backorder = parameters.positive("costs.backorder")
        return cls(*common, production, backorder)

    def optimum(self) -> Optimum:
        busy = self.demand / self.production if self.production else 0.0
        in_stock = self.backorder / (self.holding + self.backorder) if self.backorder else 1.0
        cycle = sqrt(2 * self.order / (self.demand * self.holding * (1 - busy) * in_stock))
        stockout = in_stock * cycle
        policy = {"stockout": stockout, "cycle_length": cycle}
        if self.production:
            restart = cycle - busy * (cycle - stockout)
            policy = {"production_stop": busy * stockout, "stockout": stockout}
            policy |= {"production_restart": restart, "cycle_length": cycle}
        return Optimum(policy, 2 * self.order / cycle + self.purchase * self.demand)


@dataclass(frozen=True)
class ConstantDecay(_ConstantDemand):
    """With x = θT and w = h + θ(c + d), the cost is K/T + cD + wD(e^x − 1 − x)/(θ²T)."""

    rate: float
    decay: float

    @classmethod
    def read(cls, parameters: Parameters) -> "ConstantDecay":
        form = cls(
            *_constant_demand(parameters),
            parameters.power_law("decay", "constant").scale,
            parameters.number("costs.decay"),
        )
        parameters.require(form.holding + form.purchase + form.decay > 0, "a holding, purchase or decay cost")
        return form

    def optimum(self) -> Optimum:
        carrying = self.demand * (self.holding + self.rate * (self.purchase + self.decay))
        plain = sqrt(2 * self.order / carrying)

        # The condition (x − 1)e^x + 1 = Kθ²/(wD). Its Lambert W solution loses half the digits at a small θ.
        def condition(log_share: float) -> float:
            return 2 * log_share + log(hyp1f1(2, 3, self.rate * plain * exp(log_share)))

        latest = min(1.0, (2 + 2 * log1p(self.rate * plain)) / (self.rate * plain))
        cycle = plain * exp(brentq(condition, log(latest) - 3, log(latest), xtol=1e-15))
        cost = self.order / cycle + carrying * cycle / 2 * hyp1f1(1, 3, self.rate * cycle)
        return Optimum({"stockout": cycle, "cycle_length": cycle}, cost + self.purchase * self.demand)


@dataclass(frozen=True)
class Credit(_ConstantDemand):
    """Goyal's two cases, with interest earned on the selling price (he takes it equal to the purchase cost)."""

    period: float
    charged: float  # per unit and time
    earned: float

    @classmethod
    def read(cls, parameters: Parameters) -> "Credit":
        common = _constant_demand(parameters)
        parameters.require(parameters.instance.credit is not None, "[credit]")
        price, _ = parameters.price_range()
        charged, earned = parameters.number("credit.interest_charged"), parameters.number("credit.interest_earned")
        return cls(*common, parameters.number("credit.period"), charged * common[2], earned * price)

    def optimum(self) -> Optimum:
        demand, period = self.demand, self.period
        surplus = 2 * self.order - demand * period**2 * (self.holding + self.earned)
        if surplus < 0:
            cycle = sqrt(2 * self.order / (demand * (self.holding + self.earned)))
            interest = -self.earned * (period - cycle / 2)
            note = "The cycle ends within the credit period."
        elif self.holding + self.charged == 0:
            raise NoOptimum("needs a holding cost or interest charged")
        else:
            cycle = sqrt(period**2 + surplus / (demand * (self.holding + self.charged)))
            interest = (self.charged * (cycle - period) ** 2 - self.earned * period**2) / (2 * cycle)
            note = "The cycle outlasts the credit period."
        cost = self.order / cycle + demand * (self.purchase + self.holding * cycle / 2 + interest)
        return Optimum({"stockout": cycle, "cycle_length": cycle}, cost, note)


GOYAL = ClosedForm("EOQ with supplier credit", "Goyal (1985)", "exact", Credit.read)
FORMS: tuple[ClosedForm, ...] = (
    ClosedForm("EOQ", "textbook", "exact", partial(LotSize.read, produced=False, backorders=False)),
    ClosedForm("EOQ with backorders", "textbook", "exact", partial(LotSize.read, produced=False, backorders=True)),
    ClosedForm("EPQ", "textbook", "exact", partial(LotSize.read, produced=True, backorders=False)),
    ClosedForm("EPQ with backorders", "textbook", "exact", partial(LotSize.read, produced=True, backorders=True)),
    ClosedForm("EOQ with constant decay", "Ghare and Schrader (1963)", "exact", ConstantDecay.read),
    GOYAL,
)
