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
    """Shifts two log scales alike, so that their mean in x is the log of their total in y.

    The shift depends only on their difference, which it keeps, so the Jacobian is 1.
    """

    tag = "partition"

    pair: AnyArray
    #: The log of the first variance's weight in the sum, over the second's.
    log_ratio: AnyArray
    #: 1, or 0 for the identity.
    strength: AnyArray

    @classmethod
    def room(cls, dim: int, is_recentred: bool) -> "Partition | None":
        return (
            cls(pair=np.arange(2), log_ratio=np.zeros(()), strength=np.zeros(()))
            if dim > 1
            else None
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
                log_ratio = (np.log(weights) - 2 * logs.max(0)) @ [1, -1]
                best, least = cls(pair=pair, log_ratio=log_ratio, strength=np.ones(())), spread
        return best

    def _half_log_odds(self, point: AnyArray) -> AnyArray:
        logs = get(point, self.pair)
        return logs[..., :1] - logs[..., 1:] + self.log_ratio / 2

    def _shifted(self, point: AnyArray, sign: int) -> AnyArray:
        half = self._half_log_odds(point)
        shift = self.strength * namespace(point).logaddexp(half, -half) / 2
        return put(point, self.pair, get(point, self.pair) + sign * shift)

    def forward(self, x: AnyArray, functions: Any = None) -> tuple[AnyArray, AnyArray]:
        return self._shifted(x, -1), 0 * x[..., 0]

    def inverse(self, y: AnyArray, functions: Any = None) -> AnyArray:
        return self._shifted(y, 1)

    def pull_back(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        own = get(grad, self.pair)
        slope = self.strength * np.tanh(self._half_log_odds(x)) / 2 * own.sum(-1, keepdims=True)
        return put(grad, self.pair, own - slope * [1, -1])

    def blank(self) -> "Partition":
        return replace(self, pair=np.arange(2), strength=np.zeros(()))

    @property
    def cost(self) -> float:
        return 500
