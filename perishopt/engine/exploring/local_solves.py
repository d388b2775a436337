"""One local solve from each of some policies, in its own case and with the user's whole decisions held."""

from collections.abc import Sequence
from dataclasses import dataclass

from perishopt.engine.check import Checked, Reading, check_each, read
from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.compiled import Compiled
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.screening import Request, can_screen, screen_regions
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.layout import Layout
from perishopt.formulations.model import case_key
from perishopt.solvers.gdp.cases import Disjunctions
from perishopt.solvers.local.multistart import with_integers_held


@dataclass(frozen=True)
class LocalSolves:
    """A request for solves from some `starts`, which lie in the region of `layout`. Its rows are scaled at `centre`."""

    problem: Problem
    settings: Settings
    layout: Layout
    compiled: Compiled
    centre: Sample
    starts: list[Sample]


def solve_locally(requests: Sequence[LocalSolves]) -> list[list[tuple[CaseKey, Checked]]]:
    """For each request, where its solves ended, with the check of each. A solve that fails is left out."""
    settings = requests[0].settings
    screenings = screen_regions([_to_screen(each) for each in requests], settings.multistart.local())
    ends: list[list[tuple[CaseKey, Reading]]] = []
    for request, screening in zip(requests, screenings, strict=True):
        if screening is None:
            ends.append(_by_the_solver(request, request.starts))
        else:
            unsettled = [start for starts in screening.unsettled_starts for start in starts]
            ends.append([(end.case.key, end.reading) for end in screening.solved] + _by_the_solver(request, unsettled))
    tasks = [
        (r.problem, r.compiled, r.layout, [reading for _, reading in own])
        for r, own in zip(requests, ends, strict=True)
    ]
    return [
        [(key, checked) for (key, _), checked in zip(own, checks, strict=True)]
        for own, checks in zip(ends, check_each(tasks, settings.tolerance), strict=True)
    ]


def _to_screen(request: LocalSolves) -> Request | None:
    if not (request.settings.screen and can_screen(request.compiled)):
        return None
    listed = {case.key: case for case in request.compiled.cases}
    starts = [start for start in request.starts if start.case in listed and not request.layout.is_redundant(start.case)]
    cases = [listed[start.case] for start in starts]
    return Request(request.compiled, request.layout, request.centre, cases, [[start] for start in starts], None)


def _by_the_solver(request: LocalSolves, starts: list[Sample]) -> list[tuple[CaseKey, Reading]]:
    if not starts:
        return []
    compiled, layout, ends = request.compiled, request.layout, []
    multistart = request.settings.multistart.local()
    whole = compiled.activate(layout, request.centre.start)
    factor = abs(compiled.program.objective_factor)
    for case in compiled.cases_of(Disjunctions(whole), {start.case for start in starts}, multistart.deadline):
        key = case_key(compiled.model, layout, case.disjuncts)
        for point in [compiled.point(start.start) for start in starts if start.case == key]:
            outcome = multistart.solve(with_integers_held(case.problem, point, compiled.held_locally), [point])
            if outcome.point is not None:
                compiled.program.load(outcome.point, whole.inputs)
                ends.append((key, read(compiled, key, outcome.objective / factor)))
    return ends
