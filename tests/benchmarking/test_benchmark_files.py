"""The files for other tools: exported NL files, their .solu file, and the trace."""

import os
import subprocess
from dataclasses import replace

import pytest

import perishopt
from perishopt.benchmarking import Benchmark, bench, export, problems
from perishopt.benchmarking.problem_set.nlp import build_nlp
from perishopt.benchmarking.running.runs import scored
from perishopt.benchmarking.running.trials import SolverTrials
from perishopt.solvers.backends import configure, locate

NAMES = ("mixed-002", "mixed-044", "unscaled-001", "production-001", "infeasible-001")


def read_solu(path):
    """As PAVER's reader does: a key between equals signs, a name, and for some keys a number."""
    lines = (line.split() for line in path.read_text().splitlines())
    return {(name, key.strip("=")): [float(word) for word in value] for key, name, *value in lines}


def read_trace(path):
    """As PAVER's reader does: the definition ends at an empty comment, and fields are split at every comma."""
    title, definition, end, *lines = path.read_text().splitlines()
    assert "Trace Record Definition" in title and title[0] == definition[0] == end == "*"
    return [dict(zip(definition[1:].strip().split(","), line.split(","), strict=True)) for line in lines]


def test_the_solu_file_has_the_best_known_values_and_the_bounds(command, tmp_path):
    assert command("bench", "production-001", "infeasible-001", "--starts", 2, "--export", tmp_path).code == 0
    (problem,) = problems("production-001")
    expected = {}
    for ending in ("", ".start1"):
        expected[f"production-001{ending}", "best"] = [problem.best_known]
        expected[f"production-001{ending}", "bestdual"] = [problem.bound]
        expected[f"infeasible-001{ending}", "inf"] = []
    assert read_solu(tmp_path / "problems.solu") == expected
    assert {path.stem for path in tmp_path.glob("*.nl")} == {name for name, _ in expected}
    assert (tmp_path / "production-001.nl").read_text() != (tmp_path / "production-001.start1.nl").read_text()


@pytest.mark.skipif(os.name != "posix", reason="needs a shell")
def test_a_scaled_export_is_the_very_file_of_a_run(tmp_path):
    (problem,), program = problems("mixed-002"), tmp_path / "copy"
    program.write_text(f"#!/bin/sh\ncp problem.nl {tmp_path}/seen.nl; cp ipopt.opt {tmp_path}/seen.opt\n")
    program.chmod(0o755)
    trials = SolverTrials(problem)
    for start in (0, 1):
        trials.set_up(configure(program), start, 0, 60)[0]()
    assert export(problem, tmp_path, starts=2, scaled=True)[1].read_bytes() == (tmp_path / "seen.nl").read_bytes()
    assert (tmp_path / "ipopt.opt").read_bytes() == (tmp_path / "seen.opt").read_bytes()
    nlp = build_nlp(problem._recipe)
    reached = nlp.posed.judge(configure("ipopt").backend(nlp.posed, nlp.start(0, 0), 60).point)[0]
    assert read_solu(tmp_path / "problems.solu")["mixed-002", "best"] == pytest.approx([reached], rel=1e-5)


def test_an_export_stays_in_its_folder_and_keeps_the_users_options(tmp_path):
    (tmp_path / "ipopt.opt").write_text("tol 1\n")
    chosen = [replace(problems("limits-001")[0], name=name) for name in ("../a b", "../a,b")]
    with pytest.warns(perishopt.InstanceWarning, match="is kept as it is"):
        paths = export(chosen, tmp_path)
    assert sorted(paths) == sorted(tmp_path.glob("a_b-*.nl")) and len(paths) == 2
    assert (tmp_path / "ipopt.opt").read_text() == "tol 1\n"


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a shell")
def test_a_shell_loop_over_the_export_agrees_with_bench(needs, tmp_path):
    program = locate.idaes_ipopt() or locate.find_executable("pounce")
    needs(program, "pounce-solver")
    export(NAMES, tmp_path)
    loop = 'for file in *.nl; do "$0" "$file" -AMPL > "${file%.nl}.log"; done'
    subprocess.run(["sh", "-c", loop, program], cwd=tmp_path, env=locate.environment_for(program), check=False)
    benchmark, known = bench(NAMES, solvers=program, time_limit=60), read_solu(tmp_path / "problems.solu")
    benchmark.write_trace(tmp_path / "runs.trc")
    assert set(benchmark.runs["status"]) == {"solved"}
    for record in read_trace(tmp_path / "runs.trc"):
        name = record["InputFileName"]
        log = (tmp_path / f"{name}.log").read_text()
        if (name, "inf") in known:
            assert "infeasib" in log.rpartition("EXIT:")[2] and record["ModelStatus"] == "5"
        else:  # the log gives a profit with either sign, by the solver
            reached = abs(float(log.rpartition("Objective...............:")[2].split()[1]))
            assert [reached, float(record["ObjectiveValue"])] == pytest.approx(known[name, "best"] * 2, rel=1e-5)


def test_the_trace_has_the_status_codes_of_gams(tmp_path):
    (problem,) = problems("mixed-002")  # a profit
    point = {"objective": 900.0, "solve_seconds": 0.5, "iterations": 7}
    endings = {  # the model's status and the solver's
        ("2", "1"): point | {"claim": "converged", "violation": 0.0},
        ("7", "4"): point | {"claim": "failed", "violation": 0.0},
        ("6", "1"): point | {"claim": "converged", "violation": 0.1},
        ("5", "1"): point | {"claim": "infeasible", "violation": 0.1},
        ("14", "4"): {"claim": "failed", "solve_seconds": 0.5},
        ("14", "3"): {"status": "timeout"},
        ("13", "10"): {"status": "crashed"},
    }
    runs = [scored(problem, "* a, b", start, measured, 9) for start, measured in enumerate(endings.values())]
    about = {"settings": {"time_limit": 9.0}, "environment": {}, "solvers": {}}
    Benchmark(**about, _runs=runs, _problems={problem.name: problem}).write_trace(tmp_path / "runs.trc")
    records = read_trace(tmp_path / "runs.trc")
    assert [(record["ModelStatus"], record["SolverStatus"]) for record in records] == list(endings)
    assert len({record["InputFileName"] for record in records}) == len(records)  # PAVER refuses a repeated pair
    fields = ("Direction", "ObjectiveValue", "SolverTime", "NumberOfIterations")
    assert [[record[field] for field in fields] for record in records[::5]] == [
        ["1", "900.0", "0.5", "7"],
        ["1", "NA", "9.0", "NA"],
    ]
