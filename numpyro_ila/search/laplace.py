"""Fits the Laplace approximation at one mode."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.search.descent import descend, is_finite, tolerance
from numpyro_ila.search.rounding import is_lost_in_rounding
from numpyro_ila.target import Point

_LEAST_ROUNDS, _MAX_ROUNDS = 3, 10
#: A search that has made no progress for this many rounds stops, whatever its Hessian.
_PATIENCE = 3
#: The gradients that a descent is always allowed.
LEAST_DESCENT = 100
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


def _has_kinks(target: Density, x: np.ndarray, whitening: Preconditioner) -> bool:
    product = curvature.hessian_product(target, x, whitening.push, whitening.pull, 1)
    return bool(curvature.row_norms(product, x.size, np.random.default_rng(0), 4).min() < _KINKED)


def equilibrated(
    target: Density, x: np.ndarray, identity: Preconditioner, rng: Generator
) -> Preconditioner:
    """Return a diagonal preconditioner for a first descent from x, so that units do not matter."""
    return identity.widened(np.minimum(curvature.conditional_sds(target, x, rng), 1))


def fit_laplace(
    target: Density,
    x: np.ndarray,
    preconditioner: Preconditioner,
    rng: Generator,
    allowance: float = np.inf,
) -> Laplace:
    """Find a mode from ``x``, and a preconditioner that whitens the Hessian there.

    L-BFGS and finite differences of the gradient alternate until neither changes much, or the cost
    ``allowance`` is spent. Each round works in the coordinates that the last one whitened, so it
    opens with a Newton step, and float32 never meets the raw condition number. At a kink, short
    differences give an arbitrarily large curvature, so there they are taken over one sd.
    """
    # A search shorter than a Hessian would spend most gradients on curvature far from the mode.
    length = max(LEAST_DESCENT, preconditioner.whitening_gradients)
    spacing = curvature.least_spacing(target)
    limit = target.meter.spent + allowance
    num_stalled = 0
    energy_at_kink = -np.inf
    for number in range(_MAX_ROUNDS):
        mode, fall = descend(target, x, preconditioner, length)
        if not is_finite(mode):
            return Laplace(mode, preconditioner, converged=False, at_rest=False)
        x = mode.x
        preconditioner, change, is_positive = preconditioner.whiten(target, x, spacing, rng)
        target.meter.add(0, preconditioner.fitting_cost)
        distance = np.sqrt(np.mean(preconditioner.pull(mode.grad) ** 2))
        converged = is_positive and change < _USABLE_CHANGE and distance < _NEAR
        num_stalled = num_stalled + 1 if fall < 1 else 0
        # Differences across kinks are not symmetric, and may come out indefinite at a minimum.
        at_rest = converged or num_stalled >= (1 if is_positive else _PATIENCE)
        # Rounding can hold the search a little short of its tolerance for good.
        has_arrived = distance < 10 * tolerance(target) or (converged and fall < _STALLED)
        is_final = has_arrived and change < _FINAL_CHANGE
        if (is_final or num_stalled > 1) and spacing < 1 and _has_kinks(target, x, preconditioner):
            spacing = 1
            energy_at_kink = mode.energy
            num_stalled = 0 if is_final else num_stalled
        elif is_final or num_stalled > _PATIENCE:
            break
        if number >= _LEAST_ROUNDS - 1 and target.meter.spent > limit:
            break
    if is_lost_in_rounding(target, mode, rng):
        return Laplace(mode, preconditioner, converged=False, at_rest=False)
    # A search that stopped on a kink may creep on along it. That is still a minimum if it gained
    # less than a typical draw lies above one. The neck of a funnel falls without bound.
    at_rest = at_rest or 0 <= energy_at_kink - mode.energy < x.size / 2
    return Laplace(mode, preconditioner, converged=bool(converged), at_rest=bool(at_rest))
