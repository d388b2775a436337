"""Seeded candidates for each family of problems, and the test of the feature that gives it its name."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from random import Random

import numpy as np

from perishopt.benchmarking.problem_set.case_model import region_of
from perishopt.benchmarking.problem_set.features import BOUNDARY, SINGULAR
from perishopt.benchmarking.problem_set.problem import Problem
from perishopt.engine.evaluation import evaluate
from perishopt.instances.errors import InstanceError
from perishopt.instances.fields import Formula
from perishopt.instances.files.loading import load
from perishopt.instances.generator import generate
from perishopt.instances.laws import WeibullDecay, WeibullDensityDecay
from perishopt.instances.library import FORMULA_INSTANCES
from perishopt.instances.schema import Instance
from perishopt.solving import solve

_LEAST_SPAN = 1e6
_SCAN_POINTS = 80
_DISTINCT = 1e-3  # the least relative difference between two local optima
_VARIED_TABLES = ("parameters", "demand", "decay", "shortage", "costs", "production", "credit", "discounting")
_WIDEST_FACTOR = 1.5


@dataclass(frozen=True)
class Family:
    """A family of problems. `evidence` gives the features to add to a solved candidate, or None to reject it."""

    count: int
    candidates: Callable[[int], Iterator[Instance]]
    evidence: Callable[[Problem], list[str] | None]
    unscaled: bool = False
    numbered: bool = True  # if not, a problem is called after its candidate


def _series(seed: int, stream: int) -> Iterator[Instance]:
    """Each family draws from a stretch of its own, so that no instance appears twice."""
    return (generate(number, seed) for number in itertools.count(stream * 100_000))


def _singular(seed: int) -> Iterator[Instance]:
    for instance in _series(seed, 1):
        if isinstance(instance.decay, WeibullDecay | WeibullDensityDecay) and instance.decay.shape < 1:
            yield instance


def _large(seed: int) -> Iterator[Instance]:
    return (instance for instance in _series(seed, 2) if instance.costs.order > _LEAST_SPAN / 100)


def _span(problem: Problem) -> list[str] | None:
    region = region_of(problem._recipe)
    sizes = [region.time, region.quantity, region.money]
    span = max(sizes) / min(sizes)
    return [f"sizes span 1e{math.floor(math.log10(span))}"] if span >= _LEAST_SPAN else None


def _boundary(seed: int) -> Iterator[Instance]:
    """Decay starts where stock would best run out without it, so the optimum stays there with a zero multiplier.

    In every second instance decay starts earlier and the shelf life ends with it: two active rows that say the same.
    """
    plain = (i for i in _series(seed, 3) if i.decay and not (i.rented or i.horizon or "fix" in i.model_fields_set))
    for number, instance in enumerate(plain):
        instance = instance.with_values({"limits": None})
        fresh = solve(instance.with_values({"decay": None}))
        if fresh.status == "optimal" and fresh.policy["stockout"] > 0:
            onset = float(f"{fresh.policy['stockout'] * (0.7 if number % 2 else 1):.8g}")
            changes = {"decay.onset": onset} | ({"limits.shelf_life": onset} if number % 2 else {})
            located = {"decay.location": onset} if isinstance(instance.decay, WeibullDecay) else {}
            yield instance.with_values(changes | located)


def _multimodal(seed: int) -> Iterator[Instance]:
    for number in itertools.count():
        draws = Random(f"{seed}/multimodal/{number}")

        def between(low: float, high: float, draws: Random = draws) -> float:
            return float(f"{low * (high / low) ** draws.random():.4g}")

        rate, holding = between(50, 5000), between(0.5, 8)
        decay = {"kind": "weibull", "scale": between(0.02, 0.2), "shape": between(1, 3)}
        costs = {"holding": holding, "decay": between(0.1 * holding, holding)}
        tables: dict[str, object]
        if number % 2:  # Demand all but stops in mid-cycle: reorder before the lull, or after it.
            demand = {"kind": "quadratic", "rate": between(1.005 * rate, 1.03 * rate), "slope": -2 * rate}
            costs["order"] = between(0.003 * holding * rate, 0.011 * holding * rate)
            tables = {"demand": demand | {"curvature": rate}}
        else:  # A short wait costs more than a lost sale: serve nearly everyone, or let most walk away.
            impatience = between(8, 14)
            costs |= {
                "order": between(0.05 * holding * rate, 0.2 * holding * rate),
                "backorder": between(2.5 * holding * impatience, 6 * holding * impatience),
                "lost_sale": between(0.15 * holding, 0.45 * holding),
            }
            shortage = {"kind": "exponential", "impatience": impatience}
            tables = {"demand": {"rate": rate}, "shortage": shortage, "fix": {"cycle_length": 1}}
        yield load(tables | {"decay": decay, "costs": costs})


def _several_optima(problem: Problem) -> list[str] | None:
    """Scan the one free decision with the independent check, within the NLP's bounds."""
    instance, region = problem.instance, region_of(problem._recipe)
    assert instance is not None
    longest = min(instance.fix.cycle_length or region.longest, region.longest_stock)
    spacing = np.linspace if instance.shortage else np.geomspace
    times = spacing(region.shortest, longest, _SCAN_POINTS).tolist()
    costs = np.array([evaluate(instance, stockout=time).objective for time in times])
    dips = costs[1:-1][(costs[1:-1] < costs[:-2]) & (costs[1:-1] < costs[2:])]
    return [f"{len(dips)} local optima"] if len(dips) > 1 and np.ptp(dips) > _DISTINCT * dips.min() else None


