"""Stock and backlog through the phases of a cycle, for a batch of policies."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.formulas.algebra import affine_parts, is_rough, wave_angles
from perishopt.instances.formulas.tree import Node, merged
from perishopt.instances.laws import PriceDemand
from perishopt.simulation.cells import Cells, Run, corners_between, nonlinear_run
from perishopt.simulation.expressions import ARRAYS, AlongCells, Known, per_cell
from perishopt.simulation.numerics import Amount, Array
from perishopt.simulation.policies import BOTH, RENTED, Policies, side

_DISCOUNTED_AWAY = 100.0  # the rate times the time
_MOST_WAVES = 3  # averaged over in one formula
_LAST_MOMENTS = 1e-6  # the share of a shortage that its last cells cannot resolve
_ACCURATE = 4  # numbers of cells to extrapolate from


@dataclass(frozen=True)
class Phase:
    """A stretch of the cycle. `runs` has the stock of each warehouse, or else the backlog."""

    name: str
    cells: Cells
    demand: Amount  # in each cell
    runs: dict[str, Run]

    @cached_property
    def stock(self) -> Amount:
        """The average in each cell, over all warehouses. Rounding must not take a formula's root below 0."""
        return np.maximum(sum(run.mean for name, run in self.runs.items() if name != "backlog"), 0.0)

    def levels(self, *names: str) -> Amount:
        """The sum of some runs at the cells' edges."""
        return sum(self.runs[name].levels for name in names if name in self.runs)


def known_of(data: Data, policies: Policies, totals: Known) -> dict[str | Node, Amount]:
    """The value of every name that is steady over a cycle, and the conditions that the policies force."""
    known: dict[str | Node, Amount] = merged(data.numbers, totals, policies)
    if data.instance.horizon:
        known["cycles"] = known["horizon.length"] / policies.cycle_length
    for index, condition in enumerate(data.equations.conditions):
        if side(index) in policies:
            known[condition] = policies[side(index)] > 0.5
    return known


