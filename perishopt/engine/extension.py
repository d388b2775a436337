"""A user's additions to the model, evaluated at the simulator's values instead of the model's."""

from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import Block, Constraint, Var, value
from pyomo.core.expr import identify_variables
from pyomo.gdp import Disjunct

from perishopt.engine.problem import Extend
from perishopt.instances.schema import Instance, sign
from perishopt.simulation.numerics import Array
from perishopt.simulation.pricing import Priced
from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.translation.expressions import Translator
from perishopt.solvers.translation.program import BatchFunction, enclosing_disjuncts


def _constraints(model: Any) -> list[Any]:
    return list(model.component_data_objects(Constraint, active=True, descend_into=(Block, Disjunct)))


class Extension:
    """Runs `extend` on a model and keeps what it added.

    `complete` says whether all of that is in terms of the named variables, so that it can be
    evaluated for any policy. The rest can be evaluated only at a solution of the model.
    """

    def __init__(self, model: Any, instance: Instance, extend: Extend) -> None:
        self.model, self.instance = model, instance
        self._named = {id(row.expr.args[0]): name for name, row in model.definition.items()}
        self._named |= {id(model.component(n)): n for n in ("price", "cycles") if model.component(n) is not None}
        variables = [row.expr.args[0] for row in model.definition.values()]
        variables += [model.component(n) for n in ("price", "cycles") if model.component(n) is not None]
        before, objective = {id(row): row for row in _constraints(model)}, model.objective.expr
        bounds = [variable.bounds for variable in variables]
        disjuncts = [(d.active, d.indicator_var.fixed) for d in model.component_data_objects(Disjunct)]
        rules = [(row, row.expr) for row in before.values() if not enclosing_disjuncts(row)]
        own = [v for v in model.component_data_objects(Var) if id(v) not in self._named]
        inner = [(v.fixed, v.bounds) for v in own]
        data = model.parameter.extract_values()
        extend(model)
        for key in (key for key, level in model.parameter.extract_values().items() if level != data[key]):
            raise UnsupportedModel(f"`extend` changed {key}, which the check would not see. Change the instance.")
        for row in (row for row, rule in rules if not row.active or row.expr is not rule):
            raise UnsupportedModel(
                f"`extend` may only add to the model, but changed '{row.name}'. Change the instance."
            )
        if not model.objective.active or model.objective.sense != sign(instance):
            raise UnsupportedModel("`extend` must keep `model.objective` and its sense. Add terms to its `expr`.")

        self.constraints = [row for row in _constraints(model) if id(row) not in before]
        self.bounded = [v for v, old in zip(variables, bounds, strict=True) if v.fixed or v.bounds != old]
        rows = [(row.lb, row.body, row.ub, row) for row in self.constraints if not enclosing_disjuncts(row)]
        rows += [(v.value, v, v.value, v) if v.fixed else (v.lb, v, v.ub, v) for v in self.bounded]
        self._objective = None if model.objective.expr is objective else model.objective.expr
        self._open = np.array([self._has_other_variables(body) for _, body, _, _ in rows], dtype=bool)
        self.objective_is_open = self._objective is not None and self._has_other_variables(self._objective)
        same_disjuncts = disjuncts == [
            (d.active, d.indicator_var.fixed) for d in model.component_data_objects(Disjunct)
        ]
        same_inner = inner == [(v.fixed, v.bounds) for v in own]
        unconditional = len(rows) == len(self.constraints) + len(self.bounded)
        is_open = self._open.any() or self.objective_is_open
        self.complete = same_disjuncts and same_inner and unconditional and not is_open
        self._compile(rows)

    def _has_other_variables(self, expression: Any) -> bool:
        return any(id(v) not in self._named for v in identify_variables(expression, include_fixed=False))

    def _compile(self, rows: list[tuple[Any, ...]]) -> None:
        translate = Translator()
        bodies = ca.vcat([ca.SX(0, 1), *(translate(body, owner) for _, body, _, owner in rows)])
        objective = translate(0 if self._objective is None else self._objective, self.model.objective)
        self._variables = [variable for variable, _ in translate.variables]
        self._parameters = np.array([value(parameter) for parameter, _ in translate.parameters], dtype=float)
        point, inputs = (
            ca.vcat([ca.SX(0, 1), *(s for _, s in pairs)]) for pairs in (translate.variables, translate.parameters)
        )
        usual = ca.DM([1e-2 / value(self.model.scaling_factor.get(v, 1.0)) for v in self._variables])
        sizes = ca.mtimes(ca.fabs(ca.jacobian(bodies, point)), ca.fmax(ca.fabs(point), usual))
        self._function = BatchFunction(point, inputs, [objective, bodies, sizes])
        self._lower = np.array([-np.inf if row[0] is None else row[0] for row in rows], dtype=float)
        self._upper = np.array([np.inf if row[2] is None else row[2] for row in rows], dtype=float)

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
        known = priced.policies.named(self.instance) | priced.quantities | {"revenue": priced.revenue}
        known |= {f"cost.{name}": amount for name, amount in priced.costs.items()}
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
