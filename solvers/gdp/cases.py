"""List the combinations of disjuncts that a model's linear rows allow, each as a small NLP."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.gdp.presolve import LinearSystem
from perishopt.solvers.translation.program import Subproblem


@dataclass(frozen=True)
class Case:
    disjuncts: tuple[Any, ...]
    problem: Subproblem


class Disjunctions:
    """The disjunctions of a subproblem that has every row switched on."""

    def __init__(self, whole: Subproblem) -> None:
        self.whole = whole
        program = whole.program
        for disjunction in program.disjunctions:
            if not disjunction.xor or disjunction.parent_block().ctype.__name__ == "Disjunct":
                raise UnsupportedModel(
                    f"'{disjunction.name}' is nested or not exclusive. The case search needs flat `xor` disjunctions."
                )
        self._choices = [[d for d in disjunction.disjuncts if d.active] for disjunction in program.disjunctions]
        self._linear = LinearSystem.of(whole)
        self._global = np.array([not row.disjuncts for row in program.rows], dtype=bool)
        self._rows_of: dict[int, list[int]] = {}
        for index, row in enumerate(program.rows):
            if row.disjuncts:
                self._rows_of.setdefault(id(row.disjuncts[0]), []).append(index)

    def cases(self) -> list[Case]:
        """Every case that bound propagation cannot rule out."""
        found = [case for chosen in self._descend(()) if (case := self.case(chosen))]
        kept = tuple(sorted({row for case in found for row in case.problem.kept}))
        return [Case(case.disjuncts, replace(case.problem, kept=kept)) for case in found]

    def case(self, chosen: tuple[Any, ...]) -> Case | None:
        """The case with one chosen disjunct for each disjunction; None if it is impossible."""
        active, system = self._select(chosen)
        if not system.simplify():
            return None
        whole, linear = self.whole, ~self.whole.program.nonlinear
        row_lower, row_upper = (
            np.where(active, whole.row_lower, -np.inf),
            np.where(active, whole.row_upper, np.inf),
        )
        row_lower[linear], row_upper[linear] = -np.inf, np.inf
        row_lower[system.rows], row_upper[system.rows] = system.original_row_bounds()
        kept = tuple(np.flatnonzero(np.isfinite(row_lower) | np.isfinite(row_upper)).tolist())
        return Case(
            chosen,
            Subproblem(whole.program, whole.inputs, system.lower, system.upper, row_lower, row_upper, kept),
        )

    def _descend(self, chosen: tuple[Any, ...]) -> Iterator[tuple[Any, ...]]:
        if len(chosen) == len(self._choices):
            yield chosen
            return
        options = self._choices[len(chosen)]
        if len(options) == 1 or not chosen or self._select(chosen)[1].propagate():
            for disjunct in options:
                yield from self._descend((*chosen, disjunct))

    def _select(self, chosen: tuple[Any, ...]) -> tuple[Any, LinearSystem]:
        program = self.whole.program
        active, lower, upper = self._global.copy(), self.whole.lower.copy(), self.whole.upper.copy()
        for disjunction, choice in zip(program.disjunctions, chosen, strict=False):
            active[self._rows_of.get(id(choice), [])] = True
            for disjunct in disjunction.disjuncts:
                column, taken = program.column[id(disjunct.binary_indicator_var)], float(disjunct is choice)
                lower[column], upper[column] = max(lower[column], taken), min(upper[column], taken)
        return active, self._linear.restricted(active, lower, upper)
