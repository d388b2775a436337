"""One cycle, followed from its opening levels through all its runs, for a flat array of policies and draws."""

from collections.abc import Mapping, Set
from functools import lru_cache

import numpy as np

from perishopt.instances.formulas.tree import ONE, ZERO, Node
from perishopt.instances.stocks.description import (
    RUN_START,
    ChoiceKey,
    Key,
    Run,
    decision,
    label,
    level_after,
    level_before,
)
from perishopt.instances.stocks.structure import PhaseEquations, Structure, is_of_a_run
from perishopt.simulation.expressions import ARRAYS, size_of
from perishopt.simulation.integration.runs import one_cell_is_exact
from perishopt.simulation.numerics import Amount, Array, highest
from perishopt.simulation.stocks.endings import FoundLengths, length_until
from perishopt.simulation.stocks.forward import ForwardRun

NOWHERE = -1e200  # the top of a rule where it does not apply
TIME_SCALE = "time scale"  # a first guess at the length of a run
Given = Mapping[Key, Amount]


class Cycle:
    """`given` has the decisions, the draws, the carried openings and a guess at each anticipated value.

    It also has ("length", phase) for a chosen length, and may have ("length", run) for any run and
    ("holds", condition, run) for the side of a condition. The run is None for a condition of the whole cycle.

    `amounts` has all that changes smoothly with the number of cells, and `choices` what tells one case from another.
    With `integrals`, only those are worked out, and no rule is. A segment for which one cell is exact gets one,
    unless it is wanted `in_detail`.
    """

    def __init__(
        self,
        structure: Structure,
        given: Given,
        count: int,
        cells: int,
        integrals: Set[Node] | None = None,
        guesses: Mapping[Run, Array] | None = None,
        in_detail: bool = False,
        found: FoundLengths | None = None,
    ) -> None:
        self._found = {} if found is None else found
        self.structure, self._given, self._cells, self._in_detail = structure, given, cells, in_detail
        self._integrals, self._guesses, self._zeros = integrals, guesses or {}, np.zeros(count)
        system = structure.system
        self.known: dict = {
            **system.numbers,
            **{key: each for key, each in given.items() if not isinstance(key, tuple)},
        }
        self.amounts: dict[Key, Array] = {}
        self.choices: dict[ChoiceKey, Array] = {}
        self.runs: dict[Run, ForwardRun] = {}
        self.is_exact = True  # whatever the number of cells
        self.known |= {f"{stock}.opening": self._zeros for stock in structure.empty}
        carried = {stock: self.known[f"{stock}.opening"] + self._zeros for stock in structure.carried}
        self._levels = dict.fromkeys(system.stocks, self._zeros) | carried
        self._time, self._peaks, self._lows = self._zeros, dict(self._levels), dict(self._levels)
        self._sums = dict.fromkeys(structure.integrals if integrals is None else integrals, self._zeros)
        for phase, described in zip(structure.phases, system.phases, strict=True):
            self._follow_phase(phase, ARRAYS.evaluate(described.repeat or ONE, self.known) + self._zeros)
        self._close()

    def _produce(self, key: str | Node, amount: Array) -> None:
        self.known[key] = self.amounts[key] = amount

    def _follow_phase(self, phase: PhaseEquations, count: Array) -> None:
        start = self._time
        self._produce(f"{phase.name}.start", start)
        for condition in phase.conditions:
            if not is_of_a_run(condition) and condition not in self.known:
                self._decide(condition, None)
        for number in range(int(count.max(initial=0))):
            self._follow_run(phase, (phase.name, number), count > number)
        self._produce(f"{phase.name}.end", self._time)
        self._produce(
            f"{phase.name}.length", sum((self.amounts["length", run] for run in self._runs_of(phase)), 0 * start)
        )
        for stock, amount in self._levels.items():
            self._produce(f"{phase.name}.{stock}", amount)

    def _runs_of(self, phase: PhaseEquations) -> list[Run]:
        return [run for run in self.runs if run[0] == phase.name]

    def _decide(self, condition: Node, run: Run | None, active: Array | bool = True) -> None:
        amount, threshold = (ARRAYS.evaluate(side, self.known) for side in condition.operands)
        margin = amount - threshold + self._zeros
        holds = (self._given.get(("holds", condition, run), margin >= 0) + self._zeros) > 0.5
        self.known[condition], self.choices["holds", condition, run] = holds, np.where(active, holds, -1)
        self.amounts["margin", condition, run] = np.where(active & np.isfinite(margin), margin, 0.0)
        floors = floors_for(self.structure, self.known[TIME_SCALE], self._peaks)
        size = sum(size_of(side, self.known, floors) for side in condition.operands) + self._zeros
        self.amounts["margin size", condition, run] = np.where(np.isfinite(size), size, 1.0)

    def _jump(self, phase: PhaseEquations, run: Run, active: Array) -> None:
        known, own = self.known, [each for each in phase.conditions if is_of_a_run(each)]
        known[label(RUN_START)] = self._time
        known |= {label(level_before(stock)): amount for stock, amount in self._levels.items()}
        later = [each for each in own if any(word.startswith("after:") for word in each.names)]
        for condition in (each for each in own if each not in later):
            self._decide(condition, run, active)
        for stock, tree in phase.jumps:
            self._levels[stock] = np.where(active, ARRAYS.evaluate(tree, known), self._levels[stock])
        known |= {label(level_after(stock)): amount for stock, amount in self._levels.items()}
        for condition in later:
            self._decide(condition, run, active)

    def _follow_run(self, phase: PhaseEquations, run: Run, active: Array) -> None:
        self._jump(phase, run, active)
        wanted = [(key, tree) for key, tree in phase.integrands if key in self._sums]
        with_rules = bool(phase.rules) and self._integrals is None
        is_exact = not self._in_detail and _one_cell_is_exact(phase, tuple(tree for _, tree in wanted), with_rules)
        cells, self.is_exact = 1 if is_exact else self._cells, self.is_exact and is_exact
        stated = ARRAYS.evaluate(phase.length, self.known) if phase.length else None
        length = self._given.get(("length", run), self._given.get(("length", phase.name), stated))
        if length is None:
            guess = self._guesses.get(run, self.amounts.get(("length", (phase.name, run[1] - 1)), self._zeros))
            guess = np.where(guess > 0, guess, self.known[TIME_SCALE])
            length = length_until(phase, self.known, self._levels, guess, cells, self._found)
        length = np.where(active, np.maximum(length, 0.0), 0.0)
        self.runs[run] = followed = ForwardRun(phase, self.known, self._levels, length, cells)
        self.amounts["length", run], self.choices["runs", run] = length, active
        for key, tree in wanted:
            self._sums[key] = self._sums[key] + followed.total(tree)
        if self._integrals is None:
            self._note_rules(followed, run, active, stated)
            self._note_places(followed, run, active)
        self._note_levels(followed, run, active)
        self._time = self._time + length

    def _note_rules(self, followed: ForwardRun, run: Run, active: Array, stated: Amount | None) -> None:
        """What is left of the run's `until` or `stated` length, and the top of each rule along it."""
        if not followed.phase.is_chosen:
            gap = self._gap(followed) if stated is None else followed.length - stated
            self.amounts["gap", run] = np.where(active, gap, 0.0)
        for rule, tree in followed.phase.rules:
            tops = highest(np.nan_to_num(followed.at_edges(tree), nan=NOWHERE, neginf=NOWHERE), followed.cells.count)
            self.amounts["top", rule, run] = np.where(active[:, None] & followed.is_reached, tops, NOWHERE).max(1)

    def _gap(self, followed: ForwardRun) -> Array:
        """In the stock's own unit, even if it was found in a power of the stock."""
        phase, gap = followed.phase, followed.gap()
        if phase.target and (power := phase.balances[phase.target[0]].power) is not ONE:
            highest_level = np.maximum(self._levels[phase.target[0]], ARRAYS.evaluate(phase.target[1], self.known))
            return np.asarray(gap * highest_level ** (1 - ARRAYS.evaluate(power, self.known)))
        return gap

    def _note_levels(self, followed: ForwardRun, run: Run, active: Array) -> None:
        phase = followed.phase
        for stock, start in list(self._levels.items()):
            low = high = start
            turnover: Amount = 0.0
            overdrawn: Amount = 0.0  # under fast decay a stock can be drawn on for ever while it stays just below 0
            if path := followed.paths.get(stock):
                low, high = -highest(-path.edges, followed.cells.count), highest(path.edges, followed.cells.count)
                if self._integrals is None:
                    overdrawn, turnover = path.overdrawn, path.turnover
            self.amounts["low", stock, run], self.amounts["turnover", stock, run] = (
                low - overdrawn,
                turnover + self._zeros,
            )
            self._lows[stock], self._peaks[stock] = (
                np.minimum(self._lows[stock], low),
                np.maximum(self._peaks[stock], high),
            )
            is_emptied = phase.target == (stock, ZERO)  # by `until`, whose gap says how well
            self._levels[stock] = np.where(active, 0.0, start) if is_emptied else followed.final_level(stock)

    def _note_places(self, followed: ForwardRun, run: Run, active: Array) -> None:
        """0 if a breakpoint comes before the run, 1 if it cuts it, and 2 if it comes after."""
        for place, offset in enumerate(followed.offsets):
            code = (offset >= 0).astype(int) + (offset >= followed.length)
            self.choices["place", run, place] = np.where(active, code, -1)
        if len(orders := followed.phase.cuts.orders) > 1:
            is_it = (np.array(orders)[:, :, None] == followed.offsets.argsort(0, kind="stable")).all(1)
            self.choices["order", run] = np.where(active, is_it.argmax(0), -1)

    def _close(self) -> None:
        structure = self.structure
        self._produce("cycle_length", self._time)
        for stock, closing in self._levels.items():
            self._produce(f"{stock}.peak", self._peaks[stock])
            opening = self.known[f"{stock}.opening"] + self._zeros if stock in structure.carried else closing
            self._produce(f"{stock}.opening", opening)
            self.amounts["closing gap", stock], self.amounts["lowest", stock] = closing - opening, self._lows[stock]
        for key, total in self._sums.items():
            self._produce(key, total)
        for condition in structure.cycle_conditions if self._integrals is None else ():
            if condition not in self.known:
                self._decide(condition, None)


