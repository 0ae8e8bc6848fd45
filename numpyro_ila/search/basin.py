"""A Gaussian approximation of the posterior around one mode, or wherever its mass is.

Approximations are compared by their evidence lower bound (ELBO). Unlike the density at a mode, it
is not fooled by the neck of a funnel, which has a high density and almost no volume.
"""

import enum
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.search.descent import descend
from numpyro_ila.search.laplace import LEAST_DESCENT, Laplace, equilibrated
from numpyro_ila.search.rounding import is_lost_in_rounding
from numpyro_ila.target import Point

#: The ELBO is estimated from antithetic pairs of draws. Only the best ``_NUM_AVERAGED`` count,
#: since the others may lie outside the support.
_NUM_PAIRS, _NUM_AVERAGED = 4, 5
#: Two ELBOs are indistinguishable if they differ by less than this plus 2 √dimension.
_ALIKE = 5
#: The iterations of a descent at which the ELBO is estimated.
_CHECKPOINTS = (2, 5, 11, 23, 47)
#: Mass around a mode is sought out to ``_WIDEST`` times its width. It counts as a separate
#: component if the ELBO dips by ``_VALLEY`` on the way.
_WIDEST, _VALLEY = 2**14, 3


class Outcome(enum.IntEnum):
    """How the search for the mode ended. States store the number."""

    FOUND = 0
    #: The search came to rest without converging, as it does on a kink.
    UNFINISHED = 1
    #: There is a mode, but the mass lies elsewhere.
    UNTYPICAL = 2
    NO_MODE = 3
    #: No start has a finite potential and gradient.
    INVALID = 4


class Basin(NamedTuple):
    """A Gaussian with mean ``centre`` and covariance L Lᵀ, where L is the preconditioner."""

    centre: np.ndarray
    preconditioner: Preconditioner
    #: A lower bound on the log of the posterior mass around the centre.
    elbo: float
    #: Laplace's estimate of the same.
    log_mass: float
    #: The point where the search for the mode ended. ``outcome`` says how.
    lowest: Point
    outcome: Outcome

    def draws(self, count: int, rng: Generator) -> np.ndarray:
        noise = rng.standard_normal((count, self.centre.size))
        return self.centre + self.preconditioner.push(noise)

    def outweighs(self, other: "Basin") -> bool:
        return self.elbo > other.elbo + _ALIKE + 2 * self.centre.size**0.5


def _typical_energy(target: Density, centre: np.ndarray, offsets: np.ndarray) -> float:
    energies = target(centre + np.vstack([offsets, -offsets])).energy
    return np.mean(np.sort(np.nan_to_num(energies, nan=np.inf, posinf=np.inf))[:_NUM_AVERAGED])


def _scaled(preconditioner: Preconditioner, size: float, dim: int) -> Preconditioner:
    return preconditioner if size == 1 else preconditioner.widened(np.full(dim, size))


def weighed(
    target: Density, centre: np.ndarray, preconditioner: Preconditioner, rng: Generator
) -> tuple[Preconditioner, float]:
    """Estimate the ELBO, log det L - E f, narrowing the Gaussian for as long as that raises it.

    :return: the narrowed preconditioner, and the ELBO.
    """
    dim = centre.size
    offsets = preconditioner.push(rng.standard_normal((_NUM_PAIRS, dim)))
    level = target(centre).energy
    last_digit = np.finfo(target.dtype).eps * np.abs(centre)
    best_bound = -np.inf
    best_size = 1.0
    for size in 0.25 ** np.arange(8):
        # Deep in a neck, draws would round to the centre and seem to find mass all around it.
        if np.any(size * np.abs(offsets).max(0) < last_digit):
            break
        energy = _typical_energy(target, centre, size * offsets)
        bound = dim * np.log(size) - energy
        if np.isfinite(best_bound) and not bound > best_bound:
            break
        best_bound = bound
        best_size = size
        if energy - level < 2 * dim + 10:
            break
    return _scaled(preconditioner, best_size, dim), best_bound + preconditioner.log_det()


