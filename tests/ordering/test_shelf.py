"""The simulator of a day."""

import math

import numpy as np
import pytest
from shops import items_of, random_shop

from perishopt import InstanceError
from perishopt.instances.tables import Spelling
from perishopt.ordering.inputs.items import read_goods
from perishopt.ordering.shelf import Shelf, closing_credit, cost_of


def goods_of(items, base=None):
    return read_goods(items, base, (), None, None, Spelling())[1]


def test_the_worked_example():
    costs = {"costs.order": 2, "costs.decay": 0.5, "costs.holding": 0.1}
    rules = {"ordering.lead_time": 1, "limits.shelf_life": 2, "demand.freshest_first": 0.5}
    goods, shelf, days = goods_of(items_of(A={**costs, **rules, "decay.rate": -math.log(0.9)})), Shelf.empty(1), []
    for day, (ordered, demand) in enumerate(np.array([[10, 8, 0, 5], [4, 6, 4, 2]], float).T[..., None], 1):
        shelf = shelf.with_order(goods, day, ordered)
        days.append(cost_of(goods, ordered > 0, ordered, shelf.run_day(goods, day, demand)).item())
    assert days == pytest.approx([24, 10.56, 1.64, 8.7])
    assert sum(days) - closing_credit(goods, shelf).item() == pytest.approx(39.9)


@pytest.mark.parametrize("seed", range(5))
def test_units_are_conserved_for_every_item_and_candidate(seed):
    goods, random = goods_of(random_shop(seed, count=20)[0]), np.random.default_rng(seed)
    shelf, balance = Shelf.empty(20, 3), np.zeros((20, 3))
    for day in range(1, 60):
        ordered, demand = random.exponential(10, (2, 20, 3)) * (random.random((2, 20, 3)) < 0.7)
        shelf = shelf.with_order(goods, day, ordered)
        outcome = shelf.run_day(goods, day, demand)
        balance += ordered - outcome.sold - outcome.wasted
        on_order = (shelf.units * (shelf.arrival > day)[..., None]).sum(0)
        assert outcome.stock + on_order == pytest.approx(balance, abs=1e-9)
        assert outcome.sold + outcome.lost == pytest.approx(demand)
        assert min(np.min(outcome), shelf.units.min()) >= -1e-12
        assert not outcome.stock[outcome.lost > 0].any()


@pytest.mark.parametrize(
    ("decay", "integral"),
    [
        ({"kind": "weibull", "scale": 0.02, "shape": 2, "location": 1.5}, lambda t: 0.02 * max(t - 1.5, 0) ** 2),
        ({"kind": "log_gamma", "scale": 0.01, "shape": 0.4}, lambda t: 0.01 * math.expm1(0.4 * t)),
        ({"rate": "0.1 / sqrt(age)"}, lambda t: 0.2 * t**0.5),
        ({"rate": "1 / (8 - t)"}, lambda t: math.log(8 / (8 - t))),
        ({"rate": "if(t > 2.3, 0.2, 0.05)"}, lambda t: 0.05 * t + 0.15 * max(t - 2.3, 0)),
    ],
)
def test_a_lot_follows_its_own_decay_law(decay, integral):
    goods = goods_of(items_of(A={"limits.shelf_life": 7}), {"decay": decay})
    shelf = Shelf.empty(1).with_order(goods, 1, np.ones(1))
    left = [shelf.run_day(goods, day, np.zeros(1)).stock.item() for day in range(1, 8)]
    assert left == pytest.approx([math.exp(-integral(age)) for age in range(1, 7)] + [0])


def test_a_hazard_that_a_decision_sets_is_refused():
    base = {"decay": {"rate": "0.1 / care"}, "decisions": {"care": {"min": 1, "max": 2}}}
    with pytest.raises(InstanceError, match=r"decay: .* set by a decision for 'A'"):
        goods_of(items_of(A={}), base)
