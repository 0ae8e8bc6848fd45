"""Sums over a window of warm-up, of moves in position and in gradient.

For a Gaussian, g = H u, so the matrix geometric mean of Cov(u) and Cov(g)⁻¹ is H⁻¹ however the
points are spread. Each preconditioner's ``refit`` is a form of that estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

#: Points are measured from an exponential average, which forgets the drift of a far start.
_DECAY = 0.95
#: The most that one window may shrink and grow a log scale. This keeps a stuck window harmless.
_LOG_SCALE_RANGE = (-5, 3)

Products = Callable[[Array], Array]


class Window(NamedTuple):
    """Leading axes of length 2 hold positions, then gradients."""

    length: Array
    #: The latest values, each measured from an exponential average of the earlier ones.
    centred: Array
    #: The sums of the preconditioner's ``products``.
    moments: Array
    cross: Array
    #: What :func:`with_walls` adds to the gradient's sum of squares, for each coordinate.
    unseen: Array
    #: The sum of the preconditioner's ``curvatures``, and how many were taken.
    curvatures: Array
    num_curvatures: Array


def empty_window(products: Products | None, like: Array, num_entries: int = 0) -> Window:
    zero, centred = jnp.zeros((), like.dtype), jnp.zeros((2, like.size), like.dtype)
    shape = (2, 0) if products is None else jax.eval_shape(products, centred).shape
    sums, entries = jnp.zeros(shape, like.dtype), jnp.zeros(num_entries, like.dtype)
    return Window(zero, centred, sums, zero, centred[0], entries, zero)


def record(window: Window, products: Products, move: Array) -> Window:
    """Add one draw's change in u and in g.

    Summing the chain's own moves, and not differencing states, leaves out what other Gibbs
    blocks do to the gradient. So a block learns its conditional curvature.
    """
    centred = _DECAY * window.centred + move
    return window._replace(
        length=window.length + 1,
        centred=centred,
        moments=window.moments + products(centred),
        cross=window.cross + centred[0] @ centred[1],
    )


def with_walls(window: Window, squares: Array, blocked: Array) -> Window:
    """Count jumps as gradient, if they ``blocked`` the chain.

    A smooth density has Var(u) Var(g) ≥ 1. A coordinate far below that is held by something that
    its gradient does not show, and its own spread must set its scale.
    """
    least = window.length**2 / 2 / jnp.maximum(squares[0], 1e-8)
    return window._replace(unseen=jnp.where(blocked, jnp.maximum(least - squares[1], 0), 0))


def log_scales(squares: Array) -> Array:
    """Log of (Σu² / Σg²)^¼ for each column."""
    logs = jnp.log(squares[0] / squares[1]) / 4
    return jnp.clip(jnp.nan_to_num(logs, nan=0, posinf=3, neginf=-3), *_LOG_SCALE_RANGE)
