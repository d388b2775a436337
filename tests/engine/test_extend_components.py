"""Whatever `extend` adds is honoured or refused by name. Each right value is the cost of one order quantity."""

import json
import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import perishopt

ITEM = {"demand": {"rate": 1000}, "decay": {"rate": 0.1}, "costs": {"order": 200, "purchase": 5, "holding": 2}}


def cost(order):
    """Per unit time, for constant demand and decay. It is least at an order of about 403."""
    cycle = 10 * math.log(1 + order / 10_000)
    return (200 + 5 * order + 20 * (order - 1000 * cycle)) / cycle


def ordering_from(domain, **bounds):
    def extend(model):
        model.lot = pyo.Var(domain=domain(), **bounds)
        model.is_a_lot = pyo.Constraint(expr=model.order_quantity == model.lot)

    return extend


def domain_on_the_order(model):
    model.order_quantity.domain = pyo.RangeSet(70, 7000, 70)


def whole_order(model):
    model.order_quantity.domain = pyo.Integers


def vehicles(model):
    model.van, model.lorry = Disjunct(), Disjunct()
    model.van.fits = pyo.Constraint(expr=model.order_quantity <= 350)
    model.lorry.cargo = pyo.Block()
    model.lorry.cargo.size = Disjunction(expr=[[model.order_quantity >= 600], [model.order_quantity >= 900]])
    model.vehicle = Disjunction(expr=[model.van, model.lorry])


def no_van(model):
    vehicles(model)
    model.van.deactivate()


def logic(model):
    """A small order needs a permit, which rules out both of two things of which one is needed."""
    model.size = Disjunction(expr=[[model.order_quantity <= 420], [model.order_quantity >= 500]])
    model.permit, model.shift = pyo.BooleanVar(), pyo.BooleanVar(["day", "night"])
    model.rules = pyo.LogicalConstraintList()
    model.rules.add(model.size.disjuncts[0].indicator_var.implies(model.permit))
    model.rules.add(model.permit.implies(~model.shift["day"] & ~model.shift["night"]))
    model.rules.add(pyo.atleast(1, *model.shift.values()))


def logic_in_a_disjunct(model):
    vehicles(model)
    model.strike = pyo.BooleanVar()
    model.strike.fix(True)
    model.van.runs = pyo.LogicalConstraint(expr=~model.strike)


def at_least_one(model):
    model.rule = Disjunction(expr=[[model.order_quantity <= 230], [model.order_quantity <= 300]], xor=False)


def lone_disjunct(fixed):
    def extend(model):
        model.small = Disjunct()
        model.small.rule = pyo.Constraint(expr=model.order_quantity <= 230)
        if fixed is not None:
            model.small.indicator_var.fix(fixed)

    return extend


def shared_disjunct(model):
    model.part = Disjunct(range(3))
    for index, rule in enumerate(
        [model.order_quantity <= 230, model.order_quantity >= 300, model.order_quantity >= 900]
    ):
        model.part[index].rule = pyo.Constraint(expr=rule)
    model.choice = Disjunction([1, 2], rule=lambda m, other: [m.part[0], m.part[other]])


def complementary(model):
    model.at_an_end = Complementarity(expr=complements(model.order_quantity <= 230, model.order_quantity >= 10))


def connected(model):
    model.received = pyo.Var(bounds=(0, 230))
    model.gate, model.bay = Port(initialize={"flow": model.order_quantity}), Port(initialize={"flow": model.received})
    model.lane = Arc(source=model.gate, destination=model.bay)


def unloading(model):
    model.clock = ContinuousSet(bounds=(0, 1))
    model.received = pyo.Var(model.clock, bounds=(0, 230))
    model.speed = DerivativeVar(model.received, wrt=model.clock)
    model.flow = pyo.Constraint(model.clock, rule=lambda m, t: m.speed[t] == m.order_quantity)
    model.received[0].fix(0)


def unloading_discretised(model):
    unloading(model)
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=1, ncp=2)


def integral(model):
    bay = model.bay = pyo.Block()
    bay.clock = ContinuousSet(bounds=(0, 1))
    bay.effort = Integral(bay.clock, wrt=bay.clock, rule=lambda _, t: 3 * t**2 * model.order_quantity)
    bay.limit = pyo.Constraint(expr=bay.effort <= 230)


