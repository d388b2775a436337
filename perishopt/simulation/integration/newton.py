"""Stocks whose equations are not linear. Each in turn is made linear around its last path, until all have settled."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from perishopt.instances.formulas.algebra import is_rough_in
from perishopt.instances.formulas.tree import ONE, Node
from perishopt.instances.stocks.balances import Balance
from perishopt.instances.stocks.description import label, level
from perishopt.simulation.expressions import ARRAYS, per_cell
from perishopt.simulation.integration.cells import Cells, Places
from perishopt.simulation.integration.paths import LEAST_LEVEL, Path, power_law_guess, vanishing_power
from perishopt.simulation.numerics import Amount, Array

Guesses = Mapping[str, Array]  # the mean levels of some stocks from an earlier try; NaN where there is none
_MOST_SWEEPS, _SWEEPS_BELOW_ZERO = 30, 3
_UNSETTLED = 1e-5  # the most by which a path may still move, as it does at the cusp of a root
_NUDGE, _OFF_THE_CUSP = 1e-6, 0.03  # of a level, and of the highest level
_MOST_GROWTH = 4.0  # of the highest level from one sweep to the next
_ROUGH_SWEEPS, _ROUGH_COUNT, _GRID = 10, 24, 200  # then the last few policies of a large, rough grid are given up


class Followed(Protocol):
    """What this needs of a `Run`."""

    cells: Cells
    middles: Places
    anchors: Mapping

    def rate(self, tree: Node, places: Places | None = None) -> Amount: ...

    def with_losses(self, stock: str, growths: Array | None, power: Amount | None) -> Array | None: ...


def settle(
    run: Followed, group: Sequence[Balance], guesses: Guesses | None, overshoots: bool, tolerance: float | None
) -> dict[str, Path]:
    """The path of each stock of a group. It is NaN for a policy under which they do not come to rest."""
    levels = {label(level(each.stock)): per_cell(run.anchors[each.stock].level) + 0 * run.cells.width for each in group}
    stocks = [_Stock(run, each, levels, overshoots) for each in group]
    for stock in stocks:
        stock.guess((guesses or {}).get(stock.name), is_alone=len(group) == 1)
    count = run.cells.count
    tolerance, last_move = tolerance or max(1e-2 / count**3, 1e-11) * (1 if overshoots else 20), np.inf
    for sweep in range(_MOST_SWEEPS):
        move = np.max(np.broadcast_arrays(*(stock.sweep() for stock in stocks)), 0)
        going = move > tolerance
        # A path that has stopped coming closer, or that stays below 0, must not hold up the others.
        if overshoots:
            going &= (sweep < 2 * count.bit_length()) | (move < 0.9 * last_move) | (move > 0.5)
        elif sweep >= _SWEEPS_BELOW_ZERO:
            going &= np.all([stock.may_stay_above_zero(move) for stock in stocks], 0)
        are_stragglers = sweep >= _ROUGH_SWEEPS and count <= _ROUGH_COUNT and going.size > _GRID and going.mean() < 0.1
        if not going.any() or (are_stragglers and not overshoots):
            break
        last_move = move
    is_lost = ~(move <= max(tolerance, _UNSETTLED))
    return {stock.name: stock.path.lost(is_lost) if is_lost.any() else stock.path for stock in stocks}


class _Stock:
    """One stock of a group, solved for J = level^power. `levels` has the latest mean levels of the whole group."""

    path: Path

    def __init__(self, run: Followed, balance: Balance, levels: dict[str, Array], overshoots: bool) -> None:
        self.name, self._word = balance.stock, label(level(balance.stock))
        self._run, self._change, self._levels, self._overshoots = run, balance.change, levels, overshoots
        self._start, self._backward = run.anchors[balance.stock]
        self._power = None if balance.power is ONE else ARRAYS.evaluate(balance.power, run.cells.pieces.known)
        self._places = run.middles
        has_cusp = overshoots and self._power is None and is_rough_in(balance.change, self._word)
        self._least_nudge = _OFF_THE_CUSP if has_cusp else _NUDGE * overshoots

    def _flow(self, own: Array) -> Amount:
        """What raises the level in the direction followed."""
        self._places = self._places.changed({**self._levels, self._word: own})
        rate = self._run.rate(self._change, self._places)
        return -rate if self._backward else rate

    def guess(self, earlier: Array | None, is_alone: bool) -> None:
        cells, first = self._run.cells, self._levels[self._word]
        if is_alone and not self._overshoots:
            if self._power is None:
                self._power = vanishing_power(self._flow, first.shape)
            if earlier is None or np.isnan(earlier[..., 0]).any():
                elapsed = self._run.middles["wait" if self._backward else "age"] + 0 * cells.width
                first = power_law_guess(self._flow, per_cell(self._start), np.abs(elapsed))
        self._levels[self._word] = first if earlier is None else np.where(np.isnan(earlier), first, earlier)

    def _flow_of_root(self, root: Array) -> Amount:
        if self._power is None:
            return self._flow(root)
        power = per_cell(self._power)
        own = np.maximum(root ** (1 / power), 1e-280)
        return power * self._flow(own) / own ** (1 - power)

    def sweep(self) -> Array:
        """One step of Newton's method. Gives how far the path has moved, relatively."""
        cells, last = self._run.cells, self._levels[self._word]
        root = last if self._power is None else last ** per_cell(self._power)
        nudge = _NUDGE * root + (self._least_nudge * root.max(-1, keepdims=True) if self._least_nudge else 0.0)
        rate = self._flow_of_root(root)
        growths = (self._flow_of_root(root + nudge) - rate) / nudge * cells.width
        growths[~np.isfinite(growths)] = 0.0
        gains = rate * cells.width - growths * root
        if not np.isfinite(gains.sum()):
            gains = np.where(np.isfinite(gains) | cells.real, gains, 0.0)
        with_decay = self._run.with_losses(self.name, growths, self._power)
        self.path = Path(self._start, gains, with_decay, self._backward, self._power)
        mean = self.path.mean
        if self._overshoots:
            top = last.max(-1, keepdims=True)
            new = mean = np.maximum(np.where(top > 0, np.fmin(mean, _MOST_GROWTH * top), mean), 0.0)
        else:
            new = np.maximum(mean, np.maximum(last / 100, LEAST_LEVEL))
        self._levels[self._word] = new
        return np.asarray(np.where(cells.real, np.abs(mean - last), 0.0).max(-1) / (np.abs(mean).max(-1) + 1e-300))

    def may_stay_above_zero(self, move: Array) -> Array:
        return np.asarray(self.path.mean.min(-1) > -move * np.abs(self.path.mean).max(-1) / 2)
