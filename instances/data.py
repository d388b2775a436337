"""An instance as the model and the simulator take it: its equations, its numbers and its decisions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from perishopt.instances.equations import Equations, equations_of, fixed_breakpoints, numbers_of
from perishopt.instances.equations.trees import Control, declared_controls
from perishopt.instances.formulas.tree import Node, constant_value
from perishopt.instances.schema import Instance, price_range


@dataclass(frozen=True, eq=False)
class Data:
    """In a batch of instances with the same equations, the numbers that differ are arrays."""

    instance: Instance
    equations: Equations
    controls: Mapping[str, Control]
    numbers: Mapping[str, float]

    @cached_property
    def times(self) -> dict[Node, float]:
        """The time of each breakpoint that no decision moves."""
        fixed = (time for time in self.equations.breakpoints if time not in self.equations.moving)
        return {time: constant_value(time, self.numbers) for time in fixed}

    @cached_property
    def breakpoints(self) -> dict[float, str]:
        """Those times after 0, in order, each with its name."""
        return fixed_breakpoints(self.equations, self.numbers)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of a batch's arrays; empty for one instance."""
        return np.broadcast_shapes(*{getattr(value, "shape", ()) for value in self.numbers.values()})

    @property
    def restricts_the_order(self) -> bool:
        """Whether a rule may bound how much is ordered."""
        rules = {"limits.budget", "limits.waste", "fix.order_quantity", "ordering.minimum"}
        return bool(self.equations.constraints) or not rules.isdisjoint(self.numbers)

    def take(self, index: NDArray[np.intp]) -> "Data":
        """Some of a flat batch."""
        numbers = {key: value[index] if isinstance(value, np.ndarray) else value for key, value in self.numbers.items()}
        return replace(self, numbers=numbers)


def data_of(instance: Instance) -> Data:
    numbers, controls = numbers_of(instance), _controls(instance)
    equations = equations_of(instance, numbers)
    for name, control in controls.items():
        numbers |= {f"lowest.{name}": control.lowest, f"highest.{name}": control.highest}
    numbers["demand.lasts_until"] = instance.demand.lasts_until
    return Data(instance, equations, controls, numbers)


def stacked(batch: Sequence[Data], axes: int = 1) -> Data:
    """Instances with the same equations as one `Data`, on the first of `axes` axes."""
    first = batch[0]
    if all(data is first for data in batch):
        return first
    table = np.array([list(data.numbers.values()) for data in batch])
    differs = (table != table[0]).any(0)
    numbers = {
        key: table[:, column].reshape(-1, *[1] * (axes - 1)) if differs[column] else value
        for column, (key, value) in enumerate(first.numbers.items())
    }
    return replace(first, numbers=numbers)  # type: ignore[arg-type]


def _controls(instance: Instance) -> dict[str, Control]:
    controls = {"price": Control(*prices)} if (prices := price_range(instance)) else {}
    controls |= declared_controls(instance)
    if instance.leftover:
        fixed = instance.fix.ending_stock
        controls["ending_stock"] = Control(0.0, math.inf) if fixed is None else Control(fixed, fixed)
    if instance.ordering and (instance.ordering.pack or instance.ordering.minimum):
        controls["written_off"] = Control(0.0, math.inf)
    return controls
