"""A stage for curved ridges and mild funnels: some coordinates follow a few, called the anchors.

A nonlinear regression has such a ridge, and so do the hyperparameters of many a hierarchy. The
anchors stay as they are, so the stage is a bijection for any values.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from numpyro_ila.jax_tools.arrays import AnyArray, add_at, get, namespace, padded_like, put
from numpyro_ila.transforms.interface import LearntStage, PilotDraws, max_joint

_MAX_ANCHORS = 3
#: Beyond about this many sds of an anchor, where the draws say nothing, the curves level off.
_REACH = 4
#: The most that a log sd may change for one sd of an anchor.
_MAX_RATE = 0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shear(LearntStage):
    """Adds a cubic in the anchors to each coordinate, and scales its distance from a line in them.

    The arrays but the first three have a last axis of ``indices``, which are no anchors.
    """

    tag = "shear"

    anchors: AnyArray
    #: Rows of the anchors' means, and of one over their sds.
    standard: AnyArray
    indices: AnyArray
    #: For each anchor, the weights of its cube and of its product with each anchor.
    weights: AnyArray
    #: The line's intercept and slopes, and the slopes of the log scale.
    intercept: AnyArray
    slopes: AnyArray
    rates: AnyArray

    @classmethod
    def identity(cls, num_anchors: int, count: int) -> "Shear":
        return cls(
            anchors=np.zeros(num_anchors, int),
            standard=np.zeros((2, num_anchors)),
            indices=np.arange(count),
            weights=np.zeros((num_anchors, num_anchors + 1, count)),
            intercept=np.zeros(count),
            slopes=np.zeros((num_anchors, count)),
            rates=np.zeros((num_anchors, count)),
        )

    @classmethod
    def room(cls, dim: int, is_recentred: bool) -> "Shear | None":
        return cls.identity(_MAX_ANCHORS, max_joint(dim, is_recentred)) if dim > 1 else None

    @classmethod
    def fit(cls, draws: PilotDraws) -> "Shear | None":
        """Add anchors while each lowers the Fisher divergence by a tenth."""
        best, lowest = None, draws.divergence(None)
        # A shift that follows an angle would not repeat with it.
        if draws.is_periodic.any() or len(draws.positions) <= 2 * draws.joint.size + 30:
            return None
        anchors: list[int] = []
        while len(anchors) < min(_MAX_ANCHORS, draws.joint.size - 1):
            tried = [_regressed(draws, [*anchors, k]) for k in draws.suspects if k not in anchors]
            scores = list(map(draws.divergence, tried))
            if not min(scores, default=np.inf) < 0.9 * lowest:
                break
            best, lowest = tried[int(np.argmin(scores))], min(scores)
            anchors = list(best.anchors)
        return best

    def levels(self, point: AnyArray) -> AnyArray:
        """Return the standardised anchors. They are the same in x and in y."""
        offsets = (get(point, self.anchors) - self.standard[0]) * self.standard[1]
        return _REACH * namespace(point).tanh(offsets / _REACH)

    def _curves(self, t: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return the cubic, the line and the log scale."""
        cubic = _monomials(t) @ self.weights.reshape(-1, self.indices.size)
        return cubic, self.intercept + t @ self.slopes, t @ self.rates

    def forward(self, x: AnyArray, functions: Any = None) -> tuple[AnyArray, AnyArray]:
        (cubic, line, logs), own = self._curves(self.levels(x)), get(x, self.indices)
        own = own + cubic + namespace(x).expm1(logs) * (own - line)
        return put(x, self.indices, own), logs.sum(-1)

    def inverse(self, y: AnyArray, functions: Any = None) -> AnyArray:
        cubic, line, logs = self._curves(self.levels(y))
        own = get(y, self.indices) - cubic
        return put(y, self.indices, own + namespace(y).expm1(-logs) * (own - line))

    def pull_back(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        t, own = self.levels(x), get(grad, self.indices)
        _, line, logs = self._curves(t)
        by_term, scaled = np.tensordot(own, self.weights, (-1, -1)), own * np.exp(logs)
        pairs = by_term[..., 1:] + by_term[..., 1:].mT
        by_level = 3 * t**2 * by_term[..., 0] + (pairs @ t[..., None])[..., 0]
        by_level += (scaled * (get(x, self.indices) - line) - 1) @ self.rates.T
        by_level -= (scaled - own) @ self.slopes.T
        grad = put(grad, self.indices, scaled)
        add_at(grad, self.anchors, by_level * (1 - (t / _REACH) ** 2) * self.standard[1])
        return grad

    def padded(self, like: "Shear") -> "Shear":
        indices = np.append(self.indices, np.setdiff1d(like.indices, self.indices))
        return replace(jax.tree.map(padded_like, self, like), indices=indices[: like.indices.size])

    def blank(self) -> "Shear":
        return Shear.identity(self.anchors.size, self.indices.size)

    @property
    def cost(self) -> float:
        return 1000 + self.weights.size


def _monomials(t: AnyArray) -> AnyArray:
    t, xp = t[..., None], namespace(t)
    return xp.concatenate([t**3, t * t.mT], axis=-1).reshape(*t.shape[:-2], -1)


def _log_scale_rates(t: np.ndarray, residuals: np.ndarray, grads: np.ndarray) -> np.ndarray:
    """Fit log scales that are linear in t, by Newton's method on the Fisher divergence."""
    inputs = np.c_[np.ones(len(t)), t]
    wide, steep = ((x / x.std(0)) ** 2 for x in (residuals, grads))
    rates = np.zeros((inputs.shape[1], residuals.shape[1]))
    for _ in range(4):
        variances = np.exp(2 * inputs @ rates)
        up, down = steep * variances, wide / variances
        hessians = 2 * (inputs.T * (up + down).T[:, None]) @ inputs + np.eye(len(rates))
        rates -= np.linalg.solve(hessians, (inputs.T @ (up - down)).T[..., None])[..., 0].T
    return np.clip(np.nan_to_num(rates[1:]), -_MAX_RATE, _MAX_RATE)


def _regressed(draws: PilotDraws, anchors: list[int]) -> Shear:
    """Fit the stage for given anchors by regression.

    Given the anchors, a Gaussian's x is its mean plus H⁻¹ g. So with the gradients among the
    regressors, the means are found with almost no noise.
    """
    count, indices = len(anchors), np.setdiff1d(draws.joint, anchors)
    governing = draws.positions[:, anchors]
    shear = replace(
        Shear.identity(count, indices.size),
        anchors=np.array(anchors),
        standard=np.stack([governing.mean(0), 1 / governing.std(0)]),
        indices=indices,
    )
    t, y, grads = (
        shear.levels(draws.positions),
        draws.positions[:, indices],
        draws.gradients[:, indices],
    )
    curves = np.hstack([t, _monomials(t)])
    inputs = np.hstack([curves, grads])
    inputs -= inputs.mean(0)
    units = inputs.std(0) + 1e-300
    normal = (inputs / units).T @ (inputs / units) + 1e-8 * len(inputs) * np.eye(units.size)
    found = (np.linalg.solve(normal, (inputs / units).T @ y) / units[:, None])[: curves.shape[1]]
    residuals = y - curves @ found
    return replace(
        shear,
        weights=found[count:].reshape(count, count + 1, -1),
        intercept=residuals.mean(0),
        slopes=found[:count],
        rates=_log_scale_rates(t, residuals - residuals.mean(0), grads),
    )
