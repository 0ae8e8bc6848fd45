"""What the numerical modules know of a target: a flat vector, its energy and its gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Point(NamedTuple):
    """A position x with the potential f(x) and its gradient."""

    x: Array
    energy: Array
    grad: Array


#: Evaluates the potential and its gradient. Every call counts as one gradient.
Target = Callable[[Array], Point]


def is_finite(point: Point) -> Array:
    return jnp.isfinite(point.energy) & jnp.all(jnp.isfinite(point.x) & jnp.isfinite(point.grad))


def unevaluated(x: Array) -> Point:
    """A placeholder that lets a loop make the first evaluation, so the model compiles once."""
    return Point(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x))


def rounding_error(energy: Array) -> Array:
    """How far rounding alone may move a difference of two energies of this size."""
    return 4 * jnp.finfo(energy.dtype).eps * jnp.abs(energy)
