"""Tables long enough for their joint NLP to start from a sample of their items."""

import gc

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import perishopt
from perishopt.planning.decomposition import recovery


@pytest.fixture
def repriced(monkeypatch):
    """How many items each start from a sample has moved."""
    counts, best_under = [], recovery.best_under

    def counted(program, blocks, charges):
        counts.append(len(blocks))
        return best_under(program, blocks, charges)

    monkeypatch.setattr(recovery, "best_under", counted)
    return counts


@pytest.mark.slow
def test_items_with_two_cases_match_the_multiplier_formula(repriced):
    # Beyond the own warehouse's W units, holding is dearer: a lot Q pays (h2 - h1)(Q - W)²/2Q more per unit time.
    rng, count = np.random.default_rng(0), 320
    rate, order, holding, volume, own = rng.uniform([80, 20, 0.8, 0.3, 30], [200, 60, 2, 3, 90], (count, 5)).T
    extra = holding

    def lots(price):
        within = np.sqrt(2 * order * rate / (holding + 2 * price * volume))
        beyond = np.sqrt((2 * order * rate + extra * own**2) / (holding + extra + 2 * price * volume))
        return np.where(within <= own, within, beyond)

    capacity = 0.75 * volume @ lots(0)
    price = brentq(lambda price: volume @ lots(price) - capacity, 0, 100, xtol=1e-14)
    best = lots(price)
    cost = order * rate / best + holding * best / 2 + extra * np.maximum(best - own, 0) ** 2 / (2 * best)
    assert np.mean((lots(0) > own) & (best < own)) > 0.1  # the limit moves these items into their other case

    table = {"demand.rate": rate, "costs.order": order, "costs.holding": holding, "volume": volume}
    table |= {"rented.own_capacity": own, "rented.holding": holding + extra}
    found = perishopt.plan(pd.DataFrame(table), capacity=capacity, jobs=1)
    assert sum(repriced) >= count
    assert found.status == "optimal"
    assert found.bound <= cost.sum() * (1 + 1e-9)
    assert found.objective == pytest.approx(cost.sum(), rel=1e-6)
    assert found.shadow_prices["capacity"] == pytest.approx(price, rel=1e-3)


def test_a_plan_leaves_the_garbage_collector_as_it_was():
    before = gc.get_threshold()
    perishopt.plan("three-items", capacity=25, jobs=1)
    assert gc.get_threshold() == before
