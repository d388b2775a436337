"""The joint model honours or refuses whatever `extend` adds, as one item's model does."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import perishopt


def cost(order):
    """Of three-items with this order of item A, whose best is about 11.5, and the economic order of the others."""
    return 2 * 10 / order + 0.3 * order / 2 + (2 * 4 * 5 * 0.1) ** 0.5 + (2 * 4 * 15 * 0.2) ** 0.5


def plan(use):
    return perishopt.plan("three-items", extend=lambda model: use(model, model.item["A"].order_quantity), jobs=1)


def stepped(model, order):
    model.lot = pyo.Var(domain=pyo.RangeSet(7, 70, 7))
    model.is_a_lot = pyo.Constraint(expr=order == model.lot)


def listed(model, order):
    model.lot = pyo.Var(domain=pyo.Set(initialize=[3, 8, 40]))
    model.is_a_lot = pyo.Constraint(expr=order == model.lot)


def logic(model, order):
    model.shut = pyo.BooleanVar(range(2))
    model.closures = pyo.Var(range(2), domain=pyo.Binary)
    for door in range(2):
        model.shut[door].associate_binary_var(model.closures[door])
    model.rule = pyo.LogicalConstraint(expr=pyo.exactly(1, *model.shut.values()))
    model.doors = pyo.Constraint(expr=order <= 12 - 4 * model.closures[0] - 6 * model.closures[1])


def connected(model, order):
    model.received = pyo.Var(bounds=(0, 8))
    model.gate, model.bay = Port(initialize={"flow": order}), Port(initialize={"flow": model.received})
    model.lane = Arc(source=model.gate, destination=model.bay)


def big_m(model, order):
    model.bulk = pyo.Var(domain=pyo.Binary)
    model.few = pyo.Constraint(expr=order <= 3 + 1e9 * model.bulk)
    model.many = pyo.Constraint(expr=order >= 14 - 1e9 * (1 - model.bulk))


def big_m_at_a_charge(model, order):
    big_m(model, order)
    model.objective.expr += 0.5 * (model.bulk - 1)


def kink(model, order):
    model.objective.expr += 5 * abs(order - 8)


@pytest.mark.parametrize(
    ("use", "order"),
    [
        pytest.param(stepped, 14, marks=pytest.mark.slow),
        (listed, 8),
        (logic, 8),
        (connected, 8),
        (big_m, 14),
        (big_m_at_a_charge, 14),
        pytest.param(kink, 8, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_what_is_added_is_honoured(use, order):
    found = plan(use)
    assert (found.status, found.objective) == ("optimal", pytest.approx(cost(order), rel=1e-7))


def derivative(model, order):
    model.clock = ContinuousSet(bounds=(0, 1))
    model.received = pyo.Var(model.clock)
    model.speed = DerivativeVar(model.received)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (derivative, "DerivativeVar 'speed'. Discretise"),
        (lambda m, order: pyo.Constraint(expr=order <= 8), "returned a Constraint"),
        (lambda m, order: setattr(m, "used", pyo.Var()), "'used'.* another name"),
        (lambda m, order: setattr(m, "size", Disjunction(expr=[[order <= 8], [order >= 30]])), "'size' with binary"),
        (
            lambda m, order: setattr(m, "end", Complementarity(expr=complements(order <= 8, order >= 1))),
            "'end.* binary",
        ),
    ],
)
def test_the_rest_is_refused_with_its_name_and_the_fix(use, message):
    with pytest.raises(ValueError, match=message):
        plan(use)
