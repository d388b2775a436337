"""Demand, decay and shortage laws.

A law is one small class with one formula. The formula gets a `math` namespace (`exp`, `log`,
`sqrt`) and is traced into the same kind of tree as a formula in a file, so it must not branch on
its argument or its keys. Defining a subclass with a default for `kind` makes that kind available
in every instance.
"""

import datetime
import sys
from collections.abc import Mapping
from math import inf, sqrt
from types import ModuleType, SimpleNamespace
from typing import Annotated, ClassVar, Self

from pydantic import BeforeValidator, model_validator

from perishopt.instances.declarations import (
    FLOW,
    NUMBER,
    PER_TIME,
    PRICE,
    QUANTITY,
    REQUIRED,
    TIME,
    Unit,
    key,
)
from perishopt.instances.errors import brief
from perishopt.instances.fields import Amounts, NonNegative, Number, Positive, Share, Table, varies
from perishopt.instances.formulas.tree import Node, name

Term = Node | float
Functions = SimpleNamespace | ModuleType


class Law(Table):
    """A table whose `kind` picks a subclass. The first kind of a family is its default."""

    kinds: ClassVar[dict[str, type["Law"]]]
    kind: str

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: object) -> None:
        kind = cls.model_fields["kind"].default
        if not isinstance(kind, str):
            return
        taken = cls.kinds.get(kind)
        if taken is not None and taken.built_in():
            raise TypeError(f"{cls.__name__} needs a `kind` of its own: '{kind}' is built in.")
        cls.kinds[kind] = cls

    @classmethod
    def kind_of(cls, table: Mapping[str, object]) -> object:
        return table.get("kind", next(iter(cls.kinds)))

    @classmethod
    def built_in(cls) -> bool:
        return cls.__module__ == __name__


class DemandLaw(Law):
    """Demand per unit time. With `ramp_end`, time stops there."""

    kinds: ClassVar[dict[str, type[Law]]] = {}
    ramp_end: NonNegative | None = key(None, TIME, "From then on, demand keeps the value that it has reached")
    deviation: NonNegative | None = key(
        None, Unit(-0.5, 1), "The standard deviation of one time unit's demand, for the safety stock"
    )
    freshest_first: Share | None = key(None, NUMBER, "The share of customers who take the newest lot")

    def at(self, t: Term, price: Term, math: Functions) -> Term:
        """D(t), where `price` is the selling price at t."""
        raise NotImplementedError

    def first_negative(self) -> float:
        """The time after which the formula turns negative, ignoring the ramp."""
        return inf

    @property
    def lasts_until(self) -> float:
        """The longest cycle over which demand does not go negative."""
        if any(varies(value) for word, value in self.entries().items() if word != "deviation"):
            return inf  # the model then keeps demand in its range point by point
        time = self.first_negative()
        return inf if self.ramp_end is not None and self.ramp_end <= time else time


class ConstantDemand(DemandLaw):
    kind: str = "constant"
    rate: Positive = key(REQUIRED, FLOW, "Demand at time 0, and at a price of 0")

    def at(self, t: Term, price: Term, math: Functions) -> Term:
        return self.rate


class LinearDemand(DemandLaw):
    kind: str = "linear"
    rate: NonNegative = key(REQUIRED, FLOW, "Demand at time 0, and at a price of 0")
    slope: Number = key(REQUIRED, FLOW.per(TIME), "Its linear trend")

    def at(self, t: Term, price: Term, math: Functions) -> Term:
        return self.rate + self.slope * t

    def first_negative(self) -> float:
        return self.rate / -self.slope if self.slope < 0 else inf


class QuadraticDemand(DemandLaw):
    kind: str = "quadratic"
    rate: NonNegative = key(REQUIRED, FLOW, "Demand at time 0, and at a price of 0")
    slope: Number = key(0.0, FLOW.per(TIME), "Its linear trend")
    curvature: Number = key(REQUIRED, Unit(-3, 1), "Its quadratic trend")

    def at(self, t: Term, price: Term, math: Functions) -> Term:
        return self.rate + (self.slope + self.curvature * t) * t

    def first_negative(self) -> float:
        discriminant = self.slope**2 - 4 * self.curvature * self.rate
        if self.slope < 0 and discriminant > 4 * sys.float_info.epsilon * self.slope**2:
            return 2 * self.rate / (sqrt(discriminant) - self.slope)
        if self.curvature < 0:
            return (self.slope + sqrt(discriminant)) / (-2 * self.curvature)
        return inf


class ExponentialDemand(DemandLaw):
    kind: str = "exponential"
    rate: Positive = key(REQUIRED, FLOW, "Demand at time 0, and at a price of 0")
    growth: Number = key(REQUIRED, PER_TIME, "Its rate of exponential growth")

    def at(self, t: Term, price: Term, math: Functions) -> Term:
        return self.rate * math.exp(self.growth * t)


class PriceDemand(DemandLaw):
    kind: str = "price"
    rate: Positive = key(REQUIRED, FLOW, "Demand at time 0, and at a price of 0")
    price_slope: NonNegative = key(REQUIRED, FLOW.per(PRICE), "By how much it falls as the price rises by 1")

    def at(self, t: Term, price: Term, math: Functions) -> Term:
        return self.rate - self.price_slope * price


def _date(value: object) -> str:
    try:
        return datetime.date.fromisoformat(str(value).removesuffix(" 00:00:00")).isoformat()
    except ValueError:
        raise ValueError(f'must be a date such as "2027-03-01", not {brief(value)}.') from None


