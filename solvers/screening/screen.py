"""Multistart and branch and bound over a batch, and Ipopt's finish of chosen NLPs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from perishopt.solvers.local.attempt import FEASIBLE
from perishopt.solvers.local.multistart import FEW_HINTS, SAMPLES_PER_START, Multistart, snapped
from perishopt.solvers.local.starts import latin_hypercube, placed
from perishopt.solvers.screening import newton, sqp
from perishopt.solvers.screening.batch import Batch
from perishopt.solvers.screening.packing import Packing
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Indices, Mask, Vector

# IMPOSSIBLE is proved by the presolve. INFEASIBLE means that every start ended at a least violation above 0.
UNSETTLED, SOLVED, INFEASIBLE, IMPOSSIBLE = range(4)
MOST_FREE = 16  # the method is dense
_MOST_WAVES = 200  # of branch and bound; packs together with steps take two for each step that they pass
_MOST_WAVES_IN_VAIN = 32  # with no whole numbers found; the solver's search can be cut off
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

    @classmethod
    def blank(cls, batch: Batch, status: int) -> "Screened":
        zeros = (np.zeros_like(array) for array in (batch.lower, batch.lower, batch.row_lower))
        return cls(np.full(len(batch), status), np.full(len(batch), np.inf), *zeros)

    def put(self, places: Indices | int, other: "Screened", index: Indices | int) -> None:
        for name, array in vars(self).items():
            array[places] = getattr(other, name)[index]


def screen(batch: Batch, hints: Hints, centres: Vector, multistart: Multistart) -> Screened:
    """Each NLP from its hints, or else from its centre, and from seeded starts. Integers are branched on in waves."""
    best = Screened.blank(batch, IMPOSSIBLE)
    nodes, owners, known = batch, np.arange(len(batch)), hints
    for wave in range(_MOST_WAVES):
        multistart.deadline.remaining()
        found = _relaxed(nodes, known, centres, multistart)
        if batch.steps.any():
            _settle(nodes, found, known, centres, multistart)
        counts = np.where(nodes.steps > 0, found.point / np.where(nodes.steps > 0, nodes.steps, 1.0), 0.0)
        fraction = np.abs(counts - np.round(counts))
        whole = fraction.max(1) <= 1e-7
        if nodes is batch and whole.all():
            return found
        for node, owner in enumerate(owners.tolist()):
            if whole[node] and found.objective[node] < best.objective[owner] and best.status[owner] != UNSETTLED:
                best.put(owner, found, node)
        np.minimum.at(best.status, owners[whole], found.status[whole])
        if wave >= _MOST_WAVES_IN_VAIN:
            best.status[owners[~whole & np.isinf(best.objective[owners])]] = UNSETTLED
        open_ = ~whole & (found.objective < best.objective[owners] - 1e-9) & (best.status[owners] != UNSETTLED)
        if not (parents := np.flatnonzero(open_).repeat(2)).size:
            _try_every_hint(batch, best, hints, multistart)
            return best
        nodes, owners, centres = nodes.take(parents), owners[parents], found.point[parents]
        each, column = np.arange(len(parents)), (fraction[parents] * nodes.steps).argmax(1)
        below, step = np.floor(counts[parents, column]), nodes.steps[each, column]
        nodes.upper[each[::2], column[::2]] = (below * step)[::2]
        nodes.lower[each[1::2], column[1::2]] = ((below + 1) * step)[1::2]
        known = [
            [centres[node], *(h for h in hints[owner] if _within(h, nodes, node))]
            for node, owner in enumerate(owners.tolist())
        ]
    best.status[owners] = UNSETTLED
    return best


def _try_every_hint(batch: Batch, best: Screened, hints: Hints, multistart: Multistart) -> None:
    """With the best whole numbers held. They can cut one basin in two, and their node had few of the hints."""
    places = np.flatnonzero((best.status == SOLVED) & [len(own) > FEW_HINTS for own in hints])
    if len(places):
        part = _with_integers_held(batch.take(places), best.point[places])
        runs = np.repeat(np.arange(len(places)), [len(hints[place]) for place in places.tolist()])
        # Each is an NLP of its own, so that a run which does not converge spoils no other.
        alone = [[hint] for place in places.tolist() for hint in hints[place]]
        found = _relaxed(part.take(runs), alone, best.point[places[runs]], replace(multistart, starts=1))
        for run, place in enumerate(places[runs].tolist()):
            if found.objective[run] < best.objective[place] - 1e-7:
                best.put(place, found, run)


def _with_integers_held(batch: Batch, points: Vector) -> Batch:
    whole = np.round(points / np.where(batch.steps > 0, batch.steps, 1.0)) * batch.steps
    lower, upper = (np.where(batch.steps > 0, whole, side) for side in (batch.lower, batch.upper))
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
        if outcome.point is not None:
            found.status[place], found.objective[place], found.point[place] = SOLVED, outcome.objective, outcome.point
            found.of_bounds[place], found.of_rows[place] = 0.0, 0.0
        elif outcome.status == "infeasible":
            found.status[place] = INFEASIBLE


def _within(hint: Vector, nodes: Batch, node: int) -> bool:
    inside = (nodes.lower[node] - 1e-9 <= hint) & (hint <= nodes.upper[node] + 1e-9)
    return bool(inside[nodes.steps[node] > 0].all())


def _relaxed(batch: Batch, hints: Hints, centres: Vector, multistart: Multistart) -> Screened:
    """The continuous relaxations."""
    found = Screened.blank(batch, IMPOSSIBLE)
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
            found.put(places, _best_of_runs(part, *starts), np.arange(len(places)))
        # The reductions and the presolve are not taken on trust.
        solved = np.flatnonzero(found.status == SOLVED)
        if len(solved):
            found.objective[solved], violation = batch.take(solved).judge(found.point[solved])
            found.status[solved[violation > FEASIBLE]] = UNSETTLED
    unsolved = found.status != SOLVED
    found.objective[unsolved], found.point[unsolved] = np.inf, 0.0
    return found


def _starts(batch: Batch, hints: Hints, multistart: Multistart) -> tuple[Indices, Vector]:
    """Each start's NLP and point: the hints, and then from a seeded sample always the one furthest from the others."""
    owners = np.repeat(np.arange(len(batch)), [len(own) for own in hints])
    points = np.clip([hint for own in hints for hint in own], batch.lower[owners], batch.upper[owners])
    rng, each = np.random.default_rng(multistart.seed), np.arange(len(batch))
    shares = latin_hypercube(SAMPLES_PER_START * max(multistart.starts, 2), batch.lower.shape[1], rng)
    pool = placed(shares, batch.lower[:, None], batch.upper[:, None])
    coordinates = np.arcsinh(4 * pool)
    to_hints = np.square(coordinates[owners] - np.arcsinh(4 * points)[:, None]).sum(-1)
    distance = np.minimum.reduceat(to_hints, np.searchsorted(owners, each))
    all_owners, all_points = [owners], [points]
    for _ in range(multistart.starts - 1):
        furthest = distance.argmax(1)
        all_owners.append(each)
        all_points.append(pool[each, furthest])
        distance = np.minimum(distance, np.square(coordinates - coordinates[each, furthest][:, None]).sum(-1))
    return np.concatenate(all_owners), np.concatenate(all_points)


