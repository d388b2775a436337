"""Turn a choice of options into a plan that meets the shared limits exactly.

With each item's case held, what is left is one smooth NLP. Its multipliers are the prices at
which the items are searched next, and the plan's shadow prices.
"""

import logging
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from perishopt.engine.compiled import LOCK, compiled_for
from perishopt.parallel import Pool
from perishopt.planning.blocks import Frame, across_borders, frame, judge, layout_of
from perishopt.planning.items import FREE, ROUNDING, TOLERANCE, Choice, Good, Option
from perishopt.planning.decomposition.block_angular import Group, Solution, Stack
from perishopt.simulation.numerics import Array

_MOST_ATTEMPTS, _MOST_REFINEMENTS, _MOST_MOVES = 8, 4, 12
_PENALTY = 1e3  # for exceeding a limit, relative to the items' own scale of prices
_SLACK = 1e-5  # the share of a limit that is added to measure its shadow price
_FEW = 50  # so few items that one of them on a border can decide a shadow price
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Polished:
    prices: Array
    choice: Choice | None = None  # checked item by item, though it may not fit
    within_limits: bool = True  # as far as the model can tell


@dataclass(frozen=True)
class Polisher:
    goods: Sequence[Good]
    limits: Array
    pool: Pool
    progress: bool = False

    def prices_with_any_cycles(self, options: Sequence[Option]) -> Polished | None:
        """The prices if numbers of cycles did not have to be whole."""
        joined = self._join(options, self._frames(options, range(len(options)), whole_cycles=False))
        solution = joined.descend(self.limits) if joined else None
        return (
            Polished(joined.prices(solution), None, joined.fits(solution, self.limits)) if joined and solution else None
        )

    def polish(self, options: Sequence[Option], held: Collection[int] = ()) -> Polished | None:
        """Options that are `held` or not settled stay as they are, as do any whose polish the check keeps refusing.

        None if the solver fails.
        """
        given, options, error = options, list(options), FREE
        moving = [index for index in range(len(options)) if index not in held]
        # The model's use may be off by its accuracy. A long table allows for that, to spare a second attempt.
        margin = ROUNDING if len(options) <= _FEW else TOLERANCE / 5
        for attempt in range(_MOST_ATTEMPTS):
            before, target = Choice(options).use, self.limits * (1 - margin) - error
            joined = self._join(options, self._frames(options, moving, whole_cycles=True))
            solution = joined.descend(target) if joined else None
            if joined is None or solution is None:
                return None
            tasks = [
                (self.goods[index], options[index], joined.stack.frames[at].keys[joined.cases[at]], solution.points[at])
                for at, index in enumerate(joined.order)
            ]
            verdicts = dict(zip(joined.order, self.pool.map(judge, tasks, self.progress and "Checking"), strict=True))
            refused = {i for i, v in verdicts.items() if v is None or (not v.accurate and attempt >= _MOST_REFINEMENTS)}
            moving = [index for index in moving if index not in refused]
            for index, verdict in verdicts.items():
                options[index] = given[index] if verdict is None or index in refused else verdict.option
            choice, within = Choice(list(options)), joined.fits(solution, self.limits)
            accurate = all(verdict and verdict.accurate for verdict in verdicts.values())
            cramped = any(verdict and verdict.cramped for verdict in verdicts.values())
            _log.debug(
                "polish %d: loss %.12g, use %s, prices %s", attempt, choice.loss, choice.use, joined.prices(solution)
            )
            if accurate and not cramped and choice.fits(self.limits):
                prices, shadow = joined.margins(solution, target)
                return Polished(prices, Choice(options, shadow))
            if accurate and not within and not (choice.use < 0.9 * before)[choice.use > self.limits].any():
                return Polished(joined.prices(solution), choice, within_limits=False)
            # Where the simulator counts more use than the model, aim lower by a little more than that.
            error = error + (1.1 + attempt) * np.maximum(choice.use - self.limits, 0.0) * (accurate and within)
        return None

    def _frames(self, options: Sequence[Option], moving: Collection[int], whole_cycles: bool) -> dict[int, Frame]:
        indices = [index for index in moving if options[index].settled]
        tasks = [(self.goods[index], options[index], whole_cycles) for index in indices]
        frames = self.pool.map(frame, tasks, self.progress and "Fitting the limits")
        return {index: found for index, found in zip(indices, frames, strict=True) if found}

    def _join(self, options: Sequence[Option], frames: dict[int, Frame]) -> "_Joined | None":
        threads = min(self.pool.size, os.cpu_count() or 1)
        return _Joined(self.goods, options, frames, self.limits, threads) if frames else None


