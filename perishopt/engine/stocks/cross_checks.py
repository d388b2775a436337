"""A GDP strategy, and SCIP's certificate, after the search of a system."""

import math
import time
from dataclasses import replace

from perishopt.engine.cross_check.cover import Certificate, Cover, Lengths, certify_with
from perishopt.engine.cross_check.strategies import DEFAULT_SECONDS, Answer, bound_quantities, miss_in_words
from perishopt.engine.standalone.building import forget_case
from perishopt.engine.stocks.descent import MESHES, Solution
from perishopt.engine.stocks.models import Compiled
from perishopt.engine.stocks.outcome import words_of
from perishopt.engine.stocks.samples import Policy, Sample
from perishopt.engine.stocks.search import Search, Verdict
from perishopt.engine.stocks.standalone import initialised, with_all_counts
from perishopt.formulations.stocks.builder import MOST_STOCK
from perishopt.formulations.stocks.layout import Layout
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import sign
from perishopt.instances.stocks.description import decision, label
from perishopt.simulation.stocks.given import reported
from perishopt.solvers import strategies
from perishopt.solvers.backends import Solver
from perishopt.solvers.gdp.cases import Disjunctions
from perishopt.solvers.global_bounds.bounds import GAP, Bounds
from perishopt.solvers.local.multistart import with_integers_held

_FIRST_PIECE = 4.0  # the factor on the optimal cycle, either way
_MOST_COUNTS, _MOST_MESHES = 200, 3


def _take_if_better(search: Search, verdict: Verdict, found: Solution) -> Verdict:
    """The verdict after a new search from a policy that beats the winner; otherwise `verdict` itself."""
    winner, sample = verdict.winner, found.sample
    if not (winner and winner.sample and sample) or sample.violation > 1e-2:
        return verdict
    if not sample.loss < winner.loss - search.settings.tolerance * winner.sample.scale:
        return verdict
    search.policies.samples[b"found by other means"] = sample
    revised = search.run(sample)
    return verdict if revised.winner and revised.winner.loss >= winner.loss else revised


def cross_check(
    search: Search, verdict: Verdict, strategy: str, solver: Solver | None, seconds: float
) -> tuple[Verdict, dict[str, object]]:
    """Run a strategy on the winner's mesh, from where the search started. If it misses, the verdict is `failed`."""
    assert verdict.winner
    layout, centre, direction = (
        with_all_counts(verdict.winner.layout),
        search.policies.centre,
        sign(search.problem.instance),
    )
    compiled = initialised(search.problem, layout, centre)
    forget_case(compiled.program)
    bound_quantities(compiled.model)
    claimed = strategies.prepare(compiled.model, strategy, solver)(
        seconds if math.isfinite(seconds) else DEFAULT_SECONDS
    )
    answer = Answer(
        strategy, str(strategies.solver_for(strategy, solver)), claimed.claim, claimed.message, claimed.iterations
    )
    found = (
        None
        if claimed.objective is None
        else search.descent.checked(compiled, layout, centre, direction * claimed.objective)
    )
    if found and found.sample and math.isfinite(found.loss):
        policy = reported(found.sample.accounts, 0)["policy"]
        answer = replace(
            answer,
            objective=direction * found.loss,
            violation=found.discrepancy,
            policy=policy,
            case=words_of(found.sample),
        )
        verdict = _take_if_better(search, verdict, found)
    winner, allowed = verdict.winner, max(search.settings.tolerance, 1e-6)
    hit = bool(
        winner
        and winner.sample
        and found
        and answer.violation <= allowed
        and found.loss <= winner.loss + allowed * winner.sample.scale
    )
    if winner and not hit:
        verdict = Verdict("failed", miss_in_words(answer, direction * winner.loss, allowed))
    return verdict, answer.to_dict() | {"found_optimum": hit}


def certify(
    search: Search, verdict: Verdict, seconds: float, lengths: Lengths | None
) -> tuple[Verdict, Certificate | None]:
    if sum(1 for _ in search.structure.system.all_counts()) > _MOST_COUNTS:
        raise InstanceError(
            f"certify: the decisions in `repeat` have more than {_MOST_COUNTS} values, the limit. Narrow them."
        )
    return certify_with(lambda each: _SystemCover(search, each, lengths), verdict, seconds, lengths is not None)


