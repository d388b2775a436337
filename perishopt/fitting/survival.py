"""Fit decay laws to the shares of batches that remain, by generalised least squares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import log, nan, pi

import numpy as np
from scipy.optimize import brentq, least_squares

from perishopt.fitting.laws import DELAYS, Curve
from perishopt.fitting.noise import Block, Noise
from perishopt.fitting.sales import Estimate
from perishopt.instances.records.batches import Batch
from perishopt.instances.tables.columns import Floats

Whiten = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Fitted:
    curve: Curve
    point: Floats
    squares: float  # the sum of the squares of the whitened residuals


class Readings:
    """The later readings of all batches in one vector, each as a share of its batch's first."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        counts = np.array([len(batch.ages) for batch in batches])
        sizes, firsts = np.array([batch.size for batch in batches]), np.cumsum(counts) - counts
        remaining = np.concatenate([batch.remaining for batch in batches])
        self.ages = np.concatenate([batch.ages for batch in batches])
        self.starts = np.repeat([batch.start for batch in batches], counts)
        self.shares = remaining / np.repeat(sizes, counts)
        self._oldest = float(self.ages.max())
        self._resolution = next((10.0**-d for d in range(9) if np.allclose(remaining.round(d), remaining, 0, 1e-11)), 0)
        self._blocks = [
            Block(firsts[counts == count, None] + np.arange(count), sizes[counts == count])
            for count in np.unique(counts)
        ]

    def supports(self, curve: Curve) -> bool:
        """Whether AICc is defined, and the ages are more than the curve could pass through in any case."""
        count = len(curve.keys)
        return len(self.ages) > curve.complexity + 1 and (count == 1 or len(np.unique(self.ages)) > count)

    def predicted(self, curve: Curve, point: Floats) -> Floats:
        return np.exp(curve.cumulative(point, self.starts) - curve.cumulative(point, self.ages))

    def jacobian(self, fit: Fitted) -> Floats:
        steps = 1e-6 * np.diag([self._oldest if key in DELAYS else 1.0 for key in fit.curve.keys])
        here = self.predicted(fit.curve, fit.point)
        return np.column_stack([(self.predicted(fit.curve, fit.point + step) - here) / step.sum() for step in steps])

    def noise(self, fit: Fitted) -> Noise:
        shares = self.predicted(fit.curve, fit.point)
        return Noise(self._blocks, self._resolution, shares, self.shares - shares, self.jacobian(fit))

    def fit(self, curve: Curve, whiten: Whiten, known: Floats | None = None) -> Fitted:
        """The best fit from the curve's own starts, and from a `known` point."""
        late = self.ages >= np.quantile(self.ages, 0.7)
        hazard = -log(float(np.clip(self.shares[late].mean(), 0.02, 1 - 1e-6)))
        starts = [*curve.starts(self._oldest, hazard), *([] if known is None else [known])]
        return min((self.descend(curve, whiten, start) for start in starts), key=lambda fit: fit.squares)

    def descend(self, curve: Curve, whiten: Whiten, start: Floats, held: int | None = None) -> Fitted:
        """The nearest minimum. The parameter `held` stays as it starts."""
        low, high = curve.bounds(self._oldest)
        point, free = np.clip(start, low, high), np.arange(len(start)) != held

        def residuals(values: Floats) -> Floats:
            point[free] = values
            return whiten(self.shares - self.predicted(curve, point))

        best = point[free]
        if free.any():
            bounds = (low[free], high[free])
            best = least_squares(residuals, best, bounds=bounds, x_scale="jac", ftol=1e-7, gtol=1e-14, max_nfev=60).x
        left = residuals(best)
        if curve.keys[-1] in DELAYS and point[-1] < 1e-6 * self._oldest:
            point[-1] = 0.0  # the iterates only come near their bounds
        return Fitted(curve, point, float(left @ left))

    def aicc(self, fit: Fitted, noise: Noise) -> float:
        """Akaike's criterion with Hurvich and Tsai's correction."""
        n, k = len(self.ages), fit.curve.complexity
        return fit.squares + noise.log_determinant + n * log(2 * pi) + 2 * k * n / (n - k - 1)

    def estimates(self, fit: Fitted, noise: Noise) -> dict[str, Estimate]:
        """Each parameter with its profile-likelihood interval. An end that the data leave open is NaN."""
        jacobian = self.jacobian(fit)
        whitened = np.column_stack([noise.whiten(column) for column in jacobian.T])
        covariance = np.linalg.pinv(whitened.T @ whitened)
        ends = np.empty((2, len(fit.point)))
        for index, quantile in enumerate(noise.quantiles(jacobian)):
            # Along this line the other parameters make up for a change in this one, to first order.
            line = covariance[index] / max(covariance[index, index], 1e-300) ** 0.5
            line[index] = max(line[index], 1e-9)
            for side, sign in enumerate((-1, 1)):
                ends[side, index] = self._profile_end(fit, noise.whiten, index, sign * line, quantile)
        columns = (fit.curve.values(point) for point in (fit.point, *ends))
        return {key: Estimate(*values) for key, *values in zip(fit.curve.keys, *columns, strict=True)}

    def _profile_end(self, fit: Fitted, whiten: Whiten, index: int, line: Floats, quantile: float) -> float:
        """Where the least sum of squares has risen by `quantile` squared, as one parameter moves along `line`."""
        limit = fit.curve.bounds(self._oldest)[int(line[index] > 0)][index]
        farthest = (limit - fit.point[index]) / line[index]
        points = {0.0: fit.point}

        def excess(distance: float) -> float:
            near = max(known for known in points if known <= distance)
            moved, kept = points[near] + (distance - near) * line, points[near].copy()
            kept[index] = moved[index]
            fits = [self.descend(fit.curve, whiten, start, index) for start in (moved, kept)[: 1 + (len(line) > 2)]]
            best = min(fits, key=lambda found: found.squares)
            points[distance] = best.point
            return max(best.squares - fit.squares, 0.0) ** 0.5 - quantile

        inside, outside = 0.0, min(quantile, farthest)
        while excess(outside) < 0:
            if outside >= farthest:
                return 0.0 if limit == 0 and fit.curve.keys[index] in DELAYS else nan
            inside, outside = outside, min(2 * outside, farthest)
        known = {inside: -quantile if inside == 0 else min(excess(inside), 0.0), outside: max(excess(outside), 0.0)}
        distance = brentq(lambda at: known[at] if at in known else excess(at), inside, outside, xtol=1e-12, rtol=2e-3)
        return float(fit.point[index] + distance * line[index])


def compare(readings: Readings, curves: dict[str, Curve]) -> tuple[dict[str, Fitted], Noise]:
    """Fit each law under one covariance. That comes from the closest fit, so that no law's misfit passes for noise."""
    fits = {name: readings.fit(curve, lambda residuals: residuals) for name, curve in curves.items()}
    for search in (readings.descend, readings.fit):
        # A law with a location of 0 ties with the one without, and rounding must not choose between them.
        noise = readings.noise(min(fits.values(), key=lambda fit: fit.squares * (1 + 1e-4 * fit.curve.complexity)))
        fits = {name: search(fit.curve, noise.whiten, fit.point) for name, fit in fits.items()}
    return fits, noise


def refine(readings: Readings, fit: Fitted) -> tuple[Fitted, dict[str, Estimate]]:
    """The chosen law under the covariance of its own residuals, with its intervals."""
    for _ in range(2):
        noise = readings.noise(fit)
        fit = readings.descend(fit.curve, noise.whiten, fit.point)
    return fit, readings.estimates(fit, noise)
