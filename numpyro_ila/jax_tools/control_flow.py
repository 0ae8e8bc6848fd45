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
