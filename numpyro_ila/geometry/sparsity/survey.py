"""Read a target's sparsity before a fit. The result sets array shapes, so it cannot be traced."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_ila.geometry.sparsity.decoupling import decoupled
from numpyro_ila.geometry.sparsity.factor import Layout, plan
from numpyro_ila.geometry.sparsity.pattern import NotSparse, find_pattern
from numpyro_ila.jax_tools.compilation import jit_briefly
from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.target import Target

#: The pattern is read at a random point of the first of these sizes with a finite gradient.
_RADII = (0.5, 0.02, 1e-4)


@jit_briefly(optimise=False)
def _gradients(target: Target, origin: Array, x: ArrayLike) -> tuple[Array, Array]:
    x = jnp.asarray(x)
    return target(x).grad, decoupled(target, origin)(x).grad


def read_layout(target: Target, like: jax.ShapeDtypeStruct, limit: int) -> tuple[Layout, bool]:
    """The layout of a factor of at most ``limit`` entries, and whether there are low-rank terms.

    ``target`` must be a pytree.
    """
    if is_traced(target):
        raise NotSparse("its data are traced, so the pattern of its Hessian cannot be known")
    rng = np.random.default_rng(0)
    with jax.ensure_compile_time_eval():
        for radius in _RADII:
            origin, moved = rng.uniform(-radius, radius, (2, like.size)).astype(like.dtype)
            gradients = partial(_gradients, jax.device_put(target), jax.device_put(origin))
            if np.all(np.isfinite([gradients(origin), gradients(moved)])):
                break
        else:
            raise NotSparse("its gradient is not finite near the origin, where the pattern is read")
        base = np.asarray(gradients(origin)[1])

        def responds(chosen: np.ndarray) -> np.ndarray:
            return np.asarray(gradients(np.asarray(np.where(chosen, moved, origin)))[1]) != base

        pattern = find_pattern(responds, like.size)
        whole, part = np.asarray(gradients(moved))[:, ~pattern.dense]
    # The two may be compiled differently, and so differ in their last digits.
    tolerance = 100 * np.finfo(like.dtype).eps * np.abs(whole).max(initial=0)
    return plan(pattern, limit), bool(np.any(np.abs(whole - part) > tolerance))
