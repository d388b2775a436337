"""The model of a chain of events, built and translated, which instances of the same structure share."""

import gc
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyomo.core import value
from pyomo.core.base.component import ComponentData
from pyomo.gdp.disjunct import DisjunctData

from perishopt.engine.extension import Extension
from perishopt.engine.kept_models import LOCK, SHARED
from perishopt.engine.problem import Extend
from perishopt.formulations import model as formulation
from perishopt.formulations.cases import CaseKey, case_codes, case_keys, key_of
from perishopt.formulations.layout import Layout
from perishopt.instances.schema import given
from perishopt.solvers.gdp.cases import Case, Choice, Disjunctions
from perishopt.solvers.local.attempt import Deadline
from perishopt.solvers.screening.batch import Batch
from perishopt.solvers.translation.program import Program, Subproblem, Subproblems
from perishopt.solvers.types import Indices, Mask, Vector

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


CaseName = tuple[str, ...]


def name_of(disjuncts: Iterable[DisjunctData]) -> CaseName:
    return tuple(sorted(disjunct.name for disjunct in disjuncts))


@dataclass(frozen=True, eq=False)
class ListedCase:
    """A case of the model's own disjunctions, with the values of the program's indicators and the rows that apply."""

    key: CaseKey
    disjuncts: Choice
    name: CaseName
    indicators: Vector
    rows: Mask


