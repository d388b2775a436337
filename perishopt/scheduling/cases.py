"""Finish a proposed schedule: solve its case on a mesh that the check accepts, and cross borders while that pays."""

from dataclasses import dataclass, field, replace

from perishopt.engine.problem import Extend, Settings
from perishopt.formulations.layout import Mesh
from perishopt.scheduling.nlp import CaseNLP, Solution, Truths, first_mesh
from perishopt.simulation.schedules.pricing import PricedSchedule

_MOST_ELEMENTS, _MOST_MOVES = 32, 100
_PAYS = 1e-10  # the relative gain from which a move is followed by another
_JUMP = 1e-3  # a relative rise in the loss across a condition that is no kink


@dataclass
class Finisher:
    """It remembers the mesh that was needed. `neighbour` is the solution of the last case that did not pay."""

    settings: Settings
    extend: Extend | None = None
    mesh: Mesh | None = None
    message: str = ""
    neighbour: Solution | None = field(default=None, repr=False)
    _unsolved: CaseNLP | None = field(default=None, repr=False)

    def finish(self, start: PricedSchedule) -> Solution | None:
        self.neighbour = None
        best = self._solved(start) or self._feasible_case()
        for _ in range(_MOST_MOVES if best else 0):
            assert best is not None
            if (better := self._moved(best)) is None:
                break
            best = better
        return best

    def _solved(self, start: PricedSchedule, truths: Truths | None = None) -> Solution | None:
        mesh, tolerance, best = self.mesh or first_mesh(start), self.settings.tolerance, None
        self._unsolved = None
        while True:
            nlp = CaseNLP(start, mesh, self.extend, truths)
            point = nlp.optimum(self.settings)
            if point is None:
                self.message, self._unsolved = f"The solver ended with '{nlp.message}'.", nlp
                break
            solution = nlp.checked(point)
            stalled = best is not None and mesh.elements >= 4 and solution.discrepancy > 0.7 * best.discrepancy
            if best is None or solution.discrepancy < best.discrepancy:
                best = solution
            # A lot on the threshold of a condition must be there by the simulator's measure too.
            if solution.discrepancy <= tolerance / 15 or stalled or mesh.elements >= _MOST_ELEMENTS:
                break
            start, truths = solution.priced, nlp.truths
            mesh = replace(mesh, degree=8) if mesh.degree < 8 else replace(mesh, elements=2 * mesh.elements)
        if best is None:
            return None
        if best.discrepancy > tolerance:
            self.message = f"The model and the check differ by {best.discrepancy:.1e} on the finest mesh."
            return None
        self.mesh = best.nlp.mesh
        return best

    def _feasible_case(self) -> Solution | None:
        """Where a case has no solution, cross the borders that stop the solver from reaching one."""
        for _ in range(_MOST_MOVES if self.extend else 3):
            nlp = self._unsolved
            if nlp is None or (start := nlp.across(nlp.last_point, "case")) is None:
                return None
            violation = nlp.problem.judge(nlp.last_point)[1]
            if solution := self._solved(start, nlp.truths):
                return solution
            if (again := self._unsolved) is None or again.problem.judge(again.last_point)[1] > 0.999 * violation:
                return None
        return None

    def _moved(self, solution: Solution) -> Solution | None:
        nlp, size = solution.nlp, solution.priced.size
        for family in ("case", "side"):
            start = nlp.across(solution.point, family)
            if start is None or (family == "side" and not start.loss < solution.priced.loss + _JUMP * size):
                continue
            if moved := self._solved(start, nlp.truths if family == "case" else None):
                if moved.loss < solution.loss - (_PAYS + 10 * moved.priced.violation / len(start.deliveries)) * size:
                    return moved
                self.neighbour = moved if family == "case" else self.neighbour
        return None
