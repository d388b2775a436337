"""Screen the cases of many regions in one batch, and have Ipopt finish the best of each and those close to it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from perishopt.engine.check import Reading, reading_of
from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.compiled import Compiled, ListedCase
from perishopt.formulations.layout import Layout
from perishopt.solvers.local.multistart import Multistart
from perishopt.solvers.screening import screen, sqp
from perishopt.solvers.screening.batch import Batch
from perishopt.solvers.translation.functions import grouped
from perishopt.solvers.types import Vector

CLOSE = 1e-3  # relative to the costs that a policy can change
_MOST_CASES = 2000  # in a batch
_ENDINGS = {
    screen.UNSETTLED: "left to Ipopt",
    screen.SOLVED: "screened",
    screen.INFEASIBLE: "screened, with no feasible point",
    screen.IMPOSSIBLE: "ruled out",
}
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    compiled: Compiled
    layout: Layout
    centre: Sample
    cases: list[ListedCase]
    starts: list[list[Sample]]  # of each case
    # The least loss that an earlier round has found. None asks for plain local solves: some whole numbers are
    # then held at each case's first start, and Ipopt finishes nothing.
    best: float | None


class Solved(NamedTuple):
    case: ListedCase
    point: Vector
    finished: bool  # by Ipopt
    reading: Reading
    hits: int  # the local solves that ended there


@dataclass
class Screening:
    """A case that is in none of these was ruled out by the presolve."""

    solved: list[Solved] = field(default_factory=list)
    infeasible: list[ListedCase] = field(default_factory=list)
    unsettled: list[ListedCase] = field(default_factory=list)
    unsettled_starts: list[list[Sample]] = field(default_factory=list)  # of each of those
    local_solves: int = 0


def can_screen(compiled: Compiled) -> bool:
    """The method suits small, smooth problems, and a model that is built afresh for `extend` would not repay it."""
    program = compiled.program
    return not (compiled.extension or compiled.model.free_levels or program.has_kinks) and sqp.available()


def screen_regions(requests: Sequence[Request | None], multistart: Multistart) -> list[Screening | None]:
    screenings = [None if request is None else Screening() for request in requests]
    pairs = [(r, s) for r, s in zip(requests, screenings, strict=True) if r and s and r.cases]
    for members in grouped(request.compiled for request, _ in pairs).values():
        at_a_time = max(_MOST_CASES // len(pairs[members[0]][0].compiled.cases), 1)
        for first in range(0, len(members), at_a_time):
            _screen([pairs[member] for member in members[first : first + at_a_time]], multistart)
    return screenings


def _screen(pairs: list[tuple[Request, Screening]], multistart: Multistart) -> None:
    requests = [request for request, _ in pairs]
    compiled = requests[0].compiled
    wholes = compiled.activate_each([(request.layout, request.centre.start) for request in requests])
    cases = [case for request in requests for case in request.cases]
    starts = [own for request in requests for own in request.starts]
    owners = np.repeat(np.arange(len(requests)), [len(request.cases) for request in requests])
    factors, units = wholes.factors[owners], np.abs(wholes.objective_factor)[owners]
    hints = [
        [compiled.levels_of(request.layout, sample.start) * own for sample in samples]
        for request, own in zip(requests, wholes.factors, strict=True)
        for samples in request.starts
    ]
    batch = Batch.of(wholes, owners, np.array([c.indicators for c in cases]), np.array([c.rows for c in cases]))
    if requests[0].best is None:
        batch = screen.with_integers_held(batch, np.array([own[0] for own in hints]), compiled.held_locally)
    found = screen.screen(batch, hints, wholes.points[owners], multistart, compiled.whole_decisions)

    loss = found.objective / units
    earlier = [-np.inf if request.best is None else request.best for request in requests]
    best = np.minimum(np.minimum.reduceat(loss, np.searchsorted(owners, range(len(pairs)))), earlier)
    margins = CLOSE * np.array([request.layout.region.objective for request in requests])
    finished = (found.status == screen.SOLVED) & (loss <= (best + margins)[owners])
    if len(close := np.flatnonzero(finished)):
        found.status[close[~screen.finish(batch, found, close)]] = screen.UNSETTLED

    solved = np.flatnonzero(found.status == screen.SOLVED)
    levels = iter(compiled.levels_at(batch.take(solved), found.point[solved], factors[solved]))
    for index, (case, owner, status) in enumerate(zip(cases, owners.tolist(), found.status.tolist(), strict=True)):
        request, screening = pairs[owner]
        screening.local_solves += int(found.runs[index])
        ending = "finished by Ipopt" if finished[index] and status == screen.SOLVED else _ENDINGS[status]
        _log.debug(" %s: %s", ", ".join(case.name), ending)
        if status == screen.SOLVED:
            # A decision that nothing uses is not in the program, and keeps its starting value.
            known = {name: request.centre.start[name] for name in request.layout.data.controls} | next(levels)
            reading = reading_of(request.layout, case.key, float(found.objective[index] / units[index]), known)
            hits = int(found.hits[index])
            screening.solved.append(Solved(case, found.point[index], bool(finished[index]), reading, hits))
        elif status == screen.INFEASIBLE:
            screening.infeasible.append(case)
        elif status == screen.UNSETTLED:
            screening.unsettled.append(case)
            screening.unsettled_starts.append(starts[index])
