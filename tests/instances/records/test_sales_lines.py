"""Sales files as tills and spreadsheets write them. Each sells 4 or 6 a day of two items, for 30 days."""

import pandas as pd
import pytest

from perishopt import InstanceError, InstanceWarning, fit_demand

pytestmark = pytest.mark.filterwarnings("error")
DAYS = pd.date_range("2027-03-01", periods=30)


@pytest.fixture
def write(tmp_path):
    def write(header, line, items=("Milk", "Crème"), last="", encoding="utf-8"):
        lines = [
            line.format(d=d, i=i, q=4 + n % 2 * 2, n=n, unix=int(d.timestamp()))
            for n, d in enumerate(DAYS)
            for i in items
        ]
        (path := tmp_path / "sales.csv").write_text("\n".join([header, *lines, last]), encoding)
        return path

    return write


def rates(records, **options):
    table = fit_demand(records, **options).table
    return dict(zip(table["name"], table["demand.rate"], strict=True))


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("InvoiceNo,StockCode,Quantity,InvoiceDate,UnitPrice", "5{n},{i},{q},{d.month}/{d.day}/2027 8:26,2.55"),
        (",date,time,ticket_number,article,Quantity,unit_price", '{n},{d:%Y-%m-%d},08:38,15.0,{i},{q}.0,"0,90 €"'),
        ("Order Date,Ship Date,Product Name,Sales,Quantity", "{d:%m/%d/%y},4/9/27,{i},99.5,{q}"),
        ("Datum;Artikel;Menge;Preis", "{d:%d.%m.%Y} 18:30:00;{i};{q},000;1,20"),
        ("Date de vente;Désignation;Qté vendue;PU HT;Montant", "{d:%d/%m/%Y};{i};{q};1,20;7,00"),
        ("Fecha;Producto;Unidades vendidas;Importe", "{d.day} de marzo de 2027;{i};{q};7,00 €"),
        ("日付,商品名,数量,単価", "2027年3月{d.day}日,{i},{q},120"),
        ("timestamp,item,qty", "{unix},{i},{q}"),
        ("timestamp,item,qty", "{unix}999,{i},{q}"),
    ],
)
def test_other_headers_and_spellings_need_no_option(write, header, line):
    assert rates(write(header, line)) == {"Milk": 5, "Crème": 5}


@pytest.mark.parametrize(
    ("header", "line"), [("when\twhat\thow many", "{d:%d %b %Y}\t{i}\t{q}"), ("", "{d:%Y%m%d},{i},{q}")]
)
def test_the_only_columns_that_fit_are_taken_with_a_warning_that_options_settle(write, header, line):
    with pytest.warns(InstanceWarning, match="is read as the (item|quantity), since no other") as caught:
        assert rates(path := write(header, line)) == {"Milk": 5, "Crème": 5}
    assert len(caught) == 2
    assert rates(path, item="B", quantity="C") == {"Milk": 5, "Crème": 5}


@pytest.mark.parametrize("layout", ["lines", "a column an item", "a column a date"])
@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_every_layout_gives_the_same_table(write, tmp_path, layout, ending):
    plain = write("date,item,quantity", "{d:%Y-%m-%d},{i},{q}", items=("Crème", "Milk"))
    frame = pd.read_csv(plain, parse_dates=["date"], index_col="date")
    if layout != "lines":
        frame = frame.pivot(columns="item", values="quantity")
        frame = frame.T if layout == "a column a date" else frame
    path = tmp_path / f"other.{ending}"
    frame.to_excel(path) if ending == "xlsx" else frame.to_csv(path, sep=";", encoding="utf-16")
    pd.testing.assert_frame_equal(fit_demand(path).table, fit_demand(plain).table)


@pytest.mark.parametrize(
    ("header", "usual", "back"),
    [
        ("qty", "{q}", "-30"),
        ("qty", "{q}", "(30)"),
        ("qty,Sale or Return", "{q},sale", "30,return"),
        ("sold,returned", "{q},", ",30"),
    ],
)
def test_returns_net_off_however_they_are_written(write, header, usual, back):
    path = write(f"date,item,{header}", "{d:%Y-%m-%d},{i}," + usual, last=f"2027-03-15,Milk,{back}")
    assert rates(path) == {"Milk": 4, "Crème": 5}


def test_totals_and_cancelled_lines_are_left_out_by_name(write):
    path = write("date,item,qty,status", "{d:%Y-%m-%d},{i},{q},paid", last="2027-03-15,Milk,9,Cancelled\nTotal,,309,")
    with pytest.warns(InstanceWarning) as caught:
        assert rates(path) == {"Milk": 5, "Crème": 5}
    said = " ".join(str(warning.message) for warning in caught)
    assert "row 62: left out: cancelled" in said
    assert "row 63: left out: totals" in said


@pytest.mark.parametrize(
    ("header", "line", "message", "options", "rate"),
    [
        ("Member_number,Date,Item", "18{n},{d:%Y-%m-%d},{i}", "--quantity none", {"quantity": "none"}, 1),
        (
            "Aika;Tuote;Myyty;Eur",
            "{d:%d.%m.%Y} 10:00;{i};{q};1,2",
            r"'Myyty' \(4, 6\); 'Eur'",
            {"quantity": "myyty"},
            5,
        ),
        ("date,till roll,coffee,qty", "{d:%Y-%m-%d},x{q},{i},{q}", "could be the item", {"item": "coffee"}, 5),
        ("date;item;qty", "{d:%Y-%m-%d};{i};{q}.000", "ambiguous", {"decimal": "comma"}, 5000),
    ],
)
def test_what_is_open_gets_a_question_and_an_option_answers_it(write, header, line, message, options, rate):
    path = write(header, line)
    with pytest.raises(InstanceError, match=message):
        fit_demand(path)
    assert rates(path, **options) == {"Milk": rate, "Crème": rate}


def test_names_that_differ_in_case_or_width_are_one_item():
    frame = pd.DataFrame({"date": DAYS, "item": ["Milk", "MILK ", "Milk", "Ｍｉｌｋ", "Milk"] * 6, "qty": 5})
    with pytest.warns(InstanceWarning, match="taken for one name"):
        assert rates(frame) == {"Milk": 5}


@pytest.mark.parametrize("units", [",kg,kg", "[day],[pcs],[l]"])
def test_a_row_of_units_is_not_taken_for_the_header(write, units):
    with pytest.warns(InstanceWarning, match="row 2: left out"):
        assert rates(write(f"date,Milk,Crème\n{units}", "{d:%Y-%m-%d},{q},{q}", items="x")) == {"Milk": 5, "Crème": 5}


def test_items_that_never_share_a_day_are_not_pooled_unasked():
    frame = pd.DataFrame({"when": DAYS, "what": ["Milk", "Bread"] * 15, "qty": 5})
    with pytest.raises(InstanceError, match="could be the item: 'what'"):
        fit_demand(frame)
    assert rates(frame, item="none") == {"item": 5}
