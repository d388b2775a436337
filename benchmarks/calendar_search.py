"""A search for the best schedule that shares no code with perishopt.

A unit sold at the age a costs φ(a) in money of its delivery day, and a customer who meets a wait of w costs ψ(w).
A lot is then two integrals of the demand. Dynamic programming on one fixed grid gives a schedule for each number of
deliveries, and SLSQP improves the best few.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize

Floats = NDArray[np.float64]
Law = Callable[[Floats, float], Floats]  # of a time, an age or a wait, and of the price
Schedule = tuple[Floats, Floats, float]  # the deliveries, the stockouts and the price
Opening = tuple[float, float, float, float]

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(10)
POINTS, WEIGHTS = ((POINTS + 1) / 2) ** 2, WEIGHTS * (POINTS + 1) / 2  # crowded toward a singular onset
NODES, MOST_LOTS, KEPT = 420, 70, 1e-8


def running(values: Floats, x: Floats) -> Floats:
    return np.append(0.0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(x)))


class Model:
    """An instance as plain tables, with `demand(t, price)`, the times at which that jumps or bends, and `display`,
    the extra demand for each unit in stock."""

    def __init__(self, tables: dict, demand: Law, borders: Sequence[float], display: float = 0.0) -> None:
        self.tables, self.demand, self.display = tables, demand, display
        self.length, self.step = self["horizon.length"], self["horizon.step"]
        self.borders = np.array([0.0, *(b for b in borders if 0 < b < self.length), self.length])
        self.open = demand((self.borders[1:] + self.borders[:-1]) / 2, 0.0) > 0
        self.rate, self.limits, self.shortage = self["discounting.rate"], tables.get("limits", {}), "shortage" in tables
        self.sells = tables.get("objective") == "profit"
        self.onset, period = self["decay.location"] or self["decay.onset"], self["credit.period"]
        self.cuts = np.array([self.onset, period])
        ages = [np.linspace(0, self.length, 100_001), self.onset + np.geomspace(1e-12, self.length, 50_000), [period]]
        self.ages = ages = np.unique(np.concatenate(ages).clip(0, self.length))
        others = np.exp(-display * ages - self.rate * ages)
        kept = self.survival(ages) * np.exp(display * ages)
        self.held = running((self["costs.holding"] + self["costs.holding_slope"] * ages) * kept * others, ages)
        self.held -= self["costs.decay"] * running(others, kept)
        unpaid = running(kept * others, ages)
        self.charged = self["credit.interest_charged"] * (unpaid - np.interp(period, ages, unpaid)).clip(0)

    def __getitem__(self, key: str) -> float | str:
        table, name = key.split(".")
        return self.tables.get(table, {}).get(name, 0.0)

    def survival(self, age: Floats) -> Floats:
        since, scale, shape = np.maximum(age - self.onset, 0), self["decay.scale"], self["decay.shape"]
        hazard = self["decay.rate"] * since
        if self["decay.kind"] in ("weibull", "log_gamma"):
            hazard = scale * (since**shape if self["decay.kind"] == "weibull" else np.expm1(shape * since))
        return np.exp(-np.minimum(hazard + self.display * age, 300))

    def annuity(self, duration: Floats) -> Floats:
        return -np.expm1(-self.rate * duration) / self.rate if self.rate else duration

    def in_stock(self, age: Floats, price: float) -> Floats:
        """For a unit of demand: its loss, the units bought for it, and 1."""
        bought = 1 / self.survival(age)
        paid = self["costs.purchase"] * (1 + np.interp(age, self.ages, self.charged))
        earned = self["credit.interest_earned"] * self.annuity(np.maximum(self["credit.period"] - age, 0))
        loss = (paid + np.interp(age, self.ages, self.held)) * bought
        return np.array([loss - price * np.exp(-self.rate * age) * (self.sells + earned), bought, 1 + 0 * age])

    def waiting(self, wait: Floats, price: float) -> Floats:
        """The same for a unit of demand in a shortage."""
        impatience = self["shortage.impatience"]
        shares = {"reciprocal": 1 / (1 + impatience * wait), "exponential": np.exp(-impatience * wait)}
        share = shares.get(self["shortage.kind"], self["shortage.fraction"] or 1.0) + 0 * wait
        income = price * (self.sells + self["credit.interest_earned"] * self.annuity(self["credit.period"]))
        accruing = share * self["costs.backorder"] * self.annuity(wait) + (1 - share) * self["costs.lost_sale"]
        loss = share * (self["costs.purchase"] - income) + np.exp(self.rate * wait) * accruing
        return np.array([loss, share, 1 + 0 * wait])

    def integrals(self, unit: Law, deliveries: Floats, starts: Floats, ends: Floats, price: float) -> Floats:
        cuts = [
            np.tile(self.borders, (len(starts), 1)),
            deliveries[:, None] + self.cuts,
            np.linspace(starts, ends, 9).T,
        ]
        edges = np.sort(np.hstack(cuts).clip(starts[:, None], ends[:, None]))[..., None]
        times = edges[:, :-1] + np.diff(edges, axis=1) * POINTS
        weights = self.demand(times, price) * np.diff(edges, axis=1) * WEIGHTS
        return (unit(np.abs(times - deliveries[:, None, None]), price) * weights).sum((2, 3))

    def last_sale(self, times: Floats) -> Floats:
        place = (np.searchsorted(self.borders, times - 1e-10) - 1).clip(0)
        return np.minimum(times, np.maximum.accumulate(self.borders[1:] * self.open)[place])

    def opening(self, price: float) -> Opening:
        """When the opening stock ends, its loss, and the units that decay and that sell."""
        stock, zero = self["horizon.opening_stock"], np.zeros(1)
        if not stock:
            return 0.0, 0.0, 0.0, 0.0

        def unit(age: Floats, price: float) -> Floats:
            needed = 1 / self.survival(age)
            loss = np.interp(age, self.ages, self.held) * needed - self.sells * price * np.exp(-self.rate * age)
            return np.array([loss, needed, 1 + 0 * age])

        def until(end: float) -> Floats:
            return self.integrals(unit, zero, zero, zero + end, price)[:, 0]

        end = self.length
        if until(end)[1] > stock:
            end = brentq(lambda end: min(until(end)[1] - stock, stock), 0, end, xtol=1e-14)
            end = math.floor(end / self.step) * self.step if self.step and not self.shortage else end
        loss, used, sold = until(end)
        written_off = self["costs.decay"] * self.survival(end) * math.exp(-self.rate * end)
        return end, loss + (stock - used) * (np.interp(end, self.ages, self.held) + written_off), stock - sold, sold

    def priced(
        self, deliveries: Floats, stockouts: Floats, price: float, opening: Opening | None = None
    ) -> tuple[float, Floats]:
        """The loss, and the relative room under every rule."""
        start, loss, decayed, served = opening or self.opening(price)
        since = np.append(start, stockouts[:-1])
        stock = self.integrals(self.in_stock, deliveries, deliveries, np.maximum(stockouts, deliveries), price)
        short = self.integrals(self.waiting, deliveries, np.minimum(since, deliveries), deliveries, price)
        loss += np.exp(-self.rate * deliveries) @ (self["costs.order"] + stock[0] + short[0])
        orders, served, zero = stock[1] + short[1], served + stock[2].sum(), np.zeros(1)
        ages = self.last_sale(stockouts) - deliveries
        amounts = {
            "capacity": stock[1],
            "budget": self["costs.purchase"] * orders,
            "shelf_life": np.append(ages, self.last_sale(zero + start)),
            "waste": zero + (decayed + (stock[1] - stock[2]).sum()) / max(orders.sum(), 1e-300),
        }
        room = [1 - amounts[name] / limit for name, limit in self.limits.items() if name in amounts]
        room += [(stockouts - deliveries) / self.length, (deliveries - since) / self.length]
        if "fill_rate" in self.limits:
            room.append(zero + served / (served + short[2].sum()) - self.limits["fill_rate"])
        return loss, np.concatenate(room)

    def unserved(self, deliveries: Floats, stockouts: Floats, price: float) -> float:
        """The share of demand that no lot may cover."""
        starts, ends = np.append(self.opening(price)[0], stockouts), np.append(deliveries, self.length)
        starts, ends = np.append(starts, 0), np.append(np.maximum(starts, ends), self.length)
        *gaps, whole = self.integrals(self.waiting, ends, starts, ends, price)[2]
        return sum(gaps[: 1 - self.may_start_short] + gaps[-1:] if self.shortage else gaps) / whole

    @property
    def may_start_short(self) -> bool:
        return self.shortage and bool(self["horizon.start"] != "stock" or self["horizon.opening_stock"])


def paths(
    model: Model, price: float, nodes: int = NODES, charges: Sequence[tuple[float, float]] = ((0.0, 0.0),)
) -> Iterator[Schedule]:
    """For each pair of charges on decay and on shortage, the schedules of the best three numbers of deliveries."""
    start, length = model.opening(price)[0], model.length
    steps = np.arange(0, length * (1 + 1e-9), model.step) if model.step else np.zeros(0)
    times = np.concatenate([np.linspace(0, length, nodes + 1), model.borders, steps, [start]])
    times = np.sort(times[times >= start - 1e-9])
    times = times[np.diff(times, prepend=-1) > 1e-9]
    sums = np.zeros((2, 3, len(times), len(times)))
    for share in (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5):
        points = times[:-1] + share * np.diff(times)
        amounts, ages = model.demand(points, price) * np.diff(times) / 2, points - times[:, None]
        sums[0, :, :, 1:] += (model.in_stock(ages.clip(0), price) * amounts * (ages > 0)).cumsum(2)
        waiting = model.waiting(-ages.clip(None, 0), price) * amounts * (ages < 0)
        sums[1, :, :, :-1] += waiting[..., ::-1].cumsum(2)[..., ::-1]
    (stock, short), ages, limits = sums, times - times[:, None], model.limits
    fits = (ages >= 0) & (stock[1] <= limits.get("capacity", np.inf))
    fits &= model["costs.purchase"] * stock[1] <= limits.get("budget", np.inf)
    fits &= model.last_sale(times) - times[:, None] <= limits.get("shelf_life", np.inf) + 1e-9
    if model.step:
        fits &= (np.abs(times[:, None] - steps).min(1) < 1e-9)[:, None]
    waits = (ages <= 0) & (model.shortage | (short[2] == 0))
    waits[:, 0] &= model.may_start_short | (short[2, :, 0] == 0)
    discount, last = np.exp(-model.rate * times)[:, None], int(np.argmax(stock[2, 0] >= stock[2, 0, -1]))
    for on_decay, on_shortage in charges:
        ahead = discount * (model["costs.order"] + stock[0]) + on_decay * (stock[1] - stock[2])
        ahead = np.where(fits, ahead, np.inf)
        behind = np.where(waits, discount * short[0] + on_shortage * short[2], np.inf)
        value, choices, totals = np.where(times == times[0], 0.0, np.inf), [], {}
        for count in range(1, (model["fix.cycles"] or MOST_LOTS) + 1):
            arrivals = behind + value
            lots = ahead + arrivals.min(1)[:, None]
            value = lots.min(0)
            choices.append((lots.argmin(0), arrivals.argmin(1)))
            totals[count] = value[last:].min(), last + value[last:].argmin()
        for count in [model["fix.cycles"]] if model["fix.cycles"] else sorted(totals, key=totals.get)[:3]:
            node, events = totals[count][1], []
            for delivery_for, since in choices[count - 1 :: -1]:
                events += [times[node], times[delivery_for[node]]]
                node = since[delivery_for[node]]
            if math.isfinite(totals[count][0]):
                yield np.array(events[::-2]), np.array(events[-2::-2]), price


def improved(model: Model, deliveries: Floats, stockouts: Floats, price: float) -> Schedule:
    """By SLSQP, over the times and the price that are free."""
    free = np.concatenate([[not model.step] * len(deliveries), [model.shortage] * len(deliveries), [False]])
    free[0] &= model.may_start_short
    free[-2:] = False, bool(model["price.max"])
    sizes = np.append(np.full(len(free) - 1, model.length / len(deliveries)), price or 1.0)
    whole, opening = np.concatenate([deliveries, stockouts, [price]]), None if free[-1] else model.opening(price)
    known = {}

    def schedule(x: Floats) -> Schedule:
        values = whole.copy()
        values[free] = x * sizes[free]
        times, ends = values[:-1].reshape(2, -1)
        if free[-1] and not model.shortage and not model.step:
            times[0] = model.opening(values[-1])[0]
        return times, ends if model.shortage else np.append(times[1:], ends[-1]), values[-1]

    def priced(x: Floats) -> tuple[float, Floats]:
        if x.tobytes() not in known:
            known[x.tobytes()] = model.priced(*schedule(x), opening)
        return known[x.tobytes()]

    if not free.any():
        return deliveries, stockouts, price
    bounds = np.array([(0, model.length)] * (len(free) - 1) + [(model["price.min"], model["price.max"])])
    answer = minimize(
        lambda x: priced(x)[0] / (model["costs.order"] or 1.0),
        (whole / sizes)[free],
        method="SLSQP",
        bounds=(bounds / sizes[:, None])[free],
        constraints={"type": "ineq", "fun": lambda x: priced(x)[1] + KEPT / 10},
        options={"ftol": 1e-10, "maxiter": 50},
    )
    return schedule(answer.x)


def search(model: Model) -> tuple[float, Floats, Floats, float]:
    """The least loss that was found, with its deliveries, stockouts and price. It is infinite if nothing fits."""
    prices = [model["price.value"]]
    if model["price.max"]:
        prices = np.linspace(model["price.min"], model["price.max"], 25)[:-1]
        rough = {p: min((model.priced(*path)[0] for path in paths(model, p, 100)), default=np.inf) for p in prices}
        prices = sorted(rough, key=rough.get)[:2]
    levels = (model["costs.purchase"] or 1.0) * np.geomspace(0.03, 30, 10)
    charges = [(0.0, 0.0), *((level, 0.0) for level in levels if "waste" in model.limits)]
    charges += [(0.0, level) for level in levels if "fill_rate" in model.limits]

    def judged(schedule: Schedule) -> tuple[float, Floats, Floats, float]:
        loss, room = model.priced(*schedule)
        return loss if room.min() >= -KEPT and model.unserved(*schedule) <= KEPT else np.inf, *schedule

    with np.errstate(all="ignore"):
        starts = [path for price in prices for path in paths(model, price, NODES, charges)]
        found = sorted(map(judged, starts), key=lambda each: each[0])
        # Where a limit spans the horizon, the best start may be one that breaks it.
        near = {len(path[0]): path for path in starts[::-1] if len(path[0]) <= len(found[0][1]) + 1}
        chosen = [each[1:] for each in found[:3]] + [near[count] for count in sorted(near)[-4:] if len(charges) > 1]
        found += [judged(improved(model, *path)) for path in chosen]
    return min(found, key=lambda each: each[0], default=(np.inf, np.zeros(0), np.zeros(0), 0.0))
