"""Restate an instance in other units, by the unit that each key declares. The optimum must not change."""

import ast

from formula_text import from_python, to_python

from perishopt.instances.declarations import FLOW, MONEY, NUMBER, PRICE, QUANTITY, TIME, Unit
from perishopt.instances.keys import unit_of

TIMES = ("production_stop", "rented_empty", "stockout", "production_restart", "cycle_length")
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
    **dict.fromkeys(("demand", "sales"), FLOW),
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


def _unit(path, table, key):
    """A policy has the keys of [fix]. The user's own names are pure numbers, but for their costs."""
    if path.endswith("decay") and key in ("scale", "shape"):
        is_a_power = table.get("kind") != "log_gamma"
        return {"scale": Unit(-table["shape"] * is_a_power), "shape": Unit(-(not is_a_power))}[key]
    if path in ("parameters", "definitions", "constraints", "extra_costs"):
        return MONEY if path == "extra_costs" else NUMBER
    return unit_of(f"{path or 'fix'}.{key}")


def restated(table, time=1.0, quantity=1.0, money=1.0, path=""):
    """An instance's dict, or a policy, when one old unit makes `time`, `quantity` and `money` new ones."""
    units = (time, quantity, money)

    def convert(key, value):
        if isinstance(value, dict):
            return value if key == "decisions" else restated(value, *units, f"{path}.{key}".lstrip("."))
        if (unit := _unit(path, table, key)) is None:
            return value
        if not isinstance(value, str):
            return value * _factor(unit, units) if any(unit) else value
        formula = from_python(ast.unparse(_InOldUnits(units).visit(to_python(value))))
        return f"{_factor(unit, units)} * ({formula})" if any(unit) else formula

    return {key: convert(key, value) for key, value in table.items()}


def objective_factor(table, time=1.0, quantity=1.0, money=1.0):
    per_time = table.get("objective") != "cost_per_cycle" and "horizon" not in table
    return money / time if per_time else money
