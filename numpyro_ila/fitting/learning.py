"""Fits transforms and a preconditioner to the pilot's draws.

Draws are stored with their gradients, in coordinates that no learnt transform changes. A new
transform can therefore be evaluated on them by the chain rule, with no further gradient of the
model.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting import score
from numpyro_ila.fitting.task import Task
from numpyro_ila.geometry.choice import compressed
from numpyro_ila.geometry.curvature import blocks
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.arrays import take
from numpyro_ila.target import Point
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.interface import FEW, LearntStage, PilotDraws, max_modelled
from numpyro_ila.transforms.target import HostTarget

#: A change is kept only if it cuts the estimated cost of a draw to this share of what it was.
_KEPT = 0.93
#: If hard boundaries reject this share of moves, they are assumed to set some posterior scales.
_BLOCKED = 0.1
_NUM_HESSIANS = 8
#: Up to this dimension, a pilot has draws enough to regress all coordinates on each other.
_SMALL_DIM = 150
#: Below this score, only the usual kinds of stage are tried.
_FAR_FROM_GAUSSIAN = 1
#: So many scalars, and the second number of least Gaussian coordinates, may govern the others.
_SCALARS, _LEAST_GAUSSIAN = 6, 3


def pulled_back(target: HostTarget, points: Point) -> Point:
    """Express stored points in the target's coordinates, a block at a time to bound memory."""
    count, dim = points.x.shape
    parts = [target.pulled_back(take(points, block))[:3] for block in blocks(count, 16 * dim)]
    return Point(*map(np.concatenate, zip(*parts, strict=True)))


class _Attempt(NamedTuple):
    transforms: Transforms
    #: The stored draws under these transforms, their score, and the implied cost of a draw.
    points: Point
    score: float
    cost: float


class _Learner(NamedTuple):
    task: Task
    #: The target without learnt transforms.
    target: HostTarget
    preconditioner: Preconditioner
    #: As in ``PilotDraws``.
    modelled: np.ndarray
    joint: np.ndarray

    def judged(self, transforms: Transforms, points: Point) -> _Attempt:
        found = score.held_out_score(points, self.preconditioner, self.joint)
        step_cost = self.target.cost + transforms.learnt_cost + self.preconditioner.cost
        cost = score.draw_cost(found, step_cost)
        return _Attempt(transforms=transforms, points=points, score=found, cost=cost)

    def with_stage(self, best: _Attempt, stage: LearntStage | None) -> _Attempt:
        """Put a stage before those of an attempt."""
        if stage is None:
            return best
        alone = replace(self.target, transforms=Transforms((stage,)))
        transforms = best.transforms.with_learnt((stage, *best.transforms.learnt))
        return self.judged(transforms, pulled_back(alone, best.points))

    def draws(self, best: _Attempt) -> PilotDraws:
        """Offer the first half of the draws to fit to. The rest will score the fit."""
        coordinates = self.task.coordinates
        x, _, grad, _ = take(best.points, slice(len(best.points.x) // 2))
        scalars = self.joint[coordinates.is_scalar[self.joint]][:_SCALARS]
        worst = score.least_gaussian(best.points, self.preconditioner, _SCALARS)
        suspects = list(dict.fromkeys([*scalars, *(k for k in worst if k in self.joint)]))
        return PilotDraws(
            positions=x,
            gradients=grad,
            modelled=self.modelled,
            joint=self.joint,
            suspects=suspects[: scalars.size + _LEAST_GAUSSIAN],
            log_scales=self.joint[coordinates.is_log[self.joint]].tolist(),
            is_periodic=coordinates.is_periodic,
            divergence=lambda stage: self.with_stage(best, stage).score,
        )


def _learner(task: Task, target: HostTarget, preconditioner: Preconditioner) -> _Learner:
    order, stage = task.coordinates.smallest_first, target.transforms.recentring
    modelled = order
    joint = order if task.dim <= _SMALL_DIM else order[:FEW]
    if stage is not None and stage.effects is not None:
        # Hyperparameters come first.
        order = order[np.argsort(stage.effects[order], kind="stable")]
        left = order[stage.unstandardised(task.coordinates.is_bounded_scalar)[order]]
        modelled = left if stage.is_gaussian else order
        joint = left[:FEW]
    return _Learner(
        task=task,
        target=target,
        preconditioner=preconditioner,
        modelled=modelled[: max_modelled(task.dim, target.transforms.has_gaussian_effects)],
        joint=joint,
    )


def learn_transforms(
    task: Task, target: HostTarget, preconditioner: Preconditioner, stored: Point
) -> Transforms:
    """Fit each learnt transform in turn, and keep those that lower the cost of a draw."""
    bare = replace(target, transforms=target.transforms.without_learnt)
    learner = _learner(task, bare, preconditioner)
    best = learner.judged(bare.transforms, stored)
    draws = None
    for room in reversed(task.room_to_learn(bare.transforms.has_gaussian_effects)):
        if not room.is_usual and best.score < _FAR_FROM_GAUSSIAN:
            continue
        if draws is None:
            draws = learner.draws(best)
        attempt = learner.with_stage(best, room.fit(draws))
        if attempt.cost < _KEPT * best.cost:
            best, draws = attempt, None
    return best.transforms


def compress_if_it_pays(target: HostTarget, old: Preconditioner, fresh: Point) -> Preconditioner:
    """Replace a dense preconditioner by a low-rank one if that makes a draw cheaper.

    This happens when non-Gaussian shape limits the step size, so that the full matrix gains little.
    ``fresh`` holds draws that the preconditioner was not fitted to.
    """

    def cost(preconditioner: Preconditioner) -> float:
        found = score.score_under(fresh, preconditioner)
        return score.draw_cost(found, target.cost + preconditioner.cost)

    new = compressed(old)
    if new is not None and cost(new) < _KEPT * cost(old):
        return new
    return old


def learn_preconditioner(
    target: HostTarget, old: Preconditioner, points: Point, blocked: float, rng: Generator
) -> Preconditioner:
    """Refit the preconditioner to draws and their gradients, or keep the old one if that fails.

    :param blocked: the share of moves that were rejected at a discontinuity.
    """
    moves = score.whitened(points, old)
    if blocked > _BLOCKED:
        # A smooth density has Var(u) Var(g) ≥ 1. A coordinate far below that is held by something
        # that its gradient does not show, and its own spread must set its scale.
        least = 0.5 / np.maximum(moves.u.var(0), 1e-8)
        moves = moves._replace(unseen=np.maximum(least - moves.grad.var(0), 0))
    target.meter.add(0, old.fitting_cost)
    try:
        new = old.refit(moves, target, rng.choice(points.x, _NUM_HESSIANS), rng)
    except np.linalg.LinAlgError:
        return old
    return new if np.all(np.isfinite(np.log(new.variances()))) else old
