"""Exported files, read by programs that share nothing with the writer."""

import json
import math
import re
import subprocess
from pathlib import Path

import casadi as ca
import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap
from reference import BUILT_IN, FORMULAS

import perishopt
from perishopt.engine.standalone.exporting import export
from perishopt.solvers.backends.locate import find_executable
from perishopt.solvers.translation import writing


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def solve_outside(needs):
    """Solve an .nl file with pounce, from a start moved off our solution. Returns the values by name."""
    pounce = find_executable("pounce")
    needs(pounce, "pounce-solver")

    def solve(stem):
        lines = Path(f"{stem}.nl").read_text().splitlines()
        first = next(number for number, line in enumerate(lines) if re.match(r"x\d", line)) + 1
        for number in range(first, first + int(lines[first - 1][1:].split()[0])):
            column, level = lines[number].split()[:2]
            lines[number] = f"{column} {0.8 * float(level)}"
        Path("moved.nl").write_text("\n".join(lines) + "\n")
        log = subprocess.run([pounce, "moved.nl", "-AMPL"], capture_output=True, text=True, check=True).stdout
        assert "Optimal Solution Found" in log
        names = Path(f"{stem}.col").read_text().split()
        levels = Path("moved.sol").read_text().split("objno")[0].split()[-len(names) :]
        objective = float(re.search(r"Objective\.+: +\S+ +(\S+)", log)[1])
        return dict(zip(names, map(float, levels), strict=True)) | {"objective": abs(objective)}

    return solve


@pytest.mark.parametrize(
    "name", ["weibull3-a", "two-warehouse-b", "epq-ramp", "trade-credit-a", "singular-hazard", "capacity-binds"]
)
def test_an_outside_solver_gives_our_objective_and_policy(name, command, solve_outside, reference):
    assert command("export", name, "model.nl").code == 0
    found = solve_outside("model")
    assert found["objective"] == pytest.approx(reference[name]["objective"], rel=1e-6)
    for key in ("stockout", "cycle_length", "order_quantity"):
        assert found[key] == pytest.approx(reference[name][key], rel=1e-4)


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.slow
def test_an_outside_solver_solves_a_formula_model(name, solve_outside):
    export(name, ["model.nl"])
    found = solve_outside("model")
    assert found["objective"] == pytest.approx(FORMULAS[name]["objective"], rel=2e-6)
    assert found["order_quantity"] == pytest.approx(FORMULAS[name]["quantities"]["order_quantity"], rel=1e-3)


def test_each_case_by_number_and_by_name(solve_outside):
    for number, row in enumerate(perishopt.solve("weibull3-a").to_dict()["cases"], 1):
        written = export("weibull3-a", ["model.nl"], case=row["case"].upper() if number == 1 else number)
        assert written.case == row["case"]
        assert solve_outside("model")["objective"] == pytest.approx(row["objective"], rel=1e-6)


@pytest.mark.parametrize("name", ["weibull3-a", "credit-eoq", "quantity-discount", "order-linked-credit"])
@pytest.mark.slow
def test_bonmin_finds_the_best_case_of_the_big_m_model(name):
    written = export(name, ["model.nl"], bigm=True)
    # CasADi's reader stops at the comments that hold the names.
    Path("plain.nl").write_text(re.sub(r"\t#.*", "", Path("model.nl").read_text()))
    read = ca.NlpBuilder()
    read.import_nl("plain.nl")
    assert sum(read.discrete) == written.integers > 0
    nlp = {"x": ca.vcat(read.x), "f": read.f, "g": ca.vcat(read.g)}
    exact = {"bound_relax_factor": 0, "integer_tolerance": 1e-9}  # a big M magnifies what these let pass
    solver = ca.nlpsol("minlp", "bonmin", nlp, {"discrete": read.discrete, "bonmin": exact})
    start = [0.5 if whole else 0.8 * level for whole, level in zip(read.discrete, read.x_init, strict=True)]
    found = solver(x0=start, lbx=read.x_lb, ubx=read.x_ub, lbg=read.g_lb, ubg=read.g_ub)
    assert float(found["f"]) == pytest.approx((BUILT_IN | FORMULAS)[name]["objective"], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "bigm"),
    [
        *((name, True) for name in ("two-warehouse-a", "cash-discount", "markdown")),
        *((name, False) for name in ("trade-credit-b", "epq-per-cycle", "fresh-display", "discounted")),
    ],
)
@pytest.mark.slow
def test_gams_equations_hold_at_our_objective(name, bigm):
    """GAMS is not free, so the equations are read as arithmetic."""
    written, reference = export(name, ["model.gms"], bigm=bigm), BUILT_IN | FORMULAS
    text = Path("model.gms").read_text()
    levels = {variable: float(level) for variable, level in re.findall(r"(?m)^(\w+)\.l = (.+);", text)}
    equations = re.findall(r"(?ms)^(\w+)\.\. (.+?) =([elg])= (.+?) ;", text)
    names = [*levels, *(equation[0] for equation in equations)]
    assert len({name.lower() for name in names}) == len(names) >= written.variables + written.constraints
    assert all(re.fullmatch(r"[a-z]\w{0,62}", name) for name in names)
    known = levels | {"exp": math.exp, "log": math.log, "power": pow, "GAMS_OBJECTIVE": reference[name]["objective"]}
    for label, left, relation, right in equations:
        excess = eval(f"({left}) - ({right})", dict(known))
        allowed = 1e-6 * (reference[name]["objective"] if label == "objective" else 1)
        assert {"e": abs(excess), "l": excess, "g": -excess}[relation] <= allowed, label
    sense = "maximizing" if perishopt.load(name).objective == "profit" else "minimizing"
    assert f"USING {'minlp' if bigm else 'nlp'} {sense}" in text


