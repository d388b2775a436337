"""What a closed form is, and how it decides whether it applies."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Literal, Protocol, TypeVar

import numpy as np

from perishopt.formulations.closed_forms.reading import Reading
from perishopt.instances.schema import Instance


class NotApplicable(Exception):
    """The closed form has no answer for this instance. Each argument is a reason, without a subject."""


class NoOptimum(NotApplicable):
    """The closed form models the instance, but has no optimum within its own assumptions."""


@dataclass(frozen=True)
class Answer:
    """A formula's own optimum: decisions as `evaluate` takes them, and the objective that it claims."""

    policy: dict[str, Any]
    objective: float
    note: str = ""


class Formula(Protocol):
    def optimum(self) -> Answer: ...


F = TypeVar("F", bound=Formula, covariant=True)


@dataclass(frozen=True)
class ClosedForm(Generic[F]):
    """`read` takes the parameters from an instance. Whatever it leaves unread, the form does not model."""

    name: str
    source: str
    kind: Literal["exact", "published", "repaired"]
    read: Callable[[Reading], F]

    def formula(self, instance: Instance) -> F:
        reading = Reading(instance)
        formula = self.read(reading)
        if objections := reading.objections():
            raise NotApplicable(*objections)
        return formula

    def optimum(self, instance: Instance) -> Answer:
        formula = self.formula(instance)
        try:
            with np.errstate(all="ignore"):
                answer = formula.optimum()
        except ArithmeticError:
            answer = Answer({}, math.nan)
        if not math.isfinite(answer.objective):
            raise NoOptimum("overflows at these values")
        policy = {
            name: level if isinstance(level, str | int) else float(level) for name, level in answer.policy.items()
        }
        return Answer(policy | {"storage": policy.get("storage", "own")}, float(answer.objective), answer.note)
