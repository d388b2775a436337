"""The block-angular NLP of many items, each in one case, with elastic shared limits:

    minimise Σᵢ fᵢ(xᵢ) + penalty·e  subject to  each block's own rows,  Σᵢ uᵢ(xᵢ) − e ≤ b,  e ≥ 0.

Items of one structure share one function for values and one for each derivative. Only the rows of the shared
limits couple the blocks, so the work grows in step with the items. A supplier whose cycle T is free adds a cost K/T,
and a row cycle_lengthᵢ = mᵢ·T for each of its items.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from perishopt.planning.limits import LIMITS, ZERO
from perishopt.planning.subproblems.blocks import IPOPT_OPTIONS, Block, Cases
from perishopt.solvers.interrupts import keeping_interrupts
from perishopt.solvers.local.ipopt import CLAIMS
from perishopt.solvers.translation.program import Program
from perishopt.solvers.types import Vector

_Triplets: TypeAlias = tuple[NDArray[np.intp], NDArray[np.intp], Vector]  # rows, columns and entries
_M = len(LIMITS)
_OPTIONS = IPOPT_OPTIONS | {"nlp_scaling_method": "none", "mumps_pivot_order": 6}  # QAMD, which sets dense rows aside
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-8} | {
    f"warm_start_{name}": 1e-8
    for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
}
_PLAIN = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
_NO_SENSITIVITIES = {"calc_lam_p": False, "no_nlp_grad": True, "inputs_check": False}
_ITEMS_A_THREAD = 100


@dataclass(frozen=True)
class Group:
    """Blocks of one structure. `weights` has, for each, the factors on its scaled loss and on its uses."""

    program: Program
    blocks: Sequence[Block]
    weights: Vector

    @property
    def variables(self) -> NDArray[np.intp]:
        """The variables that the solver sees. The indicators appear in linear rows only, and never move."""
        return np.flatnonzero(~self.blocks[0].indicators)

    @property
    def rows(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.any([block.bounded_rows for block in self.blocks], axis=0))


@dataclass(frozen=True)
class SharedCycle:
    """A supplier's cycle, which the solver sees as a factor on `length`. `cost` is the scaled K/T at that length."""

    length: float
    cost: float
    multiples: dict[int, int]  # by the place of each item's block


@dataclass(frozen=True)
class NLPSolution:
    """A solution in the solver's scales. `multipliers` are those of the shared limits."""

    cases: Cases
    points: list[Vector]
    objective: float
    use: Vector
    multipliers: Vector
    cycles: Vector  # the factor on each shared cycle
    warm_start: dict[str, ca.DM]


