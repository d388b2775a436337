"""Stock lists, daily sales as arrays, and items that have stopped selling."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from perishopt import InstanceError, InstanceWarning
from perishopt.instances.records.sales import read_sales, stopped_selling
from perishopt.instances.records.stock import read_stock
from perishopt.instances.tables import Spelling

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*not used")
LOTS = [("Milk", 12, "2027-03-14", None), ("Milk", 1.5, None, "2027-03-04"), ("007", 0, None, None)]


@pytest.fixture
def lots(tmp_path):
    def read(text, **named):
        (path := tmp_path / "stock.csv").write_text(text, "utf-8")
        stock = read_stock(path, named, Spelling())
        days = (
            [None if np.isnan(d) else str(date.fromordinal(int(d))) for d in own]
            for own in (stock.expiry, stock.delivery)
        )
        return list(zip((stock.names[place] for place in stock.items), stock.quantities, *days, strict=True))

    return read


@pytest.mark.parametrize(
    "text",
    [
        "name,quantity,expiry,delivery\nMilk,12,2027-03-14,\nMilk,1.5,,2027-03-04\n007,0,,\n",
        "Inventur\n\nArtikel;Charge;Bestand;MHD;Liefertermin\nMilk;7;12;14.03.2027;\nMilk;8;1,5;;04.03.2027\n007;9;0;-;\n",
        "SKU,Qty on hand,Best before,ETA,Unit cost\nMilk,12,3/14/27,,2\nMilk,1.5,,3/4/27,2\n007,0,,,1\n",
        "Produit\tQuantité\tDLC\tDate de livraison\nMilk\t12\t14 mars 2027\t\nMilk\t1,5\t\t4 mars 2027\n007\t0\t\t\n",
    ],
)
def test_a_stock_list_in_many_spellings(lots, text):
    assert lots(text) == LOTS


def test_an_empty_shelf_totals_and_negative_stock(lots):
    assert lots("item,quantity,expiry\n") == []
    assert lots("item,quantity,expiry\nMilk,3,\n") == [("Milk", 3, None, None)]
    with pytest.warns(InstanceWarning, match="row 4: left out: totals|row 3: a negative"):
        assert lots("item,stock\nMilk,3\nTea,-1\nTotal,2\n") == [("Milk", 3, None, None), ("Tea", 0, None, None)]


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        ("item,qty,date\nMilk,12,2027-03-14", "could be the expiry.*--stock-delivery", {"expiry": "date"}),
        ("item,qty,on hand,expiry\nMilk,3,12,2027-03-14", "several columns.*--stock-quantity", {"quantity": "on hand"}),
        ("what,qty,expiry\nMilk,12,2027-03-14", "plainly the item.*--stock-item", {"item": "what"}),
    ],
)
def test_an_open_column_of_a_stock_list_gets_a_question(lots, text, message, option):
    with pytest.raises(InstanceError, match=message):
        lots(text)
    assert lots(text, **option) == LOTS[:1]


def test_daily_sales_have_every_day_and_net_off_returns():
    lines = [("2027-03-01", "A", 2), ("2027-03-01", "A", 3), ("2027-03-04", "B", 4), ("2027-03-02", "A", -1)]
    first, sold = read_sales(pd.DataFrame(lines, columns=["date", "item", "qty"]), {}, Spelling()).daily()
    assert (first, sold.tolist()) == (date(2027, 3, 1), [[5, -1, 0, 0], [0, 0, 0, 4]])
    with pytest.raises(InstanceError, match="whole weeks"):
        read_sales(pd.DataFrame({"week": ["2027-W01", "2027-W02"], "qty": 3}), {}, Spelling()).daily()


def test_slow_items_seldom_count_as_stopped_and_delisted_ones_do():
    rng = np.random.default_rng(0)
    sold = rng.poisson(np.geomspace(0.01, 10, 3000)[:, None], (3000, 365))
    assert stopped_selling(sold).mean() < 0.005
    sold[1500::2, -90:] = 0
    assert stopped_selling(sold)[1500::2].all()


def test_neither_a_short_pause_nor_a_closed_shop_is_a_stop():
    assert stopped_selling(np.array([[5] * 90, [5] * 63 + [0] * 27, [5] * 62 + [0] * 28, [0] * 90])).tolist() == [
        0,
        0,
        1,
        0,
    ]
    assert not stopped_selling(np.array([[5] * 40 + [0] * 50 + [5], [5] * 40 + [0] * 51])).any()
