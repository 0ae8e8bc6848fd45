"""The pilot: windows of growing length, and after each a better map and preconditioner.

Draws are stored with their gradients in coordinates that no refit changes. So any candidate is
judged on them without a new gradient, and a map never outdates its preconditioner.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting import score, window
from numpyro_ila.fitting.starts import recentred_at
from numpyro_ila.fitting.task import Fit, Task
from numpyro_ila.geometry.curvature import blocks
from numpyro_ila.geometry.interface import Moves, Preconditioner
from numpyro_ila.jax_tools.arrays import take
from numpyro_ila.search.descent import is_finite
from numpyro_ila.step.pace import MAX_STEPS_PER_DRAW, steps_per_move
from numpyro_ila.target import Point
from numpyro_ila.transforms import SMALL_DIM, Transforms
from numpyro_ila.transforms.rescaling import MAX_ANCHORS, fit_rescaling
from numpyro_ila.transforms.shear import fit_shear
from numpyro_ila.transforms.target import HostTarget
from numpyro_ila.transforms.warp import fit_warp

#: Each window's share of the pilot's moves, and the most steps in a move. Long trajectories in a
#: poor geometry teach little more than short ones. The first two are burn-in.
_WINDOWS = ((0.02, 8), (0.03, 16), (0.06, 16), (0.12, 32), (0.2, 64), (0.25, 64), (0.32, 128))
_BURN_IN = 2
#: Up to each price of a step: the chains, their moves in all for each draw of warm-up, and the most
#: moves that they may ask of a draw. So few draws as the last has would overrate that by chance.
_SIZES = {5e4: (16, 6, np.inf), 5e5: (8, 3, np.inf), 3e6: (4, 1.5, np.inf), np.inf: (4, 0.5, 2)}
#: The windows after which recentring is tried anew, and the transforms that every window refits.
_RECENTRING, _LEARNT = (2, 4), ("rescaling", "shear", "warp")
#: A piece is kept only if it brings the cost below this share.
_KEPT = 0.93
#: The pilot ends early once fresh draws give a score that is this low.
_GOOD = 0.05
#: It repeats its last window up to so often, while new transforms bring the cost below this share.
_EXTRA_WINDOWS, _IMPROVING = 3, 0.85
#: A window stores at most this many positions' numbers, or the second number of positions.
_STORED, _LEAST_STORED = 10**6, 96
#: Walls are taken to set some scales once they stop this share of moves.
_BLOCKED = 0.1
_NUM_HESSIANS = 8
#: A draw gets this many times the moves that the pilot needed, for tails that it did not visit.
_MARGIN = 1.3


def _pooled(windows: list[Point]) -> Point:
    """One row a draw, chain after chain, so that the two halves come from different chains."""

    def join(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts).swapaxes(0, 1).reshape(-1, *parts[0].shape[2:])

    return jax.tree.map(join, *windows)


def _pulled_back(target: HostTarget, points: Point) -> Point:
    count, dim = points.x.shape
    parts = [target.pulled_back(take(points, b))[:3] for b in blocks(count, 16 * dim)]
    return Point(*map(np.concatenate, zip(*parts, strict=True)))


class _Candidate(NamedTuple):
    transforms: Transforms
    #: The stored draws under those, and a preconditioner that roughly suits them.
    points: Point
    preconditioner: Preconditioner
    score: float
    cost: float


def _judged(
    task: Task, transforms: Transforms, points: Point, preconditioner: Preconditioner
) -> _Candidate:
    found = score.held_out_score(points, preconditioner)
    return _Candidate(
        transforms, points, preconditioner, found, score.cost(found, task.price + transforms.price)
    )


def _recentred(task: Task, target: HostTarget, stored: Point, rng: Generator) -> _Candidate | None:
    """The search may have read the conditional Gaussian far from the bulk, or not at all."""
    new = recentred_at(task, target.under(conditional=None, centring=None), stored.x, rng)
    if new is None:
        return None
    points = _pulled_back(new, stored)
    sds = np.exp(Moves(points.x - points.x.mean(0), points.grad - points.grad.mean(0)).log_scales())
    return _judged(task, new.transforms, points, task.unit.widened(sds))


def _with_part(task: Task, target: HostTarget, best: _Candidate, name: str) -> _Candidate:
    """One more transform in front of the others, fitted to half of the draws, if it pays."""
    (x, _, grad, _), preconditioner = (
        take(best.points, slice(len(best.points.x) // 2)),
        best.preconditioner,
    )

    def under(part: Any) -> _Candidate:
        points = _pulled_back(replace(target, transforms=Transforms(**{name: part})), best.points)
        return _judged(task, best.transforms._replace(**{name: part}), points, preconditioner)

    scalars = np.flatnonzero(np.repeat(task.sizes, task.sizes) == 1)[:MAX_ANCHORS]
    roughest = score.roughest(best.points, preconditioner, MAX_ANCHORS)
    anchors = list(dict.fromkeys([*scalars, *roughest]))
    if name == "rescaling":
        chosen = np.array(anchors[: min(MAX_ANCHORS, task.dim // 4)], int)
        part: Any = fit_rescaling(x, grad, preconditioner, task.sizes, chosen)
    elif name == "shear":
        worth = task.dim <= SMALL_DIM and best.score > 1
        candidates = anchors[: scalars.size + 3]
        part = fit_shear(x, grad, candidates, lambda shear: under(shear).score) if worth else None
    else:
        part = fit_warp(x, grad)
    new = best if part is None else under(part)
    return new if new.cost < _KEPT * best.cost else best


def _reshaped(
    task: Task, target: HostTarget, fit: Fit, stored: Point, anew: bool, rng: Generator
) -> _Candidate:
    """The transforms with each piece that pays for itself. They are fitted from the model's side
    inwards. With ``anew``, the conditional Gaussian is too."""
    inner = target.under(**dict.fromkeys(_LEARNT))
    best = _judged(task, inner.transforms, _pulled_back(inner, stored), fit.preconditioner)
    if (
        anew
        and task.max_scales
        and best.score > 2
        and (new := _recentred(task, inner, stored, rng))
    ):
        best = new if new.cost < _KEPT * best.cost else best
    for name in filter(task.allows, _LEARNT):
        best = _with_part(task, target, best, name)
    return best


def _preconditioned(
    target: HostTarget, fit: Fit, points: Point, blocked: bool, rng: Generator
) -> Fit:
    moves = score.whitened(points, fit.preconditioner)
    if blocked:
        # A smooth density has Var(u) Var(g) ≥ 1. A coordinate far below that is held by something
        # that its gradient does not show, and its own spread must set its scale.
        least = 0.5 / np.maximum(moves.u.var(0), 1e-8)
        moves = moves._replace(unseen=np.maximum(least - moves.grad.var(0), 0))
    try:
        new = fit.preconditioner.refit(moves, target, rng.choice(points.x, _NUM_HESSIANS), rng)
    except np.linalg.LinAlgError:
        return fit
    sound = np.all(np.isfinite(np.log(new.variances())))
    return fit._replace(preconditioner=new) if sound else fit


def _is_drifting(energies: np.ndarray) -> bool:
    early, late = np.array_split(energies, 2)
    return bool(abs(early.mean() - late.mean()) > late.std(0).mean())


def _size(task: Task) -> tuple[int, int, float]:
    """More chains share Python's overhead, and a gradient that is cheap is worth more moves."""
    price = task.price + 100 * task.dim
    chains, moves, most = next(size for limit, size in _SIZES.items() if price < limit)
    moves = int(moves * min(task.num_warmup, 5000))
    return int(np.clip(moves // 200, 4, chains)), moves, most


def run_pilot(task: Task, target: HostTarget, fit: Fit, rng: Generator) -> Fit:
    """The fit with its map, preconditioner, step and pace learnt, and with draws to start at."""
    num_chains, budget, most_moves = _size(task)
    stored: list[Point] = []
    good = False
    point = target(
        score.gaussian_draws(
            fit.centre, fit.preconditioner.widened(fit.curvature**-0.5), num_chains, rng
        )
    )
    if not is_finite(point).all():
        point = target(np.where(is_finite(point)[:, None], point.x, fit.centre))
    fit = fit._replace(step_size=min(fit.max_step, 1 / fit.curvature.min()))
    schedule = _WINDOWS + _WINDOWS[-1:] * _EXTRA_WINDOWS * task.options.refits
    for number, (share, max_length) in enumerate(schedule):
        moves = max(round(share * budget / num_chains), 4)
        thinning = -(-moves * num_chains // max(_STORED // task.dim, _LEAST_STORED))
        found = window.run_window(
            target, fit, point, moves // thinning, thinning, max_length, number < _BURN_IN, rng
        )
        drifting, point = _is_drifting(found.points.energy), window.last_points(found, rng)
        scale = np.sqrt(fit.preconditioner.variances(1 / fit.curvature))
        ran, fit = (
            fit,
            fit._replace(step_size=found.step_size, width=window.widest(found.points.x, scale)),
        )
        last = number > _BURN_IN and not drifting and (task.options.refits or number > 4)
        if task.options.refits:
            recent = take(found.points.original, slice(len(found.points.x) // 2 * drifting, None))
            stored = [*stored[-1:] * (number > _BURN_IN and not drifting), recent]
            best = _reshaped(task, target, fit, _pooled(stored), number in _RECENTRING, rng)
            now = _pooled([found.points._replace(original=None)])
            last = good = last and score.score_as_it_is(now, fit.preconditioner) < _GOOD
            if last or number >= len(_WINDOWS) - 1:
                points = _pulled_back(target, _pooled(stored))
                current = _judged(task, target.transforms, points, fit.preconditioner)
                last |= best.cost > _IMPROVING * current.cost or number == len(schedule) - 1
            if not last:
                target, points = replace(target, transforms=best.transforms), best.points
                fit, point = (
                    fit._replace(preconditioner=best.preconditioner),
                    target.pulled_back(point.original),
                )
            fit = _preconditioned(target, fit, points, found.blocked > _BLOCKED, rng)
            scale = np.sqrt(fit.preconditioner.variances())
            fit = fit._replace(width=window.widest(points.x[:, None], scale))
        if last:
            break

    if good:
        # Among many coordinates, the worst one's correlation and width would be mostly chance.
        fit = fit._replace(width=1.0, moves_per_draw=_MARGIN)
    else:
        length = min(steps_per_move(fit.step_size, 0.5, ran.width, fit.curvature), max_length)
        wanted = steps_per_move(fit.step_size, 0.5, fit.width, fit.curvature)
        forget = max(map(window.moves_to_forget, (found.points.x, found.points.original.x)))
        pace = _MARGIN * thinning * forget * min(length / wanted, 1)
        most_moves = min(most_moves, MAX_STEPS_PER_DRAW / wanted)
        fit = fit._replace(moves_per_draw=float(np.clip(pace, 1, most_moves)))
    draws = found.points.x[len(found.points.x) // 2 :].reshape(-1, task.dim)
    return fit._replace(
        transforms=target.transforms, centre=draws.mean(0),
        draws=rng.permutation(draws)[: max(_STORED // 4 // task.dim, 32)],
    )  # fmt: skip
