"""Running sums over the draws after warm-up, from which ``diagnose`` judges bias.

They take O(d) memory in the state, so a diagnosis needs no extra fields and survives thinning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.step import bias
from numpyro_ila.step.draw import Draw

BATCH_LENGTH = 50
#: How many positions to keep, and how many draws apart.
NUM_KEPT, KEPT_EVERY = 8, 16


class Monitor(NamedTuple):
    num_draws: Array
    num_failures: Array
    num_moved: Array
    num_grads: Array
    roughness: bias.Roughness
    #: The origin of the standardised coordinates t.
    centre: Array
    #: The rows of :func:`_statistics` summed over the open batch, and over closed batches.
    batch: Array
    totals: Array
    #: The sum of squares of the closed batches' sums, for standard errors.
    total_squares: Array
    #: Some recent positions, between which the diagnosis looks for jumps.
    kept: Array
    #: With a subsampled plate, the summed variance that batches add to each coordinate's force,
    #: in squared sds. Otherwise None.
    batch_noise: Array | None


def _statistics(t: Array, force: Array) -> Array:
    """t, t², Stein's statistics of orders 2 to 4, which the posterior averages to zero, and t⁴."""
    return jnp.stack([t, t**2, t * force - 1, t * (t * force - 2), t**2 * (t * force - 3), t**4])


def start_monitor(centre: Array, x: Array, subsampled: bool = False) -> Monitor:
    count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), centre.dtype)
    sums, kept = jnp.zeros_like(_statistics(centre, centre)), jnp.tile(x, (NUM_KEPT, 1))
    roughness, noise = bias.no_roughness(x), jnp.zeros_like(x) if subsampled else None
    return Monitor(count, count, count, zero, roughness, centre, sums, sums, sums, kept, noise)


def observe(
    monitor: Monitor, draw: Draw, roughness: bias.Roughness, force: Array, scale: Array
) -> Monitor:
    """``force`` is the Laplace covariance times the gradient. For a Gaussian it is x - mean."""
    x = draw.move.end.point.x
    batch = monitor.batch + _statistics((x - monitor.centre) / scale, force / scale)
    closed = jnp.where((monitor.num_draws + 1) % BATCH_LENGTH == 0, batch, 0)
    slot = monitor.num_draws // KEPT_EVERY % NUM_KEPT
    return Monitor(
        num_draws=monitor.num_draws + 1,
        num_failures=monitor.num_failures + draw.move.diverging,
        num_moved=monitor.num_moved + jnp.any(draw.delta != 0),
        num_grads=monitor.num_grads + draw.move.num_grads,
        roughness=jax.tree.map(jnp.add, monitor.roughness, roughness),
        centre=monitor.centre,
        batch=batch - closed,
        totals=monitor.totals + closed,
        total_squares=monitor.total_squares + closed**2,
        kept=jax.lax.dynamic_update_index_in_dim(monitor.kept, x, slot, 0),
        batch_noise=monitor.batch_noise,
    )
