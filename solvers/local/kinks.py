"""An active-set method for an optimum at a kink of `abs`, where a smooth solver cannot converge.

With a sign sᵢ chosen for each term |aᵢ(x)|, the term is sᵢ·aᵢ(x) under the constraint sᵢ·aᵢ(x) ≥ 0, which is smooth.
Where a solution has aᵢ = 0, the other sign is tried, until no change of one sign improves it.
"""

import time
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from perishopt.solvers.local.attempt import FEASIBLE, Attempt, Backend
from perishopt.solvers.translation.functions import GeneralFunctions
from perishopt.solvers.translation.program import Program, Subproblem
from perishopt.solvers.types import Symbolic, Vector

_AT_KINK = 1e-6  # the distance from it, in scaled variables
_SOLVES_PER_KINK = 10


@dataclass(frozen=True)
class AcrossKinks:
    """A back end that runs another one on the smooth pieces of a problem."""

    backend: Backend

    def __call__(self, problem: Subproblem, start: Vector, seconds: float) -> Attempt:
        end, pieces = time.monotonic() + seconds, _Pieces(problem, start)

        def solve(signs: Vector, point: Vector) -> tuple[float, Attempt]:
            attempt = self.backend(pieces.piece(signs), point, max(end - time.monotonic(), 1e-3))
            objective, violation = problem.judge(np.clip(attempt.point, problem.lower, problem.upper))
            return objective if attempt.claim == "converged" and violation <= FEASIBLE else np.inf, attempt

        signs = pieces.signs_at(start)
        least, best = solve(signs, start)
        untried, settled = pieces.kinks_at(signs, best.point), True
        for _ in range(_SOLVES_PER_KINK * len(signs)):
            if not untried or time.monotonic() > end:
                break
            kink = untried.pop()
            other = np.where(np.arange(len(signs)) == kink, -signs, signs)
            objective, attempt = solve(other, best.point)
            if objective < least - 1e-9 * (1 + abs(objective)):
                signs, least, best, settled = other, objective, attempt, True
                untried = [index for index in pieces.kinks_at(signs, best.point) if index != kink]
            else:
                settled &= bool(np.isfinite(objective))
        if best.multipliers is not None:
            best = replace(best, multipliers=best.multipliers[: len(problem.kept)])
        if np.isfinite(least) and settled and not untried:
            return best
        # One piece without a feasible point says nothing of the others.
        return replace(best, claim="failed", message="no convergence at a kink of abs")


class _Pieces:
    """The smooth pieces of a problem. Each has the problem's rows and then one for each kink."""

    def __init__(self, problem: Subproblem, start: Vector) -> None:
        self._problem, self._rows = problem, len(problem.row_lower)
        if _Pieces not in problem.program.solvers:
            problem.program.solvers[_Pieces] = _with_signs(problem.program)
        self._program = problem.program.solvers[_Pieces]
        self._count = self._program.g.numel() - self._rows
        self._weights = np.ones(self._count)
        jacobian = self._program.functions.jacobian
        slopes = np.zeros(self._rows + self._count)
        entries = jacobian.sparse(start[None], self.piece(self.signs_at(start)).inputs)[1][0]
        np.maximum.at(slopes, jacobian.rows, np.abs(np.nan_to_num(entries, posinf=0, neginf=0)))
        self._weights /= np.where(slopes > 0, slopes, 1.0)[self._rows :]

    def piece(self, signs: Vector) -> Subproblem:
        problem = self._problem
        return replace(
            problem,
            program=self._program,
            inputs=np.concatenate([problem.inputs, np.column_stack([signs, self._weights]).ravel()]),
            row_lower=np.append(problem.row_lower, np.zeros(self._count)),
            row_upper=np.append(problem.row_upper, np.full(self._count, np.inf)),
            kept=(*problem.kept, *range(self._rows, self._rows + self._count)),
        )

    def _margins(self, signs: Vector, point: Vector) -> Vector:
        return self.piece(signs).evaluate(point[None])[1][0, self._rows :]

    def signs_at(self, point: Vector) -> Vector:
        signs = np.ones(self._count)
        for _ in range(self._count):  # each pass settles one more level of nested terms
            if not (wrong := self._margins(signs, point) < 0).any():
                break
            signs = np.where(wrong, -signs, signs)
        return signs

    def kinks_at(self, signs: Vector, point: Vector) -> list[int]:
        return np.flatnonzero(self._margins(signs, point) <= _AT_KINK).tolist()


def _with_signs(program: Program) -> Program:
    """The program with s·a for each |a|, and a row w·s·a. Each sign s and weight w is a further parameter."""
    outputs = ca.cse(ca.densify(ca.vertcat(program.f, program.g)))
    function, inputs = ca.Function("kinked", [program.x, program.p], [outputs]), (program.x, program.p)
    work: dict[int, Symbolic] = {}
    parameters, margins = [program.p], []
    for step in range(function.n_instructions()):
        operation, source = function.instruction_id(step), function.instruction_input(step)
        target = function.instruction_output(step)[-1]
        if operation == ca.OP_OUTPUT:
            outputs[target] = work[source[0]]
        elif operation == ca.OP_INPUT:
            work[target] = inputs[source[0]][source[1]]
        elif operation == ca.OP_CONST:
            work[target] = ca.SX(function.instruction_constant(step))
        elif operation == ca.OP_FABS and ca.depends_on(work[source[0]], program.x):
            parameters.append(ca.SX.sym("kink", 2))
            work[target] = parameters[-1][0] * work[source[0]]
            margins.append(parameters[-1][1] * work[target])
        else:
            work[target] = (ca.SX.unary if len(source) == 1 else ca.SX.binary)(operation, *(work[s] for s in source))
    smooth = [outputs[0], ca.vertcat(outputs[1:, 0], *margins), ca.SX(0, 1)]
    return program.with_functions(GeneralFunctions(program.x, ca.vcat(parameters), smooth, np.zeros(0, dtype=np.intp)))
