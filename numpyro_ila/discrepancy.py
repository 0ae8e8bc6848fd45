"""The paper's two distances between sets of draws.

Both take arrays of draws by coordinates, or dicts as ``MCMC.get_samples()`` returns them. They
work in NumPy, in blocks, so memory grows only with the draws themselves.
"""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike
from scipy.signal import convolve
from scipy.spatial.distance import pdist

__all__ = ["MMD", "median_bandwidth", "mmd", "mmtv"]

Draws = ArrayLike | Mapping[str, ArrayLike]
Rule = Literal["distance", "squared_distance"]

_BLOCK = 512
_MEDIAN_DRAWS = 2000
_CELLS_PER_BANDWIDTH = 8
_MAX_CELLS = 2**16
_KERNEL_REACH = 5


def _as_matrix(draws: Any) -> np.ndarray:
    if isinstance(draws, Mapping):
        sites = [_as_matrix(draws[name]) for name in sorted(draws)]
        if len({len(site) for site in sites}) != 1:
            raise ValueError("A dict of draws needs one or more sites, with equally many draws.")
        return np.hstack(sites)
    array = np.asarray(draws, float)
    if array.ndim == 0 or len(array) < 2 or array.size == 0:
        raise ValueError(f"Need two or more draws along the first axis, not shape {array.shape}.")
    if not np.all(np.isfinite(array)):
        raise ValueError("The draws hold NaN or infinity. Check the run that made them.")
    return array.reshape(len(array), -1)


def _as_matrices(x: Draws, y: Draws) -> tuple[np.ndarray, np.ndarray]:
    first, second = _as_matrix(x), _as_matrix(y)
    layouts = [
        {name: np.shape(value)[1:] for name, value in draws.items()}
        for draws in (x, y)
        if isinstance(draws, Mapping)
    ]
    if len(layouts) == 2 and layouts[0] != layouts[1]:
        raise ValueError(
            f"The draws have different sites or shapes: {layouts[0]} and {layouts[1]}. "
            "Keep the sites they share, and do not group them by chain."
        )
    if first.shape[1] != second.shape[1]:
        raise ValueError(
            f"The draws have {first.shape[1]} and {second.shape[1]} coordinates. "
            "Pass both as draws by coordinates."
        )
    return first, second


def _silverman(values: np.ndarray) -> float:
    spread = np.subtract(*np.quantile(values, [0.75, 0.25])) / 1.349
    return 0.9 * min(values.std(), spread or np.inf) * len(values) ** -0.2


def _marginal_distance(x: np.ndarray, y: np.ndarray) -> float:
    widths = _silverman(x), _silverman(y)
    points = np.concatenate([x, y])
    if np.ptp(points) == 0:
        return 0.0
    if max(widths) == 0:
        return 1.0
    # Closing the gaps that no kernel spans stops outliers from using up the grid.
    reach, order = _KERNEL_REACH * max(widths), np.argsort(points)
    gaps = np.minimum(np.diff(points[order]), 2 * reach)
    points[order] = reach + np.concatenate([[0], np.cumsum(gaps)])
    span = points.max() + reach
    cell = max(min(widths) / _CELLS_PER_BANDWIDTH, span / _MAX_CELLS, max(widths) / 200)
    size, masses = int(span / cell) + 2, []
    for places, width in zip(np.split(points / cell, [len(x)]), widths, strict=True):
        left = places.astype(int)
        counts = np.bincount(left, 1 - (places - left), size)
        counts += np.bincount(left + 1, places - left, size)
        radius = int(_KERNEL_REACH * width / cell)
        kernel = np.exp(-((np.arange(-radius, radius + 1) * cell / (width or 1)) ** 2) / 2)
        masses.append(convolve(counts, kernel / kernel.sum() / len(places), mode="same"))
    return float(np.abs(masses[0] - masses[1]).sum() / 2)


