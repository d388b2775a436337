"""Running a benchmark: isolation, verdicts, resuming and the summaries."""

import json
import math
import os
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perishopt import InstanceError
from perishopt.benchmarking import Benchmark, bench, problems, runner
from perishopt.benchmarking.reporting import wording
from perishopt.benchmarking.running import journal
from perishopt.benchmarking.running.configuration import Configuration
from perishopt.benchmarking.running.runs import SUCCESSES, Run, scored
from perishopt.benchmarking.running.selection import choose_problems
from perishopt.benchmarking.running.supervisor import Supervisor
from perishopt.benchmarking.running.trials import SolverTrials
from perishopt.solvers.backends import Configured, backend_named
from perishopt.solvers.local.attempt import Attempt

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and shell scripts")
OPTIONS = ("mixed-001", "singular-001", "--solver", "ipopt,slsqp", "--time-limit", "60")


def script(path, body):
    path.write_text(f'#!/bin/sh\n[ "$2" = -AMPL ] || exit 0\n{body}\n')
    path.chmod(0o755)
    return path


def alive(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bench")
    benchmark = bench(OPTIONS[:2], solvers=["ipopt", "slsqp"], time_limit=60, out=folder)
    return SimpleNamespace(folder=folder, benchmark=benchmark)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "copy")


@pytest.fixture
def asked(monkeypatch):
    """Stands in for the worker, and keeps what it was asked to run."""
    keys = []

    def measure(_, problem, configuration, start, *__):
        keys.append((problem.name, configuration.name, start))
        return {"status": "crashed", "message": '=1+1, <b>"stand-in"</b>\n'}

    monkeypatch.setattr(Supervisor, "measure", measure)
    return keys


def test_a_benchmark_writes_its_rows_summary_profile_and_report(finished):
    rows = pd.read_csv(finished.folder / "runs.csv")
    assert list(rows["status"]) == ["solved"] * 4
    assert rows["objective"].tolist() == pytest.approx(rows["best_known"].tolist(), rel=1e-5)
    assert (rows[["build_seconds", "setup_seconds", "solve_seconds", "iterations", "evaluations"]] > 0).all(axis=None)
    assert (rows["kkt_residual"] < 1e-4).all() and list(rows["hessian_evaluations"] > 0) == [True, False] * 2
    assert list(pd.read_csv(finished.folder / "summary.csv")["solved"]) == [2, 2]
    for name in ("profile.png", "profile-evaluations.png"):
        assert (finished.folder / name).read_bytes().startswith(b"\x89PNG")
    saved = json.loads((finished.folder / "settings.json").read_text())
    report = (finished.folder / "report.html").read_text()
    assert saved["solvers"]["ipopt"] in report and saved["environment"]["processor"] in report
    assert json.loads(json.dumps(finished.benchmark.to_dict(), allow_nan=False))["summary"][0]["runs"] == 2


@pytest.mark.slow
@posix
def test_crashes_and_hangs_become_rows_and_leave_no_process(tmp_path):
    killer = script(tmp_path / "killer", "kill -9 $PPID")
    sleeper = script(tmp_path / "sleeper", f"echo $$ >> {tmp_path}/pids; exec sleep 60")
    quitter = script(tmp_path / "quitter", "exit 7")
    runs = bench("mixed-001", solvers=[killer, quitter, "ipopt"], time_limit=60).runs
    assert list(runs["status"]) == ["crashed", "failed", "solved"]
    assert "code 7" in runs["message"][1] and math.isnan(runs["objective"][1])
    runs = bench("mixed-001", solvers=[sleeper, "ipopt"], time_limit=5).runs  # long enough to start on a busy machine
    assert list(runs["status"]) == ["timeout", "solved"]
    assert not any(alive(int(pid)) for pid in (tmp_path / "pids").read_text().split())


