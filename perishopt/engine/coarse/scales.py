"""The time scales of an instance, from a scan of plain deliveries over every size of cycle."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from perishopt.engine.coarse.controls import sample_controls
from perishopt.instances.data import Data
from perishopt.instances.schema import sign
from perishopt.simulation.batches import price_each
from perishopt.simulation.completion import Partial
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies
from perishopt.simulation.pricing import Priced, price_on

_ALL_TIMES = np.exp2(np.arange(-100.0, 101))
_SHORTEST_USUAL, _LONGEST_USUAL = 2.0**-20, 2.0**24
# Under elementary laws the scan first takes few of the other times, and all only if it finds anything among them.
_FEW_TIMES = np.union1d(
    [*_ALL_TIMES[:2], *_ALL_TIMES[::8]], _ALL_TIMES[(_ALL_TIMES >= _SHORTEST_USUAL) & (_ALL_TIMES <= _LONGEST_USUAL)]
)
_EXPLODED = 1e60  # times the demand rate of the natural cycle
_FAR_OFF = 2.0**64  # beyond the start grid of any usual instance
_CELLS = (6, 12)
_MOST_CROSSINGS = 8
_SCANNED_CONTROLS = 32
_SCANS_AT_A_TIME = 64
_INSIDE = 0.005  # how far to the feasible side of a rule's crossing its mark lies
# A plain delivery says nothing of these rules, or they hold at whole numbers only.
_UNTELLING = ("stock_balance", "storage", "cycles", "ordering.pack", "ordering.step", "fill_rate")


@dataclass(frozen=True)
class Scales:
    centre: float  # roughly the cycle at which carrying costs as much as ordering
    marks: list[float]  # the times that the data name, or at which a rule or a condition turns
    order: float  # in a cycle of length `centre`
    explodes_at: float  # the stockout from which demand is too large to compute with
    cycle_explodes_at: float  # later, if it is the stock that drives that demand and the cycle may end in a shortage
    fades: bool  # whether demand dies away
    guessed: bool  # whether the scan showed no such centre


def _scan_of(data: Data, times: Array) -> tuple[Data, Partial]:
    """The instance with plain deliveries into one stock, and policies for it on the axes (controls, storage, time)."""
    chain, options = data.chain, [0]
    if len(chain.options) > 1:  # each stock alone, unless the allowed options leave it out
        alone = (chain.option_that_skips(link) for link in (chain.main, chain.lead))
        options = [
            chain.code(word)
            for word in alone
            if word in chain.allowed or chain.option_that_skips(None) in chain.allowed
        ]
    storage = np.array(options).reshape(-1, 1)
    decisions: dict[str, Array] = {
        name: levels.reshape(-1, 1, 1) for name, levels in sample_controls(data, most=_SCANNED_CONTROLS).items()
    }
    decisions |= dict.fromkeys(chain.times, times.reshape(1, 1, -1)) | {"storage": storage}
    if chain.has_run:
        decisions[chain.switch] = decisions["stockout"] / 2
    elif chain.lead:
        decisions[chain.switch] = decisions["stockout"] * (storage == chain.code(chain.option_that_skips(chain.main)))
    return data.as_deliveries(), Partial(Policies(decisions))


def scales_of(data: Data) -> Scales:
    return scales_of_each([data])[0]


def scales_of_each(batch: Sequence[Data]) -> list[Scales]:
    plain = [place for place, data in enumerate(batch) if data.equations.is_elementary]
    first = zip(plain, _scanned([batch[place] for place in plain], _FEW_TIMES), strict=True)
    found = {place: scales for place, scales in first if _are_usual(scales)}
    rest = [place for place in range(len(batch)) if place not in found]
    found |= zip(rest, _scanned([batch[place] for place in rest], _ALL_TIMES), strict=True)
    return [found[place] for place in range(len(batch))]


def _are_usual(scales: Scales) -> bool:
    times = [scales.centre, *scales.marks, scales.explodes_at if scales.explodes_at < _FAR_OFF else 1.0]
    return not scales.guessed and all(_SHORTEST_USUAL < time < _LONGEST_USUAL for time in times)


def _scanned(batch: Sequence[Data], times: Array) -> Iterator[Scales]:
    for first in range(0, len(batch), _SCANS_AT_A_TIME):
        some = batch[first : first + _SCANS_AT_A_TIME]
        for data, priced in zip(some, price_each([_scan_of(data, times) for data in some], _CELLS, 1e-5), strict=True):
            yield _scales(data, priced, times)


def _scales(data: Data, scanned: Priced, times: Array) -> Scales:
    with np.errstate(all="ignore"):
        row, natural = _natural_cycle(data, scanned, times)
        scanned = scanned.take(slice(row * len(times), (row + 1) * len(times)))
        marks, crossings = _named_times(data), _crossings(scanned, times)
        known = marks + crossings
        centre = natural or (math.exp(sum(map(math.log, known)) / len(known)) if known else 1.0)
        crossings.sort(key=lambda time: abs(math.log(time / centre)))
        place = min(int(np.searchsorted(times, centre)), len(times) - 1)
        rate = scanned.quantities["sold"] / times
        growth = rate / (rate[place] or math.inf)
        explodes = cycle_explodes = _first_exploded(growth[place:], times[place:])
        if explodes < math.inf and data.instance.shortage and not data.equations.is_elementary:
            later = times[times >= explodes]
            cycle_explodes = _first_exploded(_demand_without_stock(data, later, row) / (rate[place] or math.inf), later)
    order = float(scanned.quantities["order_quantity"][place])
    order = order if 1e-100 < order < math.inf else data.numbers.get("limits.capacity") or 1.0
    marks += crossings[:_MOST_CROSSINGS]
    return Scales(centre, marks, order, explodes, cycle_explodes, growth[-1] < 1e-12, natural is None)


def _first_exploded(growth: Array, times: Array) -> float:
    return min(times[~(growth <= _EXPLODED)], default=math.inf)


def _demand_without_stock(data: Data, times: Array, row: int) -> Array:
    """The mean demand rate in cycles that are all shortage, for one row of the scan."""
    policies, stocked = _scan_of(data, times)[1], [link.ends for link in data.chain.stocked]
    empty = Partial(policies.decisions.changed({name: 0 * policies.decisions[name] for name in stocked}))
    amounts = price_on(data.as_deliveries(with_shortage=True), empty, _CELLS, 1e-5).quantities
    return (amounts["sold"] + amounts["lost"]).reshape(-1, len(times))[row] / times


def _natural_cycle(data: Data, scanned: Priced, times: Array) -> tuple[int, float | None]:
    """The row of the scan that does best, and its first cycle whose cost per unit time no longer falls fast."""

    def rows(amount: Array) -> Array:
        return amount.reshape(-1, len(times))

    costs, amounts = scanned.costs, scanned.quantities
    total = rows(np.asarray(sum(np.abs(cost) for cost in costs.values())))
    wasted = costs["purchase"] * np.abs(amounts["decayed"]) / np.fmax(amounts["order_quantity"], 1e-300)
    carrying = rows(costs["holding"] + np.abs(costs["decay"]) + wasted + costs.get("interest_charged", 0.0))
    setup = np.where(total[:, :1] > 0.9 * total[:, 1:2], total[:, :1], np.nan)  # what does not shrink with the cycle
    enough = ~(carrying < setup) & (setup > 0)
    enough[:, :-1] |= (total[:, 1:] > times[1:] / times[:-1] * (1 + 1e-6) * total[:, :-1]) & (setup > 0)
    valid = rows(scanned.excess["demand"] <= 1e-9) & np.isfinite(total)
    if data.equations.demand.names.isdisjoint(data.chain.times):
        # Negative demand stays within every longer cycle, even where the cells have grown too wide to see it.
        valid &= ~np.logical_or.accumulate(rows(scanned.excess["demand"] > 1e-9), axis=1)
    enough &= valid
    first = enough.argmax(1)
    loss = (sign(data.instance) * rows(scanned.objective))[np.arange(len(first)), first]
    loss = np.where(enough.any(1) & np.isfinite(loss), loss, np.inf)
    if np.isinf(loss).all():
        return int(np.argmax((valid & (rows(amounts["sold"]) > 0)).sum(1))), None
    # Of two ways to store, the dearer one sets the scale.
    best = int(np.argmin(loss))
    twins = [best ^ 1] if len(np.unique(scanned.policies.storage)) > 1 else []
    return best, float(times[min(first[row] for row in (best, *twins) if np.isfinite(loss[row]))])


def _named_times(data: Data) -> list[float]:
    fixed = [f"fix.{event}" for event in data.chain.times]
    keys = ("limits.shelf_life", "limits.cycle_length", "demand.lasts_until", "horizon.length", "ordering.step", *fixed)
    times = [*data.breakpoints, *(data.numbers.get(key, 0.0) for key in keys)]
    return [time for time in times if 0 < time < math.inf]


def _crossings(scanned: Priced, times: Array) -> list[float]:
    """Where a rule begins or ceases to be kept, or a condition to hold."""
    signed = {name: amount for name, amount in scanned.details.items() if name.startswith(("gap.", "margin."))}
    named = ("shelf_life", "cycle_length", *(("demand",) if scanned.data.equations.is_elementary else ()))
    signed |= {name: amount for name, amount in scanned.excess.items() if name not in (*_UNTELLING, *named)}
    excess = np.array(list(signed.values()))
    sure = np.isfinite(excess) & (scanned.error < 0.1)
    broken = excess > 1e-9
    rules, places = np.nonzero((broken[:, :-1] != broken[:, 1:]) & sure[:, :-1] & sure[:, 1:])
    before, after = excess[rules, places], excess[rules, places + 1]
    share = np.clip(before / (before - after), 0, 1)
    return np.unique(
        (times[places] + share * np.diff(times)[places]) * (1 + _INSIDE * np.sign(before - after))
    ).tolist()
