"""The NLP of any of the models, with its limits and its random starts."""

from collections.abc import Callable

import numpy as np
import pyomo.core as pyo

from perishopt.benchmarking.problem_set.models import plans, pricing, production
from perishopt.benchmarking.problem_set.recipe import Recipe

MODELS = {"pricing": pricing, "production": production, "plans": plans}
_WIDEST_FACTOR = 2.0  # between a start's values and the model's usual ones


def limited_model(recipe: Recipe) -> tuple[pyo.ConcreteModel, Callable[[np.random.Generator], None]]:
    """The NLP, in which `limit[name]` bounds `used[name]`, and a function that gives it a random start."""
    model, limits = MODELS[recipe["model"]].build(recipe), recipe.get("limits", {})
    model.limit = pyo.Constraint(list(limits), rule=lambda _, name: model.used[name] <= limits[name])
    variables = list(model.component_data_objects(pyo.Var))
    usual = np.array([variable.value for variable in variables])

    def randomise(rng: np.random.Generator) -> None:
        for variable, level in zip(variables, usual * _WIDEST_FACTOR ** rng.uniform(-1, 1, len(usual)), strict=True):
            variable.set_value(float(level), skip_validation=True)

    return model, randomise
