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
from numpyro_ila.transforms import LEARNT, SMALL_DIM, Transforms
from numpyro_ila.transforms.interface import Transform
from numpyro_ila.transforms.rescaling import MAX_ANCHORS, fit_rescaling
from numpyro_ila.transforms.shear import fit_shear
from numpyro_ila.transforms.target import HostTarget
from numpyro_ila.transforms.warp import fit_warp

#: A change is kept only if it cuts the estimated cost of a draw to this share of what it was.
_KEPT = 0.93
#: If hard boundaries reject this share of moves, they are assumed to set some posterior scales.
_BLOCKED = 0.1
_NUM_HESSIANS = 8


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

    def judged(self, transforms: Transforms, points: Point) -> _Attempt:
        found = score.held_out_score(points, self.preconditioner)
        step_cost = self.target.cost + transforms.learnt_cost + self.preconditioner.cost
        cost = score.draw_cost(found, step_cost)
        return _Attempt(transforms=transforms, points=points, score=found, cost=cost)

    def with_part(self, best: _Attempt, name: str, part: Transform) -> _Attempt:
        alone = replace(self.target, transforms=Transforms()._replace(**{name: part}))  # type: ignore[arg-type]
        transforms = best.transforms._replace(**{name: part})  # type: ignore[arg-type]
        return self.judged(transforms, pulled_back(alone, best.points))

    def fitted(self, best: _Attempt, name: str) -> Transform | None:
        """Fit the transform called ``name`` to the first half of the draws.

        The rest will score it.
        """
        dim, sizes = self.task.dim, self.task.coordinates.sizes
        x, _, grad, _ = take(best.points, slice(len(best.points.x) // 2))
        if name == "warp":
            return fit_warp(x, grad, self.task.coordinates.is_periodic)
        scalars = np.flatnonzero(np.repeat(sizes, sizes) == 1)[:MAX_ANCHORS]
        least_gaussian = score.least_gaussian(best.points, self.preconditioner, MAX_ANCHORS)
        anchors = list(dict.fromkeys([*scalars, *least_gaussian]))
        if name == "rescaling":
            chosen = np.array(anchors[: min(MAX_ANCHORS, dim // 4)], int)
            return fit_rescaling(x, grad, self.preconditioner, sizes, chosen)
        if dim > SMALL_DIM or best.score < 1:
            return None
        candidates = anchors[: scalars.size + 3]
        return fit_shear(x, grad, candidates, lambda shear: self.with_part(best, name, shear).score)


def learn_transforms(
    task: Task, target: HostTarget, preconditioner: Preconditioner, stored: Point
) -> Transforms:
    """Fit each learnt transform in turn, and keep those that lower the cost of a draw."""
    bare = replace(target, transforms=target.transforms.without_learnt)
    learner = _Learner(task=task, target=bare, preconditioner=preconditioner)
    best = learner.judged(bare.transforms, stored)
    room = Transforms.room_to_learn(task.dim, bare.transforms.conditional_map is not None)
    for name in filter(task.may_learn, reversed(LEARNT)):
        if getattr(room, name) is None:
            continue
        part = learner.fitted(best, name)
        if part is not None and task.has_room(name, part):
            attempt = learner.with_part(best, name, part)
            if attempt.cost < _KEPT * best.cost:
                best = attempt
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
