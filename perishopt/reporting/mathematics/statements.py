"""The objective, dynamics, costs and constraints of a repeating cycle, as relations between trees."""

from collections.abc import Iterator
from statistics import NormalDist

from perishopt.instances.equations.names import event_names, has_price
from perishopt.instances.formulas.parser import parse
from perishopt.instances.formulas.tree import ONE, SYMBOLIC, ZERO, Node, T, name, number, subtrees
from perishopt.instances.limits import Limits
from perishopt.instances.schema import Instance, given, inflation
from perishopt.instances.stocks.description import replaced
from perishopt.reporting.mathematics.relations import Statement, change, equal, integral, ordered
from perishopt.reporting.mathematics.supply import STOCK, PrintedSupply, Times
from perishopt.reporting.mathematics.symbols import meaning_of, own_name
from perishopt.reporting.mathematics.written import DEMAND, PRICE, Written, at
from perishopt.results.words import in_figures

BACKLOG = name("backlog")
END, ORDER = name("cycle_length"), name("order_quantity")


def expected(tree: Node, instance: Instance) -> Node:
    return Node("expected", (tree,)) if instance.random.named else tree


def laws_in_words(instance: Instance) -> list[str]:
    """A sentence for each random parameter."""
    sentences = []
    for word, law in instance.random.named.items():
        keys = ", ".join(
            f"{key} {in_figures(list(v) if isinstance(v, tuple) else v, 12)}"
            for key, v in law
            if key != "kind" and v is not None
        )
        source = "a list" if law.kind == "values" else f"a {law.kind} law"
        sentences.append(f"{word} is drawn afresh for each cycle, from {source} with {keys}.")
    return sentences


