"""Exports of tills, web shops and ERPs. Each holds the same receipts, and is read rightly or gets a question."""

# ruff: noqa: E501
import numpy as np
import pandas as pd
import pytest

from perishopt import InstanceError, InstanceWarning, fit_demand

pytestmark = pytest.mark.filterwarnings("error")

GOODS = {
    "Bun": ("Bread", 1, 1.2),
    "Loaf": ("Bread", 1, 3.45),
    "Colgate Total": ("Care", 2, 2.1),
    "Soap": ("Care", 2, 0.9),
}


def receipts():
    """Thirty days of five receipts. Each day's first has every item."""
    rng, lines = np.random.default_rng(0), []
    for number in range(150):
        moment = pd.Timestamp("2027-03-01 08:00") + pd.Timedelta(days=number // 5, minutes=97 * (number % 5) + number)
        buyer = rng.choice(["Ann", "Bo", "Cy", "Di", "Ed", "Flo"])
        for line, place in enumerate(rng.permutation(4)[: rng.integers(1, 4) if number % 5 else 4], start=1):
            name, units = list(GOODS)[place], int(rng.integers(1, 5))
            category, group, price = GOODS[name]
            lines.append(
                {"d": moment, "r": 1000 + number, "k": number % 5 + 1, "n": line, "who": buyer, "i": name, "q": units}
                | {"code": 9001 + place, "cat": category, "g": group, "p": price, "sum": round(price * units, 2)}
                | {"yen": round(100 * price) * units, "sku": f"S{place}" if place < 2 else ""}
            )
    return pd.DataFrame(lines)


LINES = receipts()
BY_NAME, BY_CODE = ((LINES.groupby(LINES[key].astype(str))["q"].sum() / 30).to_dict() for key in ("i", "code"))


@pytest.fixture
def rates(tmp_path):
    def read(header, line, **options):
        body = [line.format(**cells) for cells in LINES.to_dict("records")] if isinstance(line, str) else line
        (path := tmp_path / "export.csv").write_text("\n".join([header, *body]), "utf-8")
        table = fit_demand(path, **options).table
        return pytest.approx(dict(zip(table["name"], table["demand.rate"], strict=True)))

    return read


ISO, DMY = "{d:%Y-%m-%d}", "{d:%d.%m.%Y}"
ROUTINE = [
    ("Date,Time,Category,Item,Qty,Price Point Name,SKU,Gross Sales,Transaction ID,Event Type,Customer Name", ISO + ",{d:%H:%M:%S},{cat},{i},{q}.0,Regular,{sku},${sum},x{r},Payment,{who}"),
    ("Name,Email,Financial Status,Paid at,Total,Created at,Lineitem quantity,Lineitem name,Lineitem price,Lineitem compare at price,Lineitem sku,Billing Name,Cancelled at", "#{r},a@b.c,paid,{d} +0100,{sum},{d} +0100,{q},{i},{p},9,{sku},{who},"),
    ("Order Number,Order Status,Order Date,First Name (Billing),Item Name,Quantity (- Refund),Item Cost", "{r},Completed,{d:%Y-%m-%d %H:%M},{who},{i},{q},{p}"),
    ("Order Reference,Customer,Order Date,Order Lines/Product,Order Lines/Quantity,Order Lines/Unit Price", "S0{r},{who},{d},{i},{q}.0,{p}"),
    ("amazon-order-id\tpurchase-date\tlast-updated-date\torder-status\tproduct-name\tquantity\titem-price", "302-{r}\t{d:%Y-%m-%dT%H:%M:%S}+00:00\t2027-04-02T10:00:00+00:00\tShipped\t{i}\t{q}\t{p}"),
    ("Date,Receipt number,Receipt type,Category,Item,Quantity,Net sales,Cashier name,Status", "{d:%d/%m/%y %H:%M},1-{r},Sale,{cat},{i},{q},{sum},{who},Closed"),
    ("Order Id,Order #,Sent Date,Order Date,Server,Menu Group,Menu Item,Qty,Void?", "{r},{k},{d},{d},{who},{cat},{i},{q},false"),
    ("Kassenbericht;März 2027\n\nBon-Nr;Datum;Uhrzeit;Warengruppe;Artikelbezeichnung;Anzahl;Umsatz", "{r};" + DMY + ";{d:%H:%M};{g};{i};{q};{yen},00"),
    ("N° ticket;Date;Famille;Libellé;Qté;CA TTC;Mode de paiement", "{r};{d:%d/%m/%Y};{cat};{i};{q};{sum};CB"),
    ("Nº Factura;Fecha;Cliente;Descripción;Uds.;Importe", "{r};{d:%d/%m/%Y};{who};{i};{q};{sum}"),
    ("Data;Scontrino;Reparto;Descrizione;Q.tà;Importo", "{d:%d/%m/%Y};{k};{cat};{i};{q};{sum}"),
    ("Data da venda;Pedido;Nome do produto;Qtde;Valor total", "{d:%d/%m/%Y};{r};{i};{q};R$ {sum}"),
    ("Datum;Bonnummer;Omschrijving;Aantal;Bedrag", "{d:%d-%m-%Y};{r};{i};{q};{sum}"),
    ("Data sprzedaży;Nr paragonu;Nazwa towaru;Ilość;Wartość", ISO + ";{r};{i};{q};{sum}"),
    ("Дата;Чек;Группа;Номенклатура;Кол-во;Сумма", DMY + ";{r};{cat};{i};{q};{sum}"),
    ("取引日時,取引ID,部門名,商品名,数量,金額", "{d:%Y/%m/%d %H:%M},{r},{cat},{i},{q},{yen}"),
    ("Date,Name,Category,Sales", ISO + ",{i},{cat},{q}"),
    ("Date,Name,Description,Units", ISO + ",INV-{r},{i},{q}"),
    ("Date,Product category,Product,Sales (units),Sales (EUR)", ISO + ",{cat},{i},{q},{sum}"),
]  # fmt: skip
BY_NUMBER = [
    ("transaction_id,transaction_date,transaction_qty,store_id,product_id,unit_price,product_category,product_detail", "{r}," + ISO + ",{q},5,{code},{p},{cat},{i}"),
    ("id,date,store_nbr,item_nbr,unit_sales", "{r}," + ISO + ",{k},{code},{q}.0"),
    ("销售日期,扫码销售时间,单品编码,销量(千克),销售单价(元/千克),销售类型", ISO + ",{d:%H:%M:%S}.5,{code},{q},{p},销售"),
    ("Posting Date,Document No.,Item No.,Description,Quantity,Sales Amount", "{d:%m/%d/%Y},{r},{code},{i},{q},{sum}"),
]  # fmt: skip


@pytest.mark.parametrize(("header", "line"), ROUTINE + BY_NUMBER, ids=lambda text: text[:20])
def test_a_routine_export_needs_no_option_and_gets_no_warning(rates, header, line):
    assert rates(header, line) == (BY_CODE if (header, line) in BY_NUMBER else BY_NAME)


@pytest.mark.parametrize(
    ("header", "line", "message"),
    [
        ("Date,Item,Zzz", ISO + ",{i},{r}", "'Zzz' counts up"),
        ("Date,Item,Zzz", ISO + ",{i},{k}", "'Zzz' counts up"),
        ("Date,Item,Zzz", ISO + ",{i},{g}", "'Zzz' never varies"),
        ("Date,Item,Zzz", ISO + ",{i},{q}", "'Zzz' may be any number"),
        ("Date,Zzz,Revenue", ISO + ",{g}7,{sum}", "plainly the quantity, and 'Zzz'"),
        ("Date,Item,Qty", ISO + ",,{q}", "could be the item"),
        ("Dd,Ii,Qq,Xx,Yy,Zz", "{d},{i},{q},0,0,0.00", "could be the quantity"),
        ("Date,Item,Amount", ISO + ",{i},{p}", "'Amount' never varies"),
        ("Date,Item,Amount", ISO + ",{i},{sum}", "'Amount' may be money"),
        ("Date,Item,Sales", ISO + ",{i},{yen}", "'Sales' may be money"),
        ("Date,Item,Sales (€)", ISO + ",{i},{q}", "is money"),
        ("Date,Item,Customer ID,Stock", ISO + ",{i},{k},{q}", r"plainly the quantity. It has 'Customer ID' \(1, 2"),
        ("Date,Xxx,Zzz", ISO + ",{code},{q}", "could be the quantity.*--item columns"),
        ("Date,Xxx,Zzz,Qty", ISO + ",{code},{cat},{q}", "could be the item"),
        ("Date,Xxx,Zzz,Qty", ISO + ",{i},{cat},{q}", "could be the item"),
        ("Date,Category,Qty", ISO + ",{cat},{q}", r"could be the item: 'Category' \(Bread, Care\)|\(Care, Bread\)"),
        ("Date,Name,Dish,Qty", ISO + ",{who},{i},{q}", "could be the item: 'Name'.*'Dish'"),
        ("Date,Name,Qty", ISO + ",#{r},{q}", "could be the item: 'Name'"),
        ("Order Date,Item #,Item Name,Quantity", ISO + ",{n},{i},{q}", "could be the item: 'Item #'.*'Item Name'"),
        (
            "Billing Date,Item,Material,Billed Quantity",
            DMY + ",{n}0,{code},{q}",
            "could be the item: 'Item'.*'Material'",
        ),
    ],
)
def test_a_column_that_its_values_do_not_bear_out_gets_a_question(rates, header, line, message):
    with pytest.raises(InstanceError, match=message):
        rates(header, line)


def test_baskets_have_a_column_an_item(rates):
    wide = LINES.pivot(index=["r", "d", "who"], columns="i", values="q")
    header, *lines = wide.assign(total=wide.sum(axis=1), day_total=wide.sum(axis=1)).to_csv().splitlines()
    with pytest.warns(InstanceWarning, match="not used: 'r', 'total' and 'day_total'"):
        assert rates(header, lines) == BY_NAME
    header, *lines = wide.droplevel(["r", "who"]).fillna(0).to_csv().splitlines()
    assert rates(header, lines) == BY_NAME == rates(header, lines, item="columns")


@pytest.mark.parametrize("label", ["Subtotal", "Total {cat}", "{cat} total", "Summe {cat}", ""])
@pytest.mark.parametrize("dated", ["every row", "the lines", "the first line"])
def test_subtotals_are_counted_and_left_out_but_an_item_may_be_called_total(rates, label, dated):
    lines = []
    for day, sales in LINES.groupby(LINES["d"].dt.date):
        rows = []
        for category, own in sales.groupby("cat"):
            rows += [(day, name, units) for name, units in own.groupby("i")["q"].sum().items()]
            rows.append((day if dated == "every row" else "", label.format(cat=category), own["q"].sum()))
        lines += [f"{'' if n and dated == 'the first line' else d},{i},{q}" for n, (d, i, q) in enumerate(rows)]
    with pytest.warns(InstanceWarning, match=r"totals? \(60 rows\)|each date holds"):
        assert rates("Date,Item,Qty", lines) == BY_NAME


@pytest.mark.parametrize("state", ["refunded,", "voided,", "paid,2027-03-20 10:00"])
def test_an_undone_order_of_a_web_shop_is_left_out_with_all_its_lines(rates, state):
    lines = [f"#{c['r']},{'paid' * (c['n'] == 1)},,{c['d']},{c['q']},{c['i']}" for c in LINES.to_dict("records")]
    lines += [f"#9,{state},2027-03-15 23:00,7,Bun", "#9,,,2027-03-15 23:00,7,Soap"]
    with pytest.warns(InstanceWarning, match=r"left out: (refunded|cancelled) \(2 rows\)"):
        assert rates("Name,Financial Status,Cancelled at,Created at,Lineitem quantity,Lineitem name", lines) == BY_NAME
