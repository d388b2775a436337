"""What to solve, and how."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from perishopt.formulations.layout import Charges
from perishopt.instances.schema import Instance, sign
from perishopt.simulation.numerics import Array
from perishopt.simulation.pricing import Priced
from perishopt.solvers.multistart import Multistart

Extend = Callable[[Any], object]


@dataclass(frozen=True)
class Problem:
    instance: Instance
    extend: Extend | None = None
    charges: Charges | None = None

    def loss(self, priced: Priced) -> Array:
        """The objective as something to minimise, with the charges."""
        loss = sign(self.instance) * priced.objective
        for name, charge in vars(self.charges).items() if self.charges else ():
            loss = loss + charge * priced.quantities[name]
        return loss


@dataclass(frozen=True)
class Settings:
    multistart: Multistart = field(default_factory=Multistart)
    tolerance: float = 1e-6
