"""The joint model, compiled: an NLP for any combination of the items' cases."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.core import ComponentUID, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData

from perishopt.instances.tables import Item
from perishopt.planning.joint.model import Extend, joint_model, terms_of
from perishopt.planning.subproblems.blocks import IPOPT_OPTIONS, Block, Cases, program_of
from perishopt.planning.subproblems.columns import Column, amounts_of
from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.local.ipopt import Ipopt
from perishopt.solvers.local.kinks import AcrossKinks
from perishopt.solvers.local.multistart import FEASIBLE
from perishopt.solvers.translation.program import Program, Subproblem
from perishopt.solvers.types import Indices, Vector


@dataclass(frozen=True)
class LocalSolution:
    """Where one local solve ended. `loss` is infinite unless that is a feasible optimum."""

    cases: Cases
    point: Vector
    points: list[Vector]  # each item's part of `point`
    multipliers: Vector  # of the coupling constraints, in the user's units
    loss: float = math.inf
    violation: float = math.inf

    def beats(self, other: "LocalSolution") -> bool:
        if math.isfinite(other.loss):
            return self.loss < other.loss - 1e-9 * abs(other.loss)
        return math.isfinite(self.loss) or self.violation < 0.999 * other.violation


def _places(components: Iterable[ComponentData], part: BlockData, index: Mapping[int, int]) -> Indices:
    """Where the joint program has an item's own components. A name would not do: it turns the index True into text."""
    return np.array([index[id(part.find_component(ComponentUID(component)))] for component in components])


class JointProgram:
    """The compiled joint model, with each item's place in it.

    `positions[i]` are item i's variables in a point, and `integers` the whole-number variables other than the cases'
    indicators. `couplings` are the rows that belong to no item: the shared limits and the user's constraints.
    """

    def __init__(
        self,
        items: Sequence[Item],
        centres: Sequence[Column],
        blocks: Sequence[Block],
        limits: Vector,
        extend: Extend | None,
    ) -> None:
        self.items, self.centres, self.blocks = items, centres, blocks
        self.model = joint_model(items, centres, limits, extend)
        program = self.program = Program(self.model, reduce=True)
        self.whole = program.subproblem()
        self.row_factors = self.whole.inputs[len(program.parameters) :]
        row_index = {id(row.component): index for index, row in enumerate(program.rows)}
        self.named, self.positions, self._rows, self._rescale, own_disjunctions = [], [], [], [], 0
        for item, centre, block in zip(items, centres, blocks, strict=True):
            own, part = program_of(item, centre), self.model.item[item.name]
            self.named.append(part.named_variables)
            self.positions.append(_places(own.variables, part, program.column))
            self._rows.append(_places((row.component for row in own.rows), part, row_index))
            self._rescale.append(self.row_factors[self._rows[-1]] / block.inputs[len(own.parameters) :])
            own_disjunctions += len(own.disjunctions)
        self.couplings = np.setdiff1d(np.arange(len(program.rows)), np.concatenate(self._rows))
        if len(program.disjunctions) > own_disjunctions or any(program.rows[row].disjuncts for row in self.couplings):
            raise UnsupportedModel(
                "The joint model takes no disjunctions of your own. Write them with binary variables."
            )
        bounded = (rows[block.bounded_rows] for rows, block in zip(self._rows, blocks, strict=True))
        self.whole = replace(self.whole, kept=tuple(np.sort(np.concatenate([self.couplings, *bounded])).tolist()))
        indicators = np.concatenate([at[block.indicators] for at, block in zip(self.positions, blocks, strict=True)])
        self.integers = np.setdiff1d(np.flatnonzero(program.integer), indicators)
        program.integer[:] = False  # the search branches on them itself, so that it can prune by its incumbent

    def nlp(self, cases: Cases) -> Subproblem | None:
        """The NLP of one combination, with `integers` relaxed. None if the user's bounds rule out one of the cases."""
        whole = self.whole
        lower, upper, row_lower, row_upper = map(np.copy, (whole.lower, whole.upper, whole.row_lower, whole.row_upper))
        parts = zip(self.blocks, cases, self.positions, self._rows, self._rescale, strict=True)
        for block, case, at, rows, rescale in parts:
            lower[at], upper[at] = np.maximum(lower[at], block.lower[case]), np.minimum(upper[at], block.upper[case])
            row_lower[rows], row_upper[rows] = block.row_lower[case] * rescale, block.row_upper[case] * rescale
        if (lower > upper + 1e-9).any():
            return None
        return replace(whole, lower=np.minimum(lower, upper), upper=upper, row_lower=row_lower, row_upper=row_upper)

    def with_integers_fixed(self, nlp: Subproblem, point: Vector) -> Subproblem:
        """The NLP with `integers` fixed at the whole numbers nearest to a point."""
        for position in self.integers:
            factor = self.program.factors[position]
            level = round(point[position] / factor) * factor
            nlp = nlp.narrowed(position, level, level)
        return nlp

    def solve(self, cases: Cases, nlp: Subproblem | None, start: Vector) -> LocalSolution:
        if nlp is None:
            return LocalSolution(cases, start, [start[at] for at in self.positions], np.zeros(len(self.couplings)))
        attempt = Ipopt(IPOPT_OPTIONS)(nlp, np.clip(start, nlp.lower, nlp.upper), math.inf)
        if attempt.claim != "converged" and nlp.program.has_kinks:
            attempt = AcrossKinks(Ipopt(IPOPT_OPTIONS))(nlp, attempt.point, math.inf)
        point = np.clip(attempt.point, nlp.lower, nlp.upper)
        point = np.where(point - nlp.lower < 1e-8, nlp.lower, point)
        objective, violation = nlp.judge(point)
        solved = attempt.claim == "converged" and violation <= FEASIBLE
        rows, duals = nlp.evaluate(point[None])[1][0], np.zeros(len(nlp.row_lower))
        duals[list(nlp.kept)] = attempt.multipliers
        duals[np.minimum(nlp.row_upper - rows, rows - nlp.row_lower) > 1e-6] = 0.0
        multipliers = (duals * self.row_factors / self.program.objective_factor)[self.couplings] * solved
        loss = objective / self.program.objective_factor if solved else math.inf
        excess = float(np.abs(nlp.excess(rows)).sum())
        return LocalSolution(cases, point, [point[at] for at in self.positions], multipliers, loss, excess)

    def evaluate(self, point: Vector, columns: Sequence[Column]) -> tuple[float, Vector, Vector]:
        """The user's terms in the objective, and each coupling's value and size, from the simulator's numbers."""
        self.program.load(point, self.whole.inputs)
        for variables, column in zip(self.named, columns, strict=True):
            simulated = {**column.start, **amounts_of(column.accounts)}
            for name, variable in variables.items():
                variable.set_value(simulated[name], skip_validation=True)
        bodies = [self.program.rows[row].body for row in self.couplings]
        parts = [[factor * value(term) for factor, term in terms_of(body)] for body in bodies]
        added = value(self.model.objective) - value(self.model.net_cost)
        return added, np.array([sum(part) for part in parts]), np.array([sum(map(abs, part)) for part in parts])
