"""Seeded random instances over every built-in law, system and limit."""

from math import log

from perishopt.instances.declarations import NUMBER
from perishopt.instances.generator.draws import Draws, Tables, rounded
from perishopt.instances.keys import unit_of
from perishopt.instances.limits import Limits
from perishopt.instances.schema import Instance, validate

_LIMITS_WITH_A_RANGE = ("capacity", "shelf_life", "cycle_length", "budget", "waste", "fill_rate")


def generate(number: int, seed: int = 0) -> Instance:
    """The instance with this number in the series that the seed names."""
    draw = Draws(number, seed)
    system = draw.one_of(("delivery", "delivery", "production", "rented"))
    tables: Tables = {"demand": _demand(draw), "costs": draw_costs(draw)}
    if draw.chance(0.9):
        tables["decay"] = draw_decay(draw)
    if draw.chance(0.7):
        tables["shortage"] = draw_shortage(draw)
    if system == "production":
        speed = draw.spread(1.3, 6)
        tables["production"] = {"multiple": speed} if draw.chance(0.6) else {"rate": speed * draw.rate}
    else:
        _add_finance(draw, tables)
    if system == "rented":
        tables["rented"] = draw_rented(draw)
    _add_price(draw, tables)
    if draw.chance(0.4):
        tables["limits"] = draw_limits(draw, tables)
    if "horizon" not in tables and draw.chance(0.08):
        tables["fix"] = {"cycle_length": draw.even(0.5, 1.5) * draw.time}
        if "objective" not in tables and draw.chance(0.5):
            tables["objective"] = "cost_per_cycle"
    name = f"random-{seed}-{number}"
    return validate({"name": name, "description": _describe(tables), **rounded(tables)}, name)


def _demand(draw: Draws) -> Tables:
    kind = draw.one_of(("constant", "linear", "quadratic", "exponential", "price"))
    law: Tables = {"kind": kind, "rate": draw.rate}
    if kind in ("linear", "quadratic"):
        law["slope"] = draw.even(-0.4, 1.5) * draw.rate / draw.time
    if kind == "quadratic":
        law["curvature"] = draw.even(-0.2, 0.8) * draw.rate / draw.time**2
    if kind == "exponential":
        law["growth"] = draw.even(-0.25, 1.5) / draw.time
    if kind == "price":
        law["price_slope"] = draw.rate / (draw.spread(15, 60) * draw.unit_cost)
    elif kind != "constant" and draw.chance(0.55):
        law["ramp_end"] = draw.spread(0.1, 1.6) * draw.time
    return law


def draw_decay(draw: Draws) -> Tables:
    kind = draw.one_of(("constant", "weibull", "weibull", "log_gamma", "weibull_density"))
    strength = draw.spread(0.01, 1.5)
    law: Tables = {"kind": kind}
    if kind == "constant":
        law["rate"] = strength / draw.time
    elif kind == "log_gamma":
        law |= {"scale": strength / 2, "shape": draw.spread(0.2, 2) / draw.time}
    else:
        shape = draw.one_of((1, 2, 3)) if draw.chance(0.4) else round(draw.spread(0.3, 4), 2)
        law |= {"scale": strength / draw.time**shape, "shape": shape}
    if kind == "weibull" and draw.chance(0.5):
        law["location"] = draw.even(-0.3, 1.0) * draw.time
    elif draw.chance(0.3):
        law["onset"] = draw.spread(0.05, 1.2) * draw.time
    return law


def draw_shortage(draw: Draws) -> Tables:
    kind = draw.one_of(("full", "constant", "reciprocal", "exponential"))
    if kind == "full":
        return {"kind": kind}
    if kind == "constant":
        return {"kind": kind, "fraction": draw.even(0.3, 1)}
    return {"kind": kind, "impatience": draw.spread(0.05, 5) / draw.time}


