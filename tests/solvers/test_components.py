"""Every type of component that Pyomo registers is honoured or refused by name, on every route into a solver."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.cp import IntervalVar, SequenceVar
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.core.base.component import ActiveComponent, ModelComponentFactory
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, ComplementarityList, complements
from pyomo.network import Arc, Port

import perishopt
from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.strategies import prepare

CAP = 200  # each use holds `x` to this, which is less than it would be


def add(model, component, name="own"):
    model.add_component(name, component)
    return component


def cap(block, x, level=CAP):
    add(block, pyo.Constraint(expr=x <= level), "capped")


def clock(model):
    return add(model, ContinuousSet(bounds=(0, 1)), "clock")


def spare(model, name="spare"):
    return add(model, pyo.Var(bounds=(0, CAP)), name)


def small(model, x):
    """A Boolean that is true where the cap holds."""
    return add(model, Disjunction(expr=[[x <= CAP], [x >= CAP + 50]]), "sides").disjuncts[0].indicator_var


def boolean(model, x, variable):
    variable.fix(True)
    add(model, pyo.LogicalConstraint(expr=variable.implies(small(model, x))), "rule")


def disjunct(model, x):
    cap(add(model, Disjunct()), x)
    model.own.indicator_var.fix(True)


def arc(model, x):
    ends = add(model, Port(initialize={"x": x}), "start"), add(model, Port(initialize={"x": spare(model)}), "end")
    add(model, Arc(ports=ends))


def derivative(model, x):
    level = add(model, pyo.Var(clock(model), bounds=(0, CAP)), "filled")
    cap(model, x, add(model, DerivativeVar(level))[0])


def connector(model, x):
    add(model, pyo.Connector()).add(x, "x")
    add(model, pyo.Constraint(expr=model.own <= CAP), "capped")


def variable_list(model, x):
    entry = add(model, pyo.VarList(bounds=(0, CAP))).add()
    cap(model, x, entry)


USES = {
    "AbstractModel": lambda m, x: cap(add(m, pyo.AbstractModel()), x),
    "Arc": arc,
    "Block": lambda m, x: cap(add(m, pyo.Block()), x),
    "BooleanVar": lambda m, x: boolean(m, x, add(m, pyo.BooleanVar())),
    "BooleanVarList": lambda m, x: boolean(m, x, add(m, pyo.BooleanVarList()).add()),
    "BuildAction": lambda m, x: add(m, pyo.BuildAction(rule=lambda m: cap(m, x))),
    "BuildCheck": lambda m, x: add(m, pyo.BuildCheck(rule=lambda m: cap(m, x) is None)),
    "Complementarity": lambda m, x: add(m, Complementarity(expr=complements(x <= CAP, x >= 10))),
    "ComplementarityList": lambda m, x: add(m, ComplementarityList()).add(complements(x <= CAP, x >= 10)),
    "ConcreteModel": lambda m, x: cap(add(m, pyo.ConcreteModel()), x),
    "Connector": connector,
    "Constraint": cap,
    "ConstraintList": lambda m, x: add(m, pyo.ConstraintList()).add(x <= CAP),
    "ContinuousSet": lambda m, x: add(m, pyo.Constraint(clock(m), rule=lambda _, t: 4 * t * (1 - t) * x <= CAP)),
    "DerivativeVar": derivative,
    "Disjunct": disjunct,
    "Disjunction": lambda m, x: add(m, Disjunction(expr=[[x <= CAP], [x <= CAP / 2]])),
    "Expression": lambda m, x: cap(m, add(m, pyo.Expression(expr=x))),
    "ExternalFunction": lambda m, x: cap(m, add(m, pyo.ExternalFunction(float))(x)),
    "Integral": lambda m, x: cap(m, add(m, Integral(clock(m), wrt=m.clock, rule=lambda _, t: 3 * t**2 * x))),
    "IntervalVar": lambda m, x: add(m, IntervalVar(length=CAP)),
    "LogicalConstraint": lambda m, x: add(m, pyo.LogicalConstraint(expr=small(m, x))),
    "LogicalConstraintList": lambda m, x: add(m, pyo.LogicalConstraintList()).add(small(m, x)),
    "Model": lambda m, x: cap(add(m, pyo.ConcreteModel()), x),  # it cannot be made, only its subclasses
    "Objective": lambda m, x: add(m, pyo.Objective(expr=x)),
    "ObjectiveList": lambda m, x: add(m, pyo.ObjectiveList()).add(x),
    "Param": lambda m, x: cap(m, x, add(m, pyo.Param(initialize=CAP, mutable=True))),
    "Piecewise": lambda m, x: add(
        m, pyo.Piecewise(x, spare(m), pw_pts=[0, 9, CAP], f_rule=[0, 99, CAP], pw_constr_type="EQ")
    ),
    "PiecewiseLinearFunction": lambda m, x: cap(
        m, x, add(m, PiecewiseLinearFunction(points=[0, CAP], function=float))(spare(m))
    ),
    "Port": lambda m, x: cap(m, add(m, Port(initialize={"x": x})).x),
    "RangeSet": lambda m, x: cap(m, x, add(m, pyo.Var(domain=add(m, pyo.RangeSet(0, CAP, 50), "steps")))),
    "SOSConstraint": lambda m, x: add(m, pyo.SOSConstraint(var=add(m, pyo.Var([1, 2], bounds=(0, 1)), "pair"), sos=1)),
    "SequenceVar": lambda m, x: add(m, SequenceVar(expr=[])),
    "Set": lambda m, x: cap(m, x, add(m, pyo.Var(domain=add(m, pyo.Set(initialize=[3, 50, CAP]), "sizes")))),
    "Suffix": lambda m, x: (add(m, pyo.Suffix()), cap(m, x)),
    "Var": lambda m, x: cap(m, x, spare(m)),
    "VarList": variable_list,
}
REFUSED = {"Connector", "ContinuousSet", "DerivativeVar", "ExternalFunction", "Integral", "IntervalVar", "Objective"}
REFUSED |= {"ObjectiveList", "Piecewise", "PiecewiseLinearFunction", "SOSConstraint", "SequenceVar"}
DISCRETE = {"BooleanVar", "BooleanVarList", "LogicalConstraint", "LogicalConstraintList", "RangeSet", "Set"}
DISCRETE |= {"Complementarity", "ComplementarityList", "Disjunct", "Disjunction"}


def bowl(use):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1000), initialize=100)
    model.miss = pyo.Objective(expr=(model.x / 300 - 1) ** 2)
    use(model, model.x)
    return model


def by_prepare(use):
    model = bowl(use)
    assert prepare(model, "enumerate")(60).claim == "converged"
    return model.x.value


def by_ipopt(use):
    model = bowl(use)
    assert pyo.check_optimal_termination(pyo.SolverFactory("perishopt.ipopt").solve(model))
    return model.x.value


def by_extend(use):
    return perishopt.solve("eoq", extend=lambda model: use(model, model.order_quantity)).quantities["order_quantity"]


@pytest.mark.parametrize("solve", [by_prepare, by_ipopt, pytest.param(by_extend, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", sorted({*ModelComponentFactory, "ExternalFunction"}))
def test_every_type_is_honoured_or_refused(kind, solve):
    if kind in REFUSED or (solve is by_ipopt and kind in DISCRETE | {"Arc"}):
        with pytest.raises(UnsupportedModel, match=r"'(own|sides)|`own|active objectives"):
            solve(USES[kind])
    else:
        assert solve(USES[kind]) == pytest.approx(CAP, rel=1e-5)


@pytest.mark.parametrize("solve", [by_prepare, by_ipopt, by_extend])
def test_a_type_that_is_new_to_us_is_refused_wherever_it_stands(solve):
    class Treaty(ActiveComponent):
        def __init__(self):
            super().__init__(ctype=Treaty)
            self._constructed = True

    with pytest.raises(UnsupportedModel, match=r"Treaty 'own\.clause'"):
        solve(lambda model, x: add(add(model, pyo.Block()), Treaty(), "clause"))


def objective_inside(model, x):
    model.miss.deactivate()
    add(small(model, x).parent_block(), pyo.Objective(expr=x))


def on_a_deactivated_block(model, x):
    add(model, pyo.Block(), "shelf").deactivate()
    cap(add(model.shelf, Disjunct()), x)
    add(model, Disjunction(expr=[model.shelf.own, [x <= 5]]))


def chosen_from_outside(model, x):
    inner = add(small(model, x).parent_block(), Disjunct())
    add(model, Disjunction(expr=[inner, [x <= 5]]))


def variable_of_another_model(model, x):
    other = pyo.ConcreteModel()
    cap(model, x, add(other, pyo.Var(domain=pyo.RangeSet(0, CAP, 50))))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (objective_inside, "own' is inside a disjunct"),
        (on_a_deactivated_block, "'shelf.own' of 'own' is on no active block"),
        (chosen_from_outside, "is nested otherwise than its disjunction"),
        (variable_of_another_model, "'own' has the domain"),
        (lambda m, x: add(m, pyo.Var(domain=pyo.RangeSet(0, 0) | pyo.RangeSet(5, None, 0))), "'own' is unbounded"),
        (
            lambda m, x: add(m, pyo.Suffix(direction=pyo.Suffix.EXPORT), "sosno").set_value(x, 1),
            "'sosno' states an SOS",
        ),
    ],
)
def test_other_nestings_and_domains_are_refused(use, message):
    with pytest.raises(UnsupportedModel, match=message):
        by_prepare(use)


def test_a_piecewise_function_in_binaries_is_solved():
    def use(model, x):
        add(
            model,
            pyo.Piecewise(x, spare(model), pw_pts=[0, 9, CAP], f_rule=[0, 99, CAP], pw_constr_type="EQ", pw_repn="INC"),
        )

    assert by_prepare(use) == pytest.approx(CAP)
