"""`perishopt.ipopt` on Pyomo models that have nothing to do with inventory."""

import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.opt import TerminationCondition as End
from small_nlps import SUFFIXES, bowl, ending, hs71, optimum, solve

from perishopt.solvers.errors import UnsupportedModel

SENSES = pytest.mark.parametrize("sense", [1, -1], ids=["minimise", "maximise"])
CIRCULAR = ("sin", "cos", "tan", "asin", "acos", "atan")


@SENSES
def test_hock_schittkowski_71(sense):
    model = hs71(sense)
    assert optimum(model) == pytest.approx(sense * 17.0140173, abs=5e-8)
    assert [model.x[i].value for i in model.x] == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)
    assert model.dual[model.product] == pytest.approx(sense * 0.5522937, abs=1e-6)
    assert model.dual[model.squares] == pytest.approx(sense * -0.1614686, abs=1e-6)
    assert model.ipopt_zL_out[model.x[0]] == pytest.approx(sense * 1.0878712, abs=1e-6)


@SENSES
def test_a_multiplier_is_the_change_in_the_objective_per_unit_of_its_bound(sense):
    model = hs71(sense)
    optimum(model)
    for name, level, multiplier in (
        ("product", 25, model.dual[model.product]),
        ("squares", 40, model.dual[model.squares]),
        ("lowest", 1, model.ipopt_zL_out[model.x[0]]),
    ):
        above, below = (optimum(hs71(sense, **{name: level + step})) for step in (1e-3, -1e-3))
        assert multiplier == pytest.approx((above - below) / 2e-3, abs=1e-4)


@SENSES
def test_duals_equal_those_from_pyomos_own_ipopt_interface(sense, needs):
    executable = shutil.which("ipopt") or shutil.which("pounce", path=Path(sys.executable).parent)
    needs(executable, "an Ipopt executable or pounce-solver")
    ours, theirs = hs71(sense), hs71(sense)
    solve(ours)
    pyo.SolverFactory("ipopt", executable=executable).solve(theirs)
    for name in ("product", "squares"):
        assert ours.dual[ours.component(name)] == pytest.approx(theirs.dual[theirs.component(name)], abs=1e-5)


@SENSES
@pytest.mark.parametrize(("low", "high", "x", "dual"), [(-1, 1, 1, -4), (4, 9, 4, 2), (0, 5, 3, 0)])
def test_ranged_constraints_and_bounds(sense, low, high, x, dual):
    ranged, bounded = bowl(sense), bowl(sense)
    ranged.range = pyo.Constraint(expr=(low, ranged.x, high))
    bounded.x.bounds = (low, high)
    assert optimum(ranged) == pytest.approx(optimum(bounded), abs=1e-7)
    assert (ranged.x.value, ranged.dual[ranged.range]) == pytest.approx((x, sense * dual), abs=1e-6)
    assert bounded.ipopt_zL_out[bounded.x] == pytest.approx(sense * max(dual, 0), abs=1e-6)
    assert bounded.ipopt_zU_out[bounded.x] == pytest.approx(sense * min(dual, 0), abs=1e-6)


def test_each_solve_sees_the_model_as_it_is_then():
    model, solver = bowl(), pyo.SolverFactory("perishopt.ipopt")
    model.top = pyo.Param(initialize=1, mutable=True)
    model.total = pyo.Expression(expr=model.x + model.y)
    model.cap = pyo.Constraint(expr=model.total <= model.top)

    def point():
        solver.solve(model)
        return pytest.approx((model.x.value, model.y.value), abs=1e-6)

    assert point() == (1, 0)
    model.top = 3
    assert point() == (2, 1)
    model.y.fix(2.5)
    assert point() == (0.5, 2.5)
    model.total.expr = 2 * model.x + model.y
    assert point() == (0.25, 2.5)
    model.y.unfix()
    model.cap.deactivate()
    assert point() == (3, 2)
    assert model.cap not in model.dual


@pytest.mark.parametrize("constant", ["parameter", "fixed variable"])
@pytest.mark.parametrize(
    ("level", "term", "x"),
    [
        (0, lambda x, p: pyo.sqrt(p) * x + p**0.5, 3),
        (1, lambda x, p: (x - 1) ** p, 2.5),
        (2, lambda x, p: (x - 1) ** p, 2),
        (2, lambda x, p: pyo.Expr_if(p >= 1, x**2, x), 1.5),
        (2.5, lambda x, p: pyo.floor(p) * x, 2),
    ],
)
def test_constants_need_no_derivative(constant, level, term, x):
    model = bowl()
    model.p = pyo.Param(initialize=level, mutable=True) if constant == "parameter" else pyo.Var(initialize=level)
    if constant != "parameter":
        model.p.fix()
    model.objective.expr += term(model.x, model.p)
    optimum(model)
    assert model.x.value == pytest.approx(x, abs=1e-6)


