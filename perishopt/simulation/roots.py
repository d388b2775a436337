"""The root of a gap in one decision, for many policies at once."""

import math
from collections.abc import Callable, Collection

import numpy as np

from perishopt.simulation.numerics import MOST_STEPS, Amount, Array, find_root
from perishopt.simulation.policies import Policies, flattened

# From some policies, a value of the decision for each, and their rows among all: the gap, and a guess at its slope.
Gap = Callable[[Policies, Array, Array | None], tuple[Array, Amount]]
_FEW = 24  # policies, up to which it does not pay to pick some out
_ROUGH, _ROUGH_STEPS = 1e-5, 40  # a root to a rough tolerance is not worth more steps


class RootSearch:
    """With `is_costly`, a gap is worked out once for equal policies, and no more for those that have settled.

    Without `exact_slopes`, the secant method takes over after the first step.
    """

    def __init__(self, tolerance: float, exact_slopes: bool, is_costly: bool) -> None:
        self.tolerance, self.exact_slopes, self.is_costly = tolerance, exact_slopes, is_costly

    def __call__(
        self, gap: Gap, policies: Policies, start: Array, low: Amount, high: Amount, ignored: Collection[str] = ()
    ) -> Array:
        """The gap rises with the decision. It does not depend on those that are `ignored`."""
        columns = [start, low, high, *(levels for name, levels in policies.items() if name not in ignored)]
        shape = np.broadcast_shapes(*map(np.shape, columns))
        if not self.is_costly or math.prod(shape) <= _FEW:
            return self._steps(lambda level: gap(policies, level, None), start, low, high, MOST_STEPS)
        table = np.stack([flattened(column, shape) for column in columns], 1, dtype=float)
        _, distinct, copies = np.unique(table.view(f"V{table.strides[0]}").ravel(), True, True)
        few = Policies({name: flattened(_cut_to(shape, each), shape)[distinct] for name, each in policies.items()})
        levels, values, slopes = np.full((3, len(distinct)), np.nan)

        def where_moved(level: Array) -> tuple[Array, Amount]:
            if len(rows := np.flatnonzero((level != levels) & ~np.isnan(level))):
                levels[rows] = level[rows]
                values[rows], slopes[rows] = gap(few.take(rows), level[rows], rows)
            return values.copy(), slopes.copy()

        steps = _ROUGH_STEPS if self.tolerance >= _ROUGH else MOST_STEPS
        first, lowest, highest = table[distinct, :3].T
        return self._steps(where_moved, first, lowest, highest, steps)[copies].reshape(shape)

    def _steps(
        self, gap: Callable[[Array], tuple[Array, Amount]], start: Array, low: Amount, high: Amount, steps: int
    ) -> Array:
        return find_root(gap, start, low, high, self.tolerance, not self.exact_slopes, steps)


def _cut_to(shape: tuple[int, ...], levels: Array) -> Array:
    """With only the first entry along each axis that the shape lacks."""
    levels = np.array(levels, ndmin=len(shape), copy=None)
    sizes = (1,) * (levels.ndim - len(shape)) + shape
    return levels[tuple(slice(size) for size in sizes)].reshape(np.minimum(levels.shape, sizes)[-len(shape) :])
