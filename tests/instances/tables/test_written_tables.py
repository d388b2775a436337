"""What is written reads back, and users' text stays text."""

import openpyxl
import pandas as pd
import pytest

from perishopt.instances.tables import csv_text, read_items, write_table

pytestmark = pytest.mark.filterwarnings("error::perishopt.InstanceWarning")

NAMES = ["=SUM(A1)", "+1", "-x", "@x", "'=quoted", "007", 'a,"b"\nc', "Crème", "#N/A"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_a_written_table_reads_back_and_holds_no_formula(tmp_path, suffix):
    frame = pd.DataFrame({"name": NAMES, "demand.rate": 0.1, "costs.order": 5, "=note": "-18", "gap": float("nan")})
    write_table(frame, path := tmp_path / f"plan{suffix}")
    items = read_items(path).items
    assert [(item.name, item.instance.demand.rate) for item in items] == [(name, 0.1) for name in NAMES]
    assert items[0].extra == {"=note": "-18", "gap": None}
    if suffix == ".xlsx":
        assert {cell.data_type for row in openpyxl.load_workbook(path).active for cell in row} == {"s", "n"}
    else:
        written = pd.read_csv(path, sep="\t" if suffix == ".tsv" else ",", keep_default_na=False)
        assert not any(text[0] in "=+-@" for text in [*written.columns, *written["name"]])


def test_csv_text_keeps_every_digit():
    frame = pd.DataFrame({"x": [-1 / 3, None], "n": [1, 2], "text": ["a\rb", "\x1b[31m"]})
    assert csv_text(frame) == 'x,n,text\n-0.3333333333333333,1,"a\rb"\n,2, [31m\n'
