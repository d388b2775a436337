"""Primal recovery: from a column for each item to a plan that meets the shared limits exactly.

With each item's case fixed, what is left is one smooth block-angular NLP. Its multipliers are the next λ for the
pricing subproblems, and the plan's shadow prices.
"""

import os
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from perishopt.instances.tables import Item
from perishopt.parallel import Pool
from perishopt.planning.decomposition.block_angular import BlockAngularNLP, Group, NLPSolution, SharedCycle
from perishopt.planning.limits import LIMITS, ROUNDING, ZERO, unit_use
from perishopt.planning.solution import Selection
from perishopt.planning.subproblems.blocks import (
    LOCK,
    Block,
    Cases,
    build_blocks,
    check_blocks,
    cross_borders,
    program_of,
    structure_of,
)
from perishopt.planning.subproblems.columns import TOLERANCE, Column
from perishopt.planning.subproblems.counts import is_discrete
from perishopt.planning.subproblems.repricing import best_under
from perishopt.planning.suppliers import Supplier
from perishopt.solvers.screening import sqp
from perishopt.solvers.types import Vector

_MOST_ATTEMPTS, _MOST_REFINEMENTS = 8, 4
_PENALTY = 1e3  # for exceeding a limit, relative to the typical multiplier
_STEP = 1e-5  # the share of a limit that is added to measure its shadow price
_FEW = 50  # so few items that one of them on a border can decide a shadow price
_MANY, _SAMPLED = 300, 60  # a longer table starts from the multipliers of a sample of its items
_NEGLIGIBLE = 5e-6  # in a long table, a gain from crossing borders after which no more are crossed


@dataclass(frozen=True)
class Recovered:
    """The NLP's multipliers, and its solution as checked columns."""

    multipliers: Vector | None  # None if nothing can move
    selection: Selection | None
    within_limits: bool  # as far as the NLP can tell


@dataclass(frozen=True)
class PrimalRecovery:
    items: Sequence[Item]
    suppliers: Sequence[Supplier]
    limits: Vector
    pool: Pool
    progress: bool

    def continuous_relaxation(self, columns: Sequence[Column]) -> Recovered | None:
        """The multipliers if cycles, packs and steps did not have to be whole."""
        nlp = self._nlp(columns, range(len(columns)), fix_counts=False)
        if nlp is None or (solution := nlp.solve(self.limits)) is None:
            return None
        return Recovered(nlp.multipliers(solution), None, nlp.fits(solution, self.limits))

    def recover(self, given: Sequence[Column], fixed: Collection[int]) -> Recovered | None:
        """Solve and check, until the simulator agrees. None if the solver fails.

        Columns that are `fixed` or not attained stay as they are, as do any whose solution keeps failing the check.
        """
        columns, backoff = list(given), ZERO
        free_cycle = {index for supplier in self.suppliers if not supplier.step for index in supplier.members}
        moving = [index for index in range(len(columns)) if index not in fixed and columns[index].attained]
        moving = self._whole_suppliers([i for i in moving if i in free_cycle or not is_discrete(self.items[i])])
        # The model's use may be off by its accuracy. A long table allows for that, to spare a second attempt.
        margin = ROUNDING if len(columns) <= _FEW else TOLERANCE / 5
        for attempt in range(_MOST_ATTEMPTS):
            if not moving:  # then a little more of a limit changes nothing
                return Recovered(None, Selection(columns, ZERO), Selection(columns).fits(self.limits))
            before, target = Selection(columns).use, self.limits * (1 - margin) - backoff
            nlp = self._nlp(columns, moving, fix_counts=True)
            if nlp is None or (solution := nlp.solve(target)) is None:
                return None
            tasks = [
                (self.items[i], columns[i], block.cases[case], point)
                for i, block, case, point in zip(nlp.order, nlp.blocks, solution.cases, solution.points, strict=True)
            ]
            checks = self.pool.map_batches(check_blocks, tasks, self.progress and "Checking")
            accepted = {
                index: check.column
                for index, check in zip(nlp.order, checks, strict=True)
                if check and (check.accurate or attempt < _MOST_REFINEMENTS)
            }
            moving, columns, cycles = self._whole_suppliers(accepted), list(given), nlp.cycles(solution)
            for index in moving:
                columns[index] = accepted[index]
            for supplier, index in ((own, i) for own in self.suppliers for i in own.members if i in accepted):
                if (old := given[index].delivery) and columns[index] is accepted[index]:
                    columns[index] = supplier.deliver(
                        columns[index], cycles.get(supplier.name, old.cycle), old.multiple
                    )
            selection, within = Selection(list(columns)), nlp.fits(solution, self.limits)
            accurate = all(check and check.accurate for check in checks)
            if accurate and not any(check and check.on_edge for check in checks) and selection.fits(self.limits):
                multipliers, shadow_prices = nlp.sensitivities(solution, target)
                return Recovered(multipliers, Selection(columns, shadow_prices), True)
            if accurate and not within and not (selection.use < 0.9 * before)[selection.use > self.limits].any():
                return Recovered(nlp.multipliers(solution), selection, False)
            # Where the simulator counts more use than the model, aim lower by a little more than that.
            backoff = backoff + (1.1 + attempt) * np.maximum(selection.use - self.limits, 0.0) * (accurate and within)
        return None

    def _whole_suppliers(self, moving: Collection[int]) -> list[int]:
        """Without the items of a supplier whose cycle is free, unless all of them can follow it."""
        free = (set(supplier.members) for supplier in self.suppliers if not supplier.step)
        able = set(moving)
        return sorted(able.difference(*(members for members in free if not members <= able)))

    def _nlp(self, columns: Sequence[Column], moving: Collection[int], fix_counts: bool) -> "_ScaledNLP | None":
        indices = [index for index in moving if columns[index].attained]
        tasks = [(self.items[index], columns[index]) for index in indices]
        built = self.pool.map_batches(
            partial(build_blocks, fix_counts=fix_counts), tasks, self.progress and "Fitting the limits"
        )
        blocks = {index: block for index, block in zip(indices, built, strict=True) if block}
        blocks = {index: blocks[index] for index in self._whole_suppliers(blocks)}
        free = [supplier for supplier in self.suppliers if not supplier.step and supplier.members[0] in blocks]
        threads = min(self.pool.size, os.cpu_count() or 1)
        return _ScaledNLP(self.items, columns, blocks, free, self.limits, threads) if blocks else None