def floors_for(structure: Structure, time: Amount, stocks: Mapping[str, Array]) -> dict[str, Amount]:
    """The least size of each name that may be 0, against which a solver's noise in it is measured."""
    system = structure.system
    widths = {word: each.highest - each.lowest for word, each in system.decisions.items() if not each.is_open}
    floors: dict[str, Amount] = {label(decision(word)): 1e-6 * width for word, width in widths.items()}
    floors |= {f"{phase.name}.{part}": 1e-2 * time for phase in system.phases for part in ("start", "end", "length")}
    for stock, size in stocks.items():
        names = [*(f"{phase.name}.{stock}" for phase in system.phases), f"{stock}.opening"]
        floors |= dict.fromkeys([*names, label(level_before(stock)), label(level_after(stock))], size)
    return floors


@lru_cache(maxsize=1024)
def _one_cell_is_exact(phase: PhaseEquations, integrands: tuple[Node, ...], with_rules: bool) -> bool:
    """A rule on several stocks may have its top inside the cell."""
    rules = [tree for _, tree in phase.rules] if with_rules else []
    of_one_stock = all(sum(word.startswith("stock:") for word in tree.names) <= 1 for tree in rules)
    is_plain = of_one_stock and phase.singular == (None, None)
    return is_plain and one_cell_is_exact(tuple(phase.balances.values()), (*integrands, *rules))
