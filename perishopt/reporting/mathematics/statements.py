"""The objective, dynamics, costs and constraints of a repeating cycle, as relations between trees."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

from perishopt.instances.equations.names import event_names, has_price
from perishopt.instances.formulas.tree import ONE, SYMBOLIC, ZERO, Node, T, name, number, subtrees
from perishopt.instances.schema import Instance, given, inflation, storage_options
from perishopt.reporting.mathematics.symbols import meaning_of, own_name
from perishopt.reporting.mathematics.written import DEMAND, PRICE, Written, at
from perishopt.results.words import in_figures

STOCK, BACKLOG, OUTPUT = name("stock"), name("backlog"), name("model.output")
END, ORDER = name("cycle_length"), name("order_quantity")


class Statement(NamedTuple):
    """A relation, what it is about, and the times `during` which it holds."""

    label: str
    relation: Node
    during: Node | None = None


def equal(left: Node, right: Node) -> Node:
    return Node("==", (left, right))


def ordered(*values: Node) -> Node:
    return Node("<=", values)


def integral(integrand: Node, start: Node, end: Node) -> Node:
    return ZERO if integrand is ZERO or start is end else Node("integral", (integrand, start, end))


def change(label: str, level: Node, rate: Node, start: Node, end: Node) -> Statement:
    return Statement(label, equal(Node("derivative", (level,)), rate), ordered(start, T, end))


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


class Times(NamedTuple):
    """Stock lasts from `delivery` to `stockout`. Backlog grows from `short` to `supply`, and is gone by `filled`."""

    delivery: Node
    stockout: Node
    short: Node
    supply: Node
    filled: Node


class Model:
    """The model of a repeating cycle: statements under the headings of `sections`, and the `data` that they name."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.written = instance, Written(instance)
        self.laws = self.written.laws()
        self._times = self._times_of_a_cycle()
        self._delivery, self._stockout, _, self._supply, _ = self._times
        warehouses = ("own", "rented") if instance.rented else ("own",)
        self._stocks = {house: name(f"model.{house}_stock") if instance.rented else STOCK for house in warehouses}
        self._discount = SYMBOLIC.exp(-self._rate("discounting.rate") * (T - self._delivery))
        self._at_the_end = SYMBOLIC.exp(-self._rate("discounting.rate") * (self._times.filled - self._delivery))
        costs = {f"cost.{word}": tree for word, tree in self._costs().items() if tree is not ZERO}
        accounts = {"model.cost": sum(map(name, costs), ZERO), **costs}
        accounts |= {"model.revenue": self._revenue()} if instance.objective == "profit" else {}
        goal = "maximise" if instance.objective == "profit" else "minimise"
        self.sections = {
            "Objective": [Statement(goal, equal(name("model.objective"), self._objective()))],
            "Laws": self._defining(self.laws),
            "Dynamics": [*self._stock_dynamics(), *self._backlog_dynamics()],
            "Money in one cycle": self._defining(accounts),
            "Constraints": [*self._events(), *self._bounds(), *self._limits(), *self._ordering_rules()],
            "Definitions": [],
        }
        self.data: dict[str, float] = {}
        self._define_what_is_named()

    def _times_of_a_cycle(self) -> Times:
        stockout = name("stockout") if self.instance.shortage else END
        supply = name("production_restart") if self.instance.production and self.instance.shortage else END
        return Times(ZERO, stockout, stockout, supply, END)

    def remarks(self) -> list[str]:
        return [
            "Time runs from the start of the cycle, and every cycle repeats the first.",
            *laws_in_words(self.instance),
        ]

    def argument(self, word: str) -> str | None:
        """The name that a name is a function of, if any."""
        return self.written.argument(word)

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
        return ZERO if self.written.resolver.values.get(key, 0) == 0 else name(key)

    def _hazard(self, warehouse: str) -> Node:
        return name(word) if (word := f"model.{warehouse}_hazard") in self.laws else ZERO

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

    def _left_over(self) -> Node:
        ordering = self.instance.ordering
        safety = name("safety_stock") if ordering and ordering.service is not None else ZERO
        return name("ending_stock") if self.instance.leftover else safety

    def _kept(self) -> Node:
        return ZERO if self.instance.leftover and self.instance.leftover.fate == "salvaged" else self._left_over()

    def _written_off(self) -> Node:
        ordering = self.instance.ordering
        return name("written_off") if ordering and (ordering.pack or ordering.minimum) else ZERO

    def _stock_dynamics(self) -> Iterator[Statement]:
        own, stockout = self._stocks["own"], self._stockout
        loss, start = self._hazard("own") * own, self._delivery
        if self.instance.production:
            start = name("production_stop")
            yield Statement("start", equal(at(STOCK, ZERO), self._kept()))
            yield change("producing", STOCK, OUTPUT - loss - DEMAND, ZERO, start)
        elif self.instance.rented:
            start, rented, capacity = name("rented_empty"), self._stocks["rented"], name("rented.own_capacity")
            yield Statement("stock", equal(STOCK, own + rented))
            yield change("drawing on rented", rented, -(self._hazard("rented") * rented) - DEMAND, ZERO, start)
            yield change("meanwhile", own, -loss, ZERO, start)
            uses = {
                "own": [equal(start, ZERO), equal(rented, ZERO), ordered(at(own, ZERO), capacity)],
                "both": [equal(at(own, ZERO), capacity), equal(at(rented, start), ZERO)],
                "rented": [equal(start, stockout), equal(own, ZERO)],
            }
            yield from (
                Statement(f"if storage is {use}", r) for use in storage_options(self.instance) for r in uses[use]
            )
        yield change("drawing", own, -loss - DEMAND, start, stockout)
        yield Statement("end of the stock", equal(at(STOCK, stockout), self._left_over() + self._written_off()))

    def _waiting(self) -> Node:
        """The share who wait, of the customers at time t."""
        return at(name("model.share"), self._supply - T)

    def _backlog_dynamics(self) -> Iterator[Statement]:
        if self.instance.shortage:
            yield Statement("start of the backlog", equal(at(BACKLOG, self._times.short), ZERO))
            yield change("short", BACKLOG, self._waiting() * DEMAND, self._times.short, self._supply)
        if self.instance.shortage and self.instance.production:
            yield change("recovering", BACKLOG, DEMAND - OUTPUT, self._supply, END)
            yield Statement("end of the backlog", equal(at(BACKLOG, END), ZERO))

    def _made(self, weight: Node) -> Node:
        return integral(weight * OUTPUT, ZERO, name("production_stop")) + integral(weight * OUTPUT, self._supply, END)

    def _peak_backlog(self) -> Node:
        return at(BACKLOG, self._supply) if self.instance.shortage else ZERO

    def _backorders(self) -> Node:
        return self._peak_backlog() + integral(DEMAND, self._supply, self._times.filled)

    def _lost(self, weight: Node) -> Node:
        some_leave = self.laws.get("model.share", ONE) is not ONE
        return (
            integral(weight * (1 - self._waiting()) * DEMAND, self._times.short, self._supply) if some_leave else ZERO
        )

    def _decayed(self, warehouse: str, weight: Node) -> Node:
        return integral(weight * self._hazard(warehouse) * self._stocks[warehouse], self._delivery, self._stockout)

    def _quantities(self) -> dict[str, Node]:
        instance, stockout = self.instance, self._stockout
        delivered = at(STOCK, self._delivery) - self._kept() + self._peak_backlog()
        found = {
            "order_quantity": self._made(ONE) if instance.production else delivered,
            "peak_stock": Node("max", (STOCK,)),
            "peak_backlog": self._peak_backlog(),
            "decayed": sum((self._decayed(warehouse, ONE) for warehouse in self._stocks), ZERO),
            "lost": self._lost(ONE),
            "sold": integral(DEMAND, self._delivery, stockout) + self._backorders(),
            "fill_rate": 1 - integral(DEMAND, stockout, self._supply) / integral(DEMAND, ZERO, END),
            "sales": Node("if", (Node("<", (T, stockout)), DEMAND, ZERO)) if instance.shortage else DEMAND,
        }
        if not instance.shortage:
            found |= {"stockout": END, "production_restart": END, "backlog": ZERO}
        if instance.ordering and instance.ordering.service is not None:
            exposed = SYMBOLIC.sqrt(self._rate("ordering.lead_time") + END)
            found["safety_stock"] = name("model.quantile") * name("demand.deviation") * exposed
            found["model.quantile"] = number(NormalDist().inv_cdf(instance.ordering.service))
        return found

    def _costs(self) -> dict[str, Node]:
        instance, rate, weight, stockout = self.instance, self._rate, self._discount, self._stockout
        bought = ORDER
        if self._at_the_end is not ONE:
            later = self._peak_backlog()
            bought = self._made(weight) if instance.production else ORDER - later + self._at_the_end * later
        holding = (rate("costs.holding") + rate("costs.holding_slope") * (T - self._delivery)) * self._stocks["own"]
        decay = rate("costs.decay") * (self._decayed("own", weight) + self._at_the_end * self._written_off())
        if instance.rented:
            holding += rate("rented.holding") * self._stocks["rented"]
            key = "costs.decay" if instance.rented.decay_cost is None else "rented.decay_cost"
            decay += rate(key) * self._decayed("rented", weight)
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
        return costs | (self._interest() if instance.credit else {}) | extras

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

    def _events(self) -> Iterator[Statement]:
        instance = self.instance
        merged = () if instance.shortage else ("stockout", "production_restart")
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

    def _limited_amounts(self) -> dict[str, Node]:
        return {
            "capacity": STOCK,
            "budget": name("costs.purchase") * ORDER,
            "shelf_life": self._stockout - self._delivery,
            "waste": (name("decayed") + self._written_off()) / ORDER,
            "cycle_length": END,
            "fill_rate": name("fill_rate"),
        }

    def _limits(self) -> Iterator[Statement]:
        amounts = self._limited_amounts()
        for word in given(self.instance.limits):
            limit = self.written.key(f"limits.{word}")
            yield Statement(word.replace("_", " "), Node(">=" if word == "fill_rate" else "<=", (amounts[word], limit)))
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