def big_m(m, power=1):
    def extend(model):
        model.bulk, order = pyo.Var(domain=pyo.Binary), model.order_quantity**power
        model.few = pyo.Constraint(expr=order <= 230**power + m * model.bulk)
        model.many = pyo.Constraint(expr=order - m * model.bulk >= 900**power - m)

    return extend


def big_m_on_a_count(model):
    model.bulk, model.packs = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.PositiveIntegers)
    model.packed = pyo.Constraint(expr=model.order_quantity == 115 * model.packs)
    model.few = pyo.Constraint(expr=model.packs <= 2 + 1e9 * model.bulk)
    model.many = pyo.Constraint(expr=model.packs >= 8 - 1e9 * (1 - model.bulk))


def feasible_only_far_away(model):
    """Near its lower bound the dial has many points of least violation, none of which is feasible."""
    model.dial = pyo.Var(bounds=(0, 1000))
    model.tuned = pyo.Constraint(expr=pyo.sin(model.dial) + model.dial / 100 >= 6)
    model.small = pyo.Constraint(expr=model.order_quantity <= 230)


def charging(term):
    return lambda model: model.objective.set_value(model.objective.expr + term(model.order_quantity))


def assigning(name, make):
    return lambda model: setattr(model, name, make(model))


HONOURED = {
    "stepped domain": (ordering_from(lambda: pyo.RangeSet(150, 600, 150)), 450),
    "stepped domain within bounds": (ordering_from(lambda: pyo.RangeSet(150, 600, 150), bounds=(0, 440)), 300),
    "fractional steps": (ordering_from(lambda: pyo.RangeSet(0.5, 300.5)), 300.5),
    "listed domain": (ordering_from(lambda: pyo.Set(initialize=[100, 280, 700])), 280),
    "two intervals": (ordering_from(lambda: pyo.RangeSet(0, 230, 0) | pyo.RangeSet(900, 2000, 0)), 230),
    "domain of a named variable": (domain_on_the_order, 420),
    "whole order": (whole_order, 403),
    "nested disjunction": (vehicles, 350),
    "nested disjunction chosen": (no_van, 600),
    "logic": (logic, 500),
    "logic in a disjunct": (logic_in_a_disjunct, 600),
    "inclusive disjunction": (at_least_one, 300),
    "lone disjunct fixed true": (lone_disjunct(True), 230),
    "disjunct in two disjunctions": (shared_disjunct, 230),
    "complementarity": (complementary, 230),
    "arc": (connected, 230),
    "discretised equation": (unloading_discretised, 230),
    "big M": (big_m(1e9), 230),
    "bigger M": (big_m(1e12), 230),
    "big M in a nonlinear row": (big_m(1e12, power=2), 230),
    "big M on a count": (big_m_on_a_count, 230),
    "feasible only far away": (feasible_only_far_away, 230),
    "kink": (charging(lambda order: 5 * abs(order - 230)), 230),
    "kink in a kink": (charging(lambda order: 5 * abs(abs(order - 130) - 100)), 230),
    "kink in a row": (assigning("near", lambda m: pyo.Constraint(expr=abs(m.order_quantity - 230) <= 0)), 230),
}


@pytest.mark.parametrize("name", HONOURED)
@pytest.mark.slow
def test_what_is_added_is_honoured(name):
    extend, order = HONOURED[name]
    result = perishopt.solve(ITEM, extend=extend)
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(cost(order), rel=1e-7)
    assert result.quantities["order_quantity"] == pytest.approx(order, rel=1e-6)


def test_the_best_of_many_kinks():
    targets = range(200, 320, 10)
    result = perishopt.solve(ITEM, extend=charging(lambda order: sum(abs(order - target) for target in targets)))
    best = min(cost(order) + sum(abs(order - target) for target in targets) for order in range(150, 450))
    assert result.objective == pytest.approx(best, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["bigm", "hull", "gdpopt"])
