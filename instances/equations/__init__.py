"""An instance's laws, costs and constraints as trees, with their conditions listed.

The model and the simulator both start from these. Numbers enter by their dotted keys, so one
`Equations` serves all instances that differ only in numbers.
"""

import math
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import TypeVar

from perishopt.instances.equations.conditions import Lowering, Signs, signs_of, simplified
from perishopt.instances.equations.names import QUANTITIES, Resolver, event_names, has_price, quantity_names
from perishopt.instances.fields import Table, contents_of, varies
from perishopt.instances.formulas.algebra import Interval, affine_parts
from perishopt.instances.formulas.parser import FormulaError, parse
from perishopt.instances.formulas.text import text_of
from perishopt.instances.formulas.tree import (
    AGE,
    RUNNING,
    SYMBOLIC,
    WAIT,
    ZERO,
    Node,
    T,
    apply,
    as_node,
    constant_value,
    name,
    substitute,
    subtrees,
)
from perishopt.instances.laws import ConstantDecay, DecayLaw, WeibullDecay
from perishopt.instances.sections import Sections

PRICE, SINCE_ONSET = name("price"), name("since_onset")
IN_STOCK = name("sales")  # on a calendar this name remains in the trees: 1 while a lot is on the shelf, or else 0
_RATE_TABLES = ("costs", "credit", "leftover", "discounting")
_RATE_KEYS = ("rented.holding", "rented.decay_cost", "rented.own_capacity", "demand.deviation")
_BUILT_IN_BREAKPOINTS = ("ramp end", "decay onset", "rented decay onset", "credit period")
_NOT_IN_EQUATIONS = ("name", "description", "closed_forms")
_MOST_KEPT = 256
AnyTable = TypeVar("AnyTable", bound=Table)


@dataclass(frozen=True)
class Hazard:
    """A warehouse's decay: an antiderivative in `since_onset` if there is one, or else the hazard itself."""

    onset: Node
    started: Node  # the condition that the onset has passed
    cumulative: Node | None = None
    rate: Node | None = None  # zero before the onset


@dataclass(frozen=True)
class Relation:
    """A constraint `left sense right`, where the sense is <=, >= or ==."""

    left: Node
    sense: str
    right: Node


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
    constraints: dict[str, Relation] = field(default_factory=dict)
    nonnegative: dict[str, Node] = field(default_factory=dict)  # formulas among the keys of a hazard
    breakpoints: dict[Node, str] = field(default_factory=dict)  # each time, with its name if it has one
    moving: tuple[Node, ...] = ()  # the breakpoints that depend on decisions
    conditions: dict[Node, tuple[str, str]] = field(default_factory=dict)  # in words: if it holds, and if not
    implications: list[tuple[Node, Node]] = field(default_factory=list)  # where the first holds, so does the second
    varying: frozenset[str] = frozenset()  # the keys whose formulas have no single value

    def trees(self) -> Iterator[Node]:
        hazards = (tree for hazard in self.hazards.values() for tree in vars(hazard).values())
        sides = (side for relation in self.constraints.values() for side in (relation.left, relation.right))
        laws = (self.demand, self.price, self.first_price, self.share, self.output, self.credit_over, self.safety_stock)
        return filter(None, (*laws, *hazards, *self.rates.values(), *self.extra_costs.values(), *sides))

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

    def laws_use(self, word: str) -> bool:
        """Whether the stock or the backlog depends on a name."""
        hazards = (tree for hazard in self.hazards.values() for tree in vars(hazard).values())
        laws = (self.demand, self.share, self.output, self.safety_stock, self.rates.get("rented.own_capacity"))
        return any(word in tree.names for tree in filter(None, (*laws, *hazards)))

    def varies(self, table: str) -> bool:
        """Whether a key of the table is a formula without a single value."""
        return any(key.startswith(f"{table}.") for key in self.varying)


