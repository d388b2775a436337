"""Presolve by bound propagation on the linear rows: rule a case out, or leave it with no redundant row."""

from dataclasses import dataclass, replace

import numpy as np

from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Indices, Mask, Vector

_SLACK = 1e-11  # rounding allowed in a scaled row or bound
_HUGE = 1e20  # stands for infinity where 0 * inf would be NaN
_INTEGER_SLACK = 1e-9  # allowed in a scaled row before it cuts off a whole number
_BIGGEST_M = 1e4
_MOST_PASSES = 20
_FEW_COLUMNS = 48


@dataclass
class LinearSystem:
    """row_lower <= matrix @ x <= row_upper and lower <= x <= upper, changed in place."""

    rows: Indices  # where each row stands in the program
    matrix: Vector
    offset: Vector  # the program's row is matrix @ x + offset
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    steps: Vector  # an integer variable is a multiple of its step, which is its scale factor; 0 for the others

    @classmethod
    def of(cls, problem: Subproblem) -> "LinearSystem":
        """The problem's usable linear rows."""
        rows, jacobian = problem.program.functions.linear_part
        offset, matrix = (part[0] for part in jacobian.dense(np.zeros((1, len(problem.lower))), problem.inputs))
        steps = np.where(problem.program.integer, problem.program.factors, 0.0)
        usable = usable_rows(offset, matrix, steps)
        rows, matrix, offset = rows[usable], matrix[usable], offset[usable]
        row_bounds = (problem.row_lower[rows] - offset, problem.row_upper[rows] - offset)
        return cls(rows, matrix, offset, *row_bounds, problem.lower, problem.upper, steps)

    def restricted(self, active: Mask, lower: Vector, upper: Vector) -> "LinearSystem":
        system = replace(self, lower=lower, upper=upper)
        system._keep(active[self.rows])
        return system

    def original_row_bounds(self) -> tuple[Vector, Vector]:
        return self.row_lower + self.offset, self.row_upper + self.offset

    def _keep(self, mask: Mask) -> None:
        self.rows, self.matrix, self.offset = self.rows[mask], self.matrix[mask], self.offset[mask]
        self.row_lower, self.row_upper = self.row_lower[mask], self.row_upper[mask]

    def propagate(self) -> bool:
        """Tighten the bounds from the rows. False if they cannot be met."""
        parts = (self.matrix, self.row_lower, self.row_upper, self.lower, self.upper, self.steps)
        (self.lower,), (self.upper,), (possible,) = propagated(*(part[None] for part in parts))
        return bool(possible)

    def simplify(self) -> bool:
        """Propagate, and drop the rows that others imply. False if the system cannot be met."""
        if not self.propagate():
            return False
        self._drop_implied_by_bounds()
        if not self._merge_parallel_rows():
            return False
        # What is left of a row once the equalities inside it are taken out often settles it.
        residue = self._without_equalities()
        if not residue.propagate():
            return False
        self.lower, self.upper = residue.lower, residue.upper
        self._keep(~residue._implied_by_bounds())
        return True

    def _implied_by_bounds(self) -> Mask:
        return implied_by_bounds(self.matrix, self.row_lower, self.row_upper, self.lower, self.upper)

    def _drop_implied_by_bounds(self) -> None:
        self._keep(~self._implied_by_bounds())
        pinned = self.lower == self.upper
        constant = self.matrix[:, pinned] @ self.lower[pinned]
        self.matrix = np.where(pinned, 0.0, self.matrix)
        self.offset = self.offset + constant
        self.row_lower, self.row_upper = self.row_lower - constant, self.row_upper - constant

    def _merge_parallel_rows(self) -> bool:
        first: dict[bytes, tuple[int, float]] = {}
        keep = np.ones(len(self.rows), dtype=bool)
        for index, row in enumerate(self.matrix):
            size = row[np.argmax(row != 0)] or 1.0
            twin, twin_size = first.setdefault((np.round(row / size, 12) + 0.0).tobytes(), (index, size))
            if twin != index:
                low, high = sorted(bound * twin_size / size for bound in (self.row_lower[index], self.row_upper[index]))
                low, high = max(low, self.row_lower[twin]), min(high, self.row_upper[twin])
                if low > high + _SLACK:
                    return False
                self.row_lower[twin], self.row_upper[twin] = low, low if high - low <= _SLACK else high
                keep[index] = False
        self._keep(keep)
        return True

    def _without_equalities(self) -> "LinearSystem":
        matrix, low, high = self.matrix.copy(), self.row_lower.copy(), self.row_upper.copy()
        for index in np.flatnonzero(low == high):
            support = matrix[index] != 0
            if support.any():
                ratios = matrix[:, support] / matrix[index, support]
                inside = (np.ptp(ratios, axis=1) <= 1e-13 * np.abs(ratios[:, 0])) & (ratios[:, 0] != 0)
                inside[index] = False
                shift = np.where(inside, ratios[:, 0] * low[index], 0.0)
                matrix[np.ix_(inside, support)] = 0.0
                low, high = low - shift, high - shift
        return replace(self, matrix=matrix, row_lower=low, row_upper=high)


