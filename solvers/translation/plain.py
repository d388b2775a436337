"""A Pyomo NLP as it stands now, with numbers for its parameters and fixed variables.

Unlike a `Program` it serves one solve. In return, `x**p` or `sqrt(fixed)` is differentiated only
after the numbers are in, so that a zero there gives no NaN.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from pyomo.core import Constraint, Objective, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.suffix import SuffixFinder

from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.translation.components import ALGEBRAIC, check_components
from perishopt.solvers.translation.expressions import Translator
from perishopt.solvers.types import Vector

_CONSTANT_ROW_SLACK = 1e-8


class PlainNLP:
    """minimise `f` over `x`, with bounds on `x` and `g`; each is scaled by the `scaling_factor` suffix.

    Constraints with no free variable are left out of `g`. `contradictory` says that one of them,
    or a pair of bounds, cannot hold.
    """

    def __init__(self, model: BlockData) -> None:
        check_components(model, ALGEBRAIC)
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            raise UnsupportedModel(f"The model has {len(objectives)} active objectives. Deactivate all but one.")
        self.objective = objectives[0] if objectives else None
        self._scaling = SuffixFinder("scaling_factor", 1.0, context=model)
        translate = Translator(fold=True)
        f, self.objective_factor = ca.SX(0), 1.0
        if self.objective is not None:
            f = translate(self.objective.expr, self.objective)
            self.objective_factor = float(self.objective.sense) * self._factor(self.objective)

        self.constraints, self.constant_constraints, bodies = [], [], []
        self.contradictory = False
        for constraint in model.component_data_objects(Constraint, active=True):
            translated = translate(constraint.to_bounded_expression()[1], constraint)
            if translated.is_constant():
                self.constant_constraints.append(constraint)
                (low,), (high,) = _bounds([constraint], 1.0)
                self.contradictory |= not low - _CONSTANT_ROW_SLACK <= float(translated) <= high + _CONSTANT_ROW_SLACK
            else:
                self.constraints.append(constraint)
                bodies.append(translated)

        self.variables = [variable for variable, _ in translate.variables]
        for variable in self.variables:
            if not variable.is_continuous():
                raise UnsupportedModel(f"'{variable.name}' is discrete, and Ipopt solves NLPs. Fix or relax it.")
        self.factors = np.array([self._factor(variable) for variable in self.variables])
        self.row_factors = np.array([self._factor(constraint) for constraint in self.constraints])
        self.lower, self.upper = _bounds(self.variables, self.factors)
        self.row_lower, self.row_upper = _bounds(self.constraints, self.row_factors)
        self.contradictory |= bool((self.lower > self.upper).any() or (self.row_lower > self.row_upper).any())
        self.start = self.factors * [variable.value or 0.0 for variable in self.variables]
        self.x = ca.SX.sym("x", len(self.variables))
        unscaled = ca.vcat([ca.SX(0, 1), *(symbol for _, symbol in translate.variables)])
        g = ca.vcat([ca.SX(0, 1), *bodies]) * self.row_factors
        self.f, self.g = ca.substitute([self.objective_factor * f, g], [unscaled], [self.x / self.factors])

    def _factor(self, component: ComponentData) -> float:
        factor = abs(float(value(self._scaling.find(component))))
        if not 0 < factor < np.inf:
            raise UnsupportedModel(f"The scaling factor of '{component.name}' is {factor:g}. Use a positive number.")
        return factor


def _bounds(components: Sequence[ComponentData], factors: Vector | float) -> tuple[Vector, Vector]:
    lower = [-np.inf if (end := component.lb) is None else end for component in components]
    upper = [np.inf if (end := component.ub) is None else end for component in components]
    return np.array(lower, dtype=float) * factors, np.array(upper, dtype=float) * factors
