"""How fast a pilot's chains mix. Values have leading axes of draws and of chains."""

import numpy as np

from numpyro_ila.step.lengths import CORRELATION

#: Values are clipped at this many sds, so that one trip down a tail does not set the pace.
_CLIP = 3.5
#: The pace is measured on this many coordinates. Of thousands, the slowest would be mostly chance.
_WATCHED = 200


def _clipped(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean((0, 1))
    reach = _CLIP * centred.std((0, 1))
    return np.clip(centred, -reach, reach)


def _chance(values: np.ndarray) -> float:
    """How far chance alone takes the worst of many correlations. Some of it is left in, because
    too few moves cost accuracy and too many only a little time."""
    draws, chains, dim = values.shape
    return np.sqrt(np.log(2 * dim) / (draws * chains))


def widest(xs: np.ndarray, scale: np.ndarray) -> float:
    """The largest sd of a coordinate, in units of the preconditioner's."""
    return float(np.fmax(np.max(_clipped(xs).std((0, 1)) / scale) / (1 + _chance(xs) / 2), 1))


def to_watch(xs: np.ndarray, site_sizes: list[int]) -> np.ndarray:
    """The coordinates to watch next: half from the smallest sites, where the hyperparameters are,
    and the rest from those that were slowest in these draws."""
    slowness = -np.mean(np.diff(xs, axis=0) ** 2, (0, 1)) / xs.var((0, 1))
    smallest = np.argsort(np.repeat(site_sizes, site_sizes), kind="stable")[: _WATCHED // 2]
    slowness[smallest] = np.inf
    return np.sort(np.argsort(-np.nan_to_num(slowness))[:_WATCHED])


def decorrelation_moves(values: np.ndarray) -> float:
    """The moves after which every coordinate, and its size, has forgotten where it was. It comes
    from the longest integrated autocorrelation time, as if correlations fell geometrically."""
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
