import openpyxl
import pytest

from perishopt.instances.tables import read_items


@pytest.fixture
def read(tmp_path):
    """Save text, bytes or a workbook, and read it as an item table."""

    def read(content, **options):
        path = tmp_path / "items.csv"
        if isinstance(content, openpyxl.Workbook):
            content.save(path := tmp_path / "items.xlsx")
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_items(path, **options)

    return read


@pytest.fixture
def book():
    """A workbook from the rows of each sheet."""

    def book(**sheets):
        result = openpyxl.Workbook()
        result.remove(result.active)
        for title, rows in sheets.items():
            page = result.create_sheet(title)
            for row in rows:
                page.append(row)
        return result

    return book
