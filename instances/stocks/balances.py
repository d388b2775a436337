"""The differential equation of each stock in a phase, and the order in which they can be solved."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from perishopt.instances.formulas.algebra import affine_parts, bounds
from perishopt.instances.formulas.tree import ONE, RUNNING, ZERO, Node, name, number, subtrees
from perishopt.instances.stocks.description import Ranges, label, level, replaced

_ROOT = name("model.root")


@dataclass(frozen=True)
class Balance:
    """dI/dt = `change`, with the decay included.

    Where `parts` is (a, b), J = I^`power` obeys J' = a + b·J. The power is 1 for a linear equation. For Bernoulli's
    equation I' = f·I^β + g·I it is 1 - β, which also lets the stock run out at a slope other than 0.
    """

    stock: str
    change: Node
    parts: tuple[Node, Node] | None
    power: Node = ONE

    @cached_property
    def is_steady(self) -> bool:
        """Whether it is linear, with coefficients that are constant in each segment."""
        return self.parts is not None and all(map(is_constant_in_a_segment, self.parts))

    @cached_property
    def reads(self) -> set[str]:
        """The stocks on whose levels it depends."""
        return {word.removeprefix("stock:") for word in self.change.names if word.startswith("stock:")}


def is_constant_in_a_segment(tree: Node) -> bool:
    if tree.operation == "past" or not tree.names & RUNNING:
        return True
    return bool(tree.operands) and all(map(is_constant_in_a_segment, tree.operands))


def balance_of(stock: str, change: Node, ranges: Ranges) -> Balance:
    own = level(stock)
    if parts := affine_parts(change, label(own)):
        return Balance(stock, change, parts)
    for root in subtrees(change):
        if root.operation in ("^", "sqrt") and root.operands[0] is own:
            exponent = number(0.5) if root.operation == "sqrt" else root.operands[1]
            low, high = bounds(exponent, ranges)
            split = affine_parts(replaced(change, {root: _ROOT}, inside_integrals=False), label(_ROOT))
            rest = split and label(own) not in split[1].names and affine_parts(split[0], label(own))
            if split and rest and rest[0] is ZERO and low >= 0 and high < 1 and not exponent.names & RUNNING:
                power = ONE - exponent
                return Balance(stock, change, (power * split[1], power * rest[1]), power)
    return Balance(stock, change, None)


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
        tuple(group if len(group) == 1 else (Balance(each.stock, each.change, None) for each in group))
        for group in groups.values()
    )
