"""Keep JAX's 32-bit copies of NumPy arrays in step with the arrays."""

import gc
import weakref

import jax
import numpy as np

from numpyro_ila.jax_tools.internals import canonicalize_value


def refresh_converted_arrays() -> None:
    """Update the 32-bit copies that JAX holds of arrays which were since changed in place.

    Without float64, JAX converts a 64-bit array once and finds the copy again by the array's
    identity, for as long as any trace refers to it. That cache cannot be cleared, and a model may
    reach its data in any way. But the cache refers to each array weakly, which shows them all.
    """
    if jax.config.read("jax_enable_x64"):
        return
    referents = [each() for each in gc.get_objects() if type(each) is weakref.ref]
    arrays = {id(x): x for x in referents if type(x) is np.ndarray}
    for array in arrays.values():
        if array.dtype in (np.float64, np.int64, np.uint64):
            with np.errstate(all="ignore"):
                np.copyto(np.asarray(canonicalize_value(array)), array, casting="same_kind")
