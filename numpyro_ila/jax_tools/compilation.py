"""``jax.jit`` with less effort spent on code that only set-up runs.

XLA takes some 20 ms for each fused operation, which makes compiling most of a small fit. The
options here belong to single functions. They leave JAX's settings and the sampling loop alone.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial, wraps
from typing import Any

import jax
import numpy as np

from numpyro_ila.jax_tools.control_flow import is_top_level
from numpyro_ila.jax_tools.internals import LIGHTLY_OPTIMISED, QUICK, UNOPTIMISED
from numpyro_ila.jax_tools.staging import CACHE_SIZE, stage

#: :func:`map_rows` takes this many at a time, so that their number does not enter its code.
_ROWS = 100


class SetupJit:
    """A compiled function whose first argument may be a staged one."""

    def __init__(self, function: Callable[..., Any], optimise: bool) -> None:
        @lru_cache(CACHE_SIZE)
        def jitted(quick: bool, structure: Any, *_: Hashable) -> Callable[..., Any]:
            # JAX keeps compiled code as long as its function lives, so each entry has its own.
            def own(leaves: list[Any], *args: Any) -> Any:
                return function(jax.tree.unflatten(structure, leaves), *args)

            options = QUICK | (LIGHTLY_OPTIMISED if optimise else UNOPTIMISED) if quick else None
            return jax.jit(wraps(function)(own), compiler_options=options)

        self._jitted = jitted

    def bound(self, first: Any, *args: Any) -> Callable[..., Any]:
        """Return the compiled function with ``first`` bound, which is quick to call many times."""
        (leaves, structure), others = jax.tree.flatten(first), jax.tree.leaves(args)
        # JAX refuses compiler options on a jit within another transformation.
        quick = jax.default_backend() == "cpu" and is_top_level((leaves, others))
        shapes = (getattr(leaf, "shape", ()) for leaf in (*leaves, *others))
        return partial(self._jitted(quick, structure, *shapes), leaves)

    def compiled(self, first: Any, *args: Any) -> Callable[..., Any]:
        """Like :meth:`bound`, but compiled at once by a call, so that threads do not each
        compile."""
        function = self.bound(first, *args)
        function(*args)
        return function

    def __call__(self, first: Any, *args: Any) -> Any:
        return self.bound(first, *args)(*args)


def jit_for_setup(*, optimise: bool) -> Callable[[Callable[..., Any]], SetupJit]:
    """Compile lightly. Without ``optimise``, this takes a third of the time and runs slower."""
    return partial(SetupJit, optimise=optimise)


@jit_for_setup(optimise=False)
def run_compiled(function: Callable[..., Any], *args: object) -> Any:
    """Call a staged function as one compiled program."""
    return function(*args)


@jit_for_setup(optimise=True)
def _map(function: Callable[[Any], Any], rows: Any) -> Any:
    return jax.lax.map(function, rows)


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply a JAX function to each row of a pytree of NumPy arrays, and stack the results."""
    count = len(jax.tree.leaves(rows)[0])
    staged = stage(function, jax.tree.map(lambda x: x[0], rows)).without_debug_calls()
    staged = jax.device_put(staged)
    results: list[Any] = []
    structure = None
    for start in range(0, count, _ROWS):
        indices = np.minimum(np.arange(start, start + _ROWS), count - 1)
        leaves, structure = jax.tree.flatten(_map(staged, jax.tree.map(lambda x: x[indices], rows)))  # noqa: B023
        results = results or [np.empty((count, *x.shape[1:]), x.dtype) for x in leaves]
        for result, leaf in zip(results, leaves, strict=True):
            result[start : start + _ROWS] = np.asarray(leaf)[: count - start]
    return jax.tree.unflatten(structure, results)


def for_each_draw(function: Callable[[Any], Any], draws: Any) -> Any:
    """Apply a JAX function to a pytree of draws, which has leading axes of chains and draws."""
    batch = jax.tree.leaves(draws)[0].shape[:2]
    rows = jax.tree.map(lambda x: x.reshape(batch[0] * batch[1], *x.shape[2:]), draws)
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), map_rows(function, rows))
