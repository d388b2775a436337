"""Schedules by two textbook rules, for `compare`. Both keep the shared decisions of the optimum."""

import math
from collections.abc import Callable

import numpy as np

from perishopt.instances.calendars import MOST_CYCLES
from perishopt.instances.laws import TableDemand
from perishopt.scheduling.paths.network import Span, distinct
from perishopt.simulation.numerics import Array
from perishopt.simulation.schedules.accuracy import ACCURACIES
from perishopt.simulation.schedules.lots import KEPT, Lots, price_lots
from perishopt.simulation.schedules.pricing import PricedSchedule, price_schedule
from perishopt.solvers.local.attempt import Deadline

_MOST_TRIED = 60  # cycle lengths in one scan
_PERIODS_A_LOT = 200  # into which the Silver-Meal rule cuts continuous time


def _rank(priced: PricedSchedule) -> tuple[float, float]:
    return (0.0, priced.loss) if priced.feasible else (priced.violation, math.inf)


def _multiples(span: Span, period: float) -> Array:
    """The times from which lots can start, a period apart, and the end of the demand."""
    calendar = span.calendar
    times = calendar.snapped(np.arange(math.ceil(span.end / period)) * period, calendar.rounding)
    times = times[(times >= span.start - calendar.rounding) & (times < span.end - calendar.rounding)]
    first = [] if calendar.horizon.step and len(times) else [span.start]
    return distinct(np.concatenate([first, times, [span.end]]), calendar.rounding)


class _EqualCycles:
    """A `size` is the number of cycles, or with a step the number of steps in each."""

    def __init__(self, optimum: PricedSchedule) -> None:
        self.calendar, self.step = optimum.calendar, optimum.calendar.horizon.step
        self.span = Span(self.calendar, Deadline(None))
        self.steps = _multiples(self.span, self.step) if self.step else np.zeros(0)

    def priced(self, size: int, share: float, starts_short: bool) -> PricedSchedule:
        """Every cycle is short of stock for the same `share` of its length."""
        calendar, span = self.calendar, self.span
        length = size * self.step if self.step else (span.end - span.start) / size
        starts = self.steps[:-1:size] if self.step else span.start + length * np.arange(size)
        ends = np.append(starts[1:], span.end)
        if starts_short:
            wait = self.step * round(share * size) if self.step else share * length
            deliveries, stockouts = np.minimum(starts + wait, self.steps[-2] if self.step else span.end), ends
        else:
            deliveries, stockouts = starts, np.append(ends[:-1] - share * length, span.end)
        needed = calendar.next_demand(np.append(span.start, stockouts[:-1])) < stockouts - calendar.rounding
        return price_schedule(calendar, deliveries[needed], stockouts[needed])

    def best_sizes(self, count: int, rank: Callable[[int], tuple[float, float]]) -> list[int]:
        """A scan around `count` deliveries, which widens while its best is at the end and then closes in."""
        most = len(self.steps) - 1 if self.step else min(30 * count + 100, MOST_CYCLES)
        low, high = 1, min(2 * (most // count if self.step else count) + 5, most)
        ranks: dict[int, tuple[float, float]] = {}
        while new := set(np.linspace(low, high, _MOST_TRIED).round().astype(int).tolist()) - ranks.keys():
            ranks |= {size: rank(size) for size in sorted(new)}
            best, spacing = min(ranks, key=ranks.__getitem__), (high - low) // (_MOST_TRIED - 1) + 1
            low, high = max(best - spacing, 1), min(2 * best if best > 0.9 * max(ranks) else best + spacing, most)
        return sorted(ranks, key=ranks.__getitem__)[:3]

    def best_share(self, size: int, starts_short: bool) -> PricedSchedule:
        found: dict[float, PricedSchedule] = {}
        low, high = 0.0, 1.0
        for _ in range(6):
            shares = np.linspace(low, high, 7).tolist()
            found |= {share: self.priced(size, share, starts_short) for share in shares if share not in found}
            best, spacing = min(shares, key=lambda share: _rank(found[share])), (high - low) / 6
            low, high = max(best - spacing, 0.0), min(best + spacing, 1.0)
        return found[best]


def equal_cycles(optimum: PricedSchedule) -> PricedSchedule:
    """The best schedule whose deliveries are equally far apart. A cycle without demand gets no delivery."""
    rule, instance, count = _EqualCycles(optimum), optimum.calendar.instance, len(optimum.deliveries)
    if instance.shortage is None:
        sizes = rule.best_sizes(count, lambda size: _rank(rule.priced(size, 0.0, False)))
        return rule.priced(sizes[0], 0.0, False)
    share = float((optimum.deliveries - optimum.since).sum() / (optimum.stockouts - optimum.since).sum())
    found = []
    for short in (False, True)[: 1 + (optimum.calendar.horizon.start == "best")]:
        sizes = rule.best_sizes(count, lambda size: _rank(rule.priced(size, share, short)))  # noqa: B023
        found += [rule.best_share(size, short) for size in sizes]
    return min(found, key=_rank)


def silver_meal(optimum: PricedSchedule) -> PricedSchedule:
    """Each lot covers one more period while its cost per period falls and it keeps its limits. Nobody waits.

    As in the textbook, that cost leaves out what a period's demand would cost with a delivery of its own.
    """
    calendar, count = optimum.calendar, len(optimum.deliveries)
    span, demand = Span(calendar, Deadline(None)), calendar.instance.demand
    period = calendar.length / (_PERIODS_A_LOT * count)
    if isinstance(demand, TableDemand) and count * demand.period <= calendar.length:
        period = demand.period
    edges = _multiples(span, calendar.horizon.step or period)

    def lots(starts: Array, ends: Array) -> Lots:
        stockouts = np.maximum(calendar.last_sale(ends), starts)[:, None]
        return price_lots(calendar, starts[:, None], starts, stockouts, ACCURACIES[1])

    def last_period(first: int, reach: int) -> int:
        times = edges[first : first + reach + 1]
        starts, ends = times[:-1], times[1:]
        together = lots(np.full(len(ends), times[0]), ends)
        unavoidable = np.cumsum(lots(starts, ends).loss(calendar) - lots(starts, starts).loss(calendar))
        average = (together.loss(calendar).ravel() - unavoidable) / (ends - times[0])
        broken = np.broadcast_to(together.violation, (len(ends), 1, 1)).ravel() > KEPT
        stops = np.flatnonzero(~(np.diff(average) <= 1e-9 * np.abs(average[1:])) | broken[1:])
        if len(stops) or first + reach + 1 >= len(edges):
            return first + int(np.append(stops, len(ends) - 1)[0])
        return last_period(first, 2 * reach)

    selling = np.flatnonzero(calendar.next_demand(edges[:-1]) < edges[1:] - calendar.rounding)
    firsts = [int(selling[0])]
    with np.errstate(all="ignore"):
        while (later := selling[selling > last_period(firsts[-1], 2 + 2 * len(edges) // count)]).size:
            firsts.append(int(later[0]))
    return price_schedule(calendar, edges[firsts], edges[[*firsts[1:], -1]])


RULES = {
    "equal cycles": (equal_cycles, "The best single interval between deliveries"),
    "Silver-Meal": (silver_meal, "Silver and Meal's least cost per period"),
}
