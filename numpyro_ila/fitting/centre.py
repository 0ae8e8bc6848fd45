"""Where to expand the rows of a subsampled plate."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting import mixture, single
from numpyro_ila.fitting.budget import Budget
from numpyro_ila.fitting.guesses import Guesses
from numpyro_ila.fitting.race import begin_race, entries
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
    """Search the ``rough`` target, which reads a part of the rows, and then descend on all."""
    race = begin_race(task, rough, guesses, budget, rng)
    if race is None:
        return guesses.draw() if guesses.given is None else guesses.given
    entry = next(entries(race))
    kept, _ = mixture.choose_modes(task, entry, race.more_guesses, race.is_given, rng)
    entry = entry._replace(basin=kept[0])
    if not single.is_straight_without_pilot(task, entry.target, entry.basin, rng):
        entry = entry.with_typical_basin(rng)

    exact = replace(entry.target, stride=1)
    basin = entry.basin
    preconditioner = basin.preconditioner
    if basin.outcome != Outcome.FOUND:
        # Those rows may have missed a rare level altogether.
        preconditioner = entry.unit.widened(conditional_sds(exact, basin.centre, rng))
    end = descend(exact, basin.centre, preconditioner, LEAST_DESCENT, _has_arrived)
    return exact.to_model(end.lowest.x)
