"""Turn the tables of an instance into its `Equations`."""

import math
from dataclasses import replace
from typing import TypeVar

from perishopt.instances.equations.conditions import Lowering, simplified
from perishopt.instances.equations.names import WITHOUT_EFFECT, Resolver, event_names, has_price
from perishopt.instances.equations.numbers import decay_key, decay_laws, ranges_of
from perishopt.instances.equations.trees import SHARE_AT_MOST_1, Equations, Hazard, Relation, in_context
from perishopt.instances.fields import Table, varies
from perishopt.instances.formulas.algebra import affine_parts, is_elementary
from perishopt.instances.formulas.parser import FormulaError, parse
from perishopt.instances.formulas.text import text_of
from perishopt.instances.formulas.tree import (
    AGE,
    ONE,
    RUNNING,
    STOCK,
    SYMBOLIC,
    WAIT,
    ZERO,
    Node,
    T,
    apply,
    as_node,
    name,
    substitute,
    subtrees,
)
from perishopt.instances.laws import ConstantDecay, DecayLaw, WeibullDecay
from perishopt.instances.limits import Limits
from perishopt.instances.sections import Sections

PRICE, SINCE_ONSET = name("price"), name("since_onset")
IN_STOCK = name("sales")  # on a calendar this name remains in the trees: 1 while a lot is on the shelf, or else 0
_RATE_TABLES = ("costs", "credit", "leftover", "discounting")
_RATE_KEYS = ("rented.holding", "rented.decay_cost", "rented.own_capacity", "demand.deviation")
AnyTable = TypeVar("AnyTable", bound=Table)


