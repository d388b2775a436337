"""Turn `if`, `min`, `max` and `abs` into conditions of two kinds, so that every branch is smooth.

- `past(clock, time)` is true once the clock has reached a breakpoint or an event.
- `holds(amount, threshold)` is a condition on decisions or quantities, and becomes a disjunction.

A calendar also has `ON_THE_SHELF`, which tells a lot's two phases apart.

A condition on plain numbers is settled at once. What the numbers settled is recorded, so that
the outcome can be reused for every instance whose numbers settle it the same way.
"""

from collections.abc import Hashable, Mapping, Set
from functools import reduce

from perishopt.instances.formulas.algebra import Interval, affine_parts, bounds, linear_terms, normal_form, summed
from perishopt.instances.formulas.parser import FormulaError
from perishopt.instances.formulas.text import text_of
from perishopt.instances.formulas.tree import AGE, ONE, RUNNING, WAIT, ZERO, Node, T, apply, name, substitute, subtrees

Signs = tuple[int, int]  # of the least and the greatest value
Passed = tuple[tuple[Node, bool], ...]  # conditions on time whose truth is known in a branch
MOST_NODES = 50_000
CYCLE_LENGTH = name("cycle_length")
ON_THE_SHELF = Node(">", (AGE, ZERO))  # on a calendar, where a lot has no age before it is delivered


def signs_of(tree: Node, ranges: Mapping[str, Interval]) -> Signs:
    low, high = bounds(tree, ranges)
    return (low > 0) - (low < 0), (high > 0) - (high < 0)


def simplified(tree: Node) -> Node:
    return summed(linear_terms(tree))


