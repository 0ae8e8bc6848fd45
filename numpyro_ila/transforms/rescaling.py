"""A transform that lets the scales of many coordinates depend on a few, called the anchors.

In a funnel, one scale parameter squeezes thousands of coordinates at once, so a chain can move it
only a little at a time. This transform undoes that at O(d) per gradient. It leaves the anchors as
they are, so it is a bijection for any rates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.arrays import AnyArray, add_at, namespace
from numpyro_ila.transforms.interface import pad

MAX_ANCHORS = 6
#: Fitted log scales level off here. Far out in an anchor's tail, a fitted rate no longer holds.
_FITTED_LIMIT = 1.0
#: Beyond this log, a coordinate is held by its data alone, or by its prior alone.
_MAX_TIGHTNESS = 1.5


class Rescaling(NamedTuple):
    """y = centre + exp(rates · offsets) (x - centre), where the offsets are the anchors' own."""

    anchors: AnyArray
    centre: AnyArray
    #: A row for each anchor, with zeros at the anchors.
    rates: AnyArray
    #: The log scales level off at this size.
    limit: AnyArray

    @classmethod
    def identity(cls, count: int, dim: int) -> "Rescaling":
        return cls(np.zeros(count, int), np.zeros(dim), np.zeros((count, dim)), np.ones(()))

    def _log_scales(self, point: AnyArray) -> AnyArray:
        """Return each coordinate's log scale. Only anchors are read, so ``point`` may be x or y."""
        offsets = point[..., self.anchors] - self.centre[self.anchors]
        return self.limit * namespace(point).tanh(offsets @ self.rates / self.limit)

    def forward(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        logs = self._log_scales(x)
        return self.centre + namespace(x).exp(logs) * (x - self.centre), logs.sum(-1)

    def inverse(self, y: AnyArray) -> AnyArray:
        return self.centre + namespace(y).exp(-self._log_scales(y)) * (y - self.centre)

    def pull_back(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        logs = self._log_scales(x)
        grad = grad * np.exp(logs)
        by_log = (grad * (x - self.centre) - 1) * (1 - (logs / self.limit) ** 2)
        add_at(grad, self.anchors, by_log @ self.rates.T)
        return grad

    def padded(self, like: "Rescaling") -> "Rescaling":
        return self._replace(
            anchors=pad(self.anchors, like.anchors), rates=pad(self.rates, like.rates)
        )

    def blank(self) -> "Rescaling":
        return Rescaling.identity(*self.rates.shape)

    @property
    def cost(self) -> float:
        return 500 + 6 * self.centre.size + self.rates.size / 2


def fit_rescaling(
    draws: np.ndarray,
    grads: np.ndarray,
    preconditioner: Preconditioner,
    sizes: Sequence[int],
    anchors: np.ndarray,
) -> Rescaling | None:
    """Fit the rates that minimise the variance of the anchors' gradients.

    A rate adds Σ g (x - centre) to its anchor's gradient, so the best rates come from a regression
    of the anchors' gradients on such sums. Each site of the model gives two sums: one plain, and
    one weighted by how much the data constrain each element.

    :param sizes: the sizes of the sites.
    """
    count, dim = draws.shape
    centre, force = draws.mean(0), preconditioner.push(preconditioner.pull(grads))
    free, logs = ~np.isin(np.arange(dim), anchors), np.log(grads.std(0) + 1e-300)
    sites, shapes = np.repeat(np.arange(len(sizes)), sizes), []
    for site in np.flatnonzero(np.bincount(sites, free) > 1):
        own = free & (sites == site)
        tightness = np.clip(logs - logs[own].mean(), -_MAX_TIGHTNESS, _MAX_TIGHTNESS)
        shapes += [1.0 * own, own * tightness]
    if not anchors.size or not shapes or count < 4 * (len(shapes) + anchors.size):
        return None
    inputs = np.hstack([(grads * (draws - centre)) @ np.transpose(shapes), draws[:, anchors]])
    inputs -= inputs.mean(0)
    units = inputs.std(0) + 1e-300
    slopes = np.linalg.lstsq(inputs / units, force[:, anchors], rcond=1e-2)[0] / units[:, None]
    axes = 1.0 * (np.arange(dim) == anchors[:, None])
    covariance = preconditioner.push(preconditioner.pull(axes))[:, anchors]
    rates = -np.linalg.lstsq(covariance, slopes[: len(shapes)].T)[0] @ shapes
    return Rescaling(anchors, centre, rates, np.array(_FITTED_LIMIT))
