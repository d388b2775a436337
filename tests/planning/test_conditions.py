"""Plans of items whose costs jump, against the textbook's formulas and against brute force."""

from pathlib import Path

import plan_trust
import pytest
from plan_search import COST, best_plan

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


def test_the_brute_force_finds_that_plan_too():
    shared = {"setup": 20, "keeping": 0.1, "tariff": 5, "break": 100, "discount": 0.2, "costs.decay": 0, "volume": 1}
    assert best_plan([shared | {"sales": 10}, shared | {"sales": 12}], capacity=150)[COST] == pytest.approx(111.9, 1e-5)


def test_the_campaign_refutes_a_plan_that_is_not_the_best():
    row = {"sales": 10, "setup": 50, "keeping": 0.1, "tariff": 1, "costs.decay": 0, "volume": 1}
    wide, narrow = (plan_trust.Table([row], plan_trust.base_of(set()), {"capacity": room}) for room in (60, 50))
    plans = wide.plan(), narrow.plan()
    verdicts = [plan_trust.judge(table, found)[0] for table in (wide, narrow) for found in plans]
    assert verdicts == ["confirmed", "refuted", "refuted", "confirmed"]
