"""The target as the numerical code sees it: a flat vector, its potential and its gradient."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

PyTree = Any


class Point(NamedTuple):
    """A position x with the potential f(x) and its gradient."""

    x: Any
    energy: Any
    grad: Any
    #: The same point as the model sees it, if the sampler has coordinates of its own.
    original: Any = None

    @property
    def in_model(self) -> "Point":
        return self if self.original is None else self.original


#: Evaluates the potential and its gradient. Every call counts as one gradient.
Target = Callable[[Array], Point]


def is_finite(point: Point) -> Array:
    return jnp.isfinite(point.energy) & jnp.all(jnp.isfinite(point.x) & jnp.isfinite(point.grad))


def rounding_error(energy: Array) -> Array:
    """Return the rounding error in a difference of two potentials of this size."""
    return 4 * jnp.finfo(energy.dtype).eps * abs(energy)


def flatten(z: PyTree) -> Array:
    flat = ravel_pytree(z)[0]
    return flat.astype(flat.dtype)


def unflattener(like: PyTree) -> Callable[[Array], PyTree]:
    """Return the inverse of :func:`flatten` for pytrees shaped ``like``."""
    leaves, treedef = jax.tree.flatten(like)
    specs = [(leaf.shape, leaf.dtype) for leaf in leaves]
    sizes = [math.prod(shape) for shape, _ in specs]

    def unflatten(x: Array) -> PyTree:
        # The gradient of a split is one concatenation. That of slices is a sum of padded arrays.
        parts = zip(jax.lax.split(x, sizes) if sizes else [], specs, strict=True)
        return jax.tree.unflatten(treedef, [p.reshape(s).astype(t) for p, (s, t) in parts])

    return unflatten


def unflatten_rows(like: PyTree, flat: Any) -> PyTree:
    """Undo :func:`flatten` along the last axis of a NumPy or JAX array. It may return views."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves], dtype=int)
    parts = zip(leaves, ends, strict=True)
    arrays = (
        flat[..., end - s.size : end].reshape(flat.shape[:-1] + s.shape).astype(s.dtype, copy=False)
        for s, end in parts
    )
    return jax.tree.unflatten(structure, arrays)


def flat_target(potential: Callable[[PyTree], Array], like: PyTree, forward_mode: bool) -> Target:
    """Turn a potential of pytrees shaped ``like`` into a :data:`Target` of flat vectors."""
    unflatten = unflattener(like)

    def energy(x: Array) -> tuple[Array, Array]:
        value = jnp.asarray(potential(unflatten(x)))
        if value.shape != ():
            raise ValueError(
                f"The potential must return a scalar, but returned shape {value.shape}. Sum it."
            )
        return (value.astype(x.dtype),) * 2

    def target(x: Array) -> Point:
        grad, value = (jax.jacfwd if forward_mode else jax.grad)(energy, has_aux=True)(x)
        return Point(x, value, grad)

    return target


def dimension(z: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(z))


def named_leaves(tree: Any) -> dict[str, Any]:
    """Name each array of a pytree by its path. A lone array is called z."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "z": leaf
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    }
