"""Call NumPy code from compiled code."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of (result shapes, *args). Make it once: JAX tells callbacks apart by identity.

    On a CPU, ``pure_callback`` copies large arguments on XLA's thread pool while it holds one of
    that pool's threads. With one core, or a parallel chain on each, it waits for ever.
    """

    def in_place(_: Any, results: Any, *args: Any) -> None:
        values = function(*jax.tree.map(np.asarray, args))
        for buffer, value in zip(*map(jax.tree.leaves, (results, values)), strict=True):
            np.asarray(buffer)[...] = value

    def call(shapes: Any, *args: Any) -> Any:
        if jax.default_backend() == "cpu":
            return buffer_callback(in_place, shapes, vmap_method="sequential")(*args)
        return jax.pure_callback(function, shapes, *args, vmap_method="sequential")

    return call
