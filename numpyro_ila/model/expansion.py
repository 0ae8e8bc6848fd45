"""Estimate a sum over many rows from a batch of them. Pure JAX.

Each row's potential is expanded to second order at the mode, and the expansions are summed once.
A batch estimates only the remainder. Rows of high leverage have large remainders, so they are in
every batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from numpyro_ila.geometry.interface import FLATTEST
from numpyro_ila.target import Point

#: A pass over the data takes about this many rows at a time, which fit in a cache.
_BLOCK_ROWS = 2048
#: The fewest rows to keep in every batch, if there are twice as many in all.
_KEPT_ROWS = 1000
#: Leverages from this many random directions are within a factor of two.
_LEVERAGE_PROBES = 8
#: A batch serves this many draws. A new one costs a gradient, and reads rows that no cache holds.
DRAWS_PER_BATCH = 5
#: Batched LAPACK calls can deadlock.
_eigh = sequential_vmap(lambda matrix: jnp.linalg.eigh(matrix))


class Expansion(NamedTuple):
    """The second-order expansion of the sum over all rows, and the current batch."""

    centre: Array
    #: The sum over all rows there, with its gradient and Hessian.
    energy: Array
    grad: Array
    hessian: Array
    #: The rows of highest leverage, in ascending order.
    kept: Array
    #: The number of other rows, and the batch of them in hand.
    num_others: Array
    batch: Array

    def renewed(self, key: Array) -> "Expansion":
        """Draw a new batch, with replacement."""
        kept = self.kept
        ranks = jax.random.randint(key, self.batch.shape, 0, self.num_others, kept.dtype)
        skipped = jnp.searchsorted(kept - jnp.arange(kept.size, dtype=kept.dtype), ranks, "right")
        return self._replace(batch=ranks + skipped.astype(kept.dtype))


class RowSum(NamedTuple):
    """A potential with one term for each row."""

    #: The terms that belong to no row.
    prior: Callable[[Array], Array]
    #: (z, indices) to the terms of those rows. It takes exactly ``batch_size`` indices.
    rows: Callable[[Array, Array], Array]
    size: int
    batch_size: int

    def _terms(self, z: Array, indices: Array) -> Array:
        """Return the terms of these rows, whose number need not be a multiple of ``batch_size``."""
        batches = jnp.pad(indices, (0, -indices.size % self.batch_size))
        terms = jax.vmap(lambda batch: self.rows(z, batch))(batches.reshape(-1, self.batch_size))
        return terms.ravel()[: indices.size]

    def is_separable(self, z: Array) -> Array:
        """Return whether a row's term stays the same at another place, among other rows."""
        spread = np.linspace(0, self.size - 1, self.batch_size).astype(np.int32)
        count = -(-self.batch_size // 2)
        other = np.append(np.zeros(self.batch_size - count, np.int32), spread[:count][::-1])
        before, after = self._terms(z, jnp.concatenate([spread, other])).reshape(2, -1)
        gaps = jnp.abs(before[:count] - after[::-1][:count])
        return ~jnp.any(gaps > 1e-3 * (jnp.abs(before[:count]) + jnp.mean(jnp.abs(before))))

    @property
    def block_size(self) -> int:
        return self.batch_size * max(min(_BLOCK_ROWS, self.size) // self.batch_size, 1)

    @property
    def num_blocks(self) -> int:
        return -(-self.size // self.block_size)

    def _block(self, number: Array) -> tuple[Callable[[Array], Array], Array]:
        """Return a block's terms as a function of z, padded with zeros, and a mask of its rows."""
        indices = number * self.block_size + jnp.arange(self.block_size)
        real = indices < self.size
        return lambda z: real * self._terms(z, jnp.minimum(indices, self.size - 1)), real

    def _total(self, function: Callable[[Array], Array], like: Array, stride: Array | int) -> Array:
        """Sum ``function`` over every ``stride``-th block, with Kahan's compensation."""

        def add(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            term = function(i * stride) - carry[1]
            total = carry[0] + term
            return total, (total - carry[0]) - term

        zeros = jnp.zeros_like(like)
        return jax.lax.fori_loop(0, -(-self.num_blocks // stride), add, (zeros, zeros))[0]

    def exact(self, stride: Array | int, z: Array) -> Point:
        """Evaluate the target on all rows, or with ``stride`` above 1 on a scaled-up part of
        them."""

        def block(number: Array) -> Array:
            terms, real = self._block(number)
            energy, grad = jax.value_and_grad(lambda y: jnp.sum(terms(y)))(z)
            return jnp.concatenate([jnp.stack([jnp.sum(real, dtype=z.dtype), energy]), grad])

        total = self._total(block, jnp.zeros(z.size + 2, z.dtype), stride)
        energy, grad = jax.value_and_grad(self.prior)(z)
        total *= self.size / total[0]
        return Point(z, energy + total[1], grad + total[2:])

    def expand(self, centre: Array) -> Expansion:
        """Expand about ``centre``, in two passes.

        An error in the Hessian cancels in the estimate.
        """
        identity = jnp.eye(centre.size, dtype=centre.dtype)

        def derivatives(number: Array) -> Array:
            terms = self._block(number)[0]
            (energy, grad), linear = jax.linearize(
                jax.value_and_grad(lambda y: jnp.sum(terms(y))), centre
            )
            return jnp.vstack([jnp.full_like(grad, energy), grad, jax.vmap(linear)(identity)[1]])

        total = self._total(derivatives, jnp.zeros((centre.size + 2, centre.size), centre.dtype), 1)
        hessian = (total[2:] + total[2:].T) / 2
        diagonal = jnp.abs(jnp.diagonal(hessian))
        scale = jnp.where(diagonal > 0, diagonal**-0.5, 1)
        values, vectors = _eigh(scale[:, None] * hessian * scale)
        noise = jax.random.normal(jax.random.key(0), (_LEVERAGE_PROBES, centre.size), centre.dtype)
        offsets = noise * jnp.maximum(jnp.abs(values), FLATTEST) ** -0.5 @ vectors.T * scale

        def leverages(number: Array) -> Array:
            terms = self._block(number)[0]
            return jnp.sum(jnp.abs(jax.vmap(lambda v: _taylor(terms, centre, v)[2])(offsets)), 0)

        leverage = jax.lax.map(leverages, jnp.arange(self.num_blocks)).ravel()[: self.size]
        batches = max(min(_KEPT_ROWS, self.size // 2) // self.batch_size, 1)
        kept = jax.lax.top_k(leverage.astype(jnp.float32), batches * self.batch_size)[1]
        others, batch = jnp.asarray(self.size - kept.size, kept.dtype), kept[: self.batch_size]
        found = Expansion(centre, total[0, 0], total[1], hessian, jnp.sort(kept), others, batch)
        return found.renewed(jax.random.key(0))

    def estimate(self, expansion: Expansion, z: Array) -> Point:
        """Estimate the target without bias, leaving out a constant that is too large for
        float32."""
        num_kept, indices = expansion.kept.size, jnp.concatenate([expansion.kept, expansion.batch])
        share = (self.size - num_kept) / expansion.batch.size
        weights = jnp.where(jnp.arange(indices.size) < num_kept, 1, share).astype(z.dtype)

        def energy(y: Array) -> Array:
            offset = y - expansion.centre
            level, slope, bend = _taylor(
                lambda v: self._terms(v, indices), expansion.centre, offset
            )
            remainders = (self._terms(y, indices) - level) - slope - bend / 2
            quadratic = offset @ (expansion.grad + expansion.hessian @ offset / 2)
            return self.prior(y) + quadratic + weights @ remainders

        return Point(z, *jax.value_and_grad(energy)(z))


def _taylor(function: Callable[[Array], Array], x: Array, v: Array) -> tuple[Array, Array, Array]:
    """Return the value at x, and the first two derivatives along v."""
    (value, slope), (_, bend) = jax.jvp(lambda y: jax.jvp(function, (y,), (v,)), (x,), (v,))
    return value, slope, bend