@pytest.mark.parametrize("name", ["exp", "log", "log10", "sqrt", *CIRCULAR, *(f"{name}h" for name in CIRCULAR)])
def test_every_smooth_function(name):
    root = 1.5 if name == "acosh" else 0.5
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=root + 0.1)
    model.equation = pyo.Constraint(expr=getattr(pyo, name)(model.x) == getattr(math, name)(root))
    assert ending(model) == End.optimal
    assert model.x.value == pytest.approx(root, abs=1e-7)


def test_constraints_on_fixed_variables_do_not_use_up_degrees_of_freedom():
    model = bowl()
    model.x.fix(1)
    model.settled = pyo.Constraint([1, 2, 3], rule=lambda m, k: k * m.x == k)
    assert optimum(model) == pytest.approx(4)
    model.y.fix(2)
    assert optimum(model) == 4
    model.x.fix(2)
    assert ending(model) == End.infeasible


def test_scaling_factors_change_neither_solution_nor_multipliers():
    plain, scaled = hs71(), hs71()
    scaled.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    scaled.scaling_factor.update([(scaled.x, 4), (scaled.objective, 10), (scaled.product, 0.1), (scaled.squares, 3)])
    assert optimum(scaled) == pytest.approx(optimum(plain))
    for name in SUFFIXES:
        found, expected = ({c.name: v for c, v in m.component(name).items()} for m in (scaled, plain))
        assert found == pytest.approx(expected, abs=1e-6)


def test_a_discretised_differential_equation():
    model = pyo.ConcreteModel()
    model.t = ContinuousSet(bounds=(0, 1))
    model.z = pyo.Var(model.t)
    model.slope = DerivativeVar(model.z)
    model.ode = pyo.Constraint(model.t, rule=lambda m, t: m.slope[t] == -m.z[t])
    model.z[0].fix(1)
    with pytest.raises(UnsupportedModel, match="Discretise"):
        solve(model)
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=5)
    solve(model)
    assert model.z[1].value == pytest.approx(math.exp(-1), abs=1e-6)


def test_a_block_alone_and_a_very_deep_expression():
    model = bowl()
    model.part = pyo.Block()
    deep = model.x
    for _ in range(3000):
        deep = (deep + 1e-3) * 1.0000001
    model.part.objective = pyo.Objective(expr=deep**2)
    assert optimum(model.part) == pytest.approx(0, abs=1e-12)
    assert (model.x.value, model.y.value) == pytest.approx((-3, 1), abs=1e-3)


@pytest.mark.parametrize(
    ("change", "arguments", "expected"),
    [
        (lambda m: m.add_component("c", pyo.Constraint(expr=m.x[0] + m.x[1] >= 11)), {}, End.infeasible),
        (lambda m: m.x[0].setlb(6), {}, End.infeasible),
        (lambda m: m.objective.set_value(pyo.log(m.x[0] - 9)), {}, End.error),
        (lambda m: None, {"options": {"max_iter": 1}}, End.maxIterations),
        (lambda m: None, {"options": {"max_iter": "1", "halt_on_ampl_error": "yes"}}, End.maxIterations),
        (lambda m: None, {"options": {"max_iter": np.int64(1)}}, End.maxIterations),
        (lambda m: None, {"options_string": "tol=1e-6 max_iter=1"}, End.maxIterations),
        (lambda m: None, {"timelimit": 0}, End.maxTimeLimit),
        (lambda m: None, {"options": {"max_cpu_time": 1e-12}}, End.maxTimeLimit),
        (lambda m: None, {"timelimit": 600}, End.optimal),
    ],
)
def test_termination_conditions(change, arguments, expected):
    model = hs71()
    change(model)
    results = solve(model, **arguments)
    assert results.solver.termination_condition == expected
    assert pyo.check_optimal_termination(results) == (expected == End.optimal)


def test_an_unbounded_problem():
    model = bowl()
    model.objective.expr = model.x
    assert ending(model) == End.unbounded


