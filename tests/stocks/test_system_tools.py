"""What users do with a system of stocks and phases besides solving it."""

import json
import math
import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from small_systems import OPTIMA, shelf

import perishopt
from perishopt.reporting.mathematics.printing import latex_document
from perishopt.simulation.stocks import accounts
from perishopt.solvers.strategies import prepare
from perishopt.solving import export

REWORK = OPTIMA["rework"]["objective"]
SHUTTLE = perishopt.load("depot-and-shop").with_values({"decisions.n.min": 6, "decisions.n.max": 8})


def test_a_result_is_plain_data_that_loads_again():
    result = perishopt.solve("returns")
    saved = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert perishopt.load(saved["instance"]) == result.instance
    assert list(saved["costs"]) == ["order", "holding.ready", "holding.used", "buying", "repair"]
    assert sum(saved["costs"].values()) / saved["policy"]["cycle_length"] == pytest.approx(result.objective)


def test_units_are_conserved():
    result = perishopt.solve("rework")
    made = 6000 * result.policy["making.length"]
    decayed = result.quantities["good.decayed"] + result.quantities["defective.decayed"]
    assert made == pytest.approx(1000 * result.policy["cycle_length"] + decayed, rel=1e-9)


def test_the_trajectory_has_every_stock_and_phase():
    result = perishopt.solve("staggered")
    path = result.trajectory
    assert list(path.columns) == ["time", "cream", "fish", "phase"]
    assert list(path["phase"].unique()) == ["after_cream", "after_fish"]
    assert (path["cream"] + 2 * path["fish"]).max() == pytest.approx(520)
    assert 0.04 * np.trapezoid(path["fish"], path["time"]) == pytest.approx(result.costs["holding.fish"], rel=1e-4)


def test_definitions_with_one_value_are_reported():
    definitions = {"area": "integral(shelf)", "T": "cycle_length", "rate": "D * (1 + 0*t + t - t)"}
    result = perishopt.solve(shelf(definitions=definitions, phase={"rates": {"shelf": "-rate"}}))
    assert result.definitions == pytest.approx({"area": 25, "T": math.sqrt(2 * 100 / (4 * 1200))}, rel=1e-6)


def test_evaluate_finds_what_follows_from_the_rest():
    evaluation = perishopt.evaluate(shelf(), cycle_length=0.25)
    assert (evaluation.policy["lot"], evaluation.objective) == pytest.approx((300, 100 / 0.25 + 4 * 150))
    assert evaluation.feasible


@pytest.mark.parametrize(
    ("instance", "policy", "rule", "words"),
    [
        (shelf(), {"lot": 300, "selling.length": 0.2}, "ends.selling", 'until = "shelf == 0"'),
        (shelf(), {"lot": 300, "cycle_length": 0.3}, "cycle_length", "makes cycle_length 0.25, not 0.3"),
        (shelf(), {"lot": 6000}, "lot", "outside the range"),
        (shelf(constraints={"room": "shelf <= 200"}), {"lot": 300}, "room", "missed by 100"),
        ("depot-and-shop", {"n": 2, "lot": 300, "part": 200}, "negative.depot", "falls to -10"),
    ],
)
def test_evaluate_names_what_a_policy_breaks(instance, policy, rule, words):
    assert words in perishopt.evaluate(instance, **policy).violations[rule]


@pytest.mark.parametrize(
    ("instance", "policy", "words"),
    [
        ("rework", {}, "give making.length="),
        ("raw-material", {"cycle_length": 8}, "give milk_lot="),
        ("rework", {"making": 1}, "making: is not a decision"),
        ("rework", {"making.length": "soon"}, "must be a number"),
        ("rework", {"making.length": -1}, "must be 0 or more"),
        ("rework", {"making.length": 0}, "must last longer than 0"),
        ("depot-and-shop", {"lot": 900, "part": 200}, "give n="),
        ("depot-and-shop", {"n": 2.5, "lot": 900, "part": 200}, "n: must be a whole number from 1 to 10"),
        ("depot-and-shop", {"n": 2, "lot": 900, "part": 200, "transfer.length": [1]}, "the phase runs 2 times"),
    ],
)
def test_evaluate_refuses_what_is_no_policy(instance, policy, words):
    with pytest.raises(perishopt.InstanceError, match=words):
        perishopt.evaluate(instance, **policy)


def test_a_stock_that_is_drawn_on_for_ever_under_fast_decay_is_not_feasible():
    """It stays within a millionth of its peak of 0, since the decay of a negative level makes units up."""
    tables = shelf(stocks={"shelf": {"decay": "5 + 0*t + t"}}, decisions={"lot": {"min": 1, "max": 1e12}})
    assert "negative.shelf" in perishopt.evaluate(tables, **{"lot": 1e9, "selling.length": 1e3}).violations