def _best_of_runs(batch: Batch, owners: Indices, points: Vector) -> Screened:
    """An NLP is solved if all its runs came to an end, and none passed a better point than the best that converged."""
    packing = Packing(batch, owners, points)
    runs, owners = sqp.minimise(packing.linearise, packing.start, packing.bounds), packing.owners

    objective = np.where(runs.status == sqp.CONVERGED, runs.objective, np.inf)
    ranked = np.lexsort((objective, owners))
    firsts = np.searchsorted(owners[ranked], np.arange(len(batch)))
    best, least = ranked[firsts], np.minimum.reduceat(runs.least[ranked], firsts)
    ended = np.minimum.reduceat(runs.status[ranked], firsts) != sqp.UNSETTLED
    solved = objective[best] <= least + 1e-6 + 1e-7 * np.abs(least)
    status = np.where(ended & solved, np.where(np.isinf(least), INFEASIBLE, SOLVED), UNSETTLED)
    ends = packing.unpacked(runs.point, runs.of_bounds, runs.of_rows)
    return Screened(status, objective[best], *(array[best] for array in ends))


def finish(batch: Batch, screened: Screened, places: Indices) -> Mask:
    """Have Ipopt solve some solved NLPs from their points, integers held. Says where it confirmed or bettered them."""
    part, points = batch.take(places), screened.point[places]
    with np.errstate(all="ignore"):
        if part.steps.any():
            held = _with_integers_held(part, points)
            points, (presolved, converged) = np.where(part.steps > 0, held.lower, points), held.presolved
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
