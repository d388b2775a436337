"""Gauss rules for the random parameters, from SciPy's nodes and laws."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import product

import numpy as np
from numpy.typing import NDArray

from perishopt.instances.random_laws import Beta, ContinuousLaw, Discrete, Normal, RandomLaw, Triangular

MOST_SCENARIOS = 400  # blocks of the model
FEWEST_NODES, MOST_NODES = 3, 64
_FINE = 200  # nodes on each smooth piece of a density, from which its own rule is found
_TAIL = 12.0  # deviations from the nearest point of the range, beyond which a normal law has no weight to speak of
Floats = NDArray[np.float64]
Nodes = int | tuple[int, ...]  # of the Gauss rules: one number for all laws, or one for each


@dataclass(frozen=True, eq=False)
class Draws:
    """The value of each random parameter in each scenario. The ends of the ranges are scenarios of weight 0."""

    values: Mapping[str, Floats]
    weights: Floats

    def __len__(self) -> int:
        return len(self.weights)

    def mean(self) -> "Draws":
        return Draws({word: np.array([values @ self.weights]) for word, values in self.values.items()}, np.ones(1))


def is_continuous(law: RandomLaw) -> bool:
    return isinstance(law, ContinuousLaw) and law.min < law.max


def any_continuous(laws: Mapping[str, RandomLaw]) -> bool:
    """Whether the expectation needs a Gauss rule, and so is not exact."""
    return any(map(is_continuous, laws.values()))


def nodes_by_law(laws: Mapping[str, RandomLaw], nodes: Nodes) -> tuple[int, ...]:
    return (nodes,) * len(laws) if isinstance(nodes, int) else nodes


def nodes_to_check(nodes: Nodes) -> Nodes:
    """The rule against which the check holds a model's."""
    return 2 * nodes + 1 if isinstance(nodes, int) else tuple(2 * count + 1 for count in nodes)


def scenario_count(laws: Mapping[str, RandomLaw], nodes: Nodes) -> int:
    """The length of `draws_for`."""
    listed = math.prod(len(law.outcomes) for law in laws.values() if isinstance(law, Discrete))
    counts = [count for law, count in zip(laws.values(), nodes_by_law(laws, nodes), strict=True) if is_continuous(law)]
    return int(listed * (math.prod(counts) + (2 ** len(counts) if counts else 0)))


def sufficient_nodes(
    laws: Mapping[str, RandomLaw], nodes: Nodes, expectation: Callable[[Nodes], float], error: float
) -> Nodes | None:
    """More nodes, on which an expectation is right to within `error`. None if the limits allow no such rule.

    Each step refines the law that errs the most. A law is held against two finer rules, since one can agree by chance.
    """
    counts = nodes_by_law(laws, nodes)
    continuous = [place for place, law in enumerate(laws.values()) if is_continuous(law)]

    def with_count(place: int, count: int) -> tuple[int, ...]:
        return (*counts[:place], count, *counts[place + 1 :])

    while max(counts) <= MOST_NODES and scenario_count(laws, counts) <= MOST_SCENARIOS:
        rough = expectation(counts)
        errors = {
            place: max(abs(expectation(with_count(place, times * counts[place] + 1)) - rough) for times in (2, 3))
            for place in continuous
        }
        if sum(errors.values()) > error:
            worst = max(errors, key=errors.__getitem__)
            counts = with_count(worst, math.ceil(1.15 * counts[worst]))
        elif counts == nodes_by_law(laws, nodes):  # something else errs, such as a fixed expectation
            counts = tuple(count + 1 for count in counts)
        else:
            return counts
    return None


def draws_for(laws: Mapping[str, RandomLaw], nodes: Nodes) -> Draws:
    """The product of a rule with so many nodes for each continuous law, and then the corners of the ranges."""
    rules = list(map(_rule, laws.values(), nodes_by_law(laws, nodes)))
    points = list(product(*(values for values, _ in rules)))
    weights = reduce(np.multiply.outer, (weights for _, weights in rules), np.ones(1)).ravel()
    if any_continuous(laws):
        ends = (law.ends if is_continuous(law) else rule[0] for law, rule in zip(laws.values(), rules, strict=True))
        points += product(*ends)
    columns = np.array(points, dtype=float).reshape(len(points), len(laws)).T
    return Draws(dict(zip(laws, columns, strict=True)), np.pad(weights, (0, len(points) - len(weights))))


@lru_cache(maxsize=256)
def _rule(law: RandomLaw, nodes: int) -> tuple[Floats, Floats]:
    from scipy.special import roots_sh_jacobi

    if isinstance(law, Discrete):
        return np.array(list(law.outcomes)), np.array(list(law.outcomes.values()))
    low, high = law.ends
    if low == high:
        return np.array([low]), np.ones(1)
    if isinstance(law, Normal | Triangular):
        shares, weights = _gauss_rule(*_fine_rule(law), nodes)
    else:
        a, b = (law.a, law.b) if isinstance(law, Beta) else (1.0, 1.0)
        with np.errstate(all="ignore"):  # SciPy's recurrence has a 0/0 that it then replaces
            shares, weights = roots_sh_jacobi(nodes, a + b - 1, a)
    return low + (high - low) * shares, weights / weights.sum()


def _fine_rule(law: Normal | Triangular) -> tuple[Floats, Floats]:
    """Many Legendre nodes on each smooth piece of the density, as shares of the range, with their weights."""
    from scipy import stats
    from scipy.special import roots_sh_legendre

    width = law.max - law.min
    if isinstance(law, Triangular):
        edges = [0.0, (law.mode - law.min) / width, 1.0]
        density = stats.triang(edges[1]).pdf
    else:
        mean, deviation = (law.mean - law.min) / width, law.deviation / width
        edges = list(np.clip(np.clip(mean, 0, 1) + _TAIL * deviation * np.array([-1, 1]), 0, 1))
        density = stats.truncnorm(-mean / deviation, (1 - mean) / deviation, mean, deviation).pdf
    places, weights = roots_sh_legendre(_FINE)
    spans = np.diff(edges)[:, None]
    shares = (np.array(edges[:-1])[:, None] + spans * places).ravel()
    return shares, (spans * weights).ravel() * density(shares)


def _gauss_rule(points: Floats, weights: Floats, nodes: int) -> tuple[Floats, Floats]:
    """The Gauss rule of a discrete law, by Lanczos's recurrence and Golub and Welsch's eigenvalue method."""
    from scipy.linalg import eigh_tridiagonal

    basis, diagonal, beside = [np.sqrt(weights / weights.sum())], [], []
    for _ in range(nodes):
        vector = points * basis[-1]
        diagonal.append(vector @ basis[-1])
        for earlier in (*basis, *basis):  # twice, against rounding
            vector = vector - (vector @ earlier) * earlier
        beside.append(np.linalg.norm(vector))
        basis.append(vector / beside[-1])
    places, vectors = eigh_tridiagonal(diagonal, beside[:-1])
    return places, vectors[0] ** 2
