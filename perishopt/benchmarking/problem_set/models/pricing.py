"""Dynamic pricing of fresh goods: the price is free in each period of a horizon that repeats.

A delivery comes every few periods, and what is left of the last one is thrown away. The hazard rises with the goods'
age, and demand falls with it. Demand also rises with the stock on display, and where the price is below the reference
price, which is a moving average of earlier prices. That ties each period to all before it.
"""

import math
from collections.abc import Callable
from random import Random

import pyomo.core as pyo

from perishopt.benchmarking.problem_set.models.parts import between, draw_demand, one_period, seasonal_demand
from perishopt.benchmarking.problem_set.recipe import Recipe
from perishopt.solvers.types import Expression

# Demand at a price that is given as a multiple of the usual one. At 1 each is 1, and has the given elasticity.
RESPONSES: dict[str, Callable[[Expression, float], Expression]] = {
    "exponential demand": lambda price, elasticity: pyo.exp(elasticity * (1 - price)),
    "isoelastic demand": lambda price, elasticity: price**-elasticity,
    "logit demand": lambda price, elasticity: 2 / (1 + pyo.exp(2 * elasticity * (price - 1))),
}
VARIANTS = tuple(RESPONSES)
_PRICES = (0.6, 1.3)  # as multiples of the usual price


def draw(draws: Random, periods: int, variant: str) -> Recipe:
    data = draw_demand(draws, periods)
    price, elasticity, interval = between(draws, 2, 40), between(draws, 1.8, 3.5), draws.choice((3, 4, 6))
    data |= {
        "price": price,
        "elasticity": elasticity,
        "purchase": between(draws, 0.7 * price * (1 - 1 / elasticity), price * (1 - 1 / elasticity)),
        "interval": interval,
        "shelf": between(draws, 0.9 * interval * data["demand"], 1.4 * interval * data["demand"]),
        "hazard": between(draws, 0.01, 0.05),
        "hazard_shape": between(draws, 1.2, 2),
        "staleness": between(draws, 0.03, 0.15),
        "display_effect": between(draws, 0.01, 0.08),
        "reference_effect": between(draws, 0.2, 0.8),
        "memory": between(draws, 0.6, 0.95),
        "holding": between(draws, 0.002 * price, 0.02 * price),
        "disposal": between(draws, 0.02 * price, 0.1 * price),
    }
    return {"model": "pricing", "size": periods, "variant": variant, "parameters": data}


def build(recipe: Recipe) -> pyo.ConcreteModel:
    data, periods, model = recipe["parameters"], range(recipe["size"]), pyo.ConcreteModel()
    usual, interval, shelf = data["price"], int(data["interval"]), data["shelf"]
    prices = tuple(usual * multiple for multiple in _PRICES)
    model.price = pyo.Var(periods, bounds=prices, initialize=usual)
    model.reference = pyo.Var(periods, bounds=prices, initialize=usual)
    model.order = pyo.Var(periods[::interval], bounds=(0, shelf), initialize=shelf / 2)
    model.stock = pyo.Var(periods, bounds=(0, shelf), initialize=shelf / 4)  # at the period's end
    model.balance, model.remembered = pyo.Constraint(periods), pyo.Constraint(periods)
    profits, waste = [-data["purchase"] * order for order in model.order.values()], []
    for k in periods:
        price, age, before = model.price[k], k % interval, periods[k - 1]
        average = data["memory"] * model.reference[before] + (1 - data["memory"]) * model.price[before]
        model.remembered[k] = model.reference[k] == average
        bargain = pyo.exp(data["reference_effect"] * (model.reference[k] - price) / usual)
        response = RESPONSES[recipe["variant"]](price / usual, data["elasticity"])
        demand = seasonal_demand(data, k) * math.exp(-data["staleness"] * age) * response * bargain
        hazard = data["hazard"] * ((age + 1) ** data["hazard_shape"] - age ** data["hazard_shape"])
        period = one_period(model.stock[before] if age else model.order[k], -demand, hazard + data["display_effect"])
        model.balance[k] = model.stock[k] == period.end
        is_last = age == interval - 1 or k == periods[-1]
        waste.append(hazard * period.held + (model.stock[k] if is_last else 0))
        sold = demand + data["display_effect"] * period.held
        profits.append(price * sold - data["holding"] * period.held - data["disposal"] * waste[-1])
    model.objective = pyo.Objective(expr=sum(profits), sense=pyo.maximize)
    used = {"waste": sum(waste), "mean price": sum(model.price.values()) / len(periods)}
    model.used = pyo.Expression(list(used), initialize=used)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    model.scaling_factor[model.price] = model.scaling_factor[model.reference] = 1 / usual
    model.scaling_factor[model.order] = model.scaling_factor[model.stock] = 1 / data["demand"]
    model.scaling_factor[model.objective] = 1 / (usual * data["demand"])
    return model
