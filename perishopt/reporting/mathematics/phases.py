"""The model of a file with stocks and phases, phase by phase and in the user's own names."""

from collections.abc import Iterator

from perishopt.instances.formulas.parser import parse, standard_name
from perishopt.instances.formulas.tree import ONE, RUNNING, SYMBOLIC, ZERO, Node, T, as_node, name, number, subtrees
from perishopt.instances.laws import ConstantDecay, DecayLaw
from perishopt.instances.schema import Instance, given, inflation
from perishopt.instances.sections import PhaseTable
from perishopt.instances.stocks.names import StockResolver
from perishopt.reporting.mathematics.relations import Statement, change, equal, ordered
from perishopt.reporting.mathematics.statements import END, expected, laws_in_words
from perishopt.reporting.mathematics.symbols import meaning_of
from perishopt.reporting.mathematics.written import at

_CLOCKS = {
    "elapsed": "The time since the present run of a phase began is called elapsed.",
    "remaining": "The time until the present run of a phase ends is called remaining.",
}


class PhaseModel:
    """Like `statements.Model`, it has statements under the headings of `sections`, and the `data` they name."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self._resolver = instance, StockResolver(instance)
        own = {
            standard_name(word): f"{table}.{word}"
            for table in ("random", "stocks")
            for word in getattr(instance, table).named
        }
        self._meanings = {"price": "price", **own, **self._resolver.meanings}
        self._stocks = {stock: name(f"stocks.{stock}") for stock in instance.stocks.named}
        self._hazards = {stock: self._hazard(stock) for stock in self._stocks}
        costs = {f"cost.{word}": tree for word, tree in self._costs().items() if tree is not ZERO}
        accounts = {"model.cost": sum(map(name, costs), ZERO), **costs}
        if revenues := [self._written(f"revenues.{word}") for word in instance.revenues.named]:
            accounts["model.revenue"] = sum(revenues[1:], revenues[0])
        goal = "maximise" if instance.objective == "profit" else "minimise"
        self.sections = {
            "Objective": [Statement(goal, equal(name("model.objective"), self._objective()))],
            **{f"Phase {word}": list(self._phase(word, table)) for word, table in instance.phases.named.items()},
            "Money in one cycle": [
                Statement(meaning_of(word), equal(name(word), tree)) for word, tree in accounts.items()
            ],
            "Constraints": list(self._constraints()),
            "Definitions": [],
        }
        self.data: dict[str, float] = {}
        self._define_what_is_named()

    def remarks(self) -> list[str]:
        return [
            "Time runs from the start of the cycle. The phases follow each other, and every cycle repeats the first.",
            "A jump uses the levels from just before it.",
            *(remark for word, remark in _CLOCKS.items() if word in self.names()),
            *laws_in_words(self.instance),
        ]

    def argument(self, word: str) -> str | None:
        """The name that a name is a function of, if any."""
        key = "price.value" if word == "price" else word
        changes = word in map(str, self._stocks.values()) or (
            key in self._resolver.texts and self._resolver.tree(key).names & RUNNING
        )
        return "t" if changes else None

    def names(self) -> list[str]:
        """Every name in the statements, in the order of first use."""
        trees = [tree for part in self.sections.values() for _, *trees in part for tree in trees if tree]
        return [str(node.label) for node in subtrees(*trees) if node.operation == "name"]

    def _resolved(self, node: Node, time: Node | None = None) -> Node:
        """With `time`, the levels outside integrals are those at that moment."""
        if node.operation == "name":
            word = name(self._meanings.get(str(node.label), str(node.label)))
            return (time if word is T else at(word, time)) if time and (word is T or self.argument(str(word))) else word
        inner = None if node.operation == "integral" else time
        return Node(node.operation, tuple(self._resolved(operand, inner) for operand in node.operands), node.label)

    def _written(self, key: str, time: Node | None = None) -> Node:
        value = self._resolver.values.get(key)
        text = getattr(value, "text", None) or self._resolver.texts.get(key)
        return self._resolved(parse(text, value is None), time) if text else number(value or 0.0)

    def _hazard(self, stock: str) -> Node:
        key, law = f"stocks.{stock}.decay", self.instance.stocks.named[stock].decay
        if not isinstance(law, DecayLaw):
            return self._written(key)
        if isinstance(law, ConstantDecay):
            hazard = self._written(f"{key}.rate")
        else:
            trees = {
                part: self._written(f"{key}.{part}") for part, _ in law if f"{key}.{part}" in self._resolver.values
            }
            hazard = Node("derivative", (as_node(law.model_copy(update=trees).cumulative(T, SYMBOLIC)),))
        start = self._written(f"{key}.{'location' if law.onset is None else 'onset'}")
        return hazard if law.starts_at == 0 else Node("if", (Node("<", (T, start)), ZERO, hazard))

    def _phase(self, word: str, table: PhaseTable) -> Iterator[Statement]:
        key, (start, end) = f"phases.{word}", (name(f"{word}.{part}") for part in ("start", "end"))
        if table.repeat is not None:
            yield Statement("runs in a row", equal(name(f"{word}.runs"), self._written(f"{key}.repeat")))
            start, end = name("run.start"), name("run.end")
        for stock in table.set.named:
            yield Statement(
                "jump", Node("becomes", (at(self._stocks[stock], start), self._written(f"{key}.set.{stock}", start)))
            )
        for stock, level in self._stocks.items() if table.length != 0 else ():
            yield change(stock, level, self._written(f"{key}.rates.{stock}") - self._hazards[stock] * level, start, end)
        if table.until:
            yield Statement("ends when", self._written(f"{key}.until", end))
        elif table.length is not None:
            yield Statement("lasts", equal(end - start, self._written(f"{key}.length", start)))
        else:
            yield Statement("its length is a decision", ordered(start, end))

    def _costs(self) -> dict[str, Node]:
        discount = SYMBOLIC.exp(-name("discounting.rate") * T) if self.instance.discounting else ONE
        costs = {"order": self._written("costs.order")}
        for stock, level in self._stocks.items():
            rate = self._written(f"stocks.{stock}.holding") * discount * level
            costs[f"holding {stock}"] = rate if rate is ZERO else Node("integral", (rate,))
        return costs | {word: self._written(f"extra_costs.{word}") for word in self.instance.extra_costs.named}

    def _objective(self) -> Node:
        instance = self.instance
        total = name("model.revenue") - name("model.cost") if instance.objective == "profit" else name("model.cost")
        growth = name("horizon.inflation") if inflation(instance) else ZERO
        weight = SYMBOLIC.exp((growth - (name("discounting.rate") if instance.discounting else ZERO)) * T)
        length, horizon = (
            end if weight is ONE else Node("integral", (weight, ZERO, end)) for end in (END, name("horizon.length"))
        )
        if instance.objective == "cost_per_cycle":
            return expected(total, instance)
        return expected(total, instance) / expected(length, instance) * (horizon if instance.horizon else ONE)

    def _constraints(self) -> Iterator[Statement]:
        instance = self.instance
        for stock, level in self._stocks.items():
            yield Statement(f"{stock} is never negative", ordered(ZERO, level), ordered(ZERO, T, END))
            yield Statement(f"{stock} closes", equal(at(level, END), name(f"{stock}.opening")))
        for word, each in instance.decisions.named.items():
            yield Statement(
                "whole number" if each.integer else "range", ordered(number(each.min), name(word), number(each.max))
            )
        if instance.price and instance.price.max is not None:
            yield Statement(
                "range", ordered(number(instance.price.min or 0.0), name("price"), number(instance.price.max))
            )
        if instance.horizon:
            yield Statement("whole cycles", equal(name("cycles") * END, name("horizon.length")))
        if instance.limits.cycle_length:
            yield Statement("cycle length", ordered(END, number(instance.limits.cycle_length)))
        yield from (Statement("fixed", equal(name(word), number(value))) for word, value in given(instance.fix).items())
        for word in instance.constraints.named:
            is_timed = self._resolver.tree(key := f"constraints.{word}").names & RUNNING
            yield Statement(word, self._written(key), ordered(ZERO, T, END) if is_timed else None)

    def _define_what_is_named(self) -> None:
        derived = {f"{s}.decayed": Node("integral", (self._hazards[s] * level,)) for s, level in self._stocks.items()}
        done: set[str] = set()
        while pending := [word for word in dict.fromkeys(self.names()) if word not in done]:
            for word in pending:
                key = "price.value" if word == "price" else word
                tree = self._written(key) if key in self._resolver.values else derived.get(word)
                if tree and tree.operation == "number":
                    self.data[word] = float(tree.label)
                elif tree:
                    self.sections["Definitions"].append(Statement(meaning_of(word), equal(name(word), tree)))
            done.update(pending)
