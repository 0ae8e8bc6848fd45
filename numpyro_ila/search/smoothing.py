"""A target averaged over a few fixed offsets.

Under a conditional map, the offsets are draws of the standardised effects. The average is then the
negative evidence lower bound of the map's Gaussian, and its minimum is near the marginal mode of
the hyperparameters. The joint mode need not be: with Student's errors it overfits the noise. The
average also irons out kinks, and the small local modes of single groups.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from numpyro_ila.jax_tools.evaluator import CostMeter
from numpyro_ila.target import Point

#: The draws of the effects behind a descent.
FEW_DRAWS = 4


@dataclass(frozen=True)
class Smoothed:
    """A :class:`~numpyro_ila.geometry.interface.Density`."""

    target: Any
    #: A row for each offset. A single one is zero.
    offsets: np.ndarray

    def __call__(self, x: np.ndarray) -> Point:
        if len(self.offsets) == 1:
            return self.target(x)._replace(original=None)
        points = self.target(x[..., None, :] + self.offsets)
        return Point(x=x, energy=points.energy.mean(-1), grad=points.grad.mean(-2))

    @property
    def dtype(self) -> np.dtype:
        return self.target.dtype

    @property
    def meter(self) -> CostMeter:
        return self.target.meter

    def decoupled(self, origin: np.ndarray) -> "Smoothed":
        return Smoothed(self.target.decoupled(origin), self.offsets)


def smoothed(target: Any, x: np.ndarray, moved: np.ndarray, count: int, rng: Generator) -> Smoothed:
    """Average a target over ``count`` standard normal offsets of the ``moved`` coordinates.

    The offsets come in antithetic pairs, and have a variance of exactly 1. They are shrunk if they
    raise the energy near x far more than they would a standard normal's.
    """
    if count > 1:
        half = rng.standard_normal((count // 2, x.size))
        half *= moved / np.sqrt(np.mean(half**2, axis=0))
        offsets = np.stack([half, -half], axis=1).reshape(count, x.size)
        ceiling = target(x).energy + 2 * moved.sum() + 10
        for size in (1, 0.3, 0.1):
            found = Smoothed(target, size * offsets)
            point = found(x)
            if point.energy < ceiling and np.isfinite(point.grad).all():
                return found
    return Smoothed(target, np.zeros((1, x.size)))
