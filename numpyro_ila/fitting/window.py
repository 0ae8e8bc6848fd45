"""One window of the pilot: a few chains of the exact mode side by side, in NumPy.

It only gathers evidence, so it may do what a sampler must not: adapt all the time, cut a
trajectory short, and give a stuck chain a shorter step.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.task import Fit
from numpyro_ila.jax_tools.arrays import stack, take
from numpyro_ila.step.pace import CORRELATION, steps_per_move
from numpyro_ila.target import Point
from numpyro_ila.transforms.target import HostTarget

#: The share of trajectories that may be rejected for their step.
_STRAIN = 0.15
#: A trajectory is given up once its energy has erred by this much.
_UNSTABLE = 20
#: In burn-in it stops once a preconditioned coordinate has moved this far. The speed gained in a
#: fall would otherwise fling a scale down to where rounding traps it.
_REACH = 5
#: Values are clipped at this many sds, so that one trip down a tail does not set the pace.
_CLIP = 3.5


class Window(NamedTuple):
    #: With leading axes of draws and of chains.
    points: Point
    step_size: float
    #: The share of moves that no step would have let pass, since a jump stopped them.
    blocked: float


def _trajectories(
    target: HostTarget, fit: Fit, start: Point, steps: np.ndarray, length: int, reach: float,
    rng: Generator,
) -> tuple[Point, np.ndarray, np.ndarray]:  # fmt: skip
    """Each chain's proposal, its chance of acceptance, and its error as the gradients see it."""
    push, pull, epsilon = fit.preconditioner.push, fit.preconditioner.pull, np.sqrt(steps)[:, None]
    drift, first = (
        epsilon / (1 + epsilon**2 * fit.curvature / 4),
        rng.standard_normal(start.x.shape),
    )
    end, momentum, pulled = jax.tree.map(np.array, start), first.copy(), pull(start.grad)
    delta, work, on = np.zeros_like(first), np.zeros(len(first)), np.arange(len(first))
    for _ in range(length):
        half = momentum[on] - epsilon[on] / 2 * pulled[on]
        move = drift[on] * half
        new = target(end.x[on] + push(move))
        for old, value in zip(
            (*end[:3], *end.original[:3]), (*new[:3], *new.original[:3]), strict=True
        ):
            old[on] = value
        grad = pull(new.grad)
        work[on] += np.vecdot(pulled[on] + grad, move) / 2
        momentum[on], pulled[on], delta[on] = half - epsilon[on] / 2 * grad, grad, delta[on] + move
        kinetic = np.vecdot(momentum - first, momentum + first) / 2
        errors = np.stack([end.energy - start.energy, work]) + kinetic
        on = on[(np.abs(errors[:, on]).min(0) < _UNSTABLE) & (np.abs(delta[on]).max(1) < reach)]
        if not on.size:
            break
    sound = np.isfinite(errors[0]) & np.isfinite(kinetic)
    accept = np.where(sound, np.exp(-np.maximum(errors[0], 0)), 0)
    return end, accept, np.nan_to_num(np.abs(errors[1]), nan=0.1)


def run_window(
    target: HostTarget, fit: Fit, point: Point, num_draws: int, thinning: int, max_length: int,
    burning_in: bool, rng: Generator,
) -> Window:  # fmt: skip
    count, step, points, blocked = len(point.x), fit.step_size, [], []
    failures, rate = np.zeros(count), 0.7 if burning_in else min(0.05 * count**0.5, 0.2)
    for _ in range(num_draws * thinning):
        length = steps_per_move(step, 0.5, fit.width, fit.curvature) * rng.uniform(0.7, 1.3)
        steps = step * rng.uniform(0.7, 1.3, count) / 4.0 ** np.clip(failures - 1, 0, 10)
        end, accept, error = _trajectories(
            target, fit, point, steps, min(round(length), max_length),
            _REACH if burning_in else np.inf, rng,
        )  # fmt: skip
        moved, strain = rng.uniform(size=count) < accept, np.minimum(1 - accept, 2 * error)
        point = jax.tree.map(lambda a, b, m=moved: np.where(m, a.T, b.T).T, end, point)
        failures = np.where(moved, 0, failures + 1)
        step = min(step * np.exp(rate * (1 - strain.mean() / _STRAIN)), fit.max_step)
        step = max(step, 1e-12 * fit.max_step)
        blocked.append(np.mean(1 - accept - strain))
        points += [point] * (len(blocked) % thinning == 0)
    return Window(stack(points), step, float(np.mean(blocked)))


def last_points(window: Window, rng: Generator) -> Point:
    """Where the next window begins. A chain that never moved, or is far above the others, takes
    the place of one that is neither."""
    first, last = take(window.points, 0), take(window.points, -1)
    ceiling = np.median(last.energy) + 10 + 6 * last.x.shape[1] ** 0.5
    sound = np.any(first.x != last.x, axis=1) & (last.energy < ceiling)
    if not sound.any():
        return last
    return take(
        last, np.where(sound, np.arange(sound.size), rng.choice(np.flatnonzero(sound), sound.size))
    )


def _clipped(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean((0, 1))
    reach = _CLIP * centred.std((0, 1))
    return np.clip(centred, -reach, reach)


def _chance(values: np.ndarray) -> float:
    """How far chance alone takes the worst of many correlations. Some of it is left in, because
    too few moves cost accuracy and too many only a little time."""
    draws, chains, dim = values.shape
    return np.sqrt(np.log(2 * dim) / (draws * chains))


def widest(xs: np.ndarray, scale: np.ndarray) -> float:
    """The largest sd of a coordinate, in units of the preconditioner's."""
    return float(np.fmax(np.max(_clipped(xs).std((0, 1)) / scale) / (1 + _chance(xs) / 2), 1))


def moves_to_forget(values: np.ndarray) -> float:
    """The draws after which every coordinate, and its size, has forgotten where it was. It comes
    from the longest integrated autocorrelation time, as if correlations fell geometrically."""
    centred, length = _clipped(values), len(values)
    series = np.concatenate([centred, np.abs(centred)], axis=-1)
    variance, times = series.var((0, 1)), np.ones(series.shape[-1])
    # Geyer's rule: a series' correlations count until they first sink into their noise.
    on = np.flatnonzero(variance > 0)
    for lag in range(1, max(length // 2, 2)):
        changes = np.mean((series[lag:, :, on] - series[:-lag, :, on]) ** 2, (0, 1))
        correlations = 1 - changes / (2 * variance[on]) - _chance(values) / 2
        times[on] += 2 * correlations.clip(0)
        if not (on := on[correlations > 0]).size:
            break
    longest = times.max() if variance.all() else length
    return float(np.log(CORRELATION) / np.log(max((longest - 1) / (longest + 1), 1e-3)))
