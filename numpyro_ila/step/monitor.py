"""Running sums over the steps after warm-up, from which ``diagnose`` judges bias.

They take O(d) memory in the state, so a diagnosis needs no extra fields and survives thinning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.step import bias
from numpyro_ila.step.theta import Transition
from numpyro_ila.warmup.adaptation import AdaptState

BATCH_LENGTH = 50


class Monitor(NamedTuple):
    num_steps: Array
    num_failures: Array
    num_moves: Array
    num_grads: Array
    roughness: bias.Roughness
    #: The origin of the standardised coordinates t.
    centre: Array
    #: The rows of :func:`_statistics` summed over the open batch, and over closed batches.
    batch: Array
    totals: Array
    #: The sum of squares of the closed batches' sums, for standard errors.
    total_squares: Array


def _statistics(t: Array, force: Array) -> Array:
    """t, t², and Stein's statistics of orders 2 to 4, which the posterior averages to zero."""
    return jnp.stack([t, t**2, t * force - 1, t * (t * force - 2), t**2 * (t * force - 3)])


def start_monitor(centre: Array) -> Monitor:
    count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), centre.dtype)
    sums = jnp.zeros_like(_statistics(centre, centre))
    return Monitor(count, count, count, zero, bias.no_roughness(centre), centre, sums, sums, sums)


def observe(
    monitor: Monitor, step: Transition, roughness: bias.Roughness, geometry: AdaptState
) -> Monitor:
    preconditioner, curvature, scale = geometry.preconditioner, geometry.curvature, geometry.scale
    t = (step.end.point.x - monitor.centre) / scale
    # The Laplace covariance times the gradient: equal to t for a Gaussian centred at the origin.
    force = preconditioner.push(step.end.pulled / curvature) / scale
    batch = monitor.batch + _statistics(t, force)
    closed = jnp.where((monitor.num_steps + 1) % BATCH_LENGTH == 0, batch, 0)
    return Monitor(
        num_steps=monitor.num_steps + 1,
        num_failures=monitor.num_failures + step.diverging,
        num_moves=monitor.num_moves + jnp.any(step.end.point.x != step.start.point.x),
        num_grads=monitor.num_grads + step.num_grads,
        roughness=jax.tree.map(jnp.add, monitor.roughness, roughness),
        centre=monitor.centre,
        batch=batch - closed,
        totals=monitor.totals + closed,
        total_squares=monitor.total_squares + closed**2,
    )
