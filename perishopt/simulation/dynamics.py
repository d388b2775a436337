"""The phases of a chain under a batch of policies, each between the two events that the policies give."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.formulas.tree import ONE, ZERO, Node, merged
from perishopt.instances.stocks.chain import Link, taken
from perishopt.instances.stocks.description import NEGLIGIBLE, label, level
from perishopt.simulation.expressions import ARRAYS, Known, per_cell
from perishopt.simulation.integration.cells import Cells, Pieces, crowded
from perishopt.simulation.integration.runs import From, Run, one_cell_is_exact
from perishopt.simulation.numerics import TINY, Amount, Array
from perishopt.simulation.policies import Policies, side

_DISCOUNTED_AWAY = 100.0  # the rate times the time
_LAST_MOMENTS = 1e-6  # the share of a shortage that its last cells cannot resolve
_ACCURATE = 4  # numbers of cells to extrapolate from
_NEAR = 0.3  # the relative change of a phase's length up to which its last path is a good guess


class Memory:
    """The last paths of the stocks that are not linear, from which the next step of a root's search starts."""

    def __init__(self) -> None:
        self._kept: dict[tuple[Link, int, int], tuple[Array, Array]] = {}  # lengths and levels, by the cells
        self._rows: Array | None = None
        self._size = 0

    def of(self, rows: Array | None) -> "Memory":
        """Set to some rows of a flat batch, whose first step has them all, or else to a whole batch of any shape."""
        self._rows, self._size = rows, self._size or (0 if rows is None else int(rows[-1]) + 1)
        return self

    def guess(self, link: Link, cells: Cells) -> Array | None:
        if (kept := self._kept.get((link, cells.count, cells.width.shape[-1]))) is None:
            return None
        lengths, levels = kept if self._rows is None else (each[self._rows] for each in kept)
        return np.where(per_cell(np.abs(lengths - cells.pieces.length) <= _NEAR * cells.pieces.length), levels, np.nan)

    def keep(self, link: Link, cells: Cells, mean: Array) -> None:
        key, levels = (link, cells.count, cells.width.shape[-1]), np.where(mean > 0, mean, np.nan)
        if self._rows is None:
            self._kept[key] = np.asarray(cells.pieces.length), levels
            return
        if key not in self._kept:
            self._kept[key] = np.full(self._size, np.nan), np.empty((self._size, key[-1]))
        self._kept[key][0][self._rows], self._kept[key][1][self._rows] = cells.pieces.length, levels


def known_of(data: Data, policies: Policies, totals: Known) -> dict[str | Node, Amount]:
    """The value of every name that is steady over a cycle, and the conditions that the policies force."""
    known: dict[str | Node, Amount] = merged(data.numbers, totals, policies, {label(NEGLIGIBLE): TINY})
    if data.instance.horizon:
        known["cycles"] = known["horizon.length"] / policies.cycle_length
    if len(data.chain.options) > 1 and "storage" in policies:
        known |= {label(taken(word)): (policies.storage == code) + 0.0 for code, word in enumerate(data.chain.options)}
    for index, condition in enumerate(data.equations.conditions):
        if side(index) in policies:
            known[condition] = policies[side(index)] > 0.5
    return known


