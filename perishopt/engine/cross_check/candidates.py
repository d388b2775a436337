"""Policies that SCIP or a GDP strategy has found, compared with the incumbent of the case search."""

from dataclasses import dataclass

from perishopt.engine.check import Checked, check, read
from perishopt.engine.compiled import Compiled
from perishopt.engine.problem import Problem
from perishopt.engine.region_search import Finding
from perishopt.engine.search import Search, Verdict
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.model import case_key

# A policy that breaks a rule by the tolerance can gain several times as much from it.
_DOUBT = 10


@dataclass(frozen=True)
class Candidate:
    """A policy that was found by other means than the case search, with its case and its check."""

    key: CaseKey
    checked: Checked

    @classmethod
    def loaded_in(cls, compiled: Compiled, problem: Problem, model_loss: float, tolerance: float) -> "Candidate":
        """The solution that the model holds, priced by the independent check."""
        key = case_key(compiled.model, compiled.layout)
        return cls(key, check(problem, compiled, [read(compiled, key, model_loss)], tolerance)[0])

    def gain_over(self, winner: Finding) -> float:
        """The relative amount by which it is better."""
        return (winner.loss - self.checked.sample.loss) / size_of(winner)


def size_of(finding: Finding) -> float:
    """The denominator of gaps. A profit near zero is a difference of large sums, which then set the size."""
    assert finding.checked
    return max(abs(finding.loss), 1e-3 * finding.checked.sample.gross) or finding.layout.region.objective


def take_if_better(search: Search, verdict: Verdict, candidate: Candidate, finder: str) -> Verdict:
    """The verdict after a new search from a candidate that beats the incumbent; otherwise `verdict` itself."""
    tolerance = search.settings.tolerance
    if verdict.winner is None or not candidate.gain_over(verdict.winner) > tolerance:
        return verdict
    # On a coarse mesh, a good policy can miss its balances by more than the tolerance. Polishing mends that.
    if not candidate.checked.violation <= 1e-2:
        return verdict
    revised = search.follow(candidate.key, candidate.checked.sample)
    feasible = candidate.checked.violation <= tolerance
    if revised.winner is None:
        return revised if feasible or revised.status == "unbounded" else verdict
    if feasible and candidate.gain_over(revised.winner) > _DOUBT * tolerance:
        return Verdict("failed", f"{finder} found a better policy, which the case search could not confirm.")
    return revised if revised.winner.loss < verdict.winner.loss - tolerance * size_of(verdict.winner) else verdict
