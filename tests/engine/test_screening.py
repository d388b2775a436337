"""Screening changes how fast the answer comes, and not what it is."""

import numpy as np
import pytest
from frozen import frozen
from scipy.optimize import minimize_scalar

import perishopt
from perishopt.instances.generator import generate, generate_formulas, generate_ordering
from perishopt.solvers.local.ipopt import Plugin
from perishopt.solvers.screening import reduction, sqp


@pytest.fixture
def ipopt_runs(monkeypatch):
    """How each run of Ipopt ended."""
    endings, run = [], Plugin.__call__

    def recorded(self, *arguments):
        point, statistics = run(self, *arguments)
        endings.append(statistics["return_status"])
        return point, statistics

    monkeypatch.setattr(Plugin, "__call__", recorded)
    return endings


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::perishopt.InstanceWarning")
@pytest.mark.parametrize("number", range(4))
@pytest.mark.parametrize("draw", [generate, generate_formulas, generate_ordering])
def test_the_answer_is_that_of_ipopt_on_every_start(draw, number):
    screened, plain = (perishopt.solve(draw(number), screen=screen) for screen in (True, False))
    assert screened.status == plain.status
    assert screened.objective == (plain.objective and pytest.approx(plain.objective, rel=1e-6))


@pytest.mark.parametrize("screen", [True, False])
@pytest.mark.parametrize(
    ("name", "best"),
    [
        pytest.param("ordering-41-95", 360.0674781, id="rows with the same sum of entries are not parallel"),
        pytest.param("random-41-343", 2049.85921, id="a basin where demand overtakes production hides another"),
        pytest.param("ordering-41-52", 7864242.259, id="a branch stays in the basin of its parent"),
        pytest.param("formulas-41-144", 4644411.171, id="a rebate has no slope", marks=pytest.mark.slow),
        pytest.param("formulas-1231-113", 3972783.141, id="cases end at the cusp of a root", marks=pytest.mark.slow),
        pytest.param("formulas-41-70", 472.3269124, id="no run ends before a share of it", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_optima_that_a_dense_search_confirms(name, best, screen):
    assert perishopt.solve(frozen(name), screen=screen).objective == pytest.approx(best, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("screen", [True, False])
def test_an_optimum_at_the_cusp_of_a_hazard_is_found(screen):
    instance = frozen("formulas-41-292")
    result, known = (
        perishopt.solve(instance, screen=screen),
        perishopt.evaluate(instance, rented_empty=0, ending_stock=0),
    )
    assert known.feasible
    assert result.objective == pytest.approx(known.objective, rel=1e-6)


def test_ipopt_confirms_that_no_policy_is_feasible_on_the_mesh_that_was_screened():
    instance = frozen("random-45-843")
    assert "capacity" in perishopt.evaluate(instance).violations  # its only policy
    assert perishopt.solve(instance).status == "infeasible"


def test_ipopt_finishes_the_winner_and_the_clear_losers_say_screened(ipopt_runs, reference):
    result = perishopt.solve("two-warehouse-b")
    cases = result.cases
    assert result.objective == pytest.approx(reference["two-warehouse-b"]["objective"], rel=2e-6)
    assert cases.status[cases.best].tolist() == ["optimal"]
    assert ipopt_runs == ["Solve_Succeeded"] * (cases.status == "optimal").sum()
    assert (cases.objective[cases.status == "screened"].dropna() > 1.0001 * result.objective).all()
    assert (cases.status == "screened").sum() >= 5


def test_the_estimates_of_screened_cases_are_their_optima():
    screened, plain = (perishopt.solve("two-warehouse-b", screen=screen).cases for screen in (True, False))
    both = screened.merge(plain, on=["case", "storage"]).dropna(subset="objective_y")
    assert len(both) >= 6
    assert both.objective_x.tolist() == pytest.approx(both.objective_y.tolist(), rel=1e-6)


@pytest.mark.parametrize("name", ["two-warehouse-a", "epq-ramp", "trade-credit-a"])
def test_shared_derivatives_give_what_those_of_each_case_do(name, monkeypatch):
    shared = perishopt.solve(name).cases
    monkeypatch.setattr(reduction, "_FEW_NLPS", 0)
    monkeypatch.delattr(reduction.Reduction, "of_all_cases")
    own = perishopt.solve(name).cases
    assert shared.status.tolist() == own.status.tolist()
    assert shared.objective.tolist() == pytest.approx(own.objective.tolist(), rel=1e-7, nan_ok=True)


@pytest.mark.parametrize(("rate", "refined"), [(0.01, False), (300.0, True)])
def test_the_low_degree_of_the_screening_is_raised_where_it_is_too_rough(rate, refined):
    """With constant demand and decay, the stock at the start is D·(exp(θT) − 1)/θ."""
    tables = {"demand": {"rate": 100}, "decay": {"rate": rate}, "costs": {"order": 5000, "purchase": 1, "holding": 1}}
    result = perishopt.solve(tables)

    def cost(length):
        order = 100 * np.expm1(rate * length) / rate
        return (5000 + order + (order - 100 * length) / rate) / length

    best = minimize_scalar(cost, bounds=(1e-4, 20 / (1 + rate)), options={"xatol": 1e-10})
    assert result.objective == pytest.approx(best.fun, rel=1e-9)
    assert (result.check["mesh"]["degree"] > 8) == refined


@pytest.mark.parametrize("options", [{"screen": False}, {"solver": "ipopt"}])
def test_ipopt_can_run_every_start(options, ipopt_runs):
    cases = perishopt.solve("weibull3-a", starts=3, **options).cases
    assert "screened" not in set(cases.status)
    assert len(ipopt_runs) >= 3 * (cases.status == "optimal").sum() > 0


@pytest.mark.parametrize(
    "failure", [(sqp, "_MOST_ITERATIONS", 1), (reduction.Reduction, "finished", lambda *_: None)], ids=["sqp", "finish"]
)
def test_what_does_not_converge_goes_to_ipopts_multistart(failure, monkeypatch, ipopt_runs, reference):
    monkeypatch.setattr(*failure)
    result = perishopt.solve("trade-credit-a")
    assert result.objective == pytest.approx(reference["trade-credit-a"]["objective"], rel=2e-6)
    assert len(ipopt_runs) >= 2


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "key", "values"),
    [
        ("two-warehouse-b", "rented.own_capacity", np.geomspace(5, 2000, 7)),
        ("trade-credit-a", "credit.period", np.linspace(0, 2, 7)),
        ("whole-packs", "costs.order", np.geomspace(1, 5000, 7)),
    ],
)
@pytest.mark.slow
def test_a_point_of_a_batch_is_a_fresh_solve(name, key, values, jobs):
    table = perishopt.sweep(name, {key: values}, jobs=jobs)
    fresh = [perishopt.solve(perishopt.load(name).with_values({key: value}), screen=False) for value in values.tolist()]
    assert table.status.tolist() == [result.status for result in fresh]
    assert table.objective.tolist() == pytest.approx([result.objective for result in fresh], rel=1e-7)


@pytest.mark.parametrize("study", [["sweep", "eoq", "costs.order=8,32"], ["sensitivity", "eoq"]])
def test_the_studies_can_do_without_it(study, command, monkeypatch):
    monkeypatch.delattr(sqp, "minimise")
    assert command(*study, "--no-screen", "--jobs", 1).code == 0
