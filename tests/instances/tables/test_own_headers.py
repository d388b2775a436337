"""Tables with headers of their own: formulas of columns, settings, suppliers, and a second table."""

import tomllib
import warnings
from contextlib import suppress

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perishopt import InstanceError, InstanceWarning
from perishopt.instances.tables import read_items
from perishopt.instances.tables.items.guesses import likely_key
from perishopt.instances.tables.items.starter import starter_file

pytestmark = pytest.mark.filterwarnings("error::perishopt.InstanceWarning")

HEADER = "SKU,Annual demand,Unit cost,Ordering cost,Carrying %,Litres\n"
TABLE = HEADER + "A-17,3650,2.40,50,25,500\nB-2,730,10,20,36.5,2\n"
BASE = {
    "columns": {"name": "[SKU]", "volume": "[litres] / 1000"},
    "demand": {"rate": "[AnnualDemand] / 365"},
    "costs": {
        "order": "[Ordering cost]",
        "purchase": "[UNIT  COST]",
        "holding": "[Unit cost] * [Carrying %] / 100 / 365",
    },
}
COSTS = {"costs": {"order": 1, "holding": 1}}


def test_a_formula_of_columns_is_a_number_in_each_row(read):
    first, second = read(TABLE, base=BASE).items
    assert (first.name, first.volume, first.instance.demand.rate, first.extra["Litres"]) == ("A-17", 0.5, 10, "500")
    assert second.instance.to_dict()["costs"] == pytest.approx({"order": 20, "purchase": 10, "holding": 0.01})


def test_a_formula_that_varies_keeps_one_text_and_takes_its_columns_as_parameters(read):
    base = {"demand": {"rate": "[No. sold] * stock^b"}, "parameters": {"b": 0.3}} | COSTS
    first, second = (
        i.instance.to_dict() for i in read("name,No. sold,parameters.b\nA,12,\nB,5,0.1\n", base=base).items
    )
    assert first["demand"] == second["demand"] == {"kind": "constant", "rate": "[No. sold] * stock^b"}
    assert [first["parameters"], second["parameters"]] == [{"b": 0.3, "[No. sold]": 12}, {"b": 0.1, "[No. sold]": 5}]


def test_columns_combine_with_parameters_definitions_and_other_keys(read):
    base = {
        "parameters": {"days": 365},
        "definitions": {"share": "[Carrying %] / 100"},
        "demand": {"rate": "[Annual demand] / days"},
        "costs": {"order": "[Ordering cost]", "purchase": "[Unit cost]", "holding": "costs.purchase * share / days"},
        "constraints": {"tank": "order_quantity <= [Litres]"},
    }
    instance = read(TABLE, base=base).items[1].instance
    assert (instance.demand.rate, instance.costs.holding) == pytest.approx((2, 0.01))
    assert instance.parameters.named["[Litres]"] == 2


def test_ordering_rules_are_columns_too(read):
    table = "name,demand.rate,demand.deviation,Ordering pack,ordering.service\nA,5,2,12,95%\n"
    instance = read(table, base=COSTS).items[0].instance
    assert (instance.demand.deviation, instance.ordering.pack, instance.ordering.service) == (2, 12, 0.95)


def test_a_cell_outranks_the_base_and_a_setting_outranks_both(read):
    table, base = "name,demand.rate,costs.order,Fee\nA,1,7,3\nB,1,,3\n", {"costs": {"order": "2 * [Fee]"}}
    assert [item.instance.costs.order for item in read(table, base=base).items] == [7, 6]
    overruled = read(table, base=base, settings=["costs.order=[Fee] + 1", "volume=0.5", "decay.rate=5%"])
    assert {(i.instance.costs.order, i.volume, i.instance.decay.rate) for i in overruled.items} == {(4, 0.5, 0.05)}
    assert overruled.unused == ("costs.order",)


def test_an_empty_cell_leaves_its_formula_out(read):
    base = {"decay": {"rate": "[Loss] / 7"}} | COSTS
    with pytest.warns(InstanceWarning, match="'Loss' means no decay in row 3[.]"):
        items = read("name,demand.rate,Loss\nA,1,7%\nB,1,\nC,1,none\n", base=base).items
    assert [item.instance.decay and item.instance.decay.rate for item in items] == [pytest.approx(0.01), None, None]


def test_text_keys_take_columns(read):
    base = {"columns": {"name": "[Good] [Size]"}, "decay": {"kind": "[Law]", "rate": 0.1}} | COSTS
    items = read("Good,Size,Law,demand.rate\nMilk,1 l,Constant,1\nMilk,2 l,none,1\n", base=base).items
    assert [(item.name, bool(item.instance.decay)) for item in items] == [("Milk 1 l", True), ("Milk 2 l", False)]


