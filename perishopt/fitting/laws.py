"""The decay laws that are fitted, as curves of a parameter vector.

Rates, scales and shapes are fitted by their logarithms, which keeps them positive and of like size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import log

import numpy as np

from perishopt.instances.tables.columns import Floats

DELAYS = ("onset", "location")
_LARGEST_LOG = 65.0  # inside the range of an instance's numbers


@dataclass(frozen=True)
class Curve:
    """`hazard(t, *values)` is the cumulative hazard H, so that exp(-H) of a batch remains at age t.

    The first key multiplies H, and a key in `DELAYS` comes last.
    """

    kind: str
    keys: tuple[str, ...]
    hazard: Callable[..., Floats]

    @property
    def complexity(self) -> int:
        """The k of AICc: the keys and the level of noise. A delay counts twice, since a kink can follow any reading."""
        return len(self.keys) + 1 + (self.keys[-1] in DELAYS)

    def values(self, point: Floats) -> list[float]:
        return [float(x if key in DELAYS else np.exp(x)) for key, x in zip(self.keys, point, strict=True)]

    def cumulative(self, point: Floats, ages: Floats) -> Floats:
        return self.hazard(ages, *self.values(point))

    def bounds(self, oldest: float) -> tuple[Floats, Floats]:
        shapes = (1e-3 / oldest, 50 / oldest) if self.kind == "log_gamma" else (0.1, 15.0)
        limits = {"shape": (log(shapes[0]), log(shapes[1]))} | dict.fromkeys(DELAYS, (0.0, oldest))
        low, high = np.array([limits.get(key, (-_LARGEST_LOG, _LARGEST_LOG)) for key in self.keys]).T
        return low, high

    def starts(self, oldest: float, hazard: float) -> list[Floats]:
        """Points whose curves all reach this cumulative `hazard` at the `oldest` age."""
        points: list[list[float]] = [[0.0]]
        for key in self.keys[1:]:
            if key in DELAYS:  # the sum of squares has a kink at each reading, and a basin between any two
                choices = [share * oldest for share in (0.03, 0.15, 0.3, 0.5, 0.75)]
            else:
                choices = [log(2 / oldest if self.kind == "log_gamma" else 1.5)]
            points = [[*point, choice] for point in points for choice in choices]
        reached = [self.cumulative(np.array(point), np.array([oldest]))[0] for point in points]
        return [np.array([log(hazard / level), *point[1:]]) for point, level in zip(points, reached, strict=True)]


CURVES = {
    "constant": Curve("constant", ("rate",), lambda t, rate: rate * t),
    "weibull": Curve("weibull", ("scale", "shape"), lambda t, scale, shape: scale * t**shape),
    "log_gamma": Curve("log_gamma", ("scale", "shape"), lambda t, scale, shape: scale * np.expm1(shape * t)),
    "constant_onset": Curve("constant", ("rate", "onset"), lambda t, rate, onset: rate * np.maximum(t - onset, 0)),
    "weibull_location": Curve(
        "weibull",
        ("scale", "shape", "location"),
        lambda t, scale, shape, location: scale * np.maximum(t - location, 0) ** shape,
    ),
}
