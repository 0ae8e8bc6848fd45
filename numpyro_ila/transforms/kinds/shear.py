"""A stage for curved ridges and mild funnels: some coordinates follow a few, called the anchors.

A nonlinear regression has such a ridge, and so do the hyperparameters of many a hierarchy. An
anchor follows only the anchors before it, so the Jacobian is triangular.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from numpyro_ila.jax_tools.arrays import AnyArray, add_at, get, namespace, padded_like, put
from numpyro_ila.transforms.interface import LearntStage, PilotDraws, max_modelled

_MAX_ANCHORS = 3
#: Beyond about this many sds of an anchor, where the draws say nothing, the curves level off.
_REACH = 4
#: The most that a log sd may change for one sd of an anchor.
_MAX_RATE = 0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shear(LearntStage):
    """Adds a cubic in the anchors to each coordinate, and scales its distance from a line in them.

    The arrays but the first three have a last axis of ``indices``. An anchor's column is zero
    wherever it would read itself or a later anchor.
    """

    tag = "shear"

    anchors: AnyArray
    #: Rows of the anchors' means, and of one over their sds.
    standard: AnyArray
    indices: AnyArray
    #: For each anchor, the weights of its cube, of itself, and of its product with each anchor.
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
            weights=np.zeros((num_anchors, num_anchors + 2, count)),
            intercept=np.zeros(count),
            slopes=np.zeros((num_anchors, count)),
            rates=np.zeros((num_anchors, count)),
        )

    @classmethod
    def room(cls, dim: int, has_gaussian_effects: bool) -> "Shear | None":
        return (
            cls.identity(_MAX_ANCHORS, max_modelled(dim, has_gaussian_effects)) if dim > 1 else None
        )

    @classmethod
    def fit(cls, draws: PilotDraws) -> "Shear | None":
        """Rank the anchors one by one, and add each that lowers the divergence by a tenth."""
        # A shift that follows an angle would not repeat with it.
        if draws.is_periodic.any() or len(draws.positions) <= 2 * draws.joint.size + 30:
            return None
        indices = draws.modelled
        none = replace(cls.identity(0, indices.size), indices=indices)
        singles = {k: _with_anchor(none, draws, k) for k in draws.suspects}
        scores = {k: draws.divergence(shear) for k, shear in singles.items()}
        best, lowest = none, draws.divergence(None)
        for anchor in sorted(scores, key=scores.__getitem__)[: _MAX_ANCHORS + 1]:
            if best.anchors.size == _MAX_ANCHORS:
                break
            tried, score = singles[anchor], scores[anchor]
            if best is not none:
                tried = _with_anchor(best, draws, anchor)
                score = draws.divergence(tried)
            if score < 0.9 * lowest:
                best, lowest = tried, score
        return None if best is none else best

    def levels(self, point: AnyArray) -> AnyArray:
        """Return the standardised anchors of x."""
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
        x = y
        # Each pass finds one more anchor, and the last the other coordinates.
        for _ in range(self.anchors.size):
            cubic, line, logs = self._curves(self.levels(x))
            own = get(y, self.indices) - cubic
            x = put(y, self.indices, own + namespace(y).expm1(-logs) * (own - line))
        return x

    def pull_back(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        t, own = self.levels(x), get(grad, self.indices)
        _, line, logs = self._curves(t)
        by_term, scaled = np.tensordot(own, self.weights, (-1, -1)), own * np.exp(logs)
        pairs = by_term[..., 2:] + by_term[..., 2:].mT
        by_level = 3 * t**2 * by_term[..., 0] + by_term[..., 1] + (pairs @ t[..., None])[..., 0]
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
    return xp.concatenate([t**3, t, t * t.mT], axis=-1).reshape(*t.shape[:-2], -1)


def _log_scale_rates(t: np.ndarray, residuals: np.ndarray, grads: np.ndarray) -> np.ndarray:
    """Fit log scales that are linear in t, by Newton's method on the Fisher divergence."""
    inputs = np.c_[np.ones(len(t)), t]
    squares = inputs[:, None] * inputs[:, :, None]
    wide, steep = ((x / x.std(0)) ** 2 for x in (residuals, grads))
    rates = np.zeros((inputs.shape[1], residuals.shape[1]))
    for _ in range(4):
        variances = np.exp(2 * inputs @ rates)
        up, down = steep * variances, wide / variances
        hessians = 2 * np.tensordot(up + down, squares, (0, 0)) + np.eye(len(rates))
        rates -= np.linalg.solve(hessians, (inputs.T @ (up - down)).T[..., None])[..., 0].T
    return np.clip(np.nan_to_num(rates[1:]), -_MAX_RATE, _MAX_RATE)


def _least_squares(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Return the slopes of a regression with an intercept. Inputs may repeat."""
    inputs = inputs - inputs.mean(0)
    units = inputs.std(0) + 1e-300
    inputs = inputs / units
    normal = inputs.T @ inputs + 1e-8 * len(inputs) * np.eye(units.size)
    return np.linalg.solve(normal, inputs.T @ outputs) / units[:, None]


def _means(curves: np.ndarray, y: np.ndarray, grads: np.ndarray, num_joint: int) -> np.ndarray:
    """Regress each coordinate on the curves, and return their weights.

    Given the anchors, a Gaussian's y is its mean plus H⁻¹ g. So with the gradients among the
    regressors, the means are found with almost no noise. The first coordinates get all of their
    gradients, and each of the others its own.
    """
    jointly = _least_squares(np.hstack([curves, grads[:, :num_joint]]), y[:, :num_joint])
    both = np.stack([y[:, num_joint:], grads[:, num_joint:]])
    weights = _least_squares(curves, both)
    rest = both - curves @ weights
    rest -= rest.mean(1, keepdims=True)
    variances = np.nan_to_num(np.sum(rest[0] * rest[1], 0) / np.sum(rest[1] ** 2, 0))
    return np.hstack([jointly[: curves.shape[1]], weights[0] - variances * weights[1]])


def _with_anchor(shear: Shear, draws: PilotDraws, anchor: int) -> Shear:
    """Add an anchor, which goes on following the earlier ones, and refit the other coordinates."""
    x, anchors = shear.inverse(draws.positions), np.append(shear.anchors, anchor)
    count, is_free = anchors.size, ~np.isin(shear.indices, anchors)
    new = jax.tree.map(padded_like, shear, Shear.identity(count, shear.indices.size))
    standard = np.stack([x[:, anchors].mean(0), 1 / x[:, anchors].std(0)])
    new = replace(new, anchors=anchors, standard=standard)
    t, free, columns = new.levels(x), shear.indices[is_free], np.flatnonzero(is_free)
    y, grads, curves = draws.positions[:, free], draws.gradients[:, free], _monomials(t)
    weights = _means(curves, y, grads, int(np.isin(free, draws.joint).sum()))
    residuals = y - curves @ weights
    rates = _log_scale_rates(t, residuals - residuals.mean(0), grads)
    # The linear part stays with the preconditioner, which then still suits the draws.
    slopes = _least_squares(t, curves) @ weights
    weights = weights.reshape(count, count + 2, -1)
    weights[:, 1] -= slopes
    return replace(
        new,
        weights=put(new.weights, columns, weights),
        intercept=put(new.intercept, columns, residuals.mean(0)),
        slopes=put(new.slopes, columns, slopes),
        rates=put(new.rates, columns, rates),
    )
