"""The global search of a system: the box search, every case that it has left out, and the verdict."""

import math
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from perishopt.engine.problem import DEFAULT_STARTS, Problem, Settings
from perishopt.engine.stocks.descent import MESHES, Descent, Solution
from perishopt.engine.stocks.infinity import far_ends
from perishopt.engine.stocks.policies import PolicyBox
from perishopt.engine.stocks.samples import Policy, Sample, best_by_decade, promise, values_of
from perishopt.instances.stocks import system_of
from perishopt.instances.stocks.description import System, in_words
from perishopt.instances.stocks.structure import Structure
from perishopt.solvers.global_search.method import BoxSearch, Effort, Evaluate, SolveFrom, Steps
from perishopt.solvers.global_search.optima import Optimum
from perishopt.solvers.global_search.values import HARD, Values
from perishopt.solvers.local.attempt import OutOfTime
from perishopt.solvers.local.multistart import OVERFLOW

_EFFORT = Effort(sample=96, largest_sample=2048, joint_moves=128, starts=4, local_solves=160)
_MOST_CASES = 48  # that get a local solve though their samples are poor
_MOST_ROUNDS, _MOST_SCALES, _MOST_DECADES, _MOST_CONFIRMED = 12, 3, 8, 8
_CLOSE = 0.05  # of the costs: how far behind the best a start may lie and still be a reason for doubt
_OVERFLOWS = (OVERFLOW, "Invalid_Number_Detected")


@dataclass(frozen=True)
class Verdict:
    status: str
    message: str = ""
    winner: Solution | None = None
    escape: tuple[Sample, Sample] | None = None  # for `unbounded`: a policy, and a better one far along the way


