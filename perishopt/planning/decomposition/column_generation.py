"""Column generation for one set of limits, stabilised by the boxstep method.

Each iteration rounds the master's solution, recovers a feasible plan from it, and solves the pricing subproblems
at new multipliers: those of the recovery's NLP if they promise to close the gap, or else the master's best in a box
around the best so far.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from perishopt.instances.tables import Item
from perishopt.parallel import Pool
from perishopt.planning.decomposition.dual import LagrangianDual
from perishopt.planning.decomposition.enumeration import Enumeration
from perishopt.planning.decomposition.feasibility import FeasibilityTest
from perishopt.planning.decomposition.integer import Cut, solve_core, solve_integer, usable_columns
from perishopt.planning.decomposition.master import MasterSolution, Pick
from perishopt.planning.decomposition.recovery import PrimalRecovery, Recovered
from perishopt.planning.limits import LIMITS, ROUNDING, ZERO, by_limit, named
from perishopt.planning.solution import NoSolution, Selection, Solution
from perishopt.planning.subproblems.columns import Column
from perishopt.solvers.types import Indices, Vector

_MOST_ITERATIONS, _MOST_CUTS = 30, 12
_WIDE_BOX = 1e6  # relative to the typical multipliers
_LARGE = 100  # items, above which two more digits of the gap are not worth another dual iteration
_MOST_EXPLAINED = 3
_DROPPED = (
    "Under the shared limits the total keeps improving as this item's cycle grows: losing its sales beats stocking it. "
    "Remove it, raise the limits, or set its limits.fill_rate or limits.cycle_length."
)


class ColumnGeneration:
    """A run that ends at the relative gap `target_gap`, or when the bound stops rising.

    The `incumbent` is the best selection within the limits, and `best_attained` the best without an endless cycle.
    """

    def __init__(
        self, dual: LagrangianDual, limits: Vector, target_gap: float, pool: Pool, progress: bool = False
    ) -> None:
        self.dual, self.limits, self.target_gap, self.pool, self.progress = dual, limits, target_gap, pool, progress
        self.incumbent: Selection | None = None
        self.best_attained: Selection | None = None
        self.infeasibility: NoSolution | None = None
        self._recovery = PrimalRecovery(dual.items, dual.suppliers, limits, pool, progress)
        self._enumeration = Enumeration(dual, pool)
        self.integer_bound = -math.inf  # from listing the whole numbers, which can be above every L(λ)
        self._feasibility_tested = False
        self._tried: set[tuple[Column, ...]] = set()
        self._box = 0.1  # its half-width, relative to the multipliers at its centre
        self._run()

    def _run(self) -> None:
        unconstrained = Selection([own.columns[0] for own in self.dual.alone], ZERO)
        if unconstrained.fits(self.limits) and (solved := self.dual.solved(unconstrained.columns, self.pool)):
            self._update_incumbent(Selection(solved, ZERO))
            if self.incumbent:
                return
        if (self.limits == 0).any() and self._is_infeasible():
            return
        master = self._iterate()
        if self.infeasibility is None and not self._gap_closed():
            self._search_integer_solutions(master)
        if self.incumbent and not self.incumbent.attained:
            self._keep_every_item(self.incumbent, master.multipliers)
        if self.best_attained and self.best_attained.shadow_prices is None:
            self._recover(self.best_attained.columns)

    def _iterate(self) -> MasterSolution:
        dual, limits = self.dual, self.limits
        master, first = self._first_master()
        for _ in range(_MOST_ITERATIONS):
            columns = self._picked(master.rounded())
            relax = first and any(column.counts for column in columns)
            recovered = self._relaxation(columns) if relax else self._recover(columns)
            fits = bool((master.use <= limits * (1 + 2 * ROUNDING)).all())
            if fits and not relax and not self.incumbent and any(column.counts for column in columns):
                self._recover_integer(master)
            feasible = fits or self.incumbent or (recovered and recovered.within_limits)
            if self._gap_closed() or (not feasible and self._is_infeasible()):
                break
            bound = dual.stability_centre(limits).value
            master, interior = self._boxstep()
            proposed, first = self._promising(recovered, first), False
            if proposed is None and interior and self._is_tailing_off(master, bound):
                break
            dual.iterate(master.multipliers if proposed is None else proposed, self.pool, self.progress)
            if self._gap_closed():
                break
            self._box *= 1 if proposed is not None or interior else 4
            self._enumeration.add_nearby(self._picked(dual.master().best(dual.iterations[-1].multipliers)[0]))
            master = self._boxstep()[0] if proposed is None or relax else dual.master().at(proposed, limits)
        return master

    def _first_master(self) -> tuple[MasterSolution, bool]:
        """Where to start, and whether the NLP is to give the first λ. If all items have estimates, these give it."""
        dual, limits, enumeration = self.dual, self.limits, self._enumeration
        enumeration.add_grid()
        if len(enumeration.estimated) == len(dual.items):
            high = np.where(np.isfinite(limits), _WIDE_BOX * dual.typical_multipliers, 0.0)
            enumeration.add_nearby(self._picked(dual.master().solve(limits, ZERO, high).rounded()))
            master = dual.master().solve(limits, ZERO, high)
            if (master.use <= limits * (1 + 2 * ROUNDING)).all():
                dual.iterate(master.multipliers, self.pool, self.progress)
                return self._boxstep()[0], False
        return dual.stability_centre(limits), True

    def _picked(self, pick: Pick) -> list[Column]:
        return [own[index] for own, index in zip(self.dual.columns, pick.tolist(), strict=True)]

    def _promising(self, recovered: Recovered | None, first: bool) -> Vector | None:
        """The NLP's multipliers, if they are new and, as far as the known columns show, would close the gap."""
        if not (recovered and recovered.within_limits) or (new := recovered.multipliers) is None:
            return None
        if any(np.allclose(new, past.multipliers, 1e-9, 0) for past in self.dual.iterations):
            return None
        return new if first or self._gap_closed(self.dual.master().at(new, self.limits).value) else None

    def _boxstep(self) -> tuple[MasterSolution, bool]:
        """The master's solution in the box, and whether no side of the box is active."""
        centre = self.dual.stability_centre(self.limits).multipliers
        radius = self._box * (centre + (0.05 if centre.any() else 1.0) * self.dual.typical_multipliers)
        low, high = np.maximum(centre - radius, 0.0), np.where(np.isfinite(self.limits), centre + radius, 0.0)
        master = self.dual.master().solve(self.limits, low, high)
        active = ((master.multipliers <= low) & (low > 0)) | ((master.multipliers >= high) & (high > 0))
        return master, not active.any()

    def _is_tailing_off(self, master: MasterSolution, bound: float) -> bool:
        """Whether better multipliers could raise the bound by only a small part of the gap."""
        best = self.incumbent
        scale, gap = (best.scale(), best.loss - bound) if best else (abs(master.value), 1e-2 * abs(master.value))
        return master.value - bound <= max(self.target_gap * scale / 2, 0.05 * gap)

    def _gap_closed(self, bound: float | None = None) -> bool:
        bound = self.dual.stability_centre(self.limits).value if bound is None else bound
        return self.incumbent is not None and self.incumbent.loss - bound <= self.target_gap * self.incumbent.scale()

    def _is_infeasible(self) -> bool:
        if not self._feasibility_tested:
            self._feasibility_tested = True
            self.infeasibility = FeasibilityTest(self.dual, self.pool).infeasibility(self.limits)
        return self.infeasibility is not None

    def _relaxation(self, columns: Sequence[Column]) -> Recovered | None:
        solved = self.dual.solved(columns, self.pool)
        return self._recovery.continuous_relaxation(solved) if solved else None

    def _recover(self, columns: Sequence[Column], fixed: Collection[int] | None = None) -> Recovered | None:
        if tuple(columns) in self._tried and fixed is None:
            return None
        if (solved := self.dual.solved(columns, self.pool)) is None:
            return None
        self._tried.add(tuple(solved))
        self._update_incumbent(Selection(solved))
        recovered = self._recovery.recover(solved, fixed or ())
        if recovered and recovered.selection:
            self.dual.add_columns(enumerate(recovered.selection.columns))
            self._update_incumbent(recovered.selection)
        return recovered

    def _update_incumbent(self, new: Selection) -> None:
        def beats(old: Selection | None) -> bool:
            if old is None:
                return True
            # Of two equal plans, keep the one whose shadow prices were measured.
            preference = (new.shadow_prices is not None) - (old.shadow_prices is not None)
            return new.loss < old.loss + preference * 1e-8 * new.scale()

        if new.fits(self.limits):
            self.incumbent = new if beats(self.incumbent) else self.incumbent
            self.best_attained = new if new.attained and beats(self.best_attained) else self.best_attained

    def _search_integer_solutions(self, master: MasterSolution) -> None:
        """The master splits some items between columns. Recover from each of its picks, and from the integer master."""
        dual, enumeration, short = self.dual, self._enumeration, len(self.dual.items) <= _LARGE
        if short or not any(column.counts for column in self._picked(master.rounded())):
            for _, pick in master.picks:
                self._recover(self._picked(pick))
        enumeration.add_searched_neighbours(self._picked(master.rounded()), master.multipliers)
        self._recover_integer(master)
        if self.incumbent and not self._gap_closed():
            bound, iteration = dual.bound(self.limits)
            gap = self.incumbent.loss - bound
            complete = enumeration.add_all(iteration.multipliers, gap, short)
            if dual.suppliers and len(complete) < len(dual.items):
                self._recover_integer(master)
            if complete and short:
                self._close_gap(np.array(complete), iteration.multipliers, bound)

    def _recover_integer(self, master: MasterSolution) -> None:
        if not self._gap_closed():
            gap = self.incumbent.loss - master.value if self.incumbent else math.inf
            if (best := solve_core(self.dual.master(), master, self.limits, gap, self._precision())) is not None:
                self._recover(self._picked(best))

    def _precision(self) -> float:
        return self.target_gap / 2 * Selection([own.columns[0] for own in self.dual.alone]).scale()

    def _close_gap(self, listed: Indices, multipliers: Vector, bound: float) -> None:
        """Generalised Benders decomposition, for the items whose columns within the gap to L(λ) are all `listed`.

        The integer master picks theirs. Each dual iteration gives a cut on the loss of the others.
        """
        dual, limits, tried = self.dual, self.limits, set()
        others = np.setdiff1d(np.arange(len(dual.items)), listed)
        for _ in range(_MOST_CUTS):
            assert self.incumbent
            master, best = dual.master(), self.incumbent.loss
            values = (float(own[others].sum()) for own in dual.valid_values())
            cuts = [Cut(past.multipliers, z) for past, z in zip(dual.iterations, values, strict=True) if z > -math.inf]
            usable = usable_columns(master, multipliers, limits, best - bound + self._precision())
            start, room = master.best(multipliers)[0], limits * (1 + ROUNDING / 2)
            pick, least = (
                solve_integer(master, start, listed, usable, room, cuts, self._precision()) if cuts else (None, bound)
            )
            if not any(column.loss == math.inf for own in dual.columns for column in own):  # else the list has a hole
                self.integer_bound = max(self.integer_bound, min(least, best))
            if pick is None or self._gap_closed(self.integer_bound) or tuple(pick[listed]) in tried:
                return
            tried.add(tuple(pick[listed]))
            columns = self._picked(pick)
            for index in others.tolist():
                columns[index] = self.incumbent.columns[index]
            recovered = self._recover(columns, ())
            if self._gap_closed(self.integer_bound):
                return
            if len(others) and recovered and recovered.multipliers is not None:
                dual.iterate(recovered.multipliers, self.pool, self.progress)

    def _keep_every_item(self, incumbent: Selection, multipliers: Vector) -> None:
        """Give the items that the limits would drive to an endless cycle their best attained column instead."""
        columns = list(incumbent.columns)
        for index, column in enumerate(columns):
            if not column.attained:
                if self.dual.alone[index].status != "optimal":
                    return
                attained = [known for known in self.dual.columns[index] if known.attained]
                if column.delivery:  # the nearest multiple of the same cycle, which the recovery then solves for
                    attained = [self.dual.nearest_to_alone(index, column.delivery.cycle)]
                columns[index] = min(attained, key=lambda known: known.lagrangian(multipliers))
        fixed: set[int] = set()
        while (found := self._recover(columns, fixed)) and found.selection and not found.selection.attained:
            fixed |= {index for index, column in enumerate(found.selection.columns) if not column.attained}


