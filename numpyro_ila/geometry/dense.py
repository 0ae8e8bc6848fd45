"""A dense preconditioner."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import FLATTEST, Density, Imposed, Moves, Whitening, is_positive
from numpyro_ila.jax_tools.arrays import AnyArray, times

#: The ridge of a refit, per unit of dimension / draws. It leaves directions that a window did not
#: explore as they were, and fades once a window is long enough to explore all.
_RIDGE = 0.03
#: The square of the largest eigenvalue that noise alone gives a refit, per unit of nonlinearity and
#: of dimension / draws.
_NOISE_EDGE = 4


def _matrix_function(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Build the symmetric matrix with these eigenvalues, and these eigenvectors as columns."""
    return (vectors * values) @ vectors.T


class Dense(NamedTuple):
    """L as a full matrix. :class:`~numpyro_ila.geometry.interface.Preconditioner` has the
    methods."""

    factor: AnyArray

    @classmethod
    def identity(cls, dim: int) -> "Dense":
        return cls(np.eye(dim))

    def push(self, u: AnyArray) -> AnyArray:
        return times(self.factor, u)

    def pull(self, grad: AnyArray) -> AnyArray:
        return grad @ self.factor

    def solve(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.factor, x.T).T

    def variances(self, weights: Any = 1.0) -> np.ndarray:
        return np.sum(self.factor**2 * weights, axis=1)

    def log_det(self) -> float:
        return np.linalg.slogdet(self.factor)[1]

    def widened(self, factors: Any) -> "Dense":
        return Dense(self.factor * factors)

    def whiten(self, target: Density, x: np.ndarray, spacing: float, rng: Generator) -> Whitening:
        product = curvature.hessian_product(target, x, self.push, self.pull, spacing)
        return self.whitened(curvature.dense_matrix(product, x.size))

    def whitened(self, hessian: np.ndarray) -> Whitening:
        """Refit L to a Hessian in its own coordinates."""
        diagonal = np.maximum(np.abs(np.diagonal(hessian)), FLATTEST)
        scale = diagonal**-0.5
        values, vectors = np.linalg.eigh(scale[:, None] * hessian * scale)
        sizes = np.maximum(np.abs(values), FLATTEST)
        factor = (self.factor * scale) @ _matrix_function(sizes**-0.5, vectors)
        change = np.abs(np.log([diagonal, sizes])).max()
        return Whitening(Dense(factor), change, is_positive(values))

    def spectrum(self, target: Density, x: np.ndarray, rng: Generator) -> np.ndarray:
        return np.ones(1)

    def under(self, lower: np.ndarray, target: Density, x: np.ndarray, rng: Generator) -> Imposed:
        """Rotate the user's factor to make the curvature diagonal, which leaves the chain
        unchanged.

        This uses singular values, which need half the digits that Lᵀ H L would.
        """
        lower = np.diag(lower) if lower.ndim == 1 else lower
        rotation, sds, _ = np.linalg.svd(np.linalg.solve(lower, self.factor))
        return Imposed(Dense(lower @ rotation), sds**-2, sds**-2)

    def refit(self, moves: Moves, *_: Any) -> "Dense":
        """Refit to draws, applying only the changes that stand above the estimate's noise."""
        (count, dim), scales = moves.u.shape, np.exp(moves.log_scales())
        u, grad = moves.u / scales, moves.grad * scales
        position = u.T @ u / count
        gradient = grad.T @ grad / count + np.diag(moves.unseen * scales**2)
        level = np.mean(np.sqrt(np.diagonal(position) * np.diagonal(gradient)))
        if not 0 < level < np.inf:
            return self
        ridge = 1e-4 + _RIDGE * dim / count * min(dim / count, 1) ** 2
        lower = np.linalg.cholesky(gradient / level + ridge * np.eye(dim))
        values, vectors = np.linalg.eigh(lower.T @ (position / level + ridge * np.eye(dim)) @ lower)
        values, half = np.sqrt(np.maximum(values, ridge**2)), lower @ vectors
        precision, vectors = np.linalg.eigh((half / values) @ half.T)
        # The share of the gradient's variance that no linear map explains sets the noise.
        correlation = (np.vdot(u, grad) / count / level + dim * ridge) / np.sum(values)
        edge = _NOISE_EDGE * np.clip(1 / correlation**2 - 1, 0, 1) * dim / count
        signal = np.log(np.maximum(precision, FLATTEST))
        signal = np.sign(signal) * np.sqrt(np.maximum(signal**2 - edge, 0))
        return Dense((self.factor * scales) @ _matrix_function(np.exp(-signal / 2), vectors))

    @property
    def whitening_gradients(self) -> int:
        return 2 * self.factor.shape[-1]

    @property
    def fitting_cost(self) -> float:
        return self.factor.size**1.5

    @property
    def cost(self) -> float:
        return self.factor.size

    @property
    def limitation(self) -> str:
        return ""