class Model:
    """The model of a repeating cycle: statements under the headings of `sections`, and the `data` that they name."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.written = instance, Written(instance)
        self.laws = self.written.laws()
        self._times = self._times_of_a_cycle()
        self._delivery, self._stockout, _, self._supply, _ = self._times
        self._system = PrintedSupply(instance, self.laws, self._rate, self._times, self._written_off())
        self._discount = SYMBOLIC.exp(-self._rate("discounting.rate") * (T - self._delivery))
        self._at_the_end = SYMBOLIC.exp(-self._rate("discounting.rate") * (self._times.filled - self._delivery))
        costs = {f"cost.{word}": tree for word, tree in self._costs().items() if tree is not ZERO}
        accounts = {"model.cost": sum(map(name, costs), ZERO), **costs}
        accounts |= {"model.revenue": self._revenue()} if instance.objective == "profit" else {}
        goal = "maximise" if instance.objective == "profit" else "minimise"
        self.sections = {
            "Objective": [Statement(goal, equal(name("model.objective"), self._objective()))],
            "Laws": self._defining(self.laws),
            "Dynamics": [*self._system.stock_dynamics(), *self._backlog_dynamics()],
            "Money in one cycle": self._defining(accounts),
            "Constraints": [*self._events(), *self._bounds(), *self._limits(), *self._ordering_rules()],
            "Definitions": [],
        }
        self.data: dict[str, float] = {}
        self._define_what_is_named()

    def _times_of_a_cycle(self) -> Times:
        stockout = name("stockout") if self.instance.shortage else END
        events = event_names(self.instance)
        supply = name(events[events.index("stockout") + 1]) if self.instance.shortage else END
        return Times(ZERO, stockout, stockout, supply, END)

    def remarks(self) -> list[str]:
        return [
            "Time runs from the start of the cycle, and every cycle repeats the first.",
            *laws_in_words(self.instance),
        ]

    def argument(self, word: str) -> str | None:
        """The name that a name is a function of, if any."""
        return "t" if name(word) in self._system.levels.values() else self.written.argument(word)

    def names(self) -> list[str]:
        """Every name in the statements, in the order of first use."""
        trees = [tree for part in self.sections.values() for _, *trees in part for tree in trees if tree]
        return [str(node.label) for node in subtrees(*trees) if node.operation == "name"]

    def _defining(self, trees: dict[str, Node]) -> list[Statement]:
        return [
            Statement("" if own_name(word) else meaning_of(word), equal(name(word), tree))
            for word, tree in trees.items()
        ]

    def _define_what_is_named(self) -> None:
        derived, values, done = self._quantities(), self.written.resolver.values, set[str]()
        own = [f"definitions.{word}" for word in self.instance.definitions.named]
        own = [key for key in own if key not in self.written.resolver.only_for_closed_forms()]
        while pending := [word for word in ["order_quantity", *own, *self.names()] if word not in done]:
            for word in dict.fromkeys(pending):
                tree = derived.get(word) or (self.written.key(word) if word in values else None)
                if tree and tree.operation == "number":
                    self.data[word] = float(tree.label)
                elif tree:
                    self.sections["Definitions"] += self._defining({word: tree})
            done.update(pending)

    def _rate(self, key: str) -> Node:
        """A key by its name, or ZERO where it is absent or 0, so that its term drops out."""
        if key == "rented.decay_cost" and key not in self.written.resolver.values:
            return self._rate("costs.decay")
        return ZERO if self.written.resolver.values.get(key, 0) == 0 else name(key)

    def _money(self) -> Node:
        profit = self.instance.objective == "profit"
        return name("model.revenue") - name("model.cost") if profit else name("model.cost")

    def _objective(self) -> Node:
        instance, rate, cycle = self.instance, self._rate("discounting.rate"), name("model.cycle")
        money = self._money()
        if instance.objective == "cost_per_cycle":
            return expected(money, instance)
        if instance.horizon is None:
            return (
                expected(money, instance) / expected(END, instance)
                if rate is ZERO
                else rate * money / (1 - self._at_the_end)
            )
        if not inflation(instance) and rate is ZERO:
            return name("cycles") * money
        growth = SYMBOLIC.exp((self._rate("horizon.inflation") - rate) * cycle * END)
        return Node("sum", (money * growth, cycle, ZERO, name("cycles") - 1))

    def _written_off(self) -> Node:
        ordering = self.instance.ordering
        return name("written_off") if ordering and (ordering.pack or ordering.minimum) else ZERO

    def _waiting(self) -> Node:
        """The share who wait, of the customers at time t."""
        return at(name("model.share"), self._supply - T)

    def _backlog_dynamics(self) -> Iterator[Statement]:
        if self.instance.shortage:
            yield Statement("start of the backlog", equal(at(BACKLOG, self._times.short), ZERO))
            yield change("short", BACKLOG, self._waiting() * DEMAND, self._times.short, self._supply)
        yield from self._system.recovery()

    def _bought(self, weight: Node, at_the_end: Node) -> Node:
        system = self._system
        filled = ZERO if system.recovering else at_the_end * self._peak_backlog()
        return system.printed(system.supply.delivered) + system.made(weight) + filled

    def _peak_backlog(self) -> Node:
        return at(BACKLOG, self._supply) if self.instance.shortage else ZERO

    def _backorders(self) -> Node:
        return self._peak_backlog() + integral(DEMAND, self._supply, self._times.filled)

    def _lost(self, weight: Node) -> Node:
        some_leave = self.laws.get("model.share", ONE) is not ONE
        return (
            integral(weight * (1 - self._waiting()) * DEMAND, self._times.short, self._supply) if some_leave else ZERO
        )

    def _decayed(self, stock: str, weight: Node) -> Node:
        lost = self._system.hazard(stock) * self._system.levels[stock]
        return integral(weight * lost, self._delivery, self._stockout)

    def _quantities(self) -> dict[str, Node]:
        instance, stockout = self.instance, self._stockout
        found = {
            "order_quantity": self._bought(ONE, ONE),
            "peak_stock": Node("max", (STOCK,)),
            "peak_backlog": self._peak_backlog(),
            "decayed": sum((self._decayed(stock, ONE) for stock in self._system.levels), ZERO),
            "lost": self._lost(ONE),
            "sold": integral(DEMAND, self._delivery, stockout) + self._backorders(),
            "fill_rate": 1 - integral(DEMAND, stockout, self._supply) / integral(DEMAND, ZERO, END),
            "sales": Node("if", (Node("<", (T, stockout)), DEMAND, ZERO)) if instance.shortage else DEMAND,
        }
        if not instance.shortage:
            found |= dict.fromkeys(self._ends_of_the_stock(), END) | {"backlog": ZERO}
        if instance.ordering and instance.ordering.service is not None:
            exposed = SYMBOLIC.sqrt(self._rate("ordering.lead_time") + END)
            found["safety_stock"] = name("model.quantile") * name("demand.deviation") * exposed
            found["model.quantile"] = number(NormalDist().inv_cdf(instance.ordering.service))
        return found

    def _costs(self) -> dict[str, Node]:
        instance, rate, weight, stockout = self.instance, self._rate, self._discount, self._stockout
        system = self._system
        bought = ORDER if self._at_the_end is ONE else self._bought(weight, self._at_the_end)
        holding, decay = ZERO, rate("costs.decay") * self._at_the_end * self._written_off()
        for stock, store in system.supply.stocks.items():
            holding += system.printed(store.holding + store.holding_slope * (T - self._delivery)) * system.levels[stock]
            decay += system.printed(store.decay_cost) * self._decayed(stock, weight)
        waited = integral(weight * BACKLOG, self._times.short, self._times.filled) if instance.shortage else ZERO
        costs = {
            "order": rate("costs.order"),
            "purchase": rate("costs.purchase") * bought,
            "holding": integral(weight * holding, self._delivery, stockout),
            "decay": decay,
            "backorder": rate("costs.backorder") * waited,
            "lost_sale": rate("costs.lost_sale") * self._lost(weight),
            "salvage": -(rate("leftover.salvage") * self._at_the_end * name("ending_stock")),
        }
        extras = {word: self.written.key(f"extra_costs.{word}") for word in instance.extra_costs.named}
        own = {word: system.printed(tree) for word, tree in system.supply.costs.items()}
        return costs | (self._interest() if instance.credit else {}) | own | extras

    def _interest(self) -> dict[str, Node]:
        period, rate = name("credit.period"), self._rate("discounting.rate")
        paid = Node("min", (self._delivery + period, self._stockout))
        # What a unit of money, taken at t and at the delivery, earns until the credit period ends.
        from_t, from_0 = self._delivery + period - T, period
        if rate is not ZERO:
            from_t, from_0 = ((start - SYMBOLIC.exp(-rate * period)) / rate for start in (self._discount, ONE))
        deposits = integral(from_t * PRICE * DEMAND, self._delivery, paid)
        deposits += from_0 * self.written.first_price() * self._peak_backlog()
        unpaid = integral(self._discount * STOCK, paid, self._stockout)
        return {
            "interest_charged": self._rate("credit.interest_charged") * self._rate("costs.purchase") * unpaid,
            "interest_earned": -(self._rate("credit.interest_earned") * deposits),
        }

    def _revenue(self) -> Node:
        others = sum((self.written.key(f"revenues.{word}") for word in self.instance.revenues.named), ZERO)
        if not has_price(self.instance):
            return others
        backorders = self._at_the_end * self.written.first_price() * self._backorders()
        return integral(self._discount * PRICE * DEMAND, self._delivery, self._stockout) + backorders + others

    def _ends_of_the_stock(self) -> tuple[str, ...]:
        """The events that fall on the cycle's end if there is no shortage."""
        events = event_names(self.instance)
        return events[events.index("stockout") : -1]

    def _events(self) -> Iterator[Statement]:
        instance = self.instance
        merged = () if instance.shortage else self._ends_of_the_stock()
        yield Statement("events", ordered(ZERO, *(name(word) for word in event_names(instance) if word not in merged)))
        if instance.horizon:
            yield Statement("whole cycles", equal(name("cycles") * END, name("horizon.length")))

    def _bounds(self) -> Iterator[Statement]:
        instance, key = self.instance, self.written.key
        if has_price(instance) and "price.value" not in self.written.resolver.values:
            ends = given(instance.price) if instance.price else {}
            lowest, highest = key("price.min") if "min" in ends else ZERO, [key("price.max")] if "max" in ends else []
            yield Statement("price", ordered(lowest, self.written.first_price(), *highest))
        for word, decision in instance.decisions.named.items():
            bounded = ordered(key(f"decisions.{word}.min"), name(word), key(f"decisions.{word}.max"))
            yield Statement("whole decision" if decision.integer else "decision", bounded)
        if instance.leftover:
            yield Statement("leftover", ordered(ZERO, name("ending_stock")))
        if instance.leftover and instance.shortage:
            yield Statement("leftover or shortage", equal(name("ending_stock") * (END - self._stockout), ZERO))
        for word in given(instance.fix):
            if word != "storage":
                decision_now = self.written.first_price() if word == "price" else name(word)
                yield Statement("fixed", equal(decision_now, key(f"fix.{word}")))

    def _limited_amount(self, word: str) -> Node:
        return replaced(
            self.written.resolved(parse(Limits.declared(word).amount)), {name("written_off"): self._written_off()}
        )

    def _limits(self) -> Iterator[Statement]:
        for word in given(self.instance.limits):
            sides = (self._limited_amount(word), self.written.key(f"limits.{word}"))
            yield Statement(word.replace("_", " "), Node(">=" if Limits.declared(word).is_least else "<=", sides))
        yield from (Statement(word, self.written.constraint(word)) for word in self.instance.constraints.named)

    def _ordering_rules(self) -> Iterator[Statement]:
        rules, key = given(self.instance.ordering) if self.instance.ordering else {}, self.written.key
        if "pack" in rules:
            yield Statement("whole packs", equal(ORDER, key("ordering.pack") * name("model.packs")))
        if "minimum" in rules:
            yield Statement("minimum order", Node(">=", (ORDER, key("ordering.minimum"))))
        if "step" in rules:
            yield Statement("whole steps", equal(END, key("ordering.step") * name("model.steps")))
        if self._written_off() is not ZERO:
            yield Statement("written off", ordered(ZERO, self._written_off()))
