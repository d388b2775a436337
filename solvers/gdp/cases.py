"""The cases of a GDP: the combinations of disjuncts that its linear rows allow, each as a small NLP."""

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData

from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.gdp.presolve import LinearSystem
from perishopt.solvers.local.attempt import Deadline
from perishopt.solvers.translation.components import enclosing_disjuncts
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Mask, Vector

MOST_CASES = 100_000
_LISTED_AT_A_TIME = 64
_PROBES = 9

Choice = tuple[DisjunctData, ...]
_Open = tuple[DisjunctionData, ...]  # the disjunctions in which a choice has yet to be made


@dataclass(frozen=True)
class Case:
    """The chosen disjuncts, and the presolved NLP that they leave."""

    disjuncts: Choice
    problem: Subproblem


class Disjunctions:
    """The disjunctions of a subproblem that has every row switched on.

    A disjunction inside a disjunct applies only where that disjunct is chosen. Elsewhere all of its indicators are 0.
    """

    def __init__(self, whole: Subproblem) -> None:
        self.whole = whole
        program = whole.program
        self._linear = LinearSystem.of(whole)
        self._global = np.array([not row.disjuncts for row in program.rows], dtype=bool)
        # Both by the id of the nearest enclosing disjunct.
        self._rows_in: dict[int, list[int]] = defaultdict(list)
        self._nested_in: dict[int | None, _Open] = defaultdict(tuple)
        self._options: dict[int, list[DisjunctData]] = {}
        self._excluded_by: dict[int, list[int]] = defaultdict(list)  # a disjunct may be in several disjunctions
        for index, row in enumerate(program.rows):
            if row.disjuncts:
                self._rows_in[id(row.disjuncts[0])].append(index)
        for disjunction in program.disjunctions:
            self._options[id(disjunction)] = [disjunct for disjunct in disjunction.disjuncts if disjunct.active]
            columns = [program.column[id(disjunct.binary_indicator_var)] for disjunct in disjunction.disjuncts]
            for disjunct, own in zip(disjunction.disjuncts, columns, strict=True):
                self._excluded_by[id(disjunct)] += [column for column in columns if column != own]
            outer = enclosing_disjuncts(disjunction)
            self._nested_in[id(outer[0]) if outer else None] += (disjunction,)

    def cases(self, deadline: Deadline | None = None) -> Iterator[Case]:
        """Every case that bound propagation cannot rule out, listed as they are asked for."""
        deadline = deadline or Deadline()
        if self._combinations(self._nested_in[None]) > MOST_CASES and self._estimated_count(deadline) > MOST_CASES:
            raise _too_many_cases()
        found = (case for chosen in self._descend(deadline) if (case := self.case(chosen)))
        kept: dict[Hashable, set[int]] = defaultdict(set)
        count = 0
        while batch := list(itertools.islice(found, _LISTED_AT_A_TIME)):
            if (count := count + len(batch)) > MOST_CASES:
                raise _too_many_cases()
            shared = [kept[self._setup_of(case.problem)] for case in batch]
            for case, rows in zip(batch, shared, strict=True):
                rows.update(case.problem.kept)
            for case, rows in zip(batch, shared, strict=True):
                yield Case(case.disjuncts, replace(case.problem, kept=tuple(sorted(rows))))

    def case(self, chosen: Choice) -> Case | None:
        """The case with one chosen disjunct for each disjunction that applies; None if it is impossible."""
        whole = self.whole
        active, lower, upper = self._select(chosen, ())
        system = self._linear.restricted(active, lower, upper)
        if whole.program.specialised(lower, upper) is not whole.program:
            if not system.propagate():
                return None
            system = LinearSystem.of(replace(whole, lower=lower, upper=upper)).restricted(active, lower, upper)
        active[system.rows] = False
        if not system.simplify():
            return None
        row_lower, row_upper = np.where(active, whole.row_lower, -np.inf), np.where(active, whole.row_upper, np.inf)
        row_lower[system.rows], row_upper[system.rows] = system.original_row_bounds()
        kept = tuple(np.flatnonzero(np.isfinite(row_lower) | np.isfinite(row_upper)).tolist())
        problem = Subproblem(whole.program, whole.inputs, system.lower, system.upper, row_lower, row_upper, kept)
        return Case(chosen, problem)

    def _setup_of(self, problem: Subproblem) -> Hashable:
        """Equal for cases that can share a solver's set-up. Another case's nonlinear row may be undefined here."""
        nonlinear = self.whole.program.nonlinear
        return problem.program.functions, tuple(row for row in problem.kept if nonlinear[row] and not self._global[row])

    def _descend(self, deadline: Deadline) -> Iterator[Choice]:
        """Depth first, through the choices that propagation allows."""
        stack: list[tuple[Choice, _Open]] = [((), self._nested_in[None])]
        while stack:
            deadline.remaining()
            chosen, undecided = stack.pop()
            if not undecided:
                yield chosen
            elif len(undecided[0].disjuncts) == 1 or not chosen or self._possible(chosen, undecided):
                stack += reversed(self._branches(chosen, undecided))

    def _branches(self, chosen: Choice, undecided: _Open) -> list[tuple[Choice, _Open]]:
        options = self._options[id(undecided[0])]
        return [((*chosen, disjunct), self._nested_in[id(disjunct)] + undecided[1:]) for disjunct in options]

    def _possible(self, chosen: Choice, undecided: _Open) -> bool:
        return self._linear.restricted(*self._select(chosen, undecided)).propagate()

    def _select(self, chosen: Choice, undecided: _Open) -> tuple[Mask, Vector, Vector]:
        """The rows that hold and the bounds on the variables, with the indicators pinned as far as they are decided."""
        program = self.whole.program
        active, lower, upper = self._global.copy(), self.whole.lower.copy(), self.whole.upper.copy()
        upper[program.indicators] = 0.0
        for disjunct in (*chosen, *self._disjuncts_under(undecided)):
            column = program.column[id(disjunct.binary_indicator_var)]
            upper[column] = self.whole.upper[column]
        for disjunct in chosen:
            active[self._rows_in[id(disjunct)]] = True
            lower[program.column[id(disjunct.binary_indicator_var)]] = 1.0
            upper[self._excluded_by[id(disjunct)]] = 0.0
        return active, lower, upper

    def _disjuncts_under(self, disjunctions: _Open) -> Iterator[DisjunctData]:
        for disjunction in disjunctions:
            for disjunct in disjunction.disjuncts:
                yield disjunct
                yield from self._disjuncts_under(self._nested_in[id(disjunct)])

    def _combinations(self, disjunctions: _Open) -> int:
        return math.prod(
            sum(self._combinations(self._nested_in[id(disjunct)]) for disjunct in disjunction.disjuncts)
            for disjunction in disjunctions
        )

    def _estimated_count(self, deadline: Deadline) -> float:
        """Knuth's estimate of the number of cases: the product of the open branches along a random path."""
        rng, estimates = np.random.default_rng(0), []
        for _ in range(_PROBES):
            node: tuple[Choice, _Open] = ((), self._nested_in[None])
            estimate = 1
            while node[1] and 0 < estimate <= MOST_CASES:
                deadline.remaining()
                branches = [branch for branch in self._branches(*node) if self._possible(*branch)]
                estimate *= len(branches)
                node = branches[rng.integers(len(branches))] if branches else node
            estimates.append(estimate)
        return statistics.median(estimates)


def _too_many_cases() -> UnsupportedModel:
    return UnsupportedModel(
        f"The disjunctions combine into more than {MOST_CASES:,} cases, the most that are searched. "
        "Fix some indicators, or write the choices with binary variables, which are branched on and not listed."
    )
