"""Along any segment, ∫ g · dx is the change in a continuous potential. What is left over is a
jump, a wrong gradient or rounding. The unadjusted step sees none of them."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.target import Target, rounding_error

#: A jump in the log density of this size moves a mean by at most 0.02 sd.
NEGLIGIBLE_JUMP = 0.05


def remainders(target: Target, start: Array, end: Array, num_panels: int) -> tuple[Array, Array]:
    """What Simpson's rule and rounding leave unexplained in each panel, and the rule's value.

    It takes ``2 num_panels + 1`` gradients. A panel with a wall at just one end gives infinity.
    """

    def visit(fraction: Array) -> tuple[Array, Array]:
        point = target(start + fraction * (end - start))
        return point.energy, point.grad @ (end - start)

    energies, slopes = jax.lax.map(visit, jnp.linspace(0, 1, 2 * num_panels + 1, dtype=end.dtype))
    work = (slopes[:-1:2] + 4 * slopes[1::2] + slopes[2::2]) / (6 * num_panels)
    before, after = energies[:-1:2], energies[2::2]
    gap = jnp.maximum(jnp.abs(after - before - work) - rounding_error(before), 0)
    wall = jnp.isfinite(before) != jnp.isfinite(after)
    return jnp.where(wall, jnp.inf, jnp.where(jnp.isfinite(gap), gap, 0)), work
