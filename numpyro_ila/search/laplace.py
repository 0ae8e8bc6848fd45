"""The Laplace approximation at one mode."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.search.descent import descend, is_finite, tolerance
from numpyro_ila.target import Point

_MAX_ROUNDS = 10
#: The least budget of a round's descent, in gradients.
LEAST_BUDGET = 100
#: A round that changed no log curvature by more than this found a usable Hessian, or a final one.
_USABLE_CHANGE, _FINAL_CHANGE = 5, 1.5
#: A search is at its mode within this RMS distance in sds, and stalled below this fall in energy.
_NEAR, _STALLED = 0.1, 1e-3
#: A coordinate is on a kink if only this share of its curvature is left one sd away.
_KINKED = 0.15


class Laplace(NamedTuple):
    mode: Point
    preconditioner: Preconditioner
    converged: bool
    #: Whether the search came to rest at a minimum, even one with a kink or no curvature.
    at_rest: bool

    @property
    def log_mass(self) -> float:
        found = self.preconditioner.log_det() - self.mode.energy
        return float(found) if self.at_rest and np.isfinite(found) else -np.inf


def _has_kinks(target: Density, x: np.ndarray, whitening: Preconditioner, rng: Generator) -> bool:
    product = curvature.hessian_product(target, x, whitening.push, whitening.pull, 1)
    return bool(curvature.row_norms(product, x.size, rng, 4).min() < _KINKED)


def fit_laplace(
    target: Density, x: np.ndarray, preconditioner: Preconditioner, rng: Generator
) -> Laplace:
    """Alternate L-BFGS with whitening until neither changes much.

    Each round searches and takes differences in the coordinates that the last one whitened. So a
    round opens with a Newton step, and float32 never meets the raw condition number. Short
    differences across a kink find a curvature as large as they are short. So once the energy has
    stopped falling and they still make no sense, the differences reach a whole sd.
    """
    # A search shorter than a Hessian would spend most gradients on curvature far from the mode.
    budget, width = max(LEAST_BUDGET, preconditioner.whitening_cost), curvature.least_width(target)
    converged, at_rest, idle = False, False, 0
    for _ in range(_MAX_ROUNDS):
        mode, fall = descend(target, x, preconditioner, budget)
        if not is_finite(mode):
            return Laplace(mode, preconditioner, False, False)
        x, wide = mode.x, width == 1
        preconditioner, change, positive = preconditioner.whiten(target, x, width, rng)
        distance = np.sqrt(np.mean(preconditioner.pull(mode.grad) ** 2))
        converged = positive and change < _USABLE_CHANGE and distance < _NEAR
        # Differences across kinks are not symmetric, and may come out indefinite at a minimum.
        at_rest, idle = converged or (fall < 1 and (positive or wide)), (idle + 1) * (fall < 1)
        # Rounding can hold the search a little short of its tolerance for good.
        arrived = distance < 10 * tolerance(target) or (converged and fall < _STALLED)
        if change < _FINAL_CHANGE and (at_rest if wide else arrived):
            if wide or not _has_kinks(target, x, preconditioner, rng):
                break
            width = 1
        elif idle >= 2 and not converged:
            width = 1
    # A search that ends in a neck is stopped by rounding, where a last digit is worth an sd.
    digit = np.finfo(target.dtype).eps * np.abs(x)
    resolved = bool(np.max(digit * np.abs(mode.grad)) < _NEAR)
    return Laplace(mode, preconditioner, bool(converged) and resolved, bool(at_rest) and resolved)
