"""The names that a formula may use, and each key's formula with its definitions written out."""

from collections.abc import Iterable, Iterator

from perishopt.instances.errors import brief, nearest
from perishopt.instances.fields import Formula, contents_of, varies
from perishopt.instances.formulas.parser import FUNCTIONS, FormulaError, parse, place_of, standard_name
from perishopt.instances.formulas.tree import RUNNING, Node, name, substitute, subtrees
from perishopt.instances.laws import ConstantDecay, PriceDemand
from perishopt.instances.limits import Limits
from perishopt.instances.sections import Fix, Sections

MOST_NODES, DEEPEST, LONGEST_CHAIN = 5000, 150, 50
QUANTITIES = ("order_quantity", "peak_stock", "peak_backlog", "decayed", "lost", "fill_rate", "sold")
ORDERING_QUANTITIES = ("written_off", "safety_stock")
BUILT_IN_COSTS = ("order", "purchase", "holding", "decay", "backorder", "lost_sale", "salvage")
INTEREST = ("interest_charged", "interest_earned")
# These tables act only through the keys that name them, or not at all.
WITHOUT_EFFECT = ("parameters", "definitions", "closed_forms")
_RESERVED = {*RUNNING, *QUANTITIES, *ORDERING_QUANTITIES, *Fix.model_fields, *FUNCTIONS, "reorder_point"}
_NO_DECISIONS = ("revenue", "packs", "own_stock", "stock_integral", "since_onset")
_IN_AN_INTEGRAL = RUNNING - {"wait"}
_NEEDS = {
    "price": "a [price] table",
    "production_stop": "[production]",
    "production_restart": "[production]",
    "rented_empty": "[rented]",
    "cycles": "[horizon]",
    "ending_stock": "[leftover]",
    "written_off": "[ordering]",
    "safety_stock": "[ordering]",
}


def event_names(sections: Sections) -> tuple[str, ...]:
    """The times of a cycle that a policy names, in order. Some coincide where there is no shortage."""
    first = ("production_stop",) if sections.production else ("rented_empty",) if sections.rented else ()
    return (*first, "stockout", *(("production_restart",) if sections.production else ()), "cycle_length")


def has_price(sections: Sections) -> bool:
    return sections.price is not None or sections.fix.price is not None or isinstance(sections.demand, PriceDemand)


def has_formulas(sections: Sections) -> bool:
    named = (sections.parameters, sections.decisions, sections.definitions, sections.extra_costs, sections.constraints)
    return bool(contents_of(sections).formulas) or sections.is_described or any(table.named for table in named)


def quantity_names(sections: Sections) -> tuple[str, ...]:
    return QUANTITIES + ORDERING_QUANTITIES if sections.ordering else QUANTITIES


def check_own_names(sections: Sections) -> None:
    """Each name that the user gives must be one that a formula can use, and mean one thing."""
    taken: dict[str, str] = {}
    for table in ("parameters", "decisions", "definitions", "random"):
        for word in getattr(sections, table).named:
            key, standard = f"{table}.{word[:60]}", standard_name(word)
            if standard in _RESERVED or (table in ("decisions", "random") and standard in _NO_DECISIONS):
                raise FormulaError(f"{key}: '{word}' has a meaning of its own. Use another name.")
            if not (is_name(word) and ("." not in word or (table == "parameters" and word.startswith("[")))):
                raise FormulaError(f"{key}: is not a name. Use letters, digits and _, and start with a letter.")
            if taken.setdefault(standard, key) != key:
                raise FormulaError(f"{key}: {taken[standard]} has the same name. Rename one of them.")
    built_in = {"extra_costs": (*BUILT_IN_COSTS, *INTEREST), "constraints": (*Limits.model_fields, "minimum")}
    for table, words in built_in.items():
        for word in getattr(sections, table).named.keys() & set(words):
            raise FormulaError(f"{table}.{word}: results already use this name. Use another one.")


def is_name(word: str) -> bool:
    try:
        return parse(word).operation == "name" and word == word.strip() and word[0] not in "(+"
    except FormulaError:
        return False


