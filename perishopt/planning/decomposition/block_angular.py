"""One sparse NLP over many items, each in one case, that reuses the items' compiled programs.

Items of one structure share one function for values and one for each derivative. Only the two
rows of the shared limits tie the blocks together, so the work grows in step with the items.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from perishopt.engine.compiled import Compiled
from perishopt.planning.blocks import Frame
from perishopt.simulation.numerics import Array
from perishopt.solvers.local.ipopt import CLAIMS, QUIET, WARM_OPTIONS

# Without the shortcuts that suit a single item's small problem.
CAREFUL = (
    QUIET | WARM_OPTIONS | {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3, "tol": 1e-10, "max_iter": 300}
)
_OPTIONS = CAREFUL | {"nlp_scaling_method": "none", "mumps_pivot_order": 6}  # QAMD, which sets dense rows aside
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-8} | {
    f"warm_start_{name}": 1e-8
    for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
}
_PLAIN = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
_NO_SENSITIVITIES = {"calc_lam_p": False, "no_nlp_grad": True, "inputs_check": False}
_ITEMS_A_THREAD = 100


@dataclass(frozen=True)
class Group:
    """Items of one structure. `weights` has, for each, the factors on its scaled loss and its two uses."""

    compiled: Compiled
    frames: Sequence[Frame]
    weights: Array

    @property
    def columns(self) -> Array:
        """The variables that the solver sees. The indicators appear in linear rows only, and never move."""
        return np.flatnonzero(~self.frames[0].indicators)

    @property
    def rows(self) -> Array:
        bounded = [(np.isfinite(f.row_lower) | np.isfinite(f.row_upper)).any(0) for f in self.frames]
        return np.flatnonzero(np.any(bounded, axis=0))


@dataclass(frozen=True)
class Solution:
    """In the solver's scales."""

    points: list[Array]
    objective: float
    use: Array
    prices: Array
    multipliers: dict[str, Any]


class Stack:
    """Minimise the summed loss, plus `penalty` for each unit by which a shared limit is exceeded."""

    def __init__(self, groups: Sequence[Group], penalty: Array, threads: int = 1) -> None:
        self.frames = [frame for group in groups for frame in group.frames]
        self._parts = [part for group in groups for part in [(group.columns, group.rows)] * len(group.frames)]
        self._ends = np.cumsum([len(columns) for columns, _ in self._parts])
        self._weights = np.concatenate([group.weights for group in groups])
        self._nlp, self._derivatives = _assemble(groups, penalty, threads)
        self._solvers: dict[bool, Any] = {}

    def solve(
        self, cases: Sequence[int], points: Sequence[Array], room: Array, near: Solution | None
    ) -> Solution | None:
        """`near` is a solution of almost the same problem. None if Ipopt does not converge."""
        chosen = list(zip(self.frames, cases, self._parts, strict=True))
        lower, upper = ([getattr(f, side)[case] for f, case, _ in chosen] for side in ("lower", "upper"))
        points = [np.clip(*entry) for entry in zip(points, lower, upper, strict=True)]

        def variables(arrays: Sequence[Array], excess: Any) -> Array:
            return np.concatenate([*(a[part[0]] for a, part in zip(arrays, self._parts, strict=True)), excess])

        def rows(side: str, shared: Any) -> Array:
            return np.concatenate([*(getattr(f, side)[case][part[1]] for f, case, part in chosen), shared])

        low, high = variables(lower, [0, 0]), variables(upper, np.where(np.isfinite(room), np.inf, 0.0))
        solver = self._solver(near is not None)
        output = solver(
            x0=variables(points, np.maximum(near.use - room, 0.0) if near else [0, 0]),
            p=np.concatenate(
                [part for entry in zip(self.frames, points, self._weights, strict=True) for part in _data(*entry)]
            ),
            lbx=low,
            ubx=high,
            lbg=rows("row_lower", [-np.inf] * 2),
            ubg=rows("row_upper", room),
            **(near.multipliers if near else {}),
        )
        status = solver.stats()["return_status"]
        if status == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # CasADi swallows Ctrl-C and reports it this way
        if CLAIMS.get(status) != "converged":
            return None
        x, g, duals = (np.array(output[name].nonzeros()) for name in ("x", "g", "lam_g"))
        inside = np.where(x - low < 1e-8, low, np.where(high - x < 1e-8, high, x))
        for point, (columns, _), values in zip(points, self._parts, np.split(inside, self._ends), strict=False):
            point[columns] = values
        multipliers = {"lam_x0": output["lam_x"], "lam_g0": output["lam_g"]}
        return Solution(points, float(output["f"]), g[-2:] + x[-2:], np.maximum(duals[-2:], 0.0), multipliers)

    def _solver(self, warm: bool) -> Any:
        if warm not in self._solvers:
            options = _PLAIN | _NO_SENSITIVITIES | self._derivatives | {"ipopt": _OPTIONS | (_WARM if warm else {})}
            self._solvers[warm] = ca.nlpsol("stack", "ipopt", self._nlp, options)
        return self._solvers[warm]


def _data(frame: Frame, point: Array, weights: Array) -> tuple[Array, ...]:
    return frame.inputs, point[frame.indicators], weights


