"""The items of a plan, the limits that they share, and the policies on offer for each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from perishopt.engine.check import Checked
from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.outcome import check_summary
from perishopt.engine.problem import Problem, Settings
from perishopt.formulations.layout import Charges, Layout, Mesh, Region
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.schema import Instance, sign
from perishopt.simulation.numerics import Array
from perishopt.simulation.pricing import accounts_of

# Prices, uses and limits are arrays in this order. A limit that is not set is infinite.
LIMITS = ("capacity", "budget")
FREE = np.zeros(len(LIMITS))
TOLERANCE = Settings().tolerance
# The relative excess over a shared limit that counts as rounding.
ROUNDING = 1e-9
_LARGEST_LIMIT = 1e100
_MOST_NAMED = 5


@dataclass(frozen=True)
class Good:
    name: str
    instance: Instance
    volume: float = 1.0

    @property
    def rates(self) -> Array:
        """What a unit of peak stock takes of the capacity, and a unit ordered of the budget."""
        return np.array([self.volume, self.instance.costs.purchase])

    def problem(self, prices: Array = FREE) -> Problem:
        return Problem(self.instance, charges=Charges(*(prices * self.rates).tolist()))

    def use(self, sample: Sample) -> Array:
        amounts = sample.priced.quantities
        return self.rates * [amounts["peak_stock"][sample.index], amounts["order_quantity"][sample.index]]


@dataclass(frozen=True, eq=False)
class Option:
    """One policy of one item, priced by the independent check. `loss` is free of charges.

    An option that is not `settled` stands for a cycle that grows or shrinks without end.
    """

    loss: float
    gross: float
    use: Array
    accounts: dict[str, Any]
    start: dict[str, Any]
    settled: bool = False
    key: tuple[Any, ...] = ()
    region: Region | None = None
    mesh: Mesh | None = None
    exact_peak: bool = False
    check: dict[str, Any] | None = None

    @classmethod
    def unsettled(cls, good: Good, sample: Sample) -> "Option":
        loss = sign(good.instance) * float(sample.priced.objective[sample.index])
        accounts = accounts_of(good.instance, sample.priced, sample.index)
        return cls(loss, sample.gross, good.use(sample), accounts, sample.start)

    @classmethod
    def checked(cls, good: Good, checked: Checked, key: tuple[Any, ...], layout: Layout) -> "Option":
        plain, direction = cls.unsettled(good, checked.sample), sign(good.instance)
        check = check_summary(checked, direction, layout.mesh, TOLERANCE)
        check["model_objective"] += direction * plain.loss - check["objective"]
        check["objective"] = direction * plain.loss
        return replace(plain.within(layout), settled=True, key=key, check=check)

    def within(self, layout: Layout) -> "Option":
        return replace(self, region=layout.region, mesh=layout.mesh, exact_peak=layout.exact_peak)

    @property
    def branch(self) -> tuple[Any, ...]:
        """What a local solver cannot change."""
        return (self.key, self.start.get("cycles"))

    def charged(self, prices: Array) -> float:
        return self.loss + float(prices @ self.use)


@dataclass(frozen=True, eq=False)
class Choice:
    """An option for each item. `shadow` is what one more unit of each limit would save, if measured."""

    options: Sequence[Option]
    shadow: Array | None = None

    @property
    def loss(self) -> float:
        return sum(option.loss for option in self.options)

    @property
    def use(self) -> Array:
        return np.sum([option.use for option in self.options], axis=0)

    @property
    def floor(self) -> float:
        """What a gap is relative to where profits and costs nearly cancel in the total."""
        return max(1e-3 * sum(option.gross for option in self.options), 1e-300)

    @property
    def size(self) -> float:
        return max(abs(self.loss), self.floor)

    @property
    def settled(self) -> bool:
        return all(option.settled for option in self.options)

    def fits(self, limits: Array) -> bool:
        return bool((self.use <= limits * (1 + ROUNDING)).all())


def worth(prices: Array, limits: Array) -> float:
    """The limits at these prices. One that is not set has no price."""
    return float(prices @ np.where(prices > 0, limits, 0.0))


def shared_limits(capacity: float | None, budget: float | None) -> Array:
    for name, level in zip(LIMITS, (capacity, budget), strict=True):
        number = isinstance(level, Real) and not isinstance(level, bool)
        if level is not None and not (number and (0 <= level <= _LARGEST_LIMIT or level == np.inf)):
            raise InstanceError(
                f"{name}: must be a number from 0 to {_LARGEST_LIMIT:g}, not {brief(level)}. Leave it out for no limit."
            )
    return np.array([np.inf if level is None else float(level) for level in (capacity, budget)])


def objective_unit(instance: Instance) -> str:
    if instance.objective == "cost_per_cycle":
        return "per cycle"
    return f"over a horizon of {instance.horizon.length:.12g}" if instance.horizon else "per unit time"


def require_one_unit(source: str, goods: Sequence[Good]) -> None:
    by_unit: dict[str, list[Good]] = {}
    for good in goods:
        by_unit.setdefault(objective_unit(good.instance), []).append(good)
    if len(by_unit) > 1:
        kinds = "; ".join(f"{unit} for {named(some)}" for unit, some in list(by_unit.items())[:_MOST_NAMED])
        raise InstanceError(
            f"{source}: objective: the items' objectives cannot be added. They are {kinds}. "
            "Give all items the same horizon.length or none, and use cost_per_cycle for all or none."
        )


def named(goods: Iterable[Good]) -> str:
    names = [brief(good.name) for good in goods]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
