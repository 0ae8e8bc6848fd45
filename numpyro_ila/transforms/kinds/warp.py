"""A monotone transform of each coordinate, for skewed and heavy-tailed marginals.

The log of a scale near zero has a long tail on one side and a steep rise on the other. The steep
side limits the step size, and the tail then takes many steps to cross. This is the sinh-arcsinh
transform of Jones and Pewsey (2009), restricted so that no tail becomes heavier than it was.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from numpyro_ila.jax_tools.arrays import AnyArray, get, namespace, put
from numpyro_ila.transforms.interface import LearntStage, PilotDraws

_MAX_WARPED = 128
#: The bounds of the centre and log scale, in sds of the draws, and of the skew and the log tail
#: weight. They keep the two sides' slopes within a factor of 12, and a tail within a square.
_BOUNDS = np.array([[-2, -0.7, -1.2, -0.7], [2, 1.2, 1.2, 0]])[:, :, None]
_ITERATIONS, _MAX_DRAWS = 6, 600
#: A coordinate is warped only if that takes this share off its loss.
_LEAST_SHARE = 0.15
#: A tail weight that no nearly Gaussian coordinate needs.
_STRETCHED = 0.8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Warp(LearntStage):
    """y = centre + scale sinh((arcsinh(gain x + shift) + skew) / tail), at each index."""

    tag = "warp"
    is_usual = True

    indices: AnyArray
    #: Rows of the gain, the shift, the centre, the scale, the skew and the tail weight.
    shape: AnyArray

    @classmethod
    def identity(cls, count: int) -> "Warp":
        return cls(np.arange(count), np.tile(np.c_[[1.0, 0, 0, 1, 0, 1]], count))

    @classmethod
    def room(cls, dim: int, has_gaussian_effects: bool) -> "Warp":
        return cls.identity(min(_MAX_WARPED, dim))

    @classmethod
    def fit(cls, draws: PilotDraws) -> "Warp | None":
        return fit_warp(draws.positions, draws.gradients, draws.is_periodic)

    @property
    def stretched_tails(self) -> np.ndarray:
        return self.indices[self.shape[-1] < _STRETCHED]

    def _put(self, x: AnyArray, values: AnyArray) -> AnyArray:
        """Write the warped values into x, leaving coordinates with an identity warp exactly as they
        are.
        """
        idle = (self.shape[4] == 0) & (self.shape[5] == 1)
        return put(x, self.indices, namespace(x).where(idle, get(x, self.indices), values))

    def forward(self, x: AnyArray, functions: Any = None) -> tuple[AnyArray, AnyArray]:
        (gain, shift, centre, scale, skew, tail), xp = self.shape, namespace(x)
        w = gain * get(x, self.indices) + shift
        bent = xp.sinh((xp.arcsinh(w) + skew) / tail)
        logs = xp.log(gain * scale / tail) + (xp.log1p(bent**2) - xp.log1p(w**2)) / 2
        return self._put(x, centre + scale * bent), logs.sum(-1)

    def inverse(self, y: AnyArray, functions: Any = None) -> AnyArray:
        (gain, shift, centre, scale, skew, tail), xp = self.shape, namespace(y)
        w = xp.sinh(tail * xp.arcsinh((get(y, self.indices) - centre) / scale) - skew)
        return self._put(y, (w - shift) / gain)

    def pull_back(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        gain, shift, _, scale, skew, tail = self.shape
        w = gain * get(x, self.indices) + shift
        t, rate = (np.arcsinh(w) + skew) / tail, 1 / (tail * np.hypot(1, w))
        outer = rate * (get(grad, self.indices) * scale * np.cosh(t) - np.tanh(t))
        return self._put(grad, gain * (outer + w / (1 + w**2)))

    def padded(self, like: "Warp") -> "Warp":
        spare = np.setdiff1d(like.indices, self.indices)[: like.indices.size - self.indices.size]
        idle = Warp.identity(spare.size).shape
        return Warp(np.append(self.indices, spare), np.hstack([self.shape, idle]))

    def blank(self) -> "Warp":
        return Warp.identity(self.indices.size)

    @property
    def cost(self) -> float:
        return 500 + 50 * self.indices.size


def _unwarped(parameters: np.ndarray, y: np.ndarray, grad: np.ndarray) -> Any:
    """Return the inverse warp w of standardised draws y, and the gradient in w."""
    centre, log_scale, skew, log_tail = parameters
    scale, tail = np.exp(log_scale), np.exp(log_tail)
    r = (y - centre) / scale
    radius, power = np.sqrt(1 + r * r), np.exp(tail * np.arcsinh(r) - skew)
    w, cosh = (power - 1 / power) / 2, (power + 1 / power) / 2
    return w, (grad * scale * radius + tail * w / cosh - r / radius) / (tail * cosh)


def _residuals(parameters: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
    """Return the residuals of the Fisher divergence, under the best scale for each coordinate."""
    w, slope = (v - v.mean(0) for v in _unwarped(parameters, y, grad))
    scale = (np.sum(w * w, 0) / np.sum(slope * slope, 0)) ** 0.25
    return slope * scale - w / scale


def _gauss_newton(y: np.ndarray, grad: np.ndarray) -> np.ndarray:
    """Minimise the residuals by Levenberg-Marquardt, for all coordinates at once."""
    parameters, damping = np.zeros((4, y.shape[1])), np.full(y.shape[1], 0.01)
    parameters[2] = np.clip(np.mean(y**3, 0) / 3, -0.5, 0.5)
    residuals = _residuals(parameters, y, grad)
    for _ in range(_ITERATIONS):
        nudged = [_residuals(parameters + nudge[:, None], y, grad) for nudge in 1e-4 * np.eye(4)]
        slopes = np.nan_to_num((np.stack(nudged) - residuals) / 1e-4).transpose(2, 0, 1)
        normal = slopes @ slopes.transpose(0, 2, 1) + len(y) * damping[:, None, None] * np.eye(4)
        step = np.linalg.solve(normal, slopes @ residuals.T[:, :, None])[:, :, 0]
        tried = np.clip(parameters - step.T, *_BOUNDS)
        new = _residuals(tried, y, grad)
        better = np.sum(new**2, 0) < np.sum(residuals**2, 0)
        parameters, residuals = (
            np.where(better, tried, parameters),
            np.where(better, new, residuals),
        )
        damping *= np.where(better, 0.3, 10)
    return parameters


def fit_warp(draws: np.ndarray, grads: np.ndarray, is_periodic: Any = False) -> Warp | None:
    """Fit a warp to draws and their gradients, or return None if no coordinate gains.

    The draws keep their means and sds, so a preconditioner that suited them still does. Angles
    are left alone, so that their density still repeats every 2π.
    """
    draws, grads = (v[:: -(-len(v) // _MAX_DRAWS)] for v in (draws, grads))
    mean, sd = draws.mean(0), draws.std(0)
    y, grad = (draws - mean) / sd, grads * sd
    # Any Gaussian's loss is 2 (sd(g) - cov(y, g)) with cov = 1. Those with a loss from ridges
    # alone have nothing to gain, so moments choose which to try.
    oddness = np.nan_to_num(np.mean(y**3, 0) ** 2 / 6 + (np.mean(y**4, 0) - 3) ** 2 / 48)
    oddness = np.where(is_periodic, 0, oddness)
    tried = np.argsort(-oddness)[: min(_MAX_WARPED, np.sum(oddness * len(y) > 3))]
    if not tried.size:
        return None
    mean, sd, y, grad = mean[tried], sd[tried], y[:, tried], grad[:, tried]
    parameters = _gauss_newton(y, grad)
    before, after = (np.mean(_residuals(p, y, grad) ** 2, 0) for p in (0 * parameters, parameters))
    kept = before - after > _LEAST_SHARE * before
    w = _unwarped(parameters, y, grad)[0]
    gain, (centre, log_scale, skew, log_tail) = w.std(0) / sd, parameters
    rows = gain, w.mean(0) - gain * mean, mean + sd * centre, sd * np.exp(log_scale), skew
    return Warp(tried[kept], np.stack([*rows, np.exp(log_tail)])[:, kept]) if kept.any() else None
