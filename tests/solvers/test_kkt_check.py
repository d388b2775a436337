"""No status rests on a back end's own word."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from perishopt.solvers.backends.kkt_check import KKTChecked
from perishopt.solvers.local.attempt import Attempt
from perishopt.solvers.local.multistart import Multistart
from perishopt.solvers.translation.program import Program


@pytest.fixture(scope="module")
def problem():
    """Two valleys: the least of (x² - 1)² is 0 at x = 1, and the row stops the other at x = -0.9."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-3, 3), initialize=0.5)
    model.objective = pyo.Objective(expr=(model.x**2 - 1) ** 2)
    model.row = pyo.Constraint(expr=model.x**3 >= -(0.9**3))
    return Program(model).subproblem()


def saying(claim, point=None):
    return lambda problem, start, seconds: Attempt(claim, start if point is None else np.array([point]), claim)


@pytest.mark.parametrize(
    ("claim", "point", "verdict"),
    [
        ("converged", 1.0, "converged"),
        ("converged", -0.9, "converged"),
        ("converged", 1.001, "failed"),
        ("converged", -1.0, "failed"),
        ("converged", math.nan, "failed"),
        ("converged", math.inf, "failed"),
        ("infeasible", -2.0, "failed"),
        ("infeasible", 2.0, "failed"),
        ("infeasible", 1.0, "failed"),
        ("failed", 1.0, "converged"),
        ("failed", 1.0001, "failed"),
    ],
)
def test_the_point_decides_and_not_the_claim(problem, claim, point, verdict):
    assert KKTChecked(saying(claim, point))(problem, np.array([0.5]), math.inf).claim == verdict


@pytest.mark.parametrize("backend", [saying("converged"), saying("infeasible", -2.0), saying("converged", -2.0)])
def test_a_solver_that_lies_fails(problem, backend):
    assert Multistart(KKTChecked(backend)).solve(problem).status == "failed"


def test_a_poorer_valley_is_refused_once_the_solver_has_stalled_in_a_better_one(problem):
    points = iter([1.2, -0.9])
    checked = KKTChecked(lambda *_: Attempt("converged", np.array([next(points)])))
    assert [checked(problem, np.zeros(1), math.inf).claim for _ in range(2)] == ["failed", "failed"]


def test_a_solver_that_crashes_gets_no_credit_for_a_good_start(problem):
    assert KKTChecked(saying("failed"))(problem, np.ones(1), math.inf).claim == "failed"
