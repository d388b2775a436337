"""Restate an instance in other units, by the dimension of each key."""

import ast

from formula_text import from_python, to_python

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
    **dict.fromkeys(("step", "lead_time"), TIME),
    **dict.fromkeys(("pack", "minimum"), QUANTITY),
    "salvage": PRICE,
    "deviation": (-0.5, 1, 0),
}
AMOUNTS = (
    "stock",
    "backlog",
    "order_quantity",
    "peak_stock",
    "peak_backlog",
    "decayed",
    "lost",
    "sold",
    "ending_stock",
)
IN_FORMULAS = {
    **dict.fromkeys((*TIMES, "t", "age", "wait"), TIME),
    **dict.fromkeys(AMOUNTS, QUANTITY),
    **dict.fromkeys(("demand", "sales"), DIMENSIONS["rate"]),
    **dict.fromkeys(("price", "costs__purchase"), PRICE),
}


class _InOldUnits(ast.NodeTransformer):
    """A formula that takes its names in new units, and still gives its value in the old ones."""

    def __init__(self, units):
        self.units = units

    def visit_Name(self, node):
        if node.id not in IN_FORMULAS:
            return node
        return ast.BinOp(node, ast.Div(), ast.Constant(_factor(IN_FORMULAS[node.id], self.units)))

    def visit_Call(self, node):
        self.generic_visit(node)
        if node.func.id != "integral":
            return node
        time = ast.Constant(self.units[0])
        node.args[1:] = [ast.BinOp(end, ast.Mult(), time) for end in node.args[1:]]
        return ast.BinOp(node, ast.Div(), time)


def _factor(powers, units):
    return units[0] ** powers[0] * units[1] ** powers[1] * units[2] ** powers[2]


def restated(table, time=1.0, quantity=1.0, money=1.0, name=""):
    """An instance's dict, or a policy, when one old unit makes `time`, `quantity` and `money` new ones."""
    dimensions = DIMENSIONS
    if name == "decay":
        own = {"shape": PER_TIME} if table.get("kind") == "log_gamma" else {"scale": (-table.get("shape", 0), 0, 0)}
        dimensions = DIMENSIONS | {"rate": PER_TIME} | own
    elif name in ("parameters", "definitions", "decisions", "constraints", "extra_costs", "discounting"):
        dimensions = dict.fromkeys(table, {"extra_costs": MONEY, "discounting": PER_TIME}.get(name, (0, 0, 0)))
    units = (time, quantity, money)

    def convert(key, value):
        if isinstance(value, dict):
            return value if name == "decisions" else restated(value, *units, key)
        if isinstance(value, str) and (key in dimensions or key == "fraction"):
            formula = from_python(ast.unparse(_InOldUnits(units).visit(to_python(value))))
            factor = _factor(dimensions.get(key, (0, 0, 0)), units)
            return formula if factor == 1 else f"{factor} * ({formula})"
        return value * _factor(dimensions[key], units) if key in dimensions else value

    return {key: convert(key, value) for key, value in table.items()}


def objective_factor(table, time=1.0, quantity=1.0, money=1.0):
    per_time = table.get("objective") != "cost_per_cycle" and "horizon" not in table
    return money / time if per_time else money
