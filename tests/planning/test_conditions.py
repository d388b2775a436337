"""Plans of items whose costs jump, against the textbook's formulas and against brute force."""

from pathlib import Path

import pytest

import perishopt

TABLES = Path(__file__).parents[1] / "data" / "faulty-tables"


@pytest.mark.parametrize("method", [pytest.param(None, marks=pytest.mark.slow), "joint"])
def test_the_room_for_one_discount_goes_to_the_item_that_gains_more(method):
    """An order of Q costs 20·D/Q + Q/20 + 5·D, or 4·D from 100 up: 56.5 for 50 of `a`, and 55.4 for 100 of `b`."""
    found = perishopt.plan(
        TABLES / "discount-items.csv", base=TABLES / "discount-base.toml", capacity=150, method=method, jobs=1
    )
    assert (found.status, found.objective) == ("optimal", pytest.approx(111.9))
    assert found.orders["Units"].tolist() == [50, 100]
