"""The model under construction: its parameters, its scaled variables and its disjunctions."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData

from perishopt.formulations.expressions import PYOMO, Expression, is_number, with_powers
from perishopt.formulations.stocks.layout import Layout
from perishopt.instances.formulas.algebra import Interval, bounds
from perishopt.instances.formulas.tree import Node
from perishopt.instances.stocks.description import ChoiceKey, Key

MOST_STOCK = 1e3  # the search region's bound on a level or a margin, relative to its size


@dataclass(frozen=True)
class Free:
    """A variable that no earlier one defines. It stands for a scenario's value of `key`, divided by `size`."""

    variable: VarData
    scenario: int
    key: Key
    size: Expression
    is_boxed: bool = False  # whether the search region gives it bounds that the problem does not have
    power: Expression = 1  # to which the value is raised first


class Choice(NamedTuple):
    """A disjunction of one scenario, with the disjunct for each code that the simulator gives its `key`."""

    scenario: int
    key: ChoiceKey
    options: dict[int, DisjunctData]


class Builder:
    """What all scenarios share. `parameter` has the instance's numbers, the draws and the sizes of the region."""

    def __init__(self, layout: Layout, title: str) -> None:
        self.layout, self.structure, self.system = layout, layout.structure, layout.structure.system
        model = self.model = pyo.ConcreteModel(name=title)
        model.parameter = pyo.Param(pyo.Any, mutable=True, within=pyo.Any)
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        model.defined_by = pyo.Suffix(direction=pyo.Suffix.LOCAL, datatype=None)
        model.named_variables = {}  # those that the simulator has a value for too
        self.sizes: dict[tuple[Key, ...], Expression] = {}
        self.free: list[Free] = []
        self.choices: list[Choice] = []
        self.limits: dict[str, list[ConstraintData]] = {}  # the rows of each of the system's constraints
        self.signs: dict[Node, tuple[bool, bool]] = {}  # whether a tree may be negative, and positive
        self._written: dict[Node, Node] = {}

    def parameter(self, key: str, value: float = 1.0) -> Expression:
        if key not in self.model.parameter:
            self.model.parameter[key] = value
        return self.model.parameter[key]

    def size(self, *key: Any) -> Expression:
        """The parameter for the usual size of something, which each start sets anew."""
        if key not in self.sizes:
            words = [part if isinstance(part, str) else str(len(self.sizes)) for part in key]
            self.sizes[key] = self.parameter(".".join(["size", *words]))
        return self.sizes[key]

    def written(self, tree: Node) -> Node:
        """The tree with each power as a whole one, or as a root that has derivatives at 0."""
        return with_powers(tree, self.layout.powers, self._written)

    def signs_of(self, tree: Node) -> tuple[bool, bool]:
        """Whether a tree may be negative, and whether it may be positive. The model is kept only while these hold."""
        return self.signs.setdefault(tree, possible_signs(bounds(tree, self.system.ranges)))


def possible_signs(interval: Interval) -> tuple[bool, bool]:
    return not interval[0] >= 0, not interval[1] <= 0


class Scope:
    """A block of the model, with what each name, condition and integral stands for in it."""

    def __init__(self, builder: Builder, block: BlockData, scenario: int, known: dict[str | Node, Expression]) -> None:
        self.builder, self.block, self.scenario, self.known = builder, block, scenario, known

    def value(self, tree: Node) -> Expression:
        """A tree that does not change during a run."""
        return PYOMO.evaluate(self.builder.written(tree), self.known)

    def _entry(self, kind: type, name: str, index: Iterable[Hashable]) -> tuple[pyo.Component, tuple[Hashable, ...]]:
        """An indexed component, made at its first use, and a flat index into it."""
        if self.block.component(name) is None:
            self.block.add_component(name, kind(pyo.Any, dense=False) if kind is pyo.Var else kind(pyo.Any))
        component = self.block.component(name)
        flat = tuple(_flattened(index, len(component)))
        return component, flat

    def variable(self, name: str, *index: Hashable) -> VarData:
        component, flat = self._entry(pyo.Var, name, index)
        return component[flat]

    def scaled(
        self,
        key: tuple[Hashable, ...],
        size: Expression,
        ends: tuple[Expression, Expression],
        is_boxed: bool = True,
        power: Expression = 1,
    ) -> Expression:
        """A free variable with bounds in its own unit, times its `size`. The first part of `key` is its component."""
        variable = self.variable(f"scaled_{key[0]}".replace(" ", "_"), *key[1:])
        variable.bounds, variable.value = ends, 0.0
        self.builder.free.append(Free(variable, self.scenario, key, size, is_boxed, power))
        return size * variable

    def defined(self, name: str, index: tuple[Hashable, ...], expression: Expression) -> Expression:
        """A variable that is tied to an expression of earlier ones, so that a solver may substitute it out."""
        return expression if is_number(expression) else self.tie(self.variable(name, *index), expression)

    def tie(self, variable: VarData, expression: Expression) -> VarData:
        rows, index = self._entry(
            pyo.Constraint, "definition", [variable.parent_component().local_name, variable.index()]
        )
        rows[index] = pyo.expr.EqualityExpression((variable, expression))
        self.builder.model.defined_by[variable] = rows[index]
        return variable

    def require(self, name: str, index: tuple[Hashable, ...], body: Expression, sense: str) -> ConstraintData | None:
        """The row `body sense 0`. A plain number that meets it needs none."""
        if is_number(body):
            if body == 0 or (sense != "==" and (body > 0) == (sense == ">=")):
                return None
            body = body + 0 * self.builder.size("time")
        rows, flat = self._entry(pyo.Constraint, name, index)
        rows[flat] = (None if sense == "<=" else 0.0, _with_a_variable(self, body), None if sense == ">=" else 0.0)
        return rows[flat]

    def choose(self, name: str, key: tuple[Hashable, ...], codes: Iterable[int]) -> dict[int, DisjunctData]:
        """A disjunction `name`, with an empty disjunct `name_is` for each code."""
        disjunction, index = self._entry(Disjunction, name, key[1:])
        disjuncts, _ = self._entry(Disjunct, f"{name}_is", ())
        options = {code: disjuncts[(*index, code)] for code in codes}
        for disjunct in options.values():
            disjunct.rules = pyo.ConstraintList()
        disjunction[index] = list(options.values())
        self.builder.choices.append(Choice(self.scenario, key, options))
        return options


def _with_a_variable(scope: Scope, body: Expression) -> Expression:
    """Pyomo's writers refuse a row without a variable, which a change of the parameters can make false."""
    if body.is_potentially_variable():  # type: ignore[union-attr]
        return body
    if scope.block.component("zero") is None:
        scope.block.zero = pyo.Var(bounds=(0, 0), initialize=0)
    return body + scope.block.zero


def _flattened(parts: Iterable[Hashable], serial: int) -> Iterable[Hashable]:
    """Words and numbers for an index. A tree has no short name, so it gets the next number."""
    for part in parts:
        if isinstance(part, tuple):
            yield from _flattened(part, serial)
        elif part is not None and not (isinstance(part, float) and math.isnan(part)):
            yield serial if isinstance(part, Node) else part
