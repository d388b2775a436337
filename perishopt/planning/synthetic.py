"""Made-up items in any number, and their joint NLP, for benchmarks."""

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct

from perishopt.instances.files.loading import load
from perishopt.instances.tables import Item
from perishopt.planning.joint.model import joint_model
from perishopt.planning.subproblems.pricing import coarse_column


def weibull_items(count: int, seed: int = 0, delayed: bool = True) -> list[Item]:
    """Items with Weibull decay and partial backlogging. A longer table starts with the shorter one.

    With `delayed`, decay starts after a while, which gives each item three cases instead of one.
    """
    draws = np.random.default_rng(seed).random((count, 11))
    return [_weibull_item(number, shares, delayed) for number, shares in enumerate(draws.tolist(), 1)]


def _weibull_item(number: int, shares: list[float], delayed: bool) -> Item:
    def between(low: float, high: float) -> float:
        return float(f"{low * (high / low) ** shares.pop():.4g}")

    purchase, location = between(2, 20), between(0.05, 0.4)
    tables = {
        "demand": {"rate": between(200, 5000)},
        "decay": {
            "kind": "weibull",
            "scale": between(0.1, 0.8),
            "shape": between(1.2, 3),
            "location": location * delayed,
        },
        "shortage": {"kind": "reciprocal", "impatience": between(0.5, 3)},
        "costs": {
            "order": between(60, 300),
            "purchase": purchase,
            "holding": purchase * between(0.1, 0.3),
            "backorder": purchase * between(1, 3),
            "lost_sale": purchase * between(1.5, 3),
        },
    }
    name = f"item {number}"
    return Item(name=name, volume=between(0.5, 2), instance=load({"name": name} | tables), extra={}, row=number)


def many_item_nlp(count: int, seed: int = 0) -> pyo.ConcreteModel:
    """A plain NLP of `count` items with one case each, under a binding capacity.

    It starts at each item's best policy on the start grid, and the capacity is half of what these take.
    """
    items = weibull_items(count, seed, delayed=False)
    centres = [coarse_column(item) for item in items]
    limits = np.array([sum(centre.use[0] for centre in centres) / 2, np.inf])
    model = joint_model(items, centres, limits, charged=False)
    for disjunct in model.component_data_objects(Disjunct):
        disjunct.indicator_var.fix(True)
    pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(model)
    return model
