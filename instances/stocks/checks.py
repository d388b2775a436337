"""The rules of files with stocks and phases, and of random parameters. Each message starts with its key."""

import math
from collections.abc import Mapping

from perishopt.instances.errors import suggest
from perishopt.instances.formulas.tree import subtrees
from perishopt.instances.limits import Limits
from perishopt.instances.sections import SUPPLY_TABLES, Sections
from perishopt.instances.stocks import system_of
from perishopt.instances.stocks.description import System, drawn, in_words, label
from perishopt.instances.stocks.draws import FEWEST_NODES, MOST_SCENARIOS, is_continuous, scenario_count
from perishopt.instances.stocks.names import has_price
from perishopt.instances.stocks.structure import Structure

MOST_STOCKS, MOST_PHASES, MOST_RUNS, MOST_COUNTS = 12, 20, 120, 10_000
MOST_BLOCK_RUNS = 1200  # runs of all scenarios together
# What to write in place of each table of the built-in systems.
_INSTEAD = {
    "demand": 'Put it in the rates of each phase, as in rates = { shelf = "-100" }.',
    "decay": "Give it to a stock, as in stocks.shelf.decay = 0.1.",
    "shortage": 'Make the backlog a stock, with a phase in which it grows: rates = { owed = "100" }.',
    "production": 'Write a phase for the run, as in rates = { shelf = "P - D" }.',
    "rented": "Make each warehouse a stock of its own, as in stocks.rented = { holding = 4 }.",
    "credit": 'Write the interest in [extra_costs], as in charged = "0.1 * integral(shelf, M, cycle_length)".',
    "leftover": 'End the last phase at a level that is a decision, as in until = "shelf == left".',
    "ordering": 'Make the packs a decision with integer = true, as in set = { shelf = "12 * packs" }.',
    "closed_forms": "Give the formula's policy to `perishopt evaluate`.",
    "costs.purchase": 'Write it in [extra_costs], as in buying = "3 * lot".',
    "costs.holding": "Give it to a stock, as in stocks.shelf.holding = 2.",
    "costs.holding_slope": 'Give it to a stock, as in stocks.shelf.holding = "2 + 0.5*t".',
    "costs.decay": 'Write it in [extra_costs], as in spoilage = "4 * shelf.decayed".',
    "costs.backorder": "Make it the holding cost of the backlog, as in stocks.owed.holding = 5.",
    "costs.lost_sale": 'Write it in [extra_costs], as in lost = "8 * 0.3 * D * short.length".',
} | {
    f"limits.{word}": f"Write it in [constraints], as in {example}."
    for word in Limits.model_fields
    if (example := Limits.declared(word).for_stocks) is not None
}


def refuse_built_in_tables(data: Mapping[str, object]) -> None:
    """A file that has `[stocks]` or `[[phases]]` must have both, and none of the tables that they replace."""
    for key, example in (("stocks", "[stocks] with shelf = { holding = 2 }"), ("phases", "[[phases]] with a name")):
        if not data.get(key):
            raise ValueError(f"{key}: is missing or empty. A system needs both stocks and phases. Add {example}.")
    supplies = dict.fromkeys(SUPPLY_TABLES, "Write its stocks and phases out.")
    for key, advice in (supplies | _INSTEAD).items():
        table, _, part = key.partition(".")
        given = data.get(table)
        keys = given if isinstance(given, Mapping) else getattr(given, "model_fields_set", ())
        if part in keys if part else given is not None:
            raise ValueError(f"{key}: belongs to the built-in systems, not to a file with [stocks]. {advice}")


def check_sizes(sections: Sections) -> None:
    for table, most in (("stocks", MOST_STOCKS), ("phases", MOST_PHASES)):
        if len(getattr(sections, table).named) > most:
            raise ValueError(f"{table}: there are more than {most}, the limit. Merge some of them.")


def check_stocks_and_phases(sections: Sections) -> None:
    stocks = list(sections.stocks.named)
    for word, phase in sections.phases.named.items():
        for table in ("set", "rates"):
            for stock in (each for each in getattr(phase, table).named if each not in stocks):
                raise ValueError(f"phases.{word}.{table}.{stock[:60]}: is not in [stocks]. {suggest(stock, stocks)}")
    if sections.on_calendar:
        raise ValueError('horizon.clock: a file with [stocks] repeats one cycle. Use clock = "cycle".')
    if (sections.objective == "profit") != bool(sections.revenues.named):
        raise ValueError(
            'revenues: count only toward a profit. Set objective = "profit".'
            if sections.revenues.named
            else 'objective: a profit needs [revenues], such as sales = "5 * D * cycle_length". Add the table.'
        )
    price = sections.price
    if has_price(sections) and sections.fix.price is None and price and price.value is None and price.max is None:
        raise ValueError("price: needs price.value, or price.min and price.max to make it a decision.")
    _check_fixes(sections)
    check_system(system_of(sections))


