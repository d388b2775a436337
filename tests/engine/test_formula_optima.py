"""Formula models and ordering rules against optima found by other code, and against SciPy's ODE solver."""

import tomllib

import pytest
from formula_reference import assert_agrees_with_ode
from formula_text import as_formulas
from frozen import frozen
from reference import BUILT_IN, FORMULAS, ORDERING
from units import objective_factor, restated

import perishopt
from perishopt.engine import compiled
from perishopt.engine.kept_models import forget_models
from perishopt.instances.library import FOLDER

NEW = FORMULAS | ORDERING
UNITS = {"days, tonnes, cents": (365.0, 1e-3, 100.0), "long, small, large": (1 / 52, 2e4, 1e-6)}
slow = pytest.mark.slow


def tables_of(name):
    return tomllib.loads((FOLDER / f"{name}.toml").read_text())


@pytest.mark.parametrize("name", NEW)
@pytest.mark.slow
def test_the_optimum_is_the_known_one(name):
    result = perishopt.solve(name)
    assert result.objective == pytest.approx(NEW[name]["objective"], rel=2e-6)
    known = NEW[name].get("policy") or {key: NEW[name][key] for key in NEW[name] if key != "objective"}
    found = result.quantities | result.policy
    assert {key: found[key] for key in known} == pytest.approx(known, rel=1e-3)


@slow
@pytest.mark.parametrize("name", NEW)
def test_the_accounts_agree_with_an_ode_solver(name):
    assert_agrees_with_ode(tables_of(name), perishopt.solve(name))


@slow
@pytest.mark.parametrize("number", [0, 2, 5, 10, 11, 13])
@pytest.mark.parametrize("family", ["formulas", "ordering"])
def test_random_models_agree_with_an_ode_solver(family, number):
    instance = frozen(f"{family}-0-{number}")
    assert_agrees_with_ode(instance.to_dict(), perishopt.solve(instance))


@slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_law_written_as_a_formula_has_the_same_optimum(name):
    result = perishopt.solve(as_formulas(tables_of(name)))
    assert result.objective == pytest.approx(BUILT_IN[name]["objective"], rel=2e-6), result.message


@slow
@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", NEW)
def test_the_optimum_does_not_depend_on_the_units(name, units):
    tables = tables_of(name)
    result = perishopt.solve(restated(tables, *UNITS[units]))
    expected = NEW[name]["objective"] * objective_factor(tables, *UNITS[units])
    assert result.objective == pytest.approx(expected, rel=2e-6), result.message


def test_a_sweep_over_parameters_builds_one_model(monkeypatch):
    builds, build = [], compiled.formulation.build
    monkeypatch.setattr(compiled.formulation, "build", lambda layout: builds.append(layout) or build(layout))
    forget_models()
    values = {"parameters.alpha": [1, 1.5, 2, 3], "parameters.beta": [0, 10, 25, 40]}
    table = perishopt.sweep("controlled-decay", values, jobs=1)
    assert list(table["status"]) == ["optimal"] * 16
    assert len(builds) == 1


@pytest.mark.parametrize("exponent", [0.1, 0.4, 0.8, 0.9])
def test_a_power_of_the_stock_never_takes_the_solution_zero(exponent):
    # I' = -a·I^b from I(T) = 0 gives I(0) = (a(1 - b)T)^(1/(1 - b)).
    tables = tables_of("stock-power-empty") | {"demand": {"rate": f"0.5 * stock^{exponent}"}}
    for result in (perishopt.solve(tables), perishopt.evaluate(tables, cycle_length=3)):
        lot = (0.5 * (1 - exponent) * result.policy["cycle_length"]) ** (1 / (1 - exponent))
        assert result.quantities["order_quantity"] == pytest.approx(lot, rel=1e-6)


def test_an_optimum_on_a_threshold_names_that_case():
    result = perishopt.solve("order-linked-credit")
    assert result.quantities["order_quantity"] == pytest.approx(300, rel=1e-7)
    assert "order_quantity ≥ 300" in result.case


@pytest.mark.parametrize("law", ["1/(0.6 - age)", "0.3 - 0.5*age", "0.1*sqrt(0.6 - age)", "-log(1 - age/0.6)"])
@pytest.mark.slow
def test_the_hazard_of_an_empty_warehouse_does_not_limit_the_cycle(law):
    """All goes to the rented warehouse, where nothing decays, and so the classical formula applies."""
    rented = {"own_capacity": 30, "holding": 0.6, "decay": {"rate": 0}, "use": "best"}
    costs = {"order": 60, "purchase": 1, "holding": 0.3}
    result = perishopt.solve({"demand": {"rate": 100}, "decay": {"rate": law}, "costs": costs, "rented": rented})
    assert result.policy["storage"] == "rented"
    assert result.objective == pytest.approx(100 + (2 * 60 * 100 * 0.6) ** 0.5, rel=1e-7)
