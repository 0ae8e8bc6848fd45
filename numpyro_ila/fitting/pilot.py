"""The pilot: a short run of a few chains that tunes the sampler, like Stan's warm-up.

It runs in windows of growing length. After each, the transforms and the preconditioner are refitted
to the draws. The last window measures the step size, the trajectory length and the autocorrelation
that the real chains will have.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting import learning, mixing, score
from numpyro_ila.fitting.budget import Budget, move_length, step_cost
from numpyro_ila.fitting.task import Fit, Task
from numpyro_ila.fitting.window import Length, Limits, Window, run_window, usable_chains
from numpyro_ila.jax_tools.arrays import take
from numpyro_ila.jax_tools.evaluator import CALL_COST, NUMBER_COST
from numpyro_ila.search.descent import is_finite
from numpyro_ila.search.rounding import is_lost_in_rounding
from numpyro_ila.target import Point
from numpyro_ila.transforms.target import HostTarget


class _Phase(NamedTuple):
    #: Its share of the pilot's moves.
    share: float
    max_steps: int
    is_burn_in: bool = False
    #: Whether the pilot may stop after this window, if more would not repay their cost.
    may_end: bool = False
    #: Whether it then goes on only for a gain that it has seen, or to settle the autocorrelation.
    is_late: bool = False


_SCHEDULE = (
    _Phase(share=0.02, max_steps=8, is_burn_in=True),
    _Phase(share=0.03, max_steps=16, is_burn_in=True),
    _Phase(share=0.06, max_steps=16),
    _Phase(share=0.12, max_steps=32, may_end=True),
    _Phase(share=0.20, max_steps=64, may_end=True),
    _Phase(share=0.25, max_steps=64, may_end=True),
    *[_Phase(share=0.32, max_steps=128, may_end=True, is_late=True)] * 4,
)
#: The pilot's moves for each draw of warm-up lie in this range, as its allowance permits.
_MOVES = (0.5, 6)
#: More chains share the cost of a call.
_CHAINS = (4, 16)
#: A window stores at most ``_STORED`` numbers, but at least ``_LEAST_STORED`` positions.
_STORED, _LEAST_STORED = 10**6, 96
#: Below this score on fresh draws, the target is as good as a standard normal.
_NEGLIGIBLE_SCORE = 0.05
#: A pilot is abandoned if sampling would cost this many times as much as the best fit so far.
_FAR_BEHIND = 3
#: A pilot has collapsed if its step falls below ``_TINY_STEP`` times the longest allowed, or if
#: more than ``_OFTEN_UNSTABLE`` of its trajectories diverge.
_TINY_STEP, _OFTEN_UNSTABLE = 1e-3, 0.1
#: The next window is assumed to gain at least this share, since a smaller gain may be bad luck.
_LEAST_GAIN = 0.1
#: A pilot may exceed its allowance while it has cost under this share of the draws.
_SHARE_OF_DRAWS = 0.5
#: A draw gets this many times the moves that the pilot needed, for tails that it did not visit.
_MARGIN = 1.3
#: The moves per draw are capped at a window's total moves divided by this, since a short window
#: cannot measure a long autocorrelation.
_MOVES_TO_TELL = 32


class _Review(NamedTuple):
    """What a window showed."""

    score: float
    #: The share that it took off the cost of a draw, against the best window before it.
    gain: float
    #: The share by which it changed the moves per draw. One excursion of one chain can do that.
    swing: float
    is_drifting: bool
    #: The gradients that the window took.
    num_grads: int

    @property
    def has_nothing_to_learn(self) -> bool:
        return self.score < _NEGLIGIBLE_SCORE


def run_pilot(
    task: Task, target: HostTarget, fit: Fit, budget: Budget, limits: Limits, rng: Generator
) -> Fit:
    """Run the pilot, and return ``fit`` with what it learnt and with draws for chains to start at.

    :param fit: the Laplace approximation, which gives the first preconditioner and starting points.
    :param limits: limits on the step size, the cost and the region to stay in.
    """
    allowance = limits.share * budget.for_pilot(target.cost)
    began = target.meter.spent
    fit = fit._replace(step_size=min(limits.max_step, 1 / fit.curvature.min()))
    point = _first_points(target, fit, _num_chains(task, target), rng)
    watched = mixing.to_watch(point.x[:, None], task.coordinates.smallest_first)
    previous = None
    best_score = np.inf
    for number, phase in enumerate(_SCHEDULE, start=1):
        length = _length(task, target, fit, phase, len(point.x), allowance)
        grads_before = target.meter.num_grads
        window = run_window(task, target, fit, point, length, watched, limits, rng)
        window, point = _without_stuck_chains(target, window, rng)

        before, fit = fit, _measured(fit, window, length, averages=previous is not None)
        review = _reviewed(before, fit, window, best_score, target.meter.num_grads - grads_before)
        is_done = review.has_nothing_to_learn and not (phase.is_burn_in or review.is_drifting)
        is_last = number == len(_SCHEDULE) or is_done
        if phase.may_end and not is_last:
            share = limits.share * _SHARE_OF_DRAWS * budget.sampling_cost(fit, target.cost)
            is_spent = target.meter.spent - began > max(allowance, share)
            is_last = is_spent or _is_enough(phase, fit, review, target, budget, limits)

        stored = _stored(window, previous, review.is_drifting)
        if task.options.refits and not review.has_nothing_to_learn:
            # The last window's step size and autocorrelation hold only under the transforms that it
            # ran with.
            if not is_last:
                if phase.may_end and task.chooses_preconditioner:
                    fresh = _pooled([window.points])
                    cheaper = learning.compress_if_it_pays(target, fit.preconditioner, fresh)
                    fit = fit._replace(preconditioner=cheaper)
                transforms = learning.learn_transforms(task, target, fit.preconditioner, stored)
                target = replace(target, transforms=transforms)
                point = target.pulled_back(point.original)
            fit = _preconditioned(target, fit, stored, window, rng)
        if is_last:
            break
        watched = mixing.to_watch(window.points.x, task.coordinates.smallest_first)
        previous = None if phase.is_burn_in else window
        best_score = min(best_score, review.score)

    is_tiny = window.step_size < _TINY_STEP * limits.max_step
    fit = fit._replace(has_collapsed=bool(is_tiny or window.unstable > _OFTEN_UNSTABLE))
    if review.has_nothing_to_learn:
        # Among many coordinates, the worst one's correlation and width would be mostly chance.
        fit = fit._replace(width=1.0, decorrelation_moves=_MARGIN)
    return _with_starts(task, target, fit._replace(transforms=target.transforms), window, rng)


def _reviewed(before: Fit, fit: Fit, window: Window, best_score: float, num_grads: int) -> _Review:
    found = score.score_under(_pooled([window.points]), fit.preconditioner)
    fewer, more = sorted([before.decorrelation_moves, fit.decorrelation_moves])
    return _Review(
        score=found,
        gain=1 - score.draw_cost(found, 0) / score.draw_cost(best_score, 0),
        swing=1 - fewer / more,
        is_drifting=_is_drifting(window.points.energy),
        num_grads=num_grads,
    )


def _is_enough(
    phase: _Phase, fit: Fit, review: _Review, target: HostTarget, budget: Budget, limits: Limits
) -> bool:
    """Return whether another window would cost more than it is likely to save."""
    cost = budget.sampling_cost(fit, target.cost)
    if cost > _FAR_BEHIND * limits.cost_to_beat:
        return True
    if review.is_drifting:
        return False
    # The next window is about half as long again, and is expected to repeat this one's gain.
    next_window = 1.5 * review.num_grads
    if phase.is_late:
        return max(review.gain, review.swing) * budget.sampling_gradients(fit) < next_window
    saving = max(review.gain, _LEAST_GAIN) * budget.sampling_gradients(fit)
    return saving < next_window and not budget.can_spare(next_window, fit, target.cost)


def _num_chains(task: Task, target: HostTarget) -> int:
    by_cost = 4 * CALL_COST / (target.cost + 3 * NUMBER_COST * task.dim)
    return int(np.clip(min(by_cost, _MOVES[1] * task.num_warmup / 200), *_CHAINS))


def _first_points(target: HostTarget, fit: Fit, count: int, rng: Generator) -> Point:
    """Start the chains at Laplace draws, or at the centre where a draw is invalid."""
    noise = rng.standard_normal((count, fit.centre.size)) / np.sqrt(fit.curvature)
    points = target(fit.centre + fit.preconditioner.push(noise))
    if is_finite(points).all():
        return points
    return target(np.where(is_finite(points)[:, None], points.x, fit.centre))


def _length(
    task: Task, target: HostTarget, fit: Fit, phase: _Phase, num_chains: int, allowance: float
) -> Length:
    """Choose as many moves as the phase's share of the allowance buys at the present step size."""
    in_numpy = 2 * CALL_COST / num_chains + 6 * NUMBER_COST * task.dim
    move_cost = min(move_length(fit), phase.max_steps) * step_cost(fit, target.cost) + in_numpy
    least, most = (moves * min(task.num_warmup, 5000) for moves in _MOVES)
    moves = max(round(phase.share * np.clip(allowance / move_cost, least, most) / num_chains), 4)
    thinning = -(-moves * num_chains // max(_STORED // task.dim, _LEAST_STORED))
    return Length(
        num_draws=moves // thinning,
        thinning=thinning,
        max_steps=phase.max_steps,
        is_burn_in=phase.is_burn_in,
    )


def _without_stuck_chains(
    target: HostTarget, window: Window, rng: Generator
) -> tuple[Window, Point]:
    """Drop the draws of stuck chains, and return a point for every chain to continue from.

    A stuck chain continues from another chain's last draw. If all are stuck, all go back to their
    first.
    """
    is_usable = usable_chains(target, window, rng)
    if not is_usable.any():
        return window, take(window.points, 0)
    others = rng.choice(np.flatnonzero(is_usable), is_usable.size)
    sources = np.where(is_usable, np.arange(is_usable.size), others)
    return window.of_chains(is_usable), take(window.points, np.s_[-1, sources])


def _measured(fit: Fit, window: Window, length: Length, averages: bool) -> Fit:
    """Update the fit with the step size, width and autocorrelation that a window shows.

    Autocorrelation is underestimated when a window happens to visit no tail. So with ``averages``,
    the estimate may fall only halfway from the previous one, on the log scale.
    """
    points = window.points
    fit = fit._replace(step_size=window.step_size)
    steps_taken = min(move_length(fit), length.max_steps)
    scale = np.sqrt(fit.preconditioner.variances(1 / fit.curvature))
    fit = fit._replace(width=mixing.widest(points.x, scale))
    moves = mixing.decorrelation_moves(window.traces)
    # Longer trajectories need fewer moves, and a short window overrates them by chance.
    moves *= _MARGIN * min(steps_taken / move_length(fit), 1)
    if averages:
        moves = max(moves, np.sqrt(moves * fit.decorrelation_moves))
    most = max(points.energy.size * length.thinning / _MOVES_TO_TELL, 2)
    return fit._replace(decorrelation_moves=float(np.clip(moves, 1, most)))


def _is_drifting(energies: np.ndarray) -> bool:
    """Return whether the potential is still trending, so that the chains have not converged."""
    early, late = np.array_split(energies, 2)
    return bool(abs(early.mean() - late.mean()) > late.std(0).mean())


def _pooled(windows: list[Point]) -> Point:
    """Join windows into one row per draw, ordered so that the two halves come from different
    chains.
    """

    def join(*parts: np.ndarray) -> np.ndarray:
        rows = [part.swapaxes(0, 1).reshape(-1, *part.shape[2:]) for part in parts]
        firsts, seconds = zip(*(np.array_split(each, 2) for each in rows), strict=True)
        return np.concatenate([*firsts, *seconds])

    return jax.tree.map(join, *(points._replace(original=None) for points in windows))


def _stored(window: Window, previous: Window | None, is_drifting: bool) -> Point:
    """Return the draws to learn from: the last two windows, or only the latest draws while
    drifting.
    """
    draws = window.points.original
    if is_drifting:
        return _pooled([take(draws, slice(len(draws.x) // 2, None))])
    if previous is None:
        return _pooled([draws])
    return _pooled([previous.points.original, draws])


def _preconditioned(
    target: HostTarget, fit: Fit, stored: Point, window: Window, rng: Generator
) -> Fit:
    """Refit the preconditioner, and update the width and the moves per draw to match."""
    points = learning.pulled_back(target, stored)
    new = learning.learn_preconditioner(target, fit.preconditioner, points, window.blocked, rng)
    width = mixing.widest(points.x[:, None], np.sqrt(new.variances()))
    longer = move_length(fit._replace(width=width)) / move_length(fit)
    moves = max(fit.decorrelation_moves / max(longer, 1), 1)
    return fit._replace(preconditioner=new, width=width, decorrelation_moves=moves)


def _with_starts(task: Task, target: HostTarget, fit: Fit, window: Window, rng: Generator) -> Fit:
    """Give the fit its centre, and some late draws of the window as starting points."""
    later = _pooled([take(window.points, slice(len(window.points.x) // 2, None))])
    chosen = rng.permutation(len(later.x))[: score.num_probes(target.cost, task.dim)]
    points = take(later, chosen)
    is_clear = ~is_lost_in_rounding(target, points, rng)
    draws = points.x[is_clear] if is_clear.any() else points.x
    return fit._replace(centre=later.x.mean(0), draws=draws)
