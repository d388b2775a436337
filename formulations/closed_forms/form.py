"""What a closed form is, and how it decides whether it applies."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Literal, Protocol, TypeVar

import numpy as np

from perishopt.formulations.closed_forms.parameters import Parameters
from perishopt.formulations.closed_forms.terms import beyond_numbers
from perishopt.instances.schema import Instance


class NotApplicable(Exception):
    """The closed form has no answer for this instance. Each argument is a reason, without a subject."""


class NoOptimum(NotApplicable):
    """The closed form models the instance, but has no optimum within its own assumptions."""


@dataclass(frozen=True)
class Optimum:
    """The optimum of a formula, with the objective that the formula claims for it."""

    decisions: dict[str, float]
    objective: float
    note: str = ""
    storage: str = "own"

    @property
    def policy(self) -> dict[str, float | str]:
        """The decisions and the storage, as `evaluate` takes them."""
        return {**self.decisions, "storage": self.storage}


class Formula(Protocol):
    def optimum(self) -> Optimum: ...


F = TypeVar("F", bound=Formula, covariant=True)


@dataclass(frozen=True)
class ClosedForm(Generic[F]):
    """A named formula. `read` takes its parameters from an instance; it does not apply if a key is left unread."""

    name: str
    source: str
    kind: Literal["exact", "published", "repaired"]
    read: Callable[[Parameters], F]

    def formula(self, instance: Instance) -> F:
        if beyond := beyond_numbers(instance):
            raise NotApplicable(*(f"does not model {part}" for part in beyond))
        parameters = Parameters(instance)
        formula = self.read(parameters)
        if unmet := parameters.unmet_assumptions():
            raise NotApplicable(*unmet)
        return formula

    def optimum(self, instance: Instance) -> Optimum:
        formula = self.formula(instance)
        try:
            with np.errstate(all="ignore"):
                optimum = formula.optimum()
        except ArithmeticError:
            optimum = Optimum({}, math.nan)
        if not math.isfinite(optimum.objective):
            raise NoOptimum("overflows at these values")
        plain = {name: level if isinstance(level, int) else float(level) for name, level in optimum.decisions.items()}
        return replace(optimum, decisions=plain, objective=float(optimum.objective))
