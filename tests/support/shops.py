"""Made-up shops, and a plain simulator of their days that shares no code with `perishopt.ordering`."""

import datetime
import math

import numpy as np
import pandas as pd

MONDAY = datetime.date(2027, 1, 4)
COSTS = {"costs.purchase": 1, "costs.lost_sale": 3, "costs.holding": 0.01}


def day(number):
    return MONDAY + datetime.timedelta(int(number))


def items_of(**rows):
    """An item table with a row for each name. Keys that a row leaves out are those of `COSTS`."""
    return pd.DataFrame([{"name": name, **COSTS, **row} for name, row in rows.items()])


def sales_of(**columns):
    """Daily sales from `MONDAY` on, with a column an item."""
    sales = pd.DataFrame(columns, dtype=float)
    return sales.set_index(pd.date_range(MONDAY, periods=len(sales), name="date"))


def random_shop(seed, count=6, days=45):
    """Items with every kind of rule, and their sales."""
    random = np.random.default_rng(seed)
    rows = {
        f"item {place}": {
            "costs.order": random.choice([0, 2, 9]),
            "costs.decay": random.choice([0, 0.5]),
            "costs.holding": random.choice([0.01, 0.2]),
            "price.value": random.choice([0, 2]),
            "decay.rate": random.choice([0, 0.1]),
            "demand.freshest_first": random.choice([0, 0.3, 1]),
            "limits.shelf_life": random.choice([1, 2, 3, 9, 40]),
            "ordering.lead_time": random.choice([0, 1, 3]),
            "ordering.pack": [0.5, 6, "none"][random.integers(3)],
            "ordering.minimum": random.choice([0, 10]),
            "ordering.days": random.choice(["Mon-Sun", "Mon Thu", "Tue-Sat"]),
            "supplier": "Farm" if place % 2 else "Mill",
            "delivery_cost": 5 * (place % 2),
        }
        for place in range(count)
    }
    return items_of(**rows), sales_of(**{name: random.poisson(random.uniform(2, 30), days) for name in rows})


def simulate(item, orders, demands):
    """Follow one item's orders. Gives each morning's lots as [arrival, units], each day's amounts, and the cost."""
    lots, mornings, amounts, total = [], [], [], 0.0
    life, lost_sale = item["limits.shelf_life"], item["costs.lost_sale"] + item["price.value"]
    for today, (order, demand) in enumerate(zip(orders, demands, strict=True)):
        mornings.append([list(lot) for lot in lots if lot[1] > 0])
        lots.append([today + item["ordering.lead_time"], order])
        on_hand, lost, wasted = [lot for lot in lots if lot[0] <= today], 0.0, 0.0
        choosy = demand * item["demand.freshest_first"]
        for wanted, turns in (choosy, on_hand[::-1]), (demand - choosy, on_hand):
            for lot in turns:
                taken = min(lot[1], wanted)
                lot[1], wanted = lot[1] - taken, wanted - taken
            lost += wanted
        for lot in on_hand:
            gone = lot[1] if today - lot[0] + 1 >= life else lot[1] * -math.expm1(-item["decay.rate"])
            lot[1], wasted = lot[1] - gone, wasted + gone
        stock = sum(units for _, units in on_hand)
        amounts.append((order, demand - lost, lost, wasted, stock))
        total += item["costs.order"] * (order > 0) + item["costs.purchase"] * order + lost_sale * lost
        total += item["costs.decay"] * wasted + item["costs.holding"] * stock
    return mornings, np.array(amounts), total - item["costs.purchase"] * sum(units for _, units in lots)
