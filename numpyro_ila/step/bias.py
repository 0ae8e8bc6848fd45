"""Estimates the bias of the unadjusted step. Warm-up tunes by it, and the diagnosis reports it.

A step's energy error e is zero for a Gaussian. Two corrections turn e² into a guide to the bias of
the worst coordinate, whatever the dimension. First, the part of e that is linear in the move is
dropped: the determinant in the transition density cancels it, and in a hierarchical model it is
most of e. Second, what remains is multiplied by the worst coordinate's share of the nonlinearity.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.arrays import AnyArray, namespace
from numpyro_ila.step.frame import Move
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


def measure(
    preconditioner: Preconditioner,
    curvature: AnyArray,
    scale: AnyArray,
    start_pulled: AnyArray,
    moves: Move,
    slope: AnyArray,
) -> tuple[Roughness, AnyArray]:
    """Measure how far each of some moves departs from a Gaussian, in NumPy or in JAX.

    Also return an update of ``slope``, the running regression of the energy error on the move.

    :param start_pulled: the preconditioned gradient where each move began.
    :param moves: with a leading axis of moves.
    """
    xp, end = namespace(slope), moves.end
    move = xp.sqrt(curvature) * end.delta
    count, dim = move.shape
    size = xp.maximum(xp.mean(move**2, axis=1), 1e-12)
    error = xp.where(moves.diverging, 0, moves.energy_error - size * (move @ slope))
    # Normalised least mean squares. The clip keeps one wild step from lingering in the slope.
    gain = min(0.01, 0.5 / dim, 0.5 / count)
    slope = (
        slope + gain * (xp.clip(error / size**1.5, -(dim**0.5), dim**0.5) / xp.sqrt(size)) @ move
    )
    surprise = (end.pulled - start_pulled) / curvature - end.delta
    roughness = Roughness(
        energy_error=xp.maximum(error**2 - rounding_error(end.point.energy) ** 2, 0),
        by_coordinate=(preconditioner.push(surprise) / scale) ** 2,
        total=surprise**2 @ curvature,
    )
    return roughness, slope


def worst_error(squared_error: Array, average: Roughness) -> Array:
    """Return the worst coordinate's part of the squared error: 1/d of it if all are alike."""
    xp = namespace(average.by_coordinate)
    with np.errstate(all="ignore"):
        shares = xp.divide(average.by_coordinate, average.total)
        # A self-weighted mean follows a coordinate that stands out, but not the noise of a maximum.
        share = xp.nan_to_num(shares @ shares / xp.sum(shares), nan=1)
    return squared_error * xp.clip(share, 1 / shares.size, 1)
