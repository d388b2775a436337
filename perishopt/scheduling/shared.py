"""The decisions that all cycles share, as a box for the global search."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache

import numpy as np

from perishopt.engine.problem import DEFAULT_STARTS
from perishopt.instances.equations.trees import Control
from perishopt.solvers.global_search.box import Box, Range
from perishopt.solvers.global_search.method import BoxSearch, Effort, Evaluate
from perishopt.solvers.global_search.optima import Optimum
from perishopt.solvers.global_search.values import Values
from perishopt.solvers.local.multistart import Multistart
from perishopt.solvers.types import Vector

Decisions = dict[str, float]
Worth = tuple[float, float, float, float, float]  # the fields of `Values`, for one point

# Each point costs a shortest path. With steps that is quick, and each path has an optimum of its own.
_LEVELS, _EFFORT = 8, Effort(sample=16, largest_sample=64, joint_moves=32, starts=4, local_solves=40)
_ON_STEPS = 3
_REDUCED, _COULD_WIN = 0.5, 0.01


class SharedDecisions:
    """`worth` evaluates the best rough path under some decisions, and `solve_from` lets them move from there."""

    def __init__(
        self,
        controls: Mapping[str, Control],
        multistart: Multistart,
        on_steps: bool,
        worth: Callable[[Decisions], Worth],
        solve_from: Callable[[Decisions], Optimum | None],
    ) -> None:
        self._fixed = {name: control.lowest for name, control in controls.items()}
        free, factor = {n: c for n, c in controls.items() if c.lowest < c.highest}, _ON_STEPS if on_steps else 1
        box = Box({name: Range.between(c.lowest, c.highest, factor * _LEVELS, c.integer) for name, c in free.items()})
        effort, rng = _EFFORT.times(factor * multistart.starts / DEFAULT_STARTS), np.random.default_rng(multistart.seed)
        self.search = BoxSearch(box, effort, rng, _REDUCED, _COULD_WIN / factor, subdivisions=1)
        self._worth = cache(lambda *point: worth(self._decisions(point)))
        self._solve_from = solve_from

    def point_of(self, decisions: Mapping[str, float]) -> Vector:
        return np.array([decisions[name] for name in self.search.box.names], dtype=float)

    def _decisions(self, point: tuple[float, ...]) -> Decisions:
        return self._fixed | dict(zip(self.search.box.names, point, strict=True))

    def run(self) -> None:
        steps = self.search.steps()
        answer: Values | list[Optimum] | None = None
        with suppress(StopIteration):
            while True:
                request = steps.send(answer)
                points = request.points.tolist()
                if isinstance(request, Evaluate):
                    answer = Values(*np.array([self._worth(*point) for point in points]).T)
                else:
                    answer = list(filter(None, (self._solve_from(self._decisions(point)) for point in points)))
