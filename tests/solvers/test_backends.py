"""Each back end on textbook problems, and the papers' optima by each route to Ipopt."""

import contextlib
import json
import math
import signal
import sys

import casadi as ca
import pyomo.environ as pyo
import pytest

import perishopt
from perishopt.solvers.backends import backend_named, catalogue, describe
from perishopt.solvers.backends.compact import Compact, OnCompact
from perishopt.solvers.backends.known import KNOWN
from perishopt.solvers.backends.pyomo_copy import pyomo_copy
from perishopt.solvers.errors import SolverUnavailable
from perishopt.solvers.local.attempt import Attempt
from perishopt.solvers.local.multistart import Multistart
from perishopt.solvers.translation.program import Program

PAPERS = [
    "epq-ramp",
    "log-gamma-ramp",
    "trade-credit-a",
    "trade-credit-b",
    "two-warehouse-a",
    "two-warehouse-b",
    "weibull3-a",
    "weibull3-b",
]
SOLVERS = [name for name in KNOWN if name != "idaes"]  # test_executables.py stands one in for IDAES's
HS71_OPTIMUM = 17.0140173


@pytest.fixture
def installed(needs):
    def check(name):
        needs(describe(name).available, name)
        return name

    return check


def hs71():
    """Problem 71 of Hock and Schittkowski, with a pinned variable and a free row for the back end to leave out."""
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.pinned = pyo.Var(bounds=(25, 25), initialize=25)
    model.objective = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    model.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] - model.pinned >= 0)
    model.sphere = pyo.Constraint(expr=sum(x[i] ** 2 for i in x) == 40)
    model.free = pyo.Constraint(expr=(-math.inf, x[0] * x[1], math.inf))
    return model


def compiled(model):
    program = Program(model)
    return program.subproblem(), program.point()


@pytest.mark.parametrize("name", [*SOLVERS, "perishopt.ipopt"])
def test_solves_a_textbook_problem_in_silence(name, installed, capfd):
    problem, start = compiled(hs71())
    attempt = backend_named(installed(name))(problem, start, 600)
    objective, violation = problem.judge(attempt.point)
    assert attempt.claim == "converged"
    assert objective == pytest.approx(HS71_OPTIMUM, rel=1e-7)
    assert violation < 1e-7
    assert attempt.iterations > 0
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", SOLVERS)
def test_maximises_over_whole_numbers_without_rows(name, installed):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0.1, 9), initialize=1)
    model.n = pyo.Var(domain=pyo.Integers, bounds=(0, 4), initialize=0)
    model.objective = pyo.Objective(expr=pyo.log(model.x) - model.x / 2 - (model.n - 2.4) ** 2, sense=pyo.maximize)
    outcome = Multistart(backend_named(installed(name)), starts=1).solve(compiled(model)[0])
    assert outcome.status == "optimal"
    assert -outcome.objective == pytest.approx(math.log(2) - 1 - 0.16, abs=1e-7)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "trust-constr"])  # which takes seconds to give up
def test_finds_a_problem_infeasible_in_silence(name, installed, capfd):
    model = hs71()
    model.pinned.bounds = (101, 101)  # on the sphere, the product is at most 10²
    assert Multistart(backend_named(installed(name))).solve(compiled(model)[0]).status == "infeasible"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("product", "status"), [(101, "infeasible"), (99, "failed")])
def test_a_solver_that_always_gives_up_does_not_decide_whether_a_problem_is_feasible(product, status):
    model = hs71()
    model.pinned.bounds = (product, product)
    assert Multistart(lambda _, start, __: Attempt("failed", start)).solve(compiled(model)[0]).status == status


@pytest.mark.parametrize("name", ["cyipopt", "pounce"])
def test_routes_to_ipopt_report_infeasibility_themselves(name, installed):
    model = hs71()
    model.pinned.bounds = (101, 101)
    assert backend_named(installed(name), kkt_check=False)(*compiled(model), math.inf).claim == "infeasible"


@pytest.mark.parametrize("name", ["cyipopt", "sleqp", "sqp", "slsqp", "trust-constr", "scip"])
def test_stops_when_there_is_no_time(name, installed):
    attempt = backend_named(installed(name), kkt_check=False)(*compiled(hs71()), 0.0)
    assert attempt.claim == "failed"
    assert "time" in attempt.message.lower()


@pytest.mark.parametrize("instance", PAPERS)
@pytest.mark.parametrize("name", ["cyipopt", pytest.param("pounce", marks=pytest.mark.slow)])
def test_routes_to_ipopt_give_the_papers_optima(name, instance, installed, reference):
    result = perishopt.solve(instance, solver=installed(name))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(reference[instance]["objective"], rel=1e-6)


@pytest.mark.parametrize("name", ["uno", "sleqp", "sqp", "slsqp", "trust-constr", "scip"])
def test_other_solvers_give_a_papers_optimum(name, installed, reference):
    result = perishopt.solve("weibull3-b", solver=installed(name))
    assert result.objective == pytest.approx(reference["weibull3-b"]["objective"], rel=1e-6)


@pytest.mark.parametrize("name", ["cyipopt", "pounce", "uno", "slsqp"])
def test_shadow_price_is_the_slope_of_the_eoq_cost(name, installed):
    data = {"demand": {"rate": 100}, "costs": {"order": 50, "holding": 2}, "limits": {"capacity": 40}}
    result = perishopt.solve(data, solver=installed(name))
    assert result.shadow_prices["capacity"] == pytest.approx(50 * 100 / 40**2 - 2 / 2, rel=1e-3)


