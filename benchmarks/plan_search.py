"""The best plan of a small table by brute force, from the closed form of the stock. It shares no code with perishopt.

Under the demand D + β·stock and the hazard θ, with k = β + θ, stock that ends at E at the time s is

    I(t) = E·exp(k(s − t)) + D·(exp(k(s − t)) − 1)/k.

Each item's policies are listed on a grid of cycles that holds every jump of its cost. A supplier's items are combined
at each of its cycles, and then all are combined within the limits. The grids are refined around the best plan.
"""

from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np

Row = Mapping[str, float]  # an item's cells, by their headers
COST, SPACE, SPEND = range(3)
SLACK = 1e-7  # on the boundary of a condition or a rule, the better side applies
MULTIPLES = np.arange(1.0, 7.0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_MOST_ON_A_FRONT = 500  # of efficient options; the finer grids make up for those between them
_ZOOMS = (4e-2, 4e-3, 4e-4, 4e-5)  # the relative reach of each finer grid


def _growth(row: Row, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The opening stock that leaves one unit after this time, and the one that meets the demand until then."""
    rate = row.get("decay.rate", 0.0) + row.get("display", 0.0)
    return np.exp(rate * time), row["sales"] * (np.expm1(rate * time) / rate if rate else time)


def _safety(row: Row, cycle: np.ndarray) -> np.ndarray:
    if "ordering.service" not in row:
        return 0 * cycle
    spread = row["demand.deviation"] * np.sqrt(row["ordering.lead_time"] + cycle)
    return NormalDist().inv_cdf(row["ordering.service"]) * spread


def needed(row: Row, cycle: np.ndarray, stockout: np.ndarray) -> np.ndarray:
    """The order that leaves nothing to write off."""
    factor, demanded = _growth(row, stockout)
    return _safety(row, cycle) * (factor - 1) + demanded + row["sales"] * (cycle - stockout)


def evaluated(row: Row, cycle: np.ndarray, stockout: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The cost per unit time, the space and the spend. The cost is infinite where a rule is broken."""
    backlog, safety = row["sales"] * (cycle - stockout), _safety(row, cycle)
    written_off = (order - needed(row, cycle, stockout)) / _growth(row, stockout)[0]
    times, weights = np.multiply.outer(1 + _NODES, stockout) / 2, np.multiply.outer(_WEIGHTS, stockout) / 2
    factor, demanded = _growth(row, stockout - times)
    held = weights * ((safety + written_off) * factor + demanded)
    discounts = sum(order >= row.get(key, np.inf) * (1 - SLACK) for key in ("break", "second"))
    spend = row["tariff"] * (1 - row.get("discount", 0.0) * discounts) * order
    cost = row["setup"] + row.get("handling", 0.0) * np.sqrt(order) + spend
    cost += row.get("freight", 0.0) * (order > row.get("van", np.inf) * (1 + SLACK))
    cost += row["keeping"] * (held * (1 + row.get("ageing", 0.0) * times)).sum(0)
    cost += row["costs.decay"] * (row.get("decay.rate", 0.0) * held.sum(0) + written_off)
    cost += row.get("costs.backorder", 0.0) * backlog * (cycle - stockout) / 2
    spare = np.inf if row.keys() & {"ordering.pack", "ordering.minimum"} else 10 * SLACK * order
    kept = (written_off >= -10 * SLACK * order) & (written_off <= spare)
    kept &= order >= row.get("ordering.minimum", 0.0) * (1 - SLACK)
    kept &= stockout <= row.get("limits.shelf_life", np.inf) * (1 + SLACK)
    for amount, key in ((order, "ordering.pack"), (cycle, "ordering.step")):
        kept &= is_multiple(amount, row[key]) if key in row else True
    return np.array([np.where(kept, cost / cycle, np.inf), row["volume"] * (order - backlog + safety), spend])


def is_multiple(amount: np.ndarray, unit: float) -> np.ndarray:
    return np.abs(amount / unit - np.maximum(np.round(amount / unit), 1)) <= 10 * SLACK * amount / unit


def _sizes(row: Row) -> list[float]:
    """The orders at which the cost jumps."""
    sizes = [row[key] for key in ("break", "second", "van", "ordering.minimum") if key in row]
    return sizes + (list(row["ordering.pack"] * np.arange(1, 80)) if "ordering.pack" in row else [])


def _cycles_of_jumps(row: Row, shares: np.ndarray) -> np.ndarray:
    """On the axes (jump, share): the cycles that use up each of `_sizes`, and that reach the shelf life."""
    sizes = np.array(_sizes(row))[:, None]
    low, high = np.zeros((len(sizes), len(shares))), sizes / row["sales"] + 0 * shares
    for _ in range(45):
        middle = (low + high) / 2
        short = needed(row, middle, shares * middle) < sizes
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    life = [row["limits.shelf_life"] / np.maximum(shares, 1e-2)] if "limits.shelf_life" in row else []
    return np.vstack([low, *life])


def _policies(row: Row, cycle: np.ndarray, share: np.ndarray) -> np.ndarray:
    """On the axes (total, order, cycle): the least order that the rules allow, and the least that earns a discount."""
    least = np.maximum(needed(row, cycle, share * cycle), row.get("ordering.minimum", 0.0))
    orders = np.array([least, *(np.maximum(least, row[key]) for key in ("break", "second") if key in row)])
    if pack := row.get("ordering.pack"):
        orders = pack * np.ceil(orders / pack - 1e-9)
    return np.stack([evaluated(row, cycle, share * cycle, order) for order in orders], axis=1)


def _grid(row: Row, around: float | None, reach: float) -> np.ndarray:
    if step := row.get("ordering.step"):
        return step * np.arange(1.0, 61.0)
    return np.geomspace(0.02, 60, 260) if around is None else around * (1 + reach * np.linspace(-1, 1, 31))


def _of_item(row: Row, around: np.ndarray | None, reach: float) -> np.ndarray:
    """A column a policy: its totals, its cycle, and the share of that with stock."""
    shares = np.ones(1)
    if "costs.backorder" in row:
        shares = np.linspace(0, 1, 26) if around is None else (around[1] + reach * np.linspace(-1, 1, 21)).clip(0, 1)
    cycles = np.outer(_grid(row, None if around is None else around[0], reach), np.ones(len(shares)))
    cycles = np.vstack([cycles, _cycles_of_jumps(row, shares)])
    decisions = np.array([cycles.ravel(), np.tile(shares, len(cycles))])
    totals = _policies(row, *decisions)
    return np.vstack([totals.reshape(3, -1), np.tile(decisions, totals.shape[1])])


def _of_supplier(rows: Sequence[Row], around: np.ndarray | None, reach: float) -> np.ndarray:
    """The same for every combination of multiples at each of the supplier's cycles."""
    jumps = [np.outer(_cycles_of_jumps(row, np.ones(1)), 1 / MULTIPLES).ravel() for row in rows]
    cycles = np.concatenate([_grid(rows[0], None if around is None else around[0], reach), *jumps])
    if around is not None or "ordering.step" in rows[0]:
        cycles = _grid(rows[0], None if around is None else around[0], reach)
    totals = np.array([rows[0]["delivery_cost"] / cycles, 0 * cycles, 0 * cycles])[:, None]
    for row in rows:
        lengths = np.outer(MULTIPLES, cycles).ravel()
        own = _policies(row, lengths, np.ones(len(lengths))).reshape(3, -1, len(cycles))
        totals = (totals[:, :, None] + own[:, None]).reshape(3, -1, len(cycles))
    return np.vstack([totals.reshape(3, -1), np.tile([cycles, 0 * cycles], totals.shape[1])])


def _fits(space: np.ndarray, spend: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return (space <= limits[0] * (1 + 1e-10)) & (spend <= limits[1] * (1 + 1e-10))


def _efficient(options: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The options within the limits that are cheaper than all that use less: of each limit, or of both together."""
    options = options[:, np.isfinite(options[COST]) & _fits(options[SPACE], options[SPEND], limits)]
    if np.isinf(limits).all():
        return options[:, np.argsort(options[COST])[:1]]
    shares, kept = options[SPACE : SPEND + 1] / limits[:, None], []
    for use in (*shares, shares.sum(0)) if np.isfinite(limits).all() else (shares.sum(0),):
        order = np.argsort(use)
        cheapest = np.minimum.accumulate(options[COST, order])
        front = order[np.diff(cheapest, prepend=np.inf) < 0]
        kept.append(front[np.linspace(0, len(front) - 1, min(len(front), _MOST_ON_A_FRONT)).astype(int)])
    return options[:, np.unique(np.concatenate(kept))]


def _combined(first: np.ndarray, second: np.ndarray, limits: np.ndarray, last: bool) -> np.ndarray:
    """The efficient pairs of two lists of options. After the `last` item, only the cheapest matters."""
    totals = first[:3, :, None] + second[:3, None]
    fitting = _fits(totals[SPACE], totals[SPEND], limits)
    if last:
        fitting &= totals[COST] == totals[COST].min(where=fitting, initial=np.inf)
    pairs = _efficient(np.vstack([totals[:, fitting], *fitting.nonzero()]), limits)
    left, right = pairs[3:].astype(int)
    return np.vstack([pairs[:3], first[3:, left], second[3:, right]])


def best_plan(rows: Sequence[Row], capacity: float = np.inf, budget: float = np.inf) -> np.ndarray:
    """The cost, space and spend of the best plan found. All are infinite if none fits."""
    limits, shared = np.array([capacity, budget]), [row for row in rows if "delivery_cost" in row]
    parts = [(_of_item, row) for row in rows if "delivery_cost" not in row] + [(_of_supplier, shared)] * bool(shared)
    best, centres = np.full(3, np.inf), [None] * len(parts)
    for reach in (0.0, *np.repeat(_ZOOMS, 2)):
        with np.errstate(over="ignore", invalid="ignore"):
            options = [list_of(own, centre, reach) for (list_of, own), centre in zip(parts, centres, strict=True)]
        plans, *others = (_efficient(own, limits) for own in options)
        for other in others:
            plans = _combined(plans, other, limits, last=other is others[-1])
        if not plans.size:
            break
        if (plan := plans[:, plans[COST].argmin()])[COST] < best[COST]:
            best, centres = plan[:3], list(plan[3:].reshape(-1, 2))
    return best
