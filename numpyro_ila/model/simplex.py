"""NumPyro's stick-breaking map, evaluated in logs.

NumPyro computes what is left of the stick as ``1 - sigmoid(x)``, and clips it at the last digit.
In float32 that cuts a fifth of the mass off a Dirichlet whose concentration is 0.1. The
coordinates here are the same, and only the rounding differs.
"""

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions.transforms import StickBreakingTransform


def _offsets(x: Array) -> Array:
    """Return the offsets that put the origin at the middle of the simplex."""
    return jnp.log(jnp.arange(x.shape[-1], 0, -1, dtype=x.dtype))


def _log_entries(x: Array) -> Array:
    logits = x - _offsets(x)
    taken, kept = jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
    zero = jnp.zeros((*x.shape[:-1], 1), logits.dtype)
    log_left = jnp.concatenate([zero, jnp.cumsum(kept, axis=-1)], axis=-1)
    return log_left + jnp.concatenate([taken, zero], axis=-1)


class LogStickBreaking(StickBreakingTransform):
    def __call__(self, x: Array) -> Array:
        entries = jnp.exp(_log_entries(x))
        return jnp.maximum(entries, jnp.finfo(entries.dtype).tiny)

    def _inverse(self, y: Array) -> Array:
        left = jnp.cumsum(y[..., :0:-1], axis=-1)[..., ::-1]
        logits = jnp.log(y[..., :-1]) - jnp.log(jnp.maximum(left, jnp.finfo(y.dtype).tiny))
        return logits + _offsets(logits)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> Array:
        """The determinant is the product of all the entries."""
        return jnp.sum(_log_entries(x), axis=-1)
