"""A problem as the NLP that every solver gets, and the objective and violation of a point in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pyomo.core as pyo

from perishopt.benchmarking.problem_set.case_model import CaseModel, OneCase, SystemModel
from perishopt.benchmarking.problem_set.recipe import Recipe
from perishopt.instances.errors import InstanceError
from perishopt.solvers.translation.program import Program, Subproblem, Vector

_MOVE, _MOST_MOVES = 0.2, 20  # the largest relative move of each variable, and how many moves are tried


@dataclass(frozen=True)
class Nlp:
    """Solvers get `posed`. Their points are judged on `scaled`, which differs only for unscaled problems."""

    posed: Subproblem
    scaled: Subproblem
    randomise: Callable[[np.random.Generator], None]  # puts a start into the model

    def start(self, number: int, seed: int) -> Vector:
        self.randomise(np.random.default_rng([seed, number]))
        return np.clip(self.posed.program.point(), self.posed.lower, self.posed.upper)

    def unsolved_start(self, number: int, seed: int, solves: Callable[[float, float], bool]) -> Vector:
        """The random start, moved if it `solves` the problem already, given its objective and violation.

        That happens where the optimum is a vertex, since a start is drawn towards the constraints.
        """
        start = drawn = self.start(number, seed)
        rng = np.random.default_rng([seed, number, 1])
        for moves in range(_MOST_MOVES):
            objective, violation = self.judge(start)
            if not solves(objective, violation) and (math.isfinite(violation) or not moves):
                return start
            moved = drawn + _MOVE * rng.uniform(-1, 1, len(drawn)) * np.where(drawn == 0, 1.0, np.abs(drawn))
            start = np.clip(moved, self.posed.lower, self.posed.upper)
        raise InstanceError("Every start solves this problem, so it tests no solver. Leave it out.")

    def judge(self, point: Vector) -> tuple[float, float]:
        """The objective in the user's sense and units, and the largest scaled violation."""
        program = self.scaled.program
        objective, violation = self.scaled.judge(self.as_scaled(point))
        return objective / program.objective_factor, violation

    def as_scaled(self, point: Vector) -> Vector:
        """A point of `posed` as one of `scaled`."""
        return point / self.posed.program.factors * self.scaled.program.factors

    def sizes(self) -> dict[str, int]:
        problem = self.scaled
        free = np.flatnonzero(problem.lower < problem.upper).tolist()
        pattern = ca.jacobian_sparsity(problem.program.g, problem.program.x[free])
        sizes = {"variables": len(free), "constraints": len(problem.kept), "nonzeros": pattern.nnz()}
        return sizes | {"freedom": len(free) - int((problem.row_lower == problem.row_upper).sum())}


def build_nlp(recipe: Recipe) -> Nlp:
    if "case" in recipe:
        return nlp_of_case(CaseModel(recipe), recipe["unscaled"])
    if "disjuncts" in recipe:
        return nlp_of_case(SystemModel(recipe), unscaled=False)
    if "schedule" in recipe:
        from perishopt.benchmarking.problem_set.calendars import schedule_model as build
    elif "model" in recipe:
        from perishopt.benchmarking.problem_set.models.building import limited_model as build
    else:
        from perishopt.benchmarking.problem_set.many_items import joint_model as build

    return nlp_of_model(*build(recipe))


def nlp_of_model(model: pyo.ConcreteModel, randomise: Callable[[np.random.Generator], None]) -> Nlp:
    problem = Program(model).subproblem()
    return Nlp(problem, problem, randomise)


def nlp_of_case(case: OneCase, unscaled: bool) -> Nlp:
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
