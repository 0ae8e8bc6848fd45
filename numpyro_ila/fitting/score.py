"""Measures how far a posterior is from Gaussian, from draws and their gradients.

The *score* is a Fisher divergence to the standard normal. With u a draw in whitened coordinates and
f the potential, it is the size of ∇f(u) - u, which is zero exactly for a standard normal.
"""

from typing import Any, NamedTuple

import numpy as np

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.interface import Density, Moves, Preconditioner
from numpyro_ila.search.descent import is_finite
from numpyro_ila.search.rounding import last_digits
from numpyro_ila.target import Point
from numpyro_ila.tolerances import MAX_BIAS
from numpyro_ila.transforms.target import HostTarget

#: Added to a step's cost where transforms are compared. It is more than a step's own overhead,
#: because a cheap model's time goes mostly to NumPyro's call for each draw.
_OVERHEAD = 20_000
#: The paper's step runs if the worst coordinate's share of the score is below this. Its bias is
#: then under about 0.05 sd. A regression on 60 rows with a few features just passes.
_MAX_NONLINEARITY = 0.07
#: The limit for all coordinates together. Small biases in n effects add up, as √n, in the scale
#: that they share: a total of 1.4 has shifted one by 0.18 sd.
_MAX_TOTAL_NONLINEARITY = 0.4
#: Rounding alone gives an exact Gaussian less than this.
_ROUNDING = 1e-6
#: Discontinuities are sought along this many lines through the centre, out to ``_REACH`` sds.
_NUM_CHORDS, _REACH = 8, 4.5
#: One panel would miss an error that is the same on both sides of the centre.
_PANELS = (2, 8, 32)


def whitened(points: Point, preconditioner: Preconditioner) -> Moves:
    """Return draws and gradients, centred and in the preconditioner's coordinates."""
    u, grad = preconditioner.solve(points.x - points.x.mean(0)), preconditioner.pull(points.grad)
    return Moves(u, grad - grad.mean(0))


def _size(residuals: np.ndarray) -> float:
    """Combine the coordinates' residual variances by their Euclidean norm.

    One bad coordinate then counts in full, and d mild ones as √d, which is how they limit the step
    size.
    """
    return float(np.linalg.norm(np.var(residuals, axis=0)))


def score_under(points: Point, preconditioner: Preconditioner) -> float:
    """Return the score of the draws under a given preconditioner."""
    u, grad, _ = whitened(points, preconditioner)
    return _size(grad - u)


def least_gaussian(points: Point, preconditioner: Preconditioner, count: int) -> np.ndarray:
    """Return up to ``count`` coordinates whose gradients are furthest from linear in the
    position."""
    force = preconditioner.push(preconditioner.pull(points.grad))
    misfit = np.var(force - points.x, axis=0) / preconditioner.variances()
    worst = np.argsort(-misfit)[:count]
    return worst[misfit[worst] > misfit.max() / 10]


