"""The Lagrangian dual of the shared limits.

For multipliers λ ≥ 0, L(λ) = Σᵢ zᵢ(λ) − λ·b is a lower bound on the loss of every plan within the limits b.
Here zᵢ(λ) = min fᵢ(x) + λ·uᵢ(x) is item i's pricing subproblem. The items of a supplier have one subproblem together,
and zᵢ is then an equal share of its value.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from perishopt.instances.fields import varies
from perishopt.instances.tables import Item
from perishopt.parallel import Pool
from perishopt.planning.decomposition.master import MasterSolution, RestrictedMaster
from perishopt.planning.decomposition.recovery import PrimalRecovery
from perishopt.planning.limits import ZERO, limits_value
from perishopt.planning.subproblems.columns import TOLERANCE, Column
from perishopt.planning.subproblems.counts import held_at
from perishopt.planning.subproblems.deliveries import SupplierTask, price_supplier
from perishopt.planning.subproblems.pricing import Pricing, Task, changed, solve_pricing
from perishopt.planning.subproblems.profiles import Profile
from perishopt.planning.subproblems.steps import has_packs_and_steps, price_steps, relaxed
from perishopt.planning.suppliers import suppliers_of
from perishopt.solvers.types import Vector

_NO_CYCLE = {
    "infeasible": "No cycle of its supplier suits all the items that share the deliveries. Loosen their fixed cycles.",
    "failed": "No cycle was found for its supplier that suits all the items that share the deliveries.",
}
_ENDLESS = "Its objective keeps improving as it skips ever more deliveries. Check its costs and limits."
_OTHER_MEMBER = "It shares its deliveries with an item that has no policy."


@dataclass(frozen=True)
class DualIteration:
    """zᵢ(λ) for every item at one λ, with the shadow prices of the items' own limits there."""

    multipliers: Vector
    values: Vector
    item_shadow_prices: list[dict[str, float | None]]