class Compiled:
    def __init__(self, layout: Layout, extend: Extend | None) -> None:
        self.layout = layout
        self.model = formulation.build(layout)
        self.extension = Extension(self.model, layout.instance, extend) if extend else None
        self.program = Program(self.model, reduce=True, reformulated=extend is None)

    def activate(self, layout: Layout, centre: formulation.Start) -> Subproblem:
        """Load a layout's numbers, and scale the rows at the policy `centre`."""
        self.layout = layout
        formulation.set_parameters(self.model, layout)
        formulation.set_policy(self.model, layout, centre)
        if "storage" in centre:  # the laws may depend on the case; a stored benchmark names it only if they do
            formulation.set_case(self.model, layout, centre, str(centre["storage"]))
        return self.program.subproblem()

    def point(self, policy: formulation.Start) -> Vector:
        formulation.set_policy(self.model, self.layout, policy)
        return self.program.point()

    def activate_each(self, centred: Sequence[tuple[Layout, formulation.Start]]) -> Subproblems:
        """What `activate` gives for each layout and centre, without touching the model."""
        program, keys = self.program, self._parameter_keys
        parameters = np.array([[layout.parameters[key] for key in keys] for layout, _ in centred])
        levels = np.array([self.levels_of(layout, centre) for layout, centre in centred])
        for row, (layout, centre) in zip(levels, centred, strict=True) if len(program.general.switches) else ():
            key = key_of(layout.data, str(centre["storage"]), case_codes(layout.data, centre).tolist())
            row[program.indicators] = self._indicators(formulation.disjuncts_of(self.model, layout, key))
        return program.subproblems(parameters, levels)

    @cached_property
    def _parameter_keys(self) -> list[str]:
        keys = {id(parameter): key for key, parameter in self.model.parameter.items()}
        return [keys[id(parameter)] for parameter in self.program.parameters]

    def levels_of(self, layout: Layout, policy: formulation.Start) -> Vector:
        """The program's variables under a policy, in the model's own units."""
        column, levels = self.program.column, np.zeros(len(self.program.variables))
        for variable, level in formulation.levels_under(self.model, layout, policy):
            if id(variable) in column:
                levels[column[id(variable)]] = level or 0.0
        return levels

    def _indicators(self, chosen: Iterable[DisjunctData]) -> Vector:
        program = self.program
        columns = {program.column[id(disjunct.binary_indicator_var)] for disjunct in chosen}
        return np.array([column in columns for column in program.indicators.tolist()], dtype=float)

    @cached_property
    def cases(self) -> list[ListedCase]:
        """Those in reach of the region, whatever its numbers."""
        layout, listed = self.layout, []
        owners = [id(row.disjuncts[0]) if row.disjuncts else None for row in self.program.rows]
        for key in case_keys(layout.data):
            if all(epoch in layout.epochs(p) for epoch, p in zip(key.epochs, layout.phases.values(), strict=True)):
                chosen = tuple(formulation.disjuncts_of(self.model, layout, key))
                applying = {None, *map(id, chosen)}
                rows = np.array([owner in applying for owner in owners], dtype=bool)
                listed.append(ListedCase(key, chosen, name_of(chosen), self._indicators(chosen), rows))
        return listed

    def cases_of(self, disjunctions: Disjunctions, keys: Container[CaseKey], deadline: Deadline) -> Iterator[Case]:
        """The cases with these keys that the presolve leaves. A user's own disjunctions give a key several."""
        if self.extension:
            every = disjunctions.cases(deadline)
            return (case for case in every if formulation.case_key(self.model, self.layout, case.disjuncts) in keys)
        listed = (case for case in self.cases if case.key in keys and not self.layout.is_redundant(case.key))
        return filter(None, (disjunctions.case(case.disjuncts) for case in listed))

    @cached_property
    def whole_decisions(self) -> Indices:
        """The program's columns for the user's whole decisions."""
        controls = self.layout.data.controls
        return self._columns(self.model.named_variables[name] for name in controls if controls[name].integer)

    @cached_property
    def held_locally(self) -> Indices:
        """The whole numbers that a single local solve holds. It branches on the finest count alone, which is quick."""
        own = self.layout.instance.decisions.named
        counts = self._columns(self.model.component(name) for name in ("cycles", "steps", "packs") if name not in own)
        return np.append(self.whole_decisions, counts[:-1])

    def _columns(self, variables: Iterable[object]) -> Indices:
        column = self.program.column
        return np.array([column[id(variable)] for variable in variables if id(variable) in column], dtype=np.intp)

    @cached_property
    def _checked(self) -> dict[str, ComponentData]:
        """The variables and limits that the check compares with the simulator."""
        model, data = self.model, self.layout.data
        names = (
            *data.chain.times,
            *data.controls,
            "order_quantity",
            *["cycles"] * bool(data.instance.horizon),
        )
        found = {name: model.named_variables[name] for name in names}
        found |= {f"limits.{name}": model.limit[name] for name in given(data.instance.limits)}
        return found | {f"constraints.{name}": model.constrained[name] for name in data.equations.constraints}

    def loaded_levels(self) -> dict[str, float]:
        """Their values in the model."""
        return {name: c.value if c.is_variable_type() else value(c.body) for name, c in self._checked.items()}

    def levels_at(self, batch: Batch, points: Vector, factors: Vector) -> list[dict[str, float]]:
        """Their values at a point of each NLP, for those that the program has."""
        program = self.program
        components = [*program.variables, *program.defined, *(row.component for row in program.rows)]
        place = {id(component): index for index, component in reversed(list(enumerate(components)))}
        names = [name for name, component in self._checked.items() if id(component) in place]
        table = np.zeros((len(batch), len(components)))
        with np.errstate(all="ignore"):
            for functions, members in batch.by_functions().items():
                at, inputs = points[members], batch.inputs[members]
                levels = np.where(program.integer, np.round(at / factors[members]), at / factors[members])
                _, rows, defined = functions.outputs(at, inputs)
                table[members] = np.hstack([levels, defined, rows / inputs[:, len(program.parameters) :]])
        wanted = table[:, [place[id(self._checked[name])] for name in names]]
        return [dict(zip(names, row, strict=True)) for row in wanted.tolist()]


def compiled_for(layout: Layout, extend: Extend | None) -> Compiled:
    if extend is not None:  # it may read the data or keep state, so it runs on every build
        return Compiled(layout, extend)
    return SHARED.get(layout.structure, lambda: Compiled(layout, None))


@contextmanager
def locked_for_a_batch() -> Iterator[None]:
    """Hold `LOCK`, and collect garbage less often. A batch keeps its many small objects until it ends anyway."""
    with LOCK:
        first, *older = gc.get_threshold()
        gc.set_threshold(first and max(first, _OBJECTS_BETWEEN_COLLECTIONS), *older)
        try:
            yield
        finally:
            gc.set_threshold(first, *older)
