"""Multistart and branch and bound over a batch, and Ipopt's finish of chosen NLPs."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from perishopt.solvers.global_search.sampling import latin_hypercube
from perishopt.solvers.local.attempt import FEASIBLE
from perishopt.solvers.local.branching import NO_COLUMNS, Node, Tree, counts_of, held
from perishopt.solvers.local.multistart import Multistart, reaches, snapped
from perishopt.solvers.local.starts import most_isolated, placed, pool_size
from perishopt.solvers.screening import newton, sqp
from perishopt.solvers.screening.batch import Batch
from perishopt.solvers.screening.packing import Packing
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Indices, Mask, Vector

# IMPOSSIBLE is proved by the presolve. INFEASIBLE means that every start ended at a least violation above 0.
UNSETTLED, SOLVED, INFEASIBLE, IMPOSSIBLE = range(4)
MOST_FREE = 32  # the method is dense
_MOST_WAVES = 200  # of branch and bound; packs together with steps take two for each step that they pass
_MOST_WAVES_IN_VAIN = 32  # with no whole numbers found; the solver's search can be cut off
_WHOLE = 1e-7
_MOST_NODES_A_WAVE = 16  # of one NLP
_MOST_RUNS = 4096  # at a time

Hints = Sequence[Sequence[Vector]]  # the starts that are known for each NLP


@dataclass
class Screened:
    """For each NLP its status; and if it is solved, its best point with the objective and the multipliers."""

    status: Indices
    objective: Vector
    point: Vector
    of_bounds: Vector
    of_rows: Vector
    runs: Indices  # the local solves that were made
    hits: Indices  # those of them that ended at the objective

    @classmethod
    def blank(cls, batch: Batch, status: int) -> "Screened":
        count, (point, of_bounds) = len(batch), np.zeros((2, *batch.lower.shape))
        runs, hits = np.zeros((2, count), dtype=np.intp)
        of_rows = np.zeros_like(batch.row_lower)
        return cls(np.full(count, status), np.full(count, np.inf), point, of_bounds, of_rows, runs, hits)

    def put(self, places: Indices | int, other: "Screened", index: Indices | int) -> None:
        for name, array in vars(self).items():
            array[places] = getattr(other, name)[index]


def screen(
    batch: Batch, hints: Hints, centres: Vector, multistart: Multistart, searched: Indices = NO_COLUMNS
) -> Screened:
    """Each NLP from its hints, or else from its centre, and from seeded starts. `Tree` explains `searched`."""
    best = _relaxed(batch, hints, centres, multistart)
    if not batch.steps.any():
        return best
    _settle(batch, best, hints, centres, multistart)
    counts = counts_of(best.point, batch.steps)
    has_guesses = (batch.lower < batch.upper)[:, searched].any(1) & np.array([bool(own) for own in hints])
    trees = {}
    for place in np.flatnonzero((np.abs(counts - counts.round()).max(1) > _WHOLE) | has_guesses).tolist():
        if best.status[place] == SOLVED:
            root = Node(batch.lower[place], batch.upper[place])
            trees[place] = tree = Tree(root, batch.steps[place], searched, hints[place], _WHOLE)
            if not tree.solved(tree.take()[0], best.objective[place], best.point[place].copy()):
                best.status[place], best.objective[place] = IMPOSSIBLE, np.inf
    _branch_in_waves(batch, trees, best, hints, multistart)
    best.objective[best.status != SOLVED] = np.inf
    return best


def _branch_in_waves(
    batch: Batch, trees: dict[int, Tree], best: Screened, hints: Hints, multistart: Multistart
) -> None:
    """Solve the open nodes of all trees together, and keep each NLP's incumbent in `best`."""
    for wave in itertools.count():
        multistart.deadline.remaining()
        taken = [(place, node) for place, tree in trees.items() for node in tree.take(_MOST_NODES_A_WAVE)]
        for place in {place for place, _ in taken}:
            if wave >= (_MOST_WAVES if trees[place].point is not None else _MOST_WAVES_IN_VAIN):
                best.status[place] = UNSETTLED
        if not (taken := [(place, node) for place, node in taken if best.status[place] != UNSETTLED]):
            return
        lower, upper = np.array([node.lower for _, node in taken]), np.array([node.upper for _, node in taken])
        nodes = replace(batch.take([place for place, _ in taken]), lower=lower, upper=upper)
        starts = [node.starts(hints[place], batch.steps[place] > 0, multistart.least_hints) for place, node in taken]
        found = _relaxed(nodes, starts, lower, multistart)
        _settle(nodes, found, starts, lower, multistart)
        for index, (place, node) in enumerate(taken):
            tree, status, runs = trees[place], found.status[index], best.runs[place] + found.runs[index]
            if status == UNSETTLED:
                tree.failed(node)
            elif status == INFEASIBLE:
                best.status[place] = min(best.status[place], INFEASIBLE)
            elif status == SOLVED and tree.solved(node, found.objective[index], found.point[index]):
                best.put(place, found, index)
            best.runs[place] = runs
            if tree.lost is not None:
                best.status[place] = UNSETTLED


