"""A global bound over several cases, each with a spatial branch and bound of its own."""

import logging
import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

if TYPE_CHECKING:
    from perishopt.solvers.global_bounds.branch_and_bound import GlobalSearch

GAP = 1e-4
_AIM = 0.95 * GAP  # leaves room for the difference between a model and its check
_NODES_AT_A_TIME = 40
_log = logging.getLogger(__name__)


class Bounds:
    """The cases are cut off at `best`, the least objective that is known. Gaps are shares of `size`."""

    def __init__(self, best: float, size: float, holds_the_best: bool) -> None:
        self.best, self.size, self._holds_the_best = best, size, holds_the_best
        self.scales: dict[GlobalSearch, float] = {}  # of each case's objective

    def add(self, problem: Subproblem, start: Vector, unsmoothed: Subproblem | None = None) -> "GlobalSearch":
        from perishopt.solvers.global_bounds.branch_and_bound import Gap, GlobalSearch

        scale = abs(problem.program.objective_factor)
        case = GlobalSearch(problem, start, Gap(_AIM, self.size * scale), unsmoothed)
        self.scales[case] = scale
        return case

    def objective_of(self, case: "GlobalSearch") -> float:
        return case.objective / self.scales[case]

    def _bound_of(self, case: "GlobalSearch") -> float:
        return case.bound / self.scales[case]

    def better_points(self, end: float, tolerance: float) -> Iterator["GlobalSearch"]:
        """Search until the time `end`, and give each case when its point beats the best.

        It always works on the weakest bound, so that this is as good as it can be whenever time runs out.
        """
        while (unfinished := [case for case in self.scales if case.open]) and (left := end - time.monotonic()) > 0:
            case = min(unfinished, key=lambda case: (self._bound_of(case), case.nodes))
            known = self.objective_of(case)
            case.advance(left, _NODES_AT_A_TIME, self.best * self.scales[case])
            place = list(self.scales).index(case)
            _log.debug("case %d: %s after %d nodes, bound %.8g", place, case.status, case.nodes, self._bound_of(case))
            if self.objective_of(case) < min(known, self.best) - tolerance * self.size:
                yield case

    @property
    def bound(self) -> float:
        """The presolve may rule out every case, but not of a region that holds the best point."""
        without_cases = -math.inf if self._holds_the_best else math.inf
        return min(min(map(self._bound_of, self.scales), default=without_cases), self.best)

    @property
    def gap(self) -> float:
        return (self.best - self.bound) / self.size

    @property
    def nodes(self) -> int:
        return sum(case.nodes for case in self.scales)

    def obstacle(self) -> str:
        """Why the gap is not closed."""
        weakest = min(self.scales, key=self._bound_of, default=None)
        if weakest and weakest.gap.below(self.best * self.scales[weakest]) > weakest.objective:
            return "the model has a better point that fails the independent check: the mesh is too coarse there"
        if weakest is None or weakest.finished:
            return "SCIP's tolerances allow no tighter bound"
        return "the time ran out. Allow more" if weakest.open else f"SCIP stopped: {weakest.status}"