def held_out_score(points: Point, preconditioner: Preconditioner, joint: np.ndarray) -> float:
    """Fit a preconditioner to half of the draws, and return the score of the other half under it.

    It is dense in the coordinates ``joint``, and diagonal in the others.
    """
    count = len(points.x)
    u, grad, _ = whitened(points, preconditioner)
    if not (np.all(np.isfinite(u)) and np.all(np.isfinite(grad))):
        return np.inf
    train = Moves(u=u[: count // 2], grad=grad[: count // 2])
    u = u[count // 2 :]
    grad = grad[count // 2 :]
    scales = np.exp(train.log_scales())
    residuals = grad * scales - u / scales
    try:
        linear = Dense.identity(joint.size).refit(Moves(train.u[:, joint], train.grad[:, joint]))
    except np.linalg.LinAlgError:  # One gradient is so large that the others are lost in rounding.
        return np.inf
    residuals[:, joint] = linear.pull(grad[:, joint]) - linear.solve(u[:, joint])
    return _size(residuals)


def draw_cost(score: float, step_cost: float) -> float:
    """Estimate the relative cost of an effective draw. The number of steps grows as √score."""
    score = np.nan_to_num(score, nan=np.inf, posinf=np.inf)
    return (_OVERHEAD + step_cost) * np.sqrt(0.1 + score)


def num_probes(gradient_cost: float, dim: int) -> int:
    """Return how many draws to measure nonlinearity at: fewer if gradients are expensive."""
    return int(np.clip(2e8 / (gradient_cost + 250 * dim), 32, 256))


class Nonlinearity(NamedTuple):
    """The part of the score that no linear map can remove."""

    score: float
    #: The worst coordinate's share: a self-weighted mean, which is less noisy than a maximum.
    worst: float


def measure_nonlinearity(
    target: Density, xs: np.ndarray, whitening: Preconditioner
) -> Nonlinearity:
    """Measure the gradient's second difference between pairs of draws, which is 0 for a
    Gaussian."""
    a, b = xs[: len(xs) // 2], xs[len(xs) // 2 :][: len(xs) // 2]
    points = target(np.stack([a, (a + b) / 2, b]))
    if not is_finite(points).all():
        return Nonlinearity(np.inf, np.inf)
    bend = whitening.pull(points.grad[0] - 2 * points.grad[1] + points.grad[2])
    total = np.var(bend, axis=0).sum()
    each = np.var(whitening.push(bend), axis=0) / whitening.variances()
    worst = max(each @ each / (each.sum() + 1e-300), total / each.size)
    return Nonlinearity(score=_size(bend), worst=worst)


def remainders(target: Density, a: np.ndarray, b: np.ndarray, num_panels: int) -> Any:
    """Compare the change in the potential along a segment with the integral of its gradient.

    The two agree unless the potential jumps. The segment from ``a`` to ``b`` is cut into panels.

    :return: each panel's difference beyond rounding error, and its integral by Simpson's rule. A
        panel that is finite at only one end has an infinite difference.
    """
    points = target(a + np.linspace(0, 1, 2 * num_panels + 1)[:, None] * (b - a))
    slopes, before, after = points.grad @ (b - a), points.energy[:-1:2], points.energy[2::2]
    work = (slopes[:-1:2] + 4 * slopes[1::2] + slopes[2::2]) / (6 * num_panels)
    gap, digit = after - before - work, last_digits(target, before)
    gap = np.where(np.isfinite(gap), gap - np.clip(gap, -digit, digit), 0)
    return np.where(np.isfinite(before) != np.isfinite(after), np.inf, gap), work


def has_discontinuity(target: Density, xs: np.ndarray, whitening: Preconditioner) -> bool:
    """Return whether the potential jumps anywhere between the centre of ``xs`` and the tails.

    The unadjusted step uses only gradients, so it cannot see a jump. A smooth density's remainders
    vanish as the panels shrink. Rounding error does not, but it is in every panel and does not
    accumulate.
    """
    centre = xs.mean(0)

    def is_explained(offset: np.ndarray, panels: int) -> bool:
        gaps = remainders(target, centre - offset, centre + offset, panels)[0]
        noise = 6 * np.median(np.abs(np.diff(gaps))) if panels == _PANELS[-1] else 0
        return bool(np.ptp(np.cumsum([0, *gaps])) < MAX_BIAS + noise)

    sizes = np.sqrt(np.mean(whitening.solve(xs[:_NUM_CHORDS] - centre) ** 2, axis=1, keepdims=True))
    offsets = _REACH * (xs[:_NUM_CHORDS] - centre) / sizes
    return not all(any(is_explained(offset, panels) for panels in _PANELS) for offset in offsets)


def is_nearly_gaussian(
    target: HostTarget, xs: np.ndarray, whitening: Preconditioner, is_log: np.ndarray
) -> bool:
    """Whether the target is so close to Gaussian around these draws that one step makes a draw.

    In the model's own coordinates that step is the paper's, which has no Metropolis test, so more
    is asked. There must be no jump. And the bias must be small on the scale that users read: the
    sd of exp(x) rests on a tail of x, where the bias is larger.

    :param is_log: which coordinates users read through an exponential or the like.
    """
    found = measure_nonlinearity(target, xs, whitening)
    if not (found.worst < _MAX_NONLINEARITY and found.score < _MAX_TOTAL_NONLINEARITY):
        return False
    if target.transforms.stages:
        return True
    magnification = np.exp(4 * np.max(xs.var(0)[is_log], initial=0))
    is_unbiased = found.worst < max(_MAX_NONLINEARITY / magnification, _ROUNDING)
    return is_unbiased and not has_discontinuity(target, xs, whitening)