def with_integers_held(batch: Batch, points: Vector, columns: Indices) -> Batch:
    lower, upper = held(batch.lower, batch.upper, batch.steps, points, columns)
    return replace(batch, lower=lower, upper=upper)


def _settle(nodes: Batch, found: Screened, hints: Hints, centres: Vector, multistart: Multistart) -> None:
    """Give the solver the nodes that were left open. Otherwise it would branch through their whole cases again."""
    places = np.flatnonzero(found.status == UNSETTLED)
    if not len(places):
        return
    part = nodes.presolved[0].take(places)
    for index, place in enumerate(places.tolist()):
        bounds = (part.lower[index], part.upper[index], part.row_lower[index], part.row_upper[index])
        # The rows before the presolve, so that the nodes of a case share one set-up.
        rows = nodes.take([place]).applies[0]
        problem = Subproblem(nodes.program, part.inputs[index], *bounds, tuple(np.flatnonzero(rows).tolist()))
        outcome = multistart.solve_relaxed(problem, hints[place] or [centres[place]])
        found.runs[place], found.hits[place] = found.runs[place] + outcome.runs, outcome.hits
        if outcome.point is not None:
            found.status[place], found.objective[place], found.point[place] = SOLVED, outcome.objective, outcome.point
            found.of_bounds[place], found.of_rows[place] = 0.0, 0.0
        elif outcome.status == "infeasible":
            found.status[place] = INFEASIBLE


