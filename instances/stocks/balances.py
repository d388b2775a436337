"""The differential equation of each stock in a phase, and the order in which they can be solved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from perishopt.instances.equations.trees import Hazard
from perishopt.instances.formulas.algebra import affine_parts, bounds
from perishopt.instances.formulas.tree import ONE, RUNNING, ZERO, Node, name, number, subtrees
from perishopt.instances.stocks.description import Ranges, label, level, replaced

_ROOT = name("model.root")
_TINY = number(1e-100)  # keeps a negative power of an empty stock finite


@dataclass(frozen=True)
class Balance:
    """dI/dt = `change`, with the decay included.

    It is solved for J = I^`power`, whose derivative is `rate`. The power is 1 - β if the change vanishes like I^β with
    β below 1, so that J runs out at a slope other than 0. Otherwise it is 1.

    Where `parts` is (a, b), the rate is a + b·J. So it is for a linear equation, and for Bernoulli's I' = f·I^β + g·I.
    """

    stock: str
    change: Node
    rate: Node
    parts: tuple[Node, Node] | None
    power: Node = ONE
    hazard: Hazard | None = None  # a decay that `change` leaves out, since it may have an antiderivative

    @cached_property
    def is_steady(self) -> bool:
        """Whether it is linear, with coefficients that are constant in each segment."""
        if self.parts is None or not all(map(is_constant_in_a_segment, self.parts)):
            return False
        if self.hazard is None or self.hazard.cumulative is None:
            return self.hazard is None or is_constant_in_a_segment(self.hazard.rate or ZERO)
        return affine_parts(self.hazard.cumulative, "since_onset") is not None

    @cached_property
    def reads(self) -> set[str]:
        """The stocks on whose levels it depends."""
        return {word.removeprefix("stock:") for word in self.change.names if word.startswith("stock:")}


def is_constant_in_a_segment(tree: Node) -> bool:
    """A segment lies within one period of a demand table, whose rate has the name `demand`."""
    if tree.operation == "past" or tree.names & RUNNING <= {"demand"}:
        return True
    return bool(tree.operands) and all(map(is_constant_in_a_segment, tree.operands))


def balance_of(stock: str, change: Node, ranges: Ranges) -> Balance:
    own = level(stock)
    if parts := affine_parts(change, label(own)):
        return Balance(stock, change, change, parts)
    powers = {node: factor for node in subtrees(change) if (factor := _factor_under(node, own)) is not None}
    if root := min(powers, key=lambda node: bounds(exponent_of(node), ranges)[1], default=None):
        exponent = exponent_of(root)
        low, high = bounds(exponent, ranges)
        split = affine_parts(replaced(change, {root: _ROOT}, inside_integrals=False), label(_ROOT))
        is_a_root = low >= 0 and high < 1 and not exponent.names & RUNNING
        if split and is_a_root and replaced(split[0], dict.fromkeys([own, *powers], ZERO), False) is ZERO:
            power, rest = ONE - exponent, split[0]
            gain = split[1] if powers[root] is ONE else split[1] * powers[root] ** exponent
            linear = label(own) not in gain.names and affine_parts(rest, label(own))
            rate = power * (gain + rest * (own + _TINY) ** -exponent)
            return Balance(stock, change, rate, (power * gain, power * linear[1]) if linear else None, power)
    return Balance(stock, change, change, None)


def exponent_of(root: Node) -> Node:
    return number(0.5) if root.operation == "sqrt" else root.operands[1]


def _factor_under(root: Node, own: Node) -> Node | None:
    """The k of a power (k·I)^β of a stock's own level; None for any other tree."""
    parts = affine_parts(root.operands[0], label(own)) if root.operation in ("^", "sqrt") else None
    return parts[1] if parts and parts[0] is ZERO and parts[1] is not ZERO else None


def in_solving_order(balances: Sequence[Balance]) -> tuple[tuple[Balance, ...], ...]:
    """The strongly connected components of "reads", each after those that it reads."""
    reach = {each.stock: each.reads | {each.stock} for each in balances}
    for middle in reach:
        for reached in reach.values():
            if middle in reached:
                reached |= reach[middle]
    groups: dict[frozenset[str], list[Balance]] = {}
    for balance in sorted(balances, key=lambda each: len(reach[each.stock])):
        groups.setdefault(frozenset(reach[balance.stock]), []).append(balance)
    return tuple(
        tuple(group if len(group) == 1 else (replace(each, parts=None) for each in group)) for group in groups.values()
    )
