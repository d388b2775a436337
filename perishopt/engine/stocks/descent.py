"""From one start to a checked local optimum: solve, check, and refine the mesh or move the region until they agree."""

import logging
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from perishopt.engine.extension import Extension
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.stocks.models import Compiled, Models, Places, Started, details_of
from perishopt.engine.stocks.samples import Policy, Sample, samples_of
from perishopt.formulations.layout import Mesh
from perishopt.formulations.stocks.layout import Layout
from perishopt.formulations.stocks.sizes import REACH
from perishopt.instances.stocks.description import decision, label
from perishopt.instances.stocks.draws import (
    FEWEST_NODES,
    MOST_SCENARIOS,
    Nodes,
    any_continuous,
    draws_for,
    nodes_by_law,
    nodes_to_check,
    scenario_count,
    sufficient_nodes,
)
from perishopt.instances.stocks.structure import Structure
from perishopt.simulation.stocks.accounts import FEWEST_CELLS, MOST_CELLS, Accounts, accounts_of, as_batch
from perishopt.simulation.stocks.completion import Freedom, openings_of
from perishopt.solvers.gdp.cases import Case
from perishopt.solvers.local.multistart import Outcome, with_integers_held

MESHES = (Mesh(5, 1), Mesh(8, 1), *(Mesh(8, 2**power) for power in range(1, 7)))
MOST_TERMS = 400_000  # in the collocation constraints of a model that the search builds
_AIM = 0.2  # refinement aims below the tolerance, so that an answer is not at the very limit of it
_ROUGHLY_RIGHT = 0.1  # the discrepancy up to which a solution is a guide to the next
_MOST_ROUNDS, _MOST_MOVES = 24, 6
_PAST_A_BORDER = 1e-4  # in the scaled variables
_FEW_VALUES = 32  # a whole decision with no more than these is held by a local solve, and otherwise branched on
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Solution:
    """What came of a start.

    `status` is `optimal`, `infeasible`, `failed`, `edge` (still held by the region's bounds after many moves) or
    `rough` (the model and the check differ, but it is too poor for that to matter, or has a `split_condition`).
    """

    status: str
    start: Sample
    layout: Layout
    message: str = ""
    sample: Sample | None = None  # as the check has it
    policy: Policy | None = None
    model_loss: float = math.inf
    discrepancy: float = math.inf
    variables: dict[str, float | bool | None] | None = None  # those that `extend` added
    places: Places = frozenset()  # of its case; without a sample, those into which its start was moved

    @property
    def loss(self) -> float:
        return self.sample.loss if self.sample else math.inf

    @property
    def size(self) -> float:
        """Of the loss, with no term cancelling another."""
        return (self.sample or self.start).size