def _relaxed(batch: Batch, hints: Hints, centres: Vector, multistart: Multistart) -> Screened:
    """The continuous relaxations."""
    found = Screened.blank(batch, IMPOSSIBLE)
    radius = sqp.NARROW_RADIUS if multistart.stays_local else sqp.WIDE_RADIUS
    with np.errstate(all="ignore"):
        presolved, possible = batch.presolved
        found.status[possible] = UNSETTLED
        small = np.flatnonzero(possible & ((presolved.lower < presolved.upper).sum(1) <= MOST_FREE))
        at_a_time = max(_MOST_RUNS // (multistart.starts + 1), 1)
        for first in range(0, len(small), at_a_time):
            multistart.deadline.remaining()
            places = small[first : first + at_a_time]
            part = presolved.take(places)
            starts = _starts(part, [hints[place] or [centres[place]] for place in places], multistart)
            found.put(places, _best_of_runs(part, *starts, radius), np.arange(len(places)))
        # The reductions and the presolve are not taken on trust.
        solved = np.flatnonzero(found.status == SOLVED)
        if len(solved):
            found.objective[solved], violation = batch.take(solved).judge(found.point[solved])
            found.status[solved[violation > FEASIBLE]] = UNSETTLED
    unsolved = found.status != SOLVED
    found.objective[unsolved], found.point[unsolved] = np.inf, 0.0
    return found


def _starts(batch: Batch, hints: Hints, multistart: Multistart) -> tuple[Indices, Vector]:
    """Each start's NLP and point: the hints, and then the most isolated points of a seeded sample."""
    each, counts, extra = np.arange(len(batch)), [len(own) for own in hints], multistart.starts - 1
    owners = np.repeat(each, counts)
    points = np.clip([hint for own in hints for hint in own], batch.lower[owners], batch.upper[owners])
    if not extra:
        return owners, points
    rng = np.random.default_rng(multistart.seed)
    shares = latin_hypercube(pool_size(multistart.starts), batch.lower.shape[1], rng)
    pool = placed(shares, batch.lower[:, None], batch.upper[:, None])
    chosen = most_isolated(pool, points[np.searchsorted(owners, each), None])[:, :extra]
    return np.append(owners, each.repeat(extra)), np.vstack([points, *pool[each[:, None], chosen]])


def _best_of_runs(batch: Batch, owners: Indices, points: Vector, radius: float) -> Screened:
    """An NLP is solved if all its runs came to an end, and none passed a better point than the best that converged."""
    packing = Packing(batch, owners, points)
    runs, owners = sqp.minimise(packing.linearise, packing.start, packing.bounds, radius), packing.owners

    objective = np.where(runs.status == sqp.CONVERGED, runs.objective, np.inf)
    ranked = np.lexsort((objective, owners))
    firsts = np.searchsorted(owners[ranked], np.arange(len(batch)))
    best, least = ranked[firsts], np.minimum.reduceat(runs.least[ranked], firsts)
    ended = np.minimum.reduceat(runs.status[ranked], firsts) != sqp.UNSETTLED
    status = np.where(ended & reaches(objective[best], least), np.where(np.isinf(least), INFEASIBLE, SOLVED), UNSETTLED)
    point, of_bounds, of_rows = (array[best] for array in packing.unpacked(runs.point, runs.of_bounds, runs.of_rows))
    hits = np.bincount(owners[reaches(objective, objective[best][owners])], minlength=len(batch))
    return Screened(status, objective[best], point, of_bounds, of_rows, np.bincount(owners), hits)


def finish(batch: Batch, screened: Screened, places: Indices) -> Mask:
    """Have Ipopt solve some solved NLPs from their points, integers held. Says where it confirmed or bettered them."""
    part, points = batch.take(places), screened.point[places]
    with np.errstate(all="ignore"):
        if part.steps.any():
            whole = with_integers_held(part, points, np.flatnonzero(part.steps.any(0)))
            points, (presolved, converged) = np.where(part.steps > 0, whole.lower, points), whole.presolved
        else:
            presolved, converged = batch.presolved[0].take(places), batch.presolved[1][places]
        packing = Packing(presolved, np.arange(len(places)), np.clip(points, presolved.lower, presolved.upper))
        near = places[packing.owners]
        multipliers = (packing.by_column(screened.of_bounds[near]), packing.by_row(screened.of_rows[near]))
        starts = packing.unpacked(*newton.refined(packing.linearise, packing.start, *multipliers, packing.bounds))
        for place, (index, *start) in enumerate(zip(packing.owners.tolist(), *starts, strict=True)):
            point = packing.finished(presolved, place, *start) if converged[index] else None
            converged[index] = point is not None
            points[index] = points[index] if point is None else point
        on_bounds = snapped(points, presolved.lower, presolved.upper)
        objective, violation = part.judge(on_bounds)
    before = screened.objective[places]
    confirmed = converged & (violation <= FEASIBLE) & (objective <= before + 1e-7 * (1 + np.abs(before)))
    screened.point[places[confirmed]] = on_bounds[confirmed]
    screened.objective[places[confirmed]] = objective[confirmed]
    return confirmed
