"""Fit the knees of a warp, by trying a few on the latest draws.

Var(u) Var(g) is 1 for an independent Gaussian and greater for anything else. Its root is about the
number of steps that it takes to cross the coordinate.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.reshaping.warp import Warp, hyperbola, inverse_hyperbola
from numpyro_ila.target import Point

_KEPT = 128
#: The candidates: none, and then knees at these distances from the mean, with this upper slope.
_KNEES, _UPPER = np.linspace(-1.5, 2, 8), 0.2
#: A warp must bring the product below this share of what it is without one.
_GAIN = 0.85
#: A product that stays above this shows a ridge, which warping one coordinate would bend.
_RIDGE = 20


def no_draws(warp: Warp) -> Array:
    return jnp.zeros((_KEPT, 2, len(warp.indices)), warp.shape.dtype)


def keep(draws: Array, warp: Warp, point: Point, size: Array) -> Array:
    """``size`` counts the window's draws, with this one. The oldest give way."""
    row = jnp.stack([point.x[warp.indices], point.grad[warp.indices]])
    return jax.lax.dynamic_update_index_in_dim(draws, row, (size.astype(int) - 1) % _KEPT, 0)


def fit(old: Warp, draws: Array, size: Array) -> Warp:
    """The draws keep their mean and sd, so the preconditioner still suits them."""
    weights = (jnp.arange(_KEPT) < size) / jnp.minimum(size, _KEPT)

    def moments(values: Array) -> tuple[Array, Array]:
        mean = weights @ values
        return mean, weights @ (values - mean[..., None, :]) ** 2

    (gain, shift, knee, upper), u = old.shape, draws[:, 0]
    y, slope, bend = hyperbola(gain * u + shift, upper)
    x, grad = knee + y, (draws[:, 1] / gain + bend) / slope

    uppers = jnp.array([1] + [_UPPER] * len(_KNEES), u.dtype)[:, None]
    knees = weights @ x + jnp.array([0, *_KNEES], u.dtype)[:, None]
    w = inverse_hyperbola(x - knees[:, None], uppers[:, None])
    _, slope, bend = hyperbola(w, uppers[:, None])
    (mean, variance), (old_mean, old_variance) = moments(w), moments(u)
    product = variance * moments(grad * slope - bend)[1]
    score = jnp.where(uppers == 1, _GAIN * product, jnp.where(product < _RIDGE, product, jnp.inf))

    gains = jnp.sqrt(variance / old_variance)
    shapes = jnp.stack([gains, mean - gains * old_mean, knees, uppers + 0 * knees])
    best = jnp.take_along_axis(shapes, jnp.argmin(score, axis=0)[None, None], axis=1)[:, 0]
    moved = old_variance > (100 * jnp.finfo(u.dtype).eps * (1 + jnp.abs(old_mean))) ** 2
    sound = moved & jnp.isfinite(jnp.sum(best, axis=0)) & (best[0] > 0)
    return old._replace(shape=jnp.where(sound, best, old.shape))
