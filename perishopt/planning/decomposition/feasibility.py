"""Whether any plan can meet the shared limits, and if not, the least that would do.

This is Farkas pricing: the limits b are infeasible if Σᵢ min w·uᵢ(x) > w·b for some weights w ≥ 0.
"""

from decimal import ROUND_CEILING, Context

import numpy as np
from scipy.optimize import linprog

from perishopt.parallel import Pool
from perishopt.planning.decomposition.dual import LagrangianDual
from perishopt.planning.limits import LIMITS, ROUNDING, ZERO
from perishopt.planning.solution import NoSolution
from perishopt.planning.subproblems.pricing import Pricing
from perishopt.solvers.types import Vector

_BIG_M = (1e6, 1e5, 1e4)  # multipliers this far above the typical ones make an item use as little as it can
_MOST_CUTS = 10  # for each other limit
_STEEPEST = 1e4  # the rate at which one use is traded for another, relative to their sizes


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
            # With several limits short, each must grow whatever the others do.
            others = {limit: [own for own in given if own != limit and len(short) < 2] for limit in short or given}
            least = {limit: self._least_beside_the_others(limit, own, limits) for limit, own in others.items()}
        except _SearchFailed:
            return None
        if not short and not any(amount > limits[limit] * (1 + 1e-6) for limit, amount in least.items()):
            return None
        asked = " and ".join(f"a {LIMITS[limit]} of {limits[limit]:.10g}" for limit in short or given)
        least = {limit: amount for limit, amount in least.items() if amount < np.inf}
        ways = [self._advice(limit, amount, others[limit]) for limit, amount in least.items()]
        advice = ("; " if short else ", or else ").join(ways) or "more than one of the limits must be raised"
        message = f"No plan fits {asked}{'' if short else ' together'}: {advice}."
        return NoSolution(
            "infeasible", message, least={LIMITS[limit]: float(amount) for limit, amount in least.items()}
        )

    def _is_attained(self, limit: int) -> bool:
        """False if some item only approaches its least use, as its cycle shrinks to nothing."""
        return all(alone.can_avoid[limit] for alone in self.alone if alone.can_vanish)

    def _lacks(self, limit: int, least: float, allowed: float) -> bool:
        return least > allowed * (1 + ROUNDING) or (least >= allowed and not self._is_attained(limit))

    def _advice(self, limit: int, least: float, others: list[int]) -> str:
        shown = f"{float(Context(7, ROUND_CEILING).create_decimal_from_float(least * (1 - ROUNDING / 2))):.7g}"
        if least > self._extreme(limit)[limit] * (1 + 1e-6):
            held = " and ".join(LIMITS[other] for other in others)
            return f"with this {held} the {LIMITS[limit]} must be at least {shown}"
        if self._is_attained(limit):
            return f"the least {LIMITS[limit]} that would do is {shown}"
        return f"any {LIMITS[limit]} above {shown} would do"

    def _extreme(self, limit: int) -> Vector:
        """All uses, where that of one limit is least."""
        if limit not in self._extremes:
            self._extremes[limit] = self._least_use(np.eye(len(LIMITS))[limit])
        return self._extremes[limit]

    def _least_beside_the_others(self, limit: int, others: list[int], limits: Vector) -> float:
        """The least use of one limit while the others hold, by Kelley's cutting planes. Infinite if they cannot hold.

        For any μ ≥ 0 it is at least min (u_limit + μ·(u_others − b_others)), and each use that is found cuts that dual.
        """
        first, room = self._extreme(limit), limits[others] * (1 + ROUNDING)
        if (first[others] <= room).all():
            return first[limit]
        points, least = [first, *map(self._extreme, others)], first[limit]
        sizes = np.maximum(np.max(points, axis=0), 1e-300)
        for _ in range(_MOST_CUTS * len(others)):
            scaled = np.array(points) / sizes
            cuts = np.column_stack([np.ones(len(points)), room / sizes[others] - scaled[:, others]])
            bounds = [(None, None), *[(0, _STEEPEST)] * len(others)]
            master = linprog(-np.eye(len(bounds))[0], cuts, scaled[:, limit], bounds=bounds)
            if not master.success or master.x[0] <= least / sizes[limit] + 1e-7:
                break
            weights = np.zeros(len(LIMITS))
            weights[limit], weights[others] = 1.0, master.x[1:] * sizes[limit] / sizes[others]
            points.append(self._least_use(weights))
            least = max(least, weights @ points[-1] - weights[others] @ limits[others])
        # If some blend of the points kept the other limits, it would use no more of this one than the largest of them.
        return least if least <= max(point[limit] for point in points) * (1 + 1e-6) else np.inf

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
