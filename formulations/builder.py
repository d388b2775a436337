"""The model under construction, with the helpers that every `define_*` function shares."""

from collections.abc import Hashable
from dataclasses import dataclass

import pyomo.core as pyo
from pyomo.core.base.var import VarData

from perishopt.formulations.expressions import PYOMO, Expression, product, with_powers
from perishopt.formulations.layout import Layout
from perishopt.instances.formulas.tree import RUNNING, Node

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
        self._prepared: dict[tuple[Node, str, int], dict[Node, Expression]] = {}
        self._along: dict[tuple[Node, Point], Expression] = {}  # the trees that no level changes
        self._weighted: dict[tuple[Point, int], tuple[Expression, Expression]] = {}

    def value(self, tree: Node) -> Expression:
        """A tree that does not change over the cycle."""
        return PYOMO.evaluate(with_powers(tree, self.layout.powers, self._written), self.known, self._steady)

    def at(self, tree: Node, point: Point, stock: Expression = 0.0, **running: Expression) -> Expression:
        """A tree at a point. `stock` and `backlog` are in the user's units."""
        if (found := self._along.get((tree, point))) is not None:
            return found
        key, written = (tree, point.phase, point.epoch), with_powers(tree, self.layout.powers, self._written)
        if key not in self._prepared:
            self._prepared[key] = {}
            self._prepare(written, point, self._prepared[key])
        self.known.update(running, t=point.time, wait=point.wait, stock=stock)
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

    def stored_in(self, option: str) -> Expression:
        """1 if the policy chooses that storage, and 0 if not."""
        disjuncts = self.model.stored_in
        if option not in disjuncts or len(disjuncts) == 1:
            return int(option in disjuncts)
        return disjuncts[option].binary_indicator_var

    def where_stocked(self, warehouse: str, amount: Expression) -> Expression:
        """An amount of a warehouse's hazard, but 0 if nothing is stored there: a formula may then leave its range."""
        if not (warehouse == "own" and self.instance.rented and self.equations.varies("decay")):
            return amount
        return PYOMO.choose(self.stored_in("rented"), lambda: 0, lambda: amount)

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
