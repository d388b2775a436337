"""What every back end takes and returns."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Literal

from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

FEASIBLE = 1e-7  # the largest scaled violation that we accept from a solver
CLEARLY_INFEASIBLE = 1e-4  # a least violation above this is not put down to a solver's inaccuracy
Claim = Literal["converged", "infeasible", "failed"]


@dataclass(frozen=True)
class Attempt:
    """One local solve. `claim` is the solver's word; `Subproblem.judge` is ours."""

    claim: Claim
    point: Vector
    message: str = ""
    iterations: int | None = None
    multipliers: Vector | None = None  # of the kept rows, if the back end gives them


class OutOfTime(Exception):
    """The deadline has passed."""


class Deadline:
    """The moment at which a time limit runs out."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = inf if seconds is None else time.monotonic() + seconds

    def remaining(self) -> float:
        """Seconds left, which may be infinite. Raises `OutOfTime` if there are none."""
        left = self._end - time.monotonic()
        if left <= 0:
            raise OutOfTime
        return left


# (problem, starting point, seconds allowed) -> attempt
Backend = Callable[[Subproblem, Vector, float], Attempt]
