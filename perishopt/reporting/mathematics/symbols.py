"""The symbols of the literature, by the name or key that each stands for. "model." and "cost." mark our own."""

from collections.abc import Collection, Iterable, Sequence

from perishopt.instances.formulas.latex import escaped, symbol_of
from perishopt.instances.formulas.tree import Node

# name: (symbol, meaning)
SYMBOLS = {
    "t": ("t", "time"),
    "age": ("a", "age of the lot"),
    "model.lot": ("i", "lot number"),
    "model.delivery": ("d_{i}", "delivery of a lot"),
    "model.lot_stockout": ("s_{i}", "stockout of a lot"),
    "model.earlier_stockout": ("s_{i - 1}", "stockout of the lot before"),
    "model.last_stockout": ("s_{n}", "last stockout"),
    "wait": ("w", "wait until the next supply"),
    "production_stop": ("t_p", "production stop"),
    "rented_empty": ("t_r", "rented empty"),
    "stockout": ("t_s", "stockout"),
    "production_restart": ("t_q", "production restart"),
    "cycle_length": ("T", "cycle length"),
    "cycles": ("n", "cycles"),
    "price": ("p", "price"),
    "ending_stock": ("E", "ending stock"),
    "order_quantity": ("Q", "order quantity"),
    "stock": ("I", "stock"),
    "model.own_stock": ("I_o", "own stock"),
    "model.rented_stock": ("I_r", "rented stock"),
    "backlog": ("B", "backlog"),
    "demand": ("D", "demand"),
    "sales": ("S", "sales from stock"),
    "model.own_hazard": ("theta", "hazard"),
    "model.rented_hazard": ("theta_r", "rented hazard"),
    "model.share": ("b", "share who wait"),
    "model.output": ("P", "production rate"),
    "model.objective": ("Z", "objective"),
    "model.cost": ("C", "cost of a cycle"),
    "model.revenue": ("R", "revenue of a cycle"),
    "model.cycle": ("j", "cycle number"),
    "model.packs": ("k", "whole number of packs"),
    "model.steps": ("m", "whole number of steps"),
    "model.quantile": ("z", "normal quantile of the service level"),
    "costs.order": ("K", "order cost"),
    "costs.purchase": ("c", "purchase cost"),
    "costs.holding": ("h", "holding cost"),
    "costs.holding_slope": ("h_1", "holding slope"),
    "costs.decay": ("c_d", "decay cost"),
    "costs.backorder": ("c_b", "backorder cost"),
    "costs.lost_sale": ("c_l", "lost sale cost"),
    "rented.own_capacity": ("W", "own capacity"),
    "rented.holding": ("h_r", "rented holding cost"),
    "rented.decay_cost": ("c_r", "rented decay cost"),
    "credit.period": ("M", "credit period"),
    "credit.interest_charged": ("i_c", "interest charged"),
    "credit.interest_earned": ("i_e", "interest earned"),
    "horizon.length": ("H", "horizon"),
    "horizon.inflation": ("f", "inflation"),
    "discounting.rate": ("r", "discount rate"),
    "leftover.salvage": ("s", "salvage value"),
    "ordering.lead_time": ("L", "lead time"),
    "demand.deviation": ("sigma", "deviation of demand"),
}
_OWN_TABLES = ("parameters.", "definitions.", "stocks.", "random.")
_CLOCKS = ("t", "wait")  # derivatives, integrals and arguments are printed with these


def meaning_of(word: str) -> str:
    if word.startswith("cost."):
        return word.removeprefix("cost.").replace("_", " ")
    if word.startswith(_OWN_TABLES):
        return word.partition(".")[0].removesuffix("s")
    return SYMBOLS[word][1] if word in SYMBOLS else word.replace(".", " ").replace("_", " ")


def own_name(word: str) -> str | None:
    """What the user calls a parameter or a definition; None for any other word."""
    return word.partition(".")[2] if word.startswith(_OWN_TABLES) else None


def synonyms(equations: Iterable[Node], decisions: Collection[str]) -> dict[str, Node]:
    """For each of our words, the first equation that only gives it a name of the user's, as `T = cycle_length` does."""
    found: dict[str, Node] = {}
    for equation in equations:
        words = [str(side.label) for side in equation.operands if side.operation == "name"]
        ours = [word for word in words if not own_name(word) and word not in decisions]
        if len(words) == 2 and len(ours) == 1 and ours[0] not in _CLOCKS:
            found.setdefault(ours[0], equation)
    return found


def symbols_for(words: Sequence[str]) -> dict[str, str]:
    """A different symbol for each name. The user's own come first, and one of the literature gives way to words."""
    symbols: dict[str, str] = {}
    costs = [word for word in words if word.startswith("cost.")]
    for word in sorted(set(words), key=lambda word: (word != "t", word in SYMBOLS or word in costs, word)):
        if word in costs:
            symbol = f"C_{{{costs.index(word) + 1}}}"
        elif word in SYMBOLS:
            symbol = SYMBOLS[word][0] if "{" in SYMBOLS[word][0] else symbol_of(SYMBOLS[word][0])
        else:
            symbol = symbol_of(own_name(word) or word)
        symbols[word] = (
            rf"\text{{{escaped(own_name(word) or meaning_of(word))}}}" if symbol in symbols.values() else symbol
        )
    return symbols
