"""Optima at the cusp of a root, where no multiplier exists."""

import numpy as np
import pyomo.environ as pyo
import pytest

from perishopt.formulations.expressions import soft_power
from perishopt.solvers.local.cusps import AroundCusps, cusps_near
from perishopt.solvers.translation.program import Program


@pytest.fixture
def problem():
    """The least of sqrt(x) + (y - 1)² + z is at x = z = 0 and y = 1. Only x has a cusp there."""
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = (pyo.Var(bounds=(0, 3), initialize=1) for _ in range(3))
    model.objective = pyo.Objective(expr=soft_power(model.x, 0.5) + (model.y - 1) ** 2 + model.z)
    model.room = pyo.Constraint(expr=model.x**2 + model.y**2 + model.z <= 20)
    return Program(model).subproblem()


def test_only_a_variable_under_a_root_has_a_cusp(problem):
    names = [variable.name for variable in problem.program.variables]
    assert [names[column] for column in cusps_near(problem, np.zeros(3))] == ["x"]
    assert cusps_near(problem, np.ones(3)) == ()


def test_ipopt_converges_on_the_cusp_in_the_fourth_root(problem):
    attempt = AroundCusps(cusps_near(problem, np.zeros(3)))(problem, np.full(3, 0.5), np.inf)
    assert attempt.claim == "converged" and problem.judge(attempt.point.clip(0))[0] == pytest.approx(0, abs=1e-7)
