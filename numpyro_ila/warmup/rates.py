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
from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.reshaping.rescaling import Rescaling
from numpyro_ila.step.frame import Iterate

#: The push on an anchor grows with the dimension. Below this, undoing it is not worth compiling.
MIN_DIM = 500
#: On the correlation matrix. It leaves out combinations that hardly vary.
_RIDGE = 1e-4
#: The moving averages remember half of the window so far, within these numbers of draws.
_MEMORY = (8, 100)
#: Beyond this, a coordinate is held by its data alone, or by its prior alone.
_MAX_TIGHTNESS = 1.5


class Pushes(NamedTuple):
    #: Over a window: of the anchors, the sites' sums, and the anchors' force.
    mean: Array
    products: Array
    #: Moving averages of u and of g², which outlast a window. They keep up with a drifting chain.
    recent: Array

    @classmethod
    def empty(cls, rescaling: Rescaling) -> "Pushes":
        size = 2 * len(rescaling.anchors) + rescaling.rates[0].size
        zeros, centre = jnp.zeros((size, size), rescaling.rates.dtype), rescaling.centre
        return cls(zeros[0], zeros, jnp.stack([centre, jnp.zeros_like(centre)]))

    def add(
        self, rescaling: Rescaling, preconditioner: Preconditioner, end: Iterate, size: Array
    ) -> "Pushes":
        """``size`` counts the window's draws, with this one."""
        u, grad, anchors = end.point.x, end.point.grad, rescaling.anchors
        terms = grad * (u - self.recent[0])
        sums = map(rescaling.site_sums, (terms, terms * rescaling.tightness))
        force = preconditioner.push(end.pulled)
        gap = jnp.concatenate([u[anchors], *sums, force[anchors]]) - self.mean
        memory = jnp.clip(size / 2, *_MEMORY)
        recent = self.recent + (jnp.stack([u, grad**2]) - self.recent) / memory
        return Pushes(
            self.mean + gap / size,
            self.products + jnp.outer(gap, gap) * (1 - 1 / size),
            jnp.where(jnp.isfinite(recent), recent, self.recent),
        )

    def fit(self, old: Rescaling, preconditioner: Preconditioner, size: Array) -> Rescaling:
        count, anchors, centre = len(old.anchors), old.anchors, self.recent[0]
        inputs, cross = self.products[:-count, :-count], self.products[:-count, -count:]
        units = jnp.nan_to_num(jnp.diagonal(inputs) ** -0.5, posinf=0)[:, None]
        identity = jnp.eye(len(inputs), dtype=size.dtype)
        root = linalg.cholesky(units * inputs * units.T + _RIDGE * identity)
        whitener = linalg.solve_lower(root, identity) * units.T
        explained = whitener @ cross
        left = jnp.diagonal(self.products)[-count:] - jnp.sum(explained**2, axis=0)
        # James and Stein's factor, for what the sums explain beyond the anchors.
        noise = left * old.rates[0].size / jnp.maximum(size - len(inputs) - 1, 0)
        kept = jnp.clip(1 - noise / jnp.sum(explained[count:] ** 2, axis=0), 0, 1)
        slopes = whitener[count:, count:].T @ (explained[count:] * kept)

        def covariances(anchor: Array) -> Array:
            axis = (jnp.arange(centre.size) == anchor).astype(centre.dtype)
            return preconditioner.push(preconditioner.pull(axis))[anchors]

        root = linalg.cholesky(jax.lax.map(covariances, anchors))
        inverse = linalg.solve_lower(root, identity[:count, :count])
        rates = old.rates - (inverse.T @ (inverse @ slopes.T)).reshape(old.rates.shape)
        logs = jnp.log(self.recent[1] + jnp.finfo(size.dtype).tiny) / 2
        logs -= old.spread(old.site_sums(logs) / old.site_sums(jnp.ones_like(logs)))
        tightness = jnp.clip(logs, -_MAX_TIGHTNESS, _MAX_TIGHTNESS)
        sound = jnp.isfinite(jnp.sum(rates) + jnp.sum(centre + tightness))
        return select(sound, old._replace(centre=centre, tightness=tightness, rates=rates), old)
