"""The user's options reach each kind of solver, or are refused; and a solver can be a Python function."""

import json
import math
import os

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint, minimize
from test_backends import HS71_OPTIMUM, compiled, hs71

import perishopt
from perishopt.benchmarking import Answer
from perishopt.solvers.backends import backend_named, configure, describe
from perishopt.solvers.errors import SolverUnavailable

posix = pytest.mark.skipif(os.name != "posix", reason="the stand-in solvers are shell scripts")
LIMITS = {"uno": "max_iterations", "slsqp": "maxiter", "trust-constr": "maxiter"}
SOLVERS = ["ipopt", "cyipopt", "pounce", "uno", "sleqp", "sqp", "slsqp", "trust-constr", "perishopt.ipopt"]


@pytest.mark.parametrize("name", SOLVERS)
def test_an_iteration_limit_overrides_ours(name, needs):
    needs(describe(name).available, name)
    key = LIMITS.get(name, "max_iter")
    configured = configure(name, {key: 2})
    attempt = configured.backend(*compiled(hs71()), math.inf)
    assert (attempt.claim, attempt.iterations, configured.options[key]) == ("failed", 2, 2)


@pytest.mark.parametrize("name", [*SOLVERS, "scip"])
@pytest.mark.parametrize("wrong", ["name", "type"])
def test_an_option_that_a_solver_would_ignore_or_trip_over_is_refused(name, wrong, needs, capfd):
    needs(describe(name).available, name)
    key = "no_such_option" if wrong == "name" else (LIMITS | {"scip": "limits/gap"}).get(name, "max_iter")
    with pytest.raises(SolverUnavailable, match=r"^options: "):
        configure(name, {key: "many"})
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("options", ["tol=1", {"a b": 1}, {"tol": math.nan}, {"tol": "1\nmax_iter 0"}, {"tol": None}])
def test_options_are_plain_values_under_plain_names(options):
    with pytest.raises(SolverUnavailable, match=r"^options: "):
        perishopt.solve("eoq", options=options)


def test_loose_options_cannot_make_a_wrong_policy_optimal(command, reference):
    loose = [f"--option={name}=1e3" for name in ("tol", "dual_inf_tol", "compl_inf_tol", "constr_viol_tol")]
    run = command("solve", "weibull3-b", *loose, "--json")
    assert (run.code, json.loads(run.out)["status"]) == (1, "failed")
    run = command("solve", "eoq", "--option", "mu_strategy=adaptive", "--option", "print_level=5", "--json")
    assert json.loads(run.out)["objective"] == pytest.approx(reference["eoq"]["objective"], rel=1e-6)
    assert "EXIT: Optimal Solution Found" in run.err
    assert "strategy `enumerate`" in command("solve", "eoq", "--strategy", "bigm", "--option", "tol=1e-4").err


@posix
@pytest.mark.parametrize(
    ("version", "variable", "is_read"),
    [
        ("Ipopt 3.14.19", "ipopt_options", True),
        ("", "ipopt_options", True),
        ("Other 1.0", "mine_options", True),
        ("Other 1.0", "other_options", True),
        ("Other 1.0", "ipopt_options", False),
    ],
)
def test_our_options_file_leaves_out_what_the_user_has_set(version, variable, is_read, tmp_path, monkeypatch):
    program, seen = tmp_path / "mine", tmp_path / "seen"
    program.write_text(f'#!/bin/sh\necho "{version}"\n[ "$1" = -v ] || {{ echo "$@"; cat ipopt.opt; }} > {seen}\n')
    program.chmod(0o755)
    monkeypatch.setenv(variable, "maxit = 1 mu_init 0.5")
    configured = configure(program, {"tol": 1e-3, "OF_acceptable_iter": 9})
    configured.backend(*compiled(hs71()), math.inf)
    command_line, *lines = seen.read_text().splitlines()
    in_file = dict(line.split() for line in lines)
    assert command_line == "problem.nl -AMPL tol=0.001" and "tol" not in in_file and in_file["acceptable_iter"] == "9"
    assert in_file.keys() & {"max_iter", "mu_init"} == (set() if is_read else {"max_iter", "mu_init"})
    assert (configured.options["tol"], configured.options["mu_init"]) == (1e-3, 0.5 if is_read else 1e-3)


def with_scipy(problem, maxiter=100):
    rows = NonlinearConstraint(
        problem.constraints, problem.row_lower, problem.row_upper, lambda x: problem.jacobian(x).toarray()
    )
    bounds, options = Bounds(problem.lower, problem.upper), {"ftol": 1e-12, "maxiter": maxiter}
    rows = [rows] if len(problem.row_lower) else []
    found = minimize(
        problem.objective, problem.start, jac=problem.gradient, bounds=bounds, constraints=rows, options=options
    )
    return Answer(found.x, "converged" if found.success else "failed", found.nit, f"{found.nfev} {found.njev}")


@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_a_function_is_a_solver_whose_evaluations_are_counted(reference):
    problem, start = compiled(hs71())
    attempt = backend_named(with_scipy)(problem, start, math.inf)
    assert problem.judge(attempt.point)[0] == pytest.approx(HS71_OPTIMUM, rel=1e-7)
    assert attempt.evaluations == (*map(int, attempt.message.split()), 0)
    assert backend_named(with_scipy, {"maxiter": 1})(problem, start, math.inf).claim == "failed"
    result = perishopt.solve("weibull3-b", solver=with_scipy)
    assert result.objective == pytest.approx(reference["weibull3-b"]["objective"], rel=1e-6)


def test_a_function_gets_derivatives_that_agree_with_differences():
    def differences(function, x):
        return np.array([(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]).T

    def check(problem):
        x, multipliers = problem.start, np.array([0.7, -1.3])
        assert problem.gradient(x) == pytest.approx(differences(problem.objective, x), abs=1e-6)
        assert problem.jacobian(x).toarray() == pytest.approx(differences(problem.constraints, x), abs=1e-6)
        second = differences(lambda x: 2 * problem.gradient(x) + multipliers @ problem.jacobian(x), x)
        assert problem.hessian(x, multipliers, 2).toarray() == pytest.approx(second, abs=1e-6)
        return list(x)

    assert backend_named(check, kkt_check=False)(*compiled(hs71()), math.inf).claim == "converged"


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda: None, None, "must take the problem"),
        (lambda problem: problem.start, {"tol": 1}, "unexpected keyword argument 'tol'"),
        (lambda problem: None, None, r"must have the shape \(4,\)"),
        (lambda problem: Answer(problem.start, "optimal"), None, "claim is one of converged"),
    ],
)
def test_a_function_of_the_wrong_kind_is_refused(function, options, message):
    with pytest.raises(SolverUnavailable, match=message):
        backend_named(function, options)(*compiled(hs71()), math.inf)