class Resolver:
    """Gives the tree of a key. Its leaves are the dotted keys of plain numbers, and the names that vary."""

    def __init__(self, sections: Sections) -> None:
        self.sections = sections
        self.values = {key: value for key, value in sections.leaves() if isinstance(value, float | int)}
        self.texts = {key: value.text for key, value in self.values.items() if isinstance(value, Formula)}
        self.texts = {key: text for key, text in self.texts.items() if varies(self.values[key])}
        self.texts |= {f"constraints.{word}": str(text) for word, text in sections.constraints.named.items()}
        self.meanings = {standard_name(key): key for key in self.values}
        for table in ("parameters", "definitions"):
            self.meanings |= {standard_name(word): f"{table}.{word}" for word in getattr(sections, table).named}
        self._decisions = {standard_name(word): word for word in (*sections.decisions.named, *sections.random.named)}
        present = {"price": has_price(sections), "cycles": sections.horizon, "ending_stock": sections.leftover}
        self._everywhere = {*event_names(sections), *filter(present.get, present), *self._decisions.values()}
        self._totals = {*quantity_names(sections), "integral"}
        self._trees: dict[str, Node] = {}
        self._chain: list[str] = []

    def tree(self, key: str) -> Node:
        if key not in self.texts:
            return name(key)
        if key not in self._trees:
            if key in self._chain:
                circle = " → ".join([*self._chain[self._chain.index(key) :], key])
                raise FormulaError(f"{key}: is defined by itself: {circle}. Break the circle.")
            if len(self._chain) > LONGEST_CHAIN:  # the chain starts with the key that uses the definitions
                raise FormulaError(f"{self._chain[0]}: leads through more than {LONGEST_CHAIN} definitions, the limit.")
            self._chain.append(key)
            tree = self.expanded(key, self._written(key))
            self._chain.pop()
            if tree.size > MOST_NODES or tree.depth > DEEPEST:
                raise FormulaError(
                    f"{key}: with its definitions written out, it passes the limit of {MOST_NODES:,} terms "
                    f"or {DEEPEST} levels. Simplify it."
                )
            self._trees[key] = tree
        return self._trees[key]

    def sides(self, key: str) -> list[Node]:
        """The left and the right of a constraint."""
        return [self.expanded(key, side) for side in self._written(key).operands]

    def expanded(self, key: str, written: Node) -> Node:
        """A formula of that key with its definitions written out."""
        return substitute(written, {name(word): self._meaning(key, word) for word in _words(written)})

    def is_constant(self, tree: Node) -> bool:
        return tree.names <= self.values.keys()

    def _written(self, key: str) -> Node:
        is_relation = key not in self.values
        tree = parse(self.texts[key], is_relation)
        return Node("-", tree.operands) if is_relation else tree

    def _meaning(self, key: str, word: str) -> Node:
        if word in self.meanings:
            return self.tree(self.meanings[word])
        if word in self._decisions or word in RUNNING | self._everywhere | self._totals:
            return name(self._decisions.get(word, word))
        advice = f"It needs {_NEEDS[word]}." if word in _NEEDS else None
        raise unknown_name(key, self.texts[key], word, self._choices(key), self.meanings, advice)

    def _choices(self, key: str) -> list[str]:
        own = [word for word in self.meanings if "." not in word]
        return [*sorted(self.allowed(key) - {"integral"}), *own]

    def allowed(self, key: str) -> set[str]:
        """The names, other than those of numbers, on which a key may depend."""
        table, last = key.partition(".")[0], key.rpartition(".")[2]
        everywhere, law = self._everywhere, self.sections.rented.decay if self.sections.rented else None
        if table == "definitions":
            return everywhere | self._totals | RUNNING
        if table == "closed_forms":
            return everywhere | {"order_quantity"}
        if table in ("extra_costs", "revenues", "constraints", "credit") or key in (
            "rented.decay_cost",
            "leftover.salvage",
        ):
            return everywhere | self._totals
        if key in ("costs.holding", "rented.holding"):
            return everywhere | self._totals | {"t", "age", "stock"}
        if table == "costs":
            return everywhere | self._totals
        if key == "price.value":
            return (everywhere - {"price"}) | {"t", "age"}
        if table == "demand" and last not in ("ramp_end", "deviation", "freshest_first"):
            return everywhere | {"t", "age", "stock"}
        if last == "rate" and isinstance({"decay": self.sections.decay, "rented": law}.get(table), ConstantDecay):
            return everywhere | {"t", "age"}
        if table == "shortage":
            return everywhere | {"wait"}
        if table == "production":
            return everywhere | {"t", "age", "demand", "stock"}
        return everywhere if table in ("demand", "decay", "rented", *self.sections.free_supply) else set()

    def check(self, key: str) -> None:
        """Refuse a name that the key may not depend on, also where a definition brings it in."""
        self.tree(key)
        for word, wrong in self._misplaced(key, self._written(key), self.allowed(key)):
            place = place_of(self.texts[key], word)
            what = "cannot be used here" if word == wrong else f"depends on {wrong}, which cannot be used here"
            if not self.allowed(key):
                advice = "This key takes a number, or a formula of parameters and other plain numbers."
            elif wrong in _IN_AN_INTEGRAL and "integral" in self.allowed(key):
                advice = f"It changes over the cycle, so it needs integral(...). {_listed(self._choices(key))}"
            else:
                advice = _listed(self._choices(key))
            raise FormulaError(f"{key}: {place} {what}. {advice}")
        for node in subtrees(self.tree(key)):
            if node.operation == "integral" and any(end.names & RUNNING for end in node.operands[1:]):
                raise FormulaError(f"{key}: the ends of an integral cannot change over the cycle. Use fixed times.")

    def _misplaced(self, key: str, written: Node, allowed: set[str]) -> Iterator[tuple[str, str]]:
        if written.operation == "name":
            word = str(written.label)
            wrong = self._meaning(key, word).names - allowed - self.values.keys()
            yield from ((word, each) for each in sorted(wrong))
        elif written.operation == "integral":
            if "integral" not in allowed:
                yield "integral", "integral"
            allowed = allowed | _IN_AN_INTEGRAL
        for operand in written.operands:
            yield from self._misplaced(key, operand, allowed)

    def only_for_closed_forms(self) -> set[str]:
        """The formulas of `[closed_forms]`, with the parameters and definitions that only they need."""

        def needed_by(keys: Iterable[str]) -> set[str]:
            found, pending = set(), list(keys)
            while pending:
                if (key := pending.pop()) in self.texts and key not in found:
                    found.add(key)
                    pending += filter(None, map(self.meanings.get, _words(self._written(key))))
            return found

        forms = needed_by(key for key in self.texts if key.startswith("closed_forms."))
        return forms - needed_by(key for key in self.texts if key.partition(".")[0] not in WITHOUT_EFFECT)

    def definitions_with_one_value(self) -> list[str]:
        """Those that change neither over the cycle nor, on a calendar, from lot to lot. Results report them."""
        steady = self._everywhere | self._totals
        if self.sections.on_calendar:
            steady = self._everywhere - {*event_names(self.sections), *["price"] * ("price.value" in self.texts)}
        steady |= self.values.keys()
        return [word for word in self.sections.definitions.named if self.tree(f"definitions.{word}").names <= steady]

    def unused(self) -> list[str]:
        """The parameters, decisions and definitions that no formula names and no result reports."""
        texts = [value.text for value in self.values.values() if isinstance(value, Formula)]
        trees = [*map(parse, texts), *(self._written(key) for key in self.texts.keys() - self.values.keys())]
        used = {word for tree in trees for word in _words(tree)}
        used |= {standard_name(word) for word in self.definitions_with_one_value()}
        return [
            f"{table}.{word}"
            for table in ("parameters", "decisions", "definitions", "random")
            for word in getattr(self.sections, table).named
            if not {standard_name(word), standard_name(f"{table}.{word}")} & used
        ]


