"""Policies on the borders that pass between neighbours of the start grid.

An optimum often lies where a rule begins to bind or a condition turns. Its basin can be too narrow for any grid,
and an equality is met at no point of one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from perishopt.engine.coarse.start_grid import FAR, StartGrid
from perishopt.instances.schema import given
from perishopt.simulation.completion import Partial
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies
from perishopt.simulation.pricing import Priced

_MOST_BORDERS = 12
_BETWEEN = np.arange(17) / 16
_ZOOMS = 3
_NEAR = 0.02  # a neighbour with no more slack than this is on the border already
_HOPELESS, _HOPELESS_NEAR_OVERFLOW = 1e4, 10.0  # times the cost of the best policy

Price = Callable[[Partial], Priced]
Judge = Callable[[Priced], tuple[Array, Array]]  # the loss, and the violation of all but equalities


def on_borders(grid: StartGrid, priced: Priced, price: Price, judge: Judge) -> Priced | None:
    """The policies on either side of the most promising borders, found by repeated subdivision."""
    loss, violation = judge(priced)
    state = _state(priced, violation)
    if not (state > 0).any() or (state == state[0]).all():
        return None
    inside, outside = _promising_pairs(grid, priced, loss, violation, state)
    if not len(inside):
        return None
    given_decisions = grid.policies.decisions.flat()
    near, far, rows = given_decisions.take(inside), given_decisions.take(outside), np.arange(len(inside))
    for _ in range(_ZOOMS):
        between = Policies({name: _between(near[name], far[name]) for name in near})
        length = "cycle_length" if grid.data.instance.shortage else "stockout"
        if length in between and not grid.policies.stretch:
            between[length] = np.where(
                (near[length] == far[length])[:, None], between[length], grid.whole(between[length])
            )
        priced = price(replace(grid.policies, decisions=between))
        states = _state(priced, judge(priced)[1]).reshape(len(rows), -1)
        beyond = rows * len(_BETWEEN) + np.maximum((states != states[:, :1]).argmax(1), 1)
        near, far = between.flat().take(beyond - 1), between.flat().take(beyond)
    return priced.take(np.append(beyond - 1, beyond))


def _state(priced: Priced, violation: Array) -> Array:
    """0 for a policy that breaks a rule; otherwise a code of its side of each equality and condition."""
    code = np.ones(len(violation), dtype=np.uint64)
    for name, amount in priced.details.items():
        if name.startswith(("gap.", "margin.")):
            code = code * np.uint64(3) + (amount > 0)
    return np.where(violation <= 1e-9, code, np.uint64(0))


def _promising_pairs(
    grid: StartGrid, priced: Priced, loss: Array, violation: Array, state: Array
) -> tuple[Array, Array]:
    """Neighbours in time with different states, as (the better and feasible one, the other)."""
    index = np.arange(len(loss)).reshape(grid.policies.decisions.shape)
    first = np.concatenate([index[:, :, :-1].ravel(), index[..., :-1].ravel()])
    second = np.concatenate([index[:, :, 1:].ravel(), index[..., 1:].ravel()])
    differ = state[first] != state[second]
    first, second, merit = first[differ], second[differ], np.where(state > 0, loss, np.inf)
    swap = merit[second] < merit[first]
    inside, outside = np.where(swap, second, first), np.where(swap, first, second)

    # An endless cycle that sells nothing costs next to nothing, and beside it every border would look hopeless.
    best = np.argmin(np.where(priced.policies.cycle_length <= FAR * grid.centre, merit, np.inf))
    best = best if np.isfinite(merit[best]) else np.argmin(merit)
    reach = np.where(np.isfinite(violation[outside]), _HOPELESS, _HOPELESS_NEAR_OVERFLOW) * priced.gross[best]
    wanted = merit[inside] - merit[best] <= reach
    for name in (*given(grid.data.instance.limits), "ordering.minimum"):
        if name in priced.excess:
            wanted &= (priced.excess[name][outside] <= 0) | (priced.excess[name][inside] < -_NEAR)
    for name in priced.excess.keys() & {"event_order", "leftover"}:  # the cases have these borders anyway
        wanted &= ~(priced.excess[name][outside] > 0)
    if not wanted.any():
        return inside[:0], outside[:0]
    ranked = np.flatnonzero(wanted)[np.argsort(merit[inside[wanted]])]
    lengths, near, far = priced.policies.cycle_length, inside[ranked], outside[ranked]
    # One pair for each time scale and kind of border, so that the best border does not crowd out the others.
    # A longer cycle meets other rules than a later stockout, and without a shortage it has no backlog to clear.
    no_shortage = priced.policies.stockout >= lengths
    ways = (lengths[near] == lengths[far], no_shortage[near] & no_shortage[far])
    kinds = np.stack([np.round(2 * np.log2(lengths[near] + 1e-300)), state[near], state[far], *ways])
    chosen = ranked[np.sort(np.unique(kinds, axis=1, return_index=True)[1])[:_MOST_BORDERS]]
    return inside[chosen], outside[chosen]


def _between(near: Array, far: Array) -> Array:
    """Evenly spaced values from one to the other, on a logarithmic scale where both are above 0."""
    if (near == far).all():
        return near[:, None]
    near, far = near[:, None], far[:, None]
    with np.errstate(all="ignore"):
        return np.where(near * far > 0, near * (far / near) ** _BETWEEN, near + (far - near) * _BETWEEN)
