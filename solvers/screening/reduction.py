"""A case as functions of its free variables alone. Those that it pins to 0 take whole segments with them.

A few NLPs of a small program do not repay that. They share the derivatives of the whole program instead.
"""

from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from perishopt.solvers.local.ipopt import QUIET, SEARCH_OPTIONS, Plugin
from perishopt.solvers.screening.batch import Batch
from perishopt.solvers.translation.functions import GeneralFunctions, grouped
from perishopt.solvers.translation.mapped import Mapped
from perishopt.solvers.types import Indices, Mask, Symbolic, Vector

_MOST_KEPT = 256
_ALL_CASES = b""
_FEW_NLPS, _FEW_OPERATIONS = 24, 5000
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
    """The objective and some `rows`, with their slopes in some `columns`. `depends` says which row has which.

    `linearised` takes a point of the program followed by its inputs. It gives the objective and then the rows, each as
    its value followed by its slopes.
    """

    def __init__(
        self, general: GeneralFunctions, columns: Indices, rows: Indices, outputs: Symbolic, slopes: Symbolic
    ) -> None:
        self.columns, self.rows, depends = columns, rows, np.zeros(slopes.shape, dtype=bool)
        depends[tuple(slopes.sparsity().get_triplet())] = True
        self.depends = depends[1:]
        table = ca.densify(ca.horzcat(outputs, slopes).T)
        self.linearised = Mapped(ca.Function("linearised", [ca.vertcat(general.x, general.p)], [table]))
        self._solvers: dict[tuple[bytes, bytes], Plugin] = {}

    @classmethod
    def of_case(cls, general: GeneralFunctions, states: Indices, applies: Mask) -> "Reduction":
        """`states` says of each variable whether it is free, or to what it is pinned."""
        columns, rows = np.flatnonzero(states == _FREE), np.flatnonzero(applies)
        point, constant = ca.SX(general.x), np.flatnonzero(states <= _PINNED_TO_1)
        point[constant.tolist()] = ca.DM(states[constant].tolist())
        objective, every_row, _ = general.outputs.function.call([point, general.p], True, False)
        outputs = ca.vertcat(objective, every_row[rows.tolist(), 0])
        slopes = ca.jacobian(outputs, general.x[columns.tolist(), 0], {"allow_reverse": not len(rows)})
        return cls(general, columns, rows, outputs, slopes)

    @classmethod
    def of_all_cases(cls, general: GeneralFunctions, columns: Indices) -> "Reduction":
        outputs = ca.vertcat(general.f, general.g)
        slopes = ca.vertcat(ca.gradient(general.f, general.x).T, general.jacobian.matrix)[:, columns.tolist()]
        return cls(general, columns, np.arange(general.g.numel()), outputs, slopes)

    def places(self, columns: Indices, rows: Indices) -> Indices:
        """Where `linearised` has the entries of a smaller table. The last axes have some of `columns` and `rows`."""
        across, down = (
            np.concatenate([np.zeros((*some.shape[:-1], 1), dtype=np.intp), 1 + np.searchsorted(every, some)], -1)
            for every, some in ((self.columns, columns), (self.rows, rows))
        )
        return down[..., :, None] * (1 + len(self.columns)) + across[..., None, :]

    def _ipopt(self, columns: Indices, rows: Indices) -> Plugin:
        """For the NLP in those variables and rows. Its parameters are the arguments of `linearised`."""
        key = (columns.tobytes(), rows.tobytes())
        if key not in self._solvers:
            function, places = self.linearised.function, self.places(columns, rows)
            x, p = ca.MX.sym("x", len(columns)), ca.MX.sym("p", function.numel_in(0))
            sources = np.arange(p.numel())
            sources[columns] = p.numel() + np.arange(len(columns))
            (table,) = function.call([ca.vertcat(p, x)[sources.tolist()]])
            f, gradient, g, slopes = (
                table[part.T.ravel().tolist()] if part.size else ca.MX(0, 1)
                for part in (places[:1, :1], places[:1, 1:], places[1:, :1], places[1:, 1:])
            )
            derivatives = {
                "grad_f": ca.Function("grad_f", [x, p], [f, gradient]),
                "jac_g": ca.Function("jac_g", [x, p], [g, slopes.reshape((len(rows), len(columns)))]),
            }
            self._solvers[key] = Plugin("ipopt", {"x": x, "p": p, "f": f, "g": g}, {"ipopt": _FINISHING, **derivatives})
        return self._solvers[key]

    def finished(
        self, batch: Batch, index: int, columns: Indices, rows: Indices, point: Vector, *multipliers: Vector
    ) -> Vector | None:
        """Ipopt's optimum of one NLP, from a point near it and the multipliers of its bounds and rows there.

        None unless it converges.
        """
        if not len(columns):
            return point
        found, statistics = self._ipopt(columns, rows)(
            point[columns],
            np.concatenate([point, batch.inputs[index]]),
            batch.lower[index, columns],
            batch.upper[index, columns],
            batch.row_lower[index, rows],
            batch.row_upper[index, rows],
            multipliers[0][columns],
            multipliers[1][rows],
        )
        point = point.copy()
        point[columns] = found
        return point if statistics["return_status"] in ("Solve_Succeeded", "Feasible_Point_Found") else None


def reductions_of(batch: Batch) -> dict[Reduction, list[int]]:
    """The NLPs of a presolved batch that share each reduction."""
    program, lower = batch.program, batch.lower
    general, found = program.general, {}
    kept = _kept.setdefault(general, {})
    small = not len(general.switches) and general.outputs.function.n_instructions() <= _FEW_OPERATIONS
    if batch.is_general or (small and len(batch) <= _FEW_NLPS):
        if _ALL_CASES not in kept:
            kept[_ALL_CASES] = Reduction.of_all_cases(general, program.non_indicators)
        return {kept[_ALL_CASES]: list(range(len(batch)))}
    states = np.where(lower < batch.upper, _FREE, np.where(lower == 0, _PINNED_TO_0, _PINNED)).astype(np.int8)
    states[:, program.indicators] = lower[:, program.indicators]
    applies = batch.applies
    for key, members in grouped(map(bytes, np.concatenate([states, applies], 1))).items():
        if key not in kept:
            if len(kept) >= _MOST_KEPT:
                del kept[next(iter(kept))]
            kept[key] = Reduction.of_case(general, states[members[0]], applies[members[0]])
        found[kept[key]] = members
    return found