class Dynamics:
    """The laws under some policies. Phases are cut at the breakpoints, and at the times in `marks`.

    `totals` has the quantities and integrals on which costs and their breakpoints may depend. `counts` are the numbers
    of cells that will be asked for.
    """

    def __init__(
        self,
        data: Data,
        policies: Policies,
        totals: Known | None = None,
        marks: Sequence[Amount] = (),
        counts: Sequence[int] = (),
    ) -> None:
        self.data, self.policies, self.chain, self.equations = data, policies, data.chain, data.equations
        self.known = known_of(data, policies, totals or dict.fromkeys(self.equations.totals, np.nan))
        self._marks = [*marks]
        if data.instance.discounting:  # in a far longer cycle, the cells would miss all that has a present value
            self._marks.append(_DISCOUNTED_AWAY / np.maximum(self.known["discounting.rate"], TINY))
        # The last moments of an endless shortage double a grid's cells, and matter to little but its order.
        self._sees_last_moments = len(counts) >= _ACCURATE or (bool(counts) and data.restricts_the_order)
        self._pieces: dict[Link, Pieces] = {}

    def value(self, tree: Node) -> Amount:
        return ARRAYS.evaluate(tree, self.known)

    def at(self, tree: Node, time: Amount, stock: Amount = 0.0, **running: Amount) -> Amount:
        """A tree's value at times on the last axis."""
        steady = {key: per_cell(each) for key, each in self.known.items() if key in tree.names or type(key) is Node}
        return ARRAYS.evaluate(tree, merged(steady, running, {"t": time, "stock": stock}))

    def change(self, link: Link, stock: str, time: Amount, own: Amount = 0.0, wait: Amount = 0.0) -> Amount:
        """The rate of a stock in a phase without its decay, at a time. It has the level `own`, and the others none."""
        levels = {label(level(each)): own if each == stock else 0.0 for each in link.anchors}
        return ARRAYS.evaluate(link.phase.rates.get(stock, ZERO), merged(self.known, levels, {"t": time, "wait": wait}))

    @cached_property
    def cuts(self) -> list[Amount]:
        """The time of each breakpoint."""
        return [*map(self.value, self.equations.breakpoints)]

    def start_of(self, link: Link) -> Amount:
        return self.policies[link.begins] if link.begins else 0.0

    def pieces(self, link: Link) -> Pieces:
        if link not in self._pieces:
            start = self.start_of(link)
            length = self.policies[link.ends] - start
            marks = [mark - start for mark in self._marks]
            marks += self._last_moments(link, length) if link.is_waiting and self._sees_last_moments else []
            self._pieces[link] = Pieces(link.breakpoints, self.known, start, length, marks)
        return self._pieces[link]

    def _last_moments(self, link: Link, length: Amount) -> list[Amount]:
        """A cut in each shortage so long that the customers who wait nearly all come at its very end."""
        share, end, wait = self.equations.share, self.policies[link.ends], _LAST_MOMENTS * np.asarray(length)
        if share is None or "wait" not in share.names:
            return []
        at_once, later = (self.at(share, per_cell(end), wait=per_cell(wait * part)) for part in (1e-9, 1))
        falls = np.atleast_1d(np.abs(at_once - later) > 0.01 * np.abs(at_once))[..., 0]
        return [np.where(falls, length - wait, np.nan)]

    def anchor(self, link: Link, stock: str) -> From:
        """An open level is that of the option taken. One that states none skips the phase."""
        tree, is_at_end = link.anchors[stock]
        return From(self.value(tree or self.chain.stated_level(stock)[0]), is_at_end)

    def run(self, link: Link, count: int) -> Run:
        anchors = {stock: self.anchor(link, stock) for stock in link.anchors}
        return Run(([each] for each in link.exact.balances), Cells(self.pieces(link), crowded(count)), anchors)

    def reached(self, link: Link, stock: str, counts: Sequence[int], memory: Memory | None) -> list[Array]:
        """The level at the far end of a phase, on each number of cells. The stock must read no other."""
        balance, anchors, pieces = link.exact.balance(stock), {stock: self.anchor(link, stock)}, self.pieces(link)
        if one_cell_is_exact((balance,), ()):
            return [Run([[balance]], Cells(pieces, crowded(1)), anchors).paths[stock].reached] * len(counts)
        found = []
        for count in counts:
            cells = Cells(pieces, crowded(count))
            guess = memory.guess(link, cells) if memory and not balance.parts else None
            path = Run([[balance]], cells, anchors, None if guess is None else {stock: guess}).paths[stock]
            if memory and not balance.parts:
                memory.keep(link, cells, path.mean)
            found.append(path.reached)
        return found

    def hazard_in(self, link: Link, stock: str) -> Amount:
        """Roughly, the integral of a stock's hazard over a phase."""
        law = link.exact.balance(stock).hazard
        return Run((), Cells(self.pieces(link), crowded(12)), {}).hazard(law).sum(-1) if law else 0.0

    def hazard_until(self, stock: str, times: Array) -> Array | None:
        """For one policy, the integral of a stock's hazard between each of some sorted times and the one before."""
        link = next(link for link in reversed(self.chain.stocked) if stock in link.anchors)
        if (law := link.exact.balance(stock).hazard) is None:
            return None
        if law.cumulative is not None:
            since = np.maximum(np.append(0.0, times) - self.value(law.onset), 0.0)
            return np.fmin(
                np.diff(ARRAYS.evaluate(law.cumulative, {**self.known, "since_onset": since}) + 0 * since), 1e150
            )
        pieces = Pieces(link.breakpoints, self.known, 0.0, times[-1], times[:-1])
        steps = Run((), Cells(pieces, crowded(1)), {}).hazard(replace(law, used=ONE))
        firsts = np.append(0, np.searchsorted(pieces.bounds, times[:-1])).clip(max=len(steps) - 1)
        return np.where(np.diff(times, prepend=0.0) > 0, np.add.reduceat(steps, firsts), 0.0)
