"""Built and translated models of a system, each set to a policy and solved in that policy's case."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pyomo.gdp.disjunct import DisjunctData

from perishopt.engine.extension import Extension
from perishopt.engine.kept_models import SHARED, KeptModels
from perishopt.engine.problem import Problem
from perishopt.engine.stocks.samples import Policy, Sample
from perishopt.formulations.stocks.layout import Layout
from perishopt.formulations.stocks.model import StockModel
from perishopt.formulations.stocks.timeline import Place, placing_of
from perishopt.instances.stocks.description import decision, label
from perishopt.instances.stocks.draws import any_continuous
from perishopt.simulation.stocks.accounts import as_batch
from perishopt.simulation.stocks.completion import Completion, Freedom
from perishopt.simulation.stocks.cycle import TIME_SCALE
from perishopt.simulation.stocks.details import Details
from perishopt.solvers.gdp.cases import Case, Disjunctions
from perishopt.solvers.translation.program import Program, Subproblem

Places = frozenset[Place]
_CELLS = 32  # for a start


def details_of(layout: Layout, policy: Policy, cells: int = _CELLS) -> list[Details]:
    """A policy's cycle under each of the model's draws."""
    completion = Completion(layout.structure, as_batch([policy]), layout.draws, Freedom())
    with np.errstate(all="ignore"):
        completion.settle(cells, 1e-6)
        cycle = completion.cycle(cells)
    return [Details(cycle, member) for member in range(len(layout.draws))]


@dataclass(frozen=True)
class Started:
    """A model at a policy: the whole program, the policy's point and its disjuncts."""

    whole: Subproblem
    point: np.ndarray
    disjuncts: list[DisjunctData]


class Compiled:
    def __init__(self, layout: Layout, problem: Problem) -> None:
        self.built = StockModel(layout, problem.instance.name or "perishopt")
        self.model, self.extension = self.built.model, None
        if problem.extend:
            self.extension = Extension(self.model, problem.instance, problem.extend)
        self.program = Program(self.model, reduce=True, reformulated=problem.extend is None)

    def start_at(
        self,
        layout: Layout,
        sample: Sample,
        policy: Policy | None = None,
        lengths: tuple[float, float] | None = None,
        places: Places = frozenset(),
    ) -> Started:
        """Scale the model at a sample. `policy` may say more than the sample's own, such as the sides of conditions."""
        starts, accounts = details_of(layout, policy or sample.policy), sample.accounts
        reported = {word: float(amounts[sample.index]) for word, amounts in accounts.amounts().items()}
        objective = max(abs(sample.loss), 0.1 * sample.size) if np.isfinite(sample.loss) else sample.size
        self.built.start_at(layout, starts, reported, objective, lengths)
        disjuncts = self.built.disjuncts_at(starts, places)
        return Started(self.program.subproblem(), self.program.point(), disjuncts)

    def places_of(self, disjuncts: list[DisjunctData]) -> Places:
        """Where a case puts the breakpoints, and the side that it takes of each condition."""
        chosen, choices = set(map(id, disjuncts)), self.built.builder.choices
        codes = (
            (choice.key, code) for choice in choices for code, each in choice.options.items() if id(each) in chosen
        )
        return frozenset((placing, code) for key, code in codes if (placing := placing_of(key)))

    def places_beside(self, places: Places) -> Iterator[Places]:
        """The same with one breakpoint moved to the next place, or one condition on its other side."""
        options = {placing_of(choice.key): sorted(choice.options) for choice in self.built.builder.choices}
        held = {placing: [code for code in codes if (placing, code) in places] for placing, codes in options.items()}
        settled = {placing: codes[0] for placing, codes in held.items() if len(codes) == 1}
        for placing, codes in held.items():
            ranks = [options[placing].index(code) for code in codes]
            for rank, code in enumerate(options[placing]):
                if any(abs(rank - other) == 1 for other in ranks):
                    yield frozenset((settled | {placing: code}).items())

    def columns(self, words: list[str]) -> np.ndarray:
        """The program's columns for some decisions. One that nothing reads has none."""
        found = (self.program.column.get(id(self.built.decisions[word])) for word in words)
        return np.array([column for column in found if column is not None], dtype=np.intp)

    def cases(self, whole: Subproblem, disjuncts: list[DisjunctData]) -> Iterator[Case]:
        """The case with these disjuncts, if it is possible. A user's own disjunctions make several of it."""
        if len(self.program.disjunctions) == len(disjuncts):
            return map(_with_all_linear_rows, filter(None, [Disjunctions(whole).case(tuple(disjuncts))]))
        upper, chosen = whole.upper.copy(), set(map(id, disjuncts))
        for choice in self.built.builder.choices:
            for other in (each for each in choice.options.values() if id(each) not in chosen):
                upper[self.program.column[id(other.binary_indicator_var)]] = 0.0
        return Disjunctions(replace(whole, upper=upper)).cases()

    def policy(self, layout: Layout) -> Policy:
        """The policy that the model holds, with all that the check needs to stay in its case."""
        structure, found = layout.structure, self.built.solution()
        system, chosen = structure.system, {phase.name for phase in structure.phases if phase.is_chosen}
        policy: Policy = {TIME_SCALE: self.model.cycle_length.value}
        for word, control in system.decisions.items():
            value, ends = found[key := label(decision(word))][0], (control.lowest, control.highest)
            nearest = next((end for end in ends if abs(value - end) <= 1e-9 * abs(value)), value)
            policy[key] = float(round(value)) if control.integer else min(max(nearest, ends[0]), ends[1])
        policy |= {f"{stock}.opening": max(found["opening", stock][0], 0.0) for stock in structure.carried}
        is_listed = not any_continuous(system.laws)
        for part, values in found.items():
            match part:
                case ("length", (phase, _)) if phase in chosen or not system.laws:
                    policy[part] = max(values[0], 0.0)
                case ("holds", *_) if len(set(values)) == 1 or is_listed:
                    policy[part] = values[0] if len(set(values)) == 1 else np.array(values)
        return policy


def _with_all_linear_rows(case: Case) -> Case:
    """Cases differ only in linear rows. With those of the others left in, unbounded, all share a solver's set-up."""
    linear = np.flatnonzero(~case.problem.program.nonlinear).tolist()
    return replace(case, problem=replace(case.problem, kept=tuple(sorted({*case.problem.kept, *linear}))))


class Models:
    """The models of one problem. Without `extend`, they are kept for other problems that differ only in numbers."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._kept = KeptModels() if problem.extend else SHARED

    def compiled(self, layout: Layout) -> Compiled:
        return self._kept.get(
            layout.key, lambda: Compiled(layout, self.problem), lambda each: each.built.suits(layout), layout.terms
        )
