"""Running means and variances, by Welford's update, which float32 needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Moments(NamedTuple):
    size: Array
    mean: Array
    #: The sum of squared distances from the mean.
    squares: Array

    @classmethod
    def empty(cls, rows: int, like: Array) -> "Moments":
        zeros = jnp.zeros((rows, like.size), like.dtype)
        return cls(jnp.zeros((), like.dtype), zeros, zeros)

    def add(self, value: Array) -> "Moments":
        size, gap = self.size + 1, value - self.mean
        return Moments(size, self.mean + gap / size, self.squares + gap**2 * (self.size / size))
