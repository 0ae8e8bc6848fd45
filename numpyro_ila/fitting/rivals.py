"""Search for modes from a start in the model's own coordinates, whatever map is in use.

All chains share one fit, so they would agree on its mistakes. Each therefore checks it by a search
from its own start, as the chains of NUTS would in effect.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.budget import for_modes
from numpyro_ila.fitting.recentred import FEW_DRAWS, best_effects
from numpyro_ila.geometry.interface import Density
from numpyro_ila.search.basin import Basin
from numpyro_ila.search.descent import descend
from numpyro_ila.search.laplace import LEAST_DESCENT
from numpyro_ila.search.mass import weigh_modes
from numpyro_ila.search.modes import Coordinates, ModeSearch, mirrored_coordinates
from numpyro_ila.search.smoothing import smoothed
from numpyro_ila.tolerances import NEGLIGIBLE_MASS
from numpyro_ila.transforms.target import HostTarget

#: Effects are at another mode if its energy differs by more than the first of these. It is of
#: interest if the energy is higher by less than the second.
_OTHER_MODE, _FAR_ABOVE = 0.1, 10


class Rival(NamedTuple):
    """A mode that a fit does not cover, and whose mass is not negligible."""

    #: In the model's coordinates.
    position: np.ndarray
    #: Whether it holds more mass than all the known modes together.
    is_heavier: bool


def search_objective(target: HostTarget, x: np.ndarray, rng: Generator) -> Density:
    """Return what searches near x descend: the target, smoothed if a map only approximates it."""
    fitted = target.transforms.conditional_map
    if fitted is None or fitted.structure.is_gaussian:
        return target
    return smoothed(target, x, fitted.inner, FEW_DRAWS, rng)


def start_for(
    target: HostTarget, home: np.ndarray, guess: np.ndarray, rng: Generator
) -> np.ndarray:
    """Convert a guess at the model's z to a point of the target to search from.

    A map keeps the effects near the mode that it was fitted at, ``home``. So any other mode that
    they have is sought in the model's own coordinates, with the hyperparameters of home.
    """
    fitted = target.transforms.conditional_map
    if fitted is None:
        return target.transforms.inverse(guess)
    if not fitted.structure.is_gaussian:
        plain = target.without_maps
        known = best_effects(plain, target.to_model(home), fitted.inner, rng)
        other = best_effects(plain, np.where(fitted.inner, guess, known.x), fitted.inner, rng)
        rise = other.energy - known.energy
        if abs(rise) > _OTHER_MODE * fitted.inner.sum() ** 0.5 and rise < _FAR_ABOVE:
            return target.from_model(other.x)
    return target.transforms.inverse(np.where(fitted.inner, 0, guess))


def find_rival(
    target: HostTarget,
    objective: Density,
    known: list[Basin],
    coordinates: Coordinates,
    guesses: Iterable[np.ndarray],
    rng: Generator,
) -> Rival | None:
    """Descend from each guess, and return the first new mode that matters.

    :param known: the modes that the fit knows of, its own first.
    """
    if objective is not target:
        # This objective averages over other draws than the fit's did, so its minima lie elsewhere.
        ends = (descend(objective, b.centre, b.preconditioner, LEAST_DESCENT).lowest for b in known)
        known = [basin._replace(lowest=end) for basin, end in zip(known, ends, strict=True)]
    search = ModeSearch(objective, known, coordinates, rng)
    for guess in guesses:
        found = search.search_from(
            start_for(target, known[0].centre, guess, rng), for_modes(target.cost)
        )
        if found is None or any(mirrored_coordinates(basin, found).any() for basin in known):
            continue
        weights = weigh_modes(target, [*known, found], rng)
        if weights.upper_shares[-1] > NEGLIGIBLE_MASS:
            return Rival(
                position=target.to_model(found.lowest.x), is_heavier=weights.shares[-1] > 0.5
            )
    return None