def decay_laws(sections: Sections) -> dict[str, DecayLaw]:
    """The law of each warehouse that has one."""
    laws = {"own": sections.decay, "rented": sections.rented.decay if sections.rented else None}
    return {warehouse: law for warehouse, law in laws.items() if law is not None}


def decay_key(warehouse: str) -> str:
    return "decay" if warehouse == "own" else "rented.decay"


def numbers_of(sections: Sections) -> dict[str, float]:
    """The value of every leaf of the trees that is a number."""
    found = dict(contents_of(sections).numbers)
    for warehouse, law in decay_laws(sections).items():
        if not math.isnan(start := law.starts_at):
            found[f"{decay_key(warehouse)}.starts_at"] = float(start)
    if sections.ordering and sections.ordering.service is not None and not varies(sections.ordering.service):
        found["ordering.z"] = NormalDist().inv_cdf(sections.ordering.service)
    return found


def fixed_breakpoints(equations: Equations, numbers: Mapping[str, float]) -> dict[float, str]:
    """The times after 0 at which a law changes whatever is decided, in order, each with its name."""
    named: dict[float, list[str]] = {}
    for tree, words in equations.breakpoints.items():
        if tree not in equations.moving and (time := constant_value(tree, numbers)) > 0:
            named.setdefault(time, []).append(words or (text_of(tree) if tree.names else f"time {time:g}"))
    return {time: " and ".join(named[time]) for time in sorted(named)}


def ranges_of(sections: Sections, numbers: dict[str, float]) -> dict[str, Interval]:
    """What is known of every name before anything is solved."""
    open_ended = (*RUNNING, *event_names(sections), *quantity_names(sections), "ending_stock", "since_onset")
    ranges = dict.fromkeys(open_ended, (0.0, math.inf)) | {key: (value, value) for key, value in numbers.items()}
    ranges |= {word: (decision.min, decision.max) for word, decision in sections.decisions.named.items()}
    prices = (numbers.get("price.min", 0.0), numbers.get("price.max", math.inf))
    return ranges | {"price": ranges.get("price.value", prices), "cycles": (1.0, math.inf), "fill_rate": (0.0, 1.0)}


def skeleton(sections: Sections) -> tuple[object, ...]:
    """Everything that the equations depend on but the values of numbers."""
    return tuple(entry for entry in contents_of(sections).skeleton.items() if entry[0] not in _NOT_IN_EQUATIONS)


_kept: OrderedDict[tuple[object, ...], list[tuple[dict[Node, Signs], Equations]]] = OrderedDict()


def equations_of(sections: Sections, numbers: dict[str, float] | None = None) -> Equations:
    numbers = numbers or numbers_of(sections)
    key = (skeleton(sections), tuple(law.active for law in decay_laws(sections).values()))
    variants = _kept.setdefault(key, [])
    if len(_kept) > _MOST_KEPT:
        _kept.popitem(last=False)
    ranges = None
    for asked, equations in variants:
        ranges = ranges or (ranges_of(sections, numbers) if asked else {})
        if all(signs_of(tree, ranges) == signs for tree, signs in asked.items()):
            return equations
    reader = _Reader(sections, numbers)
    variants.append((reader.lower.asked, reader.equations))
    return reader.equations


