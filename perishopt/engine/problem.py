"""What to solve, and how."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral, Real

from pyomo.core import ConcreteModel

from perishopt.engine.coarse.scales import Scales
from perishopt.formulations.layout import Charges
from perishopt.instances.data import Data, data_of
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.schema import Instance, sign
from perishopt.simulation.numerics import Array
from perishopt.simulation.pricing import Priced
from perishopt.solvers.backends import DEFAULT, Options, Solver, backend_named
from perishopt.solvers.local.attempt import Deadline
from perishopt.solvers.local.multistart import Multistart

Extend = Callable[[ConcreteModel], object]
DEFAULT_STARTS = 2
MOST_STARTS = 1000


@dataclass(frozen=True)
class Problem:
    instance: Instance
    extend: Extend | None = None
    charges: Charges | None = None
    scales: Scales | None = None  # if an earlier search has found them; charges do not change them

    @cached_property
    def data(self) -> Data:
        return data_of(self.instance)

    def loss(self, priced: Priced) -> Array:
        """The objective as something to minimise, with the charges."""
        loss = sign(self.instance) * priced.objective
        for name, charge in vars(self.charges).items() if self.charges else ():
            loss = loss + charge * amount_charged(priced, name)
        return loss


def amount_charged(priced: Priced, name: str) -> Array:
    """The amount that one of the `Charges` is paid on."""
    return (priced.costs if name == "purchase" else priced.quantities)[name]


@dataclass(frozen=True)
class Settings:
    multistart: Multistart = field(default_factory=Multistart)
    tolerance: float = 1e-6
    screen: bool = False  # whether a cheap method runs the starts, and Ipopt finishes only what may win


def make_settings(
    *,
    solver: Solver | None = None,
    options: Options | None = None,
    starts: int = DEFAULT_STARTS,
    seed: int = 0,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    screen: bool = True,
) -> Settings:
    """Check the options of `solve`, and start its clock."""
    require_number("starts", starts, Integral, 1, MOST_STARTS)
    require_number("seed", seed, Integral, 0, 2**63)
    require_number("tolerance", tolerance, Real, 1e-9, 1e-2)
    if time_limit is not None:
        require_number("time_limit", time_limit, Real, 0, float("inf"))
    if not isinstance(screen, bool):
        raise InstanceError(f"screen: must be True or False, not {brief(screen)}.")
    backend = backend_named(DEFAULT if solver is None else solver, options)
    multistart = Multistart(backend, starts=starts, seed=seed, deadline=Deadline(time_limit))
    return Settings(multistart, tolerance, screen and solver is None and not options)


def require_number(name: str, number: object, kind: type, lowest: float, highest: float) -> None:
    if isinstance(number, bool) or not (isinstance(number, kind) and lowest <= number <= highest):  # type: ignore[operator]
        what = "a whole number" if kind is Integral else "a number"
        raise InstanceError(f"{name}: must be {what} from {lowest:g} to {highest:g}, not {brief(number)}.")
