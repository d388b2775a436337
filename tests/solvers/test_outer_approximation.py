"""GDPopt's answer does not depend on what else is installed, and it takes the models that the others take."""

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus import derivatives
from pyomo.gdp import Disjunction

from perishopt.solvers.gdp import outer_approximation
from perishopt.solvers.strategies import STRATEGIES, prepare


def equal_wells(start):
    """Each of 25 cases has the optimum 0, so every master problem has ties."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), bounds=(0, 5), initialize=dict(enumerate(start)))
    model.well = Disjunction(range(2), rule=lambda m, i: [[m.x[i] >= k + 0.3, m.x[i] <= k + 0.7] for k in range(5)])
    model.objective = pyo.Objective(expr=sum(pyo.cos(3.141592653589793 * x) ** 2 for x in model.x.values()))
    return model


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("start", [(1.4, 3.6), (4.4, 2.6)])
def test_ties_go_to_the_case_of_the_start_whatever_path_highs_takes(start, seed, monkeypatch):
    monkeypatch.setitem(outer_approximation._HIGHS, "random_seed", seed)
    model = equal_wells(start)
    assert prepare(model, "gdpopt")(60).objective == pytest.approx(0, abs=1e-8)
    assert [x.value for x in model.x.values()] == pytest.approx([int(level) + 0.5 for level in start], abs=1e-4)


def test_sympy_is_never_asked_for_a_derivative(monkeypatch):
    asked = []
    monkeypatch.setattr(derivatives, "sympy_diff", lambda **arguments: asked.append(arguments))
    assert prepare(equal_wells((1.4, 3.6)), "gdpopt")(60).claim == "converged"
    assert not asked


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(
    ("logic", "best"),
    [
        (pyo.lor, 8),
        (lambda nine, eight: pyo.implies(eight, nine), 9),
        (lambda nine, eight: pyo.exactly(1, nine, eight), 8),
        (lambda nine, eight: pyo.lor(pyo.land(nine, ~eight), pyo.land(nine, eight)), 9),
    ],
)
@pytest.mark.slow
def test_logic_on_the_indicators_of_a_linear_model(logic, best, power, strategy):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 30))
    model.choice = Disjunction(expr=[[model.x >= 9], [model.x >= 8]])
    model.rule = pyo.LogicalConstraint(expr=logic(*(side.indicator_var for side in model.choice.disjuncts)))
    model.objective = pyo.Objective(expr=model.x**power)
    claimed = prepare(model, strategy)(60)
    assert (claimed.claim, model.x.value) == ("converged", pytest.approx(best))
