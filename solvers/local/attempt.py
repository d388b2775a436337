"""What every back end takes and returns."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import Literal, NamedTuple, Self

from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

FEASIBLE = 1e-7  # the largest scaled violation that we accept from a solver
CLEARLY_INFEASIBLE = 1e-4  # a least violation above this is not put down to a solver's inaccuracy
Claim = Literal["converged", "infeasible", "failed"]


class Evaluations(NamedTuple):
    """How often a solver asked for the objective, its gradient and the Lagrangian's Hessian. None if not known."""

    objective: int | None = None
    gradient: int | None = None
    hessian: int | None = None


class Stopwatch:
    """The wall time and the processor time of a `with` block, with that of the programs which it waited for."""

    seconds = cpu_seconds = 0.0

    def __enter__(self) -> Self:
        self._cpu, self._wall = _cpu_time(), time.perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        self.seconds, self.cpu_seconds = time.perf_counter() - self._wall, _cpu_time() - self._cpu


def _cpu_time() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


@dataclass(frozen=True)
class Attempt:
    """One local solve. `claim` is the solver's word; `Subproblem.judge` is ours."""

    claim: Claim
    point: Vector
    message: str = ""
    iterations: int | None = None
    multipliers: Vector | None = None  # of the kept rows, if the back end gives them
    evaluations: Evaluations = field(default_factory=Evaluations)
    time: Stopwatch | None = None  # of the solver alone, if the back end does work of its own around it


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
