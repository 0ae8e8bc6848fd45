"""Hessians and their products, from differences of gradients.

Second derivatives are missing for some models that NUTS handles (``odeint``, ``custom_vjp``)
and wrong for others (``betaln``). Differences always exist, and need the memory of one gradient.
Callers work in coordinates where the posterior's scale is near 1, and repeat until it is.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools import linalg
from numpyro_ila.target import Target

LinearMap = Callable[[Array], Array]

GRADS_PER_PRODUCT = 2
#: An array of this many numbers no longer fits in a cache.
_LARGE_DATA = 10**6
#: Each member of a batch needs a few numbers for each row, so batches stay small.
_BATCH_SIZES = (8, 10, 9, 7, 6, 5)


def least_width(x: Array) -> float:
    """The shortest difference, in sds, that rounding allows."""
    return 0.01 if jnp.finfo(x.dtype).bits == 64 else 0.05


def hessian_product(
    target: Target, x: Array, push: LinearMap, pull: LinearMap, width: Array | float | None = None
) -> LinearMap:
    """The map v → Lᵀ H(x) L v, given ``push`` for L and ``pull`` for Lᵀ.

    The differences reach ``width`` to each side. By default that is as short as rounding allows.
    """
    width = least_width(x) if width is None else width

    def product(v: Array) -> Array:
        step = width / jnp.max(jnp.abs(v))
        offset = push(step * v)
        ends = jax.lax.map(lambda y: target(y).grad, jnp.stack([x + offset, x - offset]))
        result = pull(ends[0] - ends[1]) / (2 * step)
        # An overflow means that this direction is far too long. Callers shorten a direction by the
        # size of its curvature, and distrust a negative one.
        return jnp.where(jnp.all(jnp.isfinite(result)), result, -1e4 * v)

    return product


def batch_size(target: Target, x: Array) -> int | None:
    """How many products to take at once. A batch reads large data once for all its members."""
    if all(getattr(leaf, "size", 0) < _LARGE_DATA for leaf in jax.tree.leaves(target)):
        return None
    try:
        jax.eval_shape(jax.vmap(lambda y: target(y)), x[None])
    except NotImplementedError:  # A host callback may have no batched form.
        return None
    # A batch that divides the dimension leaves no remainder to compile apart.
    return next((size for size in _BATCH_SIZES if x.size % size == 0), _BATCH_SIZES[0])


def dense_matrix(product: LinearMap, like: Array, batch: int | None) -> Array:
    """The symmetric matrix of a map on vectors shaped ``like``."""
    columns = jax.lax.map(product, jnp.eye(like.size, dtype=like.dtype), batch_size=batch)
    # However short a difference is, a kink in it changes the gradient in every direction. So of
    # two entries that disagree, the larger is not a curvature.
    a, b = columns, columns.T
    smaller = jnp.where(jnp.abs(a) < jnp.abs(b), a, b)
    return jnp.where(jnp.abs(a - b) > jnp.abs(a + b) / 2, smaller, (a + b) / 2)


def row_norms(product: LinearMap, like: Array, key: Array, num_probes: int) -> Array:
    """Estimate the norm of each row. Exact for a diagonal matrix, and never negative."""

    def add_probe(i: Array, total: Array) -> Array:
        probe = jax.random.rademacher(jax.random.fold_in(key, i), like.shape, like.dtype)
        return jnp.hypot(total, product(probe))

    return jax.lax.fori_loop(0, num_probes, add_probe, jnp.zeros_like(like)) / num_probes**0.5


def lanczos(product: LinearMap, like: Array, key: Array, num_steps: int) -> tuple[Array, Array]:
    """Ascending Ritz values, with their vectors as rows. Both ends of the spectrum come first."""

    def extend(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, projected, v = carry
        # The noise restarts the iteration where the Krylov space closes, as it does for H = I.
        noise = jax.random.rademacher(jax.random.fold_in(key, i), like.shape, like.dtype)
        v = v / jnp.maximum(jnp.max(jnp.abs(v)), 1e-30) + 1e-5 * noise
        v = jax.lax.fori_loop(0, 2, lambda _, w: w - (basis @ w) @ basis, v)
        v = v / jnp.linalg.norm(v)
        basis, image = basis.at[i].set(v), product(v)
        return basis, projected.at[i].set(basis @ image), image

    basis = jnp.zeros((num_steps, like.size), like.dtype)
    carry = basis, jnp.zeros((num_steps, num_steps), like.dtype), jnp.zeros_like(like)
    basis, projected, _ = jax.lax.fori_loop(0, num_steps, extend, carry)
    values, vectors = linalg.eigh(projected)
    return values, vectors.T @ basis
