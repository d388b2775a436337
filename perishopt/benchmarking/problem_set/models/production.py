"""Production smoothing with decay: the rate of production is free in each period of a horizon that repeats.

In period k, dI/dt = rate[k] − demand[k] − θ·I. Making costs more than in proportion to the rate, and so does a change
of the rate. With preservation, money spent in a period lowers its hazard to θ·exp(−effort[k]).
"""

from random import Random

import pyomo.core as pyo

from perishopt.benchmarking.problem_set.models.parts import between, draw_demand, one_period, seasonal_demand
from perishopt.benchmarking.problem_set.recipe import Recipe

VARIANTS = ("quadratic cost", "power cost", "preservation")
_MOST_EFFORT = 2.0


def draw(draws: Random, periods: int, variant: str) -> Recipe:
    data = draw_demand(draws, periods)
    demand, unit_cost = data["demand"], between(draws, 1, 20)
    data |= {
        "hazard": between(draws, 0.02, 0.08),
        "most_rate": between(draws, 1.3 * demand, 1.45 * demand),
        "most_stock": between(draws, 3 * demand, 8 * demand),
        "unit_cost": unit_cost,
        "wear_cost": between(draws, 0.5 * unit_cost, 2 * unit_cost),
        "wear_power": between(draws, 1.2, 1.8) if variant == "power cost" else 2.0,
        "change_cost": between(draws, 0.5 * unit_cost, 10 * unit_cost),
        "holding": between(draws, 0.002 * unit_cost, 0.02 * unit_cost),
        "disposal": between(draws, 0.1 * unit_cost, 0.5 * unit_cost),
    }
    if variant == "preservation":
        data["effort_cost"] = between(draws, 0.02 * unit_cost * demand, 0.08 * unit_cost * demand)
    return {"model": "production", "size": periods, "variant": variant, "parameters": data}


def build(recipe: Recipe) -> pyo.ConcreteModel:
    data, periods, model = recipe["parameters"], range(recipe["size"]), pyo.ConcreteModel()
    usual, preserved = data["demand"], recipe["variant"] == "preservation"
    model.rate = pyo.Var(periods, bounds=(0, data["most_rate"]), initialize=usual)
    model.stock = pyo.Var(periods, bounds=(0, data["most_stock"]), initialize=usual)  # at the period's end
    model.effort = pyo.Var(periods if preserved else [], bounds=(0, _MOST_EFFORT), initialize=0.5)
    model.balance = pyo.Constraint(periods)
    costs, waste = [], []
    for k in periods:
        rate, before = model.rate[k], periods[k - 1]
        hazard = data["hazard"] * (pyo.exp(-model.effort[k]) if preserved else 1)
        period = one_period(model.stock[before], rate - seasonal_demand(data, k), hazard)
        model.balance[k] = model.stock[k] == period.end
        waste.append(hazard * period.held)
        costs += [
            data["unit_cost"] * rate + data["wear_cost"] * usual * (rate / usual) ** data["wear_power"],
            data["change_cost"] * (rate - model.rate[before]) ** 2 / usual,
            (data["holding"] + data["disposal"] * hazard) * period.held,
            data["effort_cost"] * model.effort[k] if preserved else 0,
        ]
    model.objective = pyo.Objective(expr=sum(costs))
    model.used = pyo.Expression(["waste"], initialize={"waste": sum(waste)})
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    model.scaling_factor[model.rate] = model.scaling_factor[model.stock] = 1 / usual
    model.scaling_factor[model.objective] = 1 / (data["unit_cost"] * usual)
    return model
