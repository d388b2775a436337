"""NLP-based branch and bound: the tree over the whole numbers of one NLP. Its caller solves the relaxations.

A relaxation that was solved locally is no true bound. So the tree proposes whole numbers, and proves nothing.
"""

import heapq
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from perishopt.solvers.types import Indices, Mask, Vector

_MOST_FAILURES = 16
_NEARLY_WHOLE = 1e-6
MOST_NODES = 64  # that branch on `searched` variables, once there is an incumbent
NO_COLUMNS: Indices = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class Node:
    """The bounds of a relaxation, with the objective and the solution of its parent."""

    lower: Vector
    upper: Vector
    bound: float = -math.inf
    start: Vector | None = None
    is_guess: bool = False  # it lies within another node, so nothing is lost if it cannot be solved

    def starts(self, hints: Sequence[Vector], integer: Mask, least: int = 1) -> list[Vector]:
        """Its parent's solution, and the hints whose integer variables lie within it; or others, to make `least`."""
        own = [] if self.start is None else [self.start]
        others = [hint for hint in hints if hint is not self.start]
        within = [h for h in others if ((self.lower - 1e-9 <= h) & (h <= self.upper + 1e-9))[integer].all()]
        return own + (within or others[: max(least - len(own), 0)])


def counts_of(points: Vector, steps: Vector) -> Vector:
    """How many of its steps each integer variable is; 0 for the others, whose step is 0."""
    return np.where(steps > 0, points / np.where(steps > 0, steps, 1.0), 0.0)


class Tree:
    """A best-first search. An integer variable is a multiple of its step, to within `whole` of one.

    The `searched` variables are those whose neighbours the caller tries anyway. They may be many, so the tree stops
    branching on them after MOST_NODES nodes. It also tries the values that they have in each of the `guesses`.
    """

    def __init__(
        self,
        root: Node,
        steps: Vector,
        searched: Indices = NO_COLUMNS,
        guesses: Sequence[Vector] = (),
        whole: float = 0.0,
        gap: float = 1e-9,
    ) -> None:
        self.root, self.steps, self._whole, self._gap = root, steps, whole, gap
        self.objective = math.inf  # of the incumbent
        self.point: Vector | None = None
        self.nodes = self._failures = 0
        self.lost: float | None = None  # the bound of a node that could not be solved
        self._dropped = math.inf
        self._searched = searched[root.lower[searched] < root.upper[searched]]
        self._queue: list[tuple[float, int, Node]] = []
        self._order = itertools.count()
        for guess in guesses if len(self._searched) else ():
            self._push(self._held(root, guess, self._searched, is_guess=True))
        self._push(root)

    @property
    def bound(self) -> float:
        """The least objective of the relaxations that were dropped, were lost or are still open."""
        lost = math.inf if self.lost is None else self.lost
        return min(self._dropped, lost, self._queue[0][0] if self._queue else math.inf)

    def take(self, most: int = 1) -> list[Node]:
        """The next nodes to solve. There are none once the search has ended."""
        if len(self._searched) and self.nodes >= MOST_NODES and self.point is not None:
            self._dropped, self._queue = self.bound, []
            self._push(self._held(self.root, self.point, self._searched, is_guess=True))
            self._searched = NO_COLUMNS
        taken: list[Node] = []
        while self._queue and len(taken) < most and self._queue[0][0] < self.objective - self._gap:
            taken.append(heapq.heappop(self._queue)[2])
        self.nodes += len(taken)
        return taken

    def solved(self, node: Node, objective: float, point: Vector) -> bool:
        """Branch on a relaxation's solution, unless it is beaten or whole. Says whether it is the new incumbent."""
        counts = counts_of(point, self.steps)
        off = np.where(self._open(node), np.abs(counts - counts.round()), 0.0)
        beaten = objective >= self.objective - self._gap
        # Times a big M, even a millionth matters.
        if beaten or (off <= self._whole + 1e-14 * np.abs(counts)).all():
            self._dropped = min(self._dropped, objective)
            if not beaten:
                self.objective, self.point = objective, point
            return not beaten
        parent = Node(node.lower, node.upper, objective, point, node.is_guess)
        # The coarsest goes first: a whole step leaves few numbers of packs, but a pack leaves all the others.
        self._branch(parent, int(np.argmax(off * self.steps)), point)
        if node is self.root and len(self._searched):
            self._push(self._held(parent, point, self._searched, is_guess=True))
        return False

    def failed(self, node: Node) -> None:
        """Note that a relaxation was not solved. A big M can defeat it and leave both branches of a binary easy."""
        if node.is_guess:
            return
        binaries = np.flatnonzero(self._open(node) & (node.upper - node.lower <= self.steps))
        self._failures += 1
        if len(binaries) and self._failures <= _MOST_FAILURES:
            self._branch(node, int(binaries[0]), node.lower)
        else:
            self.lost = node.bound if self.lost is None else min(self.lost, node.bound)

    def _open(self, node: Node) -> Mask:
        return np.asarray((self.steps > 0) & (node.lower < node.upper))

    def _branch(self, parent: Node, column: int, point: Vector) -> None:
        """Split a variable below and above its value. A value that is all but whole gets a node of its own."""
        step = self.steps[column]
        low, high = np.ceil(parent.lower[column] / step - 1e-7), np.floor(parent.upper[column] / step + 1e-7)
        count = point[column] / step
        nearest = min(max(round(count), low), high)
        if abs(count - nearest) <= _NEARLY_WHOLE:
            ranges = [(low, nearest - 1), (nearest + 1, high), (nearest, nearest)]
        else:
            ranges = [(low, math.floor(count)), (math.ceil(count), high)][:: -1 if count > nearest else 1]
        for first, last in ranges:
            if low <= first <= last <= high:
                lower, upper = parent.lower.copy(), parent.upper.copy()
                lower[column], upper[column] = first * step, last * step
                self._push(Node(lower, upper, parent.bound, parent.start, parent.is_guess))

    def _held(self, node: Node, point: Vector, columns: Indices, is_guess: bool) -> Node:
        lower, upper = held(node.lower, node.upper, self.steps, point, columns)
        return Node(lower, upper, node.bound, point, is_guess)

    def _push(self, node: Node) -> None:
        """Among equal bounds the latest node goes first, which is the one nearest to its parent's solution."""
        heapq.heappush(self._queue, (node.bound, -next(self._order), node))


def held(lower: Vector, upper: Vector, steps: Vector, points: Vector, columns: Indices) -> tuple[Vector, Vector]:
    """Bounds that pin some integer variables to the whole numbers nearest to a point, or to each of a batch."""
    whole = (counts_of(np.clip(points, lower, upper), steps).round() * steps)[..., columns]
    lower, upper = lower.copy(), upper.copy()
    lower[..., columns] = upper[..., columns] = whole
    return lower, upper
