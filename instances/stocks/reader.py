"""Turn the `[stocks]` and `[[phases]]` of a file into the description of its system."""

import math
from dataclasses import replace

from perishopt.instances.equations import numbers_of
from perishopt.instances.equations.trees import Control, Relation, declared_controls, in_context
from perishopt.instances.formulas.derivative import derivative
from perishopt.instances.formulas.parser import FormulaError, parse
from perishopt.instances.formulas.tree import AGE, ONE, RUNNING, SYMBOLIC, ZERO, Node, T, apply, as_node, name, subtrees
from perishopt.instances.laws import ConstantDecay, DecayLaw
from perishopt.instances.sections import PhaseTable, Sections
from perishopt.instances.stocks.conditions import PhaseLowering
from perishopt.instances.stocks.description import (
    CYCLE_LENGTH,
    RUN_START,
    Phase,
    Ranges,
    System,
    annuity,
    decision,
    dotted,
    drawn,
    integral,
    label,
    level,
    level_after,
    level_before,
    replaced,
)
from perishopt.instances.stocks.names import StockResolver, has_price

MOST_CYCLES = 100_000  # in a horizon


def read_system(sections: Sections) -> System:
    return _Reader(sections).system()


def ranges_for(sections: Sections, numbers: dict[str, float], controls: dict[str, Control]) -> Ranges:
    """The range of every number, decision and random parameter."""
    ranges = Ranges({key: (value, value) for key, value in numbers.items()})
    ranges.update({label(decision(word)): (each.lowest, each.highest) for word, each in controls.items()})
    ranges.update({label(drawn(word)): law.ends for word, law in sections.random.named.items()})
    return ranges


