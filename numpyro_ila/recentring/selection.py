"""Picks entries of a vector by index, with a derivative that needs no scatter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.arrays import AnyArray

#: Entries of a Jacobian stop here, where float32 still holds their squares.
LARGEST = 1e15


class Selection(NamedTuple):
    """Picks entries of a vector, none twice. An index past its end picks zero."""

    index: AnyArray
    inverse: AnyArray

    @classmethod
    def of(cls, index: np.ndarray, size: int) -> "Selection":
        """Select from a vector of this size. A negative index picks zero."""
        inverse = np.full(size, index.size)
        inverse[index[index >= 0]] = np.flatnonzero(index >= 0)
        index = np.where(index >= 0, index, size)
        return cls(index=index.astype(np.int32), inverse=inverse.astype(np.int32))

    @property
    def transposed(self) -> "Selection":
        return Selection(index=self.inverse, inverse=self.index)


@jax.custom_vjp
def select(selection: Selection, x: Array) -> Array:
    """Apply a selection. Its transpose is one too, which is faster than autodiff's scatter."""
    # XLA would otherwise compute x inside the gather, entry by entry, which takes twice as long.
    x = jax.lax.optimization_barrier(x)
    return x.at[selection.index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


select.defvjp(
    lambda selection, x: (select(selection, x), selection),
    lambda selection, cotangent: (None, select(selection.transposed, cotangent)),
)


def seeds(colours: Array, count: int, like: Array) -> Array:
    """Return a row for each colour, with ones at its coordinates."""
    return jnp.asarray(colours == np.arange(count)[:, None], like.dtype)


def bounded(x: Array, limit: float) -> Array:
    """Replace what is NaN or beyond the limit by the limit."""
    return jnp.where(jnp.abs(x) < limit, x, limit)
