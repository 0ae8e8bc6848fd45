"""Estimates the bias of the unadjusted step. Warm-up tunes by it, and the diagnosis reports it.

A step's energy error e is zero for a Gaussian. Two corrections turn e² into a guide to the bias of
the worst coordinate, whatever the dimension. First, the part of e that is linear in the move is
dropped: the determinant in the transition density cancels it, and in a hierarchical model it is
most of e. Second, what remains is multiplied by the worst coordinate's share of the nonlinearity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.arrays import AnyArray, namespace
from numpyro_ila.step.draw import Draw
from numpyro_ila.step.frame import Frame
from numpyro_ila.target import rounding_error

#: The mean of :func:`worst_error` that warm-up aims for. It keeps sds within about 5%.
ERROR_TARGET = 0.07


class Roughness(NamedTuple):
    """Squared departures from a Gaussian, for one step or summed over many."""

    energy_error: Array
    #: The change in gradient that the curvature did not predict, as a move in sds.
    by_coordinate: Array
    #: The same in preconditioned coordinates, summed over them.
    total: Array


def no_roughness(like: AnyArray) -> Roughness:
    zeros = namespace(like).zeros_like(like)
    return Roughness(zeros.sum(), zeros, zeros.sum())


def measure(frame: Frame, draw: Draw, slope: Array, scale: Array) -> tuple[Roughness, Array]:
    """Measure the last move's departure from a Gaussian.

    Also return an update of ``slope``, the running regression of the energy error on the move.
    """
    step, start, end, curvature = draw.move, draw.start, draw.move.end, frame.curvature
    move = jnp.sqrt(curvature) * end.delta
    size = jnp.maximum(jnp.mean(move**2), 1e-12)
    error = jnp.where(step.diverging, 0, step.energy_error - size * (slope @ move))
    # Normalised least mean squares. The clip keeps one wild step from lingering in the slope.
    bound = move.size**0.5
    gain = min(0.01, 0.5 / move.size)
    slope += gain * jnp.clip(error / size**1.5, -bound, bound) * move / jnp.sqrt(size)
    surprise = (end.pulled - start.pulled) / curvature - end.delta
    roughness = Roughness(
        jnp.maximum(error**2 - rounding_error(start.point.energy) ** 2, 0),
        (frame.preconditioner.push(surprise) / scale) ** 2,
        curvature @ surprise**2,
    )
    return roughness, slope


def worst_error(squared_error: Array, average: Roughness) -> Array:
    """Return the worst coordinate's part of the squared error: 1/d of it if all are alike."""
    shares = jnp.divide(average.by_coordinate, average.total)
    # A self-weighted mean: it follows a coordinate that stands out, but not the noise of a maximum.
    share = jnp.nan_to_num(shares @ shares / jnp.sum(shares), nan=1)
    return squared_error * jnp.clip(share, 1 / shares.size, 1)
