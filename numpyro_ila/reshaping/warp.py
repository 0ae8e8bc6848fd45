"""Even out the two sides of a scale that may be near zero.

The log of such a scale has a long tail below and a wall above. The wall sets the step, and the
tail then takes many steps to cross. A hyperbola with slope 1 below its knee, and a gentler one
above, stretches the wall. Both ends are straight, so no tail becomes heavier than exponential.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

#: The square of the knee's width. With this, the curve is near log(softplus) over the bulk.
_ROUNDING = 4


def hyperbola(w: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The curve whose slope falls from 1 to ``upper``, its slope, and that slope's log slope."""
    root, bend = jnp.sqrt(w**2 + _ROUNDING), (1 - upper) / 2
    slope = 1 - bend * (1 + w / root)
    return w - bend * (w + root), slope, -bend * _ROUNDING / (root**3 * slope)


def inverse_hyperbola(y: Array, upper: Array) -> Array:
    return y + (1 - upper) / (2 * upper) * (y + jnp.sqrt(y**2 + upper * _ROUNDING))


class Warp(NamedTuple):
    """x = knee + hyperbola(gain u + shift), at each index."""

    indices: Array
    #: Rows of the gain, the shift, the knee and the upper slope.
    shape: Array

    @classmethod
    def identity(cls, indices: ArrayLike, like: Array) -> "Warp":
        column = jnp.array([[1], [0], [0], [1]], like.dtype)
        return cls(jnp.asarray(indices), jnp.tile(column, jnp.size(indices)))

    def place(self, u: Array) -> tuple[Array, Array]:
        gain, shift, knee, upper = self.shape
        y, slope, _ = hyperbola(gain * u[self.indices] + shift, upper)
        return u.at[self.indices].set(knee + y), jnp.sum(jnp.log(gain * slope))

    def locate(self, x: Array) -> Array:
        gain, shift, knee, upper = self.shape
        w = inverse_hyperbola(x[self.indices] - knee, upper)
        return x.at[self.indices].set((w - shift) / gain)
