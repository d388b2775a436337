"""What a solver's author brings to a benchmark: executables, options, variants, functions and Pyomo solvers."""

import json
import os
import shutil
import threading
from functools import partial
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest

from perishopt import InstanceError, InstanceWarning
from perishopt.benchmarking import Answer, bench, problems
from perishopt.benchmarking.problem_set.problem import fingerprint
from perishopt.benchmarking.running.supervisor import Supervisor
from perishopt.benchmarking.running.trials import SolverTrials
from perishopt.benchmarking.running.variants import read_variants
from perishopt.solvers.backends import configure
from perishopt.solvers.backends.ampl import nl_file
from perishopt.solvers.local import attempt

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and shell scripts")
STORED = Path(__file__).parents[1] / "data" / "format-1" / "benchmark"


def script(path, body):
    path.write_text(f'#!/bin/sh\n[ "$2" = -AMPL ] || {{ echo "Mine 1.0"; exit 0; }}\n{body}\n')
    path.chmod(0o755)
    return path


@pytest.fixture
def asked(monkeypatch):
    """Stands in for the worker's runs, and keeps what it was asked to run."""
    keys = []

    def measure(_, problem, configuration, *__):
        keys.append((problem.name, configuration.name))
        return {"status": "timeout"}

    monkeypatch.setattr(Supervisor, "measure", measure)
    return keys


def test_a_file_is_written_once_and_off_the_solvers_clock(tmp_path, monkeypatch):
    """The clock stands still, except that each writing of a file takes an hour."""
    hours, write = [], nl_file.write_nl
    monkeypatch.setattr(nl_file, "write_nl", lambda *arguments: hours.append(1) or write(*arguments))
    monkeypatch.setattr(attempt.time, "perf_counter", lambda: 3600.0 * len(hours))
    trials = SolverTrials(problems("mixed-001")[0])
    for name in ("one", "other"):
        solver = configure(script(tmp_path / name, f"cksum < problem.nl >> {tmp_path}/files"))
        for start in (0, 1):
            trial, setup_seconds = trials.set_up(solver, start, 0, 60)
            assert (setup_seconds, trial().measured["solve_seconds"]) == (3600, 0)
    first, second, *others = (tmp_path / "files").read_text().splitlines()
    assert hours == [1] and first != second and others == [first, second]


@pytest.mark.parametrize("name", ["ipopt", "uno", "sqp", "slsqp", "trust-constr"])
def test_a_solver_in_this_process_forms_no_derivatives_on_its_clock(name, monkeypatch):
    trial, _ = SolverTrials(problems("multimodal-001")[0]).set_up(configure(name), 0, 0, 60)
    for function in ("nlpsol", "jacobian", "hessian", "gradient"):
        monkeypatch.delattr(f"casadi.{function}")
    assert trial().measured["evaluations"] >= 2


def test_only_the_runs_of_a_changed_solver_are_repeated(tmp_path, asked, monkeypatch):
    mine, out = script(tmp_path / "mine", "exit 1"), tmp_path / "out"
    monkeypatch.setattr("perishopt.benchmarking.reporting.report.write_outputs", lambda *_: None)

    def repeated(reason, **options):
        asked.clear()
        with pytest.warns(InstanceWarning, match=f"1 run moved to replaced-runs.csv, because .*{reason}"):
            benchmark = bench("mixed-001", solvers="slsqp", config={"mine": {"solver": mine, **options}}, out=out)
        assert (asked, benchmark.reused) == ([("mixed-001", "mine")], 1)

    assert bench("mixed-001", solvers="slsqp", config={"mine": {"solver": mine}}, out=out).reused == 0
    assert bench("mixed-001", solvers="slsqp", config={"mine": {"solver": mine}}, out=out).reused == 2
    script(mine, "exit 2")
    repeated("is another file")
    repeated("has other options", options={"tol": 1e-4})
    monkeypatch.setenv("mine_options", "max_iter=1")
    repeated("has other options", options={"tol": 1e-4})
    recorded = json.loads((out / "settings.json").read_text())["options"]["mine"]
    assert (recorded["max_iter"], recorded["tol"], recorded["mu_init"]) == (1, 1e-4, 1e-3)
    assert [len(pd.read_csv(out / name)) for name in ("runs.csv", "replaced-runs.csv")] == [2, 3]


@pytest.mark.slow
def test_a_released_benchmark_repeats_only_the_runs_whose_start_has_moved(tmp_path, asked):
    folder, names = shutil.copytree(STORED, tmp_path / "stored"), ["multimodal-001", "mixed-044"]
    settings = json.loads((folder / "settings.json").read_text())
    assert settings["problems"]["mixed-044"] == fingerprint(problems("mixed-044")[0])
    (folder / "settings.json").write_text(json.dumps(settings | {"environment": {}, "solvers": {}}))
    with (folder / "runs.csv").open("a") as file:
        file.write("mixed-044,mixed,26,ipopt,0,solved,converged,1.0,1.0,0.0,0.0,0,0.05,0.01,0.01,Solve_Succeeded\n")
    with pytest.warns(InstanceWarning) as caught:
        assert bench(names, solvers="ipopt", out=folder).reused == 1
    assert "their start was a solution" in str(caught[0].message) and "included the set-up" in str(caught[1].message)
    with pytest.warns(InstanceWarning, match="included the set-up"):
        assert bench(names, solvers="ipopt", out=folder).reused == 2
    assert asked == [("mixed-044", "ipopt")]
    assert list(pd.read_csv(folder / "runs.csv")["problem"]) == ["multimodal-001", "multimodal-002", "mixed-044"]


