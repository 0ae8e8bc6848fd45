"""Fit the rates of a rescaling, so that the large sites push the anchors about as little as can be.

A rate adds its site's Σ g (u - centre) to an anchor's gradient. So the best change in the rates is
a regression of the anchors' force on those sums.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools import linalg
from numpyro_ila.rescaling import Rescaling
from numpyro_ila.step.frame import Iterate

#: The push on an anchor grows with the dimension. Below this, undoing it is not worth compiling.
MIN_DIM = 500
#: On the correlation matrix. It leaves out combinations that hardly vary.
_RIDGE = 1e-4


class Pushes(NamedTuple):
    """Sums over a window, of the anchors, each site's sum, and the anchors' force."""

    mean: Array
    products: Array

    @classmethod
    def empty(cls, rescaling: Rescaling) -> "Pushes":
        size = 2 * rescaling.rates.shape[0] + rescaling.rates.shape[1]
        zeros = jnp.zeros((size, size), rescaling.rates.dtype)
        return cls(zeros[0], zeros)

    def add(
        self, rescaling: Rescaling, preconditioner: Preconditioner, end: Iterate, size: Array
    ) -> "Pushes":
        """``size`` counts the draws so far, with this one."""
        anchors, offset = rescaling.anchors, end.point.x - rescaling.centre
        sums = jax.ops.segment_sum(
            end.point.grad * offset, rescaling.columns, rescaling.rates.shape[1]
        )
        force = preconditioner.push(end.pulled)
        gap = jnp.concatenate([offset[anchors], sums, force[anchors]]) - self.mean
        return Pushes(self.mean + gap / size, self.products + jnp.outer(gap, gap) * (1 - 1 / size))

    def fit(
        self, old: Rescaling, preconditioner: Preconditioner, centre: Array, size: Array
    ) -> Rescaling:
        count, anchors = len(old.anchors), old.anchors
        inputs, cross = self.products[:-count, :-count], self.products[:-count, -count:]
        units = jnp.nan_to_num(jnp.diagonal(inputs) ** -0.5, posinf=0)[:, None]
        identity = jnp.eye(len(inputs), dtype=size.dtype)
        root = linalg.cholesky(units * inputs * units.T + _RIDGE * identity)
        whitener = linalg.solve_lower(root, identity) * units.T
        explained = whitener @ cross
        left = jnp.diagonal(self.products)[-count:] - jnp.sum(explained**2, axis=0)
        # James and Stein's factor, for what the sums explain beyond the anchors.
        noise = left * old.rates.shape[1] / jnp.maximum(size - len(inputs) - 1, 0)
        kept = jnp.clip(1 - noise / jnp.sum(explained[count:] ** 2, axis=0), 0, 1)
        slopes = whitener[count:, count:].T @ (explained[count:] * kept)

        def covariances(anchor: Array) -> Array:
            axis = (jnp.arange(centre.size) == anchor).astype(centre.dtype)
            return preconditioner.push(preconditioner.pull(axis))[anchors]

        root = linalg.cholesky(jax.lax.map(covariances, anchors))
        inverse = linalg.solve_lower(root, identity[:count, :count])
        change = inverse.T @ (inverse @ slopes.T)
        return old._replace(
            centre=jnp.where(jnp.isfinite(centre), centre, old.centre),
            rates=old.rates - jnp.where(jnp.all(jnp.isfinite(change)), change, 0),
        )
