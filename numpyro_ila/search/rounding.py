"""Where rounding swamps the density.

A large concentration or a tiny probability makes the energy a difference of huge terms. Their last
digits then dig pits in it, which a search takes for modes and which a chain never leaves.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.interface import Density
from numpyro_ila.target import Point

#: A point is nudged so many times, by about so many units in the last place.
_NUM_NUDGES, _NUDGE = 4, 64
#: A Metropolis test cannot live with more noise than this.
TOLERABLE = 0.5
#: Nor can a chain move where the last digit of a coordinate is worth this much energy.
_COARSE = 0.1
#: A point is rougher than another if its noise is so many times as large, and over this much.
_ROUGHER, _SLIGHT = 10, 0.02


def last_digits(target: Density, energy: np.ndarray) -> np.ndarray:
    """How far rounding must move a difference of two energies of this size."""
    return 4 * np.finfo(target.dtype).eps * np.abs(energy)


def noise(target: Density, point: Point, rng: Generator, along: Any = True) -> np.ndarray:
    """How far tiny moves ``along`` some coordinates change the energy, beyond what its gradient and
    its own size explain."""
    nudges = along * rng.standard_normal((_NUM_NUDGES, *point.x.shape))
    xs = point.x * (1 + _NUDGE * np.finfo(target.dtype).eps * nudges)
    nudged = target(xs)
    work = np.vecdot(nudged.grad + point.grad, xs - point.x) / 2
    gaps = np.abs(nudged.energy - point.energy - work) - last_digits(target, point.energy)
    # A nudge across a wall says nothing.
    return np.mean(np.nan_to_num(gaps, posinf=0).clip(0), axis=0)


def is_lost_in_rounding(target: Density, point: Point, rng: Generator) -> np.ndarray:
    digits = np.finfo(target.dtype).eps * np.abs(point.x * point.grad)
    return (digits.max(-1) > _COARSE) | (noise(target, point, rng) > TOLERABLE)


def is_rougher(target: Density, point: Point, other: Point, rng: Generator) -> bool:
    """Shallow pits lie at the edge of a swamp, and show only beside a true mode."""
    return bool(noise(target, point, rng) > _SLIGHT + _ROUGHER * noise(target, other, rng))