class BlockAngularNLP:
    """The NLP, set up once and solved for any cases and limits."""

    def __init__(self, groups: Sequence[Group], shared: Sequence[SharedCycle], penalty: Vector, threads: int) -> None:
        self.blocks = [block for group in groups for block in group.blocks]
        self._parts = [part for group in groups for part in [(group.variables, group.rows)] * len(group.blocks)]
        self._ends = np.cumsum([len(free) for free, _ in self._parts])
        self._weights = np.concatenate([group.weights for group in groups])
        self._shared, self._links = shared, self._linking_rows(shared)
        costs = np.array([cycle.cost for cycle in shared])
        self._nlp, self._derivatives = _assemble(groups, costs, self._links, penalty, threads)
        self._solvers: dict[bool, ca.Function] = {}

    def _linking_rows(self, shared: Sequence[SharedCycle]) -> _Triplets:
        """cycle_lengthᵢ / (mᵢ·length) − factor = 0, with the factors after the blocks' variables."""
        entries = []
        links = ((n, cycle.length * m, place) for n, cycle in enumerate(shared) for place, m in cycle.multiples.items())
        for row, (number, length, place) in enumerate(links):
            own = self.blocks[place].cycle[self._parts[place][0]] / length
            entries += [(row, self._ends[place] - len(own) + column, own[column]) for column in np.flatnonzero(own)]
            entries.append((row, self._ends[-1] + number, -1.0))
        rows, columns, values = np.reshape(entries, (-1, 3)).T
        return rows.astype(np.intp), columns.astype(np.intp), values

    def solve(
        self, cases: Cases, points: Sequence[Vector], room: Vector, near: NLPSolution | None
    ) -> NLPSolution | None:
        """`near` is a solution of almost the same problem. None if Ipopt does not converge."""
        chosen = list(zip(self.blocks, cases, self._parts, strict=True))
        lower, upper = ([getattr(b, side)[case] for b, case, _ in chosen] for side in ("lower", "upper"))
        points = [np.clip(*entry) for entry in zip(points, lower, upper, strict=True)]

        def stacked(arrays: Sequence[Vector], cycle: float, excess: Vector) -> Vector:
            own = (array[part[0]] for array, part in zip(arrays, self._parts, strict=True))
            return np.concatenate([*own, np.full(len(self._shared), cycle), excess])

        def rows(side: str, shared: Vector) -> Vector:
            links = np.zeros(sum(len(cycle.multiples) for cycle in self._shared))
            return np.concatenate([*(getattr(b, side)[case][part[1]] for b, case, part in chosen), links, shared])

        low, high = stacked(lower, 1e-3, ZERO), stacked(upper, np.inf, np.where(np.isfinite(room), np.inf, 0.0))
        solver, data = self._solver(near is not None), zip(self.blocks, points, self._weights, strict=True)
        start, factors = stacked(points, 1.0, ZERO), slice(self._ends[-1], -_M)
        if near:
            start[factors], start[-_M:] = near.cycles, np.maximum(near.use - room, 0.0)
        with keeping_interrupts():
            output = solver(
                x0=start,
                p=np.concatenate([part for b, x, w in data for part in (b.inputs, x[b.indicators], w)]),
                lbx=low,
                ubx=high,
                lbg=rows("row_lower", ZERO - np.inf),
                ubg=rows("row_upper", room),
                **(near.warm_start if near else {}),
            )
        status = solver.stats()["return_status"]
        if CLAIMS.get(status) != "converged":
            return None
        x, g, duals = (np.array(output[name].nonzeros()) for name in ("x", "g", "lam_g"))
        inside = np.where(x - low < 1e-8, low, np.where(high - x < 1e-8, high, x))
        for point, (free, _), values in zip(points, self._parts, np.split(inside, self._ends), strict=False):
            point[free] = values
        warm_start = {"lam_x0": output["lam_x"], "lam_g0": output["lam_g"]}
        return NLPSolution(
            cases, points, float(output["f"]), g[-_M:] + x[-_M:], np.maximum(duals[-_M:], 0.0), x[factors], warm_start
        )

    def _solver(self, warm: bool) -> ca.Function:
        if warm not in self._solvers:
            options = _PLAIN | _NO_SENSITIVITIES | self._derivatives | {"ipopt": _OPTIONS | (_WARM if warm else {})}
            self._solvers[warm] = ca.nlpsol("block_angular", "ipopt", self._nlp, options)
        return self._solvers[warm]


def _block_functions(group: Group) -> dict[str, tuple[ca.Function, ca.Sparsity]]:
    """One item's values and derivatives, as functions that return the nonzeros of their patterns."""
    program, free, rows = group.program, group.variables.tolist(), group.rows.tolist()
    key = ("block_angular", tuple(free), tuple(rows))
    if key not in program.solvers:
        x, weights = program.x[free], ca.SX.sym("weights", 1 + _M)
        data = ca.vertcat(program.p, program.x[np.flatnonzero(group.blocks[0].indicators).tolist(), 0], weights)
        # The objective is linear in the charges, so its slopes in them are the amounts charged for.
        charges, of_limit = np.unique(group.blocks[0].charges, return_inverse=True)
        amounts = ca.gradient(program.f, program.p[charges.tolist()])
        loss, use = weights[0] * program.f, weights[1:] * amounts[of_limit.tolist()]
        g = ca.vertcat(program.g[rows, 0], use)
        factor, duals = ca.SX.sym("factor"), ca.SX.sym("duals", g.numel())
        loss, g = ca.cse([loss, g])
        outputs = {
            "values": ca.densify(ca.vertcat(loss, g)),
            "gradient": ca.densify(ca.gradient(loss, x)),
            "jacobian": ca.jacobian(g, x),
            "hessian": ca.triu(ca.hessian(factor * loss + ca.dot(duals, g), x)[0]),
        }
        inputs = {name: [x, data, factor, duals] if name == "hessian" else [x, data] for name in outputs}
        program.solvers[key] = {
            name: (ca.Function(name, inputs[name], [ca.vec(out.nz[:])], {"cse": True}), out.sparsity())
            for name, out in outputs.items()
        }
    return program.solvers[key]


