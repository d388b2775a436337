"""A subproblem without its pinned variables and its unbounded or constant rows, which many solvers handle badly."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from itertools import compress
from typing import TypeVar

import casadi as ca
import numpy as np

from perishopt.solvers.interrupts import keeping_interrupts
from perishopt.solvers.local.attempt import Attempt, Stopwatch
from perishopt.solvers.local.multistart import FEASIBLE
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

TIMED_OUT = "time limit reached"
_MOST_SETUPS = 32
Setup = TypeVar("Setup")


class Compact:
    """minimise f(x, p) subject to bounds on x and g(x, p), where `p` includes the pinned variables."""

    def __init__(self, problem: Subproblem) -> None:
        self.problem = problem
        self.free = problem.lower < problem.upper
        bounded = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
        self.rows = [row for row in problem.kept if bounded[row]]
        varying = self.setup("varying rows", self._varying_rows)  # Uno crashes on a row without a derivative
        self.constant_rows, self.rows = sorted(set(self.rows) - set(varying)), varying
        self.lower, self.upper = problem.lower[self.free], problem.upper[self.free]
        self.row_lower, self.row_upper = problem.row_lower[self.rows], problem.row_upper[self.rows]
        self.inputs = np.append(problem.inputs, problem.lower[~self.free])

    def _varying_rows(self) -> list[int]:
        symbols = self.symbols()
        return list(compress(self.rows, ca.which_depends(symbols["g"], symbols["x"], 1, True)))

    def breaks_a_constant_row(self, point: Vector) -> bool:
        if not self.constant_rows:
            return False
        excess = self.problem.excess(self.problem.evaluate(point[None])[1][0])
        return not np.abs(excess[self.constant_rows]).max() <= FEASIBLE

    def symbols(self) -> dict[str, ca.SX]:
        """`x`, `p`, `f` and `g`, as `casadi.nlpsol` takes them."""
        program = self.problem.program
        free, pinned = (program.x[np.flatnonzero(mask).tolist(), 0] for mask in (self.free, ~self.free))
        rows = program.g[self.rows, 0]
        return {"x": free, "p": ca.vertcat(program.p, pinned), "f": ca.densify(program.f), "g": ca.densify(rows)}

    def setup(self, owner: Hashable, make: Callable[[], Setup]) -> Setup:
        """What `make` returns, kept for problems that differ from this one only in their numbers."""
        kept = self.problem.program.solvers.setdefault("compact", {})
        key = (owner, self.free.tobytes(), tuple(self.rows))
        if key not in kept:
            if len(kept) >= _MOST_SETUPS:
                kept.clear()
            kept[key] = make()
        return kept[key]

    def for_all_starts(self, owner: Hashable, make: Callable[[], Setup]) -> Setup:
        """What `make` returns, kept for as long as the problem's numbers stay the same."""
        latest: list[tuple[Subproblem, Setup]] = self.setup(owner, list)
        if not latest or latest[0][0] is not self.problem:
            latest[:] = [(self.problem, make())]
        return latest[0][1]

    def expand(self, values: Vector) -> Vector:
        """The subproblem's point, given the values of the free variables."""
        point = self.problem.lower.copy()
        point[self.free] = values
        return point


@dataclass(frozen=True)
class OnCompact:
    """The back end for a function that solves a `Compact` and sees only its free variables."""

    solve: Callable[[Compact, Vector, float], Attempt]

    def __call__(self, problem: Subproblem, start: Vector, seconds: float) -> Attempt:
        compact = Compact(problem)
        if not compact.free.any():
            feasible = problem.judge(problem.lower)[1] <= FEASIBLE
            return Attempt("converged" if feasible else "infeasible", problem.lower, "no free variable", 0)
        start = np.clip(start, problem.lower, problem.upper)
        with np.errstate(all="ignore"), keeping_interrupts():
            if compact.breaks_a_constant_row(start):
                return Attempt("infeasible", start, "a row without free variables is not met", 0)
            with Stopwatch() as stopwatch:
                attempt = self.solve(compact, start[compact.free], seconds)
        return replace(attempt, point=compact.expand(attempt.point), time=attempt.time or stopwatch)