def solve_by_decomposition(dual: LagrangianDual, limits: Vector, pool: Pool, progress: bool) -> Solution | NoSolution:
    """Run column generation, and say what its plan and its bound amount to."""
    items, alone = dual.items, dual.alone
    no_optimum_at_any_multipliers = {
        index: (own.status, own.message)
        for index, own in enumerate(alone)
        if not own.columns
        or own.gains_by_vanishing
        or (own.status == "unbounded" and not own.columns[0].use[np.isfinite(limits)].any())
    }
    if no_optimum_at_any_multipliers:
        return _no_optimum(items, no_optimum_at_any_multipliers)
    run = ColumnGeneration(dual, limits, 1e-5 if len(items) > _LARGE else 1e-7, pool, progress)
    if run.infeasibility:
        return run.infeasibility
    if run.incumbent is None:
        message = "No plan within the limits was found, but none was ruled out either. Raise a limit."
        return NoSolution("failed", message)
    best, endless = run.best_attained, [i for i, column in enumerate(run.incumbent.columns) if not column.attained]
    if best is None or any(alone[i].status != "optimal" for i in endless):
        causes = {i: ("unbounded", alone[i].message if alone[i].status == "unbounded" else _DROPPED) for i in endless}
        return _no_optimum(items, causes)
    note = ""
    if endless:
        note = (
            f" These limits make it cheaper still, by {best.loss - run.incumbent.loss:.6g}, to lose the sales of "
            f"{named(items[i] for i in endless)} for good. The plan keeps every item in stock."
        )
    (bound, iteration), shadow = dual.bound(limits), best.shadow_prices
    at = [f"{level:.6g} for {name}" for name, level in zip(LIMITS, iteration.multipliers, strict=True) if level]
    failed = np.flatnonzero(np.isinf(dual.valid_values()).any(0)).tolist()
    same_multipliers = shadow is not None and np.allclose(iteration.multipliers, shadow, rtol=1e-3, atol=0)
    rests_on = "each item searched over all its cases" + (f" at a price of {' and '.join(at)}" if at else "")
    rests_on += ", with each supplier's cycle" * bool(dual.suppliers)
    rests_on += ", and on a list of the whole numbers that could do better" * (run.integer_bound > bound)
    return Solution(
        best,
        max(bound, run.integer_bound),
        rests_on,
        by_limit(shadow),
        note=note,
        why_weak=f" The search failed at some prices for {named(items[i] for i in failed)}." if failed else "",
        item_shadow_prices=iteration.item_shadow_prices if same_multipliers else (),
    )


def _no_optimum(items: Sequence[Item], causes: dict[int, tuple[str, str]]) -> NoSolution:
    status = min(
        (status for status, _ in causes.values()), key=["infeasible", "unbounded", "failed", "unplanned"].index
    )
    by_reason: dict[str, list[Item]] = {}
    for index, (cause, message) in causes.items():
        if cause != "unplanned":
            by_reason.setdefault(message, []).append(items[index])
    lines = [f"No optimum for {named(some)}. {reason}" for reason, some in by_reason.items()]
    if len(lines) > _MOST_EXPLAINED:
        rest = [item for some in list(by_reason.values())[_MOST_EXPLAINED:] for item in some]
        lines[_MOST_EXPLAINED:] = [f"Nor for {named(rest)}; each item's message says why."]
    return NoSolution(status, " ".join(lines), causes)
