"""Eliminates groups that are not coupled with each other, all at once."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.recentring.blocks import inverse_factor, product


class Independent(NamedTuple):
    """The diagonal blocks of R for independent groups."""

    #: R⁻ᵀ and R.
    inverse: Array
    upper: Array

    @classmethod
    def of(cls, front: Array, diagonal: Array) -> tuple["Independent", Array]:
        own, rest = jnp.split(front, [len(front)], axis=1)
        factor = cls(*inverse_factor(own, diagonal))
        return factor, product(factor.inverse, rest)

    def solve(self, right: Array) -> Array:
        return product(self.inverse.swapaxes(0, 1), right[:, None])[:, 0]

    def times(self, y: Array) -> Array:
        return product(self.upper, y[:, None])[:, 0]

    def log_det(self) -> Array:
        is_diagonal = np.eye(len(self.inverse), dtype=bool)[..., None]
        return -jnp.sum(jnp.log(jnp.sum(is_diagonal * self.inverse, axis=0)))
