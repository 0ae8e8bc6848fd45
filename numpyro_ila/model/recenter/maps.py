"""The change of coordinates for one site, given its prior's parameters. Pure mathematics.

Each map sends a standard normal u to the product of a Gaussian prior and the pseudo-data. It is
affine and invertible for any pseudo-data, so the posterior is unchanged whatever they are. No
formula divides by a squared scale, which overflows float32 in a funnel's neck.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

#: Up to this size, elimination is written out. LAPACK takes microseconds for each small matrix.
_UNROLLED = 6


class Parabola(NamedTuple):
    """One site's pseudo-data: slope (z - centre) + precision (z - centre)² / 2."""

    centre: Array
    slope: Array
    precision: Array


def gaussian_tail(t: Array) -> Array:
    return -(t**2) / 2


def _shifted(values: Array, axis: int) -> Array:
    """The previous entry along the axis, or 0 at its start."""
    values = jnp.moveaxis(values, axis, 0)
    return jnp.moveaxis(jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]]), 0, axis)


class Elementwise(NamedTuple):
    """z = loc + scale t, for independent t with the log density ``tail``."""

    loc: Array
    scale: Array
    tail: Callable[[Array], Array] = gaussian_tail

    def _posterior(self, data: Parabola) -> tuple[Array, Array]:
        """The mean and sd of t, were it Gaussian, given the pseudo-data."""
        gain = 1 + data.precision * self.scale * self.scale
        pull = data.precision * (data.centre - self.loc) - data.slope
        return self.scale * pull / gain, jax.lax.rsqrt(gain)

    def place(self, u: Array, data: Parabola) -> tuple[Array, Array]:
        """z, and each element's share of the log determinant."""
        mean, sd = self._posterior(data)
        return self.loc + self.scale * (mean + sd * u), jnp.log(self.scale * sd)

    def locate(self, z: Array, data: Parabola) -> Array:
        mean, sd = self._posterior(data)
        return ((z - self.loc) / self.scale - mean) / sd

    def log_prior(self, z: Array) -> Array:
        return jnp.sum(self.tail((z - self.loc) / self.scale))


class Markov(NamedTuple):
    """A chain along ``axis``. Its location is ``loc`` at the pseudo-data's centres, and moves
    by ``memory`` times the previous state's distance from its centre."""

    loc: Array
    scale: Array
    memory: Array
    centre: Array
    axis: int
    tail: Callable[[Array], Array] = gaussian_tail

    @classmethod
    def walk(cls, scale: Array, centre: Array) -> "Markov":
        scale = jnp.broadcast_to(jnp.asarray(scale, centre.dtype)[..., None], centre.shape)
        return cls(_shifted(centre, -1), scale, jnp.ones_like(centre), centre, -1)

    def _scan(self, step: Any, first: Any, rows: Any, reverse: bool = False) -> Any:
        rows = jax.tree.map(lambda x: jnp.moveaxis(x, self.axis, 0), rows)
        zero = jnp.zeros_like(rows[0][0])
        found = jax.lax.scan(step, jax.tree.map(lambda _: zero, first), rows, reverse=reverse)[1]
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, self.axis), found)

    def with_future(self, data: Parabola) -> Parabola:
        """Add to each state's pseudo-data what all later ones say of it: a backward filter."""

        def step(later: tuple[Array, Array], row: tuple[Array, ...]) -> Any:
            offset, scale, memory, slope, precision = row
            slope, precision = slope + later[0], precision + later[1]
            passed = memory / (1 + precision * scale * scale)
            return (passed * (slope + precision * offset), passed * memory * precision), (
                slope,
                precision,
            )

        rows = self.loc - self.centre, self.scale, self.memory, data.slope, data.precision
        slope, precision = self._scan(step, (0, 0), rows, reverse=True)
        return data._replace(slope=slope, precision=precision)

    def _given_past(self, z: Array) -> Elementwise:
        loc = self.loc + self.memory * _shifted(z - self.centre, self.axis)
        return Elementwise(loc, self.scale, self.tail)

    def place(self, u: Array, data: Parabola) -> tuple[Array, Array]:
        """``data`` must come from :meth:`with_future`, here and in :meth:`locate`."""
        alone, log_det = Elementwise(self.loc, self.scale).place(u, data)
        carried = self.memory / (1 + data.precision * self.scale * self.scale)

        def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (row[0] + row[1] * previous,) * 2

        return self.centre + self._scan(step, 0, (alone - self.centre, carried)), log_det

    def locate(self, z: Array, data: Parabola) -> Array:
        return self._given_past(z).locate(z, data)

    def log_prior(self, z: Array) -> Array:
        return self._given_past(z).log_prior(z)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def _solve_lower(lower: Array, vector: Array, transpose: bool = False) -> Array:
    size = vector.shape[-1]
    if size > _UNROLLED:
        lower = jnp.broadcast_to(lower, (*vector.shape, size))
        return jax.lax.linalg.triangular_solve(
            lower, vector[..., None], left_side=True, lower=True, transpose_a=transpose
        )[..., 0]
    matrix, solution = lower.mT if transpose else lower, jnp.zeros_like(vector)
    for k in reversed(range(size)) if transpose else range(size):
        entry = (vector[..., k] - jnp.sum(matrix[..., k, :] * solution, -1)) / matrix[..., k, k]
        solution = jnp.where(jnp.arange(size) == k, entry[..., None], solution)
    return solution


def _cholesky(matrix: Array) -> Array:
    size = matrix.shape[-1]
    if size > _UNROLLED:
        return jnp.linalg.cholesky(matrix)
    columns = []
    for k in range(size):
        column = jnp.where(jnp.arange(size) >= k, matrix[..., k], 0)
        columns.append(column * jax.lax.rsqrt(matrix[..., k, k, None]))
        matrix -= columns[-1][..., :, None] * columns[-1][..., None, :]
    return jnp.stack(columns, axis=-1)


class Correlated(NamedTuple):
    """z = loc + scale t along the last axis, for a lower triangular scale and a Gaussian t."""

    loc: Array
    scale: Array

    def _posterior(self, data: Parabola) -> tuple[Array, Array]:
        """R and R⁻¹ times the linear term, where R Rᵀ is the precision of t given the data."""
        weighted = self.scale.mT * data.precision[..., None, :]
        root = _cholesky(jnp.eye(self.scale.shape[-1]) + weighted @ self.scale)
        pull = data.precision * (data.centre - self.loc) - data.slope
        return root, _solve_lower(root, _times(self.scale.mT, pull))

    def place(self, u: Array, data: Parabola) -> tuple[Array, Array]:
        root, shift = self._posterior(data)
        t = _solve_lower(root, shift + u, transpose=True)
        sds = jnp.diagonal(self.scale, 0, -2, -1) / jnp.diagonal(root, 0, -2, -1)
        return self.loc + _times(self.scale, t), jnp.log(sds)

    def locate(self, z: Array, data: Parabola) -> Array:
        root, shift = self._posterior(data)
        return _times(root.mT, _solve_lower(self.scale, z - self.loc)) - shift

    def log_prior(self, z: Array) -> Array:
        return jnp.sum(gaussian_tail(_solve_lower(self.scale, z - self.loc)))


Map = Elementwise | Markov | Correlated
