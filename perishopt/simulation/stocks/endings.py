"""The length of a run that ends when an equation holds."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from perishopt.instances.formulas.tree import RUNNING, Node, subtrees
from perishopt.instances.stocks.description import RUN_START, key_of, label
from perishopt.instances.stocks.structure import PhaseEquations
from perishopt.simulation.expressions import ARRAYS, Known
from perishopt.simulation.integration.paths import signed_power
from perishopt.simulation.numerics import Array
from perishopt.simulation.stocks.forward import ForwardRun, groups_behind

# By a phase and its number of cells, the lengths that have been searched for, each by all that it depends on.
FoundLengths = dict[tuple[str, int], dict[bytes, float]]
_MOST_STEPS, _MOST_WIDENINGS, _WIDENING = 60, 6, 8.0
_SETTLED = 1e-6  # a step of this share ends within its square of the root
_NOISE = 1e-4  # the longest step that is put down to noise
_A_MOMENT = 1e-6  # of a length


def length_until(
    phase: PhaseEquations, known: Known, start: Mapping[str, Array], guess: Array, cells: int, found: FoundLengths
) -> Array:
    """The first length at which the phase's `until` holds, as far as can be seen from `guess`; 0 if there is none."""
    assert phase.gap
    balance = phase.balances[phase.target[0]] if phase.target else None
    if phase.target and balance and balance.parts and not any(part.names & RUNNING for part in balance.parts):
        gain, growth, power, target = (
            ARRAYS.evaluate(t, known) for t in (*balance.parts, balance.power, phase.target[1])
        )
        first = signed_power(start[balance.stock], power)
        at_first_rate = (signed_power(target, power) - first) / (gain + growth * first)
        bend = growth * at_first_rate
        length = at_first_rate * np.where(bend == 0, 1.0, np.log1p(bend) / bend)
        return np.where(np.isfinite(length) & (length > 0), length, 0.0)
    stocks = {word.removeprefix("stock:") for word in phase.gap.names}
    followed = [balance for group in groups_behind(phase, stocks) for balance in group]
    read = _keys_in(phase.gap, *(each.change for each in followed), *phase.cuts.breakpoints)
    arrays = {key: value for key, value in known.items() if key in read and np.ndim(value)}
    # Many policies, and the runs of a repeated phase, differ only in what this end does not depend on.
    inputs = np.stack([*arrays.values(), *(start[each.stock] for each in followed)], 1, dtype=float)
    rows = inputs.view(f"V{inputs.strides[0]}").ravel().tolist()
    lengths = found.setdefault((phase.name, cells), {})
    if new := {row: place for place, row in enumerate(rows) if not lengths.get(row)}:
        places = np.array(list(new.values()))
        known = {**known, label(RUN_START): 0.0, **{key: np.asarray(value)[places] for key, value in arrays.items()}}
        levels = {stock: amount[places] for stock, amount in start.items()}
        lengths |= zip(new, _searched(phase, known, list(arrays), levels, guess[places], cells).tolist(), strict=True)
    return np.array([lengths[row] for row in rows])


@lru_cache(maxsize=1024)
def _keys_in(*trees: Node) -> set[str | Node]:
    """The time at which the run starts is among them only if they read the cycle's clock."""
    keys = {key_of(node) for node in subtrees(*trees)}
    return keys | {label(RUN_START)} if "t" in keys else keys


def _searched(
    phase: PhaseEquations, known: Known, varying: list[str | Node], start: Mapping[str, Array], guess: Array, cells: int
) -> Array:
    """The same where there is no formula for it. `varying` names the arrays among the `known` values that matter."""
    assert phase.gap
    stocks = {word.removeprefix("stock:") for word in phase.gap.names}
    paths: dict[str, Array] = {}  # from each member's last try, which had one of these `lengths`
    lengths = np.zeros(len(guess))

    def gap(members: Array, length: Array) -> Array:
        own = {**known, **{key: np.asarray(known[key])[members] for key in varying}}
        levels = {stock: amount[members] for stock, amount in start.items()}
        is_near = np.abs(length - lengths[members]) < 0.3 * length
        guesses = {stock: np.where(is_near[:, None], path[members], np.nan) for stock, path in paths.items()}
        run = ForwardRun(phase, own, levels, length, cells, stocks, guesses)
        for stock, path in run.guesses().items():
            paths.setdefault(stock, np.zeros((len(guess), path.shape[1])))[members], lengths[members] = path, length
        return run.gap()

    low, everyone = np.zeros(len(guess)), np.arange(len(guess))
    if phase.target:
        stock = phase.target[0]
        power, target = (ARRAYS.evaluate(tree, known) for tree in (phase.balances[stock].power, phase.target[1]))
        first = signed_power(start[stock], power) - signed_power(target, power)
    else:
        first = gap(everyone, low)
    # A stock that starts at its target may rise, and come back to it.
    if len(waiting := np.flatnonzero(first == 0)) and phase.target:
        low[waiting] = _A_MOMENT * guess[waiting]
        first[waiting] = np.maximum(gap(waiting, low[waiting]), 0.0)
    return _first_root(gap, low, first, guess)


def _first_root(gap: Callable[[Array, Array], Array], low: Array, first: Array, guess: Array) -> Array:
    """Newton's method on the logarithm of the length, within a bracket once there is one. `first` is the gap at `low`.

    Where a step cannot be trusted, the length is widened or shortened, or the bracket halved.
    """
    roots, members = np.zeros(len(low)), np.flatnonzero(np.isfinite(first) & (first != 0))
    low, first, x = low[members], first[members], guess[members]
    high = older_step = last_step = np.full(len(x), np.inf)
    for step in range(_MOST_STEPS):
        if not len(members):
            break
        # The share of the way to the target that has been gone: 0 at first, and 1 at the root.
        gone, nudged = (
            1 - gap(np.concatenate([members, members]), np.concatenate([x, x * (1 + _A_MOMENT)])).reshape(2, -1) / first
        )
        low, high = np.where(gone < 1, x, low), np.where(gone < 1, high, x)  # an overflow counts as too far
        # This is exact if that share is a power of the length.
        newton = x * np.exp(-np.log(gone) * math.log1p(_A_MOMENT) / np.log(nudged / gone))
        factor, is_open, change = _WIDENING ** (1 + step / 2), np.isinf(high), np.abs(np.log(newton / x))
        trusted = (nudged > gone) & (low <= newton) & (newton <= high) & (change <= math.log(_WIDENING**2 * factor))
        trusted &= is_open | (change <= older_step / 2)
        if (trusted & (change <= _SETTLED)).all():  # the usual end, which needs none of the safeguards below
            roots[members] = newton
            break
        # The gap of a stock that is not linear has some noise, which can leave the root just outside a narrow bracket.
        is_noise = (nudged > gone) & (change <= _NOISE) & (high - low <= change * x)
        shorter = high / np.fmin(factor, np.maximum(gone, 1 + _A_MOMENT) ** (2 * factor))
        cautious = np.where(is_open, factor * x, np.where(low > 0, np.sqrt(low * high), shorter))
        new = np.where(trusted | is_noise, newton, cautious)
        is_settled = is_noise | np.where(trusted, change <= _SETTLED, high - low <= 1e-13 * x)
        roots[members[is_settled]] = new[is_settled]
        going = ~is_settled & ~(is_open & ~trusted & (step >= _MOST_WIDENINGS))
        state = (members, first, low, high, last_step, np.abs(np.log(new / x)), new)
        members, first, low, high, older_step, last_step, x = (each[going] for each in state)
    return roots
