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
#: Values are clipped at this many sds, so that one trip down a tail does not set the pace.
_CLIP = 3.5
#: A target that needs a short step has tails that mix more slowly than a window can show. It gets
#: this many steps a draw at least, which costs little more per effective draw than fewer would.
_LEAST_STEPS = 5
#: The same holds of a target that needs over this many steps a draw. It ends warm-up with up to
#: the second number times as many.
_MANY_STEPS, _MARGIN = 9, 1.6
#: Caps on steps. They keep a hopeless target no dearer than NUTS at its greatest tree depth.
_MAX_STEPS_PER_MOVE, _MAX_STEPS_PER_DRAW = 256, 512
#: The cap on a draw at the start of warm-up, when long runs in a poor geometry teach little more.
_FIRST_STEPS_PER_DRAW = 16


class Series(NamedTuple):
    """Sums over a window, of the rows of :func:`_rows`."""

    moments: Moments
    #: The sum of squared changes from one draw to the next, in the rows that measure mixing.
    changes: Array
    #: The means and sds of z and x in the last window.
    centre: Array
    spread: Array


_RAW, _MIXING, _CLIPPED_X = slice(0, 2), slice(2, 4), 4


def _rows(series: Series, point: Point) -> Array:
    """z and x. Then, clipped: z and its size, which mix as means and spreads do, and x."""
    raw = jnp.stack([point.in_model.x, point.x])
    reach = jnp.where(series.spread > 0, _CLIP * series.spread, jnp.inf)
    z, x = jnp.clip(raw - series.centre, -reach, reach)
    return jnp.stack([*raw, z, jnp.abs(z), x])


def first_series(like: Array) -> Series:
    zeros = jnp.zeros((2, like.size), like.dtype)
    return Series(Moments.empty(5, like), zeros, zeros, zeros)


def next_series(last: Series) -> Series:
    size, mean, squares = last.moments
    return first_series(mean[0])._replace(centre=mean[_RAW], spread=jnp.sqrt(squares[_RAW] / size))


def extend(series: Series, before: Point, after: Point) -> Series:
    rows = _rows(series, after)
    changes = series.changes + (rows - _rows(series, before))[_MIXING] ** 2
    return series._replace(moments=series.moments.add(rows), changes=changes)


def _chance(series: Series) -> Array:
    """How far chance alone takes the worst of many correlations. Half of it is left in, because
    too few moves cost accuracy and too many only a little time."""
    return math.sqrt(math.log(series.centre.size)) / jnp.sqrt(series.moments.size)


def widest(series: Series, scale: Array) -> Array:
    """The largest sd of a coordinate, in units of the preconditioner's."""
    ratios = jnp.sqrt(series.moments.squares[_CLIPPED_X] / series.moments.size) / scale
    return jnp.max(ratios) / (1 + _chance(series) / 2)


def moves_per_draw(series: Series, moves: Array, steps: Array, final: Array) -> Array:
    """Scale ``moves``, of so many ``steps``, as if the slowest autocorrelation fell geometrically.

    No later window can undo a rise that the ``final`` one owes to chance, so it counts for half.
    """
    squares = series.moments.squares[_MIXING]
    worst = jnp.max(jnp.where(squares > 0, 1 - series.changes / (2 * squares), 0))
    worst = jnp.where(jnp.any(squares > 0), worst, 1)
    # Fisher's transform, under which the noise is the same at any correlation.
    worst = jnp.tanh(jnp.arctanh(jnp.clip(worst, 0, 0.999)) - _chance(series))
    growth = math.log(_CORRELATION) / jnp.log(jnp.maximum(worst, 1e-3))
    growth = jnp.clip(growth, 1 / _MAX_GROWTH, _MAX_GROWTH)
    moves = jnp.maximum(moves * jnp.where(final & (growth > 1), jnp.sqrt(growth), growth), 1)
    return moves * jnp.where(final, jnp.clip(moves * steps / _MANY_STEPS, 1, _MARGIN), 1)


def steps_per_move(step_size: Array, theta: float, width: Array, curvature: Array) -> Array:
    """The steps in a quarter period of a direction with sd ``width`` times the flattest one's."""
    h = step_size * jnp.min(curvature)
    angle = 2 * jnp.arcsin(jnp.minimum(jnp.sqrt(h / (4 + 2 * h * theta)), 1))
    return jnp.clip(math.pi / 2 * width / angle, 1, _MAX_STEPS_PER_MOVE)


def max_steps(progress: Array) -> Array:
    """The cap on a draw's steps. It is fully open once ``progress`` reaches 1."""
    return jnp.clip(_MAX_STEPS_PER_DRAW * progress**2, _FIRST_STEPS_PER_DRAW, _MAX_STEPS_PER_DRAW)


def least_moves(steps_per_move: Array, shortening: Array) -> Array:
    """``shortening`` is the factor by which the worst coordinate alone shortens the step."""
    return jnp.minimum(_LEAST_STEPS / steps_per_move, shortening)
