"""Item tables in workbooks: sheets, merged cells, formulas and formats."""

import datetime
import io
import zipfile

import openpyxl
import pytest
from two_items import CELLS, EXPECTED, figures

from perishopt import InstanceError, InstanceWarning

pytestmark = pytest.mark.filterwarnings("error::perishopt.InstanceWarning")


def test_a_workbook_with_notes_a_title_and_formats(read, book):
    shifted = [[None, *row] for row in CELLS]
    content = book(Suppliers=[["name", "description"], ["x", "y"]], Items=[["Cold room"], [], *shifted])
    page = content["Items"]
    page["B5"], page["B5"].number_format = 7, "000"
    assert figures(table := read(content)) == EXPECTED
    assert [item.row for item in table.items] == [4, 5]


def test_a_merged_cell_holds_for_all_its_rows(read, book):
    content = book(Items=CELLS)
    content.active.merge_cells("C2:C3")
    assert [item.instance.costs.order for item in read(content).items] == [10, 10]


def test_several_tables_need_a_sheet(read, book):
    content = book(May=CELLS, June=CELLS[:2])
    with pytest.raises(InstanceError, match=r"'May' and 'June'.*--sheet"):
        read(content)
    assert [len(read(content, sheet=sheet).items) for sheet in ("june", "1", 2)] == [1, 2, 1]


def test_dates_and_uncalculated_formulas_are_not_numbers(read, book):
    with pytest.raises(InstanceError, match=r"(?s)costs.order: holds a formula.*volume: holds a date"):
        read(book(Items=[CELLS[0], ["A", 2, "=5*2", 0.3, datetime.date(2024, 5, 1)]]))


def test_a_calculated_formula_gives_its_value(read, book):
    saved, edited = io.BytesIO(), io.BytesIO()
    book(Items=[CELLS[0], ["A", 2, "=5*2", 0.3, '=""']]).save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            part = old.read(name).replace(b"<v />", b"<v></v>").replace(b"5*2</f><v>", b"5*2</f><v>10")
            new.writestr(name, part.replace(b'<c r="E2"', b'<c r="E2" t="str"'))
    assert figures(read(edited.getvalue())) == [("A", 2, 10, 0.3, 1)]


def test_a_sheet_number_counts_the_tabs_that_are_shown(read, book):
    content = book(Old=CELLS[:2], May=CELLS, June=CELLS[:2])
    content["Old"].sheet_state, content.active = "hidden", 1
    chart = openpyxl.chart.BarChart()
    chart.add_data(openpyxl.chart.Reference(content["May"], 2, 2, 2, 3))
    content.create_chartsheet("Chart", 1).add_chart(chart)
    assert [len(read(content, sheet=sheet).items) for sheet in ("2", 3, "old")] == [2, 1, 1]
    with pytest.raises(InstanceError, match="'Chart' is a chart"):
        read(content, sheet="1")


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#NV"])
def test_an_error_value_is_neither_a_name_nor_a_number(read, book, error):
    rows = [CELLS[0], [error, 2, 10, 0.3, 1], ["B", error, 10, 0.3, 1]]
    contents = ["\n".join(",".join(map(str, row)) for row in rows)] + [book(Items=rows)] * (error != "#NV")
    for content in contents:
        with pytest.raises(InstanceError, match=r"row 2, column name: .*error value.*\n.*row 3, .*error value"):
            read(content)


def test_cell_formats_meet_the_checks_on_text(read, book):
    content = book(Items=CELLS)
    page = content.active
    page["C2"].number_format, page["C3"].number_format = "#,##0.00 [$€-407]", '[$-409]0.0"€"'
    assert figures(read(content)) == EXPECTED
    page["D2"].number_format = '_("$"* #,##0.00_)'
    with pytest.raises(InstanceError, match="mixes currencies"):
        read(content)
    page["D2"].number_format = page["D3"].number_format = "0%"
    with pytest.warns(InstanceWarning, match="30% is read as 0.3, not as a share of the price"):
        read(content)