@pytest.mark.slow
def test_two_settings_of_one_solver_in_one_command_with_their_logs(command, tmp_path):
    script(tmp_path / "mine", 'echo "I got $3 $4"')
    config = tmp_path / "solvers.toml"
    config.write_text(
        '[brief]\nsolver = "ipopt"\noptions.max_iter = 1\n[full]\nsolver = "ipopt"\n'
        '["../mine, 1"]\nsolver = "./mine"\noptions.level = 3\n'
    )
    arguments = ("mixed-001", "--config", config, "--option", "max_iter=99", "--logs", "--out", tmp_path / "out")
    done = json.loads(command("bench", *arguments, "--json").out)
    outcomes = [(run["solver"], run["status"]) for run in done["runs"]]
    assert outcomes == [("brief", "failed"), ("full", "solved"), ("../mine, 1", "failed")]
    assert [options["max_iter"] for options in done["options"].values()] == [1, 99, 99]
    logs = {path.parent.name[:4]: path for path in (tmp_path / "out" / "logs").glob("*/mixed-001.log")}
    assert "Maximum Number of Iterations" in logs["brie"].read_text()
    assert logs["mine"].read_text() == "I got max_iter=99 level=3\n"
    counted = f"Number of objective function evaluations = {done['runs'][1]['evaluations']} "
    assert counted in " ".join(logs["full"].read_text().split())
    logs["mine"].unlink()
    assert "2 of the 3 runs were reused" in command("bench", *arguments).err and logs["mine"].exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "names no variant"),
        ("[a", "is not valid TOML"),
        ('solver = "ipopt"', "solver: is not a table"),
        ("[a]\noptions = {}", "a: needs the name or the path"),
        ('[a]\nsolver = "ipopt"\noption = {}', "Did you mean 'options'"),
        ('[a]\nsolver = "ipopt"\noptions = "tol=1"', "options must be a table"),
        ('[a]\nsolver = "ipopt"\noptions.tol = [1]', "a: options: tol must be"),
        ('[a]\nsolver = "ipopt"\noptions.toll = 1', "a: options: .*no option toll"),
        ('[a]\nsolver = "ipop"', "a: solver: .*Did you mean 'ipopt'"),
        ('[ipopt-3.14]\nsolver = "ipopt"', "needs quotes"),
        ("a" + ".a" * 99 + " = 1", "nested too deeply"),
    ],
)
def test_a_bad_file_of_variants_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "solvers.toml").write_text(text)
    with pytest.raises(ValueError, match=f"solvers.toml: .*{message}"):
        bench("mixed-001", config=tmp_path / "solvers.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_of_variants_is_read_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "solvers.toml").write_bytes('[mine]\r\nsolver = "bin/mine"\r\n'.encode(encoding))
    assert read_variants(tmp_path / "solvers.toml")[0].solver == str(tmp_path / "bin" / "mine")


@pytest.mark.slow
def test_functions_and_pyomo_solvers_of_the_users_script_reach_the_worker():
    class Mine:
        def available(self, exception_flag):
            return True

        def solve(self, model, options=None):
            return pyo.SolverFactory("perishopt.ipopt").solve(model, options=options)

    def idle(problem, evaluations=0):
        for _ in range(evaluations):
            problem.objective(problem.start)
        return Answer(problem.start, iterations=0)

    def broken(problem):
        return 1 / 0

    config = {
        "brief": {"solver": "mine", "options": {"max_iter": 1}},
        "busy": {"solver": idle, "options": {"evaluations": 7}},
    }
    pyo.SolverFactory.register("mine")(Mine)
    try:
        runs = bench("mixed-001", solvers=["mine", idle, broken], config=config).runs.set_index("solver")
    finally:
        pyo.SolverFactory.unregister("mine")
    assert list(runs["status"]) == ["solved", "suboptimal", "crashed", "failed", "suboptimal"]
    assert list(runs.loc[["idle", "busy"], "evaluations"]) == [0, 7] and runs.loc["idle", "kkt_residual"] > 1e-3
    assert "ZeroDivisionError" in runs.loc["broken", "message"]


def test_a_function_that_holds_other_values_is_another_solver(tmp_path, asked, monkeypatch):
    monkeypatch.setattr("perishopt.benchmarking.reporting.report.write_outputs", lambda *_: None)

    def step(problem, length):
        return problem.start + length

    assert [bench("mixed-001", solvers=partial(step, length=1), out=tmp_path).reused for _ in range(2)] == [0, 1]
    with pytest.warns(InstanceWarning, match="step is another file"):
        bench("mixed-001", solvers=partial(step, length=2), out=tmp_path)
    with pytest.raises(InstanceError, match="two different solvers"):
        bench("mixed-001", solvers=[partial(step, length=1), partial(step, length=2)])
    with pytest.raises(InstanceError, match="cannot be sent"):
        bench("mixed-001", solvers=partial(step, length=threading.Lock()))