def test_names_are_readable(command):
    written = json.loads(command("export", "capacity-binds", "my model.v2.nl", "--bigm", "--json").out)
    assert written["files"] == ["my model.v2.nl", "my model.v2.row", "my model.v2.col"]
    rows, columns = (Path(name).read_text().split() for name in written["files"][1:])
    assert (len(rows), len(columns)) == (written["constraints"] + 1, written["variables"])
    assert {"limit_capacity", "choose_storage", "objective"} <= set(rows)
    assert {"peak_stock", "cost_holding", "falls_in_stockout_0"} <= set(columns)


def test_an_instances_name_stays_a_comment():
    data = perishopt.load("eoq").to_dict() | {"name": "Käse %x%\n$call echo\r"}
    export(data, ["model.gms", "model.nl"])
    assert [line[0] for line in Path("model.gms").read_text("ascii").splitlines() if "call" in line] == ["*"]
    assert "call" not in Path("model.nl").read_text("ascii")


@pytest.mark.parametrize(
    ("arguments", "code", "advice"),
    [
        (["eoq", "model.lp"], 2, ".nl or .gms"),
        (["eoq", "nowhere/model.nl"], 2, "folder does not exist"),
        (["weibull3-a", "model.nl", "--case", "0"], 2, "3  decay onset < stockout < cycle end"),
        (["weibull3-a", "model.nl", "--case", "1", "--bigm"], 2, "not both"),
        (["weibull3-a", "model.nl", "--case", "3", "--set", "limits.shelf_life=0.1"], 1, "no feasible policy"),
        (["eoq", "model.nl", "--set", "costs.holding=0"], 1, "unbounded"),
    ],
)
def test_refusals_write_nothing(arguments, code, advice, command):
    run = command("export", *arguments)
    assert (run.code, run.out) == (code, "")
    assert advice in run.err
    assert not list(Path().iterdir())


def test_a_failed_write_keeps_every_old_file(monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    Path("model.nl").write_text("old")
    monkeypatch.setattr(writing, "write_gams", full_disk)
    with pytest.raises(perishopt.InstanceError, match="No space left"):
        export("eoq", ["model.nl", "model.gms"])
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"model.nl": "old"}


def test_a_gams_file_prints_its_solution():
    export("weibull3-a", ["model.gms"])
    before, after = Path("model.gms").read_text().split("\nSOLVE ")
    assert re.findall(r"option solprint=(\w+);", before) == ["on"]
    shown = set(re.findall(r"(\w+)\.l\b", after.split("display")[1]))
    assert shown == {"GAMS_OBJECTIVE", *re.findall(r"(?m)^(\w+)\.l = ", before)} >= {"cycle_length", "stockout"}


def test_names_that_gams_keeps_for_itself_or_cannot_read_are_changed():
    model = pyo.ConcreteModel()
    for name in ("eps", "Sum", "exp", "objval", "α", "2nd", "effort"):
        model.add_component(name, pyo.Var(initialize=1))
    model.objective = pyo.Objective(expr=sum(model.component_data_objects(pyo.Var)))
    names = [variable.name for variable in writing.variables_in_use(writing.flattened(model, ComponentMap()))]
    assert names == ["eps_2", "Sum_2", "exp_2", "objval_2", "x", "x_2nd", "effort"]
