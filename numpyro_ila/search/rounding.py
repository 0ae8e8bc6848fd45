"""Detects regions where the computed density is dominated by rounding error.

A large concentration or a tiny probability makes the potential a difference of huge terms. Rounding
then creates spurious minima, which a search takes for modes and a chain never leaves.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.interface import Density
from numpyro_ila.target import Point
from numpyro_ila.tolerances import MAX_LAST_DIGIT, MAX_NOISE, SAME_ENERGY

#: A point is nudged so many times, by about so many units in the last place.
_NUM_NUDGES, _NUDGE = 4, 64
#: A point is noisier than another if its noise exceeds this multiple of the other's.
_NOISIER = 10


def last_digits(target: Density, energy: np.ndarray) -> np.ndarray:
    """Return the rounding error in a difference of two potentials of this size."""
    return 4 * np.finfo(target.dtype).eps * np.abs(energy)


def noise(target: Density, point: Point, rng: Generator, along: Any = True) -> np.ndarray:
    """Estimate the rounding noise in the potential at ``point``.

    This is the change under tiny moves that neither the gradient nor the potential's own last
    digits explain. ``along`` masks the coordinates to move.
    """
    nudges = along * rng.standard_normal((_NUM_NUDGES, *point.x.shape))
    xs = point.x * (1 + _NUDGE * np.finfo(target.dtype).eps * nudges)
    nudged = target(xs)
    work = np.vecdot(nudged.grad + point.grad, xs - point.x) / 2
    gaps = np.abs(nudged.energy - point.energy - work) - last_digits(target, point.energy)
    # A nudge out of the support says nothing.
    return np.mean(np.nan_to_num(gaps, posinf=0).clip(0), axis=0)


def is_lost_in_rounding(target: Density, point: Point, rng: Generator) -> np.ndarray:
    """Return whether rounding error would stop a chain at each of these points."""
    digits = np.finfo(target.dtype).eps * np.abs(point.x * point.grad)
    return (digits.max(-1) > MAX_LAST_DIGIT) | (noise(target, point, rng) > MAX_NOISE)


def is_noisier(target: Density, point: Point, other: Point, rng: Generator) -> bool:
    """Return whether the potential is far noisier at ``point`` than at a true mode, ``other``."""
    return bool(noise(target, point, rng) > SAME_ENERGY + _NOISIER * noise(target, other, rng))
