"""Where a formula leaves its range: the times at which a law is negative, and integrals that reach beyond a cycle."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from typing import NamedTuple

import numpy as np

from perishopt.instances.equations.trees import SHARE_AT_MOST_1, Equations
from perishopt.instances.formulas.algebra import Interval, bounds_by_branch
from perishopt.instances.formulas.tree import Node, constant_value, merged, subtrees

_TIMES = np.geomspace(1e-9, 1e9, 18 * 16 + 1).tolist()
_FOLLOWING_THE_CYCLE = frozenset({"stock", "backlog", "demand", "sales"})
_ROUNDING = 1e-6  # of the cycle's length
_IN_WORDS = {
    "demand": ("demand", "negative"),
    "output": ("production.rate", "negative"),
    "share": ("the share of customers who wait", "negative"),
    SHARE_AT_MOST_1: ("the share of customers who wait", "above 1"),
}


class Stretch(NamedTuple):
    """While `clock` is between `start` and `end`, the law `key` is out of its range whatever is decided."""

    key: str
    fault: str
    clock: str
    start: float
    end: float

    def __str__(self) -> str:
        clock, start, end = self.clock, f"{self.start:.4g}", f"{self.end:.4g}"
        if self.start > 0:
            when = f"from {clock} = {start} " + ("on" if math.isinf(self.end) else f"to {end}")
        else:
            when = "at all times" if math.isinf(self.end) else f"from {clock} = 0 to {end}"
        return f"{self.key} is {self.fault} {when}."


def stretches_out_of_range(equations: Equations, ranges: Mapping[str, Interval]) -> Iterator[Stretch]:
    """The first of each law that is a formula. One that spans less than a sixth of its start may be missed."""
    laws = [(key, "negative", tree) for key, tree in equations.nonnegative.items() if not key.endswith(".onset")]
    laws += [(*_IN_WORDS[rule], tree) for rule, tree in equations.unproven.items()]
    for key, fault, tree in laws:
        clock = next((clock for clock in ("wait", "age") if clock in tree.names), "t")

        def is_out(time: float, tree: Node = tree, clock: str = clock) -> bool:
            return bounds_by_branch(tree, {**ranges, clock: (time, time)})[1] < 0

        runs = (list(places) for out, places in groupby(range(len(_TIMES)), lambda at: is_out(_TIMES[at])) if out)
        if run := next(runs, None):
            first, last = run[0], run[-1]
            start = _border(is_out, _TIMES[first], _TIMES[first - 1]) if first else 0.0
            end = _border(is_out, _TIMES[last], _TIMES[last + 1]) if last + 1 < len(_TIMES) else math.inf
            yield Stretch(key, fault, clock, start, end)


def _border(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    for _ in range(30):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return inside


def cut_integrals(root: Node, values: Mapping[str, float], length: float) -> Iterator[Node]:
    """The integrals of a formula as written whose ranges reach beyond 0 to `length`, and whose integrands go on there.

    What `values` lacks is unknown. An unknown condition counts both ways, and an unknown end counts as inside.
    """
    unknown = dict.fromkeys((str(node.label) for node in subtrees(root) if node.operation == "name"), math.nan)
    known = merged(unknown, values, {node: math.nan for node in subtrees(root) if node.operation == "integral"})
    pending, seen = [root], set()
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        operands = node.operands
        if node.operation == "if" and operands[0].operands:
            condition = operands[0]
            if not math.isnan(constant_value(condition.operands[0] - condition.operands[1], known)):
                operands = (condition, operands[1 if constant_value(condition, known) else 2])
        elif node.operation == "integral" and operands[1:] and not operands[0].names & _FOLLOWING_THE_CYCLE:
            start, end = (constant_value(each, known) for each in operands[1:])
            if start < end and max(-start, end - length) > _ROUNDING * length:
                yield node
        pending += operands
