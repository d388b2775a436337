"""The covariance of the readings of a batch.

A unit that is lost stays lost, so readings of one batch are not independent, and treating them so would give
intervals several times too narrow. Their covariance is V = Σ θₖ Vₖ, a sum of known patterns. The weights θ ≥ 0 are
estimated by restricted maximum likelihood, with Goldstein's iterated generalised least squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from perishopt.fitting.sales import margin
from perishopt.instances.tables.columns import Floats

_MOST_ITERATIONS, _TOLERANCE = 40, 1e-2
_MOST_INFLATION = 3.0  # Kenward and Roger's term is of first order, and overshoots on a single batch


@dataclass(frozen=True)
class Block:
    """Batches with equally many readings, whose matrices can be stacked."""

    places: NDArray[np.intp]  # [batch, reading], into the vector of all readings, by rising age
    sizes: Floats  # [batch], in the unit of the readings


def _patterns(block: Block, shares: Floats, several: bool) -> Floats:
    """[pattern, batch, reading, reading]. `shares` has the fitted share that remains at each reading."""
    left = np.clip(shares[block.places], 1e-12, 1.0)
    row, column, unit = left[:, :, None], left[:, None, :], np.eye(left.shape[1])
    losses = np.minimum(row, column) * (1 - np.maximum(row, column)) / block.sizes[:, None, None]
    patterns = [
        losses,  # units perish one by one: the multinomial covariance
        losses * unit,  # each reading is of a sample of its own
        unit + 0 * losses,  # a reading is off by some share of the batch
        unit * row**2,  # ... or by some share of itself
        row * column * (1 + unit),  # ... and so is the first, by which the others are divided
    ]
    if several:
        patterns.append(row * np.log(row) * column * np.log(column))  # some batches decay faster than others
    return np.array(patterns)


class Noise:
    """The covariance that best explains the `residuals` of a fit with this `jacobian`.

    `resolution` is the last digit of the readings. Half of it is the least noise: like batches round alike.
    """

    def __init__(
        self, blocks: Sequence[Block], resolution: float, shares: Floats, residuals: Floats, jacobian: Floats
    ) -> None:
        self._blocks = blocks
        several = sum(len(block.sizes) for block in blocks) > 1
        self._patterns = [_patterns(block, shares, several) for block in blocks]
        self._rounding = [
            np.eye(block.places.shape[1]) * np.maximum((resolution / block.sizes) ** 2 / 4, 1e-14)[:, None, None]
            for block in blocks
        ]
        # An orthonormal basis serves as well as the Jacobian, which is nearly singular for some laws.
        basis, singular, _ = np.linalg.svd(jacobian, full_matrices=False)
        basis = basis[:, singular >= 1e-9 * singular[0]]
        variances = np.sum([np.einsum("kbii->k", patterns) for patterns in self._patterns], axis=0)
        self._weights = residuals @ residuals / len(variances) / np.maximum(variances, 1e-12)
        for _ in range(_MOST_ITERATIONS):
            information, target = self._normal_equations(residuals, basis)
            step = _nonnegative_solution(information, target) - self._weights
            if step @ information @ step < _TOLERANCE**2:
                self._weights = self._weights + step
                break
            self._weights = self._weights + 0.6 * step  # full steps can swing between two patterns
        factors = [np.linalg.cholesky(covariance) for covariance in self._covariances()]
        self._whiteners = [np.linalg.inv(factor) for factor in factors]
        self.log_determinant = float(sum(2 * np.log(np.einsum("bii->bi", factor)).sum() for factor in factors))

    def whiten(self, residuals: Floats) -> Floats:
        """Residuals that are independent with variance 1, if the law is right."""
        pairs = zip(self._blocks, self._whiteners, strict=True)
        return np.concatenate([(whitener @ residuals[block.places][..., None]).ravel() for block, whitener in pairs])

    def _covariances(self) -> list[Floats]:
        pairs = zip(self._patterns, self._rounding, strict=True)
        return [np.tensordot(self._weights, patterns, 1) + rounding for patterns, rounding in pairs]

    def _sums(self, columns: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """With W = V⁻¹ and X the `columns`: XᵀWX, XᵀWVₖWX, tr(WVₖWVₗ), and XᵀWVₖWVₗWX."""
        parts = []
        for block, patterns, covariance in zip(self._blocks, self._patterns, self._covariances(), strict=True):
            inverse, own = np.linalg.inv(covariance), columns[block.places]
            weighted, products = inverse @ own, inverse @ patterns
            spread = patterns @ weighted
            flat, turned = (matrix.reshape(len(patterns), -1) for matrix in (products, products.swapaxes(2, 3)))
            parts.append(
                (
                    np.einsum("bip,biq->pq", own, weighted),
                    np.einsum("bip,kbiq->kpq", weighted, spread),
                    flat @ turned.T,
                    np.tensordot(spread, inverse @ spread, ((1, 2), (1, 2))).swapaxes(1, 2),
                )
            )
        gram, once, traces, twice = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return gram, once, traces, twice

    def _normal_equations(self, residuals: Floats, basis: Floats) -> tuple[Floats, Floats]:
        """F and b of the scoring step Fθ = b, where F is twice the Fisher information on the weights."""
        gram, once, traces, twice = self._sums(np.column_stack([basis, residuals]))
        covariance = np.linalg.inv(gram[:-1, :-1])
        # The residuals as a fit under the present covariance would leave them.
        refitted = np.append(-covariance @ gram[:-1, -1], 1.0)
        information = _restricted(covariance, once[:, :-1, :-1], traces, twice[:, :, :-1, :-1])
        pairs = zip(self._patterns, self._covariances(), strict=True)
        expected = sum(np.einsum("bij,kbij->k", np.linalg.inv(total), patterns) for patterns, total in pairs)
        score = once @ refitted @ refitted - expected + np.einsum("pq,kpq->k", covariance, once[:, :-1, :-1])
        return information, information @ self._weights + score

    def quantiles(self, jacobian: Floats) -> Floats:
        """How many standard errors each parameter's interval reaches, given that the noise itself is an estimate.

        That is Student's quantile for Satterthwaite's degrees of freedom, with Kenward and Roger's larger variance.
        """
        gram, once, traces, twice = self._sums(jacobian / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300))
        covariance, scale = np.linalg.pinv(gram), np.sqrt(np.maximum(np.diag(traces), 1e-300))
        variances = np.maximum(np.diag(covariance), 1e-300)
        information = _restricted(covariance, once, traces, twice) / np.outer(scale, scale)

        used = self._weights * scale > _TOLERANCE
        gradients = np.einsum("pq,kqr,rp->kp", covariance, once[used], covariance) / scale[used, None]
        doubt = np.einsum("kp,kl,lp->p", gradients, np.linalg.pinv(information[np.ix_(used, used)]), gradients)
        freedom = np.clip(variances**2 / np.maximum(doubt, 1e-300), 1, len(jacobian) - jacobian.shape[1])

        # A pattern whose weight came out as 0 could have had another, so all count here.
        of_weights = 2 * np.linalg.pinv(information, 1e-8) / np.outer(scale, scale)
        bias = np.einsum("kl,klpq->pq", of_weights, twice - np.einsum("kpq,qr,lrs->klps", once, covariance, once))
        inflation = np.clip(1 + 2 * np.diag(covariance @ bias @ covariance) / variances, 1, _MOST_INFLATION)
        return np.array([margin(*pair) for pair in zip(np.sqrt(inflation), freedom, strict=True)])


def _restricted(covariance: NDArray[np.floating], once: Floats, traces: Floats, twice: Floats) -> Floats:
    """tr(PVₖPVₗ), where P = W − WX(XᵀWX)⁻¹XᵀW allows for the fitted parameters."""
    moved = covariance @ once
    return traces - 2 * np.einsum("pq,klpq->kl", covariance, twice) + np.einsum("kpq,lqp->kl", moved, moved)


def _nonnegative_solution(matrix: Floats, target: Floats) -> Floats:
    """The θ ≥ 0 that minimises θᵀFθ/2 − bᵀθ, for a positive semidefinite F."""
    scale = np.sqrt(np.where(np.diag(matrix) > 1e-100, np.diag(matrix), np.inf))  # no information gives a weight of 0
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = values > 1e-8 * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept].T
    return nnls(roots[:, None] * vectors, vectors @ (target / scale) / roots, maxiter=500)[0] / scale