class Dynamics:
    """The laws under some policies, on `count` cells between each pair of breakpoints or `marks`.

    `totals` has the quantities and integrals on which costs and their breakpoints may depend.
    """

    def __init__(
        self, data: Data, policies: Policies, count: int, totals: Known | None = None, marks: Sequence[Amount] = ()
    ) -> None:
        self.data, self.policies, self.count = data, policies, count
        self.instance, self.equations = data.instance, data.equations
        self.known = known_of(data, policies, totals or dict.fromkeys(self.equations.totals, np.nan))
        self.cuts, self._marks = [*map(self.value, self.equations.breakpoints)], [*marks]
        if self.instance.discounting:  # in a far longer cycle, the cells would miss all that has a present value
            self._marks.append(_DISCOUNTED_AWAY / np.maximum(self.known["discounting.rate"], 1e-300))
        self.switch = policies.switch if self.instance.production or self.instance.rented else np.zeros(())
        self._corners: dict[str, Array] = {}  # of each phase
        self._sees_last_moments = False

    def on(self, counts: Sequence[int]) -> list["Dynamics"]:
        """The same on other numbers of cells. They share what does not depend on that."""
        # The last moments of an endless shortage double a grid's cells, and matter to little but its order.
        self._sees_last_moments = len(counts) >= _ACCURATE or self.data.restricts_the_order
        copies = [copy.copy(self) for _ in counts]
        for each, count in zip(copies, counts, strict=True):
            each.count = count
        return copies

    def value(self, tree: Node) -> Amount:
        return ARRAYS.evaluate(tree, self.known)

    def at(self, tree: Node, time: Amount, stock: Amount = 0.0, **running: Amount) -> Amount:
        """A tree's value at times on the last axis."""
        return ARRAYS.evaluate(tree, AlongCells(self.known, t=time, stock=stock, **running))

    def along(self, tree: Node, cells: Cells, stock: Amount = 0.0, **running: Amount) -> Amount:
        """A tree in each cell's middle. In a cell too wide for a wave, it is averaged over three of its phases."""
        rate: Callable[[Array], Amount] = partial(self.at, tree, stock=stock, **running)
        for angle in wave_angles(tree)[:_MOST_WAVES] if self.equations.wave_angles else ():
            periods = np.abs(np.diff(self.at(angle, cells.edges))) / (2 * np.pi)
            if np.any(wide := periods > 1 / 4):
                spacing = np.where(wide, cells.width / np.maximum(periods, 1.0) / 3, 0.0)
                ranged = tree in (self.equations.demand, *self.equations.nonnegative.values())
                rate = partial(_mean_of_three, rate, spacing, ranged)
        return cells.where_defined(rate(cells.middle)) if self.equations.varying else rate(cells.middle)

    def mean_rate(self, tree: Node, cells: Cells, stock: Amount = 0.0) -> Amount:
        """A flow's mean in each cell, even if it is infinite at the start of a piece."""
        rate = self.along(tree, cells, stock)
        if self.equations.varying and "stock" not in tree.names and is_rough(tree, {"t"}):
            return rate * cells.singular_factors(rate, partial(self.at, tree))
        return rate

    def demand(self, cells: Cells, stock: Amount = 0.0) -> Amount:
        demand = self.mean_rate(self.equations.demand, cells, stock)
        if isinstance(self.instance.demand, PriceDemand):  # where nothing sells, decay would blow the rounding error up
            return np.where(np.abs(demand) < 1e-14 * per_cell(self.known.get("demand.rate", 0.0)), 0.0, demand)
        return demand

    def surplus(self, cells: Cells, demand: Amount, stock: Amount = 0.0) -> Array:
        assert self.equations.output
        surplus = self.mean_rate(self.equations.output, cells, stock) - demand
        return np.where(np.abs(surplus) < 1e-14 * demand, 0.0, surplus)  # a price can make the two equal

    def cells(self, start: Amount, end: Amount) -> Cells:
        return Cells.of_pieces(corners_between(start, end, self.cuts + self._marks), self.count)

    def _cells_of(self, phase: str, start: Amount, end: Amount) -> Cells:
        if phase not in self._corners:
            unstocked = phase in ("short", "recovering")
            cuts = map(self.value, self.equations.shortage_breakpoints) if unstocked else self.cuts
            last = self._last_moments(start, end) if phase == "short" and self._sees_last_moments else ()
            self._corners[phase] = corners_between(start, end, [*cuts, *self._marks, *last])
        return Cells.of_pieces(self._corners[phase], self.count)

    def _last_moments(self, start: Amount, end: Amount) -> list[Amount]:
        """A cut in each shortage so long that the customers who wait nearly all come at its very end."""
        share, wait = self.equations.share, _LAST_MOMENTS * np.subtract(end, start)
        if share is None or "wait" not in share.names:
            return []
        at_once, later = (self.at(share, per_cell(end), wait=per_cell(np.asarray(wait * part))) for part in (1e-9, 1))
        falls = np.atleast_1d(np.abs(at_once - later) > 0.01 * np.abs(at_once))[..., 0]
        return [np.where(falls, end - wait, np.nan)]

    def hazard(self, warehouse: str, cells: Cells) -> Array | None:
        """The hazard's integral over each cell."""
        law = self.equations.hazards.get(warehouse)
        if law is None:
            return None
        if (rate := law.rate) is not None:
            amounts = np.where(cells.real, self.along(rate, cells), 0.0)
            if is_rough(rate, {"t"}):
                amounts = amounts * cells.singular_factors(amounts, partial(self.at, rate))
            return np.minimum(amounts * cells.width, 1e150)
        assert law.cumulative
        since_onset = np.maximum(cells.edges - per_cell(self.value(law.onset)), 0.0)
        cumulative = self.at(law.cumulative, 0.0, since_onset=since_onset) + 0 * since_onset
        amounts = np.fmin(cumulative[..., 1:] - cumulative[..., :-1], 1e150)  # fmin also replaces inf - inf
        return np.where(cells.width > 0, amounts, 0.0)

    @cached_property
    def safety_stock(self) -> Amount:
        return self.value(self.equations.safety_stock)

    @cached_property
    def final_stock(self) -> Amount:
        """On hand at the stockout."""
        return self.safety_stock + self.known.get("ending_stock", 0.0) + self.known.get("written_off", 0.0)

    @cached_property
    def kept_stock(self) -> Amount:
        """The part of the final stock that the next cycle starts with."""
        kept = self.instance.leftover and self.instance.leftover.fate == "kept"
        return self.safety_stock + (self.known["ending_stock"] if kept else 0.0)

    def _final_stock_in(self, warehouse: str) -> Amount:
        if not (self.instance.rented and np.count_nonzero(self.final_stock)):
            return self.final_stock
        return np.where((self.policies.storage == RENTED) == (warehouse == "rented"), self.final_stock, 0.0)

    def _stocked(self, name: str, cells: Cells, warehouse: str, start: Amount, idle: Run | None = None) -> Phase:
        """A phase in which one warehouse serves the demand. Production is followed forward, the others backward."""
        equations, hazard, backward = self.equations, self.hazard(warehouse, cells), name != "producing"
        flow = equations.demand if backward else equations.surplus
        others = {"own": idle} if idle else {}
        if "stock" not in flow.names | equations.demand.names:
            demand = self.demand(cells)
            run = Run(cells, hazard, demand if backward else self.surplus(cells, demand), start, backward)
            return Phase(name, cells, demand, {**others, warehouse: run})
        other = idle.mean if idle else 0.0
        if parts := affine_parts(flow, "stock"):
            offset, slope = (self.along(part, cells) for part in parts)
            run = Run(cells, hazard, offset + slope * other, start, backward, slope)
        else:
            run = nonlinear_run(cells, hazard, self._of_level(flow, cells, other), start, backward)
        return Phase(name, cells, self.demand(cells, run.mean + other), {**others, warehouse: run})

    def _of_level(self, flow: Node, cells: Cells, other: Amount) -> Callable[[Array], Array]:
        """A flow as a function of one warehouse's level. What does not depend on the stock is worked out once."""
        if self.equations.wave_angles:
            return lambda level: np.asarray(self.along(flow, cells, level + other))
        steady: dict[Node, Amount] = {}

        def at(level: Array) -> Array:
            found = steady.copy()
            amount = ARRAYS.evaluate(flow, AlongCells(self.known, t=cells.middle, stock=level + other), found)
            steady.update({node: value for node, value in found.items() if "stock" not in node.names})
            return np.where(cells.real, amount, 0.0)

        return at

    def drawing(self) -> Phase:
        """The own warehouse from the switch to the stockout."""
        cells = self._cells_of("drawing", self.switch, self.policies.stockout)
        return self._stocked("drawing", cells, "own", self._final_stock_in("own"))

    def producing(self) -> Phase:
        return self._stocked("producing", self._cells_of("producing", 0.0, self.switch), "own", self.kept_stock)

    def idle(self) -> Run:
        """The own warehouse while the rented one serves the demand."""
        assert self.instance.rented
        cells = self._cells_of("rented", 0.0, self.switch)
        capacity = self.value(self.equations.rates["rented.own_capacity"])
        hazard = self.hazard("own", cells)
        hazard = None if hazard is None else self.where_stocked("own", hazard)
        return Run(cells, hazard, 0.0, np.where(self.policies.storage == BOTH, capacity, 0.0))

    def where_stocked(self, warehouse: str, amount: Amount) -> Array:
        """An amount of a warehouse's hazard in each cell, but 0 if the policy never stores anything there."""
        if not (warehouse == "own" and self.instance.rented and self.equations.varies("decay")):
            return np.asarray(amount)
        return np.where(per_cell(self.policies.storage == RENTED), 0.0, amount)

    def renting(self) -> Phase:
        idle = self.idle()
        return self._stocked("rented", idle.cells, "rented", self._final_stock_in("rented"), idle)

    def short(self) -> tuple[Phase, Amount, Amount]:
        """The shortage, with each cell's wait and the share of the demand that accepts it."""
        assert self.equations.share
        cells = self._cells_of("short", self.policies.stockout, self.policies.supply)
        if self._sees_last_moments:  # the rounding of vast times would lose them
            cells = replace(
                cells, narrow_ones_count=np.asarray(per_cell(2 * self.policies.stockout < self.policies.supply))
            )
            wait = np.maximum(cells.width[..., ::-1].cumsum(-1)[..., ::-1] - cells.width / 2, 0.0)
        else:
            wait = np.maximum(per_cell(self.policies.supply) - cells.middle, 0.0)
        return Phase("short", cells, self.demand(cells), {}), wait, self.along(self.equations.share, cells, wait=wait)

    def recovering(self) -> Phase:
        cells = self._cells_of("recovering", self.policies.supply, self.policies.cycle_length)
        demand = self.demand(cells)
        return Phase("recovering", cells, demand, {"backlog": Run(cells, None, self.surplus(cells, demand), 0.0, True)})

    def stocked_phases(self) -> list[Phase]:
        first = [self.producing()] if self.instance.production else [self.renting()] if self.instance.rented else []
        return [*first, self.drawing()]


def _mean_of_three(rate: Callable[[Array], Amount], spacing: Array, ranged: bool, time: Array) -> Array:
    """If `ranged`, a negative value is kept, since it rules the policy out."""
    values = np.array(np.broadcast_arrays(rate(time - spacing), rate(time), rate(time + spacing)))
    return np.where(ranged & (values.min(0) < 0), values.min(0), values.mean(0))


def with_backlog(short: Phase, share: Amount) -> Phase:
    return Phase(short.name, short.cells, short.demand, {"backlog": Run(short.cells, None, short.demand * share)})