@pytest.mark.parametrize(
    ("row", "change", "message"),
    [
        ("C,1/2,1,1,1,1", {}, r"row 4, column Annual demand \(for demand.rate\): '1/2' is not a number"),
        ("C,1O,1,1,1,1", {}, "'1O' is not a number"),
        ("C,5k,1,1,1,1", {}, "'5k' is not a number"),
        ("C,,1,1,1,1", {}, "row 4, column Annual demand .*is empty"),
        ("C,1,-1,1,1,1", {}, r"row 4, column Unit cost \(for costs.purchase\): must be 0 or more"),
        ("C,1,1,1,25%,1", {}, r"'Carrying %' mixes plain numbers \(rows 2-3\) and % \(row 4\)"),
        ("C,1,1,1,1,5 ml", {}, "'Litres' mixes"),
        ("C,1,1,1,1,0", {"demand": {"rate": "1 / [Litres]"}}, "row 4, .*division by 0"),
        ("", {"demand": {"rate": "[Anual demand]"}}, r"demand.rate: .* no column .*Did you mean \[Annual demand\]"),
        ("", {"demand": {"rate": "[Litres] +"}}, "base: demand.rate: .*does not fit"),
        ("", {"demand": {"rate": "[Litres] * stok"}}, "Did you mean 'stock'"),
        ("", {"demand": {"rat": "[Litres]"}}, "base: demand.rat: .*Did you mean 'rate'"),
        ("", {"columns": {"volume": "Litres"}}, "square brackets"),
        ("", {"columns": {"volum": "[Litres]"}}, "Did you mean 'volume'"),
    ],
)
def test_a_bad_formula_or_cell_is_named(read, row, change, message):
    with pytest.raises(InstanceError, match=message):
        read(TABLE + row, base=BASE | change)


@pytest.mark.parametrize(
    ("cell", "formula", "doubt"), [("25%", "[Loss %] / 100", "0.25 already"), ("25", "[Loss %] / 365", "missing / 100")]
)
def test_a_percentage_that_is_scaled_twice_or_never_gets_a_warning(read, cell, formula, doubt):
    with pytest.warns(InstanceWarning, match=doubt):
        read(f"name,demand.rate,Loss %\nA,1,{cell}\n", base={"decay": {"rate": formula}} | COSTS)


def test_units_in_cells_must_agree(read):
    header = "name,demand.rate (per day),limits.shelf_life\n"
    assert read(header + "A,1,14 days\nB,1,1 day\n", base=COSTS).items[0].instance.limits.shelf_life == 14
    with pytest.raises(InstanceError, match=r"mixes day \(row 2\) and week \(row 3\)"):
        read(header + "A,1,14 days\nB,1,2 weeks\n", base=COSTS)
    with pytest.raises(InstanceError, match=r'shelf_life = "\[limits.shelf_life\] \* 7"'):
        read(header + "B,1,2 weeks\n", base=COSTS)


def test_formulas_that_convert_to_different_units_of_time_get_a_warning(read):
    table, rate = "name,Annual demand,Life (weeks)\nA,365,2\n", {"demand": {"rate": "[Annual demand] / 365"}} | COSTS
    assert read(table, base=rate | {"limits": {"shelf_life": "7 * [Life (weeks)]"}}).items
    with pytest.warns(InstanceWarning, match="'limits.shelf_life' in weeks, and 'demand.rate' in days"):
        read(table, base=rate | {"limits": {"shelf_life": "[Life (weeks)]"}})


def test_a_supplier_has_one_delivery_cost(read):
    table = "name,demand.rate,Supplier,delivery_cost\nA,1,North,600\nB,1,NORTH,\nC,1,South,\nD,1,,\n"
    found = [(item.supplier, item.delivery_cost) for item in read(table, base=COSTS).items]
    assert found == [("North", 600), ("North", 600), ("South", None), (None, None)]
    with pytest.raises(InstanceError, match=r"(?s)row 6, .*is 5, but 600 in row 2.*row 7, column supplier: is empty"):
        read(table + "E,1,North,5\nF,1,,5\n", base=COSTS)
    base = {"columns": {"supplier": "[Vendor]", "delivery_cost": 80}} | COSTS
    (item,) = read("name,demand.rate,Vendor\nA,1,7\n", base=base).items
    assert (item.supplier, item.delivery_cost, item.extra) == ("7", 80, {"Vendor": "7"})


def test_one_more_column_of_numbers_can_be_asked_for(read):
    table = "name;demand.rate;Order size\nA;0,5;1.200\nB;1;\n"
    assert [item.current for item in read(table, base=COSTS, current="order size").items] == [1200, None]
    with pytest.raises(InstanceError, match=r"--current: .*Did you mean \[Order size\]"):
        read(table, base=COSTS, current="Order sise")
    with pytest.raises(InstanceError, match=r"row 4, column Order size.*not a number"):
        read(table + "C;1;lots\n", base=COSTS, current="Order size")


