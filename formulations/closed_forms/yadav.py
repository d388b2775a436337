"""Yadav, Tyagi, Sharma and Swami's two warehouses, repaired: first order, on one clock, with stock continuous.

A unit sold at time s from a warehouse with cumulative hazard αt^β takes 1 + αs^β units at the
start, and s + αβ/(β+1)·s^(β+1) units of stock times time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from perishopt.formulations.closed_forms.form import ClosedForm, Optimum
from perishopt.formulations.closed_forms.numerics import TIMES, Floats, grid_minimum_2d, moment, require_finite_cycle
from perishopt.formulations.closed_forms.parameters import Parameters, PowerLaw
from perishopt.instances.schema import Costs


@dataclass(frozen=True)
class Warehouse:
    law: PowerLaw
    holding: float
    decay: float


@dataclass(frozen=True)
class Yadav:
    rate: float
    growth: float
    ramp_end: float
    own: Warehouse
    rented: Warehouse
    capacity: float
    storages: tuple[str, ...]
    fraction: float | None  # of the demand that waits; None without shortages
    costs: Costs

    @classmethod
    def read(cls, parameters: Parameters) -> "Yadav":
        parameters.objective("cost")
        ramps = parameters.law("demand", "exponential", "constant") == "exponential"
        demand = parameters.number("demand.rate"), parameters.number("demand.growth")
        ramp_end = parameters.positive("demand.ramp_end") if ramps else 0.0
        parameters.positive("costs.order")
        costs = parameters.costs("order", "purchase", "holding", "decay", "backorder", "lost_sale")
        own_law, rented_law = (
            parameters.power_law(key, "weibull", "constant", None) for key in ("decay", "rented.decay")
        )
        parameters.require(parameters.instance.rented is not None, "[rented]")
        own = Warehouse(own_law, costs.holding, costs.decay)
        rented = Warehouse(rented_law, parameters.number("rented.holding"), parameters.number("rented.decay_cost"))
        fraction = (
            parameters.number("shortage.fraction", 1.0)
            if parameters.law("shortage", "constant", "full", None)
            else None
        )
        capacity, storages = parameters.number("rented.own_capacity"), parameters.storages()
        return cls(*demand, ramp_end, own, rented, capacity, storages, fraction, costs)

    def demand(self, time: Floats) -> Floats:
        return self.rate * np.exp(self.growth * np.minimum(time, self.ramp_end))

    def sold(self, start: Floats, end: Floats, power: float = 0.0) -> Floats:
        """The integral of t^power times the demand."""
        ramp = self.ramp_end
        early = moment(power, self.growth, np.minimum(start, ramp), np.minimum(end, ramp))
        late = moment(power, 0.0, np.maximum(start, ramp), np.maximum(end, ramp))
        return self.rate * early + self.demand(ramp) * late

    def lot(self, law: PowerLaw, start: Floats, end: Floats) -> Floats:
        """What a warehouse must hold at time 0 to serve the demand from `start` to `end`."""
        return self.sold(start, end) + law.scale * self.sold(start, end, law.shape)

    def _cost_to_serve(self, warehouse: Warehouse, start: Floats, end: Floats) -> Floats:
        alpha, beta = warehouse.law.scale, warehouse.law.shape
        decayed = alpha * self.sold(start, end, beta)
        held = self.sold(start, end, 1.0) + alpha * beta / (beta + 1) * self.sold(start, end, beta + 1)
        bought = self.sold(start, end) + decayed
        return self.costs.purchase * bought + warehouse.decay * decayed + warehouse.holding * held

    def rented_empty(self, storage: str, stockout: Floats) -> Floats:
        """When a full own warehouse must take over to be empty at the stockout: Newton's method, kept in a bracket."""
        if storage != "both":
            return stockout * (storage == "rented")
        law = self.own.law
        target = np.maximum(self.lot(law, 0.0, stockout) - self.capacity, 0.0)
        early, late, time = np.zeros_like(stockout), stockout, np.where(target > 0, stockout, 0.0)
        for _ in range(100):
            excess = self.lot(law, 0.0, time) - target
            early, late = np.where(excess < 0, time, early), np.where(excess < 0, late, time)
            step = excess / (self.demand(time) * (1 + law.scale * time**law.shape))
            time = np.where((early <= time - step) & (time - step <= late), time - step, (early + late) / 2)
            if not np.any(np.abs(step) > 1e-12 * stockout):
                break
        return time

    def stock_cost(self, storage: str, stockout: Floats) -> Floats:
        """What a cycle costs up to its stockout."""
        switch = self.rented_empty(storage, stockout)
        return (
            self.costs.order
            + self._cost_to_serve(self.rented, 0.0, switch)
            + self._cost_to_serve(self.own, switch, stockout)
        )

    def shortage_cost(self, stockout: Floats, short: Floats) -> Floats:
        costs, fraction, end = self.costs, self.fraction or 0.0, stockout + short
        unserved = self.sold(stockout, end)
        waiting = np.maximum(end * unserved - self.sold(stockout, end, 1.0), 0.0)
        per_unit = fraction * costs.purchase + (1 - fraction) * costs.lost_sale
        return per_unit * unserved + fraction * costs.backorder * waiting

    def cost(self, storage: str, stockout: Floats, short: Floats) -> Floats:
        return (self.stock_cost(storage, stockout) + self.shortage_cost(stockout, short)) / (stockout + short)

    @cached_property
    def _own_lasts(self) -> float:
        """How long a full own warehouse lasts. This is not truncated, or the policy would overfill it."""
        law = self.own.law

        def excess(end: float) -> float:
            def drawn(t: float) -> float:
                return self.demand(t) * np.exp(min(law.scale * np.float64(t) ** law.shape, 300.0))

            kink = [self.ramp_end] if 0 < self.ramp_end < end else None
            return quad(drawn, 0.0, end, points=kink, epsabs=0.0, epsrel=1e-11, full_output=True)[0] - self.capacity

        enough = np.greater(self.lot(law, 0.0, TIMES), 2 * self.capacity)
        if not enough.any():
            return TIMES[-1]
        latest = TIMES[enough.argmax()]
        return brentq(excess, 0.0, latest, xtol=1e-15 * latest, maxiter=2000)

    def _best_with(self, storage: str) -> tuple[float, ...]:
        stockouts = TIMES
        if storage != "rented":
            stockouts = np.unique((np.minimum if storage == "own" else np.maximum)(TIMES, self._own_lasts))
        known: dict[object, Floats] = {}

        def cost(stockout: Floats, short: Floats) -> Floats:
            # The inner search varies only the shortage, so the stock is priced once for it.
            if (key := (np.shape(stockout), np.asarray(stockout).tobytes())) not in known:
                known[key] = self.stock_cost(storage, stockout)
            return (known[key] + self.shortage_cost(stockout, short)) / (stockout + short)

        return grid_minimum_2d(cost, stockouts, TIMES[:1] if self.fraction is None else TIMES, rounds=7)

    def optimum(self) -> Optimum:
        found = {storage: self._best_with(storage) for storage in self.storages}
        storage = min(found, key=lambda name: found[name][2])
        stockout, short, cost = found[storage]
        # A full own warehouse stops the stock from lasting longer, so only the shortage can run away.
        longest = self._own_lasts if storage == "own" else np.inf
        if short or stockout < longest / 2 or stockout >= TIMES[-1]:
            require_finite_cycle(lambda x, y: self.cost(storage, np.minimum(x, longest), y), stockout, short)
        note = "Repaired by this project: first order in the decay scales, on one clock, with stock continuous."
        return Optimum({"stockout": stockout, "cycle_length": stockout + short}, cost, note, storage)


FORM = ClosedForm("Two warehouses", "after Yadav, Tyagi, Sharma and Swami (2016)", "repaired", Yadav.read)
