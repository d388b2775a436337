"""`strategy=`: what each one finds is reported as it is, and a miss is never called optimal."""

import importlib.util
import json

import pytest
from pyomo.gdp import Disjunction

import perishopt
from perishopt.engine.cross_check.strategies import cross_check, prepare_strategy
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.search import Search, Verdict
from perishopt.instances.library import PAPER_INSTANCES
from perishopt.solvers import strategies
from perishopt.solvers.errors import SolverUnavailable


@pytest.mark.parametrize("strategy", ["bigm", "hull"])
@pytest.mark.parametrize("name", PAPER_INSTANCES)
def test_a_transformation_reaches_the_reference(name, strategy, reference):
    answer = prepare_strategy(name, strategy).solve()
    assert answer.claim == "converged"
    assert answer.objective == pytest.approx(reference[name]["objective"], rel=1e-6)
    assert answer.violation <= 1e-6


@pytest.mark.parametrize("name", ["log-gamma-ramp", "trade-credit-b"])
def test_gdpopt_is_optimal_only_where_it_reaches_the_reference(name, reference):
    result = perishopt.solve(name, strategy="gdpopt")
    found = result.strategy
    hit = found["objective"] == pytest.approx(reference[name]["objective"], rel=1e-6)
    assert (result.status, found["found_optimum"]) == (("optimal", True) if hit else ("failed", False))
    decisions = {key: found["policy"][key] for key in ("stockout", "cycle_length", "price") if key in found["policy"]}
    assert perishopt.evaluate(name, **decisions).objective == pytest.approx(found["objective"], rel=1e-7)


@pytest.mark.slow
def test_gdpopt_logs_no_error_on_a_disjunct_that_names_later_ones(caplog):
    instance = perishopt.load("two-warehouse-b").with_values({"rented.use": "rented"})
    assert prepare_strategy(instance, "gdpopt").solve().claim == "converged"
    assert [record.getMessage() for record in caplog.records if record.levelname == "ERROR"] == []


def confine_to_the_first_epoch(monkeypatch):
    """Make a strategy converge to the best policy of a poor case."""
    prepare = strategies.prepare

    def confined(model, *arguments):
        model.falls_in["stockout", 0].indicator_var.fix(True)
        return prepare(model, *arguments)

    monkeypatch.setattr(strategies, "prepare", confined)


def test_a_miss_is_failed_and_never_proved(monkeypatch, command, needs):
    needs(importlib.util.find_spec("pyscipopt"), "PySCIPOpt")
    confine_to_the_first_epoch(monkeypatch)
    ran = command("solve", "log-gamma-ramp", "--strategy", "bigm", "--certify", "--json")
    result = json.loads(ran.out)
    assert (ran.code, result["status"], result["objective"], result["certificate"]) == (1, "failed", None, None)
    assert result["strategy"]["claim"] == "converged"
    assert not result["strategy"]["found_optimum"]
    assert "stopped at 83.11" in result["message"]
    assert "17.8136" in result["message"]
    assert "missed the optimum" in command("solve", "log-gamma-ramp", "--strategy", "hull").out


def test_a_claim_without_a_policy_is_a_miss(monkeypatch):
    monkeypatch.setattr(strategies, "prepare", lambda *_: lambda seconds: strategies.Claimed("infeasible", "no point"))
    result = perishopt.solve("eoq", strategy="hull")
    assert (result.status, result.strategy["claim"], result.strategy["objective"]) == ("failed", "infeasible", None)


def test_a_strategy_that_beats_the_search_is_followed(reference):
    search = Search(Problem(perishopt.load("log-gamma-ramp")), Settings())
    search.run()
    poor = max((finding for finding in search.findings if finding.status == "optimal"), key=lambda f: f.loss)
    verdict, found = cross_check(search, Verdict("optimal", winner=poor), "bigm", None, 60)
    assert verdict.winner.loss == pytest.approx(reference["log-gamma-ramp"]["objective"], rel=1e-8)
    assert found["found_optimum"]


@pytest.mark.parametrize("strategy", ["bigm", "hull", "gdpopt"])
def test_a_users_disjunction_on_a_quantity(strategy):
    def lot_rule(model):
        model.lot = Disjunction(expr=[[model.order_quantity <= 200], [model.order_quantity >= 470]])

    result = perishopt.solve("weibull3-b", extend=lot_rule, strategy=strategy)
    assert result.strategy["found_optimum"]
    assert result.quantities["order_quantity"] == pytest.approx(470)


def test_scip_solves_a_transformation(needs, reference):
    needs(importlib.util.find_spec("pyscipopt"), "PySCIPOpt")
    result = perishopt.solve("credit-eoq", strategy="hull", solver="scip")
    assert (result.status, result.strategy["solver"], result.strategy["claim"]) == ("optimal", "scip", "converged")
    assert result.strategy["objective"] == pytest.approx(reference["credit-eoq"]["objective"], rel=1e-6)


def test_without_an_optimum_no_strategy_runs():
    instance = perishopt.load("log-gamma-ramp").with_values({"limits.fill_rate": 0.99, "limits.capacity": 5})
    result = perishopt.solve(instance, strategy="bigm")
    assert (result.status, result.strategy) == ("infeasible", None)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"strategy": "big-m"}, "Choose from: enumerate, bigm, hull, gdpopt"),
        ({"strategy": None}, "Choose from"),
        ({"strategy": "hull", "solver": "slsqp"}, "takes bonmin or scip"),
        ({"strategy": "gdpopt", "solver": "scip"}, "takes ipopt"),
    ],
)
def test_a_wrong_choice_names_the_right_ones(options, advice):
    with pytest.raises(SolverUnavailable, match=advice):
        perishopt.solve("eoq", **options)