class Search:
    """`solutions` has what came of every start. A `system` stands in for the instance's own."""

    def __init__(self, problem: Problem, settings: Settings, system: System | None = None) -> None:
        self.problem, self.structure = problem, Structure(system or system_of(problem.instance))
        rng = np.random.default_rng(settings.multistart.seed)
        self.descent, self.policies = Descent(problem, self.structure, settings), PolicyBox(self.structure, rng)
        if problem.extend:
            self.policies.add_extension(self.descent.extension_at(self.policies.centre))
        self._factor = max(settings.multistart.starts / DEFAULT_STARTS, 1.0)
        self.box_search = BoxSearch(self.policies.box, _EFFORT.times(self._factor), rng)
        self.solutions: list[Solution] = []
        self._best_in_case: dict[float, tuple[float, Sample]] = {}  # by the case's code, with the sample's merit
        self._tried_cases: set[Hashable] = set()
        self._tried_flips: set[Hashable] = set()
        self._tried_places: set[Hashable] = set()
        self._stepped_from: list[Solution] = []
        self._finished: list[Solution] = []

    @property
    def settings(self) -> Settings:
        return self.descent.settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        self.descent.settings = settings

    @property
    def best(self) -> Solution | None:
        """Of solutions that all but tie, the most accurate is the best. The others gain by bending a rule."""
        solved = (each for each in self.solutions if each.status == "optimal")
        return min(solved, key=lambda each: each.loss + 10 * each.discrepancy * abs(each.loss), default=None)

    def run(self, lead: Sample | None = None) -> Verdict:
        """Search, or search on from a policy that was found by other means."""
        centre = self.policies.centre
        if not math.isfinite(centre.loss):
            if 1e-3 < centre.violation < math.inf:  # no phase can end, so no time passes
                return Verdict("infeasible")
            return Verdict("failed", "Under every policy tried, a formula is undefined or overflows.")
        with suppress(OutOfTime):
            self._add(self.descent.descend(lead or centre))
            for start in () if lead else self.policies.other_scales[:_MOST_SCALES]:
                if self.best is None or start.merit < self.best.loss + self.box_search.could_win * start.size:
                    self._add(self.descent.descend(start))
            return self._search_until_nothing_improves()
        return Verdict("failed", "The time limit ran out before every case was solved. Allow more time.")

    def _search_until_nothing_improves(self) -> Verdict:
        for _ in range(_MOST_ROUNDS):
            before = self.best
            self._search_the_box(self.box_search.steps())
            self._try_other_cases()
            self._try_other_whole_numbers()
            self._try_other_places()
            self._scan_finely()
            self._finish()
            if reason := self._why_a_rule_cannot_follow():
                return Verdict("failed", reason)
            if escape := self._escape():
                return Verdict("unbounded", escape=escape)
            for sample in self._better_samples()[:1]:
                self._follow(sample)
            if self.best is None or (before and self.best.loss > before.loss - 1e-7 * before.size):
                return self._verdict()
        return Verdict("failed", "The search kept finding better policies.")

    def _note(self, solution: Solution) -> Optimum | None:
        self.solutions.append(solution)
        self._tried_cases.add(solution.start.case)
        sample = solution.sample
        if sample is None or solution.status not in ("optimal", "rough") or solution.discrepancy > 0.05:
            return None
        point = self.policies.point_of(sample)
        return Optimum(point, sample.loss, sample.size, sample.case_code, solution, solution.discrepancy)

    def _add(self, solution: Solution) -> Solution:
        if optimum := self._note(solution):
            self.box_search.optima.add(optimum)
        return solution

    def _search_the_box(self, steps: Steps) -> None:
        answer = None
        with suppress(StopIteration):
            while len(self.policies.box):
                answer = self._answer(steps.send(answer))

    def _answer(self, request: Evaluate | SolveFrom) -> Values | list[Optimum]:
        self.settings.multistart.deadline.remaining()
        if isinstance(request, SolveFrom):
            starts = (self.policies.samples[point.tobytes()] for point in request.points)
            return [each for start in starts if (each := self._note(self.descent.descend(start)))]
        samples = self.policies.evaluate(request.points)
        values = values_of(samples, self.policies.centre.size)
        for sample, merit, code in zip(samples, values.merit(HARD).tolist(), values.case.tolist(), strict=True):
            if merit < self._best_in_case.get(code, (math.inf,))[0]:
                self._best_in_case[code] = merit, sample
        return values

    def _try_other_cases(self) -> None:
        """A sample says little of a case's best policy. So each case gets a local solve, the most promising first."""
        for _, sample in sorted(self._best_in_case.values(), key=lambda each: each[0]):
            has_room = len(self._tried_cases) < _MOST_CASES * self._factor
            if has_room and sample.case not in self._tried_cases and sample.fault < 0.5:
                self._add(self.descent.descend(sample))
        # A condition may also change sides in a single run, or under a single draw.
        while (best := self.best) and best.sample and (flips := dict(_flips(best))).keys() - self._tried_flips:
            for flip in (each for each in flips if each not in self._tried_flips):
                self._add(self.descent.descend(best.sample, flips[flip]))
            self._tried_flips |= flips.keys()

    def _try_other_whole_numbers(self) -> None:
        """Step from the best solution to the whole numbers beside it, for as long as that pays."""
        while (best := self.best) and best.sample and not _is_among(best, self._stepped_from):
            self._stepped_from.append(best)
            for start in self.policies.steps_from(best.sample):
                if start.merit < best.loss + _CLOSE * best.size:
                    self._add(self.descent.descend(start))

    def _try_other_places(self) -> None:
        """A case between two close breakpoints or thresholds may hold no sample, and lie far from the best solution.

        So the search goes from case to neighbouring case, the best first, with the phases repeated as in the winner.
        """
        if (best := self.best) is None:
            return
        runs, solves = best.layout.runs, 0
        waiting = [each for each in self.solutions if each.sample and each.layout.runs == runs]
        self._tried_places |= {(runs, each.places) for each in waiting}
        while waiting and solves < _MOST_CASES * self._factor:
            waiting.sort(key=lambda each: each.loss, reverse=True)
            solution = waiting.pop()
            assert solution.sample
            # Most neighbours are impossible or lose clearly, which the coarsest mesh shows at far less cost.
            layout = replace(self.descent.layout_for(solution.sample), mesh=MESHES[0])
            for places in self.descent.models.compiled(solution.layout).places_beside(solution.places):
                if (runs, places) not in self._tried_places:
                    self._tried_places.add((runs, places))
                    found = self._add(self.descent.descend(solution.sample, solution.policy, layout, places=places))
                    waiting, solves = waiting + [found] * bool(found.sample), solves + 1

    def _scan_finely(self) -> None:
        if (best := self.best) and best.sample:
            optima = [each.sample for each in self.solutions if each.sample and each.status == "optimal"]
            self._search_the_box(self.box_search.finer_steps(self.policies.fine_box(best.sample, optima)))

    def _finish(self) -> None:
        """Solve again at the best solution's own scales, with further starts and all whole numbers free."""
        if (best := self.best) and best.sample:
            if not _is_among(best, self._finished):
                self._finished.append(self._add(self.descent.descend(best.sample, best.policy, best.layout, True)))
        elif not self._finished:  # before a verdict of infeasible, the least violations at all scales get every means
            starts = sorted((each.start for each in self.solutions), key=lambda each: each.violation)[:2]
            starts += sorted(best_by_decade(list(self.policies.samples.values())), key=promise)[:_MOST_DECADES]
            while starts and self.best is None:
                self._finished.append(self._add(self.descent.descend(starts.pop(0), thorough=True)))

    @property
    def _samples_prove_nothing(self) -> bool:
        """Whether `extend` has added variables or choices of which the simulator knows nothing."""
        return self.policies.extension is not None and not self.policies.extension.complete

    def _better_samples(self) -> list[Sample]:
        """The feasible policies that beat every solution, the best first."""
        best = self.best
        bar = best.loss - self.settings.tolerance * best.size if best else math.inf

        def beating(samples: list[Sample]) -> list[Sample]:
            feasible = (each for each in samples if each.is_feasible and each.error < 1e-2 and each.merit < bar)
            return [] if self._samples_prove_nothing else sorted(feasible, key=lambda each: each.merit)

        ends = (each.sample for each in self.solutions if each.sample and each.status != "optimal")
        better = beating([*self.policies.samples.values(), *ends])[:_MOST_CONFIRMED]
        # On few cells, the simulator can miss what the check sees.
        return beating([self.descent.confirmed(each, self.policies.extension) for each in better])

    def _follow(self, sample: Sample) -> None:
        """A solve that ends behind its start was misled by the mesh, which can miss a narrow peak of a law."""
        layout = self.descent.layout_for(sample)
        for finer in self.descent.ever_finer(layout):
            solution = self._add(self.descent.descend(sample, layout=finer, thorough=finer is layout))
            if solution.status == "edge" or solution.loss <= sample.loss + self.settings.tolerance * sample.size:
                return

    def _escape(self) -> tuple[Sample, Sample] | None:
        """Two policies that show the objective improving without end, if the best known policy is on such a way."""
        best = self.best
        bar = best.loss - 1e-13 * best.size if best else math.inf
        edge = min((each for each in self.solutions if each.status == "edge"), key=lambda e: e.loss, default=None)
        if edge and edge.sample and edge.loss < bar:
            return edge.start, edge.sample
        champion = next(iter(self._better_samples()), best.sample if best else None)
        if champion is None or self._samples_prove_nothing:
            return None
        return next(((champion, end) for end in far_ends(self.policies, champion) if end.merit < bar), None)

    def _why_a_rule_cannot_follow(self) -> str | None:
        """Why the best policy that is known cannot be trusted, if one of its conditions splits a continuous range."""
        known = (*(each.sample for each in self.solutions), *self.policies.samples.values())
        best = min((each for each in known if each and each.is_feasible), key=lambda each: each.merit, default=None)
        if best is None or best.split_condition is None:
            return None
        return (
            f"Under the best policy found, {in_words(best.split_condition)} holds for only some of the draws, which "
            "a Gauss rule cannot follow. Give the laws as `values` and `weights`."
        )

    def _leaves_doubt(self, failed: Solution) -> bool:
        """Whether a failed solve stands in the way of a verdict of infeasible.

        The model is stiff or overflows in cycles far longer than the stock lasts. The samples decide there, if they
        cannot be run at all, or miss the constraints by as much as a start from which the solver has found no policy.
        """
        hopeless = min(
            (each.start.violation for each in self._finished if each.status == "infeasible"), default=math.inf
        )
        is_far = failed.start.fault > 0.01 or failed.start.violation > hopeless / 2
        outlasts_the_stock = failed.message in _OVERFLOWS or bool(failed.layout.stiff)
        is_settled = outlasts_the_stock and hopeless < math.inf and is_far
        return any(failed is each for each in self._finished) and not is_settled

    def _verdict(self) -> Verdict:
        best = self.best
        solved = {each.start.case for each in self.solutions if each.status in ("optimal", "rough")}
        for failed in (each for each in self.solutions if each.status == "failed"):
            if failed.places and not failed.sample:  # its start lies in another case, and says nothing of this one
                continue
            seen = [
                each for each in (failed.start, failed.sample) if each and each.violation < 1e-3 and each.error < 0.5
            ]
            if best is None:
                could_win = bool(seen) or self._leaves_doubt(failed)
            else:
                could_win = any(each.loss < best.loss + _CLOSE * each.size for each in seen)
            # The case in which it ended counts, since its start may have been on the other side of a condition.
            if could_win and (failed.sample or failed.start).case not in solved:
                reason = failed.message or "no start converged"
                return Verdict("failed", f"A case that could have won was not solved ({reason}).")
        if better := self._better_samples():
            length = better[0].amount("cycle_length")
            return Verdict("failed", f"The solver missed a better policy, with a cycle of {length:.3g}.")
        return Verdict("optimal", winner=best) if best else Verdict("infeasible")


def _is_among(best: Solution, earlier: list[Solution]) -> bool:
    """Whether it is no better than one of the earlier ones."""
    return any(best.loss > each.loss - 1e-8 * best.size for each in earlier)


def _flips(solution: Solution) -> Iterator[tuple[Hashable, Policy]]:
    """A solution's policy with one condition on its other side; for a list of draws, under one of them at a time."""
    assert solution.policy and solution.sample
    sides = {key: side for key, side in solution.policy.items() if isinstance(key, tuple) and key[0] == "holds"}
    for key, side in sides.items():
        others = np.abs(side - np.eye(len(side))) if isinstance(side, np.ndarray) else [1 - side]
        for place, other in enumerate(others):
            yield (solution.sample.case, key, place), solution.sample.policy | {**sides, key: other}
