"""A case as functions of its free variables alone. Those that it pins to 0 take whole segments with them."""

from functools import cached_property
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from perishopt.solvers.local.ipopt import QUIET, SEARCH_OPTIONS, Plugin
from perishopt.solvers.screening.batch import Batch
from perishopt.solvers.translation.functions import GeneralFunctions, Mapped, grouped
from perishopt.solvers.types import Indices, Mask, Vector

_MOST_KEPT = 256
_kept: WeakKeyDictionary[GeneralFunctions, dict[bytes, "Reduction"]] = WeakKeyDictionary()
_PINNED_TO_0, _PINNED_TO_1, _PINNED, _FREE = range(4)
_NEAR = dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"), 1e-12)
# For a start that is an optimum to nearly all digits, and comes with its multipliers. It needs no exact Hessian.
_FINISHING = (
    QUIET
    | SEARCH_OPTIONS
    | {f"warm_start_{name}": push for name, push in _NEAR.items()}
    | {"warm_start_init_point": "yes", "mu_init": 1e-10, "max_iter": 30, "nlp_scaling_method": "none"}
    | {"hessian_approximation": "limited-memory"}
)


class Reduction:
    """`columns` are the free variables, and `rows` the rows that apply and depend on them.

    `linearised` takes a point of the program followed by its inputs. It gives the objective and then the rows, each as
    its value followed by its slopes.
    """

    def __init__(self, general: GeneralFunctions, states: Indices, applies: Mask) -> None:
        self.columns = np.flatnonzero(states == _FREE)
        point, constant = ca.SX(general.x), np.flatnonzero(states <= _PINNED_TO_1)
        point[constant.tolist()] = ca.DM(states[constant].tolist())
        objective, rows = general.values.function.call([point, general.p], True, False)
        self._x, self._arguments = general.x[self.columns.tolist(), 0], ca.vertcat(general.x, general.p)
        candidates = np.flatnonzero(applies)
        outputs = ca.densify(ca.vertcat(objective, rows[candidates.tolist(), 0]))
        slopes = ca.jacobian(outputs, self._x, {"allow_reverse": not len(candidates)})
        kept = np.union1d([0], np.array(slopes.sparsity().row(), dtype=np.intp))
        self.rows = candidates[kept[1:] - 1]
        self._outputs, self._slopes = outputs[kept.tolist(), 0], slopes[kept.tolist(), :]
        table = ca.densify(ca.horzcat(self._outputs, self._slopes).T)
        self.linearised = Mapped(ca.Function("linearised", [self._arguments], [table]))

    @cached_property
    def _given(self) -> Indices:
        return np.setdiff1d(np.arange(self._arguments.numel()), self.columns)

    @cached_property
    def _ipopt(self) -> Plugin:
        arguments, rest = [self._x, self._arguments[self._given.tolist(), 0]], list(range(1, 1 + len(self.rows)))
        objective, rows = self._outputs[0], self._outputs[rest, 0]
        derivatives = {
            "grad_f": ca.Function("grad_f", arguments, [objective, ca.densify(self._slopes[0, :].T)]),
            "jac_g": ca.Function("jac_g", arguments, [rows, self._slopes[rest, :]]),
        }
        nlp = dict(zip("xpfg", (*arguments, objective, rows), strict=True))
        return Plugin("ipopt", nlp, {"ipopt": _FINISHING, **derivatives})

    def finished(self, batch: Batch, index: int, point: Vector, of_bounds: Vector, of_rows: Vector) -> Vector | None:
        """Ipopt's optimum of one NLP, from a point near it and the multipliers there. None unless it converges."""
        columns, rows = self.columns, self.rows
        if not len(columns):
            return point
        found, statistics = self._ipopt(
            point[columns],
            np.concatenate([point, batch.inputs[index]])[self._given],
            batch.lower[index, columns],
            batch.upper[index, columns],
            batch.row_lower[index, rows],
            batch.row_upper[index, rows],
            of_bounds[columns],
            of_rows[rows],
        )
        point = point.copy()
        point[columns] = found
        return point if statistics["return_status"] in ("Solve_Succeeded", "Feasible_Point_Found") else None


def reductions_of(batch: Batch) -> dict[Reduction, list[int]]:
    """The NLPs of a presolved batch that share each reduction."""
    general, lower = batch.program.general, batch.lower
    states = np.where(lower < batch.upper, _FREE, np.where(lower == 0, _PINNED_TO_0, _PINNED)).astype(np.int8)
    states[:, batch.program.indicators] = lower[:, batch.program.indicators]
    applies = np.isfinite(batch.row_lower) | np.isfinite(batch.row_upper)
    found, kept = {}, _kept.setdefault(general, {})
    for key, members in grouped(map(bytes, np.concatenate([states, applies], 1))).items():
        if key not in kept:
            if len(kept) >= _MOST_KEPT:
                del kept[next(iter(kept))]
            kept[key] = Reduction(general, states[members[0]], applies[members[0]])
        found[kept[key]] = members
    return found
