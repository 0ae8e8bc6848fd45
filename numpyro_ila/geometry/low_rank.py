"""L as a diagonal, stretched along a few directions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import FLATTEST, Fit, Imposed, is_positive
from numpyro_ila.geometry.window import Window, log_scales
from numpyro_ila.jax_tools import linalg
from numpyro_ila.jax_tools.control_flow import when
from numpyro_ila.target import Target

MAX_RANK = 32
#: Row norms from this many probes are within about 12%.
_NUM_PROBES = 32
#: ĥ hardly depends on how finely the log-linear spectrum is drawn.
_SPECTRUM_POINTS = 500
#: Directions found under a scale that was off by this log factor no longer mean much.
_OUTDATED = 0.7


class LowRank(NamedTuple):
    """L = diag(scale) (I + Uᵀ diag(stretch - 1) U), where U has orthonormal rows, or none."""

    scale: Array
    directions: Array
    stretch: Array

    @classmethod
    def diagonal(cls, scale: Array, rank: int = 0) -> "LowRank":
        """L = diag(scale), with room for ``rank`` directions."""
        return cls(scale, jnp.zeros((rank, scale.size), scale.dtype), jnp.ones(rank, scale.dtype))

    @classmethod
    def identity(cls, like: Array) -> "LowRank":
        return cls.diagonal(jnp.ones_like(like), min(MAX_RANK, like.size))

    def _stretched(self, v: Array) -> Array:
        return v + ((self.stretch - 1) * (self.directions @ v)) @ self.directions

    def push(self, u: Array) -> Array:
        return self.scale * self._stretched(u)

    def pull(self, grad: Array) -> Array:
        return self._stretched(self.scale * grad)

    def variances(self, weights: Array) -> Array:
        shares = self.directions**2
        outside = jnp.maximum(1 - jnp.sum(shares, axis=0), 0)
        return weights * self.scale**2 * (outside + self.stretch**2 @ shares)

    def log_det(self) -> Array:
        return jnp.sum(jnp.log(self.scale)) + jnp.sum(jnp.log(self.stretch))

    def widened(self, factors: Array) -> "LowRank":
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

    def whiten(self, target: Target, x: Array, width: Array, key: Array) -> Fit:
        """Even out the rows of Lᵀ H(x) L, then renew the directions.

        The rows are measured with the old directions taken out, so that over a few rounds the
        diagonal comes to fit only what the directions cannot.
        """
        product = curvature.hessian_product(target, x, self.push, self.pull, width)
        norms = jnp.maximum(curvature.row_norms(product, x, key, _NUM_PROBES), FLATTEST)
        # A direction that lies along a few axes hands its stretch over to them.
        logs = jnp.log(self.stretch) @ self.directions**2 - jnp.log(norms) / 2
        fitted, positive = self._replace(scale=self.scale * jnp.exp(logs)), jnp.ones((), bool)
        if self.stretch.size:
            fitted, positive = fitted.renew_directions(target, x, key, FLATTEST, width)
        # Unlike a dense round, this one removes only part of the misfit, so it is held to less.
        return Fit(fitted, self.whitening_cost, 4 * jnp.max(jnp.abs(logs)), positive)

    def renew_directions(
        self,
        target: Target,
        x: Array,
        key: Array,
        flattest: Array | float,
        width: Array | None = None,
    ) -> tuple["LowRank", Array]:
        """Take the directions in which the scale fits H(x) worst, and say if H(x) is positive."""

        def scaled(v: Array) -> Array:
            return self.scale * v

        product = curvature.hessian_product(target, x, scaled, scaled, width)
        values, vectors = curvature.lanczos(product, x, key, self.lanczos_steps)
        stretch = jnp.maximum(jnp.abs(values), flattest) ** -0.5
        worst = jnp.argsort(-jnp.abs(jnp.log(stretch)))[: self.stretch.size]
        return LowRank(self.scale, vectors[worst], stretch[worst]), is_positive(values)

    def _extremes(self, target: Target, x: Array, key: Array) -> Array:
        product = curvature.hessian_product(target, x, self.push, self.pull)
        sizes = jnp.abs(curvature.lanczos(product, x, key, self.lanczos_steps)[0])
        return jnp.maximum(jnp.stack([jnp.min(sizes), jnp.max(sizes)]), FLATTEST)

    def spectrum(self, target: Target, x: Array, key: Array) -> tuple[Array, int]:
        """The paper's log-linear spectrum, between estimates of m and M."""
        m, M = jnp.log(self._extremes(target, x, key))
        return jnp.exp(jnp.linspace(M, m, min(x.size, _SPECTRUM_POINTS))), self.lanczos_cost

    def under(self, root: Array, target: Target, x: Array, key: Array) -> Imposed:
        imposed, diagonal = LowRank.diagonal(root), (root / self.scale) ** 2
        # A diagonal misses the stiff directions that decide stability.
        spectrum = jnp.append(diagonal, imposed._extremes(target, x, key))
        return Imposed(imposed, diagonal, spectrum, imposed.lanczos_cost)

    def products(self, centred: Array) -> Array:
        return jnp.concatenate([centred, centred @ self.directions.T], axis=1) ** 2

    def squares(self, sums: Array) -> Array:
        return sums[:, : self.scale.size]

    def rescaled_by(self, window: Window) -> "LowRank":
        logs = log_scales(window.moments.at[1, : self.scale.size].add(window.unseen))
        axes, directions = jnp.split(logs, [self.scale.size])
        return self._replace(stretch=self.stretch * jnp.exp(directions)).widened(jnp.exp(axes))

    def curvatures(self, target: Target, x: Array) -> tuple[Array, int]:
        return x[:0], 0

    def refit(self, window: Window, extremes: Array, target: Target, x: Array, key: Array) -> Fit:
        # One point's Hessian can be flat by chance, so it may not widen much beyond what is known.
        flattest = jnp.minimum(0.1, jnp.max(self.stretch) ** -2)

        def renew(fit: Fit) -> Fit:
            new = fit.preconditioner.renew_directions(target, x, key, flattest)[0]
            cost = fit.num_grads + 2 * self.lanczos_cost
            return Fit(new, cost, extremes=new._extremes(target, x, key))

        new = self.rescaled_by(window)
        outdated = jnp.max(jnp.abs(jnp.log(new.scale / self.scale))) > _OUTDATED
        return when(outdated, renew, Fit(new, jnp.zeros((), jnp.int32), extremes=extremes))

    @property
    def lanczos_steps(self) -> int:
        return min(2 * (self.stretch.shape[-1] or MAX_RANK), self.scale.shape[-1])

    @property
    def lanczos_cost(self) -> int:
        return curvature.GRADS_PER_PRODUCT * self.lanczos_steps

    @property
    def num_curvatures(self) -> int:
        return 0

    @property
    def whitening_cost(self) -> int:
        probing = curvature.GRADS_PER_PRODUCT * _NUM_PROBES
        return probing + (self.lanczos_cost if self.stretch.size else 0)

    @property
    def limitation(self) -> str:
        return (
            f"The preconditioner is low rank, and corrects at most {MAX_RANK} directions. Try "
            "preconditioner='dense', or 'sparse', which says why if it cannot be used."
        )