class LagrangianDual:
    """Columns and dual bounds found so far. They don't depend on the limits, so plans for several limits share them.

    `alone` has the pricing subproblems at λ = 0, and `single` the positions of the items that share no deliveries.
    """

    def __init__(self, items: Sequence[Item], pool: Pool, progress: bool, screen: bool) -> None:
        self.items, self.screen, self.suppliers = items, screen, suppliers_of(items)
        self.supplier_of = {index: supplier for supplier in self.suppliers for index in supplier.members}
        self.single = [index for index in range(len(items)) if index not in self.supplier_of]
        self.iterations: list[DualIteration] = []
        self._master: RestrictedMaster | None = None
        label = progress and "Each item alone"
        stepped = {index for index in self.single if has_packs_and_steps(items[index])}
        first = [relaxed(item) if index in stepped else self._paying_alone(index) for index, item in enumerate(items)]
        self._unshared = self.search([(item, ZERO) for item in first], pool, label)
        self._stepped = {
            index: Profile(items[index], own.typical_cycle, ZERO)
            for index, own in enumerate(self._unshared)
            if index in stepped and own.status == "optimal"
        }
        searched = {index: self._unshared[index] for index in range(len(items)) if index not in stepped}
        self.alone = self._priced(searched, ZERO, pool, label)
        self.columns: list[list[Column]] = [[] for _ in items]
        self.add_columns((index, column) for index, own in enumerate(self.alone) for column in own.columns)
        use, gross = np.sum([own.typical_use for own in self.alone], axis=0), sum(a.typical_gross for a in self.alone)
        self.typical_multipliers = (gross or 1.0) / np.where(use > 0, use, 1.0)
        if self.suppliers and all(own.columns for own in self.alone):
            self._settle_suppliers(pool, progress)

    def copy(self) -> "LagrangianDual":
        dual = copy.copy(self)
        dual.columns, dual.iterations = [list(own) for own in self.columns], list(self.iterations)
        return dual

    def _paying_alone(self, index: int) -> Item:
        """The item with the whole cost of its deliveries, which gives it a cycle even if its own orders are free."""
        item, supplier = self.items[index], self.supplier_of.get(index)
        order = item.instance.costs.order
        return changed(item, {"costs.order": order + supplier.cost} if supplier and not varies(order) else {})

    def _settle_suppliers(self, pool: Pool, progress: bool) -> None:
        """Make each member's first column a solution of its model, at the supplier's exact cycle."""
        if (columns := self.solved([own[0] for own in self.columns], pool)) is None:
            return
        recovered = PrimalRecovery(self.items, self.suppliers, ZERO + np.inf, pool, progress).recover(
            columns, self.single
        )
        columns = list(recovered.selection.columns) if recovered and recovered.selection else columns
        for index in self.supplier_of:
            self.alone[index] = replace(self.alone[index], columns=[columns[index]])
        self.add_columns(enumerate(columns))

    def iterate(self, multipliers: Vector, pool: Pool, progress: bool) -> None:
        """Solve every pricing subproblem at λ, and keep its columns."""
        label = progress and f"Prices, round {len(self.iterations)}"
        solved = self._priced({}, multipliers, pool, label)
        self.add_columns((index, column) for index, own in enumerate(solved) for column in own.columns)

    def search(self, tasks: Sequence[Task], pool: Pool, label: str | bool = False) -> list[Pricing]:
        return pool.map_batches(partial(solve_pricing, screen=self.screen), tasks, label)

    def supplier_tasks(self, multipliers: Vector) -> list[SupplierTask]:
        tasks = []
        for supplier in self.suppliers:
            items, cycles = zip(
                *((self.items[i], self._unshared[i].typical_cycle) for i in supplier.members), strict=True
            )
            tasks.append(SupplierTask(supplier, items, cycles, multipliers, self.screen))
        return tasks

    def _priced(self, solved: dict[int, Pricing], multipliers: Vector, pool: Pool, label: str | bool) -> list[Pricing]:
        """Solve the subproblems that are not `solved` yet, and record the iteration."""
        stepped = pool.map_batches(price_steps, [(profile, multipliers) for profile in self._stepped.values()], label)
        self._stepped = {index: profile for index, (_, _, profile) in zip(self._stepped, stepped, strict=True)}
        for index, (value, columns, _) in zip(self._stepped, stepped, strict=True):
            if columns:
                solved[index] = self._by_columns(index, value, columns)
        rest = [index for index in self.single if index not in solved]
        tasks: list[Task] = [
            (item, multipliers) if has_packs_and_steps(item) else (item, multipliers, self._unshared[index].scales)
            for index, item in ((index, self.items[index]) for index in rest)
        ]
        solved |= zip(rest, self.search(tasks, pool, label), strict=True)
        solved = self._with_suppliers(solved, multipliers, pool, label)
        each = [solved[index] for index in range(len(self.items))]
        values = np.array([own.value for own in each])
        self.iterations.append(DualIteration(multipliers, values, [own.shadow_prices for own in each]))
        return each

    def _by_columns(self, index: int, value: float, columns: list[Column]) -> Pricing:
        """A subproblem that was solved from the item's profile. What is typical of the item comes from its search."""
        own = replace(self._unshared[index], value=value, columns=columns, gains_by_vanishing=False)
        status, message = ("optimal", "") if columns and columns[0].attained else ("unbounded", _ENDLESS)
        return replace(own, status=status, message=message, shadow_prices=dict.fromkeys(own.shadow_prices))

    def _with_suppliers(
        self, solved: dict[int, Pricing], multipliers: Vector, pool: Pool, label: str | bool
    ) -> dict[int, Pricing]:
        tasks = []
        for task in self.supplier_tasks(multipliers):
            if all(self._unshared[index].columns for index in task.supplier.members):
                tasks.append(task)
                continue
            for index in task.supplier.members:
                if (own := self._unshared[index]).columns:
                    solved[index] = replace(own, status="unplanned", message=_OTHER_MEMBER, value=-math.inf, columns=[])
        for task, (value, columns) in zip(tasks, pool.map(price_supplier, tasks, label), strict=True):
            for index, found in zip(task.supplier.members, columns, strict=True):
                solved[index] = self._by_columns(index, value / len(columns) if found else -math.inf, found)
                if not found:
                    status = "infeasible" if value > 0 else "failed"
                    solved[index] = replace(solved[index], status=status, message=_NO_CYCLE[status])
        return solved

    def add_columns(self, columns: Iterable[tuple[int, Column]]) -> None:
        """A solution takes the place of the estimate that it repeats, so positions in `columns` stay valid."""
        self._master = None
        for index, column in columns:
            known = self.columns[index]
            twin = next((place for place, old in enumerate(known) if column.duplicates(old)), None)
            if twin is None:
                known.append(column)
            elif known[twin].is_estimate and not column.is_estimate:
                known[twin] = column

    def solved(self, columns: Sequence[Column], pool: Pool) -> list[Column] | None:
        """A column for each item, with every estimate replaced by a search. None if one fails; it is then dropped."""
        columns, places = list(columns), [index for index, column in enumerate(columns) if column.is_estimate]
        tasks = [(held_at(self.items[index], columns[index]), ZERO) for index in places]
        for index, pricing in zip(places, self.search(tasks, pool), strict=True):
            estimate, self._master = columns[index], None
            column = pricing.columns[0] if pricing.status == "optimal" else replace(estimate, loss=math.inf)
            if delivery := estimate.delivery:
                column = self.supplier_of[index].deliver(column, delivery.cycle, delivery.multiple)
            columns[index] = column
            self.columns[index] = [column if known is estimate else known for known in self.columns[index]]
        return columns if all(column.loss < math.inf for column in columns) else None

    def nearest_to_alone(self, index: int, cycle: float) -> Column:
        """For a member, a placeholder to be `solved`: the multiple of `cycle` that is nearest to its cycle alone."""
        alone = self.alone[index].columns[0]
        multiple = max(round(alone.start["cycle_length"] / cycle), 1)
        estimate = replace(alone, start={"cycle_length": multiple * cycle}, counts={}, region=None)
        return self.supplier_of[index].deliver(estimate, cycle, multiple)

    def master(self) -> RestrictedMaster:
        self._master = self._master or RestrictedMaster(self.columns, [own.members for own in self.suppliers])
        return self._master

    def stability_centre(self, limits: Vector) -> MasterSolution:
        """The master at the best λ tried so far. Its value takes failed searches on trust, so it is no bound."""
        master = self.master()
        return max((master.at(past.multipliers, limits) for past in self.iterations), key=lambda found: found.value)

    def valid_values(self) -> list[Vector]:
        """zᵢ(λ) in each iteration; -inf where the search failed, or a known column shows that it missed the optimum."""
        master, values = self.master(), []
        gross = master.shared_equally(np.array([own.typical_gross for own in self.alone]))
        for past in self.iterations:
            known = master.shared_equally(master.best(past.multipliers)[1])
            missed = known < past.values - 10 * TOLERANCE * np.maximum(gross, np.abs(known))
            values.append(np.where(missed, -np.inf, np.minimum(past.values, known)))
        return values

    def bound(self, limits: Vector) -> tuple[float, DualIteration]:
        """The largest L(λ), and the iteration that gives it."""
        values, bounds = list(zip(self.valid_values(), self.iterations, strict=True)), []
        for past in self.iterations:
            # zᵢ never falls as λ grows, so its value at a lower λ can stand in for a failed search.
            below = [value for value, other in values if (other.multipliers <= past.multipliers).all()]
            bounds.append(float(np.max(below, axis=0).sum()) - limits_value(past.multipliers, limits))
        return max(bounds), self.iterations[int(np.argmax(bounds))]
