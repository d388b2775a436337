"""The GDP strategies on an instance: what each finds by itself, and whether that is the optimum."""

import math
from dataclasses import asdict, dataclass, replace

from pyomo.core import ConcreteModel, value

from perishopt.engine.compiled import Compiled
from perishopt.engine.cross_check.candidates import Candidate, take_if_better
from perishopt.engine.explain import case_in_words
from perishopt.engine.kept_models import LOCK
from perishopt.engine.problem import Extend, Problem
from perishopt.engine.search import Search, Verdict
from perishopt.engine.standalone.building import compile_model, initialised
from perishopt.instances.files.loading import Source, load
from perishopt.instances.schema import sign
from perishopt.results.words import number
from perishopt.solvers import strategies
from perishopt.solvers.backends import Solver
from perishopt.solvers.strategies import Claimed

DEFAULT_SECONDS = 120.0
_REACH = 100.0  # a guess, which can cause a miss but never a wrong optimum


@dataclass(frozen=True)
class Answer:
    """What a strategy found. `claim` and `message` are its own word; the rest is from the independent check."""

    name: str
    solver: str
    claim: str
    message: str
    iterations: int | None = None
    objective: float | None = None
    violation: float = math.inf  # the largest relative error in the objective, a balance or a limit
    policy: dict[str, float | str] | None = None
    case: str | None = None

    def to_dict(self) -> dict[str, object]:
        return asdict(self) | {"violation": self.violation if math.isfinite(self.violation) else None}


class Prepared:
    """A model that has been built, transformed and compiled for one run of a strategy."""

    def __init__(self, problem: Problem, compiled: Compiled, strategy: str, solver: Solver | None) -> None:
        self._problem, self._compiled = problem, compiled
        self._name, self._solver = strategy, str(strategies.solver_for(strategy, solver))
        if strategy != "enumerate":
            bound_quantities(compiled.model)
        self._run = strategies.prepare(compiled.model, strategy, solver)

    def run(self, seconds: float = math.inf) -> Claimed:
        """The strategy alone, with no check."""
        with LOCK:
            return self._run(seconds)

    def judge(self, claimed: Claimed) -> Answer:
        """Price what `run` has just left in the model."""
        return self._answer(claimed, self._candidate(claimed, 1e-6))

    def solve(self, seconds: float = math.inf) -> Answer:
        return self.judge(self.run(seconds))

    def _candidate(self, claimed: Claimed, tolerance: float) -> Candidate | None:
        if claimed.objective is None:
            return None
        loss = sign(self._problem.instance) * claimed.objective
        candidate = Candidate.loaded_in(self._compiled, self._problem, loss, tolerance)
        return candidate if math.isfinite(candidate.checked.sample.loss) else None

    def _answer(self, claimed: Claimed, candidate: Candidate | None) -> Answer:
        answer = Answer(self._name, self._solver, claimed.claim, claimed.message, claimed.iterations)
        if candidate is None:
            return answer
        instance, sample = self._problem.instance, candidate.checked.sample
        return replace(
            answer,
            objective=sign(instance) * sample.loss,
            violation=candidate.checked.discrepancy,
            policy=dict(sample.policy.items()),
            case=case_in_words(self._problem.data, candidate.key),
        )

    def cross_check(self, search: Search, verdict: Verdict, seconds: float) -> tuple[Verdict, dict[str, object]]:
        """Run the strategy against the search's winner. Unless it finds that policy too, the verdict is `failed`."""
        tolerance = search.settings.tolerance
        claimed = self.run(seconds)
        candidate = self._candidate(claimed, tolerance)
        answer = self._answer(claimed, candidate)
        if candidate:
            verdict = take_if_better(search, verdict, candidate, self._name)
        winner = verdict.winner
        # Strategies run to their solvers' own tolerances, which a tighter one of ours does not change.
        allowed = max(tolerance, 1e-6)
        hit = bool(winner and candidate and answer.violation <= allowed and candidate.gain_over(winner) >= -allowed)
        if winner and not hit:
            optimum = sign(self._problem.instance) * winner.loss
            verdict = Verdict("failed", miss_in_words(answer, optimum, allowed))
        return verdict, answer.to_dict() | {"found_optimum": hit}


def prepare_strategy(
    instance: Source,
    strategy: str,
    solver: Solver | None = None,
    *,
    extend: Extend | None = None,
    degree: int = 8,
    elements: int = 1,
) -> Prepared:
    """Make the model of `build_model` ready for a strategy. Its answer is never compared with the case search."""
    problem = Problem(load(instance), extend)
    with LOCK:
        return Prepared(problem, compile_model(problem.instance, extend, degree, elements), strategy, solver)


def cross_check(
    search: Search, verdict: Verdict, strategy: str, solver: Solver | None, seconds: float
) -> tuple[Verdict, dict[str, object]]:
    """The verdict after a strategy has run on the winner's region and mesh, from where the search started."""
    assert verdict.winner
    layout = verdict.winner.layout
    searched = next(searched for searched in search.region_searches if searched.region is layout.region)
    compiled = initialised(search.problem, layout, searched.centre)
    prepared = Prepared(search.problem, compiled, strategy, solver)
    return prepared.cross_check(search, verdict, seconds if math.isfinite(seconds) else DEFAULT_SECONDS)


def bound_quantities(model: ConcreteModel) -> None:
    """Bound the quantities in a user's disjuncts by their usual size. Interval arithmetic gives no usable big M."""
    for variable in strategies.unbounded_in_disjuncts(model):
        if variable in model.scaling_factor:
            reach = _REACH / value(model.scaling_factor[variable])
            variable.bounds = (
                -reach if variable.lb is None else variable.lb,
                reach if variable.ub is None else variable.ub,
            )


def miss_in_words(answer: Answer, optimum: float, allowed: float) -> str:
    if answer.objective is None:
        found = f"found no policy ({answer.message})"
    elif answer.violation > allowed:
        found = f"ended at a policy that fails the independent check by {answer.violation:.0e}"
    else:
        early = "" if answer.claim == "converged" else f" ({answer.message})"
        found = f"stopped at {number(answer.objective, 8)}{early}"
    return (
        f"The strategy {answer.name} {found}, but the case search reaches {number(optimum, 8)}. "
        "Use the default strategy for that policy."
    )
