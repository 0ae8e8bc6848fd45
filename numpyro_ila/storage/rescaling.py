"""A stage that formats 3 to 5 may hold, and that no fit makes any more."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from numpyro_ila.jax_tools.arrays import AnyArray, add_at, namespace
from numpyro_ila.transforms.interface import LearntStage


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rescaling(LearntStage):
    """y = centre + exp(rates · offsets) (x - centre), where the offsets are the anchors' own."""

    tag = "rescaling"

    anchors: AnyArray
    centre: AnyArray
    #: A row for each anchor, with zeros at the anchors.
    rates: AnyArray
    #: The log scales level off at this size.
    limit: AnyArray

    def _log_scales(self, point: AnyArray) -> AnyArray:
        """Return each coordinate's log scale. Only anchors are read, so ``point`` may be x or y."""
        offsets = point[..., self.anchors] - self.centre[self.anchors]
        return self.limit * namespace(point).tanh(offsets @ self.rates / self.limit)

    def forward(self, x: AnyArray, functions: Any = None) -> tuple[AnyArray, AnyArray]:
        logs = self._log_scales(x)
        return self.centre + namespace(x).exp(logs) * (x - self.centre), logs.sum(-1)

    def inverse(self, y: AnyArray, functions: Any = None) -> AnyArray:
        return self.centre + namespace(y).exp(-self._log_scales(y)) * (y - self.centre)

    def pull_back(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        logs = self._log_scales(x)
        grad = grad * np.exp(logs)
        by_log = (grad * (x - self.centre) - 1) * (1 - (logs / self.limit) ** 2)
        add_at(grad, self.anchors, by_log @ self.rates.T)
        return grad

    def blank(self) -> "Rescaling":
        return Rescaling(0 * self.anchors, 0 * self.centre, 0 * self.rates, np.ones(()))

    @property
    def cost(self) -> float:
        return 500 + 6 * self.centre.size + self.rates.size / 2
