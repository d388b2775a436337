"""The numbers that the names in an instance's trees stand for, and the ranges of the names that vary."""

import math
from collections.abc import Mapping
from statistics import NormalDist

from perishopt.instances.equations.names import event_names, has_price, quantity_names
from perishopt.instances.equations.trees import Equations
from perishopt.instances.fields import contents_of, varies
from perishopt.instances.formulas.algebra import Interval
from perishopt.instances.formulas.text import text_of
from perishopt.instances.formulas.tree import (
    RUNNING,
    constant_value,
)
from perishopt.instances.laws import DecayLaw, PriceDemand
from perishopt.instances.sections import Price, Sections


def decay_laws(sections: Sections) -> dict[str, DecayLaw]:
    """The law of each warehouse that has one."""
    laws = {"own": sections.decay, "rented": sections.rented.decay if sections.rented else None}
    return {warehouse: law for warehouse, law in laws.items() if law is not None}


def decay_key(warehouse: str) -> str:
    return "decay" if warehouse == "own" else "rented.decay"


def numbers_of(sections: Sections) -> dict[str, float]:
    """The value of every leaf of the trees that is a number."""
    found = dict(contents_of(sections).numbers)
    for warehouse, law in decay_laws(sections).items():
        if not math.isnan(start := law.starts_at):
            found[f"{decay_key(warehouse)}.starts_at"] = float(start)
    if sections.ordering and sections.ordering.service is not None and not varies(sections.ordering.service):
        found["ordering.z"] = NormalDist().inv_cdf(sections.ordering.service)
    if horizon := sections.horizon:
        growth = (horizon.inflation - found.get("discounting.rate", 0.0)) * horizon.length
        found["horizon.weighted_length"] = horizon.length * _mean_growth(growth)
    return found


def _mean_growth(exponent: float) -> float:
    """The mean of exp(exponent·s) for s from 0 to 1."""
    return math.expm1(min(exponent, 700.0)) / exponent if exponent else 1.0


def fixed_breakpoints(equations: Equations, numbers: Mapping[str, float]) -> dict[float, str]:
    """The times after 0 at which a law changes whatever is decided, in order, each with its name."""
    named: dict[float, list[str]] = {}
    for tree, words in equations.breakpoints.items():
        if tree not in equations.moving and (time := constant_value(tree, numbers)) > 0:
            named.setdefault(time, []).append(words or (text_of(tree) if tree.names else f"time {time:g}"))
    return {time: " and ".join(named[time]) for time in sorted(named)}


def ranges_of(sections: Sections, numbers: dict[str, float]) -> dict[str, Interval]:
    """What is known of every name before anything is solved."""
    open_ended = (*RUNNING, *event_names(sections), *quantity_names(sections), "ending_stock", "since_onset")
    ranges = dict.fromkeys(open_ended, (0.0, math.inf)) | {key: (value, value) for key, value in numbers.items()}
    ranges |= {word: (decision.min, decision.max) for word, decision in sections.decisions.named.items()}
    ranges |= {word: law.ends for word, law in sections.random.named.items()}
    prices = (numbers.get("price.min", 0.0), numbers.get("price.max", math.inf))
    return ranges | {"price": ranges.get("price.value", prices), "cycles": (1.0, math.inf), "fill_rate": (0.0, 1.0)}


def price_range(sections: Sections) -> tuple[float, float] | None:
    """The lowest and highest price, which are equal if it is given. None without a price, or if it is a formula."""
    if not has_price(sections):
        return None
    price, demand = sections.price or Price.model_construct(), sections.demand
    if varies(price.value):
        return None
    for value in (price.value, sections.fix.price):
        if value is not None:
            return float(value), float(value)
    no_sales = demand.rate / demand.price_slope if isinstance(demand, PriceDemand) and demand.price_slope else math.inf
    return price.min or 0.0, min(math.inf if price.max is None else price.max, no_sales)  # `min` passes over a NaN here
