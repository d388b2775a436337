"""Rules that span more than one key of an instance. Each message starts with its key."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Self

from perishopt.instances.calendars import check_calendar, check_clock
from perishopt.instances.equations import equations_of, fixed_breakpoints, numbers_of, skeleton
from perishopt.instances.equations.names import Resolver, check_own_names, event_names, has_formulas, has_price
from perishopt.instances.errors import suggest
from perishopt.instances.fields import LARGEST, SMALLEST, contents_of, varies
from perishopt.instances.formulas.tree import Node, constant_value
from perishopt.instances.laws import PriceDemand, TableDemand
from perishopt.instances.sections import Fix, Sections
from perishopt.instances.stocks import names as stock_names
from perishopt.instances.stocks.checks import check_described, check_sizes, check_stocks_and_phases

MOST_CASES, MOST_DECISIONS, MOST_FORMULAS = 2000, 20, 500


@dataclass(frozen=True)
class _Wording:
    """An instance's keys and the texts of its formulas. What follows from them holds whatever the numbers are."""

    key: tuple[object, ...]
    example: Sections = field(compare=False)

    @classmethod
    def of(cls, instance: Sections) -> Self:
        contents = contents_of(instance)
        texts = (formula.text for formula in contents.formulas.values())
        return cls((skeleton(instance), contents.skeleton["closed_forms"], *texts), instance)


def resolver_for(instance: Sections) -> Resolver:
    return stock_names.StockResolver(instance) if instance.has_phases else Resolver(instance)


def constant_formulas(instance: Sections) -> dict[str, float]:
    """Check the names in every formula, and give the value of each that has only one, by its text."""
    if not has_formulas(instance):
        return {}
    contents, constants = contents_of(instance), {}
    for key, tree in _constant_trees(_Wording.of(instance)).items():
        text = contents.formulas[key].text
        value = constant_value(tree, contents.numbers)
        if (
            not (value == 0 or SMALLEST <= abs(value) <= LARGEST)
            and key in resolver_for(instance).only_for_closed_forms()
        ):
            continue  # it stays without a value, which `compare` reports
        if not math.isfinite(value):
            raise ValueError(f'{key}: "{text[:80]}" is undefined or too large with these numbers. Correct it.')
        constants[text] = value
    return constants


@lru_cache(maxsize=256)
def _constant_trees(wording: _Wording) -> dict[str, Node]:
    check_sizes(wording.example)
    (stock_names.check_own_names if wording.example.has_phases else check_own_names)(wording.example)
    resolver = resolver_for(wording.example)
    if len(resolver.texts) > MOST_FORMULAS:
        raise ValueError(f"definitions: the file has more than {MOST_FORMULAS} formulas, the limit. Simplify it.")
    for key in resolver.texts:
        resolver.check(key)
    trees = {key: resolver.tree(key) for key in resolver.texts if key in resolver.values}
    return {key: tree for key, tree in trees.items() if resolver.is_constant(tree)}


def unused_names(instance: Sections) -> list[str]:
    """The parameters, decisions and definitions that no formula names."""
    return _unused_names(_Wording.of(instance)) if has_formulas(instance) else []


@lru_cache(maxsize=256)
def _unused_names(wording: _Wording) -> list[str]:
    return resolver_for(wording.example).unused()


def check_consistency(instance: Sections) -> None:
    if instance.has_phases:
        checks = [check_clock, _check_price_range, _check_horizon, _check_decisions, check_stocks_and_phases]
    else:
        checks = [check_clock, check_calendar, _check_price_range, _check_price, _check_demand, _check_supply]
        checks += [_check_production]
        checks += [_check_horizon, _check_leftover, _check_ordering, _check_decisions, _check_fixes]
        checks += [_check_closed_forms, _check_cases]
    for check in checks + [check_described] * bool(instance.random.named or instance.free_supply):
        check(instance)


def _given_price(instance: Sections) -> float | None:
    value = instance.price.value if instance.price else None
    return instance.fix.price if value is None else value


