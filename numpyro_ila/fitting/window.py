"""Runs one window of the pilot: a few Metropolis-adjusted chains side by side.

Its draws are never returned to the user, so it may break detailed balance: it adapts at every move,
cuts trajectories short, and gives a stuck chain a shorter step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.task import Fit, Task
from numpyro_ila.jax_tools.arrays import stack, take
from numpyro_ila.search.rounding import is_lost_in_rounding
from numpyro_ila.step.lengths import jittered, steps_per_move
from numpyro_ila.step.tuning import Tuning
from numpyro_ila.target import Point
from numpyro_ila.transforms.mapped import as_point
from numpyro_ila.transforms.moves import Mover, MoveSetting, Request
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


def _where(chosen: np.ndarray, new: Point, old: Point) -> Point:
    return jax.tree.map(lambda a, b: np.where(chosen, a.T, b.T).T, new, old)


def run_window(
    task: Task,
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
    transforms = target.transforms.padded(task.shapes_for(target.transforms))
    setting = MoveSetting(transforms, fit.preconditioner, fit.curvature)
    mover = Mover(target.evaluator, setting, target.cost + fit.preconditioner.cost)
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
        noise = rng.standard_normal(point.x.shape)
        moves = mover(Request(noise, step_sizes, num_steps, max_span=_UNSTABLE, start=point))
        end, accept_prob, step_rejection = moves.end.point, moves.accept_prob, moves.step_rejection
        original = as_point(target.transforms.forward(end.x)[0], end.original)
        end = end._replace(original=original._replace(original=None))
        blocked.append(np.mean(1 - accept_prob - step_rejection))
        unstable.append(moves.diverging.mean())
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
