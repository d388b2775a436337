import json

import openpyxl
import pandas as pd
import pytest

from perishopt.instances.tables import read_items
from perishopt.instances.tables.bundled import DESCRIPTIONS


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "items.csv").write_text("Name;Demand rate;Costs order;SKU\n=A;2;10;001\nB;4;5;002\n")
    (tmp_path / "base.toml").write_text("[costs]\nholding = 0.2\n")
    return tmp_path


def test_the_textbook_example(command):
    run = command("plan", "three-items", "--capacity", 25, "--json", "--jobs", 1)
    plan = json.loads(run.out)
    assert (run.code, run.err) == (0, "")
    assert [round(item["quantities"]["order_quantity"], 2) for item in plan["items"]] == [6.34, 7.09, 11.57]
    assert plan["shadow_prices"]["capacity"] == pytest.approx(0.347958, abs=1e-6)


def test_a_base_a_workbook_and_a_plot(command, folder):
    options = ("--base", "base.toml", "--capacity", 20, "--out", "plan.xlsx", "--plot", "worth.svg", "--jobs", 1)
    run = command("plan", "items.csv", *options)
    written = pd.read_excel("plan.xlsx", dtype={"SKU": str})
    assert run.code == 0 and "20 used" in run.out
    assert written[["name", "SKU"]].to_numpy().tolist() == [["=A", "001"], ["B", "002"]]
    # Both have the same demand times order cost, so they share the room equally.
    assert list(written["order_quantity"]) == pytest.approx([10, 10], rel=1e-6)
    assert "<svg" in (folder / "worth.svg").read_text()


def test_a_workbook_has_the_table_and_then_the_orders(command, folder):
    (folder / "items.csv").write_text("name,supplier,demand.rate,costs.order\n=A,Zed,2,11\n007,=1+1,400,5\n")
    assert command("plan", "items.csv", "--base", "base.toml", "--out", "plan.xlsx", "--jobs", 1).code == 0
    book = openpyxl.load_workbook("plan.xlsx")
    assert book.sheetnames == ["Sheet", "Orders"] and book["Sheet"]["B1"].value == "status"
    assert book.active.title == "Orders" and [bool(page.sheet_view.tabSelected) for page in book] == [False, True]
    # The orders are √20000 and √220.
    assert [row[:4] for row in book["Orders"].values] == [
        ("Supplier", "Item", "Units", "Every"),
        ("=1+1", "007", 141, 0.35),
        ("Zed", "=A", 15, 7.4),
    ]
    assert {cell.data_type for page in book for row in page for cell in row if cell.value} == {"s", "n"}


def test_the_terminal_shows_the_first_rows_of_a_long_plan(command, folder):
    rows = "".join(f"item {number},{number},10\n" for number in range(1, 32))
    (folder / "items.csv").write_text("name,demand.rate,costs.order\n" + rows)
    out = command("plan", "items.csv", "--base", "base.toml", "--jobs", 1).out
    assert "The first 20 of 31 items" in out and "Nothing is wasted." in out
    assert [line.split()[1] for line in out.splitlines() if line.startswith("  item ")] == list(map(str, range(1, 21)))


def test_no_plan_exits_with_1_and_writes_nothing(command, folder):
    (folder / "base.toml").write_text("[costs]\nholding = 0.2\n[fix]\ncycle_length = 1\n")
    run = command("plan", "items.csv", "--base", "base.toml", "--capacity", 1, "--out", "plan.csv", "--jobs", 1)
    assert run.code == 1 and "infeasible" in run.out and "not written" in run.err
    assert not (folder / "plan.csv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "./items.csv"], "is an input"),
        (["--out", "missing/plan.csv"], "folder does not exist"),
        (["--out", "plan.doc"], ".xlsx"),
        (["--report", "plan.pdf"], ".html"),
        (["--report", "missing/plan.html"], "folder does not exist"),
        (["--plot", "worth.bmp"], ".png"),
        (["--capacity", -1], "capacity"),
        (["--jobs", 0], "jobs"),
        (["--decimal", "x"], "decimal"),
        (["--encoding", "x"], "encoding"),
        (["--sheet", "x"], "no sheets"),
        (["--base", "nothing.toml"], "no such file"),
    ],
)
def test_bad_options_exit_with_2(command, folder, options, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    run = command("plan", "items.csv", *options)
    assert (run.code, run.out) == (2, "") and message in run.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("name", DESCRIPTIONS)
def test_a_bundled_table_is_listed_and_shown_as_a_file_to_start_from(command, folder, name):
    assert name in command("list").out
    (folder / "copy.csv").write_text(command("show", name).out, "utf-8")
    assert read_items("copy.csv").items == read_items(name).items
