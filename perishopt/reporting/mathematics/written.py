"""The laws and keys of an instance as trees, as the user wrote them: definitions and conditions stay in place."""

from typing import TypeVar

from perishopt.instances.equations import decay_key, decay_laws
from perishopt.instances.equations.names import Resolver
from perishopt.instances.fields import Formula, Table
from perishopt.instances.formulas.parser import parse, standard_name
from perishopt.instances.formulas.tree import AGE, RUNNING, SYMBOLIC, WAIT, ZERO, Node, T, as_node, name, number
from perishopt.instances.laws import ConstantDecay, DecayLaw, Law
from perishopt.instances.schema import Instance, inflation

AnyTable = TypeVar("AnyTable", bound=Table)
PRICE, DEMAND = name("price"), name("demand")
# The times of one lot on a calendar.
DELIVERY, STOCKOUT, EARLIER_STOCKOUT = (
    name(f"model.{word}") for word in ("delivery", "lot_stockout", "earlier_stockout")
)
_OF_TIME = {*RUNNING - {"wait"}, *(f"model.{word}" for word in ("own_stock", "rented_stock", "output"))}
_OF_TIME |= {"model.own_hazard", "model.rented_hazard"}


def at(function: Node, place: Node) -> Node:
    return Node("at", (function, place))


class Written:
    """Gives the tree of each key, and knows which names are functions."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.resolver = instance, Resolver(instance)
        self.delivery, self._age = (DELIVERY, AGE) if instance.on_calendar else (ZERO, T)
        self._meanings = self.resolver.meanings | {standard_name(word): word for word in instance.decisions.named}
        self._arguments: dict[str, str | None] = {"wait": "wait", "model.share": "wait"}
        self._arguments.update(dict.fromkeys(_OF_TIME, "t"))

    def key(self, key: str) -> Node:
        value = self.resolver.values[key]
        if not isinstance(value, Formula):
            return number(value)
        tree = self.resolved(parse(value.text))
        return tree if "t" in self.resolver.allowed(key) else self._frozen(tree, self.delivery)

    def constraint(self, word: str) -> Node:
        return self._frozen(self.resolved(parse(str(self.instance.constraints.named[word]), True)), self.delivery)

    def resolved(self, node: Node) -> Node:
        if node.operation == "name":
            return self._age if node is AGE else name(self._meanings.get(str(node.label), str(node.label)))
        operands = tuple(map(self.resolved, node.operands))
        if node.operation == "integral" and self.instance.on_calendar:  # its ends are ages
            operands = (operands[0], *([DELIVERY + age for age in operands[1:]] or [EARLIER_STOCKOUT, STOCKOUT]))
        return Node(node.operation, operands, node.label)

    def argument(self, word: str) -> str | None:
        """What a name is a function of: "t", "wait" or nothing."""
        if word not in self._arguments:
            self._arguments[word] = None
            if word == "price":
                given = "price.value" in self.resolver.values
                self._arguments[word] = (
                    "t" if inflation(self.instance) else self.argument("price.value") if given else None
                )
            elif word in self.resolver.values:
                found = {self.argument(inner) for inner in _outside_integrals(self.key(word))}
                self._arguments[word] = next((clock for clock in ("wait", "t") if clock in found), None)
        return self._arguments[word]

    def _frozen(self, node: Node, time: Node) -> Node:
        """The tree with its clock stopped at a time. The stock goes on changing, and a lot goes on ageing."""
        word = str(node.label)
        if node is AGE:
            return ZERO if time is DELIVERY else node
        if node.operation == "name" and word != "stock" and self.argument(word) == "t":
            inline = word in self.resolver.values
            return time if node is T else self._frozen(self.key(word), time) if inline else at(node, time)
        if node.operation == "at":
            return node
        kept = node.operands[:1] if node.operation == "integral" else ()
        return Node(node.operation, kept + tuple(self._frozen(o, time) for o in node.operands[len(kept) :]), node.label)

    def first_price(self) -> Node:
        return self._frozen(PRICE, self.delivery)

    def laws(self) -> dict[str, Node]:
        """The tree of each law that the instance has, by the name of its function."""
        instance = self.instance
        demand = as_node(self._traced(instance.demand, "demand").at(T, PRICE, SYMBOLIC))
        if instance.demand.ramp_end is not None:
            demand = self._frozen(demand, Node("min", (T, self.key("demand.ramp_end"))))
        laws = {} if demand is DEMAND else {"demand": demand}  # a table has no formula
        price = self.key("price.value") if "price.value" in self.resolver.values else None
        if inflation(instance):
            laws["price"] = (price or self.first_price()) * SYMBOLIC.exp(name("horizon.inflation") * T)
        elif price:
            laws["price"] = price
        for warehouse, law in decay_laws(instance).items():
            if law.active:
                laws[f"model.{warehouse}_hazard"] = self._hazard(law, decay_key(warehouse))
        if instance.shortage:
            laws["model.share"] = as_node(self._traced(instance.shortage, "shortage").share(WAIT, SYMBOLIC))
        if instance.production:
            laws["model.output"] = as_node(self._traced(instance.production, "production").output(DEMAND))
        return laws

    def _hazard(self, law: DecayLaw, prefix: str) -> Node:
        if isinstance(law, ConstantDecay):
            hazard = self.key(f"{prefix}.rate")
        else:
            hazard = Node("derivative", (as_node(self._traced(law, prefix).cumulative(self._age, SYMBOLIC)),))
        if law.starts_at == 0:
            return hazard
        start = next((key for key in (f"{prefix}.onset", f"{prefix}.location") if key in self.resolver.values), None)
        return Node("if", (Node("<", (self._age, self.key(start) if start else number(law.starts_at))), ZERO, hazard))

    def _traced(self, table: AnyTable, prefix: str) -> AnyTable:
        """The table with a tree in place of each number."""
        constants = table.constants() if isinstance(table, Law) and not table.built_in() else ()
        keys = [key for key, value in table if type(value) is not bool and isinstance(value, float | int)]
        return table.model_copy(update={key: self.key(f"{prefix}.{key}") for key in keys if key not in constants})


def _outside_integrals(node: Node) -> set[str]:
    if node.operation == "name":
        return {str(node.label)}
    return set() if node.operation in ("integral", "at") else set().union(*map(_outside_integrals, node.operands))
