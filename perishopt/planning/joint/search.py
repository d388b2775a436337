"""Search the joint model over the combinations of the items' cases, and over its whole numbers."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from perishopt.planning.blocks import across_borders
from perishopt.planning.joint.program import Cases, JointProgram
from perishopt.planning.joint.relaxation import Relaxation, relax
from perishopt.planning.decomposition.block_angular import CAREFUL
from perishopt.simulation.numerics import Array
from perishopt.solvers.local.ipopt import CLAIMS, run_plugin
from perishopt.solvers.local.multistart import FEASIBLE, Multistart
from perishopt.solvers.translation.program import Subproblem

_AIM = 1e-6  # the relative gap at which the search stops
_WORK = 1200  # NLPs to solve at most, times the number of items
_MOST_MOVES, _MOST_PRICINGS = 12, 4


@dataclass(frozen=True)
class Local:
    """Where one local solve ended. `loss` is infinite unless that is a feasible optimum."""

    cases: Cases
    point: Array
    loss: float
    violation: float
    multipliers: Array  # of the couplings, in the user's units

    def beats(self, other: "Local") -> bool:
        if math.isfinite(other.loss):
            return self.loss < other.loss - 1e-9 * abs(other.loss)
        return math.isfinite(self.loss) or self.violation < 0.999 * other.violation


def solve_locally(joint: JointProgram, cases: Cases, problem: Subproblem, start: Array) -> Local:
    point, statistics = run_plugin("ipopt", {"ipopt": CAREFUL}, problem, np.clip(start, problem.lower, problem.upper))
    point = np.clip(point, problem.lower, problem.upper)
    point = np.where(point - problem.lower < 1e-8, problem.lower, point)
    objective, violation = problem.judge(point)
    solved = CLAIMS.get(statistics["return_status"]) == "converged" and violation <= FEASIBLE
    rows, duals = problem.evaluate(point[None])[1][0], np.zeros(len(problem.row_lower))
    duals[list(problem.kept)] = statistics["lam_g"]
    duals[np.minimum(problem.row_upper - rows, rows - problem.row_lower) > 1e-6] = 0.0
    multipliers = (duals * joint.row_factors / joint.program.objective_factor)[joint.couplings]
    excess = float(np.abs(problem.excess(rows)).sum())
    return Local(cases, point, joint.loss(objective) if solved else math.inf, excess, multipliers * solved)


def pinned(joint: JointProgram, problem: Subproblem, point: Array) -> Subproblem:
    """With every whole-number variable held at its nearest value."""
    for column in joint.integers:
        factor = joint.program.factors[column]
        level = round(point[column] / factor) * factor
        problem = problem.narrowed(column, level, level)
    return problem


class JointSearch:
    """`best` is the best solution and `bound` what none can beat; `combinations` were solved to show that."""

    def __init__(self, joint: JointProgram, size: float) -> None:
        self.joint, self._slack = joint, _AIM * size
        self.best: Local | None = None
        self.combinations = 0
        self._work = max(_WORK // len(joint.goods), 30)
        first, self._start = tuple(own.case for own in joint.frames), joint.program.point()
        relaxation = self._price(self._descend(first, self._start))
        if len(joint.integers):
            self._offer(first, self._start)
        self.bound = relaxation.bound
        if not self._hopeless(self.bound):
            within = self._enumerate(relaxation)
            # An item may also do well outside the region in which the model looks.
            beyond = self.bound + relaxation.beyond if self.best and math.isfinite(relaxation.beyond) else math.inf
            self.bound = max(self.bound, min(within, beyond))

    def _hopeless(self, bound: float) -> bool:
        return bound >= (self.best.loss - self._slack if self.best else math.inf)

    def _offer(self, cases: Cases, point: Array) -> None:
        if problem := self.joint.problem(cases):
            found = solve_locally(self.joint, cases, pinned(self.joint, problem, point), point)
            if found.loss < (self.best.loss if self.best else math.inf):
                self.best = found

    def _descend(self, cases: Cases, start: Array) -> Local:
        """Solve with any real number for the whole ones, moving items across the borders of their cases."""
        joint, idle = self.joint, 0
        problem = joint.problem(cases)
        here = (
            solve_locally(joint, cases, problem, start)
            if problem
            else Local(cases, start, math.inf, math.inf, np.zeros(len(joint.couplings)))
        )
        for _ in range(_MOST_MOVES):
            moved = across_borders(joint.frames, here.cases, [here.point[c] for c in joint.columns], idle)
            if moved is None:
                break
            problem = joint.problem(tuple(moved))
            there = solve_locally(joint, tuple(moved), problem, here.point) if problem else here
            here, idle = (there, 0) if there.beats(here) else (here, idle + 1)
        if math.isfinite(here.loss):
            self._offer(here.cases, here.point)
        return here

    def _price(self, here: Local) -> Relaxation:
        """Price the couplings at a solution, and go on from the cases that the items then prefer."""
        joint, relaxations = self.joint, []
        for _ in range(_MOST_PRICINGS):
            joint.program.load(here.point, joint.whole.inputs)
            relaxations.append(relax(joint, here.multipliers))
            if self._hopeless(relaxations[-1].bound):
                break
            cases, point = list(here.cases), here.point
            for item, favourite in enumerate(relaxations[-1].favourites):
                if favourite and favourite[0] in joint.frames[item].keys:
                    cases[item] = joint.frames[item].keys.index(favourite[0])
                    point = joint.moved(point, item, favourite[1].start)
            there = self._descend(tuple(cases), point)
            if not there.beats(here):
                break
            here = there
        return max(relaxations, key=lambda relaxation: relaxation.bound)

    def _enumerate(self, relaxation: Relaxation) -> float:
        """Solve the combinations in the order of their bounds. Returns the least bound of all that is left."""
        least = math.inf
        for regret, cases in _by_regret(relaxation.regrets):
            bound = relaxation.bound + regret
            if self._hopeless(bound) or self._work <= 0:
                return min(least, bound)
            self.combinations += 1
            least = min(least, self._branch(cases, bound))
        return least

    def _branch(self, cases: Cases, bound: float) -> float:
        """Depth-first branch and bound on the whole numbers of one combination. Returns its bound."""
        joint, least = self.joint, math.inf
        root = joint.problem(cases)
        stack = [(bound, root, self.best.point if self.best else self._start)] if root else []
        while stack:
            bound, problem, hint = stack.pop()
            if self._hopeless(bound) or self._work <= 0:
                least = min(least, bound)
                continue
            self._work -= 1
            outcome = Multistart(starts=3 if problem is root else 1).solve(problem, [hint])
            if outcome.point is None:
                least = min(least, bound) if outcome.status == "failed" else least
                continue
            bound = max(bound, joint.loss(outcome.objective))
            counts = outcome.point[joint.integers] / joint.program.factors[joint.integers]
            off = np.abs(counts - counts.round())
            if self._hopeless(bound) or off.max(initial=0.0) <= 1e-6:
                least = min(least, bound)
                if not self._hopeless(bound):
                    self._offer(cases, outcome.point)
                continue
            pick = int(np.argmax(off / np.maximum(np.abs(counts), 1.0)))
            column, count = joint.integers[pick], counts[pick]
            factor, low, high = joint.program.factors[column], problem.lower[column], problem.upper[column]
            sides = [(low, math.floor(count) * factor), (math.ceil(count) * factor, high)]
            sides = sides[::-1] if count % 1 < 0.5 else sides
            stack += [(bound, problem.narrowed(column, min(a, b), b), outcome.point) for a, b in sides if a <= b + 1e-9]
        return least


def _by_regret(regrets: list[Array]) -> Iterator[tuple[float, Cases]]:
    """Every combination of possible cases, by rising summed regret."""
    orders = [[case for case in np.argsort(own, kind="stable").tolist() if np.isfinite(own[case])] for own in regrets]
    queue = (
        [(sum(own[order[0]] for own, order in zip(regrets, orders, strict=True)), (0,) * len(orders), 0)]
        if all(orders)
        else []
    )
    while queue:
        total, ranks, first = heapq.heappop(queue)
        yield float(total), tuple(order[rank] for order, rank in zip(orders, ranks, strict=True))
        for item in range(first, len(orders)):  # never going back to an earlier item makes each appear once
            order, rank = orders[item], ranks[item]
            if rank + 1 < len(order):
                step = regrets[item][order[rank + 1]] - regrets[item][order[rank]]
                heapq.heappush(queue, (total + step, (*ranks[:item], rank + 1, *ranks[item + 1 :]), item))
