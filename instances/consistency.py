"""Rules that span more than one key of an instance. Each message starts with its key."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from perishopt.instances.laws import PriceDemand

if TYPE_CHECKING:
    from perishopt.instances.schema import Instance


def check_consistency(instance: Instance) -> None:
    for check in (_check_price, _check_demand, _check_production, _check_horizon, _check_fixes):
        check(instance)


def _given_price(instance: Instance) -> float | None:
    value = instance.price.value if instance.price else None
    return instance.fix.price if value is None else value


def _check_price(instance: Instance) -> None:
    price, demand, fixed = instance.price, instance.demand, instance.fix.price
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
    if isinstance(demand, PriceDemand):
        if demand.price_slope == 0 and value is None and fixed is None and high is None:
            raise ValueError("demand.price_slope: at 0, no price is too high. Set price.max or price.value.")
        for key, level in (("price.value", value), ("fix.price", fixed), ("price.min", low)):
            if level is not None and demand.price_slope * level >= demand.rate:
                limit = demand.rate / demand.price_slope
                raise ValueError(f"{key}: nothing sells at {level:g}. Use a price below {limit:g}.")
    elif value is None:
        needs = {
            "price": price is not None or fixed is not None,
            "credit": instance.credit is not None,
            "objective": instance.objective == "profit",
        }
        for key in filter(needs.get, needs):
            raise ValueError(
                f'{key}: needs a selling price. Set price.value, or use demand.kind = "price" '
                "to make the price a decision."
            )


def _first_demand(instance: Instance) -> float:
    """Demand at the start of the cycle, at the highest price allowed."""
    price = _given_price(instance)
    if price is None:
        price = instance.price.max if instance.price and instance.price.max is not None else 1e30
    return float(instance.demand.at(0.0, price, math))


def _check_demand(instance: Instance) -> None:
    demand = instance.demand
    if isinstance(demand, PriceDemand) or _first_demand(instance) > 0:
        return
    if demand.lasts_until == 0 or demand.ramp_end == 0 or demand.at(1.0, 0, math) == demand.at(2.0, 0, math) == 0:
        raise ValueError("demand.rate: demand starts at 0 and does not rise. Give it a rate above 0.")


def _check_production(instance: Instance) -> None:
    production = instance.production
    if production is None:
        return
    for table in ("rented", "credit", "horizon"):
        if getattr(instance, table) is not None:
            raise ValueError(f"production: cannot be combined with [{table}]. Remove one of the two.")
    if (production.multiple is None) == (production.rate is None):
        raise ValueError("production: give exactly one of `multiple` and `rate`.")
    if production.multiple is not None and production.multiple <= 1:
        raise ValueError(f"production.multiple: {production.multiple:g} is no faster than demand. Use a value above 1.")
    demand = _first_demand(instance)
    if production.rate is not None and production.rate <= demand:
        raise ValueError(f"production.rate: {production.rate:g} is no faster than demand. Use a rate above {demand:g}.")


def _check_horizon(instance: Instance) -> None:
    horizon = instance.horizon
    if horizon and abs(horizon.inflation * horizon.length) > 100:
        raise ValueError(
            f"horizon.inflation: prices would change by a factor of exp({horizon.inflation * horizon.length:g}). "
            "Give it as a rate per unit time, such as 0.05 for 5%."
        )


def _check_fixes(instance: Instance) -> None:
    needs = {
        "production_stop": "production",
        "production_restart": "production",
        "rented_empty": "rented",
        "cycles": "horizon",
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
