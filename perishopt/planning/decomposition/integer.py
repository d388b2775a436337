"""The master with binary w, a multiple-choice knapsack problem. A supplier's items must agree on its cycle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from perishopt.planning.decomposition.master import MasterSolution, Pick, RestrictedMaster
from perishopt.planning.limits import ROUNDING, ZERO, limits_value
from perishopt.solvers.types import Indices, Mask, Vector

_CORE = 60  # the items whose columns may change in a long table
_MOST_NODES = 2000


class Cut(NamedTuple):
    """The other items' loss is at least value − λ·(the room that is left for them)."""

    multipliers: Vector
    value: float


def usable_columns(master: RestrictedMaster, multipliers: Vector, limits: Vector, gap: float) -> Mask:
    """Reduced-cost fixing: no other column is in a plan that comes within `gap` of the bound."""
    reduced = master.reduced_costs(multipliers)
    return np.isfinite(reduced) & (reduced <= gap) & (master.use <= limits * (1 + ROUNDING)).all(2)


def solve_core(
    master: RestrictedMaster, relaxed: MasterSolution, limits: Vector, gap: float, precision: float
) -> Pick | None:
    """A pick that fits, in which only the items with the cheapest alternatives depart from the rounded master."""
    pick, each = relaxed.rounded(), np.arange(len(master.loss))
    if np.isinf(master.loss[each, pick]).any():  # an estimate that has since failed its search
        pick = master.best(relaxed.multipliers)[0]
    usable, reduced = (
        usable_columns(master, relaxed.multipliers, limits, gap),
        master.reduced_costs(relaxed.multipliers),
    )
    if len(pick) > _CORE:
        usable &= master.cycle == master.cycle[each, pick][:, None]
    alternative = np.where(usable & (np.arange(reduced.shape[1]) != pick[:, None]), reduced, np.inf).min(1)
    core = np.sort(np.argsort(alternative, kind="stable")[:_CORE])
    rest = np.setdiff1d(each, core)
    room = limits * (1 + ROUNDING / 2) - master.use[rest, pick[rest]].sum(0)
    return solve_integer(master, pick, core, usable, room, [Cut(ZERO, 0.0)], precision)[0]


def solve_integer(
    master: RestrictedMaster,
    pick: Pick,
    core: Indices,
    usable: Mask,
    room: Vector,
    cuts: Sequence[Cut],
    precision: float,
) -> tuple[Pick | None, float]:
    """`pick` with the best usable columns for the `core`, and a bound on their loss plus the other items'.

    The bound is infinite if nothing fits the `room`. The search ends within `precision` of it.
    """
    item, column = np.nonzero(usable[core])
    if len(set(item.tolist())) < len(core):
        return None, np.inf
    # Losses and uses are measured from those of the pick, which keeps the numbers small.
    old_loss, old_use = master.loss[core, pick[core]], master.use[core, pick[core]]
    change, extra = master.loss[core[item], column] - old_loss[item], master.use[core[item], column] - old_use[item]
    left = room - old_use.sum(0)
    levels = np.array([cut.value - limits_value(cut.multipliers, left) for cut in cuts])
    money, unit = 1e-3 * max(np.abs(change).max(), precision), 1e-3 * np.maximum(np.abs(extra).max(0), 1e-300)

    # The variables are w, a binary for each cycle of a supplier, the other items' loss, and a constant 1.
    cycle = master.cycle[core[item], column]
    shared, count = np.flatnonzero(cycle >= 0), len(item)
    cycles, cycle_of = np.unique(cycle[shared], return_inverse=True)
    width = count + len(cycles) + 2

    def padded(dense: Vector, last: float = 0.0) -> Vector:
        return np.hstack([dense, np.zeros((len(dense), len(cycles))), np.tile([last, 0.0], (len(dense), 1))])

    slopes = np.array([cut.multipliers for cut in cuts]) @ extra.T
    rows = [
        LinearConstraint(coo_array((np.ones(count), (item, np.arange(count))), (len(core), width)), 1, 1),
        LinearConstraint(padded((extra / unit).T), ub=left / unit),
        LinearConstraint(padded(-slopes / money, 1.0), lb=(levels - levels.max()) / money),
    ]
    if len(shared):
        # An item's w at a cycle sum to that cycle's binary, also where it has no usable column there.
        members = master.supplier[core][:, None] == master.supplier_of_cycle[cycles]
        row_of = (np.cumsum(members) - 1).reshape(members.shape)
        at = (
            np.append(row_of[item[shared], cycle_of], row_of[members]),
            np.append(shared, count + members.nonzero()[1]),
        )
        signs = np.append(np.ones(len(shared)), -np.ones(members.sum()))
        rows.append(LinearConstraint(coo_array((signs, at), (members.sum(), width)), 0, 0))
    # HiGHS takes only a relative gap here. Beside a large constant, that is an absolute one.
    constant = 1e3 * np.abs(change).sum() / money + 1e3
    costs = np.concatenate([change / money, np.zeros(len(cycles)), [1.0, constant]])
    bounds = Bounds(np.append(np.zeros(width - 2), [-np.inf, 1]), np.append(np.ones(width - 2), [np.inf, 1]))
    options = {"node_limit": _MOST_NODES, "mip_rel_gap": precision / money / constant}
    found = milp(costs, constraints=rows, integrality=np.arange(width) < width - 2, bounds=bounds, options=options)
    if found.x is None:
        return None, np.inf if found.status == 2 else -np.inf
    chosen, pick = found.x[:count] > 0.5, pick.copy()
    pick[core[item[chosen]]] = column[chosen]
    return pick, float(old_loss.sum() + levels.max() + (found.mip_dual_bound - constant) * money)
