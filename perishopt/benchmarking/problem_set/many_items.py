"""The problems that grow by their number of items."""

from collections.abc import Callable

import numpy as np
from pyomo.core import ConcreteModel

from perishopt.benchmarking.problem_set.recipe import Recipe
from perishopt.instances.tables import Item
from perishopt.planning.synthetic import many_item_nlp, weibull_items

_WIDEST_FACTOR = 1.5  # between a start's times and those of the builder's own point


def items_of(recipe: Recipe) -> list[Item]:
    return weibull_items(recipe["items"], recipe["seed"], delayed=False)


def joint_model(recipe: Recipe) -> tuple[ConcreteModel, Callable[[np.random.Generator], None]]:
    """The NLP, and a function that gives it a random start."""
    model = many_item_nlp(recipe["items"], recipe["seed"])
    if "capacity" in recipe:  # the builder's own follows from the start grid, which may change
        model.limit["capacity"].set_value(model.used["capacity"] <= recipe["capacity"])
    lengths = [length for item in model.item.values() for length in item.length.values()]
    usual = np.array([length.value for length in lengths])

    def randomise(rng: np.random.Generator) -> None:
        for length, level in zip(lengths, usual * _WIDEST_FACTOR ** rng.uniform(-1, 1, len(usual)), strict=True):
            length.set_value(float(level), skip_validation=True)

    return model, randomise


def item_table(recipe: Recipe) -> str:
    """The items as CSV for `perishopt plan`."""
    import pandas as pd

    from perishopt.instances.tables.writing import csv_text

    tables = [item.instance.to_dict() | {"volume": item.volume} for item in items_of(recipe)]
    return csv_text(pd.json_normalize(tables))
