"""Where to look for other modes."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.search.descent import descend, is_finite
from numpyro_ila.search.laplace import LEAST_BUDGET
from numpyro_ila.target import Point

#: A descent is in a known mode's basin once it is this many sds from it, in every direction.
_SAME = 1.0
#: It has reached a mode if no whitened slope exceeds this.
_LEVEL = 0.05
#: No search strays further than this from a mode on a log scale. A model may take without end at
#: an absurd value, as a stiff differential equation does.
_LOG_REACH = 5


def far_starts(
    centre: np.ndarray, sds: np.ndarray, is_log: np.ndarray, count: int, rng: Generator
) -> np.ndarray:
    """Points from 4 to 40 sds around a mode, in opposite pairs. Half of the pairs move a single
    coordinate, since a point that is far out in all of them falls back to the widest mode."""
    pairs, dim = -(-count // 2), sds.size
    offsets = 4 * 10 ** rng.uniform(size=(pairs, 1)) * sds * rng.uniform(-2, 2, (pairs, dim))
    offsets[1::2] *= np.arange(dim) == rng.integers(dim, size=(pairs // 2, 1))
    limit = np.where(is_log, _LOG_REACH, np.inf)
    offsets = np.clip(np.stack([offsets, -offsets], 1), -limit, limit)
    return centre + offsets.reshape(-1, dim)[:count]


def new_modes(
    target: Density, starts: Iterable[np.ndarray], known: list[Point], whitening: Preconditioner,
    periodic: np.ndarray, is_log: np.ndarray,
) -> Iterator[Point]:  # fmt: skip
    """Where descents end that reach none of the ``known`` modes, which may grow meanwhile."""
    sds = np.sqrt(whitening.variances())

    def is_known(_: Point, point: Point) -> bool:
        gaps = point.x - np.array([mode.x for mode in known])
        gaps = np.where(periodic, (gaps + np.pi) % (2 * np.pi) - np.pi, gaps)
        return bool(np.max(np.abs(gaps) / sds, axis=1).min() < _SAME)

    def is_in_reach(start: np.ndarray, x: np.ndarray) -> bool:
        centre = known[0].x
        reach = np.maximum(np.abs(start - centre), _LOG_REACH) + 1
        return not np.any(is_log & (np.abs(x - centre) > reach))

    for x in starts:
        end = descend(target, x, whitening, LEAST_BUDGET, is_known, partial(is_in_reach, x)).lowest
        if is_finite(end) and not is_known(end, end):
            # A wider mode holds more mass at a higher energy, but seldom above a typical draw's.
            ceiling = min(mode.energy for mode in known) + 2 * x.size + 20
            if end.energy < ceiling or np.abs(whitening.pull(end.grad)).max() < _LEVEL:
                yield end
