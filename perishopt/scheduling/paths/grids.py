"""Choose the time grids on which paths are found, and refine them where a path nearly as short as the best runs."""

from dataclasses import dataclass, field

import numpy as np

from perishopt.instances.calendars import MOST_CYCLES
from perishopt.instances.formulas.tree import RUNNING
from perishopt.scheduling.paths.network import Network, Span, distinct
from perishopt.scheduling.paths.recursion import Path
from perishopt.scheduling.paths.side_limits import Relaxed, shortest_paths, without_gap
from perishopt.simulation.numerics import Array
from perishopt.simulation.schedules.accuracy import ACCURACIES
from perishopt.simulation.schedules.pricing import price_schedule

_LARGEST_NETWORK = 6e6  # by `Network.size`
_REACH = 2.5  # lots of up to this many times the length of their neighbours are priced
_MOST_GRIDS = 12
_MOST_REFINEMENTS = 7
_STALLED, _CLEARLY_BROKEN = 0.9, 0.1  # the share of a violation that a finer grid leaves; a sum of violations
_WIDENED, _MOST_WIDENED = 2, 40  # refinements, and lots


class TooManyCycles(Exception):
    """The shortest path has more lots than a calendar may have."""

    def __init__(self, path: Path) -> None:
        self.path = path


@dataclass(frozen=True)
class Proposal:
    """`bound` is on the loss of the lots: proven if `exact`, and otherwise the last grid's, with `error` to spare."""

    paths: list[Path] = field(default_factory=list)
    bound: float = np.inf
    exact: bool = False
    error: float = 0.0

    def exceeds(self, loss: float) -> bool:
        """Whether even a much finer grid would stay above this loss."""
        return self.bound - 10 * self.error > loss


def propose(
    span: Span, count: int | None = None, guide: Path | None = None, rough: bool = False, cutoff: float = np.inf
) -> Proposal:
    """The best schedules on a grid. The events of `guide` are on every grid.

    A `rough` one is not refined, and no other is once it is clearly above `cutoff`.
    """
    calendar = span.calendar
    if calendar.horizon.step and not calendar.instance.shortage and (exact := _over_all_steps(span, count, rough)):
        return exact
    return _Refinement(span, count, guide, rough).run(cutoff)


def _later_is_better(span: Span) -> bool:
    """Whether a later lot never pays more than an earlier one to serve the same demand.

    Then Wagner and Whitin's planning horizon theorem holds: a delivery that has lost a node to a later one is the
    best way to no node beyond it.
    """
    calendar, equations = span.calendar, span.calendar.equations
    laws, decay = [equations.demand, *filter(None, [equations.price])], calendar.instance.decay
    if any(not law.names <= calendar.known.keys() | {"t", "demand"} for law in laws) or span.side_limits:
        return False
    hazard = equations.hazards.get("own")
    if (
        hazard
        and decay
        and (decay.creates_stock or not decay.built_in() or not hazard.onset.names <= calendar.known.keys())
    ):
        return False
    if (
        hazard
        and (hazard.rate or hazard.cumulative or hazard.onset).names - RUNNING - {"since_onset"} - calendar.known.keys()
    ):
        return False
    steady = [*equations.rates.values(), *equations.extra_costs.values()]
    steady += [side for relation in equations.constraints.values() for side in (relation.left, relation.right)]
    # Interest earned grows with the credit left at a sale, which is more for a later lot.
    return all(tree.names <= calendar.known.keys() for tree in steady)


def _over_all_steps(span: Span, count: int | None, rough: bool) -> Proposal | None:
    """None if the network is too large."""
    calendar = span.calendar
    steps = calendar.steps[(calendar.steps >= span.start - calendar.rounding) & (calendar.steps < span.end)]
    monotone = count is None and _later_is_better(span)
    ahead = np.full(len(steps), 12 * (calendar.horizon.step or 0) if monotone else np.inf)
    level = 0 if rough else 1
    while (network := Network(span, steps, steps[:0], 0 * steps, ahead)).size <= _LARGEST_NETWORK:
        relaxed = shortest_paths(network.price(ACCURACIES[level]), count)
        if relaxed is None:
            return Proposal(exact=True)
        if (
            monotone
            and relaxed.incumbent
            and (short := relaxed.recursion.longest_arcs_matter() & ~network.capped).any()
        ):
            ahead = np.where(np.convolve(short, np.ones(25))[12:-12] > 0, 3 * ahead, ahead)
        elif not rough and level + 1 < len(ACCURACIES) and _pricing_error(span, relaxed.paths[0]) > 2e-9:
            level += 1
        else:
            relaxed = relaxed if rough else without_gap(relaxed)
            return Proposal(relaxed.paths, relaxed.bound, exact=True)
    return None