def draw_costs(draw: Draws) -> Tables:
    holding = draw.unit_cost / draw.time
    purchase = draw.spread(0.3, 5) * draw.unit_cost if draw.chance(0.7) else 0.0
    return {
        "order": draw.spread(0.15, 1.5) * draw.unit_cost * draw.quantity,
        "purchase": purchase,
        "holding": holding,
        "holding_slope": draw.spread(0.1, 2) * holding / draw.time if draw.chance(0.25) else 0.0,
        "decay": draw.spread(0.2, 5) * draw.unit_cost if draw.chance(0.7) else 0.0,
        "backorder": draw.spread(0.5, 10) * holding,
        "lost_sale": purchase + draw.spread(0.8, 10) * draw.unit_cost,
    }


def draw_rented(draw: Draws) -> Tables:
    rented: Tables = {
        "own_capacity": draw.spread(0.15, 2) * draw.quantity,
        "holding": draw.spread(0.7, 3) * draw.unit_cost / draw.time,
        "use": draw.one_of(("best",) * 7 + ("own", "rented", "both")),
    }
    if draw.chance(0.7):
        rented["decay"] = draw_decay(draw)
    if draw.chance(0.5):
        rented["decay_cost"] = draw.spread(0.2, 5) * draw.unit_cost
    return rented


def _add_finance(draw: Draws, tables: Tables) -> None:
    if draw.chance(0.3):
        tables["credit"] = {
            "period": draw.spread(0.1, 2) * draw.time,
            "interest_charged": draw.spread(0.02, 0.4) / draw.time,
            "interest_earned": draw.spread(0.005, 0.1) / draw.time,
        }
    if draw.chance(0.2):
        length = draw.spread(2, 40) * draw.time
        tables["horizon"] = {"length": length, "inflation": draw.even(-log(1.5), log(2)) / length}


def _add_price(draw: Draws, tables: Tables) -> None:
    demand = tables["demand"]
    if demand["kind"] == "price":
        tables["objective"] = "profit"
        no_sales = demand["rate"] / demand["price_slope"]
        form = draw.one_of(("free", "free", "range", "value"))
        if form == "range":
            tables["price"] = {"min": draw.even(0.2, 0.55) * no_sales, "max": draw.even(0.56, 0.9) * no_sales}
        elif form == "value":
            tables["price"] = {"value": draw.even(0.4, 0.7) * no_sales}
        return
    for_profit = draw.chance(0.1)
    if for_profit:
        tables["objective"] = "profit"
    if for_profit or "credit" in tables:
        tables["price"] = {"value": tables["costs"]["purchase"] + draw.spread(2, 8) * draw.unit_cost}


def draw_limits(draw: Draws, tables: Tables) -> Tables:
    """A limit without a range of its own here is drawn near the usual size of its unit."""
    levels = {
        "capacity": draw.spread(0.25, 1.5) * draw.quantity,
        "shelf_life": draw.spread(0.3, 1.2) * draw.time,
        "cycle_length": draw.spread(0.4, 1.5) * draw.time,
    }
    if tables["costs"]["purchase"]:
        levels["budget"] = draw.spread(0.4, 1.8) * draw.quantity * tables["costs"]["purchase"]
    if "decay" in tables:
        levels["waste"] = draw.spread(0.003, 0.15)
    if "shortage" in tables:
        levels["fill_rate"] = draw.even(0.7, 0.995)
    for word in (word for word in Limits.model_fields if word not in _LIMITS_WITH_A_RANGE):
        unit = unit_of(f"limits.{word}") or NUMBER
        levels[word] = draw.spread(0.2, 1.0) * draw.size_of(unit)
    chosen = {draw.one_of(list(levels)) for _ in range(draw.one_of((1, 1, 2, 3)))}
    return {key: level for key, level in levels.items() if key in chosen}


def _describe(tables: Tables) -> str:
    features = [f"{tables[law]['kind']} {law}" for law in ("demand", "decay", "shortage") if law in tables]
    features += ["ramp"] if "ramp_end" in tables["demand"] else []
    features += [table for table in ("production", "rented", "credit", "horizon", "fix") if table in tables]
    features += [tables["objective"]] if "objective" in tables else []
    features += [f"{limit} limit" for limit in tables.get("limits", ())]
    return ", ".join(features)
