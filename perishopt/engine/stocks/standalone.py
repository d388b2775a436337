"""A system's model for use outside the search: built for the caller, or exported to a file."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace

from perishopt.engine.kept_models import LOCK
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.standalone.building import MOST_TERMS, check_mesh, forget_case
from perishopt.engine.standalone.exporting import (
    Export,
    NothingToExport,
    all_cases,
    case_named,
    one_case,
    summary_of,
    write_files,
)
from perishopt.engine.stocks.descent import Solution
from perishopt.engine.stocks.models import Compiled
from perishopt.engine.stocks.outcome import result_of, words_of
from perishopt.engine.stocks.samples import Policy, Sample
from perishopt.engine.stocks.search import Search
from perishopt.formulations.layout import Mesh
from perishopt.formulations.stocks.layout import Layout
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import Instance
from perishopt.instances.stocks.draws import MOST_SCENARIOS, scenario_count
from perishopt.solvers.gdp.cases import Case
from perishopt.solvers.translation import writing

_NODES = range(3, 9)  # of each continuous law in a caller's model: the most of these that the limit allows


def with_all_counts(layout: Layout) -> Layout:
    """The layout in which the number of runs of each phase is a choice of the model."""
    return replace(layout, runs=tuple(phase.runs for phase in layout.structure.phases), open_ended=True)


def initialised(problem: Problem, layout: Layout, sample: Sample, policy: Policy | None = None) -> Compiled:
    """A model of its own, with every variable at a policy, and the disjuncts of that policy's case chosen."""
    compiled = Compiled(layout, problem)
    started = compiled.start_at(layout, sample, policy)
    compiled.program.load(started.point, started.whole.inputs)
    return compiled


def compile_model(problem: Problem, degree: int, elements: int) -> Compiled:
    check_mesh(degree, elements)
    with LOCK:
        search = Search(problem, Settings())
        centre, laws = search.policies.centre, search.structure.system.laws
        if not math.isfinite(centre.loss):
            raise InstanceError(f"{problem.instance.name}: every policy overflows or is undefined. Check the phases.")
        nodes = max(each for each in _NODES if scenario_count(laws, each) <= MOST_SCENARIOS)
        layout = with_all_counts(Layout(search.structure, (), Mesh(degree, elements), nodes=nodes))
        if layout.terms > MOST_TERMS * 4:
            most = elements * MOST_TERMS * 4 // layout.terms
            raise InstanceError(f"elements: at degree {degree}, this model can have at most {most}, not {elements}.")
        compiled = initialised(problem, layout, centre)
        forget_case(compiled.program)
        return compiled


def export_system(
    instance: Instance, paths: Sequence[str | os.PathLike[str]], case: int | str | None, bigm: bool
) -> Export:
    with LOCK:
        search = Search(Problem(instance), Settings())
        verdict = search.run()
        result = result_of(search, verdict)
        if verdict.winner is None:
            raise NothingToExport(f"{instance.name} is {result.status}, so nothing was written. {result.message}")
        listed = [row["case"] for row in result.to_dict()["cases"]]
        words = result.case if case is None else listed[case_named(instance, listed, case)]
        own = (each for each in search.solutions if each.sample and words_of(each.sample) == words)
        solution = verdict.winner if words == result.case else min(own, key=lambda each: each.loss, default=None)
        if solution is None or (solved := _solved(search, solution, bigm)) is None:
            raise NothingToExport(f"{instance.name}: the case '{words}' was not solved, so nothing was written.")
        compiled, chosen = solved
        names = all_cases(compiled.program, chosen) if bigm else one_case(compiled.program, chosen)
        model, row = writing.flattened(compiled.model, names), compiled.model.search_region["cycle_length"]
    region = {"shortest_cycle": row.lb, "longest_cycle": row.ub}
    summary = summary_of(
        instance, model, None if bigm else words, region, solution.layout.mesh, solution.status == "edge"
    )
    return write_files(instance, model, summary, paths)


def _solved(search: Search, solution: Solution, bigm: bool) -> tuple[Compiled, Case] | None:
    """A model of our own to change, with a solution loaded, and its case."""
    layout = with_all_counts(solution.layout) if bigm else replace(solution.layout, open_ended=True)
    if (found := search.descent.case_at(replace(solution, layout=layout))) is None:
        return None
    compiled, started, case, point = found
    compiled.program.load(point, started.whole.inputs)
    return compiled, case
