"""A program's objective and rows as CasADi functions, each built when it is first needed."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from perishopt.solvers.translation.mapped import Mapped
from perishopt.solvers.types import Indices, Mask, Symbolic, Vector

_MOST_SPECIALISED = 512
_Key = TypeVar("_Key", bound=Hashable)


def grouped(keys: Iterable[_Key]) -> dict[_Key, list[int]]:
    """The places at which each key stands."""
    places: dict[_Key, list[int]] = {}
    for place, key in enumerate(keys):
        places.setdefault(key, []).append(place)
    return places


class BatchFunction:
    """A function of (point, inputs) at many points. They share their inputs, or each has a row of its own."""

    def __init__(self, point: Symbolic, inputs: Symbolic, outputs: list[Symbolic]) -> None:
        dense = [output if output.is_dense() else ca.densify(output) for output in outputs]
        self.function = ca.Function("batch", [point, inputs], dense)
        self._mapped = Mapped(self.function)

    def __call__(self, points: Vector, inputs: Vector) -> list[Vector]:
        return self._mapped(points, inputs if inputs.ndim > 1 else inputs[None].repeat(len(points), 0))


class Jacobian:
    """Rows g(x, p) with their first derivatives. `rows` and `columns` place the nonzeros."""

    def __init__(self, x: Symbolic, p: Symbolic, g: Symbolic) -> None:
        self.matrix = jacobian = ca.jacobian(g, x)
        self._shape = jacobian.shape
        self.rows, self.columns = (np.array(part, dtype=np.intp) for part in jacobian.sparsity().get_triplet())
        self.sparse = BatchFunction(x, p, [g, ca.vec(jacobian.nz[:])])

    def dense(self, points: Vector, inputs: Vector) -> tuple[Vector, Vector]:
        """The rows and the full matrix at each point; for small programs."""
        values, entries = self.sparse(points, inputs)
        jacobian = np.zeros((len(points), *self._shape))
        jacobian[:, self.rows, self.columns] = entries
        return values, jacobian


class Functions:
    """The objective `f`, the rows `g` and the substituted variables `defined`, in terms of `x` and `p`."""

    def __init__(self, x: Symbolic, p: Symbolic, outputs: Callable[[], list[Symbolic]]) -> None:
        self.x, self.p, self._make_outputs = x, p, outputs
        self.solvers: dict[Hashable, Any] = {}  # back ends keep their set-up here

    @cached_property
    def _outputs(self) -> list[Symbolic]:
        return self._make_outputs()

    @property
    def f(self) -> Symbolic:
        return self._outputs[0]

    @property
    def g(self) -> Symbolic:
        return self._outputs[1]

    @cached_property
    def outputs(self) -> BatchFunction:
        return BatchFunction(self.x, self.p, self._outputs)

    def values(self, points: Vector, inputs: Vector) -> list[Vector]:
        """The objective and the rows."""
        return self.outputs(points, inputs)[:2]

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self.x, self.p, self.g)

    @cached_property
    def nonlinear(self) -> Mask:
        return _rows_depending(self.g, self.x, order=2)

    @cached_property
    def linear_part(self) -> tuple[Indices, Jacobian]:
        """The rows that the presolve works on, and their coefficients."""
        rows = np.flatnonzero(~self.nonlinear)
        return rows, Jacobian(self.x, self.p, self.g[rows.tolist(), 0])


class GeneralFunctions(Functions):
    """The functions of all cases at once, from which those of one case are specialised.

    A piecewise law is written y*a + (1 - y)*b, with y a disjunct's indicator. The side not taken may be undefined,
    and 0*NaN is NaN. So y becomes a constant before anything is evaluated, and CasADi drops that side.

    `switches` are the columns of the indicators that are used in this way. The others stand only in linear rows with
    plain numbers for coefficients; cases that differ in them alone share their functions, and so a solver's set-up.
    """

    def __init__(self, x: Symbolic, p: Symbolic, outputs: list[Symbolic], indicators: Indices) -> None:
        super().__init__(x, p, lambda: outputs)
        self.switches = indicators[self._are_switches(indicators)] if len(indicators) else indicators
        self._specialised: dict[bytes, Functions] = {}

    def _are_switches(self, indicators: Indices) -> Mask:
        switches, depends = np.zeros(self.x.numel(), dtype=bool), self.outputs.function.jac_sparsity
        in_objective, in_rows, in_defined = (depends(output, 0) for output in range(3))
        switches[in_objective.get_col() + in_defined.get_col()] = True
        rows, columns = (np.array(part, dtype=np.intp) for part in in_rows.get_triplet())
        switches[columns[self.nonlinear[rows]]] = True
        # With NaN for each parameter and 1 for each row's scale factor, only plain numbers stay finite.
        inputs, (_, linear) = np.ones(self.p.numel()), self.linear_part
        inputs[: len(inputs) - len(self.nonlinear)] = np.nan
        _, (slopes,) = linear.sparse(np.zeros((1, len(switches))), inputs)
        switches[linear.columns[~np.isfinite(slopes)]] = True
        return switches[indicators]

    def specialised(self, lower: Vector, upper: Vector) -> Functions:
        """The functions with a constant for each switch that these bounds pin to 0 or 1."""
        if not len(self.switches):
            return self
        low, high = lower[self.switches], upper[self.switches]
        levels = np.where((low == high) & ((low == 0) | (low == 1)), low, -1).astype(np.int8)
        if (levels < 0).all():
            return self
        key = levels.tobytes()
        if key not in self._specialised:
            if len(self._specialised) >= _MOST_SPECIALISED:
                del self._specialised[next(iter(self._specialised))]
            self._specialised[key] = _Specialised(self, self.switches[levels >= 0], low[levels >= 0])
        return self._specialised[key]

    @cached_property
    def with_switches_as_parameters(self) -> GeneralFunctions:
        """The functions with a further parameter in place of each switch. They work out both sides of every law."""
        point, levels = ca.SX(self.x), ca.SX.sym("switches", len(self.switches))
        point[self.switches.tolist()] = levels
        outputs = self.outputs.function.call([point, self.p], True, False)
        return GeneralFunctions(self.x, ca.vertcat(self.p, levels), outputs, self.switches[:0])

    @cached_property
    def linear_in_every_case(self) -> tuple[Indices, ca.Function]:
        """The rows that are linear once the switches are constants, and their function."""
        others = np.setdiff1d(np.arange(self.x.numel()), self.switches)
        rows = np.flatnonzero(~_rows_depending(self.g, self.x[others.tolist(), 0], order=2))
        return rows, ca.Function("linear_rows", [self.x, self.p], [self.g[rows.tolist(), 0]])


class _Specialised(Functions):
    """The functions of one case. Its linear rows are found without touching the others, which may be large."""

    def __init__(self, general: GeneralFunctions, columns: Indices, levels: Vector) -> None:
        self._general, self._point = general, ca.SX(general.x)
        self._point[columns.tolist()] = ca.DM(levels.tolist())
        self._partial = len(columns) < len(general.switches)
        arguments = [self._point, general.p]
        super().__init__(general.x, general.p, lambda: general.outputs.function.call(arguments, True, False))

    @cached_property
    def linear_part(self) -> tuple[Indices, Jacobian]:
        if self._partial:
            return super().linear_part
        rows, function = self._general.linear_in_every_case
        return rows, Jacobian(self.x, self.p, function.call([self._point, self.p], True, False)[0])


def _rows_depending(rows: Symbolic, x: Symbolic, order: int) -> Mask:
    if not (rows.numel() and x.numel()):
        return np.zeros(rows.numel(), dtype=bool)
    return np.array(ca.which_depends(rows, x, order, True), dtype=bool)
