"""Keep JAX's copies of NumPy arrays in step with the arrays, and with the precision."""

import gc
import weakref

import jax
import numpy as np

from numpyro_ila.jax_tools.internals import canonicalize_value


def _cache_entries() -> list[weakref.ref]:
    """Return the weak references that JAX's cache of conversions holds, which share a callback."""
    probe = np.zeros(1)
    _kept_alive = canonicalize_value(probe)
    holders = gc.get_referrers(*(each.__callback__ for each in weakref.getweakrefs(probe)))
    return [each for each in holders if type(each) is weakref.ref]


def refresh_converted_arrays() -> None:
    """Update the copies of arrays that were changed in place, and drop those of another precision.

    JAX converts an array once and finds the copy again by the array's identity, for as long as any
    trace refers to it, even after ``enable_x64``. That cache has no interface, and a model may
    reach its data in any way. But it refers to each array weakly, which shows them all.
    """
    for entry in _cache_entries():
        array = entry()
        if type(array) is not np.ndarray:
            continue
        copy = np.asarray(canonicalize_value(array))
        if copy.dtype != jax.dtypes.canonicalize_dtype(array.dtype):
            # This is what the array's death would do.
            entry.__callback__(entry)
        elif copy.dtype != array.dtype:
            with np.errstate(all="ignore"):
                np.copyto(copy, array, casting="same_kind")
