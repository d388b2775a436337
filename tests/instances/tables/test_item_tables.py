import io
import warnings
from contextlib import suppress

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from two_items import CELLS, CLEAN, EXPECTED, HEADER, figures

from perishopt import InstanceError, InstanceWarning
from perishopt.instances.tables import read_items, workbook
from perishopt.instances.tables.numbers import NumberReader

pytestmark = pytest.mark.filterwarnings("error::perishopt.InstanceWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

ORDINARY = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "german": HEADER.replace(",", ";") + "Crème;1.200;10;0,3;1\n007;4;1.500,5;0,125;2,5\n",
    "french": HEADER.replace(",", ";") + "Crème;1\u202f200;10 €;0,3;100 %\n007;4;1\xa0500,50 €;0,125;2,5\n",
    "swiss": HEADER.replace(",", ";") + "Crème;1'200;10;0.3;1\n007;4;1’500.5;.125;2.5\n",
    "american": HEADER + 'Crème,"1,200",$10,0.3,1\n007,4,"$1,500.50",1.25E-1,250%\n',
    "quoted decimal commas": HEADER + 'Crème,1200,10,"0,3",1\n007,4,"1500,5","0,125","2,5"\n',
    "header in words": CLEAN.replace(HEADER, " NAME ,Demand Rate,costs_order,Costs . Holding,Volume (m³)\n"),
    "title": "Cold room, week 3\nName,Stores\n\n" + CLEAN,
    "comment": CLEAN.replace("007", "# checked in May\n007"),
    "empty rows and column": CLEAN.replace("\n", ",\n,,,,,\n   \n"),
    "decomposed accent": CLEAN.replace("è", "e\u0300"),
    "product for name": CLEAN.replace("name", "Product"),
}


@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one(read, form):
    assert figures(read(ORDINARY[form])) == EXPECTED


@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("cp1252", "Crème fraîche"),
        ("cp1252", "Smørrebrød à 5€"),
        ("cp1252", "Käse"),
        ("cp1250", "Masło żółte"),
        ("cp1251", "Молоко отборное"),
        ("cp932", "牛乳とチーズ"),
        ("cp949", "우유 치즈"),
    ],
)
def test_a_code_page_is_read_with_a_warning_that_encoding_settles(read, page, name):
    content = CLEAN.replace("Crème", name).encode(page)
    with pytest.warns(InstanceWarning, match=f"read as {page}.*--encoding"):
        assert read(content).items[0].name == name
    assert read(content, encoding=page).items[0].name == name


@pytest.mark.parametrize(("separator", "cell"), [(";", "1.250"), (";", "1,250"), ("\t", "1.250"), (",", '"1,250"')])
def test_an_ambiguous_number_needs_the_decimal_option(read, separator, cell):
    content = separator.join(["name", "demand.rate", "costs.order\nA", cell, "5\n"])
    with pytest.raises(InstanceError, match=r"row 2, column demand.rate: .* is ambiguous.*--decimal"):
        read(content)
    rates = [read(content, decimal=mark).items[0].instance.demand.rate for mark in ("point", ",")]
    assert rates == ([1.25, 1250] if "." in cell else [1250, 1.25])


def test_a_comma_separated_file_has_decimal_points(read):
    assert read(HEADER + "A,1.250,5,1,1").items[0].instance.demand.rate == 1.25


@pytest.mark.parametrize(
    "cell", ["10²", "1,23.4", "1.2.3", "1 2", "1_000", "5 kg", "nan", "inf", "-", "%", "1$5", "--1", "1e", "½", True]
)
def test_what_is_not_a_number_is_not_read_as_one(cell):
    with pytest.raises(ValueError, match="is not a number"):
        NumberReader([], None, ".").read(cell)


@pytest.mark.parametrize(
    ("cell", "value"), [("(5)", -5), ("5-", -5), ("−0.5", -0.5), ("-$3", -3), ("7%", 0.07), ("12,34,567", 1234567)]
)
def test_signs_and_symbols(cell, value):
    assert NumberReader([cell], None, None).read(cell) == value


@seeded
@given(st.integers(-(10**12), 10**12), st.integers(0, 4), st.sampled_from([",.", ".,", " ,", "'.", "_.", "_,"]))
def test_a_formatted_number_is_read_right_or_called_ambiguous(digits, places, marks):
    value = float(f"{digits}e-{places}")
    text = f"{value:,.{places}f}".translate(str.maketrans(",.", marks)).replace("_", "")
    assert NumberReader([text], marks[1], None).read(text) == value
    try:
        assert NumberReader([text], None, None).read(text) == value
    except ValueError as error:
        assert "ambiguous" in str(error)


def test_all_bad_cells_are_reported_at_once(read):
    rows = ["A,abc,-1,0.3,1", "B,4,5,0.1,1", "B,,5,0.1,-2", ",4,5,0.1,1", "E,1,200,5,0.1,1", 'F,4,5,"0,1",1']
    with pytest.raises(InstanceError) as error:
        read(HEADER + "\n".join(rows))
    places = [line.split(": ")[1] for line in str(error.value).splitlines()]
    assert sorted(places) == [
        "row 2, column costs.order",
        "row 2, column demand.rate",
        "row 4, column demand.rate",
        "row 4, column name",
        "row 4, column volume",
        "row 5, column name",
        "row 6",
        "row 7, column costs.holding",
    ]