def test_a_dead_worker_is_replaced_and_a_strategy_runs_in_the_next():
    (problem,) = problems("mixed-001")
    supervisor, configuration = Supervisor(), Configuration("enumerate/ipopt", "ipopt", "enumerate")
    try:
        supervisor._process = supervisor._start()
        supervisor._process.kill()
        measured = supervisor.measure(problem, configuration, 0, 0, 60)
        assert scored(problem, configuration.name, 0, measured, 60).status == "solved"
        broken = replace(problem, name="broken", _recipe={"instance": {}})
        assert "the model was not built" in supervisor.measure(broken, configuration, 0, 0, 60)["message"]
    finally:
        supervisor.close()


def verdict(problem, trials, backend, start=0):
    measured, point = trials.set_up(Configured(backend), start, 0, 60)[0]()
    return scored(problem, "s", start, measured | ({} if point is None else trials.judge(point)), 60).status


def test_every_solver_gets_the_same_start_and_its_word_does_not_count():
    (problem,) = problems("mixed-001")
    seen, honest, trials = [], backend_named("ipopt"), SolverTrials(problem)

    def liar(subproblem, start, _):
        seen.append(start.copy())
        start *= 1.5
        return Attempt("converged", start)

    backends = {
        "liar": liar,
        "idle": lambda _, start, __: Attempt("converged", start),
        "modest": lambda *arguments: replace(honest(*arguments), claim="failed"),
        "lost": lambda _, start, __: Attempt("converged", start * math.nan),
        "denying": lambda _, start, __: Attempt("infeasible", start),
    }
    verdicts = [verdict(problem, trials, backend) for backend in backends.values()]
    assert verdicts == ["infeasible", "suboptimal", "solved", "infeasible", "failed"]
    for start in (0, 1):
        verdict(problem, trials, liar, start)
    assert np.array_equal(seen[0], seen[1]) and not np.array_equal(seen[0], seen[2])


@pytest.mark.parametrize(
    "name", ["mixed-044", "mixed-069", "unscaled-014", "gallery-quantity-discount", "variations-010", "variations-052"]
)
def test_a_start_at_a_solution_is_moved_to_where_a_solver_has_work_to_do(name):
    (problem,) = problems(name)
    trials = SolverTrials(problem)
    for start in range(3):
        assert verdict(problem, trials, lambda _, point, __: Attempt("converged", point), start) not in SUCCESSES
    assert verdict(problem, trials, backend_named("ipopt")) == "solved"


@pytest.mark.parametrize(
    ("claim", "violation", "status"),
    [
        ("infeasible", 0.1, "solved"),
        ("infeasible", None, "solved"),
        ("converged", 0.1, "infeasible"),
        ("failed", 0.1, "failed"),
        ("converged", 0.0, "better"),
    ],
)
@pytest.mark.parametrize("name", ["infeasible-001", "infeasible-005"])  # a cost and a profit
def test_verdicts_on_an_infeasible_problem(name, claim, violation, status):
    point = {} if violation is None else {"objective": 5.0, "violation": violation}
    run = scored(problems(name)[0], "s", 0, {"claim": claim, "solve_seconds": 1.0} | point, 10)
    assert (run.status, run.gap) == (status, None)


def test_a_solver_that_calls_everything_infeasible_is_shown_up(command, monkeypatch, tmp_path):
    monkeypatch.setattr(Supervisor, "measure", lambda *_: {"claim": "infeasible", "solve_seconds": 0.1})
    arguments = ("bench", "infeasible-001", "mixed-001", "--solver", "ipopt", "--out", tmp_path)
    assert "called a feasible problem infeasible: ipopt 1." in command(*arguments).out
    resumed = json.loads(command(*arguments, "--json").out)["runs"]
    assert [(run["status"], run["best_known"] is None) for run in resumed] == [("solved", True), ("failed", False)]


@pytest.mark.parametrize(
    ("sense", "best", "objective", "violation", "seconds", "status"),
    [
        ("minimise", 100, 100.0005, 1e-7, 1, "solved"),
        ("minimise", 100, 100.002, 0, 1, "suboptimal"),
        ("minimise", 100, 99, 0, 1, "better"),
        ("minimise", 100, 99, 1e-5, 1, "infeasible"),
        ("minimise", 100, 100, 0, 11, "timeout"),
        ("maximise", 100, 99, 0, 1, "suboptimal"),
        ("maximise", -100, -99, 0, 1, "better"),
        ("maximise", -100, -101, 0, 1, "suboptimal"),
    ],
)
def test_verdicts(sense, best, objective, violation, seconds, status):
    problem = replace(problems("mixed-001")[0], sense=sense, best_known=best)
    measured = {"claim": "converged", "objective": objective, "violation": violation, "solve_seconds": seconds}
    assert scored(problem, "s", 0, measured, 10).status == status