class _ScaledNLP:
    """The block-angular NLP of the items that have blocks, seen in the user's units. `order` lists those items."""

    def __init__(
        self,
        items: Sequence[Item],
        columns: Sequence[Column],
        blocks: dict[int, Block],
        suppliers: Sequence[Supplier],
        limits: Vector,
        threads: int,
    ) -> None:
        self._items, self._columns, self._limits = items, columns, limits
        alike: dict[Hashable, list[int]] = {}
        for index in blocks:
            alike.setdefault(structure_of(items[index], columns[index]), []).append(index)
        self.order = [index for indices in alike.values() for index in indices]
        self.blocks = [blocks[index] for index in self.order]
        self._fixed_use = sum((column.use for index, column in enumerate(columns) if index not in blocks), ZERO)
        losses = {index: columns[index].scales[0] for index in blocks}
        typical = np.sum([unit_use(items[index]) * columns[index].scales[1] for index in blocks], axis=0)
        typical = np.where(typical > 0, typical, 1.0)
        self._extent = np.where(np.isfinite(limits), np.maximum(limits, 1e-2 * typical), typical)
        # The solver's units of loss and of use.
        money, unit = float(np.exp(np.mean(np.log(list(losses.values()))))), self._extent / np.sqrt(len(blocks))
        self._money, self._unit = money, unit
        places, self._cycles = {index: place for place, index in enumerate(self.order)}, {}
        for supplier in suppliers:
            deliveries = {places[i]: delivery for i in supplier.members if (delivery := columns[i].delivery)}
            length, multiples = next(iter(deliveries.values())).cycle, {p: d.multiple for p, d in deliveries.items()}
            self._cycles[supplier.name] = SharedCycle(length, supplier.cost / length / money, multiples)
        with LOCK:
            self._groups = [
                Group(
                    program_of(items[indices[0]], columns[indices[0]]),
                    [blocks[index] for index in indices],
                    np.array([losses[i] * np.append(1 / money, unit_use(items[i]) / unit) for i in indices]),
                )
                for indices in alike.values()
            ]
            penalty = _PENALTY * sum(losses.values()) / typical * unit / money
            self._nlp = BlockAngularNLP(self._groups, list(self._cycles.values()), penalty, threads)

    def cycles(self, solution: NLPSolution) -> dict[str, float]:
        """Of the suppliers whose cycles are free."""
        pairs = zip(self._cycles.items(), solution.cycles.tolist(), strict=True)
        return {name: cycle.length * factor for (name, cycle), factor in pairs}

    def multipliers(self, solution: NLPSolution) -> Vector:
        return solution.multipliers * self._money / self._unit

    def fits(self, solution: NLPSolution, limits: Vector) -> bool:
        return bool((solution.use * self._unit + self._fixed_use <= limits + 1e-7 * self._extent).all())

    def solve(self, target: Vector) -> NLPSolution | None:
        """Solve from the columns, and let items cross into better cases."""
        own = [(block.case, block.point) for block in self.blocks]
        for starts in filter(None, (self._sampled_starts(target), own)):
            if first := self._solve(tuple(case for case, _ in starts), [point for _, point in starts], target):
                return self._cross_borders(first, target)
        return None

    def _sampled_starts(self, target: Vector) -> list[tuple[int, Vector]]:
        """Each item's best case and point at the multipliers of a sample. Few items then have a border to cross."""
        if len(self.blocks) <= _MANY or self._cycles or not sqp.available():
            return []
        uses = np.array([self._columns[index].use for index in self.order])
        total, room = uses.sum(0), target - self._fixed_use
        if (total <= 1.05 * room).all():
            return []
        # Evenly through the items in the order of their use, so that the sample has large and small ones.
        step = len(uses) // _SAMPLED
        places = np.argsort((uses / self._extent).sum(1))[step // 2 :: step]
        blocks = {self.order[place]: self.blocks[place] for place in places.tolist()}
        sample = _ScaledNLP(self._items, self._columns, blocks, (), self._limits, 1)
        share = np.divide(uses[places].sum(0), total, out=np.ones_like(total), where=uses[places].any(0))
        target = sample._fixed_use + share * room
        if (solution := sample.solve(target)) is None or not sample.fits(solution, target):
            return []
        charges = sample.multipliers(solution) * np.array([unit_use(self._items[index]) for index in self.order])
        parts = np.split(charges, np.cumsum([len(group.blocks) for group in self._groups]))
        with LOCK:
            return [
                start
                for group, own in zip(self._groups, parts, strict=False)
                for start in best_under(group.program, group.blocks, own)
            ]

    def sensitivities(self, solution: NLPSolution, target: Vector) -> tuple[Vector, Vector | None]:
        """Multipliers that support the solution, and the shadow prices: the saving from more of each limit.

        They differ where the multipliers are not unique, as when two limits bind in step. A shadow price is then
        extrapolated from the multipliers under a slightly larger limit: 2·λ(b + h) − λ(b + 2h).
        """
        multipliers = self.multipliers(solution)
        shadow = multipliers.copy()
        for limit in np.flatnonzero(multipliers):
            near, far = (target + k * _STEP * self._extent * (np.arange(len(LIMITS)) == limit) for k in (1, 2))
            first = self._multipliers_at(near, solution)
            if first is not None and abs(first[limit] - shadow[limit]) <= 1e-3 * shadow[limit]:
                continue
            second = self._multipliers_at(far, solution)
            if first is None or second is None:
                return multipliers, None
            multipliers = np.maximum(2 * first - second, 0.0)
            shadow[limit] = multipliers[limit]
        return multipliers, shadow

    def _multipliers_at(self, target: Vector, near: NLPSolution) -> Vector | None:
        solution = self._solve(near.cases, near.points, target, near)
        if solution and len(self.blocks) <= _FEW:
            solution = self._cross_borders(solution, target)
        return self.multipliers(solution) if solution else None

    def _cross_borders(self, solution: NLPSolution, target: Vector) -> NLPSolution:
        losses = [solution.objective]

        def improve(cases: Cases, old: NLPSolution) -> NLPSolution | None:
            if len(cases) > _MANY and len(losses) > 1 and losses[-2] - losses[-1] < _NEGLIGIBLE * abs(losses[-1]):
                return None
            new = self._solve(cases, old.points, target)
            losses.extend([new.objective] if new and new.objective < old.objective else [])
            return new if new and new.objective < old.objective - 1e-8 * len(cases) else None

        return cross_borders(self.blocks, solution, improve)

    def _solve(
        self, cases: Cases, points: list[Vector], target: Vector, near: NLPSolution | None = None
    ) -> NLPSolution | None:
        room, extent = (target - self._fixed_use) / self._unit, self._extent / self._unit
        with LOCK:
            solution = self._nlp.solve(cases, points, room, near) if near else None
            solution = solution or self._nlp.solve(cases, points, room, None)
        if solution:
            # An interior method leaves a trace of both a limit's slack and its multiplier. The smaller is really 0.
            solution.multipliers[(room - solution.use) / extent > solution.multipliers * extent] = 0.0
        return solution
