"""Finds the point about which a subsampled likelihood is expanded, for its control variate."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting import mixture, single
from numpyro_ila.fitting.budget import Budget
from numpyro_ila.fitting.guesses import Guesses
from numpyro_ila.fitting.selection import begin_selection, candidates
from numpyro_ila.fitting.task import Task
from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.search.basin import Outcome
from numpyro_ila.search.descent import descend
from numpyro_ila.search.laplace import LEAST_DESCENT
from numpyro_ila.target import Point
from numpyro_ila.transforms.target import HostTarget

#: The descent on all rows ends with a step that gains less than this.
_SMALL_FALL = 0.01


def _has_arrived(last: Point, point: Point) -> bool:
    return bool(0 < last.energy - point.energy < _SMALL_FALL)


def find_centre(
    task: Task, rough: HostTarget, guesses: Guesses, budget: Budget, rng: Generator
) -> np.ndarray:
    """Find a mode of ``rough``, which reads only some rows, and refine it on all the rows."""
    context = begin_selection(task, rough, guesses, budget, rng)
    if context is None:
        return guesses.draw() if guesses.given is None else guesses.given
    candidate = next(candidates(context))
    choice = mixture.choose_modes(task, candidate, context.more_guesses, context.is_given, rng)
    candidate = candidate._replace(basin=choice.kept[0])
    if not single.is_gaussian_at_mode(task, candidate.target, candidate.basin, rng):
        candidate = candidate.with_typical_basin(rng)

    exact = replace(candidate.target, stride=1)
    basin = candidate.basin
    preconditioner = basin.preconditioner
    if basin.outcome != Outcome.FOUND:
        # Those rows may have missed a rare level altogether.
        preconditioner = candidate.identity.widened(conditional_sds(exact, basin.centre, rng))
    end = descend(exact, basin.centre, preconditioner, LEAST_DESCENT, _has_arrived)
    return exact.to_model(end.lowest.x)
