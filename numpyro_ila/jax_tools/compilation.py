"""``jax.jit`` with less effort spent on code that runs only once for each chain.

XLA takes some 20 ms for each fused operation, which makes compiling most of a small fit. The
options here belong to single functions. They leave JAX's settings and the sampling loop alone.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar

import jax

from numpyro_ila.jax_tools.control_flow import is_top_level

P = ParamSpec("P")
T = TypeVar("T")

# Where XLA still has its older code generator, that one is quicker and its code as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
#: How many compilations of a function to keep. Each holds hundreds of memory mappings, and
#: Linux allows a process 65,530, so a loop over data sets would run out.
_KEPT = 8
#: Optimising triples the time to compile. It pays once an argument holds this many numbers.
_LARGE = 200_000


def jit_briefly(
    *static_argnames: str, optimise: bool | None = None
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Without ``optimise`` code runs several times slower. By default the arguments decide."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @lru_cache(_KEPT)
        def jitted(quick: bool, large: bool, *_: Hashable) -> Callable[P, T]:
            # JAX keeps compiled code as long as its function lives, so each entry has its own.
            own = wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
            chosen = _QUICK | ({} if large else _UNOPTIMISED) if quick else None
            return jax.jit(own, static_argnames=static_argnames, compiler_options=chosen)

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            leaves, structure = jax.tree.flatten((args, kwargs))
            # JAX refuses compiler options on a jit within another transformation.
            quick = jax.default_backend() == "cpu" and is_top_level(leaves)
            kinds = (getattr(leaf, "shape", leaf) for leaf in leaves)
            large = optimise
            if large is None:
                large = any(getattr(leaf, "size", 0) > _LARGE for leaf in leaves)
            return jitted(quick, large, structure, *kinds)(*args, **kwargs)

        return call

    return decorate


@jit_briefly(optimise=False)
def run_briefly(function: Callable[..., T], *args: object) -> T:
    """Call a staged function as one compiled program."""
    return function(*args)
