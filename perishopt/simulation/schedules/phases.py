"""The two phases of a lot: the shortage that leads up to its delivery, and the stock that follows.

Both are integrated away from the delivery, for several ends at once.
"""

from functools import cached_property

import numpy as np

from perishopt.instances.formulas.tree import AGE, WAIT, Node, T, subtrees
from perishopt.simulation.numerics import Array
from perishopt.simulation.schedules.calendar import OF_A_LOT, Calendar, Conditions, Known
from perishopt.simulation.schedules.panels import Accuracy, Panels

_MOST_ITERATIONS = 2000
_ROUNDING = 1e-9


def can_evaluate(tree: Node, known: Known) -> bool:
    integrals = (node for node in subtrees(tree) if node.operation == "integral")
    return tree.names - {"integral"} <= known.keys() and all(node in known for node in integrals)


def annuity(rate: float, duration: Array) -> Array:
    """The present value of one a unit of time."""
    return -np.expm1(-rate * duration) / rate if rate else duration


class Phase:
    """`durations` has a row for each delivery. `known` is shared with the caller, who adds to it.

    The panels are cut at the breakpoints that `known` settles when the phase is made.
    """

    clock: Node
    direction: int

    def __init__(
        self,
        calendar: Calendar,
        conditions: Conditions,
        known: Known,
        deliveries: Array,
        durations: Array,
        accuracy: Accuracy,
    ) -> None:
        self.calendar, self.equations = calendar, calendar.equations
        self._conditions, self._known, self._durations = conditions, known, durations
        self._deliveries = deliveries[:, None]
        self.panels = panels = Panels(durations, self._cuts(accuracy), accuracy.points)
        self.time = deliveries[:, None, None] + self.direction * panels.distance
        rate = calendar.table_rate(deliveries[:, None, None] + self.direction * panels.middle)
        self._running: Known = dict.fromkeys(("age", "wait", "stock", "backlog"), np.float64(0))
        self._running |= {"t": self.time, str(self.clock.label): panels.distance, "demand": rate}
        self._running["sales"] = float(self.direction > 0)
        self.discount = np.exp(-calendar.discount * self.time) if calendar.discount else 1.0

    def _cuts(self, accuracy: Accuracy) -> list[Array]:
        laws, reach = self.calendar.laws, self._durations.max(1, keepdims=True)
        own = [self._column(time) for time in laws.breakpoints[self.clock] if can_evaluate(time, self._known)]
        moving = [time for time in laws.breakpoints[T] if time.names & OF_A_LOT and can_evaluate(time, self._known)]
        cuts = [*own, *(self.direction * (self._column(time) - self._deliveries) for time in moving)]
        cuts += [self._borders(reach, accuracy), reach * np.arange(1, accuracy.splits) / accuracy.splits]
        if laws.rough_in_age if self.clock is AGE else self.equations.share and "wait" in self.equations.share.names:
            distinct = [start for start in own if start.any()]
            cuts += [start + (reach - start) * accuracy.shrinking for start in (0.0, *distinct)]
        if laws.rough_in_stock:
            cuts.append(reach * (1 - accuracy.shrinking))
        return cuts

    def _column(self, tree: Node) -> Array:
        return np.reshape(self._conditions.evaluate(tree, self._known), (-1, 1))

    def _borders(self, reach: Array, accuracy: Accuracy) -> Array:
        borders = self.calendar.cuts
        if self.calendar.laws.rough_in_time:
            offsets = self.calendar.length * np.concatenate([accuracy.shrinking, [0.0], -accuracy.shrinking])
            borders = np.union1d(self.calendar.borders[:, None] + offsets, borders)
        ends = np.sort(np.concatenate([self._deliveries, self._deliveries + self.direction * reach], axis=1))
        first, last = np.searchsorted(borders, ends[:, 0], "right"), np.searchsorted(borders, ends[:, 1])
        places = np.minimum(first[:, None] + np.arange((last - first).max(initial=0)), len(borders) - 1)
        return self.direction * (borders[places] - self._deliveries)

    def at_points(self, tree: Node, **others: Array) -> Array:
        return self._conditions.evaluate(tree, self._known | self._running | others)

    def total(self, values: Array | float) -> Array:
        """The integral up to each end, in the shape (delivery, start of the shortage, stockout)."""
        return np.expand_dims(self.panels.total(values), 1 if self.direction > 0 else 2)

    @cached_property
    def demand(self) -> Array:
        return self.at_points(self.equations.demand)

    def negative_demand(self) -> Array | bool:
        return self._anywhere(self.demand < -_ROUNDING * self.calendar.demand_scale)

    def _anywhere(self, fault: Array) -> Array | bool:
        return self.total(fault) > 0 if fault.any() else False