def mmtv(x: Draws, y: Draws) -> float:
    """The mean over coordinates of the total variation between marginals, in [0, 1].

    Each marginal is a Gaussian kernel density estimate with Silverman's bandwidth, binned on a
    grid. Noise keeps it above zero: about 0.02 for two sets of 5,000 independent draws.
    """
    first, second = _as_matrices(x, y)
    return float(
        np.mean([_marginal_distance(a, b) for a, b in zip(first.T, second.T, strict=True)])
    )


def median_bandwidth(y: Draws, rule: Rule = "distance") -> float:
    """The kernel's σ, from the pairs among at most 2,000 evenly spaced draws.

    ``"distance"`` is the paper's rule, 2σ² = median ‖yᵢ - yⱼ‖. ``"squared_distance"`` is the
    usual one, 2σ² = median ‖yᵢ - yⱼ‖², which alone is unaffected by a change of units.
    """
    if rule not in ("distance", "squared_distance"):
        raise ValueError(f"Unknown bandwidth {rule!r}. Use 'distance', 'squared_distance' or σ.")
    draws = _as_matrix(y)
    median = np.median(pdist(draws[:: -(-len(draws) // _MEDIAN_DRAWS)]))
    if median == 0:
        raise ValueError("Most reference draws are equal, so they give no bandwidth. Pass σ.")
    return float(np.sqrt((median if rule == "distance" else median**2) / 2))


def _kernel_sum(a: np.ndarray, b: np.ndarray) -> float:
    """Σ exp(-‖aᵢ - bⱼ‖²) over all pairs, or over those with i ≠ j if ``a is b``."""
    # Two more columns put the squared norms into the matrix product.
    left = np.column_stack([2 * a, -(a * a).sum(1), np.ones(len(a), a.dtype)])
    right = np.column_stack([b, np.ones(len(b), b.dtype), -(b * b).sum(1)])
    total, lowest = 0.0, np.log(np.finfo(a.dtype).tiny) + 1
    for i in range(0, len(a), _BLOCK):
        for j in range(i if a is b else 0, len(b), _BLOCK):
            block = left[i : i + _BLOCK] @ right[j : j + _BLOCK].T
            np.exp(np.clip(block, lowest, 0, out=block), out=block)
            if a is b and i == j:
                np.fill_diagonal(block, 0)
            total += float(block.sum()) * (2 if a is b and j > i else 1)
    return total


def _mean_within(a: np.ndarray) -> float:
    return _kernel_sum(a, a) / (len(a) * (len(a) - 1))


class MMD:
    """The distance of :func:`mmd` to one reference, whose own term is computed only once.

    ``dtype=np.float32`` is faster, but cannot resolve distances below about 0.001.
    """

    def __init__(
        self, reference: Draws, bandwidth: float | Rule = "distance", dtype: DTypeLike = float
    ) -> None:
        sigma = median_bandwidth(reference, bandwidth) if isinstance(bandwidth, str) else bandwidth
        if not 0 < sigma < np.inf:
            raise ValueError(f"bandwidth must be a positive σ or a rule's name, but is {sigma}.")
        self._reference, self._unit = reference, np.sqrt(2) * sigma
        self._dtype = dtype
        self._centre = _as_matrix(reference).mean(0)
        self._within = _mean_within(self._standardise(_as_matrix(reference)))

    def _standardise(self, draws: np.ndarray) -> np.ndarray:
        return ((draws - self._centre) / self._unit).astype(self._dtype)

    def __call__(self, x: Draws) -> float:
        a, b = map(self._standardise, _as_matrices(x, self._reference))
        squared = _mean_within(a) + self._within - 2 * _kernel_sum(a, b) / (len(a) * len(b))
        return float(np.sqrt(max(squared, 0)))


def mmd(x: Draws, y: Draws, bandwidth: float | Rule = "distance") -> float:
    """The maximum mean discrepancy under the kernel exp(-‖x - y‖² / 2σ²).

    This is the root of the unbiased estimate of MMD², or 0 where that is negative.

    :param y: the reference draws, which set the bandwidth.
    :param bandwidth: σ, or a rule of :func:`median_bandwidth`. The default is the paper's.
    """
    _as_matrices(x, y)
    return MMD(y, bandwidth)(x)
