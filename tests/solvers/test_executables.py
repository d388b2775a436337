"""The NL route: where executables are found, and what becomes of those that misbehave."""

import math
import os
import tempfile
import time
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.common import Executable

import perishopt
from perishopt.solvers.backends import backend_named, describe, locate
from perishopt.solvers.errors import SolverUnavailable
from perishopt.solvers.translation.program import Program

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the stand-in solvers are shell scripts")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """A home with no IDAES in it, and a temporary folder that every test must leave empty."""
    folder = tmp_path / "scratch space"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("IDAES_DATA", raising=False)
    yield
    assert not list(folder.iterdir())


@pytest.fixture
def pounce(needs):
    path = locate.find_executable("pounce")
    needs(path, "pounce-solver")
    return path


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def answering(values, code):
    """A script's body that writes a .sol file for a problem of one variable."""
    lines = ["stand-in", "", "Options", 3, 1, 1, 0, 0, 0, len(values), len(values), *values, f"objno 0 {code}"]
    return "printf '" + "".join(f"{line}\\n" for line in lines) + "' > problem.sol"


def small_problem():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 2), initialize=1)
    model.objective = pyo.Objective(expr=pyo.exp(model.x) - 2 * model.x)
    program = Program(model)
    return program.subproblem(), program.point()


def attempt_with(path, seconds=math.inf):
    return backend_named(path, kkt_check=False)(*small_problem(), seconds)


def test_idaes_is_found_in_its_folder_before_path(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path / "path"))
    with pytest.raises(SolverUnavailable, match="idaes get-extensions"):
        backend_named("idaes")
    for number, folder in enumerate(["path", ".idaes/bin", "data/bin"]):
        script(tmp_path / folder / "ipopt", f"echo 'Ipopt 3.13.{number} (Linux x86_64), ASL(20190605)'")
        if folder == "data/bin":
            monkeypatch.setenv("IDAES_DATA", str(tmp_path / "data"))
        assert describe("idaes").version == f"Ipopt 3.13.{number}"


def test_idaes_route_solves_with_its_libraries_in_reach(tmp_path, pounce, reference):
    folder = tmp_path / ".idaes" / "bin"
    script(folder / "ipopt", f'case "$LD_LIBRARY_PATH" in *"{folder}") exec "{pounce}" "$@";; esac')
    result = perishopt.solve("weibull3-a", solver="idaes")
    assert result.objective == pytest.approx(reference["weibull3-a"]["objective"], rel=1e-6)


def test_any_executable_by_name_or_path(tmp_path, monkeypatch, pounce):
    path = script(tmp_path / "my solvers" / "mine", f'exec "{pounce}" "$@"')
    monkeypatch.setenv("PATH", str(path.parent), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    for name in ("mine", "my solvers/mine", "~/my solvers/mine", path):
        assert attempt_with(name).point == pytest.approx([math.log(2)])


@pytest.mark.parametrize(
    ("body", "claim", "message"),
    [
        (answering([0.7], 0), "converged", "stand-in"),
        (answering([0.7], 200), "infeasible", "stand-in"),
        (answering([0.7], 400), "failed", "stand-in"),
        (answering([], 0), "failed", "does not hold a value"),
        (answering([0.7, 0.7], 0), "failed", "does not hold a value"),
        (answering(["x"], 0), "failed", "cannot be read"),
        ("printf '\\377\\376' > problem.sol", "failed", "cannot be read"),
        ("printf 'x\\n\\nOptions\\n3\\n' > problem.sol", "failed", "cannot be read"),
        ("echo no licence >&2; exit 3", "failed", "code 3 and no .sol file: no licence"),
    ],
    ids=["solved", "infeasible", "limit", "no values", "too many", "no number", "binary", "cut short", "crash"],
)
def test_endings(tmp_path, body, claim, message):
    attempt = attempt_with(script(tmp_path / "solver", body))
    assert attempt.claim == claim
    assert message in attempt.message


@pytest.mark.parametrize(
    "body",
    [answering([0.123], 0), answering(["nan"], 0), answering([0.123], 200), "exit 1"],
    ids=["stalled", "nan", "infeasible", "crash"],
)
@pytest.mark.slow
def test_a_wrong_answer_is_a_failure(tmp_path, body, command):
    run = command("solve", "eoq", "--solver", script(tmp_path / "solver", body))
    assert run.code == 1
    assert run.out.startswith("eoq: failed")


def test_a_file_that_is_no_program_is_bad_input(tmp_path, command):
    path = script(tmp_path / "solver", "")
    path.write_bytes(b"\0\1\2")
    run = command("solve", "eoq", "--solver", path)
    assert run.code == 2 and "cannot be run" in run.err


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="needs /proc")
def test_a_hung_solver_is_ended_with_its_children(tmp_path):
    record = tmp_path / "child"
    attempt = attempt_with(script(tmp_path / "solver", f"sleep 600 & echo $! > '{record}'; wait"), seconds=2)
    assert (attempt.claim, attempt.message) == ("failed", "time limit reached")

    def running():
        try:
            return Path(f"/proc/{record.read_text().strip()}/stat").read_text().split()[2] not in "ZX"
        except (FileNotFoundError, ProcessLookupError):
            return False

    assert any(not running() or time.sleep(0.1) for _ in range(100))


@pytest.fixture
def gams(tmp_path, monkeypatch):
    """A stand-in for GAMS, behind Pyomo's own interface. It answers log 2, or hangs if the file `pause` exists."""
    statistics = "MODELSTAT 2 SOLVESTAT 1 OBJEST 0 OBJVAL 0.6 NUMVAR 2 NUMEQU 1 NUMDVAR 0 NUMNZ 2 ETSOLVE 0"
    body = f"""
        for word; do case $word in curdir=*) cd "${{word#curdir=}}";; esac; done
        [ "$1" = model.gms ] || exit 0
        [ -e '{tmp_path}/pause' ] && exec sleep 600
        printf 'heading\\nx1 {math.log(2)} 0\\nGAMS_OBJECTIVE 0.6 0\\n' > results.dat
        printf '%s %s\\n' a heading {statistics} > resultsstat.dat"""
    monkeypatch.setenv("PATH", str(script(tmp_path / "bin" / "gams", body).parent), prepend=os.pathsep)
    Executable("gams").rehash()
    yield "gams"
    monkeypatch.undo()
    Executable("gams").rehash()


@pytest.mark.parametrize("seconds", [math.inf, 600])
def test_gams_solves_though_it_takes_no_time_limit(gams, seconds):
    attempt = attempt_with(gams, seconds)
    assert (attempt.claim, attempt.point[0]) == ("converged", pytest.approx(math.log(2)))


def test_a_pyomo_solver_that_takes_no_time_limit_is_stopped(gams, tmp_path):
    backend = backend_named(gams, kkt_check=False)
    (tmp_path / "pause").touch()
    assert backend(*small_problem(), 0.5).message == "time limit reached"
