"""Whether any plan can meet the shared limits, and if not, the least that would do."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

import numpy as np

from perishopt.parallel import Pool
from perishopt.planning.items import LIMITS, ROUNDING, Good, Option
from perishopt.planning.pricing import Reply, reply
from perishopt.simulation.numerics import Array

_OVERRIDING = (1e6, 1e5, 1e4)  # charges this far above an item's own costs make it use as little as it can
_MOST_TRADES = 10


@dataclass(frozen=True)
class Shortfall:
    message: str
    least: dict[str, float]


class _Unknown(Exception):
    """A search failed, so nothing can be proved."""


class Floors:
    """The least use of each item. `options` collects the policies that were found on the way."""

    def __init__(self, goods: Sequence[Good], alone: Sequence[Reply], pool: Pool) -> None:
        self.goods, self.alone, self.pool = goods, alone, pool
        self.options: list[tuple[int, Option]] = []
        self._ends: dict[int, Array] = {}

    def shortfall(self, limits: Array) -> Shortfall | None:
        """None unless the limits are shown to be too small."""
        given = np.flatnonzero(np.isfinite(limits)).tolist()
        try:
            short = [limit for limit in given if self._lacks(limit, self._end(limit)[limit], limits[limit])]
            if len(short) == 1 or (not short and len(given) == 2):
                least = {limit: self._least_beside_the_other(limit, limits) for limit in short or given}
            else:
                least = {limit: self._end(limit)[limit] for limit in short}
        except _Unknown:
            return None
        if not short and not any(amount > limits[limit] * (1 + 1e-6) for limit, amount in least.items()):
            return None
        asked = " and ".join(f"a {LIMITS[limit]} of {limits[limit]:.10g}" for limit in short or given)
        advice = ("; " if short else ", or else ").join(self._advice(limit, amount) for limit, amount in least.items())
        message = f"No plan fits {asked}{'' if short else ' together'}: {advice}."
        return Shortfall(message, {LIMITS[limit]: float(amount) for limit, amount in least.items()})

    def _reached(self, limit: int) -> bool:
        """False if some item only approaches its least use, as its cycle shrinks to nothing."""
        return all(alone.goes_without[limit] for alone in self.alone if alone.vanishes)

    def _lacks(self, limit: int, least: float, allowed: float) -> bool:
        return least > allowed * (1 + ROUNDING) or (least >= allowed and not self._reached(limit))

    def _advice(self, limit: int, least: float) -> str:
        shown = f"{float(Context(7, ROUND_CEILING).create_decimal_from_float(least * (1 - ROUNDING / 2))):.7g}"
        if least > self._end(limit)[limit] * (1 + 1e-6):
            return f"with this {LIMITS[1 - limit]} the {LIMITS[limit]} must be at least {shown}"
        if self._reached(limit):
            return f"the least {LIMITS[limit]} that would do is {shown}"
        return f"any {LIMITS[limit]} above {shown} would do"

    def _end(self, limit: int) -> Array:
        if limit not in self._ends:
            self._ends[limit] = self._total(np.eye(2)[limit])
        return self._ends[limit]

    def _least_beside_the_other(self, limit: int, limits: Array) -> float:
        """Follow the trade-off between the two uses to where the other limit is just met."""
        other = 1 - limit
        over = self._end(limit)
        if over[other] <= limits[other] * (1 + ROUNDING):
            return over[limit]
        under, least = self._end(other), over[limit]
        for _ in range(_MOST_TRADES):
            weights = np.abs(over - under)[::-1]
            if weights[other] <= 1e-9 * under[limit] * (weights[limit] > 0):
                break
            point = self._total(weights)
            least = max(least, (weights @ point - weights[other] * limits[other]) / weights[limit])
            if weights @ point >= weights @ under * (1 - 1e-7):
                break
            over, under = (point, under) if point[other] > limits[other] else (over, point)
        return least

    def _total(self, weights: Array) -> Array:
        """The summed use of the policies with the least weighted use."""
        indices = [index for index, alone in enumerate(self.alone) if not alone.vanishes]
        replies = self.pool.map(_frugal, [(self.goods[index], self.alone[index], weights) for index in indices])
        if any(answer.status not in ("optimal", "unbounded") for answer in replies):
            raise _Unknown
        self.options += [(index, answer.options[0]) for index, answer in zip(indices, replies, strict=True)]
        return sum((answer.options[0].use for answer in replies), np.zeros(2))


def _frugal(task: tuple[Good, Reply, Array]) -> Reply:
    """Search an item at the highest overriding prices that the search can cope with."""
    good, alone, weights = task
    usual = float(weights @ alone.usual_use)
    for factor in _OVERRIDING:
        answer = reply((good, weights * (factor * (alone.usual_gross or 1.0) / usual if usual else 0.0)))
        if answer.status != "failed":
            break
    return answer
