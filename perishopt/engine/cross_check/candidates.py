"""Policies that SCIP or a GDP strategy has found, set against the winner of the case search."""

from dataclasses import dataclass, replace
from typing import Any

from perishopt.engine.check import Checked, check, read
from perishopt.engine.compiled import Compiled
from perishopt.engine.problem import Problem
from perishopt.engine.region_search import Finding
from perishopt.engine.search import Search, Verdict
from perishopt.formulations.model import case_key
from perishopt.solvers.local.attempt import Deadline

# A policy that breaks a rule by the tolerance can gain several times as much from it.
_DOUBT = 10


@dataclass(frozen=True)
class Candidate:
    key: tuple[Any, ...]
    checked: Checked

    @classmethod
    def loaded_in(cls, compiled: Compiled, problem: Problem, model_loss: float, tolerance: float) -> "Candidate":
        """The solution that the model holds, priced by the independent check."""
        model = compiled.model
        disjuncts = (*model.stored_in.values(), *model.falls_in.values())
        key = case_key(model, tuple(d for d in disjuncts if (d.binary_indicator_var.value or 0) > 0.5))
        return cls(key, check(problem, compiled, [read(compiled, key[0], model_loss)], tolerance)[0])

    def lead_over(self, winner: Finding) -> float:
        """By how much it is better, relatively."""
        return (winner.loss - self.checked.sample.loss) / size_of(winner)


def size_of(finding: Finding) -> float:
    """What gaps are relative to. A profit near zero is a difference of large sums, which then set the size."""
    assert finding.checked
    return max(abs(finding.loss), 1e-3 * finding.checked.sample.gross) or finding.layout.region.objective


def lift_time_limit(search: Search) -> None:
    """Once the search has an answer, a rival that uses up the time must not cost it that answer."""
    search.settings = replace(search.settings, multistart=replace(search.settings.multistart, deadline=Deadline()))


def take_if_better(search: Search, verdict: Verdict, rival: Candidate, finder: str) -> Verdict:
    """The verdict once the search has gone on from a rival that beats its winner; otherwise `verdict` itself."""
    tolerance = search.settings.tolerance
    if verdict.winner is None or not rival.lead_over(verdict.winner) > tolerance:
        return verdict
    # On a coarse mesh, a good policy can miss its balances by more than the tolerance. Polishing mends that.
    if not rival.checked.violation <= 1e-2:
        return verdict
    revised = search.follow(rival.key, rival.checked.sample)
    feasible = rival.checked.violation <= tolerance
    if revised.winner is None:
        return revised if feasible or revised.status == "unbounded" else verdict
    if feasible and rival.lead_over(revised.winner) > _DOUBT * tolerance:
        return Verdict("failed", f"{finder} found a better policy, which the case search could not confirm.")
    return revised if revised.winner.loss < verdict.winner.loss - tolerance * size_of(verdict.winner) else verdict
