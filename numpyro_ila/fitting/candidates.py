"""The parameterisations that set-up chooses from: recentred, non-centred, and as written.

Each is a function of the task, the model's own target and a guess. It returns a ``Candidate``: the
target in new coordinates, and a first Gaussian approximation of the posterior there.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.recentred import best_effects, fit_map
from numpyro_ila.fitting.rivals import start_for
from numpyro_ila.fitting.task import Task
from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.recentring.dependence import as_mask
from numpyro_ila.recentring.hierarchy import NotRecentred
from numpyro_ila.recentring.layout import Plan
from numpyro_ila.search.basin import Basin, Outcome, at_mode, on_the_way_down
from numpyro_ila.search.descent import is_finite
from numpyro_ila.search.laplace import Laplace, equilibrated, fit_laplace
from numpyro_ila.transforms.target import HostTarget


class Candidate(NamedTuple):
    """A parameterisation of the model, ready for its trial."""

    target: HostTarget
    #: The function that mode searches minimise: the target, or under a map its average over some
    #: draws of the effects.
    objective: Density
    #: The identity preconditioner, of the kind (dense, sparse or low rank) that suits the target.
    identity: Preconditioner
    #: Where the search began, in these coordinates, and what it found.
    start: np.ndarray
    basin: Basin
    #: The structure of its conditional map, if it has one.
    plan: Plan | None = None

    def searched_from(self, start: np.ndarray, rng: Generator) -> Basin:
        return at_mode(self.target, _laplace(self.objective, start, self.identity, rng), rng)

    def start_for(self, guess: np.ndarray, rng: Generator) -> np.ndarray:
        return start_for(self.target, self.basin.centre, guess, rng)

    def moved_to(self, basin: Basin, rng: Generator) -> "Candidate":
        """Return the candidate at another of its modes, with its map refitted there if possible."""
        if self.plan is None or basin is self.basin:
            return self._replace(basin=basin)
        plain = self.target.without_maps
        try:
            moved = _mapped(
                plain, self.plan, self.identity, self.target.to_model(basin.centre), rng
            )
        except NotRecentred:
            return self._replace(basin=basin)
        return self._replace(basin=basin) if basin.outweighs(moved.basin) else moved

    def with_typical_basin(self, rng: Generator) -> "Candidate":
        """Move to where the mass is, if that is not the mode. A funnel has no mode at all."""
        if self.plan is not None and self.basin.outcome == Outcome.FOUND:
            return self
        other = on_the_way_down(self.target, self.basin, self.start, self.identity, rng)
        if np.isfinite(self.basin.elbo) and not other.outweighs(self.basin):
            return self
        return self._replace(basin=other)


def _laplace(
    target: Density, start: np.ndarray, identity: Preconditioner, rng: Generator
) -> Laplace:
    return fit_laplace(target, start, equilibrated(target, start, identity, rng), rng)


def _searched(task: Task, target: HostTarget, start: np.ndarray, rng: Generator) -> Candidate:
    identity = task.analysis.identity(None)
    basin = at_mode(target, _laplace(target, start, identity, rng), rng)
    return Candidate(target=target, objective=target, identity=identity, start=start, basin=basin)


def _mapped(
    target: HostTarget, plan: Plan, identity: Preconditioner, z: np.ndarray, rng: Generator
) -> Candidate:
    mapped, smoothed, laplace = fit_map(target, plan, identity, z, rng)
    return Candidate(
        target=mapped,
        objective=smoothed,
        identity=identity,
        start=laplace.mode.x,
        basin=at_mode(mapped, laplace, rng),
        plan=plan,
    )


def as_written(task: Task, target: HostTarget, guess: np.ndarray, rng: Generator) -> Candidate:
    """Search the model's own coordinates."""
    return _searched(task, target, guess, rng)


def non_centred(
    task: Task, target: HostTarget, guess: np.ndarray, rng: Generator
) -> Candidate | None:
    """Standardise each site by its prior. None if no prior depends on another site."""
    if task.analysis.non_centred is None:
        return None
    target = target.under(non_centred=task.analysis.non_centred)
    # Read the guess as already standardised. Converting it could put the effects far in a tail.
    start = guess if is_finite(target(guess)) else target.from_model(guess)
    return _searched(task, target, start, rng)


def recentred(
    task: Task, target: HostTarget, guess: np.ndarray, rng: Generator
) -> Candidate | None:
    """Fit the conditional map. If the result is None, ``task.analysis.reason`` says why."""
    analysis = task.analysis
    if analysis.hierarchy is None:
        return None
    z = best_effects(target, guess, as_mask(analysis.hierarchy.inner, guess.size), rng).x
    plan = analysis.attempt(lambda: analysis.plan(target, z, rng))
    if plan is None:
        return None
    identity = analysis.identity(plan)
    return analysis.attempt(lambda: _mapped(target, plan, identity, z, rng))
