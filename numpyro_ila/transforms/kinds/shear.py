"""A transform for curved ridges: the means of most coordinates follow a few, called the anchors.

A nonlinear regression has such a ridge, and so has a Gaussian process that is written with white
noise. The anchors stay as they are, so the transform is a bijection with a Jacobian of 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from numpyro_ila.jax_tools.arrays import AnyArray, add_at, namespace, padded_like
from numpyro_ila.transforms.interface import LearntStage, PilotDraws

_MAX_ANCHORS = 3
#: Up to this dimension, a pilot has draws enough for a regression on all coordinates.
_MAX_DIM = 150
#: Beyond about this many sds of an anchor, where the draws say nothing, the curve levels off.
_REACH = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shear(LearntStage):
    """y = x + a polynomial in the anchors, with their squares, products and cubes."""

    tag = "shear"

    anchors: AnyArray
    #: Rows of the anchors' means, and of one over their sds.
    standard: AnyArray
    #: Of shape (anchors, anchors + 1, d), with zeros at the anchors. The first column is for cubes.
    weights: AnyArray

    @classmethod
    def identity(cls, count: int, dim: int) -> "Shear":
        return cls(np.zeros(count, int), np.zeros((2, count)), np.zeros((count, count + 1, dim)))

    @classmethod
    def room(cls, dim: int, is_recentred: bool) -> "Shear | None":
        return cls.identity(_MAX_ANCHORS, dim) if 1 < dim <= _MAX_DIM and not is_recentred else None

    @classmethod
    def fit(cls, draws: PilotDraws) -> "Shear | None":
        # A shift that follows an angle would not repeat with it.
        if draws.is_periodic.any() or draws.divergence(None) < 1:
            return None
        return fit_shear(draws.positions, draws.gradients, draws.suspects, draws.divergence)

    def _levels(self, point: AnyArray) -> AnyArray:
        offsets = (point[..., self.anchors] - self.standard[0]) * self.standard[1]
        return _REACH * namespace(point).tanh(offsets / _REACH)

    @staticmethod
    def terms(t: AnyArray) -> AnyArray:
        t, xp = t[..., None], namespace(t)
        return xp.concatenate([t**3, t * t.mT], axis=-1).reshape(*t.shape[:-2], -1)

    def _shift(self, point: AnyArray) -> AnyArray:
        return self.terms(self._levels(point)) @ self.weights.reshape(-1, point.shape[-1])

    def forward(self, x: AnyArray, functions: Any = None) -> tuple[AnyArray, AnyArray]:
        return x + self._shift(x), 0 * x[..., 0]

    def inverse(self, y: AnyArray, functions: Any = None) -> AnyArray:
        return y - self._shift(y)

    def pull_back(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        t, by_term = self._levels(x), np.tensordot(grad, self.weights, (-1, -1))
        pairs = by_term[..., 1:] + by_term[..., 1:].mT
        slopes = 3 * t**2 * by_term[..., 0] + (pairs @ t[..., None])[..., 0]
        grad = grad.copy()
        add_at(grad, self.anchors, slopes * (1 - (t / _REACH) ** 2) * self.standard[1])
        return grad

    def padded(self, like: "Shear") -> "Shear":
        return jax.tree.map(padded_like, self, like)

    def blank(self) -> "Shear":
        return Shear.identity(self.anchors.size, self.weights.shape[-1])

    @property
    def cost(self) -> float:
        return 1000 + self.weights.size / 2


def _regressed(draws: np.ndarray, grads: np.ndarray, anchors: list[int]) -> Shear:
    """Fit the shear for given anchors by regression.

    Given the anchors, a Gaussian's x is its mean plus H⁻¹ g. So with the gradients among the
    regressors, the means are found with almost no noise.
    """
    count, free = len(anchors), ~np.isin(np.arange(draws.shape[1]), anchors)
    standard = np.stack([draws[:, anchors].mean(0), 1 / draws[:, anchors].std(0)])
    shear = Shear(np.array(anchors), standard, None)
    terms = shear.terms(shear._levels(draws))
    inputs = np.hstack([terms, draws[:, anchors], grads[:, free]])
    inputs -= inputs.mean(0)
    units = inputs.std(0) + 1e-300
    normal = (inputs / units).T @ (inputs / units) + 1e-8 * len(inputs) * np.eye(units.size)
    slopes = np.linalg.solve(normal, (inputs / units).T @ draws) / units[:, None]
    return replace(shear, weights=(free * slopes[: terms.shape[1]]).reshape(count, count + 1, -1))


def fit_shear(
    draws: np.ndarray, grads: np.ndarray, candidates: Sequence[int], judge: Callable[[Shear], float]
) -> Shear | None:
    """Fit a shear, adding anchors while each lowers the score from ``judge`` by a tenth."""
    (count, dim), best = draws.shape, None
    anchors: list[int] = []
    lowest = judge(Shear.identity(1, dim))
    while len(anchors) < min(_MAX_ANCHORS, dim - 1) and count > 2 * dim + 30:
        tried = [_regressed(draws, grads, [*anchors, k]) for k in candidates if k not in anchors]
        scores = [judge(shear) for shear in tried]
        if not min(scores, default=np.inf) < 0.9 * lowest:
            break
        best, lowest = tried[int(np.argmin(scores))], min(scores)
        anchors = list(best.anchors)
    return best
