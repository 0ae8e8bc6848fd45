"""Solves with a sparse unit triangular matrix, in JAX and in NumPy."""

from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from scipy import sparse
from scipy.sparse.linalg import splu

from numpyro_ila.geometry.sparsity.factor import SYMMETRIC, Layout


def _substitute(y: Array, targets: Array, sources: Array, values: Array, reverse: bool) -> Array:
    """Solve a triangular system one entry at a time. XLA compiles this to a few ns per entry."""

    def eliminate(y: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, None]:
        into, source, value = entry
        read = partial(jax.lax.dynamic_index_in_dim, y, allow_negative_indices=False)
        new = read(into) - value * read(source)
        return jax.lax.dynamic_update_index_in_dim(
            y, new, into, 0, allow_negative_indices=False
        ), None

    return jax.lax.scan(eliminate, y, (targets, sources, values), reverse=reverse)[0]


# Batched, each entry would be a scatter and take a thousand times as long.
solve_forwards = sequential_vmap(lambda y, at, values: _substitute(y, at[0], at[1], values, False))
solve_backwards = sequential_vmap(lambda y, at, values: _substitute(y, at[1], at[0], values, True))


class Triangle:
    """The unit triangular M as a SciPy matrix. As an array, it is M's off-diagonal entries."""

    def __init__(self, layout: Layout, multipliers: np.ndarray) -> None:
        self.layout, self.multipliers = layout, np.asarray(multipliers, float)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.multipliers, dtype)

    @cached_property
    def matrix(self) -> Any:
        dim = len(self.layout.places)
        below = sparse.csr_array((self.multipliers, tuple(self.layout.filled)), (dim, dim))
        return below + sparse.eye_array(dim)

    @cached_property
    def _solver(self) -> tuple[Any, np.ndarray]:
        order = np.argsort(self.layout.places)
        return splu(self.matrix[order][:, order].tocsc(), "NATURAL", **SYMMETRIC), order

    def solve(self, y: np.ndarray, transposed: bool) -> np.ndarray:
        if not self.multipliers.size:
            return y
        lu, order = self._solver
        found = lu.solve(y.reshape(-1, y.shape[-1])[:, order].T, "T" if transposed else "N")
        return found.T[:, self.layout.places].reshape(y.shape)