def _pricing_error(span: Span, path: Path) -> float:
    if not np.isfinite(path.loss):
        return 0.0
    priced = price_schedule(span.calendar, path.deliveries, path.stockouts)
    return abs(span.without_lots.loss + path.loss - priced.loss) / priced.size


class _Refinement:
    """First the grid is fitted to the lengths of the lots. Then, in each lot, the third of its nodes with the
    shortest paths through them is kept, and each of those is split in three."""

    def __init__(self, span: Span, count: int | None, guide: Path | None, rough: bool) -> None:
        self.span, self.calendar, self.count, self.rough = span, span.calendar, count, rough
        self._guide, self._level = guide, 0
        self._always = np.append(guide.deliveries, guide.stockouts) if guide else np.zeros(0)

    def run(self, cutoff: float) -> Proposal:
        relaxed, times, cells = self._fitted()
        if relaxed is None:
            return Proposal()
        gains, stalls = [np.inf, np.inf], 0
        for step in range(0 if self.rough else _MOST_REFINEMENTS):
            size = abs(relaxed.bound) + abs(self.span.without_lots.loss)
            # Among many borders, one grid may gain nothing and the next much.
            error = max(gains[-1 - (len(self.calendar.borders) > 4) :])
            if error < 2e-7 * size < np.inf or Proposal([], relaxed.bound, error=max(gains[-2:])).exceeds(cutoff):
                break
            times, cells = self._refined(relaxed, times, cells, gains[-1], step < _WIDENED and cutoff == np.inf)
            finer = self._solve(times, relaxed.paths, relaxed.charges)
            # Between the clusters of a refined grid the panels are wide, and may need more points.
            while finer is not None and self._raised_accuracy(finer.paths[0], 2e-7):
                finer = self._solve(times, relaxed.paths, relaxed.charges)
            if finer is None:
                break
            gains.append(abs(relaxed.bound - finer.bound) if np.isfinite(relaxed.bound) else np.inf)
            # Where no path keeps the rules, the recursion's length is the least violation.
            is_hopeless = np.isinf(finer.bound) and finer.recursion.length > _STALLED * relaxed.recursion.length
            relaxed, stalls = finer, stalls + 1 if is_hopeless else 0
            if stalls == (1 if relaxed.recursion.length > _CLEARLY_BROKEN else 2):
                break
        if self.calendar.horizon.step and not self.rough and relaxed.charges.any():
            whole = self._solve(np.append(times, self._first_times), relaxed.paths, relaxed.charges) or relaxed
            return Proposal([*without_gap(whole).paths, *relaxed.paths], relaxed.bound, error=max(gains[-2:]))
        return Proposal(relaxed.paths, relaxed.bound, error=max(gains[-2:]))

    def _raised_accuracy(self, path: Path, allowed: float) -> bool:
        too_rough = not self.rough and self._level < 3 and _pricing_error(self.span, path) > allowed
        self._level += too_rough
        return too_rough

    def _nodes_a_lot(self, lots: int) -> int:
        shortage = self.calendar.instance.shortage is not None
        if self.calendar.laws.cumulative:
            wanted = np.clip((4e4 / lots) ** (1 / 3), 12, 24) if shortage else np.clip((3e4 / lots) ** 0.5, 14, 64)
        else:
            wanted = 8 if shortage else np.clip((3e3 / lots) ** 0.5, 9, 24)
        return max(6, int(wanted / 2)) if self.rough else int(wanted)

    def _fitted(self) -> tuple[Relaxed | None, Array, Array]:
        span, guide = self.span, self._guide
        if guide is None:
            ends = np.linspace(span.start, span.end, 1 + (self.count or 1))
            guide = Path(ends[:-1], ends[1:], np.inf, np.zeros(0))
        least = 24 if self.calendar.instance.shortage else 48
        bound, fitted = np.inf, self._guide is not None
        for _ in range(_MOST_GRIDS):
            lots = len(guide.deliveries)
            wanted = max(self._nodes_a_lot(lots), -(-least // lots))
            times, cells = self._even(guide, wanted)
            relaxed = self._solve(times, [guide], None, reach=_REACH if fitted else 2 * _REACH)
            if relaxed is None:
                break
            path = relaxed.paths[0]
            if len(path.deliveries) > MOST_CYCLES and not self.calendar.horizon.step:
                raise TooManyCycles(path)
            held = np.diff(np.searchsorted(times, np.append(span.start, path.stockouts) - self.calendar.rounding))
            enough = self._nodes_a_lot(len(path.deliveries))
            stalled = abs(bound - relaxed.bound) < 1e-7 * abs(relaxed.bound)
            settled = stalled or (np.median(held) >= 0.6 * enough and np.quantile(held, 0.1) >= 0.3 * enough)
            guide, bound = path, relaxed.bound
            settled &= not self._raised_accuracy(path, 1e-6)
            if settled and (fitted or len(held) <= 2) and self._within_reach(relaxed):
                break
            fitted = True
        self._first_times = times
        return relaxed, times, cells

    def _even(self, guide: Path, nodes_a_lot: int) -> tuple[Array, Array]:
        """Times, with the width of the cell around each. Borders are among them, and split evenly in between."""
        span, borders = self.span, self.calendar.borders
        ends = distinct(np.concatenate([[span.start], guide.stockouts, [span.end]]), self.calendar.rounding)
        places = np.linspace(0, len(ends) - 1, (len(ends) - 1) * nodes_a_lot + 1)
        times = np.interp(places, np.arange(len(ends)), ends)
        borders = borders[(borders > span.start) & (borders < span.end)]
        if len(borders) > max(3 * len(times), 500 if self.calendar.instance.shortage is None else 0):
            borders = np.unique(borders[np.searchsorted(borders, times).clip(None, len(borders) - 1)])
        edges = distinct(np.concatenate([[span.start], borders, [span.end]]), self.calendar.rounding)
        marks = np.interp(edges, times, np.arange(len(times)))
        parts = np.maximum(np.ceil(np.diff(marks) - 0.25), 1).astype(int)
        # In a short period the nodes are equally spaced, in numbers that keep whole periods between them.
        short = parts <= nodes_a_lot
        parts[short] = 2 ** np.round(np.log2(parts[short]) + 0.2)
        pieces = [
            np.linspace(edges[k], edges[k + 1], number, endpoint=False)
            if short[k]
            else np.interp(np.linspace(marks[k], marks[k + 1], number, endpoint=False), np.arange(len(times)), times)
            for k, number in enumerate(parts)
        ]
        times = np.concatenate([*pieces, [span.end]])
        times = np.union1d(times, self.calendar.cuts_between(times))  # a peak may be narrower than their spacing
        if self.calendar.instance.shortage:  # the last delivery may follow the last demand
            times = np.unique(np.append(times, self.calendar.length))
        gaps = np.diff(times)
        return times, np.maximum(np.append(gaps, 0.0), np.append(0.0, gaps))

    def _solve(self, times: Array, guides: list[Path], charges: Array | None, reach: float = _REACH) -> Relaxed | None:
        span, calendar = self.span, self.calendar
        times = distinct(calendar.snapped(np.append(times, self._always), calendar.rounding), calendar.rounding)
        deliveries = times
        if calendar.horizon.step:
            places = np.searchsorted(calendar.steps, times)
            deliveries = calendar.steps[np.unique(np.append(places - 1, places).clip(0, len(calendar.steps) - 1))]
        elif _later_is_better(span) and not calendar.instance.shortage:
            deliveries = np.unique(calendar.next_demand(times))
        deliveries = deliveries[(deliveries >= span.start - calendar.rounding) & (deliveries <= calendar.length)]
        behind, ahead = np.max([self._lengths_near(guide, deliveries) for guide in guides], axis=0) * reach
        self._reach = deliveries, behind, ahead
        stockouts = times if calendar.instance.shortage else times[:0]
        network = Network(span, deliveries, stockouts, behind, ahead)
        return shortest_paths(network.price(ACCURACIES[self._level]), self.count, charges)

    def _lengths_near(self, guide: Path, times: Array) -> Array:
        """The longest shortage, and the longest time in stock, among the guide's lots around each time."""
        cycles = np.diff(guide.stockouts, prepend=self.span.start)
        ages = guide.stockouts - guide.deliveries
        # A guide that is no solution says nothing of how its cycles are shared.
        lengths = np.array([cycles - ages + cycles / 12, ages + cycles / 12] if guide.loss < np.inf else [cycles] * 2)
        if self.count is not None:
            lengths *= max(1.0, len(cycles) / self.count)
        padded = np.pad(lengths, ((0, 0), (1, 1)), mode="edge")
        longest = np.maximum(lengths, np.maximum(padded[:, :-2], padded[:, 2:]))
        longest = longest[:, np.searchsorted(guide.stockouts, times).clip(None, len(cycles) - 1)]
        return np.maximum(longest, self.calendar.horizon.step or 0.0)

    def _within_reach(self, relaxed: Relaxed) -> bool:
        path, (deliveries, behind, ahead) = relaxed.paths[0], self._reach
        rows = np.searchsorted(deliveries, path.deliveries)
        waits = path.deliveries - self.calendar.next_demand(np.append(self.span.start, path.stockouts[:-1]))
        return bool(((waits <= 0.8 * behind[rows]) & (path.stockouts - path.deliveries <= 0.8 * ahead[rows])).all())

    def _refined(self, relaxed: Relaxed, times: Array, cells: Array, gain: float, wide: bool) -> tuple[Array, Array]:
        calendar, network = self.calendar, relaxed.recursion.network
        of_nodes, of_deliveries = relaxed.recursion.slacks()

        def at(wanted: Array, known: Array, slacks: Array) -> Array:
            return slacks[np.searchsorted((known[:-1] + known[1:]) / 2, wanted)]

        slack = at(times, network.deliveries, of_deliveries)
        if calendar.instance.shortage:
            as_stockout = np.where(calendar.last_sale(times) < times, np.inf, at(times, network.nodes, of_nodes))
            slack = as_stockout if calendar.horizon.step else np.minimum(slack, as_stockout)
        elif not calendar.horizon.step:
            slack[~np.isin(times, network.deliveries) & (calendar.next_demand(times) > times)] = np.inf
        path = relaxed.paths[0]
        lot = np.searchsorted((np.append(self.span.start, path.stockouts[:-1]) + path.stockouts) / 2, times)
        order = np.lexsort((slack, lot))
        rank = np.empty(len(times))
        rank[order] = np.arange(len(times)) - np.searchsorted(lot[order], lot[order])
        quota = max(self._nodes_a_lot(len(path.deliveries)) / 3, 4)
        # Where the last grid gained much, as it does under a binding limit, its ranking is less sure.
        doubtful = (slack <= gain) & (rank < 1.5 * quota)
        # In a flat valley, any node within the error that remains may lead to the best path.
        if wide and len(path.deliveries) <= _MOST_WIDENED:
            doubtful |= (slack <= gain / 6) & (rank < 4 * quota)
        kept = ((rank < quota) | doubtful) & np.isfinite(slack)
        events = np.concatenate([part for path in relaxed.paths for part in (path.deliveries, path.stockouts)])
        centres = np.append(times[kept], events)
        widths = np.append(cells[kept], at(events, times, cells)) / 3
        finer = calendar.snapped((centres + widths * np.array([[0], [-1], [1]])).ravel(), calendar.rounding)
        # A border is where a kink is, so a cell that holds one gets it as a node.
        nearest = calendar.snapped(centres, np.inf)
        near = np.abs(nearest - centres) <= 3 * widths
        finer, widths = np.append(finer, nearest[near]), np.append(np.tile(widths, 3), widths[near])
        order = np.argsort(finer)
        finer, widths = finer[order], widths[order]
        wanted = (
            (np.diff(finer, prepend=-np.inf) > calendar.rounding)
            & (finer >= self.span.start)
            & (finer <= calendar.length)
        )
        first = np.array([self.span.start])
        return np.append(first, finer[wanted]), np.append(widths[:1], widths[wanted])
