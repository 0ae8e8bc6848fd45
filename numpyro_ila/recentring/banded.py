"""Eliminates groups that are each coupled with the next few, as the steps of a series are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.recentring.blocks import positive_pivot


class Band(NamedTuple):
    """R for a series, with a row for each coordinate in the order of the groups. A unit diagonal
    keeps the loops small enough for XLA to make one kernel of each."""

    diagonal: Array
    #: The entries right of the diagonal, over it.
    ratios: Array

    @classmethod
    def of(cls, front: Array, reach: int) -> tuple["Band", Array]:
        group_size, _, count = front.shape
        rows = [jnp.pad(front[i, i:reach], ((0, i), (0, 0))) for i in range(group_size)]
        band = jnp.stack(rows).transpose(2, 0, 1).reshape(-1, reach)
        right = front[:, reach:].transpose(2, 0, 1).reshape(len(band), -1)

        def eliminate(pending: Array, row: Array) -> tuple[Array, Array]:
            left = row - jnp.append(pending[0], 0)
            pivot = positive_pivot(left[0], row[0])
            update = jnp.outer(left[1:], left[1:] / pivot)
            return jnp.pad(pending[1:, 1:], (0, 1)) + update, left

        def forwards(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            solved = row[1] - pending[0]
            return jnp.pad(pending[1:], ((0, 1), (0, 0))) + row[0][:, None] * solved, solved

        left = jax.lax.scan(eliminate, jnp.zeros((reach - 1,) * 2, band.dtype), band)[1]
        pivots = positive_pivot(left[:, :1], band[:, :1])
        factor = cls(diagonal=jnp.sqrt(pivots), ratios=left[:, 1:] / pivots)
        zeros = jnp.zeros((reach - 1, right.shape[1]), band.dtype)
        solved = jax.lax.scan(forwards, zeros, (factor.ratios, right))[1] / factor.diagonal
        return factor, solved.reshape(count, group_size, -1).transpose(1, 2, 0)

    def solve(self, right: Array) -> Array:
        def backwards(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            solved = row[1] - jnp.sum(row[0] * later)
            return jnp.concatenate([solved, later[:-1]]), solved

        rows = self.ratios, right.T.reshape(-1, 1) / self.diagonal
        solved = jax.lax.scan(backwards, 0 * self.ratios[0], rows, reverse=True)[1]
        return solved.reshape(right.T.shape).T

    def times(self, y: Array) -> Array:
        flat = jnp.pad(y.T.ravel(), (0, self.ratios.shape[1]))
        later = (ratio * flat[k + 1 : k + 1 + y.size] for k, ratio in enumerate(self.ratios.T))
        return (self.diagonal[:, 0] * sum(later, flat[: y.size])).reshape(y.T.shape).T

    def log_det(self) -> Array:
        return jnp.sum(jnp.log(self.diagonal))