class Lowering:
    """`wait` is what the wait is in terms of `t`, or None where it is a clock of its own."""

    def __init__(self, numbers: Set[str], ranges: Mapping[str, Interval], wait: Node | None) -> None:
        self._numbers, self._ranges, self._wait = numbers, ranges, wait
        self.backlog_grows_at_once = True  # from the first moment of every shortage
        self.asked: dict[Node, Signs] = {}
        self.sides: dict[Node, tuple[Node, Node]] = {}  # each `holds` as written: (greater, lesser)
        self._lowered: dict[Node, Node] = {}
        self._times: dict[Hashable, Node] = {}

    def signs(self, tree: Node) -> Signs:
        tree = simplified(tree)
        found = signs_of(tree, self._ranges)
        if tree.names:
            self.asked[tree] = found
        return found

    def __call__(self, node: Node) -> Node:
        if not node.operands or node.operation in ("past", "holds"):
            return node
        if node not in self._lowered:
            self._lowered[node] = lowered = self._lower(node)
            if lowered.size > MOST_NODES:
                raise FormulaError("has too many conditions inside one another. Simplify it.")
        return self._lowered[node]

    def _lower(self, node: Node) -> Node:
        operation, operands = node.operation, node.operands
        if operation == "integral":
            integrand = self(operands[0])
            if operands[1:]:
                start, end = map(self, operands[1:])
                integrand = apply("if", self.past(start), apply("if", self.past(end), ZERO, integrand), ZERO)
                if self._wait is None:  # the ends are ages, and a lot has none before it is delivered
                    integrand = name("sales") * integrand
            return ZERO if integrand is ZERO else Node("integral", (integrand,))
        if operation == "if" and operands[0].operation in ("<", "<=", ">", ">="):
            comparison = operands[0]
            greater, lesser = map(self, comparison.operands[:: 1 if ">" in comparison.operation else -1])
            condition = self._at_least(greater, lesser, strictly="=" not in comparison.operation)
            if condition in (ZERO, ONE):
                return self(operands[1 if condition is ONE else 2])
            return _chosen(condition, self(operands[1]), self(operands[2]))
        operands = tuple(map(self, operands))
        if operation == "abs":
            return _chosen(self._at_least(operands[0], ZERO), operands[0], -operands[0])
        if operation == "max":
            return reduce(lambda a, b: _chosen(self._at_least(a, b), a, b), operands)
        if operation == "min":
            return reduce(lambda a, b: _chosen(self._at_least(a, b), b, a), operands)
        return apply(operation, *operands)

    def _at_least(self, greater: Node, lesser: Node, strictly: bool | None = None, passed: Passed = ()) -> Node:
        """A tree of `if`s whose leaves are conditions, ONE or ZERO. `strictly` is None at a kink."""
        margin = simplified(greater - lesser)
        if not margin.names & RUNNING:
            return self._holds(greater, lesser, strictly)
        if (inner := _first_condition(margin)) is not None:
            branches = [
                self._at_least(
                    _assuming(greater, inner, truth),
                    _assuming(lesser, inner, truth),
                    strictly,
                    (*passed, (inner, truth)),
                )
                for truth in (True, False)
            ]
            if sum(branch.size for branch in branches) > MOST_NODES:
                raise FormulaError("has too many conditions inside one another. Simplify it.")
            return apply("if", inner, *branches)
        (low, high), words = self.signs(margin), f"{self._words(greater)} against {self._words(lesser)}"[:120]
        if strictly and low == 0 < high:
            return self._is_not_zero(margin, words)
        if strictly is False and high == 0 > low:
            return _negated(self._is_not_zero(margin, words))
        if low > 0 or (low == 0 < high) or high < 0 or (high == 0 > low):
            return ONE if high > 0 else ZERO
        return self._on_time(margin, words, strictly, passed)

    def _is_not_zero(self, margin: Node, words: str) -> Node:
        """Of a margin that keeps its sign. Single moments do not count, but a whole phase or a decision of 0 does."""
        names = sorted(margin.names - self._numbers)
        zero = [each for each in names if self.signs(substitute(margin, {name(each): ZERO})) == (0, 0)]
        if "backlog" in zero and not self.backlog_grows_at_once:
            raise FormulaError(
                f"compares {words}, but the backlog may stay at 0 in a shortage. Compare t with stockout instead."
            )
        return reduce(lambda every, each: _chosen(self._is_above_zero(each), every, ZERO), zero, ONE)

    def _is_above_zero(self, word: str) -> Node:
        if word in ("stock", "age", "sales", "backlog"):
            in_stock = ON_THE_SHELF if self._wait is None else _negated(self.past(name("stockout")))
            return _negated(in_stock) if word == "backlog" else in_stock
        rests = word not in RUNNING and word != "cycle_length" and self.signs(name(word))[0] == 0
        return self._holds(name(word), ZERO, strictly=True) if rests else ONE

    def _on_time(self, margin: Node, words: str, strictly: bool | None, passed: Passed) -> Node:
        if self._wait is not None:
            margin = substitute(margin, {WAIT: self._wait})
        running = margin.names & RUNNING
        if running & {"stock", "backlog"}:
            raise FormulaError(
                f"compares {words}, and a condition on the stock or backlog is not supported. "
                "Use a smooth formula, or a condition on time or on a quantity such as order_quantity."
            )
        clock = name(min(running))
        parts = affine_parts(margin, min(running)) if len(running) == 1 and clock in (T, AGE, WAIT) else None
        if parts is None:
            raise FormulaError(
                f"compares {words}, which is not linear in one time. Solve the condition for t, as in t < 2*sqrt(a)."
            )
        offset, slope = map(simplified, parts)
        low, high = self.signs(slope)
        if low == high == 0:
            return self._holds(offset, ZERO, strictly)
        if low == high:
            reached = self.past(simplified(-offset / slope), clock, passed)
            return reached if low > 0 else _negated(reached)
        # The slope may vanish, and the crossing with it. So the signs at both ends of the cycle are cases.
        first, last = self._holds(offset, ZERO), self._holds(offset + slope * self._last_time(clock), ZERO)
        crossing = -offset / slope
        time = _chosen(first, _chosen(last, ZERO, crossing), _chosen(last, crossing, ZERO))
        reached = ONE if time is ZERO else Node("past", (clock, time))
        return _chosen(first, _chosen(last, ONE, _negated(reached)), _chosen(last, reached, ZERO))

    def _last_time(self, clock: Node) -> Node:
        """A time that a clock does not pass."""
        return name("horizon.length") if self._wait is None and clock is T else CYCLE_LENGTH

    def _words(self, tree: Node) -> str:
        return text_of(tree)

    def past(self, time: Node, clock: Node | None = None, passed: Passed = ()) -> Node:
        """Whether a clock, by default the time since the delivery, has reached a time."""
        clock = clock or (AGE if self._wait is None else T)
        for condition, truth in passed:
            if condition.operation == "past" and condition.operands[0] is clock:
                low, high = self.signs(condition.operands[1] - time)
                if (truth and low >= 0) or (not truth and high <= 0):
                    return ONE if truth else ZERO
        time = self.clipped(time)
        return ONE if time is ZERO else Node("past", (clock, time))

    def clipped(self, time: Node) -> Node:
        """A time that moves with the decisions, kept at 0 or later. One time, written in two ways, is one tree."""
        time = self._times.setdefault(normal_form(time), time)
        if time.names <= self._numbers:
            return ZERO if not time.names and float(time.label) <= 0 else time
        return _chosen(self._holds(time, ZERO), time, ZERO)

    def _holds(self, greater: Node, lesser: Node, strictly: bool | None = None) -> Node:
        terms = {term: factor for term, factor in linear_terms(greater - lesser).items() if factor}
        moving = sorted((term for term in terms if not term.names <= self._numbers), key=text_of)
        low, high = self.signs(greater - lesser)
        if not moving:
            if low != high:
                raise FormulaError(f"compares {text_of(greater - lesser)[:80]}, which is undefined with these numbers.")
            return ONE if low > 0 or (low == 0 and not strictly) else ZERO
        # At a jump, the other side counts even if only the boundary lies in it.
        if low > 0 or high < 0 or (strictly is None and 0 in (low, high)):
            return ONE if low >= 0 else ZERO
        lead = terms[moving[0]]
        amount = summed({term: terms[term] / lead for term in moving})
        threshold = summed({term: -factor / lead for term, factor in terms.items() if term not in moving})
        twins = (
            known
            for known in self.sides
            if known.operands[0] is amount and self.signs(known.operands[1] - threshold) == (0, 0)
        )
        condition = next(twins, None) or Node("holds", (amount, threshold))
        self.sides.setdefault(condition, (greater, lesser) if lead > 0 else (lesser, greater))
        return condition if lead > 0 else _negated(condition)


def _negated(condition: Node) -> Node:
    return _chosen(condition, ZERO, ONE)


def _chosen(condition: Node, then: Node, otherwise: Node) -> Node:
    """`if`, with a condition that is itself a tree of `if`s spread out."""
    if condition.operation == "if":
        inner, first, second = condition.operands
        return apply("if", inner, _chosen(first, then, otherwise), _chosen(second, then, otherwise))
    return apply("if", condition, then, otherwise)


def _first_condition(node: Node) -> Node | None:
    """The condition of the outermost `if` that changes with time."""
    if not node.names & RUNNING:
        return None
    if node.operation == "if":
        return node.operands[0]
    return next(filter(None, map(_first_condition, node.operands)), None)


def _assuming(node: Node, condition: Node, truth: bool) -> Node:
    if not node.names & RUNNING or condition not in set(subtrees(node)):
        return node
    if node.operation == "if":
        test, *branches = node.operands
        if test is condition:
            return _assuming(branches[not truth], condition, truth)
        return apply("if", test, *(_assuming(branch, condition, truth) for branch in branches))
    return apply(node.operation, *(_assuming(operand, condition, truth) for operand in node.operands))
