"""Estimate how the posterior's mass is shared among several modes.

Laplace's formula reads only the curvature at a mode. For a kinked or heavy-tailed mode it can be
wrong by a factor of thousands. Here the density is integrated along random rays from the mode
instead. That is unbiased for any shape, and exact for any elliptical one.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.interpolate import PchipInterpolator
from scipy.special import logsumexp, softmax

from numpyro_ila.geometry.interface import Density
from numpyro_ila.search.basin import Basin, Outcome

_NUM_RAYS = 32
#: The density is evaluated at these multiples of a Gaussian's typical radius.
_RADII = np.append(0, 2 ** np.arange(-2, 5.5, 0.5))


class Weights(NamedTuple):
    """Each mode's share of the mass."""

    shares: np.ndarray
    #: The share that it would have if the estimates erred against it. Only this may exclude it.
    upper_shares: np.ndarray


def _ray_log_mass(energies: np.ndarray, dim: int) -> float:
    """Integrate r^(d-1) exp(-energy), relative to the same for a standard normal.

    The ray ends where the energy falls again, since another mode begins there.
    """
    is_rising = np.isfinite(energies[1:]) & ((np.diff(energies) > 0) | (_RADII[1:] < 1))
    count = 1 + np.sum(np.cumprod(is_rising))
    if count < 2:
        return -np.inf
    logs = np.arange(-8 / dim**0.5 - 2, np.log(_RADII[-1]), 0.1 / dim**0.5)
    squares = np.exp(2 * logs)
    along = PchipInterpolator(_RADII[:count] ** 2, energies[:count], extrapolate=False)(squares)
    found = logsumexp(dim * logs - np.nan_to_num(along, nan=np.inf))
    return float(found - logsumexp(dim * logs - dim * squares / 2))


def _log_mass(target: Density, basin: Basin, rng: Generator) -> tuple[float, float]:
    """Estimate a mode's log mass, on the scale of ``Basin.log_mass``, and how far off that may
    be."""
    dim = basin.centre.size
    directions = rng.standard_normal((_NUM_RAYS // 2, dim))
    directions *= dim**0.5 / np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = basin.preconditioner.push(np.vstack([directions, -directions]))
    rays = np.array(
        [_ray_log_mass(target(basin.centre + _RADII[:, None] * x).energy, dim) for x in offsets]
    )
    if not np.isfinite(rays).any():
        return basin.log_mass, 0.0
    estimate = logsumexp(rays) - np.log(rays.size) + basin.preconditioner.log_det()
    # A few rays may miss where most of the mass is, by about as much as the upper half vary.
    return float(estimate), float(rays.max() - np.median(rays[np.isfinite(rays)]))


def weigh_modes(target: Density, basins: list[Basin], rng: Generator) -> Weights:
    """Estimate each mode's share. A slab and its spike keep Laplace's, since rays cross both."""
    if len(basins) == 1 or any(basin.outcome == Outcome.UNTYPICAL for basin in basins):
        shares = softmax([basin.log_mass for basin in basins])
        return Weights(shares=shares, upper_shares=shares)
    logs, errors = np.array([_log_mass(target, basin, rng) for basin in basins]).T
    upper = np.exp(np.minimum(logs + errors - logsumexp(logs), 0))
    return Weights(shares=softmax(logs), upper_shares=upper)


def barrier(target: Density, a: np.ndarray, b: np.ndarray) -> float:
    """Measure how far the energy rises between two points, above the higher of them."""
    energies = target(a + np.linspace(0, 1, 17)[:, None] * (b - a)).energy
    return float(np.nan_to_num(energies, nan=np.inf).max() - energies[[0, -1]].max())
