"""The parameterisations that set-up chooses from: the model as written, or under a model stage."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.recentred import fit_map
from numpyro_ila.fitting.task import Task
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.recentring.hierarchy import NotRecentred
from numpyro_ila.search.basin import Basin, Outcome, at_mode, on_the_way_down
from numpyro_ila.search.descent import is_finite
from numpyro_ila.search.laplace import equilibrated, fit_laplace
from numpyro_ila.search.modes import search_objective
from numpyro_ila.search.smoothing import Smoothed
from numpyro_ila.transforms.interface import Proposal
from numpyro_ila.transforms.reading import Survey
from numpyro_ila.transforms.target import HostTarget


class Candidate(NamedTuple):
    """A parameterisation of the model, ready for its trial."""

    target: HostTarget
    #: The function that mode searches minimise: the target, or under a map its average over some
    #: draws of the effects.
    objective: Smoothed
    #: The identity preconditioner, of the kind (dense, sparse or low rank) that suits the target.
    identity: Preconditioner
    #: Where the search began, in these coordinates, and what it found.
    start: np.ndarray
    basin: Basin
    #: What its stage came from, if it has one.
    proposal: Proposal | None = None

    @property
    def is_recentred(self) -> bool:
        return self.target.transforms.recentring is not None

    def moved_to(self, task: Task, basin: Basin, rng: Generator) -> "Candidate":
        """Return the candidate at another of its modes, with its map refitted there if possible."""
        if self.proposal is None or not self.is_recentred or basin is self.basin:
            return self._replace(basin=basin)
        plain = self.target.without_maps
        try:
            moved = _mapped(
                task, plain, self.proposal, self.identity, self.target.to_model(basin.centre), rng
            )
        except NotRecentred:
            return self._replace(basin=basin)
        return self._replace(basin=basin) if basin.outweighs(moved.basin) else moved

    def with_typical_basin(self, rng: Generator) -> "Candidate":
        """Move to where the mass is, if that is not the mode. A funnel has no mode at all."""
        if self.is_recentred and self.basin.outcome == Outcome.FOUND:
            return self
        other = on_the_way_down(self.target, self.basin, self.start, self.identity, rng)
        if np.isfinite(self.basin.elbo) and not other.outweighs(self.basin):
            return self
        # A search may come to rest in the neck of a funnel, too. But the non-centred form has
        # none, so there it has found a mode on a kink.
        is_non_centred = self.proposal is not None and not self.is_recentred
        if is_non_centred and self.basin.outcome == Outcome.UNFINISHED:
            other = other._replace(outcome=Outcome.UNTYPICAL)
        return self._replace(basin=other)


def as_written(task: Task, target: HostTarget, start: np.ndarray, rng: Generator) -> Candidate:
    """Search the target in the coordinates that it has."""
    identity = task.analysis.identity(None)
    laplace = fit_laplace(target, start, equilibrated(target, start, identity, rng), rng)
    basin = at_mode(target, laplace, rng)
    return Candidate(
        target=target,
        objective=search_objective(target, start, rng),
        identity=identity,
        start=start,
        basin=basin,
    )


def _mapped(
    task: Task,
    target: HostTarget,
    proposal: Proposal,
    identity: Preconditioner,
    z: np.ndarray,
    rng: Generator,
) -> Candidate:
    mapped, smoothed, laplace = fit_map(task, target, proposal, identity, z, rng)
    return Candidate(
        target=mapped,
        objective=smoothed,
        identity=identity,
        start=laplace.mode.x,
        basin=at_mode(mapped, laplace, rng),
        proposal=proposal,
    )


def under_stage(
    task: Task, proposal: Proposal, survey: Survey, guess: np.ndarray, rng: Generator
) -> Candidate | None:
    """Fit a proposed stage, and search under it. If that fails, the analysis has the reason."""
    target, effects = survey.target, proposal.blank.effects
    if effects is not None:
        try:
            identity = task.analysis.identity(proposal)
            return _mapped(task, target, proposal, identity, survey.point(effects), rng)
        except NotRecentred as refusal:
            task.analysis.reason = refusal.reason
            return None
    stage = proposal.fit(target, guess[None], rng)
    if stage is None:
        return None
    target = task.sharing_code(target.under(stage), task.analysis.identity(None))
    # Read the guess as already standardised. Converting it could put the effects far in a tail.
    start = guess if is_finite(target(guess)) else target.from_model(guess)
    return as_written(task, target, start, rng)._replace(proposal=proposal)
