"""The conditions of a system, in whose phases three clocks run."""

from collections.abc import Set

from perishopt.instances.equations.conditions import Lowering
from perishopt.instances.formulas.parser import FormulaError
from perishopt.instances.formulas.tree import ONE, RUNNING, ZERO, Node, T, apply
from perishopt.instances.stocks.description import CYCLE_LENGTH, Ranges, in_words, integral


class PhaseLowering(Lowering):
    """Lowers conditions as for the built-in systems. The ends of an integral are times of the cycle."""

    def __init__(self, numbers: Set[str], ranges: Ranges) -> None:
        super().__init__(numbers, ranges, wait=None)

    def _lower(self, node: Node) -> Node:
        if node.operation != "integral":
            return super()._lower(node)
        integrand, *ends = map(self, node.operands)
        return integral(self.between(integrand, *ends) if ends else integrand)

    def between(self, rate: Node, start: Node, end: Node) -> Node:
        """A rate that counts only from one time to another."""
        return apply("if", self.past(start, T), apply("if", self.past(end, T), ZERO, rate), ZERO)

    def _words(self, tree: Node) -> str:
        return in_words(tree)

    def _last_time(self, clock: Node) -> Node:
        return CYCLE_LENGTH

    def _is_above_zero(self, word: str) -> Node:
        if word.startswith("stock:"):
            raise FormulaError(
                f"compares {word.removeprefix('stock:')} with 0, and a condition on a stock's level is not supported. "
                "End the phase there with `until`, and go on in another."
            )
        return ONE if word in RUNNING else super()._is_above_zero(word)
