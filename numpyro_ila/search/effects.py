"""Descends in a model's effects, with its hyperparameters held."""

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.geometry.interface import Density
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.search.descent import descend, is_finite
from numpyro_ila.search.laplace import LEAST_DESCENT
from numpyro_ila.target import Point

#: The effects of a guess are tried at these shares of their size.
_SHRINKAGES = np.c_[[1, 0.3, 0.1, 0.01, 0.001]]
_MAX_ROUNDS = 12


def best_effects(target: Density, z: np.ndarray, inner: np.ndarray, rng: Generator) -> Point:
    """Descend in the effects, with the hyperparameters held as they are in z."""
    # A random guess at effects is seldom better than none, and can make a rate overflow.
    shrunk = target(np.where(inner, _SHRINKAGES * z, z))
    z = shrunk.x[np.argmin(np.where(is_finite(shrunk), shrunk.energy, np.inf))]
    # Far from the data the curvature changes fast, so it is measured again as the descent goes.
    for _ in range(_MAX_ROUNDS):
        sds = inner * conditional_sds(target, z, rng)
        lowest, fall = descend(target, z, LowRank.diagonal(sds), LEAST_DESCENT // 4)
        z = lowest.x
        if fall < 1:
            break
    return lowest