class _Reader:
    def __init__(self, sections: Sections, numbers: dict[str, float]) -> None:
        self.sections, self.numbers, self.resolver = sections, numbers, Resolver(sections)
        self.clock = {} if sections.on_calendar else {AGE: T}
        supply = name("production_restart" if sections.production else "cycle_length")
        self.lower = Lowering(numbers.keys(), ranges_of(sections, numbers), supply - T if self.clock else None)
        varying = self.resolver.texts.keys() - self.resolver.only_for_closed_forms()
        self.equations = Equations(varying=frozenset(varying))
        self._named: dict[Node, list[str]] = {}
        self._prices: tuple[Node, Node] = (PRICE, PRICE)
        self._running: dict[Node, Node] = {}
        self._read_price()
        self._read_laws()
        self._read_accounts()
        self._list_conditions()

    def _in_context(self, node: Node, timed: bool) -> Node:
        """With `price`, `demand`, `sales` and `age` replaced by what they stand for."""
        if node.operation == "integral":
            integrand, *ends = node.operands
            return Node("integral", (self._in_context(integrand, True), *(self._in_context(e, False) for e in ends)))
        if node is PRICE:
            return self._prices[timed]
        if not node.operands:
            return self._running.get(node) or self.clock.get(node, node)
        return apply(node.operation, *(self._in_context(operand, timed) for operand in node.operands))

    def _raw(self, key: str) -> Node:
        tree = self.resolver.tree(key)
        return self._in_context(tree, "t" in self.resolver.allowed(key)) if key in self.resolver.texts else tree

    def _lowered(self, key: str, tree: Node | float | None = None) -> Node:
        try:
            return self.lower(self._raw(key) if tree is None else as_node(tree))
        except FormulaError as error:
            blamed = [text for text in self.resolver.texts if f"{text}.".startswith(f"{key}.")] or [key]
            raise FormulaError(f"{blamed[0]}: {error}") from None

    def _traced(self, table: AnyTable, prefix: str) -> AnyTable:
        """The table with each of its numbers replaced by a tree."""
        constants = table.constants()
        keys = [key for key, value in table if type(value) is not bool and isinstance(value, float | int)]
        return table.model_copy(update={key: self._raw(f"{prefix}.{key}") for key in keys if key not in constants})

    def _read_price(self) -> None:
        sections = self.sections
        if not has_price(sections):
            return
        price = self._raw("price.value") if "price.value" in self.resolver.texts else PRICE
        first = substitute(price, {self.clock.get(AGE, AGE): ZERO})
        if sections.horizon and not sections.on_calendar:
            price = price * SYMBOLIC.exp(self._raw("horizon.inflation") * T)
        self._prices = (first, price)
        self.equations.price = self._lowered("price", price)
        if sections.shortage:
            self.equations.first_price = self._lowered("price", first)

    def _read_laws(self) -> None:
        sections, equations = self.sections, self.equations
        demand = as_node(self._traced(sections.demand, "demand").at(T, self._prices[True], SYMBOLIC))
        if sections.demand.ramp_end is not None:
            end = self._breakpoint("demand.ramp_end", "ramp end")
            demand = apply("if", self.lower.past(end, T), substitute(demand, {T: end}), demand)
        equations.demand = self._lowered("demand", demand)
        if sections.on_calendar:
            sales = IN_STOCK * equations.demand
        else:
            sales = apply("if", self.lower.past(name("stockout")), ZERO, equations.demand)
        self._running = {name("demand"): equations.demand, name("sales"): sales}
        if sections.shortage:
            share = self._traced(sections.shortage, "shortage").share(WAIT, SYMBOLIC)
            equations.share = self._lowered("shortage", share)
        if sections.production:
            output = self._traced(sections.production, "production").output(equations.demand)
            equations.output = self._lowered("production", output)
        for warehouse, law in decay_laws(sections).items():
            hazard = self._hazard(decay_key(warehouse), law)
            if law.active:
                equations.hazards[warehouse] = hazard

    def _hazard(self, prefix: str, law: DecayLaw) -> Hazard:
        start = "starts_at" if not math.isnan(law.starts_at) else "onset" if law.onset is not None else "location"
        onset = self._breakpoint(f"{prefix}.{start}", f"{prefix.replace('.', ' ')} onset")
        started = self.lower.past(onset)
        if law.built_in():
            for key, value in law:
                if varies(value) and key not in ("onset", "location"):
                    self.equations.nonnegative[f"{prefix}.{key}"] = self._lowered(f"{prefix}.{key}")
        if isinstance(law, ConstantDecay) and (rate := self._lowered(f"{prefix}.rate")).names & RUNNING:
            self.equations.nonnegative[f"{prefix}.rate"] = rate = apply("if", started, rate, ZERO)
            return Hazard(onset, started, rate=rate)
        if isinstance(law, WeibullDecay) and law.onset is not None and (varies(law.onset) or varies(law.location)):
            self.equations.nonnegative[f"{prefix}.onset"] = onset - self._lowered(f"{prefix}.location")
        cumulative = self._lowered(prefix, self._traced(law, prefix).cumulative(onset + SINCE_ONSET, SYMBOLIC))
        return Hazard(onset, started, cumulative=_regrouped(cumulative))

    def _breakpoint(self, key: str, words: str) -> Node:
        time = self.lower.clipped(self._lowered(key))
        self._named.setdefault(time, []).append(words)
        return time

    def _read_accounts(self) -> None:
        sections, equations = self.sections, self.equations
        for key in self.resolver.values:
            if key.partition(".")[0] in _RATE_TABLES or key in _RATE_KEYS:
                equations.rates[key] = self._lowered(key)
        if sections.rented:
            equations.rates.setdefault("rented.decay_cost", equations.rates["costs.decay"])
        if "ordering.z" in self.numbers:
            exposure = SYMBOLIC.sqrt(name("ordering.lead_time") + name("cycle_length"))
            equations.safety_stock = name("ordering.z") * equations.rates["demand.deviation"] * exposure
        if sections.credit:
            equations.rates["credit.period"] = period = self._breakpoint("credit.period", "credit period")
            equations.credit_over = self.lower.past(period)
        equations.extra_costs = {word: self._lowered(f"extra_costs.{word}") for word in sections.extra_costs.named}
        for word, text in sections.constraints.named.items():
            key, sense = f"constraints.{word}", parse(str(text), True).operation
            left, right = (self._lowered(key, self._in_context(side, False)) for side in self.resolver.sides(key))
            equations.constraints[word] = Relation(left, {"<": "<=", ">": ">="}.get(sense, sense), right)

    def _list_conditions(self) -> None:
        equations, events = self.equations, {*map(name, event_names(self.sections)), ZERO}
        nodes = list(subtrees(*equations.trees(), *self._named))
        times = [*self._named, *(node.operands[1] for node in nodes if node.operation == "past")]
        equations.breakpoints = {time: " and ".join(self._named.get(time, [])) for time in times if time not in events}
        equations.moving = tuple(time for time in equations.breakpoints if not time.names <= self.numbers.keys())
        for time in equations.moving:
            equations.breakpoints[time] = equations.breakpoints[time] or self._in_words(time)
        for condition in (node for node in nodes if node.operation == "holds"):
            greater, lesser = self.lower.sides[condition]
            swap = greater.names <= self.numbers.keys()
            left, right = map(self._in_words, (lesser, greater) if swap else (greater, lesser))
            equations.conditions[condition] = (f"{left} {'≥≤'[swap]} {right}", f"{left} {'≤≥'[swap]} {right}")
        for first in equations.conditions:
            for second in equations.conditions:
                alike = first is not second and first.operands[0] is second.operands[0]
                if alike and self.lower.signs(first.operands[1] - second.operands[1])[0] > 0:
                    equations.implications.append((first, second))

    def _in_words(self, tree: Node) -> str:
        """With the user's definitions by their names again."""
        known = {}
        for word in self.sections.definitions.named:
            key = f"definitions.{word}"
            if key in self.equations.varying and not self.resolver.tree(key).names & RUNNING:
                known[self._lowered(key, self._in_context(self.resolver.tree(key), False))] = name(word)
        return text_of(substitute(tree, {old: new for old, new in known.items() if old.operands}))


def _regrouped(node: Node) -> Node:
    """With `onset + since_onset - location` as `(onset - location) + since_onset`, which rounding cannot upset."""
    if "since_onset" not in node.names or not node.operands:
        return node
    if node.operation in ("+", "-") and (parts := affine_parts(node, "since_onset")):
        return simplified(parts[0]) + parts[1] * SINCE_ONSET
    return apply(node.operation, *map(_regrouped, node.operands))
