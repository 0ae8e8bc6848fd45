"""The forms of a model that enter the race. Each gives coordinates, and a first basin in them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.task import Task
from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.search.basin import Basin, Outcome, at_mode, on_the_way_down
from numpyro_ila.search.descent import descend, is_finite
from numpyro_ila.search.laplace import LEAST_DESCENT, fit_laplace
from numpyro_ila.surrogate.flow import as_mask
from numpyro_ila.surrogate.layout import Plan
from numpyro_ila.surrogate.reading import Parts, read_surrogate
from numpyro_ila.target import Point
from numpyro_ila.transforms.target import HostTarget

#: Hyperparameters move about this far between readings, of which there are at most so many.
_LEASH, _MAX_READINGS = 2, 12
#: A reading is final if its mode lies within about this many sds of where it was read.
_SETTLED = 0.3
#: The effects of a guess are tried at these shares of their size.
_SHRINKAGES = np.c_[[1, 0.3, 0.1, 0.01, 0.001]]
#: Effects are at a rival of their mode if its energy differs by more than the first of these, and
#: is higher by less than the second.
_SAME_ENERGY, _FAR_ABOVE = 0.1, 10


class Entry(NamedTuple):
    """A form of the model, ready for its trial."""

    target: HostTarget
    #: L = I, of the kind to fit in these coordinates.
    unit: Preconditioner
    #: Where the search began, in these coordinates, and what it found.
    start: np.ndarray
    basin: Basin
    #: Of its surrogate, if it has one.
    plan: Plan | None = None

    @classmethod
    def searched(
        cls, target: HostTarget, unit: Preconditioner, start: np.ndarray, rng: Generator
    ) -> "Entry":
        basin = at_mode(target, fit_laplace(target, start, unit, rng), rng)
        return cls(target=target, unit=unit, start=start, basin=basin)

    def start_for(self, guess: np.ndarray, rng: Generator) -> np.ndarray:
        """Where to search from, for another guess at the model's z.

        A surrogate keeps the effects near the mode that it was read at. So any other mode that
        they have is sought in the model's own coordinates.
        """
        if self.plan is None:
            return guess
        inner = self.plan.inner
        home = self.target.model_point(self.basin.centre)
        plain = self.target.under(surrogate=None)
        other = _best_effects(plain, np.where(inner, guess, home.x), inner, rng)
        rise = other.energy - home.energy
        if abs(rise) > _SAME_ENERGY and rise < _FAR_ABOVE:
            return self.target.from_model(other.x)
        return np.where(inner, 0, guess)

    def moved_to(self, basin: Basin, rng: Generator) -> "Entry":
        """A surrogate is read anew at another mode."""
        if self.plan is not None and basin is not self.basin:
            plain = self.target.under(surrogate=None)
            z = self.target.to_model(basin.centre)
            entry = _surrogate_entry(plain, self.plan, self.unit, z, rng)
            if entry is not None and not basin.outweighs(entry.basin):
                return entry
        return self._replace(basin=basin)

    def with_typical_basin(self, rng: Generator) -> "Entry":
        """A mode may lie far from the mass, and a funnel has none."""
        other = on_the_way_down(self.target, self.basin, self.start, self.unit, rng)
        if np.isfinite(self.basin.evidence) and not other.outweighs(self.basin):
            return self
        return self._replace(basin=other)


class Candidate(NamedTuple):
    #: For the line of progress.
    name: str
    #: Given the model's own target and a guess. None if the form is of no use.
    enter: Callable[[Task, HostTarget, np.ndarray, Generator], Entry | None]


def as_written(task: Task, target: HostTarget, guess: np.ndarray, rng: Generator) -> Entry:
    return Entry.searched(target, task.forms.unit(None), guess, rng)


def non_centred(task: Task, target: HostTarget, guess: np.ndarray, rng: Generator) -> Entry | None:
    if task.forms.movable is None:
        return None
    target = target.under(non_centred=task.forms.movable)
    # A guess is a likelier place for standardised effects than where its own values put them.
    start = guess if is_finite(target(guess)) else target.from_model(guess)
    return Entry.searched(target, task.forms.unit(None), start, rng)


def _best_effects(target: HostTarget, z: np.ndarray, inner: np.ndarray, rng: Generator) -> Point:
    """Descend with the hyperparameters held. Far from the data, a curvature says little."""
    # A random guess at effects is seldom better than none, and can make a rate overflow.
    shrunk = target(np.where(inner, _SHRINKAGES * z, z))
    z = shrunk.x[np.argmin(np.where(is_finite(shrunk), shrunk.energy, np.inf))]
    sds = inner * conditional_sds(target, z, rng)
    return descend(target, z, LowRank.diagonal(sds), LEAST_DESCENT).lowest


def _descend_on_a_leash(
    mapped: HostTarget, z: np.ndarray, inner: np.ndarray, height: float, rng: Generator
) -> tuple[Point, bool]:
    """From where the surrogate was read, whose energy is ``height``. Also return whether the
    descent stayed there."""
    # At zero the effects take a Newton step, which may overshoot.
    start = np.where(inner, 0, z)
    if not mapped.model_point(start).energy < height + 1:
        start = mapped.from_model(z)
    sds = np.where(inner, 1, np.minimum(conditional_sds(mapped, start, rng), 1 + np.abs(z)))

    def has_strayed(_: Point, point: Point) -> bool:
        return bool(np.any(~inner & (np.abs(point.x - z) > _LEASH + np.abs(z) / 2)))

    end = descend(mapped, start, LowRank.diagonal(sds), LEAST_DESCENT // 2, has_strayed).lowest
    distances = np.where(inner, end.x, (end.x - z) / np.maximum(sds, _SETTLED))
    return end, bool(np.abs(distances).max() < _SETTLED)


def _surrogate_entry(
    target: HostTarget, plan: Plan, unit: Preconditioner, z: np.ndarray, rng: Generator
) -> Entry | None:
    """Alternate reading the surrogate with a descent in its coordinates. None if that neither
    settles nor leads to a mode, as where effects multiply each other."""
    structure = plan.blank.structure
    parts = Parts(
        evaluate=target.oracle.query("parts", structure.recipe),
        dim=z.size,
        num_effects=structure.num_effects,
        unused=target.transforms.unused,
    )
    last = None
    is_settled = False
    height = target(z).energy
    for _ in range(_MAX_READINGS):
        surrogate = read_surrogate(plan, parts, target, z, rng)
        if surrogate is None:
            break
        mapped = target.under(surrogate=surrogate)
        end, is_settled = _descend_on_a_leash(mapped, z, plan.inner, height, rng)
        if not is_finite(end):
            break
        last = mapped, end.x
        if is_settled:
            break
        z, height, _, _ = mapped.model_point(end.x)
    if last is None:
        return None
    mapped, start = last
    entry = Entry.searched(mapped, unit, start, rng)._replace(plan=plan)
    return entry if is_settled or entry.basin.outcome == Outcome.FOUND else None


def by_surrogate(task: Task, target: HostTarget, guess: np.ndarray, rng: Generator) -> Entry | None:
    """The mode in these coordinates is near the marginal mode of the hyperparameters."""
    if task.forms.roles is None:
        return None
    z = _best_effects(target, guess, as_mask(task.forms.roles.inner, guess.size), rng).x
    plan = task.forms.plan(target, z, rng)
    if plan is None:
        return None
    return _surrogate_entry(target, plan, task.forms.unit(plan), z, rng)


AS_WRITTEN = Candidate(name="the model as written", enter=as_written)
NON_CENTRED = Candidate(name="the non-centred form", enter=non_centred)
SURROGATE = Candidate(name="the recentred form", enter=by_surrogate)