def _check_fixes(sections: Sections) -> None:
    names = [*sections.decisions.named, "cycle_length", *["price"] * has_price(sections)]
    names += [*["cycles"] * bool(sections.horizon), *(f"{phase}.length" for phase in sections.phases.named)]
    names += [f"{stock}.opening" for stock in sections.stocks.named]
    for word, value in sections.fix.entries().items():
        if value is None:
            continue
        if word not in names or not isinstance(value, float | int):
            raise ValueError(f"fix.{word[:60]}: is not a decision of this system. {suggest(word, names)}")
        if declared := sections.decisions.named.get(word):
            declared.check_fixed(word, value)
        elif value < 0:
            raise ValueError(f"fix.{word}: must be 0 or more, not {value:g}.")


def check_described(sections: Sections) -> None:
    """What random parameters, and a built-in system that is no chain of events, cannot be combined with."""
    laws = sections.random.named
    key = next(iter(sections.free_supply), "random")
    tables = ("horizon", "discounting", "ordering", *["leftover"] * bool(sections.free_supply))
    for table in (table for table in tables if getattr(sections, table)):
        raise ValueError(f"{key}: cannot be combined with [{table}]. Remove one of the two.")
    if sections.closed_forms.named:
        raise ValueError(f"{key}: cannot be combined with [closed_forms]. Give their policies to `perishopt evaluate`.")
    if sections.leftover and (sections.shortage or sections.rented):
        raise ValueError(f"{key}: cannot be combined with [leftover] and a shortage or a second warehouse. Remove one.")
    if sections.rented and any(law and law.creates_stock for law in (sections.decay, sections.rented.decay)):
        raise ValueError("random: cannot be combined with two warehouses whose stock grows. Move the decay's onset.")
    if (count := scenario_count(laws, FEWEST_NODES + 1)) > MOST_SCENARIOS:
        raise ValueError(
            f"random: these laws need at least {count:,} scenarios, and the limit is {MOST_SCENARIOS}. "
            "Use fewer random parameters, or fewer values."
        )
    if not sections.has_phases:
        check_system(system_of(sections))


def check_system(system: System) -> None:
    """Refuse what is past the limits, and bring out what is wrong with a condition."""
    repeated = next((f"phases.{phase.name}.repeat" for phase in system.phases if phase.repeat), "phases")
    controls = [system.decisions[word] for word in system.counting]
    if math.prod(each.highest - each.lowest + 1 for each in controls) > MOST_COUNTS:
        raise ValueError(f"{repeated}: its decisions have more than {MOST_COUNTS:,} values, the limit. Narrow them.")
    most = [0.0] * len(system.phases)
    for chosen, counts in system.all_counts():
        for phase, count in zip(system.phases, counts, strict=True):
            if not (count >= 0 and count.is_integer()):
                where = "".join(f" at {word} = {value:g}" for word, value in chosen.items())
                raise ValueError(
                    f"phases.{phase.name}.repeat: is {count:g}{where}, but must be a whole number, 0 or more. "
                    "Change it, or the range of its decisions."
                )
        most = list(map(max, most, counts))
    if sum(most) > MOST_RUNS:
        raise ValueError(
            f"{repeated}: a cycle could have {sum(most):,.0f} runs, and the limit is {MOST_RUNS}. Lower it."
        )
    if sum(most) * scenario_count(system.laws, FEWEST_NODES + 1) > MOST_BLOCK_RUNS:
        raise ValueError(f"random: the scenarios have more than {MOST_BLOCK_RUNS:,} runs in all, the limit. Use fewer.")
    structure = Structure(system)
    if all((phase.length is not None and phase.length.label == 0) or not phase.runs[-1] for phase in structure.phases):
        raise ValueError("phases: all have length 0, so a cycle takes no time. Give one an `until`, or no `length`.")
    continuous = {label(drawn(word)) for word, law in system.laws.items() if is_continuous(law)}
    numbers = system.numbers.keys()
    for node in subtrees(*structure.cycle_conditions):
        if node.operation == "holds" and node.names & continuous and node.names - continuous <= numbers:
            raise ValueError(
                f"{min(node.names & continuous)}: the condition {in_words(node)} holds for only a part of its range, "
                "which a Gauss rule cannot follow. Give the law as `values` and `weights`."
            )
