"""Running sums over the draws after warm-up, from which ``diagnose`` judges bias.

They take O(d) memory in the state, so a diagnosis needs no extra fields and survives thinning.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.arrays import AnyArray, namespace
from numpyro_ila.step import bias
from numpyro_ila.step.frame import Move

BATCH_LENGTH = 50
#: How many positions to keep, and how many draws apart.
NUM_KEPT, KEPT_EVERY = 8, 16


class Monitor(NamedTuple):
    """One chain's running sums. Draws are summed in batches, which give standard errors."""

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
    #: Some recent positions, between which the diagnosis looks for discontinuities.
    kept: Array
    #: With a subsampled plate, the summed variance that batches add to each coordinate's force,
    #: in squared sds. Otherwise None.
    batch_noise: AnyArray
    #: With jumps between modes, the draws in each. Otherwise None.
    visits: Array | None
    #: The draws in which a trajectory met a density that was not finite, and the last such point.
    num_edges: Array
    edge: Array

    def emptied(self, x: AnyArray) -> "Monitor":
        """Return a monitor with no draws yet, for a chain at x."""
        xp = namespace(x)
        zeros = jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), self)
        return zeros._replace(centre=self.centre, kept=xp.broadcast_to(x, self.kept.shape))


def _statistics(t: Array, force: Array) -> Array:
    """Return t, t², Stein's statistics of orders 2 to 4 (whose posterior mean is zero), and t⁴."""
    # NumPy takes far longer for a higher power than for a square.
    square, product = t**2, t * force
    return namespace(t).stack(
        [t, square, product - 1, t * (product - 2), square * (product - 3), square**2]
    )


def start_monitor(centre: np.ndarray, num_modes: int) -> Monitor:
    """Return an empty monitor."""
    count: Any = np.zeros((), np.int32)
    zeros: Any = np.zeros_like(centre)
    sums: Any = np.tile(zeros, (6, 1))
    return Monitor(
        num_draws=count,
        num_failures=count,
        num_moved=count,
        num_grads=zeros.sum(),
        roughness=bias.no_roughness(zeros),
        centre=zeros + centre,
        batch=sums,
        totals=sums,
        total_squares=sums,
        kept=sums[[0] * NUM_KEPT],
        batch_noise=None,
        visits=count.repeat(num_modes) if num_modes else None,
        num_edges=count,
        edge=zeros,
    )


def observe(
    monitor: Monitor,
    moves: Move,
    moved: AnyArray,
    roughness: bias.Roughness,
    force: AnyArray,
    scale: AnyArray,
) -> Monitor:
    """Add some draws to the sums, in NumPy or in JAX. They must all belong to one batch.

    :param moves: each draw's last move, with a leading axis of draws as the next three have.
    :param force: the gradient times the fitted covariance. For a Gaussian it is x - mean.
    """
    x, is_met = moves.end.point.x, moves.edge.is_met
    xp, count = namespace(x), len(x)
    batch = monitor.batch + _statistics((x - monitor.centre) / scale, force / scale).sum(1)
    closed = xp.where((monitor.num_draws + count) % BATCH_LENGTH == 0, batch, 0)
    kept = monitor.kept
    for row in range(count - 1, -1, -KEPT_EVERY):
        slot = (monitor.num_draws + row) // KEPT_EVERY % NUM_KEPT
        kept = xp.where(np.arange(NUM_KEPT)[:, None] == slot, x[row], kept)

    def plus(total: AnyArray, each: AnyArray) -> AnyArray:
        return total + each.sum(0, dtype=total.dtype)

    return monitor._replace(
        num_draws=monitor.num_draws + count,
        num_failures=plus(monitor.num_failures, moves.diverging),
        num_moved=plus(monitor.num_moved, moved),
        num_edges=plus(monitor.num_edges, is_met),
        edge=xp.where(is_met.any(), moves.edge.x[is_met.argmax()], monitor.edge),
        num_grads=plus(monitor.num_grads, moves.num_grads),
        roughness=jax.tree.map(plus, monitor.roughness, roughness),
        batch=batch - closed,
        totals=monitor.totals + closed,
        total_squares=monitor.total_squares + closed**2,
        kept=kept,
    )
