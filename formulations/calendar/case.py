"""The case of a schedule: where each delivery and stockout falls among the breakpoints."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import pyomo.core as pyo
from pyomo.core.expr.numvalue import is_potentially_variable

from perishopt.formulations.expressions import Expression
from perishopt.instances.formulas.tree import Node


@dataclass(frozen=True)
class Start:
    """A schedule, which picks the case and gives the starting point. Lot 0 is the opening stock, which may be none."""

    deliveries: Sequence[float]
    stockouts: Sequence[float]
    decisions: Mapping[str, float]
    amounts: Sequence[Mapping[str | Node, float]]  # each lot's quantities, durations and integrals
    truths: Sequence[Mapping[Node, bool]]  # each lot's conditions
    borders: Sequence[float]  # where the rate of a demand table changes, or a peak of demand needs a segment to end
    rates: Sequence[float]  # before each of those, and after the last
    closed: Sequence[tuple[float, float]]  # the stretches without demand
    left: float = 0.0  # of the opening stock at its end
    written_off: bool = False


def merged(*tables: Mapping[str, float] | Mapping[Node, bool] | Mapping[str | Node, float]) -> dict[str | Node, float]:
    return {key: value for table in tables for key, value in table.items()}


@dataclass(frozen=True)
class Time:
    """`event + offset`, where the event is a delivery, a stockout or None. `value` is what it is at the start."""

    key: Hashable
    event: Expression | None
    offset: Expression
    value: float

    def __sub__(self, earlier: "Time") -> Expression:
        if self.event is earlier.event:
            return self.offset - earlier.offset
        return self.expression - earlier.expression

    @property
    def expression(self) -> Expression:
        return self.offset if self.event is None else self.event + self.offset


class Ordering:
    """Holds times in the order that they have at the start.

    `model.event_order` has the rows that every schedule keeps, and `model.case` those that an event may cross.
    """

    def __init__(self, model: pyo.ConcreteModel, rounding: float) -> None:
        model.event_order, model.case = pyo.ConstraintList(), pyo.ConstraintList()
        self._model, self._rounding = model, rounding
        self._held: set[tuple[Hashable, Hashable]] = set()

    def hold(self, earlier: Time, later: Time, always: bool = False) -> None:
        if (earlier.key, later.key) not in self._held and is_potentially_variable(gap := later - earlier):
            self._held.add((earlier.key, later.key))
            (self._model.event_order if always else self._model.case).add(gap >= 0)

    def cut(self, first: Time, last: Time, breakpoints: Sequence[Time]) -> list[tuple[Time, Time]]:
        """The segments of a phase. A segment that could never have a length is left out."""
        inside = sorted((time for time in breakpoints if first.value < time.value < last.value), key=lambda t: t.value)
        for time in breakpoints:
            if time.value <= first.value:
                self.hold(time, first)
            elif time.value >= last.value:
                self.hold(last, time)
        segments = list(pairwise([first, *inside, last]))
        for start, end in segments:
            self.hold(start, end, always=not inside)
        lasting = [(a, b) for a, b in segments if b.value - a.value > self._rounding or is_potentially_variable(b - a)]
        return lasting or segments[-1:]