def _item_functions(group: Group) -> dict[str, tuple[ca.Function, ca.Sparsity]]:
    """One item's values and derivatives, as functions that return the nonzeros of their patterns."""
    program, columns, rows = group.compiled.program, group.columns.tolist(), group.rows.tolist()
    key = ("stack", tuple(rows))
    if key not in program.solvers:
        x, weights = program.x[columns], ca.SX.sym("weights", 3)
        data = ca.vertcat(program.p, program.x[np.flatnonzero(group.frames[0].indicators).tolist(), 0], weights)
        # The objective is linear in the charges, so its slopes in them are the amounts charged for.
        charges = [group.compiled.model.parameter[f"charges.{name}"] for name in ("peak_stock", "order_quantity")]
        places = [next(i for i, known in enumerate(program.parameters) if known is charge) for charge in charges]
        loss, use = weights[0] * program.f, weights[1:] * ca.gradient(program.f, program.p[places])
        g = ca.vertcat(program.g[rows, 0], use)
        factor, duals = ca.SX.sym("factor"), ca.SX.sym("duals", g.numel())
        loss, g = ca.cse([loss, g])
        outputs = {
            "values": ca.densify(ca.vertcat(loss, g)),
            "gradient": ca.densify(ca.gradient(loss, x)),
            "jacobian": ca.jacobian(g, x),
            "hessian": ca.triu(ca.hessian(factor * loss + ca.dot(duals, g), x)[0]),
        }
        program.solvers[key] = {
            name: (
                ca.Function(
                    name, [x, data, factor, duals][: 4 if name == "hessian" else 2], [ca.vec(out.nz[:])], {"cse": True}
                ),
                out.sparsity(),
            )
            for name, out in outputs.items()
        }
    return program.solvers[key]


def _assemble(groups: Sequence[Group], penalty: Array, threads: int) -> tuple[ca.Function, dict[str, ca.Function]]:
    """The NLP and its derivatives. The excesses are the last two variables, the shared limits the last two rows."""
    functions = [_item_functions(group) for group in groups]
    counts = [len(group.frames) for group in groups]
    shapes = np.array(
        [[f["values"][0].numel_in(0), f["values"][0].numel_in(1), f["values"][1].numel() - 3] for f in functions]
    )
    first = np.vstack([[0, 0, 0], np.cumsum(shapes * np.array(counts)[:, None], axis=0)]).tolist()
    width, length, height = first[-1]
    x, p, factor, duals = ca.MX.sym("x", width + 2), ca.MX.sym("p", length), ca.MX.sym("f"), ca.MX.sym("g", height + 2)
    loss, use, own_rows, gradient = ca.dot(ca.DM(penalty), x[width:]), -x[width:], [], []
    jacobian = [(np.array([height, height + 1]), np.array([width, width + 1]), ca.MX(-ca.DM.ones(2)))]
    hessian = []
    for index, (function, count, (size, _, rows)) in enumerate(zip(functions, counts, shapes.tolist(), strict=True)):
        begin, end = first[index], first[index + 1]
        own = [
            ca.reshape(whole[a:b, 0], (b - a) // count, count)
            for whole, a, b in zip((x, p, duals), begin, end, strict=True)
        ]
        lanes = min(threads, count // _ITEMS_A_THREAD)
        mapped = {
            name: f.map(count, "thread", lanes) if lanes > 1 else f.map(count) for name, (f, _) in function.items()
        }
        values = mapped["values"](*own[:2])
        loss, use = loss + ca.sum2(values[0, :]), use + ca.sum2(values[rows + 1 :, :])
        own_rows.append(ca.vec(values[1 : rows + 1, :]))
        gradient.append(ca.vec(mapped["gradient"](*own[:2])))
        item = np.arange(count)[:, None]
        left = begin[0] + size * item
        row, column = (np.array(part, dtype=int) for part in function["jacobian"][1].get_triplet())
        row = np.where(row < rows, begin[2] + rows * item + row, height + row - rows)
        jacobian.append((row, left + column, mapped["jacobian"](*own[:2])))
        row, column = (np.array(part, dtype=int) for part in function["hessian"][1].get_triplet())
        all_duals = ca.vertcat(own[2], ca.repmat(duals[height:], 1, count))
        hessian.append((left + row, left + column, mapped["hessian"](*own[:2], factor, all_duals)))
    g = ca.vertcat(*own_rows, use)
    # CasADi wants the values beside the first derivatives, but Ipopt never reads them there.
    return ca.Function("nlp", [x, p], [loss, g], ["x", "p"], ["f", "g"]), {
        "grad_f": ca.Function("grad_f", [x, p], [ca.MX(1, 1), ca.vertcat(*gradient, ca.DM(penalty))]),
        "jac_g": ca.Function("jac_g", [x, p], [ca.MX(height + 2, 1), _sparse(height + 2, width + 2, jacobian)]),
        "hess_lag": ca.Function("hess_lag", [x, p, factor, duals], [_sparse(width + 2, width + 2, hessian)]),
    }


def _sparse(height: int, width: int, blocks: Sequence[tuple[Array, Array, ca.MX]]) -> ca.MX:
    rows, columns = (np.concatenate([block[side].ravel() for block in blocks]) for side in (0, 1))
    order = np.lexsort((rows, columns))
    pattern = ca.Sparsity(
        height, width, np.searchsorted(columns[order], np.arange(width + 1)).tolist(), rows[order].tolist()
    )
    return ca.MX(pattern, ca.vertcat(*(ca.vec(block[2]) for block in blocks))[order.tolist(), 0])
