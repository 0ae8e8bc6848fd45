"""A change of coordinates x = L u, where L Lᵀ stands in for the posterior covariance.

Each kind offers ``push`` (L u), ``pull`` (Lᵀ g), ``variances`` and ``log_det``, and can
``whiten`` itself against the Hessian. The sampler works on increments, so none needs L⁻¹.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry import curvature
from numpyro_ila.jax_tools import linalg
from numpyro_ila.target import Target

MAX_RANK = 32
NUM_PROBES = 32
# One round changes a curvature by a bounded factor, so a flat direction stays finite.
_FLATTEST = 1e-6


def matrix_function(values: Array, vectors: Array) -> Array:
    """The symmetric matrix with these eigenvalues, and these eigenvectors as columns."""
    return (vectors * values) @ vectors.T


def _is_positive(ascending: Array) -> Array:
    """Whether no eigenvalue is negative by more than the error of the differences."""
    return ascending[0] > -1e-3 * ascending[-1]


class Dense(NamedTuple):
    """L as a full matrix."""

    factor: Array

    def push(self, u: Array) -> Array:
        return self.factor @ u

    def pull(self, grad: Array) -> Array:
        return grad @ self.factor

    def variances(self, weights: Array) -> Array:
        """The diagonal of L diag(weights) Lᵀ."""
        return self.factor**2 @ weights

    def whiten(self, target: Target, x: Array, key: Array) -> "Whitening":
        """Make Lᵀ H(x) L the identity, taking H's eigenvalues by their size."""
        hessian = curvature.dense_matrix(
            curvature.hessian_product(target, x, self.push, self.pull), x
        )
        diagonal = jnp.maximum(jnp.abs(jnp.diagonal(hessian)), _FLATTEST)
        scale = diagonal**-0.5
        values, vectors = linalg.eigh(scale[:, None] * hessian * scale)
        sizes = jnp.maximum(jnp.abs(values), _FLATTEST)
        factor = (self.factor * scale) @ matrix_function(sizes**-0.5, vectors)
        logs = jnp.log(jnp.stack([diagonal, sizes]))
        return Whitening(Dense(factor), jnp.max(jnp.abs(logs)), _is_positive(values))

    def rescaled(self, factors: Array) -> "Dense":
        return Dense(self.factor * factors)

    def log_det(self) -> Array:
        return linalg.log_abs_det(self.factor)

    @property
    def whitening_cost(self) -> int:
        return curvature.GRADS_PER_PRODUCT * self.factor.shape[-1]


class LowRank(NamedTuple):
    """L = diag(scale) (I + Uᵀ diag(stretch - 1) U), where U has orthonormal rows, or none."""

    scale: Array
    directions: Array
    stretch: Array

    def _stretched(self, v: Array) -> Array:
        return v + ((self.stretch - 1) * (self.directions @ v)) @ self.directions

    def push(self, u: Array) -> Array:
        return self.scale * self._stretched(u)

    def pull(self, grad: Array) -> Array:
        return self._stretched(self.scale * grad)

    def variances(self, weights: Array) -> Array:
        """The diagonal of L diag(weights) Lᵀ. The weights must be equal unless U is empty."""
        shares = self.directions**2
        outside = jnp.maximum(1 - jnp.sum(shares, axis=0), 0)
        return weights * self.scale**2 * (outside + self.stretch**2 @ shares)

    def whiten(self, target: Target, x: Array, key: Array) -> "Whitening":
        """Even out the rows of Lᵀ H(x) L, then renew the directions.

        The rows are measured with the old directions taken out, so that over a few rounds the
        diagonal comes to fit only what the directions cannot.
        """
        product = curvature.hessian_product(target, x, self.push, self.pull)
        norms = jnp.maximum(curvature.row_norms(product, x, key, NUM_PROBES), _FLATTEST)
        # A direction that lies along a few axes hands its stretch over to them.
        logs = jnp.log(self.stretch) @ self.directions**2 - jnp.log(norms) / 2
        fitted, positive = self._replace(scale=self.scale * jnp.exp(logs)), jnp.ones((), bool)
        if self.stretch.size:
            fitted, positive = fitted.renew_directions(target, x, key, _FLATTEST)
        # Unlike a dense round, this one removes only part of the misfit, so it is held to less.
        return Whitening(fitted, 4 * jnp.max(jnp.abs(logs)), positive)

    def renew_directions(
        self, target: Target, x: Array, key: Array, flattest: Array | float
    ) -> tuple["LowRank", Array]:
        """Take the directions in which the scale fits H(x) worst, and say if H(x) is positive."""

        def scaled(v: Array) -> Array:
            return self.scale * v

        product = curvature.hessian_product(target, x, scaled, scaled)
        values, vectors = curvature.lanczos(product, x, key, self.lanczos_steps)
        stretch = jnp.maximum(jnp.abs(values), flattest) ** -0.5
        worst = jnp.argsort(-jnp.abs(jnp.log(stretch)))[: self.stretch.size]
        return LowRank(self.scale, vectors[worst], stretch[worst]), _is_positive(values)

    def extreme_eigenvalues(self, target: Target, x: Array, key: Array) -> Array:
        """Estimate m and M, the extremes of the spectrum of Lᵀ H(x) L."""
        product = curvature.hessian_product(target, x, self.push, self.pull)
        sizes = jnp.abs(curvature.lanczos(product, x, key, self.lanczos_steps)[0])
        return jnp.maximum(jnp.stack([jnp.min(sizes), jnp.max(sizes)]), _FLATTEST)

    def rescaled(self, factors: Array) -> "LowRank":
        """Multiply the scale, and turn the directions so that they mean what they did.

        A stiff direction is a combination of the coordinates, and a wide one a displacement.
        Left as it was, one with stretch 1/100 would leak a 1% change of scale into all others.
        """
        if not self.stretch.size:
            return self._replace(scale=self.scale * factors)
        powers = jnp.where(self.stretch < 1, 1, -1)
        basis, triangle = linalg.qr((self.directions * factors ** powers[:, None]).T)
        lengths = jnp.abs(jnp.diagonal(triangle))
        # Rows that were never fitted are zero, and must stay so.
        fitted = lengths > 0
        stretch = self.stretch * jnp.where(fitted, lengths, 1) ** -powers
        return LowRank(self.scale * factors, jnp.where(fitted[:, None], basis.T, 0), stretch)

    def log_det(self) -> Array:
        return jnp.sum(jnp.log(self.scale)) + jnp.sum(jnp.log(self.stretch))

    @property
    def lanczos_steps(self) -> int:
        return min(2 * MAX_RANK, self.scale.shape[-1])

    @property
    def lanczos_cost(self) -> int:
        return curvature.GRADS_PER_PRODUCT * self.lanczos_steps

    @property
    def whitening_cost(self) -> int:
        probing = curvature.GRADS_PER_PRODUCT * NUM_PROBES
        return probing + (self.lanczos_cost if self.stretch.size else 0)


Preconditioner = Dense | LowRank


class Whitening(NamedTuple):
    """A refitted preconditioner, and the largest |log curvature| that the old one left."""

    preconditioner: Preconditioner
    change: Array
    #: Whether the Hessian was positive semi-definite.
    positive: Array


def diagonal(scale: Array, rank: int = 0) -> LowRank:
    """L = diag(scale), with room for ``rank`` directions."""
    return LowRank(scale, jnp.zeros((rank, scale.size), scale.dtype), jnp.ones(rank, scale.dtype))
