"""An instance's laws, costs and constraints as trees, with their conditions listed."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from perishopt.instances.equations.names import QUANTITIES
from perishopt.instances.formulas.algebra import affine_parts, is_rough, wave_angles
from perishopt.instances.formulas.text import text_of
from perishopt.instances.formulas.tree import (
    ONE,
    RUNNING,
    ZERO,
    Node,
    apply,
    name,
    subtrees,
)
from perishopt.instances.sections import Sections

_BUILT_IN_BREAKPOINTS = ("ramp end", "decay onset", "rented decay onset", "credit period")
SHARE_AT_MOST_1 = "share at most 1"  # the rule `share` has two sides
_FOLLOWED_RATES = ("rented.own_capacity", "credit.period")


@dataclass(frozen=True, eq=False)
class Hazard:
    """A warehouse's decay: an antiderivative in `since_onset` if there is one, or else the hazard itself."""

    onset: Node
    started: Node  # the condition that the onset has passed
    cumulative: Node | None = None
    rate: Node | None = None  # zero before the onset
    nonnegative: Mapping[str, Node] = field(default_factory=dict)  # the formulas among its keys
    used: Node = ONE  # 0 where the policy never stores anything there

    def trees(self) -> Iterator[Node]:
        return filter(None, (self.onset, self.started, self.cumulative, self.rate))


@dataclass(frozen=True)
class Relation:
    """A constraint `left sense right`, where the sense is <=, >= or ==."""

    left: Node
    sense: str
    right: Node


@dataclass(frozen=True)
class Control:
    """A decision that is not a time of the cycle: the price, the stock at its end, or one of the user's own."""

    lowest: float
    highest: float
    integer: bool = False

    @property
    def is_open(self) -> bool:
        """Whether it has no upper bound."""
        return self.highest == math.inf

    def allows(self, value: float) -> bool:
        slack = 1e-9 * abs(value)
        return self.lowest - slack <= value <= self.highest + slack and (not self.integer or value.is_integer())


def declared_controls(sections: Sections) -> dict[str, Control]:
    """The range of each of `[decisions]`. A fixed one has a single value."""
    controls = {}
    for word, decision in sections.decisions.named.items():
        ends = (math.ceil(decision.min), math.floor(decision.max)) if decision.integer else (decision.min, decision.max)
        low, high = (sections.fix.named[word],) * 2 if word in sections.fix.named else ends
        controls[word] = Control(float(low), float(high), decision.integer)
    return controls