class TableDemand(DemandLaw):
    """A forecast: the amount in each period. With `first_date` and `days`, the periods have dates."""

    kind: str = "table"
    values: Amounts = key(REQUIRED, QUANTITY, "The amount in each period of a forecast")
    period: Positive = key(1.0, TIME, "The length of a period")
    first_date: Annotated[str, BeforeValidator(_date)] | None = key(
        None, None, "The date on which the first period begins"
    )
    days: Amounts | None = key(None, NUMBER, "The days in each period, or one number for all")

    def at(self, t: Term, price: Term, math: Functions) -> Term:
        return name("demand")  # whoever evaluates the tree looks the rate up


class DecayLaw(Law):
    """A hazard θ(t), given by its integral. Nothing decays before `onset`."""

    kinds: ClassVar[dict[str, type[Law]]] = {}
    onset: NonNegative | None = key(None, TIME, "Nothing decays before it")

    def cumulative(self, t: Term, math: Functions) -> Term:
        """Any antiderivative of the hazard, valid from the onset on."""
        raise NotImplementedError

    @property
    def starts_at(self) -> float:
        """The onset, with its default filled in."""
        return self.onset or 0.0

    @property
    def smooth(self) -> bool:
        """Whether every derivative exists at the onset. If not, the mesh is graded there."""
        return False

    @property
    def active(self) -> bool:
        """False if the hazard is zero throughout."""
        return True

    @property
    def creates_stock(self) -> bool:
        """Whether the hazard is ever negative."""
        return False


class ConstantDecay(DecayLaw):
    kind: str = "constant"
    rate: NonNegative = key(REQUIRED, PER_TIME, "The share of stock that decays")

    def cumulative(self, t: Term, math: Functions) -> Term:
        return self.rate * t

    @property
    def active(self) -> bool:
        return self.rate != 0

    @property
    def smooth(self) -> bool:
        return True


class _ScaledDecay(DecayLaw):
    scale: NonNegative = key(
        REQUIRED, None, "The factor of the cumulative hazard. Under a Weibull law its unit is 1/time^shape."
    )
    shape: Positive = key(REQUIRED, NUMBER, "The power of time in it, or under `log_gamma` its rate of growth")

    @property
    def active(self) -> bool:
        return self.scale != 0


class _PowerDecay(_ScaledDecay):
    @property
    def smooth(self) -> bool:
        return self.shape.is_integer()

    def constants(self) -> tuple[str, ...]:
        # Only a literal whole exponent has derivatives at a zero or negative base.
        return ("shape",) if self.smooth else ()


class WeibullDecay(_PowerDecay):
    kind: str = "weibull"
    location: Number = key(0.0, TIME, "The time from which the Weibull law counts; it may be negative")

    def cumulative(self, t: Term, math: Functions) -> Term:
        return self.scale * (t - self.location) ** self.shape

    @property
    def starts_at(self) -> float:
        return max(self.location, 0.0) if self.onset is None else self.onset

    @property
    def creates_stock(self) -> bool:
        return self.starts_at < self.location and self.shape % 2 == 0 and self.scale > 0

    @model_validator(mode="after")
    def _hazard_is_real(self) -> Self:
        if self.starts_at < self.location and not self.smooth:
            raise ValueError(
                f"an onset ({self.starts_at:g}) before the location ({self.location:g}) needs a "
                "whole-number shape. Remove `onset`, or move it to the location or later."
            )
        return self


class LogGammaDecay(_ScaledDecay):
    kind: str = "log_gamma"
    scale: NonNegative = key(REQUIRED, NUMBER, "The factor of the cumulative hazard")
    shape: Positive = key(REQUIRED, PER_TIME, "Its rate of growth")

    def cumulative(self, t: Term, math: Functions) -> Term:
        return self.scale * math.exp(self.shape * t)

    @property
    def smooth(self) -> bool:
        return True


class WeibullDensityDecay(_PowerDecay):
    kind: str = "weibull_density"

    def cumulative(self, t: Term, math: Functions) -> Term:
        return -math.exp(-self.scale * t**self.shape)


class ShortageLaw(Law):
    """The share of customers who accept a wait."""

    kinds: ClassVar[dict[str, type[Law]]] = {}

    @classmethod
    def kind_of(cls, table: Mapping[str, object]) -> object:
        return table.get("kind", "constant" if "fraction" in table else "full")

    def share(self, wait: Term, math: Functions) -> Term:
        """b(wait), between 0 and 1."""
        raise NotImplementedError

    @property
    def urgency(self) -> float | None:
        """One over the wait in which the share falls markedly; None if the wait does not matter."""
        return 0.0


class FullBacklog(ShortageLaw):
    kind: str = "full"

    def share(self, wait: Term, math: Functions) -> Term:
        return 1.0

    @property
    def urgency(self) -> float | None:
        return None


class ConstantBacklog(ShortageLaw):
    kind: str = "constant"
    fraction: Share = key(REQUIRED, NUMBER, "The share of customers who wait")

    def share(self, wait: Term, math: Functions) -> Term:
        return self.fraction

    @property
    def urgency(self) -> float | None:
        return 0.0 if varies(self.fraction) else None


class _ImpatientBacklog(ShortageLaw):
    impatience: NonNegative = key(REQUIRED, PER_TIME, "How fast that share falls with the wait")

    @property
    def urgency(self) -> float | None:
        return 0.0 if varies(self.impatience) else self.impatience


class ReciprocalBacklog(_ImpatientBacklog):
    kind: str = "reciprocal"

    def share(self, wait: Term, math: Functions) -> Term:
        return 1 / (1 + self.impatience * wait)


class ExponentialBacklog(_ImpatientBacklog):
    kind: str = "exponential"

    def share(self, wait: Term, math: Functions) -> Term:
        return math.exp(-self.impatience * wait)
