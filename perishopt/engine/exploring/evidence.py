"""What a global search has to show for its answer, as `Result.search` gives it."""

from collections.abc import Callable
from typing import Any

from perishopt.solvers.global_search.optima import Optima, Optimum

_MOST_RUNNERS_UP = 5


def evidence_of(
    optima: Optima,
    best: Optimum,
    *,
    local_solves: int,
    is_complete: bool,
    direction: float,
    policy_of: Callable[[Any], dict[str, Any]],
) -> dict[str, Any]:
    """`direction` turns a loss into the objective, and `policy_of` reads an optimum's source."""
    # A solution that seems better than the answer was one on a coarse mesh, and has not held up.
    others = [optimum for optimum in optima if optimum.loss > best.loss and not optimum.matches(best)]
    return {
        "local_solves": local_solves,
        "optima": 1 + len(others),
        "reached_best": sum(optimum.reached for optimum in optima if optimum.matches(best)) or best.reached,
        "complete": is_complete,
        "runners_up": [
            {"objective": direction * optimum.loss, "policy": policy_of(optimum.source)}
            for optimum in others[:_MOST_RUNNERS_UP]
        ],
    }