def usable_rows(offset: Vector, matrix: Vector, steps: Vector) -> Mask:
    """All but the linear rows that are undefined, or whose big M swamps the rest in rounding."""
    with np.errstate(invalid="ignore"):
        return np.isfinite(offset) & (np.abs(matrix) * steps[..., None, :] <= _BIGGEST_M).all(-1)


def propagated(
    matrix: Vector, row_lower: Vector, row_upper: Vector, lower: Vector, upper: Vector, steps: Vector
) -> tuple[Vector, Vector, Mask]:
    """For a batch of systems on the first axis: the bounds tightened from the rows, and whether they can be met."""
    lower, upper, possible = lower.copy(), upper.copy(), np.ones(len(lower), dtype=bool)
    changing = np.arange(len(lower))
    for _ in range(_MOST_PASSES):
        low, high = lower[changing], upper[changing]
        least, most = _terms(matrix, low, high)
        met = ((least.sum(-1) <= row_upper + _SLACK) & (most.sum(-1) >= row_lower - _SLACK)).all(-1)
        possible[changing] = met = met & (low <= high + _SLACK).all(-1)
        positive, negative, slack = matrix > 0, matrix < 0, _INTEGER_SLACK * (steps[:, None] > 0)
        divisor = np.where(positive | negative, matrix, 1.0)
        top = (row_upper[..., None] + slack - _sum_of_others(least)) / divisor
        bottom = (row_lower[..., None] - slack - _sum_of_others(most)) / divisor
        new_upper = np.where(positive, top, np.where(negative, bottom, np.inf)).min(1, initial=np.inf)
        new_lower = np.where(positive, bottom, np.where(negative, top, -np.inf)).max(1, initial=-np.inf)
        if (integer := steps > 0).any():
            new_upper[integer] = np.floor(new_upper[integer] / steps[integer]) * steps[integer]
            new_lower[integer] = np.ceil(new_lower[integer] / steps[integer]) * steps[integer]
        lowered = (new_upper < high - _SLACK) & (np.abs(new_upper) < 1e12)
        raised = (new_lower > low + _SLACK) & (np.abs(new_lower) < 1e12)
        lower[changing], upper[changing] = np.where(raised, new_lower, low), np.where(lowered, new_upper, high)
        again = met & (lowered | raised).any(-1)
        if not again.any():
            break
        if not again.all():
            changing, matrix, steps = changing[again], matrix[again], steps[again]
            row_lower, row_upper = row_lower[again], row_upper[again]
    possible &= (lower <= upper + _SLACK).all(-1)
    pinned, level = upper - lower <= _SLACK, np.where(np.abs(lower) <= _SLACK, 0.0, lower)
    return np.where(pinned, level, lower), np.where(pinned, level, upper), possible


def implied_by_bounds(matrix: Vector, row_lower: Vector, row_upper: Vector, lower: Vector, upper: Vector) -> Mask:
    least, most = _terms(matrix, lower, upper)
    return (least.sum(-1) >= row_lower - _SLACK) & (most.sum(-1) <= row_upper + _SLACK)


def _terms(matrix: Vector, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The least and the most that each entry can add to its row."""
    at_lower = matrix * np.maximum(lower, -_HUGE)[..., None, :]
    at_upper = matrix * np.minimum(upper, _HUGE)[..., None, :]
    return np.minimum(at_lower, at_upper), np.maximum(at_lower, at_upper)


def _sum_of_others(terms: Vector) -> Vector:
    """For each entry, the sum of the rest of its row. Subtracting it from the total would cancel."""
    if (count := terms.shape[-1]) <= _FEW_COLUMNS:
        return (terms.reshape(-1, count or 1) @ (1 - np.eye(count or 1))).reshape(terms.shape)
    sums = np.zeros_like(terms)
    terms[..., :-1].cumsum(-1, out=sums[..., 1:])
    sums[..., :-1] += terms[..., :0:-1].cumsum(-1)[..., ::-1]
    return sums
