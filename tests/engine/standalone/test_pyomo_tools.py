"""Pyomo's own GDP tools take the model of `build_model` as it is, with no help from `perishopt.solvers`."""

import shutil

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct
from pyomo.repn import generate_standard_repn

import perishopt
from perishopt.instances.data import data_of
from perishopt.instances.equations.names import event_names
from perishopt.instances.library import CALENDAR_INSTANCES, names
from perishopt.solvers.strategies import prepare

CYCLES = [name for name in names() if name not in CALENDAR_INSTANCES]
# A phase of this one starts close to a pole of the demand, where only a mesh that the check has refined is accurate.
UNREFINED = [name for name in CYCLES if name != "backlog-first"]


def each(chosen, quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in chosen]


def policy_in(model, instance):
    if instance.has_phases:
        chosen = (word for word, phase in instance.phases.named.items() if not phase.until and phase.length is None)
        decisions = [*instance.decisions.named, *["price"] * bool(instance.price and instance.price.value is None)]
        lengths = {f"{word}.length": model.length[word].value for word in chosen}
        openings = {f"{word}.opening": level.value for word, level in model.opening.items() if level.value > 1e-3}
        return {word: model.component(word).value for word in decisions} | lengths | openings
    if instance.random.named:
        return {"order_quantity": model.order_quantity.value}
    decisions = [*event_names(instance), *data_of(instance).controls]
    decisions = ["order_quantity" if each == "written_off" else each for each in decisions]
    policy = {each: model.named_variables[each].value for each in decisions}
    if instance.rented:
        policy["storage"] = next(use for use, side in model.stored_in.items() if side.binary_indicator_var.value > 0.5)
        policy = {key: level for key, level in policy.items() if key != "rented_empty" or policy["storage"] == "both"}
    return policy


def assert_feasible_at_its_true_value(name, model):
    instance = perishopt.load(name)
    evaluation = perishopt.evaluate(instance, **policy_in(model, instance))
    assert evaluation.violations == {}
    assert evaluation.objective == pytest.approx(pyo.value(model.objective), rel=1e-6)


@pytest.mark.parametrize("name", each(UNREFINED, quick=["price-and-age"]))
def test_gdpopt_returns_a_feasible_policy_at_its_true_value(name, needs):
    needs(shutil.which("cbc"), "Cbc")
    model = perishopt.build_model(name)
    options = {"nlp_solver": "perishopt.ipopt", "mip_solver": "cbc", "force_subproblem_nlp": True, "iterlim": 12}
    # Debian's Cbc can fail an assertion in its default rule for pivots, depending on the last bits of a cut.
    options["mip_solver_args"] = {"options": {"primalPivot": "dantzig"}}
    pyo.SolverFactory("gdpopt.loa").solve(model, **options)
    assert_feasible_at_its_true_value(name, model)


@pytest.mark.parametrize("name", each(CYCLES, quick=["markdown", "trade-credit-a"]))
def test_a_row_that_pyomo_calls_linear_is_linear_to_its_solver_interfaces(name):
    """HiGHS's interface keeps parameters as symbols, so a factor of 0 must not be one."""
    for row in perishopt.build_model(name).component_data_objects(pyo.Constraint, active=True):
        if row.body.polynomial_degree() in (0, 1):
            assert generate_standard_repn(row.body, compute_values=False).is_linear(), row.name


@pytest.mark.parametrize("name", each(UNREFINED, quick=["credit-eoq"]))
def test_big_m_and_hull_keep_the_best_case(name):
    """With the whole numbers of the best case fixed, Ipopt finds its optimum in the transformed model."""
    original = perishopt.build_model(name)
    best = prepare(solved := original.clone(), "enumerate")(600).objective
    for transformation in ("gdp.bigm", "gdp.hull"):
        model = original.clone()
        for variable in model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct)):
            variable.set_value(solved.find_component(variable).value, skip_validation=True)
        variables = model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))
        whole = [(variable, round(variable.value)) for variable in variables if not variable.is_continuous()]
        pyo.TransformationFactory(transformation).apply_to(model)
        for variable, level in whole:
            variable.fix(level)
        pyo.assert_optimal_termination(pyo.SolverFactory("perishopt.ipopt").solve(model))
        assert pyo.value(model.objective) == pytest.approx(best, rel=1e-6)
        assert_feasible_at_its_true_value(name, model)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALENDAR_INSTANCES)
def test_a_calendar_has_nothing_to_transform(name):
    model = perishopt.build_model(name)
    for transformation in ("gdp.bigm", "gdp.hull"):
        pyo.TransformationFactory(transformation).apply_to(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("perishopt.ipopt").solve(model))
    assert pyo.value(model.objective) == pytest.approx(perishopt.solve(name).objective, rel=1e-6)


@pytest.mark.slow
def test_relaxed_binaries_mix_the_cases():
    model = perishopt.build_model("two-warehouse-b")
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    with pytest.raises(ValueError, match="is discrete"):
        pyo.SolverFactory("perishopt.ipopt").solve(model)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("perishopt.ipopt").solve(model))
    assert pyo.value(model.objective) < 0.99 * 850.53


def test_the_components_have_the_types_that_the_manual_gives():
    model = perishopt.build_model("carbon-cap")
    (name,) = perishopt.load("carbon-cap").constraints.named
    assert (model.limit[name].ctype, model.constrained[name].ctype) == (pyo.Constraint, pyo.Var)


def test_the_data_cannot_be_changed_but_a_users_parameter_can():
    def shelf(model):
        model.room = pyo.Param(initialize=100, mutable=True)
        model.shelf = pyo.Constraint(expr=model.peak_stock <= model.room)

    model = perishopt.build_model("eoq", extend=shelf)
    with pytest.raises(TypeError, match="immutable"):
        model.parameter["costs.order"] = 1
    model.room = 50
    assert prepare(model, "enumerate")(60).claim == "converged"
    assert model.order_quantity.value == pytest.approx(50)