class Descent:
    """Local solves of one problem. `best` is the least loss so far, whose mesh the next one starts on."""

    def __init__(self, problem: Problem, structure: Structure, settings: Settings) -> None:
        self.problem, self.structure, self.settings = problem, structure, settings
        self.models, self.local_solves, self.best = Models(problem), 0, math.inf
        is_rough = any(phase.singular != (None, None) for phase in structure.phases)
        self._mesh = MESHES[2 if is_rough else 0]
        self._nodes: Nodes = FEWEST_NODES  # those that the best solution needed
        self._has_a_rule = any_continuous(structure.system.laws)

    def layout_for(self, sample: Sample) -> Layout:
        system = self.structure.system
        counts = system.counts({word: float(sample.policy[label(decision(word))]) for word in system.counting})
        runs = tuple(range(int(count), int(count) + 1) for count in counts)
        return Layout(self.structure, runs, self._mesh, open_ended=self.problem.extend is not None, stiff=sample.stiff)

    def extension_at(self, sample: Sample) -> Extension | None:
        """What `extend` adds to the model, with the model scaled at a sample."""
        compiled = self.models.compiled(layout := self.layout_for(sample))
        if math.isfinite(sample.loss):
            compiled.start_at(layout, sample)
        return compiled.extension

    def descend(
        self,
        start: Sample,
        policy: Policy | None = None,
        layout: Layout | None = None,
        thorough: bool = False,
        places: Places = frozenset(),
    ) -> Solution:
        """The optimum near a start, in its own case or in that of `places`.

        With `thorough`, the solver runs further starts, and branches on every whole decision but the counts.
        """
        layout, first, moves = layout or self.layout_for(start), start, 0
        last: Solution | None = None  # before the latest refinement
        for _ in range(_MOST_ROUNDS):
            solution = replace(self._solve_or_retry(start, policy, layout, thorough, places), start=first)
            if (found := solution.sample) is None:
                return solution
            is_inexact = solution.discrepancy > _AIM * self.settings.tolerance
            if found.split_condition or (is_inexact and self._is_beaten(solution)):
                return replace(solution, status="rough")
            if is_inexact and not (last and _agree(last, solution)) and (finer := self._refined(solution)):
                layout, last = finer, solution
                start, policy = (found, solution.policy) if solution.discrepancy < _ROUGHLY_RIGHT else (start, policy)
            elif solution.discrepancy > self.settings.tolerance:
                break
            elif solution.status == "edge" and moves < _MOST_MOVES:
                start, policy, moves = found, solution.policy, moves + 1
            else:
                if solution.loss < self.best and solution.status == "optimal":
                    self.best, self._mesh, self._nodes = solution.loss, layout.mesh, layout.nodes
                return solution
        message = f"the model and the check differ by {solution.discrepancy:.1e}"
        if self._has_a_rule and self._is_the_rule_at_fault(solution):
            message += f", and the limit of {MOST_SCENARIOS} scenarios allows no better rule: give a law as `values`"
        return replace(solution, status="failed", message=message)

    def _solve_or_retry(
        self, start: Sample, policy: Policy | None, layout: Layout, thorough: bool, places: Places
    ) -> Solution:
        """A feasible start deserves every means. If it is put into another case, that may lie far off."""
        solution = self.solve_once(start, policy, layout, thorough, places=places)
        if solution.sample or thorough or not start.is_feasible:
            return solution
        length = start.amount("cycle_length")
        lengths = (length / REACH**2, length * REACH**2) if policy else None
        return self.solve_once(start, policy, layout, True, lengths, places)

    def _is_beaten(self, solution: Solution) -> bool:
        """Whether it loses to the best by far more than its inaccuracy could explain."""
        assert solution.sample
        if solution.discrepancy > 0.05:
            return self.best < math.inf and solution.model_loss > self.best + 0.05 * solution.start.size
        doubt = 10 * solution.discrepancy * solution.sample.size
        return min(solution.model_loss, solution.loss) - doubt > self.best

    def solve_once(
        self,
        start: Sample,
        policy: Policy | None,
        layout: Layout,
        thorough: bool,
        lengths: tuple[float, float] | None = None,
        places: Places = frozenset(),
    ) -> Solution:
        """One solve in the start's case, and its check. `lengths` bounds the cycle, in place of the usual region.

        Each node of a Gauss rule has its own place for a breakpoint, which cuts the case into slices that no sample
        tells apart. So the solve goes on from slice to slice while that pays.
        """
        solution, beyond = self._solve_in_case(start, policy, layout, thorough, lengths, places)
        while beyond and solution.sample:
            further, beyond = self._solve_in_case(solution.sample, beyond, layout, False, lengths, frozenset())
            if further.status != "failed" and further.model_loss > solution.model_loss - 1e-10 * solution.size:
                break
            solution = replace(further, start=start)
        return solution

    def _solve_in_case(
        self,
        start: Sample,
        policy: Policy | None,
        layout: Layout,
        thorough: bool,
        lengths: tuple[float, float] | None,
        places: Places,
    ) -> tuple[Solution, Policy | None]:
        """The checked solution, and a policy just past it if it rests on the border of a slice."""
        multistart, system = self.settings.multistart, self.structure.system
        multistart.deadline.remaining()
        compiled = self.models.compiled(layout)
        started = compiled.start_at(layout, start, policy, lengths, places)
        wholes = ((word, each) for word, each in system.decisions.items() if each.integer)
        narrow = [word for word, each in wholes if each.highest - each.lowest < _FEW_VALUES]
        held = compiled.columns(system.counting if thorough else [*system.counting, *narrow])
        whole = with_integers_held(started.whole, started.point, held)
        solver, best = multistart if thorough or compiled.extension else multistart.local(), Outcome("infeasible")
        for case in compiled.cases(whole, started.disjuncts):
            outcome = solver.solve(case.problem, [started.point], searched=compiled.columns(narrow))
            self.local_solves += max(outcome.runs, 1)
            if outcome.status == "failed":
                best = outcome
                break
            best = outcome if outcome.objective < best.objective else best
        _log.debug("%s on %s: %s %s", layout.runs, layout.mesh, best.status, best.message)
        if best.point is None:
            return Solution(best.status, start, layout, best.message, places=places), None
        beyond = _past_a_border(compiled, layout, started, best.point) if self._has_a_rule else None
        compiled.program.load(best.point, whole.inputs)
        solution = self.checked(compiled, layout, start, best.objective / abs(compiled.program.objective_factor))
        return replace(solution, places=compiled.places_of(started.disjuncts)), beyond

    def checked(self, compiled: Compiled, layout: Layout, start: Sample, model_loss: float) -> Solution:
        """The solution that a model holds, as the simulator finds it. Random parameters get a finer rule there."""
        policy, extension = compiled.policy(layout), compiled.extension
        others = [extension.others()] if extension else None
        # The check's estimate of its own error can be too low by chance, so it is refined along with the mesh.
        cells = max(FEWEST_CELLS * layout.mesh.elements // 2, FEWEST_CELLS)
        sample = samples_of(self._simulated(policy, nodes_to_check(layout.nodes), cells=cells), extension, others)[0]
        status = "edge" if compiled.built.is_on_edge() else "optimal"
        variables = extension.additions.values() if extension else {}
        discrepancy = max(_discrepancy(sample, model_loss), self._drift(compiled, sample))
        rule = max(sample.accounts.excess, key=lambda key: sample.accounts.excess[key][0])
        _log.debug("  check %.10g, model %.10g, off by %.1e, worst rule %s", sample.loss, model_loss, discrepancy, rule)
        return Solution(status, start, layout, "", sample, policy, model_loss, discrepancy, variables)

    def _simulated(self, policy: Policy, nodes: Nodes, moving: bool = False, cells: int = FEWEST_CELLS) -> Accounts:
        """With `moving`, the opening levels are found afresh."""
        draws, tolerance = draws_for(self.structure.system.laws, nodes), self.settings.tolerance / 100
        freedom = Freedom(openings_of(self.structure) if moving else {}, steps=30)
        return accounts_of(self.structure, as_batch([policy]), draws, freedom, tolerance, (cells, MOST_CELLS))

    def confirmed(self, sample: Sample, extension: Extension | None) -> Sample:
        """The same policy as accurately as the check finds it."""
        return samples_of(self._simulated(sample.policy, nodes_to_check(self._nodes), moving=True), extension)[0]

    def ever_finer(self, layout: Layout) -> Iterator[Layout]:
        yield layout
        finer = (replace(layout, mesh=mesh) for mesh in MESHES[MESHES.index(layout.mesh) + 2 :: 2])
        yield from (each for each in finer if each.terms <= MOST_TERMS)

    def _drift(self, compiled: Compiled, sample: Sample) -> float:
        """How much room the check leaves under a limit that binds in the model. That would cut off a better policy."""
        drift = 0.0
        for key, rows in compiled.built.builder.limits.items():
            size = float(np.max(sample.accounts.rule_sizes[key]))
            if rows and max(row() for row in rows) > -1e-8 * size:
                drift = max(drift, -float(sample.accounts.gaps[key][0].max()))
        return drift

    def _refined(self, solution: Solution) -> Layout | None:
        """A layout on which the model should come closer to the check; None if the limits allow none."""
        assert solution.policy and solution.sample
        layout = solution.layout
        if self._has_a_rule and self._is_the_rule_at_fault(solution):
            finer = replace(layout, nodes=nodes) if (nodes := self._more_nodes(solution)) else None
            return finer if finer and finer.terms <= MOST_TERMS else None
        if solution.sample.stiff - layout.stiff:
            return replace(layout, stiff=layout.stiff | solution.sample.stiff)
        # A level or a rule that turns between two points needs a point there, which no finer mesh would give it.
        # Where a policy turns says nothing if the model was far from right about it.
        cycles = details_of(layout, solution.policy, 256) if solution.discrepancy < _ROUGHLY_RIGHT else []
        with np.errstate(all="ignore"):
            turns = {turn for each in cycles for turn in each.turning_points()}
        new = {turn for turn in turns if not any(_is_near(turn, old) for old in layout.splits)}
        meshes = MESHES[MESHES.index(layout.mesh) + (not (new and layout.splits)) :]
        split = replace(layout, mesh=meshes[0] if meshes else layout.mesh, splits=layout.splits | new)
        return split if (meshes or new) and split.terms <= MOST_TERMS else None

    def _more_nodes(self, solution: Solution) -> Nodes | None:
        """The best solution's rule, whose model is built already, or else one that the simulator finds sufficient."""
        assert solution.policy and solution.sample
        policy, nodes, laws = solution.policy, solution.layout.nodes, self.structure.system.laws
        if scenario_count(laws, self._nodes) > scenario_count(laws, nodes):
            return self._nodes
        error = _AIM * self.settings.tolerance * solution.sample.scale
        return sufficient_nodes(laws, nodes, lambda each: samples_of(self._simulated(policy, each))[0].loss, error)

    def _is_the_rule_at_fault(self, solution: Solution) -> bool:
        """Whether the model and the check agree if both use the model's Gauss rule. Under `extend`, they take turns."""
        assert solution.policy
        layout = solution.layout
        if self.problem.extend:
            return (
                max(nodes_by_law(self.structure.system.laws, layout.nodes)) <= MESHES.index(layout.mesh) + FEWEST_NODES
            )
        left = _discrepancy(samples_of(self._simulated(solution.policy, layout.nodes))[0], solution.model_loss)
        return left <= max(_AIM * self.settings.tolerance / 2, solution.discrepancy / 10)

    def case_at(self, solution: Solution) -> tuple[Compiled, Started, Case, np.ndarray] | None:
        """A model of its own at a solution, with its case, in which the whole numbers are held, and its point there."""
        assert solution.sample
        compiled = Compiled(solution.layout, self.problem)
        started = compiled.start_at(solution.layout, solution.sample, solution.policy)
        held = compiled.columns([word for word, each in self.structure.system.decisions.items() if each.integer])
        started = replace(started, whole=with_integers_held(started.whole, started.point, held))
        solved = [
            (case, self.settings.multistart.solve(case.problem, [started.point]))
            for case in compiled.cases(started.whole, started.disjuncts)
        ]
        case, outcome = min(solved, key=lambda each: each[1].objective, default=(None, Outcome("failed")))
        return None if case is None or outcome.point is None else (compiled, started, case, outcome.point)


def _past_a_border(compiled: Compiled, layout: Layout, started: Started, point: np.ndarray) -> Policy | None:
    """The policy a little further along the way from the start to a point, if that is in another case."""
    way = np.where(compiled.program.integer, 0.0, point - started.point)
    if not (started.disjuncts and way.any()):
        return None
    compiled.program.load(point + _PAST_A_BORDER * way / np.abs(way).max(), started.whole.inputs)
    policy = compiled.policy(layout)
    there = compiled.built.disjuncts_at(details_of(layout, policy))
    return None if all(map(operator.is_, there, started.disjuncts)) else policy


def _discrepancy(sample: Sample, model_loss: float) -> float:
    errors = (abs(model_loss - sample.loss) / sample.scale, sample.violation, sample.error)
    return max(errors) if sum(errors) < math.inf else math.inf


def _agree(first: Solution, second: Solution) -> bool:
    """Whether a refinement has changed nothing, so that the mesh is not at fault."""
    pairs = ((first.model_loss, second.model_loss, 1e-9), (first.discrepancy, second.discrepancy, 1e-3))
    is_finer = second.layout.mesh != first.layout.mesh and second.layout.mesh.elements > 2
    return is_finer and all(math.isclose(a, b, rel_tol=share) for a, b, share in pairs)


def _is_near(first: tuple[object, int, float], second: tuple[object, int, float]) -> bool:
    return first[:2] == second[:2] and abs(first[2] - second[2]) < 1e-5