class _Reader:
    def __init__(self, sections: Sections) -> None:
        self.sections, self.resolver = sections, StockResolver(sections)
        self.stocks, self.numbers = list(sections.stocks.named), numbers_of(sections)
        self.fixes = {key: value for key, value in sections.fix.entries().items() if value is not None}
        self.controls = self._controls()
        self.ranges = ranges_for(sections, self.numbers, self.controls)
        self.lower = PhaseLowering(self.numbers.keys(), self.ranges)
        price = self.resolver.tree("price.value") if "price.value" in self.resolver.texts else decision("price")
        inflated = price * SYMBOLIC.exp(self._rate("horizon.inflation") * T)
        self._prices = (replaced(price, {T: ZERO}, inside_integrals=False), inflated)
        self._aliases: dict[Node, Node] = {}
        self._nonnegative: dict[str, Node] = {}
        self.hazards = {stock: self._hazard(stock) for stock in self.stocks}
        self._aliases = {dotted(s, "decayed"): integral(self.hazards[s] * level(s)) for s in self.stocks}

    def _controls(self) -> dict[str, Control]:
        sections, controls = self.sections, declared_controls(self.sections)
        if has_price(sections) and "price.value" not in self.resolver.texts:
            low, high = self.numbers.get("price.min", 0.0), self.numbers.get("price.max", math.inf)
            given = self.numbers.get("price.value")
            controls = {"price": Control(low, high) if given is None else Control(given, given), **controls}
        if sections.horizon:
            controls["cycles"] = Control(1.0, MOST_CYCLES, integer=True)
        for word in controls.keys() & self.fixes.keys():
            value = self.numbers[f"fix.{word}"]
            controls[word] = replace(controls[word], lowest=value, highest=value)
        return controls

    def _rate(self, key: str) -> Node:
        """A number by its key, or ZERO where it is absent or 0, so that its term drops out."""
        return name(key) if self.numbers.get(key) else ZERO

    def _in_context(self, node: Node, timed: bool) -> Node:
        """With `price` and `STOCK.decayed` replaced by what they stand for."""
        return in_context(node, timed, self._prices, self._aliases)

    def _read(
        self, key: str, tree: Node | None = None, timed: bool = False, at: dict[Node, Node] | None = None
    ) -> Node:
        """A key's tree, lowered. `at` has the values of the clocks and levels, if it is read at one moment."""
        tree = self._in_context(tree or self.resolver.tree(key), timed)
        try:
            return self.lower(replaced(tree, at, inside_integrals=False) if at else tree)
        except FormulaError as error:
            raise FormulaError(f"{key}: {error}") from None

    def _hazard(self, stock: str) -> Node:
        key, law = f"stocks.{stock}.decay", self.sections.stocks.named[stock].decay
        if law is None or not (law.active if isinstance(law, DecayLaw) else law):
            return ZERO
        if not isinstance(law, DecayLaw):
            hazard = self._nonnegative[key] = self._read(key, timed=True)
        elif isinstance(law, ConstantDecay):
            hazard = self._nonnegative[key] = self._after_onset(key, law, self._read(f"{key}.rate", timed=True))
        else:
            numeric = [part for part, _ in law if f"{key}.{part}" in self.resolver.values]
            trees = {part: self._read(f"{key}.{part}") for part in numeric if part not in law.constants()}
            cumulative = as_node(law.model_copy(update=trees).cumulative(T, SYMBOLIC))
            hazard = self._after_onset(key, law, derivative(cumulative, "t"))
            if not law.creates_stock:
                self._nonnegative[key] = hazard
        if any(label(node).endswith(".decayed") for node in subtrees(hazard)):
            raise FormulaError(f"{key}: cannot depend on what decays. Use levels, times and decisions.")
        return hazard

    def _after_onset(self, key: str, law: DecayLaw, hazard: Node) -> Node:
        start = f"{key}.onset" if law.onset is not None else f"{key}.location"
        if start not in self.resolver.values or law.starts_at == 0:
            return hazard
        return apply("if", self.lower.past(self._read(start), T), hazard, ZERO)

    def _phase(self, word: str, table: PhaseTable) -> Phase:
        key, start = f"phases.{word}", {T: RUN_START, AGE: ZERO}
        before, after = ({level(s): moment(s) for s in self.stocks} | start for moment in (level_before, level_after))
        phase = Phase(
            word,
            jumps={s: self._read(f"{key}.set.{s}", timed=True, at=before) for s in table.set.named},
            rates={s: self._read(f"{key}.rates.{s}", timed=True) for s in table.rates.named},
            until=self._until(f"{key}.until") if table.until else None,
            length=None if table.length is None else self._read(f"{key}.length", timed=True, at=after),
            repeat=None if table.repeat is None else self._read(f"{key}.repeat"),
            nonnegative=self._nonnegative,
        )
        if phase.is_chosen and phase.repeat is None and f"{word}.length" in self.fixes:
            return replace(phase, length=name(f"fix.{word}.length"))
        return phase

    def _until(self, key: str) -> tuple[Node, Node]:
        left, right = (self._read(key, side, timed=True) for side in self.resolver.sides(key))
        if not (left - right).names & RUNNING:
            raise FormulaError(f'{key}: nothing in it changes during the phase. Name a stock, as in "shelf == 0".')
        if any(node.operation == "past" and node.names & RUNNING for node in _outside_integrals(left - right)):
            raise FormulaError(f"{key}: cannot have a condition on time. Use two phases, or `length`.")
        return left, right

    def _constraints(self, phases: tuple[Phase, ...]) -> dict[str, Relation]:
        constraints = {}
        for word, text in self.sections.constraints.named.items():
            key, sense = f"constraints.{word}", parse(str(text), True).operation
            timed = bool(self.resolver.tree(key).names & RUNNING)
            if timed and sense == "==":
                raise FormulaError(f"{key}: an equation cannot hold at all times. Name a level, as in PHASE.STOCK.")
            left, right = (self._read(key, side, timed) for side in self.resolver.sides(key))
            constraints[key] = Relation(left, {"<": "<=", ">": ">="}.get(sense, sense), right)
        if "limits.cycle_length" in self.numbers:
            constraints["limits.cycle_length"] = Relation(CYCLE_LENGTH, "<=", name("limits.cycle_length"))
        if self.sections.horizon:
            constraints["horizon.length"] = Relation(decision("cycles") * CYCLE_LENGTH, "==", name("horizon.length"))
        given = {phase.length for phase in phases}
        for word in self.fixes:
            if word not in self.controls and name(f"fix.{word}") not in given:
                constraints[f"fix.{word}"] = Relation(name(word), "==", name(f"fix.{word}"))
        return constraints

    def _weighted_length(self) -> dict[Node, Node]:
        """The integral of the weight that inflation and discounting give to time, if any, with its closed form."""
        growth = self._rate("horizon.inflation") - self._rate("discounting.rate")
        if growth is ZERO or self.sections.objective == "cost_per_cycle":
            return {}
        return {integral(SYMBOLIC.exp(growth * T)): annuity(-growth, CYCLE_LENGTH)}

    def _duration(self) -> Node:
        """The cycle's length, weighted by inflation and discounting, and over the horizon's if there is one."""
        if self.sections.objective == "cost_per_cycle":
            return ONE
        duration = next(iter(self._weighted_length()), CYCLE_LENGTH)
        return duration / name("horizon.weighted_length") if self.sections.horizon else duration

    def system(self) -> System:
        sections, stocks = self.sections, self.stocks
        phases = tuple(self._phase(word, table) for word, table in sections.phases.named.items())
        discount = SYMBOLIC.exp(-self._rate("discounting.rate") * T)
        costs = {"order": self._read("costs.order")}
        for stock in stocks:
            holding = self._read(f"stocks.{stock}.holding", timed=True)
            costs[f"holding.{stock}"] = integral(holding * discount * level(stock))
        costs |= {word: self._read(f"extra_costs.{word}") for word in sections.extra_costs.named}
        policy = {word: decision(word) for word in self.controls} | {"cycle_length": CYCLE_LENGTH}
        policy |= {label(node): node for node in (dotted(phase.name, "length") for phase in phases)}
        policy |= {label(node): node for node in (dotted(stock, "opening") for stock in stocks)}
        amounts = (dotted(stock, part) for stock in stocks for part in ("peak", "decayed"))
        return System(
            hazards=self.hazards,
            phases=phases,
            decisions=self.controls,
            laws=sections.random.named,
            numbers=self.numbers,
            ranges=self.ranges,
            costs=costs,
            revenues={word: self._read(f"revenues.{word}") for word in sections.revenues.named},
            duration=self._duration(),
            known_integrals=self._weighted_length(),
            maximise=sections.objective == "profit",
            constraints=self._constraints(phases),
            policy=policy,
            quantities={label(node): self._aliases.get(node, node) for node in amounts},
            definition=lambda word: self._read(f"definitions.{word}"),
        )


def _outside_integrals(root: Node) -> list[Node]:
    return list(subtrees(root, seen={node for node in subtrees(root) if node.operation == "integral"}))
