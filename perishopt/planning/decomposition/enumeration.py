"""Columns for other values of the whole numbers. One that is best at no λ can still belong to the best plan.

Under a limit, no item gains by more steps or packs than it has alone: they take more and cost more.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from perishopt.parallel import Pool
from perishopt.planning.decomposition.dual import LagrangianDual
from perishopt.planning.subproblems.columns import Column
from perishopt.planning.subproblems.counts import columns_by_count, estimated_by, is_discrete, neighbours, with_counts
from perishopt.planning.subproblems.deliveries import list_supplier
from perishopt.solvers.types import Vector

_GRID = 1 - np.linspace(0, 1, 16, endpoint=False)  # shares of the whole number that an item has alone
_NEARBY = np.arange(-2.0, 3.0)
_MOST_SEARCHED = 60  # items whose neighbours need a search
_MOST_LISTED = 600  # values of one item's whole number
_MOST_CYCLES = 3000  # to list, times the number of items


class Enumeration:
    """`estimated` has, for each single item that the simulator can give columns for, the whole number to vary."""

    def __init__(self, dual: LagrangianDual, pool: Pool) -> None:
        self.dual, self.pool = dual, pool
        names = {index: estimated_by(dual.items[index]) for index in dual.single}
        self.estimated = {index: name for index, name in names.items() if name}
        self._most = {index: dual.alone[index].columns[0].counts[name] for index, name in self.estimated.items()}
        self._tried: dict[int, Vector] = {
            index: np.array([column.counts[name] for column in dual.columns[index]], dtype=float)
            for index, name in self.estimated.items()
        }

    def add_grid(self) -> None:
        """Spread each whole number between 1 and its value alone."""
        few = (index for index, tried in self._tried.items() if len(tried) < len(_GRID) / 3)
        self._add_estimates({index: np.append(1, np.ceil(self._most[index] * _GRID)) for index in few})

    def add_nearby(self, columns: Sequence[Column]) -> None:
        self._add_estimates({index: columns[index].counts[name] + _NEARBY for index, name in self.estimated.items()})

    def add_searched_neighbours(self, columns: Sequence[Column], multipliers: Vector) -> None:
        """One more and one fewer of each whole number, for the other single items to which that matters least."""
        items = self.dual.items
        others = (index for index in self.dual.single if index not in self.estimated and columns[index].attained)
        sizes = {index: max(map(abs, counts.values())) + 1 for index in others if (counts := columns[index].counts)}
        cheapest = sorted(sizes, key=lambda index: columns[index].gross / sizes[index] ** 2)[:_MOST_SEARCHED]
        trials = [(index, counts) for index in cheapest for counts in neighbours(items[index], columns[index])]
        found = self.dual.search([(with_counts(items[i], counts), multipliers) for i, counts in trials], self.pool)
        pairs = zip(trials, found, strict=True)
        self.dual.add_columns((index, column) for (index, _), own in pairs for column in own.columns if column.attained)

    def add_all(self, multipliers: Vector, gap: float, short: bool) -> list[int]:
        """The columns that could be in a plan within `gap` of L(λ). Returns the items whose lists are complete.

        Unless the table is `short`, only suppliers get a few more.
        """
        dual, complete = self.dual, []
        if short:
            few = (i for i, most in self._most.items() if most <= _MOST_LISTED and dual.alone[i].status == "optimal")
            complete = [index for index in few if is_discrete(dual.items[index])]
            self._add_estimates({index: np.arange(1, self._most[index] + 1, dtype=float) for index in complete})
        tasks = dual.supplier_tasks(multipliers) if math.isfinite(gap) else []
        listed = self.pool.map(partial(list_supplier, gap=gap, most=max(_MOST_CYCLES // len(dual.items), 2)), tasks)
        for task, (columns, whole) in zip(tasks, listed, strict=True):
            members = task.supplier.members
            dual.add_columns((index, column) for index, own in zip(members, columns, strict=True) for column in own)
            complete += members if whole else []
        return sorted(complete)

    def _add_estimates(self, wanted: Mapping[int, Vector]) -> None:
        new = {i: np.setdiff1d(np.clip(counts, 1, self._most[i]), self._tried[i]) for i, counts in wanted.items()}
        new = {index: counts for index, counts in new.items() if len(counts)}
        self._tried |= {index: np.append(self._tried[index], counts) for index, counts in new.items()}
        found = self.pool.map_batches(columns_by_count, [(self.dual.items[i], counts) for i, counts in new.items()])
        self.dual.add_columns((index, column) for index, own in zip(new, found, strict=True) for column in own)
