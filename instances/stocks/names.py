"""The names that the formulas of a file of stocks and phases may use, and where each is allowed."""

from collections.abc import Iterator

from perishopt.instances.equations.names import Resolver, is_name, unknown_name
from perishopt.instances.formulas.parser import FUNCTIONS, FormulaError, standard_name
from perishopt.instances.formulas.tree import AGE, RUNNING, WAIT, Node, T, apply, name, subtrees
from perishopt.instances.sections import Sections
from perishopt.instances.stocks.description import CYCLE_LENGTH, decision, dotted, drawn, in_words, label, level

PRICE = name("price")
OF_A_PHASE, OF_A_STOCK = ("start", "end", "length"), ("opening", "decayed", "peak")
_RESERVED = ("t", "cycle_length", *FUNCTIONS)
_NAMING = ("parameters", "decisions", "definitions", "random", "stocks")
_SUMS = ("extra_costs", "revenues", "costs")


def has_price(sections: Sections) -> bool:
    """Whether there is a built-in price. The user's own `price` wins over it."""
    own = any("price" in getattr(sections, table).named for table in _NAMING)
    return sections.price is not None or (sections.fix.price is not None and not own)


def check_own_names(sections: Sections) -> None:
    """Each name that the user gives must be one that a formula can use, and mean one thing."""
    taken = {"price": "price"} if sections.price else {}
    taken |= {"cycles": "horizon"} if sections.horizon else {}
    for table in (*_NAMING, "phases"):
        for word in getattr(sections, table).named:
            key, standard = f"{table}.{word[:60]}", standard_name(word)
            if not is_name(word) or "." in word or "[" in word:
                raise FormulaError(f"{key}: is not a name. Use letters, digits and _, and start with a letter.")
            if table != "phases" and (standard in _RESERVED or (table == "stocks" and standard in OF_A_PHASE)):
                raise FormulaError(f"{key}: '{word}' has a meaning of its own. Use another name.")
            if taken.setdefault(f"{standard}." if table == "phases" else standard, key) != key:
                raise FormulaError(f"{key}: {taken.get(standard, 'another phase')} has the same name. Rename one.")
    seen = {key for key, _ in sections.leaves()}
    for owner, part in _dotted_names(sections):
        if f"{owner}.{part}" in seen or owner in ("decisions", "random"):
            table = "phases" if owner in sections.phases.named else "stocks"
            raise FormulaError(f"{table}.{owner}: {owner}.{part} would mean two things. Use another name.")
        seen.add(f"{owner}.{part}")
    for word in sections.extra_costs.named:
        if word == "order" or word.startswith("holding."):
            raise FormulaError(f"extra_costs.{word[:60]}: results already use this name. Use another one.")
    if "cycle_length" in sections.constraints.named:
        raise FormulaError("constraints.cycle_length: results already use this name. Use another one.")


def _dotted_names(sections: Sections) -> Iterator[tuple[str, str]]:
    stocks = list(sections.stocks.named)
    yield from ((phase, part) for phase in sections.phases.named for part in (*OF_A_PHASE, *stocks))
    yield from ((stock, part) for stock in stocks for part in OF_A_STOCK)


class StockResolver(Resolver):
    """Gives the tree of a key, in the names of `description`."""

    def __init__(self, sections: Sections) -> None:
        super().__init__(sections)
        phases = sections.phases.named
        self.texts |= {f"phases.{word}.until": str(phase.until) for word, phase in phases.items() if phase.until}
        names = {"t": T, "elapsed": AGE, "remaining": WAIT, "cycle_length": CYCLE_LENGTH}
        names |= {"price": PRICE} if has_price(sections) else {}
        names |= {"cycles": decision("cycles")} if sections.horizon else {}
        names |= {word: decision(word) for word in sections.decisions.named}
        names |= {word: drawn(word) for word in sections.random.named}
        names |= {word: level(word) for word in sections.stocks.named}
        names |= {f"{owner}.{part}": dotted(owner, part) for owner, part in _dotted_names(sections)}
        self._names = {standard_name(word): node for word, node in names.items()}

    def _expanded(self, key: str, written: Node) -> Node:
        if written.operation == "name":
            return self._meaning(key, label(written))
        operands = tuple(self._expanded(key, operand) for operand in written.operands)
        if written.operation == "integral":
            return Node("integral", operands)
        return apply(written.operation, *operands) if operands else written

    def _meaning(self, key: str, word: str) -> Node:
        if word in self.meanings:
            return self.tree(self.meanings[word])
        if word in self._names:
            return self._names[word]
        own = [known for known in self.meanings if "." not in known]
        plain = sorted(self._names, key=lambda known: "." in known)
        advice = {"price": "It needs a [price] table.", "cycles": "It needs [horizon]."}.get(word)
        raise unknown_name(key, self.texts[key], word, [*own, *plain], self.meanings, advice)

    def definitions_with_one_value(self) -> list[str]:
        return [
            word for word in self.sections.definitions.named if not self.tree(f"definitions.{word}").names & RUNNING
        ]

    def check(self, key: str) -> None:
        tree = self.tree(key)
        leaves = (node for node in subtrees(tree) if node.operation == "name" and node.label in tree.names)
        for node in [*leaves, *[name("integral")] * ("integral" in tree.names)]:
            if node.label not in self.values and (advice := self._objection(key, node)):
                raise FormulaError(f"{key}: depends on {in_words(node)}, which cannot be used here. {advice}")
        for node in subtrees(tree):
            if node.operation == "integral" and any(end.names & RUNNING for end in node.operands[1:]):
                raise FormulaError(f"{key}: the ends of an integral cannot change over the cycle. Use fixed times.")

    def _objection(self, key: str, node: Node) -> str | None:
        """Why a key cannot depend on a name that has no single number, if it cannot."""
        table, *path = key.split(".")
        changes = bool(node.names & RUNNING)
        if table in ("definitions", "constraints"):
            return None
        if table in _SUMS:
            advice = "It changes over the cycle, so it needs integral(...), or a level such as PHASE.STOCK."
            return advice if changes else None
        if key == "price.value":
            return "Use t, decisions and parameters." if node is PRICE or (changes and node is not T) else None
        if table == "stocks":
            is_fixed = len(path) > 2 and path[2] != "rate"
            return "Write the hazard as one formula instead." if changes and is_fixed else None
        if table == "phases" and path[1] == "repeat":
            whole = [decision(word) for word, each in self.sections.decisions.named.items() if each.integer]
            return None if node in whole else "Use parameters, and decisions with integer = true."
        if table == "phases":
            return "It is known only within the phase." if node is WAIT and path[1] != "rates" else None
        return "This key takes a number, or a formula of parameters and other plain numbers."