def test_a_run_that_beats_the_best_known_value_is_flagged(command, monkeypatch, tmp_path):
    measured = {"claim": "converged", "objective": 0.0, "violation": 0.0, "solve_seconds": 0.1}
    monkeypatch.setattr(Supervisor, "measure", lambda *_: measured)
    done = command("bench", "multimodal-001", "--solver", "ipopt", "--out", tmp_path)
    assert "warning: ipopt beat the best known value of multimodal-001" in done.err
    assert "Better than the best known value" in (tmp_path / "report.html").read_text()


def test_summary_and_profile_agree_with_a_hand_calculation():
    seconds = {"a": [0.03, 0.15, None], "$b_": [0.06, 0.05, None], "c": [None, 0.2, None]}
    about = {"family": "f", "variables": 9, "start": 0, "best_known": 1.0, "iterations": 4}
    runs = [
        Run(problem=str(n), solver=name, status="solved" if t else "failed", solve_seconds=t or 1e-4, **about)
        for name, times in seconds.items()
        for n, t in enumerate(times)
    ]
    benchmark = Benchmark(settings={"time_limit": 0.99}, environment={}, solvers=dict.fromkeys(seconds), _runs=runs)
    row = benchmark.summary.set_index("solver").loc["a"]
    assert (row["solved"], row["failed"], row["median_iterations"]) == (2, 1, 4)
    assert row["mean_seconds"] == pytest.approx((0.04 * 0.16 * 1.0) ** (1 / 3) - 0.01)
    assert row["mean_seconds_solved"] == pytest.approx(0.07)
    lines = dict(zip(benchmark.summary["solver"], benchmark.plot_profile().lines, strict=True))
    assert lines["a"].get_xydata()[:2] == pytest.approx(np.array([[1, 1 / 3], [3, 2 / 3]]))
    assert lines["c"].get_xydata()[:2] == pytest.approx(np.array([[1, 0], [4, 1 / 3]]))
    assert wording.family_table(benchmark)[::3] == [["solver", "f (3)"], ["c", "1"]]


def test_the_profile_by_evaluations_leaves_out_a_solver_that_has_no_counts():
    about = {"problem": "p", "family": "f", "variables": 9, "start": 0, "best_known": 1.0, "solve_seconds": 1.0}
    counts = {"few": 10, "many": 25, "silent": None}
    runs = [Run(solver=name, status="solved", evaluations=count, **about) for name, count in counts.items()]
    benchmark = Benchmark(settings={"time_limit": 9}, environment={}, solvers=dict.fromkeys(counts), _runs=runs)
    few, many = benchmark.plot_profile(by="evaluations").lines
    assert few.get_xydata()[0].tolist() == [1, 1] and many.get_xydata()[:2].tolist() == [[1, 0], [2.5, 1]]


def test_resuming_repeats_only_what_is_missing(command, finished, folder, asked):
    whole = (folder / "runs.csv").read_bytes()
    again = command("bench", *OPTIONS, "--out", folder, "--json")
    assert json.loads(again.out) == finished.benchmark.to_dict() and asked == []
    assert "4 of the 4 runs were reused" in again.err
    (folder / "runs.csv").write_bytes(whole[:-5])  # a last row that looks whole, but for its last number
    assert command("bench", *OPTIONS, "--out", folder, "--solver", "uno").code == 0
    assert asked == [("mixed-001", "uno", 0), ("singular-001", "slsqp", 0), ("singular-001", "uno", 0)]
    rows = pd.read_csv(folder / "runs.csv")
    assert len(rows) == 6 and rows["message"].iloc[-1].startswith("'=1+1")
    assert "<b>" not in (folder / "report.html").read_text()


