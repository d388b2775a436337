"""By how much policies break each rule, relatively. A rule is kept where its excess is 0 or less."""

from collections.abc import Mapping

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.equations.names import event_names
from perishopt.instances.formulas.tree import Node
from perishopt.instances.schema import given, storage_options
from perishopt.simulation.accounts import TINY
from perishopt.simulation.expressions import ARRAYS, Known, size_of
from perishopt.simulation.numerics import Amount
from perishopt.simulation.policies import OWN, STORAGES, side


def _above(amount: Amount, limit: Amount, otherwise: Amount) -> Amount:
    return (amount - limit) / (limit if np.all(limit) else np.where(limit != 0, limit, np.maximum(otherwise, TINY)))


def _from_whole(count: Amount) -> Amount:
    return np.abs(count - np.maximum(np.round(count), 1)) / count


class Rules:
    """`known` has the numbers, decisions, quantities and integrals, and `totals` the rest of the ledger.

    `excess` has each rule. `details` has the amounts behind them, such as each condition's `margin` and `size`.
    """

    def __init__(self, data: Data, known: Known, totals: Mapping[str | Node, Amount]) -> None:
        self.data, self.instance, self.known, self.totals = data, data.instance, known, totals
        self.order = np.maximum(np.abs(known["order_quantity"]), TINY)
        self.excess: dict[str, Amount] = {}
        self.details: dict[str, Amount] = {}
        self._physical()
        self._decisions()
        self._limits()
        if data.equations.varying:
            self._formulas()
        self._controls()

    def _value(self, tree: Node) -> Amount:
        return ARRAYS.evaluate(tree, self.known)

    def _physical(self) -> None:
        known, totals, instance, end = self.known, self.totals, self.instance, self.known["cycle_length"]
        supply = known["production_restart"] if instance.production else end
        swing, stock = known["peak_stock"] + known["peak_backlog"], self.order
        usual_demand = np.maximum(totals["highest_demand"], known.get("demand.rate", 0.0))
        if self.data.equations.varying:
            usual_demand = np.fmax(usual_demand, self._size_at_start(self.data.equations.demand))
        if instance.rented:
            capacity = self._value(self.data.equations.rates["rented.own_capacity"])
            # A vast backlog in the order must not hide a jump in a full warehouse.
            stock = np.where(capacity > 0, np.maximum(np.abs(known["peak_stock"]), TINY), stock)
        self.details["stock_gap"], self.details["backlog_gap"] = totals["stock_gap"], totals["backlog_gap"]
        self.excess |= {
            "event_order": np.maximum(known["stockout"] - supply, supply - end) / end,
            "demand": -totals["lowest_demand"] / np.maximum(usual_demand, TINY),
            "stock_balance": np.abs(totals["stock_gap"]) / stock,
            "backlog_balance": np.abs(totals["backlog_gap"]) / self.order,
            "negative_stock": -totals["lowest_level"] / np.maximum(swing, 1e-15 * self.order),
        }
        if instance.rented:
            too_much = _above(known["peak_stock"], capacity, self.order)
            self.excess["own_capacity"] = np.where(known["storage"] == OWN, too_much, 0.0)
            allowed = [STORAGES.index(option) for option in storage_options(instance)]
            self.excess["storage"] = 1.0 - np.isin(known["storage"], allowed)
        if instance.shortage and (instance.leftover or instance.ordering):
            left = known.get("ending_stock", 0.0) + known.get("written_off", 0.0)
            self.excess["leftover"] = np.minimum(left / self.order, 1 - known["stockout"] / end)

    def _decisions(self) -> None:
        known, excess, end = self.known, self.excess, self.known["cycle_length"]
        if self.instance.horizon:
            excess["cycles"] = _from_whole(known["cycles"])
        for name in given(self.instance.fix).keys() - {"storage", *self.data.controls}:
            self._equality(f"fix.{name}", _above(known[name], known[f"fix.{name}"], end))
        if "ordering.pack" in known:
            excess["ordering.pack"] = _from_whole(self.order / known["ordering.pack"])
        if "ordering.minimum" in known:
            excess["ordering.minimum"] = -_above(self.order, known["ordering.minimum"], self.order)
        if "ordering.step" in known:
            excess["ordering.step"] = _from_whole(end / known["ordering.step"])

    def _controls(self) -> None:
        """A user's decision may be named like another rule, such as `capacity`, and then neither hides the other."""
        known = self.known
        for name, control in self.data.controls.items():
            low, high, level = known[f"lowest.{name}"], known[f"highest.{name}"], known[name]
            size = np.where(np.isinf(high), self.order, np.maximum(np.abs(low), np.abs(high)))
            excess = np.maximum(low - level, level - high) / np.where(size > 0, size, 1.0)
            if control.integer:
                excess = np.maximum(excess, np.abs(level - np.round(level)))
            self.excess[name] = np.maximum(excess, self.excess[name]) if name in self.excess else excess

    def _equality(self, name: str, gap: Amount) -> None:
        self.excess[name], self.details[f"gap.{name}"] = np.abs(gap), gap

    def _limits(self) -> None:
        known = self.known
        for name in given(self.instance.limits):
            if name == "budget":
                amount = if_zero = self._value(self.data.equations.rates["costs.purchase"]) * known["order_quantity"]
            elif name == "waste":
                amount, if_zero = (known["decayed"] + known.get("written_off", 0.0)) / self.order, 1.0
            elif name == "capacity":
                amount, if_zero = known["peak_stock"], known["order_quantity"]
            else:
                amount, if_zero = known["stockout" if name == "shelf_life" else name], known["cycle_length"]
            level, self.details[f"limited.{name}"] = known[f"limits.{name}"], amount
            self.excess[name] = level - amount if name == "fill_rate" else _above(amount, level, if_zero)

    def _size(self, tree: Node, known: Known | None = None) -> Amount:
        """A name that is 0 still has a size, or no tolerance could apply to a rule such as `lost <= 0`."""
        floors = dict.fromkeys(event_names(self.instance), 1e-2 * self.known["cycle_length"])
        floors |= dict.fromkeys(("peak_backlog", "decayed", "lost", "ending_stock", "written_off"), 1e-2 * self.order)
        for name in self.instance.decisions.named:
            floors[name] = 1e-3 * (self.known[f"highest.{name}"] - self.known[f"lowest.{name}"])
        return size_of(tree, known or self.known, floors)

    def _size_at_start(self, tree: Node) -> Amount:
        size = self._size(tree, {**self.known, "t": 0.0, "stock": 0.0})
        return np.where(np.isfinite(size), size, 0.0)

    def _formulas(self) -> None:
        equations, totals, details = self.data.equations, self.totals, self.details
        if "lowest_share" in totals:
            self.excess["share"] = np.maximum(-totals["lowest_share"], totals["highest_share"] - 1)
        ranged = {"output": equations.output} if "lowest_output" in totals else {}
        for key, tree in (ranged | equations.nonnegative).items():
            assert tree
            self.excess[key] = -totals[f"lowest_{key}"] / np.fmax(
                totals[f"highest_{key}"], self._size_at_start(tree) + TINY
            )
        for name, relation in equations.constraints.items():
            key, difference = f"constraints.{name}", relation.left - relation.right
            details[f"limited.{key}"], details[f"size.{key}"] = self._value(difference), self._size(difference)
            gap = details[f"limited.{key}"] / details[f"size.{key}"]
            if relation.sense == "==":
                self._equality(key, gap)
            else:
                self.excess[key] = gap if relation.sense == "<=" else -gap
        for index, condition in enumerate(equations.conditions):
            difference = condition.operands[0] - condition.operands[1]
            details[f"size.{side(index)}"] = self._size(difference)
            details[f"margin.{index}"] = margin = self._value(difference) / details[f"size.{side(index)}"]
            details[side(index)] = self.known[condition]
            self.excess[side(index)] = np.where(self.known[condition], -margin, margin)
        details |= {f"moving.{index}": self._value(time) for index, time in enumerate(equations.moving)}