def test_an_interrupt_that_a_solver_swallows_still_stops_the_run():
    def swallowing(compact, start, seconds):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return Attempt("failed", start)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    try:
        with pytest.raises(KeyboardInterrupt):
            OnCompact(swallowing)(*compiled(hs71()), math.inf)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)


def test_the_pyomo_copy_keeps_the_value_of_every_function_that_a_model_may_use():
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(bounds=(0.1, 0.9), initialize=0.3)
    y = model.y = pyo.Var(bounds=(0.1, 0.9), initialize=0.7)
    names = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh"
    bodies = [getattr(pyo, name)(x * y) for name in names.split()]
    bodies += [pyo.acosh(1 + x), abs(x - y), x**y, 2**x, x**2, x**-1.5, x**3, 1 / y, x / y, -x * y, 2 * x, x + x]
    model.rows = pyo.ConstraintList(rule=(body <= 100 for body in bodies))
    model.objective = pyo.Objective(expr=x * y)
    program = Program(model)
    copy = pyomo_copy(Compact(program.subproblem(scale_rows=False)), program.point())
    assert [pyo.value(row.body) for row in copy.row.values()] == pytest.approx([pyo.value(body) for body in bodies])


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("ipotp", "Did you mean 'ipopt'?"),
        ("", "Choose from: ipopt, cyipopt"),
        ("a\0b", "Choose from"),
        ("./nowhere/ipopt", "does not exist"),
        ("./", "is not an executable file"),
        ("highs", "nonlinear"),
        ("_mock_cbc", "no known solver"),
    ],
)
def test_a_bad_name_is_bad_input(name, advice, command):
    run = command("solve", "eoq", "--solver", name)
    assert (run.code, run.out) == (2, "")
    assert advice in run.err


def test_names_are_read_as_people_type_them():
    assert describe(" Trust_Constr").description == describe("trust-constr").description


def test_a_missing_extra_names_its_install_command(monkeypatch, command):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.delitem(sys.modules, "perishopt.solvers.backends.with_cyipopt", raising=False)
    with pytest.raises(SolverUnavailable, match=r"pip install '\.\[cyipopt\]'"):
        backend_named("cyipopt")
    (line,) = [line for line in command("solvers").out.splitlines() if line.startswith("cyipopt")]
    assert "not installed" in line and "coinor-libipopt-dev" in line


def test_the_list_has_a_version_or_a_command_for_each_solver(command):
    entries = json.loads(command("solvers", "--json").out)
    assert entries == [entry.to_dict() for entry in catalogue()]
    assert all(bool(entry["version"]) == entry["available"] != bool(entry["install"]) for entry in entries)
    assert entries[0]["name"] == "ipopt" and entries[0]["version"].startswith("Ipopt 3.")


class WithoutArguments:
    def available(self, exception_flag):
        return True

    def solve(self, model):
        return pyo.SolverFactory("perishopt.ipopt").solve(model)


class WithoutTimelimit(WithoutArguments):
    def solve(self, model, load_solutions=True):
        return pyo.SolverFactory("perishopt.ipopt").solve(model, load_solutions=load_solutions)


@pytest.mark.parametrize("time_limit", [None, 600])
@pytest.mark.parametrize("solver", [WithoutArguments, WithoutTimelimit])
def test_a_pyomo_solver_need_take_only_the_model(solver, time_limit, reference):
    pyo.SolverFactory.register("plain")(solver)
    try:
        result = perishopt.solve("eoq", solver="plain", time_limit=time_limit)
    finally:
        pyo.SolverFactory.unregister("plain")
    assert (result.status, result.objective) == ("optimal", pytest.approx(reference["eoq"]["objective"], rel=1e-6))


@pytest.fixture
def wheel_for_arm(monkeypatch):
    """CasADi's wheel for Linux on ARM has neither Bonmin nor SLEQP."""
    has = ca.has_nlpsol
    monkeypatch.setattr(ca, "has_nlpsol", lambda name: name not in ("bonmin", "sleqp") and has(name))


def test_a_solver_that_the_wheel_lacks_is_not_listed_as_installed(wheel_for_arm, command):
    (entry,) = [entry for entry in json.loads(command("solvers", "--json").out) if entry["name"] == "sleqp"]
    assert (entry["available"], entry["version"]) == (False, None)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["solve", "eoq", "--solver", "sleqp"], "lacks sleqp"),
        (["solve", "eoq", "--strategy", "bigm"], "--solver scip"),
        (["solve", "eoq", "--strategy", "hull", "--solver", "bonmin"], "--solver scip"),
        (["bench", "--strategy", "bigm"], "--solver scip"),
    ],
)
def test_a_solver_that_the_wheel_lacks_is_refused_at_once(arguments, advice, wheel_for_arm, command, empty_folder):
    run = command(*arguments)
    assert (run.code, run.out) == (2, "")
    assert advice in run.err


@pytest.mark.parametrize("name", ["uno", "sqp", "slsqp"])
@pytest.mark.parametrize("least", [20, 30])
def test_a_row_without_free_variables_is_settled_beforehand(name, least):
    model = hs71()
    model.constant = pyo.Constraint(expr=model.pinned >= least)
    problem, start = compiled(model)
    attempt = backend_named(name, kkt_check=False)(problem, start, 10.0)
    assert (attempt.claim == "infeasible") == (least > 25)
    assert least > 25 or problem.judge(attempt.point)[0] == pytest.approx(HS71_OPTIMUM)
