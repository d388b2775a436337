"""What a study must know of an instance's decisions: their ranges, and which follow from which.

Together with `batches.py`, this is all that contour plots and approximate objectives know of supply systems.
"""

import math
from collections.abc import Collection
from itertools import pairwise, permutations

from perishopt.instances.data import data_of
from perishopt.instances.equations.names import Resolver, event_names
from perishopt.instances.equations.trees import Control
from perishopt.instances.formulas.tree import AGE, ZERO, Node, T, name, substitute
from perishopt.instances.schema import Instance, events
from perishopt.instances.stocks import system_of


def event_groups(instance: Instance) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names that settle how long the stock lasts, and those that settle the cycle's end, the most usual first."""
    names = event_names(instance)
    stockout = names.index("stockout")
    return names[stockout::-1], ("cycles", *names[:stockout:-1])


def next_supply(instance: Instance) -> str:
    """The event at which supply comes again after the stockout."""
    return event_groups(instance)[1][-1]


def decision_ranges(instance: Instance) -> dict[str, Control]:
    """Every decision of a repeating cycle by its name, with its bounds."""
    if instance.has_phases:
        system = system_of(instance)
        lengths = [*(f"{phase.name}.length" for phase in system.phases if phase.is_chosen), "cycle_length"]
        return {**system.decisions, **dict.fromkeys(lengths, Control(0.0, math.inf))}
    ranges = dict.fromkeys((*event_names(instance), "order_quantity"), Control(0.0, math.inf))
    ranges |= {"cycles": Control(1.0, math.inf, integer=True)} if instance.horizon else {}
    return ranges | {word: control for word, control in data_of(instance).controls.items() if word != "written_off"}


def linked_decisions(instance: Instance) -> list[tuple[str, ...]]:
    """Groups of decisions in which any one settles the others. The most usual one of each comes first."""
    ranges = decision_ranges(instance)
    if instance.has_phases:  # the cycle's length stands in for the last part of the policy that can change it
        own = [word for word in ranges if word != "cycle_length" and not (word == "cycles" and instance.horizon)]
        last = [word for word in own if not ranges[word].integer and ranges[word].lowest < ranges[word].highest][-1:]
        return [(word,) for word in own if word not in last] + [
            (*["cycles"] * bool(instance.horizon), *last, "cycle_length")
        ]
    of_the_stock, of_the_end = event_groups(instance)
    times = [of_the_stock, of_the_end] if instance.shortage else [(*of_the_end, *of_the_stock)]
    groups = [tuple(word for word in group if word in ranges) for group in times]
    return groups + [(word,) for word in ranges if word not in (*of_the_stock, *of_the_end, "order_quantity")]


def identities(instance: Instance) -> list[tuple[str, Node]]:
    """Each name that is exactly a formula of other decisions, with that formula. A pair is listed both ways."""
    ends = dict.fromkeys(["cycle_length", "stockout", next_supply(instance)])
    found = [] if instance.shortage else [(word, name(other)) for other, word in permutations(ends, 2)]
    if instance.horizon:
        found += [
            (word, name("horizon.length") / name(other)) for word, other in permutations(["cycle_length", "cycles"])
        ]
    if "price.value" in (resolver := Resolver(instance)).texts:
        found.append(("price", substitute(resolver.tree("price.value"), {T: ZERO, AGE: ZERO})))
    return found


def orderings(instance: Instance, names: Collection[str]) -> list[tuple[Node, Node]]:
    """Pairs of which the first may not exceed the second: the order of the named events, and the limits on times."""
    pairs = list(pairwise(word for word in events(instance) if word in names))
    limited = {"cycle_length": "cycle_length", "stockout": "shelf_life"}
    pairs += [(word, f"limits.{key}") for word, key in limited.items() if getattr(instance.limits, key) is not None]
    return [(name(lesser), name(greater)) for lesser, greater in pairs]