@pytest.mark.parametrize("fix", [{"making": {"length": 0.1}}, {"making.length": 0.1}])
def test_a_length_can_be_fixed(fix):
    result = perishopt.solve(perishopt.load("rework").to_dict() | {"fix": fix})
    assert result.objective == pytest.approx(perishopt.evaluate("rework", **{"making.length": 0.1}).objective)


def test_an_opening_level_can_be_fixed():
    result = perishopt.solve(perishopt.load("returns").with_values({"fix.used.opening": 50}))
    assert result.policy["used.opening"] == pytest.approx(50)
    assert result.objective > OPTIMA["returns"]["objective"]


def test_extend_constrains_the_named_variables():
    def at_most_150(model):
        model.room = pyo.Constraint(expr=model.peak["shelf"] <= 150)

    result = perishopt.solve(shelf(), extend=at_most_150)
    assert result.objective == pytest.approx(100 * 1200 / 150 + 4 * 75)
    assert result.shadow_prices["room"] == pytest.approx(100 * 1200 / 150**2 - 2, rel=1e-3)


def test_extend_may_add_a_disjunction_and_a_variable():
    from pyomo.gdp import Disjunction

    def small_or_large(model):
        model.fee = pyo.Var(bounds=(0, 100))
        model.van = Disjunction(expr=[[model.lot <= 100], [model.lot >= 400, model.fee >= 5]])
        model.objective.expr += model.fee

    result = perishopt.solve(shelf(), extend=small_or_large)
    assert (result.objective, result.variables["fee"]) == pytest.approx((300 + 800 + 5, 5))


def test_a_fault_in_the_simulator_fails_the_check(monkeypatch):
    expected = accounts.Accounts._expected
    monkeypatch.setattr(
        accounts.Accounts,
        "_expected",
        lambda self, tree: expected(self, tree) * (1 + 0.01 * (tree.operation == "integral")),
    )
    assert perishopt.solve("rework").status == "failed"


@pytest.mark.slow
def test_the_model_has_the_number_of_runs_as_a_disjunction():
    model = perishopt.build_model(SHUTTLE)
    claimed = prepare(model, "enumerate")(math.inf)
    assert claimed.objective == pytest.approx(OPTIMA["depot-and-shop"]["objective"], rel=1e-6)
    assert pyo.value(model.n) == 7


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["bigm", "hull", "gdpopt"])
def test_a_strategy_finds_the_optimum_of_a_convex_system(strategy):
    tables = shelf(extra_costs={"buying": "lot * if(lot >= 400, 9.5, 10)"})
    result = perishopt.solve(tables, strategy=strategy)
    assert result.strategy["found_optimum"]
    assert result.objective == pytest.approx(300 + 800 + 9.5 * 1200, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["pounce", "slsqp"])
def test_another_solver_finds_the_same_optimum(solver):
    assert perishopt.solve("rework", solver=solver).objective == pytest.approx(REWORK, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("instance", ["rework", SHUTTLE])
def test_scip_proves_the_optimum(instance):
    length = perishopt.solve(instance).policy["cycle_length"]
    result = perishopt.solve(instance, certify_range=(length / 6, length * 6))
    assert result.certificate["proved"], result.certificate
    assert result.certificate["bound"] == pytest.approx(result.objective, rel=1e-4)
    assert result.certificate["region"]["cycle_length"] == pytest.approx([length / 6, length * 6])


@pytest.mark.parametrize("bigm", [False, True])
def test_an_exported_model_starts_at_the_optimum(tmp_path, bigm):
    tables = shelf(extra_costs={"buying": "lot * if(lot >= 400, 9.5, 10)"})
    written = export(tables, [tmp_path / "a.nl", tmp_path / "a.gms"], bigm=bigm)
    assert written.objective == pytest.approx(300 + 800 + 9.5 * 1200, rel=1e-6)
    assert bool(written.integers) == bigm


def test_a_sweep_and_a_sensitivity_table_follow_the_square_root_law():
    table = perishopt.sweep(shelf(), {"stocks.shelf.holding": [1, 4]}, jobs=1)
    assert table["lot"].tolist() == pytest.approx([489.898, 244.949], rel=1e-5)
    changes = perishopt.sensitivity(shelf(), ["costs.order"], steps=[21], jobs=1)
    assert changes["objective_change"].tolist() == pytest.approx([0, 10], abs=1e-5)


@pytest.mark.slow
def test_a_report_and_a_contour_plot_are_drawn(tmp_path):
    result = perishopt.solve("substitution")
    result.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Phase apples_only" in page
    assert "[phases.both.rates]" in page
    assert result.plot_contour("berry_lot", "apple_lot").get_xlabel() == "berry lot"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vendor-buyer", "second-grade", "random-defects", "random-decay"])
def test_the_printed_equations_compile(name, tmp_path, needs):
    needs(shutil.which("pdflatex"), "LaTeX")
    (tmp_path / "model.tex").write_text(latex_document(perishopt.solve(name)), "utf-8")
    run = subprocess.run(["pdflatex", "-halt-on-error", "model.tex"], cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-800:]