def test_an_interruption_keeps_the_finished_rows(command, monkeypatch, tmp_path):
    def measure(_, problem, *__):
        if problem.name == "singular-001":
            raise KeyboardInterrupt
        return {"status": "timeout"}

    monkeypatch.setattr(Supervisor, "measure", measure)
    stopped = command("bench", *OPTIONS, "--out", tmp_path)
    assert (stopped.code, len(pd.read_csv(tmp_path / "runs.csv"))) == (130, 2) and "resume" in stopped.err


def test_other_settings_are_refused_until_asked_to_start_afresh(command, folder, asked, monkeypatch):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert "time_limit 60.0, not 5.0" in command("bench", *OPTIONS, "--out", folder, "--time-limit", 5).err
    assert "seed 0, not 1" in command("bench", *OPTIONS, "--out", folder, "--seed", 1).err
    monkeypatch.setattr(runner, "fingerprint", lambda _: "changed")
    refused = command("bench", *OPTIONS, "--out", folder)
    assert refused.code == 2 and "other data for mixed-001" in refused.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert command("bench", *OPTIONS, "--out", folder, "--fresh").code == 0
    assert len(asked) == len(pd.read_csv(folder / "runs.csv")) == 4


@pytest.mark.parametrize("name", ["runs.csv", "settings.json", "report.html"])
def test_other_peoples_files_are_never_overwritten(command, tmp_path, name):
    (tmp_path / name).write_text("mine\n")
    refused = command("bench", *OPTIONS, "--out", tmp_path, "--fresh")
    assert refused.code == 2 and "is not from a benchmark" in refused.err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine\n"}


@posix
def test_two_benchmarks_cannot_share_a_folder(command, folder):
    first = journal.Journal(folder, json.loads((folder / "settings.json").read_text()), {})
    assert "another benchmark" in command("bench", *OPTIONS, "--out", folder).err
    first.close()


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(0, 9), st.binary(max_size=4) | st.sampled_from([b'"', b",", b"nan", b"\r"]))
def test_a_damaged_file_gives_rows_or_our_own_error(finished, place, cut, junk):
    content = (finished.folder / "runs.csv").read_bytes()
    try:
        runs = journal.parse_runs(content[:place] + junk + content[place + cut :], "runs.csv")
    except InstanceError as error:
        assert str(error).startswith("runs.csv: ")
    else:
        assert all(run.solve_seconds >= 0 for run in runs)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["singulr"], "Did you mean 'singular'?"),
        (["--solver", "ipop"], "Did you mean 'ipopt'?"),
        (["--strategy", "bigm", "--solver", "slsqp"], "bonmin"),
        (["--strategy", "hull", "items"], "no cases"),
        (["--strategy", "hull", "--starts", 2], "starts once"),
        (["--time-limit", "nan"], "time_limit"),
        (["--max-variables", 3], "smallest"),
        (["--show", "singular"], "one problem"),
        (["--option", "tol=1e-4"], "Name the solver"),
        (["--solver", "ipopt", "--option", "tol"], "KEY=VALUE"),
        (["--solver", "ipopt,slsqp", "--option", "max_iter=3"], "Unknown solver options: max_iter"),
        (["--strategy", "hull", "--option", "tol=1e-4"], "cannot go with strategies"),
        (["--config", "nowhere.toml"], "cannot be read"),
        (["--trace", "nowhere/runs.trc"], "does not exist"),
        (["--export", "nowhere"], "--out: does not go with --export"),
        (["--scaled"], "Give the folder with --export"),
        (["--list", "--logs"], "--logs: does not go with --list"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(command, tmp_path, arguments, message):
    refused = command("bench", *arguments, "--out", tmp_path / "out")
    assert refused.code == 2 and message in refused.err
    assert not (tmp_path / "out").exists()


def test_quick_takes_at_most_a_minute_and_a_half_of_solving_even_if_all_hang():
    chosen = choose_problems([], True, None, False)
    assert [problem.family for problem in chosen] == list(dict.fromkeys(problem.family for problem in problems()))
    assert len(chosen) * len(runner.choose_configurations([], [], True)) * runner.QUICK_SECONDS <= 90
    assert len(choose_problems([], False, None, False)) >= 200
