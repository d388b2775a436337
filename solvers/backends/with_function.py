"""A solver that is a Python function. It takes an `NLP`, and returns a point or an `Answer`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from perishopt.solvers.backends.compact import Compact, OnCompact
from perishopt.solvers.backends.configured import Configured, Options, refused
from perishopt.solvers.backends.derivatives import Derivatives, first_derivatives, second_derivatives
from perishopt.solvers.errors import SolverUnavailable
from perishopt.solvers.local.attempt import Attempt, Claim, Stopwatch
from perishopt.solvers.types import Vector


class NLP:
    """Minimise `objective(x)` subject to `lower <= x <= upper` and `row_lower <= constraints(x) <= row_upper`.

    An open side is infinite, and an equation has equal sides. `start` lies within the bounds on `x`.
    `time_limit` is in seconds, and may be infinite. The derivatives are exact.
    """

    def __init__(self, compact: Compact, derivatives: Derivatives, start: Vector, time_limit: float) -> None:
        self.lower: Vector = compact.lower.copy()
        self.upper: Vector = compact.upper.copy()
        self.row_lower: Vector = compact.row_lower.copy()
        self.row_upper: Vector = compact.row_upper.copy()
        self.start: Vector = start.copy()
        self.time_limit: float = time_limit
        self._derivatives = derivatives

    def objective(self, x: ArrayLike) -> float:
        """The value to minimise."""
        return self._derivatives.objective(_vector(x, len(self.lower), "x"))

    def gradient(self, x: ArrayLike) -> Vector:
        """The gradient of the objective."""
        return self._derivatives.gradient(_vector(x, len(self.lower), "x"))

    def constraints(self, x: ArrayLike) -> Vector:
        """The value of each row."""
        return self._derivatives.constraints(_vector(x, len(self.lower), "x"))

    def jacobian(self, x: ArrayLike) -> sparse.csr_array:
        """The rows' first derivatives. The pattern of the matrix is the same at every point."""
        return self._derivatives.jacobian_matrix(_vector(x, len(self.lower), "x"))

    def hessian(self, x: ArrayLike, multipliers: ArrayLike, objective_weight: float = 1.0) -> sparse.csr_array:
        """Both triangles of the Hessian of `objective_weight * objective(x) + multipliers @ constraints(x)`."""
        weights = _vector(multipliers, len(self.row_lower), "multipliers")
        return self._derivatives.hessian_matrix(_vector(x, len(self.lower), "x"), weights, objective_weight)


@dataclass(frozen=True)
class Answer:
    """A solver's point `x`, with its `claim`: `converged`, `infeasible` or `failed`. A bare point claims the first."""

    x: ArrayLike
    claim: Claim = "converged"
    iterations: int | None = None
    message: str = ""


def configure(function: Callable[..., object], options: Options, verbose: bool) -> Configured:
    """The options are the function's keyword arguments."""
    try:
        inspect.signature(function).bind(None, **options)
    except TypeError as error:
        if options:
            raise refused("the function", error) from None
        raise SolverUnavailable(f"solver: the function must take the problem as its one argument ({error}).") from None
    solve = partial(_solve, partial(function, **options))
    return Configured(OnCompact(solve), options, (first_derivatives, second_derivatives))


def _solve(function: Callable[[NLP], object], compact: Compact, start: Vector, seconds: float) -> Attempt:
    derivatives = Derivatives(compact)
    problem = NLP(compact, derivatives, start, seconds)
    with Stopwatch() as stopwatch:
        returned = function(problem)
    answer = returned if isinstance(returned, Answer) else Answer(returned)  # type: ignore[arg-type]
    try:
        point = _vector(answer.x, len(start), "its point")
    except (ValueError, TypeError) as error:
        raise SolverUnavailable(f"solver: the function must return a point or an Answer: {error}") from None
    if answer.claim not in get_args(Claim) or not isinstance(answer.iterations, Integral | None):
        claims = ", ".join(get_args(Claim))
        raise SolverUnavailable(f"solver: an Answer's claim is one of {claims}, and its iterations a whole number.")
    counts = derivatives.evaluations
    return Attempt(answer.claim, point, str(answer.message), answer.iterations, evaluations=counts, time=stopwatch)


def _vector(values: ArrayLike, size: int, name: str) -> Vector:
    vector = np.asarray(values, dtype=float)
    if vector.shape != (size,):
        raise ValueError(f"{name} must have the shape ({size},), not {vector.shape}.")
    return vector
