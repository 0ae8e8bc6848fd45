"""L as a full matrix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import FLATTEST, Fit, Imposed, is_positive
from numpyro_ila.geometry.window import Window, log_scales
from numpyro_ila.jax_tools import linalg
from numpyro_ila.target import Target

#: Per unit of dimension / draws. It leaves the directions that a window missed as they were,
#: and fades once a window is long enough to miss none, since it also limits how far any may grow.
_RIDGE = 0.03
#: The squared edge of the noise's spectrum, per unit of nonlinearity and of dimension / draws.
_NOISE_EDGE = 4


def _matrix_function(values: Array, vectors: Array) -> Array:
    """The symmetric matrix with these eigenvalues, and these eigenvectors as columns."""
    return (vectors * values) @ vectors.T


class Dense(NamedTuple):
    factor: Array

    @classmethod
    def identity(cls, like: Array) -> "Dense":
        return cls(jnp.eye(like.size, dtype=like.dtype))

    def push(self, u: Array) -> Array:
        return self.factor @ u

    def pull(self, grad: Array) -> Array:
        return grad @ self.factor

    def variances(self, weights: Array) -> Array:
        return self.factor**2 @ weights

    def log_det(self) -> Array:
        return linalg.log_abs_det(self.factor)

    def widened(self, factors: Array) -> "Dense":
        return Dense(self.factor * factors)

    def whiten(self, target: Target, x: Array, width: Array, key: Array) -> Fit:
        hessian = curvature.dense_matrix(
            curvature.hessian_product(target, x, self.push, self.pull, width),
            x,
            curvature.batch_size(target, x),
        )
        diagonal = jnp.maximum(jnp.abs(jnp.diagonal(hessian)), FLATTEST)
        scale = diagonal**-0.5
        values, vectors = linalg.eigh(scale[:, None] * hessian * scale)
        sizes = jnp.maximum(jnp.abs(values), FLATTEST)
        factor = (self.factor * scale) @ _matrix_function(sizes**-0.5, vectors)
        change = jnp.max(jnp.abs(jnp.log(jnp.stack([diagonal, sizes]))))
        return Fit(Dense(factor), self.whitening_cost, change, is_positive(values))

    def spectrum(self, target: Target, x: Array, key: Array) -> tuple[np.ndarray, int]:
        return np.ones(1, x.dtype), 0

    def under(self, root: Array, target: Target, x: Array, key: Array) -> Imposed:
        """The factor is rotated to make the curvature diagonal. The noise is isotropic, so this
        does not change the chain. Singular values need half the digits that Lᵀ H L would."""
        if root.ndim == 1:
            rotation, sds, _ = linalg.svd(self.factor / root[:, None])
            return Imposed(Dense(root[:, None] * rotation), sds**-2, sds**-2, 0)
        rotation, sds, _ = linalg.svd(linalg.solve_lower(root, self.factor))
        return Imposed(Dense(root @ rotation), sds**-2, sds**-2, 0)

    def products(self, centred: Array) -> Array:
        return centred[:, :, None] * centred[:, None, :]

    def squares(self, sums: Array) -> Array:
        return jnp.diagonal(sums, axis1=1, axis2=2)

    def curvatures(self, target: Target, x: Array) -> tuple[Array, int]:
        return x[:0], 0

    def refit(self, window: Window, extremes: Array, target: Target, x: Array, key: Array) -> Fit:
        """Off a Gaussian the estimate is noisy, and only what stands above the noise is applied."""
        dim, identity = x.size, jnp.eye(x.size, dtype=x.dtype)
        sums = window.moments.at[1].add(identity * window.unseen)
        squares = self.squares(sums)
        logs = log_scales(squares)
        scales = jnp.exp(jnp.stack([-logs, logs]))
        level = jnp.mean(jnp.sqrt(squares[0]) * jnp.sqrt(squares[1]))
        shortage = dim / window.length
        ridge = 1e-4 + _RIDGE * shortage * jnp.minimum(shortage, 1) ** 2
        position, gradient = sums * self.products(scales) / level + ridge * identity
        root = linalg.cholesky(gradient)
        values, vectors = linalg.eigh(root.T @ position @ root)
        values = jnp.sqrt(jnp.maximum(values, ridge**2))
        half = root @ vectors
        precision, vectors = linalg.eigh((half / values) @ half.T)
        # The share of the gradient's variance that no linear map explains sets the noise.
        correlation = (window.cross / level + dim * ridge) / jnp.sum(values)
        nonlinearity = jnp.clip(1 / correlation**2 - 1, 0, 1)
        edge = _NOISE_EDGE * nonlinearity * dim / window.length
        signal = jnp.log(precision)
        signal = jnp.sign(signal) * jnp.sqrt(jnp.maximum(signal**2 - edge, 0))
        factor = (self.factor * scales[1]) @ _matrix_function(jnp.exp(-signal / 2), vectors)
        return Fit(Dense(factor), 0, extremes=extremes)

    @property
    def num_curvatures(self) -> int:
        return 0

    @property
    def whitening_cost(self) -> int:
        return curvature.GRADS_PER_PRODUCT * self.factor.shape[-1]

    @property
    def limitation(self) -> str:
        return ""
