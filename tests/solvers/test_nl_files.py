"""Our NL files as AMPL's solver library reads them, against CasADi's values and derivatives of the same models."""

import io
import math
import random
import shutil
import subprocess
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn.plugins.nl_writer import NLWriter

import perishopt
from perishopt.instances import library
from perishopt.solvers.backends import backend_named, describe, kkt_check
from perishopt.solvers.backends.ampl.nl_file import NlFile
from perishopt.solvers.backends.compact import Compact
from perishopt.solvers.backends.configured import Configured
from perishopt.solvers.backends.derivatives import Derivatives
from perishopt.solvers.backends.known import KNOWN, KnownSolver
from perishopt.solvers.backends.pyomo_copy import pyomo_copy
from perishopt.solvers.local.ipopt import Ipopt
from perishopt.solvers.translation import writing
from perishopt.solvers.translation.expressions import Translator
from perishopt.solvers.translation.program import Program
from perishopt.solving import export

HEADERS = Path("/usr/include/ampl-netlib-solvers")
INSTANCES = [pytest.param(name, marks=() if name == "budget-binds" else pytest.mark.slow) for name in library.names()]


@pytest.fixture(scope="module")
def compare(needs, tmp_path_factory):
    """A function that holds the library's reading of a file to the model written there, near its present values."""
    needs(HEADERS.is_dir() and shutil.which("cc"), "libamplsolver-dev or a C compiler")
    reader, source = tmp_path_factory.mktemp("asl") / "reader", Path(__file__).with_name("asl_reader.c")
    subprocess.run(["cc", f"-I{HEADERS}", source, "-lamplsolver", "-lm", "-ldl", "-o", reader], check=True)

    def check(model, path):
        order = NLWriter().write(model, io.StringIO(), linear_presolve=False, scale_model=False)
        rng = np.random.default_rng(0)
        point = [inside(variable, rng) for variable in order.variables]
        direction, multipliers = rng.uniform(0.5, 1.5, len(point)), rng.uniform(0.5, 1.5, len(order.constraints))
        numbers = " ".join(map(str, [*point, *direction, *multipliers]))
        ran = subprocess.run([reader, path], input=numbers, capture_output=True, text=True)
        assert ran.returncode == 0, ran.stdout + ran.stderr
        expected = by_casadi(order, point, direction, multipliers)
        for line, (what, values) in zip(ran.stdout.splitlines(), expected.items(), strict=True):
            allowed = 1e-9 * np.abs(values).max(initial=1.0)
            np.testing.assert_allclose(np.array(line.split(), float), values, 1e-9, allowed, False, err_msg=what)

    return check


def inside(variable, rng):
    """A value near the variable's own but off its bounds, where a slope may be infinite."""
    level = variable.value or 0.0
    low = level - 0.1 * abs(level) if variable.lb is None else variable.lb
    high = level + 0.1 * abs(level) if variable.ub is None else variable.ub
    return level + 0.01 * (rng.uniform(max(low, level - 1), min(high, level + 1)) - level)


def by_casadi(order, point, direction, multipliers):
    translate = Translator(fold=True)
    x = ca.vcat([translate(variable, variable) for variable in order.variables])
    f = translate(order.objectives[0].expr, order.objectives[0])
    rows = [translate(row.body, row) - (row.lb if row.has_lb() else row.ub) for row in order.constraints]
    g = ca.vcat([ca.SX(0, 1), *rows])
    for variable, symbol in translate.variables[len(point) :]:  # those that cancel, and so have no column
        f, g = ca.substitute([f, g], [symbol], [ca.SX(variable.value)])
    lagrangian = f + ca.dot(ca.DM(multipliers), g)
    outputs = {
        "objective": f,
        "constraints": g,
        "gradient": ca.gradient(f, x),
        "Jacobian": ca.jacobian(g, x) @ direction,
        "Hessian": ca.gradient(ca.dot(ca.gradient(lagrangian, x), direction), x),
    }
    values = ca.Function("reference", [x], list(outputs.values()))(point)
    return {what: numbers.full().ravel() for what, numbers in zip(outputs, values, strict=True)}


