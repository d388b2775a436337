"""Plan by decomposition: run column generation, and say what its plan and its bound amount to."""

from collections.abc import Sequence

import numpy as np

from perishopt.instances.tables import Item
from perishopt.parallel import Pool
from perishopt.planning.decomposition.column_generation import ColumnGeneration
from perishopt.planning.decomposition.dual import LagrangianDual
from perishopt.planning.items import named
from perishopt.planning.limits import LIMITS
from perishopt.planning.solution import NoSolution, Solution
from perishopt.solvers.types import Vector

_LARGE = 100  # items, above which two more digits of the gap are not worth another dual iteration
_MOST_EXPLAINED = 3
_DROPPED = (
    "Under the shared limits the total keeps improving as this item's cycle grows: losing its sales beats stocking it. "
    "Remove it, raise the limits, or set its limits.fill_rate or limits.cycle_length."
)


def solve_by_decomposition(dual: LagrangianDual, limits: Vector, pool: Pool, progress: bool) -> Solution | NoSolution:
    items, alone = dual.items, dual.alone
    no_optimum_at_any_multipliers = {
        index: (own.status, own.message)
        for index, own in enumerate(alone)
        if not own.columns
        or own.gains_by_vanishing
        or (own.status == "unbounded" and not own.columns[0].use[np.isfinite(limits)].any())
    }
    if no_optimum_at_any_multipliers:
        return _no_optimum(items, no_optimum_at_any_multipliers)
    run = ColumnGeneration(dual, limits, 1e-5 if len(items) > _LARGE else 1e-7, pool, progress)
    if run.infeasibility:
        return run.infeasibility
    if run.incumbent is None:
        message = "No plan within the limits was found, but none was ruled out either. Raise a limit."
        return NoSolution("failed", message)
    best, endless = run.best_attained, [i for i, column in enumerate(run.incumbent.columns) if not column.attained]
    if best is None or any(alone[i].status != "optimal" for i in endless):
        causes = {i: ("unbounded", alone[i].message if alone[i].status == "unbounded" else _DROPPED) for i in endless}
        return _no_optimum(items, causes)
    note = ""
    if endless:
        note = (
            f" These limits make it cheaper still, by {best.loss - run.incumbent.loss:.6g}, to lose the sales of "
            f"{named(items[i] for i in endless)} for good. The plan keeps every item in stock."
        )
    (bound, iteration), shadow = dual.bound(limits), best.shadow_prices
    at = [f"{level:.6g} for {name}" for name, level in zip(LIMITS, iteration.multipliers, strict=True) if level]
    failed = np.flatnonzero(np.isinf(dual.valid_values()).any(0)).tolist()
    same_multipliers = shadow is not None and np.allclose(iteration.multipliers, shadow, rtol=1e-3, atol=0)
    return Solution(
        best,
        bound,
        "each item searched over all its cases" + (f" at a price of {' and '.join(at)}" if at else ""),
        dict.fromkeys(LIMITS) if shadow is None else dict(zip(LIMITS, shadow.tolist(), strict=True)),
        note=note,
        why_weak=f" The search failed at some prices for {named(items[i] for i in failed)}." if failed else "",
        item_shadow_prices=iteration.item_shadow_prices if same_multipliers else (),
    )


def _no_optimum(items: Sequence[Item], causes: dict[int, tuple[str, str]]) -> NoSolution:
    status = min((status for status, _ in causes.values()), key=["infeasible", "unbounded", "failed"].index)
    by_reason: dict[str, list[Item]] = {}
    for index, (_, message) in causes.items():
        by_reason.setdefault(message, []).append(items[index])
    lines = [f"No optimum for {named(some)}. {reason}" for reason, some in by_reason.items()]
    if len(lines) > _MOST_EXPLAINED:
        rest = [item for some in list(by_reason.values())[_MOST_EXPLAINED:] for item in some]
        lines[_MOST_EXPLAINED:] = [f"Nor for {named(rest)}; each item's message says why."]
    return NoSolution(status, " ".join(lines), causes)
