"""An instance as dotted keys in its simplest spelling, without the keys that cannot affect its optimum."""

import math
from typing import cast

from perishopt.instances.equations.names import WITHOUT_EFFECT, Resolver
from perishopt.instances.fields import Table, varies
from perishopt.instances.laws import DecayLaw, ShortageLaw
from perishopt.instances.schema import Instance, price_range, rented_decay_cost

Term = float | str

_TRENDS = {"constant": (), "linear": ("slope",), "quadratic": ("slope", "curvature"), "exponential": ("growth",)}


def beyond_numbers(instance: Instance) -> list[str]:
    """What no built-in form models: formulas without a single value, own decisions and constraints, a calendar."""
    keys = [key for key, value in instance.leaves() if varies(value) and key.partition(".")[0] not in WITHOUT_EFFECT]
    resolver = Resolver(instance)
    causes = {key: sorted(resolver.tree(key).names - resolver.values.keys()) for key in keys}
    tables = [f"[{name}]" for name in ("decisions", "constraints") if getattr(instance, name).named]
    tables += ['horizon.clock = "calendar"'] * instance.on_calendar
    return [f"{key} as a formula of {' and '.join(names)}" for key, names in causes.items()] + tables


def terms(instance: Instance) -> dict[str, Term]:
    """The canonical keys: a decay rate of 0 is no decay, and a backorder cost without shortages is no cost.

    The instance must have nothing that `beyond_numbers` lists.
    """
    tables = {name: _keys(table) for name, table in instance if isinstance(table, Table) and name not in WITHOUT_EFFECT}
    if (per_cycle := instance.costs.order + sum(instance.extra_costs.named.values())) >= 0:
        tables["costs"]["order"], tables["extra_costs"] = per_cycle, {}
    tables["discounting"] = {key: rate for key, rate in tables.get("discounting", {}).items() if rate}
    tables["horizon"] = _without(tables.get("horizon", {}), "clock", "start")
    tables["ordering"] = _without(tables.get("ordering", {}), "lead_time")
    tables["demand"] = _demand(instance)
    tables["decay"] = _decay(instance.decay)
    tables["shortage"] = _shortage(instance.shortage)
    tables["price"] = _price(instance, tables["demand"]["kind"] == "price")
    # The price range and the choice of warehouses already hold these two.
    tables["fix"] = _without(tables["fix"], "price", "storage")
    if instance.rented:
        tables["rented"] |= {"decay_cost": rented_decay_cost(instance)}
        tables["rented.decay"] = _decay(instance.rented.decay)
    backlog = tables["shortage"].get("kind")
    arises = {"decay": tables["decay"], "backorder": backlog, "lost_sale": backlog not in (None, "full")}
    tables["costs"] = {name: cost for name, cost in tables["costs"].items() if cost and arises.get(name, True)}
    found = {f"{name}.{key}": level for name, table in tables.items() for key, level in table.items()}
    return _without(_keys(instance), "name", "description") | found


def _keys(table: Table) -> dict[str, Term]:
    return {key: level for key, level in table if level is not None and not isinstance(level, Table)}


def _without(table: dict[str, Term], *keys: str) -> dict[str, Term]:
    return {key: level for key, level in table.items() if key not in keys}


def _demand(instance: Instance) -> dict[str, Term]:
    law, keys = instance.demand, _without(_keys(instance.demand), "deviation")
    low, high = price_range(instance) or (0.0, 0.0)
    if law.kind == "price":
        steady = low == high and instance.horizon is None
    else:
        steady = law.kind in _TRENDS and (law.ramp_end == 0 or not any(keys[key] for key in _TRENDS[law.kind]))
    if steady:
        return {"kind": "constant", "rate": cast(float, law.at(0.0, low, math))}
    if law.kind == "quadratic" and not keys["curvature"]:
        keys = _without(keys, "curvature") | {"kind": "linear"}
    return keys if keys.get("rate") else _without(keys, "rate")


def _decay(law: DecayLaw | None) -> dict[str, Term]:
    if law is None or not law.active:
        return {}
    keys = _keys(law) | {"onset": law.starts_at}
    if law.kind == "weibull" and keys["shape"] == 1:
        keys = {"kind": "constant", "rate": keys["scale"], "onset": law.starts_at}
    return _without(keys, *(key for key in ("onset", "location") if not keys.get(key)))


def _shortage(law: ShortageLaw | None) -> dict[str, Term]:
    keys = _keys(law) if law else {}
    everyone_waits = (
        {"kind": "constant", "fraction": 1},
        {"kind": "reciprocal", "impatience": 0},
        {"kind": "exponential", "impatience": 0},
    )
    return {"kind": "full"} if keys in everyone_waits else keys


def _price(instance: Instance, sets_demand: bool) -> dict[str, Term]:
    prices = price_range(instance)
    matters = instance.objective == "profit" or instance.credit or sets_demand
    return {"min": prices[0], "max": prices[1]} if prices and matters else {}
