"""A plan of many items that share cold rooms, a budget, a receiving dock, and caps on waste and on lost sales.

Each item has constant demand and decay, and reciprocal backlogging. Its decisions are the lengths of the time with
stock and of the time without.
"""

from collections import defaultdict
from random import Random

import pyomo.core as pyo

from perishopt.benchmarking.problem_set.models.parts import Parameters, between
from perishopt.benchmarking.problem_set.recipe import Recipe
from perishopt.instances.files.loading import load
from perishopt.instances.schema import Instance
from perishopt.solvers.types import Expression

VARIANTS = ("one room", "a room for 25 items", "a room for 5 items")
_ITEMS_IN_A_ROOM = dict(zip(VARIANTS, (10**6, 25, 5), strict=True))
_USUAL_TIME, _SHORTEST, _LONGEST = 0.2, 0.005, 1.5


def draw(draws: Random, count: int, variant: str) -> Recipe:
    items = []
    for _ in range(count):
        purchase, demand = between(draws, 2, 20), between(draws, 200, 5000)
        item = {"demand": demand, "hazard": between(draws, 0.2, 2), "impatience": between(draws, 0.5, 3)}
        item |= {"order": between(draws, 0.004 * purchase * demand, 0.04 * purchase * demand), "purchase": purchase}
        multiples = {"holding": (0.1, 0.3), "backorder": (1, 3), "lost_sale": (1.5, 3)}
        item |= {name: between(draws, low * purchase, high * purchase) for name, (low, high) in multiples.items()}
        items.append(item | {"volume": between(draws, 0.5, 2)})
    table = {column: [item[column] for item in items] for column in items[0]}
    return {"model": "plans", "size": count, "variant": variant, "table": table}


def rows_of(recipe: Recipe) -> list[Parameters]:
    table = recipe["table"]
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def instance_of_row(item: Parameters) -> Instance:
    """An item as the independent check takes it."""
    laws = {"decay": {"rate": item["hazard"]}, "shortage": {"kind": "reciprocal", "impatience": item["impatience"]}}
    costs = {name: item[name] for name in ("order", "purchase", "holding", "backorder", "lost_sale")}
    return load({"demand": {"rate": item["demand"]}, "costs": costs} | laws)


def build(recipe: Recipe) -> pyo.ConcreteModel:
    items, model = rows_of(recipe), pyo.ConcreteModel()
    model.stocked = pyo.Var(range(len(items)), bounds=(_SHORTEST, _LONGEST), initialize=_USUAL_TIME)
    model.short = pyo.Var(range(len(items)), bounds=(0, _LONGEST), initialize=_USUAL_TIME / 4)
    costs: list[Expression] = []
    uses: dict[str, list[Expression]] = defaultdict(list)
    for index, item in enumerate(items):
        stocked, short = model.stocked[index], model.short[index]
        demand, hazard, impatience = item["demand"], item["hazard"], item["impatience"]
        peak = demand * (pyo.exp(hazard * stocked) - 1) / hazard
        backlog = demand * pyo.log(1 + impatience * short) / impatience
        decayed, lost, cycle = peak - demand * stocked, demand * short - backlog, stocked + short
        spend = item["purchase"] * (peak + backlog)
        shortage = (item["backorder"] / impatience + item["lost_sale"]) * lost
        costs.append((item["order"] + spend + item["holding"] * decayed / hazard + shortage) / cycle)
        room = f"room {index // _ITEMS_IN_A_ROOM[recipe['variant']] + 1}"
        own = {"budget": spend, "deliveries": 1 / cycle, "waste": decayed / cycle, "lost sales": lost / cycle}
        for name, use in (own | {room: item["volume"] * peak}).items():
            uses[name].append(use)
    model.objective = pyo.Objective(expr=sum(costs))
    model.used = pyo.Expression(list(uses), initialize={name: sum(terms) for name, terms in uses.items()})
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    model.scaling_factor[model.stocked] = model.scaling_factor[model.short] = 1 / _USUAL_TIME
    model.scaling_factor[model.objective] = len(items) * _USUAL_TIME / sum(item["order"] for item in items)
    return model
