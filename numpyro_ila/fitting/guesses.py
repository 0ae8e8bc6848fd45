"""Points for a search to begin at: the user's, the ``init_strategy``'s, and the prior's."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.search.descent import is_finite
from numpyro_ila.transforms.target import HostTarget

#: Autodiff can be wrong at exactly zero, as for Bernoulli(logits=0). So a guess is moved by the
#: largest of these distances that changes its potential by less than ``_UNCHANGED``.
_JITTERS, _UNCHANGED = np.c_[[1e-3, 1e-5, 1e-7, 1e-9]], 0.1
_NUM_GUESSES, _MAX_HALVINGS = 100, 50
#: A start with a higher potential is refused: L-BFGS would need hundreds of steps to descend.
_OVERFLOWING = 1e12
#: The first search begins within so many conditional sds of the prior's median.
_REACH = 100


class Guesses(NamedTuple):
    """The sources of starting points. All points are flat and unconstrained."""

    #: Draws a point by the user's ``init_strategy``.
    draw: Callable[[], np.ndarray]
    #: Returns a point near the prior's median, or near a prior draw if its argument is True.
    from_prior: Callable[[bool], np.ndarray]
    #: The user's ``init_params``, flattened.
    given: np.ndarray | None = None
    #: Whether those may be set aside if they are of no use. ``Gibbs`` makes them up.
    is_given_optional: bool = False
    #: Modes that the chains' own searches have found. They are tried right after the first guess.
    hints: tuple[np.ndarray, ...] = ()
    #: Whether ``draw`` is uniform, and so ignores the units of the parameters.
    is_uniform: bool = False

    def in_turn(self) -> Iterator[np.ndarray]:
        """Yield guesses without end. Uniform ones alone may all be far from the prior's mass."""
        if self.given is None:
            yield self.draw()
        yield from self.hints
        yield self.from_prior(False)
        while True:
            yield self.draw()
            yield self.from_prior(True)


def _jittered(target: HostTarget, z: np.ndarray, rng: Generator) -> tuple[np.ndarray, float]:
    """Move a guess slightly. Also return its energy, which is infinite if it is of no use."""
    points = target(np.vstack([z, z + _JITTERS * rng.standard_normal(z.size)]))
    energies = np.where(is_finite(points), points.energy, np.inf)
    is_near = np.abs(energies - energies[0]) < _UNCHANGED
    usable = [*np.flatnonzero(is_near)[1:], *np.flatnonzero(np.isfinite(energies))[::-1], 0]
    return points.x[usable[0]], energies[usable[0]]


def _shrunk(target: HostTarget, z: np.ndarray) -> Iterator[np.ndarray]:
    """Halve a guess for as long as that lowers its energy, and yield it if it is then valid."""
    lowest = None
    for _ in range(_MAX_HALVINGS):
        z = z / 2
        point = target(z)
        if is_finite(point) and (lowest is None or point.energy < lowest.energy):
            lowest = point
        elif lowest is not None and lowest.energy < _OVERFLOWING:
            break
    if lowest is not None:
        yield lowest.x


def _within_reach(target: HostTarget, guess: np.ndarray, median: np.ndarray) -> np.ndarray:
    """Bring a guess within reach of the prior's median, if that lowers its energy.

    A coefficient of 1 is a modest guess for a standardised predictor. For one in dollars it
    saturates any link, and leaves neither slope nor curvature to follow.
    """
    reach = _REACH * conditional_sds(target, median, np.random.default_rng(0))
    points = target(np.stack([guess, np.clip(guess, median - reach, median + reach)]))
    is_better = is_finite(points)[1] and not points.energy[1] >= points.energy[0]
    return points.x[int(is_better)]


def valid_guesses(target: HostTarget, guesses: Guesses, rng: Generator) -> Iterator[np.ndarray]:
    """Yield the guesses that have a finite gradient.

    A given start comes first. If it is invalid and not optional, there are none.
    """
    found_any = False
    if guesses.given is not None:
        z, energy = _jittered(target, guesses.given, rng)
        found_any = energy < (_OVERFLOWING if guesses.is_given_optional else np.inf)
        if found_any:
            yield z
        elif not guesses.is_given_optional:
            return
    for guess in itertools.islice(guesses.in_turn(), _NUM_GUESSES):
        if guesses.is_uniform and not found_any:
            guess = _within_reach(target, guess, guesses.from_prior(False))
        z, energy = _jittered(target, guess, rng)
        if energy < _OVERFLOWING:
            found_any = True
            yield z
    if not found_any:
        yield from _shrunk(target, guesses.draw())
