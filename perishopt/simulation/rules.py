"""By how much policies break each rule, relatively. A rule is kept where its excess is 0 or less."""

from collections.abc import Mapping

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.equations.names import QUANTITIES
from perishopt.instances.equations.trees import SHARE_AT_MOST_1
from perishopt.instances.formulas.tree import Node
from perishopt.instances.schema import given
from perishopt.simulation.expressions import ARRAYS, Known, size_of
from perishopt.simulation.numerics import TINY, Amount
from perishopt.simulation.policies import side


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
        self._formulas()
        self._controls()

    def _value(self, tree: Node) -> Amount:
        return ARRAYS.evaluate(tree, self.known)

    def _physical(self) -> None:
        known, totals, instance, end = self.known, self.totals, self.instance, self.known["cycle_length"]
        chain, swing, stock = self.data.chain, known["peak_stock"] + known["peak_backlog"], self.order
        supply, ceilings = known[chain.next_supply], {}
        for name, (option, ceiling) in chain.ceilings.items():
            # A vast backlog in the order must not hide a jump in a stock at its ceiling.
            stock = np.where((most := self._value(ceiling)) > 0, np.maximum(np.abs(known["peak_stock"]), TINY), stock)
            too_much = _above(known["peak_stock"], most, self.order)
            ceilings[f"{name}_capacity"] = np.where(known["storage"] == chain.code(option), too_much, 0.0)
        self.details["stock_gap"], self.details["backlog_gap"] = totals["stock_balance"], totals["backlog_balance"]
        self.excess |= {
            "event_order": np.maximum(known["stockout"] - supply, supply - end) / end,
            "demand": self._below_zero("demand", self.data.equations.demand),
            "stock_balance": np.abs(totals["stock_balance"]) / stock,
            "backlog_balance": np.abs(totals["backlog_balance"]) / self.order,
            "negative_stock": -totals["lowest_level"] / np.maximum(swing, 1e-15 * self.order),
            **ceilings,
        }
        if len(chain.options) > 1:
            self.excess["storage"] = 1.0 - np.isin(known["storage"], [chain.code(word) for word in chain.allowed])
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
        for name, limit in self.data.equations.limits.items():
            amount = self.details[f"limited.{name}"] = self._value(self.data.chain.constraints[f"limits.{name}"].left)
            if np.all(level := self._value(limit.right)):
                above = (amount - level) / level
            else:  # a limit of 0 is measured against a whole order or cycle
                floors = dict.fromkeys(QUANTITIES, self.order) | {"fill_rate": 1.0}
                floors |= dict.fromkeys(self.data.chain.times, self.known["cycle_length"])
                above = _above(amount, level, size_of(limit.left, self.known, floors))
            self.excess[name] = above if limit.sense == "<=" else -above

    def _below_zero(self, rule: str, law: Node) -> Amount:
        """How far a law falls below 0, against its highest value or the size of its terms."""
        lowest, size = self.totals[f"lowest_{rule}"], self.totals[f"highest_{rule}"]
        if np.any(lowest < 0):
            size = np.fmax(size, self._size_at_start(law))
        return -lowest / np.maximum(size, TINY)

    def _size(self, tree: Node, known: Known | None = None) -> Amount:
        """A name that is 0 still has a size, or no tolerance could apply to a rule such as `lost <= 0`."""
        floors = dict.fromkeys(self.data.chain.times, 1e-2 * self.known["cycle_length"])
        floors |= dict.fromkeys(("peak_backlog", "decayed", "lost", "ending_stock", "written_off"), 1e-2 * self.order)
        for name in self.instance.decisions.named:
            floors[name] = 1e-3 * (self.known[f"highest.{name}"] - self.known[f"lowest.{name}"])
        return size_of(tree, known or self.known, floors)

    def _size_at_start(self, tree: Node) -> Amount:
        size = self._size(tree, {**self.known, "t": 0.0, "stock": 0.0, "wait": 0.0})
        return np.where(np.isfinite(size), size, 0.0)

    def _formulas(self) -> None:
        equations, details = self.data.equations, self.details
        for rule, law in (equations.unproven | equations.nonnegative).items():
            if f"lowest_{rule}" in self.totals:
                self.excess[rule] = self._below_zero(rule, law)
        if (above_one := self.excess.pop(SHARE_AT_MOST_1, None)) is not None:
            self.excess["share"] = np.maximum(self.excess.get("share", above_one), above_one)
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
