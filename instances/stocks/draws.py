"""Gauss rules for the random parameters, from SciPy's nodes and laws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import product

import numpy as np
from numpy.typing import NDArray

from perishopt.instances.random_laws import Beta, ContinuousLaw, Discrete, Normal, RandomLaw, Triangular

MOST_SCENARIOS = 400  # blocks of the model
FEWEST_NODES = 3
_FINE = 200  # nodes on each smooth piece of a density, from which its own rule is found
_TAIL = 12.0  # deviations from the nearest point of the range, beyond which a normal law has no weight to speak of
Floats = NDArray[np.float64]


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


def scenario_count(laws: Mapping[str, RandomLaw], nodes: int) -> int:
    """The length of `draws_for`."""
    listed = math.prod(len(law.outcomes) for law in laws.values() if isinstance(law, Discrete))
    continuous = sum(map(is_continuous, laws.values()))
    return int(listed * (nodes**continuous + (2**continuous if continuous else 0)))


def draws_for(laws: Mapping[str, RandomLaw], nodes: int) -> Draws:
    """The product of a rule with so many nodes for each continuous law, and then the corners of the ranges."""
    rules = [_rule(law, nodes) for law in laws.values()]
    points = list(product(*(values for values, _ in rules)))
    weights = reduce(np.multiply.outer, (weights for _, weights in rules), np.ones(1)).ravel()
    if any(map(is_continuous, laws.values())):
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