def test_options_of_the_solver_last_and_those_of_a_call_do_not():
    solver = pyo.SolverFactory("perishopt.ipopt")
    solver.options["max_iter"] = 1
    assert solver.solve(hs71(), options={"max_iter": 100}).solver.termination_condition == End.optimal
    assert solver.solve(hs71()).solver.termination_condition == End.maxIterations
    with pytest.raises(ValueError, match="max_itre"):
        solver.solve(hs71(), options={"max_itre": 1})


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        *(("warm_start_init_point", wrong) for wrong in (True, np.True_, 1, "maybe", ["yes"])),
        *(("tol", wrong) for wrong in (True, "small", [1e-6], {}, math.nan, 1j, -1)),
        *(("max_iter", wrong) for wrong in (False, "many", 1.5, "1.5", 10**30, math.inf, Path("x"))),
    ],
)
def test_a_wrong_setting_is_refused_by_the_name_of_its_option(name, setting):
    with pytest.raises(ValueError, match=f"Ipopt refused an option: {name} "):
        solve(hs71(), options={"mu_init": 0.1, name: setting})


@pytest.mark.parametrize(("total", "expected"), [(6, End.optimal), (7, End.infeasible)])
def test_more_equalities_than_variables(total, expected):
    """Three rows say x + y = 2, which leaves the objective something to choose."""
    model = bowl()
    sides = {1: 2, 2: 4, 3: total}
    model.rows = pyo.Constraint(sides, rule=lambda m, k: k * (m.x + m.y) == sides[k])
    model.objective.expr = (model.x - 3) ** 2 + (model.y - 1) ** 2
    assert ending(model) == expected
    assert expected == End.infeasible or (model.x.value, model.y.value) == pytest.approx((2, 0), abs=1e-6)


def test_loading_can_wait():
    model = hs71()
    results = solve(model, load_solutions=False)
    assert (model.x[1].value, len(model.dual)) == (5, 0)
    model.solutions.load_from(results)
    assert (model.x[1].value, model.dual[model.product]) == pytest.approx((4.7429996, 0.5522937), abs=1e-6)


@SENSES
def test_a_warm_start_from_the_multipliers(sense):
    model = hs71(sense)
    solve(model)
    model.dual.direction = pyo.Suffix.IMPORT_EXPORT
    for side in "LU":
        model.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
        model.component(f"ipopt_z{side}_in").update(model.component(f"ipopt_z{side}_out"))
    pushes = {f"warm_start_{name}_push": 1e-9 for name in ("bound", "mult_bound", "slack_bound")}
    options = pushes | {"warm_start_init_point": "yes", "mu_init": 1e-9, "tol": 1e-6, "max_iter": 0}
    assert ending(model, options=options) == End.optimal


def test_output_only_on_request(capfd, tmp_path):
    solve(hs71(), logfile=tmp_path / "ipopt.log")
    assert capfd.readouterr() == ("", "")
    assert "Optimal Solution Found" in (tmp_path / "ipopt.log").read_text()
    solve(hs71(), tee=True)
    assert "Optimal Solution Found" in capfd.readouterr().out


def add_term(term):
    return lambda m: m.objective.set_value(m.objective.expr + term(m))


def attach(model, component):
    model.extra = component
    return component


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (add_term(lambda m: pyo.floor(m.x)), r"'objective' contains `floor\(x\)`"),
        (add_term(lambda m: pyo.Expr_if(m.x >= 1, m.x, 0)), "'objective' contains"),
        (add_term(lambda m: attach(m, pyo.ExternalFunction(math.erf))(m.x)), "'objective' contains `extra"),
        (add_term(lambda m: attach(m, pyo.Param(mutable=True)) * m.x), "'extra', which has no value"),
        (add_term(lambda m: attach(m, pyo.Var(domain=pyo.Binary))), "'extra' is discrete"),
        (lambda m: attach(m, pyo.Objective(expr=m.x)), "2 active objectives"),
        (lambda m: attach(m, Disjunction(expr=[[m.x <= 0], [m.x >= 4]])), "gdp.fix_disjuncts"),
        (lambda m: attach(m, Complementarity(expr=complements(m.x >= 0, m.y >= 0))), "Complementarity 'extra'"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(change, message):
    model = bowl()
    change(model)
    with pytest.raises(UnsupportedModel, match=message):
        solve(model)


@pytest.mark.parametrize("imports", ["perishopt, pyomo.opt", "pyomo.opt, perishopt"])
def test_the_solver_is_registered_in_either_order_of_imports(imports):
    code = f"import {imports}; assert 'perishopt.ipopt' in pyomo.opt.SolverFactory"
    subprocess.run([sys.executable, "-c", code], check=True)
