"""The search for further modes, which set-up, each chain and the diagnosis all use."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.search.basin import Basin, Outcome, around, at_mode
from numpyro_ila.search.descent import descend, is_finite
from numpyro_ila.search.effects import best_effects
from numpyro_ila.search.laplace import LEAST_DESCENT, fit_laplace
from numpyro_ila.search.mass import barrier, weigh_modes
from numpyro_ila.search.mirrors import images, mirrored
from numpyro_ila.search.rounding import is_noisier
from numpyro_ila.search.smoothing import FEW_DRAWS, Smoothed, smoothed
from numpyro_ila.target import Point
from numpyro_ila.tolerances import NEGLIGIBLE_MASS, SAME_ENERGY
from numpyro_ila.transforms.target import HostTarget

#: A descent has reached a known point once it is this many sds from it, in every direction.
_SAME = 1.0
#: Ordinary steps cross between modes that are fewer sds apart than this.
APART = 4
#: They also cross a barrier in the energy of up to this height.
LEAST_BARRIER = 2
#: A descent has reached a mode if no whitened slope exceeds this.
_LEVEL = 0.05
#: On a log scale, no search strays further than this from a known mode. A model may never return
#: from an absurd value, as when it makes a differential equation stiff.
LOG_REACH = 5
#: Mirror images of each kind that are tried as starts.
_MAX_IMAGES = 8
#: The searches end after so many gradients for each mode that is known.
_GRADIENTS_A_MODE = 1200
#: Mirror images have the same log mass within this, and the same values within this many sds.
_MIRROR_SLACK = 0.25
#: Rounding in float32 may part their energies by this share.
_SAME_SHARE = 1e-6
#: Effects are at another mode if its energy differs by more than the first of these. It is of
#: interest if the energy is higher by less than the second.
_OTHER_MODE, _FAR_ABOVE = 0.1, 10


class Coordinates(NamedTuple):
    """What the model's sites say about the flat, unconstrained coordinates."""

    #: The shapes of the sites, in order.
    shapes: list[tuple[int, ...]]
    #: Which are logs or logits, which are angles, and which are under a mask.
    is_log: np.ndarray
    is_periodic: np.ndarray
    is_masked: np.ndarray

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def smallest_first(self) -> np.ndarray:
        """The indices by the size of their sites. The smallest hold the hyperparameters."""
        return np.argsort(np.repeat(self.sizes, self.sizes), kind="stable")

    @property
    def is_scalar(self) -> np.ndarray:
        return np.repeat(self.sizes, self.sizes) == 1

    @property
    def is_bounded_scalar(self) -> np.ndarray:
        return self.is_scalar & self.is_log

    def images(self, zs: np.ndarray, **options: int) -> Iterator[np.ndarray]:
        """Yield the rows of ``zs`` with signs flipped or labels swapped. See ``mirrors.images``."""
        constrained = [
            bool(part.any()) for part in np.split(self.is_log, np.cumsum(self.sizes)[:-1])
        ]
        return images(zs, self.shapes, constrained, **options)

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return a - b, taking the short way round for angles."""
        return np.where(self.is_periodic, (a - b + np.pi) % (2 * np.pi) - np.pi, a - b)


def mirrored_coordinates(a: Basin, b: Basin) -> np.ndarray:
    """Return which coordinates differ, if b is a mirror image of a. Otherwise all are False."""
    is_level = np.isclose(a.lowest.energy, b.lowest.energy, rtol=_SAME_SHARE, atol=SAME_ENERGY)
    is_as_heavy = abs(a.log_mass - b.log_mass) < _MIRROR_SLACK
    sds = np.sqrt(a.preconditioner.variances())
    return mirrored(a.centre, b.centre, sds, _MIRROR_SLACK) & is_level & is_as_heavy


def search_objective(target: HostTarget, x: np.ndarray, rng: Generator) -> Smoothed:
    """Return what searches near x descend: the target, averaged if a map only approximates it."""
    stage = target.transforms.recentring
    if stage is None or stage.effects is None or stage.is_gaussian:
        return Smoothed(target, np.zeros((1, x.size)))
    return smoothed(target, x, stage.effects, FEW_DRAWS, rng)


class Rival(NamedTuple):
    """A mode that a fit does not cover, and whose mass is not negligible."""

    #: In the model's coordinates.
    position: np.ndarray
    #: Whether it holds more mass than all the known modes together.
    is_heavier: bool


class ModeSearch:
    """Collects modes by repeated descents, each of which stops once it nears a known end point.

    :param objective: what the descents minimise. The ``known`` modes must be its minima.
    """

    def __init__(
        self, objective: Smoothed, known: Iterable[Basin], coordinates: Coordinates, rng: Generator
    ) -> None:
        self.objective = objective
        self.target: HostTarget = objective.target
        self.basins = known = list(known)
        self.coordinates = coordinates
        self.rng = rng
        self._ends = [basin.lowest for basin in known]
        self._whitening = known[0].preconditioner
        self._sds = np.sqrt(self._whitening.variances())

    def _is_known(self, point: Point) -> bool:
        gaps = self.coordinates.difference(point.x, np.array([end.x for end in self._ends]))
        return bool(np.max(np.abs(gaps) / self._sds, axis=1).min() < _SAME)

    def _is_apart(self, x: np.ndarray, basin: Basin) -> bool:
        gap = basin.preconditioner.solve(self.coordinates.difference(x, basin.centre))
        return bool(np.linalg.norm(gap) > APART)

    def _is_in_reach(self, start: np.ndarray, x: np.ndarray) -> bool:
        centre = self.basins[0].centre
        reach = np.maximum(np.abs(start - centre), LOG_REACH) + 1
        return not np.any(self.coordinates.is_log & (np.abs(x - centre) > reach))

    @property
    def _ceiling(self) -> float:
        """The highest potential at which a mode is likely to matter, even if it is wide."""
        return min(known.energy for known in self._ends) + 2 * self._sds.size + 20

    def _may_be_a_mode(self, end: Point) -> bool:
        return end.energy < self._ceiling or np.abs(self._whitening.pull(end.grad)).max() < _LEVEL

    @cached_property
    def _best_at_home(self) -> Point:
        target = self.target
        stage, z = target.transforms.recentring, target.to_model(self.basins[0].centre)
        assert stage is not None
        assert stage.effects is not None
        return best_effects(target.without_maps, z, stage.effects, self.rng)

    def start_for(self, guess: np.ndarray) -> np.ndarray:
        """Convert a guess at the model's z to a point to search from.

        A map keeps the effects near the mode that it was fitted at. So any other mode that they
        have is sought in the model's own coordinates, with the hyperparameters of the first mode.
        """
        target = self.target
        stage = target.transforms.recentring
        if stage is None or stage.effects is None:
            return target.transforms.inverse(guess)
        if not stage.is_gaussian:
            known = self._best_at_home
            start = np.where(stage.effects, guess, known.x)
            other = best_effects(target.without_maps, start, stage.effects, self.rng)
            rise = other.energy - known.energy
            if abs(rise) > _OTHER_MODE * stage.effects.sum() ** 0.5 and rise < _FAR_ABOVE:
                return target.from_model(other.x)
        return target.transforms.inverse(np.where(stage.effects, 0, guess))

    def find_rival(self, guesses: Iterable[np.ndarray], allowance: float) -> Rival | None:
        """Descend from each guess at the model's z, and return the first new mode that matters."""
        target, known = self.target, list(self.basins)
        for guess in guesses:
            found = self.search_from(self.start_for(guess), allowance)
            if found is None or any(mirrored_coordinates(basin, found).any() for basin in known):
                continue
            weights = weigh_modes(target, [*known, found], self.rng)
            if weights.upper_shares[-1] > NEGLIGIBLE_MASS:
                position = target.to_model(found.lowest.x)
                return Rival(position=position, is_heavier=weights.shares[-1] > 0.5)
        return None

    def far_start(self) -> np.ndarray:
        """Return a random point 4 to 40 sds from a known mode.

        Half of these points move a single coordinate, since one that is far out in all coordinates
        falls back to the widest mode.
        """
        rng, dim = self.rng, self._sds.size
        offset = 4 * 10 ** rng.uniform() * self._sds * rng.uniform(-2, 2, dim)
        if rng.uniform() < 0.5:
            offset *= np.arange(dim) == rng.integers(dim)
        limit = np.where(self.coordinates.is_log, LOG_REACH, np.inf)
        return self.basins[rng.integers(len(self.basins))].centre + np.clip(offset, -limit, limit)

    def _likely_images(self) -> Iterator[np.ndarray]:
        """Yield the points of low energy among the first mode's mirror images.

        A model that is nearly symmetric has another mode there, however small its basin.
        """
        centre = self.basins[0].centre
        for (image,) in self.coordinates.images(centre[None], limit=_MAX_IMAGES):
            is_new = self._is_in_reach(centre, image) and not self._is_known(
                Point(image, None, None)
            )
            if is_new and self.objective(image).energy < self._ceiling:
                yield image

    def search_from(self, start: np.ndarray, allowance: float) -> Basin | None:
        """Descend from ``start``. If that finds a new mode, add it to ``basins`` and return it."""
        end = descend(
            self.objective,
            start,
            self._whitening,
            LEAST_DESCENT,
            enough=lambda _, point: self._is_known(point),
            allowed=partial(self._is_in_reach, start),
        ).lowest
        if not is_finite(end) or self._is_known(end) or not self._may_be_a_mode(end):
            return None
        laplace = fit_laplace(self.objective, end.x, self._whitening, self.rng, allowance)
        self._ends.append(laplace.mode if laplace.converged else end)
        if not (laplace.at_rest and all(self._is_apart(laplace.mode.x, b) for b in self.basins)):
            return None
        # A descent may come to rest on any kink, so such a point counts only behind a barrier.
        barriers = (barrier(self.objective, laplace.mode.x, basin.centre) for basin in self.basins)
        if not (laplace.converged or all(height > LEAST_BARRIER for height in barriers)):
            return None
        if is_noisier(self.objective, laplace.mode, self.basins[0].lowest, self.rng):
            return None
        basin = at_mode(self.objective, laplace, self.rng)
        # Laplace's estimate overrates a neck, which is far from Gaussian.
        if self.basins[0].outweighs(basin) and basin.log_mass > self.basins[0].log_mass:
            return None
        self.basins.append(basin)
        return basin

    def run(self, guesses: Iterator[np.ndarray], max_searches: int, allowance: float) -> None:
        """Search until ``max_searches`` descents are made, or the cost ``allowance`` is spent.

        Starts alternate between ``guesses`` at the model's z and mirror images or far points. If
        only one mode is found, a wide component around it is sought too.
        """
        meter = self.objective.meter
        limit, grads_before = meter.spent + allowance, meter.num_grads
        mirror_images, starts = self._likely_images(), map(self.start_for, guesses)
        for number in range(max_searches):
            left = limit - meter.spent
            if left < 0 or meter.num_grads - grads_before > _GRADIENTS_A_MODE * len(self.basins):
                break
            start = next(mirror_images if number % 2 else starts, None)
            self.search_from(self.far_start() if start is None else start, left)
        heaviest = max(self.basins, key=lambda basin: basin.log_mass)
        # An angle's density repeats, so any widening along it would seem to find more mass.
        has_angles = self.coordinates.is_periodic.any()
        if heaviest.outcome == Outcome.FOUND and len(self.basins) == 1 and not has_angles:
            slab = around(self.objective, heaviest, self.rng)
            if slab is not None:
                self.basins.append(slab)