def _check_price_range(instance: Sections) -> None:
    price, fixed = instance.price, instance.fix.price
    value, low, high = (price.value, price.min, price.max) if price else (None, None, None)
    if value is not None and (low is not None or high is not None or fixed is not None):
        raise ValueError(
            "price.value: a given price leaves nothing for price.min, price.max or fix.price to do. "
            "Remove one or the other."
        )
    if low is not None and high is not None and low > high:
        raise ValueError(f"price.min: {low:g} is above price.max ({high:g}). Swap them.")
    if fixed is not None and not (low or 0) <= fixed <= (math.inf if high is None else high):
        raise ValueError(f"fix.price: {fixed:g} is outside price.min and price.max. Move it between them.")


def _check_price(instance: Sections) -> None:
    price, demand, fixed = instance.price, instance.demand, instance.fix.price
    value, low, high = (price.value, price.min, price.max) if price else (None, None, None)
    if instance.revenues.named and instance.objective != "profit":
        raise ValueError('revenues: count only toward a profit. Set objective = "profit".')
    if isinstance(demand, PriceDemand) and not (varies(demand.rate) or varies(demand.price_slope)):
        if demand.price_slope == 0 and value is None and fixed is None and high is None:
            raise ValueError("demand.price_slope: at 0, no price is too high. Set price.max or price.value.")
        for key, level in (("price.value", value), ("fix.price", fixed), ("price.min", low)):
            if level is not None and demand.price_slope * level >= demand.rate:
                limit = demand.rate / demand.price_slope
                raise ValueError(f"{key}: nothing sells at {level:g}. Use a price below {limit:g}.")
    elif value is None and fixed is None and high is None:
        needs = {
            "price": price is not None or isinstance(demand, PriceDemand),
            "credit": instance.credit is not None,
            "objective": instance.objective == "profit" and not instance.revenues.named,
        }
        for key in filter(needs.get, needs):
            raise ValueError(
                f"{key}: needs a selling price. Set price.value, or price.min and price.max to make it a decision."
            )


def _first_demand(instance: Sections) -> float:
    """Demand at the start of the cycle, at the highest price allowed."""
    price = _given_price(instance)
    if price is None:
        price = instance.price.max if instance.price and instance.price.max is not None else 1e30
    demand = instance.demand.at(0.0, price, math)
    return math.nan if isinstance(demand, Node) else float(demand)


def _check_demand(instance: Sections) -> None:
    demand = instance.demand
    if isinstance(demand, PriceDemand | TableDemand) or not _first_demand(instance) <= 0:  # a formula gives NaN
        return
    if demand.lasts_until == 0 or demand.ramp_end == 0 or demand.at(1.0, 0, math) == demand.at(2.0, 0, math) == 0:
        raise ValueError("demand.rate: demand starts at 0 and does not rise. Give it a rate above 0.")


def _check_supply(instance: Sections) -> None:
    for first, second in pairwise(instance.supply_tables):
        raise ValueError(f"{first}: cannot be combined with [{second}]. Remove one of the two.")


def _check_production(instance: Sections) -> None:
    production = instance.production
    if production is None:
        return
    if (production.multiple is None) == (production.rate is None):
        raise ValueError("production: give exactly one of `multiple` and `rate`.")
    if production.multiple is not None and production.multiple <= 1:
        raise ValueError(f"production.multiple: {production.multiple:g} is no faster than demand. Use a value above 1.")
    demand = _first_demand(instance)
    if production.rate is not None and production.rate <= demand:
        raise ValueError(f"production.rate: {production.rate:g} is no faster than demand. Use a rate above {demand:g}.")


def _check_horizon(instance: Sections) -> None:
    horizon = instance.horizon
    if horizon and abs(horizon.inflation * horizon.length) > 100:
        raise ValueError(
            f"horizon.inflation: prices would change by a factor of exp({horizon.inflation * horizon.length:g}). "
            "Give it as a rate per unit time, such as 0.05 for 5%."
        )


