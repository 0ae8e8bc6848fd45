"""A stage for variance components of which the data fix only the sum.

Their logs then lie along a narrow L: either may go to zero while the other stays put. This stage
straightens it, so that the chain moves the total variance and its partition.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from numpyro_ila.jax_tools.arrays import AnyArray, get, namespace, put
from numpyro_ila.transforms.interface import LearntStage, PilotDraws

#: Pairs are sought among so many log scales.
_MAX_SCALES = 12
#: A sum counts as fixed if it varies by less than this share of what either part alone does.
_FIXED = 0.6


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Partition(LearntStage):
    """Maps the log of a total scale and a difference to two log scales. Its Jacobian is 1."""

    tag = "partition"

    pair: AnyArray
    #: The log of the second variance's weight in the sum, over the first's.
    log_ratio: AnyArray
    is_fitted: AnyArray

    @classmethod
    def room(cls, dim: int, has_gaussian_effects: bool) -> "Partition | None":
        return (
            cls(pair=np.arange(2), log_ratio=np.zeros(()), is_fitted=np.False_) if dim > 1 else None
        )

    @classmethod
    def fit(cls, draws: PilotDraws) -> "Partition | None":
        """Find the pair of variances with the most nearly constant weighted sum."""
        best, least = None, _FIXED
        for pair in map(np.array, itertools.combinations(draws.log_scales[:_MAX_SCALES], 2)):
            logs = draws.positions[:, pair]
            variances = np.exp(2 * (logs - logs.max(0)))
            weights = np.linalg.lstsq(variances, np.ones(len(logs)))[0]
            spread = np.std(np.log(variances @ weights) / 2) / logs.std(0).min()
            if weights.min() > 0 and spread < least:
                log_ratio = (np.log(weights) - 2 * logs.max(0)) @ [-1, 1]
                best, least = cls(pair=pair, log_ratio=log_ratio, is_fitted=np.True_), spread
        return best

    def _shift(self, difference: AnyArray) -> AnyArray:
        """Return how far the log of the total lies above the mean of the two log scales."""
        half_log_odds = difference + self.log_ratio / 2
        return namespace(difference).logaddexp(half_log_odds, -half_log_odds) / 2

    def _put(self, point: AnyArray, first: AnyArray, second: AnyArray) -> AnyArray:
        xp = namespace(point)
        values = xp.stack([first, second], axis=-1)
        return put(point, self.pair, xp.where(self.is_fitted, values, get(point, self.pair)))

    def _pair(self, point: AnyArray) -> tuple[AnyArray, AnyArray]:
        own = get(point, self.pair)
        return own[..., 0], own[..., 1]

    def forward(self, x: AnyArray, functions: Any = None) -> tuple[AnyArray, AnyArray]:
        total, difference = self._pair(x)
        mean = total - self._shift(difference)
        return self._put(x, mean - difference / 2, mean + difference / 2), 0 * total

    def inverse(self, y: AnyArray, functions: Any = None) -> AnyArray:
        first, second = self._pair(y)
        return self._put(y, (first + second) / 2 + self._shift(second - first), second - first)

    def pull_back(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        first, second = self._pair(grad)
        slope = np.tanh(self._pair(x)[1] + self.log_ratio / 2)
        return self._put(grad, first + second, (second - first - slope * (first + second)) / 2)

    def blank(self) -> "Partition":
        return replace(self, pair=np.arange(2), is_fitted=np.False_)

    @property
    def cost(self) -> float:
        return 500