def at_mode(target: Density, laplace: Laplace, rng: Generator) -> Basin:
    """Make a basin from a Laplace approximation. If the search never stopped, its ELBO is -inf."""
    basin = Basin(
        centre=laplace.mode.x,
        preconditioner=laplace.preconditioner,
        elbo=-np.inf,
        log_mass=laplace.log_mass,
        lowest=laplace.mode,
        outcome=Outcome.NO_MODE,
    )
    if not laplace.at_rest:
        return basin
    preconditioner, elbo = weighed(target, basin.centre, basin.preconditioner, rng)
    outcome = Outcome.FOUND if laplace.converged else Outcome.UNFINISHED
    return basin._replace(preconditioner=preconditioner, elbo=elbo, outcome=outcome)


def on_the_way_down(
    target: Density, searched: Basin, guess: np.ndarray, identity: Preconditioner, rng: Generator
) -> Basin:
    """Find a typical point of a target without a useful mode, such as a funnel.

    As in Pathfinder, this follows a descent from ``guess``, and returns the point along it with the
    highest ELBO.
    """
    path = []

    def record(_: Point, point: Point) -> bool:
        path.append(point.x)
        return False

    descend(target, guess, equilibrated(target, guess, identity, rng), LEAST_DESCENT, record)
    centres = np.array([guess, guess / 4, *(path[k] for k in _CHECKPOINTS if k < len(path))])
    outcome = Outcome.UNTYPICAL if searched.outcome == Outcome.FOUND else Outcome.NO_MODE
    basins = []
    for centre, is_noise in zip(
        centres, is_lost_in_rounding(target, target(centres), rng), strict=True
    ):
        diagonal = equilibrated(target, centre, identity, rng)
        preconditioner, elbo = weighed(target, centre, diagonal, rng)
        basin = searched._replace(
            centre=centre,
            preconditioner=preconditioner,
            elbo=-np.inf if is_noise or np.isnan(elbo) else elbo,
            outcome=outcome,
        )
        basins.append(basin)
    return max(basins, key=lambda basin: basin.elbo)


def around(target: Density, mode: Basin, rng: Generator) -> Basin | None:
    """Look for a wide component under a narrow mode, as in a spike-and-slab mixture.

    A search cannot find it, because every descent ends on the spike. So this widens the mode's
    Gaussian, and looks for a second maximum of the ELBO.
    """
    dim = mode.centre.size
    offsets = mode.preconditioner.push(rng.standard_normal((_NUM_PAIRS, dim)))
    # At one radius, the bounds differ by the size alone.
    radii = np.linalg.norm(mode.preconditioner.solve(offsets), axis=1, keepdims=True)
    offsets *= dim**0.5 / radii
    sizes = []
    bounds: list[float] = []
    for size in 2 ** np.arange(0, np.log2(_WIDEST), 0.5):
        energy = _typical_energy(target, mode.centre, size * offsets)
        # A slab lies above its spike. What is lower is another mode, or an artefact of rounding.
        if energy < mode.lowest.energy:
            break
        sizes.append(size)
        bounds.append(dim * np.log(size) - energy)
        # The energy only rises from here on, so no volume can make up for it.
        if not dim * np.log(_WIDEST) - energy > bounds[0] - _ALIKE:
            break
    # A wall may have narrowed the Gaussian. Growing back to Laplace's size crosses no valley.
    narrowing = (mode.log_mass + mode.lowest.energy - mode.preconditioner.log_det()) / dim
    is_wide = np.log(sizes) > narrowing - 0.1
    dips = np.array(bounds) - np.minimum.accumulate(np.where(is_wide, bounds, np.inf))
    beyond = np.flatnonzero(dips > _VALLEY)
    if not beyond.size:
        return None
    best = beyond[np.argmax(np.take(bounds, beyond))]
    gain = bounds[best] - bounds[0]
    return mode._replace(
        preconditioner=_scaled(mode.preconditioner, sizes[best], dim),
        elbo=mode.elbo + gain,
        log_mass=mode.log_mass + gain,
        outcome=Outcome.UNTYPICAL,
    )
