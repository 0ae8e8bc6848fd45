"""Along any segment, ∫ g · dx is the change in a continuous potential. What is left over is a
jump, a wrong gradient or rounding. The unadjusted step sees none of them."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.target import Point, Target, rounding_error

#: A jump in the log density of this size moves a mean by at most 0.02 sd.
NEGLIGIBLE_JUMP = 0.05


def along(target: Target, start: Array, end: Array, num_panels: int) -> Point:
    """The ends and middles of each panel of a segment, stacked. Each takes one gradient."""
    fractions = jnp.linspace(0, 1, 2 * num_panels + 1, dtype=end.dtype)
    return jax.lax.map(
        lambda t: target(start + t * (end - start))._replace(original=None), fractions
    )


def remainders(points: Point, span: Array) -> tuple[Array, Array]:
    """What Simpson's rule and rounding leave unexplained in each panel, and the rule's value.

    ``span`` is the segment as a vector. A panel with a wall at just one end gives infinity.
    """
    energies, slopes, num_panels = points.energy, points.grad @ span, len(points.energy) // 2
    work = (slopes[:-1:2] + 4 * slopes[1::2] + slopes[2::2]) / (6 * num_panels)
    before, after = energies[:-1:2], energies[2::2]
    gap = jnp.maximum(jnp.abs(after - before - work) - rounding_error(before), 0)
    wall = jnp.isfinite(before) != jnp.isfinite(after)
    return jnp.where(wall, jnp.inf, jnp.where(jnp.isfinite(gap), gap, 0)), work
