"""Runs one window of the pilot: a few Metropolis-adjusted chains side by side, in NumPy.

Its draws are never returned to the user, so it may break detailed balance: it adapts at every move,
cuts trajectories short, and gives a stuck chain a shorter step. It shares its integrator and its
tuning with the real chains. Their compiled loop would be recompiled for every new transform, which
takes longer than the whole pilot.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.task import Fit
from numpyro_ila.jax_tools.arrays import stack, take
from numpyro_ila.search.rounding import is_lost_in_rounding
from numpyro_ila.step import trajectory
from numpyro_ila.step.lengths import jittered, steps_per_move
from numpyro_ila.step.tuning import Tuning
from numpyro_ila.target import Point
from numpyro_ila.transforms.target import HostTarget

#: The log responsibility of the one mode that the chains must keep to, at some points.
Confinement = Callable[[np.ndarray], np.ndarray]

#: A trajectory is given up once its energy has erred by this much.
_UNSTABLE = 20
#: How fast the step is tuned in burn-in, and at most afterwards.
_FAST_RATE, _SLOW_RATE = 0.7, 0.2


class Limits(NamedTuple):
    """The limits that a pilot must keep to."""

    max_step: float = np.inf
    #: Its share of the pilot's allowance, which several modes divide among them.
    share: float = 1.0
    #: The estimated cost of sampling with the best fit so far.
    cost_to_beat: float = np.inf
    confinement: Confinement | None = None


class Length(NamedTuple):
    #: The draws that each chain keeps, and the moves behind each.
    num_draws: int
    thinning: int
    #: The most steps in a move. Long trajectories in a poor geometry teach little more than short.
    max_steps: int
    is_burn_in: bool


class Window(NamedTuple):
    #: With leading axes of draws and of chains.
    points: Point
    #: The watched coordinates after every move, with and without the learnt transforms.
    traces: np.ndarray
    step_size: float
    #: The share of moves that no step would have let pass, since a discontinuity stopped them.
    blocked: float
    #: The share of trajectories that were given up as unstable.
    unstable: float

    def of_chains(self, chosen: np.ndarray) -> "Window":
        points, traces = take((self.points, self.traces), np.s_[:, chosen])
        return self._replace(points=points, traces=traces)


class _Proposals(NamedTuple):
    end: Point
    accept_prob: np.ndarray
    step_rejection: np.ndarray
    is_unstable: np.ndarray


def _propose(
    target: HostTarget,
    fit: Fit,
    start: Point,
    step_sizes: np.ndarray,
    num_steps: int,
    rng: Generator,
) -> _Proposals:
    """Integrate one trajectory for each chain, with that chain's step size."""
    push, pull = fit.preconditioner.push, fit.preconditioner.pull
    epsilon = np.sqrt(step_sizes)[:, None]
    first_momentum = rng.standard_normal(start.x.shape)
    momentum = first_momentum.copy()
    end = jax.tree.map(np.array, start)
    pulled = pull(start.grad)
    work = np.zeros(len(step_sizes))
    going = np.arange(len(step_sizes))

    def evaluate(move: np.ndarray) -> tuple[Point, np.ndarray]:
        """Move the chains that are still going, and add up the work of their gradients."""
        new = target(end.x[going] + push(move))
        new_pulled = pull(new.grad)
        work[going] += np.vecdot(pulled[going] + new_pulled, move) / 2
        pulled[going] = new_pulled
        return new, new_pulled

    for _ in range(num_steps):
        new, momentum[going] = trajectory.integrator_step(
            evaluate, momentum[going], pulled[going], epsilon[going], 0.5, fit.curvature
        )
        for old, value in zip(jax.tree.leaves(end), jax.tree.leaves(new), strict=True):
            old[going] = value
        kinetic = np.vecdot(momentum - first_momentum, momentum + first_momentum) / 2
        error = end.energy - start.energy + kinetic
        error_by_work = work + kinetic
        going = going[np.minimum(np.abs(error), np.abs(error_by_work))[going] < _UNSTABLE]
        if not going.size:
            break
    accept_prob = np.where(np.isfinite(error), np.exp(-np.maximum(error, 0)), 0)
    step_rejection = trajectory.step_rejection(
        accept_prob, np.nan_to_num(np.abs(error_by_work), nan=0.1)
    )
    is_unstable = np.minimum(np.abs(error), np.abs(error_by_work)) >= _UNSTABLE
    return _Proposals(
        end=end, accept_prob=accept_prob, step_rejection=step_rejection, is_unstable=is_unstable
    )


def _where(chosen: np.ndarray, new: Point, old: Point) -> Point:
    return jax.tree.map(lambda a, b: np.where(chosen, a.T, b.T).T, new, old)


def run_window(
    target: HostTarget,
    fit: Fit,
    point: Point,
    length: Length,
    watched: np.ndarray,
    limits: Limits,
    rng: Generator,
) -> Window:
    """Move the chains from ``point``, tuning their common step size on the way.

    :param watched: the coordinates to record after every move, for estimating autocorrelation.
    """
    num_chains = len(point.x)
    confinement = limits.confinement
    rate = _FAST_RATE if length.is_burn_in else min(0.05 * num_chains**0.5, _SLOW_RATE)
    tuning = Tuning(
        tolerable_step=np.float64(fit.step_size),
        max_step=limits.max_step,
        age=0,
        rejection_target=fit.rejection_target,
    )
    rejections_in_a_row = np.zeros(num_chains)
    points = []
    traces = []
    blocked = []
    unstable = []
    for number in range(1, length.num_draws * length.thinning + 1):
        wanted = steps_per_move(tuning.step_size, 0.5, fit.width, fit.curvature)
        num_steps = min(round(jittered(wanted, rng.uniform())), length.max_steps)
        step_sizes = jittered(tuning.step_size, rng.uniform(size=num_chains))
        step_sizes /= 4.0 ** np.clip(rejections_in_a_row - 1, 0, 10)
        end, accept_prob, step_rejection, is_unstable = _propose(
            target, fit, point, step_sizes, num_steps, rng
        )
        blocked.append(np.mean(1 - accept_prob - step_rejection))
        unstable.append(is_unstable.mean())
        if confinement is not None:
            accept_prob = accept_prob * np.exp(
                np.fmin(confinement(end.x) - confinement(point.x), 0)
            )
        moved = rng.uniform(size=num_chains) < accept_prob
        point = _where(moved, end, point)
        rejections_in_a_row = np.where(moved, 0, rejections_in_a_row + 1)
        tuning = tuning.after_exact(step_rejection.mean(), rate)
        traces.append(np.hstack([point.x[:, watched], point.original.x[:, watched]]))
        if number % length.thinning == 0:
            points.append(point)
    return Window(
        points=stack(points),
        traces=np.stack(traces),
        step_size=tuning.step_size,
        blocked=float(np.mean(blocked)),
        unstable=float(np.mean(unstable)),
    )


def usable_chains(target: HostTarget, window: Window, rng: Generator) -> np.ndarray:
    """Return which chains moved, reached the others' density, and are not lost in rounding
    error."""
    first, last = take(window.points, 0), take(window.points, -1)
    has_moved = np.any(first.x != last.x, axis=1)
    is_clear = ~is_lost_in_rounding(target, last, rng)
    if not is_clear.any():
        return is_clear
    ceiling = np.median(last.energy[is_clear]) + 10 + 6 * last.x.shape[1] ** 0.5
    return has_moved & is_clear & (last.energy < ceiling)
