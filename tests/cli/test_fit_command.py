"""`perishopt fit`, and its files in the commands that read them."""

import json
import math
import tomllib
from pathlib import Path

import pytest


@pytest.fixture
def records(empty_folder):
    sales = (
        f"{day}.3.2027;{item};{size * (1 + day % 2)},0"
        for day in range(1, 31)
        for item, size in (("=Milk", 20), ("007", 4))
    )
    Path("sales.csv").write_text("\n".join(["Datum;Artikel;Menge", *sales]))
    readings = (f"{batch},{age},{math.exp(-0.05 * age)}" for batch in "ABC" for age in range(8))
    Path("batches.csv").write_text("\n".join(["batch,age,remaining", *readings]))


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_plan_reads_the_fitted_demand(command, records, ending):
    fitted = command("fit", "demand", "sales.csv", "--json", "--out", f"demand.{ending}")
    assert {row["name"]: row["demand.rate"] for row in json.loads(fitted.out)["demand"]} == {"=Milk": 30, "007": 6}
    Path("items.csv").write_text("name,costs.order,costs.holding\n007,3,1\n=Milk,15,1\n")
    planned = command("plan", "items.csv", "--with", f"demand.{ending}", "--json", "--jobs", 1)
    assert json.loads(planned.out)["objective"] == pytest.approx(math.sqrt(2 * 3 * 6) + math.sqrt(2 * 15 * 30))
    assert "not used" not in planned.err


def test_plan_knows_that_the_fitted_demand_is_a_days(command, records):
    command("fit", "demand", "sales.csv", "--out", "demand.csv")
    Path("items.csv").write_text("name,costs.order,costs.holding,Schwund pro Woche\n007,3,1,14%\n=Milk,15,1,7%\n")
    assert 'rate = "[Schwund pro Woche] / 7"' in command("plan", "items.csv", "--with", "demand.csv", "--starter").out
    Path("base.toml").write_text('[decay]\nrate = "[Schwund pro Woche]"\n')
    refused = command("plan", "items.csv", "--with", "demand.csv", "--base", "base.toml")
    assert refused.code == 2 and "[Schwund pro Woche] / 7" in refused.err


def test_the_decay_table_is_printed_written_and_drawn(command, records):
    ran = command("fit", "decay", "batches.csv", "--out", "decay.toml", "--plot", "decay.png")
    assert (ran.code, ran.err) == (0, "")
    assert tomllib.loads(written := Path("decay.toml").read_text()) == {"decay": {"kind": "constant", "rate": 0.05}}
    assert written in ran.out
    assert Path("decay.png").read_bytes().startswith(b"\x89PNG")
    found = json.loads(command("fit", "decay", "batches.csv", "--json").out)
    assert found["decay"] == pytest.approx({"kind": "constant", "rate": 0.05})
    assert found["intervals"]["rate"][0] < 0.05 < found["intervals"]["rate"][1]
    assert len(found["laws"]) == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["demand", "missing.csv"], "cannot be read"),
        (["demand", "sales.csv", "--out", "sales.csv"], "sales.csv"),
        (["demand", "sales.csv", "--out", "demand.toml"], "Use .csv"),
        (["demand", "sales.csv", "--quantity", "Mege"], "Did you mean 'Menge'"),
        (["decay", "batches.csv", "--out", "decay.toml", "--plot", "decay.gif"], "Use .png"),
        (["decay", "batches.csv", "--age", "age", "--date", "batch"], "one of the two"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(command, records, arguments, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    ran = command("fit", *arguments)
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