def test_one_fault_in_many_rows_takes_one_line(read):
    with pytest.raises(InstanceError, match=r"\A[^\n]*rows 2-41, column demand.rate: is missing[^\n]*\Z"):
        read("name,costs.order\n" + "".join(f"item {n},5\n" for n in range(40)))


@pytest.mark.parametrize(
    ("label", "key"),
    [
        ("costs.holdng", "costs.holding"),
        ("cost.holding", "costs.holding"),
        ("Holding cost", "costs.holding"),
        ("holding", "costs.holding"),
        ("demand_rte", "demand.rate"),
        ("volum", "volume"),
        ("limits.shelf", "limits.shelf_life"),
    ],
)
def test_a_near_miss_of_a_key_is_an_error(read, label, key):
    with pytest.raises(InstanceError, match=f"Did you mean '{key}'"):
        read(f"name,costs.order,{label}\nA,1,2\n", base="eoq")


def test_other_columns_pass_through_as_typed(read):
    labels = ["SKU", "Location", "Production date", "Supplier No.", "notes", "demand.rate (2023)"]
    cells = ["0042", "A-1", "01/02/2024", "1,5", "two\nlines", "9"]
    content = f"name,demand.rate,{','.join(labels)}\nA,2," + ",".join(f'"{cell}"' for cell in cells)
    (item,) = read(content, base="eoq").items
    assert item.extra == dict(zip(labels, cells, strict=True))
    assert item.instance.demand.rate == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no items"),
        ("A,2,10\nB,4,5\n", "no header row"),
        ("name,demand.rate,Demand Rate\nA,1,2\n", "columns B and C: both are 'demand.rate'"),
        ("name,demand.rate ('000)\nA,1\n", "scale in the header"),
        ("name,decay.rate %\nA,1\n", "scale in the header"),
        (HEADER + '"A,2,10,0.3,1\nB,4,5,0.1,1\n', "row 2: a quote"),
        (HEADER + '"A,2,10,0.3,1\n"B",4,5,0.1,1\n', "row 2: a quote"),
        (HEADER + "A,2,$10,0.3,1\nB,4,€5,0.1,1\n", "mixes currencies"),
        (b"\xd0\xcf\x11\xe0 old", r"\.xls workbook"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(read, content, message):
    with pytest.raises(InstanceError, match=message):
        read(content)


@pytest.mark.parametrize("label", ["Total", ""])
def test_a_row_of_totals_is_not_an_item(read, label):
    with pytest.warns(InstanceWarning, match="row 4: left out: totals"):
        assert figures(read(CLEAN + f"{label},1204,1510.5,,3.5\n")) == EXPECTED


@pytest.mark.parametrize("label", ["Subtotal", "Total {}", "{} Summe", ""])
def test_subtotals_are_left_out_and_counted_but_an_item_may_be_called_total(read, label):
    care, fruit, drinks = (
        "Soap,3,10,1\nColgate Total,4,10,1\n",
        "Fig,5,10,1\nPear,2,10,1\nPlum,1,10,1\n",
        "Tea,6,10,1\n",
    )
    totals = [f"{label.format(group)},{sold},,\n" for group, sold in (("care", 7), ("fruit", 8), ("drinks", 6))]
    content = "".join(
        ["name,demand.rate,costs.order,costs.holding\n", care, totals[0], fruit, totals[1], drinks, totals[2]]
    )
    with pytest.warns(InstanceWarning, match=r"rows 4, 8, 10-11: left out: totals \(4 rows\)"):
        items = read(content + "Grand total,21,,\n").items
    assert [item.name for item in items] == ["Soap", "Colgate Total", "Fig", "Pear", "Plum", "Tea"]


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (CLEAN + "C,4,0.1,1\n", "row 4: the header has 5 cells"),
        (CLEAN + "Dairy,,,,\n", "row 4: only a name"),
        (HEADER + "A,2,10,30%,1\n", "not as a share of the price"),
        ("name,demand.rate,Shelf life\nA,2,9\n", "name it 'limits.shelf_life'"),
    ],
)
def test_what_may_not_be_meant_gets_a_warning(read, content, doubt):
    with pytest.warns(InstanceWarning) as caught:
        read(content, base="eoq")
    assert any(doubt in str(warning.message) for warning in caught)


def test_empty_cells_come_from_the_base_and_none_removes_its_law(read):
    base = {"decay": {"kind": "weibull", "scale": 0.3, "shape": 2}, "costs": {"order": 7}, "description": "base"}
    content = "name,demand.rate,costs.order,decay.kind,decay.rate\nA,1,,,\nB,2,9,Constant,5%\nC,3,,None,0\n"
    a, b, c = (item.instance.to_dict() for item in read(content, base=base).items)
    assert (a["decay"], a["costs"], "description" in a) == (base["decay"], {"order": 7}, False)
    assert (b["decay"], b["costs"]) == ({"kind": "constant", "rate": 0.05}, {"order": 9})
    assert "decay" not in c
    with pytest.raises(InstanceError, match=r"\Abase: costs.ordr: .*Did you mean 'order'\?\Z"):
        read(content, base={"costs": {"ordr": 7}})


