"""Solve every case within one region, refining the mesh until the check agrees."""

import logging
import math
from dataclasses import dataclass, replace

from perishopt.engine.check import Checked, check, read
from perishopt.engine.coarse.coarse_search import CoarseSearch, Sample
from perishopt.engine.compiled import Compiled, compiled_for
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.regions import finer_meshes, inside, layout_around, on_edge
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.layout import Layout
from perishopt.formulations.model import case_key
from perishopt.solvers.gdp.cases import Case, Disjunctions
from perishopt.solvers.local.multistart import OVERFLOW
from perishopt.solvers.translation.program import Vector

# Refinement aims below the tolerance, so that an answer is not at the very limit of it.
_AIM = 0.2
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Finding:
    """What became of one case in one region.

    `status` is `optimal`, `infeasible`, `failed`, `edge` (held by the region's bounds) or
    `rough` (not accurate, but too poor for that to matter).
    """

    key: CaseKey
    status: str
    layout: Layout
    compiled: Compiled
    case: Case
    checked: Checked | None = None
    point: Vector | None = None
    message: str = ""

    @property
    def loss(self) -> float:
        return self.checked.sample.loss if self.checked and math.isfinite(self.checked.sample.loss) else math.inf


class RegionSearch:
    def __init__(self, problem: Problem, settings: Settings, coarse: CoarseSearch, centre: Sample) -> None:
        self.problem, self.settings, self.centre = problem, settings, centre
        self.layout = layout_around(problem, centre)
        self.region = self.layout.region
        self.findings: dict[tuple[str, ...], Finding] = {}
        # Selling nothing meets any limit on a share, but only at one price, which no solver can see.
        has_demand = coarse.priced.details["consumed"] + coarse.priced.quantities["lost"] > 0
        self._hints = coarse.hints(inside(self.region, coarse.priced.policies) & has_demand)
        self._coarse = coarse

    def start_from(self, key: CaseKey, sample: Sample) -> None:
        """Make a feasible policy the first start of its case."""
        self._hints.setdefault(key, []).insert(0, sample)

    def search(self, incumbent: float) -> None:
        """`incumbent` is the best loss known from elsewhere."""
        pending: set[tuple[str, ...]] | None = None
        meshes = finer_meshes(self.layout)
        for round_, mesh in enumerate(meshes):
            self._solve(replace(self.layout, mesh=mesh, exact_peak=round_ > 0), pending)
            aim = self.settings.tolerance * (1.0 if mesh == meshes[-1] else _AIM)
            pending = self._classify(aim, incumbent, retry_failures=round_ < 2)
            if not pending:
                break

    def _solve(self, layout: Layout, pending: set[tuple[str, ...]] | None) -> None:
        self.settings.multistart.deadline.remaining()
        compiled = compiled_for(layout, self.problem.extend)
        whole = compiled.activate(layout, self.centre.start)
        _log.debug("%s on %s", self.region, layout.mesh)
        solved, readings = [], []
        for case in Disjunctions(whole).cases(self.settings.multistart.deadline):
            name = tuple(disjunct.name for disjunct in case.disjuncts)
            if pending is not None and name not in pending:
                continue
            key = case_key(compiled.model, layout, case.disjuncts)
            _log.debug(" %s", ", ".join(name))
            samples = list(self._hints.get(key, []))
            earlier = self.findings.get(name)
            if earlier and earlier.checked and earlier.checked.discrepancy < 0.1:
                samples.insert(0, earlier.checked.sample)
            outcome = self.settings.multistart.solve(case.problem, [compiled.point(s.start) for s in samples])
            status = outcome.status
            if status == "infeasible" and self._coarse_search_has(key):
                status = "failed"
            self.findings[name] = Finding(key, status, layout, compiled, case, None, outcome.point, outcome.message)
            if outcome.point is not None:
                compiled.program.load(outcome.point, whole.inputs)
                solved.append(name)
                readings.append(read(compiled, key, outcome.objective / abs(compiled.program.objective_factor)))
        if readings:
            for name, checked in zip(
                solved, check(self.problem, compiled, readings, self.settings.tolerance), strict=True
            ):
                self.findings[name] = replace(self.findings[name], checked=checked)

    def _coarse_search_has(self, key: CaseKey) -> bool:
        return self._coarse.complete and any(self._coarse.confirm(hint, False) for hint in self._hints.get(key, ()))

    def _classify(self, aim: float, incumbent: float, retry_failures: bool) -> set[tuple[str, ...]]:
        """Set each finding's status, and return those that a finer mesh could change for the better."""
        accurate = [f.loss for f in self.findings.values() if f.checked and f.checked.discrepancy <= aim]
        best = min([incumbent, *accurate])
        pending = set()
        for name, finding in self.findings.items():
            checked = finding.checked
            if checked is None:
                if finding.message == OVERFLOW and best < math.inf and finding.key not in self._hints:
                    self.findings[name] = replace(finding, status="rough", message="")
                elif finding.status == "failed" and retry_failures:
                    pending.add(name)
                continue
            if checked.discrepancy <= aim:
                status, message = "edge" if on_edge(self.region, checked.sample.start) else "optimal", ""
            elif _beyond_doubt(checked, best):
                status, message = "rough", ""
            else:
                status, message = "failed", f"the model and the check differ by {checked.discrepancy:.1e}"
                pending.add(name)
            self.findings[name] = replace(finding, status=status, message=message)
        return pending


def _beyond_doubt(checked: Checked, best: float) -> bool:
    """Whether a solution loses to `best` by far more than its inaccuracy could explain."""
    if checked.discrepancy > 0.05:
        return checked.model_loss > best + 0.5 * abs(best) and checked.model_loss < checked.sample.loss
    doubt = 10 * checked.discrepancy * checked.sample.gross
    return min(checked.model_loss, checked.sample.loss) - doubt > best