class _SystemCover(Cover[Verdict]):
    """Each piece has a model for every choice of the decisions that count runs, and a bound for each of its cases."""

    def __init__(self, search: Search, verdict: Verdict, lengths: Lengths | None) -> None:
        assert verdict.winner and verdict.winner.sample and verdict.winner.policy
        self.search, self.winner, self.optimum = search, verdict.winner, verdict.winner.sample
        numbers, length = search.structure.system.numbers, self.optimum.amount("cycle_length")
        longest = min(
            numbers.get(key, math.inf) for key in ("limits.cycle_length", "horizon.length", "fix.cycle_length")
        )
        allowed = numbers.get("fix.cycle_length", 0.0), longest
        super().__init__(verdict, sign(search.problem.instance), self.winner.layout.mesh, length, allowed, lengths)
        self.covered = {-1: max(length / _FIRST_PIECE, self.wanted[-1]), 1: min(length * _FIRST_PIECE, self.wanted[1])}
        self._most_opening = dict.fromkeys(search.structure.carried, math.inf)

    def _prove_first(self, end: float) -> Verdict:
        return self._prove(self.winner.layout, self.optimum, (self.covered[-1], self.covered[1]), end)[0]

    def _prove_between(self, low: float, high: float, direction: int, end: float) -> tuple[Verdict, str]:
        """The model must agree with the check at the piece's best policy, by far less than that loses to the winner."""
        descent, layout = self.search.descent, self.winner.layout
        centre = self.search.policies.stretched(self.optimum, math.sqrt(low * high))
        centre = centre if math.isfinite(centre.loss) and centre.error < 0.1 else self.optimum
        for mesh in MESHES[MESHES.index(layout.mesh) :][:_MOST_MESHES]:
            layout = replace(layout, mesh=mesh)
            found = descent.solve_once(centre, None, layout, thorough=True, lengths=(low, high))
            if found.status == "failed":
                continue
            if (revised := _take_if_better(self.search, self.verdict, found)) is not self.verdict:
                return revised, ""
            behind = max(found.loss - self.winner.loss, GAP * self.optimum.scale)
            if found.sample is None or (
                abs(found.model_loss - found.loss) <= 0.1 * behind and found.sample.violation < 1e-2
            ):
                return self._prove(layout, found.sample or centre, (low, high), end)
        return self.verdict, "the mesh is too coarse for them"

    def _prove(self, layout: Layout, centre: Sample, lengths: Lengths, end: float) -> tuple[Verdict, str]:
        search, system = self.search, self.search.structure.system
        bounds = Bounds(self.winner.loss, self.optimum.scale, holds_the_best=not self.proofs)
        models: dict[int, tuple[Compiled, Layout]] = {}
        for chosen, counts in system.all_counts():
            if self.proofs and time.monotonic() >= end:
                return self.verdict, "the time ran out"
            own = replace(layout, runs=tuple(range(int(count), int(count) + 1) for count in counts))
            compiled = Compiled(own, search.problem)
            started = compiled.start_at(own, centre, _with_counts(centre, chosen, own), lengths)
            whole = with_integers_held(started.whole, started.point, compiled.columns(system.counting))
            for case in Disjunctions(whole).cases():
                models[id(bounds.add(case.problem, started.point))] = compiled, own
            for stock in self._most_opening:
                most = MOST_STOCK * compiled.built.builder.size("stock", stock)()  # type: ignore[operator]
                self._most_opening[stock] = min(self._most_opening[stock], most)
        for bounded in bounds.better_points(end, search.settings.tolerance):
            assert bounded.point is not None
            compiled, own = models[id(bounded)]
            compiled.program.load(bounded.point, bounded.problem.inputs)
            found = search.descent.checked(compiled, own, centre, bounds.objective_of(bounded))
            if (revised := _take_if_better(search, self.verdict, found)) is not self.verdict:
                return revised, ""
        if self.proofs and bounds.gap > GAP:
            return self.verdict, bounds.obstacle()
        self.proofs.append(bounds)
        self.covered = {-1: min(self.covered[-1], lengths[0]), 1: max(self.covered[1], lengths[1])}
        return self.verdict, ""

    def _region(self) -> dict[str, list[float]]:
        system = self.search.structure.system
        region = {"cycle_length": [self.covered[-1], self.covered[1]]}
        region |= {
            w: [each.lowest, each.highest]
            for w, each in system.decisions.items()
            if not each.is_open and w in system.policy
        }
        return region | {f"{stock}.opening": [0.0, most] for stock, most in self._most_opening.items()}


def _with_counts(sample: Sample, chosen: dict[str, float], layout: Layout) -> Policy:
    """A sample's policy with other numbers of runs. A run that it lacks is as long as the one before."""
    policy = sample.policy | {label(decision(word)): value for word, value in chosen.items()}
    for phase, runs in zip(layout.structure.phases, layout.runs, strict=True):
        for name, number in phase.all_runs()[: runs[-1]] if phase.is_chosen else ():
            policy.setdefault(("length", (name, number)), policy.get(("length", (name, number - 1)), 0.0))
    return policy
