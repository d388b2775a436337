"""The description of a supply system, and the names that its trees use.

Three clocks run in a phase: `t` since the cycle began, `age` since this run of the phase began, and `wait` until it
ends. Files call the last two `elapsed` and `remaining`. All conditions are lowered to `past` and `holds`.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

from perishopt.instances.equations.trees import Control, Hazard, Relation
from perishopt.instances.formulas.algebra import Interval, affine_parts
from perishopt.instances.formulas.text import text_of
from perishopt.instances.formulas.tree import AGE, ONE, WAIT, ZERO, Node, apply, constant_value, name, subtrees
from perishopt.instances.random_laws import RandomLaw

CYCLE_LENGTH = name("cycle_length")
BACKLOG = "backlog"  # the stock of the customers who wait, in the built-in systems
DELIVERED_LEVEL = "level after delivery"  # their decision for all the stock at the cycle's start
PEAK = name("model.peak")  # of all their stocks together
NEGLIGIBLE = name("model.negligible")  # a quantity that keeps a share defined for a cycle with no demand or no order
RUN_START = name("run:start")  # the time at which this run of the phase begins
Run = tuple[str, int]  # a phase's name, and which of its runs is meant, from 0
# A choice between cases is known by its kind and its place: ("runs", run), ("place", run, breakpoint), ("order", run)
# or ("holds", condition, run), where the run is None for a condition of the whole cycle.
ChoiceKey = tuple[Any, ...]
Key = str | Node | ChoiceKey  # of a value: a name, an integral, or a kind and a place such as ("length", run)


@lru_cache(maxsize=4096)
def level(stock: str) -> Node:
    """A stock's level, which changes over the cycle."""
    return name(f"stock:{stock}")


@lru_cache(maxsize=4096)
def level_before(stock: str) -> Node:
    """A stock's level just before the jumps with which a run begins."""
    return name(f"before:{stock}")


@lru_cache(maxsize=4096)
def level_after(stock: str) -> Node:
    """A stock's level just after those jumps."""
    return name(f"after:{stock}")


def decaying(stock: str) -> Node:
    """The rate at which a stock decays. An integrand may have it as a factor."""
    return name(f"stock:{stock}:decaying")


@lru_cache(maxsize=4096)
def weighted_decay(integrand: Node) -> tuple[str, Node] | None:
    """The stock whose decay an integrand sums, and the weight that it gives to it."""
    for word in (word for word in integrand.names if word.endswith(":decaying")):
        parts = affine_parts(integrand, word)
        assert parts and parts[0] is ZERO
        return word.split(":")[1], parts[1]
    return None


def during(phase: str) -> Node:
    """1 in a phase, and 0 in the others."""
    return name(f"t:{phase}:during")


def annuity(rate: Node, span: Node) -> Node:
    """The present value of a flow of 1 that lasts for a span. It is its own operation, since the rate may be 0."""
    return span if rate is ZERO else Node("annuity", (rate, span))


@lru_cache(maxsize=4096)
def decision(word: str) -> Node:
    return name(f"decisions.{word}")


def drawn(word: str) -> Node:
    """A random parameter."""
    return name(f"random.{word}")


@lru_cache(maxsize=4096)
def dotted(owner: str, part: str) -> Node:
    """A time or a level of one cycle, such as `making.length` or `good.opening`."""
    return name(f"{owner}.{part}")


def label(node: Node) -> str:
    return str(node.label)


def key_of(node: Node) -> str | Node:
    """How a mapping of values lists a name or a whole subtree."""
    return label(node) if node.operation == "name" else node


def integral(integrand: Node) -> Node:
    """The integral over the whole cycle."""
    return integrand if integrand.label == 0 else Node("integral", (integrand,))


def replaced(root: Node, replacements: Mapping[Node, Node], inside_integrals: bool = True) -> Node:
    """The tree with some subtrees replaced, and its numbers folded."""
    found = dict(replacements)

    def visit(node: Node) -> Node:
        if node not in found and node.operands:
            if node.operation != "integral":
                found[node] = apply(node.operation, *map(visit, node.operands))
            else:
                found[node] = integral(visit(node.operands[0])) if inside_integrals else node
        return found.get(node, node)

    return visit(root)


def in_words(tree: Node) -> str:
    """The tree as its user would write it."""
    words = {AGE: name("elapsed"), WAIT: name("remaining"), RUN_START: name("t")}
    for node in subtrees(tree):
        if node.operation == "name" and label(node).startswith(("stock:", "before:", "after:")):
            words[node] = name(label(node).partition(":")[2])
        elif node.operation == "name" and label(node).startswith(("decisions.", "random.")):
            words[node] = name(label(node).partition(".")[2])
    return text_of(replaced(tree, words))


