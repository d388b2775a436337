"""NLPs of several reductions as one array of NLPs of one size, which idle variables and rows fill up."""

import numpy as np

from perishopt.solvers.local.multistart import snapped
from perishopt.solvers.screening.batch import Batch
from perishopt.solvers.screening.reduction import reductions_of
from perishopt.solvers.screening.sqp import Bounds
from perishopt.solvers.types import Indices, Mask, Vector

_IDLE = -1


class Packing:
    """Points, each of the NLP that `owners` names in a presolved batch. They are sorted by reduction here."""

    def __init__(self, batch: Batch, owners: Indices, points: Vector) -> None:
        members = reductions_of(batch)
        self.reductions, kinds = list(members), np.empty(len(batch), dtype=np.intp)
        free, varies = batch.lower < batch.upper, np.zeros(batch.row_lower.shape, dtype=bool)
        for kind, (reduction, own) in enumerate(members.items()):
            kinds[own] = kind
            varies[np.array(own)[:, None], reduction.rows] = free[own][:, reduction.columns] @ reduction.depends.T
        columns, rows = _in_front(free), _in_front(varies & batch.applies)
        # Where each NLP's table stands in that of its reduction. An idle entry takes a 0 from behind it.
        entries = np.empty((len(batch), 1 + rows.shape[1], 1 + columns.shape[1]), dtype=np.intp)
        for reduction, own in members.items():
            entries[own] = reduction.places(columns[own], rows[own])
        entries[:, 1:][rows == _IDLE] = entries.mT[:, 1:][columns == _IDLE] = _IDLE
        self._widest = max((1 + len(each.rows)) * (1 + len(each.columns)) for each in members)

        order = np.argsort(kinds[owners], kind="stable")
        self.owners, self._points = owners[order], points[order]
        self.kinds, self._batch, self._entries = kinds[self.owners], batch.take(self.owners), entries[self.owners]
        self._columns, self._rows, self._each = columns[self.owners], rows[self.owners], np.arange(len(owners))[:, None]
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
        given, each = self._arguments[places], np.arange(len(places))[:, None]
        given[each, self._columns[places]] = x
        tables, first = np.zeros((len(places), self._widest + 1)), 0
        for reduction, count in zip(self.reductions, np.bincount(self.kinds[places]).tolist(), strict=False):
            if count:
                (flat,) = reduction.linearised(given[first : first + count, :-1])
                tables[first : first + count, : flat.shape[1]], first = flat, first + count
        return tables[each[:, None], self._entries[places]]

    def finished(self, batch: Batch, place: int, *start: Vector) -> Vector | None:
        """Ipopt's optimum from one of the `unpacked` points and its multipliers. None unless it converges."""
        columns, rows = (some[place][some[place] != _IDLE] for some in (self._columns, self._rows))
        return self.reductions[self.kinds[place]].finished(batch, self.owners[place], columns, rows, *start)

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


def _in_front(chosen: Mask) -> Indices:
    """For each row of the mask, the places of its true entries, and then idle ones. There is always at least one."""
    counts = chosen.sum(1, keepdims=True)
    width = max(int(counts.max()), 1)
    places = np.argsort(~chosen, axis=1, kind="stable")[:, :width] if chosen.size else _IDLE
    return np.where(np.arange(width) < counts, places, _IDLE)
