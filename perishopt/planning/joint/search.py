"""Search the joint model over the combinations of the items' cases, and over its integer variables.

Local search finds an incumbent, and Lagrangian relaxation a bound. If a gap is left, the combinations are enumerated
in the order of their reduced costs, with NLP-based branch and bound in each.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from perishopt.planning.joint.program import JointProgram, LocalSolution
from perishopt.planning.joint.relaxation import Relaxation, relax
from perishopt.planning.subproblems.blocks import Cases, cross_borders, point_of
from perishopt.solvers.local.branching import Node, Tree, counts_of
from perishopt.solvers.local.multistart import Multistart
from perishopt.solvers.types import Vector

_TARGET_GAP = 1e-6
_NODE_BUDGET = 1200  # NLPs to solve at most, times the number of items
_MOST_DUAL_ITERATIONS = 4


class JointSearch:
    """A finished search: its `incumbent`, its lower `bound`, and the number of `combinations` that it enumerated."""

    def __init__(self, joint: JointProgram, scale: float) -> None:
        self.joint, self._tolerance = joint, _TARGET_GAP * scale
        self.incumbent: LocalSolution | None = None
        self.combinations = 0
        self._nodes_left = max(_NODE_BUDGET // len(joint.items), 30)
        first, self._start = tuple(block.case for block in joint.blocks), joint.program.point()
        relaxation = self._iterate_dual(self._local_search(first, self._start))
        if len(joint.integers):
            self._round(first, self._start)
        self.bound = relaxation.bound
        if not self._can_prune(self.bound):
            within = self._enumerate(relaxation)
            # An item may also do well outside the search region.
            outside = min(item.outside for item in relaxation.items)
            beyond = self.bound + outside if self.incumbent and math.isfinite(outside) else math.inf
            self.bound = max(self.bound, min(within, beyond))

    def _can_prune(self, bound: float) -> bool:
        return bound >= (self.incumbent.loss - self._tolerance if self.incumbent else math.inf)

    def _round(self, cases: Cases, point: Vector) -> None:
        """The rounding heuristic: solve with the integer variables fixed, and update the incumbent."""
        if nlp := self.joint.nlp(cases):
            found = self.joint.solve(cases, self.joint.with_integers_fixed(nlp, point), point)
            if found.loss < (self.incumbent.loss if self.incumbent else math.inf):
                self.incumbent = found

    def _local_search(self, cases: Cases, start: Vector) -> LocalSolution:
        """Solve the continuous relaxation, and let items cross into better cases."""
        joint = self.joint

        def improve(moved: Cases, old: LocalSolution) -> LocalSolution | None:
            new = joint.solve(moved, joint.nlp(moved), old.point)
            return new if new.beats(old) else None

        best = cross_borders(joint.blocks, joint.solve(cases, joint.nlp(cases), start), improve)
        if math.isfinite(best.loss):
            self._round(best.cases, best.point)
        return best

    def _iterate_dual(self, current: LocalSolution) -> Relaxation:
        """Relax the couplings at a solution's multipliers, and search on from the pricing subproblems' optima."""
        joint, relaxations = self.joint, []
        for _ in range(_MOST_DUAL_ITERATIONS):
            joint.program.load(current.point, joint.whole.inputs)
            relaxations.append(relax(joint, current.multipliers))
            if self._can_prune(relaxations[-1].bound):
                break
            cases, point = list(current.cases), current.point.copy()
            for i, pricing in enumerate(relaxations[-1].items):
                if pricing.best and pricing.best[0] in joint.blocks[i].cases:
                    cases[i] = joint.blocks[i].cases.index(pricing.best[0])
                    point[joint.positions[i]] = point_of(joint.items[i], joint.centres[i], pricing.best[1])
            following = self._local_search(tuple(cases), point)
            if not following.beats(current):
                break
            current = following
        return max(relaxations, key=lambda relaxation: relaxation.bound)

    def _enumerate(self, relaxation: Relaxation) -> float:
        """Solve the combinations in the order of their bounds. Returns the least bound of all that is left."""
        least = math.inf
        for reduced_cost, cases in _by_reduced_cost([item.reduced_costs for item in relaxation.items]):
            bound = relaxation.bound + reduced_cost
            if self._can_prune(bound) or self._nodes_left <= 0:
                return min(least, bound)
            self.combinations += 1
            least = min(least, self._branch(cases, bound))
        return least

    def _branch(self, cases: Cases, bound: float) -> float:
        """Branch and bound on the integer variables of one combination. Returns its bound."""
        joint, factor = self.joint, self.joint.program.objective_factor
        if (nlp := joint.nlp(cases)) is None:
            return math.inf
        steps = np.zeros(len(nlp.lower))
        steps[joint.integers] = joint.program.factors[joint.integers]
        root = Node(nlp.lower, nlp.upper, bound * factor, self.incumbent.point if self.incumbent else self._start)
        tree = Tree(root, steps, gap=self._tolerance * factor)
        while self._nodes_left > 0:
            tree.objective = self.incumbent.loss * factor if self.incumbent else math.inf
            if not (nodes := tree.take()):
                break
            node, self._nodes_left = nodes[0], self._nodes_left - 1
            relaxation = replace(nlp, lower=node.lower, upper=node.upper)
            outcome = Multistart(starts=3 if node is root else 1).solve(relaxation, node.starts([], steps > 0))
            if outcome.status == "failed":
                tree.failed(node)
            elif outcome.point is not None:
                counts = counts_of(outcome.point, steps)
                if not self._can_prune(outcome.objective / factor) and np.abs(counts - counts.round()).max() <= 1e-6:
                    self._round(cases, outcome.point)
                tree.solved(node, max(outcome.objective, node.bound), outcome.point)
        return tree.bound / factor


def _by_reduced_cost(costs: list[Vector]) -> Iterator[tuple[float, Cases]]:
    """Every combination of possible cases, by rising sum of reduced costs."""
    orders = [[case for case in np.argsort(own, kind="stable").tolist() if np.isfinite(own[case])] for own in costs]
    if not all(orders):
        return
    queue = [(sum(own[order[0]] for own, order in zip(costs, orders, strict=True)), (0,) * len(orders), 0)]
    while queue:
        total, ranks, first = heapq.heappop(queue)
        yield float(total), tuple(order[rank] for order, rank in zip(orders, ranks, strict=True))
        for item in range(first, len(orders)):  # never going back to an earlier item makes each appear once
            order, rank = orders[item], ranks[item]
            if rank + 1 < len(order):
                step = costs[item][order[rank + 1]] - costs[item][order[rank]]
                heapq.heappush(queue, (total + step, (*ranks[:item], rank + 1, *ranks[item + 1 :]), item))
