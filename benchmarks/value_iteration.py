"""The optimal orders for one perishable item with a known demand, by relative value iteration.

A state has the whole units on the shelf by their days left, oldest first, and then those on order. It shares no code
with `perishopt.ordering`, whose rule `daily_costs.py` measures against it.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import gammainc

MOST_DEMAND = 60  # beyond which the gamma law has less than 1e-20


@dataclass(frozen=True)
class Case:
    """A case of De Moor, Gijsbrechts and Boute (EJOR 301, 2022). Demand is a gamma variate of shape 4, rounded."""

    shelf_life: int
    lead_time: int  # 1 or more
    freshest_first: bool
    decay: float
    purchase: float = 3.0
    lost_sale: float = 5.0
    holding: float = 1.0
    largest_order: int = 10


CASES = [Case(*case) for case in itertools.product((2, 3), (1, 2), (True, False), (7.0, 10.0))]


class Optimum(NamedTuple):
    cost: float  # a day, in the long run
    orders: NDArray[np.intp]  # with an axis for each entry of the state


def one_day(case: Case, states: NDArray, demand: int) -> tuple[NDArray, NDArray]:
    """The cost of a day without its order, and the next state without that order. A state is a column."""
    states, wanted = states.copy(), np.full(states.shape[1:], demand)
    for lot in range(case.shelf_life)[:: -1 if case.freshest_first else 1]:
        taken = np.minimum(states[lot], wanted)
        states[lot] -= taken
        wanted = wanted - taken
    kept = states[1 : case.shelf_life].sum(0)
    return case.lost_sale * wanted + case.decay * states[0] + case.holding * kept, states[1:]


def solve(case: Case, tolerance: float = 1e-9) -> Optimum:
    """Iterate until the bounds on the cost a day meet. Half steps keep a periodic chain from oscillating."""
    sizes = case.largest_order + 1
    shape = (sizes,) * (case.shelf_life + case.lead_time - 1)
    states = np.indices(shape).reshape(len(shape), -1)
    chances = np.diff(gammainc(4, np.arange(MOST_DEMAND) + 0.5), prepend=0)
    costs, following = zip(*(one_day(case, states, demand) for demand in range(MOST_DEMAND)), strict=True)
    targets = np.concatenate([np.ravel_multi_index(tuple(rest), shape[1:]) for rest in following])
    sources = np.tile(np.arange(states.shape[1]), MOST_DEMAND)
    moves = csr_array((np.repeat(chances, states.shape[1]), (sources, targets)))
    today = (chances @ np.array(costs))[:, None] + case.purchase * np.arange(sizes)
    values = np.zeros(len(today))
    while True:
        totals = today + moves @ values.reshape(-1, sizes)
        gains = totals.min(1) - values
        if np.ptp(gains) < tolerance:
            return Optimum(float(gains.mean()), totals.argmin(1).reshape(shape))
        values += (gains - gains[0]) / 2


def cost_on(case: Case, optimum: Optimum, demands: NDArray) -> float:
    """The cost a day of the optimal orders on these demands, from an empty shelf, with what is left credited."""
    state, total = np.zeros(optimum.orders.ndim, int), 0.0
    for demand in demands:
        order = optimum.orders[tuple(state)]
        cost, rest = one_day(case, state, int(demand))
        state, total = np.append(rest, order), total + cost + case.purchase * order
    return float(total - case.purchase * state.sum()) / len(demands)
