"""Restate an instance in other units, by the dimension of each key."""

# The powers of (time, quantity, money) in each key. Keys that are not listed are pure numbers.
TIME, PER_TIME, QUANTITY, MONEY = (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, 0, 1)
PRICE, RENT = (0, -1, 1), (-1, -1, 1)
TIMES = ("production_stop", "rented_empty", "stockout", "production_restart", "cycle_length")
DIMENSIONS = {
    **dict.fromkeys((*TIMES, "ramp_end", "onset", "location", "period", "length", "shelf_life"), TIME),
    **dict.fromkeys(("growth", "impatience", "inflation", "interest_charged", "interest_earned"), PER_TIME),
    **dict.fromkeys(("own_capacity", "capacity"), QUANTITY),
    **dict.fromkeys(("order", "budget"), MONEY),
    **dict.fromkeys(("purchase", "decay", "decay_cost", "lost_sale", "price", "value", "min", "max"), PRICE),
    **dict.fromkeys(("holding", "backorder"), RENT),
    "holding_slope": (-2, -1, 1),
    "rate": (-1, 1, 0),
    "slope": (-2, 1, 0),
    "curvature": (-3, 1, 0),
    "price_slope": (-1, 2, -1),
}


def restated(table, time=1.0, quantity=1.0, money=1.0, name=""):
    """An instance's dict, or a policy, when one old unit makes `time`, `quantity` and `money` new ones."""
    dimensions = DIMENSIONS
    if name == "decay":
        own = {"shape": PER_TIME} if table.get("kind") == "log_gamma" else {"scale": (-table.get("shape", 0), 0, 0)}
        dimensions = DIMENSIONS | {"rate": PER_TIME} | own

    def convert(key, value):
        if isinstance(value, dict):
            return restated(value, time, quantity, money, key)
        if key not in dimensions:
            return value
        first, second, third = dimensions[key]
        return value * time**first * quantity**second * money**third

    return {key: convert(key, value) for key, value in table.items()}


def objective_factor(table, time=1.0, quantity=1.0, money=1.0):
    per_time = table.get("objective") != "cost_per_cycle" and "horizon" not in table
    return money / time if per_time else money
