"""Work out the events that a policy leaves open, since stock and backlog are continuous."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from perishopt.instances.schema import Instance
from perishopt.simulation.dynamics import Dynamics
from perishopt.simulation.numerics import Array, extrapolate, find_root
from perishopt.simulation.policies import BOTH, OWN, RENTED, Policies


def complete(instance: Instance, given: Mapping[str, Any], counts: Sequence[int], tolerance: float) -> Policies:
    """Fill in the fields of `Policies` that `given` lacks.

    It needs `stockout` or `switch`, and with shortages `supply` or `cycle_length`. With
    `may_use_own_alone`, a lot for both warehouses that fits the own one is stored there. With
    `stretch`, an end of the shortage that comes before the stockout is moved to it.
    """
    zero = np.zeros(())
    policies = Policies(**{name: np.asarray(given.get(name, zero)) for name in Policies.__dataclass_fields__})
    solver = _Solver(instance, counts, tolerance)
    if "stockout" not in given:
        policies = replace(policies, stockout=solver.stockout(policies))
    elif "switch" not in given and instance.production:
        policies = replace(policies, switch=solver.production_stop(policies))
    elif "switch" not in given and instance.rented:
        policies = solver.with_rented_empty(policies, given.get("may_use_own_alone", False))
    if instance.shortage is None:
        return replace(policies, supply=policies.stockout, cycle_length=policies.stockout)
    if given.get("stretch"):
        last = "supply" if "supply" in given else "cycle_length"
        policies = replace(policies, **{last: np.maximum(getattr(policies, last), policies.stockout)})
    if not instance.production:
        end = policies.supply if "supply" in given else policies.cycle_length
        return replace(policies, supply=end, cycle_length=end)
    if "cycle_length" not in given:
        return replace(policies, cycle_length=solver.cycle_length(policies))
    return policies if "supply" in given else replace(policies, supply=solver.restart(policies))


class _Solver:
    def __init__(self, instance: Instance, counts: Sequence[int], tolerance: float) -> None:
        self.instance, self.tolerance = instance, tolerance
        self.meshes = [Dynamics(instance, count) for count in counts]
        self.laws = self.meshes[0]

    def _limit(self, measure: Callable[[Dynamics], Array]) -> Array:
        return extrapolate([measure(dynamics) for dynamics in self.meshes])[0]

    def _stock_gap(self, policies: Policies) -> Array:
        """The own stock at the switch, less what is needed from there to the stockout."""
        needed = np.nan_to_num(self._limit(lambda d: d.drawing(policies).reached), nan=np.inf, posinf=np.inf)
        if self.instance.production:
            return self._limit(lambda dynamics: dynamics.producing(policies).reached) - needed
        return self.laws.idle_stock(policies.storage, policies.switch) - needed

    def production_stop(self, policies: Policies) -> Array:
        def gap(time: Array) -> tuple[Array, Array]:
            demand = self.laws.demand(policies.price, time)
            return self._stock_gap(replace(policies, switch=time)), self.laws.surplus(demand) + demand

        return find_root(gap, policies.stockout, np.zeros(()), policies.stockout, self.tolerance)

    def with_rented_empty(self, policies: Policies, may_use_own_alone: bool) -> Policies:
        def gap(time: Array) -> tuple[Array, Array]:
            value = self._stock_gap(replace(policies, switch=time))
            return np.where(overflows, value, 0.0), self.laws.demand(policies.price, time)

        overflows = (policies.storage == BOTH) & (self._stock_gap(policies) < 0)
        start = np.where(overflows | (policies.storage == RENTED), policies.stockout, 0.0)
        switch = find_root(gap, start, np.zeros(()), start, self.tolerance) if overflows.any() else start
        fits = (policies.storage == BOTH) & ~overflows & may_use_own_alone
        return replace(policies, switch=switch, storage=np.where(fits, OWN, policies.storage))

    def stockout(self, policies: Policies) -> Array:
        def shortfall(time: Array) -> tuple[Array, Array]:
            law = self.laws.own_law
            loss = self.laws.cumulative(law, time) - self.laws.cumulative(law, policies.switch)
            return -self._stock_gap(replace(policies, stockout=time)), self.laws.demand(policies.price, time) * np.exp(
                loss
            )

        latest = np.maximum(self.instance.demand.lasts_until, policies.switch)
        return find_root(shortfall, policies.switch, policies.switch, latest, self.tolerance)

    def _backlog(self, policies: Policies) -> Array:
        def measure(dynamics: Dynamics) -> Array:
            cells, _, accepted = dynamics.short(policies)
            return cells.total(accepted)

        return self._limit(measure)

    def _cleared(self, policies: Policies) -> Array:
        return self._limit(lambda dynamics: dynamics.recovering(policies).reached)

    def cycle_length(self, policies: Policies) -> Array:
        backlog = self._backlog(policies)

        def gap(time: Array) -> tuple[Array, Array]:
            surplus = self.laws.surplus(self.laws.demand(policies.price, time))
            return self._cleared(replace(policies, cycle_length=time)) - backlog, surplus

        # Where the surplus dies away, a backlog that is still there will never be cleared.
        times = policies.supply[..., None] * np.exp2(np.arange(60))
        surplus = np.abs(self.laws.surplus(self.laws.demand(policies.price[..., None], times))) + 0 * times
        spent = np.where(surplus <= 1e-17 * surplus[..., :1], times, np.inf).min(-1)
        latest = np.clip(self.instance.demand.lasts_until, policies.supply, spent)
        return find_root(gap, policies.supply, policies.supply, latest, self.tolerance)

    def restart(self, policies: Policies) -> Array:
        def gap(time: Array) -> tuple[Array, Array]:
            assert self.instance.shortage
            trial = replace(policies, supply=time)
            demand = self.laws.demand(policies.price, time)
            slope = self.laws.surplus(demand) + demand * self.instance.shortage.share(time - policies.stockout, np)
            return self._backlog(trial) - self._cleared(trial), slope

        latest = np.maximum(policies.cycle_length, policies.stockout)
        return find_root(gap, latest, policies.stockout, latest, self.tolerance)
