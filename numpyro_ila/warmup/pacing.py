"""How long a trajectory should run, and how many moves make draws nearly independent."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.moments import Moments
from numpyro_ila.target import Point

#: The autocorrelation of successive draws in the slowest coordinate. It leaves half of the draws
#: effective, for a tenth more gradients per effective draw than a chain that keeps every move.
_CORRELATION = 0.3
#: The most that one window may multiply or divide the moves in a draw by.
_MAX_GROWTH = 4
#: Caps on steps. They keep a hopeless target no dearer than NUTS at its greatest tree depth.
_MAX_STEPS_PER_MOVE, _MAX_STEPS_PER_DRAW = 256, 512
#: The cap on a draw at the start of warm-up, when long runs in a poor geometry teach little more.
_FIRST_STEPS_PER_DRAW = 16


class Series(NamedTuple):
    """Sums over a window, of the three rows of :func:`_rows`."""

    moments: Moments
    #: The sum of squared changes from one draw to the next.
    changes: Array
    #: The mean of z in the last window.
    centre: Array


def _rows(point: Point, centre: Array) -> Array:
    """z and its distance from the centre, which mix as means and spreads do, and x."""
    z = point.in_model.x
    return jnp.stack([z, jnp.abs(z - centre), point.x])


def empty_series(centre: Array) -> Series:
    moments = Moments.empty(3, centre)
    return Series(moments, moments.squares, centre)


def extend(series: Series, before: Point, after: Point) -> Series:
    rows = _rows(after, series.centre)
    changes = series.changes + (rows - _rows(before, series.centre)) ** 2
    return Series(series.moments.add(rows), changes, series.centre)


def _chance(series: Series) -> Array:
    """How far chance alone takes the worst of many correlations. Half of it is left in, because
    too few moves cost accuracy and too many only a little time."""
    return math.sqrt(math.log(2 * series.centre.size)) / jnp.sqrt(series.moments.size)


def widest(series: Series, scale: Array) -> Array:
    """The largest sd of a coordinate, in units of the preconditioner's."""
    ratios = jnp.sqrt(series.moments.squares[2] / series.moments.size) / scale
    return jnp.max(ratios) / (1 + _chance(series) / 2)


def moves_per_draw(series: Series, moves: Array) -> Array:
    """Scale ``moves`` as if the slowest coordinate's autocorrelation fell geometrically."""
    squares = series.moments.squares[:2]
    worst = jnp.max(jnp.where(squares > 0, 1 - series.changes[:2] / (2 * squares), 0))
    worst = jnp.where(jnp.any(squares > 0), worst, 1)
    # Fisher's transform, under which the noise is the same at any correlation.
    worst = jnp.tanh(jnp.arctanh(jnp.clip(worst, 0, 0.999)) - _chance(series))
    growth = math.log(_CORRELATION) / jnp.log(jnp.maximum(worst, 1e-3))
    return jnp.maximum(moves * jnp.clip(growth, 1 / _MAX_GROWTH, _MAX_GROWTH), 1)


def steps_per_move(step_size: Array, theta: float, width: Array, curvature: Array) -> Array:
    """The steps in a quarter period of a direction with sd ``width`` times the flattest one's."""
    h = step_size * jnp.min(curvature)
    angle = 2 * jnp.arcsin(jnp.minimum(jnp.sqrt(h / (4 + 2 * h * theta)), 1))
    return jnp.clip(math.pi / 2 * width / angle, 1, _MAX_STEPS_PER_MOVE)


def max_steps(progress: Array) -> Array:
    """The cap on a draw's steps. It is fully open once ``progress`` reaches 1."""
    return jnp.clip(_MAX_STEPS_PER_DRAW * progress**2, _FIRST_STEPS_PER_DRAW, _MAX_STEPS_PER_DRAW)
