"""Seeded tables with constant demand and decay, and their best plans from the formulas, by enumeration."""

import itertools
from functools import reduce

import numpy as np
import pandas as pd

RANGES = {
    "demand.rate": (8, 40),
    "decay.rate": (0.005, 0.06),
    "costs.order": (3, 90),
    "costs.purchase": (1, 4),
    "costs.holding": (0.01, 0.08),
    "costs.decay": (0.1, 0.6),
    "volume": (0.5, 2),
}
MULTIPLES = np.arange(1, 7)


def table_of(seed, packs=False, step=None, delivery=None):
    """Three to five items."""
    rng = np.random.default_rng(seed)
    count = 3 + seed % 3
    table = pd.DataFrame({key: np.exp(rng.uniform(*np.log(ends), count)).round(3) for key, ends in RANGES.items()})
    rules = {"ordering.pack": rng.choice([6, 12, 20, 24], count) if packs else None, "ordering.step": step}
    rules |= {"supplier": delivery and "dairy", "delivery_cost": delivery}
    return table.assign(**{key: value for key, value in rules.items() if value is not None})


def lasts(row, order):
    return np.log1p(row["decay.rate"] * order / row["demand.rate"]) / row["decay.rate"]


def priced(row, cycle):
    """The cost per unit time, the space and the spend of the least order that lasts for a cycle."""
    demand, rate = row["demand.rate"], row["decay.rate"]
    order = np.maximum(demand * np.expm1(rate * cycle) / rate, row.get("ordering.minimum", 0))
    if pack := row.get("ordering.pack"):
        order = pack * np.ceil(order / pack - 1e-9)
    held = ((order + demand / rate) * -np.expm1(-rate * cycle) - demand * cycle) / rate
    cost = row["costs.order"] + row["costs.purchase"] * order + row["costs.holding"] * held
    cost = (cost + row["costs.decay"] * (order - demand * cycle)) / cycle
    cost = np.where(cycle <= row.get("limits.shelf_life", np.inf) * (1 + 1e-12), cost, np.inf)
    return np.array([cost, row["volume"] * order, row["costs.purchase"] * order])


def rows_of(table):
    return [row.dropna().to_dict() for _, row in table.iterrows()]


def combined(options):
    """The sums over every combination of one option for each item."""
    return reduce(lambda a, b: (a[:, :, None] + b[:, None]).reshape(len(a), -1), options)


def cheapest(totals, capacity=np.inf, budget=np.inf):
    return totals[0][(totals[1] <= capacity * (1 + 1e-9)) & (totals[2] <= budget * (1 + 1e-9))].min(initial=np.inf)


def options_of(row):
    """Every number of steps or of packs, up to the item's own best."""
    counts = np.arange(1, 200)
    cycles = counts * row["ordering.step"] if "ordering.step" in row else lasts(row, counts * row["ordering.pack"])
    options = priced(row, cycles if "ordering.step" in row else cycles.clip(max=row.get("limits.shelf_life", np.inf)))
    return options[:, : options[0].argmin() + 1]


def best_of_whole_numbers(table, **limits):
    return cheapest(combined(map(options_of, rows_of(table))), **limits)


def best_with_backorders(table, capacity):
    """Packs, full backlogging and no decay. For given packs, a price on space sets each item's peak."""
    keys = (
        "demand.rate",
        "costs.order",
        "costs.purchase",
        "costs.holding",
        "costs.backorder",
        "volume",
        "ordering.pack",
    )
    demand, order, purchase, holding, waiting, volume, pack = (table[key].to_numpy(float) for key in keys)
    most = np.sqrt(2 * order * demand * (1 / holding + 1 / waiting)) // pack + 1
    orders = pack * np.array(list(itertools.product(*(range(1, int(count) + 1) for count in most))))
    low, high = np.zeros((len(orders), 1)), np.full((len(orders), 1), 1e3)
    for _ in range(60):
        price = (low + high) / 2
        over = (orders * (waiting - price * volume).clip(0) / (holding + waiting) @ volume > capacity)[:, None]
        low, high = np.where(over, price, low), np.where(over, high, price)
    peaks = orders * (waiting - high * volume).clip(0) / (holding + waiting)
    cycle_costs = order * demand + (holding * peaks**2 + waiting * (orders - peaks) ** 2) / 2
    return (cycle_costs / orders + purchase * demand).sum(1).min()


def with_supplier(table):
    """The totals of one supplier's items, for every set of multiples at every cycle that can be best."""
    rows, cost = rows_of(table), table["delivery_cost"].iloc[0]
    if "ordering.step" in table:
        cycles = rows[0]["ordering.step"] * np.arange(1, 25)
    else:  # the longest for some packs
        ends = np.concatenate([lasts(row, row["ordering.pack"] * np.arange(1, 60)) for row in rows])
        cycles = np.outer(np.append(ends, table.get("limits.shelf_life", [])), 1 / MULTIPLES).ravel()
        cycles = cycles[(cycles > 0.3) & (cycles < 20)]
    for cycle in cycles:
        yield combined([priced(row, cycle * MULTIPLES) for row in rows]) + np.array([[cost / cycle], [0], [0]])


def best_with_supplier(table, capacity=np.inf, budget=np.inf):
    if "ordering.step" in table or "ordering.pack" in table:
        return min(cheapest(totals, capacity, budget) for totals in with_supplier(table))
    rows, cost = rows_of(table), table["delivery_cost"].iloc[0]
    multiples = np.array(list(itertools.product(MULTIPLES, repeat=len(rows)))).T

    def totals(cycles):
        return (
            sum(priced(row, own * cycles) for row, own in zip(rows, multiples, strict=True))
            + [[cost], [0], [0]] / cycles
        )

    # The cost is convex in the cycle and the uses rise with it, so bisection finds where either says stop.
    low, high = np.full(multiples.shape[1], 1e-3), np.full(multiples.shape[1], 40.0)
    for _ in range(45):
        middle = (low + high) / 2
        here = totals(middle)
        longer = (totals(middle * (1 + 1e-7))[0] < here[0]) & (here[1] <= capacity) & (here[2] <= budget)
        low, high = np.where(longer, middle, low), np.where(longer, high, middle)
    return totals(low)[0].min()
