"""Array helpers that work in NumPy, during set-up, and in JAX, inside the step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

#: A NumPy or a JAX array. NumPy's may have leading axes, for many points at once.
AnyArray = Any
#: JAX would otherwise compile tests of each index.
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def namespace(array: AnyArray) -> Any:
    return np if isinstance(array, np.ndarray | np.generic | float) else jnp


def times(matrix: AnyArray, vectors: AnyArray) -> AnyArray:
    """Multiply each vector by the matrix. For ``vectors @ matrix.T``, XLA would copy the matrix."""
    if isinstance(matrix, np.ndarray) and isinstance(vectors, np.ndarray):
        return vectors @ matrix.T
    return jnp.inner(vectors, matrix)


def get(array: AnyArray, indices: AnyArray) -> AnyArray:
    """Return the values at these indices of the last axis."""
    if isinstance(array, np.ndarray):
        return array[..., indices]
    return array.at[..., indices].get(**_IN_RANGE)


def put(array: AnyArray, indices: AnyArray, values: AnyArray) -> AnyArray:
    """Return a copy with new values at these distinct indices of the last axis."""
    if not isinstance(array, np.ndarray):
        return array.at[..., indices].set(values, unique_indices=True, **_IN_RANGE)
    array = array.copy()
    array[..., indices] = values
    return array


def add_at(array: np.ndarray, indices: Any, values: np.ndarray) -> None:
    """Add in place along the last axis. Indices may repeat."""
    np.add.at(array.T, indices, values.T)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def with_precision(tree: Any, dtype: Any) -> Any:
    """Convert a pytree to NumPy arrays of the types that a state holds."""

    def convert(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": dtype, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype), copy=False)

    return jax.tree.map(convert, tree)


def padded_like(array: np.ndarray, like: Any) -> np.ndarray:
    """Pad an array with zeros to the shape of ``like``."""
    return np.pad(
        array, [(0, full - size) for size, full in zip(array.shape, like.shape, strict=True)]
    )