def _variations(seed: int) -> Iterator[Instance]:
    """The gallery's models in turn, with their data, and their formulas as wholes, scaled by random factors."""
    for number, name in enumerate(itertools.cycle(FORMULA_INSTANCES)):
        instance, draws = load(name), Random(f"{seed}/variations/{number}")
        changes: dict[str, object] = {"name": f"{name}-{seed}-{number}"}
        for key, level in instance.leaves():
            if key.partition(".")[0] in _VARIED_TABLES and isinstance(level, float) and level:
                factor = _WIDEST_FACTOR ** draws.uniform(-1, 1)
                if isinstance(level, Formula):
                    changes[key] = f"{factor:.3g} * ({level.text})"
                else:
                    changes[key] = float(f"{factor * level:.4g}")
        with contextlib.suppress(InstanceError):  # such as production that is now slower than demand
            yield instance.with_values(changes)


def _has(feature: str) -> Callable[[Problem], list[str] | None]:
    return lambda problem: [] if feature in problem.features else None


FAMILIES = {
    "mixed": Family(130, lambda seed: _series(seed, 0), lambda _: []),
    "singular": Family(20, _singular, _has(SINGULAR)),
    "unscaled": Family(20, _large, _span, unscaled=True),
    "boundary": Family(20, _boundary, _has(BOUNDARY)),
    "multimodal": Family(20, _multimodal, _several_optima),
    "gallery": Family(len(FORMULA_INSTANCES), lambda _: map(load, FORMULA_INSTANCES), lambda _: [], numbered=False),
    "variations": Family(60, _variations, lambda _: []),
}

# One case with four phases and smooth laws, so that every element of a mesh has work to do.
MESH_INSTANCE = {
    "demand": {"kind": "linear", "rate": 600, "slope": 250},
    "decay": {"kind": "weibull", "scale": 0.3, "shape": 2},
    "production": {"multiple": 2},
    "shortage": {"kind": "reciprocal", "impatience": 1.5},
    "costs": {"order": 400, "purchase": 6, "holding": 3, "decay": 2, "backorder": 14, "lost_sale": 13},
}
MESH_DEGREE = 4
MESH_ELEMENTS = (2, 16, 120, 900, 5850)
ITEM_COUNTS = (2, 10, 70, 500, 3850)