@dataclass(eq=False)
class Equations:
    """In a repeating cycle the age is `t`, and only `t` appears.

    On a calendar `t`, `age` and `wait` are three clocks. The age is 0 in a shortage, `stockout` and `cycle_length`
    are a lot's own durations, and the name `demand` stands for the rate in a demand table.
    """

    demand: Node = ZERO
    price: Node | None = None  # at t
    first_price: Node | None = None  # at age 0, which backorders pay
    share: Node | None = None  # of the customers who accept a `wait`
    output: Node | None = None  # of production
    hazards: dict[str, Hazard] = field(default_factory=dict)  # by warehouse
    rates: dict[str, Node] = field(default_factory=dict)  # the other keys that take formulas, by dotted key
    safety_stock: Node = ZERO
    credit_over: Node | None = None  # the condition that the credit period has passed
    extra_costs: dict[str, Node] = field(default_factory=dict)
    revenues: dict[str, Node] = field(default_factory=dict)  # besides the sales at `price`
    constraints: dict[str, Relation] = field(default_factory=dict)
    limits: dict[str, Relation] = field(default_factory=dict)  # by the key of `[limits]`
    nonnegative: dict[str, Node] = field(default_factory=dict)  # formulas among the keys of a hazard
    unproven: dict[str, Node] = field(default_factory=dict)  # the other laws that may turn negative, by their rule
    breakpoints: dict[Node, str] = field(default_factory=dict)  # each time, with its name if it has one
    moving: tuple[Node, ...] = ()  # the breakpoints that depend on decisions
    conditions: dict[Node, tuple[str, str]] = field(default_factory=dict)  # in words: if it holds, and if not
    implications: list[tuple[Node, Node]] = field(default_factory=list)  # where the first holds, so does the second
    ranged: dict[str, Node] = field(default_factory=dict)  # as written, the formulas with an integral(f, a, b)
    may_be_infinite: bool = False  # whether a logarithm, or a divisor that may be 0, changes over the cycle
    # Whether only numbers, the price and the clocks enter, in forms that have no feature narrower than their own time.
    is_elementary: bool = False

    def trees(self) -> Iterator[Node]:
        hazards = (tree for hazard in self.hazards.values() for tree in hazard.trees())
        sides = (side for relation in self.relations for side in (relation.left, relation.right))
        laws = (self.demand, self.price, self.first_price, self.share, self.output, self.credit_over, self.safety_stock)
        sums = (*self.extra_costs.values(), *self.revenues.values())
        return filter(None, (*laws, *hazards, *self.rates.values(), *sums, *sides))

    @property
    def relations(self) -> list[Relation]:
        return [*self.constraints.values(), *self.limits.values()]

    @property
    def has_revenue(self) -> bool:
        return self.price is not None or bool(self.revenues)

    @cached_property
    def names(self) -> frozenset[str]:
        """Every name that some tree uses, inside integrals too."""
        return frozenset(str(node.label) for node in subtrees(*self.trees()) if node.operation == "name")

    @cached_property
    def integrals(self) -> list[Node]:
        """Each after those that it depends on."""
        return [node for node in subtrees(*self.trees()) if node.operation == "integral"]

    @cached_property
    def clocked(self) -> list[tuple[Node, Node]]:
        """Each breakpoint as its clock and its time."""
        nodes = subtrees(*self.trees(), *self.nonnegative.values())
        return [(node.operands[0], node.operands[1]) for node in nodes if node.operation == "past"]

    @cached_property
    def wave_angles(self) -> list[Node]:
        """Those of all waves in time."""
        return list(dict.fromkeys(each for tree in self.trees() for each in wave_angles(tree)))

    @cached_property
    def rough_in_time(self) -> bool:
        """Whether a formula may have an infinite slope where a segment starts."""
        return any(is_rough(tree, {"t"}) for tree in self.trees())

    @cached_property
    def rough_in_stock(self) -> bool:
        return "stock" in self.names and any(is_rough(tree, {"stock"}) for tree in self.trees())

    @cached_property
    def nonlinear_in_stock(self) -> bool:
        return any(affine_parts(tree, "stock") is None for tree in (self.demand, self.output or ZERO))

    @cached_property
    def surplus(self) -> Node:
        """Output less demand."""
        return (self.output or ZERO) - self.demand

    @cached_property
    def totals(self) -> list[str | Node]:
        """What is known only once the cycle has been followed: the quantities and the integrals."""
        return [*QUANTITIES, "safety_stock", *self.integrals]

    @cached_property
    def passes(self) -> int:
        """How often a cycle must be followed, since an integrand or a breakpoint may depend on totals."""
        depth: dict[Node, int] = {}
        for node in subtrees(*self.trees(), *self.breakpoints):
            is_total = node.operation == "integral" or (node.label in (*QUANTITIES, "safety_stock"))
            depth[node] = is_total + max((depth[operand] for operand in node.operands), default=0)
        timed = [tree for tree in self.rates.values() if tree.names & RUNNING]
        integrands = [integral.operands[0] for integral in self.integrals]
        return 1 + max((depth[tree] for tree in (*timed, *integrands, *self.breakpoints)), default=0)

    @cached_property
    def breakpoint_names(self) -> dict[str, Node]:
        """Each breakpoint by a name such as `ramp_end`, or by its formula."""
        return {
            word.replace(" ", "_") if word in _BUILT_IN_BREAKPOINTS else word: time
            for time, words in self.breakpoints.items()
            for word in (words or text_of(time)).split(" and ")
        }

    @cached_property
    def only_in_accounts(self) -> frozenset[str]:
        """The names that no flow or level of the cycle depends on, such as a decision on the order cost."""
        hazards = (tree for hazard in self.hazards.values() for tree in hazard.trees())
        laws = (self.demand, self.price, self.share, self.output, self.credit_over, self.safety_stock, *hazards)
        rates = (tree for key, tree in self.rates.items() if tree.names & RUNNING or key in _FOLLOWED_RATES)
        trees = filter(None, (*laws, *rates, *self.integrals, *self.breakpoints, *self.nonnegative.values()))
        return self.names - {str(node.label) for node in subtrees(*trees) if node.operation == "name"}

    def stock_uses(self, word: str) -> bool:
        """Whether the stock depends on a name."""
        hazards = (tree for hazard in self.hazards.values() for tree in hazard.trees())
        laws = (self.demand, self.output, self.safety_stock, self.rates.get("rented.own_capacity"))
        return any(word in tree.names for tree in filter(None, (*laws, *hazards)))


def in_context(node: Node, timed: bool, prices: tuple[Node, Node], meanings: Mapping[Node, Node]) -> Node:
    """The tree with names replaced by their `meanings`, and `price` by one of the `prices`.

    The first is the price at the cycle's start. The second is the price at the time, which a `timed` tree and every
    integrand take.
    """
    if node.operation == "integral":
        integrand, *ends = node.operands
        bounds = (in_context(end, False, prices, meanings) for end in ends)
        return Node("integral", (in_context(integrand, True, prices, meanings), *bounds))
    if node is name("price"):
        return prices[timed]
    if not node.operands:
        return meanings.get(node, node)
    return apply(node.operation, *(in_context(operand, timed, prices, meanings) for operand in node.operands))