def unknown_name(
    key: str, text: str, word: str, choices: list[str], keys: Iterable[str], advice: str | None
) -> FormulaError:
    """The error for a `word` in a key's formula that is none of the `choices` or dotted `keys`."""
    if advice is None and word.startswith("["):
        advice = "A column of an item table can be named only in the base file of `perishopt plan`."
    elif advice is None:
        match = _nearest(word, [*choices, *keys])
        advice = f"Did you mean '{match}'?" if match else "Add it to [parameters]."
        advice += f" {_listed(choices)}"
    if standard_name(text.strip("() +")) == word:
        return FormulaError(f"{key}: {brief(word)} is not a number, and is not a known name. {advice}")
    return FormulaError(f"{key}: {place_of(text, word)} is not a known name. {advice}")


def _words(written: Node) -> list[str]:
    return [str(node.label) for node in subtrees(written) if node.operation == "name"]


def _nearest(word: str, names: list[str]) -> str | None:
    folded = {known.lower(): known for known in reversed(names)}
    return folded.get(nearest(word, folded, 0.7) or "")


def _listed(names: list[str]) -> str:
    shown = ", ".join(brief(word).strip("'") for word in names[:40]) + ", ..." * (len(names) > 40)
    return f"Allowed here: {shown + ', and ' if names else ''}dotted keys such as costs.purchase."