def _assemble(
    groups: Sequence[Group], costs: Vector, links: _Triplets, penalty: Vector, threads: int
) -> tuple[ca.Function, dict[str, ca.Function]]:
    """The NLP and its derivatives. The blocks come first, then the suppliers' cycles, then the shared limits."""
    functions = [_block_functions(group) for group in groups]
    counts = [len(group.blocks) for group in groups]
    outputs = [function["values"] for function in functions]
    shapes = np.array([[f.numel_in(0), f.numel_in(1), pattern.numel() - 1 - _M] for f, pattern in outputs])
    first = np.vstack([[0, 0, 0], np.cumsum(shapes * np.array(counts)[:, None], axis=0)]).tolist()
    own_width, length, own_height = first[-1]
    width, height = own_width + len(costs), own_height + len(set(links[0].tolist()))
    n, m = width + _M, height + _M
    x, p, factor, duals = ca.MX.sym("x", n), ca.MX.sym("p", length), ca.MX.sym("f"), ca.MX.sym("g", m)
    loss, use, own_rows, gradient = ca.dot(ca.DM(penalty), x[width:]), -x[width:], [], []
    jacobian = [(np.arange(height, m), np.arange(width, n), ca.MX(-ca.DM.ones(_M)))]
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
    if len(costs):
        cycles, places = x[own_width:width], np.arange(own_width, width)
        loss += ca.sum1(ca.DM(costs) / cycles)
        own_rows.append(_sparse(height - own_height, n, [(links[0], links[1], ca.MX(ca.DM(links[2])))]) @ x)
        gradient.append(-ca.DM(costs) / cycles**2)
        jacobian.append((own_height + links[0], links[1], ca.MX(ca.DM(links[2]))))
        hessian.append((places, places, 2 * factor * ca.DM(costs) / cycles**3))
    g = ca.vertcat(*own_rows, use)
    # CasADi wants the values beside the first derivatives, but Ipopt never reads them there.
    return ca.Function("nlp", [x, p], [loss, g], ["x", "p"], ["f", "g"]), {
        "grad_f": ca.Function("grad_f", [x, p], [ca.MX(1, 1), ca.vertcat(*gradient, ca.DM(penalty))]),
        "jac_g": ca.Function("jac_g", [x, p], [ca.MX(m, 1), _sparse(m, n, jacobian)]),
        "hess_lag": ca.Function("hess_lag", [x, p, factor, duals], [_sparse(n, n, hessian)]),
    }


def _sparse(height: int, width: int, blocks: Sequence[tuple[NDArray[np.intp], NDArray[np.intp], ca.MX]]) -> ca.MX:
    """A sparse matrix from triplets: rows, columns and entries."""
    rows, columns = (np.concatenate([block[side].ravel() for block in blocks]) for side in (0, 1))
    order = np.lexsort((rows, columns))
    pattern = ca.Sparsity(
        height, width, np.searchsorted(columns[order], np.arange(width + 1)).tolist(), rows[order].tolist()
    )
    return ca.MX(pattern, ca.vertcat(*(ca.vec(block[2]) for block in blocks))[order.tolist(), 0])
