"""Readings of batches in the layouts that people keep. Three batches of 1,000 lose 50 a day."""

import pandas as pd
import pytest

from perishopt import InstanceError, InstanceWarning
from perishopt.instances.records.batches import MOST_IN_A_BATCH, read_batches
from perishopt.instances.tables import Spelling

pytestmark = pytest.mark.filterwarnings("error")
DAYS = pd.date_range("2027-03-10", periods=30)
WHOLE = [[(age, 1 - age / 20) for age in range(6)]] * 3


def lines(header, line, batches="ABC", ages=range(6)):
    def cells(number, age):
        left, came = 1000 - 50 * age, DAYS[3 * number]
        dates = {"came": came, "d": came + pd.Timedelta(days=age)}
        return dates | {"a": age, "r": left, "p": left / 10, "lost": 50 * age, "before": left + 50}

    rows = (line.format(b=name, **cells(number, age)) for number, name in enumerate(batches) for age in ages)
    return "\n".join([header, *rows])


@pytest.fixture
def shares(tmp_path):
    def read(text, only=None, missing=(), **named):
        (path := tmp_path / "batches.csv").write_text(text, "utf-8")
        batches = read_batches(path, named, only, Spelling(), missing).batches
        return [[(b.start, 1), *zip(b.ages, map(pytest.approx, b.remaining / b.size), strict=True)] for b in batches]

    return read


@pytest.mark.parametrize(
    "text",
    [
        lines("batch,age,remaining", "{b},{a},{r}"),
        lines("batch,age,remaining", "{b},{a},{r}", ages=range(5, -1, -1)),
        lines("batch,age,remaining", "one name,{a},{r}"),
        lines("day,weight", "{a},{r}"),
        lines("Lot,Date,Qty", "{b},{d:%d/%m/%Y},{r}"),
        lines("Received,Date,Remaining", "{came:%Y-%m-%d},{d:%Y-%m-%d},{r}"),
        lines("Lot,Received,Counted on,Delivered qty,Good units", "{b},{came},{d},1000,{r}", ages=range(1, 6)),
        lines("batch,age,initial,remaining", "{b},{a},{before},{r}", ages=range(1, 6)),
        lines("Charge;Lagertage;Restmenge (kg)", "{b};{a};{r},0"),
        lines("batch,age,left", "{b},{a},{p}%", ages=range(1, 6)),
        lines("batch,age,% left", "{b},{a},{p}", ages=range(1, 6)),
        lines("Day,Lot 1,Lot 2,Lot 3", "{a},{r},{r},{r}", "A"),
        lines("Lot,Day 0,Day 1,Day 2,Day 3,Day 4,Day 5", "{b},1000,950,900,850,800,750", ages=[0]),
        lines("Lot,initial,1,2,3,4,5", "{b},1000,950,900,850,800,750", ages=[0]),
    ],
    ids=lambda text: text.splitlines()[0],
)
def test_every_layout_gives_the_same_readings(shares, text):
    assert shares(text) == WHOLE


def test_samples_that_are_opened_once_are_a_batch_each(shares):
    assert shares("age,initial,remaining\n1,100,90\n2,50,40\n3,10,7") == [
        [(0, 1), (age, share)] for age, share in ((1, 0.9), (2, 0.8), (3, 0.7))
    ]


def test_one_item_is_chosen_among_several(shares):
    text = lines("product,age,remaining", "{b},{a},{r}")
    with pytest.raises(InstanceError, match="Choose one with --only"):
        shares(text)
    assert shares(text, only="b") == WHOLE[:1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("batch,day,weight loss", "{b},{a},{lost}"), "'weight loss' is what was lost"),
        (lines("batch,day,rest", "{b},{a},{lost}"), "rises with age"),
        (lines("Erä;Ikä;Jäljellä", "{b};{a};{r}"), "Name the column with --age"),
        ("age,remaining\n0,10\n1,-3", "row 3, column remaining: must be 0 or more"),
        ("age,remaining\n0,100\n1,90%", "mixes cells"),
        ("received,date,left\n2027-03-02,2027-03-01,5", "is before the date"),
        (lines("age,left", "{a},5", "A", range(1)) + "".join(f"\n{a + 1},5" for a in range(MOST_IN_A_BATCH)), "limit"),
        ("lot,age,left" + "".join(f"\n{n // 300},{n % 300},5" for n in range(7500)), "pairs of readings"),
    ],
    ids=lambda text: text.splitlines()[0],
)
def test_readings_that_cannot_be_meant_are_refused(shares, text, message):
    with pytest.raises(InstanceError, match=message):
        shares(text)


@pytest.mark.parametrize("mark", ["9999", "0", "-1"])
def test_a_placeholder_is_named_and_can_be_left_out(shares, mark):
    text = lines("batch,age,remaining", "{b},{a},{r}").replace(",900", f",{mark}.0")
    with pytest.raises(InstanceError, match="--missing"):
        shares(text)
    with pytest.warns(InstanceWarning, match=r"left out: no reading \(3 rows\)"):
        assert shares(text, missing=[mark]) == [own[:2] + own[3:] for own in WHOLE]


def test_a_column_of_sales_gets_a_warning(shares):
    with pytest.warns(InstanceWarning) as caught:
        assert shares(lines("batch,age,sold,remaining", "{b},{a},5,{r}")) == WHOLE
    assert "If units were sold" in str(caught[0].message)