@pytest.mark.parametrize("name", INSTANCES)
@pytest.mark.slow
def test_the_file_of_each_case_that_a_solver_gets(name, compare, monkeypatch, tmp_path):
    solved = {}

    def recording(problem, start, seconds):
        attempt = Ipopt()(problem, start, seconds)
        solved.setdefault(id(problem), (Compact(problem), np.clip(attempt.point, problem.lower, problem.upper)))
        return attempt

    monkeypatch.setitem(KNOWN, "recording", KnownSolver("Ipopt", lambda *_: Configured(recording), lambda: "1"))
    monkeypatch.setattr(kkt_check, "KKTChecked", lambda backend: backend)
    assert perishopt.solve(name, solver="recording").status == "optimal"
    cases = [(compact, point[compact.free]) for compact, point in solved.values() if compact.free.any()]
    horizon = perishopt.load(name).horizon
    assert bool(cases) != bool(horizon and horizon.step)  # with a step, a shortest path leaves nothing to a solver
    for compact, point in cases:
        model = pyomo_copy(compact, point)
        assert pyo.value(model.objective) == pytest.approx(Derivatives(compact).objective(point), rel=1e-9)
        if write_nl(model, tmp_path / "case.nl"):
            compare(model, tmp_path / "case.nl")
            assert (tmp_path / "case.nl").stat().st_size < 5e6


@pytest.mark.parametrize(
    ("name", "bigm"),
    [
        pytest.param(*each.values, bigm, marks=each.marks)
        for each in INSTANCES
        for bigm in (False, True)
        if not (bigm and each.values[0] in library.CALENDAR_INSTANCES)
    ],
)
@pytest.mark.slow
def test_an_exported_file(name, bigm, compare, monkeypatch, tmp_path):
    models, write = [], writing.write_nl
    monkeypatch.setattr(writing, "write_nl", lambda model, *files: models.append(model) or write(model, *files))
    export(name, [tmp_path / "model.nl"], bigm=bigm)
    compare(*models, tmp_path / "model.nl")


def write_nl(model, path):
    nl_file = NlFile(model)
    path.write_bytes(b"".join(nl_file.parts()))
    return nl_file.columns


def copy_of(model):
    program = Program(model)
    return pyomo_copy(Compact(program.subproblem()), program.point())


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions_that_share_their_parts(seed, compare, tmp_path):
    draw, model = random.Random(seed), pyo.ConcreteModel()
    model.x = pyo.Var(range(4), bounds=(0, 2), initialize=lambda *_: draw.uniform(0.3, 1))
    parts = list(model.x.values())
    for _ in range(25):
        a, b, c = draw.choice(parts[-6:]), draw.choice(parts), draw.uniform(0.3, 1.2)
        parts.append(draw.choice([a + b, a - c * b, a * b, -a, c * a, a + c, a**2, pyo.sin(a), a / (1 + b**2)]))
    model.objective = pyo.Objective(expr=parts[-1] + pyo.exp(model.x[0]))
    model.rows = pyo.ConstraintList(rule=(part <= 10 for part in draw.sample(parts, 4)))
    copy = copy_of(model)
    write_nl(copy, tmp_path / "random.nl")
    compare(copy, tmp_path / "random.nl")


def newton_root():
    """The x whose square root, by 40 of Newton's steps, is 1.5. Written out, the steps have 2⁴⁰ terms."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(1, 4), initialize=3)
    root = model.x
    for _ in range(40):
        root = (root + model.x / root) / 2
    model.objective = pyo.Objective(expr=(root - 1.5) ** 2)
    return model


@pytest.mark.slow
def test_a_recursion_gives_a_small_file(compare, tmp_path):
    copy = copy_of(newton_root())
    assert pyo.value(copy.objective) == pytest.approx((math.sqrt(3) - 1.5) ** 2)
    write_nl(copy, tmp_path / "recursion.nl")
    assert (tmp_path / "recursion.nl").stat().st_size < 1e6
    compare(copy, tmp_path / "recursion.nl")


def test_a_recursion_is_solved_through_its_file(needs):
    needs(describe("pounce").available, "pounce-solver")
    program = Program(newton_root())
    attempt = backend_named("pounce")(program.subproblem(), program.point(), math.inf)
    assert (attempt.claim, attempt.point[0]) == ("converged", pytest.approx(2.25, rel=1e-6))
