"""The table that several instances give, and `make run`."""

import json
import math
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import perishopt


@pytest.fixture(autouse=True)
def wide_screen(monkeypatch):
    monkeypatch.setenv("COLUMNS", "160")


def cells(output, name):
    return next(line for line in reversed(output.splitlines()) if line.startswith(f"{name}  ")).split()[1:]


def test_compare_has_a_row_for_each_instance(command):
    ran = command("compare", "eoq", "weibull3-a", "epq-per-cycle", "capacity-binds")
    assert (ran.code, ran.err) == (0, "")
    assert list(map(float, cells(ran.out, "eoq")[:3])) == pytest.approx([math.sqrt(2 * 8 * 1300 * 0.225)] * 3)
    assert cells(ran.out, "weibull3-a")[:6] == ["20910.65", "19314.39", "20974.63", "0.31%", "decay", "onset"]
    assert cells(ran.out, "epq-per-cycle")[2:5] == ["not", "feasible", "-"]
    assert cells(ran.out, "capacity-binds")[1:3] == ["no", "form"]


def test_compare_gives_a_list_as_json_and_says_why_an_instance_has_no_optimum(command):
    arguments = ("compare", "eoq", "credit-eoq", "--set", "costs.holding=0")
    data, text = command(*arguments, "--json"), command(*arguments)
    first, second = (entry["result"] for entry in json.loads(data.out))
    assert (data.code, text.code, first["status"], second["status"]) == (1, 1, "unbounded", "optimal")
    assert cells(text.out, "eoq")[0] == "unbounded"
    assert first["message"] in " ".join(text.out.split())


def test_closed_forms_are_named_where_several_apply(command, monkeypatch):
    from perishopt import comparison

    monkeypatch.setattr(comparison, "FORMS", comparison.FORMS * 2)
    output = command("compare", "eoq", "epq").out
    assert (output.count(" EOQ "), output.count(" EPQ ")) == (2, 2)


def test_solve_ends_with_a_summary_that_tells_copies_of_a_file_apart(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for order in (8, 32):
        Path(f"{order}.json").write_text(
            json.dumps(perishopt.load("eoq").with_values({"costs.order": order}).to_dict())
        )
    output = command("solve", "8.json", "32.json").out
    assert output.count("Costs per cycle") == 2
    for order in (8, 32):
        assert float(cells(output, f"{order}.json")[0]) == pytest.approx(math.sqrt(2 * order * 1300 * 0.225))


@pytest.mark.slow
def test_make_run_fits_the_smallest_screen_and_its_suggestions_work(command, needs, tmp_path, monkeypatch):
    needs(shutil.which("make"), "make")
    venv = Path(sys.executable).parents[1]
    make = ["make", "--no-print-directory", "run", f"VENV={venv}", f"--old-file={venv}/.has-base"]
    root, environment = Path(__file__).parents[2], os.environ | {"COLUMNS": "80"}
    output = subprocess.run(make, cwd=root, env=environment, capture_output=True, text=True, check=True).stdout
    lines = output.replace(str(venv), ".venv").splitlines()
    assert len(lines) < 24
    assert max(map(len, lines)) <= 80
    assert cells(output, "two-warehouse-b")[0] == "850.5266"
    monkeypatch.chdir(tmp_path)
    for line in lines[-3:]:
        assert command(*shlex.split(line.partition("/perishopt ")[2])).code == 0
