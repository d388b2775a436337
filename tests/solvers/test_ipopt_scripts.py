"""What scripts written for `SolverFactory("ipopt")` do with `perishopt.ipopt`."""

import pickle
import re
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.opt import SolverResults
from pyomo.opt import TerminationCondition as End
from small_nlps import SUFFIXES, bowl, ending, hs71, optimum, solve

import perishopt  # noqa: F401  registers the solver


@pytest.fixture
def solver():
    return pyo.SolverFactory("perishopt.ipopt")


def test_the_version_is_that_in_ipopts_own_log(solver, capfd):
    solver.solve(hs71(), tee=True)
    major, minor, patch, _ = solver.version()
    assert f"Ipopt version {major}.{minor}.{patch}," in capfd.readouterr().out


def test_what_scripts_ask_of_a_solver(solver):
    assert solver and solver.available() and solver.license_is_valid() and not solver.warm_start_capable()
    assert solver.has_capability("quadratic_constraint") and not solver.has_capability("integer")
    assert solver.has_linear_solver("mumps") and not solver.has_linear_solver("ma27")
    with pytest.raises(ValueError, match=r"'ma27'\. Use 'mumps'"):
        solver.solve(hs71(), options={"linear_solver": "ma27"})


@pytest.mark.parametrize(
    "options",
    ["tol=1e-6 max_iter=1", "'tol=1e-6 max_iter=1'", {"OF_max_iter": 1}, {"maxit": 1, "wantsol": 1, "tol": None}],
)
def test_set_options(solver, options):
    solver.set_options(options)
    results = solver.solve(hs71())
    assert (results.solver.termination_condition, results.solver.iterations) == (End.maxIterations, 1)


def test_an_options_file_is_read_if_named_and_else_named_in_a_warning(empty_folder):
    Path("ipopt.opt").write_text("max_iter 1\n")
    assert ending(hs71(), options={"option_file_name": Path("ipopt.opt")}) == End.maxIterations
    with pytest.warns(UserWarning, match=r"ipopt\.opt"):
        assert ending(hs71()) == End.optimal


def test_user_scaling_applies_the_factors_and_no_others(capfd):
    model = bowl()
    model.objective.expr *= 1e4
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.objective] = 3
    assert ending(model, tee=True, options={"nlp_scaling_method": "user-scaling", "max_iter": 0}) == End.maxIterations
    assert re.search(r"Objective\.+: +(\S+)", capfd.readouterr().out)[1] == f"{3 * 5e4:.16e}"
    assert optimum(model, options={"nlp_scaling_method": "user-scaling"}) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("suffixes", [["dual", "ipopt_zL_out"], [".*"]])
@pytest.mark.parametrize("load", [True, False])
def test_a_solution_is_stored_with_the_suffixes_asked_for(suffixes, load):
    model = hs71()
    for name in SUFFIXES:
        model.del_component(name)
    results = solve(model, suffixes=suffixes, load_solutions=load)
    if load:
        model.solutions.store_to(results)
        assert results.solution(0).objective["objective"]["Value"] == pytest.approx(17.0140173)
    assert results.solution(0).constraint["product"]["Dual"] == pytest.approx(0.5522937, abs=1e-6)
    assert results.solution(0).variable["x[0]"]["ipopt_zL_out"] == pytest.approx(1.0878712, abs=1e-6)


def test_a_stored_solution_goes_through_a_file_into_another_model(tmp_path):
    model, other, results = hs71(), hs71(), SolverResults()
    written = solve(model)
    pickle.loads(pickle.dumps(model.clone())).solutions.store_to(written)
    written.write(filename=str(tmp_path / "results.json"), format="json")
    results.read(filename=str(tmp_path / "results.json"), format="json")
    results.solution(0)._cuid = False
    other.solutions.load_from(results)
    assert (other.x[1].value, other.dual[other.product]) == pytest.approx((4.7429996, 0.5522937), abs=1e-6)


def test_a_variable_that_was_not_solved_for_is_stale():
    model = bowl()
    model.unused = pyo.Var(initialize=1)
    solve(model)
    assert (model.x.stale, model.unused.stale) == (False, True)


def test_timing_is_reported(capfd):
    solve(hs71(), report_timing=True)
    assert re.findall(r"\d\.\d\d seconds required for (\w+)", capfd.readouterr().out) == [
        "presolve",
        "solver",
        "postsolve",
    ]


def test_arguments_about_files_are_taken_and_others_refused():
    assert (
        ending(hs71(), keepfiles=False, io_options={}, file_determinism=0, symbolic_solver_labels=True) == End.optimal
    )
    with pytest.warns(UserWarning, match=r"mine\.sol"):
        solve(hs71(), solnfile="mine.sol")
    with pytest.warns(UserWarning, match="bin/ipopt"):
        pyo.SolverFactory("perishopt.ipopt", executable="bin/ipopt")
    with pytest.raises(TypeError, match="time_limt"):
        solve(hs71(), time_limt=1)


def test_through_a_solver_manager(solver):
    model = hs71()
    pyo.SolverManagerFactory("serial").solve(model, opt=solver, suffixes=["dual"])
    assert pyo.value(model.objective) == pytest.approx(17.0140173)