def test_a_dataframe_reads_like_its_file():
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"name": str})
    for form in (frame, frame.set_index("name"), frame.convert_dtypes(), frame.astype(str)):
        assert figures(read_items(form)) == EXPECTED
    with pytest.warns(InstanceWarning, match="'volume' means 1 in row 1"):
        assert read_items(frame.assign(volume=[None, 2])).items[0].volume == 1


def test_limits_on_size(read, book, monkeypatch, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(64 * 2**20 + 1)
    with pytest.raises(InstanceError, match="limit of 64 MiB"):
        read_items(tmp_path / "huge.csv")
    with pytest.raises(InstanceError, match="limit of 100,000 rows"):
        read("name\n" + "x\n" * 100_001)
    with pytest.raises(InstanceError, match="limit of 5,000,000 cells"):
        read(HEADER + "," * 5_000_000)
    with pytest.raises(InstanceError, match="more than 500 columns"):
        read(HEADER + "x," * 600)
    monkeypatch.setattr(workbook, "LARGEST_UNPACKED", 1000)
    with pytest.raises(InstanceError, match="unpacks to more"):
        read(book(Items=CELLS))


@pytest.mark.parametrize("title", ["", "May\n", ",May,,,\n", ",,,,May\n", "2027 prices,,,,May\n"])
@pytest.mark.parametrize(
    "rows",
    [
        ("name,demand,costs,,volume\n", ",rate,order,holding,\n"),
        ("name,,,,volume\n", ",demand.rate,costs.order,costs.holding,\n"),
    ],
)
def test_a_header_of_two_rows(read, rows, title):
    header = title.join(rows)
    assert figures(read("Cold room\n" + CLEAN.replace(HEADER, header))) == EXPECTED


def test_many_bad_or_doubtful_rows_take_a_few_lines(read):
    rows = [f"item {n // 2},{n}x,-{n + 1},{n}/7,1\n" for n in range(400)]
    with pytest.raises(InstanceError, match=r"rows 2-401, column costs\.order") as error:
        read(HEADER + "".join(rows))
    assert len(str(error.value).splitlines()) == 4
    base = {"decay": {"kind": "weibull", "scale": 0.1, "shape": 2, "location": 1, "onset": 0}}
    with pytest.warns(InstanceWarning, match="rows 2-401: .*hazard is negative") as caught:
        read(HEADER + "".join(f"item {n},5,5,1,1\n" for n in range(400)), base=base)
    assert len(caught) == 1


def test_an_empty_cell_is_a_doubt_only_where_a_default_fills_it(read):
    header = "name,demand.rate,costs.order,decay.kind,decay.rate,decay.scale,decay.shape,limits.shelf_life\n"
    settled = header + "A,1,1,constant,0.1,,,5\nB,1,,weibull,,0.1,2,none\nC,1,1,none,,,,5\n"
    assert len(read(settled, base={"costs": {"order": 3}}).items) == 3
    with pytest.warns(InstanceWarning, match=r"means no decay in row 5; .*means no limits\.shelf_life in row 5\."):
        read(settled + "D,1,1,,,,,\n", base={"costs": {"order": 3}})


FRAGMENTS = [*"0123456789.,;%-+()eE \t\"'$€\0\n\r#=", "none", "weibull", "Total", "1e999", "name", "\u0663", "²"]
typed = st.lists(st.sampled_from(FRAGMENTS), max_size=6).map("".join)
anything = typed | st.text(max_size=4) | st.floats() | st.integers() | st.just(10**400) | st.dates() | st.none()
COLUMNS = ["name", "volume", "demand.rate", "decay.kind", "decay.shape", "objective", "fix.cycles", "description"]


@seeded
@given(st.lists(st.tuples(*[anything] * len(COLUMNS)), min_size=1, max_size=3))
@pytest.mark.slow
def test_fuzzed_cells_give_items_or_our_error(rows):
    with suppress(InstanceError), warnings.catch_warnings(action="ignore", category=InstanceWarning):
        table = read_items(pd.DataFrame(rows, columns=COLUMNS, dtype=object), base="eoq")
        assert all(item.name and 0 <= item.volume < float("inf") for item in table.items)


@seeded
@given(st.integers(0, len(CLEAN)), typed.map(str.encode) | st.binary(max_size=12))
def test_fuzzed_files_give_items_or_our_error(tmp_path_factory, position, noise):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes(CLEAN.encode()[:position] + noise + CLEAN.encode()[position:])
    with suppress(InstanceError), warnings.catch_warnings(action="ignore", category=InstanceWarning):
        assert all(item.instance.demand.rate > 0 for item in read_items(path).items)
