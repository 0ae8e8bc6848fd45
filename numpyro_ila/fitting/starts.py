"""Gaussian guesses at the posterior, each in its own coordinates, for the pilot to begin from."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.task import Outcome, Task
from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.search.descent import descend, is_finite
from numpyro_ila.search.laplace import LEAST_BUDGET, Laplace, fit_laplace
from numpyro_ila.target import Point
from numpyro_ila.transforms.banded import Shape
from numpyro_ila.transforms.conditional import Form, fit_conditional, mismatch
from numpyro_ila.transforms.scales import centring, find_hidden, find_scales
from numpyro_ila.transforms.target import HostTarget

#: Gradients can be wrong at exactly zero, as that of Bernoulli(logits=0) is.
_JITTER = 1e-3
_NUM_GUESSES, _MAX_HALVINGS = 100, 50
#: From an energy this high, L-BFGS would creep down an exponential for hundreds of steps.
_OVERFLOWING = 1e12
#: A scale moves by about this much before its terms are read again, and so many times at most.
_LEASH, _MAX_ROUNDS = 2, 12
#: The rounds have failed once their evidence has fallen by this, and by one for each coordinate.
_LOST = 50
#: Up to this dimension compiling a factorisation takes longer than all its uses, so a fixed basis
#: replaces it if their log Jacobians differ by less than the second number, as far as the third
#: number of sds along each scale.
_TRIED_IN_BASIS, _AS_GOOD, _TAIL = 200, 0.1, 6


class Start(NamedTuple):
    target: HostTarget
    centre: np.ndarray
    preconditioner: Preconditioner
    #: A lower bound on the log mass around it. A neck has a low energy but next to no volume.
    evidence: float
    #: The search behind it, which may have failed.
    laplace: Laplace
    outcome: Outcome


def valid_guesses(
    target: HostTarget, draw: Callable[[], np.ndarray], may_shrink: bool, rng: Generator
) -> Iterator[np.ndarray]:
    """Guesses with a finite gradient. If all overflow, one is halved while that lowers it."""
    lowest, height, found = None, np.inf, False
    for attempt in range(_NUM_GUESSES):
        z = draw()
        z = z + _JITTER * 0.8**attempt * rng.standard_normal(z.size)
        point = target(z)
        if is_finite(point) and (point.energy < _OVERFLOWING or not may_shrink):
            found = True
            yield z
    for _ in range(_MAX_HALVINGS * (may_shrink and not found)):
        point = target(z := z / 2)
        if is_finite(point) and point.energy < height:
            lowest, height = z, point.energy
        elif height < _OVERFLOWING:
            break
    if lowest is not None:
        yield lowest


def _weighed(
    target: HostTarget, centre: np.ndarray, preconditioner: Preconditioner, rng: Generator
) -> tuple[Preconditioner, float]:
    """The evidence bound, log det L - E f. A Hessian that is far too flat is first narrowed."""
    offsets = preconditioner.push(rng.standard_normal((4, centre.size)))
    level, best, shrunk = target(centre).energy, -np.inf, 1.0
    digit = np.finfo(target.dtype).eps * np.abs(centre)
    for size in 0.25 ** np.arange(8):
        # Deep in a neck, draws would round to the centre and seem to find mass all around it.
        if np.any(size * np.abs(offsets).max(0) < digit):
            break
        energies = target(centre + size * np.stack([offsets, -offsets])).energy
        # A few draws may lie beyond a wall.
        energy = np.mean(np.sort(np.nan_to_num(energies.ravel(), nan=np.inf, posinf=np.inf))[:5])
        bound = centre.size * np.log(size) - energy
        if np.isfinite(best) and not bound > best:
            break
        best, shrunk = bound, size
        if energy - level < 2 * centre.size + 10:
            break
    log_det = preconditioner.log_det()
    return preconditioner.widened(
        np.full(centre.size, shrunk)
    ) if shrunk < 1 else preconditioner, best + log_det


def at_mode(target: HostTarget, laplace: Laplace, rng: Generator) -> Start:
    """A search that ends still falling has found a neck, and has no evidence."""
    x, preconditioner = laplace.mode.x, laplace.preconditioner
    if not laplace.at_rest:
        return Start(target, x, preconditioner, -np.inf, laplace, Outcome.NO_MODE)
    outcome = Outcome.FOUND if laplace.converged else Outcome.UNFINISHED
    return Start(target, x, *_weighed(target, x, preconditioner, rng), laplace, outcome)


def as_it_is(task: Task, target: HostTarget, y: np.ndarray, rng: Generator) -> Start:
    return at_mode(target, fit_laplace(target, y, task.unit, rng), rng)


def on_the_way_down(task: Task, searched: Start, y: np.ndarray, rng: Generator) -> Start:
    """For a target with no useful mode: the guess, or a point of its descent, whichever has the
    most mass around it."""
    target, path = searched.target, []

    def record(_: Point, point: Point) -> bool:
        path.append(point.x)
        return False

    descend(target, y, task.unit, LEAST_BUDGET, record)
    points, starts = [y, y / 4, *(path[k] for k in (2, 5, 11, 23, 47) if k < len(path))], []
    outcome = Outcome.UNTYPICAL if searched.laplace.converged else Outcome.NO_MODE
    for x in points:
        unit = task.unit.widened(np.minimum(conditional_sds(target, x, rng), 1))
        starts.append(Start(target, x, *_weighed(target, x, unit, rng), searched.laplace, outcome))
    return max(starts, key=lambda start: np.nan_to_num(start.evidence, nan=-np.inf))


def find_structure(
    target: HostTarget, y: np.ndarray, rng: Generator
) -> tuple[HostTarget, np.ndarray, list[int]]:
    """The target with its hierarchies centred, y in those coordinates, and the scales."""
    hidden = find_hidden(target, y, conditional_sds(target, y, rng), rng)
    while True:
        centred = target.under(centring=centring(hidden))
        x = centred.transforms.locate(y)
        scales = find_scales(centred, x, conditional_sds(centred, x, rng), [], rng, list(hidden))
        if hidden.keys() <= set(scales):
            return centred, x, scales
        hidden = {k: powers for k, powers in hidden.items() if k in scales}


def recentred(task: Task, target: HostTarget, y: np.ndarray, rng: Generator) -> Start | None:
    """Alternate reading the conditional Gaussian with a descent in its coordinates."""
    if not task.max_scales:
        return None
    centred, y, scales = find_structure(target, y, rng)
    form = task.form(target) if 0 < len(scales) <= task.max_scales else None
    if form is None:
        return None
    highest = -np.inf
    for number in range(_MAX_ROUNDS):
        sds, indices = conditional_sds(centred, y, rng), np.array(scales)
        free = ~np.isin(np.arange(y.size), indices)
        if number == 0:
            # Far from the data, a likelihood's curvature says little.
            y = descend(centred, y, LowRank.diagonal(free * sds), LEAST_BUDGET // 2).lowest.x
            sds = conditional_sds(centred, y, rng)
        conditional = fit_conditional(centred, y, indices, sds, form)
        if conditional is None:
            return None
        mapped, origin = centred.under(conditional=conditional), y[indices]
        starts = np.stack([conditional.locate(y), ~free * y])
        x = starts[np.argmin(np.nan_to_num(mapped(starts).energy, nan=np.inf, posinf=np.inf))]

        def strayed(
            _: Point, point: Point, k: np.ndarray = indices, a: np.ndarray = origin
        ) -> bool:
            return bool(np.abs(point.x[k] - a).max() > _LEASH)

        unit = LowRank.diagonal(np.where(free, 1, 0.2))
        mode = descend(mapped, x, unit, LEAST_BUDGET // 2, strayed).lowest
        y = conditional.place(mode.x)[0]
        evidence = _weighed(mapped, mode.x, unit, rng)[1]
        # Where the rest is far from Gaussian given the scales, the rounds can run from the mass.
        if not is_finite(mode) or evidence < highest - _LOST - y.size:
            return None
        highest = np.fmax(highest, evidence)
        settled = np.abs(mode.x - ~free * y).max() < 0.3 and np.abs(y[indices] - origin).max() < 0.2
        if settled or number % 3 == 2:
            # A scale that the data outweighed at the guess may show only here.
            more = find_scales(centred, y, sds, scales, rng, [])[: task.max_scales]
            if settled and more == scales:
                break
            scales = more
    start = at_mode(mapped, fit_laplace(mapped, mode.x, task.unit, rng), rng)
    if form.in_basis or task.template or task.dim > _TRIED_IN_BASIS:
        return start
    other = fit_conditional(centred, y, indices, sds, Form(Shape.dense(task.dim), True))
    reach = _TAIL * np.sqrt(start.preconditioner.variances())[indices]
    if not (conditional and other and mismatch(conditional, other, start.centre, reach) < _AS_GOOD):
        return start
    mapped = centred.under(conditional=other)
    return at_mode(mapped, fit_laplace(mapped, other.locate(y), task.unit, rng), rng)


def recentred_at(
    task: Task, target: HostTarget, ys: np.ndarray, rng: Generator
) -> HostTarget | None:
    """The conditional Gaussian as it is read in the middle of some draws."""
    centred, _, scales = find_structure(target, ys.mean(0), rng)
    form = task.form(target) if 0 < len(scales) <= task.max_scales else None
    y = centred.transforms.locate(ys).mean(0)
    found = form and fit_conditional(
        centred, y, np.array(scales), conditional_sds(centred, y, rng), form
    )
    return found and centred.under(conditional=found)
