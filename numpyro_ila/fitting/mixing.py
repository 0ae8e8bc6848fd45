"""Estimates how fast the pilot's chains mix. Arrays have shape (draws, chains, coordinates)."""

import numpy as np

from numpyro_ila.step.lengths import CORRELATION

#: Values are clipped at this many sds, so that one excursion into a tail does not dominate.
_CLIP = 3.5
#: Autocorrelation is estimated on this many coordinates. Among thousands, the slowest would be
#: slowest mostly by chance.
_WATCHED = 200


def _clipped(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean((0, 1))
    reach = _CLIP * centred.std((0, 1))
    return np.clip(centred, -reach, reach)


def _chance(values: np.ndarray) -> float:
    """Return the size that the largest of many estimated correlations reaches by chance.

    Callers subtract only half of it, because too few moves cost accuracy and too many only time.
    """
    draws, chains, dim = values.shape
    return np.sqrt(np.log(2 * dim) / (draws * chains))


def widest(xs: np.ndarray, scale: np.ndarray) -> float:
    """Return the largest sd of any coordinate, in units of ``scale``. It is at least 1."""
    return float(np.fmax(np.max(_clipped(xs).std((0, 1)) / scale) / (1 + _chance(xs) / 2), 1))


def to_watch(xs: np.ndarray, smallest_first: np.ndarray) -> np.ndarray:
    """Choose the coordinates whose autocorrelation the next window measures.

    Half come from the smallest sites, where the hyperparameters are. The rest are the slowest in
    ``xs``.
    """
    slowness = -np.mean(np.diff(xs, axis=0) ** 2, (0, 1)) / xs.var((0, 1))
    slowness[smallest_first[: _WATCHED // 2]] = np.inf
    return np.sort(np.argsort(-np.nan_to_num(slowness))[:_WATCHED])


def decorrelation_moves(values: np.ndarray) -> float:
    """Estimate the moves after which a draw is nearly independent of the last.

    This takes the longest integrated autocorrelation time of any coordinate or its absolute value,
    and assumes that correlations decay geometrically.
    """
    centred = _clipped(values)
    series = np.concatenate([centred, np.abs(centred)], axis=-1)
    variance = series.var((0, 1))
    times = np.ones(series.shape[-1])
    # Geyer's rule: a series' correlations count until they first sink into their noise.
    counting = np.flatnonzero(variance > 0)
    for lag in range(1, max(len(values) // 2, 2)):
        changes = np.mean((series[lag:, :, counting] - series[:-lag, :, counting]) ** 2, (0, 1))
        correlations = 1 - changes / (2 * variance[counting]) - _chance(values) / 2
        times[counting] += 2 * correlations.clip(0)
        counting = counting[correlations > 0]
        if not counting.size:
            break
    longest = times.max() if variance.all() else len(values)
    return float(np.log(CORRELATION) / np.log(max((longest - 1) / (longest + 1), 1e-3)))