class Ranges(dict[str, Interval]):
    """What is known of each name before anything is solved. Times and levels are never negative."""

    def __missing__(self, word: str) -> Interval:
        return 0.0, math.inf


@dataclass(frozen=True)
class Phase:
    """A part of the cycle. It ends when the two sides of `until` are equal, after `length`, or when the policy says."""

    name: str
    jumps: Mapping[str, Node] = field(default_factory=dict)  # the new level of some stocks, at the start of each run
    rates: Mapping[str, Node] = field(default_factory=dict)  # of some stocks, without their decay
    until: tuple[Node, Node] | None = None
    length: Node | None = None
    repeat: Node | None = None
    nonnegative: Mapping[str, Node] = field(default_factory=dict)  # laws that must keep their sign, by key
    event: str = ""  # the name that a policy gives to its end, if it has one
    inflow: Node = ZERO  # the rate of a supply that runs during it
    may_run_dry: bool = False  # whether the outflow may overtake that supply

    @property
    def is_chosen(self) -> bool:
        """Whether its length is a decision."""
        return self.until is None and self.length is None


@dataclass(frozen=True)
class Option:
    """One of the ways to run a system, between which a policy chooses under the name `storage`."""

    words: str = ""  # for the name of a case
    is_allowed: bool = True
    unless: tuple[str, str] | None = None  # the key and the value that restrict the options, besides `[fix]`
    applies: Node = ONE  # a policy takes the last allowed option for which this is above 0
    decisions: Mapping[str, float] = field(default_factory=dict)  # the values that it gives to some
    levels: Mapping[str, Node] = field(default_factory=dict)  # to which it fills some stocks at the cycle's start
    ceilings: Mapping[str, Node] = field(default_factory=dict)  # on the peak of some stocks
    skips: str = ""  # a phase that then takes no time


@dataclass(frozen=True)
class System:
    """The objective is E[costs of a cycle] / E[`duration`], or the same of the revenues less the costs."""

    hazards: Mapping[str, Node]  # of every stock
    phases: tuple[Phase, ...]
    decisions: Mapping[str, Control]
    laws: Mapping[str, RandomLaw]
    numbers: Mapping[str, float]
    ranges: Ranges
    costs: Mapping[str, Node]
    revenues: Mapping[str, Node]
    duration: Node
    maximise: bool
    constraints: Mapping[str, Relation]  # by key. One that names a level or a clock holds at all times.
    # What a result reports:
    policy: Mapping[str, Node]
    quantities: Mapping[str, Node]
    definition: Callable[[str], Node]  # reads one of `[definitions]`, which may raise `FormulaError`
    options: Mapping[str, Option] = field(default_factory=dict)
    # Until they are `written_out`, a preset's trees use these names, and those of `policy` and `quantities`.
    aliases: Mapping[str, Node] = field(default_factory=dict)
    decay_laws: Mapping[str, Hazard] = field(default_factory=dict)  # until then too, since they bring antiderivatives
    # Integrals with a closed form. They show when all cells are too wide to see a discount factor.
    known_integrals: Mapping[Node, Node] = field(default_factory=dict)

    @property
    def stocks(self) -> list[str]:
        return list(self.hazards)

    def objective_trees(self) -> Iterator[Node]:
        yield from (*self.costs.values(), *(self.revenues.values() if self.maximise else ()), self.duration)

    def reported_trees(self) -> Iterator[Node]:
        for table in (self.revenues, self.policy, self.quantities):
            yield from table.values()

    @cached_property
    def counting(self) -> list[str]:
        """The decisions on which the number of runs of some phase depends."""
        names = {word for phase in self.phases if phase.repeat for word in phase.repeat.names}
        return [word for word in self.decisions if label(decision(word)) in names]

    def counts(self, decisions: Mapping[str, float]) -> tuple[float, ...]:
        """How often each phase runs, given the `counting` decisions."""
        known = {**self.numbers, **{label(decision(word)): decisions[word] for word in self.counting}}
        return tuple(constant_value(phase.repeat, known) if phase.repeat else 1.0 for phase in self.phases)

    def all_counts(self) -> Iterator[tuple[dict[str, float], tuple[float, ...]]]:
        """Each choice of the `counting` decisions, with the counts that follow."""
        controls = [self.decisions[word] for word in self.counting]
        for values in product(*(range(int(each.lowest), int(each.highest) + 1) for each in controls)):
            chosen = dict(zip(self.counting, map(float, values), strict=True))
            yield chosen, self.counts(chosen)
