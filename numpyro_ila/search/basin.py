"""A Gaussian guess at where some of the posterior's mass lies."""

import enum
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.search.descent import descend
from numpyro_ila.search.laplace import LEAST_DESCENT, Laplace
from numpyro_ila.search.rounding import is_lost_in_rounding
from numpyro_ila.target import Point

#: The elbo is a mean over the lowest so many of twice so many draws. The others may lie beyond
#: a wall.
_NUM_PAIRS, _NUM_AVERAGED = 4, 5
#: Evidence that differs by less than this, and twice the root of the dimension, is alike.
_ALIKE = 5
#: The steps of a descent at which its mass is weighed.
_CHECKPOINTS = (2, 5, 11, 23, 47)
#: Mass is sought out to so many times a mode's width. It is separate from the mode if the elbo
#: dips by the second number on the way there.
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
    centre: np.ndarray
    preconditioner: Preconditioner
    #: A lower bound on the log mass around it. A neck has a low energy but next to no volume.
    elbo: float
    #: Laplace's estimate of the same.
    log_mass: float
    #: Where the search behind it ended, and how.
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
    """The elbo bound, log det L - E f. A Hessian that is far too flat is first narrowed."""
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
    """A search that ends still falling has found a neck, and has no elbo."""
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
    """For a target with no useful mode: the guess, or a point of its descent, whichever has the
    most mass around it."""
    path = []

    def record(_: Point, point: Point) -> bool:
        path.append(point.x)
        return False

    descend(target, guess, identity, LEAST_DESCENT, record)
    centres = np.array([guess, guess / 4, *(path[k] for k in _CHECKPOINTS if k < len(path))])
    outcome = Outcome.UNTYPICAL if searched.outcome == Outcome.FOUND else Outcome.NO_MODE
    basins = []
    for centre, swamped in zip(
        centres, is_lost_in_rounding(target, target(centres), rng), strict=True
    ):
        sds = np.minimum(conditional_sds(target, centre, rng), 1)
        preconditioner, elbo = weighed(target, centre, identity.widened(sds), rng)
        basin = searched._replace(
            centre=centre,
            preconditioner=preconditioner,
            elbo=-np.inf if swamped or np.isnan(elbo) else elbo,
            outcome=outcome,
        )
        basins.append(basin)
    return max(basins, key=lambda basin: basin.elbo)


def around(target: Density, mode: Basin, rng: Generator) -> Basin | None:
    """The slab that a spike stands on, if it does. A descent from there would end on the spike."""
    dim = mode.centre.size
    offsets = mode.preconditioner.push(rng.standard_normal((_NUM_PAIRS, dim)))
    # At one radius, the bounds differ by the size alone.
    radii = np.linalg.norm(mode.preconditioner.solve(offsets), axis=1, keepdims=True)
    offsets *= dim**0.5 / radii
    sizes = []
    bounds: list[float] = []
    for size in 2 ** np.arange(0, np.log2(_WIDEST), 0.5):
        energy = _typical_energy(target, mode.centre, size * offsets)
        # A slab lies above its spike. What is lower is another mode, or a pit of rounding.
        if energy < mode.lowest.energy:
            break
        sizes.append(size)
        bounds.append(dim * np.log(size) - energy)
        # The energy only rises from here on, so no volume can make up for it.
        if not dim * np.log(_WIDEST) - energy > bounds[0] - _ALIKE:
            break
    dips = np.array(bounds) - np.minimum.accumulate(bounds)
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
