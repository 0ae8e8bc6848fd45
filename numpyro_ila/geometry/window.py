"""Refit the preconditioner from a window of moves in position and in gradient.

For a Gaussian, g = H u, so the matrix geometric mean of Cov(u) and Cov(g)⁻¹ is H⁻¹ however the
points are spread. Off a Gaussian it is noisy, and only what stands above the noise is applied.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry.interface import Dense, LowRank, Preconditioner, matrix_function
from numpyro_ila.jax_tools import linalg

#: Points are measured from an exponential average, which forgets the drift of a far start.
_DECAY = 0.95
_RIDGE = 0.03
#: The squared edge of the noise's spectrum, per unit of nonlinearity and of dimension / steps.
_NOISE_EDGE = 4


class Window(NamedTuple):
    """Sums over the window. Leading axes of length 2 hold positions, then gradients."""

    length: Array
    #: The latest values, each measured from an exponential average of the earlier ones.
    centred: Array
    #: Outer products for a dense preconditioner. Otherwise squares along axes, then directions.
    moments: Array
    cross: Array


def empty_window(preconditioner: Preconditioner, like: Array, enabled: bool) -> Window:
    dim = like.size
    if not enabled:
        shape: tuple[int, ...] = (0,)
    elif isinstance(preconditioner, Dense):
        shape = (dim, dim)
    else:
        shape = (dim + preconditioner.stretch.size,)
    zero = jnp.zeros((), like.dtype)
    return Window(zero, jnp.zeros((2, dim), like.dtype), jnp.zeros((2, *shape), like.dtype), zero)


def record(window: Window, preconditioner: Preconditioner, move: Array) -> Window:
    """Add one step's change in u and in g.

    Summing the chain's own moves, and not differencing states, leaves out what other Gibbs
    blocks do to the gradient. So a block learns its conditional curvature.
    """
    centred = _DECAY * window.centred + move
    if isinstance(preconditioner, Dense):
        products = centred[:, :, None] * centred[:, None, :]
    else:
        products = jnp.concatenate([centred, centred @ preconditioner.directions.T], axis=1) ** 2
    return Window(
        window.length + 1,
        centred,
        window.moments + products,
        window.cross + centred[0] @ centred[1],
    )


def _log_scales(squares: Array) -> Array:
    """Log of (Σu² / Σg²)^¼ for each column, within bounds that keep a stuck window harmless."""
    logs = jnp.nan_to_num(jnp.log(squares[0] / squares[1]) / 4, nan=0, posinf=3, neginf=-3)
    return jnp.clip(logs, -5, 3)


def _refit_dense(old: Dense, window: Window) -> Dense:
    dim = window.centred.shape[1]
    squares = jnp.diagonal(window.moments, axis1=1, axis2=2)
    logs = _log_scales(squares)
    scales = jnp.exp(jnp.stack([-logs, logs]))
    level = jnp.mean(jnp.sqrt(squares[0]) * jnp.sqrt(squares[1]))
    moments = window.moments * scales[:, :, None] * scales[:, None, :] / level
    # Equal ridges leave the directions that the window did not explore as they were.
    ridge = 1e-4 + _RIDGE * dim / window.length
    position, gradient = moments + ridge * jnp.eye(dim, dtype=level.dtype)
    root = linalg.cholesky(gradient)
    values, vectors = linalg.eigh(root.T @ position @ root)
    values = jnp.sqrt(jnp.maximum(values, ridge**2))
    half = root @ vectors
    precision, vectors = linalg.eigh((half / values) @ half.T)
    # The share of the gradient's variance that no linear map explains sets the noise.
    correlation = (window.cross / level + dim * ridge) / jnp.sum(values)
    nonlinearity = jnp.clip(1 / correlation**2 - 1, 0, 1)
    edge = _NOISE_EDGE * nonlinearity * dim / window.length
    signal = jnp.log(precision)
    signal = jnp.sign(signal) * jnp.sqrt(jnp.maximum(signal**2 - edge, 0))
    return Dense((old.factor * scales[1]) @ matrix_function(jnp.exp(-signal / 2), vectors))


def _refit_low_rank(old: LowRank, window: Window) -> LowRank:
    logs = _log_scales(window.moments)
    axes, directions = jnp.split(logs, [old.scale.size])
    return old._replace(stretch=old.stretch * jnp.exp(directions)).rescaled(jnp.exp(axes))


def refit(old: Preconditioner, window: Window) -> Preconditioner:
    return _refit_dense(old, window) if isinstance(old, Dense) else _refit_low_rank(old, window)
