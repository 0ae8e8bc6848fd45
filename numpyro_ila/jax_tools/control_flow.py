"""Branching on pytrees inside compiled code."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """Return ``update(value)`` if the condition holds, and ``value`` otherwise.

    Under ``vmap``, ``lax.cond`` runs both branches at every call. A loop of at most one pass
    is skipped unless some chain needs it.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros((), bool), update(carry[1])),
        (condition, value),
    )[1]


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_top_level(tree: object = None) -> bool:
    """Return whether code on these values runs at once, outside any JAX transformation."""
    # device_put is traced whenever a jit is active, even one whose arguments never reach us.
    return not is_traced((tree, jax.device_put(0)))


def strongly_typed(tree: T) -> T:
    """Remove weak types, which in a state would make JAX compile the step a second time."""

    def strong(leaf: Array) -> Array:
        return (
            jax.lax.convert_element_type(leaf, leaf.dtype) if jax.typeof(leaf).weak_type else leaf
        )

    return jax.tree.map(strong, tree)
