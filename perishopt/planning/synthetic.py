"""Made-up tables of any size, for benchmarks."""

import numpy as np

from perishopt.instances.files.loading import load
from perishopt.planning.items import Good


def weibull_goods(count: int, seed: int = 0, delayed: bool = True) -> list[Good]:
    """Items with Weibull decay and partial backlogging. A longer table starts with the shorter one.

    With `delayed`, decay starts after a while, which gives each item three cases instead of one.
    """
    draws = np.random.default_rng(seed).random((count, 11))
    return [_weibull_good(f"item {number + 1}", shares, delayed) for number, shares in enumerate(draws.tolist())]


def _weibull_good(name: str, shares: list[float], delayed: bool) -> Good:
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
    return Good(name, load({"name": name} | tables), between(0.5, 2))
