"""The laws of parameters that are drawn afresh for each cycle."""

from collections.abc import Collection, Mapping
from typing import Annotated, ClassVar, Self

from pydantic import BeforeValidator, model_validator

from perishopt.instances.errors import brief
from perishopt.instances.fields import Amounts, Number, Positive, as_number
from perishopt.instances.laws import Law


class RandomLaw(Law):
    """A probability law on a bounded range."""

    kinds: ClassVar[dict[str, type[Law]]] = {}

    @classmethod
    def kind_of(cls, table: Mapping[str, object]) -> object:
        return table.get("kind", "values" if "values" in table else None)

    @classmethod
    def built_in(cls) -> bool:
        return cls.__module__ == __name__

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value that can be drawn."""
        raise NotImplementedError


class ContinuousLaw(RandomLaw):
    """A law with a density between `min` and `max`. If they are equal, that value is always drawn."""

    min: Number
    max: Number

    @property
    def ends(self) -> tuple[float, float]:
        return self.min, self.max

    @model_validator(mode="after")
    def _ends_are_in_order(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g}). Swap them.")
        return self


class Uniform(ContinuousLaw):
    kind: str = "uniform"


class Beta(ContinuousLaw):
    kind: str = "beta"
    a: Positive
    b: Positive
    min: Number = 0.0
    max: Number = 1.0


class Normal(ContinuousLaw):
    """A normal law that is cut off at both ends. `mean` and `deviation` are those before the cut."""

    kind: str = "normal"
    mean: Number
    deviation: Positive


class Triangular(ContinuousLaw):
    kind: str = "triangular"
    mode: Number

    @model_validator(mode="after")
    def _mode_is_inside(self) -> Self:
        if self.mode < self.min or self.mode > self.max:
            raise ValueError(f"mode ({self.mode:g}) must lie between min ({self.min:g}) and max ({self.max:g}).")
        return self


def _numbers_in(values: object) -> tuple[float, ...]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Collection) or not len(values):
        raise ValueError(f"must be a list of numbers such as [0.1, 0.3, 0.6], not {brief(values)}.")
    return tuple(map(as_number, values))


class Discrete(RandomLaw):
    """A list of values, each drawn in proportion to its weight."""

    kind: str = "values"
    values: Annotated[tuple, BeforeValidator(_numbers_in)]
    weights: Amounts | None = None

    @property
    def outcomes(self) -> dict[float, float]:
        """The probability of each value that can be drawn."""
        weights = self.weights or (1.0,) * len(self.values)
        found: dict[float, float] = {}
        for value, weight in zip(self.values, weights, strict=True):
            if weight:
                found[value] = found.get(value, 0.0) + weight / sum(weights)
        return found

    @property
    def ends(self) -> tuple[float, float]:
        return min(self.outcomes), max(self.outcomes)

    @model_validator(mode="after")
    def _weights_fit(self) -> Self:
        if self.weights is not None and len(self.weights) != len(self.values):
            raise ValueError(f"has {len(self.values)} values and {len(self.weights)} weights. Give each value one.")
        if self.weights is not None and not any(self.weights):
            raise ValueError("the weights are all 0. Give some value a weight above 0.")
        return self
