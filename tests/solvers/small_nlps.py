"""Small Pyomo models for the tests of `perishopt.ipopt`."""

import pyomo.environ as pyo

SUFFIXES = ("dual", "ipopt_zL_out", "ipopt_zU_out")


def solve(model, **arguments):
    return pyo.SolverFactory("perishopt.ipopt").solve(model, **arguments)


def ending(model, **arguments):
    return solve(model, **arguments).solver.termination_condition


def with_suffixes(model):
    for name in SUFFIXES:
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


def hs71(sense=1, product=25, squares=40, lowest=1):
    model = with_suffixes(pyo.ConcreteModel())
    x = model.x = pyo.Var(range(4), bounds=(lowest, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.objective = pyo.Objective(expr=sense * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sense)
    model.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= product)
    model.squares = pyo.Constraint(expr=sum(x[i] ** 2 for i in x) == squares)
    return model


def bowl(sense=1):
    """The squared distance from (3, 2)."""
    model = with_suffixes(pyo.ConcreteModel())
    model.x, model.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    model.objective = pyo.Objective(expr=sense * ((model.x - 3) ** 2 + (model.y - 2) ** 2), sense=sense)
    return model


def optimum(model, **arguments):
    assert pyo.check_optimal_termination(solve(model, **arguments))
    return pyo.value(model.objective)
