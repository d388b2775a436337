"""Shortest paths under the limits that span the horizon: Lagrangian relaxation, and a MILP to close its gap."""

from dataclasses import dataclass, replace

import numpy as np

from perishopt.scheduling.paths.network import Network
from perishopt.scheduling.paths.recursion import Path, Recursion
from perishopt.simulation.numerics import Array

_MOST_ROUNDS = 60
_DEAREST = 1e5  # the highest charge, in units of the whole loss for the whole demand
_MOST_ARCS, _MOST_NODES = 20_000, 5000  # of the MILP, and of its branch and bound


@dataclass(frozen=True)
class Relaxed:
    """`paths` are those that the restricted master mixes; one alone, unless a side limit binds.

    `bound` is on the loss of any path in the network that keeps every rule, and infinite if there is none.
    """

    recursion: Recursion
    paths: list[Path]
    bound: float
    incumbent: Path | None  # the best seen that keeps every rule
    charges: Array


def shortest_paths(network: Network, count: int | None, first_charges: Array | None = None) -> Relaxed | None:
    """If every path breaks a rule, it gives one that does so least. None if no path has that many lots."""
    span, charges = network.span, np.zeros(len(network.span.side_limits))
    recursion = Recursion(network, [arcs[0] for arcs in network.arcs], count)
    if not np.isfinite(recursion.length):
        recursion = Recursion(network, [np.maximum(arcs[1], 0) + 1e-9 for arcs in network.arcs], count)
        return Relaxed(recursion, [recursion.path], np.inf, None, charges) if np.isfinite(recursion.length) else None
    paths = [recursion.path]
    if _keeps_limits(network, paths[0]):
        return Relaxed(recursion, paths, recursion.length, paths[0], charges)
    from scipy.optimize import linprog

    money, amount = abs(paths[0].loss) or 1.0, span.calendar.demand_scale * span.calendar.length
    bound, best, best_charges = recursion.length, recursion, charges
    for turn in range(_MOST_ROUNDS):
        master = linprog(
            [*((path.loss - paths[0].loss) / money for path in paths), *[_DEAREST] * len(charges)],
            np.hstack([np.array([path.uses + span.already_used for path in paths]).T / amount, -np.eye(len(charges))]),
            np.zeros(len(charges)),
            [[1.0] * len(paths) + [0.0] * len(charges)],
            [1.0],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if paths[0].loss + master.fun * money <= bound + 1e-9 * money:
            break
        charges = -master.ineqlin.marginals * money / amount
        if turn < 2 and first_charges is not None and first_charges.any():
            charges = first_charges * (1.02, 0.98)[turn]
        recursion = Recursion(network, [arcs[0] + np.tensordot(charges, arcs[2:], 1) for arcs in network.arcs], count)
        if (value := recursion.length + float(charges @ span.already_used)) > bound:
            bound, best, best_charges = value, recursion, charges
        if turn >= 2 and any(path.loss == recursion.path.loss for path in paths):
            break
        paths.append(recursion.path)
    shares = master.x[: -len(charges)]
    mixed = [paths[place] for place in np.argsort(-shares) if shares[place] > 1e-9]
    incumbent = min((path for path in paths if _keeps_limits(network, path)), key=lambda p: p.loss, default=None)
    return Relaxed(best, mixed, np.inf if master.x[-len(charges) :].max() > 1e-9 else bound, incumbent, best_charges)


def _keeps_limits(network: Network, path: Path) -> bool:
    calendar = network.calendar
    return bool((path.uses + network.span.already_used <= 1e-11 * calendar.demand_scale * calendar.length).all())


def without_gap(relaxed: Relaxed) -> Relaxed:
    """The best single path, as a flow of one unit over the arcs whose reduced cost is within the duality gap."""
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import coo_array

    recursion, incumbent = relaxed.recursion, relaxed.incumbent
    network, size = recursion.network, abs(relaxed.bound) or 1.0
    gap = (incumbent.loss if incumbent else np.inf) - relaxed.bound
    if not gap > 1e-10 * size or not np.isfinite(relaxed.bound):
        return replace(relaxed, paths=[incumbent] if incumbent else relaxed.paths)
    found = []
    for row in range(len(network.deliveries)):
        slacks = recursion.arc_slacks(row)
        back, forth = np.nonzero(slacks < gap + 1e-10 * size)
        found.append(
            np.vstack([np.full(len(back), row), back, forth, slacks[back, forth], network.arcs[row][:, back, forth]])
        )
    table = np.hstack(found)
    order = np.argsort(table[3])
    beyond = relaxed.bound + (table[3, order[_MOST_ARCS]] if len(order) > _MOST_ARCS else gap)
    table = table[:, np.sort(order[:_MOST_ARCS])]
    rows, back, forth = table[:3].astype(np.intp)
    nodes, columns = np.append(network.anchors[rows] - back, network.anchors[rows] + forth), np.arange(len(rows))
    flow = coo_array((np.repeat([1.0, -1.0], len(rows)), (nodes, np.tile(columns, 2))), (len(network.nodes), len(rows)))
    supply = np.r_[1.0, np.zeros(len(network.nodes) - 2), -1.0]
    amount = 1e-5 * network.calendar.demand_scale * network.calendar.length
    constraints = [
        LinearConstraint(flow, supply, supply),
        LinearConstraint(table[6:] / amount, ub=-network.span.already_used / amount),
    ]
    if recursion.count is not None:
        constraints.append(LinearConstraint(np.ones(len(rows)), recursion.count, recursion.count))
    options = {"mip_rel_gap": 1e-8, "node_limit": _MOST_NODES, "time_limit": network.span.deadline.remaining()}
    answer = milp(table[4] * 1e4 / size, constraints=constraints, integrality=1, bounds=Bounds(0, 1), options=options)
    bound = beyond if answer.status == 2 else relaxed.bound
    if answer.x is not None:
        bound = max(bound, min(beyond, answer.mip_dual_bound * size / 1e4))
        taken = sorted(np.flatnonzero(answer.x > 0.5), key=lambda arc: nodes[arc])
        path = Path.along(network, [(rows[arc], back[arc], forth[arc]) for arc in taken])
        if (np.diff(path.deliveries) >= 0).all() and (incumbent is None or path.loss < incumbent.loss):
            incumbent = path
    return replace(relaxed, paths=[incumbent] if incumbent else relaxed.paths, bound=bound, incumbent=incumbent)
