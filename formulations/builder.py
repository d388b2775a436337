"""The model under construction, with the helpers that every `define_*` function shares."""

from collections.abc import Hashable
from dataclasses import dataclass

import pyomo.core as pyo
from pyomo.core.base.var import VarData

from perishopt.formulations.expressions import PYOMO, Expression, product, with_powers
from perishopt.formulations.layout import Layout
from perishopt.instances.formulas.tree import ONE, RUNNING, SYMBOLIC, Node, number
from perishopt.instances.stocks.chain import taken
from perishopt.instances.stocks.description import label, replaced

_CHANGING = RUNNING | {"since_onset"}
_GIVEN = frozenset({"stock", "backlog", "since_onset"})  # by the caller, and not by the point


@dataclass(frozen=True, eq=False)
class Point:
    """A time in the cycle, with the weight that quadrature gives it."""

    phase: str
    epoch: int
    offset: Expression  # time since the epoch began
    time: Expression
    weight: Expression = 0.0  # in units of time
    wait: Expression = 0.0  # until the next supply; only in a shortage


class Builder:
    """`known` has what each name and condition of a formula stands for in the model."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.instance, self.equations = layout, layout.instance, layout.data.equations
        self.chain = layout.data.chain
        model = self.model = pyo.ConcreteModel(name=layout.instance.name or "perishopt")
        model.parameter = pyo.Param(list(layout.parameters), initialize=layout.parameters, mutable=True, within=pyo.Any)
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        model.defined_by = pyo.Suffix(direction=pyo.Suffix.LOCAL, datatype=None)
        model.definition = pyo.Constraint(pyo.Any)
        model.named_variables = {}  # those that the simulator has a value for too
        model.free_levels = {}  # see `collocation`
        self.parameter = model.parameter
        self.time, self.quantity = self.parameter["region.time"], self.parameter["region.quantity"]
        self.known: dict[str | Node, Expression] = dict(self.parameter.items())
        self._steady: dict[Node, Expression] = {}
        self._written: dict[Node, Node] = {}
        for annuity in self.chain.annuities:
            rate, span = annuity.operands
            self._written[annuity] = self.written(_annuity(rate, span, rate in layout.small_rates))
        self._prepared: dict[tuple[Node, str, int], dict[Node, Expression]] = {}
        self._along: dict[tuple[Node, Point], Expression] = {}  # the trees that no level changes
        self._weighted: dict[tuple[Point, int], tuple[Expression, Expression]] = {}

    def written(self, tree: Node) -> Node:
        """The tree in forms that have derivatives everywhere."""
        return with_powers(tree, self.layout.powers, self._written)

    def value(self, tree: Node) -> Expression:
        """A tree that does not change over the cycle."""
        return PYOMO.evaluate(self.written(tree), self.known, self._steady)

    def stand_for(self, tree: Node, variable: VarData) -> None:
        """From now on, the variable stands for a steady tree wherever that appears."""
        self._steady[self.written(tree)] = variable

    def at(self, tree: Node, point: Point, **running: Expression) -> Expression:
        """A tree at a point. The levels among `running` are in the user's units."""
        if (found := self._along.get((tree, point))) is not None:
            return found
        key, written = (tree, point.phase, point.epoch), self.written(tree)
        if key not in self._prepared:
            self._prepared[key] = {}
            self._prepare(written, point, self._prepared[key])
        self.known.update(running, t=point.time, wait=point.wait)
        found = PYOMO.evaluate(written, self.known, self._prepared[key].copy())
        if tree.names.isdisjoint(_GIVEN):
            self._along[tree, point] = found
        return found

    def weighted(self, point: Point, rate: Expression) -> Expression:
        """A rate times a point's weight. The integrals that have this factor share it."""
        key = (point, id(rate))
        if key not in self._weighted:
            self._weighted[key] = (product(point.weight, rate), rate)  # keeping the rate keeps its id its own
        return self._weighted[key][0]

    def _prepare(self, node: Node, point: Point, found: dict[Node, Expression]) -> None:
        """Work out the parts of a tree that are the same all along a segment."""
        if node.operation == "past":
            found[node] = self.passed(node.operands[1], point.phase, point.epoch)
        elif not node.names & _CHANGING:
            found[node] = PYOMO.evaluate(node, self.known, self._steady)
        else:
            for operand in node.operands:
                self._prepare(operand, point, found)

    def passed(self, time: Node, phase: str, epoch: int) -> Expression:
        """1 if a segment lies after a breakpoint or an event, and 0 if not. It may depend on the case."""
        layout = self.layout
        if time.operation == "name" and time not in self.equations.breakpoints:
            order = list(layout.phases.values())
            return int(time.label in layout.phases and order.index(phase) > order.index(layout.phases[str(time.label)]))
        after = [order for order in layout.orders if layout.epoch_from(time, order) <= epoch]
        if len(after) in (0, len(layout.orders)):
            return int(bool(after))
        return sum(self.model.breakpoints_in[layout.orders.index(order)].binary_indicator_var for order in after)

    def under_options(self, tree: Node) -> Expression:
        """A steady tree that may ask which option is taken. The answer is a binary, unless only one is allowed."""
        allowed = self.chain.allowed
        settled = {taken(w): number(w in allowed) for w in self.chain.options if w not in allowed or len(allowed) == 1}
        if len(allowed) > 1:
            self.known |= {label(taken(word)): self.model.stored_in[word].binary_indicator_var for word in allowed}
        return self.value(replaced(tree, settled))

    def where_used(self, used: Node, amount: Expression) -> Expression:
        """An amount of a stock's hazard, but 0 if nothing is stored there: a formula may then leave its range."""
        return amount if used is ONE else product(self.under_options(used), amount)

    def define(
        self, variable: VarData, expression: Expression, constraints: pyo.Constraint, index: Hashable
    ) -> VarData:
        """Tie a variable to an expression of earlier ones, so that a solver may substitute it out."""
        constraints[index] = pyo.expr.EqualityExpression((variable, expression))
        self.model.defined_by[variable] = constraints[index]
        return variable

    def publish(self, name: str, expression: Expression, size: Expression = 1.0, index: str | None = None) -> VarData:
        """Add a variable in the user's units, for users and formulas to read and constrain."""
        if index is None:
            self.model.add_component(name, pyo.Var())
        key = f"{name}.{index}" if index else name
        variable = self.name(key, self.model.component(name)[index], size)
        return self.define(variable, expression, self.model.definition, key)

    def name(self, key: str, variable: VarData, size: Expression) -> VarData:
        self.model.scaling_factor[variable] = 1 / size
        self.model.named_variables[key] = self.known[key] = variable
        return variable


def _annuity(rate: Node, span: Node, is_small: bool) -> Node:
    """At a small rate the difference of two discount factors would cancel, so a series stands in for it."""
    if is_small:
        return span * SYMBOLIC.exp(-rate * span / 2) * (1 + (rate * span) * (rate * span) / 24)
    return (1 - SYMBOLIC.exp(-rate * span)) / rate