@pytest.mark.parametrize("name", ["stepped domain", "listed domain", "nested disjunction", "logic", "arc"])
def test_every_strategy_honours_it(name, strategy):
    extend, order = HONOURED[name]
    result = perishopt.solve(ITEM, extend=extend, strategy=strategy)
    assert result.status == "optimal", result.message
    assert result.strategy["objective"] == pytest.approx(cost(order), rel=1e-6)


@pytest.mark.parametrize(
    ("extend", "message"),
    [
        (unloading, "DerivativeVar 'speed'. Discretise"),
        (integral, "Integral 'bay.effort'. Discretise"),
        (lambda m: pyo.Constraint(expr=m.order_quantity <= 230), "returned a Constraint .* Assign"),
        (lambda m: [m.order_quantity <= 230], "returned a list .* Assign"),
        (lambda m: m.objective.expr + m.order_quantity, "returned a .* Assign"),
        (lambda m: m.clone(), "returned a Block .* Assign"),
        (lambda m: (yield m.order_quantity <= 230), "returned a generator"),
        (assigning("cap", lambda m: m.order_quantity <= 230), "'cap' is a .* not a component .* Assign"),
        (assigning("caps", lambda m: [pyo.Constraint(expr=m.order_quantity <= 230)]), "'caps' is a list"),
        (assigning("storage", lambda m: pyo.Constraint(expr=m.order_quantity <= 230)), "'storage'.* another name"),
        (assigning("order_quantity", lambda m: pyo.Var(bounds=(0, 230))), "'order_quantity'.* another name"),
        (lambda m: m.storage.deactivate(), "changed 'storage'"),
        (lone_disjunct(None), "'small' is in no Disjunction. Add it"),
        (ordering_from(lambda: pyo.Any), "'lot' has the domain Any"),
        (ordering_from(lambda: pyo.Set(initialize=["box", "pallet"])), "'lot' has the domain"),
        (ordering_from(lambda: pyo.Set(initialize=[1, 2, 9]), bounds=(3, 8)), "domain of 'lot' lies within its bounds"),
        (
            assigning("rule", lambda m: pyo.LogicalConstraint(expr=pyo.lnot(m.order_quantity >= 230))),
            "'rule'.* disjunct",
        ),
    ],
)
def test_the_rest_is_refused_with_its_name_and_the_fix(extend, message):
    with pytest.raises(ValueError, match=message):
        perishopt.solve(ITEM, extend=extend)


def test_what_changes_nothing_is_no_error():
    def idle(model):
        lone_disjunct(False)(model)
        model.cap = model.order_quantity <= 500
        model.capped = pyo.Constraint(expr=model.cap)
        model.choice = Disjunction(expr=[[model.order_quantity <= 100], [model.order_quantity >= 900]])
        model.choice.deactivate()
        return model

    assert perishopt.solve(ITEM, extend=idle).objective == pytest.approx(perishopt.solve(ITEM).objective, rel=1e-7)


def test_the_result_has_the_users_own_variables():
    def extend(model):
        no_van(model)
        model.pallets, model.spare = pyo.Var(domain=pyo.PositiveIntegers), pyo.Var(["kg"], bounds=(0, 10))
        model.loaded = pyo.Constraint(expr=model.order_quantity + model.spare["kg"] == 160 * model.pallets)
        model.driver = pyo.BooleanVar()
        model.driven = pyo.LogicalConstraint(expr=model.driver.equivalent_to(model.lorry.indicator_var))

    variables = json.loads(json.dumps(perishopt.solve(ITEM, extend=extend).to_dict()))["variables"]
    own = {name: level for name, level in variables.items() if "cargo" not in name}
    indicators = {"van.indicator_var": False, "lorry.indicator_var": True}
    assert own == {"pallets": 4, "spare[kg]": pytest.approx(10), "driver": True, **indicators}
    assert perishopt.solve(ITEM).variables == {}


def test_the_time_limit_stops_a_long_list_of_cases():
    def extend(model):
        model.x = pyo.Var(range(16), bounds=(0, 3))
        model.pick = Disjunction(range(16), rule=lambda m, i: [[m.x[i] <= 1], [m.x[i] >= 2]])

    result = perishopt.solve(ITEM, extend=extend, time_limit=0.5)
    assert result.status == "failed" and "time limit" in result.message
