"""Whether any plan can meet the two shared limits, and if not, the least that would do.

This is Farkas pricing: the limits b are infeasible if Σᵢ min w·uᵢ(x) > w·b for some weights w ≥ 0.
"""

from decimal import ROUND_CEILING, Context

import numpy as np

from perishopt.parallel import Pool
from perishopt.planning.decomposition.dual import LagrangianDual
from perishopt.planning.limits import LIMITS, ROUNDING, ZERO
from perishopt.planning.solution import NoSolution
from perishopt.planning.subproblems.pricing import Pricing
from perishopt.solvers.types import Vector

_BIG_M = (1e6, 1e5, 1e4)  # multipliers this far above the typical ones make an item use as little as it can
_MOST_WEIGHTS = 10


class _SearchFailed(Exception):
    """A search failed, so nothing can be proved."""


class FeasibilityTest:
    """The least use that the items can manage. Each is taken alone, as if its supplier could come at any time."""

    def __init__(self, dual: LagrangianDual, pool: Pool) -> None:
        self.dual, self.items, self.alone, self.pool = dual, dual.items, dual.alone, pool
        self._extremes: dict[int, Vector] = {}

    def infeasibility(self, limits: Vector) -> NoSolution | None:
        """None unless the limits are shown to be too small."""
        given = np.flatnonzero(np.isfinite(limits)).tolist()
        try:
            short = [limit for limit in given if self._lacks(limit, self._extreme(limit)[limit], limits[limit])]
            if len(short) == 1 or (not short and len(given) == 2):
                least = {limit: self._least_beside_the_other(limit, limits) for limit in short or given}
            else:
                least = {limit: self._extreme(limit)[limit] for limit in short}
        except _SearchFailed:
            return None
        if not short and not any(amount > limits[limit] * (1 + 1e-6) for limit, amount in least.items()):
            return None
        asked = " and ".join(f"a {LIMITS[limit]} of {limits[limit]:.10g}" for limit in short or given)
        advice = ("; " if short else ", or else ").join(self._advice(limit, amount) for limit, amount in least.items())
        message = f"No plan fits {asked}{'' if short else ' together'}: {advice}."
        return NoSolution(
            "infeasible", message, least={LIMITS[limit]: float(amount) for limit, amount in least.items()}
        )

    def _is_attained(self, limit: int) -> bool:
        """False if some item only approaches its least use, as its cycle shrinks to nothing."""
        return all(alone.can_avoid[limit] for alone in self.alone if alone.can_vanish)

    def _lacks(self, limit: int, least: float, allowed: float) -> bool:
        return least > allowed * (1 + ROUNDING) or (least >= allowed and not self._is_attained(limit))

    def _advice(self, limit: int, least: float) -> str:
        shown = f"{float(Context(7, ROUND_CEILING).create_decimal_from_float(least * (1 - ROUNDING / 2))):.7g}"
        if least > self._extreme(limit)[limit] * (1 + 1e-6):
            return f"with this {LIMITS[1 - limit]} the {LIMITS[limit]} must be at least {shown}"
        if self._is_attained(limit):
            return f"the least {LIMITS[limit]} that would do is {shown}"
        return f"any {LIMITS[limit]} above {shown} would do"

    def _extreme(self, limit: int) -> Vector:
        """Both uses, where that of one limit is least."""
        if limit not in self._extremes:
            self._extremes[limit] = self._least_use(np.eye(len(LIMITS))[limit])
        return self._extremes[limit]

    def _least_beside_the_other(self, limit: int, limits: Vector) -> float:
        """The least use of one limit while the other holds, by dichotomic search along the uses' Pareto front."""
        other = 1 - limit
        over = self._extreme(limit)
        if over[other] <= limits[other] * (1 + ROUNDING):
            return over[limit]
        under, least = self._extreme(other), over[limit]
        for _ in range(_MOST_WEIGHTS):
            weights = np.abs(over - under)[::-1]
            if weights[other] <= 1e-9 * under[limit] * (weights[limit] > 0):
                break
            point = self._least_use(weights)
            least = max(least, (weights @ point - weights[other] * limits[other]) / weights[limit])
            if weights @ point >= weights @ under * (1 - 1e-7):
                break
            over, under = (point, under) if point[other] > limits[other] else (over, point)
        return least

    def _least_use(self, weights: Vector) -> Vector:
        """The summed use of the policies with the least weighted use."""
        indices = [index for index, alone in enumerate(self.alone) if not alone.can_vanish]
        solved = self._minimise_use(indices, weights)
        if any(pricing.status not in ("optimal", "unbounded") for pricing in solved):
            raise _SearchFailed
        found = zip(indices, solved, strict=True)
        self.dual.add_columns((index, own.columns[0]) for index, own in found if index not in self.dual.supplier_of)
        return sum((pricing.columns[0].use for pricing in solved), ZERO)

    def _minimise_use(self, indices: list[int], weights: Vector) -> list[Pricing]:
        """min w·u(x), as the pricing subproblem at the largest multiple of w that each search can cope with."""
        solved: dict[int, Pricing] = {}
        for factor in _BIG_M:
            todo = [index for index in indices if index not in solved or solved[index].status == "failed"]
            tasks = [(self.items[i], factor * _typical_multipliers(self.alone[i], weights)) for i in todo]
            solved |= zip(todo, self.dual.search(tasks, self.pool), strict=True)
        return [solved[index] for index in indices]


def _typical_multipliers(alone: Pricing, weights: Vector) -> Vector:
    typical = float(weights @ alone.typical_use)
    return weights * ((alone.typical_gross or 1.0) / typical if typical else 0.0)