class _Joined:
    """A `Stack` of the items that have frames, with its scales and each item's present case."""

    def __init__(
        self, goods: Sequence[Good], options: Sequence[Option], frames: dict[int, Frame], limits: Array, threads: int
    ) -> None:
        layouts = {index: layout_of(goods[index], options[index]) for index in frames}
        alike: dict[object, list[int]] = {}
        for index, layout in layouts.items():
            alike.setdefault(layout.structure, []).append(index)
        self.order = [index for indices in alike.values() for index in indices]
        self.held_use = sum((option.use for index, option in enumerate(options) if index not in frames), FREE)
        sizes = {index: layout.region.objective for index, layout in layouts.items()}
        usual = np.sum([goods[index].rates * layout.region.quantity for index, layout in layouts.items()], axis=0)
        usual = np.where(usual > 0, usual, 1.0)
        self.extent = np.where(np.isfinite(limits), np.maximum(limits, 1e-2 * usual), usual)
        self.money, self.unit = float(np.exp(np.mean(np.log(list(sizes.values()))))), self.extent / np.sqrt(len(frames))
        with LOCK:
            groups = [
                Group(
                    compiled_for(layouts[indices[0]], None),
                    [frames[index] for index in indices],
                    np.array([sizes[i] * np.append(1 / self.money, goods[i].rates / self.unit) for i in indices]),
                )
                for indices in alike.values()
            ]
            self.stack = Stack(groups, _PENALTY * sum(sizes.values()) / usual * self.unit / self.money, threads)
        self.cases = [found.case for found in self.stack.frames]

    def prices(self, solution: Solution) -> Array:
        return solution.prices * self.money / self.unit

    def fits(self, solution: Solution, limits: Array) -> bool:
        return bool((solution.use * self.unit + self.held_use <= limits + 1e-7 * self.extent).all())

    def descend(self, target: Array) -> Solution | None:
        solution = self._solve(self.cases, [found.point for found in self.stack.frames], target, None)
        if solution is not None:
            solution, self.cases = self._walk(solution, target)
        return solution

    def margins(self, solution: Solution, target: Array) -> tuple[Array, Array | None]:
        """Prices that support the solution, and the saving from more of each limit.

        They differ where the multipliers are not unique, as when two limits bind in step.
        """
        prices = self.prices(solution)
        shadow = prices.copy()
        for limit in np.flatnonzero(prices):
            near, far = (target + steps * _SLACK * self.extent * (np.arange(2) == limit) for steps in (1, 2))
            first = self._eased(solution, near)
            if first is not None and abs(first[limit] - shadow[limit]) <= 1e-3 * shadow[limit]:
                continue
            second = self._eased(solution, far)
            if first is None or second is None:
                return prices, None
            prices = np.maximum(2 * first - second, 0.0)
            shadow[limit] = prices[limit]
        return prices, shadow

    def _eased(self, solution: Solution, target: Array) -> Array | None:
        eased = self._solve(self.cases, solution.points, target, solution)
        if eased is not None and len(self.cases) <= _FEW:
            eased = self._walk(eased, target)[0]
        return self.prices(eased) if eased else None

    def _walk(self, solution: Solution, target: Array) -> tuple[Solution, list[int]]:
        """Move the items that have come to a border of their case across it, for as long as that pays."""
        cases, idle = self.cases, 0
        for _ in range(_MOST_MOVES):
            moved = across_borders(self.stack.frames, cases, solution.points, idle)
            if moved is None:
                break
            better = self._solve(moved, solution.points, target, None)
            if better and better.objective < solution.objective - 1e-8 * len(cases):
                solution, cases, idle = better, moved, 0
            else:
                idle += 1
        return solution, cases

    def _solve(self, cases: list[int], points: list[Array], target: Array, near: Solution | None) -> Solution | None:
        room = (target - self.held_use) / self.unit
        with LOCK:
            solution = self.stack.solve(cases, points, room, near) if near else None
            solution = solution or self.stack.solve(cases, points, room, None)
        if solution:
            # An interior method leaves a trace of both a limit's slack and its price. The smaller one is really 0.
            reach = self.extent / self.unit
            solution.prices[(room - solution.use) / reach > solution.prices * reach] = 0.0
        return solution
