"""Today's order sizes beside the plan, against the textbook's formulas."""

import math

import pandas as pd
import pytest

import perishopt
from perishopt.planning import summary

SHOP = {"name": ["tea", "jam"], "demand.rate": [100, 20], "costs.order": 50, "costs.holding": 1, "Lot": [250, 10]}


def plan(changes, **options):
    return perishopt.plan(pd.DataFrame(SHOP | changes), current="lot", jobs=1, **options)


def test_the_saving_is_the_difference_of_the_two_costs():
    found = plan({})
    assert found.table["current_objective"].tolist() == pytest.approx([20 + 125, 100 + 5])
    assert found.table["saving"].tolist() == pytest.approx([45, 105 - math.sqrt(2000)])
    assert summary.saving_sentences(found) == ["Today's order sizes come to 250 per unit time. The plan saves 105.28."]


def test_a_size_that_breaks_a_rule_is_priced_and_named():
    found = plan({"ordering.pack": [50, 12]}, capacity=200)
    assert found.table["current_objective"].tolist() == pytest.approx([145, 105])
    assert summary.saving_sentences(found)[1:] == [
        "Today's sizes need a capacity of 260, and there is 200.",
        "Today's size breaks a rule or limit of 'jam'.",
    ]


def test_a_size_is_not_blamed_for_missing_a_step():
    found = plan({"ordering.step": 1})
    assert found.table["current_objective"].tolist() == pytest.approx([145, 105])
    assert len(summary.saving_sentences(found)) == 1


def test_what_outlasts_the_shelf_life_is_written_off():
    today = plan({"limits.shelf_life": 2, "costs.purchase": 3}).rows[0].current
    assert today.quantities["written_off"] == pytest.approx(50)
    assert today.objective == pytest.approx((50 + 3 * 250) / 2 + 150)


def test_open_decisions_are_taken_at_their_best():
    found = plan({"shortage.kind": "full", "costs.backorder": 3, "ordering.pack": 12})
    assert found.table["current_objective"].tolist() == pytest.approx([20 + 0.75 * 125, 100 + 0.75 * 5])


@pytest.mark.parametrize("size", [None, 0])
def test_a_row_without_a_size_is_left_out(size):
    found = plan({"Lot": [250, size]})
    assert math.isnan(found.table["saving"][1])
    assert "for the 1 of 2 items that have one" in summary.saving_sentences(found)[0]


def test_todays_deliveries_count():
    found = plan({"supplier": "Depot", "delivery_cost": 30})
    saving = 250 + 30 / 0.5 - found.objective
    assert summary.saving_sentences(found)[0].endswith(f"come to 310 per unit time. The plan saves {saving:.2f}.")


@pytest.mark.parametrize("size", [-5, "a lot"])
def test_a_bad_size_is_refused(size):
    with pytest.raises(perishopt.InstanceError, match=r"row 2, column Lot"):
        plan({"Lot": [250, size]})


def test_the_summary_says_why_whole_steps_cost_more_than_today():
    found = plan({"ordering.step": 3, "Lot": [100, 45]})
    assert found.table["saving"].sum() < 0
    assert "whole steps" in summary.saving_sentences(found)[-1]
