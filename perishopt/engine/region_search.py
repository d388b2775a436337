"""Solve every case within one region, refining the mesh until the check agrees. Many regions go in step."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from perishopt.engine.check import Checked, Reading, check_each, read
from perishopt.engine.coarse.coarse_search import CoarseSearch, Sample
from perishopt.engine.coarse.confirmation import confirm
from perishopt.engine.compiled import CaseName, Compiled, compiled_for, name_of
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.regions import finer_meshes, inside, layout_around, on_edge, screening_mesh
from perishopt.engine.screening import CLOSE, Request, Screening, can_screen, screen_regions
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.layout import Layout
from perishopt.formulations.model import case_key
from perishopt.solvers.gdp.cases import Choice, Disjunctions
from perishopt.solvers.local.multistart import CUT_OFF, OVERFLOW
from perishopt.solvers.translation.program import Subproblem, Vector

# Refinement aims below the tolerance, so that an answer is not at the very limit of it.
_AIM = 0.2
_USUAL_TOLERANCE = 1e-6
_CLEARLY_BROKEN, _ROUGHLY_RIGHT = 1e-3, 0.1
_FAR_BEHIND = 0.25  # of the costs that a policy can change
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Finding:
    """What became of one case in one region.

    `status` is `optimal`, `infeasible`, `failed`, `edge` (held by the region's bounds) or
    `rough` (not accurate or not solved to the end, but too poor for that to matter).
    """

    key: CaseKey
    status: str
    layout: Layout
    compiled: Compiled
    disjuncts: Choice
    point: Vector | None = None
    finished: bool = True  # by Ipopt or the user's solver, and not by the screening alone
    problem: Subproblem | None = None  # unless it was screened
    message: str = ""
    checked: Checked | None = None
    hits: int = 0  # the local solves that ended at its point

    @property
    def loss(self) -> float:
        return self.checked.sample.loss if self.checked and math.isfinite(self.checked.sample.loss) else math.inf


def search_regions(all_searches: Sequence["RegionSearch"]) -> Sequence["RegionSearch"]:
    """Take searches with the same settings through their rounds together."""
    searches = all_searches
    while searches:
        settings = searches[0].settings
        settings.multistart.deadline.remaining()
        screenings = screen_regions([search.request() for search in searches], settings.multistart)
        readings = [search.solve(screening) for search, screening in zip(searches, screenings, strict=True)]
        tasks = [(s.problem, s.compiled, s.layout, [*own.values()]) for s, own in zip(searches, readings, strict=True)]
        for search, own, checked in zip(searches, readings, check_each(tasks, settings.tolerance), strict=True):
            search.classify(dict(zip(own, checked, strict=True)))
        searches = [search for search in searches if search.next_round()]
    return all_searches


class RegionSearch:
    """Each round solves the cases that are still pending, on the next mesh. `incumbent` is the best loss elsewhere."""

    def __init__(
        self, problem: Problem, settings: Settings, coarse: CoarseSearch, centre: Sample, incumbent: float
    ) -> None:
        self.problem, self.settings, self.centre, self._incumbent = problem, settings, centre, incumbent
        self.layout = layout_around(problem, centre)
        if settings.screen and problem.extend is None and settings.tolerance >= _USUAL_TOLERANCE:
            self.layout = replace(self.layout, mesh=screening_mesh(self.layout, coarse.grid))
        self.region = self.layout.region
        self.findings: dict[CaseName, Finding] = {}
        # Selling nothing meets any limit on a share, but only at one price, which no solver can see.
        has_demand = coarse.priced.details["consumed"] + coarse.priced.quantities["lost"] > 0
        self._hints = coarse.best_by_case(inside(self.layout, coarse.priced.policies) & has_demand)
        self._lead: tuple[CaseKey, Sample] | None = None
        self._only: CaseKey | None = None
        self.local_solves = 0
        self._coarse = coarse
        self._meshes, self._round = finer_meshes(self.layout), 0
        self._pending: set[CaseName] | None = None  # None for all
        self._unscreened: set[CaseName] = set()
        self._bounds: dict[CaseName, float] = {}  # on the loss, from the last branch and bound of a case
        self.compiled = compiled_for(self.layout, problem.extend)

    def start_from(self, key: CaseKey, sample: Sample, alone: bool) -> None:
        """Make a policy the first start of its case. With `alone`, no other case is solved."""
        self._hints.setdefault(key, []).insert(0, sample)
        self._lead, self._only = (key, sample), key if alone else None

    def _is_wanted(self, key: CaseKey) -> bool:
        return self._only in (None, key) and not self.layout.is_redundant(key)

    def starts(self) -> list[Sample]:
        return [sample for hints in self._hints.values() for sample in hints]

    def _starts(self, name: CaseName, key: CaseKey) -> list[Sample]:
        earlier = self.findings.get(name)
        near = earlier and earlier.checked and earlier.checked.discrepancy < _ROUGHLY_RIGHT
        return ([earlier.checked.sample] if near and earlier and earlier.checked else []) + self._hints.get(key, [])

    def request(self) -> Request | None:
        """The cases to screen in this round."""
        if not (self.settings.screen and can_screen(self.compiled)):
            return None
        cases = self.compiled.cases
        wanted = [c for c in cases if (self._pending is None or c.name in self._pending)]
        wanted = [case for case in wanted if case.name not in self._unscreened and self._is_wanted(case.key)]
        starts = [self._starts(case.name, case.key) for case in wanted]
        return Request(self.compiled, self.layout, self.centre, wanted, starts, self._best("optimal"))

    def solve(self, screening: Screening | None) -> dict[CaseName, Reading]:
        """Record what the screening settled, and run every start of the other cases. Returns the new solutions."""
        readings: dict[CaseName, Reading] = {}
        left = self._pending
        if screening is not None:
            left = {case.name for case in screening.unsettled} | (self._unscreened & (self._pending or set()))
            self.local_solves += screening.local_solves
            for case, point, finished, reading, hits in screening.solved:
                self._record(case.name, case.key, "optimal", case.disjuncts, point=point, finished=finished, hits=hits)
                readings[case.name] = reading
            for case in screening.infeasible:
                if case.key in self._hints:
                    left.add(case.name)
                else:
                    self._record(case.name, case.key, "infeasible", case.disjuncts, finished=False)
            self._unscreened |= left
        if left is None or left:
            readings |= self._run_every_start(left, -math.inf)
            # Only now is it known how far to search the cases in which no whole numbers have turned up.
            if cut_off := {n for n, f in self.findings.items() if f.message == CUT_OFF and (left is None or n in left)}:
                best = min([self._incumbent, self._best("optimal"), *(reading.loss for reading in readings.values())])
                readings |= self._run_every_start(cut_off, best + 1.2 * _FAR_BEHIND * self.region.objective)
        return readings

    def _record(self, name: CaseName, key: CaseKey, status: str, disjuncts: Choice, **solution: Any) -> None:
        self.findings[name] = Finding(key, status, self.layout, self.compiled, disjuncts, **solution)

    def _run_every_start(self, names: set[CaseName] | None, cutoff: float) -> dict[CaseName, Reading]:
        compiled, multistart, readings = self.compiled, self.settings.multistart, {}
        whole = compiled.activate(self.layout, self.centre.start)
        factor = abs(compiled.program.objective_factor)
        _log.debug("%s on %s", self.region, self.layout.mesh)
        for case in Disjunctions(whole).cases(multistart.deadline):
            name = name_of(case.disjuncts)
            if names is not None and name not in names:
                continue
            key = case_key(compiled.model, self.layout, case.disjuncts)
            if not self._is_wanted(key):
                continue
            _log.debug(" %s", ", ".join(name))
            starts = [compiled.point(sample.start) for sample in self._starts(name, key)]
            outcome = multistart.solve(case.problem, starts, cutoff * factor, compiled.whole_decisions)
            self.local_solves += outcome.runs
            status = outcome.status
            if status == "infeasible" and self._coarse_search_has(key):
                status = "failed"
            elif status == "failed" and _CLEARLY_BROKEN < outcome.least_violation < math.inf and self._is_empty(key):
                status = "infeasible"
            solution = {"point": outcome.point, "message": outcome.message, "hits": outcome.hits}
            self._record(name, key, status, case.disjuncts, problem=case.problem, **solution)
            self._bounds[name] = outcome.bound / factor
            if outcome.point is not None:
                compiled.program.load(outcome.point, whole.inputs)
                readings[name] = read(compiled, key, outcome.objective / factor)
        for name in [name for name in names or () if name in self.findings and not self.findings[name].finished]:
            del self.findings[name]  # the presolve has ruled it out
        return readings

    def _coarse_search_has(self, key: CaseKey) -> bool:
        """Whether a hint proves the case feasible. Rounding it up to whole packs may take it into another."""
        confirmed = (confirm(self._coarse, hint, False) for hint in self._hints.get(key, ()) if self._coarse.complete)
        return any(sample.case == key for sample in confirmed if sample)

    def _is_empty(self, key: CaseKey) -> bool:
        """Whether the coarse search, too, finds no policy of a case that nearly keeps the rules, but some of others.

        Near the cusp of a power of the stock, Ipopt often stalls before it can declare a case infeasible.
        """
        coarse = self._coarse
        equalities = any(name.startswith("gap.") for name in coarse.priced.details)
        decisive = self.layout.data.equations.rough_in_stock and coarse.complete and self._hints and not equalities
        return bool(decisive) and key not in self._hints and coarse.least_violation(key) > _CLEARLY_BROKEN

    def _best(self, status: str) -> float:
        return min((finding.loss for finding in self.findings.values() if finding.status == status), default=math.inf)

    def classify(self, new: dict[CaseName, Checked]) -> None:
        """Set each finding's status, and leave pending those that another round could change for the better."""
        findings, last = self.findings, self._round >= len(self._meshes) - 1
        aim = self.settings.tolerance * (1.0 if last else _AIM)
        checks = {name: new.get(name, finding.checked) for name, finding in findings.items()}
        best = min([self._incumbent, *(c.sample.loss for c in checks.values() if c and c.discrepancy <= aim)])
        if not last:  # a leader that is about to be refined spares those far behind it. If it falls, they return.
            best = min([best, *(c.sample.loss + _doubt(c) for c in checks.values() if c and c.discrepancy < 1e-3)])
        pending = set()
        for name, checked in checks.items():
            finding = findings[name]
            if checked is None:
                if finding.status != "failed":
                    continue
                overflows = finding.message == OVERFLOW and best < math.inf and finding.key not in self._hints
                beaten = self._bounds[name] > best + _FAR_BEHIND * self.region.objective
                if overflows or (beaten and (finding.message == CUT_OFF or self._round >= 2)):
                    findings[name] = replace(finding, status="rough", message="")
                elif self._round < 2:
                    pending.add(name)
                continue
            if checked.discrepancy <= aim:
                status, message = "edge" if on_edge(self.layout, checked.sample.start) else "optimal", ""
                if self._round < 2 and self._lead_beats(finding.key, checked):
                    pending.add(name)
            elif _beyond_doubt(checked, best):
                status, message = "rough", ""
            else:
                status, message = "failed", f"the model and the check differ by {checked.discrepancy:.1e}"
                pending.add(name)
            findings[name] = replace(finding, status=status, message=message, checked=checked)
        self._pending = set() if last else pending

    def _lead_beats(self, key: CaseKey, solution: Checked) -> bool:
        """A solve that ends behind its start was misled by the mesh, which can miss a narrow peak of a law."""
        allowance = self.settings.tolerance * solution.sample.gross
        return self._lead is not None and self._lead[0] == key and self._lead[1].loss < solution.sample.loss - allowance

    def _unfinished_contenders(self) -> set[CaseName]:
        """Screened cases that the check has left at the top; or all of them, if none has a solution."""
        unfinished = {name: finding for name, finding in self.findings.items() if not finding.finished}
        best, anything = self._best("optimal"), any(finding.checked for finding in self.findings.values())
        close = best + CLOSE / 10 * self.region.objective
        return {
            name
            for name, finding in unfinished.items()
            if not anything or finding.status == "failed" or (finding.status == "optimal" and finding.loss <= close)
        }

    def next_round(self) -> bool:
        """Refine the mesh for the pending cases. With none, Ipopt takes the screened contenders on this mesh."""
        if not self._pending:
            self._pending = self._unfinished_contenders()
            self._unscreened |= self._pending
            return bool(self._pending)
        self._round += 1
        self.layout = replace(self.layout, mesh=self._meshes[min(self._round, len(self._meshes) - 1)], exact_peak=True)
        self.compiled = compiled_for(self.layout, self.problem.extend)
        return True


def _beyond_doubt(checked: Checked, best: float) -> bool:
    """Whether a solution loses to `best` by far more than its inaccuracy could explain."""
    if checked.discrepancy > 0.05:
        return checked.model_loss > best + 0.5 * abs(best) and checked.model_loss < checked.sample.loss
    return min(checked.model_loss, checked.sample.loss) - _doubt(checked) > best


def _doubt(checked: Checked) -> float:
    return 10 * checked.discrepancy * checked.sample.gross
