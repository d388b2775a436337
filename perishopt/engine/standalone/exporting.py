"""Write an instance's model as an AMPL or GAMS file: one case as an NLP, or all of them as a big-M MINLP."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from perishopt._version import VERSION
from perishopt.engine import explain
from perishopt.engine.compiled import Compiled
from perishopt.engine.kept_models import LOCK
from perishopt.engine.outcome import result_of
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.regions import on_edge
from perishopt.engine.search import Search, Verdict
from perishopt.formulations.cases import CaseKey, case_keys
from perishopt.formulations.layout import Mesh
from perishopt.formulations.model import case_key
from perishopt.instances.data import data_of
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files.loading import Source, load
from perishopt.instances.files.text import check_output, replacing
from perishopt.instances.schema import Instance
from perishopt.results.words import objective_name
from perishopt.solvers.gdp.cases import Case, Disjunctions
from perishopt.solvers.local import starts
from perishopt.solvers.translation import writing
from perishopt.solvers.translation.program import Program, Subproblem


class NothingToExport(Exception):
    """The instance or the chosen case has no solution to build the model around."""


@dataclass(frozen=True, kw_only=True)
class Export:
    """What was written. `objective` is the model's at its starting values, which are our solution."""

    name: str
    case: str | None  # None for the big-M model of all cases
    objective: float
    variables: int
    integers: int
    constraints: int
    region: dict[str, float]
    mesh: dict[str, int]
    at_edge: bool  # whether a bound of the region, and not of the problem, holds the solution
    files: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `perishopt export --json` prints it."""
        return asdict(self)


def export(
    source: Source, paths: Sequence[str | os.PathLike[str]], *, case: int | str | None = None, bigm: bool = False
) -> Export:
    """Solve an instance, and write the model on the region and mesh that the solve settled on.

    `case` is a number from 1 or a name, as in the table of cases; by default it is the best one.
    """
    instance = load(source)
    check_paths(paths, [source])
    key = None if case is None else _key_of(instance, case)
    with LOCK:
        search = Search(Problem(instance), Settings())
        compiled, solved = _solved_model(search, search.run(), key)
        model = writing.flattened(compiled.model, (all_cases if bigm else one_case)(compiled.program, solved))
    words = (
        None
        if bigm
        else explain.case_in_words(compiled.layout.data, case_key(compiled.model, compiled.layout, solved.disjuncts))
    )
    return write_files(instance, model, _summary(compiled, model, words), paths)


def write_files(
    instance: Instance, model: pyo.ConcreteModel, summary: Export, paths: Sequence[str | os.PathLike[str]]
) -> Export:
    with ExitStack() as stack:  # no file is replaced until all are written

        def opened(path: Path) -> IO[str]:
            summary.files.append(str(path))
            return writers.enter_context(stack.enter_context(replacing(path)).open("w", encoding="ascii", newline=""))

        with ExitStack() as writers:
            for path in dict.fromkeys(map(Path, paths)):
                if path.suffix.lower() == ".nl":
                    writing.write_nl(model, *map(opened, _with_names(path)))
                else:
                    writing.write_gams(model, opened(path), _heading(instance, summary))
    return summary


def check_paths(paths: Sequence[str | os.PathLike[str]], inputs: Sequence[object]) -> None:
    for path in paths:
        check_output(path, inputs, (".nl", ".gms"))
        for companion in _with_names(Path(path))[1:] if Path(path).suffix.lower() == ".nl" else ():
            check_output(companion, inputs)


def _with_names(path: Path) -> list[Path]:
    return [path, path.with_suffix(".row"), path.with_suffix(".col")]


def _key_of(instance: Instance, case: int | str) -> CaseKey:
    data = data_of(instance)
    keys = list(case_keys(data))
    return keys[case_named(instance, [explain.case_in_words(data, key) for key in keys], case)]


def case_named(instance: Instance, names: Sequence[str], case: int | str) -> int:
    """The place of a case among the `names`, given its name or its number from 1."""
    wanted = "".join(str(case).lower().split())
    for place, name in enumerate(names):
        if wanted in (str(place + 1), "".join(name.lower().split())):
            return place
    listed = "".join(f"\n  {number}  {name}" for number, name in enumerate(names, 1))
    raise InstanceError(f"case: {instance.name} has no case {brief(case)}. Give one of these numbers or names:{listed}")


def _solved_model(search: Search, verdict: Verdict, key: CaseKey | None) -> tuple[Compiled, Case]:
    """A model of our own to change, with the solution of a case loaded, and that case with its integers held."""
    instance = search.problem.instance
    if verdict.winner is None:
        message = result_of(search, verdict).message
        raise NothingToExport(f"{instance.name} is {verdict.status}, so nothing was written. {message}")
    own = [finding for finding in search.findings if finding.key == key and finding.checked]
    finding = min(own, key=lambda f: (f.status != "optimal", f.loss), default=verdict.winner)
    key, layout = key or finding.key, finding.layout
    assert finding.checked
    policy = finding.checked.sample.start
    compiled = Compiled(layout, None)
    whole = compiled.activate(layout, policy)
    for case in Disjunctions(whole).cases():
        if case_key(compiled.model, layout, case.disjuncts) == key:
            hints = [compiled.point(policy)] if finding.key == key else []
            point = search.settings.multistart.solve(case.problem, hints).point
            if point is not None:
                compiled.program.load(point, whole.inputs)
                integer, problem = compiled.program.integer, case.problem
                lower, upper = np.where(integer, point, problem.lower), np.where(integer, point, problem.upper)
                return compiled, Case(case.disjuncts, replace(problem, lower=lower, upper=upper))
    raise NothingToExport(
        f"{instance.name}: the case '{explain.case_in_words(layout.data, key)}' has no feasible policy "
        "in the region searched, so nothing was written."
    )


def one_case(program: Program, case: Case) -> ComponentMap:
    """Give the model the bounds and rows that the case search leaves, which have no redundant equation."""
    model = program.model
    problem = _without_idle_rows(case.problem)
    for variable, lower, upper in zip(
        program.variables, problem.lower / program.factors, problem.upper / program.factors, strict=True
    ):
        if lower == upper and variable.parent_component() is model.component("length"):
            variable.fix(float(lower), skip_validation=True)
        elif lower == upper and not variable.is_continuous():
            variable.fix()
        else:
            variable.bounds = (float(lower), float(upper))
    factors = problem.inputs[len(program.parameters) :]
    model.presolved, names = pyo.ConstraintList(), ComponentMap()
    for row, lower, upper in zip(program.rows, problem.row_lower / factors, problem.row_upper / factors, strict=True):
        if row.component.ctype is pyo.Constraint:
            row.component.deactivate()
            if np.isfinite(lower) or np.isfinite(upper):
                names[model.presolved.add((float(lower), row.body, float(upper)))] = row.component.name
    _bound_the_cycle(model)
    return names


def _without_idle_rows(problem: Subproblem) -> Subproblem:
    with np.errstate(all="ignore"):
        return starts.without_idle_rows(
            problem, problem.evaluate(starts.sample(problem, 8, np.random.default_rng(0)))[1]
        )


def all_cases(program: Program, best: Case) -> ComponentMap:
    for disjunction in program.disjunctions:
        for disjunct in disjunction.disjuncts:
            disjunct.indicator_var.set_value(any(disjunct is chosen for chosen in best.disjuncts))
    _bound_the_cycle(program.model)
    return writing.relax_with_big_m(program.model)


def _bound_the_cycle(model: pyo.ConcreteModel) -> None:
    """The objective divides by it, and solvers keep to bounds where they need not keep to rows."""
    region = model.search_region["cycle_length"]
    model.cycle_length.bounds = (region.lb / 2, 2 * region.ub)


def _summary(compiled: Compiled, model: pyo.ConcreteModel, case: str | None) -> Export:
    layout, region = compiled.layout, compiled.layout.region
    policy = {name: variable.value for name, variable in compiled.model.named_variables.items()}
    bounds = {
        "shortest_cycle": region.shortest,
        "longest_cycle": region.longest,
        "latest_stockout": region.longest_stock,
    }
    return summary_of(layout.instance, model, case, bounds, layout.mesh, bool(on_edge(layout, policy)))


def summary_of(
    instance: Instance, model: pyo.ConcreteModel, case: str | None, region: dict[str, float], mesh: Mesh, at_edge: bool
) -> Export:
    variables = writing.variables_in_use(model)
    return Export(
        name=instance.name,
        case=case,
        objective=pyo.value(model.objective),
        variables=len(variables),
        integers=sum(not variable.is_continuous() for variable in variables),
        constraints=model.nconstraints(),
        region=region,
        mesh=asdict(mesh),
        at_edge=at_edge,
    )


def _heading(instance: Instance, summary: Export) -> list[str]:
    return [
        f"{instance.name}, written by perishopt {VERSION}",
        f"Case: {summary.case or 'all, by big-M'}",
        f"Objective: {objective_name(instance)}, {summary.objective:.10g} at the starting levels",
    ]