def _check_fixes(instance: Sections) -> None:
    needs = {
        "production_stop": "production",
        "production_restart": "production",
        "rented_empty": "rented",
        "cycles": "horizon",
        "ending_stock": "leftover",
    }
    for key, table in needs.items():
        if getattr(instance.fix, key) is not None and getattr(instance, table) is None:
            raise ValueError(f"fix.{key}: this decision exists only with [{table}]. Add it, or remove the key.")
    for key in ("production_stop", "stockout", "production_restart"):
        if getattr(instance.fix, key) == 0 and (instance.shortage is None or key == "production_restart"):
            raise ValueError(f"fix.{key}: at 0, the cycle has no length. Use a time above 0.")
    use = instance.rented.use if instance.rented else "own"
    if instance.fix.storage is not None and use not in ("best", instance.fix.storage):
        raise ValueError(f'fix.storage: only "{use}" is available here. Change it, or change [rented].')
    for name, value in instance.fix.named.items():
        decision = instance.decisions.named.get(name)
        if decision is None:
            names = [*Fix.model_fields, *instance.decisions.named]
            raise ValueError(f"fix.{name[:60]}: is not a known key. {suggest(name, names)}")
        decision.check_fixed(name, value)


def _check_leftover(instance: Sections) -> None:
    leftover = instance.leftover
    if leftover and leftover.fate == "kept" and leftover.salvage is not None:
        raise ValueError('leftover.salvage: kept stock is not sold off. Remove it, or set fate = "salvaged".')
    if leftover and leftover.fate == "salvaged" and leftover.salvage is None:
        raise ValueError("leftover.salvage: is missing. Add what a unit left over fetches, which may be 0.")


def _check_ordering(instance: Sections) -> None:
    ordering = instance.ordering
    if instance.demand.deviation is None and ordering and ordering.service is not None:
        raise ValueError("ordering.service: needs demand.deviation, the standard deviation of one time unit's demand.")
    if ordering and ordering.service is not None and instance.shortage:
        raise ValueError("ordering.service: a safety stock cannot be combined with [shortage]. Remove one of the two.")


def _check_decisions(instance: Sections) -> None:
    if len(instance.decisions.named) > MOST_DECISIONS:
        raise ValueError(f"decisions: there are more than {MOST_DECISIONS}, the limit. Make some of them parameters.")
    for name, decision in instance.decisions.named.items():
        if decision.min > decision.max:
            raise ValueError(f"decisions.{name}.min: {decision.min:g} is above max ({decision.max:g}). Swap them.")
        if decision.integer and math.ceil(decision.min) > decision.max:
            raise ValueError(f"decisions.{name}: no whole number lies between min and max. Widen them.")


def _check_closed_forms(instance: Sections) -> None:
    names = [*event_names(instance), "order_quantity", *instance.decisions.named]
    present = {"price": has_price(instance), "cycles": instance.horizon, "ending_stock": instance.leftover}
    names += filter(present.get, present)
    for title, form in instance.closed_forms.named.items():
        if "decisions" not in form.model_fields_set and form.objective is None:
            raise ValueError(f"closed_forms.{title}: states nothing. Add `decisions`, or an `objective` to optimise.")
        for name in form.decisions.named.keys() - set(names):
            raise ValueError(f"closed_forms.{title}.decisions.{name[:60]}: is not a decision. {suggest(name, names)}")


def _check_cases(instance: Sections) -> None:
    """Also brings out what is wrong with a condition."""
    if not (instance.constraints.named or any(map(varies, contents_of(instance).formulas.values()))):
        return
    numbers = numbers_of(instance)
    equations = equations_of(instance, numbers)
    if instance.on_calendar or instance.is_described:  # their cases are never listed
        return
    events = len(event_names(instance)) - (0 if instance.shortage else 2 if instance.production else 1)
    if instance.rented and (instance.fix.storage or instance.rented.use) in ("own", "rented"):
        events -= 1  # with one warehouse in use, rented_empty has no place of its own
    moving = len(equations.moving)
    breakpoints = len(fixed_breakpoints(equations, numbers)) + moving
    # Conditions on one amount, such as the tiers of a discount, give one case a tier.
    amounts = [condition.operands[0] for condition in equations.conditions]
    sides = math.prod(amounts.count(amount) + 1 for amount in set(amounts))
    orders = math.perm(breakpoints, moving)
    if (cases := math.comb(breakpoints + events, events) * orders * sides) > MOST_CASES:
        key = min(Resolver(instance).texts.keys() - Resolver(instance).only_for_closed_forms())
        raise ValueError(
            f"{key}: the conditions of this and the other formulas make {cases:,} cases, and the limit is "
            f"{MOST_CASES:,}. Use fewer of if, min, max and abs."
        )
