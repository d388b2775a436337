"""Files of format version 1, which every release must open whole. Add files here; never change one."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest
from matching import near
from ode_reference import simulate

import perishopt
from perishopt.benchmarking import bench, problems
from perishopt.benchmarking.problem_set.problem import fingerprint

FOLDER = Path(__file__).parents[1] / "data" / "format-1"
SAVED = json.loads((FOLDER / "result.json").read_text())


@pytest.mark.parametrize("name", ["warehouses.toml", "warehouses.json", "production.toml", "pricing.toml"])
def test_an_instance_keeps_every_key_and_its_meaning(name):
    stored = (json if name.endswith(".json") else tomllib).loads((FOLDER / name).read_text())
    instance = perishopt.load(FOLDER / name)
    assert instance.to_dict() == stored
    priced = perishopt.evaluate(instance, **({"stockout": 0.55} if "rented" in stored else {}))
    assert priced.feasible
    assert priced.objective == pytest.approx(simulate(stored, priced.policy)["objective"], rel=1e-7)


def test_a_saved_result_can_be_priced_again():
    priced = perishopt.evaluate(SAVED["instance"], **SAVED["policy"])
    assert priced.instance == perishopt.load(FOLDER / "warehouses.toml")
    assert priced.feasible
    assert (priced.objective, priced.revenue) == pytest.approx((SAVED["objective"], SAVED["revenue"]), rel=1e-7)
    amounts = priced.costs | {name: priced.quantities[name] for name in SAVED["quantities"]}
    assert amounts == pytest.approx(SAVED["costs"] | SAVED["quantities"], rel=1e-6)


def test_a_new_result_has_every_key_of_a_saved_one():
    new = perishopt.solve(SAVED["instance"]).to_dict()
    assert SAVED.keys() <= new.keys()
    assert SAVED["cases"][0].keys() <= new["cases"][0].keys()
    assert SAVED["check"].keys() <= new["check"].keys()
    for key in ("name", "status", "case", "format_version"):
        assert new[key] == SAVED[key]
    for key in ("policy", "shadow_prices"):
        assert new[key] == near(SAVED[key], rel=1e-3)


def test_a_stored_benchmark_resumes_with_its_rows(tmp_path):
    folder = shutil.copytree(FOLDER / "benchmark", tmp_path / "benchmark")
    stored = json.loads((folder / "settings.json").read_text())
    assert {problem.name: fingerprint(problem) for problem in problems(*stored["problems"])} == stored["problems"]
    # Runs from another machine or solver version are never mixed, so say that these are from this one.
    (folder / "settings.json").write_text(json.dumps(stored | {"environment": {}, "solvers": {}}))
    runs = bench(["multimodal-001", "multimodal-002"], solvers=["ipopt"], out=folder).runs
    assert runs[["status", "solve_seconds"]].to_numpy().tolist() == [["solved", 0.04], ["suboptimal", 0.037486]]
