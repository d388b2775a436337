"""The lots on a time grid, priced by the simulator."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perishopt.instances.equations.names import QUANTITIES
from perishopt.instances.formulas.tree import ONE, ZERO, Node, constant_value, merged, name, substitute
from perishopt.instances.limits import Limits
from perishopt.simulation.expressions import ARRAYS
from perishopt.simulation.numerics import Array
from perishopt.simulation.schedules.accuracy import Accuracy
from perishopt.simulation.schedules.calendar import Calendar
from perishopt.simulation.schedules.lots import Lots, price_lots
from perishopt.simulation.schedules.pricing import PricedSchedule, opening_stock, price_schedule
from perishopt.solvers.local.attempt import Deadline

_AT_ONCE = 50_000  # values in one array operation
_KEPT = 1e-8  # stricter than the check, so that a path gains nothing by bending a limit
_WORST = 1e6
_AS_SUMS = {name("fill_rate"): (name("sold") - name("peak_backlog")) / (name("sold") + name("lost"))}


@dataclass(frozen=True)
class Span:
    """The part of the horizon that lots must cover, after the opening stock and up to the last demand."""

    calendar: Calendar
    deadline: Deadline

    @cached_property
    def start(self) -> float:
        calendar = self.calendar
        runs_out = np.array(opening_stock(calendar).end)
        if not calendar.horizon.step or calendar.instance.shortage or runs_out >= self.end:
            return float(runs_out)
        first = calendar.steps[np.searchsorted(calendar.steps, calendar.next_demand(runs_out), "right") - 1]
        return float(min(runs_out, first))

    @cached_property
    def end(self) -> float:
        return float(self.calendar.last_sale(np.array(self.calendar.length)))

    @cached_property
    def without_lots(self) -> PricedSchedule:
        """The opening stock alone, up to the start."""
        times = np.array([self.start] * (self.start < self.end))
        priced = price_schedule(self.calendar, times, times)
        return replace(priced, deliveries=times[:0], stockouts=times[:0], lots=priced.lots.mapped(lambda a: a[:0]))

    @cached_property
    def side_limits(self) -> dict[str, Node]:
        """The limits on the whole horizon that may bind. Each is a tree, linear in the sums, that must be 0 or less."""
        quantities, found = self.calendar.chain.quantities, {}
        never = {name(word): ZERO for word, tree in quantities.items() if tree is ZERO}
        for word, limit in self.calendar.equations.limits.items():
            amount = substitute(substitute(limit.left, _AS_SUMS), never)
            above, below = amount.operands if amount.operation == "/" else (amount, ONE)
            is_idle = above is below or substitute(above, {name("written_off"): ZERO}) is ZERO
            if Limits.declared(word).spans_horizon and not is_idle:
                found[word] = (above - limit.right * below) * (1 if limit.sense == "<=" else -1)
        return found

    @cached_property
    def already_used(self) -> Array:
        """Of each side limit, by the opening stock."""
        first = self.without_lots
        sums = {word: first.each(word).sum() for word in QUANTITIES}
        known = self.calendar.numbers | sums | {"order_quantity": 0.0, "written_off": first.written_off}
        return np.array([constant_value(tree, known) for tree in self.side_limits.values()])

    def uses(self, lots: Lots) -> list[Array]:
        """What each lot adds to each side limit."""
        nothing = self.calendar.numbers | dict.fromkeys((*QUANTITIES, "written_off"), 0.0)
        uses = (
            ARRAYS.evaluate(tree, merged(nothing, lots.amounts)) - constant_value(tree, nothing)
            for tree in self.side_limits.values()
        )
        return [np.nan_to_num(use, posinf=0, neginf=0) for use in uses]


class Network:
    """Lots from each of `deliveries`, with a shortage of up to `behind` and stock that lasts up to `ahead`.

    `anchors[i]` is the node of the last sale before delivery i. `arcs[i][:, a, b]` belongs to the lot that follows
    the stockout `anchors[i] - a` and runs out at `anchors[i] + b`. It holds the loss, which is infinite if a rule
    is broken; by how much that is; and the use of each side limit.
    """

    def __init__(self, span: Span, deliveries: Array, stockouts: Array, behind: Array, ahead: Array) -> None:
        calendar = self.calendar = span.calendar
        self.span, self.deliveries = span, deliveries
        sales = np.clip(calendar.last_sale(np.append(deliveries, stockouts)), span.start, span.end)
        self.nodes = nodes = distinct(np.append(sales, [span.start, span.end]), calendar.rounding)
        self.anchors = anchors = np.searchsorted(nodes, sales[: len(deliveries)] - calendar.rounding)
        limits = calendar.instance.limits
        longest = min(np.inf if limit is None else limit for limit in (limits.shelf_life, limits.cycle_length))
        last = np.searchsorted(nodes, deliveries + np.minimum(ahead, longest) + calendar.rounding)
        first = np.searchsorted(nodes, deliveries - behind) - 1 if calendar.instance.shortage else anchors
        may_start_short = calendar.horizon.start == "best" or calendar.horizon.opening_stock
        first = np.maximum(first, 0 if may_start_short else np.minimum(anchors, 1))
        self.heights = anchors - np.minimum(first, anchors) + 1
        self.widths = np.clip(last, anchors + 1, None).clip(None, len(nodes) - 1) - anchors + 1
        self.capped = ahead >= longest  # a limit forbids any longer lot
        self.arcs: list[Array] = []

    @property
    def size(self) -> float:
        """A measure of the work of pricing it."""
        if self.calendar.laws.cumulative:
            return float(self.heights @ self.widths)
        return float((self.heights * self.widths + self._passes * (10 + self._panels) / 2).sum())

    @property
    def _passes(self) -> Array:
        """The integrations for each delivery, where one does not price all of its lots."""
        return self.widths * (1 if self.calendar.laws.separable else self.heights)

    @cached_property
    def _panels(self) -> Array:
        """About how many pieces the longest lot of each delivery has."""
        ends = self.nodes[self.anchors + self.widths - 1], self.nodes[self.anchors - self.heights + 1]
        return np.subtract(*(np.searchsorted(self.calendar.cuts, end) for end in ends)) + 1

    def price(self, accuracy: Accuracy) -> "Network":
        laws = self.calendar.laws
        rough = sum((laws.rough_in_age, laws.rough_in_stock, self.calendar.instance.shortage is not None))
        points = accuracy.cells * (self._panels + accuracy.splits + rough * accuracy.depth)
        points += accuracy.cells * (self.widths * laws.cumulative + (self.heights - 1) * laws.separable)
        sizes = np.maximum(self.heights * self.widths, points) if laws.cumulative else self._passes * points
        self.arcs = []
        for rows in _batches(sizes):
            self.span.deadline.remaining()
            arcs = self._price_rows(rows, accuracy, int(points[rows].max()))
            arcs[:2, :, 0, 0] = np.inf  # a lot that covers nothing
            shapes = zip(self.heights[rows].tolist(), self.widths[rows].tolist(), strict=True)
            self.arcs += [arcs[:, row, :height, :width] for row, (height, width) in enumerate(shapes)]
        return self

    def _price_rows(self, rows: slice, accuracy: Accuracy, points: int) -> Array:
        anchors, deliveries = self.anchors[rows, None], self.deliveries[rows]
        heights, widths = self.heights[rows, None], self.widths[rows, None]
        back, forth = np.arange(heights.max()), np.arange(widths.max())
        since = self.nodes[anchors - np.minimum(back, heights - 1)]
        stockouts = self.nodes[anchors + np.minimum(forth, widths - 1)]
        arcs = np.full((2 + len(self.span.side_limits), len(deliveries), len(back), len(forth)), np.inf)
        if self.calendar.laws.cumulative:
            for layer, values in enumerate(
                self._measures(price_lots(self.calendar, since, deliveries, stockouts, accuracy))
            ):
                arcs[layer] = values
            return arcs
        starts = len(back) if self.calendar.laws.separable else 1  # of the shortage, in one pass
        wanted = np.argwhere((back[::starts] < heights)[:, :, None] & (forth < widths)[:, None, :])
        for part in np.array_split(wanted, 1 + len(wanted) * points // _AT_ONCE):
            self.span.deadline.remaining()
            row, a, b = part[:, :1], part[:, 1:2] + np.arange(starts), part[:, 2:]
            lots = price_lots(self.calendar, since[row, a], deliveries[row[:, 0]], stockouts[row, b], accuracy)
            for layer, values in enumerate(self._measures(lots)):
                arcs[layer, row, a, b] = np.broadcast_to(values, (*a.shape, 1))[..., 0]
        return arcs

    def _measures(self, lots: Lots) -> list[Array]:
        with np.errstate(all="ignore"):
            # A constraint on the shared decisions alone is the same for every path, and is left to the NLP.
            own = {name: over for name, over in lots.excess.items() if name not in self._shared_constraints}
            violation = np.fmin(replace(lots, excess=own).violation, _WORST)
            return [np.where(violation <= _KEPT, lots.loss(self.calendar), np.inf), violation, *self.span.uses(lots)]

    @cached_property
    def _shared_constraints(self) -> set[str]:
        known, relations = self.calendar.known.keys(), self.calendar.equations.constraints
        return {f"constraints.{name}" for name, r in relations.items() if r.left.names | r.right.names <= known}


def distinct(times: Array, rounding: float) -> Array:
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > rounding]


def _batches(sizes: Array) -> Iterator[slice]:
    first, largest = 0, 0
    for row, size in enumerate(sizes.tolist()):
        if row > first and max(largest, size) * (row + 1 - first) > _AT_ONCE:
            yield slice(first, row)
            first, largest = row, 0
        largest = max(largest, size)
    if len(sizes):
        yield slice(first, len(sizes))
