"""A user's additions to the model, evaluated at the simulator's values instead of the model's."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np
from pyomo.core import ConcreteModel, Var, value
from pyomo.core.base.component import ComponentData
from pyomo.core.expr import identify_variables
from pyomo.gdp import Disjunct

from perishopt.engine.problem import Extend
from perishopt.instances.schema import Instance, sign
from perishopt.simulation.numerics import Array
from perishopt.solvers.translation.additions import apply_extension
from perishopt.solvers.translation.components import enclosing_disjuncts
from perishopt.solvers.translation.expressions import Translator
from perishopt.solvers.translation.functions import BatchFunction
from perishopt.solvers.types import Expression

_SIZE_OF_A_COUNT = 1e-3  # at least, for a rule on whole numbers alone


class Priced(Protocol):
    """Some policies as a simulator has found them."""

    @property
    def objective(self) -> Array: ...

    def amounts(self) -> Mapping[str, Array]:
        """By the names of the model's variables."""


class _Rule(NamedTuple):
    """lower <= body <= upper, wherever `applies` is 1: always, or where the disjunct around it is chosen."""

    owner: ComponentData
    lower: float | None
    body: Expression
    upper: float | None
    applies: Expression = 1


class Extension:
    """What `extend` has added to a model, as functions of a priced policy.

    `complete` says whether all of that is in terms of the named variables, so that it can be
    evaluated for any policy. The rest can be evaluated only at a solution of the model.
    """

    def __init__(self, model: ConcreteModel, instance: Instance, extend: Extend) -> None:
        self.model, self.instance = model, instance
        self._named = {id(variable): name for name, variable in model.named_variables.items()}
        variables = list(model.named_variables.values())
        objective, bounds = model.objective.expr, [variable.bounds for variable in variables]
        inner = [variable for variable in model.component_data_objects(Var) if id(variable) not in self._named]

        def unnamed_state() -> list[object]:
            """What the simulator has no value for: the choice of disjuncts, the inner variables, and domains."""
            return [
                [(d.active, d.indicator_var.fixed) for d in model.component_data_objects(Disjunct)],
                [(variable.fixed, variable.bounds) for variable in inner],
                [variable.is_integer() for variable in (*variables, *inner)],
            ]

        before = unnamed_state()
        self.additions = apply_extension(model, extend, "Change the instance.")
        self.constraints = self.additions.constraints
        self.bounded = [v for v, old in zip(variables, bounds, strict=True) if v.fixed or v.bounds != old]
        rules = [
            _Rule(row, row.lb, row.body, row.ub, *(d.binary_indicator_var for d in enclosing_disjuncts(row)[:1]))
            for row in self.additions.reformulated
        ]
        rules += [_Rule(v, v.value, v, v.value) if v.fixed else _Rule(v, v.lb, v, v.ub) for v in self.bounded]
        self._objective = None if model.objective.expr is objective else model.objective.expr
        self._open = np.array(
            [self._has_other_variables(rule.body) or not isinstance(rule.applies, int) for rule in rules], dtype=bool
        )
        self.objective_is_open = self._objective is not None and self._has_other_variables(self._objective)
        self.complete = before == unnamed_state() and not (self._open.any() or self.objective_is_open)
        self._compile(rules)
        self.uses_levels = any(self._named.get(id(v), "").startswith("stock_at.") for v in self._variables)

    def _has_other_variables(self, expression: Expression) -> bool:
        return any(id(v) not in self._named for v in identify_variables(expression, include_fixed=False))

    def _compile(self, rules: list[_Rule]) -> None:
        translate = Translator()
        bodies = ca.vcat([ca.SX(0, 1), *(translate(rule.body, rule.owner) for rule in rules)])
        applies = ca.vcat([ca.SX(0, 1), *(translate(rule.applies, rule.owner) for rule in rules)])
        objective = translate(0 if self._objective is None else self._objective, self.model.objective)
        self._variables = [variable for variable, _ in translate.variables]
        self._parameters = np.array([value(parameter) for parameter, _ in translate.parameters], dtype=float)
        point, inputs = (
            ca.vcat([ca.SX(0, 1), *(s for _, s in pairs)]) for pairs in (translate.variables, translate.parameters)
        )
        # A rule's size is the sum of its terms' sizes. A binary's big M is no part of that.
        continuous = [v.is_continuous() or id(v) in self._named for v in self._variables]
        usual = [1e-2 / value(self.model.scaling_factor.get(v, 1.0)) for v in self._variables]
        levels = ca.fmax(ca.fabs(point), ca.DM(usual) * ca.DM(continuous))
        slopes = ca.fabs(ca.jacobian(bodies, point))
        sizes = ca.mtimes(slopes, levels * ca.DM([v.bounds != (0, 1) or v.is_continuous() for v in self._variables]))
        counts_only = ca.mtimes(ca.DM(slopes.sparsity(), 1.0), ca.DM(continuous)) == 0
        self._lower = np.array([-np.inf if rule.lower is None else rule.lower for rule in rules], dtype=float)
        self._upper = np.array([np.inf if rule.upper is None else rule.upper for rule in rules], dtype=float)
        # A rule that does not apply may be undefined. It counts as met, at any size.
        bodies = ca.if_else(applies > 0.5, bodies, ca.DM(np.clip(0.0, self._lower, self._upper)))
        sizes = ca.if_else(applies > 0.5, sizes + _SIZE_OF_A_COUNT * counts_only, 1.0)
        self._function = BatchFunction(point, inputs, [objective, bodies, sizes])

    def others(self) -> dict[int, float]:
        """The present values of the variables that the simulator knows nothing of."""
        return {id(v): v.value or 0.0 for v in self._variables if id(v) not in self._named}

    def binding(self, nearness: float) -> Array:
        """Each rule's body at the model's present values; NaN unless it is that near a bound."""
        point = np.array([[variable.value or 0.0 for variable in self._variables]], dtype=float)
        _, bodies, sizes = (part[0] for part in self._function(point, self._parameters))
        return np.where(np.minimum(bodies - self._lower, self._upper - bodies) < nearness * sizes, bodies, np.nan)

    def evaluate(self, priced: Priced, others: list[dict[int, float]] | None) -> list[Array]:
        """The objective, the rules' bodies and their sizes, for each policy."""
        known = priced.amounts()
        points = np.zeros((len(priced.objective), len(self._variables)))
        for column, variable in enumerate(self._variables):
            if id(variable) in self._named:
                points[:, column] = known[self._named[id(variable)]]
            else:
                points[:, column] = [values[id(variable)] for values in others] if others else variable.value or 0.0
        return self._function(points, self._parameters)

    def judge(self, priced: Priced, loss: Array, others: list[dict[int, float]] | None = None) -> tuple[Array, Array]:
        """The loss and the worst violation of each policy. Without `others`, open parts are left out."""
        objective, bodies, sizes = self.evaluate(priced, others)
        excess = np.abs(bodies - np.clip(bodies, self._lower, self._upper)) / np.fmax(sizes, 1e-300)
        if not others:
            excess = excess[:, ~self._open]
        if self._objective is not None and (others or not self.objective_is_open):
            loss = sign(self.instance) * objective[:, 0]
        return loss, excess.max(1, initial=0.0)
