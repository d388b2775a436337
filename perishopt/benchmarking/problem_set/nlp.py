"""A problem as the NLP that every solver gets, and the objective and violation of a point in it."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pyomo.core as pyo

from perishopt.benchmarking.problem_set.case_model import CaseModel
from perishopt.benchmarking.problem_set.recipe import Recipe
from perishopt.solvers.translation.program import Program, Subproblem, Vector


@dataclass(frozen=True)
class Nlp:
    """Solvers get `posed`. Their points are judged on `scaled`, which differs only for unscaled problems."""

    posed: Subproblem
    scaled: Subproblem
    randomise: Callable[[np.random.Generator], None]  # puts a start into the model

    def start(self, number: int, seed: int) -> Vector:
        self.randomise(np.random.default_rng([seed, number]))
        return np.clip(self.posed.program.point(), self.posed.lower, self.posed.upper)

    def judge(self, point: Vector) -> tuple[float, float]:
        """The objective in the user's sense and units, and the largest scaled violation."""
        program = self.scaled.program
        objective, violation = self.scaled.judge(point / self.posed.program.factors * program.factors)
        return objective / program.objective_factor, violation

    def sizes(self) -> dict[str, int]:
        problem = self.scaled
        free = np.flatnonzero(problem.lower < problem.upper).tolist()
        pattern = ca.jacobian_sparsity(problem.program.g, problem.program.x[free])
        return {"variables": len(free), "constraints": len(problem.kept), "nonzeros": pattern.nnz()}


def build_nlp(recipe: Recipe) -> Nlp:
    if "case" in recipe:
        return nlp_of_case(CaseModel(recipe), recipe["unscaled"])
    if "schedule" in recipe:
        from perishopt.benchmarking.problem_set.calendars import schedule_model as build
    else:
        from perishopt.benchmarking.problem_set.many_items import joint_model as build

    model, randomise = build(recipe)
    problem = Program(model).subproblem()
    return Nlp(problem, problem, randomise)


def nlp_of_case(case: CaseModel, unscaled: bool) -> Nlp:
    posed = scaled = Program(case.model).subproblem()
    if unscaled:
        _state_in_user_units(case.model)
        posed = Program(case.model).subproblem(scale_rows=False)
    return Nlp(posed, scaled, lambda rng: case.load(case.draw(rng)))


def _state_in_user_units(model: pyo.ConcreteModel) -> None:
    """Drop the model's scaling, and undo that which is built into its times and stock levels."""
    model.scaling_factor.clear()
    units = {"length": "time", "level": "quantity", "own_stock": "quantity", "stock_ceiling": "quantity"}
    for name, unit in units.items():
        if (variable := model.component(name)) is not None:
            model.scaling_factor[variable] = pyo.value(model.parameter[f"region.{unit}"])
