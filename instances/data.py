"""An instance as the model and the simulator take it: its chain of phases, its numbers and its decisions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from perishopt.instances.equations import Equations, equations_of, fixed_breakpoints, numbers_of
from perishopt.instances.equations.trees import Control
from perishopt.instances.formulas.tree import Node, constant_value
from perishopt.instances.schema import Instance
from perishopt.instances.stocks.built_in import controls_of
from perishopt.instances.stocks.chain import Chain, chain_of, plain_deliveries


@dataclass(frozen=True, eq=False)
class Data:
    """In a batch of instances with the same chain, the numbers that differ are arrays."""

    instance: Instance
    chain: Chain
    controls: Mapping[str, Control]
    numbers: Mapping[str, float]

    @property
    def equations(self) -> Equations:
        return self.chain.equations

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
        limits = (
            limit.left.names & {"order_quantity", "sold", "peak_backlog"} for limit in self.equations.limits.values()
        )
        rules = {"fix.order_quantity", "ordering.minimum"}
        return bool(self.equations.constraints) or any(limits) or not rules.isdisjoint(self.numbers)

    def as_deliveries(self, with_shortage: bool = False) -> "Data":
        """The same with all stock delivered at once, which needs no roots to simulate."""
        if not (self.chain.has_run or (self.chain.waiting and not with_shortage)):
            return self
        plain = plain_deliveries(self.instance, with_shortage)
        return replace(self, instance=plain, chain=chain_of(plain, self.equations, self.numbers))  # type: ignore[arg-type]

    def take(self, index: NDArray[np.intp]) -> "Data":
        """Some of a flat batch."""
        numbers = {key: value[index] if isinstance(value, np.ndarray) else value for key, value in self.numbers.items()}
        return replace(self, numbers=numbers)


def data_of(instance: Instance) -> Data:
    numbers, controls = numbers_of(instance), controls_of(instance)
    chain = chain_of(instance, equations_of(instance, numbers), numbers)
    for name, control in controls.items():
        numbers |= {f"lowest.{name}": control.lowest, f"highest.{name}": control.highest}
    numbers["demand.lasts_until"] = instance.demand.lasts_until
    return Data(instance, chain, controls, numbers)


def stacked(batch: Sequence[Data], axes: int = 1) -> Data:
    """Instances with the same chain as one `Data`, on the first of `axes` axes."""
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
