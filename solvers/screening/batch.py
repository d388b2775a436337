"""Many small NLPs of one program, as arrays with a row for each, and their presolve."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perishopt.solvers.gdp.presolve import implied_by_bounds, propagated, usable_rows
from perishopt.solvers.translation.functions import Functions
from perishopt.solvers.translation.program import Program, Subproblems
from perishopt.solvers.types import Indices, Mask, Vector

_MOST_SPECIALISED = 32


@dataclass(frozen=True)
class Batch:
    """Each NLP is a case, so its bounds pin every indicator. A row that does not apply has infinite bounds."""

    program: Program
    inputs: Vector
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    steps: Vector  # an integer variable is a multiple of its step; 0 for the others and for indicators
    is_general: bool = False  # whether all cases share the program's general functions

    @classmethod
    def of(cls, wholes: Subproblems, owners: Indices, indicators: Vector, applies: Mask) -> "Batch":
        """Cases, each of the subproblem that `owners` names, with its indicators' values and the rows that apply."""
        program, lower, upper = wholes.program, wholes.lower[owners], wholes.upper[owners]
        columns, steps = program.indicators, np.where(program.integer, wholes.factors[owners], 0.0)
        lower[:, columns] = np.maximum(lower[:, columns], indicators)
        upper[:, columns], steps[:, columns] = np.minimum(upper[:, columns], indicators), 0.0
        row_lower = np.where(applies, wholes.row_lower[owners], -np.inf)
        row_upper = np.where(applies, wholes.row_upper[owners], np.inf)
        batch = cls(program, wholes.inputs[owners], lower, upper, row_lower, row_upper, steps)
        return replace(batch, is_general=batch._may_share_functions(wholes.points[owners]))

    def _may_share_functions(self, points: Vector) -> bool:
        """Whether the cases are too many to repay functions of their own, and no side that they leave is undefined."""
        general = self.program.general
        if (
            len(self) <= _MOST_SPECIALISED
            or len(np.unique(self.lower[:, general.switches], axis=0)) <= _MOST_SPECIALISED
        ):
            return False
        with np.errstate(all="ignore"):
            outputs = general.outputs(np.clip(points, self.lower, self.upper), self.inputs)
        return all(np.isfinite(output).all() for output in outputs)

    def by_functions(self) -> dict[Functions, list[int]]:
        """The NLPs that each set of functions serves."""
        return (
            {self.program.general: list(range(len(self)))} if self.is_general else self.program.by_functions(self.lower)
        )

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def applies(self) -> Mask:
        return np.asarray(np.isfinite(self.row_lower) | np.isfinite(self.row_upper))

    def take(self, index: Indices | list[int]) -> "Batch":
        arrays = ("inputs", "lower", "upper", "row_lower", "row_upper", "steps")
        return replace(self, **{name: getattr(self, name)[index] for name in arrays})

    def judge(self, points: Vector) -> tuple[Vector, Vector]:
        """The objective and the largest violation at a point of each NLP, from the program's own functions."""
        objective, rows = np.empty((len(self), 1)), np.empty(self.row_lower.shape)
        for functions, members in self.by_functions().items():
            objective[members], rows[members] = functions.values(points[members], self.inputs[members])
        outside = np.where(self.applies, np.maximum(self.row_lower - rows, rows - self.row_upper), 0.0)
        violation = np.maximum(outside.max(1, initial=0.0), np.maximum(self.lower - points, points - self.upper).max(1))
        defined = np.isfinite(objective[:, 0] + violation)
        return np.where(defined, objective[:, 0], np.inf), np.where(defined, violation, np.inf)

    @cached_property
    def presolved(self) -> tuple["Batch", Mask]:
        """With tighter bounds and without the linear rows that are redundant; and which NLPs are still possible."""
        columns = self.program.non_indicators
        offset, matrix = self._linear_rows(columns)
        low, high = self.row_lower - offset, self.row_upper - offset
        lower, upper, steps = self.lower[:, columns], self.upper[:, columns], self.steps[:, columns]
        linear = usable_rows(offset, matrix, steps) & (np.isfinite(low) | np.isfinite(high))
        constant = linear & ~matrix.any(-1)
        possible = (self.lower <= self.upper).all(1) & ~(constant & ((low > 1e-11) | (high < -1e-11))).any(1)

        # A case uses few of the program's rows, so each has its own moved to the front.
        used = linear & ~constant
        each = np.arange(len(self))[:, None]
        rows = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(1).max()]
        used, offset = used[each, rows], offset[each, rows]
        matrix = np.where(used[..., None], matrix[each, rows], 0.0)
        low, high = np.where(used, low[each, rows], -np.inf), np.where(used, high[each, rows], np.inf)
        lower, upper, met = propagated(matrix, low, high, lower, upper, steps)
        needed = ~implied_by_bounds(matrix, low, high, lower, upper)
        pinned = (lower == upper)[:, None]
        shift = np.where(pinned, matrix * lower[:, None], 0.0).sum(-1)
        low, high = np.where(needed, low - shift, -np.inf), np.where(needed, high - shift, np.inf)
        low, high = _without_parallel_rows(np.where(pinned, 0.0, matrix), low, high)
        possible &= met & (low <= high).all(1)

        row_lower, row_upper = np.where(constant, -np.inf, self.row_lower), np.where(constant, np.inf, self.row_upper)
        row_lower[each, rows] = np.where(used, low + (shift + offset), row_lower[each, rows])
        row_upper[each, rows] = np.where(used, high + (shift + offset), row_upper[each, rows])
        all_lower, all_upper = self.lower.copy(), self.upper.copy()
        all_lower[:, columns], all_upper[:, columns] = lower, upper
        return replace(self, lower=all_lower, upper=all_upper, row_lower=row_lower, row_upper=row_upper), possible

    def _linear_rows(self, columns: Indices) -> tuple[Vector, Vector]:
        """Each row as matrix @ x[columns] + offset. The offset of a nonlinear row is NaN."""
        origin, places = self.lower.copy(), np.full(self.lower.shape[1], -1)
        origin[:, columns], places[columns] = 0.0, np.arange(len(columns))
        offset, matrix = np.full(self.row_lower.shape, np.nan), np.zeros((*self.row_lower.shape, len(columns)))
        for functions, members in self.by_functions().items():
            rows, jacobian = functions.linear_part
            values, entries = jacobian.sparse(origin[members], self.inputs[members])
            wanted, each = places[jacobian.columns] >= 0, np.array(members)[:, None]
            offset[each, rows] = values
            matrix[each, rows[jacobian.rows[wanted]], places[jacobian.columns[wanted]]] = entries[:, wanted]
        return offset, matrix


def _without_parallel_rows(matrix: Vector, low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """Row bounds in which the first of several parallel rows does the work of all."""
    if not matrix.size:
        return low, high
    size = np.take_along_axis(matrix, (matrix != 0).argmax(-1, keepdims=True), -1)[..., 0]
    size = np.where(size == 0, 1.0, size)
    direction = matrix / size[..., None]
    applies = np.isfinite(low) | np.isfinite(high)
    twins = applies[:, None].repeat(matrix.shape[1], 1)
    for column in np.moveaxis(direction, -1, 0)[matrix.any((0, 1))]:
        twins &= np.abs(column[:, :, None] - column[:, None]) <= 1e-13 * np.abs(column[:, None])
    least, most = np.minimum(low / size, high / size), np.maximum(low / size, high / size)
    least = np.where(twins, least[:, None], -np.inf).max(-1)
    most = np.where(twins, most[:, None], np.inf).min(-1)
    most = np.where(np.abs(most - least) <= 1e-11, least, most)
    first = applies & (twins.argmax(-1) == np.arange(matrix.shape[1]))
    low, high = np.where(size > 0, least, most) * size, np.where(size > 0, most, least) * size
    return np.where(first, low, -np.inf), np.where(first, high, np.inf)
