"""NLPs of several reductions as one array of NLPs of one size, which idle variables and rows fill up."""

import numpy as np

from perishopt.solvers.local.multistart import snapped
from perishopt.solvers.screening.batch import Batch
from perishopt.solvers.screening.reduction import reductions_of
from perishopt.solvers.screening.sqp import Bounds
from perishopt.solvers.types import Indices, Vector

_IDLE = -1


class Packing:
    """Points, each of the NLP that `owners` names in a presolved batch. They are sorted by reduction here."""

    def __init__(self, batch: Batch, owners: Indices, points: Vector) -> None:
        members = reductions_of(batch)
        self.reductions, kinds = list(members), np.empty(len(batch), dtype=np.intp)
        n, m = (max(1, *(len(getattr(each, name)) for each in members)) for name in ("columns", "rows"))
        columns, rows = np.full((len(members), n), _IDLE), np.full((len(members), m), _IDLE)
        for kind, reduction in enumerate(members):
            kinds[members[reduction]] = kind
            columns[kind, : len(reduction.columns)] = reduction.columns
            rows[kind, : len(reduction.rows)] = reduction.rows
        order = np.argsort(kinds[owners], kind="stable")
        self.owners, self._points = owners[order], points[order]
        self.kinds, self._batch = kinds[self.owners], batch.take(self.owners)
        self._columns, self._rows, self._each = columns[self.kinds], rows[self.kinds], np.arange(len(owners))[:, None]
        self._arguments = np.hstack([self._points, self._batch.inputs, np.zeros((len(owners), 1))])  # the idle go last
        self.start = self.by_column(self._points)
        self.bounds = Bounds(
            self.by_column(self._batch.lower, -1.0),
            self.by_column(self._batch.upper, 1.0),
            self.by_row(self._batch.row_lower, -np.inf),
            self.by_row(self._batch.row_upper, np.inf),
        )

    def by_column(self, array: Vector, idle: float = 0.0) -> Vector:
        return np.where(self._columns == _IDLE, idle, array[self._each, self._columns])

    def by_row(self, array: Vector, idle: float = 0.0) -> Vector:
        return np.where(self._rows == _IDLE, idle, np.hstack([array, self._each])[self._each, self._rows])

    def linearise(self, places: Indices, x: Vector) -> Vector:
        given, table = self._arguments[places], np.zeros((len(places), 1 + self._rows.shape[1], 1 + x.shape[1]))
        given[np.arange(len(places))[:, None], self._columns[places]] = x
        ends = np.searchsorted(self.kinds[places], np.arange(len(self.reductions) + 1)).tolist()
        for reduction, first, last in zip(self.reductions, ends, ends[1:], strict=False):
            if first < last:
                shape = (last - first, 1 + len(reduction.rows), 1 + len(reduction.columns))
                (flat,) = reduction.linearised(given[first:last, :-1])
                table[first:last, : shape[1], : shape[2]] = flat.reshape(shape)
        return table

    def unpacked(self, x: Vector, of_bounds: Vector, of_rows: Vector) -> tuple[Vector, Vector, Vector]:
        """Points and multipliers in the program's own columns and rows."""

        def placed(array: Vector, places: Indices, into: Vector) -> Vector:
            wider = np.hstack([into, self._each])
            wider[self._each, places] = array
            return wider[:, :-1]

        batch = self._batch
        return (
            snapped(placed(x, self._columns, self._points), batch.lower, batch.upper, 1e-11),
            placed(of_bounds, self._columns, np.zeros_like(self._points)),
            placed(of_rows, self._rows, np.zeros_like(batch.row_lower)),
        )
