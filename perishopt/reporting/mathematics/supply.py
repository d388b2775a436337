"""A built-in system's stocks and phases, from its preset, with each law and each rate under its own name."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from perishopt.instances.equations import Equations
from perishopt.instances.equations.trees import Hazard
from perishopt.instances.formulas.tree import ONE, ZERO, Node, T, name, number
from perishopt.instances.schema import Instance
from perishopt.instances.stocks.description import (
    BACKLOG,
    DELIVERED_LEVEL,
    Option,
    Phase,
    decision,
    dotted,
    during,
    level,
    level_before,
    replaced,
)
from perishopt.instances.stocks.presets import supply_of
from perishopt.reporting.mathematics.relations import Statement, change, equal, integral, ordered
from perishopt.reporting.mathematics.symbols import SYMBOLS
from perishopt.reporting.mathematics.written import DEMAND, at

STOCK = name("stock")


class Times(NamedTuple):
    """Stock lasts from `delivery` to `stockout`. Backlog grows from `short` to `supply`, and is gone by `filled`."""

    delivery: Node
    stockout: Node
    short: Node
    supply: Node
    filled: Node


class _Rates(dict[str, Node]):
    def __init__(self, rate: Callable[[str], Node]) -> None:
        self._rate = rate

    def __missing__(self, key: str) -> Node:
        return self._rate(key)


class PrintedSupply:
    """`levels` has the name of each stock. `laws` are those of `Written`, and `rate` gives a key or else ZERO."""

    def __init__(
        self, instance: Instance, laws: Mapping[str, Node], rate: Callable[[str], Node], times: Times, written_off: Node
    ) -> None:
        has_safety_stock = instance.ordering and instance.ordering.service is not None
        hazards = {word[6:-7]: Hazard(ZERO, ONE, rate=name(word)) for word in laws if word.endswith("_hazard")}
        named = Equations(
            demand=DEMAND,
            output=name("model.output"),
            hazards=hazards,
            rates=_Rates(rate),
            safety_stock=name("safety_stock") if has_safety_stock else ZERO,
        )
        self.supply = supply = supply_of(instance, named)
        self.levels = {stock: _name_of(stock) if len(supply.stocks) > 1 else STOCK for stock in supply.stocks}
        ends = [name(phase.event) if phase.event else dotted(phase.name, "end") for phase in supply.phases[:-1]]
        bounds = [times.delivery, *ends, times.stockout]
        self.stocked = list(zip(supply.phases, bounds, bounds[1:], strict=False))
        self.recovering = [(phase, times.supply, times.filled) for phase in supply.recovering if instance.shortage]
        self._meanings = {level(stock): own for stock, own in self.levels.items()} | {level(BACKLOG): name("backlog")}
        self._meanings |= {decision(word): name(word) for word in supply.decisions}
        self._meanings |= {decision(DELIVERED_LEVEL): at(STOCK, times.delivery), name("written_off"): written_off}
        for phase, start, end in self.stocked:
            self._meanings[dotted(phase.name, "length")] = end - start
            begun = Node("if", (Node("<", (T, start)), ZERO, ONE)) if start is not ZERO else ONE
            self._meanings[during(phase.name)] = Node("if", (Node("<", (T, end)), begun, ZERO))

    def printed(self, tree: Node, option: Option | None = None) -> Node:
        chosen = {decision(word): number(value) for word, value in option.decisions.items()} if option else {}
        return replaced(tree, self._meanings | chosen)

    def hazard(self, stock: str) -> Node:
        law = self.supply.stocks[stock].hazard
        return self.printed(law.rate) if law and law.rate else ZERO

    def made(self, weight: Node) -> Node:
        """What the runs of supply bring in."""
        runs = (*self.stocked, *self.recovering)
        return sum((integral(weight * self.printed(phase.inflow), start, end) for phase, start, end in runs), ZERO)

    def stock_dynamics(self) -> Iterator[Statement]:
        if len(self.levels) > 1:
            yield Statement("stock", equal(STOCK, sum(self.levels.values(), ZERO)))
        options, there = self.supply.options, dict(self.levels)
        for phase, start, end in self.stocked:
            for stock, jump in phase.jumps.items() if len(options) == 1 else ():
                before = {level_before(other): at(own, start) for other, own in self.levels.items()}
                sides = (at(self.levels[stock], start), self.printed(replaced(jump, before)))
                if sides[0] is not sides[1]:
                    yield Statement(
                        f"start of {phase.name}", Node("==" if start is self.stocked[0][1] else "becomes", sides)
                    )
            there |= {stock: self.levels[stock] for stock in (*phase.jumps, *phase.rates)}
            for stock, own in there.items():
                rate, loss = self.printed(phase.rates.get(stock, ZERO)), self.hazard(stock) * own
                yield change(
                    phase.name, own, -loss - -rate if rate.operation == "negative" else rate - loss, start, end
                )
            if phase.length:
                yield Statement(f"end of {phase.name}", equal(end - start, self.printed(phase.length)))
            if phase.until:
                there = {stock: own for stock, own in there.items() if level(stock) is not phase.until[0]}
                yield from self._ending(phase, end)
        for word, option in options.items() if len(options) > 1 else ():
            yield from (Statement(f"if storage is {word}", rule) for rule in self._rules(option) if option.is_allowed)

    def _ending(self, phase: Phase, end: Node) -> Iterator[Statement]:
        assert phase.until
        then = {own: at(own, end) for own in (*self.levels.values(), name("backlog"))}
        relations = {
            word: equal(*(replaced(self.printed(side, option), then) for side in phase.until))
            for word, option in self.supply.options.items()
            if option.is_allowed
        }
        if len(set(relations.values())) == 1:
            yield Statement(f"end of {phase.name}", next(iter(relations.values())))
        else:
            yield from (Statement(f"if storage is {word}", relation) for word, relation in relations.items())

    def _rules(self, option: Option) -> Iterator[Node]:
        first = self.stocked[0][1]
        yield from (equal(start, end) for phase, start, end in self.stocked if phase.name == option.skips)
        yield from (equal(at(self.levels[s], first), self.printed(tree)) for s, tree in option.levels.items())
        yield from (ordered(self.levels[s], self.printed(tree)) for s, tree in option.ceilings.items())

    def recovery(self) -> Iterator[Statement]:
        """How a run of supply clears the backlog."""
        for phase, start, end in self.recovering:
            yield change(phase.name, name("backlog"), self.printed(phase.rates[BACKLOG]), start, end)
            yield from self._ending(phase, end)


def _name_of(stock: str) -> Node:
    return name(word if (word := f"model.{stock}_stock") in SYMBOLS else f"stocks.{stock}")