def test_a_second_table_is_joined_by_the_column_that_holds_its_names(read):
    demand = pd.DataFrame({"name": ["b-2", "A-17"], "demand.rate": [2, 3], "sold": [20, 30]})
    table = "Product,Code,Demand\nMilk,A-17,high\nSalt,B-2,low\n"
    items = read(table, base={"costs": {"order": "[sold]"}}, join=demand).items
    assert [(i.name, i.instance.demand.rate, i.instance.costs.order) for i in items] == [
        ("Milk", 3, 30),
        ("Salt", 2, 20),
    ]
    assert read(table, base=COSTS | {"columns": {"name": "[Code]"}}, join=demand).items[1].name == "B-2"
    assert read(table.replace("Product", "Sorte"), base=COSTS, join=demand).items[0].name == "A-17"
    with pytest.raises(InstanceError, match="no column holds the names"):
        read(table, base=COSTS, join=demand.assign(name=["x", "y"]))
    with pytest.raises(InstanceError, match="is also in row 1"):
        read(table, base=COSTS, join=demand.assign(name="A-17"))
    with pytest.raises(InstanceError, match="has one row for both"):
        read(table + "Cream,A-17,low\n", base=COSTS, join=demand)


@pytest.mark.parametrize(
    "header", ["name,date,costs.order", "Artikel,Gültig ab,costs.order", "单品编码,日期,costs.order"]
)
def test_a_dated_list_is_joined_by_each_items_latest_row(read, tmp_path, header):
    table, path = "name,demand.rate\nA,1\nB,1\n", tmp_path / "prices.csv"
    path.write_text(f"{header}\nA,01/02/2027,2\nA,02/01/2027,3\nB,01/01/2027,4\nA,01/01/2026,5\n", "utf-8")
    with pytest.raises(InstanceError, match="--dates"):
        read(table, base=COSTS, join=path)
    for order, costs in (("day-first", [2, 4]), ("month-first", [3, 4])):
        with pytest.warns(InstanceWarning, match="latest row .*; 2 earlier ones are left out"):
            assert [i.instance.costs.order for i in read(table, base=COSTS, join=path, dates=order).items] == costs
    path.write_text(f"{header}\nA,2027-01-01,2\nA,2027-01-01,3\nB,2027-01-01,4\n", "utf-8")
    with pytest.raises(InstanceError, match="also in row 2"):
        read(table, base=COSTS, join=path)


@pytest.mark.parametrize(
    ("header", "key"),
    [
        *[
            ("standard_price", "costs.purchase"),
            ("Cost per item", "costs.purchase"),
            ("Vendor Price", "costs.purchase"),
        ],
        *[("list_price", "price.value"), ("Price incl. VAT", "price.value"), ("Variant Compare At Price", None)],
        *[("supplier_taxes_id/id", None), ("Supplier SKU", None), ("Vendor phone", None), ("Vendor No.", "supplier")],
    ],
)
def test_the_headers_of_erps_and_web_shops(header, key):
    assert likely_key(header) == key


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Artikel;Absatz (Stk/Woche);EK-Preis;Bestellkosten;Lagerzins % p.a.;MHD (Tage)", "A;70;7,30 €;50 €;20;14"),
        (
            "Produit;Ventes annuelles;Prix d'achat;Coût de commande;Taux de possession;DLC",
            "A;3 650;7,3;50;20%;2 semaines",
        ),
        (
            "Item\tSold, last 28 days\tCost price\tCost per order\tHolding cost / week\tLife",
            "A\t280\t7.3\t50\t0.028\t14",
        ),
    ],
)
def test_a_confirmed_starter_converts_other_languages_and_units(tmp_path, header, row):
    (path := tmp_path / "list.csv").write_text(f"{header}\n{row}\n", "utf-8")
    text = starter_file(path)
    assert not any(tomllib.loads(text).values())
    base = tomllib.loads("\n".join(line[2:] if ' = "' in line else line for line in text.splitlines()))
    instance = read_items(path, base).items[0].instance
    found = (instance.demand.rate, instance.costs.order, instance.costs.holding, instance.limits.shelf_life)
    assert found == pytest.approx((10, 50, 0.004, 14))


PIECES = [
    "cost",
    "demand",
    "Holding",
    "name",
    "sku",
    "volume",
    "fix.",
    "decay.",
    "kind",
    "rate",
    "(days)",
    "%",
    "€",
    "5",
]
PIECES += [*'[]"\\#=.,/ \n\x1b', "none", "0", "2 weeks", "supplier", "parameters.", "delivery_cost", "#N/A"]
typed = st.lists(st.sampled_from(PIECES), min_size=1, max_size=3).map("".join)
KEYS = [
    "demand.rate",
    "decay.kind",
    "decay",
    "name",
    "volume",
    "supplier",
    "parameters.a",
    "constraints.c",
    "costs.x.y",
]


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    st.tuples(typed, typed), st.tuples(typed, typed), st.sampled_from(KEYS), st.sampled_from(["[{}]", "[{}]*t", "{}"])
)
def test_fuzzed_headers_and_settings_give_items_or_our_error(header, cells, key, formula):
    frame = pd.DataFrame([["A", 1, *cells], ["B", 2, 3, 4]], columns=["name", "costs.order", *header])
    with suppress(InstanceError), warnings.catch_warnings(action="ignore", category=InstanceWarning):
        assert not any(tomllib.loads(starter_file(frame)).values())
        table = read_items(frame, "eoq", settings=[f"{key}={formula.format(header[0])}"])
        assert len(table.items) + len(table.not_ordered) == 2
