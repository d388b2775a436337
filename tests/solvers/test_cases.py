"""The cases of a GDP: which are listed, and the functions that each is solved with."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.gdp.cases import Disjunctions
from perishopt.solvers.local.attempt import Deadline, OutOfTime
from perishopt.solvers.local.ipopt import Ipopt, Plugin
from perishopt.solvers.strategies import prepare
from perishopt.solvers.translation.program import Program


def piecewise(target):
    """Each side of the law is undefined where the other applies."""
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(bounds=(-9, 9), initialize=2)
    model.side = Disjunction(expr=[[x >= 1], [x <= -1]])
    y = model.side.disjuncts[0].binary_indicator_var
    model.law = pyo.Var(bounds=(-5, 5))
    model.rule = pyo.Constraint(expr=model.law == y * pyo.log(x) + (1 - y) * -pyo.sqrt(-x))
    model.defined_by = pyo.Suffix(datatype=None)
    model.defined_by[model.law] = model.rule
    model.miss = pyo.Objective(expr=(model.law - target) ** 2)
    return model


def switches(count):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(count), bounds=(0, 3))
    model.pick = Disjunction(range(count), rule=lambda m, i: [[m.x[i] <= 1], [m.x[i] >= 2]])
    model.total = pyo.Objective(expr=sum(model.x.values()))
    return model, [model.pick[i].disjuncts[0].binary_indicator_var for i in range(count)]


def listed(model, deadline=None):
    return Disjunctions(Program(model, reduce=True).subproblem()).cases(deadline)


@pytest.mark.parametrize(("target", "x"), [(1, math.e), (-2, -4)])
def test_the_side_not_taken_is_never_evaluated(target, x):
    model = piecewise(target)
    assert prepare(model, "enumerate")(60).claim == "converged"
    assert (model.x.value, model.law.value) == pytest.approx((x, target), abs=1e-6)


def many_laws(left):
    """Five variables, each on one of two curves. On the right, the best value of the i-th is 2 + i."""
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(5), bounds=(-9, 9), initialize=2)
    model.side = Disjunction(range(5), rule=lambda _, i: [[x[i] >= 1], [x[i] <= -1]])
    y = [model.side[i].disjuncts[0].binary_indicator_var for i in x]
    model.total = pyo.Objective(expr=sum(y[i] * (x[i] - 2 - i) ** 2 + (1 - y[i]) * (1 + left(-x[i])) for i in x))
    return model


@pytest.mark.parametrize("left", [pyo.exp, pyo.sqrt])
def test_many_cases_are_solved_whether_or_not_the_side_not_taken_is_defined(left):
    model = many_laws(left)
    assert prepare(model, "enumerate")(60).claim == "converged"
    assert [each.value for each in model.x.values()] == pytest.approx([2, 3, 4, 5, 6], abs=1e-6)


def test_many_cases_and_sets_of_options_share_their_derivatives(monkeypatch):
    formed, form = [], Plugin.__init__
    monkeypatch.setattr(Plugin, "__init__", lambda *arguments: formed.append(form(*arguments)))
    cases, iterations = list(listed(many_laws(pyo.exp))), []
    for case in cases:
        start = np.clip(3.3, case.problem.lower, case.problem.upper)
        attempts = [Ipopt(options)(case.problem, start, math.inf) for options in ({}, {"tol": 1e-2})]
        assert [each.claim for each in attempts] == ["converged"] * 2
        iterations.append([each.iterations for each in attempts])
    assert (len(cases), len(formed)) == (32, 1)
    tight, loose = np.sum(iterations, 0)
    assert loose < tight


def test_the_whole_program_is_evaluated_in_the_case_of_each_point():
    model = piecewise(0)
    program = Program(model, reduce=True)
    whole, points = program.subproblem(), []
    for model.x.value, model.side.disjuncts[0].binary_indicator_var.value in ((math.e**2, 1), (-9, 0)):
        points.append(program.point())
    assert whole.evaluate(np.array(points))[0] == pytest.approx([4, 9])


def test_a_coefficient_may_be_undefined_in_the_case_not_taken():
    model, (y,) = switches(1)
    model.rate = pyo.Param(initialize=-1, mutable=True)
    model.floor = pyo.Constraint(expr=model.x[0] >= y * pyo.log(model.rate) + (1 - y) * 2.5)
    y.fix(0)
    assert prepare(model, "enumerate")(60).objective == pytest.approx(2.5)


def test_a_row_of_another_disjunct_may_be_undefined():
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(bounds=(-9, 9), initialize=2)
    model.side = Disjunction(expr=[[x >= 1, pyo.log(x) >= 1], [x <= -1, pyo.sqrt(-x) >= 1.5]])
    model.size = pyo.Objective(expr=x**2)
    claimed = prepare(model, "enumerate")(60)
    assert (claimed.claim, claimed.objective) == ("converged", pytest.approx(1.5**4))


def test_rows_of_indicators_and_rows_made_linear_rule_cases_out():
    model, y = switches(4)
    model.rules = pyo.ConstraintList(rule=iter([y[0] <= y[1], y[1] * y[2] == 0, (1 - y[3]) * model.x[0] <= 1.5]))
    found = {tuple(int(d.binary_indicator_var is y[i]) for i, d in enumerate(c.disjuncts)) for c in listed(model)}
    assert found == {(a, b, c, d) for a, b, c, d in itertools.product((0, 1), repeat=4) if a <= b <= 1 - c and a + d}


def test_cases_are_listed_as_they_are_asked_for(monkeypatch):
    presolved, case = [], Disjunctions.case
    monkeypatch.setattr(Disjunctions, "case", lambda self, chosen: presolved.append(chosen) or case(self, chosen))
    assert next(listed(switches(14)[0])) and len(presolved) < 100
    with pytest.raises(OutOfTime):
        next(listed(switches(14)[0], Deadline(0)))


@pytest.mark.slow
def test_too_many_cases_are_refused_unless_the_rows_rule_them_out():
    model, y = switches(20)
    with pytest.raises(UnsupportedModel, match="more than 100,000 cases"):
        next(listed(model))
    model.ordered = pyo.ConstraintList(rule=(first <= second for first, second in itertools.pairwise(y)))
    assert len(list(listed(model))) == 21