class Shortage(Phase):
    clock, direction = WAIT, -1

    @cached_property
    def share(self) -> Array:
        assert self.equations.share is not None
        return self.at_points(self.equations.share)

    @cached_property
    def accepted(self) -> Array:
        return self.share * self.demand

    @cached_property
    def level(self) -> Array:
        """The backlog; only where each delivery has one end."""
        return self.panels.remaining(self.accepted)

    def integral(self, integrand: Node) -> Array:
        return self.total(self.at_points(integrand, backlog=self.level))

    def share_out_of_range(self) -> Array | bool:
        return self._anywhere(np.abs(self.share - 0.5) > 0.5 + _ROUNDING)


class Stock(Phase):
    """A unit sold at age a needs 1/S(a) delivered, where S is the share that survives. `left` remains at the end."""

    clock, direction = AGE, 1
    left = 0.0

    @cached_property
    def _survival(self) -> tuple[Array | float, Array | float]:
        """At the points, and at the ends."""
        hazard = self.equations.hazards.get("own")
        if hazard is None:
            return 1.0, 1.0
        if hazard.rate is not None:
            rate = self.at_points(hazard.rate)
            return np.exp(-self.panels.so_far(rate)), np.exp(-self.total(rate))
        assert hazard.cumulative is not None
        onset = self.at_points(hazard.onset)
        ages = (np.float64(0), self.panels.distance, self._durations[:, None, :])
        first, *later = (self.at_points(hazard.cumulative, since_onset=np.maximum(age - onset, 0.0)) for age in ages)
        return np.exp(first - later[0]), np.exp(first - later[1])

    @cached_property
    def demand(self) -> Array:
        """If it depends on the stock, by Picard's iteration from above, which never settles on the solution zero."""
        tree = self.equations.demand
        if "stock" not in tree.names:
            return self.at_points(tree)
        level = self._level_under(np.full(self.time.shape, self.calendar.demand_scale))
        settled = np.zeros(len(level), dtype=bool)
        for _ in range(_MOST_ITERATIONS):
            demand = self.at_points(tree, stock=level)
            level, before = self._level_under(demand), level
            settled = ~(np.abs(level - before).max((1, 2)) > 1e-13 * level.max((1, 2)))
            if settled.all():
                break
        return np.where(settled[:, None, None], demand, np.nan)

    def _level_under(self, demand: Array) -> Array:
        survival, at_end = self._survival
        ahead = self.panels.remaining(demand / survival)
        # Interpolation may undershoot zero in the last panel, and a power of zero would stay zero.
        return survival * (np.abs(ahead) + self.left / at_end)

    @cached_property
    def level(self) -> Array:
        """The stock; only where each delivery has one end."""
        return self._level_under(self.demand)

    @cached_property
    def supplied(self) -> Array:
        survival, at_end = self._survival
        return self.total(self.demand / survival) + (self.left / at_end if self.left else 0.0)

    @cached_property
    def _used(self) -> Array:
        return self.panels.so_far(self.demand / self._survival[0])

    def held(self, weight: Array | float) -> Array:
        """The integral of weight·stock, where stock = S·(supplied − what the sales so far have used)."""
        if self._durations.shape[1] == 1:
            return self.total(weight * self.level)
        weight = weight * self._survival[0]
        return self.supplied * self.total(weight) - self.total(weight * self._used)

    def with_stock(self, tree: Node) -> Array:
        return self.at_points(tree, stock=self.level) if "stock" in tree.names else self.at_points(tree)

    def integral(self, integrand: Node) -> Array:
        return self.total(self.with_stock(integrand))

    def negative_hazard(self) -> Array | bool:
        faults: Array | bool = False
        for tree in self.equations.nonnegative.values():
            faults = faults | self._anywhere(self.at_points(tree) < -_ROUNDING / self.calendar.length)
        return faults