class Reader:
    """Builds `equations`. `lower.asked` has the signs on which their form rests."""

    def __init__(self, sections: Sections, numbers: dict[str, float]) -> None:
        self.sections, self.numbers, self.resolver = sections, numbers, Resolver(sections)
        self.clock = {} if sections.on_calendar else {AGE: T}
        supply = name("production_restart" if sections.production else "cycle_length")
        self.lower = Lowering(numbers.keys(), ranges_of(sections, numbers), supply - T if self.clock else None)
        self.formulas = self.resolver.texts.keys() - self.resolver.only_for_closed_forms()
        self.equations = Equations()
        self._forms: list[Node] = []  # the laws of time and of the wait, without a ramp's end
        self._named: dict[Node, list[str]] = {}
        self._prices: tuple[Node, Node] = (PRICE, PRICE)
        self._running: dict[Node, Node] = {}
        self._read_price()
        self._read_laws()
        self._read_accounts()
        self._read_limits()
        self._list_conditions()
        self._classify()

    def _in_context(self, node: Node, timed: bool) -> Node:
        """With `price`, `demand`, `sales` and `age` replaced by what they stand for."""
        return in_context(node, timed, self._prices, self.clock | self._running)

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
        self._forms.append(demand)
        if sections.demand.ramp_end is not None:
            end = self._breakpoint("demand.ramp_end", "ramp end")
            demand = apply("if", self.lower.past(end, T), substitute(demand, {T: end}), demand)
        equations.demand = self._lowered("demand", demand)
        self._keep_nonnegative("demand", equations.demand, "demand", "price")
        if sections.on_calendar:
            sales = IN_STOCK * equations.demand
        else:
            sales = apply("if", self.lower.past(name("stockout")), ZERO, equations.demand)
        self._running = {name("demand"): equations.demand, name("sales"): sales}
        if sections.shortage:
            share = self._traced(sections.shortage, "shortage").share(WAIT, SYMBOLIC)
            equations.share = self._lowered("shortage", share)
            self._forms.append(equations.share)
            self._keep_nonnegative("share", equations.share, "shortage")
            self._keep_nonnegative(SHARE_AT_MOST_1, 1 - equations.share, "shortage")
            if any("backlog" in text for text in self.resolver.texts.values()):
                accepted = substitute(equations.demand, {STOCK: ZERO}) * equations.share
                steady = not any(node.operation == "if" for node in subtrees(equations.share))
                self.lower.backlog_grows_at_once = steady and self.lower.signs(accepted)[1] > 0
        if sections.production:
            output = self._traced(sections.production, "production").output(equations.demand)
            equations.output = self._lowered("production", output)
            self._keep_nonnegative("output", equations.output, "production")
        for warehouse, law in decay_laws(sections).items():
            hazard = self._hazard(decay_key(warehouse), law)
            if law.active:
                own = {key: tree for key, tree in equations.nonnegative.items() if key.startswith(decay_key(warehouse))}
                equations.hazards[warehouse] = replace(hazard, nonnegative=own)

    def _keep_nonnegative(self, rule: str, law: Node, *tables: str) -> None:
        """Loading has checked a law of plain numbers, or the law says itself how long it lasts."""
        if any(key.partition(".")[0] in tables for key in self.formulas) and self.lower.signs(law)[0] < 0:
            self.equations.unproven[rule] = law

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
            if key.partition(".")[0] in (*_RATE_TABLES, *sections.free_supply) or key in _RATE_KEYS:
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
        equations.revenues = {word: self._lowered(f"revenues.{word}") for word in sections.revenues.named}
        for word, text in sections.constraints.named.items():
            key, sense = f"constraints.{word}", parse(str(text), True).operation
            left, right = (self._lowered(key, self._in_context(side, False)) for side in self.resolver.sides(key))
            equations.constraints[word] = Relation(left, {"<": "<=", ">": ">="}.get(sense, sense), right)
        for key in sorted(key for key in self.formulas if key.partition(".")[0] not in WITHOUT_EFFECT):
            if any(node.operation == "integral" and node.operands[1:] for node in subtrees(self.resolver.tree(key))):
                equations.ranged[key] = self.resolver.tree(key)

    def _read_limits(self) -> None:
        absent = {} if self.sections.ordering else {name("written_off"): ZERO}
        for word, level in self.sections.limits:
            if level is not None:
                key, declared = f"limits.{word}", Limits.declared(word)
                amount = self.resolver.expanded(key, substitute(parse(declared.amount), absent))
                amount = self._lowered(key, self._in_context(amount, False))
                self.equations.limits[word] = Relation(amount, ">=" if declared.is_least else "<=", name(key))

    def _classify(self) -> None:
        equations, numbers = self.equations, self.numbers.keys()
        moving = [node for node in subtrees(*equations.trees()) if node.operands and node.operands[-1].names & RUNNING]
        equations.may_be_infinite = any(
            node.operation == "log" or (node.operation == "/" and self.lower.signs(node.operands[1])[0] <= 0)
            for node in moving
        )
        irregular = [equations.constraints, equations.conditions, equations.moving, equations.integrals]
        irregular += [equations.nonnegative, equations.unproven, self.sections.decisions.named]
        steady = [*equations.rates.values(), *equations.extra_costs.values(), *equations.revenues.values()]
        steady += [substitute(equations.output, {equations.demand: ONE})] if equations.output else []
        equations.is_elementary = (
            not any(irregular)
            and all(tree.names <= numbers for tree in steady)
            and all(law.built_in() for law in decay_laws(self.sections).values())
            and all(form.names - numbers <= {"t", "wait", "price"} for form in (*self._forms, self._prices[1]))
            and all(is_elementary(form, {"t", "wait"}) for form in (*self._forms, self._prices[1]))
            and all(affine_parts(form, "price") for form in self._forms)
        )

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

    def definition(self, word: str) -> Node:
        """A definition as it would stand in a sum per cycle."""
        key = f"definitions.{word}"
        return self._lowered(key, self._in_context(self.resolver.tree(key), False))

    def _in_words(self, tree: Node) -> str:
        """With the user's definitions by their names again."""
        known = {}
        for word in self.sections.definitions.named:
            key = f"definitions.{word}"
            if key in self.formulas and not self.resolver.tree(key).names & RUNNING:
                known[self.definition(word)] = name(word)
        return text_of(substitute(tree, {old: new for old, new in known.items() if old.operands}))


def _regrouped(node: Node) -> Node:
    """With `onset + since_onset - location` as `(onset - location) + since_onset`, which rounding cannot upset."""
    if "since_onset" not in node.names or not node.operands:
        return node
    if node.operation in ("+", "-") and (parts := affine_parts(node, "since_onset")):
        return simplified(parts[0]) + parts[1] * SINCE_ONSET
    return apply(node.operation, *map(_regrouped, node.operands))
