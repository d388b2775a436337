"""Local search over the items' cases, for an NLP that holds each item in one case."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, TypeVar

from perishopt.planning.subproblems.blocks import Block
from perishopt.solvers.local.ipopt import QUIET, WARM_OPTIONS
from perishopt.solvers.types import Vector

Cases: TypeAlias = tuple[int, ...]  # for each item, an index into its block's cases
# Without the shortcuts that suit a single item's small problem.
IPOPT_OPTIONS = (
    QUIET | WARM_OPTIONS | {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3, "tol": 1e-10, "max_iter": 300}
)
_MOST_MOVES = 12


class _Solved(Protocol):
    @property
    def cases(self) -> Cases: ...
    @property
    def points(self) -> list[Vector]: ...


Solved = TypeVar("Solved", bound=_Solved)


def cross_borders(blocks: Sequence[Block], best: Solved, improve: Callable[[Cases, Solved], Solved | None]) -> Solved:
    """Move the items that lie on a border of their case across it, until no neighbouring case is better.

    `improve` solves in the new cases, from a solution. It returns None unless that gives a better one.
    """
    turn = 0
    for _ in range(_MOST_MOVES):
        near = [block.neighbours(case, x) for block, case, x in zip(blocks, best.cases, best.points, strict=True)]
        if turn >= max(map(len, near)):
            break
        moved = tuple(own[turn % len(own)] if own else case for own, case in zip(near, best.cases, strict=True))
        better = improve(moved, best)
        best, turn = (better, 0) if better else (best, turn + 1)
    return best
