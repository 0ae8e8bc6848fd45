"""A location and a scale for a latent site's prior, in its unconstrained coordinates.

They only choose coordinates, so they need not be exact: any finite location and positive scale
leave the posterior as it is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import AffineTransform

from numpyro_ila.model import internals
from numpyro_ila.model.sites import Site, is_real, site_shape, site_transform


class Elementwise(NamedTuple):
    """An affine map with a location and a scale for each element."""

    loc: Array
    scale: Array

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return z, and each element's share of the log Jacobian."""
        return self.loc + self.scale * x, jnp.log(self.scale)

    def inverse(self, z: Array) -> Array:
        return (z - self.loc) / self.scale


class Walk(NamedTuple):
    scale: Array

    def forward(self, x: Array) -> tuple[Array, Array]:
        return self.scale * jnp.cumsum(x, axis=-1), jnp.log(self.scale)

    def inverse(self, z: Array) -> Array:
        return jnp.diff(z, prepend=0) / self.scale


class Correlated(NamedTuple):
    """An affine map with a location and a Cholesky factor, as for a multivariate normal."""

    loc: Array
    #: Lower triangular.
    scale: Array

    def forward(self, x: Array) -> tuple[Array, Array]:
        logs = jnp.log(jnp.diagonal(self.scale, 0, -2, -1))
        return self.loc + jnp.einsum("...ij,...j->...i", self.scale, x), logs

    def inverse(self, z: Array) -> Array:
        """Solve by substitution, because LAPACK's batched solves can deadlock."""

        def substitute(k: Array, x: Array) -> Array:
            left = (z - self.loc)[..., k] - jnp.sum(self.scale[..., k, :] * x, -1)
            return x.at[..., k].set(left / self.scale[..., k, k])

        return jax.lax.fori_loop(0, z.shape[-1], substitute, jnp.zeros_like(z))


Prior = Elementwise | Walk | Correlated


def _log_distance(gap: Array, scale: Array) -> tuple[Array, Array]:
    """Return the mode and sd of the log distance from a bound, for a normal ``gap`` inside it."""
    log_ratio = jnp.arcsinh(gap / scale / 2)
    return jnp.log(scale) + log_ratio, jnp.exp(-jax.nn.softplus(2 * log_ratio) / 2)


def _location_and_scale(fn: dist.Distribution) -> tuple[Any, Any] | None:
    if isinstance(fn, dist.Gamma):
        return jnp.log(fn.mean), jnp.sqrt(1 / fn.concentration + fn.concentration**-2)
    if isinstance(fn, dist.InverseGamma):
        shape = fn.concentration
        return jnp.log(fn.rate / shape), jnp.sqrt(1 / shape + shape**-2)
    if isinstance(fn, dist.HalfNormal | dist.HalfCauchy):
        return jnp.log(fn.scale), 1.0
    if isinstance(fn, dist.Exponential):
        return -jnp.log(fn.rate), 1.0
    if isinstance(fn, dist.Beta):
        a, b = fn.concentration1, fn.concentration0
        return jnp.log(a / b), jnp.sqrt(1 / a + a**-2 + 1 / b + b**-2)
    if isinstance(fn, dist.LogNormal) or (is_real(fn.support) and hasattr(fn, "loc")):
        return (fn.loc, fn.scale) if hasattr(fn, "scale") and not fn.event_shape else None
    if type(fn) is dist.TransformedDistribution:
        last = fn.transforms[-1]
        affine = isinstance(last, AffineTransform) and is_real(fn.support)
        return (last.loc, jnp.abs(last.scale)) if affine else None
    base: Any = getattr(fn, "base_dist", None)
    signs = {name: sign for name, sign in (("low", 1), ("high", -1)) if hasattr(fn, name)}
    if not (signs and hasattr(base, "loc") and hasattr(base, "scale")):
        return None
    ends = [_log_distance(s * (base.loc - getattr(fn, k)), base.scale) for k, s in signs.items()]
    return ends[0] if len(ends) == 1 else (ends[0][0] - ends[1][0], ends[0][1] + ends[1][1])


def read_prior(site: Site, dtype: Any) -> tuple[Prior, Array] | None:
    """Return a site's affine map, and the mask of its elements. Masked ones get the identity."""
    (fn, live), shape = internals.unwrapped(site["fn"]), site_shape(site)
    if site_transform(site).inverse_shape(shape) != shape:
        return None
    live = jnp.broadcast_to(True if live is None else live, shape)

    def full(value: Any, otherwise: float) -> Array:
        return jnp.where(live, jnp.asarray(value, dtype), otherwise)

    if isinstance(fn, dist.GaussianRandomWalk):
        return Walk(full(jnp.expand_dims(fn.scale, -1), 1)), live
    if isinstance(fn, dist.MultivariateNormal | dist.MultivariateStudentT):
        # The density reads only the lower triangle.
        scale = jnp.tril(jnp.asarray(fn.scale_tril, dtype))
        if site["fn"] is not fn and internals.unwrapped(site["fn"])[1] is not None:
            scale = jnp.where(live[..., None], scale, jnp.eye(shape[-1], dtype=dtype))
        return Correlated(full(fn.loc, 0), scale), live
    found = _location_and_scale(fn)
    return found and (Elementwise(full(found[0], 0), full(found[1], 1)), live)
