"""Fit the conditional map, and find where the posterior lies in its coordinates.

Two steps alternate, as in variational EM. The map's quadratics are estimated at draws of the
effects. Then the hyperparameters and the effects' means descend the negative evidence lower bound.
If the effects are exactly Gaussian, one point replaces the draws, and the result is the marginal
mode of the hyperparameters.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.task import Fit, Task
from numpyro_ila.geometry import choice
from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.geometry.low_rank import LowRank, from_columns
from numpyro_ila.recentring.hierarchy import NotRecentred, Reason
from numpyro_ila.search.descent import descend, is_finite
from numpyro_ila.search.laplace import LEAST_DESCENT, Laplace, fit_laplace
from numpyro_ila.search.rounding import is_lost_in_rounding
from numpyro_ila.search.smoothing import FEW_DRAWS, Smoothed, smoothed
from numpyro_ila.target import Point
from numpyro_ila.transforms.interface import Proposal
from numpyro_ila.transforms.target import HostTarget

#: The map is estimated at most so many times.
_MAX_ROUNDS = 12
#: The fit has converged once a round moves it by less than about this many sds.
_CONVERGED = 0.3
#: The draws of the effects behind an estimate of a curvature.
_MANY_DRAWS = 16
#: Up to so many hyperparameters get a column of the Hessian each.
_MAX_COLUMNS = 256


class FittedMap(NamedTuple):
    #: The target under the map, and the same averaged over draws of the effects.
    target: HostTarget
    smoothed: Smoothed
    #: Of the smoothed target.
    laplace: Laplace


class _Round(NamedTuple):
    target: HostTarget
    smoothed: Smoothed
    end: Point
    #: Each coordinate's conditional sd, roughly.
    sds: np.ndarray
    has_converged: bool


def _descend_under_map(
    mapped: HostTarget, inner: np.ndarray, is_gaussian: bool, z: np.ndarray, rng: Generator
) -> _Round:
    """Descend from z, where the map was estimated."""
    # At zero the effects take a Newton step, which may overshoot.
    start = np.where(inner, 0, z)
    if not mapped.model_point(start).energy < mapped.in_model(z).energy + 1 + inner.sum() / 2:
        start = mapped.from_model(z)
    objective = smoothed(mapped, start, inner, 1 if is_gaussian else FEW_DRAWS, rng)
    sds = np.where(inner, 1, np.minimum(conditional_sds(mapped, start, rng), 1 + np.abs(z)))

    def is_level(last: Point, point: Point) -> bool:
        return bool(np.abs(sds * point.grad).max() < _CONVERGED / 10)

    end = descend(objective, start, LowRank.diagonal(sds), LEAST_DESCENT // 2, is_level).lowest
    moved = np.abs(end.x - z)[~inner] / np.maximum(sds[~inner], _CONVERGED)
    distance = max(moved.max(), np.sqrt(np.mean(end.x[inner] ** 2)))
    return _Round(mapped, objective, end, sds, has_converged=bool(distance < _CONVERGED))


def _laplace_by_columns(
    last: _Round, columns: np.ndarray, identity: Preconditioner, rng: Generator
) -> Laplace:
    """Measure some columns of the Hessian, and take the rest of it as the identity."""
    x, stage = last.end.x, last.target.transforms.recentring
    assert stage is not None
    assert stage.effects is not None
    count = _MANY_DRAWS if columns.size * _MANY_DRAWS <= _MAX_COLUMNS else FEW_DRAWS
    averaged = smoothed(last.target, x, stage.effects, 1 if stage.is_gaussian else count, rng)
    hessian = np.zeros((columns.size, x.size))
    for row, column in zip(hessian, columns, strict=True):
        step = _CONVERGED * last.sds * (np.arange(x.size) == column)
        above, below = averaged(np.stack([x + step, x - step])).grad
        row += (above - below) / (2 * step[column])
    if not np.isfinite(hessian).all():
        return Laplace(last.end, identity, converged=False, at_rest=False)
    whitening, is_positive = from_columns(columns, hessian)
    mode, fall = descend(last.smoothed, x, whitening, LEAST_DESCENT // 10)
    converged = (
        is_positive and fall < 1 and not is_lost_in_rounding(last.target, last.target(x), rng)
    )
    preconditioner = choice.converted(whitening, identity)
    return Laplace(mode, preconditioner, converged=converged, at_rest=converged)


def with_map_refitted(task: Task, target: HostTarget, fit: Fit, rng: Generator) -> Fit:
    """Adjust a fit's map to data that differ a little from its own, and keep all else.

    :param target: the model's own, with the new data.
    """
    stage = fit.transforms.recentring
    if stage is None or stage.effects is None:
        return fit
    proposal = task.analysis.propose(type(stage), None)
    assert proposal is not None
    centre = fit.transforms.forward(fit.centre)[0]
    for _ in range(1 if stage.is_gaussian else 2):
        mapped = task.sharing_code(target.under(stage), fit.preconditioner)
        count = 1 if stage.is_gaussian else _MANY_DRAWS
        draws = mapped.to_model(
            centre + smoothed(mapped, centre, stage.effects, count, rng).offsets
        )
        stage = proposal.fit(target, draws, rng) or stage
    return fit._replace(transforms=fit.transforms._replace(stages=(*fit.transforms.learnt, stage)))


def fit_map(
    task: Task,
    target: HostTarget,
    proposal: Proposal,
    identity: Preconditioner,
    z: np.ndarray,
    rng: Generator,
) -> FittedMap:
    """Fit a map, starting at the point z of the model's own ``target``.

    :param identity: L = I, of the kind of preconditioner to fit.
    :raises NotRecentred: if that neither converges nor leads to a mode, as where effects multiply
        each other.
    """
    inner, is_gaussian = proposal.blank.effects, proposal.blank.is_gaussian
    assert inner is not None
    last = None
    draws = z[None]
    for number in range(_MAX_ROUNDS):
        fitted = proposal.fit(target, draws, rng)
        if fitted is None:
            break
        mapped = task.sharing_code(target.under(fitted), identity)
        found = _descend_under_map(mapped, inner, is_gaussian, draws.mean(0), rng)
        if not is_finite(found.end):
            break
        last = found
        if last.has_converged and (number or is_gaussian):
            break
        count = 1 if is_gaussian else _MANY_DRAWS
        draws = mapped.to_model(
            last.end.x + smoothed(mapped, last.end.x, inner, count, rng).offsets
        )
    if last is None:
        raise NotRecentred(Reason.NO_MODE)

    columns = np.flatnonzero(proposal.blank.unstandardised(task.coordinates.is_bounded_scalar))
    is_white = proposal.whitens and last.has_converged and columns.size <= _MAX_COLUMNS
    if is_white and choice.can_hold_low_rank(identity):
        laplace = _laplace_by_columns(last, columns, identity, rng)
        if laplace.converged:
            return FittedMap(target=last.target, smoothed=last.smoothed, laplace=laplace)
    laplace = fit_laplace(last.smoothed, last.end.x, identity.widened(last.sds), rng)
    if not (last.has_converged or laplace.converged):
        raise NotRecentred(Reason.NO_MODE)
    return FittedMap(target=last.target, smoothed=last.smoothed, laplace=laplace)
